"""The image of a given function under the operator."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density
from gofd_mpi.data.lift import lift_of
from gofd_mpi.equations.adequacy import data_warnings
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.parallel.collective import collective
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import LinearSolver


@collective
def apply_operator(
    solver: LinearSolver, equation: Equation, u: Data
) -> tuple[MeshFunction, Report]:
    """Return A u, as a piecewise linear function, and the report.

    Outside the domain u is 0, unless it is a solution that has exterior data.
    """
    equation.require_linear("apply")
    discretisation = solver.discretisation
    space = discretisation.space
    weight = space.samples.weight
    record = Record(solver, equation, "apply")
    with record.solving():
        with discretisation.context.clock.event("operator"):
            values = u.at_samples(space.samples)
            lift, of_lift = lift_of(discretisation, u) or (0.0, Density(np.zeros(len(values))))
            image = discretisation.at_samples((values - lift) / weight.density)
            image += of_lift.values
        discretisation.context.faults.raise_any()
        # Projecting weight × image fits the image by least squares, and discounts the boundary.
        x = discretisation.vector()
        Density(image * weight.values * weight.density).project(discretisation, x)
        function = MeshFunction(space.mesh.without_ghost_cells(v=space.vertex_values(x)))
        record.diagnostics += of_lift.diagnostics + _warnings(solver.stiffness, u, function)
    return function, record.report(function, [], options={"u": u.text})


def _warnings(stiffness: Stiffness, u: Data, image: MeshFunction) -> tuple[Diagnostic, ...]:
    """Warn if u varies within single cells, other than those at the boundary."""
    local = stiffness.discretisation.space.mesh.local
    detail = u.density(stiffness.discretisation).detail
    if detail is not None and len(detail.masses):
        cells = local.cells[CellFinder(local.points, local.cells).find(detail.centres)[0]]
        detail = detail._replace(masses=np.where(local.on_boundary[cells].any(1), 0, detail.masses))
    return data_warnings(stiffness, "u", detail, image, lambda rates: rates)
