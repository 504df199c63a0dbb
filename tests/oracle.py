"""An independent solver for m(−Δ) u = f on a union of boxes, with u = 0 outside.

It shares no code with the package. Its tensor-product hp elements are graded geometrically towards
every edge, on a box a million times the domain's size. The Laplacian of each axis is diagonalised,
the symbol is applied to the sums of the eigenvalues, and the form is restricted to the domain.

In 2D the defaults give ∫u to about 1e-8 and u to about 2e-6 in L². Raise `layers` and `degree` to
check. Boxes must overlap where they meet.
"""

from functools import cache, reduce

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dgejsv

LSHAPE = [[(-1, 1), (-1, 0)], [(-1, 0), (-1, 1)]]

GRADING = 0.25  # Each element is this much smaller than its neighbour, towards an edge.
POINTS_AT_ONCE = 2**13


class Axis:
    """Continuous elements on a line, graded towards each of the `breaks`."""

    def __init__(self, breaks, layers, degree, far):
        self.breaks = breaks
        self.degree = degree
        towards_end = np.append(GRADING ** np.arange(layers) * (1 - GRADING), GRADING**layers)
        segment = np.concatenate([towards_end[::-1], towards_end]) / 2
        growing = GRADING ** -np.arange(far) * (1 / GRADING - 1)
        outside = np.concatenate([towards_end[::-1], growing]) * np.ptp(breaks) / 2
        self.widths = np.concatenate([segment * length for length in np.diff(breaks)])
        self.edges = breaks[0] + np.append(0, np.cumsum(self.widths))
        self.per_segment = len(segment) * degree
        self.first = len(outside) * degree
        self.size = len(self.widths) * degree + 1

        # The shape functions, in Legendre coefficients: two hats and the integrated polynomials.
        self.shapes = np.zeros((degree + 1, degree + 1))
        self.shapes[:2, 0] = 0.5, -0.5
        self.shapes[:2, degree] = 0.5, 0.5
        for k in range(1, degree):
            self.shapes[k + 1, k] = 1
            self.shapes[k - 1, k] = -1
        self._assemble(np.concatenate([outside[::-1], self.widths, outside]))

        free = np.arange(1, len(self.mass) - 1)
        self.eigenvalues, modes = self._diagonalise(free)
        self.to_modes = modes.T @ self.mass[free, self.first : self.first + self.size]
        self._spectra = {}

    def between(self, low, high):
        """Return the unknowns strictly between two breaks."""
        start, stop = (self.breaks.index(x) * self.per_segment for x in (low, high))
        return np.arange(start + 1, stop)

    def spectrum(self, low, high):
        """Return the eigenpairs of the Dirichlet Laplacian between two breaks."""
        if (low, high) not in self._spectra:
            self._spectra[low, high] = self._diagonalise(self.first + self.between(low, high))
        return self._spectra[low, high]

    def basis_at(self, x):
        """Return the unknowns of each point's element, and their shape functions there."""
        element = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.widths) - 1)
        local = 2 * (x - self.edges[element]) / self.widths[element] - 1
        values = legendre.legvander(local.clip(-1, 1), self.degree) @ self.shapes
        return element[:, None] * self.degree + np.arange(self.degree + 1), values

    def quadrature(self):
        """Return Gauss points, and the matrix that integrates values there against the basis."""
        nodes, weights = legendre.leggauss(self.degree + 4)
        half = self.widths[:, None] / 2
        points = (self.edges[:-1, None] + half * (nodes + 1)).ravel()
        table = np.zeros((len(points), self.size))
        np.put_along_axis(table, *self.basis_at(points), axis=1)
        return points, table.T * (half * weights).ravel()

    def _assemble(self, widths):
        """Set the mass matrix, and the factor `slope` of the stiffness matrix slopeᵀ slope."""
        degree = self.degree
        norms = np.sqrt(2 / (2 * np.arange(degree + 1) + 1))[:, None]
        values = norms * self.shapes
        slopes = norms[:-1] * legendre.legder(self.shapes)
        size = len(widths) * degree + 1
        self.mass = np.zeros((size, size))
        self.slope = np.zeros((size - 1, size))
        for k, width in enumerate(widths):
            own = slice(k * degree, (k + 1) * degree + 1)
            self.mass[own, own] += width / 2 * values.T @ values
            self.slope[k * degree : (k + 1) * degree, own] = np.sqrt(2 / width) * slopes

    def _diagonalise(self, unknowns):
        """Return the Laplacian's eigenpairs on these unknowns. Jacobi's SVD keeps small ones."""
        mass = self.mass[np.ix_(unknowns, unknowns)]
        scale = np.sqrt(np.diag(mass))
        factor = cholesky(mass / np.outer(scale, scale))
        slope = self.slope[:, unknowns]
        slope = slope[abs(slope).sum(axis=1) > 0] / scale
        matrix = solve_triangular(factor, slope.T, trans="T").T
        singular, _, vectors, work, _, info = dgejsv(matrix, joba=2, jobu=0, jobv=0, jobr=0)
        assert info == 0
        modes = solve_triangular(factor, vectors) / scale[:, None]
        return (singular * work[0] / work[1]) ** 2, modes


