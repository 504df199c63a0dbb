"""The exact boundary of a round shape."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.mesh.boundary.base import Blends, TrueBoundary


@dataclass(frozen=True)
class Spheres(TrueBoundary):
    """Concentric spheres or circles. Each point of the boundary belongs on the nearest."""

    centre: tuple[float, ...]
    radii: tuple[float, ...]

    @classmethod
    def unit(cls, dim: int) -> "Spheres":
        """Return the boundary of the unit ball."""
        return cls((0.0,) * dim, (1.0,))

    def offsets(self, blends: Blends) -> tuple[np.ndarray, np.ndarray]:
        rays = blends.points - self.centre
        lengths = np.linalg.norm(rays, axis=1)
        nearest = np.take(self.radii, abs(lengths[:, None] - self.radii).argmin(axis=1))
        return rays * (nearest / lengths - 1)[:, None], np.zeros(len(rays))

    def places(self, ids: np.ndarray) -> np.ndarray:
        return np.ones(len(ids), bool)
