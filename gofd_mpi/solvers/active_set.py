"""The primal-dual active-set method for x ≥ bound, residual(x) ≥ 0, and one of the two tight.

Each step holds the active unknowns at their bounds, and solves for the others by PETSc's CG. That
is Newton's method on min(residual, x − bound) = 0.
"""

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import Shell, conjugate_gradients
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import apply_user_options
from gofd_mpi.solvers.newton import Course, Residual

# While the active set moves, a step's solve reduces the residual by the first factor. Once under
# the given part of the unknowns change sides, it is the second. They are fitted by hand to the time
# of scripts/benchmark_nonlinear.py.
_LOOSE = 0.1
_TIGHT = 0.01
_SETTLED = 1e-3
_MAX_STEPS = 300  # This is a matter of taste.
_PATIENCE = 6  # By taste, after so many steps with no new best residual the method may be cycling.


@collective
class ActiveSet:
    """The solver. After `solve`, `active` marks this rank's unknowns that are at their bounds."""

    def __init__(self, residual: Residual, bounds: np.ndarray, rtol: float) -> None:
        self.comm = residual.comm
        self._residual = residual
        self._bounds = bounds
        self._rtol = rtol
        system = residual.system
        self._values = residual.vector()
        self._step = residual.vector()
        self.active = np.zeros(len(bounds), bool)
        self._ksp = residual.keep(
            conjugate_gradients(system.shell(self._apply, residual), "", "python")
        )
        precondition = system.context.clock.event("preconditioner")(self._precondition)
        self._ksp.getPC().setPythonContext(Shell(precondition, system.context.faults))
        self._ksp.setTolerances(atol=0, divtol=1e8, max_it=system.options.max_iterations)
        self._ksp.setMonitor(residual.monitor)
        apply_user_options(self._ksp, system.options)

        # About the stiffness's diagonal, this gives x − bound the units of the residual.
        space = system.space
        self._step.array[:] = 1 / space.scales
        diagonal = system.samples.spacing ** (-2 * system.s) + np.maximum(system.reaction, 0)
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
            is_settled = is_stuck or (step and changes < _SETTLED * residual.system.unknowns)
            iterations += self._solve_for_the_rest(x, _TIGHT if is_settled else _LOOSE, history)
        raise self._failure("the contact set did not settle", history)

    def _forces(self, x: PETSc.Vec) -> np.ndarray:
        self._residual.evaluate(x, self._values)
        self._residual.system.context.faults.raise_any()
        return self._values.array_r

    def _solve_for_the_rest(self, x: PETSc.Vec, rtol: float, history: list[float]) -> int:
        self._values.array[self.active] = 0
        self._residual.linearise(x, self._ksp)
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(self._values, self._step)
        self._residual.system.context.faults.raise_any()
        if self._ksp.getConvergedReason() < 0:
            raise self._failure(f"a linear solve failed; raise {option('max_iterations')}", history)
        x.axpy(-1, self._step)
        return self._ksp.getIterationNumber()

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual.apply_jacobian(x, y)
        y.array[self.active] = 0

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual.preconditioner.apply(x, y)
        y.array[self.active] = 0

    def _failure(self, cause: str, history: list[float]) -> ConvergenceError:
        return ConvergenceError(
            f"the obstacle problem did not converge in {len(history) - 1} steps (relative residual "
            f"{history[-1]:.2g}, rtol {self._rtol:g}): {cause}. With a negative c or ∂N/∂u it may "
            f"have no solution, or need a {option('guess')}",
            history,
        )
