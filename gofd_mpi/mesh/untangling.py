"""Extend the moves of some vertices to the others, so that no cell is inverted or flattened.

Let a cell of quality q keep the fraction D of its measure, and S of the sum of its squared edges.
The moves minimise

    Σ_K (1 + S) / (q χ(D)),    χ(D) = (D + √(D² + ε²)) / 2.

For ε = 0 a term is about the inverse of the cell's new quality, and so a barrier against inversion.
With ε > 0 it is finite for inverted cells too, and ε falls as they unfold. All this is on one rank.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np

from gofd_mpi.mesh.geometry import qualities, scaled_gradients, signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.sliding import free_directions

# ε starts at the worst cell's −D, or at the first of these, and ends at the second. A smaller one
# makes the barrier so steep that steps are short, and a larger one leaves cells inverted.
_FIRST_EPSILON = 0.3
_LAST_EPSILON = 0.01
# ε is halved once a step lowers the sum by less than this fraction. If larger, ε falls before the
# cells have unfolded; if smaller, steps are spent on negligible gains.
_MIN_GAIN = 3e-3
_MAX_STEPS = 60  # More are spent on cells that cannot be unfolded.
_STEP_LENGTHS = 0.5 ** np.arange(-1, 8)
# Larger systems get this many steps of CG, which are inexact, but whose cost grows only linearly.
_MAX_DIRECT = 3000
_CG_STEPS = 100


def untangled(mesh: LocalMesh, moves: np.ndarray, is_free: np.ndarray, enough: float) -> np.ndarray:
    """Return the (n, d) moves, with better ones for the free vertices.

    Those on the boundary slide along flat faces and straight edges. The search is skipped if a
    linear solve leaves each cell `enough` of its measure.
    """
    lengths, axes = np.linalg.eigh(free_directions(mesh))
    vertex, axis = np.nonzero((lengths > 0.5) & is_free[:, None])
    if not len(vertex):
        return moves
    # Each unknown moves one vertex along one direction.
    coordinates = mesh.dim * vertex[:, None] + np.arange(mesh.dim)
    directions = _rows(axes[vertex, :, axis], coordinates, moves.size)
    energy = _Energy(mesh.points, mesh.cells[np.isin(mesh.cells, vertex).any(axis=1)])

    # The harmonic extension shifts a stack of thin cells as one, and often suffices.
    laplacian = energy.laplacian()
    load = -(directions @ (laplacian @ moves.ravel()))
    change = directions.T @ _solved(directions @ laplacian @ directions.T, load)
    moves = max(moves, moves + change.reshape(moves.shape), key=lambda x: energy.kept(x).min())
    if energy.kept(moves).min() >= enough:
        return moves

    epsilon = max(-energy.kept(moves).min(), _FIRST_EPSILON)
    for _ in range(_MAX_STEPS):
        slope, hessian = energy.derivatives(moves, epsilon)
        step = directions.T @ _solved(directions @ hessian @ directions.T, -(directions @ slope))
        trials = [moves + length * step.reshape(moves.shape) for length in _STEP_LENGTHS]
        values = np.array([energy.value(trial, epsilon) for trial in trials])
        gain = 1 - values.min() / energy.value(moves, epsilon)
        if gain > 0:
            moves = trials[values.argmin()]
        if not gain > _MIN_GAIN:
            epsilon /= 2
            # Once every D is well above ε, a smaller one would change little.
            if epsilon < max(_LAST_EPSILON, energy.kept(moves).min() / 2):
                break
    return moves


class _Energy:
    """The sum that is minimised, as a function of the (n, d) moves and of ε."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._points = points - points[0]
        self._cells = cells
        self._measures = signed_measures(self._points, cells)
        self._weights = 1 / qualities(self._points, cells)
        ends = cells[:, list(combinations(range(cells.shape[1]), 2))].reshape(-1, 2)
        self._edges = _rows(np.tile([1.0, -1.0], (len(ends), 1)), ends, len(points))
        self._first_squares = self._squares(self._points)

    def kept(self, moves: np.ndarray) -> np.ndarray:
        """Return D for each cell."""
        return signed_measures(self._points + moves, self._cells) / self._measures

    def laplacian(self) -> Any:
        """Return the matrix of ∫ |∇m|², for linear elements on the cells before they move."""
        from scipy import sparse

        count, dim = self._points.shape
        gradients, determinants = scaled_gradients(self._points[self._cells].T)
        values = (gradients / np.sqrt(abs(determinants))).transpose(2, 0, 1).reshape(-1, dim + 1)
        gradient = _rows(values, self._cells.repeat(dim, axis=0), count)
        return sparse.kron(gradient.T @ gradient, sparse.identity(dim), format="csr")

    def value(self, moves: np.ndarray, epsilon: float) -> float:
        """Return the sum."""
        stretches = self._squares(self._points + moves) / self._first_squares
        return (self._weights * (1 + stretches) / _chi(self.kept(moves), epsilon)).sum()

    def derivatives(self, moves: np.ndarray, epsilon: float) -> tuple[np.ndarray, Any]:
        """Return the gradient, and the positive definite terms of the Hessian."""
        from scipy import sparse

        points = self._points + moves
        dim = points.shape[1]
        kept = self.kept(moves)
        factors = self._weights / _chi(kept, epsilon)
        terms = factors * (1 + self._squares(points) / self._first_squares)

        springs = (2 * factors / self._first_squares).repeat(self._edges.shape[0] // len(kept))
        laplacian = self._edges.T @ sparse.diags(springs) @ self._edges
        # These are the derivatives of log χ(D), as χ′ / χ = 1 / √(D² + ε²).
        changes = scaled_gradients(points[self._cells].T)[0]
        changes /= math.factorial(dim) * self._measures * np.hypot(kept, epsilon)
        coordinates = dim * self._cells[:, :, None] + np.arange(dim)
        jacobian = _rows(changes.T, coordinates, points.size)
        slope = (laplacian @ points).ravel() - jacobian.T @ terms
        hessian = jacobian.T @ sparse.diags(2 * terms) @ jacobian
        return slope, hessian + sparse.kron(laplacian, sparse.identity(dim), format="csr")

    def _squares(self, points: np.ndarray) -> np.ndarray:
        return ((self._edges @ points) ** 2).reshape(len(self._cells), -1).sum(axis=1)


def _chi(kept: np.ndarray, epsilon: float) -> np.ndarray:
    total = np.hypot(kept, epsilon) + abs(kept)
    return np.where(kept > 0, total, epsilon**2 / total) / 2  # Neither form cancels.


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> Any:
    """Return the sparse matrix whose row k has ``values[k]`` in ``columns[k]``."""
    from scipy.sparse import csr_matrix

    starts = np.arange(len(values) + 1) * values[0].size
    return csr_matrix((values.ravel(), columns.ravel(), starts), (len(values), width))


def _solved(matrix: Any, load: np.ndarray) -> np.ndarray:
    """Return the solution of a sparse positive definite system, or a step towards it."""
    from scipy.sparse import diags, linalg

    if len(load) <= _MAX_DIRECT:
        return linalg.spsolve(matrix.tocsc(), load)
    return linalg.cg(matrix, load, M=diags(1 / matrix.diagonal()), maxiter=_CG_STEPS, atol=0)[0]
