"""Newton's method for stiffness · x + N(x) = load, by PETSc's SNES with a line search."""

from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.residual import Residual
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import PREFIX
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.user_options import apply_user_options

_Reason = PETSc.SNES.ConvergedReason

_MAX_STEPS = 100  # A problem that needs more steps is unlikely to have a solution.
# A step's linear solve reduces the residual by at least this factor. A looser one takes more steps,
# and a tighter one wastes iterations far from the solution.
_LOOSEST = 0.01
_MARGIN = 0.2  # The last solve aims at this fraction of the tolerance, so as not to just miss it.
_MAX_ROUNDING_FLOOR = 1e-6  # A residual that stalls above this is not taken for rounding.


class Course(NamedTuple):
    """The relative residuals before and after each outer step, and all their inner iterations."""

    residuals: list[float]
    iterations: int
    diagnostics: tuple[Diagnostic, ...] = ()


@collective
class Newton:
    """The solver of residual(x) = 0, whose linear solves tighten as the residual falls."""

    def __init__(self, residual: Residual, preconditioner: Preconditioner, rtol: float) -> None:
        self.comm = residual.comm
        self._residual = residual
        self._discretisation = residual.discrete.discretisation
        self._rtol = rtol
        snes = residual.keep(PETSc.SNES().create(self.comm))
        snes.setOptionsPrefix(PREFIX)
        self._snes = snes
        self._linear = residual.keep(
            LinearSolver(residual.discrete.stiffness, preconditioner, snes)
        )
        snes.setFunction(lambda _, x, out: residual.evaluate(x, out), residual.vector())
        snes.setJacobian(self._linearise, self._linear.matrix)
        snes.setTolerances(max_it=_MAX_STEPS)
        snes.setConvergenceTest(self._test)
        apply_user_options(snes, self._discretisation.options)
        self._history: list[float] = []
        self._min_size = 0.0
        self._heartbeat = Heartbeat(self.comm)

    def solve(self, x: PETSc.Vec) -> Course:
        """Improve x until it solves the equation."""
        snes = self._snes
        snes.solve(None, x)
        self._discretisation.context.faults.raise_any()
        reason = snes.getConvergedReason()
        history = self._history
        course = Course(history, snes.getLinearSolveIterations())
        if reason == _Reason.CONVERGED_SNORM_RELATIVE:  # This comes past `_test`, at any residual.
            reason = _Reason.DIVERGED_LINE_SEARCH
        if reason > 0:
            return course
        last = history[-1] if history else np.nan
        if last < _MAX_ROUNDING_FLOOR and self._rtol >= Options.rtol:
            text = f"Newton's residual stalls at {last:.2g}, above rtol = {self._rtol:g}"
            return course._replace(diagnostics=(Diagnostic(Concern.ACCURACY, text),))
        cause = {
            _Reason.DIVERGED_LINEAR_SOLVE: "a linear solve failed, so the Jacobian may be singular"
            f" ({self._linear.failure()})",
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
        self._linear.set_tolerance(min(_LOOSEST, max(last, _MARGIN * self._rtol / last)))
        self._linear.set_operator(self._residual.discrete.jacobian(x))

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        # If the solution is 0, all terms fall together, and only the first size is a measure.
        self._min_size = self._min_size or self._rtol * self._residual.size
        self._history.append(norms[2] / (max(self._residual.size, self._min_size) or 1))
        self._heartbeat(f"Newton step {step}: residual {self._history[-1]:.1e}")
        if self._history[-1] <= self._rtol:
            return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if step >= snes.max_it else _Reason.CONVERGED_ITERATING
