"""The points at which users evaluate a solution."""

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together

# A point lies in the plane of an embedded mesh if it is within this fraction of the mesh's size.
# A smaller value rejects rounded coordinates, and a larger one accepts points off the plane.
_PLANE_TOLERANCE = 1e-6


@collective
class Points:
    """An array of points with any leading shape, in the coordinates of a mesh or of its file.

    Attributes
    ----------
    targets : (n, d) array
        The points in the mesh's coordinates.
    """

    def __init__(self, mesh: LocalMesh, points: ArrayLike) -> None:
        self.comm = mesh.comm
        embedding = mesh.embedding
        lower, upper = mesh.bounds
        with fail_together(mesh.comm):
            array = _checked(points, mesh.dim, len(embedding.origin))
        self._shape = array.shape[:-1]
        self.targets = array.reshape(-1, array.shape[-1])
        self._in_plane = np.ones(len(self.targets), bool)
        self._axes = None
        if array.shape[-1] > mesh.dim:
            given = self.targets
            self.targets = embedding.to_mesh(self.targets)
            distances = np.linalg.norm(given - embedding.to_file(self.targets), axis=1)
            self._in_plane = distances <= _PLANE_TOLERANCE * (upper - lower).max()
            self._axes = embedding.axes

    def scalars(self, values: np.ndarray) -> np.ndarray:
        """Return values at the targets in the user's shape, with 0 off the mesh's plane."""
        return np.where(self._in_plane, values, 0.0).reshape(self._shape)

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """Return (n, d) vectors as `scalars` does, in the coordinates that the points came in."""
        if self._axes is not None:
            values = values @ self._axes
        return np.stack([self.scalars(component) for component in values.T], axis=-1)


def _checked(points: ArrayLike, dim: int, file_dim: int) -> np.ndarray:
    try:
        array = np.asarray(points, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be an (n, {dim}) array of numbers: {error}") from None
    has_coordinates = array.ndim > 1 and array.shape[-1] in (dim, file_dim)
    if array.size == 0 and not has_coordinates:
        array = array.reshape(0, dim)
    elif dim == 1 and array.ndim < 2:
        array = array.reshape(-1, 1)
    array = np.atleast_2d(array)
    if array.shape[-1] not in (dim, file_dim):
        raise InputError(f"points must have the shape (..., {dim}), not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("points must be finite")
    return array
