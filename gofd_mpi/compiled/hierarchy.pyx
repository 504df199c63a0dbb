"""Linear interpolation between scattered points and ever coarser lattices.

In a hierarchy each item, a point or a node of a lattice, has d + 1 parents with weights. They are
the corners of its simplex in the next lattice, and come later in the list of items.
"""

import numpy as np

from libc.math cimport floor
from libc.stdint cimport int32_t, int64_t

cimport cython

from gofd_mpi.compiled.checks cimport check_index, check_indices, check_length


def lattice_simplices(const double[:, ::1] points):
    """Return the (n, d + 1, d) corners and (n, d + 1) weights that interpolate at the points.

    The corners are integer points. Each unit cube is cut into the simplices that climb its axes in
    some order, which the lattice of half the spacing refines. A corner without weight repeats the
    first, so that it adds no node.
    """
    cdef Py_ssize_t point, axis, other, corner, dim = points.shape[1]
    cdef Py_ssize_t turns[3]
    cdef double fractions[3]
    cdef double falling[5]
    cdef double base
    check_index(dim - 1, 3)
    cdef int64_t[:, :, ::1] corners = np.empty((points.shape[0], dim + 1, dim), np.int64)
    cdef float[:, ::1] weights = np.empty((points.shape[0], dim + 1), np.float32)
    falling[0], falling[dim + 1] = 1, 0
    for point in range(points.shape[0]):
        for axis in range(dim):
            base = floor(points[point, axis])
            corners[point, 0, axis], fractions[axis] = <int64_t>base, points[point, axis] - base
        # Rank the axes 1, …, d by decreasing fractional part.
        for axis in range(dim):
            turns[axis] = 1
            for other in range(axis):
                turns[axis] += fractions[other] >= fractions[axis]
                turns[other] += fractions[other] < fractions[axis]
        for axis in range(dim):
            falling[turns[axis]] = fractions[axis]
        for corner in range(dim + 1):
            weights[point, corner] = falling[corner] - falling[corner + 1]
            for axis in range(dim):
                corners[point, corner, axis] = corners[point, 0, axis] + (
                    (turns[axis] <= corner) & (weights[point, corner] > 0)
                )
    return corners.base, weights.base


@cython.final
cdef class Hierarchy:
    """The transfers in a list of `size` items, of which the first have parents."""

    cdef const int32_t[:, ::1] parents
    cdef const float[:, ::1] weights
    cdef readonly Py_ssize_t size

    def __init__(self, const int32_t[:, ::1] parents, const float[:, ::1] weights, Py_ssize_t size):
        check_length(weights.shape[0], parents.shape[0])
        check_length(weights.shape[1], parents.shape[1])
        check_index(parents.shape[0], size + 1)
        check_indices(&parents[0, 0], parents.shape[0] * parents.shape[1], size)
        self.parents = parents
        self.weights = weights
        self.size = size

    def restrict(self, double[::1] values):
        """Add each item's value to its parents', from the first item to the last."""
        cdef Py_ssize_t item, corner
        cdef double value
        check_length(values.shape[0], self.size)
        for item in range(self.parents.shape[0]):
            value = values[item]
            for corner in range(self.parents.shape[1]):
                values[self.parents[item, corner]] += self.weights[item, corner] * value

    def prolong(self, double[::1] values):
        """Add to each item's value those of its parents. This is the transpose of `restrict`."""
        cdef Py_ssize_t item, corner
        cdef double value
        check_length(values.shape[0], self.size)
        for item in reversed(range(self.parents.shape[0])):
            value = values[item]
            for corner in range(self.parents.shape[1]):
                value += self.weights[item, corner] * values[self.parents[item, corner]]
            values[item] = value
