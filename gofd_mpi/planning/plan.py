"""Choose between one grid and nested levels, and say what keeps an overlay from being finer."""

import math
from dataclasses import replace

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.compiled import geometry
from gofd_mpi.lattice.covering import cost_of
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.layout import Bisection, Layout
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.planning.levels import MAX_HALVINGS, TOLERANCE, Ladder, ramp_points
from gofd_mpi.planning.spacing import POINTS_PER_VERTEX, GridPlan

_CELLS_PER_VERTEX = {1: 1.0, 2: 2.0, 3: 5.6}  # An ordinary mesh has about so many.

# The rest are matters of taste.
_SPACING_PER_HEIGHT = 0.7  # Flat cells ask for this part of their height.
_FINER_AT_ENDS = 64  # In 1D, so much finer a lattice at the boundary hides its first-order error.
_TOLERATED_WASTE = 3  # One grid is kept without a search if it has at most this times the need.
_NEGLIGIBLE_POINTS = 2**15  # So is one of at most so many points.
_WORTH_NESTING = 1.5  # Otherwise it is kept unless it costs this multiple of the levels.
_MAX_POINTS = 2**21  # Unasked, levels may have so many points, plus so many for each vertex.
_MAX_POINTS_PER_VERTEX = 400

_BETTER_CELLS = "a mesh with fewer nearly flat cells would be resolved"


@collective
def wanted_spacings(mesh: LocalMesh) -> np.ndarray:
    """Return the spacing that suits each vertex of this rank, by its cells' sizes and heights."""
    dim = mesh.dim
    counts = mesh.sum_around_vertices(np.ones(len(mesh.cells)))
    sums = mesh.patch_measures, counts, geometry.hat_slope_integrals(mesh.points, mesh.cells)
    measure, cells, steepness = mesh.vertex_copies().sum(np.stack(sums, axis=1)).T
    by_size = (_CELLS_PER_VERTEX[dim] * measure / cells / POINTS_PER_VERTEX[dim]) ** (1 / dim)
    # This height is the inverse of the hat function's mean slope, which one sliver hardly changes.
    return np.minimum(by_size, _SPACING_PER_HEIGHT * measure / steepness)


@collective
class Planner:
    """The choice of an overlay within a `GridPlan`.

    Attributes
    ----------
    cure : str
        This says what would let the latest overlay be finer.
    is_capped : bool
        This says whether the latest overlay has levels, but fewer than the mesh asks for.
    """

    def __init__(self, plan: GridPlan) -> None:
        self.comm = plan.mesh.comm
        self._plan = plan
        self.is_capped = False
        options = plan.budget.options
        self._max_levels = options.max_levels
        self._may_nest = options.allows_levels
        self.cure = f"{option('spacing', 'auto')} follows the mesh"
        if (options.kernel, options.preconditioner) != ("exact", "circulant"):
            self.cure = (
                f"with {option('spacing', 'auto')}, {option('kernel', 'exact')} and "
                f"{option('preconditioner', 'circulant')}, finer levels follow the mesh"
            )
        elif options.spacing == "auto":
            self.cure = f"a larger {option('max_levels')} lets finer levels follow the mesh"

    def give_up(self) -> None:
        """Choose only single grids from now on."""
        self._may_nest = False
        self.cure = _BETTER_CELLS

    def with_spacings(self, mesh: LocalMesh) -> LocalMesh:
        """Return the mesh with the field ``spacing``, which each vertex asks for.

        It is at most the mesh's field ``max_spacing``, if there is one.
        """
        wanted = mesh.fields["spacing"] if "spacing" in mesh.fields else self._first_spacings(mesh)
        wanted = np.minimum(wanted, mesh.fields.get("max_spacing", np.inf))
        return mesh.with_fields(**mesh.fields | {"spacing": wanted})

    def choose(
        self, mesh: LocalMesh, one_grid: Overlay, resolves: bool
    ) -> tuple[LocalMesh, Overlay]:
        """Return levels unless one grid, which `resolves` the mesh or not, does as well.

        If levels were considered, the mesh comes back `with_spacings`.
        """
        self.is_capped = False
        need = POINTS_PER_VERTEX[mesh.dim] * self._plan.mesh.num_vertices
        is_frugal = one_grid.points <= max(_TOLERATED_WASTE * need, _NEGLIGIBLE_POINTS)
        if not self._may_nest or (resolves and is_frugal):
            return mesh, one_grid
        nested, is_capped = self._levels(mesh := self.with_spacings(mesh))
        if nested is None or not nested.finer:
            return mesh, one_grid
        if resolves and self._plan.budget.fits(one_grid):
            is_coarser = is_capped and nested.finest_spacing > one_grid.grid.spacing
            if is_coarser or _WORTH_NESTING * cost_of(nested) > one_grid.points:
                return mesh, one_grid
        self.is_capped = is_capped
        return mesh, nested

    def _first_spacings(self, mesh: LocalMesh) -> np.ndarray:
        wanted = wanted_spacings(mesh)
        if mesh.dim > 1 or not (self._plan.basis.turns_grid and self._may_nest):
            return wanted
        # A line cannot be turned, and the ends fall where they may between the lattices' points.
        least = 4 * self._plan.first.box.extent[0] / 2**MAX_HALVINGS
        return np.where(mesh.on_boundary, np.clip(least, wanted / _FINER_AT_ENDS, wanted), wanted)

    def _levels(self, mesh: LocalMesh) -> tuple[Overlay | None, bool]:
        """Return the finest overlay that the cap, the memory and the cost allow, if any.

        Also say whether these kept it from being as fine as the mesh asks.
        """
        plan = self._plan
        vertices = self._plan.mesh.num_vertices
        ladder = Ladder(mesh, plan.turned_box, ramp_points(mesh.dim, plan.basis.s))
        max_points: float = _MAX_POINTS + _MAX_POINTS_PER_VERTEX * vertices
        if self._max_levels:
            max_points = math.inf
        max_points = min(max_points, plan.budget.max_points)
        finest = min(ladder.finest, ladder.finest_possible)
        cures = []
        if finest < ladder.finest:
            cures.append("no lattice can follow cells so small beside the size of the domain")
        for number in range(finest, ladder.coarsest - 1, -1):
            rungs = ladder.descend(number, self._max_levels, max_points)
            overlay = rungs and _with_samples(ladder.overlay(rungs), mesh)
            if overlay and len(rungs) == self._max_levels and overlay.grid.size > plan.largest_grid:
                cures.append(f"a larger {option('max_levels')} lets finer levels follow the mesh")
            elif overlay and plan.budget.fits(overlay):
                break
            elif overlay or max_points == plan.budget.max_points:
                cures.append("more memory, or more nodes, would let finer levels follow the mesh")
            else:
                cures.append(
                    f"finer levels would have over {max_points:.2g} points, and are used only if "
                    f"{option('max_levels')} allows them"
                )
        else:
            overlay = None
        self.cure = cures[-1] if cures else _BETTER_CELLS
        return overlay or None, bool(cures)


