"""Read the input decks of Abaqus, CalculiX and Nastran, with the files that they include.

meshio skips Nastran's large-field elements and INCLUDE, and takes local coordinates as global.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np

from gofd_mpi.common.rows import padded
from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.parsing import TRUNCATED, companion, number, parse, read_text, unsupported
from gofd_mpi.mesh.repair import raw
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, Labels, RawMesh, join, uprights_last

# The maximum number of includes. It stops a cycle, and a lower one refuses decks of many parts.
_MAX_INCLUDES = 1000
# The maximum nesting of includes. A much higher one would exceed Python's recursion limit.
_MAX_DEPTH = 20
#: Abaqus names its elements by these patterns, which end with the node count.
_NAMES = [
    (r"(?:(?:DCC|DC|AC|EMC|QEC|FC|COH|GK|C|Q)3D|SC|CSS)(\d+)", raw.SOLIDS),
    (
        r"(?:(?:DCC|DC|AC|EMC|COH)2D|(?:DCC|DC|AC|COH|CG|C)AX|CPEG|CPE|CPS|M3D|DS|S)(\d)",
        raw.SURFACES,
    ),
    (r"(?:STRI|R3D)(3|4|6)", raw.SURFACES),
    (r"(?:T[23]D|(?:DCC|DC|AC)1D)(\d)", raw.LINES),
]
#: Connectors, point masses, contact surfaces and the like are no part of the domain.
_IGNORED = re.compile(
    r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|CONN|JOINT|D?GAP|DCOUP|R2D|RB[23]D|RAX|SFM|IT[ST]|"
    r"ISL|IRS|ASI|CIN|ACIN|F[23]D|FAX|D?SAX|MG?AX|ELBOW|FRAME"
)
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_GENERATORS |= {"IMPORT", "SYMMETRICMODELGENERATION"}
_WRITE_OUT = "Import the deck in Abaqus/CAE and write it again, which lists every node and element"


@dataclass
class _Scope:
    """The nodes and elements of a part, an instance or the model, under its own node numbers."""

    nodes: list[np.ndarray] = field(default_factory=list)
    blocks: Blocks = field(default_factory=list)
    placement: list[np.ndarray] = field(default_factory=list)

    def mesh(self) -> RawMesh:
        width = max((rows.shape[1] for rows in self.nodes), default=4)
        rows = np.vstack([np.empty((0, width)), *(padded(rows, width) for rows in self.nodes)])
        return Labels(rows[:, 0]).mesh(_place(rows[:, 1:], self.placement), self.blocks)


def read_abaqus(path: Path) -> RawMesh:
    """Read an Abaqus deck. The vertices are those of each instance, then the model's own."""
    model = _Scope()
    scope = model
    parts: dict[str, _Scope] = {}
    instances: list[_Scope] = []
    unclosed: list[str] = []
    system = ""
    placed = set()
    ignored = Counter[str]()
    cards = list(_abaqus_cards(_expand_abaqus(path, [])))
    # meshio names all triangles R3D3, but a true rigid element belongs to a rigid body.
    has_rigid_body = any(keyword == "RIGIDBODY" for keyword, _, _ in cards)
    for keyword, options, data in cards:
        if keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            unclosed.append(keyword)
        if keyword == "PART":
            scope = _Scope()
            parts[options.get("NAME", "").upper()] = scope
        elif keyword == "INSTANCE":
            if "INSTANCE" in options or "LIBRARY" in options:
                raise unsupported("an instance that is imported from another analysis", _WRITE_OUT)
            part_name = options.get("PART", "").upper()
            placed.add(part_name)
            part = parts.get(part_name)
            if part is None:
                raise MeshError(f"the instance {options.get('NAME')} is of an undefined part")
            placement = [_row(line) for line in data.splitlines() if line.strip()]
            scope = _Scope(list(part.nodes), list(part.blocks), placement)
            instances.append(scope)
        elif keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            scope = model
            unclosed = unclosed[:-1]
            system = ""
        elif keyword == "SYSTEM":
            system = data.strip()
        elif keyword == "NODE" and data.strip():
            if options.get("SYSTEM", "R").upper() != "R":
                raise unsupported("*Node with SYSTEM", _WRITE_OUT)
            if "<" in data:
                raise unsupported("a node that depends on a *Parameter", _WRITE_OUT)
            scope.nodes.append(_to_global(_nodes(data), system) if system else _nodes(data))
        elif keyword == "ELEMENT" and data.strip():
            name = options.get("TYPE", "").upper()
            if _IGNORED.match(name) or (has_rigid_body and name.startswith("R3D")):
                rows = re.findall(r"(?m)[^,\s][ \t]*$", data)
                ignored[f"{name} element"] += len(rows) or len(data.strip().split("\n"))
            else:
                scope.blocks += _elements(name, data)
        elif keyword in _GENERATORS and (data.strip() or keyword.endswith(("COPY", "IMPORT"))):
            raise unsupported(f"*{keyword}", _WRITE_OUT)
    if unclosed:
        raise MeshError(f"{TRUNCATED}: its *{unclosed[-1].title()} does not end")
    scopes = instances or list(parts.values())
    mesh = join([scope.mesh() for scope in (*scopes, model)])
    ignored["unplaced part"] += len(parts.keys() - placed) if instances else 0
    return _with_ignored(mesh, ignored)


