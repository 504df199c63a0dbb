"""The kernels' errors in 1D and their CPU times, beside the paper's two tables."""

from collections.abc import Iterator

import numpy as np

from gofd_mpi.api.kernel import stiffness
from gofd_mpi.lattice.kernels import KERNELS, exact, published
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.studies.paper import drawing
from gofd_mpi.studies.paper.setting import cpu_timed, kernel_with
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, column, groups, select

_QUICK_SAMPLES = 2**24  # The quick study skips the cases whose M^d exceeds this, which are slow.
_TIMED_ORDER = 0.5  # The s at which the kernels are timed.
_FULL_REPEATS = 3  # The full study takes the minimum of this number of timings, to reduce noise.


@collective
def run(folder: Folder, full: bool) -> None:
    """Write the kernels' errors and times as tables, and draw them."""
    errors = folder.table("kernels", _errors())
    times = folder.table("kernels-times", _times(folder.comm, full))
    folder.figure("kernels", draw, errors, times)


def _errors() -> Iterator[Row]:
    """Yield each kernel's maximum error against the closed form in 1D, with the paper's."""
    count = published.ENTRIES
    cases = published.ERRORS | {("exact", None): (None,) * len(published.ORDERS)}
    for (name, points), paper_errors in cases.items():
        for s, paper_error in zip(published.ORDERS, paper_errors, strict=True):
            if name == "exact":
                # In 1D `exact` is the closed form itself, so this tests the integral of 2D and 3D.
                values = exact.heat_integral(s, [range(count)], count)
            else:
                values = stiffness(s, count, name, points)
            error = float(abs(values - exact.closed_form(s, range(count))).max())
            case = {"kernel": name, "kernel_points": points, "s": s}
            yield case | {"error": error, "paper_error": paper_error}


def _times(comm: MPI.Comm, full: bool) -> Iterator[Row]:
    for index, (dim, points, entries) in enumerate(published.TIMED_CASES):
        if not full and points**dim > _QUICK_SAMPLES:
            continue
        say(comm, f"kernels: timing {dim}D, M = {points}")
        for name in KERNELS:
            slab = kernel_with(name, points).slab
            operator = Riesz(_TIMED_ORDER)
            shape = (entries,) * dim
            repeats = _FULL_REPEATS if full else 1
            timings = [cpu_timed(comm, slab, operator, shape, comm)[1] for _ in range(repeats)]
            seconds = min(timings)
            paper = published.SECONDS.get(name)
            case = {"kernel": name, "dim": dim, "kernel_points": points, "entries": entries}
            times = {"cpu_seconds": seconds, "paper_seconds": paper and paper[index]}
            yield case | {"ranks": comm.size} | times


def draw(figure: "drawing.Figure", errors: Rows, times: Rows) -> None:
    figure.set_figheight(3.3)
    left, right = figure.subplots(1, 2)
    _draw_errors(left, errors)
    _draw_times(right, times)
    right.plot([], [], "o", color="0.3", fillstyle="none", markersize=6, label="the paper")
    left.legend(
        [left.plot([], [], style, color="0.3")[0] for style in ("--", "-")],
        ["$M = 2^{10}$", "$M = 2^{14}$"],
        loc=(0.03, 0.17),
    )
    drawing.legend_below(figure, 6)


def _draw_errors(axes: "drawing.Axes", errors: Rows) -> None:
    for case, rows in groups(errors, "kernel", "kernel_points"):
        style = "--" if case["kernel_points"] == 2**10 else "-"
        _compare(axes, column(rows, "s"), rows, "error", "paper_error", linestyle=style)
    drawing.log_axes(axes, xlabel="$s$", ylabel="largest error in $T_p$", xticks=published.ORDERS)
    axes.set_title("Error in 1D")


def _draw_times(axes: "drawing.Axes", times: Rows) -> None:
    cases = [(case["dim"], case["kernel_points"]) for case in select(times, kernel="exact")]
    for case, rows in groups(times, "kernel", "dim"):
        places = np.array([cases.index((row["dim"], row["kernel_points"])) for row in rows])
        _compare(axes, places, rows, "cpu_seconds", "paper_seconds", label=case["kernel"])
    labels = [f"{dim}D\n$2^{{{points.bit_length() - 1}}}$" for dim, points in cases]
    axes.set_xticks(range(len(cases)), labels)
    drawing.log_axes(axes, xlabel="dimension and $M$", ylabel="CPU seconds")
    axes.set_title("Time (the paper's on another machine)")


def _compare(
    axes: "drawing.Axes", x: np.ndarray, rows: Rows, ours: str, theirs: str, **line: str
) -> None:
    colour = drawing.KERNEL_STYLES[rows[0]["kernel"]]["color"]
    axes.plot(x, column(rows, ours), marker=".", color=colour, **line)
    axes.plot(x, column(rows, theirs), "o", color=colour, fillstyle="none", markersize=6)
