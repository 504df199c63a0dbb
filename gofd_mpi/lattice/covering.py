"""Cover flagged blocks of a lattice with few boxes that hold few points."""

import numpy as np

from gofd_mpi.lattice.overlay import Overlay

# All are matters of taste.
_WORTH_CUTTING = 0.8  # A box is cut in two if that leaves at most this part of its cost.
MAX_BOX_POINTS = {1: 2**16, 2: 2**18, 3: 2**21}  # One rank must hold a box whole.

#: By taste, calling the transforms of one box counts as this many points.
OVERHEAD = 4000


def cost_of(overlay: Overlay) -> float:
    """Return the work on an overlay, counted in points."""
    return overlay.points + OVERHEAD * sum(len(level.patches) for level in overlay.finer)


def cover(blocks: np.ndarray, width: int, margin: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the first and last corners of boxes around the distinct (n, d) blocks, in points.

    A block is `width` points wide, and a box costs as if it were `margin` wider on every side.
    """

    def best(columns: np.ndarray) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        first = columns.min(axis=1)
        stop = columns.max(axis=1) + 1
        sides = width * (stop - first)
        points = float(np.prod(sides + 2.0 * margin))
        whole = [(width * first, width * stop)], points + OVERHEAD
        fits = points <= MAX_BOX_POINTS[len(columns)]
        # No cut can pay if a full box is needed anyway, or if its margins outweigh its inside.
        least = columns.shape[1] * float(width) ** len(columns) + 2 * OVERHEAD
        if sides.max() <= 2 * margin or (fits and least >= _WORTH_CUTTING * whole[1]):
            return whole
        axis = sides.argmax()
        below = columns[axis] < _cut(columns[axis], 2 * margin / width)
        (lower, lower_cost) = best(columns[:, below])
        (upper, upper_cost) = best(columns[:, ~below])
        cost = lower_cost + upper_cost
        return whole if fits and cost >= _WORTH_CUTTING * whole[1] else (lower + upper, cost)

    return best(np.ascontiguousarray(blocks.T))[0]


def _cut(coordinates: np.ndarray, min_gap: float) -> int:
    """Return where to cut: in the wide gap nearest to the middle, or else in the middle."""
    taken = np.unique(coordinates)
    middle = (taken[0] + taken[-1] + 1) // 2
    after_gaps = taken[1:][np.diff(taken) > min_gap]
    return after_gaps[abs(after_gaps - middle).argmin()] if len(after_gaps) else middle
