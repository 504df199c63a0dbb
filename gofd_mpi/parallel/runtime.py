"""Start MPI and PETSc. The rest of the package imports both from here."""

import os
import sys
import time
from types import TracebackType

from gofd_mpi.errors import GofdError, InstallationError

__all__ = ["MPI", "PETSc"]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _use_one_blas_thread() -> None:
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    if "numpy" in sys.modules:  # Its BLAS has already read the environment.
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


_use_one_blas_thread()

try:
    import petsc4py
    from mpi4py import MPI

    petsc4py.init([])
    from petsc4py import PETSc
except (ImportError, RuntimeError, ValueError) as error:
    raise InstallationError(
        f"cannot load mpi4py and petsc4py ({error}). "
        "Run scripts/setup, or load the modules that provide them"
    ) from error


def _end_all_ranks_on_uncaught_exception() -> None:
    """Otherwise the failed rank waits in MPI_Finalize, and the others wait for it."""
    print_exception = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, GofdError) and MPI.COMM_WORLD.rank > 0:
            time.sleep(2 + 0.1 * min(MPI.COMM_WORLD.rank, 30))  # A lower rank prints it first.
        print_exception(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _end_all_ranks_on_uncaught_exception()
