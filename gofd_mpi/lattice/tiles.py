"""The layout of one grid: slabs or pencils, either the FFT's own or balanced for a load."""

import math
from contextlib import closing
from itertools import pairwise

import numpy as np

from gofd_mpi.compiled.geometry import boxes, corner_range
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.grid import Grid, Window
from gofd_mpi.lattice.layout import Layout
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.links import Links
from gofd_mpi.parallel.routing import expand
from gofd_mpi.parallel.runtime import MPI

# Rebalance if maximum / mean load exceeds this. If smaller, moving values to the FFT's tiles and
# back costs more than it saves; if larger, ranks idle.
_TOLERATED_IMBALANCE = 1.1
# The minimum histogram bins per part, for placing cuts. More balance better, in a longer reduction.
_BINS_PER_PART = 128


class Tiles(Layout):
    """Rows across the grid's first axis, each of which is cut into columns across its second.

    They are those of a decomposition, by default slabs, unless other `cuts` are given. Those are
    the (rows − 1,) positions between the rows and the (rows, columns − 1) between their columns.

    Attributes
    ----------
    window : Window
        This rank's points of the grid.
    is_even : bool
        Whether the tiles are the FFT's own.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        grid: Grid,
        decomposition: Decomposition | None = None,
        cuts: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        super().__init__(comm, grid)
        self.decomposition = decomposition or Decomposition.slabs(comm.size)
        self.is_even = cuts is None
        _, rows, columns = self.decomposition
        if cuts is None:
            even = [ends[1:-1] - 0.5 for ends in self.decomposition.cuts((*grid.shape, 1)[:2])]
            cuts = even[0], np.tile(even[1], (rows, 1))
        self._row_cuts: np.ndarray = cuts[0]
        self._column_cuts: np.ndarray = cuts[1]

        dim = len(grid.shape)
        # This is indexed [lower or upper, row, column, axis].
        regions = np.tile(self.region[:, None, None], (1, rows, columns, 1))
        regions[0, 1:, :, 0] = self._row_cuts[:, None]
        regions[1, :-1, :, 0] = self._row_cuts[:, None]
        if columns > 1:
            regions[0, :, 1:, 1] = self._column_cuts
            regions[1, :, :-1, 1] = self._column_cuts
        regions = regions.reshape(2, comm.size, dim)
        self.region = regions[:, comm.rank]
        self._firsts, self._stops = np.ceil(np.clip(regions, 0, grid.shape)).astype(int)
        self.window = Window(self._firsts[comm.rank], self._stops[comm.rank])
        self.first = self.window.first
        self.shape = self.window.shape

    @collective
    def balanced(self, points: np.ndarray, weights: np.ndarray) -> "Tiles":
        """Return tiles that balance the weights of all ranks' points: `self` if it already does."""
        comm = self.comm
        _, rows, columns = self.decomposition
        loads = global_sum(comm, np.bincount(self.owners(points), weights, comm.size).astype(float))
        if loads.max() <= _TOLERATED_IMBALANCE * loads.mean():
            return self
        (row_cuts,) = self._quantiles(points, weights, 0, rows, np.zeros(len(points), int), 1)
        column_cuts = self._column_cuts
        if columns > 1:
            in_row = np.searchsorted(row_cuts, points[:, 0], side="right")
            column_cuts = self._quantiles(points, weights, 1, columns, in_row, rows)
        return Tiles(comm, self.grid, self.decomposition, (row_cuts, column_cuts))

    def owners(self, points: np.ndarray) -> np.ndarray:
        rows = self._rows(points)
        return rows if self.decomposition.columns == 1 else self._ranks(rows, points[:, 1])

    def holders(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members, rows = _ranges(*corner_range(cells, self._rows(points)))
        if self.decomposition.columns == 1:
            return members, rows
        lower, upper = boxes(points, cells)
        first_ranks = self._ranks(rows, lower[1, members])
        last_ranks = self._ranks(rows, upper[1, members])
        del lower, upper
        pairs, ranks = _ranges(first_ranks, last_ranks)
        return members[pairs], ranks

    def indices(self, chosen: np.ndarray) -> np.ndarray:
        """Return the (n, d) global indices of the points that a mask of the window marks."""
        return np.argwhere(chosen) + self.first

    @collective
    def links_to(self, indices: np.ndarray, leaves: np.ndarray | None = None) -> Links:
        """Link leaves to the (n, d) points of the grid, whose roots are the flat windows."""
        ranks = self.owners(indices)
        places = np.zeros(len(indices), int)
        for index, firsts, stops in zip(indices.T, self._firsts.T, self._stops.T, strict=True):
            places = places * (stops - firsts)[ranks] + index - firsts[ranks]
        return Links(self.comm, self.window.size, ranks, places, leaves)

    @collective
    def with_halo(self, values: np.ndarray, width: int, fill: float) -> np.ndarray:
        """Return the window with `width` more points on every side, `fill` off the grid."""
        own = np.ascontiguousarray(values, float)
        padded = np.pad(own, width, constant_values=fill)
        with closing(self._halo(width)) as links:
            links.pull(own.ravel(), padded.ravel())
        return padded.astype(values.dtype, copy=False)

    @collective
    def without_halo(self, padded: np.ndarray, width: int) -> np.ndarray:
        """Return the window of an array with a halo, plus what other ranks' halos hold there."""
        own = padded[(slice(width, -width),) * padded.ndim].copy()
        with closing(self._halo(width)) as links:
            links.push(padded.ravel(), own.ravel(), MPI.SUM)
        return own

    def _halo(self, width: int) -> Links:
        wide = Window(self.first - width, self.window.stop + width)
        is_halo = np.zeros(wide.shape, bool)
        on_grid = Window(0 * self.first, self._stops[-1])
        is_halo[(wide & on_grid).within(wide)] = True
        is_halo[self.window.within(wide)] = False
        return self.links_to(np.argwhere(is_halo) + wide.first, np.flatnonzero(is_halo))

    def _rows(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._row_cuts, points[:, 0], side="right").astype(np.int32)

    def _ranks(self, rows: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the ranks in these rows that own these positions along the second axis."""
        ranks = rows * self.decomposition.columns
        order = np.argsort(rows, kind="stable")
        ends = np.searchsorted(rows[order], np.arange(len(self._column_cuts) + 1))
        for cuts, (start, stop) in zip(self._column_cuts, pairwise(ends), strict=True):
            members = order[start:stop]
            ranks[members] += np.searchsorted(cuts, across[members], side="right")
        return ranks

    def _quantiles(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        axis: int,
        parts: int,
        groups: np.ndarray,
        group_count: int,
    ) -> np.ndarray:
        """Return for each group of the points the cuts along an axis into parts of equal weight."""
        # No edge of a bin lies on a grid point, so rounding cannot separate one from its cell.
        length = self.grid.shape[axis] + 2
        width = 2.0 ** math.floor(math.log2(length / (_BINS_PER_PART * parts)))
        start = -1 - min(width, 1) / 2
        count = math.ceil(length / width) + 1
        bins = np.clip((points[:, axis] - start) / width, 0, count - 1).astype(int)
        sums = np.bincount(groups * count + bins, weights, group_count * count).astype(float)
        sums = global_sum(self.comm, sums).reshape(group_count, count)
        # A cut leaves each bin on the side that has more than half of its weight.
        middles = sums.cumsum(axis=1) - sums / 2
        shares = np.arange(1, parts) / parts
        edges = list(map(np.searchsorted, middles, np.outer(sums.sum(axis=1), shares)))
        return start + width * np.array(edges).reshape(group_count, parts - 1)


def _ranges(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair (i, k) with first[i] ≤ k ≤ last[i], as two arrays."""
    longer = np.flatnonzero(first < last)
    again, steps = expand((last - first)[longer])
    again = longer[again]
    numbers = np.concatenate([first, first[again] + 1 + steps], dtype=np.int32)
    return np.concatenate([np.arange(len(first)), again]), numbers
