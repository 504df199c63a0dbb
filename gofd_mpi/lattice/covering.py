"""Cluster flagged blocks of a lattice into few boxes that hold few points.

As in Berger–Rigoutsos clustering, a bounding box is cut recursively, at a hole in its signature if
there is one. Otherwise it is cut in the middle, and a cost model decides which cuts are kept.
"""

import numpy as np

from gofd_mpi.lattice.overlay import Overlay

# Keep a cut if it reduces the cost below this fraction. If nearer to 1, there are many small boxes;
# if smaller, boxes hold many unflagged points.
_WORTH_CUTTING = 0.8

#: The maximum points of a box, by dimension. One rank holds a box whole, so large boxes unbalance
#: the load, while small ones spend more points on margins.
MAX_BOX_POINTS = {1: 2**16, 2: 2**18, 3: 2**21}

#: The fixed cost of one box's transforms, in points. Larger values favour fewer, larger boxes.
OVERHEAD = 4000


def cost_of(overlay: Overlay) -> float:
    """Return the work on an overlay, counted in points."""
    return overlay.points + OVERHEAD * sum(len(level.patches) for level in overlay.finer)


def cover(blocks: np.ndarray, width: int, margin: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the first and last corners of boxes around the distinct (n, d) blocks, in points.

    A block is `width` points wide, and a box costs as if it were `margin` wider on every side.
    """

    def best(columns: np.ndarray) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        """Return the boxes for (d, n) blocks, and their cost."""
        first = columns.min(axis=1)
        stop = columns.max(axis=1) + 1
        sides = width * (stop - first)
        points = float(np.prod(sides + 2.0 * margin))
        whole = [(width * first, width * stop)]
        whole_cost = points + OVERHEAD
        fits = points <= MAX_BOX_POINTS[len(columns)]
        # No cut can pay if the box is nearly full, or if its margins outweigh its interior.
        min_cut_cost = columns.shape[1] * float(width) ** len(columns) + 2 * OVERHEAD
        if sides.max() <= 2 * margin or (fits and min_cut_cost >= _WORTH_CUTTING * whole_cost):
            return whole, whole_cost
        axis = sides.argmax()
        below = columns[axis] < _cut(columns[axis], 2 * margin / width)
        lower, lower_cost = best(columns[:, below])
        upper, upper_cost = best(columns[:, ~below])
        cut_cost = lower_cost + upper_cost
        if fits and cut_cost >= _WORTH_CUTTING * whole_cost:
            return whole, whole_cost
        return lower + upper, cut_cost

    return best(np.ascontiguousarray(blocks.T))[0]


def _cut(coordinates: np.ndarray, min_gap: float) -> int:
    """Return where to cut: at the most central gap wider than `min_gap`, else in the middle."""
    taken = np.unique(coordinates)
    middle = (taken[0] + taken[-1] + 1) // 2
    after_gaps = taken[1:][np.diff(taken) > min_gap]
    return after_gaps[abs(after_gaps - middle).argmin()] if len(after_gaps) else middle
