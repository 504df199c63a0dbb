"""A dense solver on (−1, 1), with linear elements on a graded mesh.

It has nothing in common with the product's method: no lattice, no FFT and no weighted basis.
Functions are arrays of values at all nodes, and are constant beyond each end.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import nnls
from scipy.special import exprel, gamma

from .formulas import evaluate

Feature = tuple[float, float]  # A place that must be a node, and the length of the cells there.
Nonlinear = Callable[[np.ndarray, float], np.ndarray]  # N(u, t), which is NaN beyond a pole.

_INSIDE = slice(1, -1)


class NotConverged(Exception):
    """The reference has no answer, so the case gets no verdict on its accuracy."""


def graded_nodes(
    lower: float, upper: float, features: Iterable[Feature], h: float, growth: float
) -> np.ndarray:
    """Return nodes at most h apart, whose spacing grows like growth × the distance to a feature."""
    places, sizes = np.array([f for f in features if lower <= f[0] <= upper]).T
    nodes = [lower]
    for start, end in pairwise(np.unique([lower, upper, *places])):
        marks = [start]
        while marks[-1] < end:
            marks.append(marks[-1] + min(h, (sizes + growth * abs(marks[-1] - places)).min()))
        # The last mark lies past the end, so spread the excess over all the cells.
        count = np.interp(end, marks, np.arange(len(marks)))
        steps = np.linspace(0, count, int(np.ceil(count)) + 1)
        nodes += [*np.interp(steps[1:-1], np.arange(len(marks)), marks), end]
    return np.array(nodes)


def gauss_rule(nodes: np.ndarray, order: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of Gauss's rule in each cell."""
    z, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(nodes)[:, None] / 2
    return (nodes[:-1, None] + half * (1 + z)).ravel(), (half * weights).ravel()


def stiffness_matrix(nodes: np.ndarray, s: float) -> np.ndarray:
    """Return ∫ φ_i (−Δ)^s φ_j = −∬ φ_i′(x) φ_j′(y) Φ″(x − y).

    With e = 1 − 2s, Φ(d) is d² (|d|^e − 1) / e over π Γ(3 + e) sinc(e/2), also in the limit e = 0.
    The mean of Φ″ over two cells is a second difference of Φ. That cancels where the cells are
    far apart, so there it is a Taylor series about their midpoints.
    """
    e = 1 - 2 * s
    h = np.diff(nodes)
    middles = nodes[:-1] + h / 2

    def power(d: np.ndarray) -> np.ndarray:
        log = np.log(np.where(d > 0, d, 1))
        return log * exprel(e * log)

    d = abs(nodes[:, None] - nodes)
    near = -np.diff(np.diff(d**2 * power(d), axis=0), axis=1) / np.outer(h, h)

    d = abs(middles[:, None] - middles) + np.diag(h)
    a = (h[:, None] / d) ** 2
    b = a.T
    series = (a + b) / 24 + (e - 2) * (e - 3) * ((a**2 + b**2) / 1920 + a * b / 576)
    far = (2 + e) * (1 + e) * (power(d) + (e - 1) * d**e * series) + 3 + e

    means = np.where(np.maximum(a, b) < 30.0**-2, far, near)
    means /= np.pi * gamma(3 + e) * np.sinc(e / 2)
    return -np.diff(np.diff(np.pad(means, 1), axis=0), axis=1)


