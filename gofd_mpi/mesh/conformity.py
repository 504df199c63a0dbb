"""Check a distributed mesh for overlaps and seams, by the tests that repair makes on one rank.

The copies of each facet are compared on one rank. The boundary is then partitioned into slices,
each with all the facets that reach into it, so that no rank holds more than its share of either.
"""

from dataclasses import replace

import numpy as np

from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair.cells import Flaw
from gofd_mpi.mesh.repair.merging import Precision
from gofd_mpi.mesh.repair.seams import Boundary, check_contacts, check_rays, hanging_nodes
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_min, global_sum
from gofd_mpi.parallel.routing import Rendezvous, Route, expand
from gofd_mpi.parallel.runtime import MPI

# Histogram bins per rank, for placing the cuts. More balance better, in a longer reduction.
_BINS_PER_RANK = 64
# A cell adds this to a facet that it lies behind, and 1 otherwise, so one sum counts both sides.
_BEHIND = 2**16
_NOT_CONFORMING = "it has seams, hanging nodes or overlaps"


class NeedsWholeMesh(Exception):
    """Raised on all ranks when a mesh needs the serial repair, which holds it whole on rank 0."""


@collective
def require(comm: MPI.Comm, holds: bool | np.ndarray, reason: str) -> None:
    """Raise `NeedsWholeMesh` on all ranks, unless `holds` is true on every rank."""
    if global_any(comm, np.logical_not(holds)):
        raise NeedsWholeMesh(reason)


class Slices:
    """Slices across one axis, of which each rank has one, with about equally many `positions`."""

    @collective
    def __init__(self, comm: MPI.Comm, positions: np.ndarray) -> None:
        self.comm = comm
        lower = global_min(comm, positions)
        upper = global_max(comm, positions)
        edges = np.linspace(lower, upper, _BINS_PER_RANK * comm.size + 1)
        totals = np.cumsum(global_sum(comm, np.histogram(positions, edges)[0]))
        targets = totals[-1] * np.arange(1, comm.size) / comm.size
        self._cuts = edges[1 + np.searchsorted(totals, targets)]

    def owners(self, positions: np.ndarray) -> np.ndarray:
        """Return the rank whose slice holds each position."""
        return np.searchsorted(self._cuts, positions)

    @collective
    def route(self, lower: np.ndarray, upper: np.ndarray) -> tuple[Route, np.ndarray]:
        """Return a route to all the slices that each interval meets, and each row's interval."""
        first = self.owners(lower)
        items, steps = expand(self.owners(upper) - first + 1)
        return Route(self.comm, first[items] + steps), items


@collective
def with_checked_boundary(mesh: LocalMesh, precision: Precision) -> tuple[LocalMesh, int]:
    """Return the mesh with its boundary marked, and the number of facets beside narrow gaps.

    It raises `NeedsWholeMesh` unless the mesh is conforming.
    """
    order = np.argsort(mesh.ids[mesh.cells], axis=1).astype(np.uint8)
    cells = np.take_along_axis(mesh.cells, order, axis=1)
    is_alone = _lone_facets(mesh, cells)
    exposed = (is_alone.T << order).sum(axis=1, dtype=np.uint8)
    # List each boundary facet's vertices in the order of their ids, and then the opposite vertex.
    simplices = []
    for corner, alone in enumerate(is_alone):
        facet_corners = np.delete(range(mesh.dim + 1), corner)
        simplices.append(cells[alone][:, [*facet_corners, corner]])
    corners = mesh.points[np.concatenate(simplices)]
    narrow = 0
    if mesh.dim == 1:
        _check_ends(mesh.comm, corners[:, :, 0])
    else:
        narrow = sum(_check_slices(mesh.comm, corners, axis, precision) for axis in range(mesh.dim))
    return replace(mesh, exposed=exposed).with_boundary_vertices(), narrow


def _lone_facets(mesh: LocalMesh, cells: np.ndarray) -> np.ndarray:
    """Return by [corner, cell] whether no other cell has the facet opposite that corner."""
    places = range(mesh.dim + 1)
    positive = signed_measures(mesh.points, cells) > 0
    ids = mesh.ids.astype(np.int32 if mesh.id_bound < 2**31 else np.int64)[cells]
    facets = np.concatenate([np.delete(ids, corner, axis=1) for corner in places])
    # The first column picks the rank. The minimum id would overload the first ranks, whereas the
    # sum of the ids identifies the facet equally well and is evenly distributed.
    facets[:, 0] = facets.sum(axis=1, dtype=np.int64) % mesh.id_bound
    sides = np.concatenate([positive ^ bool(corner % 2) for corner in places])
    weights = np.where(sides, np.float32(1), np.float32(_BEHIND))
    totals = Rendezvous(mesh.comm, facets, mesh.id_bound).sum(weights)
    is_alone = totals == weights
    require(mesh.comm, is_alone | (totals == _BEHIND + 1), "it has repeated or overlapping cells")
    return is_alone.reshape(len(places), -1)


def _check_ends(comm: MPI.Comm, cells: np.ndarray) -> None:
    """Require that left and right ends alternate in 1D, given each end and its neighbour."""
    ends = np.concatenate(comm.allgather(cells))
    starts = (ends[:, 0] < ends[:, 1])[np.argsort(ends[:, 0])]
    require(comm, starts[::2].all() and not starts[1::2].any(), _NOT_CONFORMING)


def _check_slices(comm: MPI.Comm, simplices: np.ndarray, axis: int, precision: Precision) -> int:
    """Cast the rays along one axis, in slices that hold them whole. Count the narrow gaps."""
    dim = simplices.shape[2]
    across = (axis + 1) % dim
    own = _boundary(simplices, precision)
    slices = Slices(comm, own.rays()[0][:, across])
    lower, upper = own.boxes()
    route, facets = slices.route(lower[:, across], upper[:, across])
    boundary = _boundary(route.forward(simplices[facets]), precision)
    starts, axes = boundary.rays()
    chosen = np.flatnonzero((axes == axis) & (slices.owners(starts[:, across]) == comm.rank))
    is_conforming = True
    gaps = 0
    try:
        if len(starts):
            tree = boundary.tree()
            if axis == 0:
                check_contacts(boundary, tree)
                is_conforming = dim == 3 or not len(hanging_nodes(boundary, tree)[0])
            gaps = len(check_rays(boundary, tree, chosen)) if len(chosen) else 0
    except Flaw:
        is_conforming = False
    require(comm, is_conforming, _NOT_CONFORMING)
    return global_sum(comm, gaps)


def _boundary(simplices: np.ndarray, precision: Precision) -> Boundary:
    """Return the facets opposite the last corners of simplices, by [facet, corner, axis]."""
    count, corners, dim = simplices.shape
    vertices = np.arange(count * corners).reshape(count, corners)
    return Boundary.of(simplices.reshape(-1, dim), vertices, np.arange(count), precision)
