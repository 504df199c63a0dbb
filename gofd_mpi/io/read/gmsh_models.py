"""Have Gmsh mesh a geometry, or read a format that only it knows, always in a child process.

Gmsh runs a file as a script when it does not know the extension or the first line, and also runs
FILE.opt if that exists. So it sees only copies, with names and first lines that it knows, in a
folder that holds nothing else.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.errors import InstallationError, MeshError, ResourceError
from gofd_mpi.io.read.gmsh_boundary import record_boundary
from gofd_mpi.io.read.isolation import isolated, limit, unlimit
from gofd_mpi.io.read.msh import ENTITIES, in_vtk_order, require_top_cells
from gofd_mpi.io.read.parsing import TRUNCATED, read_plain, unsupported
from gofd_mpi.io.read.shells import Shells
from gofd_mpi.io.read.zones import dimension
from gofd_mpi.mesh.polygons import Polygon
from gofd_mpi.mesh.repair.raw import Labels, RawMesh

#: Gmsh knows each CAD format by one extension.
CAD_FORMATS = {".step": "step", ".iges": "iges", ".brep": "brep"}
CAD_FORMATS |= {".stp": "step", ".igs": "iges", ".brp": "brep"}
#: The measure of a cell at h = 1, by dimension, from which the cells are counted in advance. It is
#: that of the regular simplex, except in 3D, where Gmsh's cells are larger.
_CELL_MEASURE = {1: 1.0, 2: 0.43, 3: 0.2}
#: Gmsh meshes on one rank, so a higher limit lets a mistaken h exhaust its time or memory. Finer
#: meshes come from refinement, which is distributed.
MAX_CELLS = 2e7
#: By default, h is the diagonal divided by this. Fewer divisions lose features, and more are slow.
_DEFAULT_DIVISIONS = {1: 200, 2: 60, 3: 30}
#: A sharper bend in an STL surface is kept as an edge. A smaller angle breaks curved surfaces into
#: many patches, and a larger one rounds off true edges.
_SHARP_ANGLE = math.radians(40)
#: Faces nearer than this fraction of the model's size are joined. A smaller gap leaves shells open,
#: and a larger one collapses thin features.
_SEWING_GAP = 1e-6

# Allowances for `limit`. If too small they refuse a valid file, and if too large they let a damaged
# one run long or fill the memory.
_OPENING_SECONDS = 10  # The base CPU time for opening a file.
_OPENING_FACTOR = 10  # The bytes of data for each byte of the file, while it is opened.
_MODELLING_SECONDS = 60  # The base CPU time for building the model.
_CAD_FACTOR = 100  # The bytes of data for each byte of a CAD file.
_STL_FACTOR = 1000  # The bytes of data for each triangle of a closed surface.

_UNV_LINKS = range(121, 213)  # These types are rigid links, springs, gaps, masses and the like.
_FAMILIES = {
    "Point": "vertex",
    "Line": "line",
    "Triangle": "triangle",
    "Quadrilateral": "quad",
    "Tetrahedron": "tetra",
    "Pyramid": "pyramid",
    "Prism": "wedge",
    "Hexahedron": "hexahedron",
}


def read_unv(path: Path) -> RawMesh:
    """Read an I-DEAS universal file, as Salome writes it."""
    data = read_plain(path)
    delimiters = re.findall(rb"(?m)^ {0,4}-1\s*$", data)
    if len(delimiters) % 2 or data[-200:].split()[-1:] != [b"-1"]:
        raise MeshError(f"{TRUNCATED}: its last data set does not end")
    mesh = isolated(_read, data, "unv", "a UNV file")
    # Gmsh skips the types that it does not know.
    types = _unv_types(data)
    for kind in sorted(types.keys() & _UNV_LINKS):
        mesh.ignored[f"UNV type {kind} element"] += types.pop(kind)
    if sum(len(cells) for _, cells in mesh.blocks) < types.total():
        raise unsupported(f"one of its element types ({', '.join(map(str, sorted(types)))})")
    return mesh


def _unv_types(data: bytes) -> Counter[int]:
    """Count the elements of each type in the data sets 2412."""
    types = Counter[int]()
    for body in re.findall(rb"(?ms)^ {0,4}-1\s*^\s*2412\s*$(.*?)^ {0,4}-1\s*$", data):
        words = body.split()
        start = 0
        while start + 6 <= len(words):
            kind = int(words[start + 1])
            size = int(words[start + 5])
            types[kind] += 1
            # Rods, beams and pipes have three more numbers for their cross-sections.
            header_length = 9 if kind < 40 else 6
            start += header_length + max(size, 0)
    return types


def read_rare_msh(path: Path, reason: str) -> RawMesh:
    """Read an MSH file of a form that `read_msh` leaves to Gmsh, for this `reason`."""
    data = read_plain(path).lstrip()
    if not data.startswith((b"$MeshFormat", b"$NOD")):
        raise MeshError(f"it does not start with $MeshFormat: {TRUNCATED}")
    return isolated(_read, data, "msh", f"this file ({reason})")


@contextmanager
def _session(purpose: str) -> Iterator[Any]:
    """Yield the gmsh module, started. Its failures become refusals."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"{purpose} needs Gmsh, which does not load ({error}). "
            "Install it with: pip install gmsh"
        ) from None
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    except Exception as error:
        # Gmsh raises nothing more specific.
        if type(error) is Exception:
            raise MeshError(f"Gmsh failed: {error}") from None
        raise


