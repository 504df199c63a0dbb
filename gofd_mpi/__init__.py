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

__all__ = [
    "ConvergenceError",
    "GofdError",
    "GofdWarning",
    "InputError",
    "InstallationError",
    "Mesh",
    "MeshError",
    "ResourceError",
    "__version__",
    "shapes",
]

_HOMES = {
    "Mesh": "api.mesh",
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
