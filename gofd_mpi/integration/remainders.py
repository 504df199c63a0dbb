"""What linear interpolation leaves of a function, on the cells where it is not smooth.

The remainder is r = g − I g. A cell counts as smooth if a quadratic explains most of r, however
large or small r is. So unlike the thresholds of `gauges`, this test has no scale, and suits any
tolerance. The integrals are good to some percent, which is enough for an estimate of errors.
"""

from typing import NamedTuple

import numpy as np

from gofd_mpi.common.enclosures import Variation
from gofd_mpi.integration import rules
from gofd_mpi.integration.gauges import Gauge
from gofd_mpi.integration.peaks import most_promising
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together, global_any, global_sum
from gofd_mpi.parallel.runtime import MPI

# On a smooth cell a quadratic leaves at most this fraction of ∫ r². A jump leaves over a fifth and
# a kink a twentieth. With less, smooth data would be surveyed on coarse meshes.
_SMOOTH = 0.03
# A piece may hide a peak if its bound on |r| is this many times the largest |r| seen in its cell. A
# lower value follows smooth data, whose bounds are loose, and a higher one stops at a peak's foot.
_UNSEEN = 4
_ROUNDS_ON_A_PEAK = 3  # With fewer rounds after a peak is seen, its volume is mostly noise.
_MAX_DEPTH = 40  # Below this, the points of a piece merge by rounding.
# An unbounded piece is halved this often. More would cost much along a singular line, and with
# fewer a strong singularity loses most of its mass.
_POLE_DEPTH = 12
# Jumps are followed this deep, by dimension, where r is to be compared with its samples. With less
# the quadrature is no better than those, and more cost pieces.
_EXACT_DEPTH = {1: 10, 2: 3, 3: 2}
# A node takes the mean of two points this fraction of a cell away, so that a narrow peak on it does
# not count as wide as the cell. A larger fraction would make smooth data look rough.
_NUDGE = 0.0317
_ROUNDING = 1e-10  # A remainder below this fraction of the function's size may be rounding.
_SAMPLING = 17  # One cell in this many gives the usual error. More take time, and fewer are noisy.
_POINTS_AT_ONCE = 2**16  # More take memory, and fewer pay for Python.


class CellFunction:
    """A gauged function on the cells of a mesh. Points are barycentric, indexed [cell, point]."""

    def __init__(self, mesh: LocalMesh, gauge: Gauge) -> None:
        self.mesh = mesh
        self.gauge = gauge

    def positions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return points @ self.mesh.points[self.mesh.cells[cells]]

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.gauge.at(self.positions(cells, points))

    def variation(self, cells: np.ndarray, corners: np.ndarray) -> Variation:
        return self.gauge.variation(self.positions(cells, corners))

    def at_nodes(self, cells: np.ndarray) -> np.ndarray:
        """Return finite values for the quadratic nodes. On a jump they are its middle."""
        dim = self.mesh.dim
        nodes = rules.quadratic_nodes(dim)
        inside = np.arange(2, dim + 3)  # Unlike the centre of an interval, this point is no node.
        step = _NUDGE * (inside / inside.sum() - nodes)
        inner, outer, deeper = (self.at(cells, nodes + k * step) for k in (1, -1, 2))
        # Beyond the boundary the function need not be the data's continuation.
        is_inside = ~self.mesh.on_boundary[self.mesh.cells[cells]] @ (nodes > 0).T
        with np.errstate(all="ignore"):
            across = np.where(is_inside & np.isfinite(outer), outer, 3 * inner - 2 * deeper)
            return _finite((inner + across) / 2)


class Remainders(NamedTuple):
    """The remainder r on each of n cells that are not smooth.

    Attributes
    ----------
    cells : (n,) array of int
    moments, masses : (n, d + 1) arrays
        ∫ r λ_i and ∫ |r| λ_i, for the barycentric coordinates λ.
    volumes : (n,) array
        (∫ |r|)² / ∫ r², the volume that r would fill at an even height.
    heights : (n,) array
        max |r|.
    highest, lowest : (n, d + 1) arrays
        The barycentric points at which r has its extremes.
    """

    cells: np.ndarray
    moments: np.ndarray
    masses: np.ndarray
    volumes: np.ndarray
    heights: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray

    def select(self, chosen: np.ndarray) -> "Remainders":
        return Remainders(*(array[chosen] for array in self))


