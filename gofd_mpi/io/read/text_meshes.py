"""Read the text formats of Medit, FreeFEM, MFEM, Triangle and TetGen."""

import re
from pathlib import Path

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.mfem_nodes import curved_cells
from gofd_mpi.io.read.parsing import (
    TRUNCATED,
    Stream,
    companion,
    parse,
    read_text,
    records,
    require_count,
    table,
    unsupported,
)
from gofd_mpi.io.read.zones import dimension
from gofd_mpi.mesh.repair.families import EDGES, FACES, FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, Labels, RawMesh, whole

_MEDIT_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrangles": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}
_OTHER_MEDIT_CELLS = re.compile(r"(edges|tri|quad|tet|pyr|pri|hex)[a-z]*\d+|\w*poly\w+")


def read_medit(path: Path) -> RawMesh:
    """Read a Medit file. Sections that hold no vertices or cells are skipped."""
    text = re.sub(r'#.*|"[^"\n]*"', "", read_text(path))
    _, *pieces = re.split(r"\s(?!(?i:nan|inf))([A-Za-z]{3}\w*)", "\n" + text)
    dim = 0
    points = None
    blocks = []
    keywords = [keyword.lower() for keyword in pieces[::2]]
    if keywords.count("vertices") > 1:
        raise unsupported("a Medit file with several meshes", "Give each a file of its own")
    for keyword, body in zip(keywords, pieces[1::2], strict=True):
        if keyword == "dimension":
            (dim,) = Stream(body).integers(1)
        elif keyword == "vertices":
            points = _without_references(body, dim)
        elif keyword in _MEDIT_CELLS:
            family, size = _MEDIT_CELLS[keyword]
            blocks.append((family, whole(_without_references(body, size)) - 1))
        elif _OTHER_MEDIT_CELLS.fullmatch(keyword) and parse(body)[:1].any():
            raise unsupported(f"Medit's cell type '{keyword}'")
    if points is None:
        raise MeshError(f"it has no Vertices: it is not a Medit mesh, or {TRUNCATED}")
    if "end" in keywords:
        return RawMesh(points, blocks)
    # SfePy's files have no End. One that was cut between sections has vertices left over.
    top = [cells.ravel() for kind, cells in blocks if FAMILIES[kind][0] == dimension(blocks)]
    if not top or len(np.unique(np.concatenate(top))) < len(points):
        raise MeshError(f"{TRUNCATED}: it has no End, and its cells do not use all its vertices")
    return RawMesh(points, blocks, notices=["The file has no End, but its cells use every vertex."])


def read_freefem(path: Path) -> RawMesh:
    """Read what FreeFEM's savemesh writes: three counts, then the three tables."""
    text = read_text(path)
    values = parse(text)
    vertices, count, facets = whole(values[:3]).tolist()
    first_vertex = text.strip().split("\n", 2)[1].split()  # Its coordinates, and a label.
    dim = 3 if len(first_vertex) == 4 else 2
    cells_start = 3 + (dim + 1) * vertices
    end = len(values) - (dim + 1) * facets
    cells = whole(table(values[cells_start:end], count, dim + 2)[:, :-1]) - 1
    points = table(values[3:cells_start], vertices, dim + 1)[:, :-1]
    return RawMesh(points, [("triangle" if dim == 2 else "tetra", cells)])


def _without_references(body: str, width: int) -> np.ndarray:
    stream = Stream(body)
    (count,) = stream.integers(1)
    return table(stream.rest(), count, width + 1)[:, :width]


_MFEM_CELLS = dict(
    enumerate(["vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"])
)
_MFEM_REMEDY = "Save it with PrintVTU"
_MFEM_NODES = re.compile(
    r"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*(\d)\s+Ordering:\s*([01])"
)


