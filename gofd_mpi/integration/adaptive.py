"""Integrate a function over cells, by halving them where its gauge says that it varies.

All ranks halve in step, so that what counts as negligible follows the mass found anywhere.
"""

from typing import NamedTuple

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.integration import rules
from gofd_mpi.integration.gauges import ROUGH, ROUGH_JUMP, Gauge
from gofd_mpi.integration.tails import extrapolate
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_max,
    global_quantile,
    global_sum,
)
from gofd_mpi.parallel.runtime import MPI

# All are matters of taste.
_RESOLUTION = 2.0**-44  # No piece is halved below this part of its coordinates.
_SMOOTH = 0.3  # Gauss's rule serves where the function is linear to this part of its size.
_GAUSS_ERROR = 0.1  # Its error is this part of the bound, or less where derivatives are small.
_WEIGHT_ERROR = 0.005  # It has this relative error on a power of the distance to a facet.
_SCATTERED_ERROR = 0.15  # A scattered rule errs by about this part of the spread.
_NEGLIGIBLE = 0.05  # The pieces left behind in one round may have this part of a cell's error.
# Many cells may each err more, since their errors cancel.
_POOLING = 0.25
_MAX_POOLING = 10
_MIN_ROUND = 2**13  # Each round may have so many pieces, even once the budget is spent.
_POLES_SHARE = 1 / 16  # The pieces at singularities may take this part of the budget in a round.

_JUMP_DETAIL = 0.4  # This is fitted to the L² errors for disks of f whose edge follows the mesh.


class Region(NamedTuple):
    """This rank's n cells to integrate over, with the weight δ^power for a linear δ.

    Attributes
    ----------
    corners : (n, d + 1, d) array
    measures : (n,) array
    delta : (n, d + 1) array
    keys : (n,) array of int
        They choose the scattered rules, and must not depend on the number of ranks.
    tolerances : (n,) array
        These are the errors allowed, relative to each cell's mass.
    """

    corners: np.ndarray
    measures: np.ndarray
    delta: np.ndarray
    power: float
    keys: np.ndarray
    tolerances: np.ndarray


class Integrals(NamedTuple):
    """What was found of f on each cell, with w the weight and λ the barycentric coordinates.

    Attributes
    ----------
    moments : (n, d + 1, d + 1) array
        These are ∫ f w λ_i λ_j.
    detail : (n,) array
        This is ∫ |f − median| w, the mass of what varies within the cell, or a like measure of a
        jump along one of its facets.
    is_rough : (n,) array of bool
        It marks the cells on which f proved far from quadratic.
    mass, error : float
        These are ∫ |f| w over all ranks' cells, and its estimated error, infinite if it diverges.
    """

    moments: np.ndarray
    detail: np.ndarray
    is_rough: np.ndarray
    mass: float
    error: float


class _Pieces(NamedTuple):
    """Simplices within cells. `shell` is the depth at which one left a singularity, or −1."""

    cell: np.ndarray
    corners: np.ndarray
    keys: np.ndarray
    shell: np.ndarray

    def select(self, chosen: np.ndarray | slice) -> "_Pieces":
        return _Pieces(*(array[chosen] for array in self))

    def halved(self) -> "_Pieces":
        children = rules.children(self.corners.shape[1] - 1)
        count = len(children)
        corners = (children @ self.corners[:, None]).reshape(-1, *children.shape[1:])
        keys = scramble((self.keys[:, None] + np.arange(count, dtype=np.uint64)).ravel())
        return _Pieces(self.cell.repeat(count), corners, keys, self.shell.repeat(count))


class _Estimates(NamedTuple):
    """What one rule finds on each piece. The errors add up, or cancel where `is_scattered`."""

    moments: np.ndarray
    mass: np.ndarray
    detail: np.ndarray
    error: np.ndarray
    is_scattered: np.ndarray
    misfit: np.ndarray


@collective
def integrate(
    comm: MPI.Comm, gauge: Gauge, region: Region, scale: float, dilution: float, budget: float
) -> Integrals:
    """Integrate over all ranks' regions, with about `budget` pieces at most.

    Values much below the function's mean size matter little. That is taken to be `scale`, or the
    mass found times `dilution` if that is more.
    """
    return _Integration(comm, gauge, region, budget).run(scale, dilution)


