"""Assemble a distributed mesh from the parts of a file that the ranks have read.

The result and its notices are those of `clean` and `distribute`, but no rank holds the whole mesh.
Exact copies of a vertex are merged, and unused vertices are set aside. Any other repair, and every
refusal, is left to one rank.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gofd_mpi.common.rows import padded, unique_rows
from gofd_mpi.mesh.conformity import NeedsWholeMesh, Slices, require, with_checked_boundary
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.local import History, LocalMesh
from gofd_mpi.mesh.repair import Embedding, SpareVertices, embedding, notices
from gofd_mpi.mesh.repair.cells import Block, are_flat, named
from gofd_mpi.mesh.repair.cleaning import MAX_COORDINATE, MIN_EXTENT
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.merging import Precision, first_at_place, shortest_edges
from gofd_mpi.mesh.repair.raw import Part, RawMesh
from gofd_mpi.parallel.collective import (
    Faults,
    collective,
    global_any,
    global_max,
    global_min,
    global_sum,
    offset,
)
from gofd_mpi.parallel.routing import Route, gather_rows
from gofd_mpi.parallel.runtime import MPI

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


@collective
def assemble(comm: MPI.Comm, read: Callable[[int, int], Part]) -> LocalMesh:
    """Return the mesh whose parts ``read(rank, ranks)`` gives, or raise `NeedsWholeMesh`."""
    reading = Faults(comm)
    with reading.held():
        part = read(comm.rank, comm.size)
        part.mesh.blocks = [named(kind, cells) for kind, cells in part.mesh.blocks if len(cells)]
    require(comm, reading.first is None, "its cells and points are not plain arrays of rows")
    table = _VertexTable(comm, part.mesh)
    messages = _reader_notices(comm, part.mesh)
    cells = _simplices(comm, part, table, messages)
    del part

    ids, cells = _renumbered(cells)
    look_up = _LookUp(table, ids)
    used = np.unique(look_up.rows)
    place, precision = _placement(comm, table.points[used], cells.shape[1] - 1)
    points = np.zeros((len(table.points), cells.shape[1] - 1))
    points[used] = place.to_mesh(table.points[used])

    # Find the coincident vertices, with a tolerance set by the shortest edge at each.
    edges = shortest_edges(look_up(points), [Block(_SIMPLICES[points.shape[1]], cells)])
    sizes = np.full(len(points), np.inf)
    np.minimum.at(sizes, look_up.rows, look_up.route.forward(edges))
    representatives = np.full(len(points), -1)
    representatives[used] = _first_copies(
        comm, table.ids[used], points[used], sizes[used], precision
    )
    spare = _spare_vertices(comm, table, representatives)

    ids, numbers = _renumbered(look_up(representatives))
    look_up = _LookUp(table, ids)
    mesh = LocalMesh.of_arrays(comm, look_up(points), numbers[cells], place)
    fields = {name: look_up(values) for name, values in table.fields.items()}
    mesh = replace(mesh, ids=ids, id_bound=int(table.ends[-1]), fields=fields, spare=spare)
    is_flat = are_flat(mesh.points, mesh.cells) if len(cells) else False
    require(comm, np.logical_not(is_flat), "it has cells of zero measure")
    mesh, narrow = with_checked_boundary(rebalance(mesh), precision)

    messages += notices.of_embedding(place)
    messages += notices.of_merging(
        global_sum(comm, np.sum(representatives[used] != table.ids[used]))
    )
    messages += notices.of_narrow_gaps(narrow)
    messages += notices.of_unused_vertices(global_sum(comm, len(points) - len(used)))
    return replace(mesh, history=History(notices=tuple(messages)))


class _VertexTable:
    """This rank's contiguous range of the file's vertices, with the fields that all parts have."""

    def __init__(self, comm: MPI.Comm, raw: RawMesh) -> None:
        parts = comm.allgather((raw.points.shape, list(raw.fields)))
        self.comm = comm
        self.ends = np.cumsum([shape[0] for shape, _ in parts])
        self.start = int(self.ends[comm.rank]) - len(raw.points)
        self.ids = self.start + np.arange(len(raw.points))
        self.points = padded(np.asarray(raw.points, float), max(shape[1] for shape, _ in parts))
        field_names = [names for shape, names in parts if shape[0]]
        first, *others = field_names or [[]]
        self.fields = {
            name: np.asarray(raw.fields[name] if len(raw.points) else [], float)
            for name in first
            if all(name in names for names in others)
        }


class _LookUp:
    """Fetches values at some vertices from the ranks whose tables hold them."""

    def __init__(self, table: _VertexTable, ids: np.ndarray) -> None:
        self.route = Route(table.comm, np.searchsorted(table.ends, ids, side="right"))
        self.rows = self.route.forward(ids) - table.start

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.route.backward(values[self.rows])


def _renumbered(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct ids in order, and each id's index among them."""
    first, places = unique_rows(ids.reshape(-1, 1))
    return ids.ravel()[first], places.astype(np.int32).reshape(ids.shape)