class Interval:
    """The operator (−Δ)^s + c on a mesh. `coarsening` multiplies the lengths of the cells."""

    def __init__(
        self,
        s: float,
        c: str = "0",
        features: Sequence[Feature] = (),
        h: float = 0.02,
        coarsening: int = 1,
    ) -> None:
        graded = [(x, size * coarsening) for x, size in [(-1, 1e-6), (1, 1e-6), *features]]
        self.nodes = graded_nodes(-1, 1, graded, h * coarsening, 0.22 * coarsening)
        self.points, self.weights = gauss_rule(self.nodes)
        cells = np.searchsorted(self.nodes, self.points) - 1
        right = (self.points - self.nodes[cells]) / np.diff(self.nodes)[cells]
        self._hats = np.stack([1 - right, right]).reshape(2, len(self.nodes) - 1, -1)
        self.matrix = stiffness_matrix(self.nodes, s) + self._gram(c)
        self.mass = self._gram("1")

    def load(self, f: str) -> np.ndarray:
        """Return ∫ f φ_i."""
        left, right = (self._hats * self._weighted(f)).sum(axis=2)
        return np.append(left, 0) + np.append(0, right)

    def solve(self, f: str) -> np.ndarray:
        """Solve the linear problem, which may be indefinite."""
        return np.pad(np.linalg.solve(self.matrix[_INSIDE, _INSIDE], self.load(f)[_INSIDE]), 1)

    def minimise(
        self, f: str, nonlinear: Nonlinear, obstacle: str | None = None, exterior: str = "0"
    ) -> np.ndarray:
        """Solve a monotone problem, by Newton's method with an exact line search on its energy.

        N is lumped at the nodes. The exterior data must be constant beyond each end.
        """
        matrix = self.matrix[_INSIDE]
        load = self.load(f)[_INSIDE]
        lumped = self.load("1")[_INSIDE]
        u = evaluate(exterior, self.nodes)
        bound = None if obstacle is None else evaluate(obstacle, self.nodes)[_INSIDE]
        u[_INSIDE] = 0 if bound is None else np.maximum(bound, 0)

        def gradient(v: np.ndarray) -> np.ndarray:
            return matrix @ v + lumped * nonlinear(v[_INSIDE], 0) - load

        for _ in range(200):
            hessian = matrix[:, _INSIDE] + np.diag(lumped * slope(nonlinear, u[_INSIDE], 0))
            least = None if bound is None else bound - u[_INSIDE]
            step = np.pad(_minimise_quadratic(hessian, gradient(u), least), 1)
            if lumped @ step[_INSIDE] ** 2 <= 1e-14 * (lumped @ u[_INSIDE] ** 2):
                return u
            u = u + _line_minimum(gradient, u, step) * step
        raise NotConverged("Newton's method")

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, and the functions as columns that are orthonormal in L².

        The pencil is inverted, since rounding is relative to the largest eigenvalue, and the tiny
        cells make that of the operator huge.
        """
        matrix = self.matrix[_INSIDE, _INSIDE]
        mass = self.mass[_INSIDE, _INSIDE]
        shift = 1.0
        while True:
            try:
                inverses, vectors = eigh(mass, matrix + shift * mass)
                break
            except np.linalg.LinAlgError:
                shift *= 8
        kept = np.flatnonzero(inverses > 1e-13 * inverses[-1])[::-1]
        functions = np.pad(vectors[:, kept] / np.sqrt(inverses[kept]), [(1, 1), (0, 0)])
        return 1 / inverses[kept] - shift, functions

    def evolve_linear(
        self, u0: str, t_end: float, f: str = "0", rate: str = "0", times: Sequence[float] = ()
    ) -> np.ndarray:
        """Solve u_t + A u = rate(T) f(X) by Duhamel's formula. The rate may jump at `times`."""
        values, functions = self.modes()
        features = [(0, 1e-20), (t_end, 1e-7 * t_end), *((t, t_end) for t in times)]
        t, weights = gauss_rule(graded_nodes(0, t_end, features, t_end / 40, 0.5))
        response = np.exp(-np.outer(values, t_end - t)) @ (weights * evaluate(rate, t, T=t))
        start = np.exp(-values * t_end) * (self.load(u0) @ functions)
        return functions @ (start + response * (self.load(f) @ functions))

    def evolve(
        self, u0: str, f: str, nonlinear: Nonlinear, times: Sequence[float], smallest: float = 1e-3
    ) -> np.ndarray:
        """Solve u_t + A u + N = f for a continuous u0, with SciPy's BDF.

        It restarts at each of the `times`, of which the last is the end. Values down to `smallest`
        keep their relative accuracy.
        """
        mass = self.mass[_INSIDE, _INSIDE]
        operator = np.linalg.solve(mass, self.matrix[_INSIDE, _INSIDE])
        source = np.linalg.solve(mass, self.load(f)[_INSIDE])
        u = evaluate(u0, self.nodes)[_INSIDE]
        for start, end in pairwise([0, *times]):
            middle = (start + end) / 2  # N depends on t only through jumps at the times.
            result = solve_ivp(
                lambda _, v, t=middle: source - operator @ v - nonlinear(v, t),
                (0, end - start),
                u,
                method="BDF",
                jac=lambda _, v, t=middle: -operator - np.diag(slope(nonlinear, v, t)),
                rtol=1e-5,
                atol=1e-5 * smallest,
                first_step=1e-3 / max(abs(slope(nonlinear, u, middle)).max(), 1e6),
            )
            if not result.success:
                raise NotConverged(result.message)
            u = result.y[:, -1]
        return np.pad(u, 1)

    def _weighted(self, formula: str) -> np.ndarray:
        return (self.weights * evaluate(formula, self.points)).reshape(self._hats.shape[1:])

    def _gram(self, c: str) -> np.ndarray:
        local = np.einsum("icq,jcq,cq->ijc", self._hats, self._hats, self._weighted(c))
        diagonal = np.append(local[0, 0], 0) + np.append(0, local[1, 1])
        return np.diag(diagonal) + np.diag(local[0, 1], 1) + np.diag(local[0, 1], -1)


def slope(nonlinear: Nonlinear, u: np.ndarray, t: float) -> np.ndarray:
    """Return ∂N/∂u by a central difference, or 0 where that is not finite."""
    step = 1e-7 * abs(u) + 1e-10
    quotient = (nonlinear(u + step, t) - nonlinear(u - step, t)) / (2 * step)
    return np.where(np.isfinite(quotient), quotient, 0)


def _minimise_quadratic(
    hessian: np.ndarray, gradient: np.ndarray, least: np.ndarray | None
) -> np.ndarray:
    """Minimise x·Hx/2 + g·x over x ≥ least, as a non-negative least-squares problem."""
    scale = np.diag(hessian) ** -0.5
    scaled = hessian * np.outer(scale, scale)
    if least is None:
        return -scale * np.linalg.solve(scaled, scale * gradient)
    factor = cholesky(scaled)
    target = solve_triangular(factor, -scale * (gradient + hessian @ least), trans="T")
    return least + scale * nnls(factor, target, maxiter=30 * len(least))[0]


def _line_minimum(
    gradient: Callable[[np.ndarray], np.ndarray], u: np.ndarray, step: np.ndarray
) -> float:
    """Return the length in (0, 1] at which a convex energy is least, by bisection."""

    def descends(length: float) -> bool:
        with np.errstate(all="ignore"):
            return bool(gradient(u + length * step) @ step[_INSIDE] <= 0)  # False for NaN.

    lower = 1.0
    while not descends(lower):
        lower /= 2
        if lower < 1e-30:
            raise NotConverged("the line search")
    upper = min(2 * lower, 1.0)
    for _ in range(8):
        middle = (lower + upper) / 2
        lower, upper = (middle, upper) if descends(middle) else (lower, middle)
    return lower
