"""The circulant preconditioner, M⁻¹ Iᵀ C⁻¹ I M⁻¹ with M = IᵀI.

C knows neither the boundary nor a varying c, and two additions tell it of them. With the linear
basis and a constant c, both vanish and this is the paper's preconditioner.
"""

import numpy as np

from gofd_mpi.overlay.convolution import Convolution
from gofd_mpi.overlay.transforms import fast_length
from gofd_mpi.parallel.collective import global_max, global_min
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solver.discretisation import Discretisation

_FADE_WIDTH = 5.0  # In grid spacings.
_FADE_POWER = 0.45  # Times s.
_LEVEL_RATIO = 10.0


class Circulant:
    """C is periodic on the unpadded grid, and has the lattice's own symbol as eigenvalues.

    Near the boundary the true inverse is smaller than C⁻¹, except on the shortest waves. So C⁻¹
    fades out there, and the inverse of the diagonal fades in.

    Where c varies, 1/(ψ + c) is written as a telescoping sum over a few constant shifts, each
    term masked to where c is below its shift. A c above the diagonal of A scales the unknowns.
    """

    def __init__(self, problem: Discretisation) -> None:
        self._problem = problem
        shape = problem.grid.shape
        periods = [fast_length(count) for count in shape]
        self._convolution = problem.resources.keep(
            Convolution(
                problem.comm,
                shape,
                periods,
                problem.samples.chosen,
                problem.faults,
                problem.lattice.convolution,
            )
        )
        self.bytes_sent = 0
        self._lowest = (np.pi / shape[0]) ** 2
        self._eigenvalues = self._find_eigenvalues()
        self._least_c = global_min(problem.comm, np.atleast_1d(problem.reaction))
        self._excess_c = problem.reaction - self._least_c
        self._c_range = global_max(problem.comm, np.atleast_1d(self._excess_c))
        self._inner, self._scaling = problem.vector(), problem.vector()
        self._fade = self._find_fade()
        self._term = np.empty(problem.samples.count if self._c_range else 0)

    def set_shift(self, shift: float) -> None:
        problem = self._problem
        base = self._least_c + shift * problem.lattice_scale
        units = problem.lattice_scale / problem.cell_measure
        floor, diagonal = self._lowest**problem.s + base, problem.lattice.diagonal + base
        shifts = [min(self._c_range, diagonal)]
        while shifts[-1] > 3 * floor:
            shifts.append(shifts[-1] / _LEVEL_RATIO)

        self._levels, above = [], 0.0
        for level in shifts:
            inverse = units / (self._eigenvalues + base + level)
            mask = self._fade
            if level < shifts[0]:
                mask = mask * np.minimum(1, 2 * (floor + level) / (floor + self._excess_c))
            self._levels.append((self._convolution.multiplier(inverse - above), mask))
            above = inverse
        self.bytes_sent = len(shifts) * self._convolution.bytes_sent
        self._jacobi = units / (diagonal + shifts[0])
        self._scale_unknowns(diagonal, shifts[0])

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, work = self._problem.space, self._problem.work
        y.pointwiseMult(self._scaling, x)
        space.solve_gram(y, self._inner)
        space.to_grid(self._inner, work)
        self._invert_on_grid(work.array, self._problem.more_work.array)
        space.from_grid(self._problem.more_work, self._inner)
        space.solve_gram(self._inner, y)
        y.pointwiseMult(self._scaling, y)

    def _invert_on_grid(self, values: np.ndarray, result: np.ndarray) -> None:
        np.square(self._fade, out=result)
        result -= 1
        result *= values
        result *= -self._jacobi
        # A single level may spoil its input.
        term = values if len(self._levels) == 1 else self._term
        for multiplier, mask in self._levels:
            np.multiply(mask, values, out=term)
            self._convolution.apply(multiplier, term, out=term)
            term *= mask
            result += term

    def _scale_unknowns(self, diagonal: float, covered: float) -> None:
        """Scale each unknown for the part of the diagonal around it that the levels leave out."""
        problem = self._problem
        left_out = np.maximum(self._excess_c - covered, 0)
        if problem.space.name == "grid":
            left_out = left_out + np.maximum(problem.correction, 0)
        elif self._c_range <= covered:
            self._scaling.set(1)
            return
        weight = problem.samples.weight
        total = problem.load(weight * (diagonal + covered + left_out), self._inner)
        problem.load(weight * (diagonal + covered), self._scaling)
        self._scaling.pointwiseDivide(self._scaling, total)
        self._scaling.sqrtabs()

    def _find_fade(self) -> np.ndarray | float:
        samples = self._problem.samples
        if samples.delta is None:
            return 1.0
        return np.minimum(samples.depth / _FADE_WIDTH, 1) ** (_FADE_POWER * self._problem.s)

    def _find_eigenvalues(self) -> np.ndarray:
        laplacian = sum(4 * np.sin(xi / 2) ** 2 for xi in self._convolution.frequencies())
        return (laplacian + self._lowest) ** self._problem.s


class TruncatedCirculant(Circulant):
    """The paper's variant: C is the kernel in use, cut off at half the grid."""

    def _find_eigenvalues(self) -> np.ndarray:
        problem = self._problem
        kernel = problem.options.make_kernel().slab(problem.s, problem.grid.shape, problem.comm)
        eigenvalues = self._convolution.spectrum_of(kernel)
        if (least := global_min(problem.comm, eigenvalues.ravel())) <= 0:
            problem.warnings.append(
                f"the truncated circulant is indefinite (least eigenvalue {least:.3g}); "
                "--preconditioner circulant is not"
            )
        return eigenvalues
