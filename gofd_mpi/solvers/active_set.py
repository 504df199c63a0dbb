"""The primal-dual active-set method for x ≥ bound, residual(x) ≥ 0, and one of the two tight.

Each step holds the active unknowns at their bounds, and solves for the others by PETSc's CG. That
is Newton's method on min(residual, x − bound) = 0.
"""

from itertools import count

import numpy as np

from gofd_mpi.equations.norms import local_rates
from gofd_mpi.equations.residual import Residual
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.line_search import search_line
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.progress import Progress

# While the active set moves, a step's solve reduces the residual by the first factor. Once under
# the given fraction of the unknowns change sides, it is the second. They are fitted to the time of
# scripts/benchmark_nonlinear.py: tighter solves waste iterations, and looser ones take more steps.
_LOOSE = 0.1
_TIGHT = 0.01
_SETTLED = 1e-3
# After this many steps with no new best residual the method may be cycling. With fewer, the
# remedy for that slows down runs that would have converged.
_PATIENCE = 6


@collective
class ActiveSet:
    """The solver. After `solve`, `active` marks this rank's unknowns that are at their bounds."""

    def __init__(
        self,
        residual: Residual,
        load: PETSc.Vec,
        preconditioner: Preconditioner,
        bounds: np.ndarray,
    ) -> None:
        stiffness = residual.discrete.stiffness
        discretisation = stiffness.discretisation
        self.comm = residual.comm
        self._residual = residual
        self._load = load
        self._discretisation = discretisation
        self._linear = residual.keep(LinearSolver(stiffness, preconditioner))
        self._bounds = bounds
        self._values = residual.vector()
        self._step = residual.vector()
        self.active = np.zeros(len(bounds), bool)

        # The diagonals of the mass and of the operator, roughly.
        space = discretisation.space
        self._step.array[:] = 1 / space.scales
        ones = space.interpolate(self._step).copy()
        rates = discretisation.operator.rate(discretisation.samples.spacing)
        self._masses = space.integrate(ones, self._step).array_r * space.scales
        self._diagonal = space.integrate(ones * rates, self._step).array_r * space.scales

    def solve(self, x: PETSc.Vec, progress: Progress) -> None:
        """Improve x until it solves the problem, or `progress` has the cause why not."""
        residual = self._residual
        discrete = residual.discrete
        history = progress.residuals
        heartbeat = Heartbeat(self.comm)
        for step in count():
            forces = self._forces(x)
            jacobian = discrete.jacobian(x, reach=progress.step.reach)
            if step == 0 or discrete.nonlinearity:
                # The Jacobian's diagonal gives x − bound the units of the residual.
                diagonal = self._diagonal + self._masses * local_rates(jacobian)
            with np.errstate(over="ignore"):
                gaps = diagonal * (x.array_r - self._bounds)
            distance, norm = residual.distance(x, np.minimum(forces, gaps))
            history.append(distance)
            heartbeat(f"active-set step {step}: residual {distance:.1e}")
            if progress.has_converged:
                break
            if progress.has_stalled:
                progress.cause = progress.step.hindrance or "the contact set did not settle"
                break

            active = forces > gaps
            is_stuck = step - np.argmin(history) > _PATIENCE
            # A cycle is broken by releasing no unknown in every other step.
            active |= self.active & (is_stuck and step % 2 == 0)
            changes = global_sum(self.comm, np.sum(active != self.active))
            self.active = active
            if global_any(self.comm, x.array_r[active] != self._bounds[active]):
                x.array[active] = self._bounds[active]
                self._forces(x)
                jacobian = discrete.jacobian(x, reach=progress.step.reach)
            is_settled = is_stuck or (step and changes < _SETTLED * self._discretisation.space.size)

            self._values.array[active] = 0
            values = self._values.array_r.copy()
            reduction = _TIGHT if is_settled else _LOOSE
            self._linear.set_operator(jacobian, is_fixed=active)
            self._linear.set_tolerance(reduction * norm.fraction_of(values))
            progress.iterations += self._linear.iterate(self._values, self._step)
            if self._linear.failure():
                progress.cause = f"a linear solve failed; {self._linear.failure()}"
                break
            is_convex = self._linear.is_definite
            taken = search_line(residual, x, values, self._step, norm, is_convex, active)
            progress.take(taken, is_convex)
            x.axpy(-taken.length, self._step)
        np.maximum(x.array_r, self._bounds, out=x.array)

    def _forces(self, x: PETSc.Vec) -> np.ndarray:
        self._residual.evaluate(x, self._load, self._values)
        self._discretisation.context.faults.raise_any()
        return self._values.array_r
