"""Convolution of values whose distribution over the ranks differs from the FFT's."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from gofd_mpi.lattice.convolution import Convolution, Multiplier
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.lattice.workspace import Workspace
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.links import Links


class Redistribution:
    """The scatter from the `chosen` points of some tiles to the same points in the `even` ones.

    Attributes
    ----------
    chosen : array of bool
        Marks the chosen points in this rank's even tile.
    links : Links
        Its leaves are the values in the given tiles, and its roots those in the even ones.
    leaves, roots : arrays
        Buffers for both.
    bytes_sent : int
        The bytes that this rank sends to others, forward and backward together.
    """

    @collective
    def __init__(self, tiles: Tiles, even: Tiles, chosen: np.ndarray) -> None:
        self.comm = tiles.comm
        indices = tiles.indices(chosen)
        with closing(even.links_to(indices)) as links:
            senders = links.push(np.full(len(indices), self.comm.rank + 1.0))
            places = links.pull(np.cumsum(senders > 0) - 1.0)
        self.chosen = senders.reshape(even.shape) > 0
        ranks = even.owners(indices)
        self.leaves = np.empty(len(indices))
        self.roots = np.empty(np.count_nonzero(senders))
        self.links = Links(self.comm, len(self.roots), ranks, places)
        kept = int(np.count_nonzero(ranks == self.comm.rank))
        self.bytes_sent = 8 * (len(self.leaves) + len(self.roots) - 2 * kept)

    def close(self) -> None:
        self.links.close()


class RedistributedConvolution(Convolution):
    """A convolution that moves its values to the workspace's points, and back."""

    def __init__(
        self, way: Redistribution, workspace: Workspace, periods: Sequence[int], is_circulant: bool
    ) -> None:
        super().__init__(workspace, periods, is_circulant)
        self._way = way
        self.bytes_sent += way.bytes_sent

    def apply(
        self,
        multiplier: Multiplier,
        values: np.ndarray,
        out: np.ndarray,
        mask: np.ndarray | None = None,
        add: bool = False,
    ) -> np.ndarray:
        way = self._way
        masked = values if mask is None else np.multiply(values, mask, out=way.leaves)
        way.links.push(masked, way.roots)
        super().apply(multiplier, way.roots, way.roots)
        result = way.links.pull(way.roots, way.leaves if add else out)
        if mask is not None:
            result *= mask
        return np.add(out, result, out=out) if add else out
