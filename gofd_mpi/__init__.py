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
    MeshError,
    ResourceError,
)
from gofd_mpi.version import __version__

if TYPE_CHECKING:
    from gofd_mpi import shapes
    from gofd_mpi.api.mesh import Mesh
    from gofd_mpi.api.solution import Solution
    from gofd_mpi.api.solve import solve
    from gofd_mpi.api.solver import Solver
    from gofd_mpi.api.stiffness import stiffness
    from gofd_mpi.solver.report import Report

__all__ = [
    "ConvergenceError",
    "GofdError",
    "GofdWarning",
    "InputError",
    "InstallationError",
    "Mesh",
    "MeshError",
    "Report",
    "ResourceError",
    "Solution",
    "Solver",
    "__version__",
    "shapes",
    "solve",
    "stiffness",
]

_HOMES = {
    "Mesh": "api.mesh",
    "Report": "solver.report",
    "Solution": "api.solution",
    "Solver": "api.solver",
    "solve": "api.solve",
    "stiffness": "api.stiffness",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module("gofd_mpi.parallel.runtime")  # First, so that it can limit NumPy's threads.
    if name == "shapes":
        return import_module("gofd_mpi.shapes")
    return getattr(import_module(f"gofd_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
