"""Find the intersecting pairs of axis-aligned boxes, however much their sizes differ."""

from collections.abc import Iterator

import numpy as np

# Pairs of nodes tested per batch, which trades memory against Python's overhead.
_BATCH = 2**15


class BoxTree:
    """A bounding volume hierarchy of boxes with (n, d) corners, split at the median centre."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, centres: np.ndarray) -> None:
        self.order = _kd_order(centres)
        # With the upper corners negated, a parent is the minimum of its children.
        bounds = np.vstack([np.hstack([lower, -upper]), np.full(2 * lower.shape[1], np.inf)])
        self.levels = [np.ascontiguousarray(bounds[self.order].T)]
        while self.levels[0].shape[1] > 1:
            self.levels.insert(0, np.minimum(self.levels[0][:, ::2], self.levels[0][:, 1::2]))

    def meetings(self, other: "BoxTree") -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, in batches, the indices of this tree's boxes and the other's that intersect."""
        dim = len(self.levels[0]) // 2
        stack = [(0, 0, np.zeros(1, int), np.zeros(1, int))]
        while stack:
            level, other_level, ours, theirs = stack.pop()
            # Test lower ≤ the other's upper on each axis, and then the reverse.
            for row in range(2 * dim):
                first = self.levels[level][row]
                second = other.levels[other_level][row - dim]
                meet = first[ours] <= -second[theirs]
                ours = ours[meet]
                theirs = theirs[meet]
            left = len(self.levels) - level
            other_left = len(other.levels) - other_level
            if left == other_left == 1:
                yield self.order[ours], other.order[theirs]
                continue
            if left >= other_left:
                level += 1
                ours = _children(ours)
                theirs = np.repeat(theirs, 2)
            else:
                other_level += 1
                ours = np.repeat(ours, 2)
                theirs = _children(theirs)
            for start in range(0, len(ours), _BATCH):
                batch = slice(start, start + _BATCH)
                stack.append((level, other_level, ours[batch], theirs[batch]))


def _children(nodes: np.ndarray) -> np.ndarray:
    return (2 * nodes[:, None] + [0, 1]).ravel()


def _kd_order(centres: np.ndarray) -> np.ndarray:
    """Return the leaf order of a balanced k-d tree, padded to a power of two with the index n."""
    count = len(centres)
    order = np.minimum(np.arange(1 << (count - 1).bit_length()), count)
    columns = np.vstack([centres, np.full(centres.shape[1], np.nan)]).T
    length = len(order)
    while length > 2:
        runs = order[: -(-count // length) * length].reshape(-1, length)
        values = columns[:, runs]
        widest = (np.fmax.reduce(values, axis=2) - np.fmin.reduce(values, axis=2)).argmax(axis=0)
        halves = np.argpartition(values[widest, np.arange(len(runs))], length // 2, axis=1)
        runs[:] = np.take_along_axis(runs, halves, axis=1)
        length //= 2
    return order
