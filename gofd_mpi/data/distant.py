"""What exterior data beyond 64 diagonals of the domain do to it, and how far they must be followed.

Nothing here communicates.
"""

import math
from dataclasses import dataclass

import numpy as np

from gofd_mpi.data.formulas import PointFunction
from gofd_mpi.data.shells import Shell, Shells, monomials, rise
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.operators.base import Operator

#: The lattices around the domain sample the data out to this many of its diagonals. With fewer, the
#: rest is no quadratic on the domain, and each doubling costs another lattice.
NEAR_DIAGONALS = 64
_MAX_SHELLS = 43  # These reach to 6e14 diagonals, where the domain is lost in rounding.
_NEGLIGIBLE = 1e-9  # The radius leaves out at most this fraction of the data's effect.
# The shells beyond the last continue the ratio of the last two groups of this many. With fewer that
# is noise, and with more it lags behind a growth that slows.
_GROUP = 4
# The sum diverges if successive shells have a ratio above this. With less, data that may grow are
# refused; nearer to 1, noise hides that they grow like |x|^(2s).
_DIVERGENT = 0.995
# A shell's mean may miss a given limit by this fraction of |g|. With less, the noise of oscillating
# data would contradict their true mean.
_NOISE = 0.02


@dataclass(frozen=True)
class Distant:
    """The effect of data less an `offset`, on a domain that lies within `length` of `centre`.

    The data have the share 1 − `near_share` here. `error` bounds that of the effect, and `size` is
    the effect of all of |g|.
    """

    operator: Operator
    centre: np.ndarray
    length: float
    offset: float
    moments: np.ndarray
    error: float
    size: float

    @property
    def inner(self) -> float:
        """The radius beyond which all of the data count here."""
        return 2 * NEAR_DIAGONALS * self.length

    def serves(self, operator: Operator, centre: np.ndarray, length: float) -> bool:
        """Return whether the quadratic holds for this operator and domain too."""
        reach = np.linalg.norm(centre - self.centre) + length
        return operator == self.operator and bool(reach < 1.5 * self.length)

    def near_share(self, points: np.ndarray) -> np.ndarray:
        """Return the share of the data at (n, d) points that the lattices must sample."""
        radii = np.linalg.norm(points - self.centre, axis=1) / self.inner
        shares = np.ones(len(points))
        shares[radii > 0.5] = 1 - rise(radii[radii > 0.5])
        return shares

    def image(self, points: np.ndarray) -> np.ndarray:
        """Return the operator's value on this part of the data, at (n, d) points of the domain."""
        scaled = ((points[chunk] - self.centre) / self.length for chunk in chunks(len(points)))
        return -np.concatenate([monomials(x) @ self.moments for x in scaled])


@dataclass(frozen=True)
class Survey:
    """A look at the data g from a domain that lies within `length` of `centre`.

    Its errors are to be `accuracy` times the effect of |g|. The constant `offset` is taken off g
    everywhere, as the operator gives 0 on it.
    """

    operator: Operator
    g: PointFunction
    centre: np.ndarray
    length: float
    offset: float
    accuracy: float

    @property
    def inner(self) -> float:
        return 2 * NEAR_DIAGONALS * self.length

    def to_infinity(self, limit: float | None) -> tuple[Distant, float, float] | None:
        """Return the effect of all the data, and a radius and a limit that stand for them.

        None means that the sum over the shells diverges, or that the data's mean does not tend to
        the given limit.
        """
        shells = self._shells(self.inner)
        found, near = shells.survey(_MAX_SHELLS, self.accuracy, may_end=True)
        far = found[near:]
        rest, error = _continued(found, self.offset)
        if math.isinf(error):
            return None
        mass = shells.mass(len(far)) / (1 - 2**-self.operator.order)
        is_given = limit is not None
        if limit is None:
            limit = rest / mass
        misses = [abs(x.moments[0] / x.mass + self.offset - limit) for x in found]
        noise = _NOISE * found[-1].size / found[-1].mass
        if is_given and misses[-1] > max(misses[near - 1 :]) / 2 + noise:
            return None
        error += abs(rest - limit * mass) + sum(shell.error for shell in far)
        moments = sum((shell.moments for shell in far), 0 * found[0].moments)
        moments[0] += (limit - self.offset) * mass

        # This is the effect of |g − limit| from each shell on.
        excess = [x.spread + abs(x.moments[0] + (self.offset - limit) * x.mass) for x in far]
        is_needed = np.cumsum(excess[::-1]) > _NEGLIGIBLE * sum(shell.size for shell in found)
        return self._distant(moments, error, found), self.inner * 2.0 ** is_needed.sum(), limit

    def within(self, radius: float, limit: float) -> Distant:
        """Return the effect of g out to a radius, and of the limit beyond."""
        shells = self._shells(self.inner, (0.0, radius))
        count = math.ceil(math.log2(2 * radius / self.inner))
        found, near = shells.survey(count, self.accuracy, may_end=False)
        moments = sum((shell.moments for shell in found[near:]), 0 * found[0].moments)
        moments[0] += (limit - self.offset) * shells.mass_beyond(radius)
        return self._distant(moments, sum(shell.error for shell in found[near:]), found)

    def cut_off(self, radius: float) -> float:
        """Return about the effect of g less the offset beyond a radius, as far as g is defined."""
        limit = self.offset
        shells = self._shells(radius, (radius, math.inf))
        found, near = shells.survey(_MAX_SHELLS, self.accuracy, may_end=True)
        far = found[near:]
        moments = sum((shell.moments for shell in far), np.zeros(1))
        if len(far) < 3:
            return float(abs(moments).sum())
        rest, error = _continued(far, limit)
        moments[0] += rest - limit * shells.mass(len(far)) / (1 - 2**-self.operator.order)
        return float(abs(moments).sum() + error)

    def _shells(self, inner: float, window: tuple[float, float] = (0.0, math.inf)) -> Shells:
        return Shells(self.operator, self.g, self.centre, self.length, inner, self.offset, window)

    def _distant(self, moments: np.ndarray, error: float, shells: list[Shell]) -> Distant:
        size = sum(shell.size for shell in shells)
        return Distant(self.operator, self.centre, self.length, self.offset, moments, error, size)


def _continued(shells: list[Shell], offset: float) -> tuple[float, float]:
    """Return the effect of g on all further shells, as a geometric series, and its error.

    The error is that with which the shells before would have predicted it. It is infinite if the
    series diverges.
    """
    count = min(_GROUP, len(shells) // 3)
    groups = np.reshape(
        [(x.moments[0] + offset * x.mass, x.size) for x in shells[-3 * count :]], (3, count, 2)
    )
    effects, sizes = groups.sum(axis=1).T
    if not sizes[2]:
        return 0.0, 0.0
    if not sizes[2] <= _DIVERGENT**count * sizes[1]:
        return 0.0, math.inf
    rest = effects[2] * sizes[2] / (sizes[1] - sizes[2])
    earlier = effects[1] * sizes[1] / (sizes[0] - sizes[1]) if sizes[0] > sizes[1] else 0.0
    return float(rest), abs(earlier - effects[2] - rest) + abs(shells[-1].moments[1:]).sum()
