"""Assemble sparse matrices row by row, and split their rows as PETSc stores them.

A matrix is the three arrays of compressed rows: starts, columns and entries.
"""

import numpy as np

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint32_t

from gofd_mpi.compiled.checks cimport check_index, check_indices, check_length
from gofd_mpi.compiled.simplex cimport AHEAD, Simplex, check_cells, dot, factorial, load, prefetch

ctypedef fused petsc_int:
    int32_t
    int64_t


def laplacian(const double[:, ::1] points, const int32_t[:, ::1] cells, const int32_t[::1] rows):
    """Return rows of the stiffness matrix of linear elements, with a column for each vertex.

    Vertex v has the row ``rows[v]``, or none if that is negative.
    """
    cdef Py_ssize_t row, at, own, corner, dim = points.shape[1]
    cdef const int32_t* cell
    cdef Simplex simplex
    cdef double scale
    check_cells(cells, points.shape[0], dim)
    check_length(rows.shape[0], points.shape[0])
    cdef Py_ssize_t count = np.max(rows, initial=-1) + 1
    cdef Incidence around = Incidence(cells, rows, count)
    cdef RowSums sums = RowSums(count, points.shape[0])
    for row in range(count):
        sums.begin_row((dim + 1) * (around.starts[row + 1] - around.starts[row]))
        for at in range(around.starts[row], around.starts[row + 1]):
            prefetch(&cells[around.places[at + AHEAD] >> 2, 0])
            cell = &cells[around.places[at] >> 2, 0]
            own = around.places[at] & 3
            load(&simplex, &points[0, 0], cell, dim)
            scale = 1 / (factorial(dim) * fabs(simplex.determinant))
            for corner in range(dim + 1):
                sums.add(cell[corner], scale * dot(simplex.normals[own], simplex.normals[corner]))
        sums.end_row()
    return sums.result()


def gram(
    const int32_t[:, ::1] vertices,
    const double[:, ::1] values,
    const double[:] weights,
    const int32_t[::1] rows,
    tuple addend,
    Py_ssize_t column_count,
):
    """Return rows of Bᵀ W B plus the matrix `addend`, which also says how many rows there are.

    Row i of B has ``values[i]`` in the columns ``vertices[i]``, and W is the diagonal `weights`.
    The products of vertex v go to the row ``rows[v]``, or nowhere if that is negative.
    """
    cdef const int64_t[::1] starts = addend[0]
    cdef const int32_t[::1] columns = addend[1]
    cdef const double[::1] entries = addend[2]
    cdef Py_ssize_t row, at, sample, corner, width = vertices.shape[1], count = len(starts) - 1
    cdef double factor
    check_cells(vertices, min(rows.shape[0], column_count), width - 1)
    check_length(values.shape[0], vertices.shape[0])
    check_length(values.shape[1], width)
    check_length(weights.shape[0], vertices.shape[0])
    check_matrix(starts, columns, entries, column_count)
    cdef Incidence around = Incidence(vertices, rows, count)
    cdef RowSums sums = RowSums(count, column_count)
    for row in range(count):
        sums.begin_row(
            width * (around.starts[row + 1] - around.starts[row]) + starts[row + 1] - starts[row]
        )
        for at in range(around.starts[row], around.starts[row + 1]):
            prefetch(&vertices[around.places[at + AHEAD] >> 2, 0])
            prefetch(&values[around.places[at + AHEAD] >> 2, 0])
            sample = around.places[at] >> 2
            factor = weights[sample] * values[sample, around.places[at] & 3]
            for corner in range(width):
                sums.add(vertices[sample, corner], factor * values[sample, corner])
        for at in range(starts[row], starts[row + 1]):
            sums.add(columns[at], entries[at])
        sums.end_row()
    return sums.result()


def transpose(
    const int32_t[:, ::1] vertices, const double[:, ::1] values, const int32_t[::1] rows, tuple addend
):
    """Return rows of Bᵀ, each followed by that of `addend`. The arguments are those of `gram`."""
    cdef const int64_t[::1] more_starts = addend[0]
    cdef const int32_t[::1] more_columns = addend[1]
    cdef const double[::1] more_entries = addend[2]
    cdef Py_ssize_t row, at, to, sample, corner, count = len(more_starts) - 1
    check_cells(vertices, rows.shape[0], values.shape[1] - 1)
    check_length(values.shape[0], vertices.shape[0])
    check_index(vertices.shape[0], 2**31)
    check_matrix(more_starts, more_columns, more_entries, 2**31)
    starts = np.cumsum(count_corners(vertices, rows, count)) + more_starts
    cdef int64_t[::1] ends = starts.copy()
    cdef int32_t[::1] columns = np.empty(ends[count], np.int32)
    cdef double[::1] entries = np.empty(ends[count])
    for sample in range(vertices.shape[0]):
        for corner in range(vertices.shape[1]):
            row = rows[vertices[sample, corner]]
            if row >= 0:
                to, ends[row] = ends[row], ends[row] + 1
                columns[to], entries[to] = sample, values[sample, corner]
    for row in range(count):
        for at in range(more_starts[row], more_starts[row + 1]):
            to = ends[row] + at - more_starts[row]
            columns[to], entries[to] = more_columns[at], more_entries[at]
    return starts, columns.base, entries.base


