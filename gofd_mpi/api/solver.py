"""A solver that is set up once, and solves many times."""

from typing import Any

from gofd_mpi import arguments
from gofd_mpi.api.mesh import Mesh, part_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.algebra import Resources, close_when_dropped
from gofd_mpi.parallel.collective import fail_together
from gofd_mpi.solver.closed_forms import ball_constant
from gofd_mpi.solver.data import Data, Function, PointFunction, interpret
from gofd_mpi.solver.discretisation import Discretisation
from gofd_mpi.solver.krylov import Krylov
from gofd_mpi.solver.options import Options
from gofd_mpi.solver.reporting import make_report


class Solver:
    """The operator (−Δ)^s + c on a mesh, with its preconditioner. All methods are collective.

    Use it in a ``with`` block, or call `close`.

    Parameters
    ----------
    mesh : Mesh
    s : float
        Strictly between 0 and 1.
    c : number, expression, callable on (n, d) points, or one value per vertex
        The reaction coefficient, which must not be negative.
    **options
        basis, spacing, kernel, kernel_points, gauss_points, preconditioner, rtol,
        max_iterations, max_memory and petsc, like the flags of ``gofd solve``.
    """

    def __init__(self, mesh: Mesh, s: float, *, c: Data = 0.0, **options: Any) -> None:
        part = part_of(mesh)
        with fail_together(part.comm):
            s, checked = arguments.fractional_order(s), Options.from_keywords(options)
        reaction, part = interpret("c", c, part)
        self._resources = Resources()
        close_when_dropped(part.comm, self, self._resources)
        self._krylov: Krylov | None = None
        try:
            self._krylov = Krylov(Discretisation(part, s, reaction, checked, self._resources))
        except InputError:
            self.close()
            raise

    def solve(self, f: Data = 1.0) -> Solution:
        """Solve for a number, an expression, a callable on (n, d) points, or values by vertex."""
        krylov = self._open()
        problem = krylov.problem
        source, home = interpret("f", f, problem.given)
        problem.restart_clock()
        with problem.clock.stage("solve"), Resources() as resources:
            x, load = (resources.keep(problem.space.vector()) for _ in range(2))
            problem.load(problem.at_grid_points(source, home), load)
            residuals = krylov.solve(load, x)
            function = problem.function(x)
        return self._solution(function, residuals, problem="solve", source=source)

    def close(self) -> None:
        """Free the PETSc objects and the plans. Solutions stay valid."""
        self._resources.close()
        self._krylov = None

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if not self._krylov:
            return "<Solver: closed>"
        problem = self._krylov.problem
        return (
            f"<Solver: s = {problem.s:g}, {problem.options.basis} basis, {problem.unknowns:,} "
            f"unknowns in the {problem.space.name} space, grid {problem.grid}>"
        )

    def _open(self) -> Krylov:
        if not self._krylov:
            raise InputError("the solver is closed")
        return self._krylov

    def _solution(
        self,
        function: MeshFunction,
        residuals: list[float],
        source: Function | None = None,
        **results: Any,
    ) -> Solution:
        krylov = self._open()
        problem = krylov.problem
        with problem.clock.stage("post"):
            results["integral"] = function.integral()
            constant = source.constant if isinstance(source, PointFunction) else None
            if problem.given.is_unit_ball and constant is not None and not problem.has_reaction:
                exact = ball_constant(problem.given.dim, problem.s, constant)
                results["l2_error"] = function.l2_distance(exact)
        results.setdefault("iterations", len(residuals) - 1)
        report = make_report(problem, krylov.preconditioner, residuals=residuals, **results)
        return Solution(function, report)
