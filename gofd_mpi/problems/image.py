"""The image of a given function under the operator."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.functions import Function
from gofd_mpi.data.rough import Density, Detail
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import data_warnings
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.parallel.collective import collective
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.preconditioners.base import Preconditioner


@collective
def apply_operator(system: System, u: Function) -> tuple[MeshFunction, Report]:
    """Return (−Δ)^s of u extended by 0, as a piecewise linear function, and the report."""
    record = Record(system, Preconditioner(system), "apply")
    weight = system.samples.weights.weight
    density = system.samples.weights.density
    with record.solving():
        with system.context.clock.event("operator"):
            values = system.sample(u) / density
            image = system.operator.apply(values) + system.correction * values
        system.context.faults.raise_any()
        # Projecting weight × image fits the image by least squares, and discounts the boundary.
        x = system.vector()
        system.project(Density(image * weight * density), x)
        v = system.space.vertex_values(x)
        function = MeshFunction(system.mesh.without_ghost_cells(v=v), system.s)
        record.diagnostics += _warnings(system, system.density(u).detail, function)
    return function, record.report(function, [], options={"u": u.text})


def _warnings(system: System, detail: Detail | None, image: MeshFunction) -> tuple[Diagnostic, ...]:
    """Warn if u varies within single cells, other than those at the boundary."""
    local = system.mesh.local
    if detail is not None and len(detail.masses):
        cells = local.cells[CellFinder(local.points, local.cells).find(detail.centres)[0]]
        detail = detail._replace(masses=np.where(local.on_boundary[cells].any(1), 0, detail.masses))
    return data_warnings(system, "u", detail, image, lambda rates: rates)
