"""The L² error against the number of cells and against time, on uniform and adapted meshes."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gofd_mpi.api.mesh import Mesh, adapt
from gofd_mpi.api.solve import solve
from gofd_mpi.io.write.plots import draw_sections
from gofd_mpi.io.write.sampling import Section, sample_sections
from gofd_mpi.lattice.kernels import KERNELS
from gofd_mpi.operators.closed_forms import ball_mixed
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.reports.report import Report
from gofd_mpi.studies.paper import drawing, setting
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, column, groups, log_slope, select

#: The layers of the meshes, by their kind and dimension.
_FULL = {
    ("uniform", 2): (11, 23, 45, 90, 181),
    ("uniform", 3): (6, 10, 16, 25),
    ("adapted", 2): (8, 11, 16, 23, 32, 45, 64),
    ("adapted", 3): (4, 6, 8, 10, 13),
}
_QUICK = {
    ("uniform", 2): (6, 12, 24),
    ("uniform", 3): (3, 4, 6),
    ("adapted", 2): (8, 12, 18),
    ("adapted", 3): (3, 4, 5),
}
# The layers of the disks that are drawn. Fewer hide the grading, and more blur the cells together.
_PICTURED_LAYERS = 16
# The number of finest meshes to which an order is fitted. Fewer give a noisy slope, and more take
# in meshes that are too coarse for the asymptotic rate.
_FITTED_MESHES = 3

#: The paper solves on adapted meshes with this kernel alone.
_ADAPTED_KERNEL = "modified-spectral"

_ERROR = "$L^2$ error"
_METHODS = {
    ("linear", "uniform"): {"color": "black", "marker": "o"},
    ("linear", "adapted"): {"color": drawing.PINK, "marker": "D"},
    ("weighted", "uniform"): {"color": drawing.BLUE, "marker": "s"},
}


class Picture(NamedTuple):
    """A 2D mesh, as (n, 2) points and (m, 3) cells, and the solution on it."""

    s: float
    points: np.ndarray
    cells: np.ndarray
    solution: Section


@collective
def run(folder: Folder, full: bool) -> None:
    """Write the errors and their orders as tables, and draw them and the adapted meshes."""
    errors = folder.table("convergence", _measure(folder.comm, full))
    folder.table("convergence-orders", _orders(errors))
    folder.figure("convergence", draw_example, errors)
    folder.figure("convergence-bases", draw_bases, errors, "cells")
    folder.figure("convergence-time", draw_bases, errors, "cpu_seconds")
    folder.figure("convergence-meshes", draw_meshes, _pictures(folder.comm, full))


def _measure(comm: MPI.Comm, full: bool) -> Iterator[Row]:
    for (kind, dim), sizes in (_FULL if full else _QUICK).items():
        for layers, s in product(sizes, setting.ORDERS):
            mesh, mesh_seconds = setting.cpu_timed(comm, _mesh, comm, kind, dim, layers, s)
            say(comm, f"convergence: {dim}D, {kind}, {mesh.num_cells:,} cells, s = {s:g}")
            names = KERNELS if kind == "uniform" else (_ADAPTED_KERNEL,)
            for name in names:
                kernel = setting.usual_kernel(name, dim, full)
                report = setting.solve_example(mesh, s, kernel).report
                yield _row("constant", kind, report) | {"l2_error": report.l2_error}

            # For a constant f the weight is the solution itself, which would flatter that basis.
            f, exact = ball_mixed(dim, s)
            bases = ("linear", "weighted") if kind == "uniform" else ("linear",)
            for basis in bases:
                u, solve_seconds = setting.cpu_timed(comm, solve, mesh, s, f, basis=basis)
                results = {
                    "l2_error": u.l2_error(exact),
                    "cpu_seconds": mesh_seconds + solve_seconds,
                }
                yield _row("ball-mixed", kind, u.report) | results


def _mesh(comm: MPI.Comm, kind: str, dim: int, layers: int, s: float) -> Mesh:
    mesh = setting.unit_ball(comm, dim, layers)
    return adapt(mesh, s) if kind == "adapted" else mesh


def _row(problem: str, kind: str, report: Report) -> Row:
    facts = ("dim", "s", "basis", "kernel", "kernel_points", "cells", "space", "iterations")
    row = {"problem": problem, "mesh": kind} | {name: getattr(report, name) for name in facts}
    return row | {"grid_points": max(report.grid_shape)}


def _orders(errors: Rows) -> Iterator[Row]:
    """Yield the order p of the fit error = C hᵖ, where h = cells^(−1/d) is the mean cell size."""
    for case, rows in groups(errors, "problem", "mesh", "dim", "s", "basis", "kernel"):
        slope = log_slope(rows[-_FITTED_MESHES:], "cells", "l2_error")
        yield case | {"order": -case["dim"] * slope}


def _pictures(comm: MPI.Comm, full: bool) -> list[Picture]:
    """Return an adapted disk and its solution for each s, on rank 0."""
    pictures = []
    kernel = setting.usual_kernel(_ADAPTED_KERNEL, 2, full)
    for s in setting.ORDERS:
        mesh = _mesh(comm, "adapted", 2, _PICTURED_LAYERS, s)
        u = setting.solve_example(mesh, s, kernel)
        whole = mesh.gather()
        sections = sample_sections(u._function)
        if whole:
            pictures.append(Picture(s, *whole, sections[0]))
    return pictures


def draw_example(figure: "drawing.Figure", errors: Rows) -> None:
    """Draw the paper's example, for each kernel and on adapted meshes."""
    for axes, dim, s in drawing.panels_by_case(figure, (2, 3), "cells $N$", _ERROR):
        case = select(errors, problem="constant", dim=dim, s=s)
        for name in KERNELS:
            rows = select(case, mesh="uniform", kernel=name)
            _curve(axes, rows, "cells", label=name, linewidth=1, **drawing.KERNEL_STYLES[name])
        _order_guide(axes, rows, min(1, s + 0.5), above=True)
        rows = select(case, mesh="adapted")
        label = f"{rows[0]['kernel']}, adapted"
        _curve(axes, rows, "cells", label=label, **_METHODS["linear", "adapted"])
        _order_guide(axes, rows, 2)
    _finish(figure)


