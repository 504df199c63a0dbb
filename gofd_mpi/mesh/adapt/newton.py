"""Gauss–Newton steps for the functional, through PETSc."""

from collections.abc import Iterable

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.mesh.adapt.functional import Cells
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.algebra import conjugate_gradients, solve_checked
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.routing import Ownership
from gofd_mpi.parallel.runtime import PETSc

# The relative tolerance of CG. A tighter one is wasted on a damped step, and a much looser one
# gives poorer directions.
_RTOL = 1e-3
# This bounds the cost of a step. An unconverged iterate is still used.
_MAX_ITERATIONS = 2000


@collective
class NewtonSystem(RunContext):
    """The linear system of a step, with each vertex confined to the range of its projector."""

    def __init__(self, mesh: LocalMesh, projectors: np.ndarray) -> None:
        super().__init__(mesh.comm)
        comm = mesh.comm
        dim = mesh.dim
        self._projectors = projectors
        # The trace of a (d, d) projector is its rank.
        self._is_constrained = np.einsum("nii->n", projectors) < dim - 0.5
        copies = mesh.vertex_copies()
        owners = copies.sum(copies.is_first() * comm.rank).astype(int)
        vertices = Ownership(self, mesh.ids, owners)
        self._vertices = vertices
        count = int(vertices.is_owned.sum())
        numbers = vertices.with_ghosts(vertices.number(np.ones(count, bool)))
        self._numbers = numbers.astype(PETSc.IntType)

        # Preallocate one block per neighbour. Edges on several ranks are overcounted.
        ends = np.triu_indices(dim + 1, 1)
        edges = np.sort(np.stack([mesh.cells[:, end].ravel() for end in ends], axis=1), axis=1)
        edges = edges[unique_rows(edges)[0]]
        neighbours = np.bincount(edges.ravel(), minlength=len(mesh.points))
        lengths = vertices.sum_to_owners(neighbours).astype(PETSc.IntType) + 1
        elsewhere = global_sum(comm, count) - count
        self._size = (dim * count, None)
        self._row_lengths = (np.minimum(lengths, count), np.minimum(lengths, elsewhere))
        self._matrix = self._empty_matrix()
        self.callback(lambda: self._matrix.destroy())
        step, force = self._matrix.createVecs()
        self._step = self.keep(step)
        self._force = self.keep(force)
        # An incomplete factorisation is exact on a chain, but can be indefinite on other meshes.
        self._solver = conjugate_gradients(self._matrix, "adapt_", "bjacobi" if dim == 1 else "sor")
        self.keep(self._solver).setNormType(PETSc.KSP.NormType.NATURAL)
        self._solver.setTolerances(rtol=_RTOL, max_it=_MAX_ITERATIONS)

    def solve(self, pieces: Iterable[Cells]) -> tuple[np.ndarray, float]:
        """Return the (n, d) step, and the functional's rate of decrease along it, −∇F · step."""
        gradient = np.zeros(self._projectors.shape[:2])
        if self._matrix.assembled:
            # If it were only zeroed, SOR in PETSc 3.25 would keep the inverses of its old blocks.
            used = self._matrix
            self._matrix = self._empty_matrix()
            self._solver.setOperators(self._matrix)
            used.destroy()
        for cells in pieces:
            if len(cells.vertices):
                cell_gradients, rows = cells.derivatives()
                for axis, column in enumerate(gradient.T):
                    weights = cell_gradients[:, axis].ravel()
                    column += np.bincount(cells.vertices.T.ravel(), weights, len(column))
                self._add(cells.vertices, np.ascontiguousarray(rows.transpose(3, 1, 2, 0)))
        self._matrix.assemble()

        projectors = self._projectors[self._vertices.is_owned]
        force = np.einsum("nij,nj->ni", projectors, self._vertices.sum_to_owners(-gradient))
        self._force.array[:] = force.ravel()
        # Every iterate of CG is a descent direction, so an unconverged one serves too.
        solve_checked(self._solver, self._force, self._step, "adaptation", may_run_out=True)
        step = np.einsum("nij,nj->ni", projectors, self._step.array_r.reshape(force.shape))
        return self._vertices.with_ghosts(step), self._step.dot(self._force)

    def _empty_matrix(self) -> PETSc.Mat:
        sizes = (self._size, self._size)
        dim = self._projectors.shape[1]
        matrix = PETSc.Mat().createBAIJ(sizes, dim, nnz=self._row_lengths, comm=self.comm)
        # A rank with no rows would otherwise differ in this option, and assembly would hang.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def _add(self, vertices: np.ndarray, factors: np.ndarray) -> None:
        """Add RᵀR for each cell, given Rᵀ indexed [cell, corner, axis, row]."""
        count, corners, dim, _ = factors.shape
        cell, corner = np.nonzero(self._is_constrained[vertices])
        projectors = self._projectors[vertices[cell, corner]]
        stiffness = (factors[cell, corner] ** 2).sum(axis=(1, 2), keepdims=True)
        factors[cell, corner] = projectors @ factors[cell, corner]
        flat = factors.reshape(count, corners * dim, -1)
        blocks = (flat @ flat.transpose(0, 2, 1)).reshape(count, corners, dim, corners, dim)
        # A diagonal term in the constrained directions keeps the matrix positive definite.
        blocks[cell, corner, :, corner] += stiffness * (np.eye(dim) - projectors)
        numbers = self._numbers[vertices]
        self._matrix.setValuesBlockedRCV(numbers, numbers, blocks.reshape(count, -1), addv=True)
