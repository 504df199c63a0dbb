"""Write VTK's XML formats. Arrays are stored raw, as encoding them would take most of the time."""

import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from gofd_mpi.common.rows import padded
from gofd_mpi.errors import GofdError
from gofd_mpi.io.write.destination import atomic_with_index, folder_of, writing_together
from gofd_mpi.io.write.metadata import Metadata, stamp
from gofd_mpi.mesh.distribution import WholeMesh, oriented_cells
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective

_CELL_TYPES = {2: 3, 3: 5, 4: 10}  # VTK_LINE, VTK_TRIANGLE and VTK_TETRA, by number of corners.
_IDS = "vertex_id"


@collective
def write_pvtu(mesh: LocalMesh, path: Path, metadata: Metadata) -> None:
    """Write a piece for each rank that has cells, in a folder beside the index."""
    comm = mesh.comm
    folder = folder_of(path)
    has_cells = comm.allgather(len(mesh.cells) > 0)
    names = [f"{rank}.vtu" for rank in np.flatnonzero(has_cells)]
    fields = {**mesh.fields, _IDS: mesh.ids}
    piece = WholeMesh(mesh.embedding.to_file(mesh.points), oriented_cells(mesh), fields)

    root = vtk_file("PUnstructuredGrid", metadata)
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    point_data = SubElement(grid, "PPointData", _roles(fields))
    for name, values in fields.items():
        SubElement(point_data, "PDataArray", _description(name, values))
    points = SubElement(grid, "PPoints")
    SubElement(points, "PDataArray", _description("points", np.empty((0, 3))))
    for name in names:
        SubElement(grid, "Piece", Source=f"{folder.name}/{name}")

    own = folder / f"{comm.rank}.vtu" if has_cells[comm.rank] else None
    with writing_together(comm, folder):
        folder.mkdir(exist_ok=True)
    try:
        with (
            atomic_with_index(comm, path, xml_text(root), own) as draft,
            writing_together(comm, path),
        ):
            if draft:
                write_vtu(draft, piece, metadata)
    except GofdError:
        with suppress(OSError):
            folder.rmdir()  # The last rank to get here finds it empty, unless it has old pieces.
        raise
    if comm.rank == 0:
        with suppress(OSError):
            for old in folder.iterdir():
                if re.fullmatch(r"\d+\.vtu", old.name) and old.name not in names:
                    old.unlink()


def vtk_file(kind: str, metadata: Metadata) -> Element:
    """Return the root element of a VTK file."""
    order = f"{sys.byteorder.title()}Endian"
    attributes = {"type": kind, "version": "1.0", "byte_order": order, "header_type": "UInt64"}
    return Element("VTKFile", attributes, gofd=stamp(metadata))


def xml_text(root: Element) -> str:
    """Return a whole XML document."""
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def write_vtu(path: Path, whole: WholeMesh, metadata: Metadata) -> None:
    """Write a gathered mesh, or one rank's piece, as a .vtu file."""
    count, corners = whole.cells.shape
    index_type = np.int32 if max(whole.cells.size, len(whole.points)) < 2**31 - 4 else np.int64
    sections = {
        "PointData": whole.fields,
        "Points": {"points": padded(whole.points)},
        "Cells": {
            "connectivity": whole.cells.astype(index_type, copy=False).ravel(),
            "offsets": np.arange(corners, whole.cells.size + 1, corners, dtype=index_type),
            "types": np.full(count, _CELL_TYPES[corners], np.uint8),
        },
    }
    root = vtk_file("UnstructuredGrid", metadata)
    sizes = {"NumberOfPoints": str(len(whole.points)), "NumberOfCells": str(count)}
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(grid, "Piece", sizes)
    blocks = []
    for tag, arrays in sections.items():
        section = SubElement(piece, tag, _roles(arrays) if tag == "PointData" else {})
        for name, values in arrays.items():
            element = SubElement(section, "DataArray", _description(name, values))
            blocks.append((element, values))
    # meshio looks each block up by its offset while it rewrites the offsets, and for some sizes
    # finds the wrong one, unless the blocks are stored last to first.
    blocks.reverse()
    offset = 0
    for element, values in blocks:
        element.attrib.update(format="appended", offset=str(offset))
        offset += 8 + values.nbytes
    # The NUL marks where the raw blocks go.
    SubElement(root, "AppendedData", encoding="raw").text = "\n_\0\n"

    header, footer = xml_text(root).encode().split(b"\0")
    with open(path, "wb") as file:
        file.write(header)
        for _, values in blocks:
            file.write(values.nbytes.to_bytes(8, sys.byteorder))
            file.write(np.ascontiguousarray(values).data)
        file.write(footer)


def _description(name: str, values: np.ndarray) -> dict[str, str]:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    components = {"NumberOfComponents": str(values.shape[1])} if values.ndim > 1 else {}
    return {"type": f"{kind}{8 * values.itemsize}", "Name": name, **components}


def _roles(fields: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Have viewers colour by u from the start."""
    return {"Scalars": "u"} if "u" in fields else {}
