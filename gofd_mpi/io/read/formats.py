"""Choose the reader for a file, by its extension and its first bytes."""

import gzip
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.errors import GofdError, InputError, MeshError
from gofd_mpi.io.read import gmsh_models, hdf5_meshes, meshio_library, solver_inputs, surfaces, xdmf
from gofd_mpi.io.read.decks import read_abaqus, read_nastran
from gofd_mpi.io.read.exodus import read_exodus
from gofd_mpi.io.read.fluent import read_fluent
from gofd_mpi.io.read.isolation import describe, isolated
from gofd_mpi.io.read.msh import RareVariant, read_msh
from gofd_mpi.io.read.parsing import TRUNCATED, plain, read_bytes, read_text
from gofd_mpi.io.read.shells import Shells
from gofd_mpi.io.read.tecplot import read_tecplot
from gofd_mpi.io.read.text_meshes import read_freefem, read_medit, read_mfem, read_tetgen
from gofd_mpi.io.read.vtk_legacy import read_vtk_legacy
from gofd_mpi.io.read.vtk_library import read_with_vtk
from gofd_mpi.io.read.vtk_xml import read_vtk_xml
from gofd_mpi.mesh.polygons import Polygon, is_wkt, parse_wkt
from gofd_mpi.mesh.repair.embedding import MAX_WARP
from gofd_mpi.mesh.repair.raw import RawMesh

# The bytes that are searched for a file's format. With fewer, a long comment could hide it.
_HEAD_BYTES = 2**16


def read_mesh(path: Path, h: float | None = None) -> RawMesh:
    """Read a mesh file, or mesh a geometry file with edges of about `h`."""
    head = _head(path)
    if not head:
        raise MeshError("the file is empty")
    if head.startswith(b"version https://git-lfs"):
        raise MeshError("the file is only a Git LFS pointer. Fetch it with: git lfs pull")
    try:
        with np.errstate(all="ignore"):
            return _read(path, h)
    except GofdError:
        raise
    except (ValueError, LookupError, OverflowError, TypeError, RecursionError) as error:
        # Damage can put anything anywhere; the readers name only what is common.
        raise describe(error) from error
    except OSError as error:
        raise MeshError(f"the file cannot be read: {error}") from None


def mesh_polygons(polygons: list[Polygon], h: float | None) -> RawMesh:
    """Mesh checked polygons with edges of about `h`."""
    return isolated(gmsh_models.mesh_outlines, polygons, h)


def _read(path: Path, h: float | None) -> RawMesh:
    extension = path.suffix.lower()
    if extension == ".geo":
        return isolated(gmsh_models.mesh_script, path.absolute(), h)
    if extension in gmsh_models.CAD_FORMATS:
        return isolated(gmsh_models.mesh_cad, path.absolute(), h)
    if extension == ".wkt":
        text = read_text(path)
        if is_wkt(text):
            return mesh_polygons(parse_wkt(text), h)
    if extension == ".gz":
        return _read_gzip(path, h)
    if extension in _SURFACES:
        surface = _SURFACES[extension](path)
        if shells := Shells.of(surface):
            mesh = isolated(gmsh_models.mesh_shells, shells, h)
            mesh.ignored += surface.ignored
            mesh.ignored["line"] += sum(len(c) for kind, c in surface.blocks if kind == "line")
            return mesh
        _require_flat(surface)
    elif extension not in _READERS:
        known = {*_READERS, *_SURFACES, *gmsh_models.CAD_FORMATS, ".geo", ".gz"}
        raise MeshError(
            f"the extension '{path.suffix}' names no known format. Those known are "
            + " ".join(sorted(known))
        )
    if h is not None:
        raise InputError(
            f"{option('h')} applies to shapes and geometry files, but {path.name} is a mesh "
            f"already. Use {option('refine')} to make it finer"
        )
    return surface if extension in _SURFACES else _READERS[extension](path)


def _require_flat(surface: RawMesh) -> None:
    faces = [cells.ravel() for kind, cells in surface.blocks if kind not in ("vertex", "line")]
    points = surface.points[np.unique(np.concatenate([np.empty(0, int), *faces]))]
    if points.shape[1] == 3 and len(points) > 3 and np.isfinite(points).all():
        singular_values = np.linalg.svd(points - points[0], compute_uv=False)
        if singular_values[-1] > MAX_WARP * singular_values[0]:
            raise MeshError("the surface is curved but not closed, so it encloses no solid")


def _head(path: Path) -> bytes:
    return plain(read_bytes(path, _HEAD_BYTES)).lstrip()


