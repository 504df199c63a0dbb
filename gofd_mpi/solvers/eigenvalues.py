"""The lowest eigenvalues of stiffness · x = λ mass · x, by SLEPc's generalised Davidson."""

import signal
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gofd_mpi.common.messages import Diagnostic, option
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import mode_warnings
from gofd_mpi.errors import ConvergenceError, GofdError, InputError, InstallationError
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.algebra import PREFIX, Action, Resources, Shell, naming_petsc_errors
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
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import MADE_DEFINITE, Convergence, Krylov, apply_user_options

# A block finds each copy of a repeated eigenvalue, where single vectors might miss one. By taste it
# has one vector more than is asked for, and the search space holds up to so many blocks.
_EXTRA_VECTORS = 1
_BLOCKS = 5
_RETUNINGS = (2, 5, 12)  # By taste, a negative c is preconditioned anew at these iterations.
_MIN_BLOCK = 5  # By taste, blocks count as this large there, so that a cluster fits in it.
_VECTORS_PER_EIGENVALUE = 3 * _BLOCKS + 4  # This is derived: each has two products beside it.
_TIE = 0.999  # By taste, an entry with this part of the largest size ties with it.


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


@collective
def solve_eigenproblem(
    system: System, krylov: Krylov, count: int, guesses: Sequence[PETSc.Vec] = ()
) -> tuple[list[MeshFunction], Report, tuple[Diagnostic, ...]]:
    """Return the lowest modes, the report that has their eigenvalues, and its diagnostics."""
    record = Record(system, krylov.preconditioner, "eigen")
    with record.solving():
        values, functions, convergence = _lowest_eigenpairs(system, krylov, count, guesses)
    record.diagnostics += convergence.diagnostics
    report = record.report(functions[0], convergence.residuals, eigenvalues=values)
    return functions, report, record.diagnostics


def _lowest_eigenpairs(
    system: System, krylov: Krylov, count: int, guesses: Sequence[PETSc.Vec]
) -> tuple[list[float], list[MeshFunction], Convergence]:
    """Return eigenvalues, functions of unit L² norm, and the course of the iteration."""
    if count > system.unknowns:
        raise InputError(
            f"k = {count} exceeds the {system.unknowns} unknowns; "
            f"use a finer mesh ({option('refine')})"
        )
    block = max(count + _EXTRA_VECTORS, _MIN_BLOCK)
    budget = system.budget
    length = system.unknowns / system.comm.size + 2 * _BLOCKS * block
    budget.limit.require(
        budget.bytes_per_rank(system.overlay) + 8 * _VECTORS_PER_EIGENVALUE * block * length,
        f"finding {count} eigenvalues",
        f"Use a smaller {option('k')}, a coarser mesh, or more nodes",
    )
    vectors = [system.vector() for _ in range(count)]
    product = system.vector()
    residuals: list[float] = []
    if system.unknowns < 3 * _BLOCKS * block:  # There are too few for the search space.
        values = _solve_densely(system, vectors)
    else:
        values, residuals = _iterate(system, krylov, vectors, guesses)
    if values[0] <= _floor(system) and (definite := system.made_definite()):
        values, functions, convergence = _lowest_eigenpairs(definite, krylov, count, guesses)
        return (
            values,
            functions,
            convergence._replace(diagnostics=(MADE_DEFINITE, *convergence.diagnostics)),
        )
    kinetic = []
    for value, vector in zip(values, vectors, strict=True):
        system.mass.mult(vector, product)
        vector.scale(_sign(system, vector) / np.sqrt(vector.dot(product)))
        kinetic.append(value - system.potential_energy(vector))
    functions = list(map(system.function, vectors))
    warnings = mode_warnings(system, kinetic, functions)
    return values, functions, Convergence(residuals, warnings)


def _floor(system: System) -> float:
    """Return a number below all eigenvalues, from which SLEPc counts them."""
    return min(0.0, global_min(system.comm, np.atleast_1d(system.reaction)))


def _sign(system: System, vector: PETSc.Vec) -> int:
    """Return the sign of the largest entry. Among near ties it is the same on any ranks."""
    entries = vector.array_r
    keys = system.space.keys()
    is_large = abs(entries) >= _TIE * global_max(system.comm, abs(entries))
    positive, negative = (
        global_min(system.comm, keys[is_large & x]) for x in (entries > 0, entries < 0)
    )
    return 1 if positive < negative else -1


