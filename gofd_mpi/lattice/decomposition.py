"""How the ranks share the FFT of a grid: in slabs, or in 3D in pencils."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gofd_mpi.lattice.grid import Window

# By taste, slabs serve while each rank has so many planes, and the ranks share the last axis's
# modes with this efficiency.
_MIN_PLANES = 3
_MIN_EFFICIENCY = 0.8

# These follow from the model in docs/scaling.md. A message costs as much as transforming so many
# points. Latency takes a quarter of an iteration on P ranks where a grid has so many points times
# P² in slabs, or times P^(3/2) in pencils.
_MESSAGE_POINTS = 200
_SLAB_POINTS = 350
_PENCIL_POINTS = 390


class Decomposition(NamedTuple):
    """The grid's first axis is cut into `rows` even parts, and its second into `columns`.

    Rank r is in row r // columns. Slabs have one column, and need one transpose among all ranks.
    Pencils need one within each row, and one within each column.
    """

    name: str
    rows: int
    columns: int = 1

    @classmethod
    def slabs(cls, ranks: int) -> "Decomposition":
        """Return the slabs of so many ranks."""
        return cls("slab", ranks)

    @classmethod
    def choose(cls, name: str, shape: Sequence[int], ranks: int) -> "Decomposition":
        """Return the decomposition that the option of this name means. Only 3D has pencils."""
        if len(shape) < 3 or name == "slab":
            return cls.slabs(ranks)
        efficiency = shape[2] / (ranks * _part(shape[2], ranks))
        is_thick = shape[0] >= _MIN_PLANES * ranks and efficiency >= _MIN_EFFICIENCY
        if name == "auto" and (is_thick or ranks == 1):
            return cls.slabs(ranks)
        pencils = (cls("pencil", ranks // n, n) for n in range(1, ranks + 1) if ranks % n == 0)
        return min(pencils, key=lambda pencil: pencil._cost(shape))

    def largest_share(self, shape: Sequence[int]) -> float:
        """Return the part of a grid's points that the busiest rank has."""
        parts = zip(shape, (self.rows, self.columns), strict=False)
        return math.prod(_part(n, count) / n for n, count in parts)

    def cuts(self, shape: Sequence[int]) -> list[np.ndarray]:
        """Return for each axis the indices where its parts start, and its length."""
        parts = [self.rows, self.columns, 1][: len(shape)]
        return [
            np.arange(count + 1) * (n // count) + np.minimum(np.arange(count + 1), n % count)
            for n, count in zip(shape, parts, strict=True)
        ]

    def window(self, shape: Sequence[int], rank: int) -> Window:
        """Return a rank's points of a grid."""
        places = (*divmod(rank, self.columns), 0)
        ends = [cuts[k : k + 2] for cuts, k in zip(self.cuts(shape), places, strict=False)]
        return Window(*np.transpose(ends))

    def places(self, shape: Sequence[int], indices: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Return the ranks that have some points, and where these lie in their flat windows.

        The points' indices along each axis broadcast together.
        """
        ranks, offsets = np.zeros((2, 1), int)
        for cuts, index in zip(self.cuts(shape), indices, strict=True):
            part = np.searchsorted(cuts, index, side="right") - 1
            ranks = ranks * (len(cuts) - 1) + part
            offsets = offsets * np.diff(cuts)[part] + (index - cuts[part])
        return ranks, offsets

    def _cost(self, shape: Sequence[int]) -> int:
        """Return the points that the busiest rank transforms in pencils, with its messages."""
        planes, lines, points = shape
        own_planes = _part(planes, self.rows)
        modes = _part(points, self.columns)
        along_points = own_planes * _part(lines, self.columns) * points
        along_others = 2 * modes * (own_planes * lines + planes * _part(2 * lines, self.rows))
        return along_points + along_others + 2 * _MESSAGE_POINTS * (self.rows + self.columns)


def useful_ranks(name: str, shape: Sequence[int]) -> int:
    """Return up to how many ranks pay on a grid, with the option `decomposition` of this name."""
    size = math.prod(shape)
    if len(shape) == 1:
        return 1
    in_slabs = min(shape[0], shape[-1], math.ceil(math.sqrt(size / _SLAB_POINTS)))
    if len(shape) == 2 or name == "slab":
        return in_slabs
    return max(in_slabs, min(shape[0] * shape[2], math.ceil((size / _PENCIL_POINTS) ** (2 / 3))))


def _part(count: int, ranks: int) -> int:
    return -(-count // ranks)
