"""Cubic interpolation P between two levels along one axis, and R = Pᵀ / 2.

Arrays are seen as [outer, along, inner]. The fine points start at an index of the given `parity`,
and the coarse ones one point before the last at or below it, as in `lattice.overlay.footprint`.
"""

import numpy as np


def prolong(const double[:, :, ::1] coarse, Py_ssize_t parity, Py_ssize_t count):
    """Return the values at `count` fine points."""
    cdef Py_ssize_t inner = coarse.shape[2], outer, i, k
    if parity not in (0, 1) or coarse.shape[1] != (parity + count) // 2 + 3:
        raise ValueError("the coarse points are not the footprint of the fine ones")
    cdef double[:, :, ::1] fine = np.empty((coarse.shape[0], count, inner))
    cdef const double *below
    cdef double *row
    for outer in range(coarse.shape[0]):
        if inner == 1:
            below = &coarse[outer, 1, 0]
            row = &fine[outer, 0, 0] - parity
            for i in range(parity, (parity + count + 1) // 2):
                row[2 * i] = below[i]
            for i in range((parity + count) // 2):
                row[2 * i + 1] = _midpoint(below + i, 1)
            continue
        for i in range(count):
            below = &coarse[outer, (parity + i) // 2 + 1, 0]
            row = &fine[outer, i, 0]
            if (parity + i) % 2:
                for k in range(inner):
                    row[k] = _midpoint(below + k, inner)
            else:
                for k in range(inner):
                    row[k] = below[k]
    return fine.base


def restrict(const double[:, :, ::1] fine, Py_ssize_t parity):
    """Return the values on the footprint."""
    if parity not in (0, 1):
        raise ValueError("the parity must be 0 or 1")
    cdef Py_ssize_t count = fine.shape[1], inner = fine.shape[2], outer, i, k, step, source
    cdef double[:, :, ::1] coarse = np.empty((fine.shape[0], (parity + count) // 2 + 3, inner))
    # This holds a line between zeros, or else is the row of zeros beyond the ends.
    cdef double[::1] padded = np.zeros(2 * coarse.shape[1] + 6 if inner == 1 else inner)
    cdef const double *rows[7]
    cdef double *row
    for outer in range(fine.shape[0]):
        if inner == 1:
            for i in range(count):
                padded[5 + parity + i] = fine[outer, i, 0]
            row = &coarse[outer, 0, 0]
            for step in range(7):
                rows[step] = &padded[step]
            for i in range(coarse.shape[1]):
                row[i] = _weighted_mean(rows, 2 * i)
            continue
        for i in range(coarse.shape[1]):
            for step in range(7):
                source = 2 * i - 5 - parity + step
                rows[step] = &fine[outer, source, 0] if 0 <= source < count else &padded[0]
            row = &coarse[outer, i, 0]
            for k in range(inner):
                row[k] = _weighted_mean(rows, k)
    return coarse.base


cdef inline double _midpoint(const double *x, Py_ssize_t stride) noexcept:
    return (9 * (x[0] + x[stride]) - (x[-stride] + x[2 * stride])) / 16


cdef inline double _weighted_mean(const double **x, Py_ssize_t k) noexcept:
    """Return R's sum over seven neighbouring rows, at the place k of each."""
    return (16 * x[3][k] + 9 * (x[2][k] + x[4][k]) - (x[0][k] + x[6][k])) / 32
