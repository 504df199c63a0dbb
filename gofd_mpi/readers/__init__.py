"""Read mesh and geometry files, on one rank."""

from gofd_mpi.readers.formats import read_mesh
from gofd_mpi.readers.raw import RawMesh

__all__ = ["RawMesh", "read_mesh"]
