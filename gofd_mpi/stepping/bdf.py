"""Implicit time stepping of mass · x′ + stiffness · x + N(x) = load(t), by PETSc's BDF2."""

import math

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.algebra import PREFIX
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.user_options import apply_user_options
from gofd_mpi.stepping.endings import blow_up, require_no_quenching, stall
from gofd_mpi.stepping.fixed import FixedStepError
from gofd_mpi.stepping.forcing import Forcing
from gofd_mpi.stepping.pulses import PulseWatch
from gofd_mpi.stepping.scale import SMALLEST, ErrorScale
from gofd_mpi.stepping.stage import Stage

#: A fixed step is at least this fraction of the run, or the rounding of t would spoil it.
MIN_STEP = 1e-14

# An adaptive step may pass over no pulse of this relative height. A lower value would shorten the
# steps for any smooth source.
_PULSE = 0.05
_BRIEF_PULSE = 0.5  # Fixed steps give way if a pulse of this height lasts less than two of them.
# A rejection shortens a step up to tenfold, so these reach the first steps of a source like t^−0.9.
_MAX_REJECTIONS = 100
# u soars if it has grown by the first factor since the steps fell below the second fraction of t.
# The slowest blow-up, a logarithm's, about triples it by the time that they reach rounding.
_SOARING = 1.5
_BRIEF = 1e-6
# A run ends if Newton's method fails this often within this fraction of the time gone and of the
# time left, since it would then take hours.
_MAX_FAILURES = 200
_MIN_PROGRESS = 0.01
_AT_POLE = 0.01  # Further from a pole, relative to its size, u may still come to rest.

_TOO_SMALL = Diagnostic(
    Concern.ACCURACY, "u is so small that its norm underflows, and may not move; scale up u0 and f"
)


