"""Read Tecplot's text format, with all its ordered and finite-element zones.

meshio stops after the first zone, and VTK rounds to single precision and misreads shared data.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.parsing import Stream, read_text, unsupported
from gofd_mpi.io.read.zones import combine
from gofd_mpi.mesh.repair.raw import Blocks, RawMesh

_QUOTED = r'"(?:\\.|[^"\\])*"'
_KEYWORDS = "TITLE|FILETYPE|VARIABLES|ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA"
_RECORD = re.compile(rf"{_QUOTED}|(?<![\w.=])({_KEYWORDS})\b", re.IGNORECASE)
_SETTING = re.compile(
    rf"[\s,]*(?:AUXDATA\s+)?([A-Z][\w.]*)\s*=\s*({_QUOTED}|\([^)]*\)|\[[^\]]*\]|[^\s,]+)",
    re.IGNORECASE,
)
_AXIS = re.compile(r"(?:COORDINATE_?)?([XYZ])(?:_?[\[(].*|[-_]?COORD\w*)?", re.IGNORECASE)
_CELLS = {
    "LINESEG": ("line", 2),
    "TRIANGLE": ("triangle", 3),
    "QUADRILATERAL": ("quad", 4),
    "TETRAHEDRON": ("tetra", 4),
    "BRICK": ("hexahedron", 8),
}


def read_tecplot(path: Path) -> RawMesh:
    """Read all zones of the highest dimension, at the last time of each strand."""
    text = read_text(path)
    if text.startswith(("#!TDV", "#!SZPLT")):
        raise unsupported("Tecplot's binary format", "Write the data file as ASCII")
    names: list[str] = []
    zones: list[_Zone] = []
    for keyword, body in _records(re.sub(r"(?m)^\s*#.*", "", text)):
        if keyword == "VARIABLES":
            words = re.findall(rf"{_QUOTED}|'[^']*'|[^\s,=]+", body)
            names = ["_".join(word.strip("\"'").split()) for word in words]
        elif keyword == "ZONE" and names:
            zones.append(_Zone(body, names, zones))
    if not zones:
        raise unsupported("a file without Tecplot's VARIABLES and ZONE records")
    final_times = {zone.strand: zone.time for zone in sorted(zones, key=lambda zone: zone.time)}
    last = [zone for zone in zones if zone.time == final_times[zone.strand]]
    mesh = combine([zone.mesh() for zone in last], "Tecplot zone")
    mesh.ignored["earlier Tecplot zone"] += len(zones) - len(last)
    return mesh


def _records(text: str) -> Iterator[tuple[str, str]]:
    heads = [match for match in _RECORD.finditer(text) if match[1]]
    ends = [*(head.start() for head in heads), len(text)][1:]
    for head, end in zip(heads, ends, strict=True):
        yield head[1].upper(), text[head.end() : end]


class _Zone:
    """The cells and nodal variables of a zone, which may share either with an `earlier` one."""

    def __init__(self, body: str, names: list[str], earlier: list["_Zone"]) -> None:
        settings = {}
        position = 0
        while match := _SETTING.match(body, position):
            settings[match[1].upper()] = match[2].upper().strip('"')
            position = match.end()
        # A zone without a time is static.
        self.time = float(settings.get("SOLUTIONTIME", "-inf"))
        self.strand = settings.get("STRANDID", "SOLUTIONTIME" in settings)
        self.names = names
        kind = settings.get("ET", settings.get("ZONETYPE", "ORDERED")).removeprefix("FE")
        if kind not in (*_CELLS, "ORDERED") or "NV" in settings:
            raise unsupported(f"a Tecplot zone {'with NV' if 'NV' in settings else 'of ' + kind}")
        shape = [int(settings.get(axis, 1)) for axis in "KJI"]
        if kind == "ORDERED":
            nodes = math.prod(shape)
            cells = math.prod(max(n - 1, 1) for n in shape)
        else:
            nodes = int(settings.get("NODES") or settings.get("N") or settings["I"])
            cells = int(settings.get("ELEMENTS") or settings.get("E") or settings["J"])

        sources = _assignments(settings.get("VARSHARELIST", f"[{settings.get('D', '')}]"))
        shared = {k: earlier[int(zone or 0) - 1].values.get(k) for k, zone in sources.items()}
        passive = _assignments(settings.get("PASSIVEVARLIST", ""))
        stored = [k for k in range(len(names)) if k not in shared and k not in passive]
        setting = settings.get("VARLOCATION", "")
        locations = _assignments(setting) or dict(enumerate(re.findall(r"\w+", setting)))
        centred = {k for k, location in locations.items() if location == "CELLCENTERED"}

        data = body[position:].replace(",", " ").strip()
        if "*" in data:  # 3*1.5 stands for 1.5 1.5 1.5.
            data = re.sub(r"\b(\d{1,8})\*(\S+)", lambda run: f"{run[2]} " * int(run[1]), data)
        # Releases differ in the packing that they assume, but a point usually has its own line.
        usual = "POINT" if len(data.partition("\n")[0].split()) == len(stored) else "BLOCK"
        stream = Stream(data)
        packing = settings.get("DATAPACKING", settings.get("F", usual))
        if "POINT" in packing and not centred:
            values = list(stream.take(nodes * len(stored)).reshape(nodes, len(stored)).T)
        else:
            values = [stream.take(cells if k in centred else nodes) for k in stored]
        arrays = shared | dict(zip(stored, values, strict=True))
        self.values: dict[int, np.ndarray] = {
            k: array for k, array in arrays.items() if array is not None and k not in centred
        }

        # The older form D=(FECONNECT) shares the previous zone's cells: "0" gives the index −1.
        default_source = "0" if "FECONNECT" in settings.get("D", "") else ""
        source = settings.get("CONNECTIVITYSHAREZONE", default_source)
        if kind == "ORDERED":
            self.blocks = _ordered_cells([n for n in shape if n > 1])
        elif source:
            self.blocks = earlier[int(source) - 1].blocks
        else:
            family, size = _CELLS[kind]
            self.blocks = [(family, stream.take(cells * size, "i8").reshape(cells, size) - 1)]
        if not int(settings.get("FACENEIGHBORCONNECTIONS", 0)):
            stream.finish()

    def mesh(self) -> RawMesh:
        fields = {self.names[k]: self.values[k] for k in sorted(self.values)}
        axes = {}
        for name in reversed(fields):  # The first variable for an axis wins.
            if match := _AXIS.fullmatch(name):
                axes[match[1].upper()] = name
        if "X" not in axes and self.blocks and self.blocks[0][0] != "line":
            raise MeshError("no nodal variable is named X. Name the coordinates X, Y and Z")
        points = [fields.pop(axes[axis]) for axis in sorted(axes)]
        return RawMesh(np.column_stack(points or [np.empty(0)]), self.blocks, fields)


def _assignments(text: str) -> dict[int, str]:
    """Return what ``([1-3,5]=A, [4])`` says of each variable, which is numbered from 0."""
    return {
        k - 1: value
        for ranges, value in re.findall(r"\[([^\]]*)\](?:\s*=\s*(\w+))?", text)
        for first, last in re.findall(r"(\d{1,5})(?:\s*-\s*(\d{1,5}))?", ranges)
        for k in range(int(first), int(last or first) + 1)
    }


def _ordered_cells(shape: list[int]) -> Blocks:
    """Return the cells between the nodes of an array of this shape."""
    if not shape:
        return []
    nodes = np.arange(math.prod(shape)).reshape(shape)
    corners = np.lib.stride_tricks.sliding_window_view(nodes, [2] * len(shape))  # type: ignore[call-overload]
    family = ("line", "pixel", "voxel")[len(shape) - 1]
    return [(family, corners.reshape(-1, 2 ** len(shape)))]