def _with_ignored(mesh: RawMesh, ignored: Counter[str]) -> RawMesh:
    kinds = [kind for kind, count in ignored.items() if count > 0]
    if kinds and not mesh.blocks:
        raise unsupported(f"a mesh with nothing but {', '.join(f'{kind}s' for kind in kinds)}")
    mesh.ignored += ignored
    return mesh


def _expand_abaqus(path: Path, seen: list[Path], depth: int = 0) -> str:
    """Return the deck without comments, with each keyword on one line and INPUT files in place."""

    def insert(match: re.Match[str]) -> str:
        keyword, options = _keyword(match[0])
        if keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in options:
            return match[0]
        text = _expand_abaqus(_included(path, options["INPUT"], seen, depth), seen, depth + 1)
        return text if keyword == "INCLUDE" else f"{match[0]}\n{text}"

    comment = r"\n[ \t]*\*\*.*"
    indented_keyword = r"\n[ \t]+\*"
    continued_keyword = r"\n(\*.*(?:,[ \t]*\n[ \t]*[A-Za-z].*)+)"
    text = re.sub(comment, "", "\n" + read_text(path))
    text = re.sub(indented_keyword, "\n*", text)
    text = re.sub(continued_keyword, lambda match: "\n" + match[1].replace("\n", ""), text)
    return re.sub(r"\n\*.*", insert, text)


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, _, rest = line.strip().lstrip("*").partition(",")
    pairs = re.findall(r'(\w+)\s*=\s*(?:"([^"]*)"|([^,]*))', rest)
    options = {name.upper(): quoted or bare.strip() for name, quoted, bare in pairs}
    return "".join(keyword.upper().split()), options


def _abaqus_cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    for card in text.split("\n*")[1:]:
        line, _, data = card.partition("\n")
        keyword, options = _keyword(line)
        yield keyword, options, data


def _row(line: str) -> np.ndarray:
    """Return the numbers on a line of an Abaqus deck, where a blank field is zero."""
    fields = line.rstrip(", \t").split("," if "," in line else None)
    return np.array([number(word.strip() or "0") for word in fields])


def _nodes(data: str) -> np.ndarray:
    lines = [line for line in data.split("\n") if line.strip()]
    try:
        rows = np.loadtxt(lines, delimiter=",", ndmin=2, comments=None)
    except ValueError:
        ragged = [_row(line)[:4] for line in lines]
        rows = np.array(list(zip_longest(*ragged, fillvalue=0.0))).T
    return rows[:, :4]


def _to_global(rows: np.ndarray, system: str) -> np.ndarray:
    """Apply *System: an origin, a point on the x axis, and on a second line one in the xy plane."""
    first, _, second = system.partition("\n")
    numbers = _row(first)
    origin, on_x = padded(numbers, 6).reshape(2, 3)
    x = on_x - origin if len(numbers) > 3 else np.array([1.0, 0, 0])
    z = np.array([0, 0, 1.0])
    if second:
        z = np.cross(x, np.pad(_row(second), (0, 2))[:3] - origin)
    y = np.cross(z, x)
    axes = np.array([np.cross(y, z), y, z])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return np.column_stack([rows[:, 0], origin + rows[:, 1:] @ axes[: rows.shape[1] - 1]])


def _elements(name: str, data: str) -> Blocks:
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        family = "line"
        size = 3 if beam[1] == "2" else 2
    else:
        family = ""
        for pattern, families in _NAMES:
            if match := re.match(pattern, name):
                size = int(match[1])
                family = families.get(size, "")
                break
        if not family:
            raise unsupported(f"the Abaqus element type '{name}'")
    values = parse(data.replace(",", " "))
    width = 1 + size
    if beam:  # It may name one more node, which only orients its section.
        first_line = data.strip().split("\n")[0]
        width = max(len(_row(first_line)), width)
    if len(values) % width:
        raise MeshError(f"{TRUNCATED}: not every {name} element has {size} nodes")
    cells = values.reshape(-1, width)[:, 1 : 1 + size]
    return [(family, cells[:, [0, 2, 1]] if (family, size) == ("line", 3) else cells)]


def _place(points: np.ndarray, placement: list[np.ndarray]) -> np.ndarray:
    """Translate by the first row; then rotate about the axis, and by the degrees, of the second."""
    if not placement:
        return points
    points = padded(points)
    for row in placement:
        if len(row) <= 3:
            points = points + padded(row)
            continue
        length = np.linalg.norm(row[3:6] - row[:3]) if len(row) == 7 else 0.0
        if not length > 0:
            raise MeshError("the rotation of an instance needs two distinct points and an angle")
        axis = (row[3:6] - row[:3]) / length
        angle = np.radians(row[6])
        # Rodrigues' formula: p + sin θ (k × v) + (1 − cos θ) k × (k × v), with v = p − origin.
        arms = points - row[:3]
        across = np.cross(axis, arms)
        points = points + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return points


