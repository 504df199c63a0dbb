"""Newton's method, by PETSc's SNES with our own line search and test of convergence."""

import math

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.equations.norms import ResidualNorm
from gofd_mpi.equations.residual import Residual
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.algebra import PREFIX
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.line_search import search_line
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.progress import Progress
from gofd_mpi.solvers.user_options import apply_user_options

_Reason = PETSc.SNES.ConvergedReason

#: SNES takes each step as it is, since `Newton` has scaled it, and leaves the end to `Progress`.
SNES_OPTIONS = {"snes_linesearch_type": "basic", "snes_stol": 0, "snes_max_it": 10_000}

# A step's linear solve reduces the residual by at least this factor. A looser one takes more steps,
# and a tighter one wastes iterations far from the solution.
_LOOSEST = 0.01
_MARGIN = 0.2  # The last solve aims at this fraction of the tolerance, so as not to just miss it.


@collective
class Newton:
    """The steps of a SNES. Its owner sets the function, and a new `progress` for each solve.

    The owner's callback for the Jacobian must call `linearise`.
    """

    progress: Progress
    _norm: ResidualNorm

    def __init__(self, snes: PETSc.SNES, residual: Residual, linear: LinearSolver) -> None:
        self.comm = residual.comm
        self._snes = snes
        self._residual = residual
        self._linear = linear
        snes.setType(PETSc.SNES.Type.NEWTONLS)
        snes.setConvergenceTest(self._test)
        snes.setLineSearchPreCheck(self._scale_step)

    def linearise(self, jacobian: Stiffness, approximation: Stiffness | None = None) -> None:
        """Prepare the next linear solve."""
        # A linear tolerance in proportion to the residual keeps the convergence quadratic.
        last = self.progress.residuals[-1] or 1.0
        reduction = min(_LOOSEST, max(last, _MARGIN * self.progress.rtol / last))
        self._linear.set_operator(jacobian, approximation)
        self._linear.set_tolerance(reduction * self._norm.fraction_of(self._values))

    def failure(self) -> str | None:
        """Return why the latest solve failed, or None if it did not."""
        progress = self.progress
        reason = self._snes.getConvergedReason()
        if progress.has_converged:
            return None
        if progress.step.hindrance:
            return progress.step.hindrance
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            return (
                f"a linear solve failed, so the Jacobian may be singular ({self._linear.failure()})"
            )
        if reason == _Reason.DIVERGED_MAX_IT:
            return "the steps ran out (-snes_max_it)"
        if not progress.residuals or progress.residuals[-1] == math.inf:
            return f"{option('nonlinear')} is not finite, or too large"
        return "no step lowers the residual"

    @property
    def _values(self) -> np.ndarray:
        return self._snes.getFunction()[0].array_r

    def _test(self, snes: PETSc.SNES, step: int, _: tuple[float, float, float]) -> int:
        progress = self.progress
        distance, self._norm = self._residual.distance(snes.getSolution(), self._values)
        progress.residuals[step:] = [distance]
        if progress.has_converged:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if progress.step.length == 0 or progress.has_stalled:
            return _Reason.DIVERGED_LINE_SEARCH
        return _Reason.DIVERGED_MAX_IT if step >= snes.max_it else _Reason.CONVERGED_ITERATING

    def _scale_step(self, x: PETSc.Vec, direction: PETSc.Vec) -> bool:
        is_convex = self._linear.is_definite
        step = search_line(self._residual, x, self._values, direction, self._norm, is_convex)
        self.progress.take(step, is_convex)
        direction.scale(step.length)
        return True


@collective
def solve_newton(
    residual: Residual,
    load: PETSc.Vec,
    preconditioner: Preconditioner,
    x: PETSc.Vec,
    progress: Progress,
) -> None:
    """Improve x until it solves a steady equation, or `progress` has the cause why not."""
    discrete = residual.discrete
    discretisation = discrete.discretisation
    heartbeat = Heartbeat(residual.comm)
    snes = residual.keep(PETSc.SNES().create(residual.comm))
    snes.setOptionsPrefix(PREFIX)
    linear = residual.keep(LinearSolver(discrete.stiffness, preconditioner, snes))
    newton = Newton(snes, residual, linear)
    newton.progress = progress

    def linearise(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        heartbeat(f"Newton step {len(progress.residuals)}: residual {progress.residuals[-1]:.1e}")
        newton.linearise(discrete.jacobian(x, reach=progress.step.reach))

    snes.setFunction(lambda _, x, out: residual.evaluate(x, load, out), residual.vector())
    snes.setJacobian(linearise, linear.matrix)
    apply_user_options(snes, discretisation.options, **SNES_OPTIONS)
    if snes.getType() == PETSc.SNES.Type.KSPONLY:
        raise InputError("-snes_type ksponly takes one step and tests nothing; use newtonls")
    snes.solve(None, x)
    discretisation.context.faults.raise_any()
    progress.iterations = snes.getLinearSolveIterations()
    progress.cause = newton.failure()
