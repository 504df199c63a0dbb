"""The size of u against which the error of a time step is judged.

That is u's own size, with two floors. A u that starts from rest has no relative accuracy, so it
counts as a fraction of what the source is about to build up. And one that has decayed far is left
to itself, but only if nothing drives it or can make it grow again.
"""

import numpy as np

from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.stepping.forcing import Forcing

# The two floors, as fractions of the source's response and of the size from which u decays. Lower
# values spend steps on a negligible u, and higher ones lose its relative accuracy sooner.
_MIN_RESPONSE = 1e-3
_MIN_TRACKED = 1e-8
# Below that floor, N is checked for growth at these fractions of it. Wider gaps would miss the
# range in which a bistable N grows.
_SIZES_ON_THE_WAY = 3.0 ** -np.arange(80)
#: The squares of a smaller u would underflow, and those of its reciprocal overflow.
SMALLEST = 1e-140
# A source is first sized at these fractions of the run, which avoid round periods.
_PROBE_TIMES = [k / 7.3 for k in range(1, 8)]
# A source that holds for this fraction of a time is taken to act for all of it. A lower value
# overrates pulses, and so loosens the steps' tolerance.
_LASTING = 0.01
_MAX_PROBES = 64  # The search for the top and the length of a pulse ends after this many rounds.


@collective
class ErrorScale:
    """The scale for a run from `t` to `t_end`, in which u starts with the maximum `size`.

    Attributes
    ----------
    size, peak : float
        The maximum of |u| now, and over the run so far.
    memory : float
        The time for which u keeps what the source gave it.
    """

    def __init__(
        self, discrete: DiscreteEquation, forcing: Forcing, size: float, t: float, t_end: float
    ) -> None:
        discretisation = discrete.discretisation
        self.comm = discrete.comm
        self.size = size
        self.peak = size
        self._reference = size
        width = float(discretisation.space.mesh.grid.box.extent.min())
        self.memory = min(t_end, 1 / discretisation.operator.rate(width))
        self._discrete = discrete
        self._forcing = forcing
        self._nonlinearity = discrete.nonlinearity
        self._t_end = t_end
        self._is_steady = forcing.is_steady and (
            not self._nonlinearity or self._nonlinearity.is_steady
        )
        self._steady_strength: float | None = None
        self._strength = 0.0
        self._response = 0.0
        self._floor = 0.0
        self._t = t
        self._is_harmless: bool | None = None
        if not (self._is_steady or size or discrete.may_grow()):
            # From rest, the strongest source to come spares the first steps a search of their own.
            times = [t + (t_end - t) * fraction for fraction in _PROBE_TIMES]
            self.look_at(max(times, key=self.strength))

    @property
    def of_interest(self) -> float:
        """The size of u, or a fraction of what the source is building up."""
        return max(self.size, _MIN_RESPONSE * self._response)

    @property
    def value(self) -> float:
        """The size against which errors are judged."""
        return max(self.of_interest, self._floor, SMALLEST)

    @property
    def is_left_to_itself(self) -> bool:
        """Whether u has decayed below the floor, and so is no longer followed in relative terms."""
        return self.size < self._floor

    @property
    def has_decayed(self) -> bool:
        """Whether u is negligible beside what it was when a source last had a part in it."""
        return self.size < _MIN_TRACKED * self._reference

    def strength(self, t: float) -> float:
        """Return the maximum of |f − N(x, 0, t)|, the rate at which u would leave 0."""
        if self._steady_strength is not None:
            return self._steady_strength
        strength = global_max(self.comm, abs(self._rates(t)))
        if self._is_steady:
            self._steady_strength = strength
        return strength

    def look_at(self, t: float) -> None:
        """Take note of the source at this time, if it is much stronger than was known."""
        strength = self.strength(t)
        if self._floor and self.is_driven(t):
            self._floor = 0.0
        if strength <= 2 * self._strength:
            return
        # This may be the foot of a pulse, so climb it, and then find for how long its top lasts.
        duration = self.memory
        for _ in range(0 if self._is_steady else _MAX_PROBES):
            around = [x for x in t + _LASTING * duration * np.r_[-1, 1] if 0 < x <= self._t_end]
            nearby, when = max((self.strength(x), float(x)) for x in around)
            if nearby > 2 * strength:
                strength = nearby
                t = when
            elif nearby < strength / 2:
                duration /= 4
            else:
                break
        self._strength = strength
        self._response = max(self._response, self._response_to(t, duration))

    def advance(self, t: float, size: float) -> None:
        """Take note of u's size after a step to the time t."""
        if size < self.size:  # As u decays, so does what it has of any earlier source.
            self._strength *= size / self.size
            self._response *= size / self.size
        self.size = size
        self.peak = max(self.peak, size)
        self._t = t
        if size > self._reference or (
            self.has_decayed and size and (self.is_driven(t) or self._has_slowed_down())
        ):
            self._reference = size
            self._is_harmless = None
        if self.has_decayed and self._is_harmless is None:
            self._is_harmless = self._may_be_left()
        is_left = self.has_decayed and self._is_harmless
        self._floor = _MIN_TRACKED * self._reference if is_left else 0.0

    def is_driven(self, t: float) -> bool:
        """Return whether the source at this time has a part in u."""
        return self.strength(t) * self.memory > _MIN_RESPONSE * self.size

    def _rates(self, t: float) -> np.ndarray:
        rates = self._forcing.rates(t)
        if not self._nonlinearity:
            return rates
        at_rest = self._nonlinearity.value(np.zeros(len(rates)), t)
        return rates - np.where(np.isfinite(at_rest), at_rest, 0)

    def _response_to(self, t: float, duration: float) -> float:
        """Return about the largest u that the source builds up in a time, against the reactions."""
        rates = self._rates(t)
        u = rates / (1 / duration + np.maximum(self._discrete.stiffness.potential, 0))
        if self._nonlinearity:
            at_rest = self._nonlinearity.value(0 * u, t)
            is_held = np.isfinite(at_rest)
            while global_any(self.comm, is_held):
                with np.errstate(invalid="ignore"):
                    is_held &= ~(abs(self._nonlinearity.value(u, t) - at_rest) <= abs(rates) / 2)
                u[is_held] /= 4
                is_held &= u != 0
        return global_max(self.comm, abs(u))

    def _may_be_left(self) -> bool:
        """Return whether u, now that it has decayed, can only go on to 0 and not grow again."""
        stiffness = self._discrete.stiffness
        if not self._nonlinearity:
            return stiffness.is_definite()
        if not self._nonlinearity.is_steady:
            return False
        sizes = [*(_MIN_TRACKED * self._reference * _SIZES_ON_THE_WAY), SMALLEST]
        return all(
            stiffness.shifted(self._nonlinearity.rates(sign * size, self._t)).is_definite()
            for size in sizes
            for sign in (1, -1)
        )

    def _has_slowed_down(self) -> bool:
        """Return whether N drove the decay from a large u, but no longer does.

        u has then forgotten that size, as it does under u³, and is not negligible for being less.
        """
        if not self._nonlinearity:
            return False
        rate = 1 / self.memory + np.maximum(self._discrete.stiffness.potential, 0)
        for sign in (1, -1):
            then = self._nonlinearity.rates(sign * self._reference, self._t)
            now = self._nonlinearity.rates(sign * self.size, self._t)
            if global_any(self.comm, then > 2 * (rate + np.maximum(now, 0))):
                return True
        return False
