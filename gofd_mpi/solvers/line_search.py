"""How far to go along a Newton step.

Along x − α d the linear part of the residual is linear in α, so one product serves all trials.
"""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.equations.nonlinearity import Nonlinearity
from gofd_mpi.equations.norms import ResidualNorm
from gofd_mpi.equations.residual import Residual
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.parallel.runtime import PETSc

# A length is good if the energy's slope has fallen to this fraction (Wolfe's condition). A higher
# value accepts the short steps that Newton's method takes down an exponential.
_WOLFE = 0.1
# Otherwise the minimum is bracketed to this relative width. Each halving costs one evaluation of N.
_BRACKET = 0.01
_ARMIJO = 1e-4  # A step must achieve this fraction of the fall in the residual that it predicts.
_MIN_LENGTH = 1e-10  # A shorter step on the residual means a local minimum of it.
# A step goes at most this fraction of the way to a pole. Nearer to 1, the next steps would all be
# spent on backing away from it.
_TO_POLE = 0.9
_MAX_TRIALS = 100


class Step(NamedTuple):
    """A step's `length`, how far the whole of it would move u, and what in N cut it short."""

    length: float
    reach: np.ndarray | float = 0.0
    hindrance: str | None = None


@collective
def search_line(
    residual: Residual,
    x: PETSc.Vec,
    values: np.ndarray,
    step: PETSc.Vec,
    norm: ResidualNorm,
    is_convex: bool,
    is_fixed: np.ndarray | None = None,
) -> Step:
    """Return the α for x − α · step, where the residual at x has these `values`.

    If the Jacobian is definite, F is the gradient of an energy that `is_convex` here, and α is
    near its minimum on the line. For a monotone N that converges from any start. Otherwise the
    solution may be a saddle point, and α is halved until the residual falls.
    """
    nonlinearity = residual.discrete.nonlinearity
    if not nonlinearity:
        return Step(1.0)
    with Resources() as resources, np.errstate(all="ignore"):
        line = _Line(residual, nonlinearity, x, values, step, resources)
        if not line.has_direction:
            return Step(0.0)

        def search(limit: float) -> float:
            if is_convex and line.descent(0) > 0:
                return _minimise_energy(line, limit)
            return _lower_residual(line, limit, norm, is_fixed)

        length = search(math.inf)
        fraction, pole = line.pole_before(length or 1.0)
        if fraction > 1:
            return Step(length, line.reach, line.hindrance)
        hindrance = f"{option('nonlinear')} has a pole at u = {pole:.6g}"
        return Step(search(_TO_POLE * fraction * (length or 1.0)), line.reach, hindrance)


class _Line:
    """The residual along x − α d."""

    def __init__(
        self,
        residual: Residual,
        nonlinearity: Nonlinearity,
        x: PETSc.Vec,
        values: np.ndarray,
        step: PETSc.Vec,
        resources: Resources,
    ) -> None:
        self._comm = residual.comm
        self._space = residual.discrete.discretisation.space
        self._nonlinearity = nonlinearity
        self._t = residual.t
        self._values = values
        self.hindrance: str | None = None
        largest = global_max(self._comm, np.r_[0, abs(step.array_r)])
        self.has_direction = 0 < largest < math.inf

        self._work = resources.keep(self._space.vector())
        residual.linear.apply(step, self._work)
        self._product = self._work.array_r.copy()
        self._u = residual.discrete.u(x)
        self._start = nonlinearity.value(self._u, self._t)
        self._change = -self._space.values(step)
        self.reach = abs(self._change)
        # The energy's slope is taken along d / max |d|, so that no product overflows.
        self._test_function = self._space.interpolate(step) / largest
        direction = step.array_r / largest
        self._descent, self._curvature = global_sum(
            self._comm, [direction @ values, direction @ self._product]
        )

    def descent(self, length: float) -> float:
        """Return d · F(x − α d), the rate at which the energy falls, or −∞ if undefined."""
        if length == 0:
            return self._descent
        own = self._space.samples.inner(self._test_function, self._increase(length))
        descent = self._descent - length * self._curvature + global_sum(self._comm, own)
        self._note(descent)
        return descent if math.isfinite(descent) else -math.inf

    def values(self, length: float) -> np.ndarray:
        """Return F(x − α d)."""
        increase = self._space.integrate(self._increase(length), self._work)
        self._note(increase.sum())
        return self._values - length * self._product + increase.array_r

    def pole_before(self, length: float) -> tuple[float, float]:
        """Return the fraction of this length at which u first meets a pole of N, and that u."""
        return self._nonlinearity.first_pole(self._u, length * self._change, self._t)

    def _increase(self, length: float) -> np.ndarray:
        return self._nonlinearity.value(self._u + length * self._change, self._t) - self._start

    def _note(self, total: float) -> None:
        if math.isnan(total):
            self.hindrance = f"{option('nonlinear')} is not defined for the values of u ahead"


def _minimise_energy(line: _Line, limit: float) -> float:
    """Bracket the zero of the energy's slope, on a logarithmic scale while it is far from 1."""
    first = line.descent(0)
    low = 0.0
    at_low = first
    high = math.inf
    at_high = 0.0
    length = min(1.0, limit)
    for trial in range(_MAX_TRIALS):
        descent = line.descent(length)
        is_flat = abs(descent) <= _WOLFE * first
        if is_flat and (trial == 0 or length <= 1):
            return length
        if descent > 0:
            if length == limit or (high == math.inf and descent > at_low and low):
                # A slope that steepens again is not convex, and may lead to a distant branch.
                return length if length == limit else low
            low = length
            at_low = descent
        else:
            high = length
            at_high = descent
        if high - low <= _BRACKET * low:
            if at_high == -math.inf:  # The energy still falls at the edge of N's domain.
                return _TO_POLE * low
            if at_low <= _WOLFE * first:
                break
        if high == math.inf:
            length = min(max(2 * low, low * low), limit)
        elif low == 0:
            length = min(high / 2, high * high)
        else:
            length = math.sqrt(low) * math.sqrt(high)
        if not low < length < high:
            break
    return low


def _lower_residual(
    line: _Line, limit: float, norm: ResidualNorm, is_fixed: np.ndarray | None
) -> float:
    def size(length: float) -> float:
        values = line.values(length)
        return norm(values if is_fixed is None else np.where(is_fixed, 0, values))

    first = size(0)
    length = min(1.0, limit)
    while length > _MIN_LENGTH:
        if size(length) <= (1 - _ARMIJO * length) * first:
            return length
        length /= 2
    return 0.0
