"""Extrapolate the integral that remains at a singularity when subdivision has to stop.

Shell k is the integral of |f| over what subdivision k separated from the singularity. For a power
law the shells form a geometric series.
"""

from typing import NamedTuple

import numpy as np

# The minimum number of shells for extrapolation. With fewer their ratio is noise; a larger minimum
# leaves more singularities uncorrected.
_MIN_SHELLS = 5
# The integral diverges if successive shells have a ratio above this. If smaller, integrable
# singularities are called divergent; if nearer to 1, noise can hide a logarithmic divergence.
_DIVERGENT_RATIO = 0.995
# Extrapolation replaces quadrature if it gives at least this times as much. If smaller, its noise
# spoils weak singularities; if larger, strong ones lose mass.
_SHORTFALL = 1.5
# The relative error reported for quadrature when no extrapolation is possible.
_BLIND_ERROR = 0.3
# The same when extrapolation confirms it. Neither changes the integral, only its error estimate.
_SAMPLED_ERROR = 0.03


class Tail(NamedTuple):
    """The factor that corrects the quadrature, and the error after it, infinite on divergence."""

    factor: float
    error: float


def extrapolate(shells: np.ndarray, sampled: float) -> Tail:
    """Estimate the remaining integral by continuing the shells as a geometric series.

    `sampled` is its value by quadrature, which is too low at a strong singularity.
    """
    if len(shells) < _MIN_SHELLS or not sampled:
        return Tail(1.0, _BLIND_ERROR * sampled)
    remainder = _remainder(shells)
    # The same remainder, as predicted one level earlier.
    earlier = _remainder(shells[:-1]) - shells[-1]
    if np.isnan(remainder):
        return Tail(1.0, _BLIND_ERROR * sampled)
    if np.isinf(remainder):
        return Tail(1.0, np.inf)
    if remainder < _SHORTFALL * sampled:
        return Tail(1.0, _SAMPLED_ERROR * sampled)
    return Tail(remainder / sampled, float(np.fmin(abs(remainder - earlier), remainder)))


def _remainder(shells: np.ndarray) -> float:
    """Return the sum of all further shells, as S q / (1 − q).

    S is the sum of the last third of the shells, and q its ratio to the third before. Single
    shells are too noisy to give q.
    """
    count = len(shells) // 3
    before = shells[-2 * count : -count].sum()
    last = shells[-count:].sum()
    if not before:
        return np.nan
    ratio = last / before
    return np.inf if ratio > _DIVERGENT_RATIO**count else last * ratio / (1 - ratio)
