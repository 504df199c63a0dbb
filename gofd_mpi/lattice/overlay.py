"""The overlay: a grid as level 0, and boxes of ever finer lattices on top of it.

Level l has the spacing h₀ / 2^l, and its indices are 2^l times the grid's lattice coordinates. Each
box has a bump ω, which is 1 on its plateau and falls to 0 over a ramp. On each level
χ = 1 − Π(1 − ω), a box's share is σ = ω / √(Σ ω²), and θ_l = χ_l − χ_(l+1) is a partition of unity.
Every rank holds the whole description, and nothing here communicates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from gofd_mpi.compiled.geometry import meeting_box
from gofd_mpi.lattice.grid import Grid, Window


class Patch(NamedTuple):
    """One box of a level.

    Attributes
    ----------
    support : Window
        The bump is positive on these points.
    window : Window
        Values are kept on these. It omits what lies outside the domain and the finer boxes.
    """

    support: Window
    window: Window


class Block(NamedTuple):
    """The samples that `chosen` marks on a window of the level with the number `depth`."""

    depth: int
    window: Window
    chosen: np.ndarray


@dataclass(frozen=True, eq=False)
class Level:
    """The boxes of one level, whose bumps rise over `ramp` points. With no ramp, χ is 1 on them.

    Adjoining boxes form a region, and a typical one is `region_size` points across.
    """

    patches: Sequence[Patch]
    ramp: int = 1
    region_size: float = math.inf

    @property
    def points(self) -> int:
        """The number of points that the boxes keep."""
        return sum(patch.window.size for patch in self.patches)

    def cover(
        self, window: Window, stride: int = 1
    ) -> tuple[np.ndarray, list[tuple[int, Window, np.ndarray]]]:
        """Return χ on a window, and for each box that meets it its number, the overlap and ω there.

        With a stride of 2, the window and the overlaps are on the level below.
        """
        first, stop = -(-self._supports // stride)  # Division that rounds up.
        meeting = np.flatnonzero(((first < window.stop) & (stop > window.first)).all(axis=1))
        uncovered = np.ones(window.shape)
        bumps = []
        for number in meeting:
            overlap = Window(first[number], stop[number]) & window
            bump = self._bump(self.patches[number].support, overlap, stride)
            uncovered[overlap.within(window)] *= 1 - bump
            bumps.append((number, overlap, bump))
        return np.subtract(1, uncovered, out=uncovered), bumps

    def blend(
        self, window: Window, stride: int = 1
    ) -> tuple[np.ndarray, list[tuple[int, Window, np.ndarray]]]:
        """Return what `cover` does, but with each box's share σ in place of its bump."""
        covered, bumps = self.cover(window, stride)
        norms = np.zeros(window.shape)
        for _, overlap, bump in bumps:
            norms[overlap.within(window)] += bump**2
        np.sqrt(norms, out=norms)
        return covered, [(n, part, bump / norms[part.within(window)]) for n, part, bump in bumps]

    def open_sides(self, number: int) -> np.ndarray:
        """Return (2, d) marks of a box's sides whose ramps lie wholly beyond its window."""
        support, window = self.patches[number]
        return abs(np.subtract(support, window)) >= self.ramp - 1

    def holds_part(self, number: int) -> bool:
        """Return whether a box holds a part of the domain from side to side."""
        return bool(self.open_sides(number).all(axis=0).any())

    def continued(self, number: int) -> tuple[Window, np.ndarray, np.ndarray, np.ndarray]:
        """Return a box's support, σ and χ on it, and its open sides.

        No function on the domain meets the ramp of an open side, so there σ and χ are extended by
        their values at the window's edge.
        """
        support, window = self.patches[number]
        is_open = self.open_sides(number)
        inner = Window(*np.where(is_open, window, support))
        covered, shares = self.blend(inner)
        share = next(share for other, _, share in shares if other == number)
        widths = abs(np.subtract(inner, support)).T.tolist()
        return support, np.pad(share, widths, "edge"), np.pad(covered, widths, "edge"), is_open

    def holds(self, points: np.ndarray, inset: int) -> np.ndarray:
        """Mark the (n, d) points, in this level's indices, at least `inset` inside a support."""
        held = np.zeros(len(points), bool)
        first, stop = self._supports
        for _, members in meetings(points.T, points.T, first - 1 + inset, stop - inset):
            held[members] = True
        return held

    @cached_property
    def _supports(self) -> np.ndarray:
        return np.array([patch.support for patch in self.patches]).transpose(1, 0, 2)

    @cached_property
    def _rise(self) -> np.ndarray:
        """A bump's profile at 0, 1, … `ramp` points inside: the C⁴ smoothstep of degree 9."""
        t = np.arange(self.ramp + 1) / self.ramp
        return t**5 * (126 + t * (-420 + t * (540 + t * (-315 + 70 * t))))

    def _bump(self, support: Window, part: Window, stride: int) -> np.ndarray:
        profiles = []
        for first, stop, start, end in zip(*support, *part, strict=True):
            indices = np.arange(stride * start, stride * end, stride)
            inset = np.minimum(indices - first + 1, stop - indices)
            profiles.append(self._rise.take(inset, mode="clip"))
        return reduce(np.multiply.outer, profiles)