_axis = cache(Axis)


def along_axes(matrices, array):
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


class Oracle:
    """`boxes` lists one (low, high) pair for each axis of each box, and `symbol` takes |ξ|².

    f may jump along the edges of the boxes, so a box inside the others marks such a place.
    """

    def __init__(self, boxes, symbol, layers=12, degree=8, far=11):
        breaks = [tuple(sorted(set(np.ravel(pairs)))) for pairs in zip(*boxes, strict=True)]
        self.axes = [_axis(own, layers, degree, far) for own in breaks]
        self.symbol = symbol(reduce(np.add.outer, [axis.eigenvalues for axis in self.axes]))
        self.mask = np.zeros([axis.size for axis in self.axes])
        self.blocks = []
        for box in boxes:
            sides = list(zip(self.axes, box, strict=True))
            index = np.ix_(*(axis.between(*pair) for axis, pair in sides))
            values, modes = zip(*(axis.spectrum(*pair) for axis, pair in sides), strict=True)
            self.mask[index] = 1
            self.blocks.append((index, modes, symbol(reduce(np.add.outer, values))))

    def solve(self, f=lambda *x: 1.0, rtol=1e-8):
        """Return the solution for an f(x, y, …) that is smooth between the boxes' edges."""
        x = self._invert(self._load(f), rtol)
        return Function(self.axes, x, np.vdot(self._load(lambda *x: 1.0), x))

    def lowest_eigenvalue(self, rtol=1e-8):
        """Return it by inverse iteration."""
        load = self._load(lambda *x: 1.0)
        value = np.inf
        while True:
            x = self._invert(load, rtol**0.5)
            load = self._filtered(x, 1.0)
            norm = np.vdot(x, load)
            last = value
            value = np.vdot(x, self._filtered(x, self.symbol)) / norm
            load /= np.sqrt(norm)
            if last - value < rtol * value:
                return value

    def _invert(self, residual, rtol):
        """Solve by preconditioned conjugate gradients."""
        x = 0 * residual
        direction = self._precondition(residual)
        start = product = np.vdot(residual, direction)
        for _ in range(500):
            image = self._filtered(direction, self.symbol)
            step = product / np.vdot(direction, image)
            x = x + step * direction
            residual = residual - step * image
            update = self._precondition(residual)
            last = product
            product = np.vdot(residual, update)
            if product < rtol**2 * start:
                return x
            direction = update + product / last * direction
        raise RuntimeError("conjugate gradients did not converge")

    def _filtered(self, x, factors):
        to_modes = [axis.to_modes for axis in self.axes]
        return self.mask * along_axes([m.T for m in to_modes], factors * along_axes(to_modes, x))

    def _precondition(self, residual):
        """Sum the inverses of the spectral operator on each box."""
        result = np.zeros_like(residual)
        for index, modes, symbol in self.blocks:
            in_modes = along_axes([m.T for m in modes], residual[index])
            result[index] += along_axes(modes, in_modes / symbol)
        return result

    def _load(self, f):
        points, tests = zip(*(axis.quadrature() for axis in self.axes), strict=True)
        grid = np.meshgrid(*points, indexing="ij", sparse=True)
        return self.mask * along_axes(tests, f(*grid) + 0 * sum(grid))


class Function:
    """A solution, which can be called on (n, d) points."""

    def __init__(self, axes, coefficients, integral):
        self.axes = axes
        self.coefficients = coefficients
        self.integral = integral

    def __call__(self, points):
        points = np.asarray(points, float)
        chunks = np.array_split(points, 1 + len(points) // POINTS_AT_ONCE)
        return np.concatenate([self._values(chunk) for chunk in chunks])

    def _values(self, points):
        bases = [axis.basis_at(x) for axis, x in zip(self.axes, points.T, strict=True)]
        shape = [axis.degree + 1 for axis in self.axes]
        windows = np.lib.stride_tricks.sliding_window_view(self.coefficients, shape)
        values = windows[tuple(unknowns[:, 0] for unknowns, _ in bases)]
        for _, table in bases:
            values = np.einsum("ni...,ni->n...", values, table)
        return values


def riesz(s):
    """Return the symbol of the fractional Laplacian."""
    return lambda squared_frequency: squared_frequency**s
