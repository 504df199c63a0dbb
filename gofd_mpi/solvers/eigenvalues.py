"""The lowest eigenvalues of stiffness · x = λ mass · x, by SLEPc's generalised Davidson."""

import signal
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.errors import ConvergenceError, GofdError, InputError, InstallationError
from gofd_mpi.parallel.algebra import (
    PREFIX,
    Action,
    Resources,
    SymmetricShell,
    naming_petsc_errors,
)
from gofd_mpi.parallel.collective import (
    collective,
    global_any,
    global_max,
    global_min,
    global_sum,
    on_root,
)
from gofd_mpi.parallel.log import Heartbeat
from gofd_mpi.parallel.runtime import MPI, PETSc, start_petsc
from gofd_mpi.parallel.stopping import deferring_interrupts
from gofd_mpi.planning.footprint import Footprint
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.user_options import apply_user_options

# A block finds each copy of a repeated eigenvalue, where single vectors might miss one. It has one
# vector more than is asked for, and the search space holds this many blocks: fewer take more
# iterations, and more take memory.
_EXTRA_VECTORS = 1
_BLOCKS = 5
_MIN_BLOCK = 5  # The search space counts blocks as at least this large, so that a cluster fits.
# With a negative c, the preconditioner follows the lowest Ritz value at these iterations.
_RETUNINGS = (2, 5, 12)
_VECTORS_PER_EIGENVALUE = 3 * _BLOCKS + 4  # Each search vector has two products beside it.
# An entry with this fraction of the largest size ties with it. Nearer to 1, the solver's error
# would decide a mode's sign.
_TIE = 0.999


class Spectrum(NamedTuple):
    """Eigenvalues, their vectors with unit L² norm, and the residual of each iteration."""

    values: list[float]
    vectors: list[PETSc.Vec]
    residuals: list[float]


@collective
def load_slepc(comm: MPI.Comm) -> Any:
    """Return the SLEPc module, or say how to install it."""
    start_petsc(comm)
    try:
        import slepc4py.lib

        # slepc4py.init, or a plain import, adds a call at exit that all of PETSc's world must make.
        SLEPc = slepc4py.lib.ImportSLEPc()
        SLEPc._initialize([])
    except ImportError as error:
        raise InstallationError(
            f"eigenvalues need slepc4py ({error}). Load its module, or pip install slepc slepc4py. "
            "For Debian's python3-slepc4py-real, set SLEPC_DIR to its folder in /usr/lib/slepcdir"
        ) from error
    return SLEPc


def search_space(count: int) -> Footprint:
    """Return the memory of the search for this many eigenvalues: vectors, and dense matrices."""
    block = max(count + _EXTRA_VECTORS, _MIN_BLOCK)
    per_row = 8 * _VECTORS_PER_EIGENVALUE * block
    return Footprint(fixed=per_row * 2 * _BLOCKS * block, per_unknown=per_row)


@collective
def lowest_eigenpairs(solver: LinearSolver, count: int, guesses: Sequence[PETSc.Vec]) -> Spectrum:
    """Return the lowest eigenpairs of the solver's matrix. The run's context frees the vectors."""
    discretisation = solver.discretisation
    unknowns = discretisation.space.size
    if count > unknowns:
        raise InputError(
            f"k = {count} exceeds the {unknowns} unknowns; use a finer mesh ({option('refine')})"
        )
    block = max(count + _EXTRA_VECTORS, _MIN_BLOCK)
    vectors = [discretisation.vector() for _ in range(count)]
    residuals: list[float] = []
    if unknowns < 3 * _BLOCKS * block:  # There are too few for the search space.
        values = _solve_densely(solver.stiffness, vectors)
    else:
        values, residuals = _iterate(solver, vectors, guesses)
    solver.require_definite_correction(vectors[0])
    product = discretisation.vector()
    for vector in vectors:
        discretisation.mass.mult(vector, product)
        vector.scale(_sign(discretisation, vector) / np.sqrt(vector.dot(product)))
    return Spectrum(values, vectors, residuals)


def _sign(discretisation: Discretisation, vector: PETSc.Vec) -> int:
    """Return the sign of the largest entry. Among near ties it is the same on any ranks."""
    comm = discretisation.comm
    entries = vector.array_r
    keys = discretisation.space.keys()
    is_large = abs(entries) >= _TIE * global_max(comm, abs(entries))
    first_positive = global_min(comm, keys[is_large & (entries > 0)])
    first_negative = global_min(comm, keys[is_large & (entries < 0)])
    return 1 if first_positive < first_negative else -1


def _solve_densely(stiffness: Stiffness, vectors: list[PETSc.Vec]) -> list[float]:
    from scipy.linalg import eigh

    discretisation = stiffness.discretisation
    unknowns = discretisation.space.size
    unit = discretisation.vector()
    column = discretisation.vector()
    owned = np.arange(*unit.getOwnershipRange())
    actions = stiffness.apply, discretisation.mass.mult
    matrices = np.zeros((2, unknowns, unknowns))
    for index in range(unknowns):
        unit.array[:] = owned == index
        for dense, action in zip(matrices, actions, strict=True):
            action(unit, column)
            dense[index, owned] = column.array_r
    discretisation.context.faults.raise_any()
    matrices = global_sum(stiffness.comm, matrices)
    values, columns = on_root(stiffness.comm, lambda: eigh(*matrices))
    for vector, entries in zip(vectors, columns.T, strict=False):
        vector.array[:] = entries[owned]
    return values[: len(vectors)].tolist()


