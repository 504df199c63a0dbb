"""The error that comes from the slivers between a mesh's facets and the true boundary."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.estimates.halving import Halving
from gofd_mpi.mesh.boundary.base import Blends, TrueBoundary
from gofd_mpi.mesh.facets import BoundaryFacets, boundary_facets
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_max, global_sum

# Rules of degree 2 on an edge and on a triangle, with equal weights. They are exact for the gap
# under a parabola, and do not miss that under an S-shaped curve, as the midpoint would.
_RULES = {2: 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(12), 3: 1 / 6 + np.eye(3) / 2}


class Slivers(NamedTuple):
    """What it costs that the fine mesh's facets are not the true boundary.

    Attributes
    ----------
    squares : (coarse cells,) array
        The squared L² error of u in and next to the slivers between the two.
    changes : (coarse cells,) array
        The change of a(u, z) as the boundary moves across the coarse mesh's slivers, by Hadamard's
        formula.
    lasting_error, lasting_change : float
        The same two for the error with which the boundary was recorded. No refinement lowers them.
    """

    squares: np.ndarray
    changes: np.ndarray
    lasting_error: float = 0.0
    lasting_change: float = 0.0


@collective
def sliver_errors(halving: Halving, u: MeshFunction, z: MeshFunction) -> Slivers:
    """Return the errors of the slivers, which are 0 if the mesh stands for its own polygon."""
    fine = halving.fine
    beta = halving.operator.boundary_exponent
    boundary = fine.curved_boundary
    if not boundary:
        return Slivers(np.zeros(len(halving.sizes)), np.zeros(len(halving.sizes)))
    facets = boundary_facets(fine)
    gaps, unknown = _gaps(fine, boundary, facets, _RULES[fine.dim])
    dents, _ = _gaps(fine, boundary, facets, np.eye(fine.dim))

    u_factor = traces(u, facets, beta)
    z_factor = traces(z, facets, beta)
    # Beyond the first cell, the halving shows what a gap does, unless both meshes have the same.
    width = float(np.linalg.norm(fine.bounds[1] - fine.bounds[0]))
    beyond = _shift_error(dents, width, beta) - _shift_error(dents, facets.heights, beta)
    squares = facets.areas * u_factor**2 * (_shift_error(gaps, facets.heights, beta) + beyond)
    slopes = math.gamma(1 + beta) ** 2 * facets.areas * u_factor * z_factor
    changes = 3 * gaps * slopes  # The coarse mesh's gaps are 4 times the fine one's.
    squares, changes = (np.bincount(facets.cell, x, len(fine.cells)) for x in (squares, changes))
    lasting = [facets.areas * u_factor**2 @ _shift_error(unknown, width, beta), unknown @ slopes]
    square, change = global_sum(fine.comm, lasting)
    return Slivers(halving.by_cell(squares), halving.by_cell(changes), math.sqrt(square), change)


@collective
def leading_record_error(mesh: LocalMesh) -> float:
    """Return how far the recorded boundary may be off, if that outweighs the slivers, or else 0."""
    boundary = mesh.curved_boundary
    if not boundary:
        return 0.0
    facets = boundary_facets(mesh)
    gaps, unknown = _gaps(mesh, boundary, facets, _RULES[mesh.dim])
    slivers, doubtful = global_sum(mesh.comm, [facets.areas @ gaps, facets.areas @ unknown])
    return global_max(mesh.comm, unknown) if doubtful > slivers else 0.0


def traces(u: MeshFunction, facets: BoundaryFacets, beta: float) -> np.ndarray:
    """Return |a| at each facet, where u less its lift is about a dist^β."""
    inner = u.mesh.cells[facets.cell, facets.apex]
    return abs(u.without_lift().at_vertices()[inner]) / facets.heights**beta


def _gaps(
    mesh: LocalMesh, boundary: TrueBoundary, facets: BoundaryFacets, rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each facet's mean distance from the recorded boundary, and the record's error."""
    dim = mesh.dim
    others = (facets.apex[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    vertices = mesh.cells[facets.cell[:, None], others]
    gaps = np.zeros(len(vertices))
    unknown = np.zeros(len(vertices))
    for weights in rule:
        points = weights @ mesh.points[vertices]
        blends = Blends(mesh.ids[vertices], np.tile(weights, (len(points), 1)), points)
        offsets, errors = boundary.offsets(blends)
        gaps += abs((offsets * facets.normals).sum(axis=1)) / len(rule)
        unknown += errors / len(rule)
    return gaps, unknown


def _shift_error(gaps: np.ndarray, depth: np.ndarray | float, beta: float) -> np.ndarray:
    """Return ∫ ((t + gap)^β − t₊^β)² dt, from −gap up to a depth."""
    gaps = np.maximum(gaps, 1e-30 * depth)
    t = np.geomspace(1e-4, np.maximum(depth / gaps, 1), 48)
    # This is t ((t + 1)^β − t^β)², for the trapezoidal rule in log t.
    integrand = t * (t**beta * np.expm1(beta * np.log1p(1 / t))) ** 2
    inside = ((integrand[1:] + integrand[:-1]) / 2 * np.log(t[1] / t[0])).sum(axis=0)
    return gaps ** (2 * beta + 1) * (1 / (2 * beta + 1) + inside)
