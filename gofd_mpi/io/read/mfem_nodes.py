"""Give the cells of a curved MFEM mesh their nodes, which the file lists only by position.

After the vertices come the nodes of each edge, from its lower vertex to its higher, and then those
of the faces. Edges are numbered as they first appear in the cells.
"""

import re

import numpy as np

from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.repair.families import EDGES, FACES, FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, RawMesh

#: MFEM lists a tetrahedron's edges in this order of VTK's, and those of other cells as VTK does.
_TETRA_EDGES = [0, 2, 3, 1, 4, 5]


def curved_cells(
    space: str, degree: int, nodes: np.ndarray, count: int, blocks: Blocks
) -> RawMesh | None:
    """Return the cells with their nodes, given all the `nodes`, of which `count` are vertices.

    It is None for other bases than Lagrange's, and for solids above the second order.
    """
    dims = {FAMILIES[family][0] for family, _ in blocks}
    is_lagrange = re.fullmatch(r"H1_\dD_P\d+|Quadratic|Cubic", space)
    is_known = (dims == {2} and degree >= 2) or (dims == {3} and degree == 2)
    if not (is_lagrange and is_known and np.isfinite(nodes).all()):
        return None
    orders = [_TETRA_EDGES if family == "tetra" else slice(None) for family, _ in blocks]
    pairs = [
        cells[:, EDGES[family]][:, order].reshape(-1, 2)
        for (family, cells), order in zip(blocks, orders, strict=True)
    ]
    edges = sorted_rows(np.vstack(pairs))
    first, groups = unique_rows(edges)
    numbers = np.argsort(np.argsort(first))[groups]
    inner = degree - 1
    end = count + inner * len(first)
    if edges.min() < 0 or edges.max() >= count or end > len(nodes):
        return None
    on_edges = count + inner * numbers[:, None] + np.arange(inner)
    if space.startswith("H1"):
        rows = np.column_stack([edges[first, 0], on_edges[first], edges[first, 1]])
        nodes = nodes.copy()
        nodes[on_edges[first]] = _to_equidistant(degree) @ nodes[rows]
    is_reversed = np.vstack(pairs)[:, 0] != edges[:, 0]
    on_edges[is_reversed] = on_edges[is_reversed, ::-1]

    result = []
    parts = np.split(on_edges, np.cumsum(list(map(len, pairs)))[:-1])
    for (family, cells), order, part in zip(blocks, orders, parts, strict=True):
        by_edge = np.empty((len(cells), len(EDGES[family]), inner), np.int64)
        by_edge[:, order] = part.reshape(by_edge.shape)
        cells = np.hstack([cells, by_edge.reshape(len(cells), -1)])
        result.append((family, _with_centres(family, cells, nodes, end) if dims == {3} else cells))
    return RawMesh(nodes, result)


def _to_equidistant(degree: int) -> np.ndarray:
    """Return the matrix that interpolates from Gauss–Lobatto nodes to inner equidistant ones."""
    legendre = np.polynomial.legendre
    lobatto = np.array([-1, *legendre.Legendre.basis(degree).deriv().roots(), 1])
    targets = np.linspace(-1, 1, degree + 1)[1:-1]
    return legendre.legvander(targets, degree) @ np.linalg.inv(legendre.legvander(lobatto, degree))


def _with_centres(family: str, cells: np.ndarray, nodes: np.ndarray, start: int) -> np.ndarray:
    """Add the nodes in quadrilateral faces and in hexahedra, which lie in ``nodes[start:]``.

    Each is the one nearest to where the corners and the mid-edge nodes put the centre.
    """
    from scipy.spatial import cKDTree

    corners = FAMILIES[family][1]
    parts: list[tuple[int, ...]] = [face for face in FACES[family] if len(face) == 4]
    parts += [tuple(range(8))] * (family == "hexahedron")
    if not parts or start == len(nodes):
        return cells
    tree = cKDTree(nodes[start:])
    centres = []
    for part in parts:
        middles = [corners + k for k, edge in enumerate(EDGES[family]) if set(edge) <= set(part)]
        straight = nodes[cells[:, part]].mean(axis=1)
        bulge = nodes[cells[:, middles]].mean(axis=1) - straight
        centres.append(start + tree.query(straight + len(middles) * 2 / len(part) * bulge)[1])
    return np.column_stack([cells, *centres])