def _iterate(
    given: LinearSolver, vectors: list[PETSc.Vec], guesses: Sequence[PETSc.Vec]
) -> tuple[list[float], list[float]]:
    count = len(vectors)
    comm = given.comm
    discretisation = given.discretisation
    faults = discretisation.context.faults
    grid = discretisation.space.mesh.grid
    # SLEPc's residuals are relative to the eigenvalue only, so the mass must be near 1.
    unit = discretisation.operator.rate(max(float(grid.box.extent.min()), grid.spacing))
    # SLEPc counts the eigenvalues from this number, which lies below them all.
    floor = min(0.0, given.stiffness.min_potential())
    shifted = given.stiffness.shifted(-floor) if floor else given.stiffness
    solver = discretisation.context.keep(LinearSolver(shifted, given.preconditioner))
    eps = _make_solver(solver, count, unit)
    residuals = [1.0]
    heartbeat = Heartbeat(comm)

    def monitor(_: Any, iteration: int, converged: int, values: Any, errors: np.ndarray) -> None:
        if floor and iteration in _RETUNINGS:
            # A narrow well's floor lies far below the eigenvalues, which are the better shift.
            solver.set_operator(shifted, approximation=shifted.shifted(-unit * values[0].real))
        residuals.append(float(max(errors[:count], default=residuals[-1])))
        heartbeat(f"iteration {iteration}: {converged} of {count} eigenvalues have converged")
        if global_any(comm, presses):
            presses.append(signal.SIGINT)
            eps.setTolerances(max_it=1)

    eps.setMonitor(monitor)
    with Resources() as resources:
        starts = [
            resources.keep(discretisation.space.vector()) for _ in range(count + _EXTRA_VECTORS)
        ]
        _set_starts(solver, starts, guesses)
        faults.raise_any()
        eps.setInitialSpace(starts)
    try:
        with (
            naming_petsc_errors(comm, GofdError, "SLEPc failed"),
            deferring_interrupts() as presses,
        ):
            eps.solve()
    except GofdError:
        faults.raise_any()  # A fault that was held back is the cause.
        raise
    faults.raise_any()
    if eps.getConverged() < count:
        raise ConvergenceError(
            f"only {eps.getConverged()} of {count} eigenvalues converged in "
            f"{eps.getIterationNumber()} iterations: raise {option('max_iterations')}, "
            f"or {option('rtol')}",
            residuals,
        )
    return [floor + unit * eps.getEigenpair(k, x).real for k, x in enumerate(vectors)], residuals


def _set_starts(
    solver: LinearSolver, starts: list[PETSc.Vec], guesses: Sequence[PETSc.Vec]
) -> None:
    """Take the guesses, and then smoothed noise that is the same on any number of ranks."""
    keys = solver.discretisation.space.keys()
    noise = solver.discretisation.vector()
    for number, start in enumerate(starts):
        if number < len(guesses):
            guesses[number].copy(start)
        else:
            noise.array[:] = np.sin(1.0 + ((keys + 7919 * number) * 104729 % 1000003) ** 2.0)
            solver.pc.apply(noise, start)
        start.scale(1 / (start.norm(PETSc.NormType.INFINITY) or 1))


def _make_solver(solver: LinearSolver, count: int, unit: float) -> Any:
    SLEPc = load_slepc(solver.comm)
    discretisation = solver.discretisation
    mesh = discretisation.space.mesh
    options = discretisation.options
    measure = mesh.grid.spacing**mesh.dim
    energy = unit * measure
    stiffness = discretisation.matrix(_scaled(solver.stiffness.apply, 1 / energy))
    mass = discretisation.matrix(_scaled(discretisation.mass.mult, 1 / measure))
    eps = discretisation.context.keep(SLEPc.EPS().create(solver.comm))
    eps.setOptionsPrefix(PREFIX)
    eps.setOperators(stiffness, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    block = count + _EXTRA_VECTORS
    eps.setDimensions(count, _BLOCKS * max(block, _MIN_BLOCK))
    eps.setTolerances(options.rtol, options.max_iterations)
    # SLEPc's LOBPCG would take four products for each vector, where this takes one.
    eps.setType(SLEPc.EPS.Type.GD)
    eps.setGDBlockSize(block)
    eps.setGDInitialSize(block)
    eps.setGDRestart(2 * max(block, _MIN_BLOCK), block)

    transform = eps.getST()
    transform.setType(SLEPc.ST.Type.PRECOND)
    transform.setPreconditionerMat(stiffness)
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    shell = transform.getKSP().getPC()
    shell.setType(PETSc.PC.Type.PYTHON)
    shell.setPythonContext(
        SymmetricShell(_scaled(solver.pc.apply, energy), discretisation.context.faults)
    )
    apply_user_options(eps, options)
    return eps


def _scaled(action: Action, factor: float) -> Action:
    def scaled_action(x: PETSc.Vec, y: PETSc.Vec) -> None:
        action(x, y)
        y.scale(factor)

    return scaled_action
