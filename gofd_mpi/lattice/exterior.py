"""The operator on a function that is not zero outside the domain.

Near the domain the data are sampled on a wider grid. Beyond, cut-offs split them into shells,
each twice as wide as the last. A shell's effect is smooth in the domain, so a small grid of its own
is enough, however fine the mesh is.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.operator import Formula, UniformOperator
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import collective, fail_together, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.routing import Route
from gofd_mpi.parallel.runtime import MPI

# All are matters of taste.
# The wider grid adds this part of the length, or these points.
_NEAR_WIDTH = 0.25
_MIN_PADDING = 8
_SHELL_POINTS = {1: 2**14, 2: 384, 3: 64}  # A shell has so many along each axis.
_TARGET_POINTS = {1: 257, 2: 65, 3: 25}
_FLAT_PART = 0.3  # A cut-off starts to fall after this part of its width.


@collective
def apply_with_exterior(
    operator: UniformOperator,
    inside: np.ndarray,
    outside: Formula,
    far_out: Formula,
    radius: float,
    admit: Callable[[Overlay], None],
) -> np.ndarray:
    """Return (−Δ)^s at the operator's chosen points, of a function with the values `inside` there.

    Elsewhere it is `outside`, which is 0 beyond `radius` from the grid's centre. `far_out` gives
    the same function to the shells. `admit` refuses a grid that is too large.
    """
    comm = operator.comm
    grid = operator.grid
    box = operator.grid.box
    padding = max(_MIN_PADDING, math.ceil(_NEAR_WIDTH * grid.shape[0]))
    width = padding * grid.spacing
    wide_grid = Grid(replace(box, extent=box.extent + 2 * width), grid.spacing)
    admit(Overlay(wide_grid))
    wide = Tiles(comm, wide_grid, operator.tiles.decomposition)
    indices = operator.tiles.indices(operator.chosen)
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
        wider = UniformOperator(context, wide, everywhere, operator.s, operator.kernel)
        near = route.backward(wider.apply(values.ravel()).reshape(wide.shape)[arrived])
        context.faults.raise_any()
    del values, wider
    along = (indices - grid.middle) * grid.spacing
    return near + _far_field(comm, box, operator.s, far_out, width, radius, along)


def _cutoff(box: Box, along: np.ndarray, width: float) -> np.ndarray:
    """Return 1 near the box and 0 beyond `width` from it, at (n, d) points in its frame."""
    beyond = (abs(along) - box.extent / 2) / width
    t = np.clip((beyond - _FLAT_PART) / (1 - _FLAT_PART), 0, 1)
    return (1 - t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)).prod(axis=1)


def _far_field(
    comm: MPI.Comm,
    box: Box,
    s: float,
    data: Formula,
    width: float,
    radius: float,
    along: np.ndarray,
) -> np.ndarray:
    """Return (−Δ)^s of ``data · (1 − _cutoff(width))`` at (n, d) points `along` in the box.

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
            values += _shell_effect(box, s, data, width * 2**shell, targets)
    values = global_sum(comm, values).reshape([_TARGET_POINTS[dim]] * dim)
    # Continuing the values in straight lines keeps the spline accurate up to the box's sides.
    padded = np.pad(values, 4, "reflect", reflect_type="odd")
    return map_coordinates(padded, (along / steps + (len(padded) - 1) / 2).T, mode="nearest")


def _shell_effect(
    box: Box, s: float, data: Formula, width: float, targets: np.ndarray
) -> np.ndarray:
    """Integrate the shell between two cut-offs against the kernel, by the trapezoidal rule."""
    from scipy.ndimage import map_coordinates
    from scipy.signal import fftconvolve

    dim = len(box.extent)
    step = (box.extent[0] + 4 * width) / _SHELL_POINTS[dim]
    shape = np.ceil((box.extent + 4 * width) / step - 1e-6).astype(int)
    points = _lattice(shape) * step
    weights = _cutoff(box, points, 2 * width) - _cutoff(box, points, width)
    weights[weights > 0] *= data(box.centre + points[weights > 0] @ box.axes, step)

    inner_shape = np.ceil(box.extent / step).astype(int) + 9
    distances = np.linalg.norm(_lattice(shape + inner_shape - 1), axis=1)
    # The shell is never this near the box, so the kernel may be capped there.
    kernel = np.maximum(distances, _FLAT_PART * width / step) ** (-dim - 2 * s)
    inner = fftconvolve(kernel.reshape(shape + inner_shape - 1), weights.reshape(shape), "valid")
    constant = 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * math.gamma(-s))
    at_targets = map_coordinates(inner, (targets / step + (inner_shape - 1) / 2).T, mode="nearest")
    return constant * step ** (-2 * s) * at_targets


def _lattice(shape: list[int] | np.ndarray) -> np.ndarray:
    """Return the (n, d) points of a unit lattice centred on the origin."""
    return np.indices(tuple(shape)).reshape(len(shape), -1).T - (np.array(shape) - 1) / 2
