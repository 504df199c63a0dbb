"""Find the pulses in time of a source, which a step could pass over without noticing.

A stepper sees a source at the ends of its steps. A step hides a pulse if the source leaves, in
between, the range that it has at those ends.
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

# All are matters of taste.
_BOXES = {1: 512, 2: 32, 3: 12}  # The bounding box is cut into so many along each axis.
_SIZING_TIMES = 9  # The sizes of a formula's parts are first taken at so many times.
_PROBES = 1000.3  # A callable is probed so often in a run, at times that are not round.


class Pulses(ABC):
    """The pulses of a source, for times up to some `t_end`."""

    @abstractmethod
    def hidden(self, start: float, end: float, first_seen: float, height: float) -> float:
        """Return how far f may change in a step that hides a pulse of this relative height, or 0.

        The source is seen at `first_seen` and at `end`. All ranks must call this.
        """


class IntervalPulses(Pulses):
    """Those of an expression, on a domain between the corners `bounds`.

    Each part of the formula is judged against its own size, so a weak pulse on a strong background
    counts too.
    """

    def __init__(self, expression: Expression, bounds: Sequence[np.ndarray], t_end: float) -> None:
        dim = len(bounds[0])
        whole = without_radius(expression.term, "xyz"[:dim])
        parts = []
        timed = set[int]()
        for part in Routine([whole]).terms:
            if part.symbol == "t" or any(x.index in timed for x in part.operands):
                timed.add(part.index)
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
        slopes, curvatures = (
            abs(self._enclose(routine, start, end)).max(axis=0)
            for routine in (self._slopes, self._curvatures)
        )
        with np.errstate(all="ignore"):
            bend = np.where(np.isfinite(slopes), curvatures * (end - start) ** 2 / 8, np.inf)
            if (bend <= height * self._sizes).all():
                return 0.0
            seen = np.concatenate([self._range_at(t) for t in (first_seen, end)])
            lower, upper = self._enclose(self._values, start, end)
            excess = np.fmax(upper - seen.max(axis=0), seen.min(axis=0) - lower)
            if not (np.minimum(excess, bend) > height * self._sizes).any():
                return 0.0
            change = np.fmin(upper[-1] - lower[-1], slopes[-1] * (end - start))
        return float(np.fmin(change, np.inf).max())

    def _range_at(self, t: float) -> np.ndarray:
        """Enclose the parts, and let their sizes grow to what is found."""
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
    """Those of a callable, which gives its `values` at a few of this rank's points at any time."""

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
