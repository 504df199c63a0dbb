"""The set-up that every problem starts from."""

from gofd_mpi.discretisation.discretise import discretise
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.planning.footprint import PLAIN, Footprint
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.footprints import footprint_of
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.choice import make_preconditioner


@collective
def set_up(
    context: RunContext,
    mesh: LocalMesh,
    equation: Equation,
    options: Options,
    driver: Footprint = PLAIN,
) -> LinearSolver:
    """Discretise an equation's linear part, and return its solver. The context owns all of it.

    The plan leaves room for the rest of the equation, and for the footprint of the `driver`.
    """
    footprint = footprint_of(equation) + driver
    with context.clock.stage("setup"):
        discretisation = discretise(context, mesh, equation.operator, options, footprint)
        stiffness = Stiffness.of(discretisation, equation.on(mesh).linear_terms)
        return context.keep(LinearSolver(stiffness, make_preconditioner(stiffness)))


def admit(solver: LinearSolver, equation: Equation) -> None:
    """Refuse an equation whose terms do not fit beside a set-up that was made without them."""
    discretisation = solver.discretisation
    budget = discretisation.budget.with_footprint(footprint_of(equation))
    budget.admit(discretisation.samples.overlay)
