"""Solve a steady equation with a nonlinear term or an obstacle, from any start."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.residual import Residual
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.solvers.active_set import ActiveSet
from gofd_mpi.solvers.newton import solve_newton
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.progress import MAX_ROUNDING_FLOOR, Progress
from gofd_mpi.solvers.start import prepare_start

# Continuation strengthens N by this factor at a time. A larger one makes each stage creep again.
_STRENGTHENING = 10


class Course(NamedTuple):
    """The relative residuals before and after each outer step, and all their inner iterations.

    `is_fixed` marks this rank's unknowns that ended at an obstacle's bounds.
    """

    residuals: list[float]
    iterations: int
    diagnostics: tuple[Diagnostic, ...]
    is_fixed: np.ndarray | None


@collective
def solve_nonlinear(
    discrete: DiscreteEquation,
    load: PETSc.Vec,
    preconditioner: Preconditioner,
    x: PETSc.Vec,
    rtol: float,
) -> Course:
    """Improve x until it solves the equation, or raise `ConvergenceError`."""
    comm = discrete.comm
    diagnostics = prepare_start(discrete, load, x)
    # An iterate that falls to 0 is never close to it in relative terms. If u = 0 is a solution, a
    # small enough one is therefore replaced by it.
    negligible = 0.0
    if _is_solved_by_zero(discrete, load):
        negligible = rtol * global_max(comm, abs(discrete.u(x)))
    attempts: list[Progress] = []

    def attempt(equation: DiscreteEquation, may_creep: bool = True) -> np.ndarray | None:
        attempts.append(Progress(rtol, may_creep))
        with Residual(equation) as residual:
            residual.min_size = negligible
            if not equation.obstacle:
                solve_newton(residual, load, preconditioner, x, attempts[-1])
                return None
            method = ActiveSet(residual, load, preconditioner, equation.obstacle.bounds)
            method.solve(x, attempts[-1])
            return method.active

    is_fixed = attempt(discrete, may_creep=False)
    if attempts[-1].cause and attempts[-1].is_creeping:
        for strength in _strengths(discrete, x):
            attempt(discrete.weakened(strength))
        is_fixed = attempt(discrete)

    residuals = [*attempts[0].residuals[:1], *(r for a in attempts for r in a.residuals[1:])]
    residuals[-1:] = attempts[-1].residuals[-1:]
    if attempts[-1].cause:
        method = "the obstacle problem" if discrete.obstacle else "Newton's method"
        diagnostics += _at_rounding_floor(method, attempts[-1].cause, residuals, rtol)
    u = discrete.u(x)
    size = global_max(comm, abs(u))
    if discrete.nonlinearity and size > negligible:
        discrete.nonlinearity.require_defined(u, size)
    if size <= negligible:
        x.zeroEntries()
        residuals[-1] = 0.0
        if discrete.nonlinearity:
            text = f"u = 0 solves the equation; a {option('guess')} may lead to another solution."
            diagnostics += (Diagnostic(Concern.NOTICE, text),)
    return Course(residuals, sum(a.iterations for a in attempts), diagnostics, is_fixed)


def _strengths(discrete: DiscreteEquation, x: PETSc.Vec) -> np.ndarray:
    """Return rising factors for N, the first of which makes it no stiffer than the operator.

    Each step on a stiff kink finds only a few more of the places where u meets it. The solution for
    a weaker N has found nearly all.
    """
    slopes = discrete.jacobian(x).potential - discrete.stiffness.potential
    steepest = global_max(discrete.comm, np.r_[0, slopes])
    ratio = steepest / discrete.discretisation.grid_operator.largest_diagonal
    stages = math.floor(math.log(max(ratio, 1), _STRENGTHENING))
    return float(_STRENGTHENING) ** np.arange(-stages, 0)


def _is_solved_by_zero(discrete: DiscreteEquation, load: PETSc.Vec) -> bool:
    forces = [load.array_r, discrete.lift]
    if discrete.nonlinearity:
        forces.append(discrete.nonlinearity.value(np.zeros(discrete.discretisation.samples.count)))
    if discrete.obstacle:
        forces.append(discrete.obstacle.bounds > 0)
    return not global_any(discrete.comm, [np.any(force) for force in forces])


def _at_rounding_floor(
    method: str, cause: str, residuals: list[float], rtol: float
) -> tuple[Diagnostic, ...]:
    """Return a warning if only rounding has stopped the iteration, and raise the error if not."""
    last = residuals[-1] if residuals else np.nan
    if last < MAX_ROUNDING_FLOOR and rtol >= Options.rtol:
        text = f"the residual of {method} stalls at {last:.2g}, above rtol = {rtol:g}"
        return (Diagnostic(Concern.ACCURACY, text),)
    raise ConvergenceError(
        f"{method} did not converge in {max(0, len(residuals) - 1)} steps (relative residual "
        f"{last:.2g}, rtol {rtol:g}): {cause}. The problem may have no solution. Give a "
        f"{option('guess')} near one, such as the solution for weaker data",
        residuals,
    )
