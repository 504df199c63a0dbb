"""The steady problem (−Δ)^s u + c u + N(x, u) = f, with exterior data and perhaps an obstacle."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.exterior import Exterior, lift
from gofd_mpi.data.functions import Function
from gofd_mpi.data.point_sources import PointSources
from gofd_mpi.data.rough import Density
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import data_warnings, layer_warnings, source_response
from gofd_mpi.equations.nonlinear import Nonlinearity, NonlinearTerm
from gofd_mpi.equations.obstacle import Obstacle
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.closed_forms import ball_constant
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.problems.resonance import resonance_diagnostics
from gofd_mpi.reports.record import Record
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.active_set import ActiveSet
from gofd_mpi.solvers.linear import Krylov
from gofd_mpi.solvers.newton import Newton, Residual


class Steady(NamedTuple):
    """A solution, its report, the diagnostics behind that, and the source as it was loaded."""

    function: MeshFunction
    report: Report
    diagnostics: tuple[Diagnostic, ...]
    source: Density


@dataclass(frozen=True)
class SteadyProblem:
    """The checked data. Those that are fields belong to the mesh that is given with them."""

    f: Function
    exterior: Exterior | None = None
    sources: PointSources | None = None
    nonlinearity: Nonlinearity | None = None
    guess: Function | None = None
    obstacle: Function | None = None

    def as_options(self) -> dict[str, Any]:
        """Return what a report stores of the data."""
        given = {"nonlinear": self.nonlinearity, "guess": self.guess, "obstacle": self.obstacle}
        options: dict[str, Any] = {
            name: data.text for name, data in ({"f": self.f} | given).items() if data
        }
        options |= self.exterior.as_options() if self.exterior else {}
        return options | (self.sources.as_options() if self.sources else {})


@collective
def solve_steady(
    system: System,
    krylov: Krylov,
    problem: SteadyProblem,
    mesh: LocalMesh,
    start: PETSc.Vec | None = None,
    rtol: float | None = None,
) -> Steady:
    """Return the solution and its report. `mesh` is the input mesh, with the problem's fields.

    The unknowns `start` take the place of the problem's guess, and are overwritten.
    """
    record = Record(system, krylov.preconditioner, "solve")
    with record.solving(), Resources() as resources:
        density = system.density(problem.f, mesh=mesh)
        fields = {}
        density = density.plus(problem.sources and problem.sources.density(system.samples))
        if exterior := problem.exterior:
            record.diagnostics += exterior.diagnose(system.comm, system.s, system.grid.box)
            fields["lift"], effect = lift(system, exterior)
            density = density.plus(effect)
        record.diagnostics += density.diagnostics
        lifted = system.samples.hats @ fields["lift"] if fields else 0.0
        load = system.load(density, resources.keep(system.space.vector()))
        x = start or resources.keep(system.space.vector())
        if problem.guess and not start:
            system.project(Density(system.sample(problem.guess, mesh=mesh) - lifted), x)

        results: dict[str, Any] = {}
        law = problem.nonlinearity
        psi = problem.obstacle
        term = NonlinearTerm(system, law, lifted) if law else None
        obstacle = Obstacle(system, psi, mesh, fields.get("lift")) if psi else None
        if term or obstacle:
            residual = resources.keep(Residual(system, krylov.preconditioner, term, load))
            residuals, results["iterations"], found = _iterate(residual, obstacle, x, rtol)
            results["outer_iterations"] = len(residuals) - 1
        else:
            residuals, found = krylov.solve(load, x, bool(start or problem.guess), rtol)
            found += resonance_diagnostics(system, krylov)
        function = system.function(x, density.loads, **fields)
        if obstacle:
            function, missed = obstacle.applied_to(x, fields)
            found += missed
        name = "the source" if problem.sources else "f"
        found += data_warnings(system, name, density.detail, function, source_response())
        record.diagnostics += found + layer_warnings(system, function, term)

    exact = None
    constant = problem.f.constant
    is_plain = system.c.constant == 0 and not (exterior or problem.sources or term or obstacle)
    if mesh.is_unit_ball and constant is not None and is_plain:
        exact = ball_constant(mesh.dim, system.s, constant)
    report = record.report(function, residuals, exact, options=problem.as_options(), **results)
    return Steady(function, report, record.diagnostics, density)


def _iterate(
    residual: Residual, obstacle: Obstacle | None, x: PETSc.Vec, rtol: float | None
) -> tuple[list[float], int, tuple[Diagnostic, ...]]:
    rtol = rtol or residual.system.options.rtol
    if obstacle:
        np.maximum(x.array_r, obstacle.bounds, out=x.array)
    if residual.term:
        residual.term.require_finite(x, f"u, before any step or {option('guess')} moves it,")
    if obstacle:
        return ActiveSet(residual, obstacle.bounds, rtol).solve(x)
    course = Newton(residual, rtol).solve(x)
    if x.norm() == 0:
        text = f"u = 0 solves the equation; a {option('guess')} may lead to another solution."
        return course._replace(diagnostics=(Diagnostic(Concern.NOTICE, text),))
    return course
