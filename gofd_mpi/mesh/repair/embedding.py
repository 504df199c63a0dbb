"""Find the line or plane that a mesh lies in, to the precision of its coordinates."""

from dataclasses import dataclass

import numpy as np

# A flat mesh may deviate from its plane by this fraction of its width. If larger, curved surfaces
# are flattened; if smaller, slightly noisy planar meshes are refused.
_WARP = 1e-6
#: The maximum such fraction where the rounding of the coordinates explains the deviation.
MAX_WARP = 1e-3
# The number of points whose decimal digits are counted. Too few may all be round numbers, which
# overstates the rounding error; more cost time.
_SAMPLE = 100
# A file's axis is used if its squared projection exceeds this. One always has at least 1/3.
_MIN_PROJECTION = 0.2


@dataclass(frozen=True)
class Embedding:
    """The isometry from the line or plane of a flat mesh into the space of its file.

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
    """Return a bound on the rounding error with which the (n, D) points were stored."""
    sample = points[:: sample_stride(len(points))]
    return rounding_of(sample, float(abs(points).max()), are_single(points))


def sample_stride(count: int) -> int:
    """Return the stride that samples at most `_SAMPLE` of `count` points."""
    return count // _SAMPLE + 1


def are_single(points: np.ndarray) -> bool:
    """Return whether the coordinates may have been stored in single precision."""
    return abs(points).max(initial=0) < 1e38 and np.array_equal(points.astype(np.float32), points)


def rounding_of(sample: np.ndarray, largest: float, single: bool) -> float:
    """Return the rounding error of coordinates up to `largest`, by the digits in a `sample`."""
    values = sample.ravel().tolist()
    # The fewest significant digits, from 6 on, that reproduce every sampled value.
    digits = next(k for k in range(6, 18) if all(float(f"{x:.{k}g}") == x for x in values))
    return largest * max(10.0 ** (1 - digits), 2.0**-22 if single else 2.0**-50)


def along_axes(
    point: np.ndarray, extents: np.ndarray, dim: int, rounding: float, tolerance: float = _WARP
) -> Embedding | None:
    """Return the embedding of a mesh with this point and these extents, if axis-aligned."""
    widest = np.argsort(-extents, kind="stable")
    if not _is_thin(extents[widest], dim, rounding, tolerance):
        return None
    kept = np.sort(widest[:dim])
    origin = point.copy()
    origin[kept] = 0
    return Embedding(origin, np.eye(len(origin))[kept])


def _is_thin(extents: np.ndarray, dim: int, rounding: float, tolerance: float) -> bool:
    deviation = extents[dim:].max(initial=0)
    width = extents[:dim].min()
    return deviation <= np.clip(2 * rounding, tolerance * width, MAX_WARP * width)


def flatten(
    points: np.ndarray, dim: int, rounding: float = 0.0, tolerance: float = _WARP
) -> Embedding | None:
    """Return the `dim`-dimensional embedding of (n, D) points, or None if they are not flat.

    They may deviate from it by `tolerance` times their width within it, or by `rounding`.
    """
    aligned = along_axes(points[0], np.ptp(points, axis=0), dim, rounding, tolerance)
    if aligned:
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
