"""Read .vtu and .vtp files, and their parallel forms.

meshio loses pieces and voxels, and refuses PolyData and the versions that VTK 9 and DOLFINx write.
"""

import base64
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read import parsing
from gofd_mpi.io.read.parsing import TRUNCATED, Stream, parse, read_plain, table, unsupported
from gofd_mpi.io.read.vtk_cells import in_sequence, mesh_of_cells
from gofd_mpi.io.read.vtk_library import read_with_vtk
from gofd_mpi.mesh.repair.raw import RawMesh, join, whole

#: The cell data follows these lists in this order. Those of a PolyData each hold one cell type.
_LISTS = {"Cells": 0, "Verts": 2, "Lines": 4, "Polys": 7, "Strips": 6}
_COMPRESSORS = ("", "vtkZLibDataCompressor", "vtkLZMADataCompressor")
_NUMBER_TYPE = re.compile(r"(Int|UInt|Float)(8|16|32|64)")


def read_vtk_xml(path: Path) -> RawMesh:
    """Read all the pieces of one of VTK's XML files, in order."""
    return join([mesh for source in piece_files(path) for mesh in read_pieces(source)])


def piece_files(path: Path) -> list[Path]:
    """Return the files that a parallel file lists, or else that file itself."""
    if not re.search(rb"<Piece[^>]*Source", read_plain(path)):
        return [path]
    sources = [piece.get("Source") for piece in _File(path).pieces]
    return [parsing.companion(path, source) for source in sources if source] or [path]


def read_pieces(path: Path) -> list[RawMesh]:
    """Read the pieces that are in this one file."""
    file = _File(path)
    if file.root.get("compressor", "") not in _COMPRESSORS:
        return [read_with_vtk(path, "VTK XML")]
    return [file.mesh(piece) for piece in file.pieces]


class _File:
    def __init__(self, path: Path) -> None:
        data = read_plain(path)
        self.appended = b""
        self.is_raw = False
        if match := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            # Raw bytes are not XML.
            self.appended = data[match.end() :]
            self.is_raw = b"base64" not in match[1]
            data = data[: match.start()] + b"</VTKFile>"
        self.root = parsing.parse_xml(data)
        if not re.fullmatch("P?(UnstructuredGrid|PolyData)", self.root.get("type", "")):
            raise unsupported("XML other than a VTK UnstructuredGrid or PolyData")
        self.pieces = self.root.findall("*/Piece")
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.offsets = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}

    def mesh(self, piece: Element) -> RawMesh:
        count = int(piece.attrib["NumberOfPoints"])
        if not count:
            return RawMesh(np.empty((0, 3)), [])
        item = piece.findall("Points/DataArray")[0]
        points = table(self._array(item), count, int(item.get("NumberOfComponents", 3)))
        lists = []
        for tag, code in _LISTS.items():
            if size := int(piece.get(f"NumberOf{tag}", 0)):
                arrays = {k: whole(values) for k, values in self._arrays(piece.find(tag)).items()}
                types = np.full(size, code) if code else arrays["types"]
                ends = table(arrays["offsets"], size, 1)[:, 0]
                lists.append((arrays["connectivity"], ends, types))
        fields = self._arrays(piece.find("PointData"))
        ghosts = self._arrays(piece.find("CellData"), "vtkGhost")
        return mesh_of_cells(points, *in_sequence(lists), fields, ghosts)

    def _arrays(self, parent: Element | None, prefix: str = "") -> dict[str, np.ndarray]:
        items = [] if parent is None else parent.findall("DataArray")
        numeric = [item for item in items if _NUMBER_TYPE.fullmatch(item.get("type", ""))]
        named = {item.get("Name", ""): item for item in numeric}
        return {name: self._array(item) for name, item in named.items() if name.startswith(prefix)}

    def _array(self, item: Element) -> np.ndarray:
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            return parse(text)
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            end = min((offset for offset in self.offsets if offset > start), default=None)
            data = self.appended[start:end]
            data = data if self.is_raw else _from_base64(data.partition(b"<")[0])
        else:
            data = _from_base64(text.encode())
        return np.frombuffer(self._payload(data), self.order + _dtype(item.attrib["type"]))

    def _payload(self, data: bytes) -> bytes:
        """Return the bytes after a header of sizes, decompressed."""
        stream = Stream(data, self.order)
        size_type = _dtype(self.root.get("header_type", "UInt32"))
        compressor = self.root.get("compressor")
        if not compressor:
            (length,) = stream.integers(1, size_type)
            return stream.raw(length)
        if compressor == "vtkZLibDataCompressor":
            decompress = zlib.decompress
        else:
            from lzma import decompress  # type: ignore[assignment]
        count, _, _ = stream.integers(3, size_type)
        blocks = [stream.raw(size) for size in stream.integers(count, size_type)]
        try:
            return b"".join(map(decompress, blocks))
        except Exception as error:
            raise MeshError(f"{TRUNCATED}: {error}") from None


def _dtype(name: str) -> str:
    match = _NUMBER_TYPE.fullmatch(name)
    if not match:
        raise MeshError(f"{TRUNCATED}: {name!r} is not a type of number")
    return f"{match[1][0].lower()}{int(match[2]) // 8}"


def _from_base64(text: bytes) -> bytes:
    """Decode a header and its data, which are encoded together or each with its own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))
