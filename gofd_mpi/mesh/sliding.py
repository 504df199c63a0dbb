"""The directions in which each vertex can move without changing the domain."""

import numpy as np

from gofd_mpi.mesh.geometry import scaled_gradients
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective

# The next four decide which boundary vertices may slide. If too large, sliding changes the domain;
# if too small, rounding fixes vertices on flat faces.
RESOLUTION = 1e-12  # Smaller angles and relative lengths count as rounding errors.
_ROUNDING = 1e-14  # The relative error assumed in a coordinate.
_FLAT_SPREAD = 1e-8  # A direction e is free if Σ (n · e)² over the facets' normals is below this.
_FOLD_GROWTH = 1e-4  # A vertex is fixed if sliding changes its facets' area at this relative rate.


@collective
def free_directions(mesh: LocalMesh) -> np.ndarray:
    """Return an (n, d, d) orthogonal projector for each vertex.

    It is the identity inside, projects onto a flat face or a straight edge, and is zero elsewhere.
    """
    dim = mesh.dim
    copies = mesh.vertex_copies()
    # There is one entry for each vertex of each boundary facet.
    opposite, corner = np.nonzero(~np.eye(dim + 1, dtype=bool))
    cell, pair = np.nonzero((mesh.exposed[:, None] >> opposite) & 1)
    vertex = mesh.cells[cell, corner[pair]]
    entry = np.arange(len(cell))
    gradients, determinants = scaled_gradients(mesh.points[mesh.cells[cell]].T)
    normals = gradients[:, opposite[pair], entry].T
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    normals = normals / areas
    slopes = (gradients[:, corner[pair], entry] / determinants).T

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(mesh.points), *values.shape[1:]))
        np.add.at(sums, vertex, values)
        return copies.sum(sums)

    spread, axes = np.linalg.eigh(total(normals[:, :, None] * normals[:, None]))
    projectors = (axes * (spread < _FLAT_SPREAD)[:, None]) @ axes.transpose(0, 2, 1)

    # The eigenvalues are squares of angles, too coarse to tell a flat face from a nearly flat one.
    tilts = np.linalg.norm(np.einsum("nij,nj->ni", projectors[vertex], normals), axis=1)
    steepness = np.linalg.norm(slopes, axis=1)
    rounding = RESOLUTION + _ROUNDING * abs(mesh.points[vertex]).max(axis=1) * steepness
    is_curved = total(tilts > rounding) > 0
    # At the tip of a slit the facets are parallel too, but sliding would change their total area.
    growth = np.einsum("nij,nj->ni", projectors, total(areas * slopes))
    is_slit_tip = np.linalg.norm(growth, axis=1) > _FOLD_GROWTH * total(areas[:, 0] * steepness)
    projectors[is_curved | is_slit_tip] = 0
    if mesh.boundary:  # The facets of a curved face may happen to lie in one plane.
        projectors[mesh.on_boundary & mesh.boundary.places(mesh.ids)] = 0
    return projectors
