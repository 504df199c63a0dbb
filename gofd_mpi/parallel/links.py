"""Neighbour-to-neighbour exchanges, by PETSc's star forest (PetscSF)."""

import numpy as np

from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import MPI, PETSc


@collective
class Links:
    """A PetscSF from this rank's leaves to roots on any ranks. Both are entries of double arrays.

    Parameters
    ----------
    roots : int
        The number of roots on this rank.
    ranks, places : (n,) arrays
        The rank and the local index of each leaf's root: PetscSF's ``iremote``.
    leaves : (n,) array, optional
        The local index of each leaf, by default 0, …, n − 1: PetscSF's ``ilocal``.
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
        # Each rank gathers how many leaves each sender has for it.
        to_neighbours = cls(comm, 1, neighbours, np.zeros(len(neighbours), int))
        forest = to_neighbours._forest
        sender_count = int(forest.computeDegree()[0])
        senders = np.empty(sender_count)
        incoming_counts = np.empty(sender_count)
        own_rank = np.full(len(counts), comm.rank)
        for sent, received in ((own_rank, senders), (counts, incoming_counts)):
            doubles = sent.astype(float)
            forest.gatherBegin(MPI.DOUBLE, doubles, received)
            forest.gatherEnd(MPI.DOUBLE, doubles, received)

        # It answers each sender with the index of that sender's first root.
        order = np.argsort(senders)
        starts = np.empty(sender_count)
        starts[order] = np.cumsum(incoming_counts[order]) - incoming_counts[order]
        remote_starts = np.empty(len(counts))
        forest.scatterBegin(MPI.DOUBLE, starts, remote_starts)
        forest.scatterEnd(MPI.DOUBLE, starts, remote_starts)
        to_neighbours.close()

        local_starts = np.cumsum(counts) - counts
        shifts = remote_starts.astype(int) - local_starts
        places = np.empty(len(ranks), int)
        places[np.argsort(groups, kind="stable")] = np.arange(len(ranks)) + shifts.repeat(counts)
        return cls(comm, int(incoming_counts.sum()), ranks, places)

    def pull(self, roots: np.ndarray, leaves: np.ndarray | None = None) -> np.ndarray:
        """Broadcast each root's value to its leaves (PetscSFBcast), and return the leaves."""
        leaves = np.empty(self._leaves) if leaves is None else leaves
        self._forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        return leaves

    def push(
        self, leaves: np.ndarray, roots: np.ndarray | None = None, operation: MPI.Op = MPI.REPLACE
    ) -> np.ndarray:
        """Reduce the leaves into their roots (PetscSFReduce), and return the roots."""
        roots = np.zeros(self._roots) if roots is None else roots
        self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, operation)
        self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, operation)
        return roots

    def close(self) -> None:
        self._forest.destroy()