class _Integration:
    def __init__(self, comm: MPI.Comm, gauge: Gauge, region: Region, budget: float) -> None:
        self.comm = comm
        self._gauge = gauge
        self._region = region
        self._budget = budget
        self._max_poles = _POLES_SHARE * budget
        self._count, corners, self._dim = region.corners.shape
        with fail_together(comm):
            at_nodes = gauge.at(rules.quadratic_nodes(self._dim) @ region.corners)
            inside = np.nan_to_num(gauge.at(rules.gauss_rule(self._dim)[0] @ region.corners))
        self._medians = np.median(inside, axis=1)
        self._at_nodes = np.where(np.isfinite(at_nodes), at_nodes, self._medians[:, None])
        sides = np.ptp(region.corners, axis=1).max(axis=1)
        self._deepest = np.log2(sides / (_RESOLUTION * abs(region.corners).max(axis=(1, 2))))
        self._moments = np.zeros((self._count, corners, corners))
        self._mass, self._detail, self._misfit = np.zeros((3, self._count))
        self._bias = self._variance = 0.0
        self._shells = np.zeros(64)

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
                parts = [self._estimate(pieces.select(c), depth) for c in chunks(len(pieces.cell))]
            found = _Estimates(*map(np.concatenate, zip(*parts, strict=True)))
            del parts
            np.maximum.at(self._misfit, pieces.cell, found.misfit)
            is_pole = np.isinf(found.error)
            is_tiny = depth >= self._deepest[pieces.cell]
            pieces.shell[~is_pole & (pieces.shell < 0)] = depth
            is_open = self._is_open(pieces, found, scale, dilution)
            if depth < self._gauge.min_depth:
                is_open |= total * 2**self._dim < self._budget / 2
            elif not self._gauge.is_proven:  # Its samples are all that could show the cell rough.
                is_open &= (self._misfit > self._sizes(scale))[pieces.cell]
            is_open = self._affordable(is_open & ~is_pole & ~is_tiny, found.error)
            number, tiny = global_sum(comm, [is_pole.sum(), (is_pole & is_tiny).sum()])
            if poles is None and (tiny or number * 2**self._dim > self._max_poles):
                poles = depth, pieces.select(is_pole), _Estimates(*(x[is_pole] for x in found))
                self._accept(pieces, found, ~is_open & ~is_pole)
            elif poles is None:
                is_open |= is_pole
                self._accept(pieces, found, ~is_open)
            else:  # Only a sampling gauge can find a pole where it saw none before.
                self._accept(
                    pieces, found._replace(error=np.fmin(found.error, found.mass)), ~is_open
                )
            pieces = pieces.select(is_open).halved()
            depth = depth + 1

        error = self._add_poles(*poles) if poles else 0.0
        mass, bias, variance = global_sum(comm, [self._mass.sum(), self._bias, self._variance])
        size = self._sizes(max(scale, mass * dilution))
        error += bias + np.sqrt(variance)
        detail = np.maximum(self._detail, self._facet_jumps())
        return Integrals(self._moments, detail, self._misfit > size, mass, error)

    def _sizes(self, scale: float) -> np.ndarray:
        """Return for each cell the size of the function, against which its misfit is judged."""
        return np.maximum(abs(self._at_nodes).max(axis=1), scale)

    def _facet_jumps(self) -> np.ndarray:
        """Return the masses that continuous functions cannot follow at jumps along facets."""
        region = self._region
        on_facet = self._dim * (self._dim + 1) // 2
        steps = np.sort(abs(self._at_nodes - self._medians[:, None]), axis=1)[:, -on_facet]
        steps = np.minimum(steps, 2 * global_max(self.comm, abs(self._medians)))
        return _JUMP_DETAIL * steps * region.measures * region.delta.mean(axis=1) ** region.power

    def _estimate(self, pieces: _Pieces, depth: int) -> _Estimates:
        region = self._region
        cell = pieces.cell
        corners = pieces.corners @ region.corners[cell]
        delta = np.maximum((pieces.corners @ region.delta[cell, :, None])[..., 0], 0)
        measures = region.measures[cell] / 2.0 ** (self._dim * depth)
        variation = self._gauge.variation(corners)
        _, largest, spread, bend, may_jump = variation
        heaviest = delta.max(axis=1) ** region.power
        fall = 1 - (delta.min(axis=1) / np.maximum(delta.max(axis=1), 1e-300)) ** region.power
        fall *= heaviest > 0
        with np.errstate(all="ignore"):
            size = (variation.least + largest) / 2
            is_scattered = ~(np.minimum(spread, bend) <= _SMOOTH * size) | np.isinf(largest)
            smooth = _GAUSS_ERROR * np.fmin(spread, bend * np.fmin(bend / size, 1) ** 2)
            smooth += _WEIGHT_ERROR * largest * fall**3
            rough = _SCATTERED_ERROR * (spread + largest * (fall + 2.0**-depth))
            error = np.fmin(np.where(is_scattered, rough, smooth) * heaviest * measures, np.inf)

        variants = np.where(is_scattered, (pieces.keys % rules.VARIANTS).astype(int), -1)
        points, weights = (table[variants] for table in rules.all_rules(self._dim))
        values = self._gauge.at(points @ corners)
        values[~np.isfinite(values)] = 0
        weights *= measures[:, None] * (points @ delta[..., None])[..., 0] ** region.power
        points = points @ pieces.corners
        moments = (points * (weights * values)[..., None]).transpose(0, 2, 1) @ points
        quadratic = (rules.quadratic_shapes(points) @ self._at_nodes[cell, :, None])[..., 0]
        misfit = abs(values - quadratic).max(axis=1) / np.where(may_jump, ROUGH_JUMP, ROUGH)
        mass = np.einsum("nq,nq->n", weights, abs(values))
        detail = np.einsum("nq,nq->n", weights, abs(values - self._medians[cell, None]))
        return _Estimates(moments, mass, detail, error, is_scattered, misfit)

    def _is_open(
        self, pieces: _Pieces, found: _Estimates, scale: float, dilution: float
    ) -> np.ndarray:
        """Mark the pieces that matter, in the cells whose error is still too large."""
        region = self._region
        cell = pieces.cell

        def by_cell(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(cell, values, self._count)

        # A lucky hit on a peak must not make the rest look negligible, so poles do not count.
        masses = self._mass + by_cell(np.where(np.isinf(found.error), 0, found.mass))
        total = global_sum(self.comm, masses.sum())
        weight = region.delta.mean(axis=1) ** region.power
        masses += max(scale, total * dilution) * region.measures * weight
        pooled = _POOLING * np.sqrt(masses) * np.sqrt(total if dilution else 0)
        allowed = region.tolerances * np.clip(pooled, masses, _MAX_POOLING * masses)
        with np.errstate(all="ignore"):
            shares = np.where(found.error > 0, found.error / allowed[cell], 0)
            # Gauss's errors do not cancel between cells, so they gain nothing by pooling.
            bias = by_cell(np.where(found.is_scattered, 0, found.error))
            bias = np.fmax(bias / (region.tolerances * masses), 0)
            noise = np.sqrt(by_cell(np.where(found.is_scattered, shares**2, 0)))
        is_small = shares * np.sqrt(by_cell(None))[cell] < _NEGLIGIBLE
        return (bias + noise > 1)[cell] & ~is_small

    def _affordable(self, is_open: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Keep open only the pieces with the largest errors, if all would exceed the budget."""
        wanted = global_sum(self.comm, is_open.sum()) * 2**self._dim
        if wanted <= (allowed := max(self._budget / 2, _MIN_ROUND)):
            return is_open
        errors = np.maximum(errors, 1e-150)
        least = global_quantile(self.comm, errors[is_open], 1 - allowed / wanted)
        return is_open & (errors > 1.05 * least)  # The quantile is only good to a few percent.

    def _accept(self, pieces: _Pieces, found: _Estimates, chosen: np.ndarray) -> None:
        cell = pieces.cell[chosen]
        shell = pieces.shell[chosen]
        errors = found.error[chosen]
        totals = self._moments.reshape(self._count, (self._dim + 1) ** 2)
        moments = found.moments[chosen].reshape(len(cell), totals.shape[1])
        for total, column in zip(totals.T, moments.T, strict=True):
            total += np.bincount(cell, column, self._count)
        self._mass += np.bincount(cell, found.mass[chosen], self._count)
        self._detail += np.bincount(cell, found.detail[chosen], self._count)
        self._shells += np.bincount(np.maximum(shell, 0), found.mass[chosen], len(self._shells))
        self._bias += errors[~found.is_scattered[chosen]].sum()
        with np.errstate(over="ignore"):
            self._variance += (errors[found.is_scattered[chosen]] ** 2).sum()

    def _add_poles(self, depth: int, pieces: _Pieces, found: _Estimates) -> float:
        """Add the pieces on which the function is still unbounded, and return their error."""
        shells = global_sum(self.comm, self._shells)[1 : depth + 1]
        factor, error = extrapolate(shells, global_sum(self.comm, found.mass.sum()))
        moments, mass, detail = (factor * x for x in found[:3])
        found = found._replace(moments=moments, mass=mass, detail=detail, error=np.zeros(len(mass)))
        self._accept(pieces, found, np.ones(len(mass), bool))
        return error
