"""The grid operator L: the nonlocal operator on a function with given values at the samples.

A sample is a lattice point in the domain, and the function is 0 outside. With m for the samples'
quadrature weights, m L is symmetric.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from functools import reduce
from typing import Protocol

import numpy as np

from gofd_mpi.lattice.convolution import Convolution, periods_for, toeplitz_periods
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.lattice.redistribution import RedistributedConvolution, Redistribution
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.lattice.transforms import fast_length
from gofd_mpi.lattice.workspace import Workspace
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.context import RunContext

# Single precision serves only on grids of at least this many points. On smaller ones, planning its
# transforms costs more than they save.
_MIN_SINGLE = 2**17
_HEAT_REACH = (10, 9)  # Beyond 10 + 9 widths, the heat kernel is below rounding.

#: A formula gives its (n,) values at (n, d) points of a lattice with a given spacing.
Formula = Callable[[np.ndarray, float], np.ndarray]


class GridOperator(Protocol):
    """What the discretisation needs of the operator. All ranks must call each method.

    Attributes
    ----------
    bytes_sent : int
        The number of bytes that this rank sends in one application.
    largest_diagonal : float
        This is the rate at which the shortest waves decay.
    """

    bytes_sent: int
    largest_diagonal: float

    @property
    def base(self) -> "UniformOperator":
        """The operator of level 0."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the result at this rank's samples, in a buffer that the next call overwrites."""

    def inexact(self, relative_error: float) -> AbstractContextManager[None]:
        """Let the transforms within a ``with`` block use single precision, if it errs by less."""

    def smoother(self, width: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return a positive filter over `width` spacings, whose result is a new array."""

    def apply_extended(
        self,
        values: np.ndarray,
        outside: Formula,
        on_base: Callable[["UniformOperator", np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Return the result for a function that is `outside` beyond the domain.

        `on_base` does that on one grid, given its operator and the values at its chosen points.
        """


@collective
class UniformOperator:
    """The grid operator of one grid: a Toeplitz matrix, on the `chosen` points of the tiles."""

    def __init__(
        self,
        context: RunContext,
        tiles: Tiles,
        chosen: np.ndarray,
        operator: Operator,
        kernel: Kernel,
    ) -> None:
        self.comm = context.comm
        self.tiles = tiles
        self.chosen = chosen
        self._context = context
        self.grid = tiles.grid
        self.operator = operator
        self.kernel = kernel
        shape = self.grid.shape
        self.buffer = np.empty(np.count_nonzero(chosen))
        self._even = Tiles(self.comm, self.grid, tiles.decomposition)
        self._redistribution = None
        if not tiles.is_even:
            self._redistribution = context.keep(Redistribution(tiles, self._even, chosen))
            chosen = self._redistribution.chosen
        self._workspace = context.keep(
            Workspace(self.comm, shape, tiles.decomposition, chosen, context.faults)
        )
        entries = self.entries()
        self.largest_diagonal: float = global_sum(
            self.comm, 0.0 if self.comm.rank else entries.flat[0]
        )
        self.toeplitz = self.convolution(toeplitz_periods(shape))
        spectrum = self.toeplitz.spectrum_of(entries)
        del entries
        self._multiplier = self.toeplitz.multiplier(spectrum)
        self.bytes_sent = self.toeplitz.bytes_sent

    @property
    def base(self) -> "UniformOperator":
        return self

    def entries(self) -> np.ndarray:
        """Return the matrix's first column, on this rank's points of the FFT."""
        shape = self.grid.shape
        even = self._even
        if even.decomposition.columns == 1:
            entries = self.kernel.slab(self.operator, shape, self.comm)
        elif self.kernel.name == "exact":
            offsets = list(map(range, *even.window))
            entries = self.kernel.block(self.operator, offsets, max(shape))
        else:  # The paper's kernels come in slabs.
            slab = np.ascontiguousarray(self.kernel.slab(self.operator, shape, self.comm))
            with closing(Tiles(self.comm, self.grid).links_to(even.window.indices())) as links:
                entries = links.pull(slab.ravel()).reshape(even.shape)
        entries *= self.operator.rate(self.grid.spacing)
        return entries

    def convolution(self, periods: Sequence[int], is_circulant: bool = False) -> Convolution:
        """Return a convolution on the chosen points, which shares this operator's workspace."""
        arguments = self._workspace, periods, is_circulant
        if self._redistribution:
            return self._context.keep(RedistributedConvolution(self._redistribution, *arguments))
        return self._context.keep(Convolution(*arguments))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.toeplitz.apply(self._multiplier, values, self.buffer)

    @contextmanager
    def inexact(self, relative_error: float) -> Iterator[None]:
        # Rounding is white noise, whose energy exceeds that of a long wave by the condition number.
        condition = min(self.grid.shape) ** self.operator.order
        rounding = float(np.finfo(np.float32).eps) * math.sqrt(condition)
        self._workspace.is_rough = rounding < relative_error and self.grid.size >= _MIN_SINGLE
        try:
            yield
        finally:
            self._workspace.is_rough = False

    def smoother(self, width: float) -> Callable[[np.ndarray], np.ndarray]:
        # This is the lattice's own heat kernel: unlike a truncated Gaussian's, it is positive.
        reach = math.ceil(_HEAT_REACH[0] + _HEAT_REACH[1] * width)
        shape = self.grid.shape
        convolution = self.convolution(periods_for([n + min(n, reach) - 1 for n in shape]))
        spectra = []
        for xi, count in zip(convolution.frequencies(), reversed(shape), strict=True):
            period = fast_length(2 * min(count, reach + 1) - 2)
            symbol = np.exp(width**2 * (np.cos(2 * np.pi * np.arange(period) / period) - 1))
            doubled = 2 * np.fft.ifft(symbol).real[: min(count, reach)]
            doubled[0] /= 2
            spectra.append(np.polynomial.chebyshev.chebval(np.cos(xi), doubled))
        gaussian = convolution.multiplier(reduce(np.multiply, spectra))
        return lambda values: convolution.apply(gaussian, values, np.empty_like(values))

    def apply_extended(
        self,
        values: np.ndarray,
        outside: Formula,
        on_base: Callable[["UniformOperator", np.ndarray], np.ndarray],
    ) -> np.ndarray:
        return on_base(self, values)
