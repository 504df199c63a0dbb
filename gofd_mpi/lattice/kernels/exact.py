"""T to rounding error, from T_p = 1/Γ(−s) ∫ (Π g_(p_i)(t) − δ_p0) t^(−1−s) dt.

The trapezoidal rule in ln t makes T a sum of about 200 separable terms, so any block of it
is a matrix product, and the ranks need not communicate.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial, polynomial

# The target accuracy is e^−36, the rounding error of a double.
_LOG_ACCURACY = 36
# The step in ln t. The rule's error is about e^(−π²/step), so a smaller step only adds terms.
_STEP = 0.25
# Offsets per matrix product, which trades the memory of temporaries against overhead.
_CHUNK = 256
# The offset at which Stirling's series takes over in 1D. If smaller, its truncation error shows;
# if larger, the recurrence accumulates rounding errors.
_RECURRENCE_LENGTH = 256

# Debye's expansion runs in powers of 1/r, r = √(p² + 4t²). Each order below is what reaches
# rounding error from its radius on, so a smaller radius needs a higher order.
_NEAR_RADIUS = 40
_NEAR_ORDER = 12
_FAR_RADIUS = 1000
_FAR_ORDER = 4
# The terms of the power series that serves within _NEAR_RADIUS. A larger radius needs more.
_SERIES_TERMS = 60

# Values below e^this count as zero, so that a product of four stays clear of slow subnormals.
_LOG_NEGLIGIBLE = -160


def peak_bytes(shape: Sequence[int], ranks: int) -> float:
    """Estimate a rank's peak memory while it computes its slab of T.

    The coefficients are allowances, not fitted to measurements.
    """
    local = [math.ceil(shape[0] / ranks), *shape[1:]]
    if len(shape) == 1:
        return 32.0 * local[0]
    return 8.0 * (math.prod(local) + 1500 * sorted(local)[-2]) + 2**23


def closed_form(s: float, offsets: range) -> np.ndarray:
    """Return the 1D entries −Γ(2s+1) sin(πs)/π · Γ(p−s)/Γ(p+s+1)."""
    p = np.arange(_RECURRENCE_LENGTH - 1)
    first = math.gamma(2 * s + 1) / math.gamma(s + 1) ** 2
    near = np.cumprod(np.r_[first, (p - s) / (p + s + 1)])
    # Further out the recurrence would accumulate rounding errors, and Stirling's series has none.
    far = np.arange(max(offsets.start, len(near)), offsets.stop, dtype=float)
    cubic = s * (s + 0.5) * (s + 1)
    # Γ(p−s)/Γ(p+s+1) ≈ p^(−1−2s) exp(a/p² + b/p⁴), evaluated in place to save memory.
    values = 1 / (far * far)
    values *= cubic / 3 + cubic * (s * s + s - 1 / 3) / 10 * values
    np.exp(values, out=values)
    values *= -math.gamma(2 * s + 1) * math.sin(math.pi * min(s, 1 - s)) / math.pi
    values *= np.power(far, -1 - 2 * s, out=far)
    return np.concatenate([near[offsets.start : offsets.stop], values])


def heat_integral(s: float, block: Sequence[range], reach: int) -> np.ndarray:
    """Return T on a block of offsets, given as one range per axis. All are below `reach`."""
    dim = len(block)
    # Beyond these ends, the integrand's leading term is enough, and sums as a geometric series.
    first = -_LOG_ACCURACY / (2 - s)
    last = 2 * math.log(reach + 1) + _LOG_ACCURACY / (dim / 2 + s + 1)
    times = np.exp(_STEP * np.arange(math.floor(first / _STEP), math.ceil(last / _STEP) + 1))
    weights = -_STEP * s / math.gamma(1 - s) * times**-s
    late_tail = weights[-1] * (4 * math.pi * times[-1]) ** (-dim / 2) * _tail(dim / 2 + s)
    early_tail = weights[0] * times[0] * _tail(1 - s)

    values = _separable_sum(times, weights, late_tail, block)
    for neighbour in np.eye(dim, dtype=int).tolist():
        if all(p in offsets for p, offsets in zip(neighbour, block, strict=True)):
            values[tuple(map(range.index, block, neighbour))] += early_tail
    if all(0 in offsets for offsets in block):
        # With e^(−2·dim·t) in place of Π g, the integral is (2·dim)^s.
        values.flat[0] = (2 * dim) ** s + weights @ returned_heat(times, dim) + late_tail
    return values


def _tail(rate: float) -> float:
    """Return Σ e^(−rate·k·step) over k ≥ 1."""
    return 1 / math.expm1(rate * _STEP)


def _separable_sum(
    times: np.ndarray, weights: np.ndarray, constant: float, block: Sequence[range]
) -> np.ndarray:
    """Return constant + Σ_t weight · Π g_(p_i)(t), a chunk of the longest axis at a time."""
    values = np.empty([len(offsets) for offsets in block])
    if not values.size:
        return values
    order = np.argsort(values.shape, kind="stable")
    *shorter, longest = (block[axis] for axis in order)
    factors = [heat_kernel(times, offsets) for offsets in shorter]
    # Treat every block as 3D, with leading axes of length 1.
    missing = 3 - len(block)
    outer, inner = [np.ones((len(times), 1))] * missing + factors
    planes = values.transpose(order)[(None,) * missing]
    for start in range(0, len(longest), _CHUNK):
        chunk = longest[start : start + _CHUNK]
        live = slice(int(np.argmax(has_reached(times, chunk.start))), None)
        along = weights[live, None] * heat_kernel(times[live], chunk)
        for plane, scale in zip(planes, outer[live].T, strict=True):
            product = inner[live].T @ (scale[:, None] * along)
            np.add(product, constant, out=plane[:, start : start + _CHUNK])
    return values


def heat_kernel(times: np.ndarray, offsets: range) -> np.ndarray:
    """Return the lattice's heat kernel g_p(t) = e^(−2t) I_p(2t) as a (times, offsets) array.

    `scipy.special.ive` is several times slower than the expansions here, and fails for t > 5e8.
    """
    p = np.arange(offsets.start, offsets.stop, dtype=float)
    values = _debye(2 * times[:, None], p)
    early = 2 * times < _NEAR_RADIUS
    near = p[p < _NEAR_RADIUS]
    if len(near):
        t = times[early, None]
        series = np.exp(-2 * t) * t**near * _power_series(times[early], near.astype(int))
        values[early, : len(near)] = series * (series > math.exp(_LOG_NEGLIGIBLE))
    return values


def has_reached(times: np.ndarray, offset: int) -> np.ndarray:
    """Return at which times g_p is more than negligible for some p ≥ `offset`."""
    return _exponent(2 * times, offset)[0] > _LOG_NEGLIGIBLE


def returned_heat(times: np.ndarray, dim: int) -> np.ndarray:
    """Return g_0(t)^dim − e^(−2·dim·t), without cancellation at small t."""
    stayed = np.exp(-2 * dim * times)
    values = heat_kernel(times, range(1))[:, 0] ** dim - stayed
    early = times < 1
    excess = _power_series(times[early], np.array([0]), first_term=1)[:, 0]
    values[early] = stayed[early] * np.expm1(dim * np.log1p(excess))
    return values


def _power_series(times: np.ndarray, p: np.ndarray, first_term: int = 0) -> np.ndarray:
    """Return I_p(2t) / t^p = Σ t^(2k) / (k! (k + p)!) as a (times, p) array."""
    k = np.arange(first_term, _SERIES_TERMS)
    factorials = np.array([float(math.factorial(n)) for n in range(_SERIES_TERMS + _NEAR_RADIUS)])
    return (times[:, None] ** (2 * k) / factorials[k]) @ (1 / factorials[k[:, None] + p])


def _exponent(x: np.ndarray, p: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Return the exponent in Debye's expansion of e^(−x) I_p(x), and r."""
    radius = np.sqrt(x * x + p * p)
    excess = p * p / (radius + x)
    return excess - p * np.log1p((p + excess) / x), radius


