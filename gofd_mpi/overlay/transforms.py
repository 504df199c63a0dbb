"""The two moves of a slab FFT: transforms of a batch of lines, and the transpose between ranks."""

from collections.abc import Sequence

import numpy as np
from mpi4py_fft import fftw
from mpi4py_fft.pencil import Pencil

from gofd_mpi.parallel.collective import share
from gofd_mpi.parallel.runtime import MPI

# On contiguous lines a measured plan gains little, takes seconds, and varies from run to run.
_FLAGS = (fftw.FFTW_ESTIMATE,)

# FFTW is quickest where the odd factor of a length is one of these.
_ODD_FACTORS = (1, 3, 5, 7, 11, 15, 25, 35)


def fast_length(least: int) -> int:
    """Return a length of at least `least` that is quick to transform, and is even or 1."""
    if least <= 1:
        return 1
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in _ODD_FACTORS)


class PaddedLines:
    """FFTs along the last axis of a small array, whose lines are padded with zeros.

    Write to `values`, call `forward`, change `spectrum` in place, call `backward` and read
    `result`. Only `values` is ever written, so the padding stays zero.
    """

    def __init__(self, batch: Sequence[int], length: int, period: int, dtype: type) -> None:
        padded = fftw.aligned((*batch, period), dtype=dtype)
        if dtype is float:
            self.forward = fftw.rfftn(padded, flags=_FLAGS)
            self.backward = fftw.irfftn(self.forward.output_array, s=(period,), flags=_FLAGS)
        else:
            self.forward = fftw.fftn(padded, flags=_FLAGS)
            self.backward = fftw.ifftn(self.forward.output_array, flags=_FLAGS)
        padded.fill(0)
        self.values = padded[..., :length]
        self.spectrum = self.forward.output_array
        self.result = self.backward.output_array[..., :length]


class Transpose:
    """A complex array indexed [mode, plane, line], cut between the ranks by plane or by mode.

    Attributes
    ----------
    by_plane : (modes, this rank's planes, lines) array
    by_mode : (this rank's modes, planes, lines) array
    bytes_sent : int
        To other ranks, by one `to_modes` and one `to_planes`.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, int, int]) -> None:
        modes, planes, lines = shape
        # A pencil needs a plane and a mode for each rank; the extra ones are never read.
        padded = (max(modes, comm.size), max(planes, comm.size), lines)
        slab = Pencil([comm], padded, axis=0)
        across = slab.pencil(1)
        self._slab = np.zeros(slab.subshape, complex)
        self._across = self._slab if comm.size == 1 else np.zeros(across.subshape, complex)
        self._transfer = slab.transfer(across, complex)
        self.by_plane = self._slab[:modes, : len(share(planes, comm))]
        self.by_mode = self._across[: len(share(modes, comm)), :planes]
        kept = across.subshape[0] * slab.subshape[1] * lines * self._slab.itemsize
        self.bytes_sent = self._slab.nbytes + self._across.nbytes - 2 * kept

    def to_modes(self) -> None:
        """Collective."""
        if self._across is not self._slab:
            self._transfer.forward(self._slab, self._across)

    def to_planes(self) -> None:
        """Collective."""
        if self._across is not self._slab:
            self._transfer.backward(self._across, self._slab)

    def close(self) -> None:
        self._transfer.destroy()
