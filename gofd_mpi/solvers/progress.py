"""The course of a nonlinear iteration, and when to end it."""

import math

from gofd_mpi.solvers.line_search import Step

#: A residual that stalls above this is not taken for rounding.
MAX_ROUNDING_FLOOR = 1e-6
# The iteration has stalled if the residual has not halved in this many steps: the first number near
# the floor of rounding, and the second anywhere. Lower values give up on slow but sure progress.
_PATIENCE_AT_FLOOR = 5
_PATIENCE = 100
# It creeps once this many steps down a convex energy were cut to this length. An exponential cuts
# a few, and a stiff kink nearly all.
_MAX_SHORT_STEPS = 5
_SHORT = 0.1


class Progress:
    """The residuals and the steps so far, which Newton's and the active-set method both keep.

    Attributes
    ----------
    residuals : list of float
        The `Residual.distance` of each iterate.
    step : Step
        The latest step.
    iterations : int
        The sum of the linear solves' iterations.
    cause : str or None
        Why the iteration failed, once it has.
    """

    def __init__(self, rtol: float, may_creep: bool = True, min_steps: int = 0) -> None:
        self.rtol = rtol
        self.residuals: list[float] = []
        self.step = Step(1.0)
        self.iterations = 0
        self.cause: str | None = None
        self._max_short_steps = math.inf if may_creep else _MAX_SHORT_STEPS
        self._short_steps = 0
        self._min_steps = min_steps

    @property
    def has_converged(self) -> bool:
        return len(self.residuals) > self._min_steps and self.residuals[-1] <= self.rtol

    @property
    def is_creeping(self) -> bool:
        """Whether the steps are so short that it should end, unless it `may_creep`."""
        return self._short_steps >= self._max_short_steps

    @property
    def has_stalled(self) -> bool:
        """Whether it is getting nowhere."""
        residuals = self.residuals
        if self.is_creeping or residuals[-1] == math.inf:
            return True
        patience = _PATIENCE_AT_FLOOR if residuals[-1] < MAX_ROUNDING_FLOOR else _PATIENCE
        recent = residuals[-patience:]
        return min(recent) > min(residuals[:-patience], default=math.inf) / 2

    def take(self, step: Step, is_convex: bool) -> None:
        """Note a step."""
        self.step = step
        self._short_steps += is_convex and step.length < _SHORT and not step.hindrance
