"""Read one rank's part of an XDMF file with HDF5 data, or of a .pvtu file.

Each rank opens the files for itself, so h5py needs no MPI. Whatever goes wrong here is raised as
it is: the caller then reads the whole file on one rank, which gives the proper refusal.
"""

from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.isolation import isolated, limit
from gofd_mpi.io.read.parsing import parse
from gofd_mpi.io.read.vtk_xml import piece_files, read_pieces
from gofd_mpi.io.read.xdmf import EXTENSIONS, Document, setting
from gofd_mpi.io.read.zones import absorb
from gofd_mpi.mesh.repair.raw import Part, RawMesh, join, whole


def has_parts(path: Path) -> bool:
    """Return whether a file is in a format that several ranks can share out."""
    if path.suffix.lower() in EXTENSIONS:
        with suppress(Exception):
            return Document(path).uses_hdf5()
    return path.suffix.lower() == ".pvtu"


def files_of(path: Path) -> tuple[str, ...]:
    """Return the absolute names of a mesh file, and of the data files or pieces that it names."""
    files = {path}
    with suppress(Exception):
        if path.suffix.lower() == ".pvtu":
            files.update(piece_files(path))
        elif path.suffix.lower() in EXTENSIONS:
            document = Document(path)
            parents = [e for g in document.grids for e in (g.topology, g.geometry, *g.attributes)]
            items = [x for parent in parents for x in document.tree.children(parent, "DataItem")]
            for item in (inner for outer in items for inner in outer.iter("DataItem")):
                if setting(item, "Format") == "hdf" and not len(item):
                    files.add(document.dataset(item)[0])
    return tuple(sorted(str(file.absolute()) for file in files))


def read_part(path: Path, rank: int, ranks: int) -> Part:
    """Return a rank's block of the pieces of a .pvtu file, or of the rows of an XDMF file."""
    if path.suffix.lower() in EXTENSIONS:
        return Part(isolated(_read_rows, path, rank, ranks), stands_alone=False)
    files = piece_files(path)
    pieces = [mesh for file in files[_block(len(files), rank, ranks)] for mesh in read_pieces(file)]
    is_empty = not any(len(piece.points) for piece in pieces)
    return Part(RawMesh(np.empty((0, 1)), []) if is_empty else join(pieces), stands_alone=True)


def _block(count: int, rank: int, ranks: int) -> slice:
    return slice(count * rank // ranks, count * (rank + 1) // ranks)


def _read_rows(path: Path, rank: int, ranks: int) -> RawMesh:
    document = _Rows(path, rank, ranks)
    grids = [document.read(grid) for grid in document.grids]
    mesh = grids[0]
    for grid in grids:
        if grid.notices or not np.array_equal(grid.points, mesh.points):
            raise MeshError("its grids are not all on the same points")
        absorb(mesh, grid)
    # Every rank sees the same document, and must not count again what it leaves out.
    if rank == 0:
        mesh.ignored.update(document.ignored)
    return mesh


class _Rows(Document):
    """A document that reads only one rank's rows of each array."""

    def __init__(self, path: Path, rank: int, ranks: int) -> None:
        super().__init__(path)
        self._rank = rank
        self._ranks = ranks

    def _array(self, item: Element) -> np.ndarray:
        import h5py

        if setting(item, "Format") != "hdf" or setting(item, "ItemType") not in ("", "uniform"):
            raise MeshError("an array is not a plain HDF5 dataset")
        path, name = self.dataset(item)
        limit(path.stat().st_size)
        with h5py.File(path, "r") as file:
            dataset = file[name]
            shape = whole(parse(item.get("Dimensions", ""))).tolist() or dataset.shape
            # An array of one row may be a transposed field.
            if not 1 < shape[0] == dataset.shape[0] or np.prod(shape) != dataset.size:
                raise MeshError("an array does not have a row for each vertex or cell")
            rows = dataset[_block(shape[0], self._rank, self._ranks)]
        return rows.reshape(len(rows), *shape[1:])
