"""The reaction c u + N(x, u, t) in the heat equation, which may make u grow."""

import math
from contextlib import suppress

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.functions import parse
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.nonlinear import Nonlinearity, NonlinearTerm
from gofd_mpi.errors import InputError
from gofd_mpi.integration.pulses import IntervalPulses
from gofd_mpi.parallel.collective import collective, global_min
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.stepping.forcing import STEPS_FOR_CALLABLE

# Both are matters of taste.
_PROBED_VALUES = (0.618, -1.382)  # N is searched for pulses in time at these values of u.
_MAX_GROWTH = 0.3  # At this rate times the step, BDF2 has the rate wrong by 3%.


@collective
class Kinetics:
    """The reaction of a run up to `t_end`.

    Attributes
    ----------
    term : NonlinearTerm or None
    slope : (samples,) array or float
        This is ∂N/∂u where it was last linearised.
    may_grow : bool
        This says whether u can leave the range that its data give it.
    longest_step : float
        This bounds the adaptive steps, since a callable may hide a pulse.
    """

    def __init__(self, system: System, nonlinearity: Nonlinearity | None, t_end: float) -> None:
        self.comm = system.comm
        self._system = system
        self._work = system.vector()
        self.term = NonlinearTerm(system, nonlinearity) if nonlinearity else None
        self.slope: np.ndarray | float = 0.0
        self.may_grow = bool(self.term) or self._min_slope() < 0
        self.longest_step = t_end
        self._pulses = []
        if nonlinearity and not nonlinearity.is_steady:
            for u in _PROBED_VALUES if nonlinearity.text else ():
                with suppress(InputError):  # N need not be defined for this u.
                    law = parse("N", nonlinearity.text or "", system.mesh.dim, "t", s=system.s, u=u)
                    if "t" in law.names:
                        self._pulses.append(IntervalPulses(law, system.input_mesh.bounds, t_end))
            self.longest_step /= 1 if self._pulses else STEPS_FOR_CALLABLE

    def add_load(self, t: float, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Add the integrals of N against the basis to `out`."""
        if self.term:
            out.axpy(1, self.term.load(x, self._work, t))

    def linearise(self, t: float, x: PETSc.Vec) -> None:
        """Renew `slope`."""
        self.slope = self.term.slope(x, t) if self.term else 0.0

    def hidden(self, start: float, end: float, first_seen: float, height: float) -> float:
        """Return how far N may change in a step that hides a pulse of this height, or 0."""
        return max((p.hidden(start, end, first_seen, height) for p in self._pulses), default=0)

    def step_warnings(self, t: float, x: PETSc.Vec, dt: float) -> tuple[Diagnostic, ...]:
        """Warn if x grows too fast for implicit steps of this length, which would damp it."""
        if not self.may_grow or -self._min_slope() * dt <= _MAX_GROWTH:
            return ()
        self._system.mass.mult(x, self._work)
        square = x.dot(self._work)
        self._system.apply_stiffness(x, self._work, self.slope)
        if (rate := -x.dot(self._work) / (square or math.inf)) * dt <= _MAX_GROWTH:
            return ()
        text = (
            f"u grows at the rate {rate:.3g} near t = {t:g}, which steps of {option('dt', dt)} "
            "cannot follow; use shorter or adaptive ones"
        )
        return (Diagnostic(Concern.ACCURACY, text),)

    def _min_slope(self) -> float:
        return global_min(self.comm, np.atleast_1d(self._system.reaction + self.slope))
