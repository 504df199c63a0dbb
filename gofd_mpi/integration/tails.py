"""The mass that is left at a singularity once the halving has to stop."""

from typing import NamedTuple

import numpy as np

# All are matters of taste.
_MIN_SHELLS = 5  # Fewer halvings than this show no trend.
_DIVERGENT_RATIO = 0.995  # Shells that shrink more slowly than this have no finite sum.
_SHORTFALL = 1.5  # Samples that find less than the trend by this factor are not believed.
# These relative errors hold without and with a trend.
_BLIND_ERROR = 0.3
_SAMPLED_ERROR = 0.03


class Tail(NamedTuple):
    """The factor that corrects the sampled mass, and the error then, infinite if it diverges."""

    factor: float
    error: float


def extrapolate(shells: np.ndarray, sampled: float) -> Tail:
    """Continue as a geometric series the masses that each halving has split off a singularity.

    `sampled` is what a quadrature rule finds in the rest, which is too little at a strong pole.
    """
    if len(shells) < _MIN_SHELLS or not sampled:
        return Tail(1.0, _BLIND_ERROR * sampled)
    rest = _rest(shells)
    earlier = _rest(shells[:-1]) - shells[-1]
    if np.isnan(rest):
        return Tail(1.0, _BLIND_ERROR * sampled)
    if np.isinf(rest):
        return Tail(1.0, np.inf)
    if rest < _SHORTFALL * sampled:
        return Tail(1.0, _SAMPLED_ERROR * sampled)
    return Tail(rest / sampled, float(np.fmin(abs(rest - earlier), rest)))


def _rest(shells: np.ndarray) -> float:
    """Return the sum of the shells to come, from the last two thirds, since single ones vary."""
    count = len(shells) // 3
    before = shells[-2 * count : -count].sum()
    last = shells[-count:].sum()
    if not before:
        return np.nan
    ratio = last / before
    return np.inf if ratio > _DIVERGENT_RATIO**count else last * ratio / (1 - ratio)
