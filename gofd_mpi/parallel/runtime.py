"""Start MPI, and PETSc once it is needed. The rest of the package imports both from here."""

import os
import sys
import time
import traceback
from types import TracebackType

from gofd_mpi.errors import GofdError, InputError, InstallationError
from gofd_mpi.parallel import launch

__all__ = ["MPI", "PETSc", "abort_with", "start_petsc"]

launch.use_one_blas_thread()
launch.require_startable()

try:
    import petsc4py
    import petsc4py.lib

    with launch.starting_mpi():
        from mpi4py import MPI

    petsc4py.lib.ImportPETSc()  # Loads its libraries, and starts nothing.
    launch.require_one_mpi()
    from petsc4py import PETSc
except (ImportError, RuntimeError, ValueError) as error:
    raise launch.unloadable(error) from error

launch.require_fitting_launcher(MPI.COMM_WORLD.size, os.environ)
if PETSc.ScalarType.__name__ not in ("float64", "double"):
    raise InstallationError(
        f"PETSc was built for {PETSc.ScalarType.__name__}; set PETSC_DIR to a real, "
        "double-precision build"
    )
if not PETSc.Sys.isInitialized():
    # A script that imports PETSc itself expects that to start it, as only a first import does.
    del sys.modules["petsc4py.PETSc"]
    del petsc4py.PETSc


def start_petsc(comm: MPI.Comm) -> None:
    """Start PETSc on the ranks of a communicator, which must all call this.

    Starting it on the world takes every rank, so in any other case each rank starts it alone.
    Its objects can still live on any communicator.
    """
    is_started = PETSc.Sys.isInitialized()
    is_world = comm.size == MPI.COMM_WORLD.size and not comm.allreduce(int(is_started))
    if not is_started:
        # PETSc's handlers would report a closed pipe or a plain SIGTERM as a crash.
        petsc4py.init(["gofd", "-no_signal_handler"], comm=None if is_world else MPI.COMM_SELF)
        del PETSc.Options()["no_signal_handler"]
    if MPI.Comm.Compare(comm, PETSc.COMM_WORLD.tompi4py()) != MPI.UNEQUAL:
        # PETSc ends with a collective call, but only on the ranks that still have an object. One
        # that a traceback holds on a single rank would hang it. This gives every rank one.
        PETSc.Viewer.STDOUT(PETSc.COMM_WORLD)
    if is_world:
        reason = comm.bcast(_log_view_error() if comm.rank == 0 else None)
        if reason:
            del PETSc.Options()["log_view"]
            raise InputError(reason)


def _log_view_error() -> str | None:
    """Check the file of -log_view, which PETSc opens as it ends, when a failure would hang."""
    viewer = PETSc.Options().getString("log_view", "")  # It has the form type:file:format.
    name = f"{viewer}:".split(":")[1]
    if not name or os.access(os.path.dirname(name) or ".", os.W_OK):
        return None
    return f"-log_view cannot write {name}: its directory is missing or read-only"


def abort_with(error: BaseException) -> None:
    """Print a failure that the other ranks cannot know of, and end them all."""
    traceback.print_exception(error)
    launch.abort(MPI.COMM_WORLD, 2 if isinstance(error, InputError) else 1)


def _end_all_ranks_on_uncaught_exception() -> None:
    """Abort, since the failed rank would wait in MPI_Finalize, and the others would wait for it."""
    print_exception = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, GofdError) and MPI.COMM_WORLD.rank > 0:
            time.sleep(2 + 0.1 * min(MPI.COMM_WORLD.rank, 30))  # A lower rank prints it first.
        print_exception(kind, error, trace)
        sys.stdout.flush()
        launch.abort(MPI.COMM_WORLD, 1)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _end_all_ranks_on_uncaught_exception()
