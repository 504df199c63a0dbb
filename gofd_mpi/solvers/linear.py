"""CG on the stiffness matrix, or MINRES if that may be indefinite, to a true residual."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import ConvergenceError, InputError
from gofd_mpi.parallel.algebra import conjugate_gradients, inserted_options, naming_petsc_errors
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options, parse_petsc_options
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.preconditioners.circulant import Circulant, TruncatedCirculant
from gofd_mpi.solvers.preconditioners.sparse import Sparse, TruncatedSparse

_PRECONDITIONERS = {
    "circulant": Circulant,
    "sparse": Sparse,
    "none": Preconditioner,
    "circulant-truncated": TruncatedCirculant,
    "sparse-truncated": TruncatedSparse,
}

MADE_DEFINITE = Diagnostic(
    Concern.ACCURACY,
    "the corrected operator proved indefinite, so the negative part of the boundary "
    "correction was dropped; the result may be of first order only",
)

_Reason = PETSc.KSP.ConvergedReason
_MINRES_MARGIN = 0.2  # By taste, MINRES aims so much lower, as it tests another norm.
_WORST_ROUNDING_FLOOR = 1e-4  # By taste, a residual that stalls above this is an error.

# A product may add this part of the tolerance to the residual, by the operator's own estimate. It
# is fitted: on the ball and the disk, the true residual then stays within a tenth of it of CG's.
_PRODUCT_SHARE = 0.5

# Whatever the units of u, PETSc would limit a Newton step to a length of 1e8 before 3.24, and from
# 3.19 on MINRES would call a solution converged once it is nearly that long.
_ANY_SOLUTION = {"ksp_minres_radius": 1e300}
_ANY_STEP = {"snes_linesearch_maxstep": 1e300} if PETSc.Sys.getVersion() < (3, 24) else {}


class Convergence(NamedTuple):
    """The relative residuals of one solve, before and after each iteration, and what it found."""

    residuals: list[float]
    diagnostics: tuple[Diagnostic, ...] = ()


@collective
def make_preconditioner(system: System) -> Preconditioner:
    """Build the preconditioner that the system's options name, with no shift."""
    with system.context.clock.event("preconditioner_setup"):
        preconditioner = _PRECONDITIONERS[system.options.preconditioner](system)
        preconditioner.set_shift(0.0)
    return preconditioner


@collective
def apply_user_options(solver: PETSc.Object, options: Options, **defaults: object) -> None:
    """Let the `petsc` option, over `defaults`, configure a KSP, TS or EPS."""
    refusal = f"PETSc refuses the options {options.petsc!r}"
    with (
        naming_petsc_errors(solver.comm.tompi4py(), InputError, refusal),
        inserted_options(_ANY_SOLUTION | _ANY_STEP | defaults | parse_petsc_options(options.petsc)),
    ):
        solver.setFromOptions()
        solver.setUp()


def relax(system: System, ksp: PETSc.KSP, norms: list[float]) -> None:
    """Allow the error that CG's next step can bear, after residuals with these norms.

    A product's error enters the residual in proportion to the step, which shrinks with it.
    """
    target = ksp.getTolerances()[0] * norms[0]
    norm = norms[-1]
    system.operator.allow_error(_PRODUCT_SHARE * target / norm if norm > target else 0)


@collective
def suit_method(ksp: PETSc.KSP, system: System, shift: np.ndarray | float = 0.0) -> None:
    """Choose CG or MINRES for stiffness + shift · mass, unless the user has chosen a third."""
    kinds = PETSc.KSP.Type
    norms = PETSc.KSP.NormType
    is_definite = system.is_definite(shift)
    if ksp.getType() == (kinds.MINRES if is_definite else kinds.CG) and "ksp_type" not in (
        parse_petsc_options(system.options.petsc)
    ):
        ksp.setType(kinds.CG if is_definite else kinds.MINRES)
        ksp.setNormType(norms.UNPRECONDITIONED if is_definite else norms.PRECONDITIONED)
        with inserted_options(_ANY_SOLUTION):  # petsc4py has no other way to set it.
            ksp.setFromOptions()


