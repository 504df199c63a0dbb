"""A true boundary of polynomial patches, one over each curved facet of the mesh as it was read.

Every later vertex on a patch is known by its barycentric coordinates in that first facet. So no
point is ever projected: a vertex on a sharp edge stays on it, and none can land on the far side of
a gap or a wall.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.errors import InputError
from gofd_mpi.mesh.boundary.base import Blends, TrueBoundary
from gofd_mpi.mesh.boundary.bulges import Bulges, displacements
from gofd_mpi.parallel.runtime import MPI

_OWN_ARRAYS = ("points", "ids", "anchors", "weights")
_GROUP_ARRAYS = ("corners", "coefficients", "errors")


@dataclass(frozen=True, eq=False)
class Patches(TrueBoundary):
    """The boundary of a CAD geometry, or the curved faces of higher-order cells.

    Attributes
    ----------
    bulges : tuple of Bulges
        They hold each curved facet with all its edges, and each curved edge of a flat facet.
    points : (k, d) array
        The corners of those simplices, which are the first k of the `ids`.
    ids : (n,) array of int
        The vertices that lie on the patches, in ascending order.
    anchors, weights : (n, d) arrays
        The corners of the edge or facet inside which each lies, and its barycentric coordinates.
        Anchors descend, and a row with fewer than d ends in −1 with the weight 0.
    """

    bulges: tuple[Bulges, ...]
    points: np.ndarray
    ids: np.ndarray
    anchors: np.ndarray
    weights: np.ndarray

    @classmethod
    def over(cls, points: np.ndarray, bulges: Sequence[Bulges]) -> "Patches":
        """Return the patches of a mesh whose vertices' ids are the rows of `points`."""
        ids = np.unique(np.concatenate([np.empty(0, int), *(b.corners.ravel() for b in bulges)]))
        anchors = np.full((len(ids), points.shape[1]), -1)
        anchors[:, 0] = ids
        return cls(tuple(bulges), points[ids], ids, anchors, (anchors >= 0).astype(float))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all that it holds, by name."""
        arrays = {name: getattr(self, name) for name in _OWN_ARRAYS}
        for k, group in enumerate(self.bulges):
            arrays |= {f"{name}_{k}": getattr(group, name) for name in _GROUP_ARRAYS}
        return arrays

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, np.ndarray], dim: int, id_bound: int) -> "Patches":
        """Undo `arrays` for a mesh of this dimension, or raise `InputError`."""
        count = (len(arrays) - len(_OWN_ARRAYS)) // len(_GROUP_ARRAYS)
        try:
            groups = [Bulges(*(arrays[f"{x}_{k}"] for x in _GROUP_ARRAYS)) for k in range(count)]
            patches = cls(tuple(groups), *(arrays[name] for name in _OWN_ARRAYS))
            is_sound = patches._fits(dim, id_bound) and patches.arrays().keys() == arrays.keys()
        except (LookupError, TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise InputError("its arrays describe no curved boundary")
        return patches

    def _fits(self, dim: int, id_bound: int) -> bool:
        """Return whether the arrays agree with one another, and with a mesh."""
        corners = self.ids[: len(self.points)]
        return bool(
            all(np.isfinite(array).all() for array in self.arrays().values())
            and self.points.shape == (len(corners), dim)
            and self.anchors.shape == self.weights.shape == (len(self.ids), dim)
            and (np.diff(self.ids, prepend=-1, append=id_bound) > 0).all()
            and np.isin(self.anchors[self.anchors != -1], corners).all()
            and all(
                2 <= group.size <= dim
                and np.isin(group.corners, corners).all()
                and group.errors.shape == (len(group.corners),)
                and group.coefficients.shape[::2] == (len(group.corners), dim)
                for group in self.bulges
            )
        )

    @property
    def is_flat(self) -> bool:
        return not self.bulges

    def offsets(self, blends: Blends) -> tuple[np.ndarray, np.ndarray]:
        found, anchors, weights = self._locate(blends.parents, blends.weights)
        dim = self.points.shape[1]
        offsets = np.zeros((len(blends.points), dim))
        errors = np.zeros(len(blends.points))
        bulge, errors[found] = displacements(self.bulges, anchors, weights, dim)
        corners = self.points[np.searchsorted(self.ids, anchors)]
        # Differences keep their digits when the mesh is far from the origin.
        straight = (weights[:, :, None] * (corners - blends.points[found, None])).sum(axis=1)
        offsets[found] = straight + bulge
        return offsets, errors

    def places(self, ids: np.ndarray) -> np.ndarray:
        return self._rows(ids) >= 0

    def with_vertices(
        self, comm: MPI.Comm, ids: np.ndarray, parents: np.ndarray, weights: np.ndarray
    ) -> "Patches":
        found, anchors, weights = self._locate(parents, weights)
        parts = zip(*comm.allgather((ids[found], anchors, weights)), strict=True)
        ids, anchors, weights = map(np.concatenate, parts)
        ids, first = np.unique(ids, return_index=True)
        return replace(
            self,
            ids=np.concatenate([self.ids, ids]),
            anchors=np.concatenate([self.anchors, anchors[first]]),
            weights=np.concatenate([self.weights, weights[first]]),
        )

    def _rows(self, ids: np.ndarray) -> np.ndarray:
        """Return the index of each vertex in `ids`, or −1."""
        if self.is_flat:
            return np.full(ids.shape, -1)
        rows = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)

    def _locate(self, parents: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return which blends of vertices lie on a patch, and the anchors and weights of those."""
        dim = self.points.shape[1]
        rows = self._rows(parents)
        found = np.flatnonzero(((rows >= 0) | (shares == 0)).all(axis=1))
        shape = (len(found), parents.shape[1] * dim)
        terms = (shares[found, :, None] * self.weights[rows[found]]).reshape(shape)
        left = np.where(terms > 0, self.anchors[rows[found]].reshape(shape), -1)

        # Collect the terms of each anchor, from the highest down.
        anchors = np.empty((len(found), dim), np.int64)
        weights = np.empty((len(found), dim))
        for k in range(dim):
            anchors[:, k] = left.max(axis=1)
            is_taken = (left == anchors[:, k, None]) & (left >= 0)
            weights[:, k] = (terms * is_taken).sum(axis=1)
            left[is_taken] = -1

        sizes = (anchors >= 0).sum(axis=1)
        is_on_patch = sizes == 1
        for group in self.bulges:
            chosen = np.flatnonzero(sizes == group.size)
            is_on_patch[chosen] |= group.find(anchors[chosen, : group.size]) >= 0
        is_on_patch &= (left < 0).all(axis=1)
        return found[is_on_patch], anchors[is_on_patch], weights[is_on_patch]
