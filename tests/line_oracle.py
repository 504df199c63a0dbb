"""An independent solver on (−1, 1): linear elements, graded towards the ends and given points.

The form is a(u, v) = C ∫∫ u′(x) v′(y) |x − y|^(1−2s), with a logarithm at s = ½. With the default
grading, u is good to about 2e-5 in L², and to a third of that with `growth` halved.
"""

import itertools
import math

import numpy as np
from scipy import linalg

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2
HATS = np.array([1 - NODES, NODES])


class Line:
    """A mesh with vertices on the `breaks`, whose cells grow from the size `finest` there."""

    def __init__(self, s, breaks=(), finest=1e-8, growth=0.1):
        ends = np.r_[-1, sorted(breaks), 1]
        points = [ends]
        for a, b in itertools.pairwise(ends):
            steps = [finest]
            while steps[-1] < (b - a) / 2:
                steps.append(steps[-1] + min(max(growth * steps[-1], finest), growth / 20))
            half = np.array(steps) / steps[-1] * (b - a) / 2
            points += [a + half, b - half[:-1]]
        self.x = np.sort(np.concatenate(points))
        self.h = np.diff(self.x)
        self.points = self.x[:-1, None] + self.h[:, None] * NODES
        self.stiffness = np.diff(np.diff(self._kernel_means(s), axis=0), axis=1)

    def _kernel_means(self, s):
        """Return the kernel's mean on each pair of cells."""
        p = 1 - 2 * s
        factor = -1 / (2 * math.gamma(2 - 2 * s) * math.sin(math.pi * p / 2) / p) if p else 0
        factor = factor or -1 / math.pi

        def kernel(r):
            return r**p / p if p else np.log(r)

        def twice_integrated(r):
            r = np.maximum(abs(r), 1e-300)
            return r**2 * (kernel(r) / ((p + 1) * (p + 2)) if p else (kernel(r) - 1.5) / 2)

        x, h = self.x, self.h
        means = sum(
            v * w * kernel(np.maximum(abs(a[:, None] - b), 1e-300))
            for a, v in zip(self.points.T, WEIGHTS, strict=True)
            for b, w in zip(self.points.T, WEIGHTS, strict=True)
        )
        # The closed form suffers from cancellation on distant cells, and quadrature on near ones.
        i, j = np.nonzero(abs(x[:-1, None] - x[:-1]) < 20 * np.maximum(h[:, None], h))
        corners = ((1, 0, 1), (0, 1, 1), (0, 0, -1), (1, 1, -1))
        exact = sum(sign * twice_integrated(x[i + a] - x[j + b]) for a, b, sign in corners)
        means[i, j] = exact / (h[i] * h[j])
        return factor * means

    def load(self, values):
        by_end = (values * WEIGHTS * self.h[:, None]) @ HATS.T
        return by_end[1:, 0] + by_end[:-1, 1]

    def mass(self, values):
        cells = np.einsum("cq,aq,bq->abc", values * WEIGHTS * self.h[:, None], HATS, HATS)
        beside = np.diag(cells[0, 1, 1:-1], 1)
        return np.diag(cells[0, 0, 1:] + cells[1, 1, :-1]) + beside + beside.T

    def function(self, u):
        return lambda x: np.interp(np.ravel(x), self.x, np.pad(u, 1))

    def solve(self, f=np.ones_like, c=np.zeros_like, nonlinear=None, obstacle=None):
        """Return u as a function, by Newton's method with an active set. All data are callables."""
        x = self.points
        linear = self.stiffness + self.mass(c(x))
        bounds = obstacle(self.x[1:-1]) if obstacle else np.full(len(linear), -np.inf)
        u = np.zeros(len(linear))
        for _ in range(200):
            matrix, residual = linear, linear @ u - self.load(f(x))
            if nonlinear:
                values = nonlinear(x, self.function(u)(x).reshape(x.shape) + 1e-30j)
                matrix = linear + self.mass(values.imag * 1e30)
                residual += self.load(values.real)
            is_free = residual <= abs(np.diag(matrix)) * (u - bounds)
            step = np.where(is_free, 0, bounds - u)
            right = -(residual + matrix @ step)[is_free]
            step[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], right)
            u += step
            if abs(step).max() < 1e-7 * abs(u).max() or not (nonlinear or obstacle):
                return self.function(u)
        raise AssertionError("no convergence")

    def eigenvalues(self, c, count=1):
        """Return the lowest eigenvalues, by those of a shifted inverse, which is well scaled."""
        values = c(self.points)
        shifted = self.stiffness + self.mass(values - values.min())
        last = len(shifted) - 1
        mass = self.mass(np.ones_like(values))
        inverses = linalg.eigvalsh(mass, shifted, subset_by_index=[last + 1 - count, last])
        return 1 / inverses[::-1] + values.min()
