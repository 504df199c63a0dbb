"""Notice a polygon that seems to stand for a curved domain, which no refinement would recover.

The boundary is grouped into flat faces, which meet in ridges. A face is part of a curve if two of
its ridges bend gently in the same sense, and a curve has at least two such faces in a row. So
neither a single obtuse corner nor a chamfer counts.
"""

import math

import numpy as np

from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.facets import boundary_facets
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair.merging import components
from gofd_mpi.parallel.collective import collective, on_root
from gofd_mpi.parallel.routing import gather_rows

# Facets are in one face if they bend by less than this angle. If smaller, coordinates with six
# digits bend flat faces; if larger, fine curves go unnoticed.
_FLAT = 3e-4
# A bend is gentle below the first angle, or the second between faces of a single facet. Those are
# more likely a mesher's: Gmsh gives a small circle seven edges. From 60°, hexagons would count.
_GENTLE = math.radians(40), math.radians(55)


@collective
def coarse_curve_notices(mesh: LocalMesh) -> list[str]:
    """Return a notice if the mesh stands for its own polygon, and that looks like a curve."""
    if mesh.boundary or mesh.dim == 1:
        return []
    facets = boundary_facets(mesh)
    others = (facets.apex[:, None] + np.arange(1, mesh.dim + 1)) % (mesh.dim + 1)
    vertices = mesh.cells[facets.cell[:, None], others]
    columns = mesh.ids[vertices], mesh.points[vertices], facets.normals, facets.areas
    gathered = [gather_rows(mesh.comm, column) for column in columns]
    share = on_root(mesh.comm, lambda: _sliver_measure(*gathered)) / mesh.measure
    if not share:
        return []
    shape, curve, measure = (
        ("polygon", "curve", "area") if mesh.dim == 2 else ("polyhedron", "surface", "volume")
    )
    return [
        f"The mesh's boundary looks like a coarse {curve}, but the tolerance holds for the {shape} "
        f"itself. A smooth domain would differ by about {share:.0e} of its {measure}, and the "
        "result by as much or more. To refine onto it, give its geometry (.geo, STEP, BREP or "
        "IGES) or a mesh of second-order cells."
    ]


def _sliver_measure(
    ids: np.ndarray, corners: np.ndarray, normals: np.ndarray, areas: np.ndarray
) -> float:
    """Return about the measure between the boundary's curve-like faces and a smooth boundary."""
    dim = ids.shape[1]
    # Row d k + j is the ridge of facet k that lies opposite its corner j.
    sides = (np.arange(dim)[:, None] + np.arange(1, dim)) % dim
    groups = unique_rows(sorted_rows(ids[:, sides].reshape(-1, dim - 1)))[1]
    shared = np.flatnonzero(np.bincount(groups)[groups] == 2)
    ridges = shared[np.argsort(groups[shared], kind="stable")].reshape(-1, 2).T
    pairs = ridges // dim
    ends = corners[:, sides].reshape(-1, dim - 1, dim)[ridges[0]]
    centres = corners.mean(axis=1)

    turns = normals[pairs[1]] - normals[pairs[0]]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(turns, axis=1) / 2, 1))
    is_convex = (turns * (centres[pairs[1]] - centres[pairs[0]])).sum(axis=1) > 0
    face_of = components(len(ids), *pairs[:, angles < _FLAT])
    faces = face_of[pairs]
    are_single = (np.bincount(face_of)[faces] == 1).all(axis=0)
    is_gentle = (faces[0] != faces[1]) & (angles < np.where(are_single, _GENTLE[1], _GENTLE[0]))

    is_curve = np.zeros(len(angles), bool)
    for is_bend in (is_gentle & is_convex, is_gentle & ~is_convex):
        neighbours = np.unique(np.sort(faces[:, is_bend], axis=0), axis=1)
        counts = np.bincount(neighbours.ravel(), minlength=len(ids))
        is_curve |= is_bend & (counts[faces] >= 2).all(axis=0)

    # An arc that turns by θ over a chord of the width w encloses θ w² / 12. A face's width across
    # a ridge is twice the distance of its centroid from that.
    moments = np.column_stack([np.bincount(face_of, areas * x) for x in centres.T])
    arms = (moments / np.bincount(face_of, areas)[:, None])[faces] - ends[:, 0]
    lengths = np.ones(len(angles))
    if dim == 3:
        along = ends[:, 1] - ends[:, 0]
        lengths = np.linalg.norm(along, axis=1)
        arms = np.cross(arms, along / lengths[:, None])
    widths = 2 * np.linalg.norm(arms, axis=2).min(axis=0)
    return float((angles * widths**2 * lengths)[is_curve].sum() / 12)
