"""What the convolutions on one grid share: the chosen points, the communicators and the memory."""

import math
from collections.abc import Sequence

import numpy as np

from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.parallel.collective import Faults, collective, share
from gofd_mpi.parallel.runtime import MPI


class Runs:
    """The points that a (lines, points) mask marks, run-length encoded along its lines.

    Attributes
    ----------
    first_runs : (lines + 1,) array
        Line i has the runs k with ``first_runs[i] <= k < first_runs[i + 1]``.
    first_points : (runs,) array
        The index within its line of each run's first point.
    starts : (runs + 1,) array
        The number of marked points before each run.
    """

    def __init__(self, chosen: np.ndarray) -> None:
        edges = np.flatnonzero(np.diff(chosen, axis=1, prepend=False, append=False))
        lines, points = np.divmod(edges[::2], chosen.shape[1] + 1)
        self.first_runs = np.r_[0, np.cumsum(np.bincount(lines, minlength=len(chosen)))]
        self.first_points = points.astype(np.int32)
        self.starts = np.r_[0, np.cumsum(edges[1::2] - edges[::2])]


class Workspace:
    """A grid as its FFT sees it: in 3D, as [plane, line, point].

    A 2D grid is one plane, and a 1D grid one plane whose lines are single points.

    Parameters
    ----------
    chosen : array of bool
        Marks the points that have values, among those of this rank's slab or pencil.
    faults : Faults
        Defers a failure during a convolution, which must go on to keep the ranks in step.

    Attributes
    ----------
    shape, own : three ints, and three ranges
        The whole grid's sizes, and this rank's indices.
    mode_comm, joined : Comm, int
        The first transpose shares the last axis's modes among these ranks, and joins this axis
        of [mode, plane, line].
    plane_comm : Comm
        With pencils, a second transpose among these ranks joins the planes.
    is_rough : bool
        While this is set, on all ranks alike, the convolutions run in single precision.
    """

    is_rough = False

    @collective
    def __init__(
        self,
        comm: MPI.Comm,
        shape: Sequence[int],
        decomposition: Decomposition,
        chosen: np.ndarray,
        faults: Faults,
    ) -> None:
        self.comm = comm
        self.dim = len(shape)
        self.faults = faults
        self.shape = as_3d(shape)
        self.mode_comm = comm
        self.plane_comm = MPI.COMM_SELF
        self.joined = 1 if self.dim == 3 else 2
        self._is_split = decomposition.name == "pencil"
        if self._is_split:
            row, column = divmod(comm.rank, decomposition.columns)
            self.mode_comm = comm.Split(row)
            self.plane_comm = comm.Split(column)
            self.joined = 2
        comms = [self.plane_comm, MPI.COMM_SELF, MPI.COMM_SELF]
        comms[self.joined - 1] = self.mode_comm
        self.own = tuple(map(share, self.shape, comms))
        self.runs = self.runs_of(chosen)
        self._memory: dict[str, np.ndarray] = {}

    def runs_of(self, chosen: np.ndarray) -> Runs:
        """Return the runs of a mask of this rank's points."""
        return Runs(chosen.reshape(len(self.own[0]) * len(self.own[1]), self.shape[2]))

    def array(self, name: str, shape: Sequence[int], dtype: type) -> np.ndarray:
        """Return an uninitialised array in the named buffer, which later calls reuse."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory[name] = np.empty(size, np.uint8)  # Unlike zeros, it gets huge pages.
        return np.ndarray(shape, dtype, self._memory[name])

    def close(self) -> None:
        if self._is_split:
            self.mode_comm.Free()
            self.plane_comm.Free()


def as_3d(sizes: Sequence[int]) -> tuple[int, int, int]:
    """Return sizes along a grid's axes as those of the planes, the lines and the points."""
    if len(sizes) == 1:
        return 1, sizes[0], 1
    if len(sizes) == 2:
        return 1, sizes[0], sizes[1]
    planes, lines, points = sizes
    return planes, lines, points
