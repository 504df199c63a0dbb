"""Locate the points of a lattice in the cells of a mesh, by walking each cell's lattice lines.

The points of the mesh are in the coordinates of level 0. Those of the lattice are the integers from
`first` on, in coordinates that are `scale` times as large.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t

from gofd_mpi.compiled.checks cimport check_index, check_length
from gofd_mpi.compiled.simplex cimport AHEAD, Simplex, check_cells, load, prefetch

# A cell contains a point if all its barycentric coordinates are ≥ −TOLERANCE. With a smaller value,
# rounding loses points on shared facets. With a larger one, cells claim their neighbours' points.
cdef double TOLERANCE = 1e-9
# A point this near the boundary, in cell heights, is on it. With a smaller value, rounded
# coordinates put boundary points inside. With a larger one, interior points are dropped.
cdef double BOUNDARY_TOLERANCE = 1e-5


cdef struct Window:
    # Missing axes have one point. They come first here, so that lines run along the last axis.
    Py_ssize_t dim
    Py_ssize_t shape[3]
    double first[3]
    double scale


cdef struct Hats:
    # The hat function of corner k is [k = 0] + slopes[:, k] · (x − origin), along a window's axes.
    double slopes[3][4]
    double origin[3]


def find_cells(
    const double[:, ::1] points,
    const int32_t[:, ::1] cells,
    const uint8_t[::1] on_boundary,
    const int64_t[::1] first,
    tuple shape,
    double scale,
):
    """Return for each point of a window its cell, or -1 if it is not strictly inside the domain."""
    cdef Window window = make_window(first, shape, scale, points.shape[1])
    cdef Py_ssize_t cell, corner
    cdef double is_interior[4]
    check_cells(cells, points.shape[0], window.dim)
    check_index(cells.shape[0], 2**31)
    check_length(on_boundary.shape[0], points.shape[0])
    result = np.full(shape, -1, np.int32)
    cdef int32_t[::1] found = result.reshape(-1)
    for cell in range(cells.shape[0]):
        for corner in range(4):
            is_interior[corner] = corner <= window.dim and not on_boundary[cells[cell, corner]]
        claim_points(&points[0, 0], &cells[cell, 0], is_interior, &window, cell, &found[0])
    return result


def hat_values(
    const double[:, ::1] points,
    const int32_t[:, ::1] cells,
    const int32_t[::1] found,
    const int64_t[::1] first,
    tuple shape,
    double scale,
):
    """Return the (n, d + 1) vertices and hat functions of the points for which a cell is `found`."""
    cdef Window window = make_window(first, shape, scale, points.shape[1])
    cdef Py_ssize_t i, j, k, corner, cell, loaded = -1, flat = 0, count = 0, row = 0
    cdef double weights[4]
    cdef Hats hats
    check_cells(cells, points.shape[0], window.dim)
    check_length(found.shape[0], window.shape[0] * window.shape[1] * window.shape[2])
    for i in range(found.shape[0]):
        count += found[i] >= 0
    cdef int32_t[:, ::1] vertices = np.empty((count, window.dim + 1), np.int32)
    cdef double[:, ::1] values = np.empty((count, window.dim + 1))
    for i in range(window.shape[0]):
        for j in range(window.shape[1]):
            for k in range(window.shape[2]):
                cell = found[flat]
                flat = flat + 1
                if cell < 0:
                    continue
                prefetch(&cells[found[min(flat + AHEAD, found.shape[0] - 1)], 0])
                if cell != loaded:
                    check_index(cell, cells.shape[0])
                    find_hats(&hats, &points[0, 0], &cells[cell, 0], &window)
                    loaded = cell
                evaluate(&hats, &window, i, j, k, weights)
                for corner in range(window.dim + 1):
                    vertices[row, corner] = cells[cell, corner]
                    values[row, corner] = max(weights[corner], 0.0)
                row += 1
    return vertices.base, values.base


cdef Window make_window(const int64_t[::1] first, tuple shape, double scale, int dim) except *:
    cdef Window window
    check_index(dim - 1, 3)
    check_length(first.shape[0], dim)
    check_length(len(shape), dim)
    window.dim = dim
    window.scale = scale
    window.shape = [1] * (3 - dim) + list(shape)
    window.first = [0] * (3 - dim) + list(first)
    return window


cdef inline void find_hats(
    Hats* hats, const double* points, const int32_t* cell, const Window* window
) noexcept nogil:
    cdef Py_ssize_t corner, axis, missing = 3 - window.dim
    cdef Simplex simplex
    load(&simplex, points, cell, window.dim)
    cdef double inverse = 1 / (window.scale * simplex.determinant)
    for axis in range(3):
        hats.origin[axis] = 0
        if axis >= missing:
            hats.origin[axis] = window.scale * points[window.dim * cell[0] + axis - missing]
        for corner in range(4):
            hats.slopes[axis][corner] = 0
            if axis >= missing:
                hats.slopes[axis][corner] = simplex.normals[corner][axis - missing] * inverse


cdef inline void evaluate(
    const Hats* hats, const Window* window, Py_ssize_t i, Py_ssize_t j, Py_ssize_t k, double* out
) noexcept nogil:
    """Set `out` to the hat functions at a point of the window."""
    cdef Py_ssize_t corner
    cdef double offset[3]
    offset[0] = (window.first[0] + i) - hats.origin[0]
    offset[1] = (window.first[1] + j) - hats.origin[1]
    offset[2] = (window.first[2] + k) - hats.origin[2]
    for corner in range(4):
        out[corner] = (
            (corner == 0)
            + hats.slopes[0][corner] * offset[0]
            + hats.slopes[1][corner] * offset[1]
            + hats.slopes[2][corner] * offset[2]
        )


cdef inline void claim_points(
    const double* points,
    const int32_t* cell,
    const double* is_interior,
    const Window* window,
    int32_t number,
    int32_t* found,
) noexcept nogil:
    """Write a cell's `number` at the points of the window that lie in it, and off the boundary."""
    cdef Py_ssize_t start[3]
    cdef Py_ssize_t stop[3]
    if not enclose(points, cell, window, start, stop):
        return

    # Along a line, each hat function bounds the steps from below if it rises, and else from above.
    cdef Hats hats
    cdef Py_ssize_t i, j, step, corner, steps = stop[2] - start[2]
    cdef double weights[4]
    cdef double per_rise[4]
    cdef double floors[4]
    cdef double lowest, highest, zero, slope, depth, depth_slope = 0
    cdef int32_t* line
    find_hats(&hats, points, cell, window)
    for corner in range(4):
        # A function that is constant along the line gets a slope just large enough to divide by.
        slope = hats.slopes[2][corner] + 1e-30
        per_rise[corner], floors[corner] = 1 / slope, 1e300 * (slope > 0)
        depth_slope += is_interior[corner] * slope
    for i in range(start[0], stop[0]):
        for j in range(start[1], stop[1]):
            evaluate(&hats, window, i, j, start[2], weights)
            lowest = 0
            highest = steps - 1
            depth = 0
            for corner in range(4):
                zero = (-TOLERANCE - weights[corner]) * per_rise[corner]
                lowest = max(lowest, min(zero, floors[corner]))
                highest = min(highest, zero + floors[corner])
                depth += is_interior[corner] * weights[corner]
            if lowest > highest:
                continue
            line = found + (i * window.shape[1] + j) * window.shape[2] + start[2]
            for step in range(first_from(lowest, steps), stop_after(highest, steps)):
                if depth + step * depth_slope > BOUNDARY_TOLERANCE:
                    line[step] = number


