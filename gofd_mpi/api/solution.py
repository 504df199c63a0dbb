"""The result of a solve."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.api.mesh import Mesh
from gofd_mpi.api.pickling import packed, unpacked
from gofd_mpi.api.points import Points
from gofd_mpi.common import arguments
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.formulas import point_function
from gofd_mpi.data.solutions import Distributed
from gofd_mpi.errors import InputError
from gofd_mpi.io import write as output
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.mesh import combination
from gofd_mpi.mesh.distribution import gather
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.gradient import Gradient
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.energy import energy
from gofd_mpi.reports.report import Report, report_from_dict

if TYPE_CHECKING:
    import meshio

_METHOD = [field.name for field in fields(Options)]


@collective
class Solution(Distributed):
    """A function u on a mesh, which outlives its solver.

    Solutions on one mesh and for one s can be added, subtracted and scaled. A solution can be the
    data of another problem, on any mesh. On one rank it can be pickled. On several, all ranks must
    call each method.

    Attributes
    ----------
    mesh : Mesh
        u lives on this mesh, which is the user's after any `refine`, `adapt` and `tol`.
    s : float
        This is the order of the operator.
    report : Report
        It tells what the run did, and what it cost.

    Examples
    --------
    >>> mesh = gofd.shapes.disk(h=0.1)
    >>> u, v = gofd.solve(mesh, s=0.5, f=1), gofd.solve(mesh, s=0.5, f=3)
    >>> (v - 3 * u).l2_error(0) < 1e-7
    True
    """

    __array_ufunc__ = None  # NumPy's numbers then leave products with a solution to this class.

    def __init__(
        self,
        function: MeshFunction,
        report: Report,
        exterior: Exterior | None = None,
        mode: int = 0,
    ) -> None:
        self._function = function
        self._exterior = exterior
        self._mode = mode
        self._comm = function.mesh.comm
        self._operator = Riesz(report.s)
        self.s = report.s
        self.report = report
        self.mesh = Mesh._wrap(function.mesh.with_fields())

    @classmethod
    def load(cls, path: PathLike, *, comm: MPI.Comm | None = None) -> Solution:
        """Read a solution that `write` has saved, on any number of ranks.

        Parameters
        ----------
        path : str or Path
            This names a saved solution or a checkpoint.
        comm : mpi4py communicator, optional
            The solution is spread over these ranks, which are the world by default.

        Returns
        -------
        Solution
            It has the same values and report as the one saved.

        Examples
        --------
        >>> gofd.solve(gofd.shapes.disk(), s=0.5).write("u.npz")
        >>> gofd.Solution.load("u.npz")
        <Solution: s = 0.5, 2D, 331 vertices>
        """
        function, metadata, _ = output.load(MPI.COMM_WORLD if comm is None else comm, path)
        try:
            return cls._restored(function, metadata)
        except InputError as error:
            raise InputError(f"cannot load {path}: {error}") from None

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Evaluate u at the points that this rank passes.

        Parameters
        ----------
        points : (..., d) array
            In 1D a list of numbers will do. For a flat mesh in a larger space, the points may also
            have the coordinates of its file.

        Returns
        -------
        (...) array
            Outside the mesh the values are 0, or the exterior data. One point gives shape (1,).

        Examples
        --------
        >>> u = gofd.solve(gofd.shapes.disk(), s=0.5)
        >>> u([[0, 0], [2, 0]]).round(2)
        array([0.64, 0.  ])
        """
        asked = Points(self._function.mesh, points)
        values, inside = self._function.at_points(asked.targets)
        if self._exterior:
            with fail_together(self._comm):
                values[~inside] = self._exterior(asked.targets[~inside])
        return asked.scalars(values)

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """Evaluate ∇u at the points that this rank passes.

        The gradient is recovered from those in the cells around, and so is continuous. It is of
        first order, or second where the mesh is regular. With the default basis it grows like
        dist^(s−1) towards the boundary, and is infinite on it.

        Parameters
        ----------
        points : (..., d) array
            They are given as for ``u(points)``.

        Returns
        -------
        (..., d) array
            Outside the mesh it is 0, or that of the exterior data.

        Examples
        --------
        >>> u = gofd.solve(gofd.shapes.interval(h=0.01), s=0.5)  # This is √(1 − x²).
        >>> u.gradient([0.6]).round(3)
        array([[-0.75]])
        """
        asked = Points(self._function.mesh, points)
        values, inside = self._gradient.at_points(asked.targets)
        if self._exterior:
            size = np.ptp(self._function.mesh.bounds, axis=0).max()
            with fail_together(self._comm):
                values[~inside] = self._exterior.gradient(asked.targets[~inside], size)
        return asked.vectors(values)

    def gather(self) -> np.ndarray | None:
        """Collect the values at the vertices on rank 0.

        Returns
        -------
        (n,) array or None
            They are in the order of the points of ``u.mesh.gather()``. Other ranks get None.

        Examples
        --------
        >>> u = gofd.solve(gofd.shapes.disk(), s=0.5)
        >>> points, cells = u.mesh.gather()
        >>> points[u.gather().argmax()]
        array([0., 0.])
        """
        whole = gather(self._function.mesh.with_fields(u=self._function.at_vertices()))
        return None if whole is None else whole.fields["u"]

    def to_meshio(self) -> meshio.Mesh | None:
        """Collect the mesh and the values at its vertices on rank 0, for meshio or PyVista.

        Returns
        -------
        meshio.Mesh or None
            It has the point data ``u``, and ``contact`` after an obstacle. Other ranks get None.

        Examples
        --------
        >>> gofd.solve(gofd.shapes.disk(), s=0.5).to_meshio().point_data["u"].shape
        (331,)
        """
        whole = gather(self._function.mesh.with_fields(**self._function.point_data()))
        return whole and output.as_meshio(whole)

    def integral(self) -> float:
        """Integrate u over the mesh.

        Returns
        -------
        float
            This is ∫u, with the true dist^s next to the boundary.

        Examples
        --------
        >>> round(gofd.solve(gofd.shapes.disk(h=0.05), s=0.5).integral(), 2)  # It tends to 4/3.
        1.33
        """
        return self._function.integral() if self.report.integral is None else self.report.integral

    def energy(self) -> float:
        """Compute ∫ u (−Δ)^s u over the mesh, which costs about as much as the set-up of a solve.

        Returns
        -------
        float
            It leaves out any reaction or nonlinear term, and counts exterior data as part of u.

        Examples
        --------
        >>> u = gofd.solve(gofd.shapes.disk(), s=0.5, f=1)
        >>> round(u.energy() / u.integral(), 2)  # Here the energy is ∫ f u.
        1.0
        """
        given = self.report.options
        options = Options(**{name: given[name] for name in _METHOD if name in given})
        with RunContext(self._comm) as context:
            return energy(context, self._operator, self._function, self._exterior, options)

    def l2_error(self, exact: DataLike) -> float:
        """Measure the distance from u to another function.

        Parameters
        ----------
        exact : number, expression, callable on (n, d) points, or Solution
            With 0 the result is the norm of u.

        Returns
        -------
        float
            This is the L² norm over the mesh of u − exact.

        Examples
        --------
        >>> u = gofd.solve(gofd.shapes.interval(h=0.01), s=0.5)
        >>> u.l2_error("(1 - x^2)^s") < 1e-4
        True
        """
        if isinstance(exact, Distributed) and self._comm.size > 1:
            return self._distance_to(exact)
        with fail_together(self._comm):
            function = point_function("exact", exact, self.mesh.dim, self._operator.constants)
        return self._function.l2_distance(function)

    def write(self, path: PathLike) -> None:
        """Write u to a file, in the format that its extension names.

        Parameters
        ----------
        path : str or Path
            ParaView opens .vtu, .pvtu and .xdmf files, and `load` reads .npz and .gofd files back.
            A .csv file lists the vertices and the values.

        Examples
        --------
        >>> gofd.solve(gofd.shapes.disk(), s=0.5).write("u.vtu")
        """
        output.write_function(self._function, path, self._metadata())

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw a curve in 1D, filled contours in 2D, or three slices through the peak in 3D.

        Parameters
        ----------
        path : str or Path, optional
            The picture is saved as this .png, .pdf or .svg file. Without it, a notebook shows the
            picture, and so does ``matplotlib.pyplot.show()``.
        ax : Matplotlib axes, optional
            Rank 0 draws on them. In 3D give three, or one for the slice across z.

        Returns
        -------
        Matplotlib axes, an array of three, or None
            Ranks other than 0 get None.

        Examples
        --------
        >>> gofd.solve(gofd.shapes.lshape(), s=0.5).plot("u.png").get_title()
        '$s = 0.5$'
        """
        return output.plot({self._title(): self._function}, path, ax)

    def __add__(self, other: Solution) -> Solution:
        return self._combined(1, other, 1) if isinstance(other, Solution) else NotImplemented

    def __radd__(self, other: int) -> Solution:
        return self if isinstance(other, Real) and other == 0 else NotImplemented  # For sum().

    def __sub__(self, other: Solution) -> Solution:
        return self._combined(1, other, -1) if isinstance(other, Solution) else NotImplemented

    def __mul__(self, factor: float) -> Solution:
        if not isinstance(factor, Real):
            return NotImplemented
        return self._combined(arguments.finite("a solution's factor", factor), self, 0)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Solution:
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> Solution:
        return self * -1

    def __repr__(self) -> str:
        report = self.report
        return f"<Solution: s = {report.s:g}, {report.dim}D, {report.vertices:,} vertices>"

    def __reduce__(self) -> tuple[Any, ...]:
        data = packed(self._function, self._metadata(), "Solution")
        return Solution._unpickled, (
            data,
            self._mode,
            self._exterior and self._exterior.picklable(),
        )

    def __copy__(self, _: object = None) -> Solution:
        return Solution(self._function, self.report, self._exterior, self._mode)

    __deepcopy__ = __copy__  # Nothing in it ever changes.

    @classmethod
    def _unpickled(cls, data: bytes, mode: int, exterior: Any) -> Solution:
        return cls._restored(*unpacked(data), mode, exterior)

    @classmethod
    def _restored(
        cls, function: MeshFunction, metadata: dict[str, Any], mode: int = 0, exterior: Any = None
    ) -> Solution:
        report = report_from_dict(metadata.get("report", {}))
        outside = Exterior.from_options(function.mesh, Riesz(report.s), report.options, exterior)
        return cls(function, report, outside, mode)

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self._function)

    def _metadata(self) -> dict[str, Any]:
        return {"report": self.report.to_dict()}

    def _title(self) -> str:
        report = self.report
        title = f"$s = {self.s:g}$"
        if report.eigenvalues:
            value = report.eigenvalues[self._mode]
            return rf"{title}, $\lambda_{{{self._mode + 1}}}$ = {value:.5g}"
        return title if report.time is None else f"{title}, $t$ = {report.time:.4g}"

    def _combined(self, own: float, other: Solution, theirs: float) -> Solution:
        """Return own · self + theirs · other."""
        if other._operator != self._operator:
            raise InputError(
                f"solutions for {self._operator} and {other._operator} have no sum in either's "
                "basis. Compare them with u.l2_error(other), or at points"
            )
        terms = [(own, self), (theirs, other)] if theirs else [(own, self)]
        function = combination.add(self._function.mesh, [(a, u._function) for a, u in terms])
        exterior = Exterior.sum(function.mesh, self._operator, [(a, u._exterior) for a, u in terms])
        options = {name: x for name, x in self.report.options.items() if name in _METHOD}
        report = replace(
            self.report,
            l2_error=None,
            estimated_error=None,
            eigenvalues=None,
            steps=None,
            problem="sum",
            iterations=0,
            outer_iterations=None,
            residuals=[],
            integral=sum(a * u.integral() for a, u in terms),
            time=self.report.time if self.report.time == other.report.time else None,
            warnings=list(dict.fromkeys(self.report.warnings + other.report.warnings)),
            options=options | (exterior.as_options() if exterior else {}),
        )
        return Solution(function, report, exterior)

    def _distance_to(self, other: Distributed) -> float:
        """Ask for all quadrature points at once, since ranks have different numbers of batches."""
        batches = [np.empty((0, self.mesh.dim))]

        def record(points: np.ndarray) -> np.ndarray:
            batches.append(points.copy())
            return np.zeros(len(points))

        self._function.l2_distance(record)
        ends = np.cumsum(list(map(len, batches)))
        answers = iter(np.split(other(np.concatenate(batches)), ends)[1:])
        return self._function.l2_distance(lambda _: next(answers))
