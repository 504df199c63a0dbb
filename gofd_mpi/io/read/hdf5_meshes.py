"""Read Salome's MED and MOAB's H5M, and the simplest CGNS, with h5py in a child process.

meshio fails on the MED families that Gmsh writes, on several meshes, and on many cell types.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.isolation import isolated, limit
from gofd_mpi.io.read.parsing import TRUNCATED, decode, read_bytes, unsupported
from gofd_mpi.io.read.vtk_library import read_with_vtk
from gofd_mpi.io.read.zones import combine
from gofd_mpi.mesh.repair.raw import RawMesh, scalar_fields, uprights_last, whole

_SIGNATURE = b"\x89HDF"
#: MED names a cell type by three characters, of which these are the first.
_MED_FAMILIES = {
    **{"PO1": "vertex", "SE": "line", "TR": "triangle", "QU": "quad", "TE4": "tetra"},
    **{"T10": "tetra", "PY5": "pyramid", "P13": "pyramid", "PE6": "wedge", "P15": "wedge"},
    **{"P18": "wedge", "HE8": "hexahedron", "H20": "hexahedron", "H27": "hexahedron"},
}
_MOAB_FAMILIES = {
    **{"Edge": "line", "Tri": "triangle", "Quad": "quad", "Polygon": "polygon", "Tet": "tetra"},
    **{"Pyramid": "pyramid", "Prism": "wedge", "Hex": "hexahedron"},
}
_CGNS_TETRA_4 = 10


def read_med(path: Path) -> RawMesh:
    """Read all meshes of a MED file, and their scalar nodal fields."""
    return isolated(_read, path.absolute(), _med)


def read_moab(path: Path) -> RawMesh:
    """Read all elements of an H5M file, and the dense tags of its nodes."""
    return isolated(_read, path.absolute(), _moab)


def read_cgns(path: Path) -> RawMesh:
    """Read one zone of tetrahedra under the names that meshio gives it. VTK reads all else."""
    if read_bytes(path, len(_SIGNATURE)) == _SIGNATURE:
        mesh = isolated(_read, path.absolute(), _simple_cgns)
        if mesh.blocks:
            return mesh
    return read_with_vtk(path, "CGNS")


def _read(path: Path, reader: Callable[[Any], RawMesh]) -> RawMesh:
    import h5py

    limit(path.stat().st_size)
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise MeshError(f"it is not an HDF5 file, or {TRUNCATED} ({error})") from None
    with file:
        return reader(file)


def _med(file: Any) -> RawMesh:
    return combine((_med_mesh(file, name) for name in file["ENS_MAA"]), "MED grid")


def _med_mesh(file: Any, name: str) -> RawMesh:
    group = file["ENS_MAA"][name]
    if group.attrs.get("TYP", 0) or group.attrs.get("REP", 0):
        raise unsupported("a MED mesh that is structured, or not in Cartesian coordinates,")
    # Since version 3 a mesh has steps, of which a later one holds only what has changed.
    steps = [group] if "NOE" in group else [group[key] for key in sorted(group, reverse=True)]
    nodes = next(step["NOE"] for step in steps if "NOE/COO" in step)
    points = _med_table(nodes["COO"])
    blocks = []
    cells_by_type: Any = next((step["MAI"] for step in steps if step.get("MAI")), {})
    for code, cells in cells_by_type.items():
        family = _MED_FAMILIES.get(code, _MED_FAMILIES.get(code[:2]))
        if not family or "NOD" not in cells:
            raise unsupported(f"the MED cell type '{code}'", "Split the cells in Salome")
        blocks.append((family, whole(_med_table(cells["NOD"])) - 1))
    fields = dict(_med_fields(file, name, len(points)))
    if "FAM" in nodes:
        fields["point_tags"] = nodes["FAM"][()]
    mesh = RawMesh(points, blocks, scalar_fields(fields, len(points)))
    mesh.ignored["earlier MED step"] += len(steps) - 1
    return mesh


def _med_table(dataset: Any) -> np.ndarray:
    return dataset[()].reshape(-1, dataset.attrs["NBR"]).T


def _med_fields(file: Any, mesh: str, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each step of each nodal field under a name of its own, and the last as the field."""
    for name, field in file.get("CHA", {}).items():
        if decode(field.attrs.get("MAI", mesh.encode())) != mesh:
            continue
        for number, step in enumerate(field[key] for key in sorted(field)):
            if "NOE" not in step or "PFL" not in step["NOE"].attrs:
                continue
            profile = decode(step["NOE"].attrs["PFL"])
            values = step["NOE"][profile]["CO"][()]
            if profile in file.get("PROFILS", {}):
                nodes = file["PROFILS"][profile]["PFL"][()] - 1
                given = values
                if len(nodes) != len(given):
                    continue
                values = np.full(count, np.nan)
                values[nodes] = given
            yield name, values
            if len(field) > 1:
                yield f"{name}[{number}] - {step.attrs['PDT']:g}", values


def _moab(file: Any) -> RawMesh:
    nodes = file["tstt/nodes"]
    blocks = []
    points = nodes["coordinates"][()]
    first = nodes["coordinates"].attrs.get("start_id", 1)
    for name, group in file["tstt/elements"].items():
        family = _MOAB_FAMILIES.get(name.rstrip("0123456789"))
        if not family:
            raise unsupported(f"the MOAB element type '{name}'")
        blocks.append(uprights_last(family, whole(group["connectivity"][()]) - int(first)))
    fields = {name: values[()] for name, values in nodes.get("tags", {}).items()}
    return RawMesh(points, blocks, scalar_fields(fields, len(points)))


def _simple_cgns(file: Any) -> RawMesh:
    """Return the mesh if Base/Zone1/GridElements has all cells of the file, and else no cells."""
    nothing = RawMesh(np.empty((0, 3)), [])
    data = file.get("Base/Zone1/GridElements/ElementConnectivity/ data")
    groups = [*file.values(), *file.get("Base", {}).values()]
    labels = [group.attrs.get("label") for group in groups]
    if data is None or max(labels.count(b"CGNSBase_t"), labels.count(b"Zone_t")) > 1:
        return nothing
    zone = file["Base/Zone1"]
    cells = whole(data[()]) - 1
    # meshio writes neither the zone's sizes nor the type of its cells.
    if " data" in zone:
        kind = zone["GridElements/ data"][0]
        count = zone[" data"][()].flat[1]
        if kind != _CGNS_TETRA_4 or 4 * count != len(cells):
            return nothing
    points = np.column_stack([zone[f"GridCoordinates/Coordinate{axis}/ data"] for axis in "XYZ"])
    return RawMesh(points, [("tetra", cells.reshape(-1, 4))])
