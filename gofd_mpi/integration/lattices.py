"""Values at the points of a lattice that keep the mass of a rough function between them."""

import math
from collections.abc import Callable
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.integration.adaptive import Region, integrate
from gofd_mpi.integration.gauges import Gauge
from gofd_mpi.parallel.runtime import MPI

# All are matters of taste.
_TOLERANCE = 0.005  # This is the relative error allowed on each simplex.
_LENIENCE = 10  # Values below so many times the usual size may err more, since their errors cancel.
# The budget of one integration has these two parts.
_PIECES = 2**18
_PIECES_PER_SIMPLEX = 16


class Means(NamedTuple):
    """The (n,) means of a function, and the estimated error of their sum."""

    values: np.ndarray
    error: float


def hat_means(gauge: Gauge, points: np.ndarray, steps: np.ndarray, scale: float) -> Means:
    """Return the means of a function against the hat functions of some points of a lattice.

    The rows of `steps` span the lattice. The function's usual size is `scale`. The hat functions
    keep a peak's centre as well as its mass. This does not communicate.
    """
    dim = points.shape[1]
    inverse = np.linalg.inv(steps)
    own = np.rint((points - points[0]) @ inverse).astype(int)
    simplices = _simplices(dim)
    # A simplex is named by its least corner and its shape.
    least = own[:, None, None] - simplices
    shapes = np.broadcast_to(np.arange(len(simplices))[:, None], least.shape[:3])
    sizes = (*(np.ptp(own, axis=0) + 2), len(simplices))
    columns = *(least - own.min(axis=0) + 1).reshape(-1, dim).T, shapes.ravel()
    _, first, place = np.unique(np.ravel_multi_index(columns, sizes), True, True)
    least = least.reshape(-1, dim)[first]
    shape = shapes.ravel()[first]

    corners = points[0] + (least[:, None] + simplices[shape]) @ steps
    keys = shape.astype(np.uint64)
    for column in np.floor(corners[:, 0] @ inverse + 1 / math.pi).astype(int).T:
        keys = scramble(keys + column.astype(np.uint64))
    measures = np.full(len(keys), 1 / len(simplices))
    delta = np.ones(corners.shape[:2])
    region = Region(corners, measures, delta, 0.0, keys, np.full(len(keys), _TOLERANCE))
    budget = _PIECES + _PIECES_PER_SIMPLEX * len(keys)
    found = integrate(MPI.COMM_SELF, gauge, region, _LENIENCE * scale, 0.0, budget)
    by_corner = found.moments.sum(axis=2)[place.reshape(len(points), -1, dim + 1), range(dim + 1)]
    return Means(by_corner.sum(axis=(1, 2)), found.error)


def range_around(
    values: Callable[[np.ndarray], np.ndarray], points: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest finite value at the neighbours of points of a lattice."""
    offsets = np.array([step for step in product((-1, 0, 1), repeat=len(steps)) if any(step)])
    found = values(points[:, None] + offsets @ steps)
    is_finite = np.isfinite(found)
    return found.min(1, initial=np.inf, where=is_finite), found.max(
        1, initial=-np.inf, where=is_finite
    )


@cache
def _simplices(dim: int) -> np.ndarray:
    """Return Kuhn's simplices of the unit cube, indexed [simplex, corner, axis]."""
    edges = np.eye(dim, dtype=int)[np.array(list(permutations(range(dim))))]
    return np.pad(edges, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
