"""Loops over the cells of a mesh: their shapes, and sums around their vertices."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from gofd_mpi.compiled.checks cimport check_index, check_length
from gofd_mpi.compiled.simplex cimport Simplex, check_cells, dot, factorial, load


def determinants(const double[:, ::1] points, const int32_t[:, ::1] cells):
    """Return each cell's signed measure times d!."""
    cdef Py_ssize_t cell, dim = points.shape[1]
    cdef Simplex simplex
    check_cells(cells, points.shape[0], dim)
    cdef double[::1] result = np.empty(cells.shape[0])
    for cell in range(cells.shape[0]):
        load(&simplex, &points[0, 0], &cells[cell, 0], dim)
        result[cell] = simplex.determinant
    return result.base


def heights(const double[:, ::1] points, const int32_t[:, ::1] cells):
    """Return each cell's smallest altitude."""
    cdef Py_ssize_t cell, corner, dim = points.shape[1]
    cdef Simplex simplex
    cdef double largest
    check_cells(cells, points.shape[0], dim)
    cdef double[::1] result = np.empty(cells.shape[0])
    for cell in range(cells.shape[0]):
        load(&simplex, &points[0, 0], &cells[cell, 0], dim)
        largest = 0
        for corner in range(dim + 1):
            largest = max(largest, dot(simplex.normals[corner], simplex.normals[corner]))
        result[cell] = fabs(simplex.determinant) / sqrt(largest)
    return result.base


def boxes(const double[:, ::1] points, const int32_t[:, ::1] cells):
    """Return the (d, cells) lower and upper corners of the boxes around the cells."""
    cdef Py_ssize_t cell, corner, axis, dim = points.shape[1]
    cdef double minimum, maximum, x
    check_cells(cells, points.shape[0], dim)
    cdef double[:, ::1] lower = np.empty((dim, cells.shape[0])), upper = np.empty_like(lower)
    for cell in range(cells.shape[0]):
        for axis in range(dim):
            minimum = maximum = points[cells[cell, 0], axis]
            for corner in range(1, dim + 1):
                x = points[cells[cell, corner], axis]
                minimum = min(minimum, x)
                maximum = max(maximum, x)
            lower[axis, cell], upper[axis, cell] = minimum, maximum
    return lower.base, upper.base


def meeting_box(
    const double[:, :] lower,
    const double[:, :] upper,
    const int64_t[::1] members,
    const double[::1] first,
    const double[::1] last,
):
    """Return those `members` of some boxes with (d, n) corners that meet one more box."""
    cdef Py_ssize_t at, box, axis, count = 0, dim = lower.shape[0]
    cdef bint meets
    check_length(upper.shape[0], dim)
    check_length(first.shape[0], dim)
    check_length(last.shape[0], dim)
    check_length(upper.shape[1], lower.shape[1])
    cdef int64_t[::1] kept = np.empty(members.shape[0], np.int64)
    for at in range(members.shape[0]):
        box = members[at]
        meets = True
        check_index(box, lower.shape[1])
        for axis in range(dim):
            meets &= (upper[axis, box] >= first[axis]) & (lower[axis, box] <= last[axis])
        kept[count] = box
        count += meets
    return kept.base[:count]


def centres(const double[:, ::1] points, const int32_t[:, ::1] cells):
    """Return the (cells, d) means of the cells' corners."""
    cdef Py_ssize_t cell, corner, axis, dim = points.shape[1]
    cdef double total
    check_cells(cells, points.shape[0], dim)
    cdef double[:, ::1] result = np.empty((cells.shape[0], dim))
    for cell in range(cells.shape[0]):
        for axis in range(dim):
            total = 0
            for corner in range(dim + 1):
                total += points[cells[cell, corner], axis]
            result[cell, axis] = total / (dim + 1)
    return result.base


def gradients(const double[:, ::1] points, const int32_t[:, ::1] cells, const double[::1] values):
    """Return the (d, cells) gradients of the linear function with these values at the points."""
    cdef Py_ssize_t cell, axis, dim = points.shape[1]
    cdef Simplex simplex
    cdef double gradient[3]
    check_cells(cells, points.shape[0], dim)
    check_length(values.shape[0], points.shape[0])
    cdef double[:, ::1] result = np.empty((dim, cells.shape[0]))
    for cell in range(cells.shape[0]):
        load(&simplex, &points[0, 0], &cells[cell, 0], dim)
        scaled_gradient(&simplex, &values[0], &cells[cell, 0], dim, gradient)
        for axis in range(dim):
            result[axis, cell] = gradient[axis] / simplex.determinant
    return result.base


