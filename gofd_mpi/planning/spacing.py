"""The orientation of the grid, and the rules for its spacing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.geometry import heights
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_min, global_quantile, global_sum
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.footprint import Footprint
from gofd_mpi.planning.needs import Needs
from gofd_mpi.planning.options import Options

#: Samples for each vertex of a uniform mesh. With fewer, the grid's error exceeds the mesh's; the
#: time grows in proportion.
POINTS_PER_VERTEX = {1: 16.0, 2: 6.0, 3: 6.0}
# The smallest cells get at least this many. With fewer, the Gram matrix comes close to singular.
_MIN_POINTS_PER_VERTEX = 2.0
# This fraction of the vertices may get fewer, and share a neighbour's unknown. At 0, one tiny cell
# would set the spacing; a larger fraction loses the mesh's detail.
_SHARING_FRACTION = 0.005
# The automatic rule may spend this many points on one grid, or _MAX_GROWTH times the usual number.
# Lower limits send more meshes to levels or to the grid space, and higher ones cost time.
_FREE_POINTS = {1: 2**17, 2: 2**20, 3: 2**21}
_MAX_GROWTH = 4
_COARSENING = 1.05  # The step of the search for a spacing that fits in memory.

# The grid is rotated by this angle, which is no round number so that no mesh shares it. A smaller
# one leaves long faces nearly parallel to the grid, and a larger one enlarges the box.
_ANGLE = 0.1137
_ANGLE_BY_PLANE = {2: [(0, 1, 1.0)], 3: [(0, 1, 0.55), (1, 2, 0.8), (2, 0, 0.67)]}
_MAX_GROWTH_BY_ROTATION = 1.8  # The angle is halved while it enlarges the box by more than this.
# The principal axes are used if they shrink the box to this fraction. Near 1, rounding would
# decide.
_WORTH_TILTING = 0.6


@dataclass(frozen=True)
class GridRange:
    """The single grids that the rule for the spacing allows on a mesh.

    Attributes
    ----------
    mesh : LocalMesh
        The mesh to solve on. Vertices with ids from `input_id_bound` up were added to the user's.
    first : Grid
        The grid to try first.
    finest : float
        The smallest spacing that may follow.
    resolves : bool
        It is false if all these grids are known to be too coarse.
    is_cut_by_memory : bool
        Whether `finest` would be smaller with more memory.
    adapted_height : float or None
        The smallest height of a mesh that was adapted to the boundary, which `auto` resolves.
    """

    mesh: LocalMesh
    input_id_bound: int
    budget: Budget
    first: Grid
    finest: float
    resolves: bool
    is_cut_by_memory: bool = False
    adapted_height: float | None = None

    @property
    def max_points(self) -> float:
        """The largest number of points that the automatic rule spends on one grid."""
        usual = POINTS_PER_VERTEX[self.mesh.dim] * self.mesh.num_vertices
        return max(_FREE_POINTS[self.mesh.dim], _MAX_GROWTH * usual)

    @cached_property
    def rotated_box(self) -> Box:
        """The box whose axes nested levels follow. All ranks must ask for it."""
        if self.budget.needs.rotates_grid:
            return self.first.box
        return _grid_box(self.mesh, is_rotated=True)

    def nearest(self, spacing: float) -> Grid:
        """Return the grid of this range whose spacing is nearest to the given one."""
        if spacing < self.finest and self.is_cut_by_memory:
            self.budget.ledger.has_changed_plan = True
        spacing = max(spacing, self.finest)
        if spacing >= self.first.spacing:
            return self.first
        return Grid.fitted(self.first.box, spacing, self.budget.needs.inset)


@collective
def grid_range(
    input_mesh: LocalMesh, needs: Needs, options: Options, footprint: Footprint
) -> GridRange:
    """Apply the options' rule for the spacing."""
    mesh = split_pinned(input_mesh)
    rule = options.spacing
    budget = Budget.of(mesh, needs, options, footprint)
    box = _grid_box(mesh, needs.rotates_grid)
    if not isinstance(rule, str):
        grid = Grid(box, rule)
        finest = rule
    elif rule == "auto":
        return _automatic_range(input_mesh, mesh, budget, box)
    else:
        spacing = smallest_height(input_mesh)
        if rule == "guaranteed":
            spacing = smallest_height(mesh) / ((mesh.dim + 1) * math.sqrt(mesh.dim))
        grid = Grid.fitted(box, spacing, needs.inset)
        finest = grid.spacing
    return GridRange(mesh, input_mesh.id_bound, budget, grid, finest, resolves=True)


