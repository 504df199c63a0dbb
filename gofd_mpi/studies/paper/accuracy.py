"""Section 4 of the paper: an inexact kernel makes the error turn upward on fine grids."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.studies.paper import drawing
from gofd_mpi.studies.paper.setting import solve_example, unit_ball
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, column, groups, select

_S = 0.5

#: The meshes' layers by dimension and M, with None for `exact`. M must cover the grid.
_Plans = dict[int, dict[int | None, tuple[int, ...]]]

_DISKS = (16, 23, 32, 45, 64, 90, 128, 181, 256, 362, 512, 724, 1024)
_BALLS = (4, 6, 9, 13, 18, 25, 32, 40)
_FULL: _Plans = {
    2: {2**10: _DISKS[:10], 2**14: _DISKS, None: _DISKS},
    3: {2**8: _BALLS, 2**10: _BALLS, None: _BALLS},
}
_QUICK: _Plans = {
    2: {2**7: (8, *_DISKS[:4]), 2**8: (8, *_DISKS[:6]), None: (8, *_DISKS[:6])},
    3: {48: (3, 4, 6, 8, 10), 96: (3, 4, 6, 8, 10), None: (3, 4, 6, 8, 10)},
}

#: The N at which the paper reads off the crossings, by dimension, digits and order.
_PAPER_CROSSINGS = {(2, 12, 1): 700, (2, 12, 2): 200, (3, 12, 1): 180, (3, 12, 2): 70}
_DIGITS = {9: drawing.RED, 12: drawing.BLUE}


@collective
def run(folder: Folder, full: bool) -> None:
    """Write the paper's bound and the measured errors, as tables and figures."""
    folder.figure("accuracy-model", draw_model, folder.table("accuracy-model", _crossings()))
    folder.figure("accuracy", draw, folder.table("accuracy", _measure(folder.comm, full)))


def _bound(n: np.ndarray, dim: int, digits: int) -> np.ndarray:
    """Return the paper's bound (2N + 1)^d N^(2s) ε on the error of A u, with ε = 10^−digits.

    ε is the error in each entry T_p.
    """
    return (2 * n + 1) ** dim * n ** (2 * _S) * 10.0**-digits


def _crossings() -> Iterator[Row]:
    """Yield the first N at which the bound exceeds a discretisation error of N^−order."""
    n = np.arange(1.0, 10**4)
    for dim, digits, order in product((2, 3), _DIGITS, (1, 2)):
        crossing = int(n[np.argmax(_bound(n, dim, digits) > n**-order)])
        case = {"dim": dim, "digits": digits, "order": order}
        paper = _PAPER_CROSSINGS.get((dim, digits, order))
        yield case | {"n_fd": crossing, "error": crossing**-order, "paper_n_fd": paper}


def _measure(comm: MPI.Comm, full: bool) -> Iterator[Row]:
    for dim, plan in (_FULL if full else _QUICK).items():
        for layers in plan[None]:
            mesh = unit_ball(comm, dim, layers)
            say(comm, f"accuracy: {dim}D, {mesh.num_cells:,} cells")
            for points, planned_layers in plan.items():
                if layers not in planned_layers:
                    continue
                kernel = Kernel("fft" if points else "exact", points)
                report = solve_example(mesh, _S, kernel).report
                case = {"dim": dim, "kernel": report.kernel, "kernel_points": points}
                sizes = {"cells": report.cells, "n_fd": (max(report.grid_shape) + 1) / 2}
                yield case | sizes | {"l2_error": report.l2_error}


def _panels(figure: "drawing.Figure", ylabel: str) -> dict[int, "drawing.Axes"]:
    figure.set_figheight(3)
    panels = dict(zip((2, 3), figure.subplots(1, 2), strict=True))
    for dim, axes in panels.items():
        drawing.log_axes(axes, xscale="log", xlabel=r"$N_\mathrm{FD}$", ylabel=ylabel)
        axes.set_title(f"{dim}D, $s = {_S:g}$")
    return panels


def draw_model(figure: "drawing.Figure", crossings: Rows) -> None:
    n = np.geomspace(10, 3000)
    for dim, axes in _panels(figure, "error").items():
        for order, style in ((1, "--"), (2, ":")):
            label = "discretisation, " + drawing.power(r"N_\mathrm{FD}", -order)
            axes.plot(n, n**-order, style, color="black", linewidth=1, label=label)
        for digits, colour in _DIGITS.items():
            label = f"bound, $T$ wrong by $10^{{-{digits}}}$"
            axes.plot(n, _bound(n, dim, digits), color=colour, label=label)
            for row in select(crossings, dim=dim, digits=digits):
                point = row["n_fd"], row["error"]
                axes.plot(*point, "o", color=colour)
                axes.annotate(row["n_fd"], point, (9, 0), textcoords="offset points", color=colour)
        axes.set(xlim=n[[0, -1]], ylim=(1e-7, 1))
    drawing.legend_below(figure, 4)


def draw(figure: "drawing.Figure", errors: Rows) -> None:
    styles: list[dict[str, object]] = [
        {"color": drawing.RED, "marker": "^"},
        {"color": drawing.BLUE, "marker": "o", "fillstyle": "none", "markersize": 6},
        {"color": "black", "marker": ".", "linewidth": 1},
    ]
    for dim, axes in _panels(figure, "$L^2$ error").items():
        curves = groups(select(errors, dim=dim), "kernel", "kernel_points")
        for (case, rows), style in zip(curves, styles, strict=True):
            label = case["kernel"]
            if label == "fft":
                label += f", $M = {case['kernel_points']}$"
            n = column(rows, "n_fd")
            error = column(rows, "l2_error")
            axes.plot(n, error, label=label, **style)
        drawing.slope_guide(axes, n, error[-1] / 1.4, -1, drawing.power(r"N_\mathrm{FD}", -1))
        drawing.label_narrow_ranges(axes)
        axes.legend()
