"""C⁻¹, an approximate inverse of the operator on one grid, by periodic transforms.

C knows neither the boundary nor a varying c. To tell it of them, C⁻¹ is written as a telescoping
sum of bands of ever longer waves, and each band is masked to where such waves can live. With the
linear basis and a constant c there is one band and no mask, as in the paper.
"""

from collections.abc import Iterator

import numpy as np

from gofd_mpi.lattice.convolution import Convolution, periods_for
from gofd_mpi.lattice.operator import UniformOperator
from gofd_mpi.lattice.transforms import fast_length
from gofd_mpi.parallel.collective import collective, global_max, global_min

#: A band has eigenvalues, whose inverse is the sum of it and the bands before it, and a mask.
Band = tuple[np.ndarray, np.ndarray | None]

# These are fitted to the time to solution. A band costs about a fifth of an iteration, so values
# that give more bands lose time, and those that give fewer lose iterations.
_SHIFT_RATIO = 10.0  # The shifts of successive bands for a varying c differ by this factor.
_MIN_RANGE_FOR_BANDS = 3  # Such bands pay once c varies by this multiple of the lowest eigenvalue.
# The bands for the boundary have the wave numbers k = 0.2, 0.2 / 6 and so on, per spacing.
_FIRST_WAVE_NUMBER = 0.2
_WAVE_NUMBER_RATIO = 6.0
_MIN_ORDER_FOR_BANDS = 1.1  # Only for an order above 1 do iterations grow without them.
# A band is added only if k n exceeds this, where n is the grid's side. From a high order on, at
# which the boundary costs more iterations, the second value holds.
_MIN_PHASE = 25
_MIN_PHASE_AT_HIGH_ORDER = 10
_HIGH_ORDER = 1.6
# A band's mask is min(depth / width, 1)^(power β), for the boundary exponent β. The first band has
# these values, and a later one has the width `_FADE_PHASE` / k.
_FIRST_FADE_WIDTH = 5.0
_FIRST_FADE_POWER = 0.45
_FADE_PHASE = 3
_FADE_POWER = 0.8


@collective
class BandedInverse:
    """C is periodic on the unpadded grid, and has the lattice's own symbol as eigenvalues.

    Along the last axis, which is the shortest, it is antiperiodic. Its longest wave there is then
    that of the domain, which matters on a thin one.

    Parameters
    ----------
    depth : (points,) array or None
        It gives the distance to the boundary in spacings, at the operator's chosen points.

    Attributes
    ----------
    diagonal : float
        After `set_reaction`, the bands stand for an operator with this diagonal.
    left_out : (points,) array or float
        They miss the part of c that is this multiple of it.
    """

    def __init__(self, uniform: UniformOperator, depth: np.ndarray | None) -> None:
        self.comm = uniform.comm
        self._uniform = uniform
        self._operator = uniform.operator
        self._depth = depth
        self._convolution = self._make_convolution()
        self._planes = uniform.grid.shape[0]
        self._spacing = uniform.grid.spacing
        self.eigenvalues = self._find_eigenvalues()
        self._fade = self._fading(_FIRST_FADE_WIDTH, _FIRST_FADE_POWER)

    def set_reaction(self, reaction: np.ndarray | float) -> None:
        """Make the bands for this c ≥ 0 at the operator's chosen points."""
        base = global_min(self.comm, np.atleast_1d(reaction))
        self._excess_c = reaction - base
        c_range = global_max(self.comm, np.atleast_1d(self._excess_c))
        covered = min(c_range, self._uniform.largest_diagonal + base)
        floor = self._operator.rate(self._planes * self._spacing / np.pi) + base
        if covered > _MIN_RANGE_FOR_BANDS * floor:
            bands = self._reaction_bands(base, floor, covered)
        else:
            bands = self._boundary_bands(base + covered)

        self._bands = []
        before = np.zeros(1)
        for eigenvalues, mask in bands:
            self._bands.append((self._convolution.multiplier(1 / eigenvalues - before), mask))
            before = 1 / eigenvalues
        self.bytes_sent = len(self._bands) * self._convolution.bytes_sent
        self.diagonal = self._uniform.largest_diagonal + base + covered
        # Where even the first band fades out, the inverse of the diagonal fades in.
        self._jacobi = 0.0 if self._fade is None else (1 - self._fade**2) / self.diagonal
        self.left_out = np.maximum(self._excess_c - covered, 0) / self.diagonal

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return C⁻¹ times `values`, in the operator's buffer."""
        result = np.multiply(self._jacobi, values, out=self._uniform.buffer)
        for multiplier, mask in self._bands:
            self._convolution.apply(multiplier, values, result, mask, add=True)
        return result

    def _boundary_bands(self, shift: float) -> Iterator[Band]:
        """Fade each band out within about a wavelength of the boundary."""
        order = self._operator.order
        min_phase = _MIN_PHASE_AT_HIGH_ORDER if order >= _HIGH_ORDER else _MIN_PHASE
        mask = self._fade
        wave_number = _FIRST_WAVE_NUMBER
        while (
            self._depth is not None
            and order > _MIN_ORDER_FOR_BANDS
            and wave_number * self._planes > min_phase
            and self._operator.rate(self._spacing / wave_number) > shift
        ):
            yield self._screened(wave_number) + shift, mask
            mask = self._fading(_FADE_PHASE / wave_number, _FADE_POWER)
            wave_number /= _WAVE_NUMBER_RATIO
        yield self.eigenvalues + shift, mask

    def _reaction_bands(self, base: float, floor: float, level: float) -> Iterator[Band]:
        """Step down through constant shifts, keeping each to where c is below it."""
        yield self.eigenvalues + base + level, self._fade
        while level > _MIN_RANGE_FOR_BANDS * floor:
            level /= _SHIFT_RATIO
            mask = np.minimum(1, 2 * (floor + level) / (floor + self._excess_c))
            mask *= 1.0 if self._fade is None else self._fade
            yield self.eigenvalues + base + level, mask

    def _fading(self, width: float, power: float) -> np.ndarray | None:
        """Return a mask that falls like dist^(power β) within `width` grid spacings."""
        if self._depth is None:
            return None
        return np.minimum(self._depth / width, 1) ** (power * self._operator.boundary_exponent)

    def _screened(self, wave_number: float) -> np.ndarray:
        laplacian = sum(4 * np.sin(xi / 2) ** 2 for xi in self._convolution.frequencies())
        return self._operator.symbol(np.asarray(laplacian + wave_number**2) / self._spacing**2)

    def _find_eigenvalues(self) -> np.ndarray:
        return self._screened(np.pi / self._planes)

    def _make_convolution(self) -> Convolution:
        return self._uniform.convolution(periods_for(self._uniform.grid.shape))


class TruncatedInverse(BandedInverse):
    """The paper's variant, in which C is the kernel in use, cut off at half the grid."""

    def _boundary_bands(self, shift: float) -> Iterator[Band]:
        yield self.eigenvalues + shift, self._fade

    def _find_eigenvalues(self) -> np.ndarray:
        return self._convolution.spectrum_of(self._uniform.entries())

    def _make_convolution(self) -> Convolution:
        periods = list(map(fast_length, self._uniform.grid.shape))
        return self._uniform.convolution(periods, is_circulant=True)