def _reader_notices(comm: MPI.Comm, raw: RawMesh) -> list[str]:
    sentences, counts = zip(*comm.allgather((raw.notices, raw.ignored)), strict=True)
    distinct = list(dict.fromkeys(sentence for part in sentences for sentence in part))
    return notices.of_reader(replace(raw, notices=distinct, ignored=sum(counts, Counter[str]())))


def _simplices(comm: MPI.Comm, part: Part, table: _VertexTable, messages: list[str]) -> np.ndarray:
    """Return this rank's cells of the mesh's dimension, by the ids of their vertices."""
    blocks = part.mesh.blocks
    dim = int(global_max(comm, np.array([0, *(FAMILIES[family][0] for family, _ in blocks)])))
    top = [cells for family, cells in blocks if FAMILIES[family][0] == dim]
    are_linear = 0 < dim <= table.points.shape[1] <= 3 and all(c.shape[1] == dim + 1 for c in top)
    require(comm, are_linear, "not all its cells are linear simplices")
    bound = len(table.points) if part.stands_alone else table.ends[-1]
    in_range = all(cells.min() >= 0 and cells.max() < bound for _, cells in blocks)
    require(comm, in_range, "some of its indices are out of range")
    lower = sum(len(cells) for _, cells in blocks) - sum(map(len, top))
    messages += notices.of_lower_cells(global_sum(comm, lower), dim)
    first_id = table.start if part.stands_alone else 0
    return np.vstack([np.empty((0, dim + 1), np.int64), *top]) + first_id


def _placement(comm: MPI.Comm, points: np.ndarray, dim: int) -> tuple[Embedding, Precision]:
    """Return the embedding and the precision of the coordinates, given the used points."""
    require(comm, abs(points) <= MAX_COORDINATE, "some of its coordinates are not finite")
    lower = global_min(comm, points)
    upper = global_max(comm, points)
    stride = embedding.sample_stride(global_sum(comm, len(points)))
    # Sample the same points as one rank would: those whose global index is a multiple of stride.
    first = -offset(comm, len(points)) % stride
    sample = np.vstack(comm.allgather(points[first::stride]))
    single = not global_any(comm, not embedding.are_single(points))
    rounding = embedding.rounding_of(sample, float(abs(np.array([lower, upper])).max()), single)
    place = embedding.along_axes(sample[0], upper - lower, dim, rounding)
    if place is None or (upper - lower).max() < MIN_EXTENT:
        raise NeedsWholeMesh("it does not lie along the axes")
    return place, Precision(rounding)


def _first_copies(
    comm: MPI.Comm, ids: np.ndarray, points: np.ndarray, sizes: np.ndarray, precision: Precision
) -> np.ndarray:
    """Return the minimum id among each vertex's exact copies. Inexact ones need serial repair."""
    longest_axis = np.argmax(global_max(comm, points) - global_min(comm, points))
    positions = points[:, longest_axis]
    reach = precision.reach(np.where(np.isfinite(sizes), sizes, 0))
    route, rows = Slices(comm, positions).route(positions - reach, positions + reach)
    # The rows arrive in the order of their ids.
    nearby = route.forward(points[rows])
    first = first_at_place(nearby, route.forward(sizes[rows]), precision)
    require(comm, nearby[first] == nearby, "some of its vertices nearly coincide")
    result = ids.copy()
    first_ids = route.forward(ids[rows])[first]
    np.minimum.at(result, rows, route.backward(first_ids))
    return result


def _spare_vertices(
    comm: MPI.Comm, table: _VertexTable, representatives: np.ndarray
) -> SpareVertices | None:
    """Return on rank 0 the vertices that were merged into others, or that no cell uses."""
    rows = np.flatnonzero(representatives != table.ids)
    ids = gather_rows(comm, table.ids[rows])
    points = gather_rows(comm, table.points[rows])
    parents = gather_rows(comm, representatives[rows])
    return None if comm.rank else SpareVertices(ids, points, np.column_stack([parents, parents]))
