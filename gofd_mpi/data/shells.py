"""Exterior data far from the domain, as sums over shells of doubling radius.

On the domain, the effect ∫ g(y) K(x − y) dy of such a shell is a quadratic in x, so a few moments
hold all of it. Each shell starts on two coarse lattices, whose difference tells their error. Those
with the largest errors then get finer ones. Nothing here communicates.
"""

import math
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gofd_mpi.data.formulas import PointFunction
from gofd_mpi.errors import GofdError
from gofd_mpi.integration.lattices import hat_means
from gofd_mpi.operators.base import Operator

# Points along each axis of a shell's lattices, by dimension and level. From the second level on,
# narrow features are sought between them. A coarser start misses more of a callable's bumps, and
# the finest level takes as much memory as a shell near the domain.
_POINTS = {
    1: (2**10, 2**10, 2**13, 2**16, 2**18),
    2: (48, 48, 96, 192, 384),
    3: (16, 16, 32, 64),
}
# Finer levels may take this many evaluations, for the accuracy 1e-4, and more for a higher one. A
# smaller budget leaves more error in rough data, and a larger one takes longer than a small solve.
_BUDGET = 2**21
_COST_OF_A_MEAN = {1: 200, 2: 1000, 3: 10_000}  # The mean at a rough point, in evaluations.
# Up to this many rough points are averaged, by dimension. More lie along a surface, where the
# errors of the samples cancel, and then only peaks of this multiple of the samples stand out.
_MAX_ROUGH = {1: 64, 2: 256, 3: 128}
_UNUSUAL = 4
# A level is taken to divide the error by at most this, since two lattices may agree by chance.
_MAX_GAIN = 16
_NEGLIGIBLE = 1e-13  # A shell that is bounded by this fraction of the data's effect is not sampled.
_EVERYWHERE = (0.0, math.inf)


class Shell(NamedTuple):
    """The integrals over one shell, with its share of the kernel K as their weight.

    Attributes
    ----------
    moments : (1 + d + d²,) array
        The coefficients of the effect of g less the offset, for x in units of the domain's radius.
    mass, size, spread : float
        The integrals of 1, of |g|, and of |g − its mean|.
    error : float
        That of the effect on the domain.
    doubt : float
        What may hide between the points. It asks for a finer level, and is not counted as an error.
    """

    moments: np.ndarray
    mass: float
    size: float = 0.0
    spread: float = 0.0
    error: float = 0.0
    doubt: float = 0.0
    level: int = 0


def rise(radii: np.ndarray) -> np.ndarray:
    """Return a smooth step, from 0 at the radius ½ to 1 at 1."""
    t = np.clip(np.log2(np.maximum(2 * radii, 1)), 0, 1)
    return t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)


def monomials(points: np.ndarray) -> np.ndarray:
    """Return the (n, 1 + d + d²) values of 1, x_i and x_i x_j, which the `moments` multiply."""
    products = (points[:, :, None] * points[:, None]).reshape(len(points), points.shape[1] ** 2)
    return np.column_stack([np.ones(len(points)), points, products])


