"""Find the line or plane that a mesh lies in, to the precision of its coordinates."""

from dataclasses import dataclass

import numpy as np

#: A flat mesh may stray from its plane by the first fraction of its width, or by up to the second
#: if rounding explains it. Both are a matter of taste, as is the number of points sampled for it.
_WARP = 1e-6
MAX_WARP = 1e-3
_SAMPLE = 100
_MIN_PROJECTION = 0.2  # This is derived: one axis always has a squared projection of 1/3 or more.


@dataclass(frozen=True)
class Embedding:
    """An embedding places the line or plane of a flat mesh within the space of its file.

    Attributes
    ----------
    origin : (D,) array
    axes : (d, D) array
        The rows are orthonormal.
    """

    origin: np.ndarray
    axes: np.ndarray

    def to_file(self, points: np.ndarray) -> np.ndarray:
        """Map (n, d) mesh coordinates to the file's (n, D)."""
        return self.origin + points @ self.axes

    def to_mesh(self, points: np.ndarray) -> np.ndarray:
        """Project (n, D) file coordinates to the mesh's (n, d)."""
        return (points - self.origin) @ self.axes.T


def rounding_error(points: np.ndarray) -> float:
    """Return how far the (n, D) points may have moved when they were stored."""
    sample = points[:: sample_stride(len(points))]
    return rounding_of(sample, float(abs(points).max()), are_single(points))


def sample_stride(count: int) -> int:
    """Return the step between those of `count` points whose digits are looked at."""
    return count // _SAMPLE + 1


def are_single(points: np.ndarray) -> bool:
    """Return whether the coordinates may have been stored in single precision."""
    return abs(points).max(initial=0) < 1e38 and np.array_equal(points.astype(np.float32), points)


def rounding_of(sample: np.ndarray, largest: float, single: bool) -> float:
    """Return the rounding error of coordinates up to `largest`, by the digits in a `sample`."""
    values = sample.ravel().tolist()
    digits = next(k for k in range(6, 18) if all(float(f"{x:.{k}g}") == x for x in values))
    return largest * max(10.0 ** (1 - digits), 2.0**-22 if single else 2.0**-50)


def along_axes(
    point: np.ndarray, extents: np.ndarray, dim: int, rounding: float, tolerance: float = _WARP
) -> Embedding | None:
    """Return the space of a mesh with this point and these extents, if it is along the axes."""
    widest = np.argsort(-extents, kind="stable")
    if not _is_thin(extents[widest], dim, rounding, tolerance):
        return None
    kept = np.sort(widest[:dim])
    origin = point.copy()
    origin[kept] = 0
    return Embedding(origin, np.eye(len(origin))[kept])


def _is_thin(extents: np.ndarray, dim: int, rounding: float, tolerance: float) -> bool:
    stray = extents[dim:].max(initial=0)
    width = extents[:dim].min()
    return stray <= np.clip(2 * rounding, tolerance * width, MAX_WARP * width)


def flatten(
    points: np.ndarray, dim: int, rounding: float = 0.0, tolerance: float = _WARP
) -> Embedding | None:
    """Return the `dim`-dimensional space of the (n, D) points, or None if they are not flat.

    They may stray from it by `tolerance` times their width within it, or by `rounding`.
    """
    if aligned := along_axes(points[0], np.ptp(points, axis=0), dim, rounding, tolerance):
        return aligned
    offsets = points - points[0]
    directions = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)[2]
    if not _is_thin(np.ptp(offsets @ directions.T, axis=0), dim, rounding, tolerance):
        return None
    # Principal axes are arbitrary for a disk or a square, so project the file's axes instead.
    projector = directions[:dim].T @ directions[:dim]
    axes = []
    for _ in range(dim):
        axis = projector[np.argmax(projector.diagonal() > _MIN_PROJECTION)]
        axes.append(axis / np.linalg.norm(axis))
        projector = projector - np.outer(axes[-1], axes[-1])
    basis = np.array(axes)
    centre = points[0] + offsets.mean(axis=0)
    return Embedding(centre - centre @ basis.T @ basis, basis)
