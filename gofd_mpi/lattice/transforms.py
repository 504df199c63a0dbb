"""The two building blocks of a distributed FFT: transforms of a batch of lines, and transposes."""

import math

import numpy as np
from mpi4py_fft import fftw
from mpi4py_fft.pencil import Pencil

from gofd_mpi.parallel.collective import collective, share
from gofd_mpi.parallel.runtime import MPI

# A convolution's relative cost per point for the length odd · 2^k, by `odd`. The values are fitted
# to timings of FFTW_ESTIMATE plans in both precisions.
_COSTS = {1: 1.0, 3: 1.35, 5: 1.05, 7: 1.45, 11: 1.8, 15: 1.2, 25: 1.2, 35: 1.45}
# Up to this length all those factors cost about the same, so the shortest length is the fastest.
_SHORT_LINE = 64


def fast_length(minimum: int) -> int:
    """Return the shortest length ≥ `minimum` that suits FFTW, and is even or 1."""
    return 1 if minimum <= 1 else min(_round_up(minimum, odd) for odd in _COSTS)


def quickest_length(minimum: int) -> int:
    """Return the length ≥ `minimum` that FFTW transforms fastest, and is even or 1."""
    if minimum <= _SHORT_LINE:
        return fast_length(minimum)
    best_odd = min(_COSTS, key=lambda odd: _COSTS[odd] * _round_up(minimum, odd))
    return _round_up(minimum, best_odd)


def _round_up(minimum: int, odd: int) -> int:
    """Return the smallest odd · 2^k ≥ minimum, with k ≥ 1."""
    quotient = -(-minimum // odd)
    return odd << max(1, (quotient - 1).bit_length())


class Lines:
    """FFTs of a batch of complex lines, which are seen as pairs of reals.

    `forward` transforms `padded` into `spectrum`, and `backward` that into `result`. Neither
    writes to `padded`, so its padding stays zero. Both have the same sign, so that they can share
    one measured plan.
    """

    def __init__(self, batch: int, period: int, real: type, measure: bool = False) -> None:
        flags = (fftw.FFTW_MEASURE if measure else fftw.FFTW_ESTIMATE,)
        dtype = np.result_type(real, np.complex64)
        padded = fftw.aligned((batch, period), dtype=dtype)
        spectrum = fftw.aligned((batch, period), dtype=dtype)
        result = fftw.aligned((batch, period), dtype=dtype)
        self.forward = fftw.fftn(padded, flags=flags, output_array=spectrum)
        self.backward = fftw.fftn(spectrum, flags=flags, output_array=result)
        padded[:] = 0
        spectrum[:] = 0
        self.padded = padded.view(real)
        self.spectrum = spectrum.view(real)
        self.result = result.view(real)


@collective
class Transpose:
    """The global transpose of a 3D array of pairs of reals, from one distributed axis to another.

    mpi4py-fft needs an entry for each rank on both axes. Where there are fewer, the arrays have
    extra ones, which are never read.

    Parameters
    ----------
    shape : three ints
        The global shape of the array, in pairs.
    joined, cut : int
        `forward` makes the axis `joined` local, and distributes the axis `cut`.

    Attributes
    ----------
    before, after : three ints
        The shapes, in reals, of this rank's arrays.
    bytes_sent, messages : int
        What this rank sends to others, forward and backward together.
    """

    def __init__(
        self, comm: MPI.Comm, shape: tuple[int, ...], joined: int, cut: int, real: type
    ) -> None:
        self.comm = comm
        self._pair = np.result_type(real, np.complex64)
        padded = [max(n, comm.size if axis in (joined, cut) else 1) for axis, n in enumerate(shape)]
        comms = [comm if axis == joined else MPI.COMM_SELF for axis in range(3)]
        source = Pencil(comms, padded, axis=cut)
        target = source.pencil(joined)
        self._transfer = source.transfer(target, self._pair)
        self.before = (*source.subshape[:2], 2 * source.subshape[2])
        self.after = (*target.subshape[:2], 2 * target.subshape[2])
        used = [len(share(n, comm)) if axis == cut else n for axis, n in enumerate(shape)]
        self._used = np.s_[: used[0], : used[1], : 2 * used[2]]
        kept = math.prod(map(min, source.subshape, target.subshape))
        moved = math.prod(source.subshape) + math.prod(target.subshape) - 2 * kept
        self.bytes_sent = moved * self._pair.itemsize
        self.messages = 2 * (comm.size - 1)

    def forward(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Fill `after`, and return it without its extra entries."""
        self._transfer.forward(before.view(self._pair), after.view(self._pair))
        return after[self._used]

    def backward(self, after: np.ndarray, before: np.ndarray) -> None:
        """Undo `forward`."""
        self._transfer.backward(after.view(self._pair), before.view(self._pair))

    def close(self) -> None:
        self._transfer.destroy()
