"""Move new boundary vertices onto the true boundary, without crushing a cell.

Where the boundary is concave, a vertex moves into the mesh. If the cells there are flat, the
vertices behind it give way. Only if that fails too is it held back, which leaves a dent.
"""

from dataclasses import replace

import numpy as np

from gofd_mpi.common.rows import sorted_rows
from gofd_mpi.mesh.geometry import scaled_gradients, signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.sliding import free_directions
from gofd_mpi.parallel.collective import collective, global_any, on_root
from gofd_mpi.parallel.routing import gather_rows
from gofd_mpi.parallel.runtime import MPI

# Each cell must keep this fraction of its measure. If smaller, cells get flatter; if larger, more
# vertices stay off the boundary.
_MIN_MEASURE_KEPT = 0.3
# New vertices give way if a cell would keep less than this. Below ½, a cell could lose half its
# height in every refinement; nearer to 1, they would give way on any curved boundary.
_AMPLE_MEASURE_KEPT = 0.6
# Vertices give way within this many layers of cells, by attempt. More layers take up a longer move,
# but rank 0 solves for them alone.
_LAYERS = (2, 3, 9)
# A squeezed cell is made stiffer by this factor, at most this many times. Larger steps overshoot
# and squeeze its neighbours, and fewer leave it squeezed.
_STIFFENING = 3.0
_MAX_STIFFENINGS = 12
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
        are 0 unless one was held back. A vertex aims that much short. The moves near a dent thus
        shrink faster than the cells, and cannot degrade their shapes without bound.
    """
    assert mesh.boundary
    is_placed = mesh.on_boundary.copy()
    is_placed[is_placed] = mesh.boundary.places(mesh.ids[is_placed])
    is_new = mesh.ids >= first_new
    is_moved = is_placed & is_new
    moves = mesh.boundary.offsets_of_vertices(mesh.ids, mesh.points, is_moved)
    moves[is_moved] -= dents[is_moved]

    for attempt, layers in enumerate(_LAYERS):
        # Old vertices keep their positions unless a cell would be crushed.
        is_free = ~is_placed if attempt else ~is_placed & is_new
        squeezed = _squeezed(mesh, moves, _MIN_MEASURE_KEPT if attempt else _AMPLE_MEASURE_KEPT)
        if not global_any(mesh.comm, len(squeezed)):
            return mesh.points + moves
        moves = _with_neighbours_moved(mesh, moves, squeezed, layers, is_free)
    return mesh.points + _held_back(mesh, moves)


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
    copies = mesh.select_vertices(moving, mesh.cells[:0]).vertex_copies()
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
    copies = mesh.vertex_copies()
    is_near = np.zeros(len(moves), bool)
    for _ in range(layers):
        is_near[seeds] = True
        is_near = copies.sum(is_near) > 0
        region = np.flatnonzero(mesh.corner_bits(is_near))
        seeds = mesh.cells[region]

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
        new_moves = _extended(replace(part, exposed=exposed[by_ids]), old_moves, may_move)
        return ids[may_move], new_moves[may_move]

    moved_ids, new_moves = on_root(comm, relax)
    is_moved = np.isin(mesh.ids, moved_ids)
    moves = moves.copy()
    moves[is_moved] = new_moves[np.searchsorted(moved_ids, mesh.ids[is_moved])]
    return moves


def _extended(mesh: LocalMesh, moves: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Extend the moves of the fixed vertices to the free ones, on one rank.

    The extension m minimises Σ_K k_K ∫_K |∇m|², and slides along flat faces. The stiffness k_K
    starts at 1 and is raised in the cells that are still squeezed, which then move more rigidly.
    The result is the one that squeezes least, and may be the moves as they were given.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count, dim = mesh.points.shape
    lengths, axes = np.linalg.eigh(free_directions(mesh))
    vertex, axis = np.nonzero((lengths > 0.5) & is_free[:, None])
    if not len(vertex):
        return moves
    # Each unknown moves one vertex along one direction.
    entries = (dim * vertex[:, None] + np.arange(dim)).ravel(), np.arange(len(vertex)).repeat(dim)
    directions = sparse.csr_matrix(
        (axes[vertex, :, axis].ravel(), entries), shape=(count * dim, len(vertex))
    )
    gradients, determinants = scaled_gradients(mesh.points[mesh.cells].T)
    elements = np.einsum("aic,ajc->cij", gradients, gradients) / abs(determinants)[:, None, None]
    pairs = mesh.cells.repeat(dim + 1, axis=1).ravel(), np.tile(mesh.cells, dim + 1).ravel()
    before = signed_measures(mesh.points, mesh.cells)

    def shortfalls(trial: np.ndarray) -> np.ndarray:
        kept = signed_measures(mesh.points + trial, mesh.cells) / before
        return np.maximum(_AMPLE_MEASURE_KEPT - kept, 0)

    best = moves
    stiffness = np.ones(len(mesh.cells))
    for _ in range(_MAX_STIFFENINGS):
        values = (stiffness[:, None, None] * elements).ravel()
        laplacian = sparse.csr_matrix((values, pairs), shape=(count, count))
        matrix = directions.T @ sparse.kron(laplacian, sparse.identity(dim), format="csr")
        change = spsolve((matrix @ directions).tocsc(), -(matrix @ moves.ravel()))
        trial = moves + (directions @ change).reshape(count, dim)
        lacking = shortfalls(trial)
        # The fourth power lets the worst cells decide.
        if (lacking**4).sum() < (shortfalls(best) ** 4).sum():
            best = trial
        if not lacking.any():
            break
        stiffness[lacking > 0] *= _STIFFENING
    return best
