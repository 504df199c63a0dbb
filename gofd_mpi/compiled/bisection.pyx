"""The loops of longest-edge bisection.

Cells are indexed [corner, cell], and coordinates [axis, vertex]. The key of an edge has its newer
vertex in the upper 32 bits and its older one in the lower, so older edges have lower keys.
"""

import numpy as np

cimport cython
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from gofd_mpi.compiled.checks cimport check_index, check_length

cdef enum:
    # The low bits of the 52-bit mantissa that are dropped when squared lengths are compared. With
    # fewer, rounding breaks ties. With more, a clearly shorter edge can count as the longest.
    IGNORED_BITS = 40
    EMPTY = -1


def longest_edges(
    const double[:, :] points, const int32_t[:, :] cells, const int64_t[::1] chosen, double scale
):
    """Return the key of each chosen cell's longest edge, or of the oldest among several."""
    cdef Py_ssize_t at, i, j, axis
    cdef int32_t corners[4]
    cdef int64_t key, level, best_key, best_level
    cdef double square, step
    cdef int64_t[::1] longest = np.empty(chosen.shape[0], np.int64)
    for at in range(chosen.shape[0]):
        read_cell(cells, chosen[at], points.shape[1], corners)
        best_key = INT64_MAX
        best_level = -1
        for i in range(1, cells.shape[0]):
            for j in range(i):
                square = 0
                for axis in range(points.shape[0]):
                    step = (points[axis, corners[i]] - points[axis, corners[j]]) * scale
                    square += step * step
                # The bits of positive floats are ordered as the floats are.
                memcpy(&level, &square, sizeof(level))
                level = level >> IGNORED_BITS
                key = edge_key(corners[i], corners[j])
                if (level > best_level) | ((level == best_level) & (key < best_key)):
                    best_key = key
                    best_level = level
        longest[at] = best_key
    return longest.base


def count_marked_corners(const int32_t[:, :] cells, const uint8_t[::1] marks):
    """Return for each cell the sum of the marks of its vertices."""
    cdef Py_ssize_t corner, cell
    cdef uint8_t[::1] counts = np.zeros(cells.shape[1], np.uint8)
    for corner in range(cells.shape[0]):
        for cell in range(cells.shape[1]):
            check_index(cells[corner, cell], marks.shape[0])
            counts[cell] += marks[cells[corner, cell]]
    return counts.base


def cut(
    int32_t[:, :] cells,
    uint8_t[::1] exposed,
    const int64_t[::1] chosen,
    const int64_t[::1] keys,
    const int32_t[::1] middles,
):
    """Cut each chosen cell through an edge, in place; return the cells and bits of the other halves.

    Bit k of `exposed` is set where the facet opposite corner k lies on the boundary.
    """
    cdef Py_ssize_t at, cell, corner
    cdef int32_t vertex
    cdef bint is_newer, is_older
    check_index(cells.shape[0], 5)
    check_length(exposed.shape[0], cells.shape[1])
    check_length(keys.shape[0], chosen.shape[0])
    check_length(middles.shape[0], chosen.shape[0])
    cdef int32_t[:, ::1] halves = np.empty((cells.shape[0], chosen.shape[0]), np.int32)
    cdef uint8_t[::1] bits = np.empty(chosen.shape[0], np.uint8)
    for at in range(chosen.shape[0]):
        cell = chosen[at]
        check_index(cell, cells.shape[1])
        bits[at] = exposed[cell]
        for corner in range(cells.shape[0]):
            vertex = cells[corner, cell]
            is_newer = vertex == keys[at] >> 32
            is_older = vertex == <int32_t>keys[at]
            cells[corner, cell] = middles[at] if is_newer else vertex
            halves[corner, at] = middles[at] if is_older else vertex
            # A half's facet opposite the end that it keeps is new. Its others lie in the parent's.
            exposed[cell] &= ~(is_older << corner)
            bits[at] &= ~(is_newer << corner)
    return halves.base, bits.base


