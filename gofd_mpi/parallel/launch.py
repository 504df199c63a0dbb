"""The threads of a rank, its abort, and diagnoses of a broken launch. Nothing here starts MPI."""

import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gofd_mpi.errors import InstallationError

_MPI_LIBRARY = re.compile(r"/\S*/lib(?:mpi|mpich|mpi_(?:cray|gnu|intel)\w*)\.so[.\d]*$", re.M)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The pause before an abort, in which the launcher forwards this rank's output. A shorter one may
# lose the error message, and a longer one delays every abort.
_ABORT_DELAY_SECONDS = 0.5
_start_settings: dict[str, str] = {}


def use_one_blas_thread() -> None:
    """Limit BLAS to one thread, unless the user has chosen a number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    if "numpy" in sys.modules:  # Its BLAS has already read the environment.
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


def abort(world: Any, status: int) -> None:
    """End all ranks, after a pause in which what this one has printed can reach the user."""
    sys.stderr.flush()
    time.sleep(_ABORT_DELAY_SECONDS)  # MPICH's launcher drops the output that it has not yet read.
    world.Abort(status)


def launcher_rank() -> int | None:
    """Return the rank that mpirun or srun gave this process, if one of them started it."""
    for name in ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"):
        if os.environ.get(name, "").isdecimal():
            return int(os.environ[name])
    # SLURM's PMI-1 library, which Intel MPI loads from this path, goes by SLURM's own variables.
    if os.environ.get("I_MPI_PMI_LIBRARY") and _step_tasks(os.environ):
        return _number(os.environ, "SLURM_PROCID")
    return None


def require_startable() -> None:
    """Refuse srun without an interface now if the MPI is Open MPI, which would abort as it starts.

    Other MPIs may reach SLURM by PMI-1, which shows in no variable. They are judged once started.
    """
    try:
        if launcher_rank() is None:
            require_fitting_launcher(1, os.environ)
    except InstallationError:
        if _is_open_mpi():
            raise


def _is_open_mpi() -> bool:
    """Look for one of Open MPI's symbols through mpi4py's library, without starting MPI."""
    import ctypes
    from importlib.util import find_spec

    try:
        spec = find_spec("mpi4py.MPI")
        return spec is not None and hasattr(ctypes.CDLL(spec.origin), "ompi_mpi_comm_world")
    except (ImportError, OSError):
        return False


def quick_start_settings(
    environment: Mapping[str, str], fabrics: Path = Path("/sys/class/infiniband")
) -> dict[str, str]:
    """Return variables that keep Open MPI from looking for what a run on one host cannot use.

    That search takes a third of a second. A user who has set any of them keeps all the defaults.
    """
    size = environment.get("OMPI_COMM_WORLD_SIZE")
    local_size = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    settings = {}
    if not any(name.startswith(("OMPI_COMM_", "PMI_", "PMIX_", "SLURM_")) for name in environment):
        # A lone process needs no network, and no daemon unless it starts other processes.
        settings = {"pml": "ob1", "btl": "self", "ess_singleton_isolated": "1"}
    elif size and size == local_size and not any(fabrics.glob("*")):
        settings = {"mtl": "^psm,psm2,ofi"}
    names = {f"OMPI_MCA_{name}" for name in ("pml", "mtl", *settings)}
    if names & set(environment):
        return {}
    return {f"OMPI_MCA_{name}": value for name, value in settings.items()}


def prefer_quick_start() -> None:
    """Have MPI start with the `quick_start_settings`. The program must not use MPI to spawn."""
    _start_settings.update(quick_start_settings(os.environ))


@contextmanager
def starting_mpi() -> Iterator[None]:
    """Put the preferred settings in the environment for a block, so that no child inherits them."""
    os.environ.update(_start_settings)
    try:
        yield
    finally:
        for name in _start_settings:
            del os.environ[name]


def unloadable(error: Exception) -> InstallationError:
    """Return the diagnosis of an import that failed."""
    remedy = (
        "Load the modules that provide it, or pip install mpi4py mpi4py-fft petsc petsc4py. "
        "For Debian's python3-petsc4py-real, set PETSC_DIR to its folder in /usr/lib/petscdir"
    )
    if "dtype size changed" in str(error) or "_ARRAY_API" in str(error):
        remedy = "It was compiled for another NumPy: install that release, or rebuild it"
    name = getattr(error, "name", None) or "a dependency"
    return InstallationError(f"cannot load {name} ({error}). {remedy}")


def require_one_mpi(memory_map: Path = Path("/proc/self/maps")) -> None:
    """Refuse a process that has loaded two MPI libraries, before either crashes it."""
    text = memory_map.read_text(errors="replace") if memory_map.exists() else ""
    libraries = sorted(set(_MPI_LIBRARY.findall(text)))
    if len(libraries) > 1:
        raise InstallationError(
            f"mpi4py and PETSc were built on different MPIs ({' and '.join(libraries)}). Rebuild "
            "mpi4py with PETSc's: MPICC=/path/to/mpicc pip install --force-reinstall "
            "--no-binary mpi4py mpi4py"
        )


def require_fitting_launcher(world_size: int, environment: Mapping[str, str]) -> None:
    """Refuse to be one of many tasks that each take themselves for rank 0 of 1."""
    if world_size > 1 or _number(environment, "GOFD_INDEPENDENT_TASKS"):
        return
    step_tasks = _step_tasks(environment)
    open_mpi_size = _number(environment, "OMPI_COMM_WORLD_SIZE")
    pmi_size = _number(environment, "PMI_SIZE")
    tasks = open_mpi_size or pmi_size or step_tasks
    if tasks > 1:
        remedy = "Use the mpirun of the MPI that mpi4py was built on"
        if step_tasks > 1:
            remedy = "Give srun this MPI's interface, as in srun --mpi=pmix (see srun --mpi=list)"
        raise InstallationError(
            f"{tasks} tasks were started, but MPI sees each as rank 0 of 1. {remedy}. "
            "If they are meant to run apart, set GOFD_INDEPENDENT_TASKS=1"
        )


def _step_tasks(environment: Mapping[str, str]) -> int:
    """Return how many tasks srun has started with this one, or 0."""
    # A batch script and an interactive shell hold an allocation's tasks, but run only one.
    is_shell = _number(environment, "SLURM_PTY_PORT")
    tasks = 0 if is_shell else _number(environment, "SLURM_STEP_NUM_TASKS")
    if not tasks and _number(environment, "SLURM_PROCID") > 0:
        return _number(environment, "SLURM_NTASKS")
    return tasks


def _number(environment: Mapping[str, str], name: str) -> int:
    value = environment.get(name, "")
    return int(value) if value.isdecimal() else 0
