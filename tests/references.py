"""Reference values that several tests share, each with its origin.

The balls have radius 1, the square is (−1, 1)², and the L-shape is three quarters of that square.
The computed values are this project's own, and are not published results.
"""

import math

import numpy as np
from scipy import special

#: The values of s at which the computed values are known.
ORDERS = (0.25, 0.5, 0.75)


def _by_order(*values):
    return dict(zip(ORDERS, values, strict=True))


# Closed forms. On the ball in d dimensions, f = 1 gives u = C (1 − r²)^s, where
# C = Γ(d/2) / (4^s Γ(1+s) Γ(d/2+s)), and so ∫u = C π^(d/2) Γ(1+s) / Γ(1+s+d/2).

#: ∫u on the balls, for f = 1 and s = ½.
INTERVAL_INTEGRAL = math.pi / 2
DISK_INTEGRAL = 4 / 3
BALL_INTEGRAL = math.pi**2 / 8

#: u at the centre of the disk, for f = 1 and s = ½.
DISK_PEAK = 2 / math.pi

#: ∫u for f = 1, by shape and s. Computed by hp elements like those of `oracle`, and good to a unit
#: in the last digit.
POLYGON_INTEGRALS = {
    "square": _by_order(2.859927212, 1.819015321, 1.052394334),
    "lshape": _by_order(1.88446040, 1.02388818, 0.49281421),
}
LSHAPE_INTEGRAL = POLYGON_INTEGRALS["lshape"]
CUBE_INTEGRAL = _by_order(4.7876798, 2.6324767, 1.3456904)

# The odd eigenfunctions of the interval, divided by x, are the radial ones of the ball in 3D.
_FIRST_OF_THE_BALL = _by_order(1.601537732, 2.754754742, 5.059759928)

#: The lowest eigenvalues, by shape, index and s. Each is repeated as often as its multiplicity.
EIGENVALUES = {
    # Computed by Rayleigh–Ritz with 200 Jacobi terms, and good to about nine digits.
    "interval": [_by_order(0.970165419, 1.157773884, 1.597503546), _FIRST_OF_THE_BALL],
    "disk": [
        _by_order(1.343729112, 2.006119033, 3.275937536),
        *2 * [_by_order(1.808409236, 3.453334744, 6.947310887)],
    ],
    "ball": [_FIRST_OF_THE_BALL, *3 * [_by_order(1.985709202, 4.121299974, 8.933185591)]],
    # Computed by hp elements, and good to a unit in the last digit.
    "square": [_by_order(1.281320235, 1.834308253, 2.887087322)],
    "lshape": [_by_order(1.45535703, 2.43265478, 4.59204263)],
    "cube": [_by_order(1.4728899, 2.3491218, 4.0321045)],
}


def eigenvalues(shape, s):
    """Return the known eigenvalues of a built-in shape, from the lowest up."""
    return [by_order[s] for by_order in EIGENVALUES[shape]]


def patch_solution(dim, s, radius, terms=3000):
    """Return u on the unit ball for f = 1 within a radius and 0 beyond, as a function of points.

    The operator takes (1 − r²)^s P_n(2r² − 1) to a multiple of the Jacobi polynomial P_n (Dyda,
    Kuznetsov and Kwaśnicki, arXiv 1509.08529). The series' L² error is about terms^(−2s − ½).
    """
    a, b, n, edge = s, dim / 2 - 1, np.arange(terms), 2 * radius**2 - 1
    moments = -((1 - edge) ** (a + 1)) * (1 + edge) ** (b + 1) / (2 * n[1:])
    moments *= special.eval_jacobi(n[:-1], a + 1, b + 1, edge)
    log_ratio = special.gammaln(n + a + 1) + special.gammaln(n + b + 1) - special.gammaln(n + 1)
    norms = np.exp(log_ratio - special.gammaln(n + a + b + 1)) / (2 * n + a + b + 1)
    coefficients = np.r_[
        special.betainc(b + 1, a + 1, radius**2), moments / norms[1:] / 2 ** (a + b + 1)
    ]
    coefficients /= 4**s * special.poch(n + 1, s) * special.poch(n + dim / 2, s)

    radii = np.linspace(0, 1, 20001)
    y = 2 * radii**2 - 1
    before, now = np.ones_like(y), (a + 1) + (a + b + 2) * (y - 1) / 2
    total = coefficients[0] * before + coefficients[1] * now
    for k in range(2, terms):
        c = 2 * k + a + b
        step = (c - 1) * (c * (c - 2) * y + a * a - b * b) * now
        step -= 2 * (k + a - 1) * (k + b - 1) * c * before
        before, now = now, step / (2 * k * (k + a + b) * (c - 2))
        total += coefficients[k] * now

    def u(x):
        r = np.linalg.norm(x, axis=1)
        return np.interp(r, radii, total) * np.maximum(1 - r * r, 0) ** s

    return u


def linear_source_solution(dim, s):
    """Return u on the unit ball for f = x, from the same source."""
    factor = math.gamma(dim / 2 + 1) / (4**s * math.gamma(1 + s) * math.gamma(dim / 2 + 1 + s))
    return lambda x: factor * x[:, 0] * np.maximum(1 - (x * x).sum(axis=1), 0) ** s


def power_image(dim, s, power):
    """Return (−Δ)^s of (1 − r²)₊^power inside the unit ball, by its closed form."""
    gammas = math.gamma(dim / 2 + s) * math.gamma(1 + power) / math.gamma(1 + power - s)
    factor = 4**s * gammas / math.gamma(dim / 2)
    return lambda x: factor * special.hyp2f1(dim / 2 + s, s - power, dim / 2, (x * x).sum(axis=1))


def obstacle_problem(dim, s):
    """Return f and ψ, as expressions, whose solution is that for f = 1. It touches where r ≤ ½."""
    centre = math.gamma(dim / 2) / (4**s * math.gamma(1 + s) * math.gamma(dim / 2 + s))
    return "1 - 5*max(1/2 - r, 0)", f"{centre!r} * max(1 - r^2, 0)^s + min(1/4 - r^2, 0)/2"


#: The lowest eigenvalues of (−Δ)^½ + x² on the line are minus the zeros of Ai′ and Ai, in turn.
OSCILLATOR_EIGENVALUES = (1.018792972, 2.338107410, 3.248197582, 4.087949444)


def green_function(s, source):
    """Return u on the unit ball for a unit point source, by Riesz's formula."""
    dim = len(source)
    factor = math.gamma(dim / 2) / (4**s * math.pi ** (dim / 2) * math.gamma(s) ** 2)

    def u(x):
        distances = np.linalg.norm(x - source, axis=1)
        ratio = np.maximum(1 - (x * x).sum(axis=1), 0) * (1 - np.dot(source, source)) / distances**2
        integral = ratio**s / s * special.hyp2f1(dim / 2, s, s + 1, -ratio)
        return factor * distances ** (2 * s - dim) * integral

    return u


def exterior_box_solution(s, start, stop):
    """Return u on (−1, 1) for f = 0 and exterior data that are 1 on (start, stop), with start ≥ 1.

    This is Poisson's formula, by Gauss's rule in log(y − 1).
    """
    lower, upper = np.log([max(start - 1, 1e-20), stop - 1])
    nodes, weights = np.polynomial.legendre.leggauss(160)
    t = np.exp(lower + (upper - lower) * (nodes + 1) / 2)
    weights *= (upper - lower) / 2 * t * (t * (t + 2)) ** -s * math.sin(math.pi * s) / math.pi
    return lambda x: np.maximum(1 - x[:, 0] ** 2, 0) ** s * (1 / (1 - x + t) @ weights)
