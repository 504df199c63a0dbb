"""Find the vertices that coincide."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.mesh.repair.cells import Block

# The search for copies of a vertex starts with this many nearest neighbours, and widens as needed.
_NEIGHBOURS = 6
# It stops widening here, which bounds its cost. Larger clusters may be merged incompletely.
_MAX_NEIGHBOURS = 1000
#: The minimum and maximum contact distance, as fractions of the local edge. Between them it is
#: twice the rounding error. If larger, thin slits are closed; if smaller, seams stay open.
TOUCHING = 1e-4, 1e-2
# The minimum in strict mode, which allows for little more than rounding in double precision.
_STRICT = 1e-12
# An edge has collapsed if its squared length is below this fraction of the cell's longest. It then
# does not count as the local edge, or its ends would never be merged.
_COLLAPSED = 1e-24


@dataclass(frozen=True)
class Precision:
    """The tolerance for contact, given the `rounding` error of the coordinates.

    If `strict`, it allows for that error only.
    """

    rounding: float
    strict: bool = False

    def reach(self, size: np.ndarray) -> np.ndarray:
        """Return the contact distance among edges of length `size`."""
        min_fraction = _STRICT if self.strict else TOUCHING[0]
        return np.clip(2 * self.rounding, min_fraction * size, TOUCHING[1] * size)


def representatives(
    points: np.ndarray, used: np.ndarray, blocks: list[Block], precision: Precision
) -> np.ndarray:
    """Return for each vertex the first `used` one that coincides with it, possibly itself."""
    result = np.arange(len(points))
    sizes = shortest_edges(points, blocks)
    result[used] = used[first_at_place(points[used], sizes[used], precision)]
    return result


def first_at_place(points: np.ndarray, sizes: np.ndarray, precision: Precision) -> np.ndarray:
    """Return for each point the first that coincides with it, given the shortest edge at each."""
    from scipy.spatial import cKDTree

    if not len(points):
        return np.empty(0, int)
    # Remove exact copies first: a k-d tree cannot separate them, so its search would be quadratic.
    order = np.lexsort(points.T)
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    distinct = order[is_new]
    copy_of = np.cumsum(is_new) - 1
    size = np.minimum.reduceat(sizes[order], np.flatnonzero(is_new))
    reach = precision.reach(np.where(np.isfinite(size), size, 0))

    tree = cKDTree(points[distinct], balanced_tree=False)
    # The nearest neighbour of a point is itself, so ask for the second.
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
        # With repeated indices the last assignment wins, so descending order leaves the minimum.
        order = np.argsort(-shortest)
        sizes = np.full(len(points), np.inf)
        sizes[block.cells[order].ravel()] = np.repeat(shortest[order], block.cells.shape[1])
        np.minimum(result, sizes, out=result)
    return result
