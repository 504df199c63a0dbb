"""From a mesh and options to a plan: the overlay to solve on, and what keeps it from being finer.

`make_plan` allocates little. Only a trial can show that its overlay misses a thin part or a few
vertices, and `revise` then makes another plan from what the trial found.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.lattice.covering import cost_of
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.grid import Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.function import quintic_rule
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.memory import format_size
from gofd_mpi.planning.balance import samples_by_cell
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.demand import SPACING, asking_for, spacings_by_cells
from gofd_mpi.planning.footprint import PLAIN, Footprint
from gofd_mpi.planning.levels import MAX_HALVINGS, Ladder
from gofd_mpi.planning.needs import Needs
from gofd_mpi.planning.options import Options
from gofd_mpi.planning.spacing import POINTS_PER_VERTEX, GridRange, grid_range

# In 1D the lattice at the ends is finer by this factor, which divides its first-order error there.
# Each doubling adds a level.
_FINER_AT_ENDS = 64
# One grid is kept without a search for levels if it has at most this multiple of the points that
# the mesh needs, or a negligible number. Lower values spend the search where it cannot pay.
_TOLERATED_WASTE = 3
_NEGLIGIBLE_POINTS = 2**15
# Levels replace one grid that has this multiple of their points, since each of theirs costs more.
_WORTH_NESTING = 1.5
# Unless `max_levels` is given, levels have at most this many points, plus a number for each vertex.
# Higher limits let a few slivers make a small problem expensive, and lower ones cap graded meshes.
_MAX_POINTS = 2**21
_MAX_POINTS_PER_VERTEX = 400
# Nor may their plain solve take more than these bytes, or than a number for each of the user's
# vertices. Without this cap, the padding of thin 3D boxes could take a small mesh past 1 GB.
_MAX_BYTES = 750 * 2**20
_MAX_BYTES_PER_VERTEX = 100_000
# A mesh with fewer cells has its samples counted at several points of each. A few long cells may
# cross many levels, and in a larger mesh the errors of their centres cancel.
_FEW_CELLS = 2**13

_BETTER_CELLS = "a mesh with fewer nearly flat cells would be resolved"
_MORE_MEMORY = "more memory, or more nodes, would let finer levels follow the mesh"


@dataclass(frozen=True, eq=False)
class Plan:
    """An overlay for a mesh. One grid is the overlay with no boxes.

    Attributes
    ----------
    mesh : LocalMesh
        The mesh to distribute over the overlay.
    grids : GridRange
        The single grids that this plan and its revisions may use.
    remedy : str
        What would let the overlay be finer.
    may_nest : bool
        Whether this plan and its revisions may use levels.
    is_graded : bool
        Whether one grid was found wasteful or too coarse, so that each vertex asks for its own
        spacing. The mesh then has the field `SPACING`.
    is_capped : bool
        Whether the overlay has levels, but fewer than the mesh asks for.
    """

    mesh: LocalMesh
    overlay: Overlay
    grids: GridRange
    remedy: str
    may_nest: bool
    is_graded: bool = False
    is_capped: bool = False

    @property
    def budget(self) -> Budget:
        return self.grids.budget

    @property
    def decomposition(self) -> Decomposition:
        """How the ranks share the transforms of level 0."""
        name = self.budget.options.decomposition
        return Decomposition.choose(name, self.overlay.grid.shape, self.mesh.comm.size)


@collective
def make_plan(
    mesh: LocalMesh, needs: Needs, options: Options, footprint: Footprint = PLAIN
) -> Plan:
    """Choose the overlay for a mesh."""
    grids = grid_range(mesh, needs, options, footprint)
    bare = grids.mesh.with_fields()
    one_grid = Plan(
        bare, Overlay(grids.first), grids, _first_remedy(options), options.allows_levels
    )
    return revise(one_grid, bare, grids.first, grids.resolves)


@collective
def revise(plan: Plan, mesh: LocalMesh, grid: Grid, resolves: bool) -> Plan:
    """Return a plan with levels, unless one grid, which `resolves` the mesh or not, does as well.

    `mesh` is the plan's, in any distribution and with any bounds on the spacing that were found.
    """
    one_grid = replace(plan, mesh=mesh, overlay=Overlay(grid), is_capped=False)
    need = POINTS_PER_VERTEX[mesh.dim] * plan.grids.mesh.num_vertices
    is_frugal = grid.size <= max(_TOLERATED_WASTE * need, _NEGLIGIBLE_POINTS)
    suffices = resolves and not _has_inner_ends(plan)
    if not plan.may_nest or (suffices and is_frugal):
        return one_grid

    budget = plan.budget
    budget.admit_planning()
    one_grid = replace(one_grid, mesh=with_spacings(plan, mesh), is_graded=True)
    # If one grid serves, it is weighed against the best levels, whether or not those would fit.
    serves = resolves and budget.fits(one_grid.overlay)
    nested, remedy = _finest_levels(one_grid, must_fit=not serves)
    is_capped = remedy is not None
    one_grid = replace(one_grid, remedy=remedy or _BETTER_CELLS)
    budget.ledger.has_changed_plan |= remedy == _MORE_MEMORY and not serves
    if nested is None or not nested.finer:
        return one_grid
    is_coarser = is_capped and nested.finest_spacing > grid.spacing
    prefers_one = suffices and (is_coarser or _WORTH_NESTING * cost_of(nested) > grid.size)
    takes_one = serves and (prefers_one or not budget.fits(nested))
    budget.ledger.has_changed_plan |= takes_one != prefers_one
    return one_grid if takes_one else replace(one_grid, overlay=nested, is_capped=is_capped)


def without_levels(plan: Plan, mesh: LocalMesh) -> Plan:
    """Return the plan to fall back on when levels have failed to resolve a mesh."""
    first = Overlay(plan.grids.first)
    return Plan(mesh, first, plan.grids, _BETTER_CELLS, may_nest=False, is_graded=plan.is_graded)


@collective
def with_spacings(plan: Plan, mesh: LocalMesh) -> LocalMesh:
    """Return the plan's mesh, given in any distribution, with the field `SPACING` up to date."""
    if plan.is_graded:
        return asking_for(mesh, mesh.fields[SPACING])
    wanted = spacings_by_cells(mesh)
    if mesh.dim == 1 and plan.budget.needs.rotates_grid and plan.may_nest:
        # A line cannot be rotated, so the ends fall where they may between the lattices' points.
        finest_possible = 4 * plan.grids.first.box.extent[0] / 2**MAX_HALVINGS
        at_ends = np.clip(finest_possible, wanted / _FINER_AT_ENDS, wanted)
        wanted = np.where(mesh.on_boundary, at_ends, wanted)
    if plan.grids.adapted_height:
        # As on one grid, the boundary asks for the smallest height, since the lattice's error
        # there is of first order. But a few tiny cells may add no more than one level to it.
        at_boundary = np.clip(plan.grids.adapted_height, wanted / 2, wanted)
        wanted = np.where(mesh.on_boundary, at_boundary, wanted)
    return asking_for(mesh, wanted)