#: The family of cells and the maximum number of nodes, by Nastran card.
_NASTRAN_CELLS = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM", "CTUBE"], ("line", 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"], ("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"], ("triangle", 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"], ("quad", 4)),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"], ("quad", 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9", "CQUADX"], ("quad", 9)),
    **dict.fromkeys(["CPYRAM", "CPYRA"], ("pyramid", 13)),
    "CTETRA": ("tetra", 10),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
}
#: These cards repeat others, fill space in other ways, or move parts of the model.
_NASTRAN_UNSUPPORTED = re.compile(r"=|C(TRIA|QUAD|I?HEX|TETR|PENT|PYR)|SELOC|SEMPLN|INSTNCE|RELOC")
#: The names of the other elements start so: springs, masses, connectors and rigid links.
_NASTRAN_IGNORED = re.compile(r"C(?!ORD|SET|SUPER|REEP)|RB[EA]|RROD|RTRPLT|RSPLINE|PLOTEL|GENEL")


def read_nastran(path: Path) -> RawMesh:
    """Read the GRID points and the elements of a Nastran deck, in any width of field."""
    *control, bulk = re.split(r"(?im)^[ \t]*BEGIN +BULK.*", _expand_nastran(path, []), maxsplit=1)
    bulk, *after = re.split(r"(?im)^[ \t]*ENDDATA", bulk, maxsplit=1)
    if control and not after and not re.search(r"(?i)END +BULK\s*$", bulk):
        raise MeshError(f"{TRUNCATED}: it has no ENDDATA")
    labels = []
    points = []
    ignored = Counter[str]()
    if after:
        ignored["trailing card"] += len(re.findall(r"(?im)^(GRID|C[A-Z]{3})", after[0]))
    groups: dict[tuple[str, int], list[list[int]]] = {}
    for name, fields in _nastran_cards(bulk):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            remedy = "Export the deck with its nodes in the basic system"
            raise unsupported("a GRID point in a local coordinate system", remedy)
        if name == "GRID":
            labels.append(int(fields[0]))
            points.append([_real(field) for field in fields[2:5]])
        elif name in _NASTRAN_CELLS:
            family, max_nodes = _NASTRAN_CELLS[name]
            nodes = [int(field or 0) for field in fields[2 : 2 + max_nodes]]
            # Any mid-edge node may be left out.
            if len(nodes) != max_nodes or not all(nodes):
                corner_count = FAMILIES[family][1]
                nodes = nodes[:corner_count]
            groups.setdefault((family, len(nodes)), []).append(nodes)
        elif _NASTRAN_UNSUPPORTED.match(name):
            raise unsupported(f"the Nastran card '{name}'")
        elif _NASTRAN_IGNORED.match(name):
            ignored[f"{name} element"] += 1
    blocks = [uprights_last(family, np.array(cells)) for (family, _), cells in groups.items()]
    mesh = Labels(np.array(labels)).mesh(np.reshape(points, (len(labels), 3)), blocks)
    return _with_ignored(mesh, ignored)


def _expand_nastran(path: Path, seen: list[Path], depth: int = 0) -> str:
    def insert(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1] or match[2] or match[3])
        return _expand_nastran(_included(path, name, seen, depth), seen, depth + 1)

    text = re.sub(r"\$.*", "", read_text(path))
    return re.sub(r"""(?im)^[ \t]*INCLUDE\s*(?:'([^']+)'|"([^"]+)"|(\S+))""", insert, text)


def _nastran_cards(bulk: str) -> Iterator[tuple[str, list[str]]]:
    name = ""
    fields = [""]
    for line in filter(str.strip, bulk.upper().split("\n")):
        line = line.expandtabs(8)
        first, *rest = line.split(",") if "," in line else [line[:8]]
        width = 16 if "*" in first else 8
        count = 64 // width
        if not rest:  # The fields have a fixed width.
            rest = [line[start : start + width] for start in range(8, 72, width)]
        elif len(rest) <= count + 1 and (len(rest) <= count or not rest[-1].strip().isdigit()):
            # A free-field line is padded, or loses its continuation mark.
            rest = (rest + [""] * count)[:count]
        if first.strip() and first.lstrip()[0] not in "+*":
            yield name, fields
            # meshio marks a solid of second order with an underscore.
            name = first.strip(" *_")
            fields = []
        fields += [field.strip() for field in rest]
    yield name, fields


def _real(field: str) -> float:
    """Return a Nastran number, in which 1.5E-3 may be written as 1.5-3."""
    return number(re.sub(r"(?<=[\d.])(?=[+-])", "e", field) or "0")


def _included(path: Path, name: str, seen: list[Path], depth: int) -> Path:
    """Return the file `name`, beside the main file or else beside `path`, which includes it.

    `seen` collects the including files, so that a deck that includes itself is stopped.
    """
    if len(seen) >= _MAX_INCLUDES or depth >= _MAX_DEPTH:
        raise MeshError("its files include each other without end")
    seen.append(path)
    return companion(seen[0] if (seen[0].parent / name).is_file() else path, name)
