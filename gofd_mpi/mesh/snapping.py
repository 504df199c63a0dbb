"""Move new boundary vertices onto the true boundary, without crushing a cell.

Where the boundary is concave, a vertex moves into the mesh. If the cells there are flat, the
vertices behind it give way. Only if that fails too is it held back, which leaves a dent.
"""

from dataclasses import replace

import numpy as np

from gofd_mpi.common.rows import sorted_rows
from gofd_mpi.mesh.geometry import heights, signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.untangling import untangled
from gofd_mpi.parallel.collective import collective, global_any, global_max, on_root
from gofd_mpi.parallel.routing import Rendezvous, gather_rows
from gofd_mpi.parallel.runtime import MPI

# Each cell must keep this fraction of its measure. If smaller, cells get flatter; if larger, more
# vertices stay off the boundary, as a thin wall may be far thinner than its first polygon.
_MIN_MEASURE_KEPT = 0.05
# Vertices give way around a cell that would keep less than this. Below ½, a cell could lose half
# its height in every refinement; nearer to 1, they would give way on any curved boundary.
_AMPLE_MEASURE_KEPT = 0.6
# Each attempt has such a fraction, and the layers of cells that give way. More layers make more
# room, but rank 0 works on them alone.
_ATTEMPTS = ((_AMPLE_MEASURE_KEPT, 2), (_AMPLE_MEASURE_KEPT, 2), (_MIN_MEASURE_KEPT, 5))
# Cells that are thinner than the move do not count as layers, up to this many in a stack. More
# would let the region spread along a whole wall.
_MAX_THIN_LAYERS = 100
# Dents are mended while they have at most this many vertices. An attempt on more takes minutes.
_MAX_MENDED = 1000
# A vertex is on the true boundary if its offset is below this fraction of the coordinates.
_ROUNDING = 1e-13
# The backtracking steps of a move. The last must be 0, which is always valid.
_MOVE_FRACTIONS = np.array([1, 0.5, 0.25, 0.125, 0])


@collective
def snapped(mesh: LocalMesh, first_new: int, dents: np.ndarray) -> np.ndarray:
    """Return the points of a mesh that was just refined with straight edges, after the moves.

    Parameters
    ----------
    first_new : int
        The new vertices have ids from this one up.
    dents : (n, d) array
        The offsets from the true boundary that each vertex has inherited from its parents, which
        are 0 unless one was held back. If the dents cannot all be mended, each vertex aims that
        much short. The moves near a dent thus shrink faster than the cells, and cannot degrade
        their shapes without bound.
    """
    assert mesh.boundary
    is_placed = mesh.on_boundary.copy()
    is_placed[is_placed] = mesh.boundary.places(mesh.ids[is_placed])
    is_new = mesh.ids >= first_new
    offsets = mesh.boundary.offsets_of_vertices(mesh.ids, mesh.points, is_placed)
    is_dented = is_placed & _are_dents(mesh, dents)
    moves = np.where((is_new | is_dented)[:, None], offsets, 0)

    if global_any(mesh.comm, is_dented):
        if _may_mend(mesh, moves, is_placed, is_dented):
            mended, is_valid = _giving_way(mesh, moves, is_placed, is_new)
            if is_valid:
                return mesh.points + mended
        moves[is_dented] = (offsets - dents)[is_dented] * is_new[is_dented, None]
    moves, is_valid = _giving_way(mesh, moves, is_placed, is_new)
    return mesh.points + (moves if is_valid else _held_back(mesh, moves))


@collective
def deepest_dent(mesh: LocalMesh) -> float:
    """Return how far a vertex was held back from the true boundary at most, or 0."""
    if not mesh.curved_boundary:
        return 0.0
    offsets = mesh.curved_boundary.offsets_of_vertices(mesh.ids, mesh.points, mesh.on_boundary)
    depths = np.linalg.norm(offsets[_are_dents(mesh, offsets)], axis=1)
    return float(global_max(mesh.comm, np.append(depths, 0)))


def _are_dents(mesh: LocalMesh, offsets: np.ndarray) -> np.ndarray:
    """Return which of these offsets from the true boundary are more than rounding errors."""
    return abs(offsets).max(axis=1) > _ROUNDING * np.abs(mesh.bounds).max()


def _may_mend(
    mesh: LocalMesh, moves: np.ndarray, is_placed: np.ndarray, is_dented: np.ndarray
) -> bool:
    """Return whether the dents are few, and each cell that is crushed has a vertex to give way."""
    copies = Rendezvous(mesh.comm, mesh.ids[is_dented], mesh.id_bound)
    rigid = replace(mesh, cells=mesh.cells[is_placed[mesh.cells].all(axis=1)])
    is_hopeless = global_any(mesh.comm, len(_squeezed(rigid, moves, _MIN_MEASURE_KEPT)))
    return not is_hopeless and copies.number()[1] <= _MAX_MENDED


