"""The overlay grid: a box of equally spaced points, whose first axis is its longest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import collective, global_max, global_min
from gofd_mpi.parallel.runtime import MPI

# A tolerance, in spacings, that keeps rounding from adding a plane if the spacing divides the box.
_SLACK = 1e-5


class Window(NamedTuple):
    """The lattice points with first ≤ index < stop on each axis."""

    first: np.ndarray
    stop: np.ndarray

    @classmethod
    def spanning(cls, lower: np.ndarray, upper: np.ndarray) -> "Window":
        """Return the smallest window whose points enclose these lattice coordinates."""
        return cls(np.floor(lower).astype(int), np.ceil(upper).astype(int) + 1)

    @classmethod
    def around(cls, windows: Sequence["Window"]) -> "Window":
        """Return the smallest window that holds all of these."""
        return cls(np.min([w.first for w in windows], 0), np.max([w.stop for w in windows], 0))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.maximum(self.stop - self.first, 0).tolist())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __and__(self, other: "Window") -> "Window":
        return Window(np.maximum(self.first, other.first), np.minimum(self.stop, other.stop))

    def within(self, outer: "Window") -> tuple[slice, ...]:
        """Return the slices that cut this window out of an array over `outer`."""
        return tuple(map(slice, self.first - outer.first, self.stop - outer.first))

    def indices(self) -> np.ndarray:
        """Return the (n, d) indices of the points."""
        return np.indices(self.shape).reshape(len(self.first), self.size).T + self.first

    def flat_indices(self, outer: "Window") -> np.ndarray:
        """Return the flat (C-order) indices in `outer` of this window's points, in its shape."""
        flat = np.zeros((), int)
        for part, length in zip(self.within(outer), outer.shape, strict=True):
            flat = np.add.outer(flat * length, np.arange(part.start, part.stop))
        return flat


@dataclass(frozen=True)
class Box:
    """An oriented box, which need not be parallel to the coordinate axes.

    Attributes
    ----------
    centre, extent : (d,) array
    axes : (d, d) array
        Its rows are orthonormal, with the longest side's first.
    """

    centre: np.ndarray
    extent: np.ndarray
    axes: np.ndarray

    @classmethod
    @collective
    def around(cls, comm: MPI.Comm, points: np.ndarray, axes: np.ndarray) -> "Box":
        """Return the smallest box along `axes` that holds all ranks' points."""
        anchor = global_min(comm, points)
        along = (points - anchor) @ axes.T
        lower = global_min(comm, along)
        upper = global_max(comm, along)
        extent = upper - lower
        order = np.argsort(-np.round(extent / extent.max(), 4), kind="stable")
        return cls(anchor + (lower + upper) / 2 @ axes, extent[order], axes[order])

    @property
    def measure(self) -> float:
        return float(self.extent.prod())


@dataclass(frozen=True)
class Grid:
    """The lattice points inside a box; the outermost lie ½ to 1 spacing from its sides."""

    box: Box
    spacing: float

    @classmethod
    def fitted(cls, box: Box, spacing: float, inset: float) -> "Grid":
        """Shrink `spacing` until the first and last planes lie `inset` spacings inside the box."""
        gaps = max(0.0, np.ceil(box.extent[0] / spacing - 2 * inset - _SLACK))
        return cls(box, float(box.extent[0] / (gaps + 2 * inset)))

    @property
    def shape(self) -> tuple[int, ...]:
        counts = np.minimum(self.box.extent / self.spacing, 1e60)
        return tuple(max(1, math.ceil(count - 1 - _SLACK)) for count in counts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def to_lattice(self, points: np.ndarray) -> np.ndarray:
        """Map (n, d) points to coordinates in which the grid points are their own indices."""
        offsets = (points - self.box.centre).T / self.spacing
        # Not a matrix product, whose rounding depends on the row: ranks must agree to the bit.
        rotated = [sum(x * a for x, a in zip(offsets, axis, strict=True)) for axis in self.box.axes]
        return np.stack(rotated, axis=1) + self.middle

    def to_space(self, lattice: np.ndarray) -> np.ndarray:
        """Map lattice coordinates to physical ones: the inverse of `to_lattice`."""
        return self.box.centre + (lattice - self.middle) @ (self.spacing * self.box.axes)

    def positions(
        self, chosen: np.ndarray, window: Window, depth: int, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the (n, d) coordinates of the marked points of a window, `depth` halvings down."""
        flat = np.flatnonzero(chosen)
        out = np.empty((len(flat), chosen.ndim)) if out is None else out
        for chunk in chunks(len(flat)):
            indices = np.stack(np.unravel_index(flat[chunk], chosen.shape), axis=1)
            out[chunk] = self.to_space((indices + window.first) / 2**depth)
        return out

    def __str__(self) -> str:
        return " × ".join(f"{count:.6g}" for count in self.shape)

    @property
    def middle(self) -> np.ndarray:
        """The lattice coordinates of the box's centre."""
        return (np.array(self.shape) - 1) / 2
