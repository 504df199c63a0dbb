"""Read the surfaces of STL, OBJ, OFF and WKT files.

meshio reads only triangles from OFF, and fails on OBJ's shared normals and relative indices.
"""

import re
from pathlib import Path

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read import parsing
from gofd_mpi.io.read.parsing import (
    TRUNCATED,
    columns,
    grouped,
    parse,
    plain,
    read_bytes,
    read_text,
    split_lines,
    table,
    unsupported,
)
from gofd_mpi.io.read.shells import weld
from gofd_mpi.mesh.repair.raw import RawMesh

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(path: Path) -> RawMesh:
    """Read the triangles, with equal corners as one vertex, numbered as they first appear."""
    data = read_bytes(path)
    # A binary file has a header of 80 bytes, a count of 4 bytes, and then the facets.
    count = int.from_bytes(data[80:84], "little")
    # A binary file may start with "solid" too.
    if count and 0 <= len(data) - 84 - count * _FACET.itemsize < _FACET.itemsize:
        corners = np.frombuffer(data, _FACET, count, 84)["corners"].astype(float).reshape(-1, 3)
    else:
        text = plain(data).lower()
        if b"endsolid" not in text[text.rfind(b"endfacet") :]:
            raise MeshError(
                f"{TRUNCATED}: it has neither 'endsolid' nor the size that it announces"
            )
        numbers = parse(b" ".join(re.findall(rb"(?m)^\s*vertex\s(.*)", text)))
        corners = table(numbers, 3 * text.count(b"endfacet"), 3)
    return _welded(corners)


def read_obj(path: Path) -> RawMesh:
    """Read the faces and lines of all objects and groups in a Wavefront file."""
    points: list[list[str]] = []
    cells = []
    for keyword, *words in split_lines(re.sub(r"#.*|\\\n", " ", read_text(path))):
        if keyword == "v":
            points.append(words)
        elif keyword in ("f", "fo", "l", "p"):
            nodes = [word.partition("/")[0] for word in words]
            # A negative index counts back from the latest vertex.
            nodes = [str(len(points) + 1 + int(n)) if n.startswith("-") else n for n in nodes]
            if keyword == "l":
                cells += [("line", nodes[k : k + 2]) for k in range(len(nodes) - 1)]
            else:
                cells.append(("vertex" if keyword == "p" else _family(len(nodes)), nodes))
        elif keyword in ("curv", "surf", "call"):
            raise unsupported(f"OBJ's statement '{keyword}'", "Export polygons, in one file")
    if not points:
        raise MeshError("it has no vertices, so it is not a Wavefront OBJ file")
    return RawMesh(columns(points, min(len(points[0]), 3)), grouped(cells, first=1))


def read_off(path: Path) -> RawMesh:
    """Read a Geomview file, without the colours and normals that may follow a vertex or face."""
    text = re.sub(r"#.*", "", read_text(path))
    head = re.match(r"\s*(?:(?:ST)?C?N?OFF)?\s*(\d+)\s+(\d+).*", text)
    if not head:
        raise unsupported("an OFF file that is binary, or has other than three coordinates,")
    vertices = int(head[1])
    faces = int(head[2])
    rows = split_lines(text[head.end() :])
    if len(rows) != vertices + faces:
        # Without colours, the lines may break anywhere.
        stream = parsing.Stream(text[head.end() :])
        points = stream.take(3 * vertices).reshape(-1, 3)
        runs = parsing.records(stream.rest("i8"), lambda head: (slice(0, 1), 1 + head[0]))
        parsing.require_count(faces, sum(map(len, runs)), "faces")
        return RawMesh(points, [(_family(run[0, 0]), run[:, 1:]) for run in runs])
    if any(len(row) <= int(row[0]) for row in rows[vertices:]):
        raise MeshError(f"{TRUNCATED}: a face has fewer vertices than it announces")
    cells = [(_family(int(size)), nodes[: int(size)]) for size, *nodes in rows[vertices:]]
    return RawMesh(columns(rows[:vertices], 3), grouped(cells))


def _family(corners: int) -> str:
    return {1: "vertex", 2: "line"}.get(corners, "polygon")


def read_wkt(path: Path) -> RawMesh:
    """Read the triangles of all the TINs in a file of well-known text."""
    text = read_text(path).upper()
    known = {"TIN", "TRIANGLE", "GEOMETRYCOLLECTION", "SRID", "EMPTY", "TINZ", "TINZM"}
    if others := sorted(set(re.findall(r"[A-Z]{3,}", text)) - known):
        remedy = "Give a TIN, which is a mesh, or one POLYGON or MULTIPOLYGON to be meshed"
        raise unsupported(f"WKT's {others[0]}", remedy)
    rings = [ring.split(",") for ring in re.findall(r"\(([^()]*)\)", text)]
    if text.count("(") != text.count(")") or any(len(ring) != 4 for ring in rings):
        raise MeshError(f"{TRUNCATED}: its brackets or triangles do not close")
    corners = [corner.split() for ring in rings for corner in ring[:3]]
    is_flat = re.search(r"\bM\b", text) or any(len(corner) == 2 for corner in corners)
    return _welded(columns(corners, 2 if is_flat else 3))


def _welded(corners: np.ndarray) -> RawMesh:
    """Return the mesh whose triangles have these corners, three by three."""
    if not len(corners) or not np.isfinite(corners).all():
        raise MeshError("it has no triangles, or a coordinate that is NaN or infinite")
    points, numbers = weld(corners)
    return RawMesh(points, [("triangle", numbers.reshape(-1, 3))])
