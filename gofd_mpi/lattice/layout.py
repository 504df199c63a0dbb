"""Layouts, which say which rank owns which points of the space that a grid covers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from gofd_mpi.compiled.geometry import boxes
from gofd_mpi.lattice.grid import Grid, Window
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.runtime import MPI

# Sample points per rank that represent each load, which balances it to a few percent. More balance
# better, but every rank holds them all.
_PARTICLES_PER_RANK = 2048
# A cut across a shorter axis must reduce the imbalance by this. If smaller, regions become thin
# and have large halos; if larger, they are less well balanced.
_SHORT_AXIS_PENALTY = 0.02


class Layout(ABC):
    """A division of space among the ranks. Points are in the lattice coordinates of `grid`.

    Attributes
    ----------
    region : (2, d) array
        This rank owns the points x with region[0] ≤ x < region[1].
    """

    def __init__(self, comm: MPI.Comm, grid: Grid) -> None:
        self.comm = comm
        self.grid = grid
        self.region = np.array([[-np.inf], [np.inf]]).repeat(len(grid.shape), axis=1)

    def own_part(self, window: Window, depth: int) -> Window:
        """Return the points that this rank owns, of a window of the level number `depth`."""
        bounds = np.ceil(np.clip(self.region * 2.0**depth, window.first, window.stop))
        return Window(*bounds.astype(int))

    @abstractmethod
    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the rank that owns each of the (n, d) points."""

    @abstractmethod
    def holders(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a cell and a rank that may own a point of it, as two arrays."""


class Bisection(Layout):
    """Recursive coordinate bisection, which balances several loads at once.

    Each of the `loads` is this rank's (n, d) points with their (n,) weights.
    """

    @collective
    def __init__(
        self, comm: MPI.Comm, grid: Grid, loads: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        super().__init__(comm, grid)
        particles = [self._particles(points, weights) for points, weights in loads]
        kinds = np.repeat(np.eye(len(loads)), list(map(len, particles)), axis=0)
        self._cuts: dict[tuple[int, int], tuple[int, float]] = {}
        self._cut(np.concatenate(particles), kinds, 0, comm.size)

    def owners(self, points: np.ndarray) -> np.ndarray:
        owners = np.empty(len(points), np.int32)
        indices = np.arange(len(points))
        for rank, members in self._sort(points.T, points.T, indices, 0, self.comm.size):
            owners[members] = rank
        return owners

    def holders(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._sort(*boxes(points, cells), np.arange(len(cells)), 0, self.comm.size)
        ranks, members = zip(*found, strict=True)
        return np.concatenate(members), np.repeat(ranks, list(map(len, members)))

    def _particles(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return on every rank a systematic sample of all points, in proportion to weight."""
        step = global_sum(self.comm, weights.sum()) / (_PARTICLES_PER_RANK * self.comm.size)
        marks = step * (0.5 + np.arange(int(weights.sum() / step + 0.5)))
        picked = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(points) - 1)
        return np.concatenate(self.comm.allgather(points[picked]))

    def _cut(self, points: np.ndarray, kinds: np.ndarray, start: int, stop: int) -> None:
        """Bisect the particles among the ranks start ≤ r < stop, recursively.

        Row i of `kinds` is the one-hot vector of the load that particle i represents.
        """
        if stop == start + 1:
            return
        middle = (start + stop) // 2
        best = (np.inf, 0, np.inf)  # Imbalance, axis and position.
        fraction = (middle - start) / (stop - start)
        widest_first = np.argsort(-points.std(axis=0)) if len(points) else ()
        for place, axis in enumerate(widest_first):
            order = np.argsort(points[:, axis])
            x = points[order, axis]
            below = kinds[order].cumsum(axis=0)
            below /= np.maximum(below[-1], 1)
            # For a cut after each particle: the maximum of load / fair share, over sides and loads.
            imbalance = np.maximum(below / fraction, (1 - below) / (1 - fraction)).max(axis=1)
            imbalance = (
                np.where(x[:-1] < x[1:], imbalance[:-1], np.inf) + _SHORT_AXIS_PENALTY * place
            )
            if len(imbalance):
                at = imbalance.argmin()
                best = min(best, (imbalance[at], axis, (x[at] + x[at + 1]) / 2))
        _, axis, position = best
        self._cuts[start, stop] = axis, position
        if start <= self.comm.rank < stop:
            side = int(self.comm.rank < middle)
            self.region[side, axis] = np.clip(position, *self.region[:, axis])
        is_below = points[:, axis] < position
        self._cut(points[is_below], kinds[is_below], start, middle)
        self._cut(points[~is_below], kinds[~is_below], middle, stop)

    def _sort(
        self, lower: np.ndarray, upper: np.ndarray, members: np.ndarray, start: int, stop: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each rank of a range, with the items whose (d, n) corners reach into its region."""
        if stop == start + 1:
            yield start, members
            return
        axis, position = self._cuts[start, stop]
        middle = (start + stop) // 2
        yield from self._sort(lower, upper, members[lower[axis, members] < position], start, middle)
        yield from self._sort(lower, upper, members[upper[axis, members] >= position], middle, stop)
