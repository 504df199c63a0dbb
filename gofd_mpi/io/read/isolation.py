"""Run another project's reader in a child process.

On a damaged file such readers may print, exit, crash, loop, or allocate whatever a count says.
None of that may reach the MPI rank.
"""

import contextlib
import math
import os
import pickle
import re
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gofd_mpi.common.messages import NAMES_FLAGS
from gofd_mpi.errors import GofdError, InstallationError, MeshError
from gofd_mpi.io.read.parsing import CONVERT
from gofd_mpi.mesh.repair.raw import RawMesh

_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)
#: With these, a library built on MPI would take the child for a rank of the job.
_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "HYDRA_", "SLURM_")
_INHERITED = {kind: resource.getrlimit(kind) for kind in (resource.RLIMIT_CPU, resource.RLIMIT_AS)}

# A reader's allowances of CPU time and address space are base + rate · size. If too small they
# refuse a valid file, and if too large they let a damaged one run long or fill the memory.
_BASE_SECONDS = 4
_SECONDS_PER_BYTE = 5e-6
_BASE_MEMORY = 2**30
_MEMORY_PER_BYTE = 200


def isolated(reader: Callable[..., RawMesh], *arguments: Any) -> RawMesh:
    """Return ``reader(*arguments)``, run by a child in a folder of its own.

    The reader should call `limit` once it has imported what it needs.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    environment.update(OPENBLAS_NUM_THREADS="1", HDF5_USE_FILE_LOCKING="FALSE")
    search_path = [os.path.abspath(entry) for entry in sys.path]
    with tempfile.TemporaryDirectory(prefix="gofd-") as folder:
        child = subprocess.run(
            [sys.executable, "-c", _CHILD],
            input=pickle.dumps(search_path) + pickle.dumps((reader, arguments, NAMES_FLAGS.get())),
            capture_output=True,
            cwd=folder,
            env=environment,
            check=False,
        )
    if child.returncode == -signal.SIGXCPU:
        raise failure("its reader did not finish")
    if child.returncode or not child.stdout:
        text = re.sub(r"\x1b\[[\d;]*m", "", child.stderr.decode(errors="replace"))
        last_line = [line.rpartition("| ")[2] for line in text.strip().splitlines()[-1:]]
        cause = ": ".join([f"status {child.returncode}", *last_line])
        raise failure(f"its reader stopped ({cause})")
    result = pickle.loads(child.stdout)
    if isinstance(result, GofdError):
        raise result
    return result


def limit(size: float, seconds: float = _BASE_SECONDS) -> None:
    """Allow this child the time and memory that `size` bytes of data may need, from now on."""
    used_bytes = 0
    with contextlib.suppress(OSError):
        used_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    times = os.times()
    used_seconds = times.user + times.system
    limits = {resource.RLIMIT_CPU: used_seconds + seconds + _SECONDS_PER_BYTE * size}
    if used_bytes:
        limits[resource.RLIMIT_AS] = used_bytes + _BASE_MEMORY + _MEMORY_PER_BYTE * size
    for kind, amount in limits.items():
        soft, hard = _INHERITED[kind]
        maximum = 2**62 if soft == resource.RLIM_INFINITY else soft
        resource.setrlimit(kind, (min(math.ceil(amount), maximum), hard))


def unlimit() -> None:
    """Undo `limit`, for work that may rightly take long."""
    for kind, limits in _INHERITED.items():
        resource.setrlimit(kind, limits)


def describe(error: BaseException) -> MeshError:
    """Return a reader's own failure as a refusal."""
    detail = " ".join(str(error).split())[:200]
    name = type(error).__name__
    cause = f"{name}: {detail}" if detail else name
    return failure(f"its reader failed ({cause})")


def failure(what: str) -> MeshError:
    """Return the refusal after a failure that does not show whether the file is at fault."""
    return MeshError(f"{what}: the file is incomplete, or in a form that is not read. {CONVERT}")


def serve() -> None:
    """Run in the child process, taking the call from stdin and putting its result on stdout."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        reader, arguments, names_flags = pickle.load(sys.stdin.buffer)
        NAMES_FLAGS.set(names_flags)
        try:
            result = reader(*arguments)
        except GofdError as error:
            result = error
        except ImportError as error:
            result = InstallationError(f"reading this format needs a missing package: {error}")
        except (Exception, SystemExit) as error:
            result = describe(error)
        pickle.dump(result, answer, protocol=pickle.HIGHEST_PROTOCOL)
    # A library that has met a damaged file may crash while it shuts down.
    os._exit(0)