class Shells:
    """The data g less an `offset`, around a domain that lies within `length` of `centre`.

    Shell k has the share rise(r / R) − rise(r / 2R) of them, where R = 2^k `inner`. Only the radii
    in the `window` count.
    """

    def __init__(
        self,
        operator: Operator,
        g: PointFunction,
        centre: np.ndarray,
        length: float,
        inner: float,
        offset: float,
        window: tuple[float, float] = _EVERYWHERE,
    ) -> None:
        self._operator = operator
        self._g = g
        self._centre = centre
        self._length = length
        self._inner = inner
        self._offset = offset
        self._window = window
        self._dim = len(centre)
        self._lattices: dict[int, list[_Lattice]] = {}
        self._cost = 0.0

    def survey(self, count: int, accuracy: float, *, may_end: bool) -> tuple[list[Shell], int]:
        """Return the shells up to number `count` − 1, and how many of them precede number 0.

        Those reach in to the domain, and only tell the data's size and growth. The others' errors
        sum to `accuracy` times that size, if the budget allows. If the data `may_end`, so does the
        list, at the first shell on which they fail.
        """
        first = min(math.ceil(math.log2(2 * self._length / self._inner)), 0)
        shells = [self._coarse(k, math.inf) for k in range(first, 0)]
        size = sum(shell.size for shell in shells)
        with suppress(*(GofdError,) * may_end), np.errstate(all="ignore"):
            for k, (largest, spread) in enumerate(self._bounds(count)):
                is_nil = largest * self.mass(k) < _NEGLIGIBLE * size or largest == 0
                shells.append(self._nil(k) if is_nil else self._coarse(k, spread))
                size += shells[-1].size

        far = shells[-first:]
        budget = _BUDGET * min(max(1e-4 / accuracy, 1), 16)
        while self._cost < budget:
            size = sum(shell.size for shell in shells[:-first] + far)
            # Where nothing at all has been seen of a callable, the nearest shells are searched.
            is_blind = not size and not self._g.expression
            needs = [
                (shell.mass / 2**shell.level if is_blind else shell.error + shell.doubt)
                * (shell.level + 1 < len(_POINTS[self._dim]))
                for shell in far
            ]
            if sum(needs) <= accuracy * size:
                break
            k = int(np.argmax(needs))
            coarser = far[k]
            far[k] = coarser._replace(level=len(_POINTS[self._dim]))
            with suppress(*(GofdError,) * may_end), np.errstate(all="ignore"):
                far[k] = self._finer(k, coarser, accuracy, accuracy * size / coarser.mass)
        return shells[:-first] + far, -first

    def mass_beyond(self, radius: float) -> float:
        """Return ∫ K over all |y| > radius, where K is a power of |y|."""
        area = 2 * math.pi ** (self._dim / 2) / math.gamma(self._dim / 2)
        density = float(self._operator.far_field(np.ones(1), radius, self._dim)[0])
        return area * density / self._operator.order

    def mass(self, k: int) -> float:
        """Return ∫ K over shell k."""
        return self._mass_of_unit_shell * self.mass_beyond(self._inner * 2.0**k)

    @cached_property
    def _mass_of_unit_shell(self) -> float:
        order = self._operator.order
        nodes, weights = np.polynomial.legendre.leggauss(16)
        radii = 2 ** ((nodes - 1) / 2)
        rising = order * math.log(2) / 2 * weights @ (rise(radii) * radii**-order)
        return (1 + rising) * (1 - 2**-order)

    def _bounds(self, count: int) -> list[tuple[float, float]]:
        """Return bounds on |g| and on its range on each shell. For a callable they are unknown."""
        dim = self._dim
        if not self._g.expression:
            return [(math.inf, 0.0)] * count
        # A box on either side of each axis covers the shell.
        lower = np.where(np.eye(dim), 0.5 / math.sqrt(dim), -2)
        boxes = np.stack([lower, np.full((dim, dim), 2.0)], axis=1)
        radii = self._inner * 2.0 ** np.arange(count)
        corners = self._centre + np.multiply.outer(radii, np.concatenate([boxes, -boxes]))
        found = self._g.gauge(dim).variation(corners.reshape(-1, 2, dim))
        bounds = (x.reshape(count, 2 * dim).max(axis=1) for x in (found.largest, found.spread))
        return list(zip(*bounds, strict=True))

    def _nil(self, k: int) -> Shell:
        """Return a shell on which g is 0."""
        if self._window != _EVERYWHERE:
            return self._shell(k, 0, [0 * lattice.radii for lattice in self._lattices_of(0)])
        moments = np.zeros(1 + self._dim + self._dim**2)
        moments[0] = -self._offset * self.mass(k)
        return Shell(moments, self.mass(k))

    def _coarse(self, k: int, spread: float) -> Shell:
        """Return a shell at level 0, given a bound on the range of g."""
        values = [self._sample(k, lattice) for lattice in self._lattices_of(0)]
        shell = self._shell(k, 0, values)
        seen = np.ptp(values[0])
        # A jump may lie anywhere between two points, and a peak may lie between them all.
        unseen = seen / len(values[0]) + np.clip(spread - 2 * seen, 0, 1e100)
        return shell._replace(doubt=shell.mass * unseen)

    def _finer(self, k: int, coarser: Shell, accuracy: float, min_scale: float) -> Shell:
        level = coarser.level + 1
        scale = max(coarser.size / coarser.mass, min_scale)
        values = [self._averaged(k, x, scale, accuracy) for x in self._lattices_of(level)]
        shell = self._shell(k, level, values)
        return shell._replace(error=max(shell.error, coarser.error / _MAX_GAIN))

    def _sample(self, k: int, lattice: "_Lattice") -> np.ndarray:
        """Return g at a lattice's points, with the offset outside the window."""
        radius = self._inner * 2.0**k
        if self._holds(k):
            return self._values(k, self._centre + radius * lattice.points, radius * lattice.step)
        radii = radius * lattice.radii
        nearest = np.clip(radii, *self._window)
        is_used = abs(nearest - radii) < radius * lattice.step / 2
        points = self._centre + lattice.points[is_used] * (nearest / lattice.radii)[is_used, None]
        values = np.full(len(radii), self._offset)
        values[is_used] = self._values(k, points, radius * lattice.step)
        return values

    def _values(self, k: int, points: np.ndarray, step: float) -> np.ndarray:
        if k >= 0:
            return self._g.sample(points, step)
        # The lattices around the domain deal with what is not finite there.
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._g(points, finite=False), posinf=0, neginf=0)

    def _holds(self, k: int) -> bool:
        """Return whether shell k lies well within the window."""
        return self._window[0] < self._inner * 2.0**k / 4 < self._window[1] / 12

    def _averaged(self, k: int, lattice: "_Lattice", scale: float, accuracy: float) -> np.ndarray:
        """Return the samples, but at rough points the means that keep the integral of g K."""
        radius = self._inner * 2.0**k
        values = self._sample(k, lattice).copy()
        points = self._centre + radius * lattice.points
        steps = radius * lattice.step * lattice.axes
        gauge = self._g.gauge(self._dim)
        is_within = self._fractions(k, lattice) == 1
        rough, largest = gauge.rough_points(points[is_within], values[is_within], steps, scale)
        rough = np.flatnonzero(is_within)[rough]
        if len(rough) > _MAX_ROUGH[self._dim]:
            rough = rough[largest > _UNUSUAL * abs(values).max()]
        self._cost += len(values)
        if 0 < len(rough) <= _MAX_ROUGH[self._dim]:
            self._cost += len(rough) * _COST_OF_A_MEAN[self._dim]
            weighted = copy(gauge)
            weighted.values = lambda y: gauge.values(y) * self._weights((y - self._centre) / radius)
            means = hat_means(weighted, points[rough], steps, scale / 10, _unlimited, accuracy)
            values[rough] = means.values / self._weights(lattice.points[rough])
        return values

    def _weights(self, points: np.ndarray) -> np.ndarray:
        """Return a shell's share of the kernel at points in units of its R, where it is 1."""
        radii = np.maximum(np.linalg.norm(points, axis=1), 0.25)
        return (rise(radii) - rise(radii / 2)) * radii ** (-self._dim - self._operator.order)

    def _fractions(self, k: int, lattice: "_Lattice") -> np.ndarray:
        """Return the part of each point's cell that lies in the window."""
        lower, upper = np.array(self._window) / (self._inner * 2.0**k)
        depths = np.minimum(lattice.radii - lower, upper - lattice.radii)
        return np.clip(depths / lattice.step + 0.5, 0, 1)

    def _shell(self, k: int, level: int, values: list[np.ndarray]) -> Shell:
        """Return the mean of the results on a level's two lattices, where g has these values."""
        mass = self.mass(k)
        sums = []
        for lattice, g in zip(self._lattices_of(level), values, strict=True):
            weights = lattice.weights * (1 if self._holds(k) else self._fractions(k, lattice))
            rest = g - self._offset
            moments = (weights * rest) @ lattice.terms
            sums.append([*moments, weights @ abs(g), weights @ abs(rest - moments[0])])
        first, second = mass * np.array(sums)
        degrees = np.repeat([0, 1, 2], [1, self._dim, self._dim**2])
        factors = (self._length / (self._inner * 2.0**k)) ** degrees
        means = (first + second) / 2
        error = abs(first - second)[:-2] @ factors
        return Shell(means[:-2] * factors, mass, means[-2], means[-1], error, 0.0, level)

    def _lattices_of(self, level: int) -> list["_Lattice"]:
        count = _POINTS[self._dim][level]
        if count not in self._lattices:
            self._lattices[count] = [self._lattice(count, seed) for seed in (1, 2)]
        return self._lattices[count]

    def _lattice(self, count: int, seed: int) -> "_Lattice":
        """Return a lattice with an odd step and direction, so that no data are aligned with it.

        It is symmetric about the centre, so odd data cancel, however fast they grow.
        """
        dim = self._dim
        random = np.random.default_rng([seed, count])
        axes = np.linalg.qr(random.normal(size=(dim, dim)))[0]
        step = 4 / count * random.uniform(1, 1.1)
        points = (np.indices([count] * dim).reshape(dim, -1).T - (count - 1) / 2) * step @ axes
        weights = self._weights(points)
        is_used = weights > 0
        points = points[is_used]
        radii = np.linalg.norm(points, axis=1)
        # These are the terms of |y − x|^(−power) / |y|^(−power), up to the second order in x.
        power = dim + self._operator.order
        terms = monomials(points / radii[:, None] ** 2)
        terms[:, 1:] *= power
        terms[:, 1 + dim :] *= power / 2 + 1
        terms[:, 1 + dim :: dim + 1] -= power / 2 / radii[:, None] ** 2
        return _Lattice(points, radii, terms, weights[is_used] / weights.sum(), step, axes)


class _Lattice(NamedTuple):
    """The points y of a shell with R = 1, with |y|, the kernel's terms, and weights of sum 1."""

    points: np.ndarray
    radii: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    step: float
    axes: np.ndarray


def _unlimited(size: float, what: str) -> None:
    """Reserve no memory. So few points are averaged that they need less than a lattice."""