@collective
def remainders(
    comm: MPI.Comm, g: CellFunction, cells: np.ndarray, is_integrated: np.ndarray, scale: float
) -> Remainders:
    """Survey a function of about the size `scale` on some of this rank's cells.

    Those that are marked as `is_integrated` are known to be rough, and their `moments` are crude.
    """
    size = _POINTS_AT_ONCE // len(g.gauge.probes(g.mesh.dim))
    # What is lower than the usual error of interpolating the smooth cells needs no search.
    chosen = cells[g.mesh.ids[g.mesh.cells[cells]].sum(axis=1) % _SAMPLING == 0]
    with fail_together(comm):
        parts = [_deviations(g, chosen[chunk]) for chunk in chunks(len(chosen), size)]
    linear, quadratic = map(np.concatenate, zip(*parts, strict=True))
    usual = linear[(quadratic < _SMOOTH**0.5 * linear) & (linear < scale)].sum()
    usual, count = global_sum(comm, [usual, len(chosen)])
    noise = max(_ROUNDING * scale, usual / max(count, 1))
    with fail_together(comm):
        marks = [_may_be_rough(g, cells[chunk], noise) for chunk in chunks(len(cells), size)]
        is_suspect = np.concatenate(marks) | is_integrated
        survey = _Survey(g, cells[is_suspect], is_integrated[is_suspect], scale, noise)
    return survey.run(comm)


