"""From what users give to `Data`."""

from collections.abc import Mapping

import numpy as np

from gofd_mpi.data.base import Data, DataLike, real_array
from gofd_mpi.data.fields import VertexField
from gofd_mpi.data.formulas import point_function
from gofd_mpi.data.solutions import Distributed, EarlierSolution
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.routing import fetch_from_root


@collective
def interpret(
    name: str, data: DataLike, mesh: LocalMesh, constants: Mapping[str, float], timed: bool = False
) -> tuple[Data, LocalMesh]:
    """Check a user's data. Values by vertex become a field of the mesh returned.

    With `timed`, an expression may use t, and a callable takes it as a second argument.
    """
    if isinstance(data, Distributed):
        return EarlierSolution(name, data), mesh
    comm = mesh.comm
    with fail_together(comm):
        by_vertex = comm.rank == 0 and not _is_pointwise(data)
        table = _vertex_table(name, data, mesh) if by_vertex else None
    if comm.bcast(by_vertex):
        return _attached(name, fetch_from_root(comm, table, mesh.ids), mesh)
    with fail_together(comm):
        function = point_function(name, data, mesh.dim, constants, timed)
    return function, mesh


@collective
def file_field(name: str, field: str, read: LocalMesh, mesh: LocalMesh) -> tuple[Data, LocalMesh]:
    """Return a point field of the mesh as it was `read`, and `mesh` with that field attached."""
    if field not in read.fields:
        known = ", ".join(map(repr, read.fields)) or "none"
        raise InputError(f"the mesh has no scalar point field {field!r}; it has {known}")
    with fail_together(mesh.comm):
        if not np.isfinite(read.fields[field]).all():
            raise InputError(f"the point field {field!r} is not finite at every vertex")
    return _attached(name, read.fields[field], mesh)


def _attached(name: str, values: np.ndarray, mesh: LocalMesh) -> tuple[Data, LocalMesh]:
    key = f"gofd:{name}"
    mesh = mesh.with_fields(**{**mesh.fields, key: values})
    return VertexField(name, key, mesh), mesh


def _is_pointwise(data: DataLike) -> bool:
    return callable(data) or data is None or np.isscalar(data) or getattr(data, "ndim", 1) == 0


def _vertex_table(name: str, data: DataLike, mesh: LocalMesh) -> np.ndarray:
    if mesh.spare and isinstance(data, np.ma.MaskedArray) and len(data) == mesh.id_bound:
        data = data.copy()
        data[mesh.spare.ids] = 0  # A vertex that no cell uses needs no value.
    table = real_array(name, data)
    if table.shape not in ((mesh.id_bound,), (mesh.id_bound, 1)):
        raise InputError(
            f"{name} must have one value for each of the mesh's {mesh.id_bound:,} vertices, "
            f"not the shape {table.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(table))
    if mesh.spare:
        bad = np.setdiff1d(bad, mesh.spare.ids)
    if len(bad):
        raise InputError(f"{name} is {table.flat[bad[0]]} at vertex {bad[0]}")
    return table.ravel()