def _read_dot_msh(path: Path) -> RawMesh:
    head = _head(path)
    if head.startswith(b"("):
        return read_fluent(path)
    if re.match(rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*\n", head):
        return read_freefem(path)
    if not re.search(rb"(?m)^\s*\$(MeshFormat|NOD)", head):
        raise MeshError("it is not a mesh of Gmsh, FreeFEM or Fluent: it has no $MeshFormat")
    try:
        return read_msh(path)
    except RareVariant as reason:
        return gmsh_models.read_rare_msh(path, str(reason))


def _read_dot_mesh(path: Path) -> RawMesh:
    head = _head(path)
    if head.startswith(b"$MeshFormat"):
        return _read_dot_msh(path)
    return read_mfem(path) if re.search(rb"(?m)^MFEM ", head) else read_medit(path)


def _read_dot_dat(path: Path) -> RawMesh:
    head = _head(path)
    if re.search(rb"(?im)^\s*\$(ENTER +COMPONENT|STRUCTURE\s*$)", head):
        return solver_inputs.read_permas(path)
    is_nastran = re.search(rb"(?im)^\s*(BEGIN +BULK|CEND|GRID[ \t,*]|INCLUDE )", head)
    is_nastran = is_nastran or re.search(rb"(?im)^C(TRIA|QUAD|TETRA|HEXA|PENTA)\w*[ \t,*]", head)
    return read_nastran(path) if is_nastran else read_tecplot(path)


def _read_dot_inp(path: Path) -> RawMesh:
    head = _head(path)
    # A UCD file starts with a count, or with the byte 7 if it is binary, and has no keywords.
    is_ucd = re.match(rb"(#.*\n\s*)*[\d\a]", head) and not re.search(rb"(?m)^\s*\*", head)
    return meshio_library.read_ucd(path) if is_ucd else read_abaqus(path)


def _read_gzip(path: Path, h: float | None) -> RawMesh:
    """Read a file such as FEniCS's .xml.gz or Netgen's .vol.gz; never a script."""
    if Path(path.stem).suffix.lower() not in {*_READERS, *_SURFACES, *gmsh_models.CAD_FORMATS}:
        raise MeshError("only a mesh or a CAD file can be read compressed. Unpack it with gunzip")
    try:
        data = gzip.decompress(read_bytes(path))
    except (OSError, EOFError, zlib.error) as error:
        raise MeshError(f"it is not a gzip file, or {TRUNCATED} ({error})") from None
    with tempfile.TemporaryDirectory(prefix="gofd-") as folder:
        Path(folder, path.stem).write_bytes(data)
        return read_mesh(Path(folder, path.stem), h)


#: These formats hold a 2D mesh if their faces are flat, and a geometry if they are closed.
_SURFACES: dict[str, Callable[[Path], RawMesh]] = {
    ".obj": surfaces.read_obj,
    ".off": surfaces.read_off,
    ".ply": meshio_library.read_ply,
    ".stl": surfaces.read_stl,
    ".wkt": surfaces.read_wkt,
}
_READERS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4", ".gmsh"], _read_dot_msh),
    **dict.fromkeys([".vtu", ".pvtu", ".vtp", ".pvtp"], read_vtk_xml),
    **dict.fromkeys([".vtkhdf", ".hdf"], read_with_vtk),
    **dict.fromkeys(xdmf.EXTENSIONS, xdmf.read_xdmf),
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], read_exodus),
    **dict.fromkeys([".bdf", ".nas", ".fem"], read_nastran),
    **dict.fromkeys([".node", ".ele"], read_tetgen),
    **dict.fromkeys([".avs", ".ucd"], meshio_library.read_ucd),
    **dict.fromkeys([".dato", ".post"], solver_inputs.read_permas),
    ".cas": read_fluent,
    ".cgns": hdf5_meshes.read_cgns,
    ".dat": _read_dot_dat,
    ".f3grid": meshio_library.read_flac3d,
    ".h5m": hdf5_meshes.read_moab,
    ".inp": _read_dot_inp,
    ".mdpa": solver_inputs.read_kratos,
    ".med": hdf5_meshes.read_med,
    ".mesh": _read_dot_mesh,
    ".meshb": meshio_library.read_meshb,
    ".su2": solver_inputs.read_su2,
    ".tec": read_tecplot,
    ".ugrid": meshio_library.read_ugrid,
    ".unv": gmsh_models.read_unv,
    ".vol": meshio_library.read_netgen,
    ".vtk": read_vtk_legacy,
    ".xml": solver_inputs.read_dolfin,
}
