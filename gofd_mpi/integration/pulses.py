"""Detect short pulses in time of a source, which a time step could skip.

A time stepper samples the source only at the ends of its steps. A step hides a pulse if, in
between, the source leaves the range of those samples.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from gofd_mpi.common.derivatives import derivative
from gofd_mpi.common.enclosures import without_radius
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.intervals import Interval, enclosing
from gofd_mpi.common.programs import Routine
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import MPI

# Sub-boxes per axis of the bounding box, by dimension. With few, the interval bounds are loose;
# with many, each step costs more.
_BOXES = {1: 512, 2: 32, 3: 12}
# The number of times at which the magnitudes of subexpressions are first sampled. With too few
# they are underestimated, so that harmless changes count as pulses.
_SIZING_TIMES = 9
# Samples of a callable in (0, t_end). Pulses shorter than t_end / this can be missed, and each
# sample costs a call. It is not an integer, so that the times do not alias with a simple period.
_PROBES = 1000.3


class Pulses(ABC):
    """The pulses of a source, for times up to some `t_end`."""

    #: Whether `hidden` finds every pulse, however brief.
    is_exhaustive = False

    @abstractmethod
    def hidden(self, start: float, end: float, first_seen: float, height: float) -> float:
        """Return the change of f in (start, end) if that step hides a pulse, and otherwise 0.

        A pulse counts if it exceeds `height` times the magnitude of f. The stepper samples the
        source at `first_seen` and at `end`. This is collective.
        """


class IntervalPulses(Pulses):
    """The pulses of an expression, by interval arithmetic on the box with the corners `bounds`.

    Each time-dependent subexpression ("part") is judged against its own magnitude, so a weak pulse
    on a strong background counts too.
    """

    is_exhaustive = True

    def __init__(self, expression: Expression, bounds: Sequence[np.ndarray], t_end: float) -> None:
        dim = len(bounds[0])
        whole = without_radius(expression.term, "xyz"[:dim])
        parts = []
        time_dependent = set[int]()
        for part in Routine([whole]).terms:
            if part.symbol == "t" or any(x.index in time_dependent for x in part.operands):
                time_dependent.add(part.index)
                parts.append(part)
        self._values = Routine(parts)
        self._curvatures = Routine([derivative(derivative(part, "t"), "t") for part in parts])
        self._slopes = Routine([derivative(part, "t") for part in parts])

        steps = (bounds[1] - bounds[0])[:, None] / _BOXES[dim]
        lower = bounds[0][:, None] + steps * np.indices([_BOXES[dim]] * dim).reshape(dim, -1)
        self._boxes = dict(zip("xyz", map(Interval, lower, lower + steps), strict=False))
        self._count = lower.shape[1]
        self._sizes = np.zeros((len(parts), 1))
        for t in np.linspace(0, t_end, _SIZING_TIMES):
            self._range_at(t)

    def hidden(self, start: float, end: float, first_seen: float, height: float) -> float:
        slopes = abs(self._enclose(self._slopes, start, end)).max(axis=0)
        curvatures = abs(self._enclose(self._curvatures, start, end)).max(axis=0)
        with np.errstate(all="ignore"):
            # The error of linear interpolation in time is at most max |f″| Δt² / 8.
            bend = np.where(np.isfinite(slopes), curvatures * (end - start) ** 2 / 8, np.inf)
            if (bend <= height * self._sizes).all():
                return 0.0
            seen = np.concatenate([self._range_at(t) for t in (first_seen, end)])
            lower, upper = self._enclose(self._values, start, end)
            excess = np.fmax(upper - seen.max(axis=0), seen.min(axis=0) - lower)
            if not (np.minimum(excess, bend) > height * self._sizes).any():
                return 0.0
            # The last part is the whole expression.
            change = np.fmin(upper[-1] - lower[-1], slopes[-1] * (end - start))
        return float(np.fmin(change, np.inf).max())

    def _range_at(self, t: float) -> np.ndarray:
        """Return bounds on the parts at time t, and update their maximum magnitudes."""
        ends = self._enclose(self._values, t, t)
        largest = np.where(np.isfinite(ends), abs(ends), 0).max(axis=(0, 2))
        self._sizes = np.maximum(self._sizes, largest[:, None])
        return ends

    def _enclose(self, routine: Routine, start: float, end: float) -> np.ndarray:
        """Return the lower and upper bounds of a routine's results, indexed [end, part, box]."""
        times = Interval(np.float64(start), np.float64(end))
        results = list(map(Interval.of, routine({**self._boxes, "t": times}, enclosing)))
        ends = np.empty((2, len(results), self._count))
        for k, result in enumerate(results):
            ends[0, k] = result.lower
            ends[1, k] = result.upper
        return ends


@collective
class SampledPulses(Pulses):
    """The pulses of a callable, by sampling: ``values(t)`` is f at a few of this rank's points."""

    def __init__(self, comm: MPI.Comm, values: Callable[[float], np.ndarray], t_end: float) -> None:
        self.comm = comm
        self._values = values
        self._spacing = t_end / _PROBES
        self._size = 0.0

    def hidden(self, start: float, end: float, first_seen: float, height: float) -> float:
        times = np.arange(math.ceil(start / self._spacing), end / self._spacing) * self._spacing
        if not len(times):
            return 0.0
        with fail_together(self.comm), np.errstate(all="ignore"):
            values = np.array([self._values(float(t)) for t in (first_seen, end, *times)])
        values[~np.isfinite(values)] = 0
        seen = values[:2]
        between = values[2:]
        excess = np.maximum(between - seen.max(axis=0), seen.min(axis=0) - between).max(axis=0)
        excess, size = global_max(self.comm, np.c_[excess, abs(seen).max(axis=0)])
        self._size = max(self._size, size)
        return excess if excess > height * self._size else 0.0