@collective
def layout_for(mesh: LocalMesh, overlay: Overlay, decomposition: str) -> Layout:
    """Return regions with equal shares of samples and of vertices, which on one grid are tiles."""
    comm = mesh.comm
    grid = overlay.grid
    tiles = Tiles(comm, grid, Decomposition.choose(decomposition, grid.shape, comm.size))
    if comm.size == 1:
        return tiles
    points = grid.to_lattice(mesh.points)
    is_first = mesh.vertex_copies().is_first()
    if not overlay.finer:
        measures = mesh.sum_around_vertices(mesh.cell_measures) / (mesh.dim + 1)
        return tiles.balanced(points, measures / mesh.measure + is_first / mesh.num_vertices)
    (centres, samples) = _samples_by_cell(mesh, overlay)
    vertices = points[is_first]
    return Bisection(
        mesh.comm, overlay.grid, [(centres, samples), (vertices, np.ones(len(vertices)))]
    )


@collective
def describe_coarseness(mesh: LocalMesh, overlay: Overlay) -> str:
    """Say where the overlay is coarser than the mesh's field ``spacing`` asks, and by how much."""
    ratios = overlay.resolution(overlay.grid.to_lattice(mesh.points))[0] / mesh.fields["spacing"]
    worst = global_max(mesh.comm, ratios)
    count = global_sum(mesh.comm, np.sum((ratios > TOLERANCE) & mesh.vertex_copies().is_first()))
    # Of the vertices that tie for the worst, the same one must be named on any number of ranks.
    candidates = np.flatnonzero(ratios > 0.999 * worst)
    own = min(
        zip(mesh.ids[candidates], mesh.points[candidates].tolist(), strict=True), default=None
    )
    _, point = min(filter(None, mesh.comm.allgather(own)))
    place = ", ".join(f"{x:.4g}" for x in mesh.embedding.to_file(np.array([point]))[0])
    return (
        f"the grid is too coarse for {max(count, 1):,} of the mesh's vertices, by a factor of "
        f"up to {worst:.3g} near ({place}), so u is only as accurate as the grid there"
    )


def _samples_by_cell(mesh: LocalMesh, overlay: Overlay) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' centres in lattice coordinates, and about how many samples each holds."""
    centres = geometry.centres(overlay.grid.to_lattice(mesh.points), mesh.cells)
    return centres, mesh.cell_measures * overlay.resolution(centres)[1]


def _with_samples(overlay: Overlay, mesh: LocalMesh) -> Overlay:
    return replace(overlay, samples=global_sum(mesh.comm, _samples_by_cell(mesh, overlay)[1].sum()))
