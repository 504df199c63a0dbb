"""The image of a given function under the operator."""

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density
from gofd_mpi.data.lift import lift_of
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.adequacy import data_warnings, unresolved, worst_place
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import LinearSolver

# A fit that misses more of the image than this, in L², gets a warning. Other data have the same
# limit.
_MAX_MISFIT = 0.1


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
        warnings = _warnings(solver.stiffness, u, function)
        warnings = warnings or _fit_warnings(discretisation, values, image, function)
        record.diagnostics += of_lift.diagnostics + warnings
    return function, record.report(function, [], options={"u": u.text})


def _warnings(stiffness: Stiffness, u: Data, image: MeshFunction) -> tuple[Diagnostic, ...]:
    """Warn if u varies within single cells, other than those at the boundary."""
    local = stiffness.discretisation.space.mesh.local
    detail = u.density(stiffness.discretisation).detail
    if detail is not None and len(detail.masses):
        cells = local.cells[CellFinder(local.points, local.cells).find(detail.centres)[0]]
        detail = detail._replace(masses=np.where(local.on_boundary[cells].any(1), 0, detail.masses))
    return data_warnings(stiffness, "u", detail, image, lambda rates: rates)


def _fit_warnings(
    discretisation: Discretisation, u: np.ndarray, image: np.ndarray, fit: MeshFunction
) -> tuple[Diagnostic, ...]:
    """Warn if the fit misses the image at the samples, other than in the cells at the boundary."""
    comm = discretisation.comm
    samples = discretisation.samples
    is_inner = samples.hats @ samples.mesh.local.on_boundary.astype(float) == 0
    # An image of 0 is all noise, and is judged against the least that A makes of such a u.
    sizes = np.maximum(abs(image), discretisation.min_eigenvalue * abs(u))
    largest = global_max(comm, np.r_[0, sizes]) or 1.0
    misses = is_inner * ((image - samples.hats @ fit.at_vertices()) / largest) ** 2
    missed, total = global_sum(comm, [samples.sum(misses), samples.sum((sizes / largest) ** 2)])
    if missed <= _MAX_MISFIT**2 * total:
        return ()
    place = worst_place(comm, misses, samples.positions())
    return unresolved(f"u near ({place}), so its image may be far off there", discretisation)
