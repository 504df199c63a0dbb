"""Read Exodus II, with netCDF in a child process."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.isolation import isolated, limit
from gofd_mpi.io.read.parsing import decode, read_bytes, unsupported
from gofd_mpi.mesh.repair.raw import RawMesh, scalar_fields, uprights_last, whole

#: Exodus fixes only the first three letters of an element's name.
_EXODUS_FAMILIES = {
    **dict.fromkeys(["SPH", "CIR", "POI"], "vertex"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], "line"),
    **dict.fromkeys(["QUA", "SHE"], "quad"),
    **{name[:3].upper(): name for name in ("triangle", "tetra", "pyramid", "wedge", "hexahedron")},
}


def read_exodus(path: Path) -> RawMesh:
    """Read all element blocks of an Exodus II file, and the nodal variables at the last time."""
    return isolated(_read_exodus, path.absolute())


def _read_exodus(path: Path) -> RawMesh:
    import netCDF4

    data = read_bytes(path)
    limit(len(data))
    # From a file, netCDF would fill in whatever is cut off with zeros.
    with netCDF4.Dataset("mesh", memory=data) as dataset:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        variables = dataset.variables
        if "coord" in variables:
            points = variables["coord"][:].T
        elif "coordx" in variables:
            names = [f"coord{axis}" for axis in "xyz"[: len(dataset.dimensions["num_dim"])]]
            points = np.column_stack([variables[name][:] for name in names])
        else:
            raise MeshError("it has no coordinates, so it is not an Exodus mesh")
        blocks = [
            _exodus_block(variables[name]) for name in variables if re.match(r"connect\d+$", name)
        ]
        announced = len(dataset.dimensions.get("num_elem", ()))
        if sum(len(cells) for _, cells in blocks) < announced:
            raise unsupported("a mesh with polyhedra, or with elements that are in no block,")
        return RawMesh(points, blocks, scalar_fields(_nodal_variables(variables), len(points)))


def _exodus_block(variable: Any) -> tuple[str, np.ndarray]:
    name = variable.elem_type.upper()
    cells = whole(variable[:]) - 1
    if name[:3] not in _EXODUS_FAMILIES:
        raise unsupported(f"the Exodus element type '{name}'")
    family = _EXODUS_FAMILIES[name[:3]]
    if family == "quad":
        family = {2: "line", 3: "triangle", 6: "triangle"}.get(cells.shape[1], family)
    return uprights_last(family, cells)


def _nodal_variables(variables: dict[str, Any]) -> dict[str, np.ndarray]:
    result = {}
    for k, letters in enumerate(variables.get("name_nod_var", ())[:]):
        name = decode(letters.tobytes().split(b"\0")[0]).strip()
        if len(variables.get(f"vals_nod_var{k + 1}", ())):
            result[name] = variables[f"vals_nod_var{k + 1}"][-1]
        elif len(variables.get("vals_nod_var", ())):
            result[name] = variables["vals_nod_var"][-1, k]
    return result
