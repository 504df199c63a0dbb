"""Measures, gradients and heights of simplices.

Arrays here have the cell as their last axis, so that NumPy's inner loops run over cells.
"""

import math
from collections.abc import Iterator

import numpy as np

from gofd_mpi.compiled import geometry

# Cells per chunk. With more, the temporaries leave the cache; with fewer, Python's overhead shows.
_CHUNK = 8192


def chunks(count: int, length: int = _CHUNK) -> Iterator[slice]:
    """Cut ``range(count)`` into slices; there is always at least one."""
    for start in range(0, max(count, 1), length):
        yield slice(start, min(start + length, count))


def corner_chunks(points: np.ndarray, cells: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of the cells, each with its coordinates indexed [axis, corner, cell]."""
    columns = np.ascontiguousarray(points.T)
    for chunk in chunks(len(cells)):
        yield chunk, columns.take(cells[chunk].T, axis=1)


def scaled_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return det · ∇λ, indexed like `corners`, and det, the signed measure times d!."""
    edges = corners[:, 1:] - corners[:, :1]
    result = np.empty_like(corners)
    if len(corners) == 1:
        result[0, 1] = 1
    elif len(corners) == 2:
        result[0, 1] = edges[1, 1]
        result[1, 1] = -edges[0, 1]
        result[0, 2] = -edges[1, 0]
        result[1, 2] = edges[0, 0]
    else:
        for edge in range(3):
            result[:, edge + 1] = cross(edges[:, edge - 2], edges[:, edge - 1])
    result[:, 0] = -result[:, 1:].sum(axis=1)
    return result, np.einsum("ac,ac->c", result[:, 1], edges[:, 0])


def cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """Return the components of a × b, for vectors along axis 0."""
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def packed(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return contiguous float64 points and int32 cells, copying only if necessary."""
    if cells.dtype != np.int32:  # An index that is too large must not wrap around into range.
        cells = cells.clip(-1, np.iinfo(np.int32).max)
    return np.ascontiguousarray(points, np.float64), np.ascontiguousarray(cells, np.int32)


def signed_measures(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each cell's length, area or volume, negative if it is negatively oriented."""
    return geometry.determinants(*packed(points, cells)) / math.factorial(points.shape[1])


def heights(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each cell's smallest altitude."""
    return geometry.heights(*packed(points, cells))


def qualities(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each cell's mean ratio: 1 for a regular simplex, 0 for a flat one."""
    dim = points.shape[1]
    first, second = np.triu_indices(dim + 1, 1)
    regular_determinant = math.sqrt((dim + 1) / 2**dim)
    result = np.empty(len(cells))
    for chunk, corners in corner_chunks(points, cells):
        mean_square = ((corners[:, first] - corners[:, second]) ** 2).sum(axis=0).mean(axis=0)
        determinants = abs(scaled_gradients(corners)[1])
        result[chunk] = (determinants / regular_determinant) ** (2 / dim) / mean_square
    return result
