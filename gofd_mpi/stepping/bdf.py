"""Implicit time stepping of mass · x′ + stiffness · x + N(x) = load(t), by PETSc's BDF2."""

import math

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.terms import SourceTerm
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.integration.pulses import Pulses
from gofd_mpi.parallel.algebra import PREFIX
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.user_options import apply_user_options
from gofd_mpi.stepping.forcing import Forcing
from gofd_mpi.stepping.growth import may_grow, step_warnings

# Errors are judged absolutely once u has decayed to the first fraction of u0, or lies below the
# second fraction of what the source can build up. Lower values spend steps on a negligible u.
_MIN_TRACKED = 1e-8
_MIN_RESPONSE = 1e-3
# An adaptive step may pass over no pulse of this relative height. A lower value would shorten the
# steps for any smooth source.
_PULSE = 0.05
_BRIEF_PULSE = 0.5  # Fixed steps give way if a pulse of this height lasts less than two of them.
# A callable may hide a pulse from its probes, and so gets at least this many adaptive steps.
_STEPS_FOR_CALLABLE = 50
# The preconditioner follows the step once that has changed by this factor. Nearer to 1 its set-up
# costs more than it saves.
_RETUNING = 1.25
# Newton's method reduces the residual of a step's prediction by this factor, which leaves an error
# far below the step's own.
_NEWTON_RTOL = 1e-3
# Its steps, by the controller of dt. An adaptive step is cheaper to shorten than to iterate on.
_NEWTON_STEPS = {"basic": 6, "none": 50}
# A linear step starts from the best sum of the corrections of this many steps, each of which takes
# memory. They are forgotten when the step changes by the given factor at once.
_REMEMBERED = 8
_FORGETTING = 1.25
# It is a blow-up if this many steps in a row are within this factor of the minimum.
_MAX_CRAWLING = 200
_CRAWL = 100
_LARGEST = 1e140  # The squares of a larger u would overflow, and those of 1/u vanish.

_TOO_SMALL = Diagnostic(
    Concern.ACCURACY, "u is so small that its norm underflows, and may not move; scale up u0 and f"
)

#: No step is shorter than this part of the run. It is derived from the rounding of the time.
MIN_STEP = 1e-14


