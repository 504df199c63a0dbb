"""Green's function of an operator at its source, by bands of waves.

A wave is counted by n, the number of waves per volume with a lower |ξ|. A mesh with the volume h^d
for each vertex has those up to n = 1/h^d, and a feature of the volume V excites them up to 1/V.
"""

import math

import numpy as np

from gofd_mpi.operators.base import Operator

_NODES = 32  # Gauss points in log n. With fewer, the integral is inaccurate for the widest bands.


def symbol_at(operator: Operator, dim: int, n: np.ndarray) -> np.ndarray:
    """Return the operator's symbol at the wave with the number n."""
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return operator.symbol((2 * math.pi * (n / unit_ball) ** (1 / dim)) ** 2)


def green(
    operator: Operator,
    dim: int,
    band: tuple[np.ndarray, np.ndarray],
    backgrounds: np.ndarray,
    power: int = 1,
) -> np.ndarray:
    """Return ∫ dn / (symbol + background)^power over each band.

    For a unit source that is the band's part of u at the source, or with the power 2 of ∫ u².
    """
    lower, upper = band
    spans = np.log(upper / lower)
    total = np.zeros(len(spans))
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        n = lower * np.exp(spans * (node + 1) / 2)
        total += weight * n * (symbol_at(operator, dim, n) + backgrounds) ** -power
    return total * spans / 2