def read_mfem(path: Path) -> RawMesh:
    """Read an MFEM mesh. Only the corners of curved cells become its points."""
    header, _, text = re.sub(r"#.*", "", read_text(path)).strip().partition("\n")
    if not re.fullmatch(r"MFEM mesh v1\.[023]\s*", header):
        raise unsupported(f"the format '{header[:40]}'", _MFEM_REMEDY)
    _, *pieces = re.split(r"\n\s*([a-z]\w{3,})[ \t]*(?=\n|$)", "\n" + text)
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    if "elements" not in sections or "vertices" not in sections:
        raise MeshError(f"{TRUNCATED}: it lacks MFEM's elements or vertices")

    stream = Stream(sections["elements"])
    (count,) = stream.integers(1)
    sizes = {code: FAMILIES[family][1] for code, family in _MFEM_CELLS.items()}
    runs = records(stream.rest("i8"), lambda head: (slice(1, 2), 2 + sizes[head[1]]))
    require_count(count, sum(map(len, runs)), "elements")
    blocks = [(_MFEM_CELLS[run[0, 1]], run[:, 2:]) for run in runs]

    stream = Stream(sections["vertices"])
    (count,) = stream.integers(1)
    notices = []
    if "communication_groups" in text:
        notices.append("The file is one rank's part of an MFEM mesh.")
    if "nodes" in sections:
        notices.append("Used only the corners of MFEM's higher-order cells: edges are straight.")
        space, degree, nodes = _mfem_nodes(sections["nodes"], count, blocks)
        mesh = RawMesh(table(nodes[:count], count, nodes.shape[1]), blocks, notices=notices)
        mesh.curved_cells = curved_cells(space, degree, nodes, count, blocks)
        return mesh
    (dim,) = stream.integers(1)
    return RawMesh(table(stream.rest(), count, dim), blocks, notices=notices)


def _mfem_nodes(section: str, count: int, blocks: Blocks) -> tuple[str, int, np.ndarray]:
    """Return a curved mesh's space, its degree, and its nodes, of which the vertices come first."""
    space = _MFEM_NODES.match(section)
    if not space or not re.match(r"H1|Linear$|Quadratic$|Cubic$", space[1]):
        raise unsupported("an MFEM mesh with periodic or discontinuous nodes", _MFEM_REMEDY)
    values = parse(section[space.end() :])
    dim = int(space[2])
    degree = {"Linear": 1, "Quadratic": 2, "Cubic": 3}.get(space[1]) or int(space[1].split("_P")[1])
    # Pyramids have had several spaces, of different sizes.
    if all(family != "pyramid" for family, _ in blocks):
        table(values, count + _inner_node_count(blocks, degree - 1), dim)  # It checks the size.
    nodes = values.reshape(-1, dim) if space[3] == "1" else values.reshape(dim, -1).T
    return space[1], degree, nodes


def _inner_node_count(blocks: Blocks, k: int) -> int:
    """Count the nodes that are not corners, given `k` inside each edge."""
    triangle = k * (k - 1) // 2
    inside = {"tetra": triangle * (k - 2) // 3, "wedge": triangle * k, "hexahedron": k**3}
    total = sum(len(cells) * inside.get(family, 0) for family, cells in blocks)
    for size, nodes in {2: k, 3: triangle, 4: k * k}.items():
        parts = [
            np.sort(cells[:, list(part)], axis=1)
            for family, cells in blocks
            for part in EDGES[family] + FACES.get(family, [])
            if len(part) == size
        ]
        if parts:
            total += nodes * len(np.unique(np.concatenate(parts), axis=0))
    return total


#: The number of nodes of a TetGen cell gives its family, and the columns in VTK's order.
_TETGEN_CELLS = {
    3: ("triangle", [0, 1, 2]),
    6: ("triangle", [0, 1, 2, 5, 3, 4]),
    4: ("tetra", [0, 1, 2, 3]),
    10: ("tetra", [0, 1, 2, 3, 6, 7, 9, 5, 8, 4]),
}


def read_tetgen(path: Path) -> RawMesh:
    """Read the .node and .ele files of Triangle or TetGen. Attributes become fields."""
    (_, dim, attributes), nodes = _tetgen_table(companion(path, f"{path.stem}.node"))
    (_, size, _), elements = _tetgen_table(companion(path, f"{path.stem}.ele"))
    if size not in _TETGEN_CELLS or nodes.shape[1] <= dim + attributes or elements.shape[1] <= size:
        raise MeshError(f"{TRUNCATED}: its rows do not fit its first line")
    family, columns = _TETGEN_CELLS[size]
    if (dim, size) == (2, 4):
        family = "quad"
    blocks = [(family, elements[:, 1:][:, columns])]
    mesh = Labels(nodes[:, 0]).mesh(nodes[:, 1 : 1 + dim], blocks)
    mesh.fields = {f"attribute{k}": nodes[:, dim + k] for k in range(1, attributes + 1)}
    return mesh


def _tetgen_table(path: Path) -> tuple[list[int], np.ndarray]:
    text = re.sub(r"#.*", "", read_text(path)).replace(",", " ")
    head, _, body = text.strip().partition("\n")
    counts = whole(parse(head)).tolist()
    if len(counts) < 2 or not body:
        raise MeshError(f"{TRUNCATED}: {path.name} has no rows")
    width = len(body.lstrip().partition("\n")[0].split())
    return [*counts, 0][:3], table(parse(body), counts[0], width)
