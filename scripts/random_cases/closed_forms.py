"""Known solutions on the unit ball and in all of space, where A is (−Δ)^s.

Those on the ball are from Dyda, Kuznetsov and Kwaśnicki, arXiv 1509.08529.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.special import eval_jacobi, gamma, roots_jacobi

from .formulas import evaluate, squared_distance


def cap_image(dim: int, s: float) -> float:
    """Return A (1 − r²)₊^s, which is constant in the ball."""
    return float(4**s * gamma(1 + s) * gamma(dim / 2 + s) / gamma(dim / 2))


def cap_integral(dim: int, power: float) -> float:
    """Return ∫ (1 − r²)₊^power."""
    return float(np.pi ** (dim / 2) * gamma(1 + power) / gamma(1 + power + dim / 2))


def tilted_cap(dim: int, s: float, tilt: float) -> tuple[str, str]:
    """Return u = (1 + tilt p)(1 − r²)₊^s and A u, for a cubic p. u ≥ 0 if |tilt| ≤ 0.3."""
    r2 = squared_distance([0] * dim)
    p = f"X*({s + 1:.12g}+{s + dim / 2 + 2:.12g}*({r2}-1))"
    factor = 4**s * gamma(2 + s) * gamma(dim / 2 + 2 + s) / gamma(dim / 2 + 2)
    u = f"((1{tilt:+}*{p})*max(1-{r2},0)**{s})"
    return u, f"({cap_image(dim, s):.12g}{tilt * factor:+.12g}*{p})"


def gaussian(s: float, centre: Sequence[float], width: float) -> tuple[str, str]:
    """Return u = exp(−|x − centre|² / width²) and A u, in all of space."""
    half = len(centre) / 2
    r2 = squared_distance(centre, width)
    factor = 4**s * gamma(half + s) / gamma(half) / width ** (2 * s)
    return f"exp(-{r2})", f"({factor:.12g}*hyp1f1({half + s:.12g},{half},-{r2}))"


def ground_state(dim: int, s: float, c: str, terms: int = 40) -> float:
    """Return the lowest eigenvalue of A + c on the ball, for a smooth radial c.

    It is the Rayleigh–Ritz value for the functions (1 − r²)^s P_n(2r² − 1), with the Jacobi
    polynomials of the parameters (s, d/2 − 1). A maps each to a multiple of its P_n.
    """
    n = np.arange(terms)
    beta = dim / 2 - 1
    factors = 4**s * gamma(1 + s + n) * gamma(dim / 2 + s + n) / gamma(1 + n) / gamma(dim / 2 + n)

    def gram(power: float, formula: str) -> np.ndarray:
        z, weights = roots_jacobi(2 * terms, power, beta)
        points = np.outer(np.sqrt((1 + z) / 2), np.eye(dim)[0])
        values = eval_jacobi(n[:, None], s, beta, z)
        return (values * weights * evaluate(formula, points)) @ values.T / 2**power

    stiffness = np.diag(factors * np.diag(gram(s, "1")))
    return float(eigh(stiffness + gram(2 * s, c), gram(2 * s, "1"), eigvals_only=True)[0])
