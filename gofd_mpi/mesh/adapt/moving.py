"""Move a mesh's vertices to minimise the functional, and keep its domain and its fields."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from gofd_mpi.mesh.adapt.functional import Functional
from gofd_mpi.mesh.adapt.metric import BoundaryDistance, LinearDistance, Metric, concave_radii
from gofd_mpi.mesh.adapt.newton import NewtonSystem
from gofd_mpi.mesh.function import Probe
from gofd_mpi.mesh.geometry import heights, scaled_gradients
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair import SpareVertices
from gofd_mpi.mesh.sliding import RESOLUTION, free_directions
from gofd_mpi.parallel.collective import collective, global_min, global_sum
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.routing import gather_rows

# The maximum number of steps. Fewer leave the mesh less well adapted, and each costs a linear
# solve.
_MAX_STEPS = 20
# Stop when the predicted relative decrease of the functional is below this. If larger, adaptation
# stops early; if smaller, steps are spent on negligible gains.
_TOLERANCE = 1e-7
# Armijo's constant. If larger, steps are cut short; if smaller, steps that gain little are taken.
_ARMIJO = 0.1
# The default floor on heights is this times h². A higher floor limits the accuracy, and a lower one
# needs a finer grid.
_FLOOR_FACTOR = 1.4
# The floor is raised by this factor, so that rounding cannot cross it.
_FLOOR_MARGIN = 1.001
# Cells with a height below this times the floor are fixed. If nearer to 1, their barrier is so
# steep that steps must be short; if larger, more of the mesh cannot move.
_HELD_BELOW = 1.02

# Boundary values are extrapolated from this fraction of the way to a cell's centre. If smaller,
# rounding can put the point outside; if larger, it can lie in another cell of the old mesh.
_INSET = 1e-3


@collective
def adapt(mesh: LocalMesh, beta: float, min_height: float | None) -> LocalMesh:
    """Return the mesh with its vertices moved to resolve dist(x, boundary)^β.

    Each cell's smallest altitude stays at or above min(`min_height`, its initial value).
    """
    radius = _radius(mesh)
    reference = replace(mesh, points=(mesh.points - mesh.bounds[0]) / radius)
    old_heights = heights(reference.points, mesh.cells)
    projectors = free_directions(mesh)
    floor = _default_floor(reference) if min_height is None else min_height / radius
    # Rounding to the mesh's own coordinates must neither invert a cell nor take it below the floor.
    floor = _FLOOR_MARGIN * max(floor, RESOLUTION * np.abs(mesh.bounds).max() / radius)
    if min_height is None:
        floors = np.minimum(floor, old_heights / 2)
    else:
        # The barrier cannot start at the floor, so cells that are already there stay as they are.
        held = old_heights < _HELD_BELOW * floor
        floors = np.where(held, 0, floor)
        in_held_cell = mesh.vertex_copies().sum(mesh.sum_around_vertices(held)) > 0
        projectors[in_held_cell] = 0

    say(mesh.comm, f"Adapting {mesh.num_cells:,} cells to dist^{beta:g}")
    points = _minimise(Functional(reference, floors), projectors, beta, min(floor, 1))
    adapted = move_vertices(mesh, mesh.points + radius * (points - reference.points))
    before = radius * global_min(mesh.comm, old_heights)
    after = global_min(mesh.comm, heights(adapted.points, mesh.cells))
    say(mesh.comm, f"Adapted: the smallest height went from {before:.3g} to {after:.3g}")
    return adapted


def _radius(mesh: LocalMesh) -> float:
    """Return d |Ω| / |∂Ω|: the radius of a ball, and about the thickness of a thin domain."""
    cell, corner = np.nonzero((mesh.exposed[:, None] >> np.arange(mesh.dim + 1)) & 1)
    gradients, _ = scaled_gradients(mesh.points[mesh.cells[cell]].T)
    # The length of each normal is (d − 1)! times the measure of its facet.
    normals = gradients[:, corner, np.arange(len(cell))]
    surface = global_sum(mesh.comm, np.linalg.norm(normals, axis=0).sum())
    return math.factorial(mesh.dim) * mesh.measure / surface


def _default_floor(mesh: LocalMesh) -> float:
    """Return about h², as second-order accuracy needs. Lower heights only enlarge the grid."""
    size = (math.factorial(mesh.dim) * mesh.measure / mesh.num_cells) ** (1 / mesh.dim)
    return min(_FLOOR_FACTOR * size**2, size / 4)


def _minimise(
    functional: Functional, projectors: np.ndarray, beta: float, floor: float
) -> np.ndarray:
    """Take damped Gauss–Newton steps, each in the metric of the mesh that it starts from."""
    mesh = functional.reference
    distance = BoundaryDistance(mesh)
    radii = concave_radii(mesh, distance)
    with closing(NewtonSystem(mesh, projectors)) as system:
        for count in range(1, _MAX_STEPS + 1):
            metric = Metric(LinearDistance.of(mesh, distance), radii, beta, floor).balanced(mesh)
            step, decrease = system.solve(functional.pieces(mesh.points, metric))
            length = _step_length(functional, metric, mesh.points, step, decrease)
            if length == 0:
                break
            mesh = replace(mesh, points=mesh.points + length * step)
            if count % 10 == 0:
                say(mesh.comm, f"Adapting: step {count}")
    return mesh.points


def _step_length(
    functional: Functional, metric: Metric, points: np.ndarray, step: np.ndarray, decrease: float
) -> float:
    """Return the step length by Armijo backtracking, or 0 if the gain would be negligible."""
    length = 1.0
    value = functional.value(points, metric)
    while length * decrease > _TOLERANCE * value:
        if functional.value(points + length * step, metric) < value - _ARMIJO * length * decrease:
            return length
        length /= 2
    return 0


@collective
def move_vertices(mesh: LocalMesh, points: np.ndarray) -> LocalMesh:
    """Return the mesh of the same domain with these (n, d) points."""
    fields = _interpolated_fields(mesh, points) if mesh.fields else {}
    return replace(mesh, points=points, fields=fields, spare=_moved_spare(mesh, points))


def _interpolated_fields(mesh: LocalMesh, points: np.ndarray) -> dict[str, np.ndarray]:
    copies = mesh.vertex_copies()
    probe = Probe(mesh)
    old = np.stack(list(mesh.fields.values()), axis=1)
    moved = (points != mesh.points).any(axis=1)
    queried = np.flatnonzero(moved & copies.is_first())

    # A boundary vertex may lie outside by rounding, or on both sides of a slit, so its value is
    # extrapolated from two points just inside.
    cell = np.empty(len(points), int)
    cell[mesh.cells] = np.arange(len(mesh.cells))[:, None]
    targets = points[queried]
    sliding = mesh.on_boundary[queried]
    inset = _INSET * (points[mesh.cells[cell[queried]]].mean(axis=1) - targets) * sliding[:, None]
    new = np.zeros_like(old)
    new[queried] = probe(old, targets + inset)[0]
    # With u₁ and u₂ at one and two insets, the value on the boundary is u₁ + (u₁ − u₂).
    deeper = probe(old, (targets + 2 * inset)[sliding])[0]
    new[queried[sliding]] += new[queried[sliding]] - deeper
    new = np.where(moved[:, None], copies.sum(new), old)
    return dict(zip(mesh.fields, np.ascontiguousarray(new.T), strict=True))


def _moved_spare(mesh: LocalMesh, points: np.ndarray) -> SpareVertices | None:
    """Move merged vertices and second-order nodes by the mean displacement of their parents."""
    comm = mesh.comm
    spare = mesh.spare
    parents = comm.bcast(np.unique(spare.parents) if spare else [])
    wanted = np.isin(mesh.ids, parents)
    ids, first = np.unique(gather_rows(comm, mesh.ids[wanted]), return_index=True)
    shifts = gather_rows(comm, (points - mesh.points)[wanted])[first] @ mesh.embedding.axes
    if spare is None:
        return None
    tied = spare.parents[:, 0] >= 0
    moved = spare.points.copy()
    moved[tied] += shifts[np.searchsorted(ids, spare.parents[tied])].mean(axis=1)
    return replace(spare, points=moved)
