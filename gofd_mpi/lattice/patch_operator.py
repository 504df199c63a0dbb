"""What one box does on its own: transfers to and from the level below, and products by FFT."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from gofd_mpi.compiled import transfers
from gofd_mpi.lattice.grid import Window
from gofd_mpi.lattice.kernels import fourth_order
from gofd_mpi.lattice.overlay import footprint
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.runtime import MPI

#: A symbol is a function of the angular frequencies along each axis, which broadcast together.
Symbol = Callable[[list[np.ndarray]], np.ndarray]

#: The periodic images of a box lie this fraction of its width apart. Any fixed fraction keeps their
#: effect of second order. A smaller one raises that effect, and a larger one the cost.
GAP = 0.2
_MODES_AT_ONCE = 2**18  # Larger slabs take memory, and smaller ones make more boxes pay for a copy.


def laplacian_symbol(frequencies: list[np.ndarray]) -> np.ndarray:
    """Return the symbol of the ordinary Laplacian on the lattice of unit spacing."""
    return sum((4 * np.sin(xi / 2) ** 2 for xi in frequencies), np.zeros(1))


def doubled_periods(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return fast periods with which no image of a window of this shape reaches it."""
    return tuple(2 * fft.next_fast_len(n, True) for n in shape)


class PatchOperator:
    """Cubic interpolation P onto a window from its footprint, and R = Pᵀ / 2^d.

    Attributes
    ----------
    periods : d ints
        Periodic filters on the window have these. Their halves hold the footprint.
    """

    def __init__(self, window: Window) -> None:
        self.window = window
        self.footprint = footprint(window)
        halves = (max(n + 1, int((1 + GAP) * (n - 3))) for n in self.footprint.shape)
        self.periods = tuple(2 * fft.next_fast_len(half, True) for half in halves)
        self._shape = window.shape
        self._coarse_shape = self.footprint.shape
        self._parities = (window.first % 2).tolist()

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """Return R times values on the window."""
        values = np.ascontiguousarray(values)
        outer = 1
        for parity, fine, coarse in zip(
            self._parities, self._shape, self._coarse_shape, strict=True
        ):
            values = transfers.restrict(values.reshape(outer, fine, -1), parity)
            outer *= coarse
        return values.reshape(self._coarse_shape)

    def prolong(self, values: np.ndarray) -> np.ndarray:
        """Return P times values on the footprint."""
        values = np.ascontiguousarray(values)
        inner = 1
        axes = zip(self._parities, self._shape, self._coarse_shape, strict=True)
        for parity, fine, coarse in reversed(list(axes)):
            values = transfers.prolong(values.reshape(-1, coarse, inner), parity, fine)
            inner *= fine
        return values.reshape(self._shape)


class Filter:
    """A circular convolution with these periods, whose real spectrum is `factors`."""

    def __init__(self, periods: tuple[int, ...], factors: np.ndarray) -> None:
        self._periods = periods
        self._factors = factors

    @classmethod
    def of_symbol(cls, symbol: Symbol, periods: tuple[int, ...]) -> "Filter":
        """Return the filter that has a symbol's values as its spectrum."""
        cycles = [*map(fft.fftfreq, periods[:-1]), fft.rfftfreq(periods[-1])]
        grids = np.meshgrid(*cycles, indexing="ij", sparse=True)
        return cls(periods, symbol([2 * np.pi * x for x in grids]))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the convolution of values that are padded with zeros, where they are given."""
        # Each axis is padded just before its own transform, so no line of zeros is transformed.
        modes = fft.rfft(values, self._periods[-1])
        if values.ndim == 1:
            modes *= self._factors
        else:
            for axis in reversed(range(1, values.ndim - 1)):
                modes = fft.fft(modes, self._periods[axis], axis, overwrite_x=True)
            modes = self._filter_first_axis(modes)
            for axis in range(1, values.ndim - 1):
                kept = (*[slice(None)] * axis, slice(values.shape[axis]))
                modes = fft.ifft(modes, axis=axis, overwrite_x=True)[kept]
        return fft.irfft(modes, self._periods[-1])[..., : values.shape[-1]]

    def _filter_first_axis(self, modes: np.ndarray) -> np.ndarray:
        """Transform, multiply and transform back. A large array is padded one slab at a time."""
        period = self._periods[0]

        def filtered(slab: slice) -> np.ndarray:
            padded = fft.fft(modes[:, slab], period, 0, overwrite_x=True)
            padded *= self._factors[:, slab]
            return fft.ifft(padded, axis=0, overwrite_x=True)[: len(modes)]

        if self._factors.size <= _MODES_AT_ONCE:
            return filtered(slice(None))
        for slab in chunks(modes.shape[1], 1 + _MODES_AT_ONCE // self._factors[:, 0].size):
            modes[:, slab] = filtered(slab)
        return modes


class LatticeFilters:
    """A homogeneous operator on boxes of the unit lattice, with the spectra that they share.

    Each level scales these by its own `Operator.rate`.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._entries = np.empty(0)
        self._filters: dict[tuple[bool, tuple[int, ...]], Filter] = {}

    def periodic(self, periods: tuple[int, ...]) -> Filter:
        """Return the operator on functions with these periods."""
        key = False, periods
        if key not in self._filters:
            self._filters[key] = Filter.of_symbol(
                partial(fourth_order.symbol, self._operator), periods
            )
        return self._filters[key]

    def toeplitz(self, shape: tuple[int, ...]) -> Filter:
        """Return the operator on functions that are 0 beyond a window of this shape."""
        periods = doubled_periods(shape)
        key = True, periods
        if key not in self._filters:
            needed = np.array(periods) // 2 + 1
            if (needed > self._entries.shape).any():
                kernel = fourth_order.FourthOrderKernel()
                self._entries = kernel.slab(self._operator, needed.tolist(), MPI.COMM_SELF)
            octant = fft.dctn(self._entries[tuple(map(slice, needed))], 1)
            unfolded = np.pad(octant, [(0, n - 2) for n in needed[:-1]] + [(0, 0)], "reflect")
            self._filters[key] = Filter(periods, unfolded)
        return self._filters[key]
