"""Meshes of the built-in shapes: a few coarse cells, of which each rank subdivides a share."""

import math
import time
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.mesh.boundary.spheres import Spheres
from gofd_mpi.mesh.distribution import find_boundary
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import Blend, blend_linearly, require_memory, subdivide
from gofd_mpi.mesh.repair import Embedding
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.runtime import MPI

#: The mean angle of the coarse ball's edges, which span 0.65 or 0.73 radians.
BALL_EDGE = 0.7
# Layer t of the ball, 0 ≤ t ≤ 1, has the radius t (1 + this · (1 − t)). Larger values resolve the
# boundary better, but flatten the outer cells.
_BALL_SQUEEZE = 0.2
# The L-shape is graded by x ↦ x ‖x‖_∞^this. Larger values resolve the re-entrant corner better, but
# its smaller cells need a finer grid.
_CORNER_GRADING = 0.1
# A box is subdivided from at least this many coarse cells across, so h is met to 1/24, or 4%. More
# meet h better, but every rank builds the whole coarse mesh.
_MIN_COARSE_CELLS = 12
# The maximum angle of an edge of an annulus, in radians. If larger, a small hole is a coarse
# polygon; if smaller, the cells around it are tiny.
_WIDEST_ARC = 0.3


def _cube(dim: int) -> np.ndarray:
    """Return the barycentric subdivision of (−1, 1)^d, indexed [cell, corner, axis]."""
    steps = np.tri(dim + 1, dim, -1)
    orders = permutations(range(dim))
    signs = product((-1, 1), repeat=dim)
    return np.array([steps[:, order] * sign for order, sign in product(orders, signs)])


def _lshape() -> np.ndarray:
    """Return the L-shape as three unit squares, each cut along both diagonals."""
    ring = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    quarters = np.stack([0 * ring, ring, np.roll(ring, 1, axis=0)], axis=1)
    return np.concatenate([quarters + centre for centre in ring[[0, 1, 3]]])


def _cones(vertices: np.ndarray) -> np.ndarray:
    """Join the centre to the smallest facets that these directions span on the sphere."""
    vertices = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
    dim = vertices.shape[1]
    cosines = vertices @ vertices.T
    facets = np.array(list(combinations(range(len(vertices)), dim)))
    widest = cosines[facets[:, :, None], facets[:, None]].min(axis=(1, 2))
    return np.pad(vertices[facets[np.isclose(widest, widest.max())]], ((0, 0), (1, 0), (0, 0)))


def _pentakis_dodecahedron() -> np.ndarray:
    golden = (1 + 5**0.5) / 2
    rectangle = np.array([[0, a, b * golden] for a, b in product((-1, 1), repeat=2)])
    icosahedron = np.concatenate([np.roll(rectangle, k, axis=1) for k in range(3)])
    return _cones(np.concatenate([icosahedron, _cones(icosahedron).sum(axis=1)]))


