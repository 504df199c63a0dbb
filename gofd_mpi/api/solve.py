"""The one-call solve."""

from __future__ import annotations

from typing import Any

from gofd_mpi.api.inputs import Inputs
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.point_sources import Sources
from gofd_mpi.equations.nonlinear import NonlinearLike
from gofd_mpi.estimates.goals import SolutionGoal
from gofd_mpi.estimates.tolerance import refine_until
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import warn
from gofd_mpi.problems.steady import solve_steady


@collective
def solve(
    mesh: Mesh,
    s: float,
    f: DataLike = None,
    *,
    f_field: str | None = None,
    sources: Sources = None,
    exterior: DataLike = None,
    exterior_radius: float | None = None,
    exterior_limit: float | None = None,
    nonlinear: NonlinearLike = None,
    guess: DataLike = None,
    obstacle: DataLike = None,
    tol: float | None = None,
    **options: Any,
) -> Solution:
    """Solve (−Δ)^s u + c u + N(x, u) = f on a mesh, with u = 0 or `exterior` outside.

    Data, such as `f` and `c`, may be a number, an expression such as ``"1 + x"``, a callable from
    (n, d) points to n values, a `Solution`, or rank 0's array with a value for each vertex.

    Parameters
    ----------
    mesh : Mesh
        This is the domain.
    s : float
        The order lies strictly between 0 and 1.
    f : data, optional
        This is the source, which is 1 by default.
    f_field : str, optional
        f is taken from this point field of the mesh's file instead.
    sources : list, optional
        These point sources add to f. Each is a point, or a pair of a point and its weight.
    exterior : number, expression or callable, optional
        This gives u outside the domain.
    exterior_radius, exterior_limit : float, optional
        Beyond this distance from the mesh's centre, u is taken to be this constant. By default the
        distance is as large as the data need.
    nonlinear : expression or callable, optional
        This is N: an expression with the variable u, or a callable on points and the values of u.
    guess : data, optional
        The iteration starts from it, which picks one of several solutions.
    obstacle : data, optional
        u stays at or above it, and solves the equation wherever it does not touch it.
    tol : float, optional
        The mesh is refined where the error arises. The true relative L² error is at most `tol`,
        or there is a warning.
    **options
        These are `c` and the others of `Solver`, and `refine`, `adapt` and `min_height`, which
        change the mesh first.

    Returns
    -------
    Solution
        It can be evaluated, plotted and saved, and has a `report`.

    Examples
    --------
    >>> u = gofd.solve(gofd.shapes.lshape(), s=0.5, f=1, tol=5e-3)
    >>> round(u.integral(), 2)
    1.02
    """
    inputs = Inputs(mesh, s, options)
    terms = inputs.terms(inputs.source(f, f_field, default=1.0), sources, nonlinear)
    start = inputs.optional_data("guess", guess)
    psi = inputs.optional_data("obstacle", obstacle)
    local = local_mesh_of(inputs.mesh())
    outside = Exterior.of(local, inputs.operator, exterior, exterior_radius, exterior_limit, tol)
    equation = inputs.equation(local, terms, outside, psi)
    if tol is None:
        with inputs.set_up(local, equation) as solver:
            u, report, *_ = solve_steady(solver, equation, start and start.on(local))
    else:
        goal = SolutionGoal(inputs.set_up, equation, start, tol)
        (u,), report, _ = refine_until(tol, goal, local, inputs.options)
    warn(mesh.comm, report.warnings)
    return Solution(u, report, outside)
