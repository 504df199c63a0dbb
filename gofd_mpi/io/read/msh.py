"""Read Gmsh's MSH 2, 4.0 and 4.1, as text or binary.

meshio fails on partitions, parametric nodes, SaveAll and 4.0, and puts node data on the wrong
nodes unless both come in the same order.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.parsing import TRUNCATED, Stream, decode, read_plain, records
from gofd_mpi.io.read.zones import dimension
from gofd_mpi.mesh.repair.raw import Blocks, Labels, RawMesh

#: The number of nodes, by family and by Gmsh's code of the element type.
_SIZES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "wedge": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
}
_TYPES = {code: (family, size) for family in _SIZES for code, size in _SIZES[family].items()}
#: For these node counts, Gmsh keeps the mid-edge nodes in these columns, listed in VTK's order.
_EDGE_NODES = {
    "tetra": ((10,), [4, 5, 6, 7, 9, 8]),
    "pyramid": ((13, 14), [5, 8, 10, 6, 7, 9, 11, 12]),
    "wedge": ((15, 18), [6, 9, 7, 12, 14, 13, 8, 10, 11]),
    "hexahedron": ((20, 27), [8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]),
}
ENTITIES = ("point", "curve", "surface", "volume")
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)


class RareVariant(MeshError):
    """The file is valid, but only Gmsh itself reads it."""


def read_msh(path: Path) -> RawMesh:
    """Read an MSH file, with the last time step of each scalar node view."""
    sections: dict[str, list[bytes]] = {}
    for name, body in _sections(read_plain(path)):
        sections.setdefault(name, []).append(body)
    if "MeshFormat" not in sections:
        raise RareVariant("it is in the MSH format 1")
    head, _, marker = sections["MeshFormat"][0].lstrip().partition(b"\n")
    version, binary, size = Stream(head).take(3)
    order = ""
    if binary:  # The marker is the integer 1, in the file's byte order.
        order = "<" if marker.startswith(b"\1") else ">"
    if not (2 <= version < 3 or 4 <= version <= 4.1) or "ParametricNodes" in sections:
        raise RareVariant(f"it is in a rare form of the MSH format {version:g}")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise MeshError(f"it has no ${name} section: it was not meshed, or is incomplete")

    # A section may come several times, with further nodes or elements, or as a mere copy.
    nodes = list(dict.fromkeys(sections["Nodes"]))
    elements = list(dict.fromkeys(sections["Elements"]))
    size_type = f"u{size:g}"
    meshed = []
    if version < 3:
        parts = [_nodes_2(body, order) for body in nodes]
        blocks = [block for body in elements for block in _elements_2(body, order)]
    else:
        # Gmsh calls 4.0 "4", but some other programs call 4.1 that.
        is_version_40 = False
        if version < 4.1:
            header = nodes[0].lstrip().partition(b"\n")[0]
            is_version_40 = bool(order) or len(header.split()) == 2
        parts = [_nodes_4(Stream(body, order), size_type, is_version_40) for body in nodes]
        for body in elements:
            meshed += _elements_4(Stream(body, order), size_type, is_version_40)
        blocks = [block for _, block in meshed]
    tags = np.concatenate([part_tags for part_tags, _ in parts])
    points = np.concatenate([part_points for _, part_points in parts])
    labels = Labels(tags)
    mesh = labels.mesh(points, blocks)
    dim = dimension(blocks)
    if meshed and "Entities" in sections:
        counts = Stream(sections["Entities"][0], order).integers(4, size_type)
        model_dim = max((k for k in range(4) if counts[k]), default=0)
        require_top_cells(model_dim, dim)
        if "PartitionedEntities" not in sections:
            saved = {tag for tag, block in meshed if dimension([block]) == dim}
            mesh.ignored[f"unsaved {ENTITIES[dim]}"] += max(counts[dim] - len(saved), 0)
    for body in sections.get("NodeData", []):
        _add_field(mesh, labels, body, order)
    return mesh


def in_vtk_order(family: str, cells: np.ndarray) -> tuple[str, np.ndarray]:
    """Return a block of Gmsh's cells, with their mid-edge nodes put in VTK's order."""
    sizes, columns = _EDGE_NODES.get(family, ((), []))
    if cells.shape[1] in sizes:
        cells = cells.copy()
        cells[:, min(columns) : max(columns) + 1] = cells[:, columns]
    return family, cells


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while match := _SECTION.search(data, position):
        name = match[1].decode()
        closing = b"$END" + match[1] if name.isupper() else b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise MeshError(f"{TRUNCATED}: its ${name} section does not end")
        yield name, data[match.end() : end]
        position = end + len(closing)


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise RareVariant(f"it has elements of the rare type {code}")
    return _TYPES[code]


def _labelled(count: bytes, body: bytes, width: int, order: str) -> tuple[np.ndarray, np.ndarray]:
    stream = Stream(body, order)
    result = stream.labelled(int(count), width)
    stream.finish()
    return result


def _nodes_2(section: bytes, order: str) -> tuple[np.ndarray, np.ndarray]:
    count, rows = section.lstrip().split(b"\n", 1)
    return _labelled(count, rows, 3, order)


def _elements_2(section: bytes, order: str) -> Blocks:
    def layout(head: list[int]) -> tuple[slice, int]:
        if order:  # A binary record is a group of elements of one type.
            return slice(0, 3), 3 + head[1] * (1 + head[2] + _type(head[0])[1])
        # A text record is one element: its number, type, count of tags, tags and nodes.
        return slice(1, 3), 3 + head[2] + _type(head[1])[1]

    count, body = section.lstrip().split(b"\n", 1)
    runs: dict[int, list[np.ndarray]] = {}
    for run in records(Stream(body, order).rest("i4"), layout):
        code = int(run[0, 0 if order else 1])
        rows = run[:, 3:].reshape(len(run) * run[0, 1], -1) if order else run
        runs.setdefault(code, []).append(rows[:, -_type(code)[1] :])
    blocks = [in_vtk_order(_type(code)[0], np.concatenate(rows)) for code, rows in runs.items()]
    _check_count(int(count), blocks)
    return blocks


def _nodes_4(stream: Stream, size: str, is_version_40: bool) -> tuple[np.ndarray, np.ndarray]:
    tags = [np.empty(0, int)]
    points = [np.empty((0, 3))]
    for _ in range(stream.integers(2 if is_version_40 else 4, size)[0]):
        first, second, parametric = stream.integers(3)
        (count,) = stream.integers(1, size)
        entity_dim = second if is_version_40 else first
        width = 3 + entity_dim if parametric else 3
        if is_version_40:
            labels, values = stream.labelled(count, width)
        else:
            labels = stream.take(count, size)
            values = stream.take(count * width)
        tags.append(labels)
        points.append(values.reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    stream: Stream, size: str, is_version_40: bool
) -> list[tuple[int, tuple[str, np.ndarray]]]:
    """Return the blocks, each after the tag of the entity that it meshes."""
    blocks = []
    block_count, total, *_ = stream.integers(2 if is_version_40 else 4, size)
    for _block in range(block_count):
        first, second, code = stream.integers(3)
        entity_tag = first if is_version_40 else second
        family, width = _type(code)
        (count,) = stream.integers(1, size)
        tag_type = "i4" if is_version_40 else size
        rows = stream.take(count * (1 + width), tag_type).reshape(count, 1 + width)
        blocks.append((entity_tag, in_vtk_order(family, rows[:, 1:])))
    stream.finish()
    _check_count(total, [block for _, block in blocks])
    return blocks


def _check_count(announced: int, blocks: Blocks) -> None:
    found = sum(len(cells) for _, cells in blocks)
    if found < announced:
        raise MeshError(f"{TRUNCATED}: it announces {announced:,} elements, but has {found:,}")


def require_top_cells(model: int, saved: int) -> None:
    """Refuse cells of a lower dimension than the model's: a flat side could pass for a domain."""
    if saved < model:
        raise MeshError(
            f"the model has a {ENTITIES[model]}, but only {ENTITIES[saved]}s were saved. "
            f"Add a Physical {ENTITIES[model].title()} in Gmsh and mesh in {model}D"
        )


def _add_field(mesh: RawMesh, labels: Labels, body: bytes, order: str) -> None:
    tags = []
    for _ in ("strings", "reals", "integers"):
        count, body = body.lstrip().split(b"\n", 1)
        *lines, body = body.split(b"\n", int(count))
        tags.append(lines)
    strings, _, integers = tags
    _, components, count, *_ = integers
    if strings and int(components) == 1:
        nodes, values = _labelled(count, body, 1, order)
        name = decode(strings[0]).strip().strip('"')
        field = mesh.fields.setdefault(name, np.full(len(mesh.points), np.nan))
        field[labels.indices(nodes)] = values[:, 0]