def _on_shells(side_angle: float, squeeze: float) -> Blend:
    """Return the blend that maps layer t of each cone to the radius t (1 + squeeze (1 − t))."""

    def place(points: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weights = weights * points.any(axis=1)[parents]
        layers = blend_linearly(np.ones(len(points)), parents, weights)
        angles = side_angle * weights / np.where(layers > 0, layers, 1)[:, None]
        # In 2D this is spherical linear interpolation, which spaces the points evenly in angle.
        directions = blend_linearly(points, parents, np.sin(angles))
        lengths = np.where(layers > 0, np.linalg.norm(directions, axis=1), 1)
        return directions * (layers * (1 + squeeze * (1 - layers)) / lengths)[:, None]

    return place


def _towards_origin(points: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Grade the cells slightly towards the re-entrant corner, where most of the error arises."""
    straight = blend_linearly(points, parents, weights)
    return straight * abs(straight).max(axis=1, keepdims=True) ** _CORNER_GRADING


def _coarse_cells(family: str, dim: int) -> tuple[np.ndarray, Blend, float]:
    """Return the cells, indexed [cell, corner, axis], their `Blend`, and their edges' length."""
    if family == "lshape":
        return _lshape(), _towards_origin, 1.0
    if family == "cube" or dim == 1:
        return _cube(dim), blend_linearly, 1.0
    if dim == 2:
        angles = np.arange(6) * np.pi / 3
        hexagon = _cones(np.stack([np.cos(angles), np.sin(angles)], axis=1))
        return hexagon, _on_shells(np.pi / 3, 0), 1.0
    return _pentakis_dodecahedron(), _on_shells(BALL_EDGE, _BALL_SQUEEZE), BALL_EDGE


def shape_divisions(name: str, h: float) -> int:
    """Return the number of divisions of a shape's coarse edges that gives edges of about `h`."""
    _, _, coarse_edge = _coarse_cells(*SHAPES[name])
    return max(1, round(min(coarse_edge / h, 1e30)))


@collective
def mesh_shape(name: str, h: float, comm: MPI.Comm, limit: MemoryLimit) -> LocalMesh:
    """Mesh a built-in shape with edges of about `h`."""
    family, dim = SHAPES[name]
    corners, place, _ = _coarse_cells(family, dim)
    divisions = shape_divisions(name, h)
    require_memory(limit, dim, len(corners) * float(divisions) ** dim, comm.size)
    mesh = _subdivided(corners, divisions, place, comm)
    return replace(mesh, boundary=Spheres.unit(dim)) if family == "ball" else mesh


@collective
def mesh_box(
    lower: np.ndarray, upper: np.ndarray, h: float, comm: MPI.Comm, limit: MemoryLimit
) -> LocalMesh:
    """Mesh a box with edges of about `h`."""
    dim = len(lower)
    counts = np.clip(np.round((upper - lower) / h), 1, 1e30)
    require_memory(limit, dim, math.factorial(dim) * counts.prod(), comm.size)
    divisions = max(1, int(counts.min()) // _MIN_COARSE_CELLS)
    counts = np.round(counts / divisions).astype(int)
    # Each cell's diagonal points away from the centre, so that none lies across a corner.
    cells = np.indices(counts).reshape(dim, -1).T[:, None, None]
    steps = np.tri(dim + 1, dim, -1)[:, list(permutations(range(dim)))].swapaxes(0, 1)
    parts = (cells + np.where(2 * cells + 1 < counts, 1 - steps, steps)) / counts
    corners = lower * (1 - parts) + upper * parts
    return _subdivided(corners.reshape(-1, dim + 1, dim), divisions, blend_linearly, comm)


@collective
def mesh_annulus(
    inner: float, outer: float, h: float, comm: MPI.Comm, limit: MemoryLimit
) -> LocalMesh:
    """Mesh the ring between two circles around the origin, with edges of at most about `h`."""
    h = min(h, outer - inner)
    require_memory(limit, 2, 2.5 * math.pi * (outer + inner) * (outer - inner) / h / h, comm.size)
    # Inside `graded_radius` the edges are _WIDEST_ARC · r long, and outside it h. A depth is a
    # distance from the inner circle in local edge lengths, and equilateral layers are √¾ deep.
    graded_radius = np.clip(h / _WIDEST_ARC, inner, outer)
    graded_depth = math.log(graded_radius / inner) / _WIDEST_ARC
    depth = graded_depth + (outer - graded_radius) / h
    layers = max(1, round(depth / math.sqrt(0.75)))
    depths = np.linspace(0, depth, layers + 1)
    radii = inner * np.exp(_WIDEST_ARC * np.minimum(depths, graded_depth))
    radii += h * (depths - graded_depth).clip(0)
    radii[[0, -1]] = inner, outer
    counts = np.round(2 * np.pi * np.maximum(radii / h, 1 / _WIDEST_ARC)).astype(int)
    # Angles are in units of 2π. Every other ring is rotated by half an edge.
    turns = [(np.arange(count) + (k % 2) / 2) / count for k, count in enumerate(counts)]
    rings = [r * np.exp(2j * np.pi * t) for r, t in zip(radii, turns, strict=True)]
    points = np.concatenate(rings).view(float).reshape(-1, 2)

    cells = []
    starts = np.cumsum(counts) - counts
    for k in range(len(counts) - 1):
        for own, other in ((k, k + 1), (k + 1, k)):
            # Each edge of a ring is joined to the vertex of the other that is nearest its middle.
            edges = np.arange(counts[own])
            middles = (2 * edges + 1 + own % 2) * counts[other] - other % 2 * counts[own]
            apex = (middles + counts[own] - (own > other)) // (2 * counts[own]) % counts[other]
            ends = starts[own] + np.c_[edges, np.roll(edges, -1)]
            cells.append(np.c_[ends, starts[other] + apex])
    mesh = _subdivided(points[np.concatenate(cells)], 1, blend_linearly, comm)
    return replace(mesh, boundary=Spheres((0.0, 0.0), (inner, outer)))


def moved(mesh: LocalMesh, centre: np.ndarray, scale: float = 1.0) -> LocalMesh:
    """Return a round shape around the origin, scaled and then moved to a centre."""
    assert isinstance(mesh.boundary, Spheres)
    radii = tuple(scale * radius for radius in mesh.boundary.radii)
    return replace(
        mesh, points=scale * mesh.points + centre, boundary=Spheres(tuple(centre.tolist()), radii)
    )


def _subdivided(corners: np.ndarray, divisions: int, place: Blend, comm: MPI.Comm) -> LocalMesh:
    """Subdivide coarse cells that all ranks know. Each rank builds only its own share."""
    start = time.perf_counter()
    dim = corners.shape[2]
    # Adding 0.0 turns −0.0 into 0.0.
    points, cells = np.unique(corners.reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    embedding = Embedding(np.zeros(dim), np.eye(dim))
    coarse = LocalMesh.of_arrays(MPI.COMM_SELF, points, cells.reshape(-1, dim + 1), embedding)
    # Groups of ranks take neighbouring coarse cells, and the ranks of a group share their children.
    per_cell = divisions**dim
    groups = comm.size if per_cell < comm.size else math.gcd(comm.size, len(corners))
    members = comm.size // groups
    group, member = divmod(comm.rank, members)
    by_x = np.argsort(corners[:, :, 0].sum(axis=1), kind="stable")
    taken = np.array_split(by_x, groups)[group]
    children = range(per_cell * member // members, per_cell * (member + 1) // members)
    coarse = replace(find_boundary(coarse).select_cells(taken), comm=comm)
    return subdivide(coarse, divisions, children, place).made_since(start)
