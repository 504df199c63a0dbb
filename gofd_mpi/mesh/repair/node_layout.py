"""Find which node of a higher-order cell lies where.

Formats order these nodes in many ways, and not all writers keep to their format. But the cells of
one block share one order, and each node lies near its place in the straight cell. So the order is
the assignment of columns to places with the least sum of squared distances. A shift common to all
nodes does not change that assignment, so it also holds in cells that are thinner than their bulge.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from gofd_mpi.mesh.repair.families import EDGES, FAMILIES

# The number of cells that are looked at. Too few may be atypical, and more cost time.
SAMPLE = 100
# A mid-edge node lies within this fraction of the edge's length from its midpoint. That admits an
# arc of 120°, which gives 0.29, and a quarter-point node. If larger, polygons pass as second-order.
BULGE = 0.3
# Equidistant nodes of a higher degree are of no use, and their search would be slow.
_MAX_DEGREE = 10


def lattice(family: str, degree: int) -> np.ndarray:
    """Return the places of a complete cell's nodes, as (n, corners) weights of its corners."""
    t = np.linspace(0, 1, degree + 1)
    if family == "line":
        return np.column_stack([1 - t, t])
    if family == "quad":
        u, v = np.array(list(product(t, t))).T
        return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])
    if family in ("wedge", "hexahedron"):
        base = lattice("triangle" if family == "wedge" else "quad", degree)
        return np.kron(lattice("line", degree), base)
    if family == "pyramid":
        layers = np.vstack([(1 - t[k]) * lattice("quad", degree - k) for k in range(degree + 1)])
        return np.column_stack([layers, 1 - layers.sum(axis=1)])
    steps = product(range(degree + 1), repeat=FAMILIES[family][1])
    return np.array([step for step in steps if sum(step) == degree]) / degree


@dataclass
class NodeLayout:
    """The order of the nodes in a block of cells.

    Attributes
    ----------
    places : (n, corners) array
        Row k has the weights of the corners that give the straight position of the node in column
        k. Further columns are not used.
    misfit : float
        Half of the cells have each node within this fraction of their width from that position.
    """

    family: str
    degree: int
    places: np.ndarray
    misfit: float

    @classmethod
    def of(cls, family: str, cells: np.ndarray, points: np.ndarray) -> "NodeLayout | None":
        """Return the layout that fits these cells best, or None if their nodes fit none."""
        count = cells.shape[1]
        corners = FAMILIES[family][1]
        nodes = points[cells[:: len(cells) // SAMPLE + 1]]
        nodes = nodes[np.isfinite(nodes).all(axis=(1, 2))]
        candidates = []
        for degree in range(2, _MAX_DEGREE + 1):
            on_edges = corners + len(EDGES[family]) * (degree - 1)
            if on_edges <= count:
                places = lattice(family, degree)
                candidates += [(degree, places)] * (len(places) == count)
                candidates += [(degree, _on_edges(places))] * (on_edges == count < len(places))
        if not candidates and count > corners + len(EDGES[family]):
            # Some second-order cells add nodes in only some faces, or a bubble.
            candidates = [(2, _on_edges(lattice(family, 2)))]
        layouts = [cls._assigned(family, *x, nodes) for x in candidates if len(nodes)]
        best = min(layouts, key=lambda layout: layout.misfit, default=None)
        return best if best and best.misfit <= BULGE else None

    @classmethod
    def _assigned(
        cls, family: str, degree: int, places: np.ndarray, nodes: np.ndarray
    ) -> "NodeLayout":
        corners = nodes[:, : places.shape[1]]
        widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        nodes = (nodes[:, : len(places)] - corners[:, :1]) / (widths[:, None, None] + 1e-300)
        corners = nodes[:, : places.shape[1]]

        # The corners come first in every format, and readers put mid-edge nodes in VTK's order.
        known = np.eye(places.shape[1])
        edges = np.array(EDGES[family])
        if degree == 2:
            middles = nodes[:, len(known) : len(known) + len(edges)]
            misses = np.linalg.norm(middles - corners[:, edges].mean(axis=2), axis=2)
            lengths = np.linalg.norm(corners[:, edges[:, 0]] - corners[:, edges[:, 1]], axis=2)
            if (misses <= BULGE * lengths).all(axis=1).mean() >= 0.5:
                known = np.vstack([known, known[edges].mean(axis=1)])
        others = places[_rows_of(places, known) < 0]
        if len(others):
            from scipy.optimize import linear_sum_assignment

            # The squared distance is |x|² + |y|² − 2 x · y, and only the last term can vary.
            products = np.einsum("cnd,cpd->np", nodes[:, len(known) :], others @ corners)
            others = others[linear_sum_assignment(-products)[1]]
        places = np.vstack([known, others])
        misfits = np.linalg.norm(nodes - places @ corners, axis=2).max(axis=1)
        return cls(family, degree, places, float(np.median(misfits)))

    @property
    def edges(self) -> list[tuple[int, ...]]:
        return EDGES[self.family]

    def columns_on(self, face: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
        """Return the column of the node at each of these weights of a face's corners, or −1."""
        return _rows_of(weights @ np.eye(self.places.shape[1])[list(face)], self.places)


def _on_edges(places: np.ndarray) -> np.ndarray:
    return places[(places > 1e-9).sum(axis=1) <= 2]


def _rows_of(wanted: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return where each row of weights is in a table, or −1."""
    is_same = (abs(wanted[:, None] - table) < 1e-9).all(axis=2)
    return np.where(is_same.any(axis=1), is_same.argmax(axis=1), -1)
