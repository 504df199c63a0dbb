"""Exterior data as the lattices see them: sampled where smooth, and averaged where rough."""

from functools import cached_property
from typing import Any

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.density import Outside
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.rough import integration_warnings
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.integration import rules
from gofd_mpi.integration.lattices import Means, hat_means, quadratic_means, range_around
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, fail_together, global_sum
from gofd_mpi.parallel.memory import Reserve

# The size of the data on a ring is their mean at this many points, less the largest few, which
# might have hit a singularity. A size that is too large hides rough places.
_SIZING_POINTS = 512
_OUTLIERS = 4
# A value next to the boundary belongs to a peak if it exceeds its neighbours' range by this
# fraction of their size. Lower values warn of plain jumps.
_HIDDEN = 0.1
# Among many rough points, one stands out if it exceeds this multiple of this quantile. Lower values
# average a whole far shell, which takes longer than the solve.
_USUAL = 0.9
_UNUSUAL = 4
# A mean at the distance r changes a feature's effect by about this times (spacing / r)², through
# the curvature of the kernel and of the cut-offs. It scales only the estimate of that error,
# which for quadratic means has the third power.
_BLUR = 2


class Surroundings:
    """The exterior data around a mesh."""

    @collective
    def __init__(
        self,
        mesh: GhostedMesh,
        operator: Operator,
        exterior: Exterior,
        reserve: Reserve,
    ) -> None:
        g = exterior.g
        self.comm = mesh.comm
        self._g = g
        self._operator = operator
        self._order = operator.order
        self._box = mesh.grid.box
        self._centre = exterior.centre
        self._radius = exterior.radius
        self._limit = exterior.limit
        self._accuracy = exterior.accuracy
        self._is_exacting = exterior.tol is not None
        self._reserve = reserve
        self._length = float(np.linalg.norm(self._box.extent)) / 2
        self._gauge = g.gauge(mesh.dim)
        # Probes may show a peak to some of the points that share it, and not to the others.
        self._is_quadratic = self._is_exacting and self._gauge.is_proven
        self._mass = 0.0
        self._error = 0.0
        self._blur = 0.0
        self._unresolved: list[list[float]] = []
        if g.constant is None:
            with fail_together(self.comm):
                self._scale = self._typical_size()
            self._boundary = np.concatenate(self.comm.allgather(_boundary_balls(mesh)))

    def __call__(self, points: np.ndarray, spacing: float, max_rough: float = np.inf) -> np.ndarray:
        """Return the data less the limit at (n, d) points outside the domain, on a lattice.

        Of more than `max_rough` rough points, only those that stand out are averaged, since the
        errors of many samples cancel. This does not communicate.
        """
        distances = np.linalg.norm(points - self._centre, axis=1)
        values = np.zeros(len(points))
        if (is_within := distances <= self._radius).any():
            found = self._values(points[is_within], distances[is_within], spacing, max_rough)
            values[is_within] = found - self._limit
        return values

    @collective
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Warn of what the calls so far could not integrate or resolve."""
        error, mass = global_sum(self.comm, [self._error, self._mass])
        warnings = integration_warnings("the exterior function", error, mass)
        if place := max(self.comm.allgather(max(self._unresolved, default=[])))[:-1]:
            text = (
                "the grid does not resolve the exterior data next to the boundary, near "
                f"({', '.join(f'{x + 0:.3g}' for x in place)}), so u may be far off; use a finer "
                f"mesh ({option('refine')})"
            )
            warnings += (Diagnostic(Concern.COARSE_MESH, text),)
        return warnings

    @collective
    def losses(self) -> Outside:
        """Return what the calls so far have lost of the data."""
        rows = [row for part in self.comm.allgather(self._unresolved) for row in part]
        peaks = np.reshape(rows, (len(rows), len(self._centre) + 1))
        return Outside(peaks, global_sum(self.comm, self._blur))

    def _values(
        self, points: np.ndarray, distances: np.ndarray, spacing: float, max_rough: float
    ) -> np.ndarray:
        if self._g.constant is not None:
            return self._g(points)
        values = self._g.sample(points.copy(), spacing).copy()
        steps = spacing * self._box.axes
        rough, largest = self._rough_points(points, values, steps)
        if len(rough) > max_rough * (1 + self._is_exacting):
            usual = max(np.quantile(abs(values[rough]), _USUAL), self._scale)
            rough = rough[largest > _UNUSUAL * usual]
        # This is how much a point's value counts in the domain.
        weights = (spacing / np.maximum(distances, self._length)) ** len(steps)
        weights *= np.maximum(distances / self._length, 1) ** -self._order
        if len(rough):
            means = self._means(points[rough], steps)
            if np.isfinite(max_rough):
                gaps = np.maximum(distances[rough] / spacing, 1)
                kernel = self._operator.far_field(gaps, spacing, len(steps))
                power = 3 if self._is_quadratic else 2
                self._blur += _BLUR * abs(means.values - values[rough]) @ (kernel / gaps**power)
            values[rough] = self._chosen(points[rough], values[rough], means.values, steps)
            self._error += means.error * weights[rough].mean()
        self._mass += weights @ np.maximum(abs(values), self._scale)
        return values

    def _rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """List the points to average, with max |g| around them. `quadratic_means` reach further."""
        found = [
            self._gauge.rough_points(points, values, reach * steps, self._scale)
            for reach in range(1, 2 + self._is_exacting)
        ]
        rough, largest = map(np.concatenate, zip(*found, strict=True))
        rough, first = np.unique(rough, return_index=True)
        return rough, largest[first]

    def _means(self, points: np.ndarray, steps: np.ndarray) -> Means:
        """Return the means at rough points.

        Outside the domain a level's ramp spans a fixed number of points, and so does a shell's
        cut-off. No mesh lowers the error that hat means make there, so a tolerance needs better.
        """
        arguments = steps, self._scale, self._reserve, self._accuracy
        if not self._is_quadratic:
            return hat_means(self._gauge, points, *arguments)
        means = quadratic_means(self._gauge, points, *arguments)
        near = self._near(points, 2 * steps)
        if len(near):
            means.values[near] = hat_means(self._gauge, points[near], *arguments).values
        return means

    def _near(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """List the points that may have the domain within these steps."""
        gaps, nearest = self._tree.query(points)
        return np.flatnonzero(gaps < self._boundary[nearest, -1] + np.linalg.norm(steps))

    def _chosen(
        self, points: np.ndarray, samples: np.ndarray, means: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Return the means, but next to the boundary the samples, unless they miss a peak.

        A mean there would take in g inside the domain, which is no part of the data.
        """
        near = self._near(points, steps)
        lower, upper = range_around(self._gauge.at, points[near], steps)
        both = np.stack([samples[near], means[near]])
        size = np.maximum(np.maximum(upper, -lower), self._scale)
        heights = np.maximum(both - upper, lower - both).max(axis=0)
        is_peak = heights > _HIDDEN * size
        self._unresolved += np.c_[points[near].round(12), heights][is_peak].tolist()
        means[near[~is_peak]] = samples[near[~is_peak]]
        return means

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._boundary[:, :-1])

    def _typical_size(self) -> float:
        """Return the largest mean of |g| on rings of doubling radius, as the domain feels it."""
        cube = rules.scatter_in_cube(len(self._centre), _SIZING_POINTS) * 2 - 1
        ring = cube[(abs(np.linalg.norm(cube, axis=1) - 0.75) <= 0.25)]
        sizes = list[float]()
        radius = self._length
        while not sizes or radius < self._radius:
            radius = min(2 * radius, self._radius)
            values = abs(self._gauge.at(self._centre + radius * ring))
            values = np.sort(np.where(np.isfinite(values), values, 0))[:-_OUTLIERS]
            sizes.append(values.mean() / 2 ** (self._order * len(sizes)))
        return max(sizes)


def _boundary_balls(mesh: GhostedMesh) -> np.ndarray:
    """Return the owned boundary vertices, each followed by a radius that covers its facets."""
    local = mesh.local
    cells = local.cells[local.on_boundary[local.cells.T].any(axis=0)]
    radii = np.zeros(len(local.points))
    for chunk in chunks(len(cells)):
        corners = local.points[cells[chunk]]
        on_boundary = local.on_boundary[cells[chunk]]
        lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        np.maximum.at(radii, cells[chunk], (lengths * on_boundary[:, None]).max(axis=2) / 3**0.5)
    return np.c_[local.points, radii][: mesh.owned][local.on_boundary[: mesh.owned]]
