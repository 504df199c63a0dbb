"""The eigenvalue problem A u + c u = λ u."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.discretisation.transfer import function_of
from gofd_mpi.equations.adequacy import mode_warnings
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.narrow_reaction import reaction_warnings
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.eigenvalues import lowest_eigenpairs
from gofd_mpi.solvers.linear import LinearSolver


class Modes(NamedTuple):
    """The lowest modes, the report that has their eigenvalues, and the diagnostics behind that."""

    functions: list[MeshFunction]
    report: Report
    diagnostics: tuple[Diagnostic, ...]


@collective
def solve_modes(
    solver: LinearSolver, equation: Equation, count: int, guesses: Sequence[PETSc.Vec] = ()
) -> Modes:
    """Find the lowest modes of an equation, given the solver of its linear part."""
    equation.require_linear("eigen")
    return solver.recovering(partial(_solve, equation=equation, count=count, guesses=guesses))


def _solve(
    solver: LinearSolver, equation: Equation, count: int, guesses: Sequence[PETSc.Vec]
) -> Modes:
    space = solver.discretisation.space
    record = Record(solver, equation, "eigen")
    with record.solving():
        values, vectors, residuals = lowest_eigenpairs(solver, count, guesses)
        functions = [function_of(space, space.vertex_values(x)) for x in vectors]
        kinetic = [
            value - solver.stiffness.potential_energy(x)
            for value, x in zip(values, vectors, strict=True)
        ]
        record.diagnostics += mode_warnings(solver.discretisation, kinetic, functions)
        # The highest mode comes first, since a state that is missing would lie below that.
        for value, x, mode in reversed(list(zip(values, vectors, functions, strict=True))):
            if found := reaction_warnings(solver.stiffness, x, mode, eigenvalue=value):
                record.diagnostics += found
                break
    report = record.report(functions[0], residuals, eigenvalues=values)
    return Modes(functions, report, record.diagnostics)
