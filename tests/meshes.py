"""Small meshes with known properties."""

import numpy as np
from scipy.spatial import Delaunay

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI


def arrays(shape, h):
    """The points and cells of a built-in shape, on every rank."""
    return getattr(gofd.shapes, shape)(h, comm=MPI.COMM_SELF).gather()


def rectangle(xs, ys):
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2)
    corner = np.arange(len(points)).reshape(len(xs), len(ys))[:-1, :-1].ravel()
    up, right = corner + 1, corner + len(ys)
    return points, np.r_[np.c_[corner, right, right + 1], np.c_[corner, right + 1, up]]


def random_simplices(dim, count, seed):
    points = np.random.default_rng(seed).random((count, dim))
    order = np.argsort(points[:, 0])
    return points, Delaunay(points).simplices if dim > 1 else np.c_[order[:-1], order[1:]]


def random_polygon(seed):
    """A star-shaped polygon with spikes and re-entrant corners, as a fan of triangles."""
    rng = np.random.default_rng(seed)
    count = rng.integers(5, 11)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    corners = rng.uniform(0.3, 1, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    ring = np.arange(count)
    return np.r_[corners, [[0, 0]]], np.c_[ring, np.roll(ring, 1), np.full(count, count)]


def side_by_side(*parts):
    starts = np.cumsum([0] + [len(points) for points, _ in parts])
    cells = [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    return np.concatenate([points for points, _ in parts]), np.concatenate(cells)