def scale_rows(double[:, ::1] values, const double[:] factors):
    """Multiply each row of the values by its factor, in place."""
    cdef Py_ssize_t row, corner
    check_length(factors.shape[0], values.shape[0])
    for row in range(values.shape[0]):
        for corner in range(values.shape[1]):
            values[row, corner] *= factors[row]


def gram_diagonal(
    const int32_t[:, ::1] vertices,
    const double[:, ::1] values,
    const double[:] weights,
    Py_ssize_t count,
):
    """Return the diagonal of Bᵀ W B, for a B with `count` columns that is given as to `gram`."""
    cdef Py_ssize_t sample, corner
    check_cells(vertices, count, values.shape[1] - 1)
    check_length(values.shape[0], vertices.shape[0])
    check_length(weights.shape[0], vertices.shape[0])
    cdef double[::1] diagonal = np.zeros(count)
    for sample in range(vertices.shape[0]):
        for corner in range(vertices.shape[1]):
            diagonal[vertices[sample, corner]] += weights[sample] * values[sample, corner] ** 2
    return diagonal.base


def split_rows(
    const int64_t[::1] starts,
    const int32_t[::1] columns,
    const double[::1] entries,
    const petsc_int[::1] numbers,
    int64_t first,
    int64_t stop,
):
    """Give column j the number ``numbers[j]``, and cut the matrix in two.

    The first part has the numbers from `first` up to `stop`, less `first`, and the second all the
    others. Negative numbers and zeros are dropped, and each row is sorted and has no number twice.
    """
    cdef Py_ssize_t row, at, own_end = 0, other_end = 0, own_count = 0, other_count = 0
    cdef petsc_int number
    check_matrix(starts, columns, entries, numbers.shape[0])
    for at in range(columns.shape[0]):
        number = numbers[columns[at]]
        own_count += (first <= number) & (number < stop)
        other_count += number >= 0
    other_count -= own_count
    check_index(first, stop + 1)
    kind = np.asarray(numbers).dtype
    if max(own_count, other_count) > np.iinfo(kind).max:
        raise OverflowError("a matrix has too many entries for PETSc's 32-bit indices")

    own = np.zeros(len(starts), kind), np.empty(own_count, kind), np.empty(own_count)
    other = np.zeros(len(starts), kind), np.empty(other_count, kind), np.empty(other_count)
    cdef petsc_int[::1] own_starts = own[0], own_columns = own[1]
    cdef petsc_int[::1] other_starts = other[0], other_columns = other[1]
    cdef double[::1] own_entries = own[2], other_entries = other[2]
    for row in range(starts.shape[0] - 1):
        for at in range(starts[row], starts[row + 1]):
            number = numbers[columns[at]]
            if number < 0 or entries[at] == 0:
                continue
            if first <= number < stop:
                own_columns[own_end], own_entries[own_end] = number - first, entries[at]
                own_end += 1
            else:
                other_columns[other_end], other_entries[other_end] = number, entries[at]
                other_end += 1
        own_end = tidy(&own_columns[0], &own_entries[0], own_starts[row], own_end)
        other_end = tidy(&other_columns[0], &other_entries[0], other_starts[row], other_end)
        own_starts[row + 1], other_starts[row + 1] = own_end, other_end
    return (
        (own[0], own[1][:own_end], own[2][:own_end]),
        (other[0], other[1][:other_end], other[2][:other_end]),
    )


