"""How |T_p| falls with |p|, for each kernel, dimension and s."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gofd_mpi.lattice.kernels import KERNELS, published
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import collective, global_max, global_min, share
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.studies.paper import drawing
from gofd_mpi.studies.paper.setting import ORDERS, usual_kernel
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, column, groups, log_slope, select

_DIMS = (1, 2, 3)
_QUICK_ENTRIES = {1: published.ENTRIES, 2: 65, 3: 33}
# Slopes are fitted from this radius on. A smaller one takes in entries that are not yet asymptotic,
# and a larger one leaves too few shells.
_MIN_FITTED_RADIUS = 8
# Each shell must hold a period of the spectral kernels' oscillation, which is at most 2.
_MIN_SHELL_WIDTH = 2
# The ratio of a shell's outer radius to its inner one. A larger one leaves fewer points to fit.
_SHELL_RATIO = 1.2
# The shading ends at this fraction of a shell's maximum, or entries near 0 would stretch the axis.
_SHADED_RANGE = 1e-6


@collective
def run(folder: Folder, full: bool) -> None:
    """Write the entries' sizes and their slopes as tables, and draw them."""
    shells = [row for dim in _DIMS for row in _measure(folder.comm, dim, full)]
    folder.table("decay", _slopes(shells))
    folder.figure("decay", draw, folder.table("decay-shells", shells))


def predicted_slope(kernel: str, dim: int, s: float) -> float:
    """Return the exponent in the paper's summary table."""
    if kernel.endswith("spectral") and dim > 1:
        return -(dim + 1) / 2
    return -min(1 + 2 * s, 2) if kernel == "spectral" else -(dim + 2 * s)


def _measure(comm: MPI.Comm, dim: int, full: bool) -> Iterator[Row]:
    """Yield min |T_p| and max |T_p| in shells of |p|, named by their inner radii."""
    say(comm, f"decay: {dim}D")
    shape = (published.ENTRIES if full else _QUICK_ENTRIES[dim],) * dim
    radii = [1]
    while True:
        outer = max(radii[-1] + _MIN_SHELL_WIDTH, round(radii[-1] * _SHELL_RATIO))
        if outer > shape[0]:
            break
        radii.append(outer)
    own_rows = np.array(share(shape[0], comm), int)
    offsets = np.ix_(own_rows, *map(np.arange, shape[1:]))
    distances = np.sqrt(sum(p**2 for p in offsets)).ravel()
    shell_numbers = np.digitize(distances, radii)
    members = [np.flatnonzero(shell_numbers == k) for k in range(1, len(radii))]

    for name, s in product(KERNELS, ORDERS):
        kernel = usual_kernel(name, dim, full)
        magnitudes = abs(kernel.slab(Riesz(s), shape, comm)).ravel()
        case = {"kernel": name, "kernel_points": kernel.points, "dim": dim, "s": s}
        for radius, shell in zip(radii[:-1], members, strict=True):
            minimum = global_min(comm, magnitudes[shell])
            maximum = global_max(comm, magnitudes[shell])
            yield case | {"radius": radius, "least": minimum, "largest": maximum}


def _slopes(shells: Rows) -> Iterator[Row]:
    far = [row for row in shells if row["radius"] >= _MIN_FITTED_RADIUS]
    for case, rows in groups(far, "kernel", "dim", "s"):
        slope = log_slope(rows, "radius", "largest")
        yield case | {"slope": slope, "paper_slope": predicted_slope(**case)}


def draw(figure: "drawing.Figure", shells: Rows) -> None:
    """Draw each shell's maximum, and for two kernels shade down to its minimum."""
    for axes, dim, s in drawing.panels_by_case(figure, _DIMS, "$|p|$", "$|T_p|$"):
        for name in KERNELS:
            rows = select(shells, kernel=name, dim=dim, s=s)
            radii = column(rows, "radius")
            maximum = column(rows, "largest")
            style = drawing.KERNEL_STYLES[name]
            axes.plot(radii, maximum, label=name, markevery=3, linewidth=1, **style)
            if dim > 1 and name in ("exact", "spectral"):
                minimum = np.maximum(column(rows, "least"), maximum * _SHADED_RANGE)
                axes.fill_between(radii, minimum, maximum, color=style["color"], alpha=0.13, lw=0)
            slope = predicted_slope(name, dim, s)
            if name == "exact":
                label = drawing.power("|p|", slope)
                drawing.slope_guide(axes, radii[2:], rows[-1]["least"] / 4, slope, label)
            elif name == "spectral" and slope != predicted_slope("exact", dim, s):
                label = drawing.power("|p|", slope)
                drawing.slope_guide(axes, radii[2:], maximum[-1] * 5, slope, label, above=True)
    drawing.legend_below(figure, len(KERNELS))
