"""Gauges, which bound or estimate the variation of a function on simplices. None communicates.

Simplices are given by their corners, indexed [simplex, corner, axis].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from itertools import product

import numpy as np

from gofd_mpi.common.enclosures import Enclosure, Variation
from gofd_mpi.common.intervals import Interval
from gofd_mpi.integration import rules
from gofd_mpi.mesh.geometry import chunks, corner_chunks

#: f is non-smooth on a cell if |f − quadratic interpolant| exceeds this fraction of its magnitude.
#: If larger, narrow features are left to point sampling; if smaller, smooth cells are integrated
#: adaptively at needless cost.
ROUGH = 0.103
#: The same threshold where f is known to jump.
ROUGH_JUMP = 0.0103

# f is cleared as smooth if it is linear to this fraction of its magnitude. If larger, cells that
# `ROUGH` would flag are missed; if smaller, more cells are examined.
_SMOOTH_BEND = 0.257
# Cells are cleared in nested groups of these sizes. Large groups have loose bounds, and small ones
# need more evaluations. Each size must divide the one before.
_GROUPS = (4096, 64, 1)
# The same for runs of consecutive lattice points.
_RUNS = (64, 8, 1)
# The minimum and maximum number of probes of a callable per cell. Few miss narrow peaks, and many
# cost evaluations.
_PROBES_PER_CELL = (4, 256)
# Points per call of a callable, which trades memory against the overhead of a call.
_POINTS_AT_ONCE = 2**16
# A corner is a pole if |f| there exceeds this times max |f| inside. If smaller, steep peaks count
# as poles; if larger, a pole that rounding has made finite is missed.
_SINGULAR_RATIO = 1e6

#: Maps (n, d) points to (n,) values, which need not be finite.
Values = Callable[[np.ndarray], np.ndarray]


def box_of(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (d, n) lower and upper corners of the bounding boxes of simplices."""
    by_corner = list(corners.transpose(1, 2, 0))
    return reduce(np.minimum, by_corner), reduce(np.maximum, by_corner)


class Cells:
    """The cells of a mesh, with a hierarchy of bounding boxes around groups of them."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = points
        self.cells = cells

    @cached_property
    def whole(self) -> np.ndarray:
        """The (3, d, 1) lower corner, upper corner and maximum extent of a cell along each axis."""
        steps = np.zeros(self.points.shape[1])
        for _, corners in corner_chunks(self.points, self.cells):
            steps = np.maximum(steps, np.ptp(corners, axis=1).max(axis=1, initial=0))
        columns = np.ascontiguousarray(self.points.T)
        return np.stack([columns.min(axis=1), columns.max(axis=1), steps])[..., None]

    @cached_property
    def order(self) -> np.ndarray:
        """The cells in the Morton (Z-curve) order of their first vertices."""
        lower, upper, _ = self.whole
        dim = self.points.shape[1]
        bits = 16 // dim  # Keys of 16 bits get a radix sort.
        bins = ((self.points.T - lower) / (upper - lower) * (2**bits - 1)).astype(np.uint16)
        # Interleave the bits of the coordinates.
        keys = sum((bins[a] >> k & 1) << (dim * k + a) for k in range(bits) for a in range(dim))
        return np.argsort(np.asarray(keys)[self.cells[:, 0]], kind="stable")

    @cached_property
    def groups(self) -> dict[int, np.ndarray]:
        """For each size of group above 1, arrays like `whole` for the runs of `order`."""
        parts = []
        for _, corners in corner_chunks(self.points, self.cells[self.order]):
            lower = corners.min(axis=1)
            upper = corners.max(axis=1)
            parts.append(_merged(np.stack([lower, upper, upper - lower]), _GROUPS[1]))
        small = np.concatenate(parts, axis=2)
        return {_GROUPS[1]: small, _GROUPS[0]: _merged(small, _GROUPS[0] // _GROUPS[1])}

    def boxes(self, size: int, members: np.ndarray) -> np.ndarray:
        """Return an array like `whole` for some of the groups of this size."""
        if size > 1:
            return self.groups[size][..., members]
        lower, upper = box_of(self.points[self.cells[self.order[members]]])
        return np.stack([lower, upper, upper - lower])


def _merged(boxes: np.ndarray, count: int) -> np.ndarray:
    """Merge each run of `count` boxes, which are laid out like `Cells.whole`."""
    starts = np.arange(0, boxes.shape[2], count)
    lower = np.minimum.reduceat(boxes[:1], starts, axis=2)
    return np.concatenate([lower, np.maximum.reduceat(boxes[1:], starts, axis=2)])


class Gauge(ABC):
    """A function at one time, with bounds or estimates of its variation.

    Attributes
    ----------
    values : callable
        Evaluates the function at (n, d) points.
    min_depth : int
        The number of subdivisions of a cell before its `variation` is reliable.
    is_proven : bool
        Whether `variation` accounts for what lies between any samples.
    """

    min_depth = 0
    is_proven = False

    def __init__(self, values: Values) -> None:
        self.values = values

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points with any number of leading axes."""
        with np.errstate(all="ignore"):
            values = np.array(self.values(points.reshape(-1, points.shape[-1])))
        return values.reshape(points.shape[:-1])

    @abstractmethod
    def suspects(self, cells: Cells, scale: float) -> np.ndarray:
        """List the cells where the function, of mean magnitude `scale`, may be non-smooth."""

    @abstractmethod
    def rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """List the points of a lattice in whose cells the function may be non-smooth.

        The rows of `steps` span the lattice. The second result is max |f| around those points.
        """

    @abstractmethod
    def variation(self, corners: np.ndarray) -> Variation:
        """Return the function's magnitude, spread and deviation from linearity on simplices."""

    def upper_bound(self, corners: np.ndarray) -> np.ndarray:
        """Return an upper bound on the function on each simplex, as reliable as `variation`."""
        found = self.variation(corners)
        at_corners = self.at(corners)
        with np.errstate(all="ignore"):
            by_spread = at_corners.min(axis=1) + found.spread
            by_bend = at_corners.max(axis=1) + 2 * found.bend
        return np.fmin(np.fmin(by_spread, by_bend), found.largest)

    def probes(self, dim: int) -> np.ndarray:
        """Return the barycentric points at which `suspects` may have seen a peak in a cell."""
        return rules.gauss_rule(dim)[0]

    def is_mild(self, corners: np.ndarray, spread: float) -> np.ndarray:
        """Mark the simplices on which the function has no known jump, and max − min ≤ spread."""
        found = (self.variation(corners[chunk]) for chunk in chunks(len(corners)))
        return np.concatenate([~each.may_jump & (each.spread <= spread) for each in found])


