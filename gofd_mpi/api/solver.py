"""A solver that is set up once, and solves many times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from gofd_mpi.api.inputs import set_up
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.common import arguments
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.functions import Data, interpret
from gofd_mpi.data.point_sources import PointSources, Sources
from gofd_mpi.data.rough import Density
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.nonlinear import Nonlinearity, Term
from gofd_mpi.errors import GofdError, InputError
from gofd_mpi.parallel.algebra import Resources, close_when_dropped
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.log import warn
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.steady import SteadyProblem, solve_steady
from gofd_mpi.reports.record import Record
from gofd_mpi.solvers.linear import Krylov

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

    def __init__(self, mesh: Mesh, s: float, *, c: Data = 0.0, **options: Any) -> None:
        local = local_mesh_of(mesh)
        with fail_together(local.comm):
            s = arguments.fractional_order(s)
            checked = Options.from_keywords(options)
        reaction, local = interpret("c", c, local, s)
        self._comm = local.comm
        self._context = RunContext(local.comm)
        close_when_dropped(local.comm, self, self._context)
        self._parts: tuple[System, Krylov] | None = None
        try:
            self._parts = set_up(self._context, local, s, reaction, checked)
        except GofdError:
            self.close()
            raise

    def solve(
        self,
        f: Data = 1.0,
        *,
        sources: Sources = None,
        exterior: Data = None,
        exterior_radius: float | None = None,
        exterior_limit: float | None = None,
        nonlinear: Term = None,
        guess: Data = None,
        obstacle: Data = None,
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
        system, krylov = self._open()
        mesh = system.input_mesh
        s = system.s
        given = {}
        for name, data in {"f": f, "guess": guess, "obstacle": obstacle}.items():
            if data is not None or name == "f":
                given[name], mesh = interpret(name, data, mesh, s)
        outside = Exterior.of(mesh, s, exterior, exterior_radius, exterior_limit)
        points = PointSources.of(mesh, sources)
        term = Nonlinearity.of(mesh.comm, nonlinear, mesh.dim, s)
        problem = SteadyProblem(exterior=outside, sources=points, nonlinearity=term, **given)
        function, report, *_ = solve_steady(system, krylov, problem, mesh)
        u = Solution(function, report, outside)
        warn(system.comm, u.report.warnings)
        return u

    @property
    def stiffness(self) -> PETSc.Mat:
        """The symmetric matrix of (−Δ)^s + c, which the solver owns."""
        return self._open()[0].stiffness

    @property
    def mass(self) -> PETSc.Mat:
        """The symmetric matrix of the L² product, which the solver owns."""
        return self._open()[0].mass

    @property
    def preconditioner(self) -> PETSc.PC:
        """An approximate inverse of `stiffness`, which the solver owns."""
        return self._open()[1].pc

    @property
    def boxes(self) -> list[np.ndarray]:
        """For each level of the overlay, the (boxes, 2^d, d) corners of its boxes."""
        return self._open()[0].overlay.corners()

    def load(self, f: Data = 1.0, *, u: PETSc.Vec | None = None) -> PETSc.Vec:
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
        system, _ = self._open()
        if u is not None:
            if not callable(nonlinear := f):
                raise InputError("with u, f must be a callable on points and the values of u")
            values = system.values(self._checked(u))
            f = lambda points: nonlinear(points, values)  # noqa: E731
        source, mesh = interpret("f", f, system.input_mesh, system.s)
        if u is not None:
            return system.load(Density(system.sample(source)), system.space.vector())
        density = system.density(source, mesh=mesh)
        warn(system.comm, [diagnostic.text for diagnostic in density.diagnostics])
        return system.load(density, system.space.vector())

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
        system, krylov = self._open()
        self._context.faults.raise_any()
        with Resources() as resources:
            if isinstance(u, np.ndarray):
                entries = u
                u = resources.keep(system.space.vector())
                with fail_together(self._comm):
                    if entries.size != system.space.owned or entries.dtype.kind not in "iuf":
                        raise InputError(f"u must have {system.space.owned} real entries here")
                u.array[:] = entries.ravel()
            function = system.function(self._checked(u))
        return Solution(
            function, Record(system, krylov.preconditioner, "custom").report(function, [])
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

        system, _ = self._open()
        arguments.choice("the operator's name", name, ("stiffness", "mass", "preconditioner"))
        if self._comm.size > 1:
            raise InputError(
                "SciPy works on one rank only. Use the solver's PETSc objects, or make the mesh "
                "with comm=MPI.COMM_SELF"
            )
        x = system.vector()
        y = system.vector()

        def product(vector: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            matrix = getattr(self, name)
            x.array[:] = np.ravel(vector)
            (matrix.apply if name == "preconditioner" else matrix.mult)(x, y)
            self._context.faults.raise_any()
            return y.array_r.copy()

        return LinearOperator((system.unknowns,) * 2, product, product, dtype=float)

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
        self._parts = None

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._context.__exit__(*failure)
        self._parts = None

    def __reduce__(self) -> NoReturn:
        raise InputError("a Solver cannot be pickled; pickle its mesh, and make another from that")

    def __repr__(self) -> str:
        if not self._parts:
            return "<Solver: closed>"
        system, _ = self._parts
        return (
            f"<Solver: s = {system.s:g}, {system.options.basis} basis, {system.unknowns:,} "
            f"unknowns in the {system.space.name} space, grid {system.grid}>"
        )

    def _open(self) -> tuple[System, Krylov]:
        if not self._parts:
            raise InputError("the solver is closed")
        return self._parts

    def _checked(self, u: PETSc.Vec) -> PETSc.Vec:
        with fail_together(self._comm):
            if not isinstance(u, PETSc.Vec) or u.sizes != self.stiffness.sizes[1]:
                raise InputError("u must be a PETSc.Vec like those of stiffness.createVecRight()")
        return u