@collective
def smallest_height(mesh: LocalMesh) -> float:
    """Return the smallest altitude of any cell."""
    return global_min(mesh.comm, heights(mesh.points, mesh.cells))


def _automatic_range(input_mesh: LocalMesh, mesh: LocalMesh, budget: Budget, box: Box) -> GridRange:
    """Return the grids from the coarsest that resolves the mesh to the finest worth its cost."""
    dim = mesh.dim
    needs = budget.needs
    height = smallest_height(input_mesh) if input_mesh.history.is_adapted else None
    usual = (mesh.measure / (POINTS_PER_VERTEX[dim] * mesh.num_vertices)) ** (1 / dim)

    def affordable(spacing: float, budget: Budget) -> float:
        """Return this spacing, or the first larger one that fits. It stops at the usual one."""
        while spacing < usual and not budget.fits(Overlay(Grid.fitted(box, spacing, needs.inset))):
            spacing *= _COARSENING
        return min(spacing, usual)

    # The box holds the free points at this spacing, even if it is thinner than that.
    sizes = np.cumprod(box.extent) / _FREE_POINTS[dim]
    free = max(float(size) ** (1 / k) for k, size in enumerate(sizes, 1))
    finest = min(free, usual / _MAX_GROWTH ** (1 / dim))
    wanted = min(usual, _resolving_spacing(mesh, _SHARING_FRACTION * needs.shares_unknowns))
    if height:
        wanted = min(wanted, height)
        finest = min(finest, wanted)
    could_resolve = finest <= wanted
    resolves = could_resolve and affordable(wanted, budget) == wanted
    if resolves:
        first = wanted
        last = min(affordable(finest, budget), wanted)
        is_cut = last > finest
    else:  # It will be levels, or the grid space, which gains little from a costly grid.
        preferred = min(finest if height else free, usual)
        first = last = affordable(preferred, replace(budget, unknowns=None))
        is_cut = last > preferred
        budget.ledger.has_changed_plan |= could_resolve
    grid = Grid.fitted(box, first, needs.inset)
    return GridRange(mesh, input_mesh.id_bound, budget, grid, last, resolves, is_cut, height)


def _resolving_spacing(mesh: LocalMesh, missed_fraction: float) -> float:
    """Return a spacing that leaves enough points to all but a fraction of the interior vertices."""
    copies = mesh.vertex_copies()
    shares = copies.sum(mesh.patch_measures) / (mesh.dim + 1)
    shares = shares[copies.is_first() & ~mesh.on_boundary]
    smallest = global_quantile(mesh.comm, shares, missed_fraction)
    return (smallest / _MIN_POINTS_PER_VERTEX) ** (1 / mesh.dim)


def _grid_box(mesh: LocalMesh, is_rotated: bool) -> Box:
    """Return the bounding box, as in the paper, or one that follows the domain and is rotated.

    A flat face parallel to the grid is the same distance from it all along, so that the lattice's
    errors there add up instead of cancelling.
    """
    outline = mesh.points[mesh.on_boundary]
    box = Box.around(mesh.comm, outline, np.eye(mesh.dim))
    if not is_rotated or mesh.dim == 1:
        return box
    oblique = Box.around(mesh.comm, outline, _principal_axes(mesh, box))
    if oblique.measure < _WORTH_TILTING * box.measure:
        box = oblique
    for angle in _ANGLE / 2 ** np.arange(5):
        rotated = Box.around(mesh.comm, outline, _rotation(mesh.dim, angle) @ box.axes)
        if rotated.measure <= _MAX_GROWTH_BY_ROTATION * box.measure:
            return rotated
    return box


def _principal_axes(mesh: LocalMesh, box: Box) -> np.ndarray:
    facets, _ = mesh.boundary_facets()
    centres = (mesh.points[facets].mean(axis=1) - box.centre) / box.extent[0]
    centres = np.pad(centres, ((0, 0), (0, 1)), constant_values=1)
    moments = global_sum(mesh.comm, centres.T @ centres)
    moments /= moments[-1, -1]
    covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])
    # Between equal eigenvalues, rounding would otherwise choose the axes.
    return mesh.comm.bcast(np.linalg.eigh(np.round(covariance, 7))[1].T)


def _rotation(dim: int, angle: float) -> np.ndarray:
    """Return a rotation that tilts every axis; in 3D it is about an axis near the diagonal."""
    rotation = np.eye(dim)
    for a, b, fraction in _ANGLE_BY_PLANE[dim]:
        cos = np.cos(fraction * angle)
        sin = np.sin(fraction * angle)
        rotation[[a, b]] = np.array([[cos, sin], [-sin, cos]]) @ rotation[[a, b]]
    return rotation