def _debye(x: np.ndarray, p: np.ndarray) -> np.ndarray:
    exponent, radius = _exponent(x, p)
    is_significant = exponent > _LOG_NEGLIGIBLE
    inverse = 1 / np.maximum(radius, _NEAR_RADIUS)
    ratio_squared = np.square(p * inverse)
    series = _debye_series(inverse, ratio_squared, _FAR_ORDER)
    near = is_significant & (radius < _FAR_RADIUS)
    series[near] = _debye_series(inverse[near], ratio_squared[near], _NEAR_ORDER)
    series *= np.sqrt(inverse / (2 * np.pi))
    return series * np.exp(exponent, out=np.zeros_like(series), where=is_significant)


def _debye_series(inverse: np.ndarray, ratio_squared: np.ndarray, order: int) -> np.ndarray:
    """Return Σ U_k(p/r) / p^k, given 1/r and (p/r)²."""
    total = np.zeros_like(inverse)
    for k in range(order, -1, -1):
        total *= inverse
        total += polynomial.polyval(ratio_squared, _debye_polynomial(k).coef[k::2])
    return total


@cache
def _debye_polynomial(k: int) -> Polynomial:
    """Return U_k, which has the powers k, k + 2, …, 3k (DLMF 10.41.9)."""
    if k == 0:
        return Polynomial([1.0])
    last = _debye_polynomial(k - 1)
    return (
        Polynomial([0, 0, 1, 0, -1]) * last.deriv() / 2
        + (Polynomial([1, 0, -5]) * last).integ() / 8
    )
