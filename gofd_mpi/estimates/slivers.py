"""The error that comes from the slivers between a mesh's facets and the true boundary."""

import math

import numpy as np

from gofd_mpi.estimates.halving import Halving
from gofd_mpi.mesh.boundary.base import Blends, TrueBoundary
from gofd_mpi.mesh.facets import BoundaryFacets, boundary_facets
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh

# Rules of degree 2 on an edge and on a triangle, with equal weights. They are exact for the gap
# under a parabola, and do not miss that under an S-shaped curve, as the midpoint would.
_RULES = {2: 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(12), 3: 1 / 6 + np.eye(3) / 2}


def sliver_errors(
    halving: Halving, u: MeshFunction, z: MeshFunction
) -> tuple[np.ndarray, np.ndarray]:
    """Return by cell what it costs that the fine mesh's facets are not the true boundary.

    The first array is the squared L² error of u in and next to the slivers between the two. The
    second is the change of a(u, z) as the boundary moves across the coarse mesh's slivers, by
    Hadamard's formula. Both are 0 if the mesh stands for its own polygon. All ranks must call it.
    """
    fine = halving.fine
    beta = halving.operator.boundary_exponent
    boundary = fine.curved_boundary
    if not boundary:
        return np.zeros(len(halving.sizes)), np.zeros(len(halving.sizes))
    facets = boundary_facets(fine)
    gaps, lasting = _gaps(fine, boundary, facets)

    # Next to the boundary each function is about a multiple of dist^β.
    inner = fine.cells[facets.cell, facets.apex]
    u_factor = abs(u.without_lift().at_vertices()[inner]) / facets.heights**beta
    z_factor = abs(z.without_lift().at_vertices()[inner]) / facets.heights**beta
    # Beyond the first cell, the halving shows what a gap does, unless both meshes have the same.
    width = float(np.linalg.norm(fine.bounds[1] - fine.bounds[0]))
    beyond = _shift_error(lasting, width, beta) - _shift_error(lasting, facets.heights, beta)
    squares = facets.areas * u_factor**2 * (_shift_error(gaps, facets.heights, beta) + beyond)
    # The coarse mesh's gaps are 4 times the fine one's.
    changes = 3 * math.gamma(1 + beta) ** 2 * facets.areas * gaps * u_factor * z_factor
    squares, changes = (np.bincount(facets.cell, x, len(fine.cells)) for x in (squares, changes))
    return halving.by_cell(squares), halving.by_cell(changes)


def _gaps(
    mesh: LocalMesh, boundary: TrueBoundary, facets: BoundaryFacets
) -> tuple[np.ndarray, np.ndarray]:
    """Return each facet's mean distance from the true boundary, and the part that is lasting.

    Refinement does not lessen that part. It is the dent of vertices that were held back, and the
    error with which the boundary itself is known.
    """
    dim = mesh.dim
    others = (facets.apex[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    vertices = mesh.cells[facets.cell[:, None], others]

    def mean_gap(rule: np.ndarray) -> np.ndarray:
        total = np.zeros(len(vertices))
        for weights in rule:
            points = weights @ mesh.points[vertices]
            blends = Blends(mesh.ids[vertices], np.tile(weights, (len(points), 1)), points)
            offsets, errors = boundary.offsets(blends)
            total += abs((offsets * facets.normals).sum(axis=1)) + errors
        return total / len(rule)

    return mean_gap(_RULES[dim]), mean_gap(np.eye(dim))


def _shift_error(gaps: np.ndarray, depth: np.ndarray | float, beta: float) -> np.ndarray:
    """Return ∫ ((t + gap)^β − t₊^β)² dt, from −gap up to a depth."""
    gaps = np.maximum(gaps, 1e-30 * depth)
    t = np.geomspace(1e-4, np.maximum(depth / gaps, 1), 48)
    # This is t ((t + 1)^β − t^β)², for the trapezoidal rule in log t.
    integrand = t * (t**beta * np.expm1(beta * np.log1p(1 / t))) ** 2
    inside = ((integrand[1:] + integrand[:-1]) / 2 * np.log(t[1] / t[0])).sum(axis=0)
    return gaps ** (2 * beta + 1) * (1 / (2 * beta + 1) + inside)
