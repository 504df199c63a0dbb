"""How the ranks share the FFT of a grid: in slabs, or in 3D in pencils."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gofd_mpi.lattice.grid import Window

# "auto" keeps slabs while both of these hold. Higher thresholds switch early to pencils, which send
# more bytes; lower ones keep slabs whose load is unbalanced.
_MIN_PLANES = 3  # Planes per rank.
_MIN_EFFICIENCY = 0.8  # Mean over maximum of the last axis's modes per rank.

# These follow from the model in docs/scaling.md, for a grid of G points on P ranks.
_MESSAGE_POINTS = 200  # The cost of one message, in points transformed.
_SLAB_POINTS = 350  # In slabs, latency is a quarter of an iteration at G = this · P².
_PENCIL_POINTS = 390  # In pencils, it is so at G = this · P^(3/2).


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
        """Return the decomposition into one slab per rank."""
        return cls("slab", ranks)

    @classmethod
    def choose(cls, name: str, shape: Sequence[int], ranks: int) -> "Decomposition":
        """Return the decomposition for "slab", "pencil" or "auto". Only 3D has pencils."""
        if len(shape) < 3 or name == "slab":
            return cls.slabs(ranks)
        efficiency = shape[2] / (ranks * _largest_part(shape[2], ranks))
        is_thick = shape[0] >= _MIN_PLANES * ranks and efficiency >= _MIN_EFFICIENCY
        if name == "auto" and (is_thick or ranks == 1):
            return cls.slabs(ranks)
        pencils = (cls("pencil", ranks // n, n) for n in range(1, ranks + 1) if ranks % n == 0)
        return min(pencils, key=lambda pencil: pencil._cost(shape))

    def largest_share(self, shape: Sequence[int]) -> float:
        """Return the fraction of a grid's points that the busiest rank has."""
        parts = zip(shape, (self.rows, self.columns), strict=False)
        return math.prod(_largest_part(n, count) / n for n, count in parts)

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
        """Return the owners of some points, and the points' flat indices in the owners' windows.

        The points' indices along each axis broadcast together.
        """
        ranks = np.zeros(1, int)
        offsets = np.zeros(1, int)
        for cuts, index in zip(self.cuts(shape), indices, strict=True):
            part = np.searchsorted(cuts, index, side="right") - 1
            ranks = ranks * (len(cuts) - 1) + part
            offsets = offsets * np.diff(cuts)[part] + (index - cuts[part])
        return ranks, offsets

    def _cost(self, shape: Sequence[int]) -> int:
        """Return the busiest rank's cost in pencils, in points: its transforms and messages."""
        planes, lines, points = shape
        own_planes = _largest_part(planes, self.rows)
        modes = _largest_part(points, self.columns)
        along_points = own_planes * _largest_part(lines, self.columns) * points
        along_others = (
            2 * modes * (own_planes * lines + planes * _largest_part(2 * lines, self.rows))
        )
        return along_points + along_others + 2 * _MESSAGE_POINTS * (self.rows + self.columns)


def useful_ranks(name: str, shape: Sequence[int]) -> int:
    """Return the maximum number of ranks worth using on a grid, for the decomposition `name`."""
    size = math.prod(shape)
    if len(shape) == 1:
        return 1
    in_slabs = min(shape[0], shape[-1], math.ceil(math.sqrt(size / _SLAB_POINTS)))
    if len(shape) == 2 or name == "slab":
        return in_slabs
    in_pencils = min(shape[0] * shape[2], math.ceil((size / _PENCIL_POINTS) ** (2 / 3)))
    return max(in_slabs, in_pencils)


def _largest_part(count: int, ranks: int) -> int:
    """Return ⌈count / ranks⌉."""
    return -(-count // ranks)
