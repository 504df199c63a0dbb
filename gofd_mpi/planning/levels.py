"""Choose the levels of an overlay, and their boxes, for the spacing that each vertex asks for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.compiled.geometry import boxes, corner_range
from gofd_mpi.lattice.covering import OVERHEAD, cover
from gofd_mpi.lattice.grid import Box, Grid, Window
from gofd_mpi.lattice.overlay import Level, Overlay, Patch, footprint, meetings
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import (
    collective,
    global_max,
    global_min,
    global_quantile,
    global_sum,
)

#: A vertex may get up to this multiple of the spacing that it asks for. At √2 the spacing is
#: rounded to the nearest level; more under-resolves cells, and less adds levels.
TOLERANCE = 2**0.45
#: After this many halvings of the box, coordinates round to a thousandth of a spacing.
MAX_HALVINGS = 42
_ORIGIN_SHIFT = 0.3719  # The lattices' offset from the box, in spacings. A round one would tie.
# Flags are set on blocks of this many points along each axis. Larger blocks make the boxes looser,
# and smaller ones make more flags.
_BLOCK = 4
_MAX_BLOCKS = 2**17  # Every rank covers all flags, so beyond this number the blocks are widened.
# A long, flat cell is flagged at up to this many points along an edge. Fewer leave gaps between its
# boxes, and more cost time.
_MAX_DIVISIONS = 32
_POINTS_AT_ONCE = 2**17  # Larger batches of flags cost memory, and smaller ones more merges.

# The minimum width of a ramp in points, by dimension. Narrower ones spoil a peak for s near 1, and
# wider ones enlarge every small box. No width depends on s, since u would jump where it changes.
_MIN_RAMP = {1: 64, 2: 16, 3: 8}
# Around a region n points across, a ramp has this multiple of √n points. With less, one along the
# boundary errs by more than the mesh; more only costs points, which it does fastest in 3D.
_RAMP_PER_ROOT = {1: 1.25, 2: 1.25, 3: 1.0}


@dataclass(frozen=True)
class Rung:
    """One spacing of a ladder: its boxes, and the grid that would be level 0 in their place."""

    number: int
    whole: Window
    level: Level | None = None

    @property
    def cost(self) -> float:
        """The work on the boxes, counted in points."""
        return self.level.points + OVERHEAD * len(self.level.patches) if self.level else math.inf


@collective
class Ladder:
    """Lattices with a common origin along the axes of `box`, of which rung j has the spacing h/2^j.

    Attributes
    ----------
    finest, coarsest : int
        The extreme rungs that the vertices ask for, whose spacings are `wanted`.
    finest_possible : int
        The last rung whose points the coordinates can still tell apart.
    """

    def __init__(self, mesh: LocalMesh, wanted: np.ndarray, box: Box, widens_ramps: bool) -> None:
        self.comm = mesh.comm
        self._mesh = mesh
        self._axes = box.axes
        self._ramp_per_root = _RAMP_PER_ROOT[mesh.dim] if widens_ramps else 0.0
        median = global_quantile(mesh.comm, wanted[mesh.vertex_copies().is_first()], 0.5)
        # If slightly finer lattices spare the few smallest cells a level of their own, take those.
        snug = 0.999 * TOLERANCE * global_min(mesh.comm, wanted)
        snug *= 2.0 ** math.floor(math.log2(median / snug))
        self.spacing = snug if TOLERANCE * snug > median else median
        self._origin = box.centre - (box.extent / 2 + _ORIGIN_SHIFT * self.spacing) @ box.axes
        self._rungs = np.ceil(np.log2(self.spacing / (TOLERANCE * wanted))).astype(int)
        self.finest = int(global_max(mesh.comm, self._rungs))
        self.coarsest = int(global_min(mesh.comm, self._rungs))
        self.finest_possible = MAX_HALVINGS - math.ceil(math.log2(box.extent[0] / self.spacing))

        points = (mesh.points - self._origin) @ (box.axes.T / self.spacing)
        self._points = points.T
        lower, upper = boxes(points, mesh.cells)
        self._lower = lower
        self._upper = upper
        self._cell_lengths = (self._upper - self._lower).max(axis=0)
        self._cell_rungs = corner_range(mesh.cells, self._rungs.astype(np.int32))[0]
        self._bounds = global_min(mesh.comm, self._points.T), global_max(mesh.comm, self._points.T)

    def descend(self, finest: int, max_levels: int | None, max_points: float) -> list[Rung]:
        """Return the rungs from `finest` down to the one that makes the cheapest level 0.

        If that would take more than `max_points`, return none.
        """
        rungs: list[Rung] = []
        totals = []
        boxes_cost = 0.0
        footprints: list[Window] = []
        while True:
            number = finest - len(rungs)
            lower, upper = (x * 2.0**number for x in self._bounds)
            whole = Window.around([Window.spanning(lower, upper), *footprints])
            totals.append(boxes_cost + float(whole.size))
            cells = self._cell_rungs >= number
            needed = global_sum(self.comm, self._mesh.cell_measures[cells].sum())
            needed *= (2.0**number / self.spacing) ** len(lower)
            lower_bound = boxes_cost + max(needed, OVERHEAD)
            if len(totals) == max_levels or lower_bound >= min(0.8 * min(totals), max_points):
                rungs = [*rungs, Rung(number, whole)][: int(np.argmin(totals)) + 1]
                return rungs if min(totals) <= max_points else []
            level = self._level(number, footprints)
            rungs.append(Rung(number, whole, level))
            boxes_cost += rungs[-1].cost
            footprints = [footprint(patch.window) for patch in level.patches]

    def overlay(self, rungs: list[Rung]) -> Overlay:
        """Return the overlay that has the last of these rungs as its level 0."""
        *finer, base = rungs
        spacing = self.spacing / 2.0**base.number
        first, stop = base.whole
        centre = self._origin + spacing * (first + stop - 1) / 2 @ self._axes
        grid = Grid(Box(centre, spacing * (stop - first + 1), self._axes), spacing)
        levels = []
        for depth, level in enumerate((rung.level for rung in reversed(finer) if rung.level), 1):
            shift = first * 2**depth
            patches = [Patch(*(Window(a - shift, b - shift) for a, b in p)) for p in level.patches]
            levels.append(replace(level, patches=patches))
        return Overlay(grid, levels)

    def _level(self, number: int, footprints: list[Window]) -> Level:
        """Return boxes whose plateaus hold the footprints, and the cells that ask for this rung."""
        scale = 2.0**number
        blocks = _Blocks(self._mesh.dim)
        for points in self._flagged_points(number):
            blocks.add(np.floor(points * (scale / _BLOCK)).astype(int), _BLOCK)
        # Counting blocks without gathering them would depend on how the ranks share them.
        widths = self.comm.allgather(blocks.width)
        own = _distinct(blocks.indices // (max(widths) // blocks.width))
        blocks.add(np.concatenate(self.comm.allgather(own)), max(widths))
        inner = [
            Window(first // blocks.width, (stop - 2) // blocks.width + 1).indices()
            for first, stop in footprints
        ]
        blocks.add(np.concatenate([blocks.indices[:0], *inner]), blocks.width)
        narrowest = _MIN_RAMP[self._mesh.dim]
        first, last = blocks.plateaus(narrowest)
        # A ramp of W points leaves an error of order h/W³ along the boundary. If W grows like
        # h^(−1/2), that falls faster than the mesh's h², and the ramps' share of the points falls.
        size = _region_size(first, last, narrowest)
        ramp = max(narrowest, int(self._ramp_per_root * math.sqrt(size)))
        if ramp > narrowest:
            first, last = blocks.plateaus(ramp)
        first = first - ramp + 1
        last = last + ramp - 1

        # Each box keeps only the part of its support that cells or footprints reach into.
        ends = np.array(footprints, float).reshape(-1, 2, self._mesh.dim)
        reached = np.full((2, *first.shape), -np.inf)
        for lower, upper, unit in (
            (self._lower, self._upper, scale),
            (ends[:, 0].T, ends[:, 1].T - 1, 1.0),
        ):
            for box, items in meetings(lower, upper, first / unit, last / unit):
                extremes = [-lower.take(items, 1).min(axis=1), upper.take(items, 1).max(axis=1)]
                reached[:, box] = np.maximum(reached[:, box], unit * np.array(extremes))
        lower, upper = global_max(self.comm, reached[None])
        supports = map(Window, first, last + 1)
        spans = map(Window.spanning, -lower, upper)
        patches = [Patch(s, s & span) for s, span in zip(supports, spans, strict=True)]
        return Level(patches, ramp, size)

    def _flagged_points(self, number: int) -> Iterator[np.ndarray]:
        """Yield in batches the vertices that ask for a rung, and points over their long cells."""
        yield self._points.T.compress(self._rungs >= number, axis=0)
        dim = self._mesh.dim
        cells = np.flatnonzero(self._cell_rungs >= number)
        lengths = self._cell_lengths[cells] * 2.0**number
        powers = np.ceil(np.log2(np.clip(lengths / (2 * _BLOCK), 1, _MAX_DIVISIONS))).astype(int)
        for power in np.unique(powers[powers > 0]):
            alike = cells[powers == power]
            lattice = _barycentric_lattice(dim, 2**power)
            for batch in chunks(len(alike), 1 + _POINTS_AT_ONCE // lattice.shape[1]):
                corners = self._points[:, self._mesh.cells[alike[batch]]]
                yield (corners @ lattice).reshape(dim, -1).T


class _Blocks:
    """A growing set of blocks, whose `width` doubles while there are more than `_MAX_BLOCKS`.

    The outcome is the narrowest width at which all the points fit, however they were batched.
    """

    def __init__(self, dim: int) -> None:
        self.indices = np.empty((0, dim), int)
        self.width = _BLOCK

    def add(self, indices: np.ndarray, width: int) -> None:
        """Add the blocks with these (n, d) indices, which have any power of 2 as their width."""
        common = max(width, self.width)
        both = self.indices // (common // self.width), indices // (common // width)
        self.indices = _distinct(np.concatenate(both))
        self.width = common
        while len(self.indices) > _MAX_BLOCKS:
            self.indices = _distinct(self.indices // 2)
            self.width *= 2

    def plateaus(self, ramp: int) -> np.ndarray:
        """Return the (2, k, d) first and last corners of boxes that are cheap with this ramp."""
        return np.transpose(cover(self.indices, self.width, ramp), (1, 0, 2))


def _region_size(first: np.ndarray, last: np.ndarray, gap: int) -> float:
    """Return the side of a cube as large as the region that holds a typical point of the boxes.

    Boxes that are at most `gap` apart belong to one region.
    """
    regions = np.arange(len(first))
    for _, neighbours in meetings(first.T, last.T, first - gap, last + gap):
        regions[np.isin(regions, regions[neighbours])] = regions[neighbours].min()
    volumes = np.bincount(regions, np.prod(last - first, axis=1, dtype=float))
    return float(np.average(volumes ** (1 / first.shape[1]), weights=volumes))


def _barycentric_lattice(dim: int, divisions: int) -> np.ndarray:
    """Return the (d + 1, n) barycentric coordinates that are multiples of 1 / divisions."""
    cuts = np.array(list(combinations_with_replacement(range(divisions + 1), dim)))
    return np.diff(cuts, axis=1, prepend=0, append=divisions).T / divisions


def _distinct(rows: np.ndarray) -> np.ndarray:
    return rows.take(unique_rows(rows)[0], axis=0)
