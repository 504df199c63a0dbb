"""The two moves of a distributed FFT: transforms of a batch of lines, and transposes."""

import math

import numpy as np
from mpi4py_fft import fftw
from mpi4py_fft.pencil import Pencil

from gofd_mpi.parallel.collective import collective, share
from gofd_mpi.parallel.runtime import MPI

# A convolution's cost for each point, by the odd factor of the length, is fitted by hand to FFTW's
# estimated plans in both precisions. Short lines cost about the same whichever of these they have.
_COSTS = {1: 1.0, 3: 1.35, 5: 1.05, 7: 1.45, 11: 1.8, 15: 1.2, 25: 1.2, 35: 1.45}
_SHORT_LINE = 64


def fast_length(least: int) -> int:
    """Return the shortest length from `least` on that suits FFTW, and is even or 1."""
    return 1 if least <= 1 else min(_round_up(least, odd) for odd in _COSTS)


def quickest_length(least: int) -> int:
    """Return the length from `least` on that FFTW transforms soonest, and is even or 1."""
    if least <= _SHORT_LINE:
        return fast_length(least)
    return _round_up(least, min(_COSTS, key=lambda odd: _COSTS[odd] * _round_up(least, odd)))


def _round_up(least: int, odd: int) -> int:
    return odd << max(1, (-(-least // odd) - 1).bit_length())


class Lines:
    """FFTs of a batch of complex lines, which are seen as pairs of reals.

    `forward` transforms `padded` into `spectrum`, and `backward` that into `result`. Neither
    writes to `padded`, so its padding stays zero. Both have the same sign, so that they can share
    one measured plan.
    """

    def __init__(self, batch: int, period: int, real: type, measure: bool = False) -> None:
        flags = (fftw.FFTW_MEASURE if measure else fftw.FFTW_ESTIMATE,)
        padded, spectrum, result = (
            fftw.aligned((batch, period), dtype=np.result_type(real, np.complex64))
            for _ in range(3)
        )
        self.forward = fftw.fftn(padded, flags=flags, output_array=spectrum)
        self.backward = fftw.fftn(spectrum, flags=flags, output_array=result)
        padded[:] = spectrum[:] = 0
        self.padded, self.spectrum, self.result = (x.view(real) for x in (padded, spectrum, result))


@collective
class Transpose:
    """The move of a 3D array of pairs of reals, from a cut along one axis to a cut along another.

    mpi4py-fft needs an entry for each rank on both axes. Where there are fewer, the arrays have
    extra ones, which are never read.

    Parameters
    ----------
    shape : three ints
        This is the shape, in pairs, of the array that the ranks of `comm` share.
    joined, cut : int
        `forward` joins the first of these axes, and cuts the second.

    Attributes
    ----------
    before, after : three ints
        These are the shapes, in reals, of this rank's arrays.
    bytes_sent, messages : int
        This rank sends so much to others, there and back.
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
        self.before, self.after = ((*x.subshape[:2], 2 * x.subshape[2]) for x in (source, target))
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
