"""A scaling study's reports as a table, with a row for each rank count, and as plots."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gofd_mpi.common.atomic import write_csv
from gofd_mpi.common.figures import saved_figure
from gofd_mpi.errors import GofdError, GofdWarning
from gofd_mpi.reports.report import Report
from gofd_mpi.studies.scaling.study import FORMAT_VERSION, Folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]

# A weak study warns if max / min of the unknowns per rank exceeds this. A lower limit warns of the
# mere rounding of mesh sizes, and a higher one lets unlike loads be compared.
_MAX_WEAK_DRIFT = 1.5
_PRINTED = (  # Each entry is a heading, a column, a unit and a format.
    ("ranks", "ranks", 1, ",.0f"),
    ("unknowns", "unknowns", 1, ",.0f"),
    ("per rank", "unknowns_per_rank", 1, ",.0f"),
    ("iter.", "iterations", 1, ".0f"),
    ("mesh s", "mesh_seconds", 1, ".2f"),
    ("set-up s", "setup_seconds", 1, ".2f"),
    ("solve s", "solve_seconds", 1, ".2f"),
    ("total s", "total_seconds", 1, ".2f"),
    ("speed-up", "speedup", 1, ".2f"),
    ("effic.", "efficiency", 1, ".0%"),
    ("peak MB", "peak_memory_bytes", 2**20, ",.0f"),
    ("sent MB", "bytes_sent_per_iteration", 2**20, ",.1f"),
)

Columns = dict[str, np.ndarray]

_PHASES = {"mesh": "mesh", "setup": "set-up", "solve": "solve", "post": "integrals"}
_IDEAL = {"color": "0.5", "linestyle": ":", "label": "ideal"}


def collect(folder: Folder, show: Callable[[str, dict[str, Any]], None]) -> None:
    """Show the table of the finished runs with its caveats, and write it and the plots."""
    rows = tabulate(folder)
    study = folder.study
    messages = caveats(folder, rows)
    for message in messages:
        warnings.warn(message, GofdWarning, stacklevel=1)
    facts = {"format_version": FORMAT_VERSION, "rows": rows, "warnings": messages}
    show(as_text(rows), facts)
    write_csv(folder.path / "scaling.csv", rows)
    draw_plots(folder.path, f"{study.kind} scaling: {Path(study.mesh).name}, s = {study.s:g}", rows)


def tabulate(folder: Folder) -> list[Row]:
    """Return a row for each finished run, compared with that on the fewest ranks."""
    candidates = [folder.report(ranks) for ranks in folder.ranks]
    reports = [report for report in candidates if report]
    if not reports:
        raise GofdError(f"no run in {folder.path} has finished; its .log files say more")
    return [_row(report, reports[0]) for report in reports]


def caveats(folder: Folder, rows: Sequence[Row]) -> list[str]:
    """Return what makes the rows incomplete, or unfair to compare."""
    found = []
    if missing := sorted(set(folder.ranks) - {row["ranks"] for row in rows}):
        found.append(f"no report yet for ranks = {', '.join(map(str, missing))}")
    if len({row["gofd_version"] for row in rows}) > 1:
        found.append("the runs were made by different releases of gofd-mpi")
    if folder.study.kind == "strong" and len({row["grid_points"] for row in rows}) > 1:
        found.append("the runs chose different grids, as their memory allowed; give --spacing")
    loads = [row["unknowns_per_rank"] for row in rows]
    if folder.study.kind == "weak" and max(loads) > _MAX_WEAK_DRIFT * min(loads):
        found.append(f"the unknowns per rank range from {min(loads):,.0f} to {max(loads):,.0f}")
    return found


def as_text(rows: Sequence[Row]) -> str:
    """Return the main columns, aligned for a terminal."""
    columns = [
        [heading, *(format(row[name] / unit, style) for row in rows)]
        for heading, name, unit, style in _PRINTED
    ]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))


def _row(report: Report, base: Report) -> Row:
    """Compare a run with `base`, by one formula for strong and weak scaling.

    With N unknowns, P ranks and the time t, speed-up = (N / t) / (N₀ / t₀), and
    efficiency = speed-up / (P / P₀).
    """
    size_ratio = report.unknowns / base.unknowns
    rank_ratio = report.ranks / base.ranks
    speedup = size_ratio * base.seconds["total"] / report.seconds["total"]
    iteration_speedup = size_ratio * _seconds_per_iteration(base) / _seconds_per_iteration(report)
    return {
        "format_version": FORMAT_VERSION,
        "ranks": report.ranks,
        "nodes": len(report.hosts),
        "unknowns": report.unknowns,
        "unknowns_per_rank": report.unknowns / report.ranks,
        "grid_points": report.grid_points,
        "iterations": report.iterations,
        "integral": report.integral,
        **{f"{name}_seconds": value for name, value in (report.seconds | report.phases).items()},
        "speedup": speedup,
        "efficiency": speedup / rank_ratio,
        "iteration_speedup": iteration_speedup,
        "iteration_efficiency": iteration_speedup / rank_ratio,
        "peak_memory_bytes": report.peak_memory_bytes,
        "estimated_memory_bytes": report.estimated_memory_bytes,
        "bytes_sent_per_iteration": report.bytes_sent_per_iteration,
        **{f"{name}_imbalance": value for name, value in report.imbalance.items()},
        "gofd_version": report.versions["gofd_mpi"],
    }


def _seconds_per_iteration(report: Report) -> float:
    return report.seconds["solve"] / max(1, report.iterations)


def draw_plots(folder: Path, title: str, rows: Sequence[Row]) -> None:
    """Write the plots of time, speed-up, efficiency and memory against the rank count."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    plots = {"time": _time, "speedup": _speedup, "efficiency": _efficiency, "memory": _memory}
    for name, draw in plots.items():
        with saved_figure(folder / f"{name}.png", 4.2, 3.1) as figure:
            axes = figure.subplots()
            axes.set_xscale("log", base=2)
            axes.set_xticks(columns["ranks"], map(str, columns["ranks"]))
            axes.set_title(title, parse_math=False)
            axes.set_xlabel("ranks")
            draw(axes, columns)
            axes.grid()
            figure.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _time(axes: "Axes", columns: Columns) -> None:
    axes.plot(columns["ranks"], columns["total_seconds"], "ko-", label="total")
    for phase, label in _PHASES.items():
        axes.plot(columns["ranks"], columns[f"{phase}_seconds"], "o-", label=label)
    for phase in ("operator", "preconditioner"):
        axes.plot(columns["ranks"], columns[f"{phase}_seconds"], ".--", label=phase)
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylabel("seconds on the slowest rank")


def _speedup(axes: "Axes", columns: Columns) -> None:
    ranks = columns["ranks"]
    axes.plot(ranks, ranks / ranks[0], **_IDEAL)
    _run_and_iteration(axes, columns, "speedup")
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("speed-up, in unknowns a second")


def _efficiency(axes: "Axes", columns: Columns) -> None:
    axes.axhline(1, **_IDEAL)
    _run_and_iteration(axes, columns, "efficiency")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set_ylabel("parallel efficiency")


def _run_and_iteration(axes: "Axes", columns: Columns, name: str) -> None:
    axes.plot(columns["ranks"], columns[name], "ko-", label="whole run")
    axes.plot(columns["ranks"], columns[f"iteration_{name}"], "s-", label="one iteration")


def _memory(axes: "Axes", columns: Columns) -> None:
    axes.plot(columns["ranks"], columns["peak_memory_bytes"] / 2**20, "ko-", label="measured")
    axes.plot(columns["ranks"], columns["estimated_memory_bytes"] / 2**20, "s--", label="estimated")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set_ylabel("peak memory of the largest rank (MB)")
