"""The grid operator of an overlay with several levels.

A sweep restricts the function down to level 0 and interpolates the result back up. On the way, each
box replaces what the level below makes of the function there by its own, better version:

    down:  U_l = θ z + Σ R(σ² U_(l+1))
    base:  Y_0 = A_0 U_0
    up:    Y_l = Σ σ (D σ U_l + σ P Y_(l−1)),    D = A_l − P A_(l−1) R

Level 0 lies in slabs or pencils. Every other box is whole on one rank, and sparse matrices move
values between the samples, the boxes and the levels. docs/levels.md has the details.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import repeat

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.grid import Window
from gofd_mpi.lattice.kernels.fourth_order import FourthOrderKernel
from gofd_mpi.lattice.operator import Formula, UniformOperator
from gofd_mpi.lattice.overlay import Block, Overlay, Patch
from gofd_mpi.lattice.patch_operator import (
    GAP,
    Filter,
    LatticeFilters,
    PatchOperator,
    doubled_periods,
    laplacian_symbol,
)
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.algebra import aij
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.runtime import PETSc

_ROUNDING = 1e-9  # A part of the partition of unity below this is a sum that should be 0.
# A function is continued at least this many points past an open side. With fewer, the box feels the
# edge of the continuation; more only cost time.
_MIN_CONTINUATION = 16


class LocalPatch(PatchOperator):
    """A box that this rank holds.

    Attributes
    ----------
    values, below : arrays
        They are views of the box's part of the sweep's vectors, on its window and its footprint.
    share : array or None
        This is σ, or None where no other box of the level overlaps this one, so that σ = 1.
    holds_part : bool
        This says whether the box holds a part of the domain from side to side. Its lattice may then
        be far coarser than the part's own, so that periodic images would spoil the order.
    pending : array or float
        These values on the footprint still have to be interpolated and added to `values`.
    """

    def __init__(self, window: Window, spacing: float, depth: int = 0, number: int = 0) -> None:
        super().__init__(window)
        self.spacing = spacing
        self.depth = depth
        self.number = number
        self.share: np.ndarray | None = None
        self.holds_part = False
        self.values = self.below = np.empty(0)
        self.pending: np.ndarray | float = 0.0

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Return σ times values on the window."""
        return values if self.share is None else self.share * values