def _open_copy(gmsh: Any, data: bytes, extension: str) -> None:
    """Open `data` as a file of the format that `extension` names."""
    limit(_OPENING_FACTOR * len(data), _OPENING_SECONDS)
    Path(f"input.{extension}").write_bytes(data)
    gmsh.open(f"input.{extension}")


def _current_mesh(gmsh: Any, entities: list[tuple[int, int]]) -> RawMesh:
    """Return all nodes in the order of their tags, and the cells of these (dimension, tag)s."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    blocks = []
    for entity in entities:
        codes, _, node_tags = gmsh.model.mesh.getElements(*entity)
        for code, nodes in zip(codes, node_tags, strict=True):
            name, _, _, size, *_ = gmsh.model.mesh.getElementProperties(code)
            family = _FAMILIES.get(name.split()[0], name)
            blocks.append(in_vtk_order(family, nodes.reshape(-1, size)))
    return Labels(tags).mesh(coordinates.reshape(-1, 3)[first], blocks)


def _read(data: bytes, extension: str, what: str) -> RawMesh:
    with _session(f"reading {what}") as gmsh:
        _open_copy(gmsh, data, extension)
        mesh = _current_mesh(gmsh, gmsh.model.getEntities())
        require_top_cells(gmsh.model.getDimension(), dimension(mesh.blocks))
        return mesh


def mesh_cad(path: Path, h: float | None) -> RawMesh:
    """Mesh the union of a CAD file's solids, or else of its faces. Call it through `isolated`."""
    data = read_plain(path)
    extension = CAD_FORMATS[path.suffix.lower()]
    with _session(f"meshing a {extension.upper()} file") as gmsh:
        _open_copy(gmsh, data, extension)
        limit(_CAD_FACTOR * len(data), _MODELLING_SECONDS)
        occ = gmsh.model.occ
        shells = None if occ.getEntities(3) else _sew(gmsh)
        if shells:
            _fill(gmsh, shells)
            gmsh.model.mesh.clear()
            return _with_boundary(gmsh, _generate(gmsh, h, shells.measures))
        dim = max((dim for dim, _ in occ.getEntities()), default=0)
        parts = occ.getEntities(dim)
        if len(parts) > 1 and dim:
            # Parts that touch or overlap then share their faces.
            occ.fragment(parts, [])
        occ.synchronize()
        measures = {d: sum(abs(occ.getMass(*e)) for e in occ.getEntities(d)) for d in (1, 2, 3)}
        return _with_boundary(gmsh, _generate(gmsh, h, measures))


def _sew(gmsh: Any) -> Shells | None:
    """Join loose faces, which is how IGES holds a solid. Return them meshed if they are closed."""
    occ = gmsh.model.occ
    if not occ.getEntities(2):
        return None
    size = _extents(gmsh).max()
    # These repairs can drop whole faces.
    repairs = dict.fromkeys(["fixDegenerated", "fixSmallEdges", "fixSmallFaces"], False)
    occ.healShapes(tolerance=_SEWING_GAP * size, sewFaces=True, makeSolids=False, **repairs)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size / _DEFAULT_DIVISIONS[3])
    gmsh.model.mesh.generate(2)
    shells = Shells.of(_current_mesh(gmsh, [(2, -1)]))
    if not shells:
        gmsh.model.mesh.clear()
    return shells


def _fill(gmsh: Any, shells: Shells) -> None:
    """Add the volumes within the model's meshed surfaces, leaving cavities empty."""
    mesh = gmsh.model.mesh
    geo = gmsh.model.geo
    patches: list[list[int]] = [[] for _ in shells.parents]
    for _, tag in gmsh.model.getEntities(2):
        _, nodes = mesh.getElementsByType(2, tag)
        if len(nodes):
            point = mesh.getNode(nodes[0])[0]
            patches[shells.shell_at(point)].append(tag)
    loops = [geo.addSurfaceLoop(tags) for tags in patches]
    for body in shells.bodies():
        geo.addVolume([loops[shell] for shell in body])
    geo.synchronize()


def mesh_script(path: Path, h: float | None) -> RawMesh:
    """Run a .geo script, which can do anything, and mesh its model. Call it through `isolated`."""
    with _session("meshing a .geo script") as gmsh:
        # Unlike gmsh.open, this runs no FILE.opt.
        gmsh.parser.parse(str(path))
        # The built-in kernel holds the physical groups, so it must see the other's entities.
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
        dim = gmsh.model.getDimension()
        if h is None and dim > 0:
            if not len(gmsh.model.mesh.getElementTypes(dim)):
                gmsh.model.mesh.generate(dim)
            notice = "Gmsh meshed the geometry with the sizes in the script."
            return _with_boundary(gmsh, _result(gmsh, dim, notice))
        gmsh.model.mesh.clear()
        box = np.sort(_extents(gmsh))[::-1] if dim > 0 else np.zeros(3)
        measures = {d: float(box[:d].prod()) for d in range(1, dim + 1)}
        return _with_boundary(gmsh, _generate(gmsh, h, measures))


