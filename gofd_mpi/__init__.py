"""Solve the fractional Laplacian on any mesh, on any number of MPI ranks.

Importing the package does not start MPI; the first use of a mesh or a solver does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gofd_mpi.errors import (
    ConvergenceError,
    GofdError,
    GofdWarning,
    InputError,
    InstallationError,
    Interrupted,
    MeshError,
    ResourceError,
)
from gofd_mpi.version import __version__

if TYPE_CHECKING:
    from gofd_mpi import shapes
    from gofd_mpi.api.apply import apply
    from gofd_mpi.api.eigen import Eigenpairs, eigen
    from gofd_mpi.api.heat import heat
    from gofd_mpi.api.kernel import stiffness
    from gofd_mpi.api.mesh import Mesh, adapt
    from gofd_mpi.api.solution import Solution
    from gofd_mpi.api.solve import solve
    from gofd_mpi.api.solver import Solver
    from gofd_mpi.reports.report import Report

__all__ = [
    "ConvergenceError",
    "Eigenpairs",
    "GofdError",
    "GofdWarning",
    "InputError",
    "InstallationError",
    "Interrupted",
    "Mesh",
    "MeshError",
    "Report",
    "ResourceError",
    "Solution",
    "Solver",
    "__version__",
    "adapt",
    "apply",
    "eigen",
    "heat",
    "shapes",
    "solve",
    "stiffness",
]

_HOMES = {
    "Eigenpairs": "api.eigen",
    "Mesh": "api.mesh",
    "Report": "reports.report",
    "Solution": "api.solution",
    "Solver": "api.solver",
    "adapt": "api.mesh",
    "apply": "api.apply",
    "eigen": "api.eigen",
    "heat": "api.heat",
    "solve": "api.solve",
    "stiffness": "api.kernel",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module("gofd_mpi.parallel.runtime")  # First, so that it can limit NumPy's threads.
    try:
        module = import_module(f"gofd_mpi.{_HOMES.get(name, name)}")
    except ImportError as error:
        raise import_module("gofd_mpi.parallel.launch").unloadable(error) from error
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
