"""The nonlinear part of an equation, on a discretisation."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.poles import first_pole
from gofd_mpi.equations.terms import NonlinearTerm
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective, global_max, global_min

# A central difference has its smallest error, 1e-11, at about this relative step.
_DIFFERENCE = 1e-5
# In that step, u counts as at least this fraction of its maximum. With less, rounding spoils the
# slope where u is near 0, and with more the step passes over features of N there.
_MIN_SIZE = 1e-3
# If the two sides disagree, a pole or a kink lies within the step, which then shrinks like this.
_REFINEMENTS = (1, 1e-3, 1e-6)
# A u that should be positive may dip below 0 by this fraction of its size, as next to a jump in the
# data. With less, such data are refused for an N like √u, and with more a truly negative u passes.
_MAX_UNDERSHOOT = 0.2


@collective
class Nonlinearity:
    """The sum N of nonlinear terms. Unless points are given, u and N are arrays at the samples.

    A failure of a user's callable is held in the run's faults, and gives NaN meanwhile.

    Parameters
    ----------
    boundary_values : array
        This rank's values of u on the boundary.

    Attributes
    ----------
    expected_size : float
        While u is 0 everywhere, this gives the differences its units.
    boundary_range : pair of float
        The minimum and maximum of u on the boundary.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        terms: Sequence[NonlinearTerm],
        boundary_values: np.ndarray,
    ) -> None:
        self.comm = discretisation.comm
        self._samples = discretisation.samples
        self._faults = discretisation.context.faults
        self._terms = terms
        self._factor = 1.0
        self.expected_size = 1.0
        self.boundary_range = (
            global_min(self.comm, boundary_values),
            global_max(self.comm, boundary_values),
        )

    @property
    def is_steady(self) -> bool:
        return all(term.is_steady for term in self._terms)

    def times(self, factor: float) -> "Nonlinearity":
        """Return a multiple of N."""
        other = copy(self)
        other._factor *= factor
        return other

    def value(self, u: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return N at the samples, for these values of u there."""
        return self._value_at(self._positions, u, t)

    def slope(self, u: np.ndarray, t: float = 0.0, reach: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at the samples, for a step that may change u by as much as `reach`.

        Where that could take u through 0, it is the chord to 0 if that is steeper. On the tangent
        of a root, Newton's method would swing about 0 for ever.
        """
        slopes = self.slope_at(self._positions, u, t)
        near = np.flatnonzero((abs(u) <= reach) & (u != 0))
        if len(near):
            chords = self._chord_at(self._positions[near], np.zeros(len(near)), u[near], t)
            is_steeper = np.isfinite(chords) & (chords > slopes[near]) & (slopes[near] >= 0)
            slopes = slopes.copy()
            slopes[near[is_steeper]] = chords[is_steeper]
        return slopes

    def slope_at(self, points: np.ndarray, u: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at points. Where that is unknown or may be infinite, it is a difference."""
        min_size = _MIN_SIZE * (global_max(self.comm, abs(u)) or self.expected_size)
        slopes = self._sum(len(u), lambda term: term.slope(points, u, t))
        # Right next to 0, the slope of a root would hold u fast.
        is_unsure = ~np.isfinite(slopes) | ((abs(u) < _DIFFERENCE * min_size) & (u != 0))
        if is_unsure.any():
            step = _DIFFERENCE * np.maximum(abs(u), min_size)
            below, above = self._secants_at(points, u, step, t, is_tangent=True)
            slopes = np.where(is_unsure, below / 2 + above / 2, slopes)
        return slopes

    def chord_at(self, points: np.ndarray, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        """Return (N(b) − N(a)) / (b − a) at points, or 0 where that is not finite."""
        chords = self._chord_at(points, a, b, t)
        return np.where(np.isfinite(chords), chords, 0)

    def rates(self, u: float, t: float) -> np.ndarray:
        """Return (N(u) − N(0)) / u for a constant u: 0 if undefined, and huge if N overflows."""
        zero = np.zeros(self._samples.count)
        return np.nan_to_num(self._chord_at(self._positions, zero, zero + u, t))

    def secants(self, u: np.ndarray, t: float, min_size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of N at the samples over a small change of u, downwards and upwards."""
        size = max(global_max(self.comm, abs(u)), min_size)
        # Next to 0 the change is smaller, since a root is all but a jump there.
        steps = np.clip(abs(u), _DIFFERENCE * _MIN_SIZE * size, _DIFFERENCE * size)
        return self._secants_at(self._positions, u, steps, t, is_tangent=False)

    def first_pole(self, u: np.ndarray, change: np.ndarray, t: float = 0.0) -> tuple[float, float]:
        """Return the least θ ≤ 1 at which u + θ · change meets a pole, or infinity, and that u."""
        own = np.inf, np.nan
        with self._faults.held(), np.errstate(all="ignore"):
            own = min(first_pole(term, self._positions, u, change, t) for term in self._terms)
        return min(self.comm.allgather(own))

    def hindrance(self, u: np.ndarray, t: float = 0.0) -> str | None:
        """Return why no solution can be this u: N is undefined there, or it lies beyond a pole."""
        # u is continuous, and so takes all values on its way to those of the boundary.
        nearest = np.clip(u, *self.boundary_range)
        start = nearest + _DIFFERENCE * (u - nearest)  # N may be singular on the boundary itself.
        fraction, pole = self.first_pole(start, u - start, t)
        if fraction <= 1:
            return (
                f"{option('nonlinear')} has a pole at u = {pole:.6g}, which u would have to cross"
            )
        return self._bad_value(u, t, "u", np.isnan)

    def require_admissible(self, u: np.ndarray, what: str, t: float = 0.0) -> None:
        """Raise `InputError` if u has a `hindrance`, or N is infinite there. `what` names u."""
        cause = self._bad_value(u, t, what, lambda values: ~np.isfinite(values))
        cause = cause or self.hindrance(u, t)
        self._faults.raise_any()
        if cause:
            raise InputError(cause)

    def require_defined(self, u: np.ndarray, size: float, t: float = 0.0) -> None:
        """Raise `InputError` if N was continued further than errors in a u of this size explain."""
        deep = np.flatnonzero(u < -_MAX_UNDERSHOOT * size)
        if len(deep):
            deep = deep[np.isnan(self._as_given(self._positions[deep], u[deep], t))]
        self._faults.raise_any()
        lowest = global_min(self.comm, u[deep])
        if lowest < 0:
            raise InputError(
                f"{option('nonlinear')} is nan for u = {lowest:.3g}, which the solution reaches. "
                "For a power, write sign(u)*abs(u)^p"
            )

    @cached_property
    def _positions(self) -> np.ndarray:
        return self._samples.positions()

    def _bad_value(
        self, u: np.ndarray, t: float, what: str, is_bad: Callable[[np.ndarray], np.ndarray]
    ) -> str | None:
        values = self.value(u, t)
        own = None
        for bad in np.flatnonzero(is_bad(values))[:1]:
            where = ", ".join(f"{x:.6g}" for x in self._positions[bad])
            own = (
                f"{option('nonlinear')} is {values[bad]} at ({where}), where {what} is {u[bad]:.6g}"
            )
        return next(filter(None, self.comm.allgather(own)), None)

    def _chord_at(self, points: np.ndarray, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (self._value_at(points, b, t) - self._value_at(points, a, t)) / (b - a)

    def _secants_at(
        self,
        points: np.ndarray,
        u: np.ndarray,
        step: np.ndarray | float,
        t: float,
        is_tangent: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-sided differences. For one that is not finite, take the other or 0."""
        middle = self._value_at(points, u, t)
        below = np.empty(len(u))
        above = np.empty(len(u))
        steps = np.broadcast_to(step, len(u))
        chosen: np.ndarray | slice = slice(None)
        for refinement in _REFINEMENTS:
            h = refinement * steps[chosen]
            lower, upper = (self._value_at(points[chosen], u[chosen] + k * h, t) for k in (-1, 1))
            with np.errstate(all="ignore"):
                below[chosen] = (middle[chosen] - lower) / h
                above[chosen] = (upper - middle[chosen]) / h
                is_unsure = np.sign(below) * np.sign(above) < 0
                if is_tangent:  # A steep root at 0 has no tangent to find.
                    is_unsure |= (abs(below - above) > 0.1 * abs(above)) & (abs(u) > steps)
            chosen = np.flatnonzero(is_unsure)
            if not len(chosen):
                break
        below = np.where(np.isfinite(below), below, np.where(np.isfinite(above), above, 0))
        return below, np.where(np.isfinite(above), above, below)

    def _value_at(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        """Return N. Where a power of a negative u leaves it undefined, it is continued oddly."""
        values = self._as_given(points, u, t)
        beyond = np.flatnonzero(np.isnan(values) & (u < 0))
        if len(beyond):
            at_zero, mirrored = (self._as_given(points[beyond], k * u[beyond], t) for k in (0, -1))
            values[beyond] = np.where(np.isfinite(at_zero), 2 * at_zero - mirrored, np.nan)
        return values

    def _as_given(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        return self._sum(len(u), lambda term: term.value(points, u, t))

    def _sum(self, count: int, evaluate: Callable[[NonlinearTerm], np.ndarray]) -> np.ndarray:
        with self._faults.held(), np.errstate(all="ignore"):
            first, *others = map(evaluate, self._terms)
            return self._factor * sum(others, first)
        return np.full(count, np.nan)
