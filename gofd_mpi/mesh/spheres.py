"""The exact boundary of a round shape, towards which its mesh is refined."""

from typing import NamedTuple

import numpy as np


class Spheres(NamedTuple):
    """Concentric spheres or circles. Each boundary vertex belongs on the nearest."""

    centre: tuple[float, ...]
    radii: tuple[float, ...]

    @classmethod
    def unit(cls, dim: int) -> "Spheres":
        """Return the boundary of the unit ball."""
        return cls((0.0,) * dim, (1.0,))

    def radius_of(self, points: np.ndarray) -> np.ndarray:
        """Return the distances of (n, d) points from the centre."""
        return np.linalg.norm(points - self.centre, axis=1)

    def nearest(self, radii: np.ndarray) -> np.ndarray:
        """Return the spheres' radius that is nearest to each of these."""
        return np.take(self.radii, abs(radii[:, None] - self.radii).argmin(axis=1))

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points on the spheres."""
        radii = self.radius_of(points)
        return self.centre + (points - self.centre) / (radii / self.nearest(radii))[:, None]