def slope_integrals(
    const double[:, ::1] points, const int32_t[:, ::1] cells, const double[::1] values
):
    """Return at each vertex the integral over its cells of |∇u|, for u with these values."""
    cdef Py_ssize_t cell, corner, dim = points.shape[1]
    cdef Simplex simplex
    cdef double gradient[3]
    cdef double integral, scale = 1 / factorial(dim)
    check_cells(cells, points.shape[0], dim)
    check_length(values.shape[0], points.shape[0])
    cdef double[::1] sums = np.zeros(points.shape[0])
    for cell in range(cells.shape[0]):
        load(&simplex, &points[0, 0], &cells[cell, 0], dim)
        scaled_gradient(&simplex, &values[0], &cells[cell, 0], dim, gradient)
        integral = scale * length(gradient)
        for corner in range(dim + 1):
            sums[cells[cell, corner]] += integral
    return sums.base


def hat_slope_integrals(const double[:, ::1] points, const int32_t[:, ::1] cells):
    """Return at each vertex the integral of |∇φ|, for its own hat function φ."""
    cdef Py_ssize_t cell, corner, dim = points.shape[1]
    cdef Simplex simplex
    cdef double scale = 1 / factorial(dim)
    check_cells(cells, points.shape[0], dim)
    cdef double[::1] sums = np.zeros(points.shape[0])
    for cell in range(cells.shape[0]):
        load(&simplex, &points[0, 0], &cells[cell, 0], dim)
        for corner in range(dim + 1):
            sums[cells[cell, corner]] += scale * length(simplex.normals[corner])
    return sums.base


def sum_around_vertices(const int32_t[:, ::1] cells, const double[:] values, Py_ssize_t count):
    """Return at each of `count` vertices the sum of the values of its cells."""
    cdef Py_ssize_t cell, corner
    check_cells(cells, count, cells.shape[1] - 1)
    check_length(values.shape[0], cells.shape[0])
    cdef double[::1] sums = np.zeros(count)
    for cell in range(cells.shape[0]):
        for corner in range(cells.shape[1]):
            sums[cells[cell, corner]] += values[cell]
    return sums.base


def corner_bits(const int32_t[:, ::1] cells, const uint8_t[::1] is_marked):
    """Return for each cell a byte, whose bit k says whether the vertex at corner k is marked."""
    cdef Py_ssize_t cell, corner
    cdef uint8_t bits
    check_cells(cells, is_marked.shape[0], cells.shape[1] - 1)
    cdef uint8_t[::1] result = np.empty(cells.shape[0], np.uint8)
    for cell in range(cells.shape[0]):
        bits = 0
        for corner in range(cells.shape[1]):
            bits |= (is_marked[cells[cell, corner]] != 0) << corner
        result[cell] = bits
    return result.base


def corner_range(const int32_t[:, ::1] cells, const int32_t[::1] values):
    """Return the minimum and the maximum of the values at each cell's vertices."""
    cdef Py_ssize_t cell, corner
    cdef int32_t low, high, value
    check_cells(cells, values.shape[0], cells.shape[1] - 1)
    cdef int32_t[::1] minimum = np.empty(cells.shape[0], np.int32), maximum = np.empty_like(minimum)
    for cell in range(cells.shape[0]):
        low = high = values[cells[cell, 0]]
        for corner in range(1, cells.shape[1]):
            value = values[cells[cell, corner]]
            low = min(low, value)
            high = max(high, value)
        minimum[cell], maximum[cell] = low, high
    return minimum.base, maximum.base


cdef inline void scaled_gradient(
    const Simplex* simplex, const double* values, const int32_t* cell, Py_ssize_t dim, double* out
) noexcept nogil:
    """Set `out` to the gradient of the function with these vertex values, times the determinant."""
    cdef Py_ssize_t corner, axis
    cdef double rise
    out[0] = out[1] = out[2] = 0
    for corner in range(1, 4):
        rise = values[cell[corner]] - values[cell[0]] if corner <= dim else 0
        for axis in range(3):
            out[axis] += rise * simplex.normals[corner][axis]


cdef inline double length(const double* vector) noexcept nogil:
    return sqrt(dot(vector, vector))
