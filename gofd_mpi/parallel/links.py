"""Exchanges in which only neighbours talk, by PETSc's star forest."""

import numpy as np

from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import MPI, PETSc


@collective
class Links:
    """Links from this rank's leaves to roots on any ranks. Both are entries of arrays of doubles.

    Parameters
    ----------
    roots : int
        This rank has so many roots.
    ranks, places : (n,) arrays
        Each leaf's root is on this rank, at this place.
    leaves : (n,) array, optional
        These are the leaves' own places, unless they fill their array in order.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        roots: int,
        ranks: np.ndarray,
        places: np.ndarray,
        leaves: np.ndarray | None = None,
    ) -> None:
        self.comm = comm
        self._roots = roots
        self._leaves = len(ranks)
        remote = np.empty((len(ranks), 2), PETSc.IntType)
        remote[:, 0] = ranks
        remote[:, 1] = places
        self._forest = PETSc.SF().create(comm)
        local = None if leaves is None else leaves.astype(PETSc.IntType)
        self._forest.setGraph(roots, local, remote.ravel())

    @classmethod
    def to_ranks(cls, comm: MPI.Comm, ranks: np.ndarray) -> "Links":
        """Give each leaf a root of its own on one of these ranks, in the order of the senders."""
        neighbours, groups, counts = np.unique(ranks, return_inverse=True, return_counts=True)
        # Each rank learns who has something for it, and answers where that goes.
        to_neighbours = cls(comm, 1, neighbours, np.zeros(len(neighbours), int))
        forest = to_neighbours._forest
        senders, offers = np.empty((2, int(forest.computeDegree()[0])))
        for sent, arrived in ((np.full(len(counts), comm.rank), senders), (counts, offers)):
            doubles = sent.astype(float)
            forest.gatherBegin(MPI.DOUBLE, doubles, arrived)
            forest.gatherEnd(MPI.DOUBLE, doubles, arrived)
        order = np.argsort(senders)
        starts = np.empty(len(offers))
        firsts = np.empty(len(counts))
        starts[order] = np.cumsum(offers[order]) - offers[order]
        forest.scatterBegin(MPI.DOUBLE, starts, firsts)
        forest.scatterEnd(MPI.DOUBLE, starts, firsts)
        to_neighbours.close()

        places = np.empty(len(ranks), int)
        shifts = firsts.astype(int) - (np.cumsum(counts) - counts)
        places[np.argsort(groups, kind="stable")] = np.arange(len(ranks)) + shifts.repeat(counts)
        return cls(comm, int(offers.sum()), ranks, places)

    def pull(self, roots: np.ndarray, leaves: np.ndarray | None = None) -> np.ndarray:
        """Copy each root's value to its leaves, and return them."""
        leaves = np.empty(self._leaves) if leaves is None else leaves
        self._forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        return leaves

    def push(
        self, leaves: np.ndarray, roots: np.ndarray | None = None, operation: MPI.Op = MPI.REPLACE
    ) -> np.ndarray:
        """Copy each leaf's value to its root, or combine the two, and return the roots."""
        roots = np.zeros(self._roots) if roots is None else roots
        self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, operation)
        self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, operation)
        return roots

    def close(self) -> None:
        self._forest.destroy()
