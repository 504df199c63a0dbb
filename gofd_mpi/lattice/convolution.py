"""Convolution with an even kernel on a grid in slabs or pencils, by a pruned FFT.

The last axis is transformed first, on the lines that meet the domain. After a transpose the other
two are transformed a few modes at a time, in cache; pencils need a second transpose between them.
Each axis is padded just before its own transform, so no line of zeros is stored or sent.

Along the last axis the convolution is antiperiodic (negacyclic), which embeds a Toeplitz product
as well as a circulant does. With the period P, its frequencies are ±2π(2k + ½)/P. So a real line
needs only one complex FFT of length P/2, after multiplication by the "twist" exp(−iπj/P).
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gofd_mpi.compiled import lines as loops
from gofd_mpi.lattice.transforms import Lines, Transpose, quickest_length
from gofd_mpi.lattice.workspace import Runs, Workspace, as_3d
from gofd_mpi.parallel.collective import collective, global_max, share
from gofd_mpi.parallel.runtime import MPI

# The next five sizes are fitted to timings on an AMD EPYC, with 32 kB of L1 and 1 MB of L2 cache.

# Bytes per call of FFTW. Larger batches leave L1, and smaller ones pay the overhead of a call.
_BATCH_BYTES = 2**14
# The minimum contiguous bytes per row when a batch is transposed. Fewer waste cache lines, and more
# enlarge the batches of long lines.
_MIN_STRETCH = 256
# Bytes of the modes that are filtered together. Larger blocks leave L2, and smaller ones pay
# Python's overhead.
_BLOCK_BYTES = 2**18
# Bytes that a rank receives per round of the transpose, which trades memory against latency.
_ROUND_BYTES = 2**23
# Use FFTW_MEASURE if the product of the periods reaches this. Below it, planning costs more than it
# saves.
_MIN_MEASURED = 2**26

# FFTW has a codelet for every length up to this, so such lengths need no padding.
_LONGEST_CODELET = 16
# In single precision, max |values| is scaled to about 2^this, far from overflow and underflow.
_SINGLE_EXPONENT = 40


def periods_for(minimum: Sequence[int]) -> tuple[int, ...]:
    """Return the periods with the fastest FFTs, among those no shorter than `minimum`."""
    periods = list(map(quickest_length, minimum))
    half = -(-minimum[-1] // 2)
    if len(minimum) > 1:
        periods[-1] = 2 * (half if half <= _LONGEST_CODELET else quickest_length(half))
    return tuple(periods)


def toeplitz_periods(shape: Sequence[int]) -> tuple[int, ...]:
    """Return periods for which the convolution is the Toeplitz product."""
    # On a periodic axis, an even kernel may share its last entry between the two directions.
    minimum = [2 * count - 2 for count in shape]
    if len(shape) > 1:
        minimum[-1] += 1  # The last axis is antiperiodic, so it cannot.
    return periods_for(minimum)


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A spectrum as `Convolution.apply` takes it: `factors` of at most 1, times a `scale`."""

    factors: np.ndarray
    scale: float

    @cached_property
    def single(self) -> "Multiplier":
        """The same in single precision."""
        return Multiplier(self.factors.astype(np.float32), self.scale)


