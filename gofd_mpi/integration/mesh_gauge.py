"""The gauge of a function that is known on the cells of another mesh. It does not communicate."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.enclosures import Variation
from gofd_mpi.common.rows import unique_rows
from gofd_mpi.integration import rules
from gofd_mpi.integration.gauges import ROUGH, Cells, Gauge, SamplingGauge, Values, box_of
from gofd_mpi.mesh.geometry import chunks, heights, scaled_gradients

#: Samples of a region may miss a cell whose height is below this fraction of the region's. With a
#: larger value a mesh that is no finer is searched too, and a smaller one leaves cells to chance.
THIN = 0.75
# A node of the hierarchy has this many children. Fewer make more levels, and more make more pairs.
_BRANCHES = 4
# Regions that descend it together. More take more memory, and fewer pay for Python.
_REGIONS_AT_ONCE = 256
# The search for suspects lets a bound be this many times too large. With less it probes most cells
# of a smooth function, and with more it passes over low peaks.
_SLACK = 2.5
_ON_FACET = 1e-9  # A barycentric coordinate may be this far below 0, by rounding.


class _Regions(NamedTuple):
    """n boxes, each with a linear function ℓ that f would be close to if it were smooth there.

    Attributes
    ----------
    lower, upper : (n, d) arrays
    at_centres, slopes : (n,) and (n, d) arrays
        They define ℓ.
    heights : (n,) array
        Only cells that are `THIN` beside this are searched.
    sizes : (n,) array
        |f − ℓ| counts only above `ROUGH` times this.
    """

    lower: np.ndarray
    upper: np.ndarray
    at_centres: np.ndarray
    slopes: np.ndarray
    heights: np.ndarray
    sizes: np.ndarray

    @classmethod
    def around(
        cls, corners: np.ndarray, at_corners: np.ndarray, heights: np.ndarray, scale: float
    ) -> "_Regions":
        """Return the boxes of simplices, with the linear interpolants."""
        lower, upper = (corner.T for corner in box_of(corners))
        slopes = np.einsum("nka,nk->na", _hat_gradients(corners), at_corners)
        offsets = (lower + upper) / 2 - corners[:, 0]
        at_centres = at_corners[:, 0] + (slopes * offsets).sum(axis=1)
        sizes = np.maximum(abs(at_corners).max(axis=1), scale)
        return cls(lower, upper, at_centres, slopes, heights, sizes)


class MeshGauge(Gauge):
    """Samples a function, and bounds it by its vertex values on the cells that samples may miss.

    Parameters
    ----------
    values : callable
        Evaluates the function anywhere, also outside the mesh.
    mesh : Cells
    at_vertices : (n,) array
    """

    is_proven = True

    def __init__(self, values: Values, mesh: Cells, at_vertices: np.ndarray) -> None:
        from scipy.spatial import KDTree

        super().__init__(values)
        self._sampling = SamplingGauge(values, mesh.points.shape[1], 0, ROUGH)
        self._points = mesh.points
        self._at_vertices = at_vertices
        self._cells = mesh.cells
        if len(mesh.cells):
            centres = mesh.points[mesh.cells].mean(axis=1)
            self._cells = mesh.cells[KDTree(centres, leafsize=_BRANCHES).indices]
        self._levels = self._hierarchy()

    def suspects(self, cells: Cells, scale: float) -> np.ndarray:
        at_vertices = self.at(cells.points)
        found = []
        for chunk in chunks(len(cells.cells), _REGIONS_AT_ONCE):
            vertices = cells.cells[chunk]
            corners = cells.points[vertices]
            own_heights = heights(cells.points, vertices)
            regions = _Regions.around(corners, at_vertices[vertices], own_heights, scale)
            region, cell, _ = self._pairs(regions._replace(sizes=_SLACK * regions.sizes))
            # The bounds are of first order. So a cell's vertices must confirm them as probes,
            # unless it is so long that it may cross the region between them.
            lengths = np.ptp(self._points[self._cells[cell]], axis=1).max(axis=1)
            is_long = lengths > (regions.upper - regions.lower).max(axis=1)[region]
            confirmed = self._with_misfit(corners, region, cell, regions.sizes)
            found.append(chunk.start + np.union1d(region[is_long], confirmed))
        return np.concatenate(found)

    def rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        reach = abs(steps).sum(axis=0)
        is_near = (points + reach >= self._points.min(axis=0)).all(axis=1)
        is_near &= (points - reach <= self._points.max(axis=0)).all(axis=1)
        near = points[is_near]
        differences = np.transpose([self.at(near + h) - self.at(near - h) for h in steps]) / 2
        slopes = np.zeros(points.shape)
        slopes[is_near] = differences @ np.linalg.inv(steps).T
        spacings = np.full(len(points), np.linalg.norm(steps[0]))
        sizes = np.maximum(abs(values), scale)
        hidden = self._deviations(
            _Regions(points - reach, points + reach, values, slopes, spacings, sizes)
        )
        largest = np.where(hidden > 0, abs(values) + hidden, 0)
        seen, largest_seen = self._sampling.rough_points(points, values, steps, scale)
        largest[seen] = np.maximum(largest[seen], largest_seen)
        rough = np.union1d(seen, np.flatnonzero(hidden))
        return rough, largest[rough]

    def variation(self, corners: np.ndarray) -> Variation:
        seen = self._sampling.variation(corners)
        sides = np.ptp(corners, axis=1).max(axis=1)
        hidden = self._deviations(_Regions.around(corners, self.at(corners), sides, 0.0))
        return Variation(
            np.maximum(seen.smallest - hidden, 0),
            seen.largest + hidden,
            seen.spread + hidden,
            np.maximum(seen.bend, hidden),
            seen.may_jump,
        )

    def _hierarchy(self) -> list[np.ndarray]:
        """Return the levels of a bounding volume hierarchy, from the top down to the cells.

        A node's row has the minima over its cells of x, −x, f, −f and the height.
        """
        points = self._points
        by_vertex = np.column_stack([points, -points, self._at_vertices, -self._at_vertices])
        by_cell = reduce(np.minimum, (by_vertex[corner] for corner in self._cells.T))
        levels = [np.column_stack([by_cell, heights(points, self._cells)])]
        while (count := len(levels[0])) > _BRANCHES:
            levels.insert(0, np.minimum.reduceat(levels[0], np.arange(0, count, _BRANCHES)))
        return levels

    def _deviations(self, regions: _Regions) -> np.ndarray:
        """Return a bound on |f − ℓ| over the thin cells in each region, or 0 if none counts."""
        result = np.zeros(len(regions.sizes))
        for chunk in chunks(len(result), _REGIONS_AT_ONCE):
            region, _, bounds = self._pairs(_Regions(*(array[chunk] for array in regions)))
            np.maximum.at(result[chunk], region, bounds)
        return result

    def _pairs(self, regions: _Regions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pair the regions with the thin cells in them on which |f − ℓ| may count, and bound that.

        Bounds only tighten down the hierarchy, so the result does not depend on its shape.
        """
        dim = regions.slopes.shape[1]
        centres = (regions.lower + regions.upper) / 2
        region = np.arange(len(centres))
        node = np.zeros(len(centres), int)
        for level in self._levels:
            node = (_BRANCHES * node[:, None] + np.arange(_BRANCHES)).ravel()
            region = region.repeat(_BRANCHES)[node < len(level)]
            node = node[node < len(level)]
            rows = level[node]
            lower = np.maximum(rows[:, :dim], regions.lower[region])
            upper = np.minimum(-rows[:, dim : 2 * dim], regions.upper[region])
            minimum, negated_maximum, height = rows[:, 2 * dim :].T
            slopes = regions.slopes[region]
            offsets = (lower + upper) / 2 - centres[region]
            linear = regions.at_centres[region] + np.einsum("na,na->n", slopes, offsets)
            bounds = np.maximum(linear - minimum, -negated_maximum - linear)
            bounds += np.einsum("na,na->n", abs(slopes), upper - lower) / 2
            is_open = (lower < upper).all(axis=1) & (height < THIN * regions.heights[region])
            is_open &= bounds > ROUGH * regions.sizes[region]
            region = region[is_open]
            node = node[is_open]
        return region, node, bounds[is_open]

    def _with_misfit(
        self, corners: np.ndarray, simplex: np.ndarray, cell: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """List the simplices that hold a paired cell's vertex, off their quadratic interpolant."""
        pairs = np.column_stack([simplex.repeat(corners.shape[1]), self._cells[cell].ravel()])
        simplex, vertex = pairs[unique_rows(pairs)[0]].T
        offsets = self._points[vertex] - corners[simplex, 0]
        hats = np.einsum("nka,na->nk", _hat_gradients(corners)[simplex], offsets)
        hats[:, 0] += 1
        is_inside = hats.min(axis=1) > -_ON_FACET
        simplex = simplex[is_inside]
        chosen, place = np.unique(simplex, return_inverse=True)
        nodes = rules.quadratic_nodes(corners.shape[2]) @ corners[chosen]
        rows = nodes.reshape(-1, nodes.shape[2])
        first, copies = unique_rows(rows.view(np.int64))  # Locating a point is expensive.
        at_nodes = self.at(rows[first])[copies].reshape(nodes.shape[:2])
        quadratic = (rules.quadratic_shapes(hats[is_inside]) * at_nodes[place]).sum(axis=1)
        misfits = abs(self._at_vertices[vertex[is_inside]] - quadratic)
        return simplex[misfits > ROUGH * sizes[simplex]]


def _hat_gradients(corners: np.ndarray) -> np.ndarray:
    """Return ∇λ, indexed like the corners."""
    normals, determinants = scaled_gradients(corners.transpose(2, 1, 0))
    return (normals / determinants).transpose(2, 1, 0)


class PatchedGauge(Gauge):
    """The gauge of a function that has one gauge in a domain, and another outside it."""

    def __init__(self, inner: Gauge, outer: Gauge, is_outside: Values) -> None:
        super().__init__(inner.values)
        self.min_depth = outer.min_depth
        self.is_proven = outer.is_proven
        self._inner = inner
        self._outer = outer
        self._is_outside = is_outside

    def suspects(self, cells: Cells, scale: float) -> np.ndarray:
        outer = np.flatnonzero(self._reach_outside(cells.points[cells.cells]))
        found = self._outer.suspects(Cells(cells.points, cells.cells[outer]), scale)
        return np.union1d(self._inner.suspects(cells, scale), outer[found])

    def rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        largest = np.full(len(points), -np.inf)
        rough, sizes = self._inner.rough_points(points, values, steps, scale)
        largest[rough] = sizes
        outer = np.flatnonzero(self._is_outside(points))
        rough, sizes = self._outer.rough_points(points[outer], values[outer], steps, scale)
        np.maximum.at(largest, outer[rough], sizes)
        rough = np.flatnonzero(largest != -np.inf)
        return rough, largest[rough]

    def variation(self, corners: np.ndarray) -> Variation:
        smallest, *upper_bounds = self._inner.variation(corners)
        outer = self._reach_outside(corners)
        other_smallest, *others = self._outer.variation(corners[outer])
        smallest[outer] = np.minimum(smallest[outer], other_smallest)
        for bound, other in zip(upper_bounds, others, strict=True):
            bound[outer] = np.maximum(bound[outer], other)
        return Variation(smallest, *upper_bounds)

    def probes(self, dim: int) -> np.ndarray:
        return self._outer.probes(dim)

    def _reach_outside(self, corners: np.ndarray) -> np.ndarray:
        points = corners.reshape(-1, corners.shape[2])
        return self._is_outside(points).reshape(corners.shape[:2]).any(axis=1)
