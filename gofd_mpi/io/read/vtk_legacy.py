"""Read VTK's legacy format up to version 5.1.

meshio loses voxels, and refuses PolyData and some of what VTK 9 writes.
"""

import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.meshio_library import read_with_meshio
from gofd_mpi.io.read.parsing import (
    TRUNCATED,
    Stream,
    decode,
    parse,
    read_plain,
    records,
    require_count,
)
from gofd_mpi.io.read.vtk_cells import in_sequence, mesh_of_cells
from gofd_mpi.io.read.vtk_library import read_with_vtk
from gofd_mpi.mesh.repair.raw import RawMesh, whole

#: Each list of a PolyData holds cells of one type.
_POLYDATA = {"vertices": 2, "lines": 4, "polygons": 7, "triangle_strips": 6, "strips": 6}
_DTYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"idtype": "i4", "typeint32": "i4", "typeint64": "i8", "typeuint64": "u8"},
    **{"typeuint32": "u4", "typeuint8": "u1", "typeint8": "i1", "signed_char": "i1"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
}
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1}
_HEADER = re.compile(rb"\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)\s", re.IGNORECASE)
_POINTS = re.compile(rb"\bPOINTS\s+\d+\s+\w", re.IGNORECASE)
_LINE = re.compile(rb"\s*(.*)\n?")
_METADATA = re.compile(rb"\s*METADATA\s.*?(\n\s*\n|\Z)", re.DOTALL)


def read_vtk_legacy(path: Path) -> RawMesh:
    """Read an unstructured grid or PolyData. meshio reads structured kinds, and VTK the rest."""
    data = read_plain(path)
    header = _HEADER.search(data)
    if not header:
        raise MeshError(f"it has no DATASET: it is not a VTK file, or {TRUNCATED}")
    kind = header[2].decode().upper()
    if kind.startswith(("STRUCTURED", "RECTILINEAR")) and b"vtkGhost" not in data:
        with suppress(MeshError):
            return read_with_meshio("vtk", data)
    if kind not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        return read_with_vtk(path, "legacy VTK")
    start = _POINTS.search(data, header.end())
    if not start:
        raise MeshError(f"{TRUNCATED}: it has no POINTS")
    cursor = _Cursor(data[start.start() :], header[1].upper() == b"BINARY")
    _, count, kind = cursor.words()
    points = cursor.array(3 * int(count), kind).reshape(-1, 3)
    lists = []
    while (keyword := cursor.peek()) in ("cells", *_POLYDATA):
        connectivity, ends = _cell_list(cursor)
        if keyword != "cells":
            types = np.full(len(ends), _POLYDATA[keyword])
        elif cursor.peek() == "cell_types":
            types = whole(cursor.array(int(cursor.words()[1]), "int"))
        else:
            raise MeshError(f"{TRUNCATED}: no CELL_TYPES follow its CELLS")
        lists.append((connectivity, ends, types))
    if keyword not in ("", "point_data", "cell_data", "field"):
        raise MeshError(f"{TRUNCATED}: {keyword[:30]!r} follows its points or cells")
    arrays, unread = _attributes(cursor)
    if unread and b"vtkGhost" in cursor.data[cursor.position :]:
        return read_with_vtk(path, "legacy VTK")
    mesh = mesh_of_cells(points, *in_sequence(lists), arrays["point_data"], arrays["cell_data"])
    if unread:
        mesh.notices.append(f"Skipped the data from {unread[:30]!r} on: it is not all numbers.")
    return mesh


class _Cursor:
    """A reader of a legacy file's keywords, and of their arrays as text or big-endian bytes."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.data = data
        self.position = 0
        self.word_ends = None
        if not binary:
            blank = np.frombuffer(data + b" ", np.uint8) <= ord(" ")
            self.word_ends = np.flatnonzero(blank[1:] > blank[:-1]) + 1

    def words(self) -> list[str]:
        if metadata := _METADATA.match(self.data, self.position):
            self.position = metadata.end()
        line = next(_LINE.finditer(self.data, self.position))
        self.position = line.end()
        return decode(line[1]).split() or [""]

    def peek(self) -> str:
        position = self.position
        keyword = self.words()[0].lower()
        self.position = position
        return keyword

    def array(self, count: int, kind: str) -> np.ndarray:
        dtype = _DTYPES[kind.lower().removeprefix("vtk")]
        start = self.position
        if count <= 0:
            return np.empty(0)
        if self.word_ends is None:
            self.position += count * int(dtype[1])
            return Stream(self.data[start : self.position], ">").take(count, dtype)
        last = int(np.searchsorted(self.word_ends, start, side="right")) + count - 1
        if last >= len(self.word_ends):
            raise MeshError(f"{TRUNCATED}: it holds fewer numbers than it announces")
        self.position = int(self.word_ends[last])
        return parse(self.data[start : self.position])


def _cell_list(cursor: _Cursor) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of all cells, and where each cell ends."""
    count, size = map(int, cursor.words()[1:])
    if cursor.peek() == "offsets":
        offset_type = cursor.words()[1]
        ends = whole(cursor.array(count, offset_type))[1:]
        node_type = cursor.words()[1]
        return whole(cursor.array(size, node_type)), ends
    runs = records(whole(cursor.array(size, "int")), lambda head: (slice(0, 1), 1 + head[0]))
    runs.append(np.empty((0, 1), int))
    sizes = np.concatenate([run[:, 0] for run in runs])
    require_count(count, len(sizes), "cells")
    return np.concatenate([run[:, 1:].ravel() for run in runs]), np.cumsum(sizes)


def _attributes(cursor: _Cursor) -> tuple[dict[str, dict[str, np.ndarray]], str]:
    """Return the point and cell data, up to any array that cannot be read, and that one's name."""
    arrays: dict[str, dict[str, np.ndarray]] = {"point_data": {}, "cell_data": {}}
    current: dict[str, np.ndarray] = {}
    count = 0
    try:
        while keyword := cursor.peek():
            name = keyword  # It is reported if the next line fails.
            _, name, *rest = cursor.words()
            if keyword in arrays:
                current = arrays[keyword]
                count = int(name)
            elif keyword == "field":
                for _ in range(int(rest[0])):
                    name, components, tuples, kind = cursor.words()
                    current[unquote(name)] = cursor.array(int(components) * int(tuples), kind)
            elif keyword == "scalars":
                if cursor.peek() == "lookup_table":
                    cursor.words()
                width = int(rest[1]) if len(rest) > 1 else 1
                current[unquote(name)] = cursor.array(count * width, rest[0])
            elif keyword == "lookup_table":
                cursor.array(4 * int(rest[0]), "unsigned_char")
            elif keyword in ("color_scalars", "texture_coordinates"):
                kind = rest[1] if len(rest) > 1 else "unsigned_char"
                cursor.array(count * int(rest[0]), kind)
            else:
                cursor.array(count * _COMPONENTS[keyword], rest[0])
    except (KeyError, ValueError, IndexError):
        return arrays, name
    return arrays, ""
