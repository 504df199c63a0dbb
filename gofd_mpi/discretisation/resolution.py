"""Settle on an overlay that resolves a mesh, and on a space of unknowns."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.grid_space import GridSpace
from gofd_mpi.discretisation.laplace import attach_distance
from gofd_mpi.discretisation.mesh_space import MeshSpace
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.space import Space
from gofd_mpi.discretisation.weighted import POINTS_ACROSS
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.grid import Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import say
from gofd_mpi.planning.levels import TOLERANCE
from gofd_mpi.planning.plan import Planner, describe_coarseness, layout_for
from gofd_mpi.planning.spacing import GridPlan

# All are matters of taste.
_MIN_REFINEMENT = 0.95  # One grid is worth another try below this part of the last spacing.
_MAX_NESTED_TRIES = 4
_MIN_POINTS_ACROSS = POINTS_ACROSS / 2  # Thin parts with fewer points get a warning.
_MERGE_WIDENING = 1.5
_FIRST_MERGE_WIDTH = 2.0  # Under a cap, the vertices within so many spacings share an unknown.


@dataclass(frozen=True)
class Resolution:
    """A space on its overlay, the reason for it, and what may spoil the result."""

    space: Space
    reason: str
    diagnostics: tuple[Diagnostic, ...]


@collective
class Search:
    """The search for an overlay, which grows finer until it resolves the mesh or may not grow.

    Attributes
    ----------
    overlay : Overlay
        This is the one to try next. Making the search chooses it, and allocates little.
    """

    def __init__(self, plan: GridPlan) -> None:
        self.comm = plan.mesh.comm
        self._plan = plan
        self._planner = Planner(plan)
        self._choose(plan.mesh.with_fields(), plan.first, plan.resolves)

    def resolve(self, context: RunContext) -> Resolution:
        """Try overlays, and end in the mesh space or, if none resolves the mesh, the grid space."""
        clock = context.clock
        plan = self._plan
        mesh = self._distribute(context)
        tried = self.overlay
        with clock.event("weight"):
            thickness = plan.basis.attach(mesh)
        if thickness < np.inf:
            with clock.event("plan"):
                self._follow_thin_parts(mesh, thickness)

        nested_tries = 0
        merge_width = _FIRST_MERGE_WIDTH
        while True:
            if self.overlay is not tried:
                mesh = self._distribute(context)
                tried = self.overlay
            if "spacing" in mesh.local.fields:  # The mesh is graded, which the PC must know.
                with clock.event("weight"):
                    attach_distance(mesh)
            with clock.event("locate"):
                samples = Samples(mesh, tried, plan.basis)
            with clock.event("assemble"):
                merging = merge_width if self._planner.is_capped else None
                space = MeshSpace(samples, plan.input_id_bound, merging)
            if not space.deficiency:
                return self._settle(context.keep(space), "the grid resolves the mesh", thickness)

            space.close()
            nested_tries += bool(tried.finer)
            with clock.event("plan"):
                if nested_tries == _MAX_NESTED_TRIES and tried.finer:
                    self._planner.give_up()
                    self._choose(_released(mesh), plan.first, resolves=False)
                elif merging:
                    merge_width *= _MERGE_WIDENING
                elif not self._refine(mesh, space.is_weak):
                    break
            del samples, space
        with clock.event("assemble"):
            reason = f"the grid is too coarse: {space.deficiency}"
            return self._settle(context.keep(_on_the_grid(samples)), reason, thickness)

    def _choose(self, local: LocalMesh, grid: Grid, resolves: bool) -> None:
        """Take one grid, or levels if they resolve more of the mesh or cost much less."""
        self._local, self.overlay = self._planner.choose(local, Overlay(grid), resolves)

    def _follow_thin_parts(self, mesh: GhostedMesh, thickness: float) -> None:
        """Choose again if the overlay has too few points across the thin parts."""
        current = self.overlay
        grid = self._plan.towards(thickness / POINTS_ACROSS)
        resolves = self._plan.resolves and thickness >= _MIN_POINTS_ACROSS * grid.spacing
        if not current.finer and resolves and grid is current.grid:
            return
        # A corner is thin on any grid, so each cell counts as thick as its thickest vertex.
        local = mesh.local
        thickest = local.fields["thickness"][local.cells.T].max(axis=0)
        sums, counts = (local.sum_around_vertices(x) for x in (thickest, np.ones(len(thickest))))
        wanted = mesh.with_ghosts((sums / counts)[: mesh.owned]) / POINTS_ACROSS
        spacings = current.resolution(mesh.lattice)[0]
        if not current.finer or global_any(self.comm, spacings > TOLERANCE * wanted):
            self._choose(_released(mesh, wanted), grid, resolves)
        if not self.overlay.finer and self.overlay.grid is current.grid:
            self.overlay = current

    def _refine(self, mesh: GhostedMesh, is_weak: np.ndarray) -> bool:
        """Choose an overlay that is finer at the weakly resolved vertices, if there is one."""
        current = self.overlay
        spacings = self.overlay.resolution(mesh.lattice)[0]
        grid = self._plan.towards(current.finest_spacing / 2 ** (1 / mesh.dim))
        is_finer = grid.spacing <= _MIN_REFINEMENT * current.finest_spacing
        wanted = np.where(mesh.with_ghosts(is_weak), spacings / 2, np.inf)
        self._choose(_released(mesh, wanted), grid, is_finer)
        if is_finer or self.overlay.finer or current.finer:
            return True
        self.overlay = current
        return False

    def _distribute(self, context: RunContext) -> GhostedMesh:
        self._plan.budget.admit(self.overlay)
        say(self.comm, f"grid: {self.overlay}")
        with context.clock.event("distribute"):
            decomposition = self._plan.budget.options.decomposition
            layout = layout_for(self._local, self.overlay, decomposition)
            return GhostedMesh(context, self._local, layout)

    def _settle(self, space: Space, reason: str, thickness: float) -> Resolution:
        overlay = self.overlay
        cure = self._planner.cure
        texts = []
        if self._planner.is_capped or space.name == "grid":
            local = self._planner.with_spacings(_released(space.mesh))
            texts.append(f"{describe_coarseness(local, overlay)}; {cure}")
        if space.unreached:
            texts.append(
                f"{space.unreached:,} vertices lie in parts too small or thin for the grid, and "
                f"get u = 0; {cure}"
            )
        across = thickness / overlay.grid.spacing
        if across < _MIN_POINTS_ACROSS and not overlay.finer:
            texts.append(
                f"thin parts of the domain have only {across:.1f} grid points across, so u is "
                f"inaccurate there; {option('spacing', thickness / POINTS_ACROSS)} resolves them"
            )
        return Resolution(space, reason, tuple(Diagnostic(Concern.COARSE_GRID, t) for t in texts))


def _released(mesh: GhostedMesh, spacings: np.ndarray | float = np.inf) -> LocalMesh:
    """Return the mesh without ghost cells, and with its field ``max_spacing`` lowered to these."""
    fields = dict(mesh.local.fields)
    most = fields.pop("max_spacing", np.full(len(mesh.lattice), np.inf))
    return mesh.without_ghost_cells(**fields, max_spacing=np.minimum(most, spacings))


def _on_the_grid(samples: Samples) -> GridSpace:
    if global_sum(samples.comm, samples.count) == 0:
        raise InputError(
            f"no point of the grid with spacing {samples.spacing:.3g} lies inside the "
            f"domain; use a smaller {option('spacing')}"
        )
    return GridSpace(samples)