@cython.final
cdef class Midpoints:
    """A hash table from the edges that have been cut to the vertices at their middles."""

    cdef int64_t[::1] keys
    cdef int32_t[::1] vertices
    cdef Py_ssize_t count
    cdef int bits

    def __init__(self):
        self.allocate(4)

    def add(self, const int64_t[::1] keys, int32_t first_vertex):
        """Give new, distinct edges the midpoints from `first_vertex` on."""
        cdef Py_ssize_t at
        cdef int64_t[::1] old_keys = self.keys
        cdef int32_t[::1] old_vertices = self.vertices
        self.count += keys.shape[0]
        if 2 * self.count > old_keys.shape[0]:  # A search is short while half the slots are empty.
            self.allocate(int(2 * self.count).bit_length())
            for at in range(old_keys.shape[0]):
                if old_keys[at] != EMPTY:
                    self.put(old_keys[at], old_vertices[at])
        for at in range(keys.shape[0]):
            self.put(keys[at], first_vertex + at)

    def find(self, const int64_t[::1] keys):
        """Return the midpoint of each edge, or -1 if it has none."""
        cdef Py_ssize_t at
        cdef int32_t[::1] found = np.empty(keys.shape[0], np.int32)
        for at in range(keys.shape[0]):
            found[at] = self.vertices[self.slot(keys[at])]
        return found.base

    def hanging(
        self, const int32_t[:, :] cells, const int64_t[::1] chosen, const uint8_t[::1] is_end
    ):
        """Return the chosen cells that have an edge with a midpoint, whose ends `is_end` marks."""
        cdef Py_ssize_t at, count = 0
        cdef int32_t corners[4]
        cdef int64_t[::1] kept = np.empty(chosen.shape[0], np.int64)
        for at in range(chosen.shape[0]):
            read_cell(cells, chosen[at], is_end.shape[0], corners)
            kept[count] = chosen[at]
            count += self.has_cut_edge(corners, cells.shape[0], &is_end[0])
        return kept.base[:count]

    cdef bint has_cut_edge(
        self, const int32_t* corners, Py_ssize_t width, const uint8_t* is_end
    ) noexcept:
        cdef Py_ssize_t i, j, count = 0
        cdef int32_t ends[4]
        for i in range(width):
            ends[count] = corners[i]
            count += is_end[corners[i]] != 0
        for i in range(1, count):
            for j in range(i):
                if self.keys[self.slot(edge_key(ends[i], ends[j]))] != EMPTY:
                    return True
        return False

    cdef int allocate(self, int bits) except -1:
        self.keys = np.full(<Py_ssize_t>1 << bits, EMPTY, np.int64)
        self.vertices = np.full(len(self.keys), -1, np.int32)
        self.bits = bits
        return 0

    cdef inline void put(self, int64_t key, int32_t vertex) noexcept:
        cdef Py_ssize_t slot = self.slot(key)
        self.keys[slot], self.vertices[slot] = key, vertex

    cdef inline Py_ssize_t slot(self, int64_t key) noexcept:
        """Return the slot that has a key, or else the empty one that it would take."""
        # The multiplier is 2⁶⁴ over the golden ratio, which scatters regular keys well.
        cdef Py_ssize_t slot = (<uint64_t>key * 0x9E3779B97F4A7C15ULL) >> (64 - self.bits)
        while self.keys[slot] != key and self.keys[slot] != EMPTY:
            slot = (slot + 1) & (self.keys.shape[0] - 1)
        return slot


cdef inline int64_t edge_key(int32_t one, int32_t other) noexcept:
    return <int64_t>max(one, other) << 32 | min(one, other)


cdef inline int read_cell(
    const int32_t[:, :] cells, Py_ssize_t cell, Py_ssize_t vertex_count, int32_t* corners
) except -1:
    cdef Py_ssize_t corner
    check_index(cell, cells.shape[1])
    check_index(cells.shape[0], 5)
    for corner in range(cells.shape[0]):
        corners[corner] = cells[corner, cell]
        check_index(corners[corner], vertex_count)
    return 0
