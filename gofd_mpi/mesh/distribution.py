"""Distribute a mesh over the ranks, find its boundary, and gather it on rank 0."""

from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.compiled import geometry
from gofd_mpi.compiled.grouping import sort_rows
from gofd_mpi.mesh.boundary.patches import Patches
from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair import CleanMesh
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.routing import Rendezvous, gather_rows
from gofd_mpi.parallel.runtime import MPI

# Histogram bins per rank, for placing the cuts. More balance better, in a longer reduction.
_BINS_PER_RANK = 256


@collective
def distribute(comm: MPI.Comm, mesh: CleanMesh | None) -> LocalMesh:
    """Distribute rank 0's mesh over the ranks. The others pass None."""
    header = None
    if mesh:
        patches = None if mesh.bulges is None else Patches.over(mesh.points, mesh.bulges)
        header = (mesh.points.shape, mesh.embedding, list(mesh.fields), patches)
    (id_bound, dim), embedding, names, patches = comm.bcast(header)
    points = mesh.points if mesh else np.empty((0, dim))
    cells = mesh.cells if mesh else np.empty((0, dim + 1))
    fields = {name: mesh.fields[name] if mesh else np.empty(0) for name in names}
    whole = LocalMesh.of_arrays(comm, points, cells, embedding)
    spare = mesh.spare if mesh else None
    whole = replace(whole, id_bound=id_bound, fields=fields, spare=spare, boundary=patches)
    return find_boundary(rebalance(whole.select_cells(np.arange(len(cells)))))


@collective
def rebalance(mesh: LocalMesh) -> LocalMesh:
    """Repartition the mesh into slices across its longest axis, with about equal cell counts."""
    comm = mesh.comm
    if comm.size == 1:
        return mesh
    lower, upper = mesh.bounds
    axis = np.argmax(upper - lower)
    centres = geometry.centres(mesh.points, mesh.cells)[:, axis]
    bin_count = _BINS_PER_RANK * comm.size
    bins = ((centres - lower[axis]) / (upper - lower)[axis] * bin_count).astype(int)
    counts = global_sum(comm, np.bincount(bins, minlength=bin_count + 1))
    ranks = (np.cumsum(counts) - counts) * comm.size // mesh.num_cells
    return mesh.send_cells(np.arange(len(centres)), ranks[bins])


@collective
def find_boundary(mesh: LocalMesh) -> LocalMesh:
    """Mark the facets that only one cell has, and their vertices."""
    corners = mesh.dim + 1
    ids = mesh.ids[mesh.cells]
    facets = np.concatenate([np.delete(ids, corner, axis=1) for corner in range(corners)])
    sort_rows(facets)
    copies = Rendezvous(mesh.comm, facets, mesh.id_bound)
    alone = copies.sum(np.ones(len(facets), np.int8)) == 1
    del copies
    exposed = np.packbits(alone.reshape(corners, -1), axis=0, bitorder="little")[0]
    return replace(mesh, exposed=exposed).with_boundary_vertices()


@dataclass
class WholeMesh:
    """A mesh with its vertices in the order of their ids, unused ones included.

    Attributes
    ----------
    points : (n, D) array
        The vertices, in the coordinates of the mesh's file.
    cells : (m, d + 1) array
        The cells, which are all positively oriented.
    fields : dict of (n,) arrays
    """

    points: np.ndarray
    cells: np.ndarray
    fields: dict[str, np.ndarray]


def oriented_cells(mesh: LocalMesh) -> np.ndarray:
    """Return this rank's cells, each reoriented to have a positive measure."""
    cells = mesh.cells.copy()
    reversed_cells = signed_measures(mesh.points, cells) < 0
    cells[reversed_cells, :2] = cells[reversed_cells, 1::-1]
    return cells


@collective
def gather(mesh: LocalMesh) -> WholeMesh | None:
    """Return the whole mesh on rank 0, and None elsewhere."""
    comm = mesh.comm
    ids = gather_rows(comm, mesh.ids)
    index_type = np.int32 if mesh.id_bound < 2**31 else np.int64
    cells = gather_rows(comm, mesh.ids.astype(index_type)[oriented_cells(mesh)])

    def by_id(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((mesh.id_bound if comm.rank == 0 else 0, *values.shape[1:]))
        whole[ids] = gather_rows(comm, values)
        return whole

    points = by_id(mesh.embedding.to_file(mesh.points))
    fields = {name: by_id(values) for name, values in mesh.fields.items()}
    if mesh.spare:
        points[mesh.spare.ids] = mesh.spare.points
        tied = mesh.spare.parents[:, 0] >= 0
        for values in fields.values():
            values[mesh.spare.ids[tied]] = values[mesh.spare.parents[tied]].mean(axis=1)
    return WholeMesh(points, cells, fields) if comm.rank == 0 else None