cdef inline bint enclose(
    const double* points,
    const int32_t* cell,
    const Window* window,
    Py_ssize_t* start,
    Py_ssize_t* stop,
) noexcept nogil:
    """Find the window's points in the box around a cell, and return whether there are any."""
    cdef Py_ssize_t axis, corner, dim = window.dim
    cdef double minimum, maximum, x
    for axis in range(3):
        start[axis], stop[axis] = 0, 1
        if axis + dim < 3:
            continue
        minimum = maximum = points[dim * cell[0] + axis + dim - 3]
        for corner in range(1, 4):
            x = points[dim * cell[min(corner, dim)] + axis + dim - 3]
            minimum = min(minimum, x)
            maximum = max(maximum, x)
        minimum = window.scale * minimum - window.first[axis] - TOLERANCE
        maximum = window.scale * maximum - window.first[axis] + TOLERANCE
        start[axis] = first_from(minimum, window.shape[axis])
        stop[axis] = stop_after(maximum, window.shape[axis])
    return start[0] < stop[0] and start[1] < stop[1] and start[2] < stop[2]


cdef inline Py_ssize_t first_from(double x, Py_ssize_t count) noexcept nogil:
    """Return ⌈x⌉, kept between 0 and `count` even if x is not a number."""
    x = x if x > 0 else 0
    x = x if x < count else count
    return <Py_ssize_t>x + (<Py_ssize_t>x < x)


cdef inline Py_ssize_t stop_after(double x, Py_ssize_t count) noexcept nogil:
    """Return ⌊x⌋ + 1, kept between 0 and `count` even if x is not a number."""
    x = x if x > -1 else -1
    x = x if x < count - 1 else count - 1
    return <Py_ssize_t>x + (x >= 0) + (<Py_ssize_t>x < 0)
