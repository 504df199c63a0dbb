"""N and the obstacle as functions on the cells, for a survey. Both depend on the solution there."""

from functools import partial

import numpy as np

from gofd_mpi.common.enclosures import Enclosure, Variation
from gofd_mpi.common.intervals import Interval
from gofd_mpi.data.formulas import steady_sampling_gauge
from gofd_mpi.equations.terms import NonlinearTerm
from gofd_mpi.integration.gauges import Gauge, IntervalGauge
from gofd_mpi.integration.remainders import CellFunction
from gofd_mpi.mesh.local import LocalMesh


class AtFixedU(CellFunction):
    """N(x, u) with a constant u on each cell, of which all ranks have `num_cells`."""

    def __init__(self, mesh: LocalMesh, term: NonlinearTerm, u: np.ndarray, num_cells: int) -> None:
        formula = term.formula()
        self._enclosure = formula and Enclosure(formula, mesh.dim)
        self._term = term
        self._u = u
        self._num_cells = num_cells
        self.mesh = mesh
        super().__init__(mesh, self._gauge_on(np.empty(0, int)))

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._gauge_on(cells).at(self.positions(cells, points))

    def variation(self, cells: np.ndarray, corners: np.ndarray) -> Variation:
        return self._gauge_on(cells).variation(self.positions(cells, corners))

    def _gauge_on(self, cells: np.ndarray) -> Gauge:
        """Return the gauge for as many points or simplices in each of these cells, in turn."""
        u = self._u[cells]
        values = partial(self._values, u)
        if self._enclosure:
            return IntervalGauge(values, self._enclosure, u=Interval(u, u))
        return steady_sampling_gauge(values, self.mesh.dim, self._num_cells)

    def _values(self, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        values = self._term.value(points, u.repeat(len(points) // len(u)), 0.0)
        return np.broadcast_to(values, len(points))


class Clipped(CellFunction):
    """An obstacle, raised on each cell to a level that lies far below u."""

    def __init__(self, psi: CellFunction, levels: np.ndarray) -> None:
        super().__init__(psi.mesh, psi.gauge)
        self._levels = levels

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.fmax(super().at(cells, points), self._levels[cells, None])