@dataclass(frozen=True, eq=False)
class Overlay:
    """A grid with the `finer` levels on top of it, of which there may be none.

    With levels, `samples` estimates how many of the points lie in the domain and have a θ above 0.
    """

    grid: Grid
    finer: Sequence[Level] = ()
    samples: float | None = None

    @cached_property
    def levels(self) -> list[Level]:
        """All the levels. The first has the whole grid as its one box."""
        whole = Window(np.zeros(len(self.grid.shape), int), np.array(self.grid.shape))
        return [Level([Patch(whole, whole)]), *self.finer]

    @property
    def points(self) -> int:
        """The number of points of the grid and of all the boxes."""
        return self.grid.size + sum(level.points for level in self.finer)

    @property
    def largest_box(self) -> int:
        """The maximum number of points in a box above level 0."""
        return max((p.window.size for level in self.finer for p in level.patches), default=0)

    @property
    def finest_spacing(self) -> float:
        """The spacing of the last level."""
        return self.grid.spacing / 2 ** len(self.finer)

    def partition(self, depth: int, window: Window, number: int) -> tuple[np.ndarray, ...]:
        """Return θ and χ on a window of box `number`, and a mask of the points that it owns.

        A point in several boxes of a level belongs to the one with the lowest number.
        """
        covered, bumps = self.levels[depth].cover(window)
        is_first = np.ones(window.shape, bool)
        for other, overlap, _ in bumps:
            if other < number:
                is_first[overlap.within(window)] = False
        finer = self.finer[depth].cover(window, stride=2)[0] if depth < len(self.finer) else 0.0
        return covered - finer, covered, is_first

    def resolution(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the spacing and the samples per unit measure, at (n, d) lattice coordinates.

        The spacing is that of the finest level whose plateau holds the point.
        """
        dim = points.shape[1]
        pending = np.arange(len(points))
        depths = np.zeros(len(points), int)
        density = np.ones(len(points))
        for depth, level in enumerate(self.finer, 1):
            points = 2 * points
            is_held = level.holds(points, 0)
            pending = pending[is_held]
            points = points.compress(is_held, axis=0)
            on_plateau = level.holds(points, level.ramp)
            density[pending] = density[pending] * ~on_plateau + 2.0 ** (dim * depth)
            depths[pending[on_plateau]] = depth
        return self.grid.spacing / 2.0**depths, density / self.grid.spacing**dim

    def corners(self) -> list[np.ndarray]:
        """Return for each level the (boxes, 2^d, d) corners, in cyclic order for a 2D box."""
        dim = len(self.grid.shape)
        found = []
        numbers = np.arange(2**dim)
        gray_codes = numbers ^ (numbers >> 1)
        is_upper = (gray_codes[:, None] >> np.arange(dim)) & 1
        for depth, level in enumerate(self.levels):
            first, stop = np.transpose([patch.window for patch in level.patches], (1, 0, 2))
            indices = np.where(is_upper, stop[:, None] - 1, first[:, None]) / 2**depth
            found.append(self.grid.to_space(indices.reshape(-1, dim)).reshape(indices.shape))
        return found

    def __str__(self) -> str:
        text = f"{self.grid} points, spacing {self.grid.spacing:.3g}"
        if self.finer:
            boxes = 1 + sum(len(level.patches) for level in self.finer)
            text += (
                f"; {len(self.finer) + 1} levels, {boxes:,} boxes, {self.points:,} points in all"
            )
        return text


def footprint(window: Window) -> Window:
    """Return the points of the level below that cubic interpolation onto a window reads."""
    return Window(window.first // 2 - 1, window.stop // 2 + 2)


def meetings(
    lower: np.ndarray, upper: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the number of each of a few boxes, with the indices of the items that intersect it.

    The many items have (d, n) corners, and the boxes (k, d). The list of boxes is bisected as a
    bounding volume hierarchy, so neighbours in space should be neighbours in the list.
    """
    lower = np.asarray(lower, float)
    upper = np.asarray(upper, float)
    first = np.asarray(first, float)
    last = np.asarray(last, float)
    stack = [(0, len(first), np.arange(lower.shape[1]))]
    while stack:
        start, stop, members = stack.pop()
        box_lower = first[start:stop].min(axis=0)
        box_upper = last[start:stop].max(axis=0)
        members = meeting_box(lower, upper, members, box_lower, box_upper)
        if len(members) and stop == start + 1:
            yield start, members
        elif len(members):
            middle = math.ceil((start + stop) / 2)
            stack += [(middle, stop, members), (start, middle, members)]
