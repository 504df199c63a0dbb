"""Residual histories of CG for each kernel and preconditioner.

The symbols of truncated kernels change sign, which shows why the paper's preconditioners can fail.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from gofd_mpi.api.kernel import stiffness
from gofd_mpi.api.mesh import Mesh
from gofd_mpi.api.solver import Solver
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.lattice.kernels import KERNELS, Kernel
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.studies.paper import drawing
from gofd_mpi.studies.paper.setting import METHOD, unit_ball, usual_kernel
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, column, select

_S = 0.75
_RTOL = 1e-10
_PAPER_N = 75

#: The layers of the mesh and the spacing, by dimension.
_FULL = {2: (45, 1 / _PAPER_N), 3: (25, "min-height")}
_QUICK = {2: (27, 1 / 45), 3: (6, "min-height")}

#: A run is given up after this multiple of plain CG's iterations, since it has then failed to help.
_PATIENCE = 1.5

#: PETSc raises the diagonal until the factorisation is definite. The paper has no such shift.
_UNSHIFTED = "-sparse_sub_pc_factor_shift_type none"

#: Options and line styles. Plain CG comes first, since it sets the others' limit.
_VARIANTS: dict[str, tuple[dict[str, str], str, str]] = {
    "none": ({}, "black", "-"),
    "circulant": ({}, drawing.BLUE, "-"),
    "sparse": ({}, drawing.RED, "-"),
    "circulant-truncated": ({}, drawing.SKY, "--"),
    "sparse-truncated": ({"petsc": _UNSHIFTED}, drawing.ORANGE, "--"),
    "sparse-truncated, shifted": ({"preconditioner": "sparse-truncated"}, drawing.PINK, ":"),
}

#: Values on a uniform grid of [0, π]², by truncation and kernel.
Symbols = dict[tuple[str, str], np.ndarray]

_KERNELS = ("exact", "spectral", "modified-spectral")


@collective
def run(folder: Folder, full: bool) -> None:
    """Write the residuals and the truncated symbols, as tables and figures."""
    runs, residuals = _measure(folder.comm, full)
    folder.table("preconditioners", runs)
    folder.table("preconditioners-residuals", residuals)
    folder.figure("preconditioners", draw, runs, residuals)
    truncated = truncated_symbols(_S, _PAPER_N)
    folder.table("preconditioners-symbols", tabulate_symbols(truncated))
    folder.figure("preconditioners-symbols", draw_symbols, truncated)


def _measure(comm: MPI.Comm, full: bool) -> tuple[Rows, Rows]:
    runs = []
    residuals = []
    for dim, (layers, spacing) in (_FULL if full else _QUICK).items():
        mesh = unit_ball(comm, dim, layers)
        for name in KERNELS:
            kernel = usual_kernel(name, dim, full)
            limit = None
            for variant, (changes, _, _) in _VARIANTS.items():
                say(comm, f"preconditioners: {dim}D, {name}, {variant}")
                options = {"preconditioner": variant, "spacing": spacing, **changes}
                facts, history = _iterate(mesh, kernel, max_iterations=limit, **options)
                limit = limit or round(_PATIENCE * facts["iterations"])
                case = {"dim": dim, "kernel": name, "preconditioner": variant}
                runs.append(case | facts)
                residuals += [case | {"iteration": k, "residual": r} for k, r in enumerate(history)]
    return runs, residuals


def _iterate(mesh: Mesh, kernel: Kernel, **options: Any) -> tuple[Row, list[float]]:
    """Return the facts of a run and its residuals, whether it converges or not. Collective."""
    options |= {"kernel": kernel.name, "kernel_points": kernel.points, "rtol": _RTOL}
    with Solver(mesh, _S, **METHOD | options) as solver:
        # Only the iteration is studied, so no solution is built.
        linear = solver._open()
        discretisation = linear.discretisation
        load = discretisation.context.keep(solver.load())
        try:
            history = linear.solve(load, discretisation.vector()).residuals
            outcome = "converged"
        except ConvergenceError as error:
            history = list(error.residuals)
            is_spent = len(history) > discretisation.options.max_iterations
            outcome = "stalled" if is_spent else "broke down"
    facts = {
        "kernel_points": kernel.points,
        "cells": mesh.num_cells,
        "n_fd": (max(discretisation.space.mesh.grid.shape) + 1) / 2,
        "outcome": outcome,
        "iterations": len(history) - 1,
        "residual": history[-1],
        "warning": "; ".join(diagnostic.text for diagnostic in linear.preconditioner.diagnostics),
    }
    return facts, history


def draw(figure: "drawing.Figure", runs: Rows, residuals: Rows) -> None:
    figure.set_size_inches(9, 4.8)
    panels = figure.subplots(2, len(KERNELS), sharex="row", sharey=True)
    for axes, (dim, name) in zip(panels.flat, product((2, 3), KERNELS), strict=True):
        for variant, (_, colour, style) in _VARIANTS.items():
            case = {"dim": dim, "kernel": name, "preconditioner": variant}
            history = column(select(residuals, **case), "residual")
            axes.plot(history, color=colour, linestyle=style, label=variant)
            if select(runs, **case)[0]["outcome"] != "converged":
                size = 10 if variant.startswith("circulant") else 6  # Two may coincide.
                axes.plot(len(history) - 1, history[-1], "X", color=colour, ms=size, zorder=3)
        drawing.log_axes(axes, title=f"{dim}D, {name}", ylim=(_RTOL, 30))
        axes.set_xlabel("iteration" if dim == 3 else "")
        axes.set_ylabel("relative residual" if name == KERNELS[0] else "")
    axes.plot([], [], "X", color="0.4", markersize=6, label="broke down or stalled")
    drawing.legend_below(figure, 4)


def truncated_symbols(s: float, n: int) -> Symbols:
    """Return the 2D symbols of the circulant with period 2n, and of the 9-point stencil."""
    p = np.arange(n + 1)
    waves = np.cos(np.outer(p, p) * np.pi / n) * np.where(p % n, 2, 1)
    entries = {name: stiffness(s, (n + 1, n + 1), name) for name in _KERNELS}
    return {
        (truncation, name): waves[:, :count] @ entries[name][:count, :count] @ waves[:, :count].T
        for (truncation, count), name in product([("circulant", n + 1), ("9-point", 2)], _KERNELS)
    }


def tabulate_symbols(symbols: Symbols) -> Iterator[Row]:
    """Yield a row for each symbol, which shows how far it is from being positive."""
    for (truncation, name), values in symbols.items():
        yield {
            "truncation": truncation,
            "kernel": name,
            "least": float(values.min()),
            "at_zero": float(values[0, 0]),
            "nearest_zero": float(abs(values).min()),
            "negative_fraction": float(np.mean(values < 0)),
        }


def draw_symbols(figure: "drawing.Figure", symbols: Symbols) -> None:
    from matplotlib import colormaps

    figure.set_figheight(4.7)
    panels = figure.subplots(2, len(_KERNELS), sharex=True, sharey=True)
    colours = colormaps["Blues"].with_extremes(under=drawing.RED)
    scale = {"cmap": colours, "vmin": 0, "vmax": max(values.max() for values in symbols.values())}
    ticks = [0, np.pi / 2, np.pi], ["0", r"$\pi/2$", r"$\pi$"]
    for axes, ((truncation, name), values) in zip(panels.flat, symbols.items(), strict=True):
        image = axes.imshow(values, origin="lower", extent=(0, np.pi, 0, np.pi), **scale)
        axes.set(title=f"{name}, {truncation}", xlabel=r"$\xi_1$", ylabel=r"$\xi_2$")
        axes.set_xticks(*ticks)
        axes.set_yticks(*ticks)
        axes.label_outer()
    figure.colorbar(image, ax=panels, extend="min", aspect=30, label="symbol (negative in orange)")
