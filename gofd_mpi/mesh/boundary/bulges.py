"""Polynomials that carry a mesh's straight edges and triangles onto a curved boundary.

With the barycentric coordinates λ of a facet, and Chebyshev's polynomials T, the point Σ λᵢ xᵢ is
displaced by

    Σ over its edges ab of  λa λb Σⱼ cⱼ Tⱼ(λb − λa)   +   λ₀ λ₁ λ₂ Σᵢⱼ cᵢⱼ Tᵢ(2λ₁ − 1) Tⱼ(2λ₂ − 1).

These are the edge and face modes of hierarchical finite elements. Each vanishes on all the other
edges, so neighbouring facets stay joined whatever their degrees. Nothing here needs MPI.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gofd_mpi.common.rows import sorted_rows, unique_rows
from gofd_mpi.mesh.geometry import chunks

#: This returns the (r, n, D) displacements of r simplices, given by their rows, at n points, given
#: by their barycentric coordinates.
Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A residual above this fraction of the bulge is a shape that the degree is too low for, not noise.
# If larger, wavy edges stay inexact; if smaller, noisy ones get the highest degree in vain.
_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Bulges:
    """The modes of some edges, or of some triangles, which all have the same number m of them.

    Attributes
    ----------
    corners : (k, 2 or 3) array of int
        The ids of each simplex's vertices.
    coefficients : (k, m, D) array
    errors : (k,) array
        The distance by which the polynomial may miss the true boundary.
    """

    corners: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray

    @classmethod
    def straight(cls, corners: np.ndarray, dim: int) -> "Bulges":
        """Return simplices with no modes of their own."""
        return cls(corners, np.zeros((len(corners), 0, dim)), np.zeros(len(corners)))

    @property
    def size(self) -> int:
        """The number of corners of each simplex."""
        return self.corners.shape[1]

    def select(self, rows: np.ndarray) -> "Bulges":
        """Return only these simplices."""
        return Bulges(self.corners[rows], self.coefficients[rows], self.errors[rows])

    def find(self, corners: np.ndarray) -> np.ndarray:
        """Return the row of each simplex, whose corners may be in any order, or else −1."""
        keys, order = self._index
        if not len(keys):
            return np.full(len(corners), -1)
        wanted = _keys(corners)
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, order[places], -1)

    def at(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return one displacement for each row, at these barycentric coordinates of its corners."""
        _, count, dim = self.coefficients.shape
        total = np.zeros((len(rows), dim))
        for chunk in chunks(len(rows)):
            # Unlike a matrix product, this sum rounds alike whatever the other rows are.
            for k, mode in enumerate(modes(weights[chunk], count).T):
                total[chunk] += mode[:, None] * self.coefficients[rows[chunk], k]
        return total

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _keys(self.corners)
        order = np.argsort(keys, kind="stable")
        return keys[order], order


def _keys(corners: np.ndarray) -> np.ndarray:
    """Return each set of corners as one string of bytes, which NumPy can sort and search."""
    return sorted_rows(corners).view(f"S{8 * corners.shape[1]}")[:, 0]


