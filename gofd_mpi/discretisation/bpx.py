"""A multilevel preconditioner for Laplace's equation, whose coarse spaces are lattices.

It is the additive method of Bramble, Pasciak and Xu: D⁻¹ + Σ P_l D_l⁻¹ P_lᵀ, where P_l interpolates
from lattice l to the vertices, and each D estimates the diagonal of the stiffness matrix there.
It needs no products of matrices, and one exchange for all levels. Unlike algebraic multigrid, it is
the same on any number of ranks.
"""

import math

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.compiled.hierarchy import Hierarchy, lattice_simplices
from gofd_mpi.parallel.collective import collective, global_max, global_min, global_quantile
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import MPI, PETSc

# A vertex joins the lattice whose spacing is nearest to this multiple of its own size. It is fitted
# to the iterations on uniform and graded meshes, which hardly change between 1.5 and 2.5.
_COARSENING = 1.6
_MAX_LEVELS = 48  # The indices of a finer lattice would be lost to rounding.


@collective
class LatticeBpx:
    """The context of a Python PC for the stiffness matrix of the interior vertices.

    Parameters
    ----------
    points : (n, d) array
        These are this rank's interior vertices.
    sizes, diagonal, leakage : (n,) arrays
        For each of them, these are the size of its cells, its diagonal entry, and the sum of its
        row, which is 0 unless it has a neighbour on the boundary.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        points: np.ndarray,
        sizes: np.ndarray,
        diagonal: np.ndarray,
        leakage: np.ndarray,
    ) -> None:
        self.comm = comm
        self._count = len(points)
        dim = points.shape[1]
        unit = _COARSENING * global_quantile(comm, sizes, 0.5)
        points = (points - global_min(comm, points)) / unit
        # Lattice l has the spacing 2^l, and that of the last is about half the domain's width.
        last = math.ceil(math.log2(max(global_max(comm, points).max(), 1))) - 1
        levels = np.rint(np.log2(_COARSENING * sizes / unit)).clip(last - _MAX_LEVELS, last)
        self._hierarchy, nodes = _hierarchy(points, levels.astype(int), last)
        self._work = np.zeros(self._hierarchy.size)

        # A rank has all the ancestors of its vertices, so only the sums at the nodes are exchanged.
        bound = int(global_max(comm, nodes[:, 0])) + 1
        shared = np.flatnonzero(Rendezvous(comm, nodes, bound).sum(np.ones(len(nodes))) > 1)
        self._copies = Rendezvous(comm, nodes[shared], bound)
        self._shared = self._count + shared

        # The boundary cuts off a node's function, whose energy then grows by what leaks there.
        energies = self._restrict(np.maximum(leakage, 0))[self._count :]
        energies += 2 * dim * (unit * 2.0 ** nodes[:, -1]) ** (dim - 2)
        self._inverse_diagonal = 1 / np.concatenate([diagonal, energies])

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the preconditioner times x."""
        work = self._restrict(x.array_r)
        work *= self._inverse_diagonal
        self._hierarchy.prolong(work)
        y.array[:] = work[: self._count]

    def _restrict(self, values: np.ndarray) -> np.ndarray:
        """Return the values at the vertices, followed by P_lᵀ times them at the nodes."""
        work = self._work
        work[: self._count] = values
        work[self._count :] = 0
        self._hierarchy.restrict(work)
        work[self._shared] = self._copies.sum(work[self._shared])
        return work


def _hierarchy(points: np.ndarray, levels: np.ndarray, last: int) -> tuple[Hierarchy, np.ndarray]:
    """Return the transfers for points that join at these levels, and the nodes that they reach.

    The items are the points and then the nodes. Each node is a row of its indices and its level.
    """
    count, dim = points.shape
    parents = [np.empty((count, dim + 1), np.int32)]
    weights = [np.empty((count, dim + 1), "f")]
    nodes = [np.empty((0, dim + 1), np.int64)]
    finer = np.empty((0, dim))
    for level in range(levels.min(initial=last), last + 1):
        joining = np.flatnonzero(levels == level)
        children = np.concatenate([points.take(joining, axis=0) / 2.0**level, finer / 2])
        corners, shares = lattice_simplices(children)
        corners = corners.reshape(-1, dim)
        distinct, numbers = unique_rows(corners)
        numbers = (numbers + count).astype(np.int32).reshape(-1, dim + 1)
        parents[0][joining] = numbers[: len(joining)]
        weights[0][joining] = shares[: len(joining)]
        parents.append(numbers[len(joining) :].copy())
        weights.append(shares[len(joining) :].copy())
        finer = corners.take(distinct, axis=0)
        count = count + len(distinct)
        nodes.append(np.pad(finer, ((0, 0), (0, 1)), constant_values=level))
    return Hierarchy(np.concatenate(parents), np.concatenate(weights), count), np.concatenate(nodes)
