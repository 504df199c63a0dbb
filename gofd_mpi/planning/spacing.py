"""Which way the grid faces, and the rules for its spacing."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.discretisation.weighted import BASES
from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.geometry import heights
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_min, global_quantile, global_sum
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.options import Options

# All are matters of taste.
POINTS_PER_VERTEX = {1: 16.0, 2: 6.0, 3: 6.0}
_MIN_POINTS_PER_VERTEX = 2.0
FREE_POINTS = {1: 2**17, 2: 2**20, 3: 2**21}  # The automatic rule may always use so many.
_MAX_GROWTH = 4  # It may also use this multiple of the points that it starts with.
_SHARING_FRACTION = 0.005  # So many of the vertices may be left to share a neighbour's unknown.
_COARSENING = 1.05  # A grid that does not fit is coarsened by this factor at a time.
_TURN = 0.1137  # This angle is no round number, so that no face of an ordinary mesh has it too.
_TURN_BY_PLANE = {2: [(0, 1, 1.0)], 3: [(0, 1, 0.55), (1, 2, 0.8), (2, 0, 0.67)]}
_MAX_GROWTH_BY_TURN = 1.8
_WORTH_TILTING = 0.6  # The principal axes are used if they shrink the box to this fraction.


@dataclass(frozen=True)
class GridPlan:
    """The mesh to solve on, the grid to try first, and the finest spacing that may follow.

    Vertices with ids from `input_id_bound` up were added to the user's mesh. Unless the plan
    `resolves` the mesh, its grids are known to be too coarse.
    """

    mesh: LocalMesh
    input_id_bound: int
    basis: Basis
    budget: Budget
    first: Grid
    finest: float
    resolves: bool

    @property
    def largest_grid(self) -> float:
        """The most points that the automatic rule spends on one grid."""
        return max(
            FREE_POINTS[self.mesh.dim],
            _MAX_GROWTH * POINTS_PER_VERTEX[self.mesh.dim] * self.mesh.num_vertices,
        )

    @cached_property
    def turned_box(self) -> Box:
        """The box whose axes nested levels follow. All ranks must ask for it."""
        return self.first.box if self.basis.turns_grid else _grid_box(self.mesh, is_turned=True)

    def towards(self, spacing: float) -> Grid:
        """Return the grid nearest to `spacing` that the plan allows."""
        if max(spacing, self.finest) >= self.first.spacing:
            return self.first
        return Grid.fitted(self.first.box, max(spacing, self.finest), self.basis.inset)


@collective
def plan_grid(input_mesh: LocalMesh, s: float, options: Options) -> GridPlan:
    """Apply the options' rule for the spacing, allocating little."""
    mesh = split_pinned(input_mesh)
    basis = BASES[options.basis](s)
    rule = options.spacing
    budget = Budget.of(mesh, basis, options)
    box = _grid_box(mesh, basis.turns_grid)
    resolves = True
    if not isinstance(rule, str):
        grid = Grid(box, rule)
        finest = rule
    elif rule == "auto":
        spacing, finest, resolves = _automatic_spacings(input_mesh, mesh, basis, budget, box)
        grid = Grid.fitted(box, spacing, basis.inset)
    else:
        spacing = smallest_height(input_mesh)
        if rule == "guaranteed":
            spacing = smallest_height(mesh) / ((mesh.dim + 1) * math.sqrt(mesh.dim))
        grid = Grid.fitted(box, spacing, basis.inset)
        finest = grid.spacing
    return GridPlan(mesh, input_mesh.id_bound, basis, budget, grid, finest, resolves)


@collective
def smallest_height(mesh: LocalMesh) -> float:
    """Return the least altitude of any cell."""
    return global_min(mesh.comm, heights(mesh.points, mesh.cells))


def _automatic_spacings(
    input_mesh: LocalMesh, mesh: LocalMesh, basis: Basis, budget: Budget, box: Box
) -> tuple[float, float, bool]:
    """Return the spacing to start with, the finest worth its cost, and whether that is enough."""
    dim = mesh.dim
    is_adapted = input_mesh.history.is_adapted
    usual = (mesh.measure / (POINTS_PER_VERTEX[dim] * mesh.num_vertices)) ** (1 / dim)

    def affordable(spacing: float) -> float:
        while spacing < usual and not budget.fits(Overlay(Grid.fitted(box, spacing, basis.inset))):
            spacing *= _COARSENING
        return min(spacing, usual)

    # The box holds the free points at this spacing, even if it is thinner than that.
    sizes = np.cumprod(box.extent) / FREE_POINTS[dim]
    free = max(float(size) ** (1 / k) for k, size in enumerate(sizes, 1))
    finest = min(free, usual / _MAX_GROWTH ** (1 / dim))
    wanted = min(usual, _resolving_spacing(mesh, _SHARING_FRACTION * basis.shares_unknowns))
    if is_adapted:
        wanted = min(wanted, smallest_height(input_mesh))
        finest = min(finest, wanted)
    finest = affordable(finest)
    if wanted < finest:  # It will be the grid space, which gains little from a costly grid.
        spacing = finest if is_adapted else affordable(free)
        return spacing, spacing, False
    return wanted, finest, True


def _resolving_spacing(mesh: LocalMesh, missed_fraction: float) -> float:
    """Return a spacing that leaves enough points to all but a fraction of the interior vertices."""
    copies = mesh.vertex_copies()
    shares = copies.sum(mesh.patch_measures) / (mesh.dim + 1)
    shares = shares[copies.is_first() & ~mesh.on_boundary]
    smallest = global_quantile(mesh.comm, shares, missed_fraction)
    return (smallest / _MIN_POINTS_PER_VERTEX) ** (1 / mesh.dim)


def _grid_box(mesh: LocalMesh, is_turned: bool) -> Box:
    """Return the bounding box, as in the paper, or one that follows the domain and is turned.

    A flat face parallel to the grid is the same distance from it all along, so that the lattice's
    errors there add up instead of cancelling.
    """
    outline = mesh.points[mesh.on_boundary]
    box = Box.around(mesh.comm, outline, np.eye(mesh.dim))
    if not is_turned or mesh.dim == 1:
        return box
    oblique = Box.around(mesh.comm, outline, _principal_axes(mesh, box))
    if oblique.measure < _WORTH_TILTING * box.measure:
        box = oblique
    for angle in _TURN / 2 ** np.arange(5):
        turned = Box.around(mesh.comm, outline, _rotation(mesh.dim, angle) @ box.axes)
        if turned.measure <= _MAX_GROWTH_BY_TURN * box.measure:
            return turned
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
    for a, b, fraction in _TURN_BY_PLANE[dim]:
        cos = np.cos(fraction * angle)
        sin = np.sin(fraction * angle)
        rotation[[a, b]] = np.array([[cos, sin], [-sin, cos]]) @ rotation[[a, b]]
    return rotation
