"""Implicit time stepping of mass · x′ + stiffness · x + N(x) = load(t), by PETSc's BDF2."""

import math

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import PREFIX
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import apply_user_options, relax, suit_method
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.stepping.forcing import Forcing
from gofd_mpi.stepping.kinetics import Kinetics

# All are matters of taste.
_MIN_TRACKED = 1e-8  # A solution that has decayed this far is no longer followed relatively.
_MIN_RESPONSE = 1e-3  # Nor is one below this part of what the source can build up.
_PULSE = 0.05  # An adaptive step may pass over no pulse of this relative height.
_BRIEF_PULSE = 0.5  # Fixed steps give way if one of this height lasts for less than two of them.
_RETUNING = 1.25  # The preconditioner follows the step once that has changed by this factor.
_NEWTON_RTOL = 1e-3  # Newton's method reduces the residual of a step's prediction by this factor.
_NEWTON_STEPS = {"basic": 6, "none": 50}  # It gets so many steps, by the controller of dt.
_REMEMBERED = 8  # A linear step starts from the best sum of the corrections of so many steps.
_FORGETTING = 1.25  # It forgets them when the step changes by this factor at once.
# So many steps within this factor of the least mean a blow-up.
_CRAWL = 100
_MAX_CRAWLING = 200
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
        system: System,
        preconditioner: Preconditioner,
        forcing: Forcing,
        kinetics: Kinetics,
        x: PETSc.Vec,
        t: float,
        t_end: float,
        dt: float | None,
        tolerance: float,
    ) -> None:
        self.comm = system.comm
        self._system = system
        self._forcing = forcing
        self._preconditioner = preconditioner
        self._fixed_step = dt
        self.x = x
        self._t_end = t_end
        self._tolerance = tolerance
        self._product = system.vector()
        self._allowed_errors = system.vector()
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._kinetics = kinetics
        self._crawling = 0
        self._shift: np.ndarray | float = 0.0
        self._tuned_shift: np.ndarray | float = 0.0
        self._floor = _MIN_TRACKED * self._size()
        self._norms: list[float] = []
        self._load_norm = 0.0
        self._last_time_shift = 0.0

        self._ts = ts = system.context.keep(PETSc.TS().create(system.comm))
        ts.setOptionsPrefix(PREFIX)
        ts.setType(PETSc.TS.Type.BDF)
        ts.setIFunction(self._set_residual, system.vector())
        jacobian = system.shell(lambda x, y: system.apply_stiffness(x, y, self._shift))
        ts.setIJacobian(self._set_shift, jacobian)
        ts.setSolution(x)
        ts.setTime(t)
        ts.setMaxTime(t_end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        fastest = 1 / system.operator.largest_diagonal
        ts.setTimeStep(min(dt or math.sqrt(tolerance) * min(fastest, t_end), t_end - t))
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(50)
        ts.getSNES().setType(PETSc.SNES.Type.NEWTONLS if kinetics.term else PETSc.SNES.Type.KSPONLY)
        ksp = ts.getSNES().getKSP()
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        # Each solve only corrects a prediction that is already good to the step's error.
        ksp.setTolerances(math.sqrt(system.options.rtol), 0, 1e8, system.options.max_iterations)
        ksp.setMonitor(self._monitor)
        preconditioner.install(ksp.getPC())
        longest = min(forcing.longest_step, kinetics.longest_step)
        self._configure("none" if dt else "basic", t_end if dt else longest)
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
        return [norm / (self._load_norm or 1) for norm in self._norms]

    def step(self) -> int:
        """Take one step, and return how many CG iterations it needed."""
        before = self._ts.getKSPIterations()
        self._ts.setTimeStep(dt := self._next_step())
        size = self._size_of_interest() or 1.0
        if size < 1 / _LARGEST and _TOO_SMALL not in self.diagnostics:
            self.diagnostics += (_TOO_SMALL,)
        self._allowed_errors.array[:] = self._tolerance * size / self._system.space.scales
        self._ts.setTolerances(rtol=self._tolerance, atol=self._allowed_errors)
        try:
            self._ts.step()
        finally:
            self._system.operator.allow_error(0)
        self._system.context.faults.raise_any()
        if (reason := self._ts.getConvergedReason()) < 0:  # This includes a failure of its KSP.
            cause = f"its linear solve did not converge; raise {option('max_iterations')}"
            if reason == PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED:
                cause = f"no step is short enough for {option('time_tol')}"
            elif self._kinetics.term:
                cause = f"Newton's method did not converge; use a smaller {option('dt')}, or none"
            if self._kinetics.may_grow:
                cause += f". u has reached {self._size():.3g}, and may be blowing up"
            raise ConvergenceError(f"the step from t = {self.t:g} failed: {cause}")
        if self._kinetics.may_grow:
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
            self.diagnostics = self._kinetics.step_warnings(self.t, self.x, self._fixed_step)

    def _size(self) -> float:
        return global_max(self.comm, abs(self.x.array_r * self._system.space.scales))

    def _size_of_interest(self) -> float:
        """Return the size of x, or the larger size below which errors are judged absolutely."""
        return max(self._size(), self._floor, _MIN_RESPONSE * self._forcing.response)

    def _configure(self, controller: str, longest_step: float) -> None:
        linear = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"3,{_REMEMBERED}"}
        newton = {"snes_rtol": _NEWTON_RTOL, "snes_max_it": _NEWTON_STEPS[controller]}
        if self._kinetics.may_grow and controller != "none":  # A shorter step will do better.
            self._ts.setMaxSNESFailures(-1)
        apply_user_options(
            self._ts,
            self._system.options,
            ts_adapt_type=controller,
            ts_adapt_dt_min=MIN_STEP * self._t_end,
            ts_adapt_dt_max=longest_step,
            **(newton if self._kinetics.term else linear),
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
        if self._kinetics.term and not self._floor:  # From u = 0, N acts as a source.
            self._floor = _MIN_RESPONSE * self._kinetics.term.source(t + dt) * self._forcing.memory
        return dt

    def _hides_pulse(self, dt: float, height: float) -> bool:
        pulses = self._forcing.pulses
        start = self.t
        end = self.t + dt
        first_seen = start
        if not self._ts.getStepNumber():  # The first step sees f at its middle, not at its start.
            start, first_seen = start + min(MIN_STEP * self._t_end, dt / 2), start + dt / 2
        # A pulse in N may be a source, or a rate in proportion to u.
        effect = self._kinetics.hidden(start, end, first_seen, height) * dt
        if effect and effect > self._tolerance * min(1, self._size_of_interest()):
            return True
        if not pulses:
            return False
        effect = pulses.hidden(start, end, first_seen, height) * min(dt, self._forcing.memory)
        return effect > self._tolerance * self._size_of_interest()

    def _give_up_fixed_steps(self, dt: float) -> None:
        text = f"Steps of {option('dt', dt)} are too long for f after t = {self.t:g}, and adapt."
        self.diagnostics += (Diagnostic(Concern.NOTICE, text),)
        self._fixed_step = None
        self._ts.monitorCancel()  # The options are about to add the user's monitors again.
        self._configure("basic", dt)

    def _set_residual(
        self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        system = self._system
        system.operator.allow_error(0)
        system.stiffness.mult(x, out)
        system.mass.mult(rate, self._product)
        out.axpy(1, self._product)
        self._kinetics.add_load(t, x, out)
        with system.context.faults.held():  # A failure of f is raised on all ranks alike.
            out.axpy(-1, self._forcing.load(t))

    def _set_shift(
        self,
        _: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        jacobian: PETSc.Mat,
        __: PETSc.Mat,
    ) -> None:
        self._kinetics.linearise(t, x)
        self._shift = shift + self._kinetics.slope
        if self._kinetics.may_grow:
            suit_method(self._ts.getSNES().getKSP(), self._system, self._shift)
        if not 1 / _FORGETTING < self._last_time_shift / shift < _FORGETTING:
            # Corrections for another operator can add up to a guess far worse than zero. PETSc
            # drops them when the matrix is assembled anew.
            jacobian.assemble()
        self._last_time_shift = shift
        wanted = np.maximum(shift, self._shift)
        ratios = self._tuned_shift / wanted
        if global_any(self.comm, (ratios <= 1 / _RETUNING) | (ratios >= _RETUNING)):
            self._preconditioner.set_shift(wanted)
            self._tuned_shift = wanted
        relax(self._system, self._ts.getSNES().getKSP(), [1.0])  # This serves the guess's product.

    def _monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self._norms[iteration:] = [norm]
        if iteration == 0:
            is_plain = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
            self._load_norm = ksp.getRhs().norm() if is_plain else norm
        # Once it has converged, the next product is that with the whole correction.
        is_done = norm <= ksp.getTolerances()[0] * self._load_norm
        relax(self._system, ksp, [self._load_norm, self._load_norm if is_done else norm])
