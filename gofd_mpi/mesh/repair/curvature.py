"""Find what is known of the true boundary of a mesh that has been repaired."""

from itertools import combinations

import numpy as np

from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.boundary.bulges import Bulges, distinct, faces_in
from gofd_mpi.mesh.repair.cells import named
from gofd_mpi.mesh.repair.embedding import Embedding, rounding_error
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.higher_order import bulges_of_cells
from gofd_mpi.mesh.repair.merging import Precision
from gofd_mpi.mesh.repair.raw import RawMesh

#: A simplex is flat if it bulges by less than this fraction of its size. If larger, gentle curves
#: are lost; if smaller, the flat faces of a CAD file with nine digits count as curved.
FLAT = 1e-7


def boundary_bulges(
    raw: RawMesh, embedding: Embedding, cells: np.ndarray, merged_into: np.ndarray
) -> list[Bulges] | None:
    """Return the curved parts of the boundary, or None if the mesh stands for its own polygon.

    A geometry whose boundary is known to be flat gives an empty list.
    """
    dim = cells.shape[1] - 1
    if raw.curved_cells:
        raw = raw.curved_cells
        merged_into = np.concatenate([merged_into, np.arange(len(merged_into), len(raw.points))])
    blocks = [named(kind, np.asarray(nodes)) for kind, nodes in raw.blocks if len(nodes)]
    blocks = [
        (family, nodes)
        for family, nodes in blocks
        if FAMILIES[family][0] == dim and 0 < FAMILIES[family][1] < nodes.shape[1]
    ]
    if raw.bulges == []:
        return []
    if raw.bulges is None and (dim == 1 or raw.has_control_points or not blocks):
        return None

    with np.errstate(all="ignore"):  # Only the corners are known to be finite.
        file_points = np.asarray(raw.points, float)
        points = embedding.to_mesh(file_points)
        facets = _outer_facets(cells)
        if raw.bulges:
            groups = [
                Bulges(merged_into[b.corners], b.coefficients @ embedding.axes.T, b.errors)
                for b in raw.bulges
            ]
            return _curved(distinct(groups), points, facets, 0.0)
        groups = bulges_of_cells(blocks, points, merged_into, facets)
        rounding = rounding_error(file_points[(abs(file_points) < np.inf).all(axis=1)])
    # A mesher that was given only a polygon writes straight faces, which then tell nothing.
    return _curved(groups, points, facets, rounding) or None


def _outer_facets(cells: np.ndarray) -> np.ndarray:
    """Return the facets that only one cell has."""
    facets = sorted_rows(np.vstack([np.delete(cells, k, axis=1) for k in range(cells.shape[1])]))
    first, groups = unique_rows(facets)
    return facets[first[np.bincount(groups) == 1]]


def _curved(
    groups: list[Bulges], points: np.ndarray, facets: np.ndarray, rounding: float
) -> list[Bulges]:
    """Return the curved facets with all their edges, and the curved edges of the flat ones."""
    dim = points.shape[1]
    pairs = list(combinations(range(dim), 2))
    edges = facets[:, pairs].reshape(-1, 2)
    edges = edges[unique_rows(sorted_rows(edges))[0]]
    kept = [edges[_are_curved(groups, points, edges, rounding)]]
    if dim == 3:
        triangles = facets[_are_curved(groups, points, facets, rounding)]
        kept = [np.vstack([*kept, triangles[:, pairs].reshape(-1, 2)]), triangles]
    wanted = [Bulges.straight(simplices, dim) for simplices in kept]
    found = [
        group.select(wanted[group.size - 2].find(group.corners) >= 0)
        for group in groups
        if group.size <= dim
    ]
    return distinct([*found, *wanted])


def _are_curved(
    groups: list[Bulges], points: np.ndarray, simplices: np.ndarray, rounding: float
) -> np.ndarray:
    """Return which simplices bulge out of their own line or plane, by more than rounding."""
    spans = points[simplices[:, 1:]] - points[simplices[:, :1]]
    tangents = np.linalg.qr(spans.swapaxes(1, 2))[0]
    bulges = np.zeros(len(simplices))
    for group, found, rows in faces_in(groups, simplices):
        coefficients = group.coefficients[rows]
        along = coefficients @ tangents[found] @ tangents[found].swapaxes(1, 2)
        # No mode exceeds the maximum of λa λb, or of λ₀ λ₁ λ₂.
        bound = np.linalg.norm(coefficients - along, axis=2).sum(axis=1) / group.size**group.size
        own_errors = group.errors[rows] * (group.size == simplices.shape[1])
        bulges[found] = np.maximum(bulges[found], bound + own_errors)
    sizes = np.linalg.norm(spans, axis=2).max(axis=1)
    return bulges > np.maximum(FLAT * sizes, Precision(rounding, strict=True).reach(sizes))
