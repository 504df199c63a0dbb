"""The geometry of a mesh's boundary facets."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.mesh.geometry import scaled_gradients
from gofd_mpi.mesh.local import LocalMesh


class BoundaryFacets(NamedTuple):
    """This rank's boundary facets. Each array has a row for each.

    Attributes
    ----------
    cell, apex
        The facet's cell, and the corner of that cell which lies opposite.
    centres, normals
        The barycentre, and the outward unit normal.
    areas, heights
        The facet's measure, and the cell's altitude over it.
    """

    cell: np.ndarray
    apex: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    heights: np.ndarray


def boundary_facets(mesh: LocalMesh) -> BoundaryFacets:
    """Return the geometry of this rank's boundary facets. It needs no communication."""
    cell, apex = np.nonzero(mesh.exposed[:, None] >> np.arange(mesh.dim + 1) & 1)
    corners = mesh.points[mesh.cells[cell]]
    rows = np.arange(len(cell))
    gradients, determinants = scaled_gradients(corners.T)
    lengths = np.linalg.norm(gradients[:, apex, rows], axis=0)
    normals = -(gradients[:, apex, rows] * np.sign(determinants) / lengths).T
    centres = (corners.sum(axis=1) - corners[rows, apex]) / mesh.dim
    areas = lengths / math.factorial(mesh.dim - 1)
    return BoundaryFacets(cell, apex, centres, normals, areas, abs(determinants) / lengths)
