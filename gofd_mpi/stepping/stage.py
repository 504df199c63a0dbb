"""The implicit equation of one time step, as the callbacks of a TS."""

import math

import numpy as np

from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.residual import Residual
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective, global_any
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import parse_petsc_options
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.newton import SNES_OPTIONS, Newton
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.progress import Progress
from gofd_mpi.stepping.forcing import Forcing

# The preconditioner follows the step once that has changed by this factor. Nearer to 1, its set-up
# is repeated in nearly every step, and a larger factor costs iterations.
_RETUNING = 1.25
# Newton's method leaves this fraction of the error that a step may have. A higher value disturbs
# the estimate of that error, and a lower one costs iterations.
_NEWTON_SHARE = 0.03
# It gets this many steps if dt adapts, since a shorter step is then the cheaper remedy.
_MAX_NEWTON_STEPS = 30
# A linear step starts from the best sum of the corrections of this many steps, each of which takes
# memory. They are forgotten when the step changes by the given factor at once.
_REMEMBERED = 8
_FORGETTING = 1.25
# `Newton` serves these types of TS. The others, and a SNES of the user's choice, are left to PETSc.
_ONE_STAGE_TYPES = ("bdf", "beuler", "cn", "theta")
# These work too. A type with an explicit stage would take the mass matrix for the identity.
_OTHER_TYPES = (
    "alpha",
    "rosw",
    "eimex",
    "arkimex -ts_arkimex_type 1bee",
    "arkimex -ts_arkimex_type l2",
)


@collective
class Stage:
    """mass · x′ + stiffness · x + N(x, t) = load(t), where the TS gives x′ = shift · x + known.

    Attributes
    ----------
    linear : LinearSolver
    jacobian : Stiffness
        The latest derivative by x, without the shift.
    """

    def __init__(
        self,
        ts: PETSc.TS,
        discrete: DiscreteEquation,
        preconditioner: Preconditioner,
        forcing: Forcing,
        tolerance: float,
    ) -> None:
        discretisation = discrete.discretisation
        context = discretisation.context
        self.comm = discrete.comm
        self.jacobian = discrete.stiffness
        self._ts = ts
        self._discrete = discrete
        self._forcing = forcing
        self._tolerance = tolerance
        self._residual = context.keep(Residual(discrete))
        self._product = discretisation.vector()
        self._approximation = discrete.stiffness
        self._tuned_shift: np.ndarray | float = 0.0
        self._last_shift = 0.0

        snes = context.keep(ts.getSNES())
        self.linear = context.keep(LinearSolver(discrete.stiffness, preconditioner, snes))
        self._newton = None
        chosen = parse_petsc_options(discretisation.options.petsc)
        method = _checked_method(chosen)
        takes_newton = "snes_type" not in chosen and method in _ONE_STAGE_TYPES
        if discrete.nonlinearity and not takes_newton:
            snes.setType(PETSc.SNES.Type.NEWTONLS)
            self.linear.set_tolerance(math.sqrt(discretisation.options.rtol))
        elif discrete.nonlinearity:
            self._newton = Newton(snes, self._residual, self.linear)
            snes.setInitialGuess(self._start_newton)
        else:
            snes.setType(PETSc.SNES.Type.KSPONLY)
            # Each solve only corrects a prediction that is already good to the step's error.
            self.linear.set_tolerance(math.sqrt(discretisation.options.rtol))
        ts.setIFunction(self._set_residual, discretisation.vector())
        ts.setIJacobian(self._set_jacobian, self.linear.matrix)

    def petsc_options(self, is_adaptive: bool) -> dict[str, object]:
        """Return the defaults for the TS's SNES and KSP."""
        if self._discrete.nonlinearity and not self._newton:
            return {"snes_rtol": math.sqrt(self._tolerance)}
        if not self._newton:
            return {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"3,{_REMEMBERED}"}
        return {**SNES_OPTIONS, **({"snes_max_it": _MAX_NEWTON_STEPS} if is_adaptive else {})}

    def set_size(self, size: float) -> None:
        """Judge Newton's method against a u of at least this size."""
        self._residual.min_size = size
        if self._discrete.nonlinearity:
            self._discrete.nonlinearity.expected_size = size

    def failure(self) -> str | None:
        """Return why the latest stage failed, or None if it did not."""
        cause = self.linear.failure()
        if cause:
            return f"its linear solve did not converge; {cause}"
        cause = self._newton.failure() if self._newton else None
        return cause and f"Newton's method did not converge: {cause}"

    def _start_newton(self, _: PETSc.SNES, x: PETSc.Vec) -> None:
        """Replace the prediction x by the last solution, if N does not allow u to go there."""
        nonlinearity = self._discrete.nonlinearity
        assert nonlinearity
        assert self._newton
        last = self._ts.getSolution()
        dt = self._ts.getTimeStep()
        t = self._ts.getTime() + dt
        start = self._discrete.u(last)
        end = self._discrete.u(x)
        is_finite = not global_any(self.comm, ~np.isfinite(nonlinearity.value(end, t)))
        if not is_finite or nonlinearity.first_pole(start, end - start, t)[0] <= 1:
            last.copy(x)
        # A prediction that was taken as it is would make the step explicit, and so unstable.
        self._newton.progress = Progress(_NEWTON_SHARE * self._tolerance, min_steps=1)
        self._residual.linear = self._discrete.stiffness.shifted(1 / dt)

    def _set_residual(
        self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        discretisation = self._discrete.discretisation
        discretisation.mass.mult(rate, self._product)
        self._product.scale(-1)
        with discretisation.context.faults.held():  # A failure of f comes on all ranks alike.
            self._product.axpy(1, self._forcing.load(t))
        self._residual.t = t
        self._residual.evaluate(x, self._product, out)

    def _set_jacobian(
        self,
        _: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        matrix: PETSc.Mat,
        __: PETSc.Mat,
    ) -> None:
        stiffness = self._discrete.stiffness
        nonlinearity = self._discrete.nonlinearity
        slope: np.ndarray | float = 0.0
        if nonlinearity:
            reach = self._newton.progress.step.reach if self._newton else 0.0
            slope = nonlinearity.slope(self._discrete.u(x), t, reach)
        self.jacobian = stiffness.shifted(slope)
        if not self._last_shift / _FORGETTING < shift < self._last_shift * _FORGETTING:
            # Corrections for another operator can add up to a guess far worse than zero. PETSc
            # drops them when the matrix is assembled anew.
            matrix.assemble()
        self._last_shift = shift
        wanted = shift + np.maximum(slope, 0)
        ratios = self._tuned_shift / wanted
        if global_any(self.comm, (ratios <= 1 / _RETUNING) | (ratios >= _RETUNING)):
            self._approximation = stiffness.shifted(wanted)
            self._tuned_shift = wanted
        if self._newton:
            self._residual.linear = stiffness.shifted(shift)
            self._residual.is_stiff = global_any(self.comm, slope > shift)
            self._newton.linearise(self.jacobian.shifted(shift), self._approximation)
        else:
            self.linear.set_operator(self.jacobian.shifted(shift), self._approximation)


def _checked_method(chosen: dict[str, str | None]) -> str | None:
    """Return the type of TS that a user's PETSc options name, or refuse it."""
    method = chosen.get("ts_type", "bdf")
    if method == "arkimex":
        method = f"arkimex -ts_arkimex_type {chosen.get('ts_arkimex_type', 3)}"
    known = (*_ONE_STAGE_TYPES, *_OTHER_TYPES)
    if method not in known:
        raise InputError(
            f"-ts_type {method} cannot be used with a mass matrix; use one of {', '.join(known)}"
        )
    return method
