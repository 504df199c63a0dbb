"""The primal-dual active-set method for x ≥ bound, residual(x) ≥ 0, and one of the two tight.

Each step holds the active unknowns at their bounds, and solves for the others by PETSc's CG. That
is Newton's method on min(residual, x − bound) = 0.
"""

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.equations.residual import Residual
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.newton import Course
from gofd_mpi.solvers.preconditioners.base import Preconditioner

# While the active set moves, a step's solve reduces the residual by the first factor. Once under
# the given fraction of the unknowns change sides, it is the second. They are fitted to the time of
# scripts/benchmark_nonlinear.py: tighter solves waste iterations, and looser ones take more steps.
_LOOSE = 0.1
_TIGHT = 0.01
_SETTLED = 1e-3
_MAX_STEPS = 300  # The set may move by just one layer of cells in a step, so this is generous.
# After this many steps with no new best residual the method may be cycling. With fewer, the
# remedy for that slows down runs that would have converged.
_PATIENCE = 6


@collective
class ActiveSet:
    """The solver. After `solve`, `active` marks this rank's unknowns that are at their bounds."""

    def __init__(
        self, residual: Residual, preconditioner: Preconditioner, bounds: np.ndarray, rtol: float
    ) -> None:
        stiffness = residual.discrete.stiffness
        discretisation = stiffness.discretisation
        self.comm = residual.comm
        self._residual = residual
        self._discretisation = discretisation
        self._linear = residual.keep(LinearSolver(stiffness, preconditioner))
        self._bounds = bounds
        self._rtol = rtol
        self._values = residual.vector()
        self._step = residual.vector()
        self.active = np.zeros(len(bounds), bool)

        # About the stiffness's diagonal, this gives x − bound the units of the residual.
        space = discretisation.space
        self._step.array[:] = 1 / space.scales
        rates = discretisation.operator.rate(discretisation.samples.spacing)
        diagonal = rates + np.maximum(stiffness.potential, 0)
        space.integrate(space.interpolate(self._step) * diagonal, self._step)
        self._diagonal = self._step.array_r * space.scales

    def solve(self, x: PETSc.Vec) -> Course:
        """Improve x until it solves the problem."""
        history = []
        iterations = 0
        heartbeat = Heartbeat(self.comm)
        residual = self._residual
        min_size = 0.0
        for step in range(_MAX_STEPS):
            forces = self._forces(x)
            gaps = self._diagonal * (x.array_r - self._bounds)
            self._step.array[:] = np.minimum(forces, gaps)
            norm = self._step.norm()
            min_size = min_size or self._rtol * max(residual.size, norm)
            history.append(norm / (max(residual.size, min_size) or 1))
            heartbeat(f"active-set step {step}: residual {history[-1]:.1e}")
            if history[-1] <= self._rtol:
                np.maximum(x.array_r, self._bounds, out=x.array)
                return Course(history, iterations)
            if not np.isfinite(history[-1]):
                break

            active = forces > gaps
            is_stuck = step - np.argmin(history) > _PATIENCE
            # A cycle is broken by releasing no unknown in every other step.
            active |= self.active & (is_stuck and step % 2 == 0)
            changes = global_sum(self.comm, np.sum(active != self.active))
            self.active = active
            if changes:
                x.array[active] = self._bounds[active]
                self._forces(x)
            is_settled = is_stuck or (step and changes < _SETTLED * self._discretisation.space.size)
            iterations += self._solve_for_the_rest(x, _TIGHT if is_settled else _LOOSE, history)
        raise self._failure("the contact set did not settle", history)

    def _forces(self, x: PETSc.Vec) -> np.ndarray:
        self._residual.evaluate(x, self._values)
        self._discretisation.context.faults.raise_any()
        return self._values.array_r

    def _solve_for_the_rest(self, x: PETSc.Vec, rtol: float, history: list[float]) -> int:
        self._values.array[self.active] = 0
        self._linear.set_operator(self._residual.discrete.jacobian(x), is_fixed=self.active)
        self._linear.set_tolerance(rtol)
        iterations = self._linear.iterate(self._values, self._step)
        cause = self._linear.failure()
        if cause:
            raise self._failure(f"a linear solve failed; {cause}", history)
        x.axpy(-1, self._step)
        return iterations

    def _failure(self, cause: str, history: list[float]) -> ConvergenceError:
        return ConvergenceError(
            f"the obstacle problem did not converge in {len(history) - 1} steps (relative residual "
            f"{history[-1]:.2g}, rtol {self._rtol:g}): {cause}. With a negative c or ∂N/∂u it may "
            f"have no solution, or need a {option('guess')}",
            history,
        )
