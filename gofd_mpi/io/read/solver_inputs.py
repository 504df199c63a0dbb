"""Read the mesh files of Kratos, PERMAS, SU2 and DOLFIN.

meshio guesses Kratos's cell types and node numbers, keeps one block of points from PERMAS and SU2,
and fills in what a DOLFIN file lacks with whatever is in memory.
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
    read_text,
    require_count,
    split_lines,
    unsupported,
)
from gofd_mpi.io.read.vtk_cells import cell_type
from gofd_mpi.io.read.zones import combine
from gofd_mpi.mesh.repair.raw import LINES, SOLIDS, SURFACES, Blocks, Labels, RawMesh, uprights_last

#: These words in the name of a Kratos element, condition or geometry tell its dimension.
_KRATOS_DIMENSIONS = {
    0: r"Point|Nodal|Particle|Sphere",
    1: r"Line(?!ar)|Beam|Truss|Cable|Spring",
    2: r"Triangle|Quadrilateral|Shell|Membrane|Surface|Plate",
    3: r"Tetrahedra|Hexahedra|Prism|Pyramid|SolidShell",
}
_BY_DIMENSION = {0: {1: "vertex"}, 1: LINES, 2: SURFACES, 3: SOLIDS}


def read_kratos(path: Path) -> RawMesh:
    """Read all blocks of nodes, elements, conditions and geometries in an .mdpa file."""
    text = re.sub(r"//.*", "", read_text(path))
    if len(re.findall(r"(?m)^\s*Begin\s", text)) != len(re.findall(r"(?m)^\s*End\s+\w", text)):
        raise MeshError(f"{TRUNCATED}: a block does not end")
    nodes = []
    blocks = []
    pattern = r"\bBegin\s+(Nodes|Elements|Conditions|Geometries)\b(.*)([^E]*(?:E(?!nd)[^E]*)*)"
    for kind, name, body in re.findall(pattern, text):
        rows = split_lines(body)
        if kind == "Nodes":
            nodes += rows
        elif rows:
            # A cell's number comes first, and then that of its properties, if it can have any.
            first_node = 1 if kind == "Geometries" else 2
            cells = columns(rows, max(map(len, rows)))[:, first_node:]
            blocks.append((_kratos_family(name.strip(), kind, cells.shape[1]), cells))
    points = columns(nodes, 4)
    return Labels(points[:, 0]).mesh(points[:, 1:], [uprights_last(*block) for block in blocks])


def _kratos_family(name: str, kind: str, size: int) -> str:
    space = re.search(r"([123])D", name)
    named = [dim for dim, words in _KRATOS_DIMENSIONS.items() if re.search(words, name)]
    dim = int(space[1]) if space else 3
    if kind == "Conditions":  # They lie on the boundary.
        dim -= 1
    dim = min(dim, size - 1)  # No cell has fewer nodes than a simplex.
    family = _BY_DIMENSION[max(named, default=dim)].get(size)
    is_ambiguous = not space and not named and size > 3
    if not family or is_ambiguous:
        raise unsupported(f"the Kratos type '{name}' with {size} nodes")
    return family


#: PERMAS lists the nodes of these cells ring by ring. The columns put them in VTK's order.
_PERMAS_ORDERS = {
    "triangle6": [0, 2, 4, 1, 3, 5],
    "quad9": [0, 2, 8, 6, 1, 5, 7, 3, 4],
    "tetra10": [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
    "wedge15": [0, 2, 4, 9, 11, 13, 1, 3, 5, 10, 12, 14, 6, 7, 8],
}


def read_permas(path: Path) -> RawMesh:
    """Read the coordinates and elements of all the components in a PERMAS file."""
    text = read_text(path).upper()
    by_meshio = "WRITTEN BY MESHIO" in text[:200]
    text = re.sub(r"\n\s*&", " ", re.sub(r"!.*", "", text))
    parts = re.split(r"\$ENTER\s+COMPONENT", text)
    if len(re.findall(r"\$STRUCTURE", text)) > len(re.findall(r"\$END\s+STRUCTURE", text)):
        raise MeshError(f"{TRUNCATED}: its $STRUCTURE does not end")
    return combine([_component(part, by_meshio) for part in parts if "$COOR" in part], "component")


def _component(text: str, by_meshio: bool) -> RawMesh:
    from meshio.permas._permas import permas_to_meshio_type

    nodes: list[list[str]] = []
    blocks: Blocks = []
    for keyword, settings, body in re.findall(r"\$(\w+)(.*)([^$]*)", text):
        if re.match(r"INCL|COOR\b.*\s(CYL|SPH|RSYS)", keyword + settings):
            raise unsupported(f"PERMAS's ${keyword}{settings.rstrip()}")
        if keyword == "COOR":
            nodes += split_lines(body)
        elif keyword == "ELEMENT":
            name = "".join(re.findall(r"\bTYPE\s*=\s*(\w+)", settings))
            kind = permas_to_meshio_type.get(name)
            # The order of these cells' nodes is known only as meshio writes it.
            if not kind or (kind[-1].isdigit() and kind not in _PERMAS_ORDERS and not by_meshio):
                raise unsupported(f"the PERMAS element type '{name}'")
            for _, cells in grouped((kind, row[1:]) for row in split_lines(body)):
                blocks.append((kind, cells[:, _PERMAS_ORDERS.get(kind, slice(None))]))
    points = columns(nodes, min(4, max(map(len, nodes))))
    return Labels(points[:, 0]).mesh(points[:, 1:], blocks)


def read_su2(path: Path) -> RawMesh:
    """Read all zones of an SU2 mesh. Its deformation boxes and periodic maps hold no cells."""
    head, *zones = re.split(r"IZONE\s*=.*", re.sub(r"%.*", "", read_text(path)))
    if count := re.search(r"NZONE\s*=\s*(\d+)", head):
        require_count(int(count[1]), len(zones or [head]), "zones")
    return combine(map(_su2_zone, zones or [head]), "SU2 zone")


def _su2_zone(text: str) -> RawMesh:
    _, *pieces = re.split(r"\n\s*([A-Z]\w*)\s*=(.*)", "\n" + text)
    dim = 3
    points = None
    cells = []
    for key, value, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        if key == "NDIME":
            dim = int(value)
        elif key in ("NPOIN", "NELEM", "MARKER_ELEMS"):
            rows = split_lines(body)
            require_count(int(value.split()[0]), len(rows), f"rows after {key}")
            if key == "NPOIN":
                points = columns(rows, dim)
                continue
            for code, *nodes in rows:
                family, size = cell_type(int(code))
                require_count(size, min(len(nodes), size), f"nodes in a {family}")
                cells.append((family, nodes[:size]))
    if points is None or "NELEM" not in pieces[::3]:
        raise MeshError(f"it lacks NPOIN or NELEM: it is not an SU2 mesh, or {TRUNCATED}")
    return RawMesh(points, grouped(cells))


_DOLFIN_CELLS = {
    "interval": ("line", 2),
    "triangle": ("triangle", 3),
    "tetrahedron": ("tetra", 4),
    "quadrilateral": ("pixel", 4),
    "hexahedron": ("voxel", 8),
}


def read_dolfin(path: Path) -> RawMesh:
    """Read the meshes in an XML file of legacy FEniCS."""
    meshes = []
    for mesh in parsing.parse_xml(parsing.read_plain(path)).iter("mesh"):
        vertices = mesh.findall("vertices/vertex")
        cells = mesh.findall("cells/*")
        for tag, items in (("vertices", vertices), ("cells", cells)):
            require_count(sum(int(e.attrib["size"]) for e in mesh.findall(tag)), len(items), tag)
        keys = ["index", *"xyz"[: int(mesh.attrib["dim"])]]
        points = columns([[vertex.attrib[key] for key in keys] for vertex in vertices], len(keys))
        points = points[np.argsort(points[:, 0])]
        kinds = [_DOLFIN_CELLS[cell.tag] for cell in cells]
        blocks = grouped(
            (family, [cell.attrib[f"v{k}"] for k in range(size)])
            for cell, (family, size) in zip(cells, kinds, strict=True)
        )
        meshes.append(Labels(points[:, 0]).mesh(points[:, 1:], blocks))
    if not meshes:
        raise MeshError("it has no <mesh>, so it is not a DOLFIN mesh. It may hold markers or data")
    return combine(meshes, "DOLFIN grid")