def _giving_way(
    mesh: LocalMesh, moves: np.ndarray, is_placed: np.ndarray, is_new: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the moves with those of the vertices that give way, and whether they crush no cell."""
    for attempt, (fraction, layers) in enumerate(_ATTEMPTS):
        squeezed = _squeezed(mesh, moves, fraction)
        if not global_any(mesh.comm, len(squeezed)):
            return moves, True
        # Old vertices keep their positions if the new ones can make room.
        is_free = ~is_placed if attempt else ~is_placed & is_new
        moves = _with_neighbours_moved(mesh, moves, squeezed, layers, is_free)
    return moves, not global_any(mesh.comm, len(_squeezed(mesh, moves, _MIN_MEASURE_KEPT)))


def _squeezed(mesh: LocalMesh, moves: np.ndarray, fraction: float) -> np.ndarray:
    """Return the vertices of the cells that would keep less than a fraction of their measure."""
    cells = mesh.cells[mesh.corner_bits(moves.any(axis=1)) != 0]
    # Corners in the order of their ids round a measure alike however the cell was given.
    order = sorted_rows(4 * mesh.ids[cells] + np.arange(mesh.dim + 1)) & 3
    cells = np.take_along_axis(cells, order, axis=1)
    kept = signed_measures(mesh.points + moves, cells) / signed_measures(mesh.points, cells)
    return np.unique(cells[kept < fraction])


def _held_back(mesh: LocalMesh, moves: np.ndarray) -> np.ndarray:
    """Return the moves, shortened until they crush no cell."""
    moving = np.flatnonzero(moves.any(axis=1))
    copies = Rendezvous(mesh.comm, mesh.ids[moving], mesh.id_bound)
    attempts = np.zeros(len(moves), int)
    while True:
        shortened = _MOVE_FRACTIONS[attempts, None] * moves
        in_crushed_cell = np.isin(moving, _squeezed(mesh, shortened, _MIN_MEASURE_KEPT))
        retreating = (copies.sum(in_crushed_cell) > 0) & (_MOVE_FRACTIONS[attempts[moving]] > 0)
        if not global_any(mesh.comm, retreating):
            return shortened
        attempts[moving] += retreating


def _with_neighbours_moved(
    mesh: LocalMesh, moves: np.ndarray, seeds: np.ndarray, layers: int, is_free: np.ndarray
) -> np.ndarray:
    """Return the moves, with new ones for the free vertices within some layers of the seeds."""
    comm = mesh.comm
    is_near = _neighbourhood(mesh, moves, seeds, layers)
    region = np.flatnonzero(mesh.corner_bits(is_near))

    # Rank 0 puts the region in the order of the ids, so that the ranks leave no trace in it.
    order = np.argsort(mesh.ids[mesh.cells[region]], axis=1)
    corners = np.take_along_axis(mesh.cells[region], order, axis=1)
    bits = (mesh.exposed[region, None] >> order & 1) << np.arange(mesh.dim + 1)
    cell_ids = gather_rows(comm, mesh.ids[corners])
    exposed = gather_rows(comm, bits.sum(axis=1).astype(np.uint8))
    vertices = np.unique(corners)
    ids, first = np.unique(gather_rows(comm, mesh.ids[vertices]), return_index=True)
    points, old_moves, may_move = (
        gather_rows(comm, values[vertices])[first]
        for values in (mesh.points, moves, is_free & is_near)
    )

    def relax() -> tuple[np.ndarray, np.ndarray]:
        by_ids = np.lexsort(cell_ids.T)
        cells = np.searchsorted(ids, cell_ids[by_ids])
        part = LocalMesh.of_arrays(MPI.COMM_SELF, points, cells, mesh.embedding)
        part = replace(part, exposed=exposed[by_ids])
        new_moves = untangled(part, old_moves, may_move, _AMPLE_MEASURE_KEPT)
        return ids[may_move], new_moves[may_move]

    moved_ids, new_moves = on_root(comm, relax)
    is_moved = np.isin(mesh.ids, moved_ids)
    moves = moves.copy()
    moves[is_moved] = new_moves[np.searchsorted(moved_ids, mesh.ids[is_moved])]
    return moves


def _neighbourhood(
    mesh: LocalMesh, moves: np.ndarray, seeds: np.ndarray, layers: int
) -> np.ndarray:
    """Mark the vertices that lie within some layers of cells from the seeds."""
    copies = mesh.vertex_copies()
    longest = global_max(mesh.comm, np.append(np.linalg.norm(moves[seeds], axis=1), 0))
    is_near = np.zeros(len(moves), bool)
    is_near[seeds] = True
    is_near = copies.sum(is_near) > 0

    def spread(max_height: float) -> bool:
        cells = mesh.cells[mesh.corner_bits(is_near) != 0]
        cells = cells[~is_near[cells].all(axis=1)]
        cells = cells[heights(mesh.points, cells) < max_height]
        is_near[cells] = True
        is_near[:] = copies.sum(is_near) > 0
        return global_any(mesh.comm, len(cells))

    for _ in range(_MAX_THIN_LAYERS):
        if not spread(longest):
            break
    for _ in range(layers - 1):
        spread(np.inf)
    return is_near