@collective
class Stepper:
    """A stepper that advances `x` from the time `t` towards `t_end`.

    Parameters
    ----------
    dt : float or None
        This fixes the step. With None it adapts, so that each has the relative error `tolerance`.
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
        self._discrete = discrete
        self._discretisation = discretisation
        self._fixed_step = dt
        self._t_end = t_end
        self._tolerance = tolerance
        self._allowed_errors = discretisation.vector()
        self._diagnostics: tuple[Diagnostic, ...] = ()
        self._scale = ErrorScale(discrete, forcing, self._size(), t, t_end)
        self._pulses = PulseWatch(discrete, self._scale, tolerance, t_end)
        self._size_before_brief_steps = self._scale.size
        self._mark = t
        self._failures_at_mark = 0
        self._is_starting = True
        self._extinction: float | None = None

        ts = context.keep(PETSc.TS().create(self.comm))
        self._ts = ts
        ts.setOptionsPrefix(PREFIX)
        ts.setType(PETSc.TS.Type.BDF)
        self._stage = Stage(ts, discrete, preconditioner, forcing, tolerance)
        self._fixed_error = context.keep(FixedStepError(x, dt, self._stage.linear)) if dt else None
        ts.setSolution(x)
        ts.setTime(t)
        ts.setMaxTime(t_end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setTimeStep(min(dt or self._first_step(), t_end - t))
        ts.setErrorIfStepFails(False)
        self._configure(t_end if dt else self._pulses.longest_step)
        ts.monitor(0, t, x)

    @property
    def t(self) -> float:
        t = self._ts.getTime()
        return self._t_end if t > self._t_end - 4 * math.ulp(t) * self._ts.getStepNumber() else t

    @property
    def has_steps_left(self) -> bool:
        """Whether PETSc's ``-ts_max_steps`` allows another step."""
        return self._ts.getStepNumber() < self._ts.getMaxSteps()

    @property
    def residuals(self) -> list[float]:
        """The relative residuals of the latest linear solve."""
        return self._stage.linear.residuals

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What there is to say of a run that ends here."""
        diagnostics = self._diagnostics
        text = None
        if self._extinction is not None and self._scale.size == 0:
            text = f"From t = {self._extinction:.6g} on u is 0, or negligible and given as 0."
        elif self._scale.is_left_to_itself:
            text = (
                f"u has decayed to {self._scale.size / self._scale.peak:.0e} of its largest size, "
                "and has lost some of its relative accuracy."
            )
        elif self._fixed_error:
            diagnostics += self._fixed_error.diagnostics
        return (*diagnostics, Diagnostic(Concern.NOTICE, text)) if text else diagnostics

    def step(self) -> int:
        """Take one step that has passed its tests, and return its Krylov iterations."""
        before = self._ts.getKSPIterations()
        start = self.t
        while not self._try_step():
            self._recover()
        self._is_starting = False
        scale = self._scale
        scale.advance(self.t, self._size())
        dt = self.t - start
        if dt > _BRIEF * self.t:
            self._size_before_brief_steps = scale.size
        if scale.size > 1 / SMALLEST:
            raise blow_up(self.t, scale.size)
        self._check_nonlinearity()
        if 0 < scale.size < SMALLEST == scale.value and _TOO_SMALL not in self._diagnostics:
            self._diagnostics += (_TOO_SMALL,)
        if self._fixed_step and self._fixed_error:
            is_whole = math.isclose(dt, self._fixed_step, rel_tol=1e-3)
            self._fixed_error.advance(self.x, self.t, self._stage.jacobian, is_whole)
        if scale.is_left_to_itself and 0 < scale.size < self._tolerance * scale.value:
            self._extinguish()
        self._ts.monitor(self._ts.getStepNumber(), self.t, self.x)
        return self._ts.getKSPIterations() - before

    def interpolate(self, t: float, out: PETSc.Vec) -> PETSc.Vec:
        """Set `out` to the solution at a time within the last step."""
        if t >= self.t:
            self.x.copy(out)
        else:
            self._ts.interpolate(min(t, self._ts.getTime()), out)
        return out

    def _size(self) -> float:
        return global_max(self.comm, abs(self.x.array_r * self._discretisation.space.scales))

    def _check_nonlinearity(self) -> None:
        """Raise the error if N has no continuation from here."""
        nonlinearity = self._discrete.nonlinearity
        if not nonlinearity:
            return
        t = self.t
        u = self._discrete.u(self.x)
        nonlinearity.require_defined(u, self._scale.peak, t)
        # Closer than the tolerance, the steps would no longer notice that the pole is there.
        require_no_quenching(nonlinearity, u, t, min(10 * self._tolerance, _AT_POLE))
        failures = self._ts.getSNESFailures()
        if failures >= self._failures_at_mark + _MAX_FAILURES:
            if t - self._mark < _MIN_PROGRESS * min(t, self._t_end - t):
                raise stall(self._discrete, self.x, t, False, "Newton's method keeps failing")
            self._failures_at_mark = failures
            self._mark = t

    def _first_step(self) -> float:
        """Return a step that follows the fastest rate of the operator and of the reactions."""
        t = self._ts.getTime()
        fastest = self._discretisation.grid_operator.largest_diagonal
        dt = math.sqrt(self._tolerance) * min(1 / fastest, self._t_end)
        potential = self._discrete.jacobian(self.x, t + dt).potential
        fastest = global_max(self.comm, np.r_[fastest, np.abs(np.atleast_1d(potential))])
        return max(min(dt, math.sqrt(self._tolerance) / fastest), MIN_STEP * t)

    def _configure(self, longest_step: float) -> None:
        is_adaptive = not self._fixed_step
        if is_adaptive and self._discrete.may_grow():  # A shorter step will do better.
            self._ts.setMaxSNESFailures(-1)
        apply_user_options(
            self._ts,
            self._discretisation.options,
            ts_adapt_type="basic" if is_adaptive else "none",
            ts_adapt_dt_min=0,  # PETSc would accept any step of the minimum length.
            ts_adapt_dt_max=longest_step,
            **self._stage.petsc_options(is_adaptive),
        )

    def _try_step(self) -> bool:
        ts = self._ts
        start = ts.getTime()
        dt = self._next_step()
        if start + dt / 2 == start:
            return False
        if self._is_starting:  # The method starts with half a step.
            self._scale.look_at(start + dt / 2)
        self._scale.look_at(start + dt)
        size = self._scale.value
        self._stage.set_size(size)
        self._allowed_errors.array[:] = self._tolerance * size / self._discretisation.space.scales
        ts.setTolerances(rtol=self._tolerance, atol=self._allowed_errors)
        ts.setTimeStep(dt)
        halvings_to_rounding = math.log2(dt) - math.log2(math.ulp(start))
        ts.setMaxStepRejections(min(math.ceil(halvings_to_rounding) + 1, _MAX_REJECTIONS))
        ts.step()
        self._discretisation.context.faults.raise_any()
        return ts.getConvergedReason() >= 0

    def _recover(self) -> None:
        """Prepare another try after a step has failed, or raise the error that names the cause."""
        scale = self._scale
        t = self.t
        # A step within the rounding of t fails in any way at all.
        has_cause = self._ts.getConvergedReason() < 0 and self._ts.getTimeStep() > 2 * math.ulp(t)
        cause = self._stage.failure() if has_cause else None
        is_vanishing = (
            scale.has_decayed and 0 < _SOARING * scale.size < self._size_before_brief_steps
        )
        if self._fixed_step and self._discrete.nonlinearity and not self._stage.linear.failure():
            self._give_up_fixed_steps(option("nonlinear"))
            self._restart()
        elif not (is_vanishing and self._extinguish()):
            raise stall(self._discrete, self.x, t, self._is_soaring(), cause)

    def _is_soaring(self) -> bool:
        """Return whether the steps have become brief because u grows."""
        if self._scale.size > _SOARING * self._size_before_brief_steps > 0:
            return True
        # The size hides a blow-up that starts from a large u, or lies beside a larger part of it.
        # Its rate does not: N drives u outwards, faster and faster within a brief step.
        nonlinearity = self._discrete.nonlinearity
        if not nonlinearity:
            return False
        t = self.t
        u = self._discrete.u(self.x)
        with np.errstate(all="ignore"):
            speeds = -np.sign(u) * nonlinearity.value(u, t)
            is_fast = speeds * _BRIEF * t > abs(u)
            return global_any(self.comm, is_fast & (-nonlinearity.slope(u, t) * _BRIEF * t > 1))

    def _extinguish(self) -> bool:
        """Set a negligible u to 0, unless a source is acting. Return whether u is now 0."""
        if self._scale.is_driven(self.t):
            return False
        self.x.zeroEntries()
        self._scale.advance(self.t, 0.0)
        self._extinction = self.t
        self._restart()
        if not self._fixed_step:
            self._ts.setTimeStep(self._first_step())
        return True

    def _restart(self) -> None:
        self._ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        self._ts.restartStep()
        self._is_starting = True

    def _next_step(self) -> float:
        """Return PETSc's step, shortened until it passes over no pulse."""
        t = self.t
        longest = self._t_end - t
        dt = min(self._ts.getTimeStep(), longest)
        if self._fixed_step:
            if not self._pulses.hides_one(t, min(2 * dt, longest), _BRIEF_PULSE, self._is_starting):
                return dt
            self._give_up_fixed_steps("f")
        shortest = 4 * math.ulp(t or MIN_STEP * self._t_end)
        while dt > shortest and self._pulses.hides_one(t, dt, _PULSE, self._is_starting):
            dt /= 2
        return dt

    def _give_up_fixed_steps(self, name: str) -> None:
        dt = self._fixed_step
        assert dt
        text = (
            f"Steps of {option('dt', dt)} are too long for {name} after t = {self.t:g}, and adapt."
        )
        self._diagnostics += (Diagnostic(Concern.NOTICE, text),)
        self._fixed_step = None
        self._ts.monitorCancel()  # The options are about to add the user's monitors again.
        self._configure(dt)
