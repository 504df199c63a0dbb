"""The copies and products between the batches of FFTs of a convolution.

A complex number is a pair of reals here, so the last axis of a complex array has twice its length.
`fft` is a `lattice.transforms.Lines`, whose plans these loops call. Both plans transform forwards:
the filter conjugates the spectrum, so the way back yields the conjugate of the result.

The indices come from `lattice.convolution`, never from a file.
"""

from cython cimport floating, view
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset


cdef enum:
    # The number of target rows that a transpose fills at a time. Fewer use only part of each cache
    # line that is read, and with more the rows evict each other from the cache.
    TILE = 4


def transform_points(
    fft,
    runs,
    const double[::1] values,
    const double[::1] mask,
    const double[:, ::1] twist,
    floating[:, ::1] modes,
):
    """Set `modes`, as [mode, line], to the FFTs of the twisted lines of `values` times `mask`."""
    cdef floating[:, ::1] padded = fft.padded, spectrum = fft.spectrum
    cdef const int64_t[::1] first_runs = runs.first_runs, starts = runs.starts
    cdef const int32_t[::1] first_points = runs.first_points
    cdef Py_ssize_t batch = padded.shape[0], length = modes.shape[0], lines = len(first_runs) - 1
    cdef Py_ssize_t first = 0, count, line, run, point, sample, place, piece, mode
    cdef floating *row
    forward = fft.forward
    while first < lines:
        count = min(batch, lines - first)
        if first_runs[first] == first_runs[first + count]:  # These lines miss the domain.
            for mode in range(length):
                memset(&modes[mode, 2 * first], 0, 2 * count * sizeof(floating))
            first += count
            continue
        memset(&padded[0, 0], 0, 2 * count * length * sizeof(floating))
        for line in range(count):
            row = &padded[line, 0]
            for run in range(first_runs[first + line], first_runs[first + line + 1]):
                point = first_points[run]
                sample = starts[run]
                while sample < starts[run + 1]:
                    # The points beyond the FFT's length fold back onto its start.
                    place = point - length if point >= length else point
                    piece = min(starts[run + 1] - sample, length - place)
                    _add_twisted(
                        row + 2 * place,
                        &twist[point, 0],
                        &values[sample],
                        NULL if mask is None else &mask[sample],
                        piece,
                    )
                    point = point + piece
                    sample = sample + piece
        forward()
        _transpose(&spectrum[0, 0], 2 * length, &modes[0, 2 * first], modes.shape[1], count, length)
        first += count


def restore_points(
    fft,
    runs,
    floating[:, ::1] modes,
    const double[:, ::1] twist,
    const double[::1] mask,
    double[::1] out,
    bint add,
):
    """Undo `transform_points`, and set or add to `out` the real values times `mask`."""
    cdef floating[:, ::1] spectrum = fft.spectrum, result = fft.result
    cdef const int64_t[::1] first_runs = runs.first_runs, starts = runs.starts
    cdef const int32_t[::1] first_points = runs.first_points
    cdef Py_ssize_t batch = result.shape[0], length = modes.shape[0], lines = len(first_runs) - 1
    cdef Py_ssize_t first = 0, count, line, run, point, sample, place, piece
    backward = fft.backward
    while first < lines:
        count = min(batch, lines - first)
        if first_runs[first] < first_runs[first + count]:
            _transpose(
                &modes[0, 2 * first], modes.shape[1], &spectrum[0, 0], 2 * length, length, count
            )
            backward()
        for line in range(count):
            for run in range(first_runs[first + line], first_runs[first + line + 1]):
                point = first_points[run]
                sample = starts[run]
                while sample < starts[run + 1]:
                    place = point - length if point >= length else point
                    piece = min(starts[run + 1] - sample, length - place)
                    _store_untwisted(
                        &result[line, 2 * place],
                        &twist[point, 0],
                        &out[sample],
                        NULL if mask is None else &mask[sample],
                        piece,
                        add,
                    )
                    point = point + piece
                    sample = sample + piece
        first += count


def transform_lines(
    fft, floating[:, :, ::view.contiguous] values, floating[:, :, ::1] modes
):
    """Set `modes`, as [block, mode, line], to the FFTs of `values`, as [block, line, point]."""
    cdef floating[:, ::1] padded = fft.padded, spectrum = fft.spectrum
    cdef Py_ssize_t batch = padded.shape[0], lines = values.shape[1], block, first, count, line
    forward = fft.forward
    for block in range(values.shape[0]):
        first = 0
        while first < lines:
            count = min(batch, lines - first)
            for line in range(count):
                _copy(&values[block, first + line, 0], &padded[line, 0], values.shape[2])
            forward()
            _transpose(
                &spectrum[0, 0],
                spectrum.shape[1],
                &modes[block, 0, 2 * first],
                modes.strides[1] // sizeof(floating),
                count,
                spectrum.shape[1] // 2,
            )
            first += count


