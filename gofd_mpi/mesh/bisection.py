"""Conforming local refinement by Rivara's longest-edge bisection, in any dimension and in parallel.

Edges are totally ordered, by length and then by age, and a cell is always cut through its first
edge in that order. Two cells therefore cut their common facet alike, and the mesh conforms once no
cell has a hanging node. The order needs only points and ids, so nothing is kept between calls, and
the result does not depend on how the cells are numbered or distributed.

In a planar mesh, the minimum angle is known to stay above half of its initial value. For tetrahedra
the bound on quality is measured, not proved.
"""

from dataclasses import replace

import numpy as np

from gofd_mpi.compiled.bisection import Midpoints, count_marked_corners, cut, longest_edges
from gofd_mpi.errors import InputError, MeshError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.snapping import snapped
from gofd_mpi.parallel.collective import collective, fail_together, global_any
from gofd_mpi.parallel.routing import Rendezvous, Route

# Lengths are scaled to give the mesh this width, and compared after truncating their last bits.
# With a round number, equal edges of a regular mesh could fall on either side of a truncation step.
_SCALED_WIDTH = 1.2345678910111213
# A full array grows by this factor, which trades unused memory against copying.
_GROWTH_FACTOR = 1.25
# The bits of a vertex index in an edge key, and of a word of `holders`. Doubles sum these exactly.
_WORD = 32


@collective
def bisect(mesh: LocalMesh, generations: np.ndarray) -> LocalMesh:
    """Bisect some cells repeatedly, and only those others that conformity requires.

    Parameters
    ----------
    mesh : LocalMesh
    generations : (m,) array of int
        The minimum number of bisections of each of this rank's cells. In d dimensions, d
        generations halve a cell's size.

    Returns
    -------
    LocalMesh
        Children stay on their parent's rank. Old vertices keep their ids, and fields are
        interpolated linearly. New boundary vertices are `snapped` onto the true boundary.
    """
    generations = np.asarray(generations)
    with fail_together(mesh.comm):
        if generations.shape != (len(mesh.cells),):
            raise InputError("generations must have one entry for each cell")
        if not np.all(np.isfinite(generations) & (generations >= 0)) or np.any(generations % 1):
            raise InputError("generations must be whole numbers that are not negative")
    if not global_any(mesh.comm, generations):
        return mesh
    bisection = _Bisection(mesh, generations)
    while global_any(mesh.comm, bisection.remaining.used):
        bisection.advance()
    return bisection.result()


class _Growing:
    """An array that can be extended cheaply along its last axis. `used` is the part in use."""

    def __init__(self, first: np.ndarray) -> None:
        self._buffer = np.array(first, order="C")
        self.used = self._buffer

    def extend(self, more: np.ndarray) -> None:
        start = self.used.shape[-1]
        stop = start + more.shape[-1]
        if stop > self._buffer.shape[-1]:
            self._buffer = np.empty((*more.shape[:-1], int(_GROWTH_FACTOR * stop)), self.used.dtype)
            self._buffer[..., :start] = self.used
        self._buffer[..., start:stop] = more
        self.used = self._buffer[..., :stop]


