"""One rank's share of a distributed simplicial mesh."""

import time
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.compiled import geometry, grouping
from gofd_mpi.mesh.boundary.base import TrueBoundary
from gofd_mpi.mesh.boundary.spheres import Spheres
from gofd_mpi.mesh.geometry import packed, signed_measures
from gofd_mpi.mesh.repair import Embedding, SpareVertices
from gofd_mpi.parallel.collective import collective, global_max, global_min, global_sum
from gofd_mpi.parallel.routing import Rendezvous, Route
from gofd_mpi.parallel.runtime import MPI


@dataclass(frozen=True)
class History:
    """The provenance of a mesh.

    It holds the time taken to make it, the notices of its repair, whether it was adapted, and the
    files that it was read from.
    """

    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    is_adapted: bool = False
    files: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class LocalMesh:
    """The cells that one rank holds, and their vertices.

    Each cell is on one rank. A vertex is on every rank that uses it, and may be on its neighbours,
    always with bitwise identical data.

    All ranks must make the first use of a cached property together, unless it says otherwise.

    Attributes
    ----------
    points : (n, d) array of float64
    cells : (m, d + 1) array of int32
        Indices into `points`, in either orientation.
    ids : (n,) array of int64
        Global vertex numbers, the same on any number of ranks.
    id_bound : int
        One more than the maximum id. Each lower number is in `ids` on some rank, or in `spare`.
    exposed : (m,) array of uint8
        Bit k is set where the facet opposite corner k lies on the boundary.
    on_boundary : (n,) array of bool
    fields : dict of (n,) arrays of float64
        Piecewise linear data, which refinement and redistribution carry along.
    spare : SpareVertices or None
        The input's vertices that no cell uses. Only rank 0 has them.
    boundary : TrueBoundary or None
        Refinement snaps new vertices onto it. Without one, the mesh stands for its own polygon.
    """

    comm: MPI.Comm
    points: np.ndarray
    cells: np.ndarray
    ids: np.ndarray
    id_bound: int
    exposed: np.ndarray
    on_boundary: np.ndarray
    embedding: Embedding
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    spare: SpareVertices | None = None
    boundary: TrueBoundary | None = None
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        points, cells = packed(self.points, self.cells)
        on_boundary = np.ascontiguousarray(self.on_boundary, bool)
        # The dataclass is frozen, so plain assignment would raise.
        vars(self).update(points=points, cells=cells, on_boundary=on_boundary)

    @classmethod
    def of_arrays(
        cls, comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, embedding: Embedding
    ) -> "LocalMesh":
        """Return a mesh with its vertices numbered in order, and no boundary marked yet."""
        ids = np.arange(len(points))
        exposed = np.zeros(len(cells), np.uint8)
        on_boundary = np.zeros(len(ids), bool)
        return cls(comm, points, cells, ids, len(ids), exposed, on_boundary, embedding)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def is_unit_ball(self) -> bool:
        return self.boundary == Spheres.unit(self.dim)

    @property
    def curved_boundary(self) -> TrueBoundary | None:
        """The true boundary, if the facets are not the whole of it."""
        is_curved = self.dim > 1 and self.boundary and not self.boundary.is_flat
        return self.boundary if is_curved else None

    @cached_property
    def num_cells(self) -> int:
        """The number of cells on all ranks. Its first use is collective."""
        return global_sum(self.comm, len(self.cells))

    @cached_property
    def num_vertices(self) -> int:
        """The number of vertices that cells use. Its first use is collective."""
        return self.id_bound - global_sum(self.comm, len(self.spare.ids) if self.spare else 0)

    @cached_property
    def cell_measures(self) -> np.ndarray:
        """The length, area or volume of each of this rank's cells. It needs no communication."""
        return abs(signed_measures(self.points, self.cells))

    @cached_property
    def patch_measures(self) -> np.ndarray:
        """The measure of this rank's cells around each vertex. It needs no communication."""
        # Most runs need no `cell_measures`, which would take several times the memory.
        return self.sum_around_vertices(abs(signed_measures(self.points, self.cells)))

    @cached_property
    def measure(self) -> float:
        """The length, area or volume of the whole mesh. Its first use is collective."""
        return global_sum(self.comm, self.patch_measures.sum() / (self.dim + 1))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corners of the bounding box. Their first use is collective."""
        return global_min(self.comm, self.points), global_max(self.comm, self.points)

    @collective
    def vertex_copies(self) -> Rendezvous:
        """Return an object that can sum over the copies of each vertex, or pick one of them."""
        return Rendezvous(self.comm, self.ids, self.id_bound)

    def sum_around_vertices(self, cell_values: np.ndarray) -> np.ndarray:
        """Return at each vertex the sum over this rank's cells around it."""
        values = np.asarray(cell_values, float)
        return geometry.sum_around_vertices(self.cells, values, len(self.points))

    def corner_bits(self, is_marked: np.ndarray) -> np.ndarray:
        """Return for each cell a byte, whose bit k says whether a mask marks its corner k."""
        return geometry.corner_bits(self.cells, np.ascontiguousarray(is_marked, bool))

    def boundary_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (k, d) vertices of this rank's boundary facets, and their cells."""
        outer = np.flatnonzero(self.exposed != 0)
        owners = [outer[((self.exposed[outer] >> k) & 1) != 0] for k in range(self.dim + 1)]
        facets = [np.delete(self.cells[cells], k, axis=1) for k, cells in enumerate(owners)]
        return np.concatenate(facets), np.concatenate(owners)

    def with_fields(self, **fields: np.ndarray) -> "LocalMesh":
        """Return the same mesh with these fields in place of its own."""
        return self._relabelled(fields=fields)

    def made_since(self, start: float, **changes: Any) -> "LocalMesh":
        """Add the time since a `perf_counter` reading to the history."""
        seconds = self.history.seconds + time.perf_counter() - start
        return self._relabelled(history=replace(self.history, seconds=seconds, **changes))

    @collective
    def with_boundary_vertices(self) -> "LocalMesh":
        """Return the mesh with `on_boundary` computed from `exposed`."""
        touched = np.zeros(len(self.points))
        touched[self.boundary_facets()[0]] = 1
        return replace(self, on_boundary=self.vertex_copies().sum(touched) > 0)

    def select_vertices(self, kept: np.ndarray, cells: np.ndarray) -> "LocalMesh":
        """Return the mesh with only the vertices `kept`, which `cells` index."""
        return replace(
            self,
            cells=cells.astype(np.int32, copy=False),
            points=self.points.take(kept, axis=0),
            ids=self.ids[kept],
            on_boundary=self.on_boundary[kept],
            fields={name: values[kept] for name, values in self.fields.items()},
        )

    def select_cells(self, indices: np.ndarray) -> "LocalMesh":
        """Return the mesh with only the cells at these indices."""
        cells, (kept,) = self._submeshes([indices])
        return replace(self, exposed=self.exposed[indices]).select_vertices(kept, cells)

    @collective
    def send_cells(self, indices: np.ndarray, destinations: np.ndarray) -> "LocalMesh":
        """Send cell ``indices[i]`` to rank ``destinations[i]``, and return what arrives here."""
        # Each vertex travels once to each rank that needs it.
        by_cell = Route(self.comm, destinations)
        indices = by_cell.in_order(indices)
        ranks = np.union1d(np.flatnonzero(by_cell.sent), [0])
        runs = np.split(indices, np.cumsum(by_cell.sent[ranks])[:-1])
        cells, vertex_lists = self._submeshes(runs)
        cells = by_cell.forward_in_order(cells)
        exposed = by_cell.forward_in_order(self.exposed[indices])
        by_vertex = Route(self.comm, np.repeat(ranks, list(map(len, vertex_lists))))
        leaving = np.concatenate(vertex_lists)

        # Merge the copies of a vertex that arrive from several ranks, and renumber the cells.
        ids = by_vertex.forward(self.ids[leaving])
        first, merged = unique_rows(ids[:, None])
        for from_one_rank, numbers in zip(
            np.split(cells, np.cumsum(by_cell.received)[:-1]),
            np.split(merged.astype(np.int32), np.cumsum(by_vertex.received)[:-1]),
            strict=True,
        ):
            grouping.renumber(from_one_rank, numbers, from_one_rank)

        def arriving(vertex_data: np.ndarray) -> np.ndarray:
            return by_vertex.forward(vertex_data.take(leaving, axis=0)).take(first, axis=0)

        return replace(
            self,
            ids=ids[first],
            cells=cells,
            exposed=exposed,
            points=arriving(self.points),
            on_boundary=arriving(self.on_boundary),
            fields={name: arriving(values) for name, values in self.fields.items()},
        )

    def _submeshes(self, runs: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the cells of all the runs, and for each run the vertices that its cells index."""
        cells = np.empty((sum(map(len, runs)), self.dim + 1), np.int32)
        slots = np.zeros(len(self.points), np.int32)
        ends = np.cumsum(list(map(len, runs)))
        vertex_lists = [
            grouping.select_cells(self.cells, np.ascontiguousarray(run, np.int64), slots, part)
            for run, part in zip(runs, np.split(cells, ends[:-1]), strict=True)
        ]
        return cells, vertex_lists

    def _relabelled(self, **changes: Any) -> "LocalMesh":
        """Return a copy that keeps the cached properties. The changes must not invalidate them."""
        mesh = copy(self)
        vars(mesh).update(changes)
        return mesh