cdef inline Py_ssize_t tidy(
    petsc_int* columns, double* entries, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Sort a row, add up the entries that share a column, and return where the row then stops."""
    cdef Py_ssize_t at, to, gap = 1, last = start
    cdef petsc_int column
    cdef double entry
    if stop - start < 2:
        return stop
    # Shell's sort is a plain insertion sort on short rows, and still fast on a rare long one.
    while 27 * gap < stop - start:
        gap = 3 * gap + 1
    while gap:
        for at in range(start + gap, stop):
            column = columns[at]
            entry = entries[at]
            to = at
            while to >= start + gap and columns[to - gap] > column:
                columns[to], entries[to] = columns[to - gap], entries[to - gap]
                to -= gap
            columns[to], entries[to] = column, entry
        gap //= 3
    for at in range(start + 1, stop):
        if columns[at] == columns[last]:
            entries[last] += entries[at]
        else:
            last += 1
            columns[last], entries[last] = columns[at], entries[at]
    return last + 1


cdef int check_matrix(
    const int64_t[::1] starts,
    const int32_t[::1] columns,
    const double[::1] entries,
    Py_ssize_t column_count,
) except -1:
    cdef Py_ssize_t row
    check_index(0, starts.shape[0])
    check_index(starts[0], 1)
    for row in range(starts.shape[0] - 1):
        check_index(starts[row], starts[row + 1] + 1)
    check_length(columns.shape[0], starts[starts.shape[0] - 1])
    check_length(entries.shape[0], columns.shape[0])
    return check_indices(&columns[0], columns.shape[0], column_count)


cdef object count_corners(const int32_t[:, ::1] cells, const int32_t[::1] rows, Py_ssize_t count):
    """Return a 0, and then for each of `count` rows how many corners of the cells it has."""
    cdef Py_ssize_t cell, corner
    check_index(np.max(rows, initial=-1) + 1, count + 1)
    cdef int64_t[::1] counts = np.zeros(count + 1, np.int64)
    for cell in range(cells.shape[0]):
        for corner in range(cells.shape[1]):
            counts[max(rows[cells[cell, corner]], -1) + 1] += 1
    counts[0] = 0
    return counts.base


@cython.final
cdef class Incidence:
    """For each row, the corners of the cells at which its vertices stand.

    Those of row r are ``places[starts[r]:starts[r + 1]]``, each as 4 · cell + corner. A few zeros
    follow the last, for loops that look ahead.
    """

    cdef int64_t[::1] starts
    cdef uint32_t[::1] places

    def __init__(self, const int32_t[:, ::1] cells, const int32_t[::1] rows, Py_ssize_t count):
        cdef Py_ssize_t cell, corner, row
        check_index(cells.shape[0], 2**30)
        self.starts = np.cumsum(count_corners(cells, rows, count))
        cdef int64_t[::1] ends = np.array(self.starts)
        cdef uint32_t[::1] places = np.zeros(ends[count] + AHEAD, np.uint32)
        for cell in range(cells.shape[0]):
            for corner in range(cells.shape[1]):
                row = rows[cells[cell, corner]]
                if row >= 0:
                    places[ends[row]] = 4 * cell + corner
                    ends[row] += 1
        self.places = places


@cython.final
cdef class RowSums:
    """A matrix that grows row by row. The terms of a row are summed in a dense array."""

    cdef int64_t[::1] starts
    cdef int32_t[::1] columns
    cdef double[::1] entries
    cdef double[::1] dense
    cdef int32_t[::1] last_row  # For each column, the last row with an entry in it.
    cdef int32_t row
    cdef Py_ssize_t size

    def __init__(self, Py_ssize_t row_count, Py_ssize_t column_count):
        # Pages that are never written cost nothing, and few matrices have longer rows than 16.
        self.columns = np.empty(16 * row_count, np.int32)
        self.entries = np.empty(16 * row_count)
        self.starts = np.zeros(row_count + 1, np.int64)
        self.dense = np.zeros(column_count)
        self.last_row = np.full(column_count, -1, np.int32)

    cdef int begin_row(self, Py_ssize_t terms) except -1:
        """Grow the arrays, if necessary, to hold another row of up to `terms` entries."""
        if self.size + terms > self.columns.shape[0]:
            capacity = self.size + self.size // 4 + terms
            self.columns = np.resize(self.columns.base, capacity)
            self.entries = np.resize(self.entries.base, capacity)
        return 0

    cdef inline void add(self, int32_t column, double term) noexcept nogil:
        # The column is always written, but kept only if it is new. A branch would be mispredicted.
        self.columns[self.size] = column
        self.size += self.last_row[column] != self.row
        self.last_row[column] = self.row
        self.dense[column] += term

    cdef inline void end_row(self) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.starts[self.row], self.size):
            self.entries[at], self.dense[self.columns[at]] = self.dense[self.columns[at]], 0
        self.row += 1
        self.starts[self.row] = self.size

    cdef tuple result(self):
        return self.starts.base, self.columns.base[: self.size], self.entries.base[: self.size]
