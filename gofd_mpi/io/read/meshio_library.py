"""Have meshio read a format, in a child process, and see that it has left nothing out.

meshio accepts few of the variations that formats allow, so text files are normalised for it.
"""

import contextlib
import io
import re
from pathlib import Path

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.isolation import isolated, limit
from gofd_mpi.io.read.parsing import (
    TRUNCATED,
    decode,
    read_bytes,
    read_plain,
    read_text,
    require_count,
    split_lines,
    unsupported,
)
from gofd_mpi.io.read.vtk_library import read_with_vtk
from gofd_mpi.mesh.repair.raw import RawMesh, from_meshio

#: meshio only warns when it skips one of these sections of cells in a binary Medit file.
_SKIPPED_CELLS = re.compile(r"know Gmf((?:Tri|Quad|Tet|Pyr|Pri|Hex)[a-z]+[PQ]?\d+|\w*Poly\w+) ")
_PLY_NUMBER = rb"(?:u?int(?:8|32|64)?|uchar|uint16|float|float32|double)"
#: meshio reads a binary PLY file rightly if it has these elements and properties, and no others.
_SIMPLE_PLY = re.compile(
    rb"element vertex \d+\n(property %b \w+\n)+element face \d+\n"
    rb"property list %b %b vertex_indices\n(property \w+ \w+\n)*" % ((_PLY_NUMBER,) * 3)
)


def read_with_meshio(module: str, data: bytes, name: str = "mesh") -> RawMesh:
    """Read the content of a file with one of meshio's modules, some of which look at its name."""
    return isolated(_read, module, data, name)


def _read(module: str, data: bytes, name: str) -> RawMesh:
    import meshio

    limit(len(data))
    Path(name).write_bytes(data if b"\0" in data else decode(data).encode())
    # meshio would round the coordinates in a text file to single precision.
    meshio.ugrid._ugrid.file_types["ascii"]["float_type"] = "f8"
    with contextlib.redirect_stderr(io.StringIO()) as output:
        mesh = getattr(meshio, module).read(name)
    warnings = " ".join(output.getvalue().split())
    if "End-of-file" in warnings:
        raise MeshError(f"{TRUNCATED}: it has no end mark")
    if skipped := _SKIPPED_CELLS.search(warnings):
        raise unsupported(f"a binary file with {skipped[1]}", "Save it as text, in a .mesh file")
    return from_meshio(mesh)


def read_meshb(path: Path) -> RawMesh:
    """Read a binary Medit file."""
    return read_with_meshio("medit", read_bytes(path), "mesh.meshb")


def read_ugrid(path: Path) -> RawMesh:
    """Read an AFLR grid, whose name may hold its byte order, as in wing.lb8.ugrid."""
    data = read_plain(path)
    if data.startswith(b"np."):  # Under NumPy 2, meshio writes 1 as np.int64(1).
        data = re.sub(rb"np\.\w+\(([^()\s]+)\)", rb"\1", data)
    return read_with_meshio("ugrid", data, "mesh" + "".join(path.suffixes[-2:]).lower())


def read_ucd(path: Path) -> RawMesh:
    """Read an AVS UCD file of one step, as deal.II and LaGriT write it."""
    lines = [line for line in re.sub(r"#.*", "", read_text(path)).split("\n") if line.strip()]
    if not lines or not re.fullmatch(r"(\s*\d+\b){5}\s*", lines[0]):
        raise unsupported("a UCD file that is binary or has several steps")
    nodes, cells, node_data = map(int, lines[0].split()[:3])
    if len(lines) <= nodes + cells:
        require_count(nodes + cells, len(lines) - 1, "nodes and cells")
    if any(re.match(r"\s*\d+\s+\d+\s+[a-z]+\d?\s+\d", line) for line in lines[1 + nodes + cells :]):
        raise MeshError(f"{TRUNCATED}: it has more cells than it announces")
    cell_lines = lines[1 + nodes : 1 + nodes + cells]
    if second_order := re.search(r"\s([a-z]+2)\s", " ".join(cell_lines)):
        raise unsupported(f"the UCD cell type '{second_order[1]}'")
    # Data on the cells is not needed.
    lines[0] = f"{nodes} {cells} {node_data} 0 0"
    return read_with_meshio("avsucd", "\n".join(lines).encode())


