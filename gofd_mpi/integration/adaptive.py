"""Adaptive quadrature over cells, by recursive subdivision where a gauge reports variation.

Each round subdivides the open pieces into 2^d children. A piece on which f is nearly linear gets
the Gauss rule, and any other a quasi-Monte Carlo ("scattered") rule. A piece on which f is
unbounded is a "pole": it is subdivided as far as possible, and the remainder is extrapolated.

"Mass" means ∫ |f| w. All ranks subdivide in step, so that errors are judged against the global
mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.integration import rules
from gofd_mpi.integration.gauges import ROUGH, ROUGH_JUMP, Gauge
from gofd_mpi.integration.peaks import most_promising
from gofd_mpi.integration.tails import extrapolate
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_max,
    global_quantile,
    global_sum,
)
from gofd_mpi.parallel.memory import Reserve
from gofd_mpi.parallel.runtime import MPI

# The minimum size of a piece, relative to its coordinates. If smaller, its quadrature points merge
# by rounding; if larger, more of a singularity is left to extrapolation.
_RESOLUTION = 2.0**-44
# Use the Gauss rule where f is linear to this fraction of |f|. If larger, that rule's bias adds up
# along jumps; if smaller, smooth pieces get the less accurate scattered rules.
_SMOOTH = 0.3

# The coefficients of the error model in `_estimate`. If too large they cause needless subdivision,
# and if too small the error is underestimated.
_GAUSS_ERROR = 0.1  # The Gauss rule's error, relative to the bound on the variation of f.
_SCATTERED_ERROR = 0.15  # A scattered rule's error, relative to max f − min f.

# Of a cell's n pieces, accept those whose error is below this / √n of the cell's allowed error.
# If larger, the accepted errors add up over the rounds; if smaller, more pieces are subdivided.
_NEGLIGIBLE = 0.05
# Random errors cancel between cells, so a cell of mass m may err by tolerance · this · √(m M),
# where M is the global mass. Larger values lose accuracy, and smaller ones cost pieces.
_POOLING = 0.25
# The pieces allowed in a round after the budget is spent. With too few the largest errors stay
# unresolved, and with too many the budget no longer bounds the cost.
_MIN_ROUND = 2**13
# The fraction of the budget that poles may use in one round. If larger, a singular line or surface
# starves the other pieces; if smaller, its extrapolation has fewer levels to go by.
_POLES_SHARE = 1 / 16
# The `detail` of a jump along a facet, per unit of jump · ∫ w. It is fitted to the L² errors for f
# the indicator of a disk whose edge follows the mesh, and scales the error reported for such jumps.
_JUMP_DETAIL = 0.4

# A piece may hide a peak if its bound on max f − min f is this many times the largest |f − median|
# seen in its cell. A lower value follows smooth data, and a higher one stops at a peak's foot.
_UNSEEN = 4
# A peak is followed for this many rounds after it is seen. With fewer its volume is mostly noise.
_ROUNDS_ON_A_PEAK = 3
# |f − median| above this multiple of its upper tercile on a cell is summed apart, or a slope would
# drown a peak of little mass. A lower value counts the slope's corners in, and a higher no peak.
_OUTLIER = 8

_PIECES_AT_ONCE = 2048  # Larger batches cost memory, and smaller ones Python's overhead.
# The measured bytes for each piece of a round and each cell of the region, by dimension.
_BYTES_PER_PIECE = {1: 190, 2: 270, 3: 390}
_BYTES_PER_CELL = {1: 250, 2: 450, 3: 700}
_BYTES_FOR_PEAKS = 80  # A `min_height` adds ten numbers to each piece.


class Region(NamedTuple):
    """This rank's n cells to integrate over, with the weight δ^power for a linear δ.

    Attributes
    ----------
    corners : (n, d + 1, d) array
    measures : (n,) array
    delta : (n, d + 1) array
    keys : (n,) array of int
        Seeds that select the scattered rules. They must not depend on the number of ranks.
    tolerances : (n,) array
        The errors allowed, relative to each cell's mass.
    min_height : callable or None
        Gives the height from which peaks of some widths must be found, however little their mass.
    """

    corners: np.ndarray
    measures: np.ndarray
    delta: np.ndarray
    power: float
    keys: np.ndarray
    tolerances: np.ndarray
    min_height: Callable[[np.ndarray], np.ndarray] | None = None


class Integrals(NamedTuple):
    """The integrals of f on each cell, with w the weight and λ the barycentric coordinates.

    Attributes
    ----------
    moments : (n, d + 1, d + 1) array
        ∫ f w λ_i λ_j.
    detail : (n,) array
        ∫ |f − median| w, which measures the variation within the cell, or the corresponding
        measure of a jump along one of its facets if that is larger.
    medians : (n,) array
    excess : (n, 4, 2) array
        ∫ g and ∫ g², for the positive and the negative part g of f − median, first where that is
        of the cell's usual size and then where it is far larger. Without a `min_height` it is 0.
    is_rough : (n,) array of bool
        Whether f is non-smooth on the cell, that is, far from its quadratic interpolant.
    mass, error : float
        ∫ |f| w over all ranks' cells, and its estimated error, infinite if it diverges.
    """

    moments: np.ndarray
    detail: np.ndarray
    medians: np.ndarray
    excess: np.ndarray
    is_rough: np.ndarray
    mass: float
    error: float


class _Pieces(NamedTuple):
    """Subsimplices of cells, with corners in the barycentric coordinates of their `cell`.

    `shell` is the depth at which a piece separated from a pole, or −1 while it still contains one.
    """

    cell: np.ndarray
    corners: np.ndarray
    keys: np.ndarray
    shell: np.ndarray

    def select(self, chosen: np.ndarray | slice) -> "_Pieces":
        return _Pieces(*(array[chosen] for array in self))

    def subdivided(self) -> "_Pieces":
        children = rules.children(self.corners.shape[1] - 1)
        count = len(children)
        corners = (children @ self.corners[:, None]).reshape(-1, *children.shape[1:])
        keys = scramble((self.keys[:, None] + np.arange(count, dtype=np.uint64)).ravel())
        return _Pieces(self.cell.repeat(count), corners, keys, self.shell.repeat(count))


class _Estimates(NamedTuple):
    """The results of one quadrature rule on each piece.

    Errors are independent where `is_scattered`, and so add in squares. The others add linearly.
    `misfit` is max |f − quadratic interpolant| / (`ROUGH` or `ROUGH_JUMP`), so a value above the
    magnitude of f marks the cell as non-smooth. The last two have no columns without a
    `min_height`. `ranges` has the gauge's bound on max f − min f, and max |f − median| as seen.
    """

    moments: np.ndarray
    mass: np.ndarray
    detail: np.ndarray
    error: np.ndarray
    is_scattered: np.ndarray
    misfit: np.ndarray
    excess: np.ndarray
    ranges: np.ndarray


@collective
def integrate(
    comm: MPI.Comm,
    gauge: Gauge,
    region: Region,
    scale: float,
    dilution: float,
    budget: float,
    reserve: Reserve,
) -> Integrals:
    """Integrate over all ranks' regions, with about `budget` pieces at most.

    Tolerances are relative to |f| plus its mean magnitude, so that small values matter little.
    The mean magnitude is taken as max(scale, dilution · ∫ |f| w).
    """
    return _Integration(comm, gauge, region, budget, reserve).run(scale, dilution)


class _Integration:
    def __init__(
        self, comm: MPI.Comm, gauge: Gauge, region: Region, budget: float, reserve: Reserve
    ) -> None:
        self.comm = comm
        self._gauge = gauge
        self._region = region
        self._budget = budget
        self._max_poles = _POLES_SHARE * budget
        self._count, corners, self._dim = region.corners.shape
        self._reserve = reserve
        with fail_together(comm):
            self._reserve_for(self._count)
            at_nodes = gauge.at(rules.quadratic_nodes(self._dim) @ region.corners)
            inside = np.nan_to_num(gauge.at(rules.gauss_rule(self._dim)[0] @ region.corners))
        self._medians = np.median(inside, axis=1)
        self._at_nodes = np.where(np.isfinite(at_nodes), at_nodes, self._medians[:, None])
        sides = np.ptp(region.corners, axis=1).max(axis=1)
        self._max_depth = np.log2(sides / (_RESOLUTION * abs(region.corners).max(axis=(1, 2))))
        self._moments = np.zeros((self._count, corners, corners))
        self._mass = np.zeros(self._count)
        self._detail = np.zeros(self._count)
        self._misfit = np.zeros(self._count)
        self._excess = np.zeros((self._count, 8))
        deviations = abs(np.hstack([self._at_nodes, inside]) - self._medians[:, None])
        self._seen = deviations.max(axis=1)
        self._usual = _OUTLIER * np.sort(deviations, axis=1)[:, 2 * deviations.shape[1] // 3]
        self._last_unseen = np.full(self._count, -np.inf)  # The last depth with a hidden peak.
        self._sides = sides
        self._bias = 0.0  # Σ error over the accepted pieces with the Gauss rule.
        self._variance = 0.0  # Σ error² over those with scattered rules.
        self._shells = np.zeros(64)  # The accepted mass, by the pieces' `shell`.

    def run(self, scale: float, dilution: float) -> Integrals:
        count = self._count
        corners = self._dim + 1
        comm = self.comm
        whole = np.broadcast_to(np.eye(corners), (count, corners, corners))
        keys = scramble(self._region.keys)
        pieces = _Pieces(np.arange(count), whole, keys, np.full(count, -1))
        poles = None
        depth = 0
        while total := global_sum(comm, len(pieces.cell)):
            self._budget -= total
            with fail_together(comm):
                found = self._estimate_all(pieces, depth)
            np.maximum.at(self._misfit, pieces.cell, found.misfit)
            is_pole = np.isinf(found.error)
            is_tiny = depth >= self._max_depth[pieces.cell]
            pieces.shell[~is_pole & (pieces.shell < 0)] = depth
            is_open = self._is_open(pieces, found, scale, dilution)
            if depth < self._gauge.min_depth:
                is_open |= total * 2**self._dim < self._budget / 2
            elif not self._gauge.is_proven:
                # A sampling gauge has no bounds, so go on only where samples showed non-smoothness.
                is_open &= (self._misfit > self._sizes(scale))[pieces.cell]
            is_open = self._affordable(is_open & ~is_pole & ~is_tiny, found.error)
            is_open[self._peaks(pieces, found, depth, ~is_pole & ~is_tiny)] = True
            num_poles, num_tiny = global_sum(comm, [is_pole.sum(), (is_pole & is_tiny).sum()])
            if poles is None and (num_tiny or num_poles * 2**self._dim > self._max_poles):
                # The poles can be subdivided no further: set them aside for extrapolation.
                at_poles = _Estimates(*(x[is_pole] for x in found))
                poles = depth, pieces.select(is_pole), at_poles
                self._accept(pieces, found, ~is_open & ~is_pole)
            elif poles is None:
                is_open |= is_pole
                self._accept(pieces, found, ~is_open)
            else:
                # A sampling gauge can find a new pole after that. Its mass stands for its error.
                found = found._replace(error=np.fmin(found.error, found.mass))
                self._accept(pieces, found, ~is_open)
            del found
            pieces = pieces.select(is_open)
            with fail_together(comm):
                self._reserve_for(len(pieces.cell) * 2**self._dim)
            pieces = pieces.subdivided()
            depth += 1

        error = self._add_poles(*poles) if poles else 0.0
        mass, bias, variance = global_sum(comm, [self._mass.sum(), self._bias, self._variance])
        size = self._sizes(max(scale, mass * dilution))
        error += bias + np.sqrt(variance)
        detail = np.maximum(self._detail, self._facet_jumps())
        excess = self._excess.reshape(count, 4, 2)
        is_rough = self._misfit > size
        return Integrals(self._moments, detail, self._medians, excess, is_rough, mass, error)

    def _peaks(
        self, pieces: _Pieces, found: _Estimates, depth: int, is_divisible: np.ndarray
    ) -> np.ndarray:
        """List the pieces to subdivide because they may have a peak above the `min_height`."""
        min_height = self._region.min_height
        if not min_height:
            return np.empty(0, int)
        cell = pieces.cell
        spread, seen = found.ranges.T
        np.maximum.at(self._seen, cell, seen)
        is_high = is_divisible & (spread > min_height(self._sides[cell] / 2**depth))
        self._last_unseen[cell[is_high & (spread > _UNSEEN * self._seen[cell])]] = depth
        chosen = np.flatnonzero(is_high & (depth <= self._last_unseen[cell] + _ROUNDS_ON_A_PEAK))
        return chosen[most_promising(self.comm, cell[chosen], spread[chosen], self._dim)]

    def _sizes(self, scale: float) -> np.ndarray:
        """Return max(|f| at the nodes, scale) on each cell, against which its misfit is judged."""
        return np.maximum(abs(self._at_nodes).max(axis=1), scale)

    def _facet_jumps(self) -> np.ndarray:
        """Return the `detail` due to a jump along a facet, which interior points do not see."""
        region = self._region
        # Such a jump separates all the quadratic nodes of one facet from the cell's median.
        facet_nodes = self._dim * (self._dim + 1) // 2
        jumps = np.sort(abs(self._at_nodes - self._medians[:, None]), axis=1)[:, -facet_nodes]
        jumps = np.minimum(jumps, 2 * global_max(self.comm, abs(self._medians)))
        return _JUMP_DETAIL * jumps * region.measures * region.delta.mean(axis=1) ** region.power

    def _reserve_for(self, pieces: int) -> None:
        size = _BYTES_PER_PIECE[self._dim] * pieces + _BYTES_PER_CELL[self._dim] * self._count
        size += _BYTES_FOR_PEAKS * pieces if self._region.min_height else 0
        self._reserve(size, f"integrating non-smooth data on {pieces:,} pieces of cells")

    def _estimate_all(self, pieces: _Pieces, depth: int) -> _Estimates:
        """Estimate in batches, whose results go straight into arrays for all the pieces."""
        count = len(pieces.cell)
        columns: list[np.ndarray] = []
        for batch in chunks(count, _PIECES_AT_ONCE):
            part = self._estimate(pieces.select(batch), depth)
            columns = columns or [np.empty((count, *x.shape[1:]), x.dtype) for x in part]
            for column, values in zip(columns, part, strict=True):
                column[batch] = values
        return _Estimates(*columns)

    def _estimate(self, pieces: _Pieces, depth: int) -> _Estimates:
        """Choose a rule for each piece, estimate its error from the gauge, and apply it."""
        region = self._region
        cell = pieces.cell
        corners = pieces.corners @ region.corners[cell]
        delta = np.maximum((pieces.corners @ region.delta[cell, :, None])[..., 0], 0)
        measures = region.measures[cell] / 2.0 ** (self._dim * depth)
        variation = self._gauge.variation(corners)
        smallest, largest, spread, bend, may_jump = variation
        max_weight = delta.max(axis=1) ** region.power
        # This is 1 − min w / max w on the piece.
        weight_drop = (
            1 - (delta.min(axis=1) / np.maximum(delta.max(axis=1), 1e-300)) ** region.power
        )
        weight_drop *= max_weight > 0
        with np.errstate(all="ignore"):
            size = (smallest + largest) / 2
            is_scattered = ~(np.minimum(spread, bend) <= _SMOOTH * size) | np.isinf(largest)
            gauss_error = _GAUSS_ERROR * np.fmin(spread, bend * np.fmin(bend / size, 1) ** 2)
            scattered_error = _SCATTERED_ERROR * (spread + largest * (weight_drop + 2.0**-depth))
            error = np.where(is_scattered, scattered_error, gauss_error) * max_weight * measures
            error = np.fmin(error, np.inf)  # NaN becomes infinity.

        # The Gauss rule is the last in the tables.
        variants = np.where(is_scattered, (pieces.keys % rules.VARIANTS).astype(int), -1)
        all_points, all_weights = rules.all_rules(self._dim)
        points = all_points[variants]
        weights = all_weights[variants]
        values = self._gauge.at(points @ corners)
        values[~np.isfinite(values)] = 0
        excess = ranges = np.empty((len(cell), 0))
        if region.min_height:
            deviations = values - self._medians[cell, None]
            is_outlier = abs(deviations) > self._usual[cell, None]
            signed = np.stack([np.maximum(deviations, 0), np.minimum(deviations, 0)], axis=1)
            parts = np.hstack([signed * ~is_outlier[:, None], signed * is_outlier[:, None]])
            with np.errstate(over="ignore"):
                powers = np.stack([parts, parts**2], axis=2).reshape(len(cell), 8, values.shape[1])
                excess = np.einsum("nkq,nq,n->nk", powers, weights, measures)
            ranges = np.column_stack([spread, abs(deviations).max(axis=1)])
        weights *= measures[:, None] * (points @ delta[..., None])[..., 0] ** region.power
        points = points @ pieces.corners
        moments = (points * (weights * values)[..., None]).transpose(0, 2, 1) @ points
        quadratic = (rules.quadratic_shapes(points) @ self._at_nodes[cell, :, None])[..., 0]
        misfit = abs(values - quadratic).max(axis=1) / np.where(may_jump, ROUGH_JUMP, ROUGH)
        mass = np.einsum("nq,nq->n", weights, abs(values))
        detail = np.einsum("nq,nq->n", weights, abs(values - self._medians[cell, None]))
        return _Estimates(moments, mass, detail, error, is_scattered, misfit, excess, ranges)

    def _is_open(
        self, pieces: _Pieces, found: _Estimates, scale: float, dilution: float
    ) -> np.ndarray:
        """Mark the pieces to subdivide: all but the negligible, in cells above their tolerance."""
        region = self._region
        cell = pieces.cell

        def by_cell(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(cell, values, self._count)

        # Poles are left out: one sample close to a pole would make all the rest look negligible.
        masses = self._mass + by_cell(np.where(np.isinf(found.error), 0, found.mass))
        total = global_sum(self.comm, masses.sum())
        weight = region.delta.mean(axis=1) ** region.power
        masses += max(scale, total * dilution) * region.measures * weight
        pooled = _POOLING * np.sqrt(masses) * np.sqrt(total if dilution else 0)
        allowed = region.tolerances * np.maximum(pooled, masses)
        with np.errstate(all="ignore"):
            shares = np.where(found.error > 0, found.error / allowed[cell], 0)
            # The Gauss rule's errors do not cancel between cells, so they gain nothing by pooling.
            bias = by_cell(np.where(found.is_scattered, 0, found.error))
            bias = np.fmax(bias / (region.tolerances * masses), 0)
            noise = np.sqrt(by_cell(np.where(found.is_scattered, shares**2, 0)))
        is_small = shares * np.sqrt(by_cell(None))[cell] < _NEGLIGIBLE
        return (bias + noise > 1)[cell] & ~is_small

    def _affordable(self, is_open: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Keep open only the pieces with the largest errors, if all would exceed the budget."""
        wanted = global_sum(self.comm, is_open.sum()) * 2**self._dim
        allowed = max(self._budget / 2, _MIN_ROUND)
        if wanted <= allowed:
            return is_open
        errors = np.maximum(errors, 1e-150)
        threshold = global_quantile(self.comm, errors[is_open], 1 - allowed / wanted)
        return is_open & (errors > 1.05 * threshold)  # The quantile is only good to a few percent.

    def _accept(self, pieces: _Pieces, found: _Estimates, chosen: np.ndarray) -> None:
        """Add the integrals and errors of the chosen pieces to the totals."""
        cell = pieces.cell[chosen]
        shell = pieces.shell[chosen]
        errors = found.error[chosen]
        totals = self._moments.reshape(self._count, (self._dim + 1) ** 2)
        moments = found.moments.reshape(len(chosen), totals.shape[1])
        for total, column in zip(totals.T, moments.T, strict=True):
            total += np.bincount(cell, column[chosen], self._count)
        self._mass += np.bincount(cell, found.mass[chosen], self._count)
        self._detail += np.bincount(cell, found.detail[chosen], self._count)
        for total, column in zip(self._excess.T, found.excess.T, strict=False):
            total += np.bincount(cell, column[chosen], self._count)
        self._shells += np.bincount(np.maximum(shell, 0), found.mass[chosen], len(self._shells))
        self._bias += errors[~found.is_scattered[chosen]].sum()
        with np.errstate(over="ignore"):
            self._variance += (errors[found.is_scattered[chosen]] ** 2).sum()

    def _add_poles(self, depth: int, pieces: _Pieces, found: _Estimates) -> float:
        """Add the pieces on which the function is still unbounded, and return their error."""
        shells = global_sum(self.comm, self._shells)[1 : depth + 1]
        factor, error = extrapolate(shells, global_sum(self.comm, found.mass.sum()))
        count = len(found.mass)
        corrected = found._replace(
            moments=factor * found.moments,
            mass=factor * found.mass,
            detail=factor * found.detail,
            error=np.zeros(count),
        )
        self._accept(pieces, corrected, np.ones(count, bool))
        return error