def _with_boundary(gmsh: Any, mesh: RawMesh) -> RawMesh:
    """Return the mesh of an exact geometry, with that geometry's curves and surfaces."""
    mesh.bulges = record_boundary(gmsh, mesh.points)
    return mesh


def mesh_shells(shells: Shells, h: float | None) -> RawMesh:
    """Mesh the inside of closed surfaces. Call it through `isolated`."""
    with _session("filling a closed surface") as gmsh:
        limit(_STL_FACTOR * len(shells.triangles), _MODELLING_SECONDS)
        mesh = gmsh.model.mesh
        surface = gmsh.model.addDiscreteEntity(2)
        mesh.addNodes(2, surface, np.arange(len(shells.points)) + 1, shells.points.ravel())
        mesh.addElementsByType(surface, 2, [], shells.triangles.ravel() + 1)
        mesh.classifySurfaces(_SHARP_ANGLE, True, True, _SHARP_ANGLE)
        mesh.createGeometry()
        _fill(gmsh, shells)
        return _generate(gmsh, h, shells.measures)


def mesh_outlines(polygons: list[Polygon], h: float | None) -> RawMesh:
    """Mesh checked polygons. Call it through `isolated`."""
    with _session("meshing a polygon") as gmsh:
        geo = gmsh.model.geo
        area = 0.0
        # Gmsh's tolerances are absolute, and a map's coordinates may be far from the origin.
        first_ring = polygons[0][0]
        is_far = abs(first_ring[0]) > 100 * np.ptp(first_ring, axis=0)
        origin = first_ring[0] * is_far
        for rings in polygons:
            loops: list[int] = []
            for ring in rings:
                x, y = (ring - origin).T
                ring_area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
                area += -ring_area if loops else ring_area  # The later rings are holes.
                tags = [geo.addPoint(*corner, 0) for corner in zip(x, y, strict=True)]
                lines = list(map(geo.addLine, tags, tags[1:] + tags[:1]))
                loops.append(geo.addCurveLoop(lines))
            geo.addPlaneSurface(loops)
        geo.synchronize()
        mesh = _generate(gmsh, h, {2: area})
        mesh.points = mesh.points[:, :2] + origin
        return mesh


def _extents(gmsh: Any) -> np.ndarray:
    return np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)


def _generate(gmsh: Any, h: float | None, measures: dict[int, float]) -> RawMesh:
    """Mesh the model, unless its lengths, areas and volumes ask for too many cells."""
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise MeshError("it holds no geometry: it is empty, truncated or of another format")
    diagonal = float(np.linalg.norm(_extents(gmsh)))
    advice = f" Choose another with {option('h')}." if h is None else ""
    h = h or float(f"{diagonal / _DEFAULT_DIVISIONS[dim]:.2g}")
    with np.errstate(over="ignore"):
        cells = max(m / _CELL_MEASURE[d] * np.float64(1 / h) ** d for d, m in measures.items() if m)
    if cells > MAX_CELLS:
        raise ResourceError(
            f"h = {h:g} would give about {cells:.1e} cells, as the geometry is {diagonal:.3g} "
            f"across; Gmsh is used for at most {MAX_CELLS:.0e}. "
            f"Give a larger {option('h')}, then {option('refine')}"
        )
    unlimit()
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFactor", 1)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.model.mesh.generate(dim)
    return _result(gmsh, dim, f"Gmsh meshed the geometry with edges of about h = {h:g}.{advice}")


def _result(gmsh: Any, dim: int, notice: str) -> RawMesh:
    """Return the cells of the physical groups, as Gmsh would save them, or else all."""
    groups = gmsh.model.getPhysicalGroups(dim)
    tags = {int(tag) for group in groups for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)}
    entities = [(dim, tag) for tag in sorted(tags)] or gmsh.model.getEntities(dim)
    if not all(len(gmsh.model.mesh.getElementTypes(*entity)) for entity in entities):
        raise MeshError(
            f"Gmsh could not mesh every part. Repair the geometry, or try a smaller {option('h')}"
        )
    mesh = _current_mesh(gmsh, entities)
    mesh.notices.append(notice)
    mesh.ignored[f"ungrouped {ENTITIES[dim]}"] += len(gmsh.model.getEntities(dim)) - len(entities)
    if dim == 3:
        for side in gmsh.model.getEntities(2):
            is_embedded = any(side in gmsh.model.mesh.getEmbedded(*entity) for entity in entities)
            is_attached = is_embedded or len(gmsh.model.getAdjacencies(*side)[0]) > 0
            mesh.ignored["loose surface"] += 0 if is_attached else 1
    return mesh
