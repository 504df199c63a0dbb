"""Try plans until one resolves the mesh, and settle on a space of unknowns."""

from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.grid_space import GridSpace
from gofd_mpi.discretisation.laplace import attach_distance
from gofd_mpi.discretisation.mesh_space import MeshSpace
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.space import Space
from gofd_mpi.discretisation.weighted import POINTS_ACROSS
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import say
from gofd_mpi.planning.balance import layout_for
from gofd_mpi.planning.demand import bounded, describe_coarseness
from gofd_mpi.planning.levels import TOLERANCE
from gofd_mpi.planning.plan import Plan, revise, with_spacings, without_levels

# Another single grid is tried only below this fraction of the last spacing. Nearer to 1, a whole
# set-up would be repeated for all but the same grid.
_MIN_REFINEMENT = 0.95
# Levels are given up after this many trials. Each further one costs a set-up, and with fewer a mesh
# with some slivers ends in the grid space.
_MAX_NESTED_TRIALS = 4
_MIN_POINTS_ACROSS = POINTS_ACROSS / 2  # Thin parts with fewer points get a warning.
# Under a cap, the vertices in a cube of this many spacings share an unknown, and each failed trial
# widens the cube by the given factor. Wider cubes lose detail, and narrower ones need more trials.
_FIRST_MERGE_WIDTH = 2.0
_MERGE_WIDENING = 1.5


@dataclass(frozen=True)
class Resolution:
    """The plan that was kept, its space, the reason for that space, and what may spoil results."""

    plan: Plan
    space: Space
    reason: str
    diagnostics: tuple[Diagnostic, ...]


@collective
def resolve(context: RunContext, plan: Plan, basis: Basis) -> Resolution:
    """Return the mesh space on this plan or a finer one, or else the grid space."""
    clock = context.clock
    mesh = _distribute(context, plan)
    distributed_for = plan.overlay
    with clock.event("weight"):
        thickness = basis.attach(mesh)
    if thickness < np.inf:
        with clock.event("plan"):
            plan = _for_thin_parts(plan, mesh, thickness)

    nested_trials = 0
    merge_width = _FIRST_MERGE_WIDTH
    while True:
        if plan.overlay is not distributed_for:
            mesh = _distribute(context, plan)
            distributed_for = plan.overlay
        if plan.is_graded:  # The preconditioner then needs the distance to the boundary.
            with clock.event("weight"):
                attach_distance(mesh)
        with clock.event("locate"):
            samples = Samples(mesh, plan.overlay, basis, plan.is_graded)
        with clock.event("assemble"):
            merging = merge_width if plan.is_capped else None
            space = MeshSpace(samples, plan.grids.input_id_bound, merging)
        if not space.deficiency:
            return _settle(plan, context.keep(space), "the grid resolves the mesh", thickness)

        space.close()
        nested_trials += bool(plan.overlay.finer)
        with clock.event("plan"):
            if plan.overlay.finer and nested_trials == _MAX_NESTED_TRIALS:
                plan = without_levels(plan, _released(mesh))
            elif plan.is_capped:
                merge_width *= _MERGE_WIDENING
            else:
                plan = _for_weak_vertices(plan, mesh, space.is_weak)
                if plan.overlay is distributed_for:
                    break
        del samples, space
    plan.budget.ledger.has_changed_plan |= plan.grids.is_cut_by_memory
    with clock.event("assemble"):
        reason = f"the grid is too coarse: {space.deficiency}"
        return _settle(plan, context.keep(_grid_space(samples)), reason, thickness)


def _distribute(context: RunContext, plan: Plan) -> GhostedMesh:
    plan.budget.admit(plan.overlay)
    say(context.comm, f"grid: {plan.overlay}")
    with context.clock.event("distribute"):
        layout = layout_for(plan.mesh, plan.overlay, plan.decomposition)
        return GhostedMesh(context, plan.mesh, layout)


def _for_thin_parts(plan: Plan, mesh: GhostedMesh, thickness: float) -> Plan:
    """Revise a plan whose overlay has too few points across the thin parts of the domain."""
    overlay = plan.overlay
    grid = plan.grids.nearest(thickness / POINTS_ACROSS)
    resolves = plan.grids.resolves and thickness >= _MIN_POINTS_ACROSS * grid.spacing
    if not overlay.finer and resolves and grid is overlay.grid:
        return plan
    # A corner is thin on any grid, so each cell counts as thick as its thickest vertex.
    local = mesh.local
    by_cell = local.fields["thickness"][local.cells.T].max(axis=0)
    wanted = mesh.mean_around_vertices(by_cell) / POINTS_ACROSS
    spacings = overlay.resolution(mesh.lattice)[0]
    if overlay.finer and not global_any(mesh.comm, spacings > TOLERANCE * wanted):
        return plan
    revised = revise(plan, bounded(_released(mesh), wanted), grid, resolves)
    if revised.overlay.finer or revised.overlay.grid is not overlay.grid:
        return revised
    return replace(plan, remedy=revised.remedy)


def _for_weak_vertices(plan: Plan, mesh: GhostedMesh, is_weak: np.ndarray) -> Plan:
    """Return a plan that is finer at these vertices, or else one with the same overlay."""
    overlay = plan.overlay
    grid = plan.grids.nearest(overlay.finest_spacing / 2 ** (1 / mesh.dim))
    is_finer = grid.spacing <= _MIN_REFINEMENT * overlay.finest_spacing
    spacings = overlay.resolution(mesh.lattice)[0]
    wanted = np.where(mesh.with_ghosts(is_weak), spacings / 2, np.inf)
    revised = revise(plan, bounded(_released(mesh), wanted), grid, is_finer)
    if is_finer or revised.overlay.finer or overlay.finer:
        return revised
    return replace(plan, remedy=revised.remedy)


def _settle(plan: Plan, space: Space, reason: str, thickness: float) -> Resolution:
    overlay = plan.overlay
    texts = []
    if plan.is_capped or space.name == "grid":
        mesh = with_spacings(plan, _released(space.mesh))
        texts.append(f"{describe_coarseness(mesh, overlay)}; {plan.remedy}")
    if space.unreached:
        texts.append(
            f"{space.unreached:,} vertices lie in parts too small or thin for the grid, and "
            f"get u = 0; {plan.remedy}"
        )
    points_across = thickness / overlay.grid.spacing
    if points_across < _MIN_POINTS_ACROSS and not overlay.finer:
        texts.append(
            f"thin parts of the domain have only {points_across:.1f} grid points across, so u is "
            f"inaccurate there; {option('spacing', thickness / POINTS_ACROSS)} resolves them"
        )
    diagnostics = tuple(Diagnostic(Concern.COARSE_GRID, text) for text in texts)
    return Resolution(plan, space, reason, diagnostics)


def _released(mesh: GhostedMesh) -> LocalMesh:
    """Return the mesh without ghost cells. It keeps its fields, so that δ is solved for once."""
    return mesh.without_ghost_cells(**mesh.local.fields)


def _grid_space(samples: Samples) -> GridSpace:
    if global_sum(samples.comm, samples.count) == 0:
        raise InputError(
            f"no point of the grid with spacing {samples.spacing:.3g} lies inside the "
            f"domain; use a smaller {option('spacing')}"
        )
    return GridSpace(samples)
