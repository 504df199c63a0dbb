"""The metric that minimises the L² error of interpolating dist^β.

With δ the distance, the Hessian H of δ^β is β δ^(β−1) (∇²δ − (1 − β) ∇δ ∇δᵀ / δ). Where δ faces a
hole or a re-entrant corner of radius R, ∇²δ has the eigenvalue 1/(δ + R). Elsewhere it is zero on
a polyhedron, though the solution is still curved, so the curvature of the unit ball is added in
every direction: lengths here are in units of the domain's radius. Across and along the boundary,
|H| / (β δ^(β−1)) then has the eigenvalues 1 + (1 − β)/δ and 1 + 1/(δ + R).

The metric is M = det(B)^(−1/(d+4)) B, with B = Id + |H|/α.
"""

from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.mesh.geometry import chunks, corner_chunks, cross, scaled_gradients
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_sum

# Skip a facet unless it may be nearer than this times the best distance so far. If smaller,
# distances are overestimated by more; if nearer to 1, more facets are measured.
_SLACK = 0.9
# Point-facet pairs per batch, which trades memory against Python's overhead.
_PAIRS = 2**15
# Facets are grouped by size in powers of 4. A factor just below 1 keeps rounding from deciding the
# group of a facet whose size ratio is such a power.
_SIZE_SHIFT = 0.99
# The bracket for the root ln(s/α). Brent's method fails if the root lies outside it.
_LOG_INTENSITIES = (-80, 20)


class BoundaryDistance:
    """The distance to a mesh's boundary, for which every rank holds all the boundary facets."""

    @collective
    def __init__(self, mesh: LocalMesh) -> None:
        from scipy.spatial import KDTree

        facets = mesh.boundary_facets()[0]
        ids = np.concatenate(mesh.comm.allgather(mesh.ids[facets]))
        corners = np.concatenate(mesh.comm.allgather(mesh.points[facets]))
        # In the order of their ids, the facets are the same on any number of ranks.
        corners = np.take_along_axis(corners, np.argsort(ids, axis=1)[..., None], axis=1)
        corners = corners[np.lexsort(np.sort(ids, axis=1).T)]

        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        # One tree for each size of facet keeps large facets from widening the search among small.
        sizes = -np.frexp(_SIZE_SHIFT * radii / (radii.max() or 1))[1] // 2
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._groups = [
            (KDTree(centres[group]), np.ascontiguousarray(corners[group].T), radii[group])
            for group in groups
        ]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the distances of (n, d) points: exact near the boundary, at most 1/9 high."""
        best = np.full(len(points), np.inf)
        for tree, corners, radii in self._groups:
            pending = np.arange(len(points))
            seen = 0
            while len(pending) and seen < tree.n:
                count = min(max(4 * seen, 4), tree.n)
                unsettled = np.empty(len(pending), bool)
                for chunk in chunks(len(pending), max(_PAIRS // count, 1)):
                    batch = pending[chunk]
                    reach, facets = tree.query(points[batch], range(1, count + 1))
                    row, column = np.nonzero(reach - radii[facets] < _SLACK * best[batch, None])
                    found = np.full(reach.shape, np.inf)
                    found[row, column] = simplex_distances(
                        points[batch[row]].T, corners.take(facets[row, column], axis=2)
                    )
                    best[batch] = np.minimum(best[batch], found.min(axis=1))
                    unsettled[chunk] = reach[:, -1] - radii.max() < _SLACK * best[batch]
                pending = pending[unsettled]
                seen = count
        return best


def simplex_distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the distances from (d, n) points to n facets, indexed [axis, corner, facet]."""
    offsets = points[:, None] - corners
    if len(points) == 1:
        return abs(offsets[0, 0])
    edges = np.roll(corners, -1, axis=1) - corners
    along = np.clip((offsets * edges).sum(axis=0) / (edges**2).sum(axis=0), 0, 1)
    to_edges = np.sqrt(((offsets - along * edges) ** 2).sum(axis=0).min(axis=0))
    if len(points) == 2:
        return to_edges
    normals = np.array(cross(edges[:, 0], edges[:, 1]))
    above = ((np.array(cross(normals[:, None], edges)) * offsets).sum(axis=0) >= 0).all(axis=0)
    to_plane = abs((normals * offsets[:, 0]).sum(axis=0)) / np.linalg.norm(normals, axis=0)
    return np.where(above, to_plane, to_edges)


