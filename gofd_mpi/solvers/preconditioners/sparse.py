"""The sparse preconditioner: incomplete Cholesky of Iᵀ A⁹ I, with 3, 9 or 27 points."""

from itertools import product

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.parallel.algebra import PREFIX, aij, inserted_options, naming_petsc_errors
from gofd_mpi.parallel.collective import global_any, global_sum, offset
from gofd_mpi.parallel.runtime import MPI, PETSc
from gofd_mpi.planning.options import parse_petsc_options
from gofd_mpi.solvers.preconditioners.base import Preconditioner

# PETSc factors only sequential matrices, so each rank factors its own block.
_FACTORISATION = {
    "sparse_pc_type": "bjacobi",
    "sparse_sub_pc_type": "icc",
    "sparse_sub_pc_factor_levels": 1,
}


class Sparse(Preconditioner):
    """The stencil is the exact kernel's, whose diagonal dominates, whichever kernel is in use."""

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__(discretisation)
        self._space = discretisation.space
        self._uniform = discretisation.grid_operator.base
        self._operator = discretisation.operator
        self._options = _FACTORISATION | parse_petsc_options(discretisation.options.petsc)
        # The factors are in the lattice's units: PETSc's test of a pivot is an absolute one.
        grid = self._uniform.grid
        self._scale = 1 / self._operator.rate(grid.spacing)
        self._inverse_unit = self._scale / grid.spacing ** len(grid.shape)
        self._correction = np.maximum(discretisation.correction, 0)
        self._stencil = self._find_stencil(grid.shape)
        self._pc = discretisation.context.keep(PETSc.PC())
        self._potential: np.ndarray | float = np.nan

    def _set_potential(self, potential: np.ndarray | float) -> None:
        # Factors for a nearby potential serve as well, and are costly to renew.
        is_near = (self._potential / 2 <= potential) & (potential <= 2 * self._potential)
        if not global_any(self.comm, np.logical_not(is_near)):
            return
        self._potential = potential
        on_grid = self._grid_matrix()
        matrix = self._space.restrict(on_grid)
        on_grid.destroy()
        self._pc.destroy()
        self._pc.create(self.comm)
        self._pc.setOptionsPrefix(PREFIX + "sparse_")
        self._pc.setOperators(matrix)
        matrix.destroy()
        refusal = "PETSc refuses the options of the sparse preconditioner"
        with (
            naming_petsc_errors(self._pc.comm.tompi4py(), InputError, refusal),
            inserted_options(self._options),
        ):
            self._pc.setFromOptions()
            self._pc.setUp()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._pc.apply(x, y)
        y.scale(self._inverse_unit)

    def _find_stencil(self, shape: tuple[int, ...]) -> np.ndarray:
        stencil = Kernel().slab(self._operator, (2,) * len(shape), MPI.COMM_SELF)
        # The entries cut off would act as a large reaction. Keep only about the lowest eigenvalue.
        lowest = (np.pi / shape[0]) ** self._operator.order
        stencil.flat[0] -= max(0, _corner_symbol(stencil).flat[0] - 2 * lowest)
        return stencil

    def _grid_matrix(self) -> PETSc.Mat:
        chosen = self._uniform.chosen
        tiles = self._uniform.tiles
        count = np.count_nonzero(chosen)
        numbers = np.full(chosen.shape, -1, PETSc.IntType)
        numbers[chosen] = offset(self.comm, count) + np.arange(count)
        numbers = tiles.with_halo(numbers, 1, -1)

        steps = np.array(list(product((-1, 0, 1), repeat=chosen.ndim)))
        strides = np.array(numbers.strides) // numbers.itemsize
        neighbours = np.flatnonzero(np.pad(chosen, 1))[:, None] + steps @ strides
        diagonal = self._correction + self._potential
        entries = np.tile(self._stencil[tuple(abs(steps.T))], (count, 1))
        entries[:, len(steps) // 2] += diagonal * self._scale
        starts = np.arange(count + 1) * len(steps)
        rows = csr_matrix((entries.ravel(), neighbours.ravel(), starts), (count, numbers.size))
        return aij(self.comm, rows, numbers.ravel(), count)


class TruncatedSparse(Sparse):
    """The paper's variant, whose stencil is cut from the kernel in use."""

    def _find_stencil(self, shape: tuple[int, ...]) -> np.ndarray:
        corner = self._uniform.kernel.slab(self._operator, tuple(np.maximum(shape, 2)), self.comm)
        first = offset(self.comm, len(corner))
        corner = corner[(slice(max(0, 2 - first)), *[slice(2)] * (len(shape) - 1))]
        stencil = np.zeros((2,) * len(shape))
        stencil[first : first + len(corner)] = corner
        stencil = global_sum(self.comm, stencil)
        lowest = _corner_symbol(stencil).min()
        if lowest <= 0:
            text = (
                f"the truncated stencil is indefinite (its symbol reaches {lowest:.3g}); "
                f"that of {option('preconditioner', 'sparse')} is not"
            )
            self.diagnostics = (Diagnostic(Concern.INDEFINITE_PRECONDITIONER, text),)
        return stencil


def _corner_symbol(stencil: np.ndarray) -> np.ndarray:
    """Return the symbol where each ξ is 0 or π. It is linear in each cos ξ, so extreme there."""
    for _ in range(stencil.ndim):
        stencil = np.tensordot(stencil, [[1, 1], [2, -2]], axes=(0, 0))
    return stencil
