"""Turn the faces of higher-order cells into the `Bulges` of a mesh's boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from gofd_mpi.mesh.boundary.bulges import Bulges, beyond_edges, distinct, fit
from gofd_mpi.mesh.repair.families import FACES, QUAD_HALVES
from gofd_mpi.mesh.repair.node_layout import NodeLayout, lattice

# A node that is further from its straight position than this part of its face's width is taken for
# a fault of the file. A half circle has 0.5. With much more, refinement would chase stray nodes.
_MAX_BULGE = 0.6
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@dataclass
class _Faces:
    """Boundary faces of one shape and degree.

    Attributes
    ----------
    corners : (k, 2 to 4) array of int
    nodes : (k, n, d) array
        Their positions, in the order of `lattice`.
    is_given : (n,) array of bool
        Serendipity cells have no nodes inside their faces.
    """

    corners: np.ndarray
    nodes: np.ndarray
    is_given: np.ndarray
    degree: int

    @property
    def slots(self) -> np.ndarray:
        return lattice(("line", "triangle", "quad")[self.corners.shape[1] - 2], self.degree)


def bulges_of_cells(
    blocks: Sequence[tuple[str, np.ndarray]],
    points: np.ndarray,
    merged_into: np.ndarray,
    facets: np.ndarray,
) -> list[Bulges]:
    """Return the modes of those faces of the cells that cover the boundary `facets`.

    A quadrilateral face gives the halves on both sides of both its diagonals.
    """
    faces = []
    for family, cells in blocks:
        if layout := NodeLayout.of(family, cells, points):
            faces += _outer_faces(layout, cells, points, merged_into, facets)
    edges = [group for face in faces for group in _sides(face, points)]
    quads = [_filled(face) for face in faces if face.corners.shape[1] == 4]
    edges = distinct([*edges, *(group for face in quads for group in _diagonals(face, points))])
    triangles = [face for face in faces if face.corners.shape[1] == 3]
    insides = [group for face in triangles for group in _inside_triangles(face, edges, points)]
    insides += [group for face in quads for group in _inside_quads(face, edges, points)]
    return distinct([*edges, *insides])


def _outer_faces(
    layout: NodeLayout,
    cells: np.ndarray,
    points: np.ndarray,
    merged_into: np.ndarray,
    facets: np.ndarray,
) -> list[_Faces]:
    boundary = Bulges.straight(facets, 0)
    on_boundary = np.zeros(len(points), bool)
    on_boundary[facets] = True
    result = []
    for face in layout.edges if points.shape[1] == 2 else FACES[layout.family]:
        corners = merged_into[cells[:, face]]
        rows = np.flatnonzero(on_boundary[corners].all(axis=1))
        pieces = QUAD_HALVES if len(face) == 4 else [range(len(face))]
        rows = rows[np.any([boundary.find(corners[rows][:, p]) >= 0 for p in pieces], axis=0)]
        slots = lattice(("line", "triangle", "quad")[len(face) - 2], layout.degree)
        columns = layout.columns_on(face, slots)
        is_given = columns >= 0
        corner_points = points[corners[rows]]
        straight = slots @ corner_points
        nodes = straight.copy()
        nodes[:, is_given] = points[merged_into[cells[rows][:, columns[is_given]]]]
        widths = np.linalg.norm(corner_points[:, :, None] - corner_points[:, None], axis=3)
        misses = np.linalg.norm(nodes - straight, axis=2).max(axis=1)
        is_sound = misses <= _MAX_BULGE * widths.max(axis=(1, 2))  # NaN fails this too.
        result.append(_Faces(corners[rows[is_sound]], nodes[is_sound], is_given, layout.degree))
    return [faces for faces in result if len(faces.corners)]


def _lagrange(degree: int, t: np.ndarray) -> np.ndarray:
    """Return the Lagrange polynomials of equidistant nodes in [0, 1], indexed [point, node]."""
    nodes = np.linspace(0, 1, degree + 1)
    return np.vander(t, degree + 1) @ np.linalg.inv(np.vander(nodes))


def _fit_edges(ends: np.ndarray, nodes: np.ndarray, points: np.ndarray) -> list[Bulges]:
    """Return the modes of the polynomials through (k, p + 1, d) equidistant nodes."""
    degree = nodes.shape[1] - 1
    offsets = nodes - lattice("line", degree) @ points[ends]
    return fit(ends, lambda rows, at: _lagrange(degree, at[:, 1]) @ offsets[rows], [degree], 0)


def _sides(faces: _Faces, points: np.ndarray) -> list[Bulges]:
    count = faces.corners.shape[1]
    groups = []
    for first in range(1 if count == 2 else count):
        second = (first + 1) % count
        on_side = np.flatnonzero(np.isclose(faces.slots[:, [first, second]].sum(axis=1), 1))
        on_side = on_side[np.argsort(faces.slots[on_side, second])]
        groups += _fit_edges(faces.corners[:, [first, second]], faces.nodes[:, on_side], points)
    return groups


def _filled(faces: _Faces) -> _Faces:
    """Return the quadrilaterals that have four distinct corners, with nodes inside them.

    Missing nodes are those of the Coons patch, which is what a serendipity cell's face is.
    """
    is_proper = (np.diff(np.sort(faces.corners, axis=1)) > 0).all(axis=1)
    nodes = faces.nodes[is_proper]
    if not faces.is_given.all():
        grid = nodes.reshape(len(nodes), faces.degree + 1, faces.degree + 1, 3)
        line = lattice("line", faces.degree)
        across = np.einsum("ia,kajd->kijd", line, grid[:, [0, -1]])
        along = np.einsum("ja,kiad->kijd", line, (grid - across)[:, :, [0, -1]])
        nodes = (across + along).reshape(nodes.shape)
    return _Faces(faces.corners[is_proper], nodes, np.ones_like(faces.is_given), faces.degree)


def _on_quads(degree: int, places: np.ndarray) -> np.ndarray:
    """Return the tensor-product Lagrange polynomials at (n, 2) places in the unit square."""
    first, second = (_lagrange(degree, t) for t in places.T)
    return (first[:, :, None] * second[:, None]).reshape(len(places), -1)


def _diagonals(faces: _Faces, points: np.ndarray) -> list[Bulges]:
    groups = []
    for ends in ([0, 2], [1, 3]):
        basis = _on_quads(faces.degree, lattice("line", 2 * faces.degree) @ _SQUARE[ends])
        groups += _fit_edges(faces.corners[:, ends], basis @ faces.nodes, points)
    return groups


def _inside_quads(faces: _Faces, edges: list[Bulges], points: np.ndarray) -> list[Bulges]:
    def of_half(half: list[int]) -> list[Bulges]:
        def surface(rows: np.ndarray, weights: np.ndarray, _: np.ndarray) -> np.ndarray:
            return _on_quads(faces.degree, weights @ _SQUARE[half]) @ faces.nodes[rows]

        corners = faces.corners[:, half]
        return fit(corners, beyond_edges(edges, corners, points, surface), [2 * faces.degree], 0)

    return [group for half in QUAD_HALVES for group in of_half(half)]


def _inside_triangles(faces: _Faces, edges: list[Bulges], points: np.ndarray) -> list[Bulges]:
    degree = faces.degree
    if degree < 3 or not faces.is_given.all():
        return []
    powers = np.array([p for p in product(range(degree + 1), repeat=3) if sum(p) == degree])

    def monomials(weights: np.ndarray) -> np.ndarray:
        return (weights[:, None] ** powers).prod(axis=2)

    def surface(rows: np.ndarray, weights: np.ndarray, _: np.ndarray) -> np.ndarray:
        return monomials(weights) @ np.linalg.inv(monomials(faces.slots)) @ faces.nodes[rows]

    return fit(faces.corners, beyond_edges(edges, faces.corners, points, surface), [degree], 0)
