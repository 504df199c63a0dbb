"""The error of fixed steps, which have no test of their own."""

import math
from functools import cached_property

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.norms import safe_norm
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver

_MAX_GROWTH = 0.3  # At this rate times the step, BDF2 has the rate wrong by 3%.
_MAX_ERROR = 0.05  # A larger relative error at the end gets a warning.
# A smaller relative error is carried along undamped, which saves a linear solve in each step.
_NEGLIGIBLE = 0.01
_RTOL = 0.01  # The tolerance of that solve. An estimate needs no more.


@collective
class FixedStepError(Resources):
    """An estimate of the global error of BDF2 with steps of `dt`, from the start x.

    Each step adds the truncation error ∇³x / 3. The sum decays like any perturbation of u, by one
    implicit Euler step of the linearised equation, so the stiff errors of a rough start die out.
    That step borrows the preconditioner of the `stage`'s solver as it is tuned.
    """

    def __init__(self, x: PETSc.Vec, dt: float, stage: LinearSolver) -> None:
        super().__init__()
        self.comm = stage.comm
        self._dt = dt
        self._stage = stage
        self._error = self.keep(x.duplicate())
        self._error.zeroEntries()
        self._earlier = [x.array_r.copy()]
        self._size = 0.0
        self._relative = 0.0
        self._growth: tuple[Diagnostic, ...] = ()

    def advance(self, x: PETSc.Vec, t: float, jacobian: Stiffness, is_whole: bool) -> None:
        """Take note of a step that has led to x at the time t, and was of the whole `dt` or not."""
        self._growth = self._growth or _growth_warnings(jacobian, x, t, self._dt)
        scales = jacobian.discretisation.space.scales
        size, before = (safe_norm(self.comm, v * scales) for v in (x.array_r, self._earlier[-1]))
        error = self._error
        states = [*self._earlier, x.array_r.copy()]
        self._earlier = states[-3:]
        # An oscillating u passes through 0, so the error is judged against its recent size.
        self._size = max(size, before * 0.5)
        if not is_whole:
            return
        if len(states) == 2:
            # This is about dt² u″ / 4, the error of the implicit Euler step that starts the method.
            change = (states[1] - states[0]) / 4
            error.array[:] = change
            is_damped = self._damp(jacobian)
            error.array[:] = (change - error.array_r) * is_damped
        elif len(states) == 4:
            error.array[:] += np.diff(states, 3, axis=0)[0] / 3
        if not self._damp(jacobian) and size < before:
            error.scale(size / before)
        self._relative = safe_norm(self.comm, error.array_r * scales) / (self._size or 1)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings for a run that ends here."""
        if self._growth or self._relative <= _MAX_ERROR:
            return self._growth
        amount = f"about {self._relative:.0%}" if self._relative < 1 else "its own size"
        text = (
            f"steps of {option('dt', self._dt)} cannot follow u, which may be off by {amount}; use "
            "shorter or adaptive ones"
        )
        return (Diagnostic(Concern.ACCURACY, text),)

    @cached_property
    def _solver(self) -> LinearSolver:
        return self.keep(LinearSolver(self._stage.approximation, self._stage.preconditioner))

    def _damp(self, jacobian: Stiffness) -> bool:
        """Take the error through one step and return True, unless it is negligible."""
        discretisation = jacobian.discretisation
        error = self._error
        scaled = error.array_r * discretisation.space.scales
        if safe_norm(self.comm, scaled) <= _NEGLIGIBLE * self._size:
            return False
        # Growth is left out, as it amplifies u and its error alike.
        damping = jacobian.shifted(np.maximum(-jacobian.potential, 0) + 1 / self._dt)
        self._solver.set_operator(damping, self._stage.approximation)
        with Resources() as resources:
            load = resources.keep(error.duplicate())
            discretisation.mass.mult(error, load)
            load.scale(1 / self._dt)
            self._solver.solve(load, error, rtol=_RTOL)
        return True


def _growth_warnings(
    jacobian: Stiffness, x: PETSc.Vec, t: float, dt: float
) -> tuple[Diagnostic, ...]:
    """Warn if x grows too fast for implicit steps of this length, which would damp it."""
    if -jacobian.min_potential() * dt <= _MAX_GROWTH:
        return ()
    with Resources() as resources:
        product = resources.keep(x.duplicate())
        jacobian.discretisation.mass.mult(x, product)
        square = x.dot(product)
        jacobian.apply(x, product)
        rate = -x.dot(product) / (square or math.inf)
    if rate * dt <= _MAX_GROWTH:
        return ()
    text = (
        f"u grows at the rate {rate:.3g} near t = {t:g}, which steps of {option('dt', dt)} "
        "cannot follow; use shorter or adaptive ones"
    )
    return (Diagnostic(Concern.ACCURACY, text),)
