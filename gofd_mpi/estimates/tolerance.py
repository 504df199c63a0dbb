"""Reach a tolerance by refining the mesh where the error arises.

Each round solves on a mesh and on its uniform halving. Their difference gives the finer solution's
error, and says which cells of the coarser mesh to bisect for the next round.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gofd_mpi.common import arguments
from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.discretisation.bases import make_basis
from gofd_mpi.equations.equation import Equation
from gofd_mpi.errors import ConvergenceError, InputError, MeshError, ResourceError
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.outline import coarse_curve_notices
from gofd_mpi.mesh.bisection import bisect
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import require_memory
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.memory import MemoryLimit, peak_bytes
from gofd_mpi.planning.budget import PLANNING_BYTES_PER_CELL
from gofd_mpi.planning.options import Options
from gofd_mpi.reports.report import Report

# The error of a kind of cell is taken to fall at these orders. They are fitted by hand, so that no
# case of scripts/benchmark_tolerance.py exceeds its tolerance. In 1D, tolerances reach down to the
# first-order error of the levels' ramps.
_SMOOTH_ORDER = {1: 1.0, 2: 1.6, 3: 1.6}
_SINGULAR_ORDER = 0.5
_BOUNDARY_DISCOUNT = 0.85  # Cells at the boundary have this part of the basis's order, at most 1.
_MIN_PACE = 0.5  # A grid that lags behind the mesh lowers the orders to this part at most.
_SINGULAR_EXCESS = 30  # A cell with this multiple of the mean error counts as singular.

# A round aims at this fraction of the tolerance. Nearer to 1 it often just misses, which wastes it.
_AIM = 0.8
# A round divides the error by a factor in this range. Smaller gains take more rounds, and larger
# ones rest on an indicator that is out of date by the end.
_MIN_GAIN = 1.7
_MAX_GAIN = {1: 16, 2: 5, 3: 2.5}
_PLANNED_ORDER = 1.7  # The order that a round counts on. With 2 it would often just miss.
_MAX_HALVINGS = 3  # The most that a round halves one cell.
# Two rounds may disagree by this fraction of the estimate before the estimate is raised.
_NOISE = 0.15
_UNCHECKED = 0.03  # A first estimate below this fraction of the tolerance needs no second round.
_MAX_ROUNDS = 60

_GRID_STAYS = "the grid can follow the mesh no further"


class Attempt(NamedTuple):
    """The solution or the eigenfunctions on one mesh, with their report and its diagnostics."""

    functions: Sequence[MeshFunction]
    report: Report
    diagnostics: Sequence[Diagnostic]


class Assessment(NamedTuple):
    """Relative errors from one round.

    Attributes
    ----------
    changes : (coarse cells,) array
        They sum to the change from the coarse solution to the fine one, by where it arises.
    unseen_squares : (coarse cells,) array
        They sum to the square of what the fine solution is known to miss besides.
    progress : float or None
        This is the change from the previous round's coarse solution to this round's fine one.
    """

    changes: np.ndarray
    unseen_squares: np.ndarray
    progress: float | None


class Goal(ABC):
    """A problem, and the error of it that is to be controlled. All ranks must call each method."""

    equation: Equation

    @abstractmethod
    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        """Solve, and return also the mesh with the fields that finer meshes should inherit."""

    @abstractmethod
    def solve_fine(self, halving: Halving) -> tuple[Attempt, Assessment]:
        """Solve on the halving of that mesh, and compare."""


@collective
def refine_until(tol: float, goal: Goal, mesh: LocalMesh, options: Options) -> Attempt:
    """Return a result whose error is at most `tol`, or the best one with a warning."""
    tol = arguments.positive("tol", tol, below=1)
    if tol < 10 * options.rtol:
        raise InputError(f"{option('tol', tol)} needs an rtol of at most {tol / 10:g}")
    if not isinstance(options.spacing, str):
        raise InputError(
            f"{option('tol')} refines the grid with the mesh, so {option('spacing')} cannot be a "
            "number"
        )
    start = time.perf_counter()
    comm = mesh.comm
    seconds = mesh.history.seconds
    limit = MemoryLimit.of(comm, options.max_memory)
    operator = goal.equation.operator
    basis = make_basis(options.basis, operator)
    boundary_order = min(1, _BOUNDARY_DISCOUNT * basis.convergence_order)
    notices = coarse_curve_notices(mesh)
    best, mesh = goal.solve_coarse(rebalance(split_pinned(mesh)))
    coarse = best.report
    memory = coarse.estimated_memory_bytes
    error = None
    last = None
    reason = f"{_MAX_ROUNDS} rounds did not suffice"
    min_order = min(goal.equation.error_order(mesh.dim), _SINGULAR_ORDER)
    if min_order <= 0:
        reason = f"for s ≤ {mesh.dim}/4 the response to a point source has no finite L² norm"
    try:
        for _ in range(_MAX_ROUNDS * (min_order > 0)):
            require_memory(limit, mesh.dim, mesh.num_cells * 2.0**mesh.dim, comm.size)
            halving = Halving(mesh, operator)
            # A round that is refused for its grid has made and planned its mesh all the same.
            planning = PLANNING_BYTES_PER_CELL * halving.fine.num_cells / comm.size
            if limit.allows(planning):
                memory = max(memory, int(limit.baseline + planning))
            fine, assessment = goal.solve_fine(halving)
            memory = max(memory, coarse.estimated_memory_bytes, fine.report.estimated_memory_bytes)
            pace = _pace_of_grid(coarse, fine.report)
            estimate = _Estimate(halving, assessment, (boundary_order, min_order), pace, last)
            del halving
            say(comm, f"{fine.report.vertices:,} vertices: estimated error {estimate.error:.1e}")
            cap = _cap_on_grid(fine)
            if cap and last and estimate.plain > last.error:
                # A finer mesh under a coarser grid has done worse, so the last result stands.
                reason = f"{_GRID_STAYS}; on the next one {cap}"
                break
            best = fine
            error = estimate.error
            if error <= (tol if last else _UNCHECKED * tol):
                reason = "the grid does not resolve the mesh" if cap else ""
                break
            if cap and last and estimate.plain > _AIM * last.plain:
                reason = _GRID_STAYS
                break
            gain = float(np.clip(error / (_AIM * tol), _MIN_GAIN, _MAX_GAIN[mesh.dim]))
            generations = np.full(len(mesh.cells), mesh.dim)
            if options.allows_levels:  # One grid would have to follow the smallest cell.
                generations = _generations(mesh, estimate.by_cell, gain)
            (_, coarse, _), mesh = goal.solve_coarse(rebalance(bisect(mesh, generations)))
            last = estimate
    except (ResourceError, ConvergenceError, MeshError) as failure:
        reason = str(failure)

    # The estimate has judged the mesh, so the warnings of rougher tests no longer apply.
    overruled = {d.text for d in best.diagnostics if d.concern is Concern.COARSE_MESH}
    warnings = [text for text in best.report.warnings if reason or text not in overruled]
    if reason:
        reached = "is unknown" if error is None else f"is about {error:.1e}"
        warnings.append(f"tol = {tol:g} was not reached; the error {reached}: {reason}")
    seconds += global_max(comm, np.array([time.perf_counter() - start]))
    report = replace(
        best.report,
        estimated_error=error,
        warnings=warnings,
        notices=[*best.report.notices, *notices],
        options=best.report.options | {"tol": tol},
        seconds=best.report.seconds | {"total": seconds},
        peak_memory_bytes=int(global_max(comm, np.array([peak_bytes()]))),
        estimated_memory_bytes=max(memory, coarse.estimated_memory_bytes),
    )
    return best._replace(report=report)


def _cap_on_grid(attempt: Attempt) -> str:
    """Return the warning that the grid is too coarse for the mesh, or an empty text."""
    return next((d.text for d in attempt.diagnostics if d.concern is Concern.COARSE_GRID), "")


def _pace_of_grid(coarse: Report, fine: Report) -> float:
    """Return the part of a halving by which one grid followed the mesh.

    Across a thin part the grid starts finer than the mesh asks, so its own error falls late.
    """
    if max(coarse.levels, fine.levels) > 1:
        return 1.0
    return float(np.clip(math.log2(coarse.grid_spacing / fine.grid_spacing), _MIN_PACE, 1))


class _Estimate:
    """The fine solution's relative error.

    Attributes
    ----------
    change : float
        The distance between the coarse solution and the fine one.
    by_cell, plain : (coarse cells,) array, and float
        They give the error by where it arises, and in all, if each cell keeps its assumed order.
    error : float
        This is `plain`, raised as far as this round has shown the last one's to be too low.
    """

    def __init__(
        self,
        halving: Halving,
        assessment: Assessment,
        low_orders: tuple[float, float],
        pace: float,
        last: "_Estimate | None",
    ) -> None:
        mesh = halving.coarse
        changes, unseen_squares, progress = assessment
        self.change, unseen_square = global_sum(mesh.comm, [changes.sum(), unseen_squares.sum()])
        orders = np.full(len(changes), _SMOOTH_ORDER[mesh.dim])
        orders[mesh.on_boundary[mesh.cells.T].any(axis=0)] = low_orders[0]
        orders[changes > _SINGULAR_EXCESS * self.change / mesh.num_cells] = low_orders[1]
        orders *= pace
        # Until a gap is resolved it acts as a slit, at which the order is at most |2s − 1|.
        slow = halving.halvings_to_gaps()
        rate = 2 ** -np.clip(abs(halving.operator.order - 1), 1e-3, _SINGULAR_ORDER)
        remainders = changes * (rate * (1 - rate**slow) / (1 - rate) + rate**slow / (2**orders - 1))
        remainder = global_sum(mesh.comm, remainders.sum())
        self.plain = math.sqrt(remainder**2 + unseen_square)
        self.error = self.plain
        self.by_cell = (remainders * remainder + unseen_squares) / (self.plain or 1)
        if last and progress is not None:
            # The fine solutions of the two rounds differ by at least this.
            surprise = progress - last.change - _NOISE * last.plain
            expected = max(last.plain - self.plain, _NOISE * last.plain / 2)
            self.error *= max(1, surprise / (expected or 1))


def _generations(mesh: LocalMesh, errors: np.ndarray, gain: float) -> np.ndarray:
    """Return how often to bisect each cell, for the fewest cells with 1/gain of the error."""
    dim = mesh.dim
    comm = mesh.comm
    # Means around the vertices keep single cells from being refined by chance.
    sums = [mesh.sum_around_vertices(x) for x in (errors, np.ones(len(errors)))]
    around, counts = mesh.vertex_copies().sum(np.stack(sums, axis=1)).T
    errors = (errors + (around / counts)[mesh.cells.T].mean(axis=0)) / 2

    # Cutting a cell in n divides its error by about n^(2/d), and the best mesh has equal errors.
    worst = global_max(comm, errors) or 1.0
    ranks = dim / (dim + 2) * np.log2(np.maximum(errors / worst, 1e-30))
    target = global_sum(comm, errors.sum()) / gain
    low = 0.0
    high = 16.0 * dim
    for _ in range(12):
        middle = (low + high) / 2
        generations = np.clip(np.floor(ranks + middle + 0.001), 0, _MAX_HALVINGS * dim)
        is_enough = global_sum(comm, errors @ 2 ** (-_PLANNED_ORDER / dim * generations)) <= target
        low, high = (low, middle) if is_enough else (middle, high)
    return np.clip(np.floor(ranks + high + 0.001), 0, _MAX_HALVINGS * dim).astype(int)