def restore_lines(fft, floating[:, :, ::1] modes, floating[:, :, ::view.contiguous] values):
    """Undo `transform_lines`."""
    cdef floating[:, ::1] spectrum = fft.spectrum, result = fft.result
    cdef Py_ssize_t batch = result.shape[0], lines = values.shape[1], block, first, count, line
    backward = fft.backward
    for block in range(values.shape[0]):
        first = 0
        while first < lines:
            count = min(batch, lines - first)
            _transpose(
                &modes[block, 0, 2 * first],
                modes.strides[1] // sizeof(floating),
                &spectrum[0, 0],
                spectrum.shape[1],
                spectrum.shape[1] // 2,
                count,
            )
            backward()
            for line in range(count):
                _copy(&result[line, 0], &values[block, first + line, 0], values.shape[2])
            first += count


def filter_lines(
    fft,
    floating[:, :, ::view.contiguous] values,
    const floating[:, :, ::1] factors,
    const int64_t[::1] rows,
):
    """Convolve the lines of `values`, as [block, line, point], in place, and conjugate them.

    A line's spectrum is even, and ``factors[block, rows[line]]`` is its first half.
    """
    cdef floating[:, ::1] padded = fft.padded, spectrum = fft.spectrum, result = fft.result
    cdef Py_ssize_t batch = padded.shape[0], lines = values.shape[1], period = padded.shape[1] // 2
    cdef Py_ssize_t total = values.shape[0] * lines, first = 0, count, k, block, line
    forward = fft.forward
    backward = fft.backward
    while first < total:
        count = min(batch, total - first)
        for k in range(count):
            block = (first + k) // lines
            line = (first + k) % lines
            _copy(&values[block, line, 0], &padded[k, 0], values.shape[2])
        forward()
        for k in range(count):
            block = (first + k) // lines
            line = (first + k) % lines
            _multiply_and_conjugate(&spectrum[k, 0], &factors[block, rows[line], 0], period)
        backward()
        for k in range(count):
            block = (first + k) // lines
            line = (first + k) % lines
            _copy(&result[k, 0], &values[block, line, 0], values.shape[2])
        first += count


def largest_size(const double[::1] values):
    """Return the largest absolute value, or 0 if there is none."""
    cdef double[TILE] sizes  # Several maxima at once keep the processor's pipeline full.
    cdef Py_ssize_t tile, k, count = values.shape[0]
    for k in range(TILE):
        sizes[k] = fabs(values[count - 1 - k]) if k < count else 0
    for tile in range(count // TILE):
        for k in range(TILE):
            sizes[k] = max(sizes[k], fabs(values[TILE * tile + k]))
    return max(sizes)


cdef inline void _copy(floating *source, floating *target, Py_ssize_t count) noexcept:
    memcpy(target, source, count * sizeof(floating))


cdef inline void _transpose(
    floating *source,
    Py_ssize_t source_stride,
    floating *target,
    Py_ssize_t target_stride,
    Py_ssize_t rows,
    Py_ssize_t columns,
) noexcept:
    """Transpose a complex matrix of the shape (rows, columns). The strides count reals."""
    cdef Py_ssize_t tile, row, column, k
    for tile in range(columns // TILE):
        for row in range(rows):
            for k in range(TILE):
                column = TILE * tile + k
                _copy(
                    source + row * source_stride + 2 * column,
                    target + column * target_stride + 2 * row,
                    2,
                )
    for column in range(columns - columns % TILE, columns):
        for row in range(rows):
            _copy(
                source + row * source_stride + 2 * column,
                target + column * target_stride + 2 * row,
                2,
            )


cdef inline void _multiply_and_conjugate(
    floating *line, const floating *factors, Py_ssize_t period
) noexcept:
    cdef Py_ssize_t k, half = period // 2 + 1
    cdef floating factor
    for k in range(half):
        factor = factors[k]
        line[2 * k] *= factor
        line[2 * k + 1] *= -factor
    for k in range(half, period):
        factor = factors[period - k]
        line[2 * k] *= factor
        line[2 * k + 1] *= -factor


cdef inline void _add_twisted(
    floating *line, const double *twist, const double *values, const double *mask, Py_ssize_t count
) noexcept:
    cdef Py_ssize_t k
    cdef double value
    for k in range(count):
        value = values[k] * mask[k] if mask else values[k]
        line[2 * k] += <floating> (value * twist[2 * k])
        line[2 * k + 1] += <floating> (value * twist[2 * k + 1])


cdef inline void _store_untwisted(
    floating *line, const double *twist, double *out, const double *mask, Py_ssize_t count, bint add
) noexcept:
    cdef Py_ssize_t k
    # The compiler turns each of these loops into vector instructions, but not one loop for all.
    if not add:
        for k in range(count):
            out[k] = _untwisted(line, twist, mask, k)
    else:
        for k in range(count):
            out[k] += _untwisted(line, twist, mask, k)


cdef inline double _untwisted(
    floating *line, const double *twist, const double *mask, Py_ssize_t k
) noexcept:
    cdef double value = line[2 * k] * twist[2 * k] - line[2 * k + 1] * twist[2 * k + 1]
    return value * mask[k] if mask else value
