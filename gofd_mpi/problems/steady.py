"""The steady problem A u + c u + N(x, u) = f, with exterior data and perhaps an obstacle."""

from functools import partial
from typing import Any, NamedTuple

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density
from gofd_mpi.equations.adequacy import (
    data_warnings,
    layer_warnings,
    obstacle_warnings,
    source_response,
)
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.narrow_nonlinearity import nonlinearity_warnings
from gofd_mpi.equations.narrow_reaction import reaction_warnings
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.problems.resonance import linearised_resonance, resonance_diagnostics
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.nonlinear import solve_nonlinear


class Steady(NamedTuple):
    """A solution, its report, the diagnostics behind that, and what was solved and loaded."""

    function: MeshFunction
    report: Report
    diagnostics: tuple[Diagnostic, ...]
    source: Density
    discrete: DiscreteEquation


@collective
def solve_steady(
    solver: LinearSolver,
    equation: Equation,
    guess: Data | None = None,
    start: PETSc.Vec | None = None,
    rtol: float | None = None,
) -> Steady:
    """Solve an equation, given the solver of its linear part.

    The unknowns `start` take the place of the guess, and are overwritten by the solution's.
    """
    return solver.recovering(
        partial(_solve, equation=equation, guess=guess, start=start, rtol=rtol)
    )


def _solve(
    solver: LinearSolver,
    equation: Equation,
    guess: Data | None,
    start: PETSc.Vec | None,
    rtol: float | None,
) -> Steady:
    discretisation = solver.discretisation
    space = discretisation.space
    record = Record(solver, equation, "solve")
    results: dict[str, Any] = {"options": {"guess": guess.text} if guess else {}}
    with record.solving(), Resources() as resources:
        discrete = DiscreteEquation(equation, solver.stiffness)
        source = discrete.source()
        record.diagnostics += discrete.diagnostics + source.diagnostics
        load = source.load(space, resources.keep(space.vector()))
        x = resources.keep(space.vector())
        if start:
            start.copy(x)
        elif guess:
            Density(guess.at_samples(space.samples) - discrete.lift).project(discretisation, x)

        if discrete.is_linear:
            residuals, found = solver.solve(load, x, bool(start or guess), rtol)
            found += resonance_diagnostics(solver)
        else:
            rtol = rtol or discretisation.options.rtol
            preconditioner = solver.preconditioner
            course = solve_nonlinear(discrete, load, preconditioner, x, rtol)
            residuals, results["iterations"], found, is_fixed = course
            found += linearised_resonance(discrete, preconditioner, x, is_fixed)
            results["outer_iterations"] = len(residuals) - 1
        if start:
            x.copy(start)

        u = discrete.function(x, source.loads)
        found += obstacle_warnings(discrete, x, u)
        name = equation.source_name
        found += data_warnings(solver.stiffness, name, source.detail, u, source_response())
        found += layer_warnings(discrete, u) or reaction_warnings(solver.stiffness, x, u)
        found += nonlinearity_warnings(discrete, x, u)
        record.diagnostics += found

    report = record.report(u, residuals, equation.closed_form(discretisation.input_mesh), **results)
    return Steady(u, report, record.diagnostics, source, discrete)
