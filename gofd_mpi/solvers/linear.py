"""The one linear solver: its Krylov method, its precision, its recovery and its messages.

Steady solves use it directly. Newton's method and the time steppers hand it the KSP of their SNES,
the active-set method holds some of its unknowns fixed, and the eigensolver borrows its PC.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.norms import ResidualNorm
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.errors import ConvergenceError, GofdError
from gofd_mpi.parallel.algebra import PREFIX, Resources, SymmetricShell, inserted_options
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options, parse_petsc_options
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.user_options import ANY_SOLUTION, apply_user_options

T = TypeVar("T")

_Reason = PETSc.KSP.ConvergedReason
_Method = PETSc.KSP.Type
_Norm = PETSc.KSP.NormType

# MINRES tests the preconditioned residual, and so aims at this fraction of the tolerance. Nearer to
# 1 it often needs a restart, and a lower value wastes iterations.
_MINRES_MARGIN = 0.2
# A true residual that stalls above this is an error, since rounding would then show in u.
_MAX_ROUNDING_FLOOR = 1e-4
# A product may add this fraction of the tolerance to the residual, by the operator's own estimate.
# On the ball and the disk, the true residual then stays within a tenth of the tolerance of CG's.
_PRODUCT_SHARE = 0.5
# With a stiff potential, CG's residual may first grow by the root of the condition number.
_NO_DIVERGENCE = 1e100


class IndefiniteCorrection(GofdError):
    """A vector with negative energy for L + V, which `LinearSolver.recovering` deals with."""


class Convergence(NamedTuple):
    """The relative residuals of one solve, before and after each iteration, and what it found."""

    residuals: list[float]
    diagnostics: tuple[Diagnostic, ...] = ()


@collective
class LinearSolver(Resources):
    """CG for a `Stiffness`, or MINRES if its potential may make it indefinite.

    Within the iteration, products are in single precision wherever the residual can bear that.

    Parameters
    ----------
    snes : PETSc.SNES, optional
        Its KSP is set up in place of a new one. Its owner then applies the user's options.

    Attributes
    ----------
    matrix : PETSc.Mat
        The shell of the present `stiffness`, for the iteration alone.
    pc : PETSc.PC
        What PETSc's options made of the preconditioner.
    approximation : Stiffness
        The matrix for which the preconditioner is tuned.
    is_definite : bool
        Whether the present `stiffness` is sure to be.
    """

    def __init__(
        self, stiffness: Stiffness, preconditioner: Preconditioner, snes: PETSc.SNES | None = None
    ) -> None:
        super().__init__()
        discretisation = stiffness.discretisation
        options = discretisation.options
        self.comm = discretisation.comm
        self.discretisation = discretisation
        self.preconditioner = preconditioner
        self._faults = discretisation.context.faults
        self._may_be_indefinite = discretisation.may_be_indefinite
        self._has_users_method = "ksp_type" in parse_petsc_options(options.petsc)
        self._allowed_error = 0.0
        self._load_norm = 0.0
        self._norms: list[float] = []
        self._heartbeat: Heartbeat | None = None

        self.matrix = discretisation.matrix(self._multiply, owner=self)
        self._ksp = self.keep(snes.getKSP() if snes else PETSc.KSP().create(self.comm))
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setType(_Method.CG)
        self._ksp.setNormType(_Norm.UNPRECONDITIONED)
        self._ksp.setTolerances(options.rtol, 0, _NO_DIVERGENCE, options.max_iterations)
        self._ksp.setMonitor(self._monitor)
        self.pc = self.keep(self._ksp.getPC())
        self.pc.setType(PETSc.PC.Type.PYTHON)
        self.pc.setPythonContext(SymmetricShell(self._precondition, self._faults))
        self.set_operator(stiffness)
        if not snes:
            self._ksp.setOperators(self.matrix)
            apply_user_options(self._ksp, options)
        self._rtol, _, _, self._max_iterations = self._ksp.getTolerances()

    def set_operator(
        self,
        stiffness: Stiffness,
        approximation: Stiffness | None = None,
        is_fixed: np.ndarray | None = None,
    ) -> None:
        """Solve with this matrix from now on.

        The preconditioner is tuned for the `approximation`, if there is one. The unknowns marked by
        `is_fixed` stay 0, and their entries of each load must be 0.
        """
        self.stiffness = stiffness
        self.approximation = approximation or stiffness
        self._is_fixed = is_fixed
        self.is_definite = stiffness.is_definite()
        self.preconditioner.tune(self.approximation)
        unsuited = _Method.MINRES if self.is_definite else _Method.CG
        if self._ksp.getType() == unsuited and not self._has_users_method:
            self._ksp.setType(_Method.CG if self.is_definite else _Method.MINRES)
            self._ksp.setNormType(
                _Norm.UNPRECONDITIONED if self.is_definite else _Norm.PRECONDITIONED
            )
            with inserted_options(ANY_SOLUTION):  # petsc4py has no other way to set it.
                self._ksp.setFromOptions()

    def set_tolerance(self, rtol: float) -> None:
        """Let each pass of the Krylov method reduce the residual by this factor."""
        self._ksp.setTolerances(rtol=rtol)

    @property
    def residuals(self) -> list[float]:
        """The relative residuals of the latest pass, by the method's own recurrence."""
        return [norm / (self._load_norm or 1) for norm in self._norms]

    def iterate(self, load: PETSc.Vec, x: PETSc.Vec) -> int:
        """Make one pass from x = 0, and return its iterations. `failure` tells how it ended."""
        try:
            self._ksp.solve(load, x)
        finally:
            self._allowed_error = 0.0  # Others may borrow the PC.
        self._faults.raise_any()
        return self._ksp.getIterationNumber()

    def solve(
        self, load: PETSc.Vec, x: PETSc.Vec, is_guess: bool = False, rtol: float | None = None
    ) -> Convergence:
        """Set x to the solution, starting from x if that `is_guess`, and test the true residual."""
        largest = load.norm(PETSc.NormType.INFINITY)
        if largest == 0 or not is_guess:
            x.zeroEntries()
        if largest == 0:
            return Convergence([0.0])
        self._heartbeat = Heartbeat(self.comm)
        with Resources() as resources:
            scaled = resources.keep(load.copy())
            for vector in (scaled, x):  # Otherwise an inner product might overflow.
                vector.array[:] /= largest
            convergence = self._restart_until(rtol or self._rtol, scaled, x, is_guess, resources)
        x.scale(largest)
        return convergence

    def failure(self) -> str | None:
        """Return why the latest pass failed, with the remedy, or None if it did not."""
        reason = self._ksp.getConvergedReason()
        return self._explain(reason) if reason < 0 else None

    def require_definite_correction(self, x: PETSc.Vec) -> None:
        """Raise `IndefiniteCorrection` if x shows that there is one."""
        with Resources() as resources:
            self.matrix.mult(x, resources.keep(x.duplicate()))
        self._faults.raise_any()

    def recovering(self, attempt: Callable[["LinearSolver"], T]) -> T:
        """Return attempt(self), or attempt that again with V ≥ 0 if L + V proves indefinite."""
        with suppress(IndefiniteCorrection):
            return attempt(self)
        return attempt(self._definite)

    @cached_property
    def _definite(self) -> "LinearSolver":
        return self.keep(LinearSolver(self.stiffness.made_definite(), self.preconditioner))

    def _restart_until(
        self, rtol: float, load: PETSc.Vec, x: PETSc.Vec, is_guess: bool, resources: Resources
    ) -> Convergence:
        """Make passes on the true residual, which may not be what the recurrence says."""
        norm = ResidualNorm.of(self.stiffness)
        load_norm = norm(load.array_r)
        residual = resources.keep(load.copy())
        step = resources.keep(load.duplicate())

        def true_residual() -> float:
            self.stiffness.apply(x, residual)
            self._hold_fixed(residual)
            residual.aypx(-1, load)
            self._faults.raise_any()
            return norm(residual.array_r) / load_norm

        margin = 1 if self.is_definite else _MINRES_MARGIN
        residuals = [true_residual() if is_guess else 1.0]
        if residuals[0] > 1:  # The guess is worse than none.
            x.zeroEntries()
            load.copy(residual)
            residuals = [1.0]
        while residuals[-1] > rtol:
            start = residuals[-1]
            left = self._max_iterations + 1 - len(residuals)
            if left < 1:
                raise self._error(_Reason.DIVERGED_MAX_IT, residuals)
            reduction = margin * rtol / start * norm.fraction_of(residual.array_r)
            self._ksp.setTolerances(rtol=reduction, max_it=left)
            self._norms = []
            self.iterate(residual, step)
            residuals += [start * ratio for ratio in self.residuals[1:]]
            reason = self._ksp.getConvergedReason()
            # PETSc notices a curvature that changes sign, but not one that is always negative.
            if reason > 0 and self.is_definite and step.dot(residual) < 0:
                reason = _Reason.DIVERGED_INDEFINITE_MAT
            if reason < 0:
                raise self._error(reason, residuals)
            x.axpy(1, step)
            residuals[-1] = true_residual()
            if residuals[-1] > max(rtol, start / 2):
                return self._accept_rounding_floor(residuals)
        return Convergence(residuals)

    def _accept_rounding_floor(self, residuals: list[float]) -> Convergence:
        text = f"the true residual stalls at {residuals[-1]:.2g}, above rtol = {self._rtol:g}"
        if self._rtol < Options.rtol or residuals[-1] > _MAX_ROUNDING_FLOOR:
            hint = "" if self.is_definite else ", or a c further from minus an eigenvalue"
            raise ConvergenceError(f"{text}; use a larger {option('rtol')}{hint}", residuals)
        warning = Diagnostic(Concern.ACCURACY, f"{text}, by rounding on so fine a grid")
        return Convergence(residuals, (warning,))

    def _error(self, reason: int, residuals: list[float]) -> ConvergenceError:
        return ConvergenceError(
            f"no convergence in {len(residuals) - 1} iterations (relative residual "
            f"{residuals[-1]:.2g}, rtol {self._rtol:g}): {self._explain(reason)}",
            residuals,
        )

    def _explain(self, reason: int) -> str:
        for diagnostic in self.preconditioner.diagnostics:
            if diagnostic.concern is Concern.INDEFINITE_PRECONDITIONER:
                return diagnostic.text
        cause = {
            _Reason.DIVERGED_MAX_IT: f"raise {option('max_iterations')}, or {option('rtol')}",
            _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is indefinite",
            _Reason.DIVERGED_INDEFINITE_MAT: "the operator is indefinite; use "
            + option("kernel", "exact"),
        }.get(reason, f"PETSc gives KSPConvergedReason {reason}")
        return cause if self.is_definite else f"{cause}; c may be close to minus an eigenvalue"

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.discretisation.grid_operator.inexact(self._allowed_error):
            energy = self.stiffness.apply(x, y)
        # A large potential or a short time step would hide a negative mode from CG itself.
        if self._may_be_indefinite and global_sum(self.comm, energy) < 0:
            self._faults.first = self._faults.first or IndefiniteCorrection("L + V is indefinite")
        self._hold_fixed(y)

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.preconditioner.tune(self.approximation)  # Other solvers may share it.
        with (
            self.discretisation.context.clock.event("preconditioner"),
            self.discretisation.grid_operator.inexact(self._allowed_error),
        ):
            self.preconditioner.apply(x, y)
        self._hold_fixed(y)

    def _hold_fixed(self, y: PETSc.Vec) -> None:
        if self._is_fixed is not None:
            y.array[self._is_fixed] = 0

    def _monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self._norms[iteration:] = [norm]
        if iteration == 0:
            is_plain = ksp.getNormType() == _Norm.UNPRECONDITIONED
            self._load_norm = ksp.getRhs().norm() if is_plain else norm
        # A product's error enters the residual in proportion to the step, which shrinks with it.
        # After convergence, any product is with a whole solution, to prepare the next guess.
        target = ksp.getTolerances()[0] * self._load_norm
        step = norm if norm > target else self._load_norm
        self._allowed_error = _PRODUCT_SHARE * target / (step or 1)
        if self._heartbeat:
            self._heartbeat(f"iteration {iteration}: residual {norm / (self._load_norm or 1):.1e}")