def _edge_keys(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the key 2³² · newer vertex + older vertex of each edge. Older edges sort first."""
    return (np.maximum(one, other).astype(np.int64) << _WORD) | np.minimum(one, other)


def _edge_ends(keys: np.ndarray) -> np.ndarray:
    """Return the newer and the older vertex of each edge, as two rows."""
    return np.stack([keys >> _WORD, keys & ((1 << _WORD) - 1)])


class _Bisection:
    """One rank's share of a mesh while it is bisected. All ranks go through its steps together.

    Arrays have the cell or the vertex as their last axis. Vertices are sorted by id, so that all
    ranks order edges alike by their local keys.

    Attributes
    ----------
    values
        Its rows are the coordinates, the fields, and with a curved `boundary` the components of
        the dents, as `snapped` takes them.
    holders
        Bit r of a vertex's words is set if rank r has it. Every rank that has both ends of an edge
        gets its midpoint, because its cells may only come to have that edge later.
    is_end
        Marks the ends of the edges that this generation has cut.
    """

    def __init__(self, mesh: LocalMesh, generations: np.ndarray) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.id_bound = mesh.id_bound
        lower, upper = mesh.bounds
        self.scale = _SCALED_WIDTH / (upper - lower).max()

        order = np.argsort(mesh.ids)
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        self.cells = _Growing(places[mesh.cells.T])
        self.exposed = _Growing(mesh.exposed)
        counter_type = np.min_scalar_type(int(generations.max(initial=0)))
        self.remaining = _Growing(generations.astype(counter_type))

        self.boundary = mesh.curved_boundary
        rows = [*mesh.points.T, *mesh.fields.values()]
        if self.boundary:
            rows += [*self.boundary.offsets_of_vertices(mesh.ids, mesh.points, mesh.on_boundary).T]
        self.values = _Growing(np.stack(rows)[:, order])
        self.ids = _Growing(mesh.ids[order])
        self.on_boundary = _Growing(mesh.on_boundary[order])
        num_words = -(-self.comm.size // _WORD)
        own_bit = np.zeros((len(order), num_words), np.uint32)
        own_bit[:, self.comm.rank // _WORD] = 1 << (self.comm.rank % _WORD)
        self.holders = _Growing(mesh.vertex_copies().sum(own_bit)[order].T.astype(np.uint32))
        self.is_end = _Growing(np.zeros(len(order), bool))
        self.midpoints = Midpoints()

    def advance(self) -> None:
        """Bisect once each cell that has generations left, and then others until all conform."""
        first_new = len(self.ids.used)
        first_new_id = self.id_bound
        active = np.flatnonzero(self.remaining.used != 0)
        while global_any(self.comm, len(active)):
            points = self.values.used[: self.mesh.dim]
            keys = longest_edges(points, self.cells.used, active, self.scale)
            middles = self.midpoints.find(keys)
            uncut = middles < 0
            ends = self._add_midpoints(keys[uncut])
            middles[uncut] = self.midpoints.find(keys[uncut])

            # Of the other cells, only those at a newly cut edge can cease to conform.
            suspects = self._count_corners_among(ends) >= 2
            suspects[active] = True
            self._cut(active, keys, middles)
            children = np.arange(len(suspects), len(suspects) + len(active))
            changed = np.concatenate([np.flatnonzero(suspects), children])
            active = self.midpoints.hanging(self.cells.used, changed, self.is_end.used)
        self.is_end.used[:] = False
        self.midpoints = Midpoints()
        self._mark_boundary(first_new)
        if self.boundary:
            self._snap(first_new_id)

    def result(self) -> LocalMesh:
        """Return the mesh, without the midpoints that only other ranks' cells use."""
        kept = self.ids.used < self.mesh.id_bound
        for corner in self.cells.used:
            kept[corner] = True
        places = np.cumsum(kept, dtype=np.int32) - 1
        dim = self.mesh.dim
        values = self.values.used
        return replace(
            self.mesh,
            points=np.stack([row[kept] for row in values[:dim]], axis=1),
            cells=np.stack([places[corner] for corner in self.cells.used], axis=1),
            ids=self.ids.used[kept],
            id_bound=self.id_bound,
            exposed=self.exposed.used.copy(),
            on_boundary=self.on_boundary.used[kept],
            fields={name: values[dim + k][kept] for k, name in enumerate(self.mesh.fields)},
            boundary=self.boundary or self.mesh.boundary,
        )

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        """Return the vertices of these cells, indexed [corner, cell]."""
        return np.stack([corner.take(cells) for corner in self.cells.used])

    def _add_midpoints(self, keys: np.ndarray) -> np.ndarray:
        """Give these edges midpoints on all ranks. Return the ends of those that got one here."""
        keys = _distinct(np.concatenate([keys, self._cut_elsewhere(keys)]))
        ends = _edge_ends(keys)
        newer, older = ends
        one = np.stack([row[newer] for row in self.values.used])
        other = np.stack([row[older] for row in self.values.used])
        middles = 0.5 * one + 0.5 * other
        dim = self.mesh.dim
        at_an_end = (middles == one)[:dim].all(axis=0) | (middles == other)[:dim].all(axis=0)
        if global_any(self.comm, at_an_end):
            raise MeshError("a cell is too small to be bisected in double precision")
        parents = self.ids.used[ends].T
        numbers, count = Rendezvous(self.comm, parents, self.id_bound).number()
        if self.boundary:
            halves = np.full(parents.shape, 0.5)
            ids = self.id_bound + numbers
            self.boundary = self.boundary.with_vertices(self.comm, ids, parents, halves)

        self.midpoints.add(keys, len(self.ids.used))
        self.ids.extend(self.id_bound + numbers)
        self.id_bound += count
        self.values.extend(middles)
        self.holders.extend(self.holders.used[:, newer] & self.holders.used[:, older])
        self.is_end.extend(np.zeros(len(keys), bool))
        self.is_end.used[ends] = True
        return ends

    def _cut_elsewhere(self, keys: np.ndarray) -> np.ndarray:
        """Send edges to the other ranks that have both ends, and return the keys that arrive."""
        newer, older = _edge_ends(keys)
        others = self.holders.used[:, newer] & self.holders.used[:, older]
        others[self.comm.rank // _WORD] ^= np.uint32(1 << (self.comm.rank % _WORD))
        word, edge = np.nonzero(others)
        shifts = np.arange(_WORD, dtype=np.uint32)
        entry, bit = np.nonzero((others[word, edge, None] >> shifts) & 1)
        sent = self.ids.used[_edge_ends(keys[edge[entry]])].T
        arrived = Route(self.comm, word[entry] * _WORD + bit).forward(sent)
        return _edge_keys(*np.searchsorted(self.ids.used, arrived.T))

    def _count_corners_among(self, vertices: np.ndarray) -> np.ndarray:
        """Return for each cell how many of these vertices it has."""
        marks = np.zeros(len(self.ids.used), np.uint8)
        marks[vertices] = 1
        return count_marked_corners(self.cells.used, marks)

    def _cut(self, cells: np.ndarray, keys: np.ndarray, middles: np.ndarray) -> None:
        """Cut each cell through an edge. One child takes its place, and the other goes last."""
        halves, exposed = cut(self.cells.used, self.exposed.used, cells, keys, middles)
        self.cells.extend(halves)
        self.exposed.extend(exposed)
        remaining = np.maximum(self.remaining.used[cells], 1) - 1
        self.remaining.used[cells] = remaining
        self.remaining.extend(remaining)

    def _mark_boundary(self, first_new: int) -> None:
        """Extend `on_boundary` to the vertices of this generation."""
        outer = np.flatnonzero(self.exposed.used != 0)
        exposed = self.exposed.used[outer]
        touched = np.zeros(len(self.ids.used), bool)
        for k, corner in enumerate(self._corners(outer)):
            # Corner k lies on every facet except the one opposite it.
            touched[corner[(exposed & ~np.uint8(1 << k)) != 0]] = True
        copies = Rendezvous(self.comm, self.ids.used[first_new:], self.id_bound)
        self.on_boundary.extend(copies.sum(touched[first_new:]) > 0)

    def _snap(self, first_new_id: int) -> None:
        """Move this generation's boundary vertices onto the true boundary."""
        assert self.boundary
        dim = self.mesh.dim
        ids = self.ids.used
        points = self.values.used[:dim].T
        dents = self.values.used[-dim:].T
        straight = replace(
            self.mesh,
            points=points,
            cells=self.cells.used.T,
            ids=ids,
            id_bound=self.id_bound,
            exposed=self.exposed.used,
            on_boundary=self.on_boundary.used,
            fields={},
            boundary=self.boundary,
        )
        points[:] = snapped(straight, first_new_id, dents)
        dents[:] = self.boundary.offsets_of_vertices(ids, points, self.on_boundary.used)


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Return the distinct keys in order, faster than the hashing of ``np.unique`` does."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]