def _solve_densely(system: System, vectors: list[PETSc.Vec]) -> list[float]:
    from scipy.linalg import eigh

    unit = system.vector()
    column = system.vector()
    owned = np.arange(*unit.getOwnershipRange())
    matrices = np.zeros((2, system.unknowns, system.unknowns))
    for index in range(system.unknowns):
        unit.array[:] = owned == index
        for dense, matrix in zip(matrices, (system.stiffness, system.mass), strict=True):
            matrix.mult(unit, column)
            dense[index, owned] = column.array_r
    system.context.faults.raise_any()
    matrices = global_sum(system.comm, matrices)
    values, columns = on_root(system.comm, lambda: eigh(*matrices))
    for vector, entries in zip(vectors, columns.T, strict=False):
        vector.array[:] = entries[owned]
    return values[: len(vectors)].tolist()


def _iterate(
    system: System, krylov: Krylov, vectors: list[PETSc.Vec], guesses: Sequence[PETSc.Vec]
) -> tuple[list[float], list[float]]:
    count = len(vectors)
    # SLEPc's residuals are relative to the eigenvalue only, so the mass must be near 1.
    length = max(float(system.grid.box.extent.min()), system.grid.spacing)
    unit = length ** (-2 * system.s)
    floor = _floor(system)
    eps = _make_solver(system, krylov.pc, count, unit, -floor)
    if floor:
        krylov.preconditioner.set_shift(-floor)
    residuals = [1.0]
    heartbeat = Heartbeat(system.comm)

    def monitor(_: Any, iteration: int, converged: int, values: Any, errors: np.ndarray) -> None:
        if floor and iteration in _RETUNINGS:
            # A narrow well's floor lies far below the eigenvalues, which are the better shift.
            krylov.preconditioner.set_shift(-floor - unit * values[0].real)
        residuals.append(float(max(errors[:count], default=residuals[-1])))
        heartbeat(f"iteration {iteration}: {converged} of {count} eigenvalues have converged")
        if global_any(system.comm, presses):
            presses.append(signal.SIGINT)
            eps.setTolerances(max_it=1)

    eps.setMonitor(monitor)
    with Resources() as resources:
        starts = [resources.keep(system.space.vector()) for _ in range(count + _EXTRA_VECTORS)]
        _set_starts(system, krylov.pc, starts, guesses)
        system.context.faults.raise_any()
        eps.setInitialSpace(starts)
    try:
        with (
            naming_petsc_errors(system.comm, GofdError, "SLEPc failed"),
            deferring_interrupts() as presses,
        ):
            eps.solve()
    except GofdError:
        system.context.faults.raise_any()  # A fault that was held back is the cause.
        raise
    system.context.faults.raise_any()
    if eps.getConverged() < count:
        raise ConvergenceError(
            f"only {eps.getConverged()} of {count} eigenvalues converged in "
            f"{eps.getIterationNumber()} iterations: raise {option('max_iterations')}, "
            f"or {option('rtol')}",
            residuals,
        )
    return [floor + unit * eps.getEigenpair(k, x).real for k, x in enumerate(vectors)], residuals


def _set_starts(
    system: System, pc: PETSc.PC, starts: list[PETSc.Vec], guesses: Sequence[PETSc.Vec]
) -> None:
    """Take the guesses, and then smoothed noise that is the same on any number of ranks."""
    keys = system.space.keys()
    noise = system.vector()
    for number, start in enumerate(starts):
        if number < len(guesses):
            guesses[number].copy(start)
        else:
            noise.array[:] = np.sin(1.0 + ((keys + 7919 * number) * 104729 % 1000003) ** 2.0)
            pc.apply(noise, start)
        start.scale(1 / (start.norm(PETSc.NormType.INFINITY) or 1))


def _make_solver(system: System, pc: PETSc.PC, count: int, unit: float, shift: float) -> Any:
    SLEPc = load_slepc(system.comm)
    measure = system.grid.spacing**system.mesh.dim
    energy = unit * measure
    stiffness = system.shell(_scaled(partial(system.apply_stiffness, shift=shift), 1 / energy))
    mass = system.shell(_scaled(system.mass.mult, 1 / measure))
    eps = system.context.keep(SLEPc.EPS().create(system.comm))
    eps.setOptionsPrefix(PREFIX)
    eps.setOperators(stiffness, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    block = count + _EXTRA_VECTORS
    eps.setDimensions(count, _BLOCKS * max(block, _MIN_BLOCK))
    eps.setTolerances(system.options.rtol, system.options.max_iterations)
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
    shell.setPythonContext(Shell(_scaled(pc.apply, energy), system.context.faults))
    apply_user_options(eps, system.options)
    return eps


def _scaled(action: Action, factor: float) -> Action:
    def scaled_action(x: PETSc.Vec, y: PETSc.Vec) -> None:
        action(x, y)
        y.scale(factor)

    return scaled_action
