"""Quadrature rules, subdivisions and interpolants on a simplex, in barycentric coordinates."""

from functools import cache
from itertools import combinations

import numpy as np

from gofd_mpi.mesh.function import quintic_rule

#: The number of scattered (quasi-Monte Carlo) rules, a prime. With few, many pieces share a rule
#: and their errors no longer cancel; more only enlarge the table.
VARIANTS = 1021

#: Each child is given by its corners, which are the midpoints of these pairs of the parent's. In
#: 3D this is Bey's order, under which the shapes do not degenerate.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


@cache
def children(dim: int) -> np.ndarray:
    """Return the corners of the 2^d children of a simplex, indexed [child, corner, coordinate]."""
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[dim]]
    return np.eye(dim + 1)[np.array(pairs)].mean(axis=2)


@cache
def gauss_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (q, d + 1) points and the (q,) weights of a rule of degree 5."""
    return quintic_rule(dim + 1)


@cache
def all_rules(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of `VARIANTS` scattered rules, and then of the Gauss rule.

    The scattered rules are equally weighted runs of a low-discrepancy sequence, and on average
    unbiased. So their errors on many simplices cancel, even along a jump that cuts all alike.
    """
    points, weights = gauss_rule(dim)
    scattered = scatter(dim, VARIANTS * len(weights)).reshape(VARIANTS, *points.shape)
    equal = np.full((VARIANTS, len(weights)), 1 / len(weights))
    return np.concatenate([scattered, points[None]]), np.concatenate([equal, weights[None]])


@cache
def scatter(dim: int, count: int) -> np.ndarray:
    """Return (count, d + 1) points of a low-discrepancy sequence in the simplex."""
    return np.diff(np.sort(scatter_in_cube(dim, count), axis=1), axis=1, prepend=0, append=1)


def scatter_in_cube(dim: int, count: int) -> np.ndarray:
    """Return (count, d) points of a low-discrepancy sequence in the unit cube."""
    # The steps of this Kronecker sequence are powers of the root of x^(d + 1) = x + 1.
    root = max(np.roots([1, *[0] * (dim - 1), -1, -1]).real)
    return (0.3 + np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, dim + 1)) % 1


@cache
def quadratic_nodes(dim: int) -> np.ndarray:
    """Return the corners, and then the midpoints of the edges."""
    corners = np.eye(dim + 1)
    return np.array([*corners, *((a + b) / 2 for a, b in combinations(corners, 2))])


def quadratic_shapes(points: np.ndarray) -> np.ndarray:
    """Return the P2 Lagrange basis of the `quadratic_nodes`, at (..., d + 1) points."""
    first, second = np.triu_indices(points.shape[-1], 1)
    edges = 4 * points[..., first] * points[..., second]
    return np.concatenate([points * (2 * points - 1), edges], axis=-1)
