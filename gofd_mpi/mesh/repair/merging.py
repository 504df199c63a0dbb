"""Find the vertices that coincide."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.mesh.repair.cells import Block

# These numbers are all a matter of taste.
# The search for copies of a vertex widens between these.
_NEIGHBOURS = 6
_MAX_NEIGHBOURS = 1000
TOUCHING = 1e-4, 1e-2  # Rounding sets the distance of contact between these fractions of an edge.
_STRICT = 1e-12  # This is the least fraction of an edge at which things touch strictly.
_COLLAPSED = 1e-24  # An edge has collapsed if its square is below this fraction of the longest's.


@dataclass(frozen=True)
class Precision:
    """How near things must be to touch, given the `rounding` error of the coordinates.

    When it is `strict`, they touch only within that error.
    """

    rounding: float
    strict: bool = False

    def reach(self, size: np.ndarray) -> np.ndarray:
        """Return the distance below which things touch, among edges of length `size`."""
        least = _STRICT if self.strict else TOUCHING[0]
        return np.clip(2 * self.rounding, least * size, TOUCHING[1] * size)


def representatives(
    points: np.ndarray, used: np.ndarray, blocks: list[Block], precision: Precision
) -> np.ndarray:
    """Return for each vertex the first of the `used` ones at its place, which may be itself."""
    result = np.arange(len(points))
    sizes = shortest_edges(points, blocks)
    result[used] = used[first_at_place(points[used], sizes[used], precision)]
    return result


def first_at_place(points: np.ndarray, sizes: np.ndarray, precision: Precision) -> np.ndarray:
    """Return for each point the first that coincides with it, given the shortest edge at each."""
    from scipy.spatial import cKDTree

    if not len(points):
        return np.empty(0, int)
    # Exact copies go first: a tree cannot divide them, and would search them all for each.
    order = np.lexsort(points.T)
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    distinct = order[is_new]
    copy_of = np.cumsum(is_new) - 1
    size = np.minimum.reduceat(sizes[order], np.flatnonzero(is_new))
    reach = precision.reach(np.where(np.isfinite(size), size, 0))

    tree = cKDTree(points[distinct], balanced_tree=False)
    gaps = tree.query(tree.data, [2], distance_upper_bound=2 * reach.max())[0][:, 0]
    crowded = np.flatnonzero(gaps <= reach)
    first = distinct
    if len(crowded):
        count = min(_NEIGHBOURS, len(distinct))
        labels = np.arange(len(distinct))
        while True:
            distances, others = tree.query(tree.data[crowded], count)
            near = distances <= np.minimum(reach[crowded, None], reach[others])
            rows, columns = np.nonzero(near)
            ends = labels[crowded[rows]], labels[others[rows, columns]]
            labels = components(len(labels), *ends)[labels]
            crowded = crowded[distances[:, -1] <= reach[crowded]]
            if not len(crowded) or count >= min(_MAX_NEIGHBOURS, len(distinct)):
                break
            count = min(4 * count, len(distinct))
        lowest = np.full(len(labels), len(points))
        np.minimum.at(lowest, labels, distinct)
        first = lowest[labels]

    result = np.empty(len(points), int)
    result[order] = first[copy_of]
    return result


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label `count` vertices by their connected component, given the two ends of each link."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def shortest_edges(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Return the shortest edge among each vertex's cells, leaving out collapsed edges."""
    result = np.full(len(points), np.inf)
    for block in blocks:
        squares = np.zeros((len(block.edges), len(block.cells)))
        for axis in points.T:
            corners = axis[block.cells.T]
            for square, (i, j) in zip(squares, block.edges, strict=True):
                square += (corners[i] - corners[j]) ** 2
        squares[squares <= _COLLAPSED * squares.max(axis=0)] = np.inf
        shortest = np.sqrt(squares.min(axis=0))
        # The last assignment to a vertex stands.
        order = np.argsort(-shortest)
        sizes = np.full(len(points), np.inf)
        sizes[block.cells[order].ravel()] = np.repeat(shortest[order], block.cells.shape[1])
        np.minimum(result, sizes, out=result)
    return result
