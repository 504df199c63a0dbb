"""Newton's method for stiffness · x + N(x) = load, by PETSc's SNES with a line search."""

from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.nonlinear import NonlinearTerm
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import PREFIX, Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.solvers.linear import apply_user_options, relax, suit_method
from gofd_mpi.solvers.preconditioners.base import Preconditioner

_Reason = PETSc.SNES.ConvergedReason

# All are matters of taste.
_MAX_STEPS = 100
_LOOSEST = 0.01  # A step's linear solve reduces the residual by at least this factor.
_MARGIN = 0.2  # The last one aims at this part of the tolerance.
_WORST_ROUNDING_FLOOR = 1e-6  # A residual that stalls above this is an error.


class Course(NamedTuple):
    """The relative residuals before and after each outer step, and all their inner iterations."""

    residuals: list[float]
    iterations: int
    diagnostics: tuple[Diagnostic, ...] = ()


@collective
class Residual(Resources):
    """The function stiffness · x + N(x) − load, where N may be absent, and its Jacobian.

    Attributes
    ----------
    size : float
        This is the norm of the largest of the three terms, at the x last evaluated.
    """

    def __init__(
        self,
        system: System,
        preconditioner: Preconditioner,
        term: NonlinearTerm | None,
        load: PETSc.Vec,
    ) -> None:
        super().__init__()
        self.comm = system.comm
        self.system = system
        self.preconditioner = preconditioner
        self.term = term
        self._load = load
        self._work = self.vector()
        self.size = self._load_norm = load.norm()
        self._slope: np.ndarray | float = 0.0
        self._norms: list[float] = []

    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, which lives as long as this."""
        return self.keep(self.system.space.vector())

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set `out` to the residual at x."""
        self.system.operator.allow_error(0)
        self.system.stiffness.mult(x, out)
        self.size = max(self._load_norm, out.norm())
        if self.term:
            out.axpy(1, self.term.load(x, self._work))
            self.size = max(self.size, self._work.norm())
        out.axpy(-1, self._load)

    def linearise(self, x: PETSc.Vec, ksp: PETSc.KSP) -> None:
        """Take the Jacobian at x, and suit the preconditioner and the method of `ksp` to it."""
        if self.term:
            self._slope = self.term.slope(x)
            self.preconditioner.set_shift(self._slope)
        suit_method(ksp, self.system, self._slope)

    def monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        """Let the Jacobian's products be only as exact as this linear solve needs."""
        self._norms[iteration:] = [norm]
        relax(self.system, ksp, self._norms)

    def apply_jacobian(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the Jacobian times x."""
        self.system.apply_stiffness(x, y, self._slope)

    def close(self) -> None:
        """Free the vectors, and leave the preconditioner ready for the linear problem."""
        self.system.operator.allow_error(0)
        if self.term:
            self.preconditioner.set_shift(0.0)
        super().close()


@collective
class Newton:
    """The solver of residual(x) = 0, whose linear solves tighten as the residual falls."""

    def __init__(self, residual: Residual, rtol: float) -> None:
        self.comm = residual.comm
        self._residual = residual
        self._rtol = rtol
        system = residual.system
        self._snes = snes = residual.keep(PETSc.SNES().create(self.comm))
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(lambda _, x, out: residual.evaluate(x, out), residual.vector())
        snes.setJacobian(self._linearise, system.shell(residual.apply_jacobian, residual))
        snes.setTolerances(max_it=_MAX_STEPS)
        snes.setConvergenceTest(self._test)
        ksp = snes.getKSP()
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(atol=0, divtol=1e8, max_it=system.options.max_iterations)
        ksp.setMonitor(residual.monitor)
        residual.preconditioner.install(ksp.getPC())
        apply_user_options(snes, system.options)
        self._history: list[float] = []
        self._min_size = 0.0
        self._heartbeat = Heartbeat(self.comm)

    def solve(self, x: PETSc.Vec) -> Course:
        """Improve x until it solves the equation."""
        snes = self._snes
        system = self._residual.system
        snes.solve(None, x)
        system.context.faults.raise_any()
        reason = snes.getConvergedReason()
        history = self._history
        course = Course(history, snes.getLinearSolveIterations())
        if reason == _Reason.CONVERGED_SNORM_RELATIVE:  # This comes past `_test`, at any residual.
            reason = _Reason.DIVERGED_LINE_SEARCH
        if reason > 0:
            return course
        last = history[-1] if history else np.nan
        if last < _WORST_ROUNDING_FLOOR and self._rtol >= Options.rtol:
            text = f"Newton's residual stalls at {last:.2g}, above rtol = {self._rtol:g}"
            return course._replace(diagnostics=(Diagnostic(Concern.ACCURACY, text),))
        cause = {
            _Reason.DIVERGED_LINEAR_SOLVE: "a linear solve failed, so the Jacobian may be singular"
            f" or {option('max_iterations')} too low",
            _Reason.DIVERGED_LINE_SEARCH: "no step lowers the residual",
            _Reason.DIVERGED_MAX_IT: "the steps ran out",
        }.get(reason, f"{option('nonlinear')} may not be finite for the values of u ahead")
        raise ConvergenceError(
            f"Newton's method did not converge in {max(0, len(history) - 1)} steps (relative "
            f"residual {last:.2g}, rtol {self._rtol:g}): {cause}. The problem may have no "
            f"solution. Give a {option('guess')} near one, such as the solution for weaker data",
            history,
        )

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        # A linear tolerance in proportion to the residual keeps the convergence quadratic.
        last = self._history[-1]
        snes.getKSP().setTolerances(rtol=min(_LOOSEST, max(last, _MARGIN * self._rtol / last)))
        self._residual.linearise(x, snes.getKSP())

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        # If the solution is 0, all terms fall together, and only the first size is a measure.
        self._min_size = self._min_size or self._rtol * self._residual.size
        self._history.append(norms[2] / (max(self._residual.size, self._min_size) or 1))
        self._heartbeat(f"Newton step {step}: residual {self._history[-1]:.1e}")
        if self._history[-1] <= self._rtol:
            return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if step >= snes.max_it else _Reason.CONVERGED_ITERATING
