"""Sort and group rows of integers, and renumber the vertices that some cells use."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

from gofd_mpi.compiled.checks cimport check_index, check_length

cdef enum:
    # The bits in a digit of the radix sort. Fewer need more passes, and with more the counts no
    # longer fit in the L1 cache.
    DIGIT_BITS = 11
    # Keys are grouped in a table, without a sort, if max(keys) / len(keys) is below this. A lower
    # limit sorts dense keys needlessly, and a higher one allocates and scans mostly empty tables.
    MAX_SLOTS_PER_KEY = 4


def fold_rows(const int64_t[:, :] rows):
    """Return a non-negative mixed-radix key for each row, which keeps the lexicographic order.

    Return None if the keys would overflow int64.
    """
    cdef Py_ssize_t row, column
    cdef int64_t minimum, maximum
    cdef uint64_t radix
    cdef int64_t[::1] keys = np.zeros(rows.shape[0], np.int64)
    span = 1
    for column in range(rows.shape[1] if rows.shape[0] else 0):
        minimum = maximum = rows[0, column]
        for row in range(rows.shape[0]):
            minimum = min(minimum, rows[row, column])
            maximum = max(maximum, rows[row, column])
        span *= int(maximum) - int(minimum) + 1
        if span >= 2**63:
            return None
        radix = maximum - minimum + 1
        for row in range(rows.shape[0]):
            keys[row] = keys[row] * radix + (rows[row, column] - minimum)
    return keys.base


def group_keys(const int64_t[::1] keys):
    """Return the first index of each distinct key, in sorted order, and each key's group.

    No key may be negative.
    """
    cdef Py_ssize_t at
    cdef int64_t minimum = 0, maximum = 0
    for at in range(keys.shape[0]):
        minimum = min(minimum, keys[at])
        maximum = max(maximum, keys[at])
    if minimum < 0:
        raise ValueError("a key is negative")
    if maximum < MAX_SLOTS_PER_KEY * keys.shape[0]:
        return group_in_table(keys, maximum + 1)
    return group_by_sorting(keys, int(maximum).bit_length())


cdef tuple group_in_table(const int64_t[::1] keys, Py_ssize_t bound):
    cdef Py_ssize_t at, key, count = 0
    cdef int64_t[::1] table = np.zeros(bound, np.int64)
    cdef int64_t[::1] firsts = np.empty(keys.shape[0], np.int64), groups = np.empty_like(firsts)
    for at in reversed(range(keys.shape[0])):
        table[keys[at]] = at + 1
    for key in range(bound):
        if table[key]:
            firsts[count], table[key] = table[key] - 1, count
            count += 1
    for at in range(keys.shape[0]):
        groups[at] = table[keys[at]]
    return firsts.base[:count].copy(), groups.base


cdef tuple group_by_sorting(const int64_t[::1] unsorted, int bits):
    """Radix sort the keys from the lowest digit up, and then number the runs of equal keys."""
    cdef Py_ssize_t at, to, digit, shift, total, size = unsorted.shape[0], count = 0
    cdef Py_ssize_t ends[1 << DIGIT_BITS]
    cdef int64_t[::1] keys = np.array(unsorted), order = np.arange(size, dtype=np.int64)
    cdef int64_t[::1] next_keys = np.empty_like(keys), next_order = np.empty_like(keys)
    for shift in range(0, bits, DIGIT_BITS):
        for digit in range(1 << DIGIT_BITS):
            ends[digit] = 0
        for at in range(size):
            ends[digit_of(keys[at], shift)] += 1
        total = 0
        for digit in range(1 << DIGIT_BITS):
            ends[digit], total = total, total + ends[digit]
        for at in range(size):
            digit = digit_of(keys[at], shift)
            to, ends[digit] = ends[digit], ends[digit] + 1
            next_keys[to], next_order[to] = keys[at], order[at]
        keys, next_keys, order, next_order = next_keys, keys, next_order, order

    cdef int64_t[::1] firsts = next_keys, groups = next_order
    for at in range(size):
        if at == 0 or keys[at] != keys[at - 1]:
            firsts[count] = order[at]
            count += 1
        groups[order[at]] = count - 1
    return firsts.base[:count].copy(), groups.base


cdef inline Py_ssize_t digit_of(int64_t key, Py_ssize_t shift) noexcept nogil:
    return (key >> shift) & ((1 << DIGIT_BITS) - 1)


def sort_rows(int64_t[:, ::1] rows):
    """Sort each of many short rows in place. No branch depends on the entries."""
    cdef Py_ssize_t row, stop, at
    cdef int64_t one, other
    for row in range(rows.shape[0]):
        for stop in range(1, rows.shape[1]):
            for at in reversed(range(stop)):
                one = rows[row, at]
                other = rows[row, at + 1]
                rows[row, at], rows[row, at + 1] = min(one, other), max(one, other)


def select_cells(
    const int32_t[:, ::1] cells,
    const int64_t[::1] chosen,
    int32_t[::1] slots,
    int32_t[:, ::1] out,
):
    """Copy the `chosen` cells to `out`, with their vertices renumbered; return the old numbers.

    `slots` has a 0 for each vertex, and is left so. A few cells of a large mesh thus cost little.
    """
    cdef Py_ssize_t row, corner, count = 0
    cdef int32_t vertex
    check_length(out.shape[0], chosen.shape[0])
    check_length(out.shape[1], cells.shape[1])
    cdef int32_t[::1] kept = np.empty(chosen.shape[0] * cells.shape[1], np.int32)
    for row in range(chosen.shape[0]):
        check_index(chosen[row], cells.shape[0])
        for corner in range(cells.shape[1]):
            vertex = cells[chosen[row], corner]
            check_index(vertex, slots.shape[0])
            if not slots[vertex]:
                kept[count] = vertex
                count += 1
                slots[vertex] = count
            out[row, corner] = slots[vertex] - 1
    for row in range(count):
        slots[kept[row]] = 0
    return kept.base[:count].copy()


def renumber(const int32_t[:, ::1] cells, const int32_t[::1] numbers, int32_t[:, ::1] out):
    """Set `out`, which may be `cells` itself, to ``numbers[cells]``, and return it."""
    cdef Py_ssize_t row, corner
    check_length(out.shape[0], cells.shape[0])
    check_length(out.shape[1], cells.shape[1])
    for row in range(cells.shape[0]):
        for corner in range(cells.shape[1]):
            check_index(cells[row, corner], numbers.shape[0])
            out[row, corner] = numbers[cells[row, corner]]
    return np.asarray(out)
