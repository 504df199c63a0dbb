"""Earlier solutions as data, on their own mesh or on any other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.data.base import Data
from gofd_mpi.data.formulas import PointFunction
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.integration.gauges import Cells, Gauge, box_of
from gofd_mpi.integration.mesh_gauge import THIN, MeshGauge, PatchedGauge
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.mesh.geometry import heights
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_any,
    global_max,
    global_min,
    global_sum,
)
from gofd_mpi.parallel.runtime import MPI

if TYPE_CHECKING:
    from gofd_mpi.data.exterior import Exterior

_MARGIN = 1e-6  # Boxes grow by this fraction, or rounding would lose what only touches them.
# The measured bytes of the search trees for each cell of a copy, by dimension.
_BYTES_PER_CELL = {1: 150, 2: 250, 3: 310}


class Distributed(ABC):
    """A function that is spread over the ranks, which must all evaluate it together."""

    _function: MeshFunction
    _exterior: Exterior | None

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray: ...


def parts_of(solution: Distributed) -> tuple[MeshFunction, Exterior | None]:
    """Return a solution's function on its mesh, and its data outside, which users do not see."""
    return solution._function, solution._exterior


class LocalCopy:
    """A solution that one rank can evaluate by itself, in the box around some points or anywhere.

    All ranks of the solution must make their copies together.
    """

    def __init__(self, solution: Distributed, around: np.ndarray | None = None) -> None:
        self._solution = solution
        function, self.exterior = parts_of(solution)
        mesh = function.mesh
        lower, upper = mesh.bounds
        self._box = lower - _MARGIN * (upper - lower), upper + _MARGIN * (upper - lower)
        if mesh.comm.size > 1:
            mesh = _cells_around(mesh, around)
        self.function = MeshFunction(mesh, function.weight)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        cells, hats = self._locate(points)
        values = self.function.at_found(cells, hats)
        if self.exterior:
            values[cells < 0] = self.exterior(points[cells < 0])
        return values

    def is_outside(self, points: np.ndarray) -> np.ndarray:
        """Mark the points that are outside the solution's mesh."""
        return self._locate(points)[0] < 0

    @collective
    def reserve(self, discretisation: Discretisation) -> None:
        """Refuse to go on if the trees for searching the copy would not fit in memory."""
        mesh = self.function.mesh
        count = len(mesh.cells)
        with fail_together(discretisation.comm):
            discretisation.budget.ledger.reserve(
                _BYTES_PER_CELL[mesh.dim] * count, f"searching {count:,} cells of a solution"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalCopy, (self._solution,)

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do as `CellFinder.find`, but quickly for the many points of exterior data far away."""
        lower, upper = self._box
        near = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
        cells = np.full(len(points), -1)
        hats = np.zeros((len(points), len(lower) + 1))
        cells[near], hats[near] = self._finder.find(points[near])
        return cells, hats

    @cached_property
    def _finder(self) -> CellFinder:
        return CellFinder(self.function.mesh.points, self.function.mesh.cells)


@dataclass(frozen=True)
class SolutionFunction(PointFunction):
    """The `LocalCopy` u of a solution, with a gauge that knows its mesh."""

    evaluate: LocalCopy

    def gauge(self, dim: int, t: float = 0.0, cells: float = np.inf) -> Gauge:
        function = self.evaluate.function
        mesh = Cells(function.mesh.points, function.mesh.cells)
        inner = MeshGauge(self, mesh, function.at_vertices())
        exterior = self.evaluate.exterior
        if not exterior or exterior.g.constant is not None:
            return inner
        return PatchedGauge(inner, exterior.g.gauge(dim, t, cells), self.evaluate.is_outside)


@dataclass(frozen=True, eq=False)
class EarlierSolution(Data):
    """A `Distributed` function u on any mesh."""

    name: str
    solution: Distributed

    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        return self.solution(points)

    def integrand(self, discretisation: Discretisation) -> SolutionFunction | None:
        function, exterior = parts_of(self.solution)
        source = function.mesh
        mesh = discretisation.space.mesh
        target = mesh.without_ghost_cells()
        if source.dim != target.dim:
            return None
        thinnest = global_min(source.comm, heights(source.points, source.cells))
        thickest = global_max(target.comm, heights(target.points, target.cells))
        varies_outside = exterior is not None and exterior.g.constant is None
        may_hide = thinnest < THIN * thickest or varies_outside
        may_hide &= not is_same_mesh(source, target)
        # The two meshes may be on different communicators, and the ranks of both must agree.
        if not global_any(source.comm, global_any(target.comm, may_hide)):
            return None
        copy = LocalCopy(self.solution, mesh.local.points)
        copy.reserve(discretisation)
        return SolutionFunction(self.name, copy)


@collective
def is_same_mesh(first: LocalMesh, second: LocalMesh) -> bool:
    """Return whether two meshes have the same cells, however they are numbered and distributed."""
    return _checksum(first) == _checksum(second)


def _checksum(mesh: LocalMesh) -> int:
    keys = np.zeros(len(mesh.points), np.uint64)
    for column in mesh.points.T:
        keys = scramble(keys + column.view(np.uint64))
    by_cell = scramble(keys[mesh.cells.T].sum(axis=0))
    return int(global_sum(mesh.comm, by_cell.sum()))


def _cells_around(mesh: LocalMesh, points: np.ndarray | None) -> LocalMesh:
    """Return the cells of all ranks that meet the box around this rank's points, or else all."""
    box = mesh.bounds
    if points is not None:
        box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lower, upper = (corner.T for corner in box_of(mesh.points[mesh.cells]))
    margin = _MARGIN * np.ptp(mesh.bounds, axis=0)
    wanted = [
        np.flatnonzero(((lower - margin <= last) & (upper + margin >= first)).all(axis=1))
        for first, last in mesh.comm.allgather(box)
    ]
    ranks = np.repeat(range(len(wanted)), list(map(len, wanted)))
    return mesh.send_cells(np.concatenate(wanted), ranks)
