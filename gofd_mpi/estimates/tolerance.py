"""Reach a tolerance by refining the mesh where the error arises.

Each round solves on a mesh and on its uniform halving. Their difference gives the finer solution's
error, and says where the coarser mesh must be refined for the next round.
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
from gofd_mpi.equations.equation import Equation
from gofd_mpi.errors import ConvergenceError, InputError, MeshError, ResourceError
from gofd_mpi.estimates.estimate import Estimate
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.outline import coarse_curve_notices
from gofd_mpi.estimates.refiner import MAX_GROWTH, Refiner, Step
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import require_memory
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.memory import MemoryLimit, peak_bytes
from gofd_mpi.planning.budget import PLANNING_BYTES_PER_CELL
from gofd_mpi.planning.options import Options
from gofd_mpi.reports.report import Report

# Unless the round before foresaw that it would meet the tolerance, an estimate stands alone, and
# must be this fraction of it. A higher value risks a miss, and a lower one adds needless rounds.
_UNFORESEEN = 0.7
# Under a capped grid, rounds end once they leave this part of the error. With more, they creep on.
_STALLED = 0.8
# With the memory nearly full, a last round with this multiple of the cells is still worth a try.
_MIN_GROWTH = 1.5
_MAX_ROUNDS = 60

_GRID_STAYS = "the grid can follow the mesh no further"


class Attempt(NamedTuple):
    """The solution or the eigenfunctions on one mesh, with their report and its diagnostics."""

    functions: Sequence[MeshFunction]
    report: Report
    diagnostics: Sequence[Diagnostic]


class Goal(ABC):
    """A problem, and the error of it that is to be controlled. All ranks must call each method."""

    equation: Equation

    @abstractmethod
    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        """Solve, and return also the mesh with the fields that finer meshes should inherit."""

    @abstractmethod
    def solve_fine(self, halving: Halving) -> tuple[Attempt, Estimate]:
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
    notices = coarse_curve_notices(mesh)
    rounds = _Rounds(tol, goal, mesh, options)
    try:
        reason = rounds.run()
    except (ResourceError, ConvergenceError, MeshError) as failure:
        reason = str(failure)
    best = rounds.best
    error = rounds.error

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
        estimated_memory_bytes=rounds.memory,
    )
    return best._replace(report=report)


class _Rounds:
    """The rounds of one run, starting with a solve on the given mesh.

    Attributes
    ----------
    best, error
        The best result so far, and its estimate if it has one. They outlast a round that fails.
    memory : int
        The largest estimate of a rank's bytes.
    """

    def __init__(self, tol: float, goal: Goal, mesh: LocalMesh, options: Options) -> None:
        self._tol = tol
        self._goal = goal
        self._limit = MemoryLimit.of(mesh.comm, options.max_memory)
        self._mesh = mesh
        self.memory = 0
        self.error: float | None = None
        self.best = self._solve_coarse(rebalance(split_pinned(mesh)))
        self._refiner = Refiner(self._mesh, options.allows_levels)

    def run(self) -> str:
        """Refine until the tolerance is met, and return an empty text, or else the obstacle."""
        tol = self._tol
        dim = self._mesh.dim
        if self._goal.equation.error_order(dim) <= 0:
            return f"for s ≤ {dim / 4:g} the response to a point source has no finite L² norm"
        is_foreseen = False
        for _ in range(_MAX_ROUNDS):
            fine, estimate = self._solve_fine()
            cap = _cap_on_grid(fine)
            last_error = self.error or math.inf
            if cap and estimate.error > last_error:
                # A finer mesh under a coarser grid has done worse, so the last result stands.
                return f"{_GRID_STAYS}; on the next one {cap}"
            self._accept(fine, estimate.error)
            floor, cause = estimate.floor
            if estimate.reducible <= (tol - floor) * (1 if is_foreseen else _UNFORESEEN):
                return "the grid does not resolve the mesh" if cap else ""
            if cap and estimate.error > _STALLED * last_error:
                return _GRID_STAYS

            # Under a floor above the tolerance, refining goes on until the floor leads.
            goal = tol - floor if floor < tol else floor
            if floor >= tol and estimate.reducible <= goal:
                return cause
            step = self._next_step(estimate, goal)
            attempt = self._solve_coarse(step.mesh)
            if step.known_error and _cap_on_grid(attempt):
                return f"{_GRID_STAYS}; on the next one {_cap_on_grid(attempt)}"
            if step.known_error:
                self._accept(attempt, step.known_error)
                return cause if step.known_error > tol else ""
            is_foreseen = step.is_last
        return f"{_MAX_ROUNDS} rounds did not suffice"

    def _solve_coarse(self, mesh: LocalMesh) -> Attempt:
        attempt, inherited = self._goal.solve_coarse(mesh)
        self._mesh = inherited
        self.memory = max(self.memory, attempt.report.estimated_memory_bytes)
        return attempt

    def _solve_fine(self) -> tuple[Attempt, Estimate]:
        mesh = self._mesh
        ranks = mesh.comm.size
        require_memory(self._limit, mesh.dim, mesh.num_cells * 2.0**mesh.dim, ranks)
        halving = Halving(mesh, self._goal.equation.operator)
        # A round that is refused for its grid has made and planned its mesh all the same.
        planning = PLANNING_BYTES_PER_CELL * halving.fine.num_cells / ranks
        if self._limit.allows(planning):
            self.memory = max(self.memory, int(self._limit.baseline + planning))
        attempt, estimate = self._goal.solve_fine(halving)
        self.memory = max(self.memory, attempt.report.estimated_memory_bytes)
        return attempt, estimate

    def _accept(self, attempt: Attempt, error: float) -> None:
        self.best = attempt
        self.error = error
        say(self._mesh.comm, f"{attempt.report.vertices:,} vertices: estimated error {error:.1e}")

    def _next_step(self, estimate: Estimate, goal: float) -> Step:
        report = self.best.report
        room = self._limit.growth_allowed(report.estimated_memory_bytes)
        max_growth = min(max(room, _MIN_GROWTH), MAX_GROWTH)
        return self._refiner.next_step(self._mesh, estimate, goal, report.levels > 1, max_growth)


def _cap_on_grid(attempt: Attempt) -> str:
    """Return the warning that the grid is too coarse for the mesh, or an empty text."""
    return next((d.text for d in attempt.diagnostics if d.concern is Concern.COARSE_GRID), "")
