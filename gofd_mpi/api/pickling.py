"""Pickles hold the bytes of a saved solution, and so have its format's version and migrations."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from gofd_mpi.data import exterior, formulas
from gofd_mpi.errors import InputError
from gofd_mpi.io import write as output
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.runtime import MPI

# The pickle of a sum of solutions with callable exterior data names the classes of those data. This
# module is loaded before any such name is looked up, and lets their earlier homes be found.
sys.modules["gofd_mpi.problems.exterior"] = exterior
sys.modules["gofd_mpi.discretisation.coefficients"] = formulas


def packed(function: MeshFunction, metadata: dict[str, Any], kind: str) -> bytes:
    """Return a function on one rank as bytes. The refusal on several calls it a `kind`."""
    if (ranks := function.mesh.comm.size) > 1:
        raise InputError(
            f"a {kind} that is spread over {ranks} ranks cannot be pickled. Save it with its "
            "method write, or make the mesh with comm=MPI.COMM_SELF so that each rank has its own"
        )
    with tempfile.TemporaryDirectory(prefix="gofd-") as folder:
        output.write_function(function, path := Path(folder, "pickled.npz"), metadata)
        return path.read_bytes()


def unpacked(data: bytes) -> tuple[MeshFunction, dict[str, Any]]:
    """Undo `packed`, on the calling rank alone."""
    with tempfile.TemporaryDirectory(prefix="gofd-") as folder:
        (path := Path(folder, "pickled.npz")).write_bytes(data)
        return output.load(MPI.COMM_SELF, path)[:2]