def _has_inner_ends(plan: Plan) -> bool:
    """Return whether the mesh is several intervals, whose ends one grid cannot all be fitted to."""
    mesh = plan.grids.mesh
    if mesh.dim > 1 or not plan.budget.needs.rotates_grid:
        return False
    return global_sum(mesh.comm, len(mesh.boundary_facets()[0])) > 2


def _first_remedy(options: Options) -> str:
    if (options.kernel, options.preconditioner) != ("exact", "circulant"):
        return (
            f"with {option('spacing', 'auto')}, {option('kernel', 'exact')} and "
            f"{option('preconditioner', 'circulant')}, finer levels follow the mesh"
        )
    if options.spacing == "auto":
        return _more_levels()
    return f"{option('spacing', 'auto')} follows the mesh"


def _more_levels() -> str:
    return f"a larger {option('max_levels')} lets finer levels follow the mesh"


def _finest_levels(plan: Plan, must_fit: bool) -> tuple[Overlay | None, str | None]:
    """Return the finest overlay that `max_levels`, the memory and the cost allow, if there is one.

    If these keep it from being as fine as the mesh asks, also return the remedy.
    """
    mesh = plan.mesh
    budget = plan.budget
    max_levels = budget.options.max_levels
    ladder = Ladder(mesh, mesh.fields[SPACING], plan.grids.rotated_box, budget.needs.widens_ramps)
    unasked = _MAX_POINTS + _MAX_POINTS_PER_VERTEX * plan.grids.mesh.num_vertices
    max_points = min(math.inf if max_levels else unasked, budget.max_points)
    max_bytes = max(_MAX_BYTES, _MAX_BYTES_PER_VERTEX * plan.grids.input_id_bound)

    remedy = None
    if ladder.finest > ladder.finest_possible:
        remedy = "no lattice can follow cells so small beside the size of the domain"
    for number in range(min(ladder.finest, ladder.finest_possible), ladder.coarsest - 1, -1):
        rungs = ladder.descend(number, max_levels, max_points)
        overlay = _with_samples(ladder.overlay(rungs), mesh) if rungs else None
        if overlay and len(rungs) == max_levels and overlay.grid.size > plan.grids.max_points:
            remedy = _more_levels()
        elif overlay and not max_levels and budget.plain_bytes(overlay) > max_bytes:
            remedy = (
                f"finer levels would take over {format_size(max_bytes)}, and are used only if "
                f"{option('max_levels')} allows them"
            )
        elif overlay and (not must_fit or budget.fits(overlay)):
            return overlay, remedy
        elif overlay or max_points == budget.max_points:
            remedy = _MORE_MEMORY
        else:
            remedy = (
                f"finer levels would have over {max_points:.2g} points, and are used only if "
                f"{option('max_levels')} allows them"
            )
    return None, remedy


def _with_samples(overlay: Overlay, mesh: LocalMesh) -> Overlay:
    if mesh.num_cells >= _FEW_CELLS:
        samples = samples_by_cell(mesh, overlay)[1].sum()
    else:
        rule, weights = quintic_rule(mesh.dim + 1)
        points = rule @ overlay.grid.to_lattice(mesh.points)[mesh.cells]
        densities = overlay.resolution(points.reshape(-1, mesh.dim))[1].reshape(points.shape[:2])
        samples = mesh.cell_measures @ densities @ weights
    return replace(overlay, samples=global_sum(mesh.comm, samples))
