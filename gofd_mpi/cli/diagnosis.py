"""Checks of an installation, each with the remedy for its failure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module

import numpy as np

from gofd_mpi import shapes
from gofd_mpi.api.eigen import eigen
from gofd_mpi.api.solve import solve
from gofd_mpi.errors import GofdError, InstallationError
from gofd_mpi.operators.closed_forms import ball_mixed
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import MPI, PETSc

_DISK_EIGENVALUE = 2.006119033  # The lowest eigenvalue on the unit disk at s = ½.
# The bound on the errors of the two trial runs. Below their discretisation error it would fail a
# sound installation, and far above it a faulty one would pass.
_TOLERANCE = 2e-3
_IMPORTED_ON_USE = ("meshio", "h5py", "netCDF4", "matplotlib")


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. The installation is sound if all the required ones are ok."""

    name: str
    ok: bool
    required: bool
    detail: str


@collective
def diagnose(comm: MPI.Comm) -> list[Finding]:
    """Run every check, and return a finding for each."""
    checks: list[tuple[str, bool, Callable[[MPI.Comm], str]]] = [
        ("MPI", True, _describe_mpi),
        ("PETSc", True, lambda _: f"real, {8 * np.dtype(PETSc.IntType).itemsize}-bit indices"),
        ("threads", False, _count_threads),
        ("solve", True, _solve),
        *((name, True, partial(_import, name, name)) for name in _IMPORTED_ON_USE),
        ("gmsh", False, partial(_import, "gmsh", "gmsh, which needs libGLU")),
        ("eigen", False, _find_eigenvalue),
    ]
    findings = []
    for name, required, check in checks:
        try:
            findings.append(Finding(name, True, required, check(comm)))
        except GofdError as error:
            findings.append(Finding(name, False, required, str(error)))
    return findings


def _describe_mpi(comm: MPI.Comm) -> str:
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    library = MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0]
    return f"{library}; ranks: {comm.size}, hosts: {hosts}"


def _count_threads(comm: MPI.Comm) -> str:
    from threadpoolctl import threadpool_info

    counts = [pool["num_threads"] for pool in threadpool_info()]
    threads = int(global_max(comm, np.array([1, *counts])))
    if threads > 1 and comm.size > 1:
        raise InstallationError(f"BLAS has {threads} threads a rank; set OMP_NUM_THREADS=1")
    return f"{threads} a rank"


def _solve(comm: MPI.Comm) -> str:
    f, exact = ball_mixed(2, 0.5)
    u = solve(shapes.disk(0.05, comm=comm), 0.5, f)
    error = u.l2_error(exact)
    if not error < _TOLERANCE:  # NaN fails too.
        raise InstallationError(
            f"the error on a disk is {error:.1e}, not below 2e-3; "
            "try another BLAS, or rebuild mpi4py-fft and PETSc"
        )
    return f"disk, {u.report.iterations} iterations, L2 error {error:.1e}"


def _find_eigenvalue(comm: MPI.Comm) -> str:
    value = eigen(shapes.disk(0.1, comm=comm), 0.5).values[0]
    if not abs(value / _DISK_EIGENVALUE - 1) < _TOLERANCE:
        raise InstallationError(f"the disk gives {value:.6g}; rebuild SLEPc on this PETSc")
    return f"disk, lowest eigenvalue {value:.5f}"


def _import(name: str, package: str, comm: MPI.Comm) -> str:
    with fail_together(comm):
        try:
            return str(import_module(name).__version__)
        except (ImportError, OSError, ValueError) as error:
            raise InstallationError(f"{error}; pip install {package}") from None