@collective
class NestedOperator:
    """The grid operator on the samples that `blocks` mark, whose θ are `partition`.

    Attributes
    ----------
    base : UniformOperator
        This is the operator of level 0, on all of its points.
    patches : list of LocalPatch
        This rank holds these boxes.
    """

    def __init__(
        self,
        context: RunContext,
        overlay: Overlay,
        blocks: Sequence[Block],
        partition: np.ndarray,
        operator: Operator,
        decomposition: Decomposition,
    ) -> None:
        self.comm = context.comm
        self._context = context
        self._overlay = overlay
        self.operator = operator
        tiles = Tiles(self.comm, overlay.grid, decomposition)
        everywhere = np.ones(tiles.shape, bool)
        self.base = UniformOperator(context, tiles, everywhere, operator, FourthOrderKernel())
        self.largest_diagonal = self.base.largest_diagonal * operator.rate(
            0.5 ** len(overlay.finer)
        )
        self._partition = partition
        self._filters = LatticeFilters(operator)
        self._deal_patches(tiles)

        self._to_samples = self._gather_matrix((b.depth, b.window, b.chosen) for b in blocks)
        self._all, self._samples = map(context.keep, self._to_samples.createVecs())
        self._base_values, *views = _views(self._all, [self.base.buffer, *self._windows()])
        for patch, view in zip(self.patches, views, strict=True):
            patch.values = view
        self._stages = []
        for depth in range(1, len(overlay.levels)):
            patches = [patch for patch in self.patches if patch.depth == depth]
            footprints = [patch.footprint for patch in patches]
            matrix = self._gather_matrix((depth - 1, w, np.ones(w.shape, bool)) for w in footprints)
            below = context.keep(matrix.createVecLeft())
            for patch, view in zip(patches, _views(below, footprints), strict=True):
                patch.below = view
            self._stages.append((patches, matrix, below))
        matrices = [self._to_samples, *(matrix for _, matrix, _ in self._stages)]
        self.bytes_sent = self.base.bytes_sent + 16 * sum(map(_ghost_count, matrices))

        # The cut-offs leave a small false potential, which shows on the constant 1.
        self._false_potential: np.ndarray | float = 0.0
        self._false_potential = self.apply_extended(
            np.ones(len(partition)), lambda x, _: np.ones(len(x)), lambda base, u: base.apply(u - 1)
        ).copy()

    def apply(self, values: np.ndarray) -> np.ndarray:
        result = self.sweep(values, self.base.apply, self._replace_coarse_result)
        return result - self._false_potential * values

    def inexact(self, relative_error: float) -> AbstractContextManager[None]:
        return self.base.inexact(relative_error)

    def smoother(self, width: float) -> Callable[[np.ndarray], np.ndarray]:
        on_base = self.base.smoother(width)
        gaussians = cache(
            partial(Filter.of_symbol, lambda xi: np.exp(-(width**2) / 2 * laplacian_symbol(xi)))
        )

        def smooth(values: np.ndarray) -> np.ndarray:
            self._spread(values)
            self._base_values[:] = on_base(self._base_values)
            with self._context.faults.held():
                for patch in self.patches:
                    patch.values[:] = gaussians(patch.periods)(patch.values)
            return self._collect().copy()

        return smooth

    def sweep(
        self,
        values: np.ndarray,
        on_base: Callable[[np.ndarray], np.ndarray],
        on_patch: Callable[[LocalPatch], None],
    ) -> np.ndarray:
        """Sweep down and up, with these actions on level 0 and, in place, on each box's values."""
        self._restrict(values)
        self._base_values[:] = on_base(self._base_values)
        with self._context.faults.held():
            for patch in self.patches:
                on_patch(patch)
        return self._sweep_up()

    def blurred(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return local means of non-negative values, on level 0 and on this rank's boxes."""
        self._restrict(values)
        levels = self._overlay.levels
        means = []
        for patch in self.patches:
            weights = patch.shared(levels[patch.depth].blend(patch.window)[0])
            means.append(abs(patch.values) / np.maximum(weights, _ROUNDING))
        return abs(self._base_values), means

    def apply_extended(
        self,
        values: np.ndarray,
        outside: Formula,
        on_base: Callable[[UniformOperator, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        # What the samples and the finer boxes leave of each level's χ lies outside the domain.
        self._spread(self._partition)
        self._sweep_down(self._covered_below)
        base_left = 1 - self._base_values
        covered = {patch: patch.values.copy() for patch in self.patches}
        results = {}

        def on_whole_support(patch: LocalPatch) -> np.ndarray:
            support, share, left, is_open = self._overlay.levels[patch.depth].continued(
                patch.number
            )
            kept = patch.window.within(support)
            left = share * left
            left[kept] -= covered.pop(patch)
            whole = self._outside_values(outside, left, support, patch.depth)
            whole[kept] += patch.values
            results[patch] = self._correct_continued(whole, support, is_open, patch)
            transfers = PatchOperator(support)
            return transfers.restrict(share * whole)[patch.footprint.within(transfers.footprint)]

        self._spread(values, self._partition)
        self._sweep_down(on_whole_support)
        tiles = self.base.tiles
        with self._context.faults.held():
            base_left = base_left.reshape(tiles.shape)
            self._base_values += self._outside_values(outside, base_left, tiles.window, 0).ravel()
        self._context.faults.raise_any()
        self._base_values[:] = on_base(self.base, self._base_values)
        for patch in self.patches:
            patch.values[:] = results.pop(patch)
            patch.pending = 0.0
        return self._sweep_up() - self._false_potential * values

    def _replace_coarse_result(self, patch: LocalPatch) -> None:
        """Apply D to the box's values. An isolated box leaves its coarse term for the sweep up."""
        rate = self.operator.rate(patch.spacing)
        below = patch.below if patch.share is None else patch.restrict(patch.values)
        if patch.holds_part:
            on_window, on_footprint = map(self._filters.toeplitz, (patch.window.shape, below.shape))
        else:
            halves = tuple(period // 2 for period in patch.periods)
            on_window, on_footprint = map(self._filters.periodic, (patch.periods, halves))
        coarse = on_footprint(below) * -self.operator.rate(2 * patch.spacing)
        np.multiply(on_window(patch.values), rate, out=patch.values)
        if patch.share is None:
            patch.pending = coarse
        else:
            patch.values += patch.prolong(coarse)

    def _restrict(self, values: np.ndarray) -> None:
        """Sweep down, which leaves σ U in each box's values."""
        self._spread(values, self._partition)
        self._sweep_down(lambda patch: patch.restrict(patch.shared(patch.values)))

    def _spread(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        np.multiply(values, weights, out=self._samples.array)
        self._to_samples.multTranspose(self._samples, self._all)

    def _collect(self) -> np.ndarray:
        self._to_samples.mult(self._all, self._samples)
        return self._samples.array

    def _sweep_down(self, restricted: Callable[[LocalPatch], np.ndarray]) -> None:
        for patches, matrix, below in reversed(self._stages):
            with self._context.faults.held():
                for patch in patches:
                    patch.below[:] = restricted(patch)
            matrix.multTransposeAdd(below, self._all, self._all)

    def _sweep_up(self) -> np.ndarray:
        for patches, matrix, below in self._stages:
            matrix.mult(self._all, below)
            with self._context.faults.held():
                for patch in patches:
                    patch.values += patch.shared(patch.prolong(patch.below + patch.pending))
                    patch.pending = 0.0
        return self._collect()

    def _covered_below(self, patch: LocalPatch) -> np.ndarray:
        """Return the box's part of χ, which is σ² χ, at the points of its footprint."""
        support, share, covered, _ = self._overlay.levels[patch.depth].continued(patch.number)
        even = Window(*(-(-np.array(support) // 2))) & patch.footprint
        part = np.zeros(patch.footprint.shape)
        at_even = tuple(
            map(slice, 2 * even.first - support.first, 2 * even.stop - support.first, repeat(2))
        )
        part[even.within(patch.footprint)] = (share**2 * covered)[at_even]
        return part

    def _correct_continued(
        self, values: np.ndarray, support: Window, is_open: np.ndarray, patch: LocalPatch
    ) -> np.ndarray | float:
        """Return on a box's window D times values on its support, continued past its open sides."""
        if is_open.all():  # D gives 0 on a constant, which cannot be continued for ever.
            size = abs(values).max()
            values = values - values.flat[0]
            if abs(values).max() <= 1e-14 * size:
                return 0.0
        wide = LocalPatch(_continued_window(support, is_open), patch.spacing)
        widths = abs(np.array(wide.window) - support)
        wide.holds_part = patch.holds_part
        wide.values = np.pad(values, widths.T, "edge")
        wide.below = wide.restrict(wide.values)
        self._replace_coarse_result(wide)
        wide.values += wide.prolong(np.asarray(wide.pending))
        return wide.values[patch.window.within(wide.window)].copy()

    def _outside_values(
        self, outside: Formula, weights: np.ndarray, window: Window, depth: int
    ) -> np.ndarray:
        values = np.zeros(window.shape)
        used = abs(weights) > _ROUNDING
        grid = self._overlay.grid
        positions = grid.positions(used, window, depth)
        values[used] = weights[used] * outside(positions, grid.spacing / 2**depth)
        return values

    def _windows(self) -> list[Window]:
        return [patch.window for patch in self.patches]

    def _deal_patches(self, tiles: Tiles) -> None:
        """Give each box, largest first, to the rank with the fewest points, and number these."""
        patches: dict[tuple[int, int], Patch] = {
            (depth, number): patch
            for depth, level in enumerate(self._overlay.finer, 1)
            for number, patch in enumerate(level.patches)
        }
        tile_sizes = self.comm.allgather(tiles.window.size)
        loads = sorted((size, rank) for rank, size in enumerate(tile_sizes))
        dealt: list[list[tuple[int, int]]] = [[] for _ in tile_sizes]
        for key in sorted(patches, key=lambda key: -patches[key].window.size):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + patches[key].window.size, rank))
            dealt[rank].append(key)

        # A rank's part of the long vector has its tile first, and then its boxes by level.
        self._offsets = {}
        starts = []
        count = 0
        for keys, size in zip(dealt, tile_sizes, strict=True):
            starts.append(count)
            count += size
            for key in sorted(keys):
                self._offsets[key] = count
                count += patches[key].window.size
        self._tile_starts = np.array(starts)
        self.patches = []
        for depth, number in sorted(dealt[self.comm.rank]):
            window = patches[depth, number].window
            spacing = self._overlay.grid.spacing / 2**depth
            patch = LocalPatch(window, spacing, depth, number)
            self.patches.append(patch)
            level = self._overlay.levels[depth]
            shares = level.blend(window)[1]
            patch.holds_part = level.holds_part(number)
            patch.share = next((s for n, _, s in shares if n == number and len(shares) > 1), None)

    def _gather_matrix(self, targets: Iterable[tuple[int, Window, np.ndarray]]) -> PETSc.Mat:
        """Return the matrix that sums σ times the boxes' values at the points that masks mark."""
        rows = [np.empty(0, int)]
        columns = [np.empty(0, int)]
        entries = [np.empty(0)]
        count = 0
        for depth, window, mask in targets:
            level = self._overlay.levels[depth]
            numbers = count + np.cumsum(mask).reshape(mask.shape) - 1
            count += np.count_nonzero(mask)
            for number, overlap, share in level.blend(window)[1]:
                source = level.patches[number].window
                used = mask[overlap.within(window)]
                if depth:
                    flat = overlap.flat_indices(source)[used] + self._offsets[depth, number]
                else:
                    along_axes = np.ix_(*map(np.arange, *overlap))
                    ranks, places = self.base.tiles.decomposition.places(source.shape, along_axes)
                    flat = (self._tile_starts[ranks] + places)[used]
                rows.append(numbers[overlap.within(window)][used])
                columns.append(flat)
                entries.append(share[used])
        row, column, entry = map(np.concatenate, (rows, columns, entries))
        local = csr_matrix((entry, (row, np.arange(len(row)))), (count, len(row)))
        owned = self.base.buffer.size + sum(window.size for window in self._windows())
        return self._context.keep(aij(self.comm, local, column, owned))


def filter_periods(overlay: Overlay) -> set[tuple[int, ...]]:
    """Return the periods of the boxes' transforms: on their windows, and when continued."""
    periods = set()
    for level in overlay.finer:
        for number, (support, window) in enumerate(level.patches):
            holds_part = level.holds_part(number)
            for each in window, _continued_window(support, level.open_sides(number)):
                periods.add(
                    doubled_periods(each.shape) if holds_part else PatchOperator(each).periods
                )
    return periods


def _continued_window(support: Window, is_open: np.ndarray) -> Window:
    widths = is_open * np.maximum(_MIN_CONTINUATION, GAP * np.array(support.shape)).astype(int)
    return Window(support.first - widths[0], support.stop + widths[1])


def _views(vector: PETSc.Vec, parts: Sequence[Window | np.ndarray]) -> list[np.ndarray]:
    """Cut a vector's memory into arrays with the shapes of `parts`."""
    pieces = np.split(vector.array, np.cumsum([part.size for part in parts], dtype=int))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]


def _ghost_count(matrix: PETSc.Mat) -> int:
    """Return how many of this rank's entries lie in other ranks' columns."""
    own = matrix.getDiagonalBlock()
    count = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] - own.getInfo()["nz_used"]
    own.destroy()
    return int(count)
