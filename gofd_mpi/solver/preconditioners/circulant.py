"""The circulant preconditioner, M⁻¹ Iᵀ C⁻¹ I M⁻¹ with M = IᵀI."""

import numpy as np

from gofd_mpi.overlay.convolution import Convolution
from gofd_mpi.overlay.transforms import fast_length
from gofd_mpi.parallel.collective import global_min, global_sum
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solver.discretisation import Discretisation


class Circulant:
    """C is periodic on the unpadded grid, and has the lattice's own symbol as eigenvalues."""

    def __init__(self, problem: Discretisation) -> None:
        self._problem = problem
        shape = problem.grid.shape
        periods = [fast_length(count) for count in shape]
        self.convolution = problem.resources.keep(
            Convolution(problem.comm, shape, periods, problem.samples.chosen, problem.faults)
        )
        self._eigenvalues = self._find_eigenvalues()
        self.bytes_sent = self.convolution.bytes_sent
        self._inner = problem.vector()

    def set_shift(self, shift: float) -> None:
        problem = self._problem
        least = global_min(problem.comm, np.atleast_1d(problem.reaction))
        shifted = self._eigenvalues + least + shift * problem.lattice_scale
        scale = problem.lattice_scale / problem.cell_measure
        self._multiplier = self.convolution.multiplier(scale / shifted)
        self._scaling = 1.0
        if problem.space.name == "grid":
            self._scaling = (
                1 + np.maximum(problem.correction, 0) / problem.lattice.diagonal
            ) ** -0.5

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, work = self._problem.space, self._problem.work
        space.solve_gram(x, self._inner)
        space.to_grid(self._inner, work)
        self._invert_on_grid(work.array)
        space.from_grid(work, self._inner)
        space.solve_gram(self._inner, y)

    def _invert_on_grid(self, values):
        values *= self._scaling
        self.convolution.apply(self._multiplier, values, out=values)
        values *= self._scaling

    def _find_eigenvalues(self) -> np.ndarray:
        lowest = (np.pi / self._problem.grid.shape[0]) ** 2
        laplacian = sum(4 * np.sin(xi / 2) ** 2 for xi in self.convolution.frequencies())
        return (laplacian + lowest) ** self._problem.s


class TruncatedCirculant(Circulant):
    """The paper's variant: C is the kernel in use, cut off at half the grid."""

    def _find_eigenvalues(self) -> np.ndarray:
        problem = self._problem
        kernel = problem.options.make_kernel().slab(problem.s, problem.grid.shape, problem.comm)
        eigenvalues = self.convolution.spectrum_of(kernel)
        if (least := global_min(problem.comm, eigenvalues.ravel())) <= 0:
            problem.warnings.append(
                f"the truncated circulant is indefinite (least eigenvalue {least:.3g}); "
                "--preconditioner circulant is not"
            )
        return eigenvalues
