"""The choice of the next mesh: the cheaper of uniform and local refinement that reaches an error.

The model is that halving a cell n times multiplies its cost by 2^(d n), and each part of its error
by q^n, where q is the contraction that the last round showed there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gofd_mpi.estimates.estimate import MIN_CONTRACTION, Estimate, Part
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.grading import graded
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import refine
from gofd_mpi.parallel.collective import collective, global_sum

# A round aims at this fraction of the goal. Nearer to 1 it often just misses, which wastes it.
_AIM = 0.9
# A round has at most this multiple of the last one's cells, as in a halving in 3D. With less, the
# earlier rounds cost much of the last; with more, it rests on an estimate that is out of date.
MAX_GROWTH = 8
# Nor does a local round seek to divide the error by more. The rates of a feature that is not
# resolved yet are far too slow, and would waste many cells on it. A lower value adds rounds.
_MAX_GAIN = 16
# By dimension, a cell has been measured to take about this many times as long under levels as under
# one grid. Lower values grade a mesh too readily, and higher ones too seldom.
_COST_OF_LEVELS = {1: 1, 2: 2.5, 3: 10}
# No cell is halved more often in one round. Beyond that, its contraction says little.
_MAX_HALVINGS = 6
_BISECTIONS = 24  # The steps of each search for a root. Fewer would show in the meshes.


class Step(NamedTuple):
    """The next mesh to solve on.

    Attributes
    ----------
    is_last : bool
        Whether the result is expected to meet the tolerance.
    known_error : float or None
        If given, this is the error on that very mesh, which needs no halving.
    """

    mesh: LocalMesh
    is_last: bool
    known_error: float | None = None


@collective
class Refiner:
    """The maker of each round's coarse mesh.

    Uniform rounds all subdivide one root, so that their sizes may differ by less than a factor 2.
    """

    def __init__(self, mesh: LocalMesh, may_grade: bool) -> None:
        self.comm = mesh.comm
        self._may_grade = may_grade
        self._root = mesh
        self._divisions = 1
        self._error_of_root = math.inf

    def next_step(
        self, mesh: LocalMesh, estimate: Estimate, goal: float, has_levels: bool, max_growth: float
    ) -> Step:
        """Return the successor of a mesh, on the way to an error of `goal` above the floor."""
        if self._divisions == 1:
            self._root = mesh
            self._error_of_root = estimate.reducible
        if (error := self._error_with_five_divisions(estimate.reducible)) <= goal:
            return Step(rebalance(refine(self._root, 5)), True, error + estimate.floor.error)

        model = _Model(mesh, estimate)
        goal = min(goal, estimate.reducible)
        divisions = max(
            self._divisions + 1,
            round(self._divisions * model.uniform_factor(_AIM * goal)),
            math.ceil(self._divisions * model.uniform_factor(goal)),
        )
        uniform_growth = (divisions / self._divisions) ** mesh.dim
        local_growth = model.growth(model.halvings(lambda n: model.error(n) <= _AIM * goal))
        local_cost = local_growth * (1 if has_levels else _COST_OF_LEVELS[mesh.dim])
        if self._may_grade and local_cost < uniform_growth:
            self._divisions = 1
            return _local_step(mesh, model, goal, local_growth, max_growth)
        factor = _first_step(uniform_growth, max_growth) ** (1 / mesh.dim)
        self._divisions = max(self._divisions + 1, round(self._divisions * factor))
        return Step(rebalance(refine(self._root, self._divisions)), self._divisions >= divisions)

    def _error_with_five_divisions(self, error: float) -> float:
        """Return it from the errors with 2 and 4 divisions, if those were the last two fine meshes.

        That mesh is the halving of none, but the next that is one costs far more. Later steps of
        this kind would gain less than the grid's error varies from mesh to mesh.
        """
        if self._divisions != 2:
            return math.inf
        return error * max(error / self._error_of_root, MIN_CONTRACTION) ** math.log2(5 / 4)


class _Model:
    """The error and the cost of a mesh, if the cells around each vertex are halved n times."""

    def __init__(self, mesh: LocalMesh, estimate: Estimate) -> None:
        self._comm = mesh.comm
        self._mesh = mesh
        self._dim = mesh.dim
        self._orthogonal = _around_vertices(mesh, estimate.orthogonal)
        self._coherent = _around_vertices(mesh, estimate.coherent)

        # A cell's priority is its share of the squared error, and that share falls at the order 2p.
        errors, q = estimate.coherent
        squared = Part(errors * global_sum(mesh.comm, errors.sum()), q**2)
        own = _around_vertices(mesh, Part.sum([estimate.orthogonal, squared]))
        cells = mesh.sum_around_vertices(np.ones(len(mesh.cells))) / (mesh.dim + 1)
        sums = np.stack([cells, own.amounts, own.amounts * own.contractions], axis=1)
        cells, before, after = np.maximum(mesh.vertex_copies().sum(sums), 1e-300).T
        self._orders = -np.log2(np.clip(after / before, MIN_CONTRACTION**2, 0.99)) / 2
        self._priorities = np.log2(self._orders * before / cells / estimate.reducible**2)

    def error(self, halvings: np.ndarray | float) -> float:
        sums = [amounts @ q**halvings for amounts, q in (self._orthogonal, self._coherent)]
        square, error = global_sum(self._comm, sums)
        return math.sqrt(square + error**2)

    def growth(self, halvings: np.ndarray) -> float:
        """Return the multiple of the cells. Sizes vary linearly in a cell, whence the mean of n."""
        children = np.exp2(self._dim * halvings[self._mesh.cells.T].mean(axis=0))
        return global_sum(self._comm, children.sum()) / self._mesh.num_cells

    def uniform_factor(self, error: float) -> float:
        """Return by what factor all cells must shrink to reach an error."""
        return 2 ** _least(lambda n: self.error(n) <= error, 0, 2 * _MAX_HALVINGS)

    def halvings(self, is_enough: Callable[[np.ndarray], bool]) -> np.ndarray:
        """Return the first that are enough, among the n that have the least error for their cost.

        With the order p = −log₂ q and a Lagrange multiplier λ, 2^((d + 2p) n) = λ p · square.
        """

        def best(log_multiplier: float) -> np.ndarray:
            halvings = (log_multiplier + self._priorities) / (self._dim + 2 * self._orders)
            # A bisection is the least that can be done, and d of them make a halving.
            return np.round(self._dim * halvings.clip(0, _MAX_HALVINGS)) / self._dim

        return best(_least(lambda x: is_enough(best(x)), -10, 100))


def _local_step(
    mesh: LocalMesh, model: _Model, goal: float, growth: float, max_growth: float
) -> Step:
    """Return the first of the local rounds that reach the goal with this growth in all."""
    first = _first_step(growth, max_growth)
    now = model.error(0)
    lowest = model.error(_MAX_HALVINGS)
    # Close to the lowest error of one round, all cells would be refined for the sake of a few.
    enough = max(now / _MAX_GAIN, min(2 * lowest, (lowest + now) / 2))
    halvings = model.halvings(lambda n: model.growth(n) >= first or model.error(n) <= enough)
    return Step(rebalance(graded(mesh, 2**-halvings)), growth <= max_growth and enough <= goal)


def _around_vertices(mesh: LocalMesh, part: Part) -> Part:
    """Return a part by vertex. Each rank counts only its own cells."""
    amounts, contractions = part
    before, after = (mesh.sum_around_vertices(x) for x in (amounts, amounts * contractions))
    return Part(before / (mesh.dim + 1), after / np.where(before > 0, before, 1))


def _least(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    """Return the least number between two bounds that is enough, or else the upper bound."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def _first_step(growth: float, max_growth: float) -> float:
    """Return the first of the fewest equal factors up to `max_growth` whose product is `growth`."""
    return growth ** (1 / max(1, math.ceil(math.log(growth, max_growth) - 1e-9)))