def _deviations(g: CellFunction, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the probes of some cells lie from the linear and quadratic interpolants."""
    dim = g.mesh.dim
    probes = g.gauge.probes(dim)
    values = g.at(cells, probes)
    at_nodes = g.at(cells, rules.quadratic_nodes(dim))
    with np.errstate(all="ignore"):
        linear = abs(values - at_nodes[:, : dim + 1] @ probes.T)
        quadratic = abs(values - at_nodes @ rules.quadratic_shapes(probes).T)
    return linear.max(axis=1), quadratic.max(axis=1)


def _may_be_rough(g: CellFunction, cells: np.ndarray, noise: float) -> np.ndarray:
    """Mark the cells that neither the gauge's bound nor its probes show to be smooth."""
    is_suspect = np.ones(len(cells), bool)
    bounds = np.zeros(len(cells))
    if g.gauge.is_proven:
        found = g.variation(cells, np.eye(g.mesh.dim + 1))
        bounds = np.minimum(found.spread, found.bend)
        is_suspect = bounds > _UNSEEN * noise
    linear, quadratic = _deviations(g, cells[is_suspect])
    is_smooth = quadratic <= _SMOOTH**0.5 * linear + noise
    is_suspect[is_suspect] = ~(is_smooth & (bounds[is_suspect] <= _UNSEEN * linear))
    return is_suspect


class _Survey:
    """Integrals of r by subdivision, which follows jumps a little way and peaks to the end."""

    def __init__(
        self,
        g: CellFunction,
        cells: np.ndarray,
        is_integrated: np.ndarray,
        scale: float,
        noise: float,
    ) -> None:
        count = len(cells)
        dim = g.mesh.dim
        self._g = g
        self._cells = cells
        self._dim = dim
        self._noise = noise
        self._unit = scale or 1.0  # Squares are taken in this unit, or they might overflow.
        self._at_nodes = np.concatenate([g.at_nodes(cells[part]) for part in chunks(count)])
        self._depths = np.where(is_integrated & (dim > 1), 1, _EXACT_DEPTH[dim])
        self._extremes = np.zeros((2, count))  # The largest r and −r that have been seen.
        self._places = np.full((2, count, dim + 1), 1 / (dim + 1))
        self._misfits = np.zeros(count)  # The same of what the quadratic leaves.
        self._last_news = np.full(count, -np.inf)  # The last depth at which a peak was unseen.
        # These are means over the cell of r λ_i, |r| λ_i, r² and the same square for the quadratic.
        self._sums = np.zeros((count, 2 * dim + 4))

    def run(self, comm: MPI.Comm) -> Remainders:
        dim = self._dim
        owners = np.arange(len(self._cells))
        corners = np.broadcast_to(np.eye(dim + 1), (len(owners), dim + 1, dim + 1))
        size = _POINTS_AT_ONCE // len(rules.gauss_rule(dim)[1])
        for depth in range(_MAX_DEPTH + 1):
            if not global_any(comm, len(owners)):
                break
            before = self._extremes.max(axis=0)
            with fail_together(comm):
                parts = [self._examine(owners[k], corners[k]) for k in chunks(len(owners), size)]
            sums, bounds = map(np.concatenate, zip(*parts, strict=True))
            is_open = self._is_open(comm, owners, bounds, before, depth) & (depth < _MAX_DEPTH)
            np.add.at(self._sums, owners[~is_open], sums[~is_open] / 2.0 ** (dim * depth))
            corners = (rules.children(dim) @ corners[is_open, None]).reshape(-1, dim + 1, dim + 1)
            owners = owners[is_open].repeat(2**dim)

        measures = self._g.mesh.cell_measures[self._cells]
        moments, masses = np.split(self._sums[:, :-2], 2, axis=1)
        squares, misfits = self._sums[:, -2:].T
        heights = self._extremes.max(axis=0)
        is_rough = (misfits > _SMOOTH * squares) & (heights > self._noise) & (squares > 0)
        means = masses.sum(axis=1) / self._unit
        volumes = means / np.where(is_rough, squares, 1) * means * measures
        moments = moments * measures[:, None]
        masses = masses * measures[:, None]
        highest, lowest = self._places
        found = Remainders(self._cells, moments, masses, volumes, heights, highest, lowest)
        return found.select(is_rough)

    def _examine(self, owners: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Note the extremes on some pieces, and return their means and their bounds on r."""
        rule, weights = rules.gauss_rule(self._dim)
        cells = self._cells[owners]
        points = rule @ corners
        at_nodes = self._at_nodes[owners, :, None]
        values = self._g.at(cells, points)
        r = _finite(values - (points @ at_nodes[:, : self._dim + 1])[..., 0])
        misfit = _finite(values - (rules.quadratic_shapes(points) @ at_nodes)[..., 0])
        for extremes, places, signed in zip(self._extremes, self._places, (r, -r), strict=True):
            peaks = signed.max(axis=1)
            np.maximum.at(extremes, owners, peaks)
            best = np.flatnonzero(peaks == extremes[owners])
            places[owners[best]] = points[best, signed[best].argmax(axis=1)]
        np.maximum.at(self._misfits, owners, abs(misfit).max(axis=1))
        moments = [np.einsum("nq,nqk->nk", x * weights, points) for x in (r, abs(r))]
        found = self._g.variation(cells, corners)
        squares = [np.minimum(abs(x) / self._unit, 1e150) ** 2 @ weights for x in (r, misfit)]
        return np.column_stack(moments + squares), np.minimum(found.spread, found.bend)

    def _is_open(
        self, comm: MPI.Comm, owners: np.ndarray, bounds: np.ndarray, before: np.ndarray, depth: int
    ) -> np.ndarray:
        """Mark the pieces to subdivide. `before` has the largest |r| of the earlier rounds."""
        seen = self._extremes.max(axis=0) + self._noise
        bounds = np.where(np.isinf(bounds) & (depth >= _POLE_DEPTH), 0, bounds)
        is_unseen = bounds > _UNSEEN * seen[owners]
        self._last_news[owners[is_unseen]] = depth
        if depth:
            self._last_news[seen > _UNSEEN * (before + self._noise)] = depth
        is_rough = (self._misfits > _SMOOTH**0.5 * seen)[owners]
        is_uneven = (bounds > seen[owners] / _UNSEEN) & (is_rough | is_unseen)
        is_open = is_uneven & (depth < self._depths[owners]) | (depth < self._g.gauge.min_depth)
        on_peak = np.flatnonzero(is_uneven & (depth <= self._last_news[owners] + _ROUNDS_ON_A_PEAK))
        is_open[on_peak[most_promising(comm, owners[on_peak], bounds[on_peak], self._dim)]] = True
        return is_open


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
