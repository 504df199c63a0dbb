"""What refinement and the error estimate ask of a true boundary."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gofd_mpi.parallel.runtime import MPI


class Blends(NamedTuple):
    """Points of a mesh's boundary, each a convex combination of the vertices of one facet.

    Attributes
    ----------
    parents : (n, k) array of int
        The ids of those vertices. One with the weight 0 may be any vertex.
    weights : (n, k) array
    points : (n, d) array
        The combinations of their positions.
    """

    parents: np.ndarray
    weights: np.ndarray
    points: np.ndarray

    @classmethod
    def of_vertices(cls, ids: np.ndarray, points: np.ndarray) -> "Blends":
        """Return the vertices themselves."""
        return cls(ids[:, None], np.ones((len(ids), 1)), points)


class TrueBoundary(ABC):
    """The curves or surfaces onto which a mesh is refined. Every rank has the whole of it."""

    @property
    def is_flat(self) -> bool:
        """Whether the facets are known to be the true boundary."""
        return False

    @abstractmethod
    def offsets(self, blends: Blends) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, d) vectors from these points to their places on the true boundary.

        The second array says how far each such place may itself be off. A point's result must not
        depend on the other points, so that all ranks round it alike.
        """

    @abstractmethod
    def places(self, ids: np.ndarray) -> np.ndarray:
        """Mark the boundary vertices that it gives a place. The others lie in flat faces."""

    def with_vertices(
        self, comm: MPI.Comm, ids: np.ndarray, parents: np.ndarray, weights: np.ndarray
    ) -> "TrueBoundary":
        """Return the boundary for a mesh with these new vertices, given as in `Blends`.

        All ranks must call it, each with its own. Vertices inside the domain may be among them.
        """
        return self

    def offsets_of_vertices(
        self, ids: np.ndarray, points: np.ndarray, on_boundary: np.ndarray
    ) -> np.ndarray:
        """Return the `offsets` of a mesh's vertices, which are 0 inside the domain."""
        offsets = np.zeros(points.shape)
        blends = Blends.of_vertices(ids[on_boundary], points[on_boundary])
        offsets[on_boundary] = self.offsets(blends)[0]
        return offsets
