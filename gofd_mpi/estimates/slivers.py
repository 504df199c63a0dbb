"""The error that comes from the slivers between a mesh's facets and the true boundary."""

import math

import numpy as np

from gofd_mpi.estimates.halving import Halving
from gofd_mpi.mesh.facets import boundary_facets
from gofd_mpi.mesh.function import MeshFunction


def sliver_errors(
    halving: Halving, u: MeshFunction, z: MeshFunction
) -> tuple[np.ndarray, np.ndarray]:
    """Return by cell what the fine mesh's facets cost, if it stands for a round shape.

    The first array is the squared L² error of u in and next to the slivers between the facets
    and the sphere. The second is the change of a(u, z) as the boundary moves across the
    coarse mesh's slivers, by Hadamard's formula. Both are 0 on any other domain.
    """
    fine = halving.fine
    beta = halving.operator.boundary_exponent
    dim = halving.fine.dim
    if not fine.spheres or dim == 1:
        return np.zeros(len(halving.sizes)), np.zeros(len(halving.sizes))
    cell, apex, centres, _, areas, heights = boundary_facets(fine)
    # Over a facet, the mean distance to the sphere is this part of that at its centre.
    radii = fine.spheres.radius_of(centres)
    gaps = dim / (dim + 1) * np.maximum(abs(fine.spheres.nearest(radii) - radii), 1e-300)

    # Next to the boundary each function is about a multiple of dist^β.
    inner = fine.cells[cell, apex]
    u_factor = abs(u.without_lift().at_vertices()[inner]) / heights**beta
    z_factor = abs(z.without_lift().at_vertices()[inner]) / heights**beta
    # This is ∫ ((t + 1)^β − t₊^β)² dt, from −1 up to the cell's height in gaps.
    t = np.geomspace(1e-4, np.maximum(heights / gaps, 1), 24)
    integrand = t * ((t + 1) ** beta - t**beta) ** 2
    profile = 1 / (2 * beta + 1) + ((integrand[1:] + integrand[:-1]) / 2 * np.log(t[1] / t[0])).sum(
        0
    )
    squares = areas * u_factor**2 * gaps ** (2 * beta + 1) * profile
    changes = 3 * math.gamma(1 + beta) ** 2 * areas * gaps * u_factor * z_factor
    return halving.by_cell(np.bincount(cell, squares, len(fine.cells))), halving.by_cell(
        np.bincount(cell, changes, len(fine.cells))
    )