@collective
class Krylov:
    """The solver of stiffness · x = load. Its `pc` is what PETSc's options made of the PC."""

    def __init__(self, system: System, preconditioner: Preconditioner) -> None:
        self.comm = system.comm
        self._system = system
        self.preconditioner = preconditioner
        self._faults = system.context.faults
        options = system.options
        self._ksp = system.context.keep(conjugate_gradients(system.stiffness, "", "none"))
        preconditioner.install(self._ksp.getPC())
        self._ksp.setTolerances(options.rtol, 0, 1e8, options.max_iterations)
        self._ksp.setMonitor(self._monitor)
        suit_method(self._ksp, system)
        apply_user_options(self._ksp, options)
        self._is_definite = system.is_definite()
        self.pc = system.context.keep(self._ksp.getPC())
        self._rtol, _, _, self._max_iterations = self._ksp.getTolerances()
        self._residual = system.vector()
        self._step = system.vector()
        self._history: list[float] = []
        self._heartbeat = Heartbeat(self.comm)

    def solve(
        self, load: PETSc.Vec, x: PETSc.Vec, is_guess: bool = False, rtol: float | None = None
    ) -> Convergence:
        """Set x to the solution, starting from x if that `is_guess`, and spoil the load."""
        if (largest := load.norm(PETSc.NormType.INFINITY)) == 0 or not is_guess:
            x.zeroEntries()
        if largest == 0:
            return Convergence([0.0])
        for vector in (load, x):  # Otherwise an inner product might overflow.
            vector.array[:] /= largest
        convergence = self._iterate(load, x, is_guess, rtol or self._rtol)
        x.scale(largest)
        return convergence

    @cached_property
    def _fallback(self) -> "Krylov | None":
        definite = self._system.made_definite()
        return Krylov(definite, self.preconditioner) if definite else None

    def _iterate(self, load: PETSc.Vec, x: PETSc.Vec, is_guess: bool, rtol: float) -> Convergence:
        """Run CG, and again on the true residual if that is not what the recurrence says."""
        load_norm = load.norm()
        margin = 1 if self._is_definite else _MINRES_MARGIN
        load.copy(self._residual)
        residuals = [self._true_residual(load, x) / load_norm if is_guess else 1.0]
        while not residuals[-1] <= rtol:  # A NaN goes on, to be reported.
            start = residuals[-1]
            self._history = []
            left = self._max_iterations + 1 - len(residuals)
            self._ksp.setTolerances(rtol=margin * rtol / start, max_it=left)
            try:
                self._ksp.solve(self._residual, self._step)
            finally:
                self._system.operator.allow_error(0)
            self._faults.raise_any()
            residuals += [start * norm / (self._history[0] or 1) for norm in self._history[1:]]
            reason = self._ksp.getConvergedReason()
            # PETSc notices a curvature that changes sign, but not one that is always negative.
            if reason > 0 and self._is_definite and self._step.dot(self._residual) < 0:
                reason = _Reason.DIVERGED_INDEFINITE_MAT
            if reason == _Reason.DIVERGED_INDEFINITE_MAT and self._fallback:
                residuals, diagnostics = self._fallback.solve(load, x, rtol=rtol)
                return Convergence(residuals, (MADE_DEFINITE, *diagnostics))
            if reason < 0:
                raise self._failure(reason, residuals)

            x.axpy(1, self._step)
            residuals[-1] = self._true_residual(load, x) / load_norm
            if residuals[-1] <= rtol:
                break
            if residuals[-1] > start / 2:
                return self._accept_rounding_floor(residuals)
            if len(residuals) > self._max_iterations:
                raise self._failure(_Reason.DIVERGED_MAX_IT, residuals)
        return Convergence(residuals)

    def _true_residual(self, load: PETSc.Vec, x: PETSc.Vec) -> float:
        self._system.stiffness.mult(x, self._residual)
        self._residual.aypx(-1, load)
        self._faults.raise_any()
        return self._residual.norm()

    def _accept_rounding_floor(self, residuals: list[float]) -> Convergence:
        text = f"the true residual stalls at {residuals[-1]:.2g}, above rtol = {self._rtol:g}"
        if self._rtol < Options.rtol or residuals[-1] > _WORST_ROUNDING_FLOOR:
            hint = "" if self._is_definite else ", or a c further from minus an eigenvalue"
            raise ConvergenceError(f"{text}; use a larger {option('rtol')}{hint}", residuals)
        warning = Diagnostic(Concern.ACCURACY, f"{text}, by rounding on so fine a grid")
        return Convergence(residuals, (warning,))

    def _failure(self, reason: int, residuals: list[float]) -> ConvergenceError:
        cause = {
            _Reason.DIVERGED_MAX_IT: f"raise {option('max_iterations')}, or {option('rtol')}",
            _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is indefinite",
            _Reason.DIVERGED_INDEFINITE_MAT: "the operator is indefinite; use "
            + option("kernel", "exact"),
        }.get(reason, f"PETSc gives KSPConvergedReason {reason}")
        if not self._is_definite:
            cause += "; c may be close to minus an eigenvalue"
        for diagnostic in self.preconditioner.diagnostics:
            if diagnostic.concern is Concern.INDEFINITE_PRECONDITIONER:
                cause = diagnostic.text
        return ConvergenceError(
            f"no convergence in {len(residuals) - 1} iterations (relative residual "
            f"{residuals[-1]:.2g}, rtol {self._rtol:g}): {cause}",
            residuals,
        )

    def _monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self._history.append(norm)
        relax(self._system, ksp, self._history)
        self._heartbeat(f"iteration {iteration}: residual {norm / (self._history[0] or 1):.1e}")