class IntervalGauge(Gauge):
    """The gauge of an expression. It uses interval arithmetic, so it misses nothing."""

    is_proven = True

    def __init__(
        self, values: Values, enclosure: Enclosure, t: float = 0.0, **fixed: float | Interval
    ) -> None:
        super().__init__(values)
        self._enclosure = enclosure
        self._fixed = {"t": t, **fixed}  # The variables other than the coordinates.

    def suspects(self, cells: Cells, scale: float) -> np.ndarray:
        # Bounds only tighten on a smaller box, so the result does not depend on the grouping.
        count = len(cells.cells)
        if not count or not self.may_be_rough(cells.whole, scale)[0]:
            return np.empty(0, int)
        members = np.arange(-(-count // _GROUPS[0]))
        size = _GROUPS[0]
        for smaller in _GROUPS:
            members = (members[:, None] * (size // smaller) + np.arange(size // smaller)).ravel()
            members = members[members * smaller < count]
            size = smaller
            parts = (members[chunk] for chunk in chunks(len(members)))
            members = np.concatenate(
                [part[self.may_be_rough(cells.boxes(size, part), scale)] for part in parts]
            )
        return np.sort(cells.order[members])

    def rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        reach = abs(steps).sum(axis=0)[:, None]
        columns = np.ascontiguousarray(points.T)
        members = np.zeros(1, int)
        size = len(points)
        for smaller in _RUNS:  # Runs of neighbours are cleared first.
            members = (members[:, None] + np.arange(0, size, smaller)).ravel()
            members = members[members < len(points)]
            size = smaller
            if not len(members):
                return members, np.empty(0)
            runs = columns[:, np.minimum(members + np.arange(size)[:, None], len(points) - 1)]
            lower = runs.min(axis=1) - reach
            upper = runs.max(axis=1) + reach
            boxes = np.stack([lower, upper, np.broadcast_to(reach, lower.shape)])
            is_rough = self.may_be_rough(boxes, scale)
            members = members[is_rough]
        return members, self._on_boxes(*boxes[..., is_rough]).largest

    def may_be_rough(self, boxes: np.ndarray, scale: float) -> np.ndarray:
        """Mark the boxes, laid out like `Cells.whole`, in which the function may be non-smooth."""
        found = self._on_boxes(*boxes)
        size = np.maximum(found.smallest, scale)
        is_flat = found.spread <= np.where(found.may_jump, ROUGH_JUMP, ROUGH / 2) * size
        return ~(is_flat | (found.bend <= _SMOOTH_BEND * size))

    def variation(self, corners: np.ndarray) -> Variation:
        lower, upper = box_of(corners)
        return self._on_boxes(lower, upper, upper - lower)

    def upper_bound(self, corners: np.ndarray) -> np.ndarray:
        box = dict(zip("xyz", map(Interval, *box_of(corners)), strict=False))
        bounds = self._enclosure.bounds(box | self._fixed)
        return np.fmin(super().upper_bound(corners), bounds.upper)

    def _on_boxes(self, lower: np.ndarray, upper: np.ndarray, steps: np.ndarray) -> Variation:
        box = dict(zip("xyz", map(Interval, lower, upper), strict=False))
        return self._enclosure.variation(box | self._fixed, list(steps))


class SamplingGauge(Gauge):
    """The gauge of a callable, which is probed about `probes` times in each cell.

    A cell is suspect if |f − quadratic interpolant| > misfit · max(|f|, scale) at some probe.
    """

    def __init__(self, values: Values, dim: int, probes: float, misfit: float) -> None:
        super().__init__(values)
        self._misfit = misfit
        self._probes = rules.scatter(dim, int(np.clip(probes, *_PROBES_PER_CELL)))
        # The quadrature must sample more densely than the search, or it could miss what that found.
        per_piece = len(rules.gauss_rule(dim)[1])
        self.min_depth = max(1, int(np.ceil(np.log2(4 * len(self._probes) / per_piece) / dim)))

    def suspects(self, cells: Cells, scale: float) -> np.ndarray:
        dim = cells.points.shape[1]
        found = []
        at_vertices = self.at(cells.points)
        columns = np.ascontiguousarray(cells.points.T)
        nodes = rules.quadratic_nodes(dim)
        shapes = rules.quadratic_shapes(self._probes)
        for chunk in chunks(len(cells.cells), _POINTS_AT_ONCE // len(self._probes)):
            vertices = cells.cells[chunk].T
            corners = columns.take(vertices, axis=1)
            probed = self.at((self._probes @ corners).transpose(1, 2, 0))
            with np.errstate(all="ignore"):
                # The linear interpolant clears most cells, with no further evaluations.
                errors = abs(probed - self._probes @ at_vertices[vertices]).max(axis=0)
                nonlinear = np.flatnonzero(~(errors <= self._misfit / 2 * scale))
                at_nodes = self.at((nodes @ corners[..., nonlinear]).transpose(1, 2, 0))
                errors = abs(probed[:, nonlinear] - shapes @ at_nodes).max(axis=0)
                size = np.maximum(abs(at_nodes).max(axis=0), scale)
                is_suspect = ~(errors <= self._misfit * size) | np.isinf(size)
                found.append(chunk.start + nonlinear[is_suspect])
        return np.concatenate(found)

    def rough_points(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        centres = np.array(list(product((-0.5, 0.5), repeat=len(steps)))) @ steps
        probed = np.nan_to_num([self.at(points + centre) for centre in centres])
        with np.errstate(all="ignore"):
            # This sum is a second difference, which vanishes for a linear function.
            curvature = abs((probed - values).sum(axis=0))
            flagged = np.flatnonzero(~(curvature <= ROUGH * np.maximum(abs(values), scale)))
        return flagged, np.maximum(abs(probed[:, flagged]).max(axis=0), abs(values[flagged]))

    def probes(self, dim: int) -> np.ndarray:
        return self._probes

    def is_mild(self, corners: np.ndarray, spread: float) -> np.ndarray:
        # Only the probes that made a cell suspect may have seen a narrow peak in it.
        batches = chunks(len(corners), _POINTS_AT_ONCE // len(self._probes))
        seen = [np.ptp(self.at(self._probes @ corners[chunk]), axis=1) for chunk in batches]
        return super().is_mild(corners, spread) & (np.concatenate(seen) <= spread)

    def variation(self, corners: np.ndarray) -> Variation:
        points = rules.gauss_rule(corners.shape[2])[0]
        inside = np.nan_to_num(self.at(points @ corners))
        at_corners = self.at(corners)
        at_corners = np.where(np.isnan(at_corners), inside[:, :1], at_corners)
        values = np.hstack([inside, at_corners])
        within = abs(inside).max(axis=1)
        with np.errstate(all="ignore"):
            largest = abs(values).max(axis=1)
            largest[(largest > _SINGULAR_RATIO * within) & (within > 0)] = np.inf
            spread = np.where(np.isinf(largest), np.inf, np.ptp(values, axis=1))
            bend = np.fmin(2 * abs(inside - at_corners @ points.T).max(axis=1), np.inf)
        # A deviation from linearity as large as max − min indicates a jump or a kink.
        bend[bend >= spread] = np.inf
        return Variation(abs(values).min(axis=1), largest, spread, bend, np.zeros(len(bend), bool))