def modes(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` modes of an edge or a triangle, at (n, 2 or 3) coordinates."""
    if not count:
        return np.zeros((len(weights), 0))
    bubble = weights.prod(axis=1, keepdims=True)
    if weights.shape[1] == 2:
        return bubble * chebvander(weights[:, 1] - weights[:, 0], count - 1)
    degree = math.isqrt(2 * count)  # The modes come by total degree, and end before this one.
    first, second = chebvander(2 * weights[:, 1:].T - 1, degree)
    i, j = np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)][:count]).T
    return bubble * first[:, i] * second[:, j]


def faces_in(
    groups: Sequence[Bulges], simplices: np.ndarray
) -> Iterator[tuple[Bulges, np.ndarray, np.ndarray]]:
    """Yield each group with the simplices that have a face in it, and the rows of those faces."""
    for group in groups:
        for face in combinations(range(simplices.shape[1]), group.size):
            rows = group.find(simplices[:, face])
            found = np.flatnonzero(rows >= 0)
            yield group, found, rows[found]


def displacements(
    groups: Sequence[Bulges], simplices: np.ndarray, weights: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, D) displacements at one point of each simplex, and their errors."""
    total = np.zeros((len(simplices), dim))
    errors = np.zeros(len(simplices))
    for group, found, rows in faces_in(groups, simplices):
        is_same = group.corners[rows, :, None] == simplices[found, None]
        total[found] += group.at(rows, (is_same * weights[found, None]).sum(axis=2))
        errors[found] = np.maximum(errors[found], group.errors[rows])
    return total, errors


def beyond_edges(
    edges: Sequence[Bulges],
    triangles: np.ndarray,
    points: np.ndarray,
    surface: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> Sampler:
    """Return the sampler of what a surface adds to triangles whose edges are curved already.

    ``surface(rows, weights, blended)`` returns the true points, given those that the edges' modes
    alone would make.
    """

    def sample(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        corners = triangles[rows]
        blended = weights @ points[corners]
        for group, found, edge in faces_in(edges, corners):
            # There are six ways in which an edge can lie in a triangle.
            first, second = (group.corners[edge].T[:, :, None] == corners[found]).argmax(axis=2)
            for pair in {*zip(first.tolist(), second.tolist(), strict=True)}:
                chosen = (first == pair[0]) & (second == pair[1])
                values = modes(weights[:, pair], group.coefficients.shape[1])
                blended[found[chosen]] += values @ group.coefficients[edge[chosen]]
        return surface(rows, weights, blended) - blended

    return sample


def fit(
    corners: np.ndarray, sample: Sampler, degrees: Sequence[int], tolerance: float
) -> list[Bulges]:
    """Fit each simplex by least squares, with the first of these degrees that meets a tolerance.

    There are more samples than modes, so the greatest residual tells the error. The degree also
    stops rising once it has failed to halve a small residual, which is then the samples' noise.
    """
    groups = []
    rows = np.arange(len(corners))
    last_errors = np.full(len(rows), np.inf)
    for degree in degrees:
        if not len(rows):
            break
        weights, count = _nodes(corners.shape[1], degree)
        basis = modes(weights, count)
        values = sample(rows, weights)
        coefficients = np.linalg.pinv(basis) @ values
        errors = np.linalg.norm(basis @ coefficients - values, axis=2).max(axis=1)
        is_noise = (errors > last_errors / 2) & (errors < _NOISE * abs(values).max(axis=(1, 2)))
        is_open = (errors > tolerance) & ~is_noise & (degree < degrees[-1])
        groups.append(Bulges(corners[rows], coefficients, errors).select(~is_open))
        rows = rows[is_open]
        last_errors = errors[is_open]
    return merged(groups)


def _nodes(size: int, degree: int) -> tuple[np.ndarray, int]:
    """Return the barycentric coordinates of the samples for a degree, and its number of modes."""
    if size == 2:
        count = degree - 1
        samples = count + 2 + count // 4
        t = (1 - np.cos(np.pi * np.arange(1, samples + 1) / (samples + 1))) / 2
        return np.column_stack([1 - t, t]), count
    n = degree + 2
    lattice = np.array([(n - i - j, i, j) for i in range(1, n) for j in range(1, n - i)])
    # Like Chebyshev's points, these crowd towards the edges.
    weights = np.sin(np.pi / 2 * lattice / n) ** 2
    return weights / weights.sum(axis=1, keepdims=True), math.comb(degree - 1, 2)


def merged(groups: Sequence[Bulges]) -> list[Bulges]:
    """Return one group for each kind of simplex and number of modes, with the edges first."""
    kinds: dict[tuple[int, int], list[Bulges]] = {}
    for group in groups:
        if len(group.corners):
            kinds.setdefault((group.size, group.coefficients.shape[1]), []).append(group)
    return [
        Bulges(
            np.concatenate([group.corners for group in kinds[kind]]),
            np.concatenate([group.coefficients for group in kinds[kind]]),
            np.concatenate([group.errors for group in kinds[kind]]),
        )
        for kind in sorted(kinds)
    ]


def distinct(groups: Sequence[Bulges]) -> list[Bulges]:
    """Return the groups `merged`, with only the first copy of each simplex and none collapsed."""
    result = []
    for size in (2, 3):
        alike = [group for group in groups if group.size == size]
        corners = sorted_rows(np.vstack([np.empty((0, size), int), *(b.corners for b in alike)]))
        is_kept = np.zeros(len(corners), bool)
        is_kept[unique_rows(corners)[0]] = True
        is_kept &= (np.diff(corners) > 0).all(axis=1)
        parts = np.split(is_kept, np.cumsum([len(group.corners) for group in alike], dtype=int))
        result += [group.select(part) for group, part in zip(alike, parts, strict=False)]
    return merged(result)
