"""Group and pad the rows of large arrays."""

import numpy as np

from gofd_mpi.compiled.grouping import fold_rows, group_keys, sort_rows


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group equal rows of integers, far faster than ``np.unique(axis=0)``.

    Returns the index of the first row of each group, in lexicographic order, and each row's group.
    """
    rows = np.asarray(rows, np.int64)
    keys = fold_rows(rows)
    if keys is not None:
        return group_keys(keys)
    if rows.shape[1] == 1:
        return np.unique(rows[:, 0], return_index=True, return_inverse=True)[1:]
    # The rows are too wide for one integer, but the groups of their two halves are not.
    halves = np.array_split(rows, 2, axis=1)
    return unique_rows(np.stack([unique_rows(half)[1] for half in halves], axis=1))


def sorted_rows(rows: np.ndarray) -> np.ndarray:
    """Return short rows of integers sorted, several times faster than ``np.sort`` does."""
    rows = np.array(rows, np.int64, order="C")
    sort_rows(rows)
    return rows


def padded(rows: np.ndarray, width: int = 3) -> np.ndarray:
    """Return a row, or an array of rows, filled up with zeros to `width` columns."""
    leading_axes = [(0, 0)] * (rows.ndim - 1)
    return np.pad(rows, [*leading_axes, (0, width - rows.shape[-1])])


def scramble(keys: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each integer key, by multiplications and xor-shifts."""
    keys = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return keys ^ (keys >> np.uint64(29))
