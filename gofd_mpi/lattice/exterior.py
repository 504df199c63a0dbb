"""The operator on a function that is not zero outside the domain.

Near the domain the data are sampled on a wider grid. Beyond, cut-offs split them into shells,
each twice as wide as the last. A shell's effect is smooth in the domain, so a small grid of its own
is enough, however fine the mesh is.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import fft

from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.operator import Formula, UniformOperator
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, fail_together, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.routing import Route
from gofd_mpi.parallel.runtime import MPI

# The wider grid adds this fraction of the length on each side, and at least _MIN_PADDING points. A
# narrower margin leaves the first shell too close to be smooth in the domain; a wider one costs
# memory.
_NEAR_WIDTH = 0.25
_MIN_PADDING = 8
# Points along each axis of a shell, and of the box where the shells' effect is evaluated. Fewer
# miss fine features of the data and of that effect, and more cost time.
_SHELL_POINTS = {1: 2**14, 2: 384, 3: 64}
_TARGET_POINTS = {1: 257, 2: 65, 3: 25}
# A cut-off is 1 over this fraction of its width. With less, the next shell meets the kernel's
# singularity; with more, the cut-off is too steep for the trapezoidal rule.
_FLAT_PART = 0.3


@collective
def apply_with_exterior(
    on_grid: UniformOperator,
    inside: np.ndarray,
    outside: Formula,
    far_out: Formula,
    radius: float,
) -> np.ndarray:
    """Return A u at the grid operator's chosen points, where u has the values `inside`.

    Elsewhere it is `outside`, which is 0 beyond `radius` from the grid's centre. `far_out` gives
    the same function to the shells.
    """
    comm = on_grid.comm
    grid = on_grid.grid
    box = on_grid.grid.box
    padding = _padding(grid)
    width = padding * grid.spacing
    wide = Tiles(comm, widened(grid), on_grid.tiles.decomposition)
    indices = on_grid.tiles.indices(on_grid.chosen)
    route = Route(comm, wide.owners(indices + padding))
    arrived = tuple((route.forward(indices + padding) - wide.first).T)

    values = np.zeros(wide.shape)
    is_outside = np.ones(wide.shape, bool)
    values[arrived] = route.forward(inside)
    is_outside[arrived] = False
    with fail_together(comm):
        for planes in chunks(len(values), 1 + 2**16 // max(1, math.prod(wide.shape[1:]))):
            lattice = wide.indices(is_outside[planes]) + planes.start * np.eye(values.ndim)[0]
            along = (lattice - wide.grid.middle) * grid.spacing
            data = outside(box.centre + along @ box.axes, grid.spacing)
            values[planes][is_outside[planes]] = data * _cutoff(box, along, width)

    with RunContext(comm) as context:
        everywhere = np.ones(wide.shape, bool)
        wider = UniformOperator(context, wide, everywhere, on_grid.operator, on_grid.kernel)
        near = route.backward(wider.apply(values.ravel()).reshape(wide.shape)[arrived])
        context.faults.raise_any()
    del values, wider
    along = (indices - grid.middle) * grid.spacing
    return near + _far_field(comm, box, on_grid.operator, far_out, width, radius, along)


def widened(grid: Grid) -> Grid:
    """Return the grid on which the data near the domain are sampled."""
    width = _padding(grid) * grid.spacing
    return Grid(replace(grid.box, extent=grid.box.extent + 2 * width), grid.spacing)


def _padding(grid: Grid) -> int:
    return max(_MIN_PADDING, math.ceil(_NEAR_WIDTH * grid.shape[0]))


def _cutoff(box: Box, along: np.ndarray, width: float) -> np.ndarray:
    """Return 1 near the box and 0 beyond `width` from it, at (n, d) points in its frame."""
    return _fall((abs(along) - box.extent / 2) / width).prod(axis=1)


def _cutoff_on_lattice(box: Box, shape: np.ndarray, step: float, width: float) -> np.ndarray:
    """Return the same on a lattice that is centred on the box, as a product of its axes."""
    sides = zip(shape, box.extent, strict=True)
    beyond = (abs(np.arange(n) - (n - 1) / 2) * step - extent / 2 for n, extent in sides)
    return reduce(np.multiply.outer, (_fall(x / width) for x in beyond))


def _fall(beyond: np.ndarray) -> np.ndarray:
    t = np.clip((beyond - _FLAT_PART) / (1 - _FLAT_PART), 0, 1)
    return 1 - t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)


def _far_field(
    comm: MPI.Comm,
    box: Box,
    operator: Operator,
    data: Formula,
    width: float,
    radius: float,
    along: np.ndarray,
) -> np.ndarray:
    """Return A of ``data · (1 − _cutoff(width))`` at (n, d) points `along` in the box.

    `data` is 0 beyond `radius`.
    """
    from scipy.ndimage import map_coordinates

    dim = len(box.extent)
    steps = box.extent / (_TARGET_POINTS[dim] - 1)
    targets = _lattice([_TARGET_POINTS[dim]] * dim) * steps
    values = np.zeros(len(targets))
    shells = math.ceil(math.log2(radius / (_FLAT_PART * width)))
    with fail_together(comm):
        for shell in range(comm.rank, shells, comm.size):
            values += _shell_effect(box, operator, data, width * 2**shell, targets)
    values = global_sum(comm, values).reshape([_TARGET_POINTS[dim]] * dim)
    # Continuing the values in straight lines keeps the spline accurate up to the box's sides.
    padded = np.pad(values, 4, "reflect", reflect_type="odd")
    return map_coordinates(padded, (along / steps + (len(padded) - 1) / 2).T, mode="nearest")


def _shell_effect(
    box: Box, operator: Operator, data: Formula, width: float, targets: np.ndarray
) -> np.ndarray:
    """Integrate the shell between two cut-offs against the kernel, by the trapezoidal rule."""
    from scipy.ndimage import map_coordinates

    dim = len(box.extent)
    step = (box.extent[0] + 4 * width) / _SHELL_POINTS[dim]
    shape = np.ceil((box.extent + 4 * width) / step - 1e-6).astype(int)
    weights = _cutoff_on_lattice(box, shape, step, 2 * width)
    weights -= _cutoff_on_lattice(box, shape, step, width)
    points = (np.argwhere(weights > 0) - (shape - 1) / 2) * step
    weights[weights > 0] *= data(box.centre + points @ box.axes, step)
    if not weights.any():
        return np.zeros(len(targets))

    inner_shape = np.ceil(box.extent / step).astype(int) + 9
    del points
    offsets = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in shape + inner_shape - 1))
    # The shell is never this near the box, so the kernel may be capped there.
    distances = np.maximum(np.sqrt(sum(x**2 for x in offsets)), _FLAT_PART * width / step)
    inner = _valid_convolution(operator.far_field(distances, step, dim), weights)
    return -map_coordinates(inner, (targets / step + (inner_shape - 1) / 2).T, mode="nearest")


def _valid_convolution(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Return the entries of the convolution to which all of the smaller array contributes.

    No periodic image reaches those, so the periods need only hold the larger array.
    """
    periods = [fft.next_fast_len(n, True) for n in large.shape]
    modes = fft.rfftn(large, periods)
    modes *= fft.rfftn(small, periods)
    valid = tuple(slice(m - 1, n) for m, n in zip(small.shape, large.shape, strict=True))
    return fft.irfftn(modes, periods, overwrite_x=True)[valid].copy()


def _lattice(shape: list[int] | np.ndarray) -> np.ndarray:
    """Return the (n, d) points of a unit lattice centred on the origin."""
    return np.indices(tuple(shape)).reshape(len(shape), -1).T - (np.array(shape) - 1) / 2
