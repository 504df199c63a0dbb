"""Local means at lattice points, which conserve the integral of a non-smooth function."""

import math
from collections.abc import Callable
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.integration.adaptive import Region, integrate
from gofd_mpi.integration.gauges import Gauge
from gofd_mpi.parallel.memory import Reserve
from gofd_mpi.parallel.runtime import MPI

# The bound on each simplex's error may be this multiple of the accuracy, since it is seldom reached
# and the errors cancel. If larger, the means are noisy; if smaller, the budget runs out sooner.
_SLACK = 50
# Where |f| is below this times its typical magnitude, the tolerance is absolute, since many such
# errors cancel. Larger values lose accuracy on low jumps, and smaller ones cost pieces.
_LENIENCE = 10
# The budget of one integration is _PIECES + _PIECES_PER_SIMPLEX · simplices. It bounds the time,
# and the tolerance is missed if it is too small.
_PIECES = 2**18
_PIECES_PER_SIMPLEX = 16


class Means(NamedTuple):
    """The (n,) means of a function, and the estimated error of their sum."""

    values: np.ndarray
    error: float


def hat_means(
    gauge: Gauge,
    points: np.ndarray,
    steps: np.ndarray,
    scale: float,
    reserve: Reserve,
    accuracy: float,
) -> Means:
    """Return ∫ f φ_i / ∫ φ_i, for the hat functions φ_i of some lattice points.

    The hat functions are those of the Kuhn triangulation, and conserve the first moments of f as
    well as its integral. The rows of `steps` span the lattice, and `scale` is the typical
    magnitude of f. The sum is to have about the relative `accuracy`. This does not communicate.
    """
    own = _indices(points, steps)
    moments, error = _star_moments(gauge, points[0], own, steps, scale, reserve, accuracy)
    return Means(moments.sum(axis=(1, 2, 3)), error)


def quadratic_means(
    gauge: Gauge,
    points: np.ndarray,
    steps: np.ndarray,
    scale: float,
    reserve: Reserve,
    accuracy: float,
) -> Means:
    """Return means like `hat_means` that conserve the second moments too. They reach two steps.

    A weight W differs from its linear interpolant by −½ Σ λ_a λ_b (e·∇)² W, over the edges e from a
    to b. Second differences of W along each edge turn that into changes of the means.
    """
    dim = points.shape[1]
    simplices = _simplices(dim)
    edges = simplices[:, None] - simplices[:, :, None]
    directions = np.unique(edges.reshape(-1, dim), axis=0)  # The middle one is 0.
    around = _indices(points, steps) + directions[:, None]
    own, place = np.unique(around.reshape(-1, dim), axis=0, return_inverse=True)
    place = place.reshape(len(directions), len(points))
    moments, error = _star_moments(gauge, points[0], own, steps, scale, reserve, accuracy)
    centres = place[len(directions) // 2]
    means = moments[centres].sum(axis=(1, 2, 3))
    for direction, neighbours in zip(directions, place, strict=True):
        along = moments[:, (edges == direction).all(axis=3)].sum(axis=1)
        means -= (along[neighbours] - along[centres]) / 4
    return Means(means, error)


def _indices(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the lattice coordinates of points, counted from the first."""
    return np.rint((points - points[0]) @ np.linalg.inv(steps)).astype(int)


def _star_moments(
    gauge: Gauge,
    origin: np.ndarray,
    own: np.ndarray,
    steps: np.ndarray,
    scale: float,
    reserve: Reserve,
    accuracy: float,
) -> tuple[np.ndarray, float]:
    """Return ∫ f λ_a λ_b by [point, shape, a, b] with the point at corner a, and the error."""
    dim = len(origin)
    inverse = np.linalg.inv(steps)
    simplices = _simplices(dim)
    # Neighbouring points share simplices, which are identified by their lowest corner and shape.
    origins = own[:, None, None] - simplices
    shapes = np.broadcast_to(np.arange(len(simplices))[:, None], origins.shape[:3])
    sizes = (*(np.ptp(own, axis=0) + 2), len(simplices))
    offsets = (origins - own.min(axis=0) + 1).reshape(-1, dim)
    labels = np.ravel_multi_index((*offsets.T, shapes.ravel()), sizes)
    _, first, place = np.unique(labels, return_index=True, return_inverse=True)
    origins = origins.reshape(-1, dim)[first]
    shape = shapes.ravel()[first]

    corners = origin + (origins[:, None] + simplices[shape]) @ steps
    # The seeds depend only on position, and so not on which points this rank has. The irrational
    # shift keeps the argument of floor away from the integers.
    keys = shape.astype(np.uint64)
    for column in np.floor(corners[:, 0] @ inverse + 1 / math.pi).astype(int).T:
        keys = scramble(keys + column.astype(np.uint64))
    measures = np.full(len(keys), 1 / len(simplices))
    delta = np.ones(corners.shape[:2])
    tolerances = np.full(len(keys), _SLACK * accuracy)
    region = Region(corners, measures, delta, 0.0, keys, tolerances)
    budget = _PIECES + _PIECES_PER_SIMPLEX * len(keys)
    found = integrate(MPI.COMM_SELF, gauge, region, _LENIENCE * scale, 0.0, budget, reserve)
    return found.moments[place.reshape(len(own), -1, dim + 1), range(dim + 1)], found.error


def range_around(
    values: Callable[[np.ndarray], np.ndarray], points: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimum and maximum finite value at the neighbours of some lattice points."""
    offsets = np.array([step for step in product((-1, 0, 1), repeat=len(steps)) if any(step)])
    found = values(points[:, None] + offsets @ steps)
    is_finite = np.isfinite(found)
    minimum = found.min(axis=1, initial=np.inf, where=is_finite)
    maximum = found.max(axis=1, initial=-np.inf, where=is_finite)
    return minimum, maximum


@cache
def _simplices(dim: int) -> np.ndarray:
    """Return Kuhn's simplices of the unit cube, indexed [simplex, corner, axis]."""
    edges = np.eye(dim, dtype=int)[np.array(list(permutations(range(dim))))]
    return np.pad(edges, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
