"""Exact solutions, on the unit ball and on all of space, as functions of (n, d) points."""

import math
from collections.abc import Callable

import numpy as np

from gofd_mpi.compiled.quadrature import positive_power

Formula = Callable[[np.ndarray], np.ndarray]


def ball_constant(dim: int, s: float, f: float = 1.0) -> Formula:
    """Return the solution for a constant f."""
    height = f * _centre_value(dim, s)
    return lambda x: height * positive_power(1 - np.einsum("na,na->n", x, x), s)


def ball_mixed(dim: int, s: float) -> tuple[Formula, Formula]:
    """Return a cubic f and its solution, after Dyda, Kuznetsov and Kwaśnicki (arXiv 1509.08529).

    Unlike the solution for a constant f, it is no multiple of the weighted basis's weight.
    """
    eigenvalue = 4**s * math.gamma(2 + s) * math.gamma(dim / 2 + 2 + s) / math.gamma(dim / 2 + 2)

    def cubic(x: np.ndarray) -> np.ndarray:
        return x[:, 0] * (s + 1 - (s + dim / 2 + 2) * _gap(x)) / 4

    return (
        lambda x: 1 + eigenvalue * cubic(x),
        lambda x: (_centre_value(dim, s) + cubic(x)) * positive_power(_gap(x), s),
    )


def gaussian_peak(dim: int, s: float, width: float) -> tuple[Formula, Formula]:
    """Return f and u = exp(−r² / width²), which solves (−Δ)^s u = f in all of space."""
    from scipy.special import hyp1f1

    def squares(x: np.ndarray) -> np.ndarray:
        return np.einsum("na,na->n", x, x) / width**2

    height = (2 / width) ** (2 * s) * math.gamma(dim / 2 + s) / math.gamma(dim / 2)
    return lambda x: height * hyp1f1(dim / 2 + s, dim / 2, -squares(x)), lambda x: np.exp(
        -squares(x)
    )


def _centre_value(dim: int, s: float) -> float:
    return math.gamma(dim / 2) / (4**s * math.gamma(1 + s) * math.gamma(dim / 2 + s))


def _gap(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.einsum("na,na->n", x, x), 0)
