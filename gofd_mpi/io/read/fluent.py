"""Read Fluent's meshes, as text or binary, in which a cell is known only by its faces.

meshio takes the faces for the mesh, and VTK aborts on some meshes in 2D.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read import parsing
from gofd_mpi.io.read.parsing import TRUNCATED, Stream, records, require_count, table, unsupported
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, Labels, RawMesh

_HEAD = re.compile(rb'"[^"\n]*"|\(\s*(\d+)\s*\(([\s\da-fA-F]+)\)\s*(\(?)')
# Fluent's indices of the sections.
_NODES = 10
_CELLS = 12
_FACES = 13
_CELL_TREE = 58
_FACE_TREE = 59
_NOUNS = {_NODES: "nodes", _CELLS: "cells", _FACES: "faces"}
_TYPES = dict(enumerate(["triangle", "tetra", "quad", "hexahedron", "pyramid", "wedge"], 1))
#: (number of faces, total of their corners) gives a cell's family and the corners of its base.
_SHAPES = {
    (3, 6): ("triangle", 2),
    (4, 8): ("quad", 2),
    (4, 12): ("tetra", 3),
    (5, 16): ("pyramid", 4),
    (5, 18): ("wedge", 3),
    (6, 24): ("hexahedron", 4),
}
_POLYHEDRA = "a Fluent mesh with polyhedra, polygons or hanging nodes"
_REMEDY = "Export it as it was before the conversion or adaption"


def read_fluent(path: Path) -> RawMesh:
    """Read all the live cell zones; without any, read the faces."""
    labels = [np.empty(0, int)]
    points = []
    faces = []
    dead = []
    blocks: Blocks = []
    announced = {}
    found = Counter[int]()
    for index, head, body, precision in _sections(parsing.read_plain(path)):
        if index in (_CELL_TREE, _FACE_TREE):
            raise unsupported(_POLYHEDRA, _REMEDY)
        if index not in _NOUNS:
            continue
        zone, first, last, state, kind = [*head, 0, 0][:5]
        count = last - first + 1 if last or zone else 0
        if not zone and not body.strip():
            announced[index] = count
            continue
        found[index] += count
        if index == _NODES and count:
            values = Stream(body, "<" if precision else "").rest(f"f{precision or 8}")
            points.append(table(values, count, kind or len(values) // count))
            labels.append(np.arange(first, last + 1))
        elif index == _FACES:
            faces += _faces(_integers(body, 4 if precision else 0), count, kind)
        elif index == _CELLS and not state:
            dead.append((first, last))
        elif index == _CELLS and kind in _TYPES and len(body) > 2 * count + 2:
            # meshio writes the nodes of each cell here, and no faces.
            values = _integers(body, precision)
            size = FAMILIES[_TYPES[kind]][1]
            cells = values.reshape(-1, size)
            if len(cells) == count:
                blocks.append((_TYPES[kind], cells))
    for index, count in announced.items():
        if index != _CELLS or not faces:
            require_count(count, found[index], _NOUNS[index])
    if not points:
        raise MeshError(f"it has no nodes: it is not a Fluent mesh, or {TRUNCATED}")
    if any(rows[:, -2:].any() for rows in faces):
        blocks = _cells(faces, dead, announced.get(_CELLS, found[_CELLS]))
    elif not blocks:
        blocks = [("line" if rows.shape[1] == 4 else "polygon", rows[:, :-2]) for rows in faces]
    mesh = Labels(np.concatenate(labels)).mesh(np.concatenate(points), blocks)
    mesh.ignored["dead cell zone"] += len(dead)
    return mesh


def _sections(data: bytes) -> Iterator[tuple[int, list[int], bytes, int]]:
    """Yield each section's index, header and body, and the bytes in a real number if binary."""
    position = 0
    while match := _HEAD.search(data, position):
        position = match.end()
        end = position
        if not match[1]:
            continue
        binary, index = divmod(int(match[1]), 1000)
        if match[3]:
            mark = data.find(b"End of Binary Section" if binary else b")", position)
            end = data.rfind(b")", position, mark + 1)
            if end < 0:
                raise MeshError(f"{TRUNCATED}: its section {int(match[1])} does not end")
        body = data[position:end]
        position = end
        if binary and len(body) % 4:
            # A line end may stand on either side of the bytes.
            body = body.removeprefix(b"\n") if match[0].endswith(b"(") else body
            body = body[: len(body) - len(body) % 4]
        head = [int(word, 16) for word in match[2].split()]
        precision = 4 * max(binary - 1, 0)  # Sections 20xx are single, and 30xx double.
        yield index, head, body, precision


def _integers(body: bytes, size: int) -> np.ndarray:
    if size:
        return Stream(body, "<").rest(f"i{size}")
    return np.array([int(word, 16) for word in body.split()], np.int64)


def _faces(values: np.ndarray, count: int, kind: int) -> list[np.ndarray]:
    """Return arrays whose rows hold a face's nodes, and then the cell on either side or 0."""
    if kind in (2, 3, 4):
        return [table(values, count, kind + 2)]
    runs = [run[:, 1:] for run in records(values, lambda head: (slice(0, 1), 3 + head[0]))]
    require_count(count, sum(map(len, runs)), "faces in a zone")
    return runs


def _cells(faces: list[np.ndarray], dead: list[tuple[int, int]], announced: int) -> Blocks:
    """Return the cells that the faces enclose, but for those in the `dead` ranges of numbers."""
    if any(rows.shape[1] > 6 for rows in faces):
        raise unsupported(_POLYHEDRA, _REMEDY)
    sizes = np.concatenate([np.full(len(rows), rows.shape[1] - 2) for rows in faces])
    # The last corner is repeated up to four.
    corners = np.vstack([rows[:, np.minimum(range(4), rows.shape[1] - 3)] for rows in faces])
    owners = np.vstack([rows[:, -2:] for rows in faces]).ravel()
    require_count(announced or int(owners.max()), len(np.unique(owners[owners > 0])), "cells")
    for first, last in dead:
        owners[(first <= owners) & (owners <= last)] = 0
    # Entry k of `owners` belongs to face k // 2. Sorting brings the faces of each cell together.
    order = np.argsort(owners, kind="stable")[np.count_nonzero(owners <= 0) :]
    _, starts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    totals = np.add.reduceat(sizes[order // 2], starts)
    blocks = []
    for (count, total), (family, size) in _SHAPES.items():
        has_shape = (counts == count) & (totals == total)
        cell_faces = order[starts[has_shape, None] + np.arange(count)] // 2
        base_columns = (sizes[cell_faces] == size).argmax(axis=1)
        base_faces = cell_faces[np.arange(len(cell_faces)), base_columns]
        bases = corners[base_faces, :size]
        tops = _opposites(bases, corners[cell_faces])
        cells = np.hstack([bases, tops])[:, : FAMILIES[family][1]]
        blocks.append((family, cells[:, [0, 1, 3, 2]] if family == "quad" else cells))
    if sum(len(cells) for _, cells in blocks) < len(starts):
        raise unsupported(_POLYHEDRA, _REMEDY)
    return blocks


def _opposites(bases: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Follow the edge that leaves each corner of the (m, k) bases, among the (m, f, 4) faces."""
    result = np.zeros_like(bases)
    for shift in (1, -1):
        ends = np.roll(faces, shift, axis=2)
        leaves = (ends[..., None] != bases[:, None, None]).all(axis=3)
        for corner in range(bases.shape[1]):
            edges = np.nonzero(leaves & (faces == bases[:, corner, None, None]))
            result[edges[0], corner] = ends[edges]
    return result