class Convolution:
    """Convolution of values at a workspace's chosen points, with zeros at the others.

    Parameters
    ----------
    periods : d ints
        Each is even or 1, and at least the grid's size.
    is_circulant : bool
        Make the last axis periodic too, which takes twice the work.
    real : type
        The precision. A float32 twin is made on demand, for use while the workspace `is_rough`.

    Attributes
    ----------
    bytes_sent, messages : int
        What this rank sends to others in one application.
    """

    @collective
    def __init__(
        self,
        workspace: Workspace,
        periods: Sequence[int],
        is_circulant: bool = False,
        real: type = np.float64,
    ) -> None:
        self.comm = workspace.comm
        self._space = workspace
        self._real = real
        self._make_twin = partial(Convolution, workspace, periods, is_circulant, np.float32)
        self._twin: Convolution | None = None
        self._periods = as_3d(periods)
        plane_period, line_period, point_period = self._periods
        is_twisted = workspace.dim > 1 and not is_circulant
        self._length = point_period // 2 if is_twisted else point_period
        self._first_angle = np.pi / point_period if is_twisted else 0.0
        twist = np.exp(-1j * self._first_angle * np.arange(workspace.shape[2]))
        self._twist = twist.view(float).reshape(-1, 2)
        self._pair_bytes = 2 * np.dtype(real).itemsize
        self._transposes: dict[tuple, Transpose] = {}
        self._plan_rounds()

        # The axis that is transformed last is filtered at once, and in 3D has a line for each
        # mode of the axis before it. Opposite modes share their row of the spectrum.
        self._is_flat = workspace.dim < 3
        own = np.array(share(1 if self._is_flat else line_period, workspace.plane_comm), int)
        self._line_modes, self._first_lines, self._rows = np.unique(
            np.minimum(own, line_period - own), return_index=True, return_inverse=True
        )
        self._last_period = line_period if self._is_flat else plane_period
        planes = len(workspace.own[0])
        lines = len(workspace.own[1])
        self._along_points = self._plan(planes * lines, self._length, _MIN_STRETCH)
        self._along_last = self._plan(len(self._modes) * len(own), self._last_period, 0)
        if not self._is_flat:
            planes = workspace.shape[0] if workspace.joined == 1 else planes
            self._along_lines = self._plan(planes, line_period, _MIN_STRETCH)

        transposes = [transpose for _, transpose, _ in self._rounds if transpose]
        if workspace.plane_comm.size > 1:
            transposes += [self._plane_transpose(count) for _, _, count in self._rounds if count]
        self.bytes_sent = sum(transpose.bytes_sent for transpose in transposes)
        self.messages = sum(transpose.messages for transpose in transposes)

    def frequencies(self) -> list[np.ndarray]:
        """Return this rank's frequencies by axis, last first, shaped to broadcast to a spectrum."""
        angles = [
            self._first_angle + 2 * np.pi * self._modes[:, None, None] / self._length,
            2 * np.pi * self._line_modes[:, None] / self._periods[1],
            2 * np.pi * np.arange(self._last_period // 2 + 1) / self._last_period,
        ]
        if self._space.dim == 1:  # The last axis has length 1, so its only frequency is 0.
            return [angles[0] + angles[2]]
        return angles[::2] if self._is_flat else angles

    @collective
    def spectrum_of(self, kernel: np.ndarray) -> np.ndarray:
        """Return the spectrum of a kernel given at this rank's offsets. Overwrites `kernel`."""
        # The transform of an even sequence is the real part of that of its doubled first half.
        space = self._space
        kernel = kernel.reshape([len(own) for own in space.own])
        for axis, (own, period) in enumerate(zip(space.own, self._periods, strict=True)):
            twice = 2 * np.array(own)
            copies = np.where(twice % period, 2.0, 1.0) * (twice <= period)
            kernel *= copies.reshape(-1, *[1] * (2 - axis))
        half = self._last_period // 2 + 1
        spectrum = np.empty((len(self._modes), len(self._line_modes), half))
        modes = self._transform_points(space.runs_of(np.ones(kernel.shape, bool)), kernel.ravel())
        for part, block in self._blocks(modes, restore=False):
            block[..., 1::2] = 0
            with self._last_lines(block, restore=False) as lines:
                lines = lines.take(self._first_lines, axis=1)
                lines[..., 1::2] = 0
                shape = (len(lines), self._last_period, 2 * lines.shape[1])
                last: np.ndarray = np.empty(shape, self._real)
                loops.transform_lines(self._along_last, lines, last)
                spectrum[part] = last[:, :half, ::2].transpose(0, 2, 1)
        return spectrum

    @collective
    def multiplier(self, spectrum: np.ndarray) -> Multiplier:
        """Normalise a spectrum in place, and return it in the form that `apply` takes."""
        extremes = np.array([spectrum.max(initial=0), -spectrum.min(initial=0)])
        # A power of two scales without rounding.
        size = 2.0 ** math.frexp(global_max(self.comm, extremes))[1]
        spectrum /= size
        return Multiplier(spectrum, size / (self._length * self._periods[0] * self._periods[1]))

    @collective
    def apply(
        self,
        multiplier: Multiplier,
        values: np.ndarray,
        out: np.ndarray,
        mask: np.ndarray | None = None,
        add: bool = False,
    ) -> np.ndarray:
        """Compute out = mask · (kernel ∗ (mask · values)), or out += the same if `add`.

        `out` may be `values` itself.
        """
        space = self._space
        gain = 1.0
        if space.is_rough and self._real is np.float64:
            self._twin = self._twin or self._make_twin()
            return self._twin.apply(multiplier.single, values, out, mask, add)
        if self._real is np.float32:
            largest = global_max(self.comm, np.array([loops.largest_size(values)]))
            gain = 2.0 ** min(_SINGLE_EXPONENT - math.frexp(largest)[1], 1000)
        modes = self._transform_points(space.runs, values, mask, gain)
        for part, block in self._blocks(modes):
            with self._last_lines(block) as lines, space.faults.held():
                self._filter_modes(lines, multiplier.factors[part])
        with space.faults.held():
            twist = self._twist * (multiplier.scale / gain)
            by_line = self._by_line(modes)
            loops.restore_points(self._along_points, space.runs, by_line, twist, mask, out, add)
        return out

    def close(self) -> None:
        for transpose in self._transposes.values():
            transpose.close()
        if self._twin:
            self._twin.close()

    def _plan(self, lines: int, period: int, min_bytes: int) -> Lines:
        batch = max(1, max(min_bytes, _BATCH_BYTES // period) // self._pair_bytes)
        measure = math.prod(self._periods) >= _MIN_MEASURED and self._space.dim > 1
        return Lines(max(1, min(batch, lines)), period, self._real, measure)

    def _plan_rounds(self) -> None:
        """Split the transpose of the last axis's modes into rounds, to keep its buffer small."""
        space = self._space
        comm = self._space.mode_comm
        shape = [len(space.own[0]), len(space.own[1])]
        shape[space.joined - 1] = space.shape[space.joined - 1]
        # All ranks must agree on the rounds, and so must both precisions, which share their
        # multipliers. So count a rank's mean share of a mode, in double precision.
        itemsize = np.dtype(complex).itemsize
        mode_bytes = itemsize * space.shape[0] * space.shape[1] / space.plane_comm.size
        modes_per_round = max(1, _ROUND_BYTES // mode_bytes)
        rounds = math.ceil(self._length / comm.size / modes_per_round)
        # Whole multiples of the rank count keep all ranks equally busy in each round.
        step = comm.size * math.ceil(self._length / comm.size / rounds)
        self._rounds: list[tuple[int, Transpose | None, int]] = []
        self._stored = (self._length, shape[0], 2 * shape[1])
        modes = []
        for first in range(0, self._length, step):
            count = min(step, self._length - first)
            transpose = None
            if comm.size > 1:
                transpose = self._transpose(comm, (count, *shape), space.joined, 0)
                self._stored = (first + transpose.before[0], *transpose.before[1:])
            modes.append(first + np.array(share(count, comm), int))
            self._rounds.append((first, transpose, len(modes[-1])))
        self._modes = np.concatenate(modes)

    def _transpose(
        self, comm: MPI.Comm, shape: tuple[int, ...], joined: int, cut: int
    ) -> Transpose:
        key = (shape, joined, cut)
        if key not in self._transposes:
            self._transposes[key] = Transpose(comm, *key, self._real)
        return self._transposes[key]

    def _plane_transpose(self, modes: int) -> Transpose:
        shape = (modes, self._periods[1], self._space.shape[0])
        return self._transpose(self._space.plane_comm, shape, 2, 1)

    def _transform_points(
        self, runs: Runs, values: np.ndarray, mask: np.ndarray | None = None, gain: float = 1.0
    ) -> np.ndarray:
        """Return the last axis's transform, as [mode, plane, line]."""
        modes = self._space.array("modes", self._stored, self._real)
        with self._space.faults.held():
            twist = self._twist * gain
            by_line = self._by_line(modes)
            loops.transform_points(self._along_points, runs, values, mask, twist, by_line)
        return modes

    def _by_line(self, modes: np.ndarray) -> np.ndarray:
        return modes[: self._length].reshape(self._length, -1)

    def _blocks(
        self, modes: np.ndarray, restore: bool = True
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of this rank's modes with their [mode, plane, line] blocks of whole lines.

        With `restore`, changes to a block go back into `modes`.
        """
        space = self._space
        done = 0
        step = max(1, _BLOCK_BYTES // (self._pair_bytes * space.shape[0] * self._periods[1]))
        if self._is_flat or space.plane_comm.size > 1:
            step = self._length
        for first, transpose, count in self._rounds:
            if transpose:
                before = modes[first : first + transpose.before[0]]
                after = space.array("round", transpose.after, self._real)
                whole = transpose.forward(before, after)
                if space.joined == 2:
                    whole = whole[:, : len(space.own[0])]
            else:
                whole = modes[first : first + count]
            for start in range(0, count, step):
                stop = min(start + step, count)
                yield slice(done + start, done + stop), whole[start:stop]
            if transpose and restore:
                transpose.backward(after, before)
            done += count

    @contextmanager
    def _last_lines(self, block: np.ndarray, restore: bool = True) -> Iterator[np.ndarray]:
        """Yield the block transformed along all axes but one, which is stored last."""
        if self._is_flat:
            yield block
            return
        space = self._space
        transpose = self._plane_transpose(len(block)) if space.plane_comm.size > 1 else None
        shape = (
            transpose.before if transpose else (len(block), self._periods[1], 2 * block.shape[1])
        )
        lines = space.array("block", shape, self._real)
        loops.transform_lines(self._along_lines, block, lines)
        if transpose:
            after = space.array("pencil", transpose.after, self._real)
            yield transpose.forward(lines, after)
            if restore:
                transpose.backward(after, lines)
        else:
            yield lines
        if restore:
            loops.restore_lines(self._along_lines, lines, block)

    def _filter_modes(self, lines: np.ndarray, factors: np.ndarray) -> None:
        loops.filter_lines(self._along_last, lines, factors, self._rows)
