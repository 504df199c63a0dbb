"""One simplex of a mesh, for the loops of the other modules.

An interval or a triangle is completed to a tetrahedron by unit edges along the missing axes. That
changes neither its determinant nor its gradients, so one formula serves every dimension.
"""

from libc.stdint cimport int32_t

from gofd_mpi.compiled.checks cimport check_indices

cdef extern from *:
    """
    /* What is marked inline must be so, or a constant dimension would not reach its loops. */
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline, unused))
    """
    # Cells that are met in the order of their vertices lie scattered in memory.
    void prefetch "__builtin_prefetch"(const void* address) nogil

cdef enum:
    # The prefetch distance, in iterations. If it is too short the data arrives late, and if too
    # long the data is evicted before its use.
    AHEAD = 24


cdef struct Simplex:
    double normals[4][3]  # The gradients of the hat functions, times the determinant.
    double determinant  # The signed measure times d!.


cdef inline int check_cells(
    const int32_t[:, ::1] cells, Py_ssize_t vertex_count, Py_ssize_t dim
) except -1:
    """Raise unless the cells are simplices in `dim` dimensions, whose vertices all exist."""
    if not 1 <= dim <= 3 or cells.shape[1] != dim + 1:
        raise ValueError(f"cells with {cells.shape[1]} corners are not simplices in {dim}D")
    return check_indices(&cells[0, 0], cells.shape[0] * cells.shape[1], vertex_count)


cdef inline void load(
    Simplex* simplex, const double* points, const int32_t* cell, Py_ssize_t dim
) noexcept nogil:
    """Fill in the simplex whose vertices are the rows `cell` of the points."""
    # Each branch is compiled for its own dimension, with all loops unrolled.
    if dim == 3:
        load_in(simplex, points, cell, 3)
    elif dim == 2:
        load_in(simplex, points, cell, 2)
    else:
        load_in(simplex, points, cell, 1)


cdef inline void load_in(
    Simplex* simplex, const double* points, const int32_t* cell, Py_ssize_t dim
) noexcept nogil:
    cdef double edges[3][3]
    cdef const double* origin = points + dim * cell[0]
    cdef Py_ssize_t edge, axis
    for edge in range(3):
        for axis in range(3):
            if edge < dim and axis < dim:
                edges[edge][axis] = points[dim * cell[edge + 1] + axis] - origin[axis]
            else:
                edges[edge][axis] = edge == axis
    cross(edges[1], edges[2], simplex.normals[1])
    cross(edges[2], edges[0], simplex.normals[2])
    cross(edges[0], edges[1], simplex.normals[3])
    for axis in range(3):
        simplex.normals[0][axis] = 0 if axis >= dim else -(
            simplex.normals[1][axis] + simplex.normals[2][axis] + simplex.normals[3][axis]
        )
    simplex.determinant = dot(simplex.normals[1], edges[0])


cdef inline double factorial(Py_ssize_t dim) noexcept nogil:
    return 6 if dim == 3 else dim


cdef inline void cross(const double* a, const double* b, double* product) noexcept nogil:
    product[0] = a[1] * b[2] - a[2] * b[1]
    product[1] = a[2] * b[0] - a[0] * b[2]
    product[2] = a[0] * b[1] - a[1] * b[0]


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
