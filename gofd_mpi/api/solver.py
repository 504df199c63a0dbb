"""A solver that is set up once, and solves many times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from gofd_mpi.api.inputs import Statement
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.common import arguments
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.density import Density
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.formulas import sample_with_u
from gofd_mpi.data.point_sources import Sources
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.transfer import function_of
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.nonlinear import NonlinearLike
from gofd_mpi.errors import GofdError, InputError
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.algebra import Resources, close_when_dropped
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import warn
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.setup import admit, set_up
from gofd_mpi.problems.steady import solve_steady
from gofd_mpi.reports.record import Record
from gofd_mpi.solvers.linear import LinearSolver

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@collective
class Solver:
    """The operator (−Δ)^s + c on a mesh, set up once for many solves.

    Use it in a ``with`` block, or call `close`. All ranks must call each method.

    Parameters
    ----------
    mesh : Mesh
        This is the domain.
    s : float
        The order lies strictly between 0 and 1.
    c : data
        This is the reaction coefficient, of any sign, given like the data of `solve`.
    **options
        These choose the method, like the flags of ``gofd solve``: `basis`, `spacing`, `max_levels`,
        `kernel`, `kernel_points`, `gauss_points`, `preconditioner`, `rtol`, `max_iterations`,
        `decomposition`, `max_memory` and `petsc`.

    Examples
    --------
    >>> with gofd.Solver(gofd.shapes.disk(), s=0.5) as solver:
    ...     peaks = [solver.solve(f)([0, 0])[0] for f in (1, 2)]
    >>> print(np.round(peaks, 2))
    [0.64 1.27]
    """

    def __init__(self, mesh: Mesh, s: float, *, c: DataLike = 0.0, **options: Any) -> None:
        local = local_mesh_of(mesh)
        with fail_together(local.comm):
            operator = Riesz(arguments.fractional_order(s))
            checked = Options.from_keywords(options)
        statement = Statement(local, operator)
        self._linear_part = Equation(operator, statement.linear_terms(c))
        self._comm = local.comm
        self._context = RunContext(local.comm)
        close_when_dropped(local.comm, self, self._context)
        self._solver: LinearSolver | None = None
        try:
            self._solver = set_up(self._context, statement.carrier, self._linear_part, checked)
        except GofdError:
            self.close()
            raise
        self._stiffness = self._discretisation.matrix(self._solver.stiffness.apply)

    def solve(
        self,
        f: DataLike = 1.0,
        *,
        sources: Sources = None,
        exterior: DataLike = None,
        exterior_radius: float | None = None,
        exterior_limit: float | None = None,
        nonlinear: NonlinearLike = None,
        guess: DataLike = None,
        obstacle: DataLike = None,
    ) -> Solution:
        """Solve (−Δ)^s u + c u + N(x, u) = f.

        Parameters
        ----------
        f, sources, exterior, exterior_radius, exterior_limit, nonlinear, guess, obstacle : optional
            They are as for `solve`.

        Returns
        -------
        Solution
            It outlives the solver.

        Examples
        --------
        >>> with gofd.Solver(gofd.shapes.interval(), s=0.5) as solver:
        ...     u = solver.solve(f=1, nonlinear="u^3")
        ...     v = solver.solve(f=1.1, nonlinear="u^3", guess=u)
        >>> v.report.outer_iterations < u.report.outer_iterations
        True
        """
        statement = self._statement()
        operator = statement.operator
        terms = statement.terms(statement.data("f", f), sources, nonlinear)
        start = statement.optional_data("guess", guess)
        psi = statement.optional_data("obstacle", obstacle)
        outside = Exterior.of(
            statement.carrier, operator, exterior, exterior_radius, exterior_limit
        )
        equation = Equation(operator, terms + self._linear_part.terms, outside, psi)
        admit(self._open(), equation)
        function, report, *_ = solve_steady(self._open(), equation, start)
        warn(self._comm, report.warnings)
        return Solution(function, report, outside)

    @property
    def stiffness(self) -> PETSc.Mat:
        """The symmetric matrix of (−Δ)^s + c, which the solver owns."""
        self._open()
        return self._stiffness

    @property
    def mass(self) -> PETSc.Mat:
        """The symmetric matrix of the L² product, which the solver owns."""
        return self._discretisation.mass

    @property
    def preconditioner(self) -> PETSc.PC:
        """An approximate inverse of `stiffness`, which the solver owns."""
        return self._open().pc

    @property
    def boxes(self) -> list[np.ndarray]:
        """For each level of the overlay, the (boxes, 2^d, d) corners of its boxes."""
        return self._discretisation.samples.overlay.corners()

    def load(self, f: DataLike = 1.0, *, u: PETSc.Vec | None = None) -> PETSc.Vec:
        """Integrate a function against the basis.

        Parameters
        ----------
        f : data
            It is given as for `solve`.
        u : PETSc.Vec, optional
            With these unknowns, f is a callable on (n, d) points and u's (n,) values there. It is
            then only sampled, at the points where u is known.

        Returns
        -------
        PETSc.Vec
            It is a new vector, for the caller to destroy. Its ``array`` is this rank's part.

        Examples
        --------
        >>> with gofd.Solver(gofd.shapes.interval(), s=0.5) as solver:
        ...     solver.load("1 + x").array.shape
        (21,)
        """
        discretisation = self._discretisation
        space = discretisation.space
        if u is None:
            density = self._statement().data("f", f).density(discretisation)
            warn(self._comm, [diagnostic.text for diagnostic in density.diagnostics])
        elif callable(f):
            values = space.values(self._checked(u))
            density = Density(sample_with_u("f", f, space.samples, values))
        else:
            raise InputError("with u, f must be a callable on points and the values of u")
        return density.load(space, space.vector())

    def solution(self, u: PETSc.Vec | np.ndarray) -> Solution:
        """Turn a vector of unknowns, whose entries are not values of u, into a function.

        Parameters
        ----------
        u : PETSc.Vec or array
            An array has this rank's entries.

        Returns
        -------
        Solution
            Its report has the problem ``custom``.

        Examples
        --------
        >>> with gofd.Solver(gofd.shapes.interval(), s=0.5) as solver:
        ...     solver.solution(solver.stiffness.createVecRight()).integral()
        0.0
        """
        space = self._discretisation.space
        self._context.faults.raise_any()
        with Resources() as resources:
            if isinstance(u, np.ndarray):
                entries = u
                u = resources.keep(space.vector())
                with fail_together(self._comm):
                    if entries.size != space.owned or entries.dtype.kind not in "iuf":
                        raise InputError(f"u must have {space.owned} real entries here")
                u.array[:] = entries.ravel()
            function = function_of(space, space.vertex_values(self._checked(u)))
        return Solution(
            function, Record(self._open(), self._linear_part, "custom").report(function, [])
        )

    def as_linear_operator(self, name: str = "stiffness") -> LinearOperator:
        """Lend a matrix to SciPy, on one rank.

        Parameters
        ----------
        name : {"stiffness", "mass", "preconditioner"}
            This names the attribute of the solver.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It is symmetric, acts on vectors of unknowns, and works until the solver is closed.

        Examples
        --------
        >>> from scipy.sparse.linalg import cg
        >>> with gofd.Solver(gofd.shapes.interval(), s=0.5) as solver:
        ...     x, status = cg(solver.as_linear_operator(), solver.load(1).array, atol=0)
        ...     round(solver.solution(x).integral(), 2)
        1.57
        """
        from scipy.sparse.linalg import LinearOperator

        discretisation = self._discretisation
        arguments.choice("the operator's name", name, ("stiffness", "mass", "preconditioner"))
        if self._comm.size > 1:
            raise InputError(
                "SciPy works on one rank only. Use the solver's PETSc objects, or make the mesh "
                "with comm=MPI.COMM_SELF"
            )
        x = discretisation.vector()
        y = discretisation.vector()

        def product(vector: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            matrix = getattr(self, name)
            x.array[:] = np.ravel(vector)
            (matrix.apply if name == "preconditioner" else matrix.mult)(x, y)
            self._context.faults.raise_any()
            return y.array_r.copy()

        return LinearOperator((discretisation.space.size,) * 2, product, product, dtype=float)

    def close(self) -> None:
        """Free the PETSc objects and the plans. Solutions stay valid.

        Examples
        --------
        >>> solver = gofd.Solver(gofd.shapes.interval(), s=0.5)
        >>> solver.close()
        >>> solver
        <Solver: closed>
        """
        self._context.close()
        self._solver = None

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._context.__exit__(*failure)
        self._solver = None

    def __reduce__(self) -> NoReturn:
        raise InputError("a Solver cannot be pickled; pickle its mesh, and make another from that")

    def __repr__(self) -> str:
        if not self._solver:
            return "<Solver: closed>"
        discretisation = self._discretisation
        space = discretisation.space
        return (
            f"<Solver: {discretisation.operator}, {discretisation.options.basis} basis, "
            f"{space.size:,} unknowns in the {space.name} space, grid {space.mesh.grid}>"
        )

    def _open(self) -> LinearSolver:
        if not self._solver:
            raise InputError("the solver is closed")
        return self._solver

    @property
    def _discretisation(self) -> Discretisation:
        return self._open().discretisation

    def _statement(self) -> Statement:
        return Statement(self._discretisation.input_mesh, self._discretisation.operator)

    def _checked(self, u: PETSc.Vec) -> PETSc.Vec:
        with fail_together(self._comm):
            if not isinstance(u, PETSc.Vec) or u.sizes != self.stiffness.sizes[1]:
                raise InputError("u must be a PETSc.Vec like those of stiffness.createVecRight()")
        return u
