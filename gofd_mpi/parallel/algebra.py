"""PETSc objects made from NumPy and SciPy ones, and the list that frees them."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled.assembly import split_rows
from gofd_mpi.errors import ConvergenceError, GofdError, InputError
from gofd_mpi.parallel.collective import Faults, collective, fail_together, global_sum, offset
from gofd_mpi.parallel.runtime import MPI, PETSc, abort_with

T = TypeVar("T")

#: An action sets its second vector from its first.
Action = Callable[[PETSc.Vec, PETSc.Vec], object]

PREFIX = "gofd_"

# Seconds that a rank on which PETSc fails waits for the others to fail too. Too short a wait turns
# a common error into an abort, and a longer one delays the abort.
_PATIENCE = 5
_UNCLOSED = MPI.Comm.Create_keyval()


class Resources(ExitStack):
    """A list of PETSc objects and plans, which are freed only when all ranks call `close`."""

    def keep(self, resource: T) -> T:
        """Take charge of a PETSc object, or of anything with a `close` method."""
        owned: Any = resource
        self.callback(owned.destroy if isinstance(owned, PETSc.Object) else owned.close)
        return resource


@collective
def close_when_dropped(comm: MPI.Comm, owner: object, resources: Resources) -> None:
    """Free the resources of earlier owners that all ranks have dropped, and watch this one.

    Garbage collection comes at different times on different ranks, so it cannot do collective
    work itself.
    """
    watched = comm.Get_attr(_UNCLOSED) or []
    holders = global_sum(comm, np.array([alive() is not None for alive, _ in watched], int))
    for (_, earlier), count in zip(watched, holders, strict=True):
        if count == 0:
            earlier.close()
    kept = [entry for entry, count in zip(watched, holders, strict=True) if count]
    comm.Set_attr(_UNCLOSED, [*kept, (weakref.ref(owner), resources)])


@collective
def aij(comm: MPI.Comm, rows: csr_matrix, columns: np.ndarray, owned_columns: int) -> PETSc.Mat:
    """Make an AIJ matrix of this rank's `rows`.

    Local column j becomes global column ``columns[j]``, or is left out where that is negative.
    """
    first = offset(comm, owned_columns)
    numbers = np.ascontiguousarray(columns, PETSc.IntType)
    with fail_together(comm):
        blocks = split_rows(*compressed(rows), numbers, first, first + owned_columns)
    # Given the two blocks that it stores, PETSc makes no copy.
    sizes = ((rows.shape[0], None), (owned_columns, None))
    matrix = PETSc.Mat().createAIJWithArrays(sizes, blocks, comm=comm)
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)  # They slow down rows so short.
    return matrix


def compressed(rows: csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the starts, columns and entries of a matrix, as the compiled loops take them."""
    return (
        np.ascontiguousarray(rows.indptr, np.int64),
        np.ascontiguousarray(rows.indices, np.int32),
        np.ascontiguousarray(rows.data, np.float64),
    )


class SymmetricShell:
    """The context of a symmetric Python matrix or preconditioner, ``action(x, y)``.

    A failure must not leave the other ranks waiting. The action holds it in `faults` and goes on
    communicating, and the NaN that comes out instead stops the iteration on all ranks.
    """

    def __init__(self, action: Action, faults: Faults) -> None:
        self._action = action
        self._faults = faults

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            self._action(x, y)
        except Exception as error:
            if x.comm.size > 1:  # This rank is out of step, and cannot tell the others.
                abort_with(error)
            self._faults.first = error
        if self._faults.first:
            y.array[:] = np.nan

    multTranspose = apply = applyTranspose = mult


class ShellMatrix(PETSc.Mat):
    """A matrix that has only an action. petsc4py would crash if asked for its entries."""

    def getValuesCSR(self) -> NoReturn:
        raise InputError('this matrix stores no entries; convert("dense", PETSc.Mat()) finds them')

    getRowIJ = getValuesCSR


@collective
def shell_matrix(comm: MPI.Comm, owned: int, context: SymmetricShell) -> PETSc.Mat:
    """Return a symmetric matrix with `owned` rows on this rank."""
    matrix = ShellMatrix().createPython(((owned, None), (owned, None)), context, comm=comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


@collective
def conjugate_gradients(matrix: PETSc.Mat, name: str, preconditioner: str) -> PETSc.KSP:
    """Return CG that tests the unpreconditioned residual, with the prefix ``gofd_NAME``."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(PREFIX + name)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.getPC().setType(preconditioner)
    return ksp


@collective
def solve_checked(
    ksp: PETSc.KSP, right: PETSc.Vec, x: PETSc.Vec, what: str, may_run_out: bool = False
) -> None:
    """Solve, and raise if that fails. With `may_run_out`, an unfinished iteration will do."""
    ksp.solve(right, x)
    reason = ksp.getConvergedReason()
    if reason < 0 and not (may_run_out and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
        raise ConvergenceError(
            f"{what} failed (KSPConvergedReason {reason}); look for nearly flat cells in the mesh"
        )


@collective
@contextmanager
def naming_petsc_errors(comm: MPI.Comm, kind: type[GofdError], what: str) -> Iterator[None]:
    """Run a block of PETSc's that communicates, and raise its failure as this kind of error.

    PETSc may fail on one rank only, as when rank 0 cannot open a viewer's file. The others are then
    out of reach, so unless they fail too, the run is aborted.
    """
    private = comm.Dup()
    try:
        yield
    except PETSc.Error as error:
        detail = str(error).strip().splitlines()[-1].partition("] ")[2]
        request = private.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                abort_with(kind(f"{what}: {detail}"))
        raise kind(f"{what}: {detail}") from None
    finally:
        private.Free()


@contextmanager
def inserted_options(options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database under our prefix, and take them out again."""
    database = PETSc.Options(PREFIX)
    before = {name: database.getString(name, "") for name in options if name in database}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value