def draw_bases(figure: "drawing.Figure", errors: Rows, x: str) -> None:
    """Draw the errors for `ball_mixed` against the column "cells" or "cpu_seconds"."""
    xlabel = "cells $N$" if x == "cells" else "CPU seconds"
    for axes, dim, s in drawing.panels_by_case(figure, (2, 3), xlabel, _ERROR):
        for (basis, mesh), style in _METHODS.items():
            rows = select(errors, problem="ball-mixed", dim=dim, s=s, basis=basis, mesh=mesh)
            _curve(axes, rows, x, label=f"{basis} basis, {mesh} mesh", **style)
            if x == "cells" and mesh == "uniform":
                is_linear = basis == "linear"
                _order_guide(axes, rows, min(1, s + 0.5) if is_linear else 2, above=is_linear)
    _finish(figure)


def draw_meshes(figure: "drawing.Figure", pictures: list[Picture]) -> None:
    """Draw a quarter of each mesh above its solution."""
    figure.set_figheight(4.7)
    above, below = figure.subplots(2, len(pictures))
    for axes, (s, points, cells, _) in zip(above, pictures, strict=True):
        axes.triplot(*points.T, cells, color="black", linewidth=0.3)
        axes.set(aspect=1, xlim=(0, 1.02), ylim=(0, 1.02), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        axes.set_title(f"$s = {s:g}$, {len(cells):,} cells")
    draw_sections(below, [picture.solution for picture in pictures])
    for axes in below:
        axes.set(xlabel="", ylabel="", xticks=[-1, 0, 1], yticks=[-1, 0, 1])


def _curve(axes: "drawing.Axes", rows: Rows, x: str, **style: object) -> None:
    axes.plot(column(rows, x), column(rows, "l2_error"), **style)


def _order_guide(axes: "drawing.Axes", rows: Rows, order: float, above: bool = False) -> None:
    """Draw the slope of this order in the cell size, clear of the curve."""
    cells = column(rows, "cells")
    slope = -order / rows[0]["dim"]
    ends = column(rows, "l2_error") * (cells[-1] / cells) ** slope
    last = ends.max() * 1.7 if above else ends.min() / 1.5
    drawing.slope_guide(axes, cells, last, slope, drawing.power("N", slope), above)


def _finish(figure: "drawing.Figure") -> None:
    for axes in figure.axes:
        drawing.label_narrow_ranges(axes)
    drawing.legend_below(figure, 3)
