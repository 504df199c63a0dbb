"""Meshes of the built-in shapes: a few coarse cells, of which each rank subdivides a share."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from gofd_mpi.cleaning import Embedding
from gofd_mpi.mesh.distribution import find_boundary
from gofd_mpi.mesh.part import MeshPart
from gofd_mpi.mesh.refinement import blend_linearly, require_room, subdivide
from gofd_mpi.parallel.collective import share
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.runtime import MPI


def _cube(dim: int) -> np.ndarray:
    """Simplices from the centre to a face's centre, and so on to a corner."""
    steps = np.tri(dim + 1, dim, -1)
    orders, signs = permutations(range(dim)), product((-1, 1), repeat=dim)
    return np.array([steps[:, order] * sign for order, sign in product(orders, signs)])


def _lshape() -> np.ndarray:
    ring = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    quarters = np.stack([0 * ring, ring, np.roll(ring, 1, axis=0)], axis=1)
    return np.concatenate([quarters + centre for centre in ring[[0, 1, 3]]])


def _cones(vertices: np.ndarray) -> np.ndarray:
    """Join the centre to the facets of a regular polytope whose facets are simplices."""
    vertices = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
    dim = vertices.shape[1]
    facets = vertices[list(combinations(range(len(vertices)), dim))]
    compactness = np.linalg.norm(facets.sum(axis=1), axis=1)
    return np.pad(facets[np.isclose(compactness, compactness.max())], ((0, 0), (1, 0), (0, 0)))


def _hexagon() -> np.ndarray:
    angles = np.arange(6) * np.pi / 3
    return _cones(np.stack([np.cos(angles), np.sin(angles)], axis=1))


def _icosahedron() -> np.ndarray:
    golden = (1 + 5**0.5) / 2
    rectangle = np.array([[0, a, b * golden] for a, b in product((-1, 1), repeat=2)])
    return _cones(np.concatenate([np.roll(rectangle, k, axis=1) for k in range(3)]))


#: Each gives coarse cells, indexed [cell, corner, axis], whose edges are about 1 long.
_COARSE_CELLS: dict[str, Callable[[], np.ndarray]] = {
    "interval": lambda: _cube(1),
    "disk": _hexagon,
    "ball": _icosahedron,
    "square": lambda: _cube(2),
    "cube": lambda: _cube(3),
    "lshape": _lshape,
}


def _place_on_shells(points: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Bend the layers of each cone into spheres, with equal angles along the cone's sides."""
    weights = weights * points.any(axis=1)[parents]
    radii = blend_linearly(np.ones(len(points)), parents, weights)
    side_angle = np.pi / 3 if points.shape[1] == 2 else np.arctan(2)
    angles = side_angle * weights / np.where(radii > 0, radii, 1)[:, None]
    directions = blend_linearly(points, parents, np.sin(angles))
    lengths = np.linalg.norm(directions, axis=1)
    return directions * (radii / np.where(radii > 0, lengths, 1))[:, None]


def mesh_shape(name: str, h: float, comm: MPI.Comm, limit: MemoryLimit) -> MeshPart:
    """Mesh a built-in shape with edges of about `h`. Collective."""
    start = time.perf_counter()
    corners = _COARSE_CELLS[name]()
    dim = corners.shape[2]
    divisions = max(1, round(min(1 / h, 1e30)))
    require_room(limit, dim, len(corners) * float(divisions) ** dim, comm.size)

    points, cells = np.unique(corners.reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    coarse = MeshPart(
        MPI.COMM_SELF,
        points,
        cells.reshape(-1, dim + 1).astype(np.int32),
        ids=np.arange(len(points)),
        id_bound=len(points),
        exposed=np.zeros(len(corners), np.uint8),
        on_boundary=np.zeros(len(points), bool),
        embedding=Embedding(np.zeros(dim), np.eye(dim)),
        is_unit_ball=name in ("interval", "disk", "ball"),
    )
    on_every_rank = replace(find_boundary(coarse), comm=comm)
    place = _place_on_shells if name in ("disk", "ball") else blend_linearly
    return subdivide(on_every_rank, divisions, share(divisions**dim, comm), place).made_since(start)
