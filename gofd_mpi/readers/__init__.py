"""Read mesh and geometry files, on one rank."""

from pathlib import Path

from gofd_mpi.readers.raw import RawMesh

__all__ = ["RawMesh", "read_mesh"]


def read_mesh(path: Path, h: float | None = None) -> RawMesh:
    """Read a mesh file, or mesh a geometry file with edges of about `h`."""
    import meshio

    mesh = meshio.read(path)
    return RawMesh(mesh.points, [(block.type, block.data) for block in mesh.cells])