@collective
class Stepper:
    """A stepper that advances `x` from the time `t` towards `t_end`.

    Parameters
    ----------
    dt : float or None
        This fixes the step. With None it adapts, so that each has the relative error `tolerance`.

    Attributes
    ----------
    diagnostics : tuple of Diagnostic
    """

    def __init__(
        self,
        discrete: DiscreteEquation,
        preconditioner: Preconditioner,
        forcing: Forcing,
        x: PETSc.Vec,
        t: float,
        t_end: float,
        dt: float | None,
        tolerance: float,
    ) -> None:
        discretisation = discrete.discretisation
        context = discretisation.context
        self.comm = discrete.comm
        self.x = x
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._discrete = discrete
        self._discretisation = discretisation
        self._nonlinearity = discrete.nonlinearity
        self._may_grow = may_grow(discrete)
        self._forcing = forcing
        self._fixed_step = dt
        self._t_end = t_end
        self._tolerance = tolerance
        self._product = discretisation.vector()
        self._allowed_errors = discretisation.vector()
        self._crawling = 0
        self._floor = _MIN_TRACKED * self._size()
        self._jacobian = discrete.stiffness
        self._approximation = discrete.stiffness
        self._tuned_shift: np.ndarray | float = 0.0
        self._last_time_shift = 0.0

        longest_step = t_end
        self._source_pulses: list[Pulses] = []
        self._reaction_pulses: list[Pulses] = []
        for term in discrete.equation.terms:
            pulses = term.pulses(discretisation, t_end)
            is_source = isinstance(term, SourceTerm)
            (self._source_pulses if is_source else self._reaction_pulses).extend(pulses)
            if not (term.is_steady or any(x.is_exhaustive for x in pulses)):
                longest_step = t_end / _STEPS_FOR_CALLABLE

        ts = context.keep(PETSc.TS().create(self.comm))
        self._ts = ts
        ts.setOptionsPrefix(PREFIX)
        ts.setType(PETSc.TS.Type.BDF)
        snes = ts.getSNES()
        snes.setType(PETSc.SNES.Type.NEWTONLS if self._nonlinearity else PETSc.SNES.Type.KSPONLY)
        self._linear = context.keep(LinearSolver(discrete.stiffness, preconditioner, snes))
        # Each solve only corrects a prediction that is already good to the step's error.
        self._linear.set_tolerance(math.sqrt(discretisation.options.rtol))
        ts.setIFunction(self._set_residual, discretisation.vector())
        ts.setIJacobian(self._set_jacobian, self._linear.matrix)
        ts.setSolution(x)
        ts.setTime(t)
        ts.setMaxTime(t_end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        fastest = 1 / discretisation.grid_operator.largest_diagonal
        ts.setTimeStep(min(dt or math.sqrt(tolerance) * min(fastest, t_end), t_end - t))
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(50)
        self._configure("none" if dt else "basic", t_end if dt else longest_step)
        ts.monitor(0, t, x)

    @property
    def t(self) -> float:
        t = self._ts.getTime()
        return self._t_end if t > self._t_end * (1 - 1e-12) else t

    @property
    def has_steps_left(self) -> bool:
        """Whether PETSc's ``-ts_max_steps`` allows another step."""
        return self._ts.getStepNumber() < self._ts.getMaxSteps()

    @property
    def residuals(self) -> list[float]:
        """The relative residuals of the latest linear solve."""
        return self._linear.residuals

    def step(self) -> int:
        """Take one step, and return how many CG iterations it needed."""
        before = self._ts.getKSPIterations()
        dt = self._next_step()
        self._ts.setTimeStep(dt)
        size = self._size_of_interest() or 1.0
        if size < 1 / _LARGEST and _TOO_SMALL not in self.diagnostics:
            self.diagnostics += (_TOO_SMALL,)
        self._allowed_errors.array[:] = self._tolerance * size / self._discretisation.space.scales
        self._ts.setTolerances(rtol=self._tolerance, atol=self._allowed_errors)
        self._ts.step()
        self._discretisation.context.faults.raise_any()
        reason = self._ts.getConvergedReason()
        if reason < 0:  # This includes a failure of its KSP.
            cause = f"its linear solve did not converge; {self._linear.failure()}"
            if reason == PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED:
                cause = f"no step is short enough for {option('time_tol')}"
            elif self._nonlinearity:
                cause = f"Newton's method did not converge; use a smaller {option('dt')}, or none"
            if self._may_grow:
                cause += f". u has reached {self._size():.3g}, and may be blowing up"
            raise ConvergenceError(f"the step from t = {self.t:g} failed: {cause}")
        if self._may_grow:
            self._watch_growth(dt)
        self._ts.monitor(self._ts.getStepNumber(), self.t, self.x)
        return self._ts.getKSPIterations() - before

    def interpolate(self, t: float, out: PETSc.Vec) -> PETSc.Vec:
        """Set `out` to the solution at a time within the last step."""
        self._ts.interpolate(min(t, self._ts.getTime()), out)
        return out

    def _watch_growth(self, dt: float) -> None:
        self._crawling = (self._crawling + 1) * (dt < _CRAWL * MIN_STEP * self._t_end)
        if (size := self._size()) > _LARGEST or self._crawling > _MAX_CRAWLING:
            raise ConvergenceError(
                f"u blows up near t = {self.t:.6g}, where it has reached {size:.3g}; use an "
                f"earlier {option('t_end')}"
            )
        if self._fixed_step and not self.diagnostics:
            self.diagnostics = step_warnings(self._jacobian, self.x, self.t, self._fixed_step)

    def _size(self) -> float:
        return global_max(self.comm, abs(self.x.array_r * self._discretisation.space.scales))

    def _size_of_interest(self) -> float:
        """Return the size of x, or the larger size below which errors are judged absolutely."""
        return max(self._size(), self._floor, _MIN_RESPONSE * self._forcing.response)

    def _configure(self, controller: str, longest_step: float) -> None:
        linear = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"3,{_REMEMBERED}"}
        newton = {"snes_rtol": _NEWTON_RTOL, "snes_max_it": _NEWTON_STEPS[controller]}
        if self._may_grow and controller != "none":  # A shorter step will do better.
            self._ts.setMaxSNESFailures(-1)
        apply_user_options(
            self._ts,
            self._discretisation.options,
            ts_adapt_type=controller,
            ts_adapt_dt_min=MIN_STEP * self._t_end,
            ts_adapt_dt_max=longest_step,
            **(newton if self._nonlinearity else linear),
        )

    def _next_step(self) -> float:
        """Return PETSc's step, shortened until it passes over no pulse of the source."""
        t = self.t
        longest = self._t_end - self.t
        dt = min(self._ts.getTimeStep(), longest)
        if self._fixed_step:
            if not self._hides_pulse(min(2 * dt, longest), _BRIEF_PULSE):
                return dt
            self._give_up_fixed_steps(self._fixed_step)
        while dt > MIN_STEP * self._t_end and self._hides_pulse(dt, _PULSE):
            dt /= 2
        self._forcing.look_at(t + dt)
        if self._nonlinearity and not self._floor:  # From u = 0, N acts as a source.
            self._floor = _MIN_RESPONSE * self._nonlinearity.source(t + dt) * self._forcing.memory
        return dt

    def _hides_pulse(self, dt: float, height: float) -> bool:
        start = self.t
        end = self.t + dt
        first_seen = start
        if not self._ts.getStepNumber():  # The first step sees f at its middle, not at its start.
            first_seen = start + dt / 2
            start += min(MIN_STEP * self._t_end, dt / 2)

        def hidden(all_pulses: list[Pulses]) -> float:
            return max((x.hidden(start, end, first_seen, height) for x in all_pulses), default=0)

        # A pulse in N may be a source, or a rate in proportion to u.
        effect = hidden(self._reaction_pulses) * dt
        if effect and effect > self._tolerance * min(1, self._size_of_interest()):
            return True
        effect = hidden(self._source_pulses) * min(dt, self._forcing.memory)
        return bool(effect) and effect > self._tolerance * self._size_of_interest()

    def _give_up_fixed_steps(self, dt: float) -> None:
        text = f"Steps of {option('dt', dt)} are too long for f after t = {self.t:g}, and adapt."
        self.diagnostics += (Diagnostic(Concern.NOTICE, text),)
        self._fixed_step = None
        self._ts.monitorCancel()  # The options are about to add the user's monitors again.
        self._configure("basic", dt)

    def _set_residual(
        self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        self._discrete.stiffness.apply(x, out)
        self._discretisation.mass.mult(rate, self._product)
        out.axpy(1, self._product)
        if self._nonlinearity:
            out.axpy(1, self._nonlinearity.load(x, self._product, t))
        with self._discretisation.context.faults.held():  # A failure of f comes on all ranks alike.
            out.axpy(-1, self._forcing.load(t))

    def _set_jacobian(
        self,
        _: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        matrix: PETSc.Mat,
        __: PETSc.Mat,
    ) -> None:
        stiffness = self._discrete.stiffness
        slope = self._nonlinearity.slope(x, t) if self._nonlinearity else 0.0
        self._jacobian = stiffness.shifted(slope)
        if not 1 / _FORGETTING < self._last_time_shift / shift < _FORGETTING:
            # Corrections for another operator can add up to a guess far worse than zero. PETSc
            # drops them when the matrix is assembled anew.
            matrix.assemble()
        self._last_time_shift = shift
        wanted = shift + np.maximum(slope, 0)
        ratios = self._tuned_shift / wanted
        if global_any(self.comm, (ratios <= 1 / _RETUNING) | (ratios >= _RETUNING)):
            self._approximation = stiffness.shifted(wanted)
            self._tuned_shift = wanted
        self._linear.set_operator(self._jacobian.shifted(shift), self._approximation)
