"""The colours and parts that the studies' figures share. Nothing here communicates."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from gofd_mpi.studies.paper.setting import ORDERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"

#: The markers are open and of different sizes, since these curves often coincide.
KERNEL_STYLES: dict[str, dict[str, Any]] = {
    name: {"color": colour, "marker": marker, "markersize": size, "fillstyle": "none"}
    for name, colour, marker, size in [
        ("exact", "black", ".", 3),
        ("fft", BLUE, "o", 5),
        ("nufft", ORANGE, "x", 5),
        ("spectral", RED, "^", 5),
        ("modified-spectral", GREEN, "s", 7),
    ]
}


def log_axes(axes: "Axes", **settings: Any) -> None:
    """Make the y axis logarithmic, without the minor ticks that take most of the drawing time."""
    axes.set(yscale="log", **settings)
    axes.minorticks_off()
    axes.grid(True)


def panels_by_case(
    figure: "Figure", dims: Sequence[int], xlabel: str, ylabel: str
) -> Iterator[tuple["Axes", int, float]]:
    """Yield logarithmic axes with their dimension, by row, and their s, by column."""
    figure.set_figheight(0.4 + 2.25 * len(dims))
    panels = figure.subplots(len(dims), len(ORDERS), sharex="row", sharey="row")
    for axes, (dim, s) in zip(panels.flat, product(dims, ORDERS), strict=True):
        log_axes(axes, xscale="log", title=f"{dim}D, $s = {s:g}$")
        axes.set_xlabel(xlabel if dim == dims[-1] else "")
        axes.set_ylabel(ylabel if s == ORDERS[0] else "")
        yield axes, dim, s


def slope_guide(
    axes: "Axes", x: np.ndarray, last_y: float, slope: float, label: str, above: bool = False
) -> None:
    """Draw the line y ∝ x^slope that ends at `last_y`, with a label."""
    ends = x[[0, -1]]
    y = last_y * (ends / ends[1]) ** slope
    axes.plot(ends, y, color="0.45", linewidth=0.8, linestyle="--")
    ha = "left" if above else "right"
    va = "bottom" if above else "top"
    shift = (1, 1) if above else (-1, -2)
    middle = np.sqrt([ends.prod(), y.prod()])
    axes.annotate(label, middle, shift, textcoords="offset points", ha=ha, va=va, color="0.3")


def power(symbol: str, exponent: float) -> str:
    """Return the mathtext for a symbol to a simple fraction."""
    return f"${symbol}^{{{Fraction(exponent).limit_denominator(24)}}}$"


def legend_below(figure: "Figure", columns: int) -> None:
    """Put each of the panels' labels, once, in a legend under them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    figure.legend(
        entries.values(), entries, loc="upper center", bbox_to_anchor=(0.5, 0), ncol=columns
    )


def label_narrow_ranges(axes: "Axes") -> None:
    """Label 2 and 5 as well on each logarithmic axis that spans few powers of ten."""
    from matplotlib.ticker import LogLocator

    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if high < 60 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