def read_flac3d(path: Path) -> RawMesh:
    """Read the gridpoints, zones and faces of a FLAC3D grid, without their groups."""
    data = read_plain(path)
    if b"\0" not in data:
        rows = re.findall(rb"(?m)^\s*([GZF])(?:RIDPOINT|ONE|ACE)?[ \t,](.*)", data.upper())
        data = b"\n".join(b" ".join(row) for row in rows).replace(b",", b" ")
    return read_with_meshio("flac3d", data)


def read_netgen(path: Path) -> RawMesh:
    """Read the points and elements of a Netgen mesh. Its other sections only describe those."""
    text = re.sub(r"#.*", "", read_text(path)).partition("endmesh")[0]
    if not re.search(r"(?m)^\s*points\s*$", text):
        raise MeshError(f"it has no points: it is not a Netgen mesh, or {TRUNCATED}")
    _, *pieces = re.split(r"\n[ \t]*([a-z].*)", "\n" + text)
    kept = ["mesh3d"]
    notices = []
    for keyword, body in zip(map(str.strip, pieces[::2]), pieces[1::2], strict=True):
        count, *rows = [" ".join(words) for words in split_lines(body)] or [""]
        if keyword == "edgesegmentsgi3":
            keyword = "edgesegments"
            rows = [f"0 0 {row}" for row in rows]
        if re.match(r"points$|edgesegments|(point|surface|volume)elements", keyword):
            # The oldest files have two lines for each segment.
            if keyword.endswith("gi2") and len(rows) == 2 * int(count):
                rows = rows[::2]
            require_count(int(count), len(rows), keyword)
        elif keyword != "dimension":
            if "curved" in keyword:
                notices.append("Netgen's curved elements are taken as straight.")
            continue
        kept += [keyword, count, *rows]
    mesh = read_with_meshio("netgen", "\n".join(kept).encode())
    mesh.notices += notices
    return mesh


def read_ply(path: Path) -> RawMesh:
    """Read a PLY file. Those with more than vertices and faces are left to VTK."""
    data = read_plain(path)
    head, end, body = data.partition(b"end_header")
    if not end:
        raise MeshError(f"it has no 'end_header': it is not a PLY file, or {TRUNCATED}")
    lines = [b" ".join(line.split()) for line in head.split(b"\n")]
    elements = b"".join(line + b"\n" for line in lines if re.match(b"element|property", line))
    counts = {name.decode(): int(n) for name, n in re.findall(rb"element (\w+) (\d+)", elements)}
    if counts.get("tristrips"):
        raise unsupported("a PLY file with triangle strips", "Save it with faces, as MeshLab does")
    form = next((line for line in lines if line.startswith(b"format")), b"")
    elements = elements.replace(b"vertex_index\n", b"vertex_indices\n")
    if b"ascii" in form:
        rows = re.findall(rb"\S.*", body)
        require_count(sum(counts.values()), len(rows), "rows")
        body = b"\n" + b"\n".join(rows)
        # Text has all its digits, and whatever follows the vertices of a face can go unread.
        elements = re.sub(rb"(?s)(vertex_indices\n).*", rb"\1", elements)
        elements = re.sub(rb"property (?!list)\w+", b"property double", elements)
    simple = _SIMPLE_PLY.fullmatch(elements)
    if simple and not simple[2]:
        mesh = read_with_meshio("ply", b"ply\n" + form + b"\n" + elements + end + body)
    else:
        mesh = read_with_vtk(path, "PLY")
    require_count(counts.get("face", 0), sum(len(cells) for _, cells in mesh.blocks), "faces")
    for name in sorted(counts.keys() - {"vertex", "face"}):
        mesh.ignored[f"PLY {name} element"] += counts[name]
    return mesh