@dataclass(frozen=True)
class LinearDistance:
    """The linear interpolant of δ on each cell. Its gradient shrinks across the medial axis.

    Attributes
    ----------
    centres, slopes : (d, m) arrays
    values : (m,) array
        The values of δ at the centres.
    """

    centres: np.ndarray
    slopes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, mesh: LocalMesh, distance: BoundaryDistance) -> "LinearDistance":
        """Interpolate `distance` on this rank's cells."""
        at_vertices = np.zeros(len(mesh.points))
        at_vertices[~mesh.on_boundary] = distance(mesh.points[~mesh.on_boundary])
        values = at_vertices[mesh.cells.T]
        centres = np.empty((mesh.dim, len(mesh.cells)))
        slopes = np.empty((mesh.dim, len(mesh.cells)))
        for chunk, corners in corner_chunks(mesh.points, mesh.cells):
            gradients, determinants = scaled_gradients(corners)
            centres[:, chunk] = corners.mean(axis=1)
            slopes[:, chunk] = (gradients * values[:, chunk]).sum(axis=1) / determinants
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1)
        return cls(centres, slopes, values.mean(axis=0))


def concave_radii(mesh: LocalMesh, distance: BoundaryDistance) -> np.ndarray:
    """Estimate R for each cell, from the amount by which δ lies below its linear interpolant.

    At the centre that is about mean(t²) / (2 (δ + R)), where t are the corners' offsets along the
    boundary. R is huge where δ does not lie below it.
    """
    linear = LinearDistance.of(mesh, distance)
    offsets = mesh.points[mesh.cells].T - linear.centres[:, None]
    along = (offsets**2).sum(axis=0) - (offsets * linear.slopes[:, None]).sum(axis=0) ** 2
    sags = np.maximum(linear.values - distance(linear.centres.T), 1e-100)
    return np.maximum(along.mean(axis=0) / (2 * sags) - linear.values, 0)


@dataclass(frozen=True)
class Metric:
    """The metric M in and near each cell.

    Attributes
    ----------
    radii : (m,) array
        The radius R for each cell.
    offset : float
        A length that is added to δ, to keep M finite.
    intensity : float
        The ratio β/α.
    """

    distance: LinearDistance
    radii: np.ndarray
    beta: float
    offset: float
    intensity: float = 1

    @collective
    def balanced(self, mesh: LocalMesh) -> "Metric":
        """Choose α so that √det M has mean 2. About half of the cells then go where H is large."""
        from scipy.optimize import brentq

        def excess(log_intensity: float) -> float:
            trial = replace(self, intensity=np.exp(log_intensity))
            (across, along), _ = trial.stretches(slice(None), self.distance.centres)
            volume = mesh.cell_measures @ (across * along ** (mesh.dim - 1))
            return np.log(global_sum(mesh.comm, volume) / (2 * mesh.measure))

        return replace(self, intensity=np.exp(brentq(excess, *_LOG_INTENSITIES, xtol=1e-10)))

    def stretches(self, chunk: slice, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate M for the cells in `chunk`, once they have moved to the (d, k) `centres`.

        Returns the (2, k) square roots of its eigenvalues, across and along the boundary, and the
        derivatives of their logarithms by δ.
        """
        beta = self.beta
        dim = len(centres)
        linear = self.distance
        slopes = linear.slopes[:, chunk]
        moved = linear.values[chunk] + (slopes * (centres - linear.centres[:, chunk])).sum(axis=0)
        delta = np.maximum(moved, 0) + self.offset
        scale = self.intensity * delta ** (beta - 1)
        # Both terms need the direction of ∇δ, so they are scaled by |∇δ|².
        lengths = np.array([delta, delta + self.radii[chunk]])
        terms = np.array([[1 - beta], [1]]) * (slopes**2).sum(axis=0) / lengths
        values = 1 + scale * (1 + terms)
        rates = scale * ((beta - 1) * (1 + terms) / delta - terms / lengths) * (moved > 0) / values
        # This maps the logarithms of B's eigenvalues to those of M^(1/2).
        to_stretches = (np.eye(2) - np.array([1, dim - 1]) / (dim + 4)) / 2
        return np.exp(to_stretches @ np.log(values)), to_stretches @ rates
