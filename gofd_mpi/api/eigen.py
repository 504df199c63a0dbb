"""The lowest eigenvalues, and their functions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gofd_mpi.api.inputs import Inputs
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.common import arguments
from gofd_mpi.estimates.goals import EigenvalueGoal
from gofd_mpi.estimates.tolerance import refine_until
from gofd_mpi.io import write as output
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import warn
from gofd_mpi.problems.footprints import footprint_of_modes
from gofd_mpi.problems.modes import solve_modes
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.eigenvalues import load_slepc


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The result of `eigen`.

    Attributes
    ----------
    values : (k,) array
        They ascend, and a multiple eigenvalue is repeated.
    functions : tuple of Solution
        They are orthonormal in L², and the first is positive.
    report : Report
        It tells what the run did, and what it cost.

    Examples
    --------
    >>> pairs = gofd.eigen(gofd.shapes.interval(h=0.02), s=0.5, k=2)
    >>> round(pairs.functions[1].l2_error(0), 3)
    1.0
    """

    values: np.ndarray
    functions: tuple[Solution, ...]
    report: Report

    @collective
    def write(self, path: PathLike) -> None:
        """Write the functions to one file, as the fields u, u2, u3 and so on.

        Parameters
        ----------
        path : str or Path
            The formats are those of `Solution.write`.

        Examples
        --------
        >>> gofd.eigen(gofd.shapes.interval(), s=0.5, k=2).write("modes.vtu")
        """
        first, *others = (u._function for u in self.functions)
        fields = {f"u{k}": function.at_vertices() for k, function in enumerate(others, 2)}
        output.write_function(first, path, {"report": self.report.to_dict()}, **fields)

    @collective
    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw all the functions, each under its eigenvalue.

        Parameters
        ----------
        path : str or Path, optional
            The picture is saved as this .png, .pdf or .svg file. Without it, a notebook shows the
            picture, and so does ``matplotlib.pyplot.show()``.
        ax : array of Matplotlib axes, optional
            Rank 0 draws on the first k. In 3D each gets the slice across z through the peak.

        Returns
        -------
        array of Matplotlib axes, or None
            For k = 1 it is as for `Solution.plot`. Ranks other than 0 get None.

        Examples
        --------
        >>> len(gofd.eigen(gofd.shapes.interval(), s=0.5, k=3).plot("modes.png"))
        3
        """
        return output.plot({u._title(): u._function for u in self.functions}, path, ax)


@collective
def eigen(
    mesh: Mesh, s: float, k: int = 1, *, tol: float | None = None, **options: Any
) -> Eigenpairs:
    """Find the lowest eigenvalues of (−Δ)^s + c, with u = 0 outside the mesh. It needs slepc4py.

    Parameters
    ----------
    mesh : Mesh
        This is the domain.
    s : float
        The order lies strictly between 0 and 1.
    k : int
        The number of eigenvalues.
    tol : float, optional
        The mesh is refined where the error arises. The true relative error of each eigenvalue is at
        most `tol`, or there is a warning.
    **options
        These are those of `solve`. The potential `c` may have any sign.

    Returns
    -------
    Eigenpairs
        It has the `values`, their `functions` and a `report`.

    Examples
    --------
    >>> gofd.eigen(gofd.shapes.disk(h=0.05), s=0.5, k=3).values.round(2)
    array([2.01, 3.45, 3.45])
    """
    inputs = Inputs(mesh, s, options)
    k = arguments.integer("k", k, 1)
    load_slepc(mesh.comm)
    local = local_mesh_of(inputs.mesh())
    equation = inputs.equation(local)
    if tol is None:
        with inputs.set_up(local, equation, footprint_of_modes(k)) as solver:
            (first, *others), report, _ = solve_modes(solver, equation, k)
    else:
        goal = EigenvalueGoal(inputs.set_up, equation, k)
        (first, *others), report, _ = refine_until(tol, goal, local, inputs.options)
    warn(mesh.comm, report.warnings)
    more = (
        Solution(u, replace(report, integral=u.integral()), mode=mode)
        for mode, u in enumerate(others, 1)
    )
    return Eigenpairs(np.array(report.eigenvalues), (Solution(first, report), *more), report)
