"""Exterior data: the values of u outside the domain."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gofd_mpi.common import arguments
from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.callables import UserFunction
from gofd_mpi.data.formulas import PointFunction, point_function
from gofd_mpi.data.solutions import Distributed, LocalCopy, SolutionFunction, parts_of
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.grid import Box
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import MPI

# A gradient's central differences take steps of this fraction of the domain's size, which about
# balances their rounding and truncation errors.
_DIFFERENCE = 1e-6
_LONGEST_SUM = 200  # A sum of expressions with more characters is kept as a callable.
# The data are sampled out to this many diagonals of the bounding box. Each doubling costs another
# shell, and divides what is cut off by 2^(2s).
_DEFAULT_RADIUS = 64
_MIN_RADIUS_FOR_GROWTH = 8  # Within fewer diagonals than this, growth cannot be judged.
_MIN_GROWTH = 1.2  # Less than this over two doublings of the radius may be an oscillation.


@dataclass(frozen=True)
class Exterior:
    """u outside the domain: g within `radius` of `centre`, and `limit` beyond."""

    g: PointFunction
    centre: np.ndarray
    radius: float
    limit: float

    @classmethod
    @collective
    def of(
        cls,
        mesh: LocalMesh,
        constants: Mapping[str, float],
        g: DataLike,
        radius: float | None,
        limit: float | None,
    ) -> "Exterior | None":
        """Check a user's arguments, and fill in the defaults. Without g there are no such data."""
        if g is None and (radius, limit) != (None, None):
            given = option("exterior_limit" if radius is None else "exterior_radius")
            raise InputError(f"{given} needs {option('exterior')}")
        if g is None:
            return None
        if isinstance(g, Distributed) and mesh.comm.size > 1:
            raise InputError(f"{option('exterior')} cannot be a solution on several ranks")
        if isinstance(g, Distributed) and parts_of(g)[0].mesh.dim == mesh.dim:
            g = LocalCopy(g)
        lower, upper = mesh.bounds
        centre = (lower + upper) / 2
        diagonal = float(np.linalg.norm(upper - lower))
        reach = global_max(mesh.comm, np.linalg.norm(mesh.points - centre, axis=1))
        with fail_together(mesh.comm):
            function = point_function("exterior", g, mesh.dim, constants)
            if isinstance(g, LocalCopy):
                function = SolutionFunction("exterior", g)
            if radius is None:
                radius = _DEFAULT_RADIUS * diagonal
            radius = arguments.positive("exterior_radius", radius, below=1e15 * diagonal)
            if radius <= reach:
                raise InputError(
                    f"{option('exterior_radius')} must exceed the mesh's own, {reach:.6g}"
                )
            if limit is None:
                limit = _mean_far_out(function, centre, max(radius / 2, reach), radius)
            limit = arguments.finite("exterior_limit", limit)
        return cls(function, centre, radius, limit)

    @classmethod
    @collective
    def from_options(
        cls,
        mesh: LocalMesh,
        constants: Mapping[str, float],
        options: dict[str, Any],
        g: DataLike = None,
    ) -> "Exterior | None":
        """Undo `as_options`, which cannot keep a callable g."""
        if "exterior" not in options:
            return None
        radius = options.get("exterior_radius")
        limit = options.get("exterior_limit")
        return cls.of(mesh, constants, options["exterior"] or g or _not_stored, radius, limit)

    @classmethod
    @collective
    def sum(
        cls,
        mesh: LocalMesh,
        constants: Mapping[str, float],
        terms: list[tuple[float, "Exterior | None"]],
    ) -> "Exterior | None":
        """Return the sum of these multiples, as an expression if it can be one."""
        if not (given := [(factor, data) for factor, data in terms if data]):
            return None
        radii = {data.radius for _, data in given}
        g: DataLike = partial(_sum_of, given)
        if len(radii) == 1 and all(data.g.text for _, data in given):
            text = " + ".join(f"{factor!r} * ({data.g.text})" for factor, data in given)
            g = text if len(text) < _LONGEST_SUM else g
        return cls.of(
            mesh, constants, g, max(radii), sum(factor * data.limit for factor, data in given)
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values at (n, d) points outside the domain."""
        values = np.full(len(points), self.limit)
        sampled = np.linalg.norm(points - self.centre, axis=1) <= self.radius
        values[sampled] = self.g(points[sampled])
        return values

    def gradient(self, points: np.ndarray, size: float) -> np.ndarray:
        """Return central differences at (n, d) points outside a domain of this size."""
        steps = _DIFFERENCE * size * np.eye(points.shape[1])
        return np.transpose([(self(points + h) - self(points - h)) / (2 * h.max()) for h in steps])

    def picklable(self) -> DataLike:
        """Return g if it is a callable that can be pickled, and else None."""
        evaluate = self.g.evaluate
        function = evaluate.function if isinstance(evaluate, UserFunction) else evaluate
        try:
            pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return None if self.g.text else function

    def as_options(self) -> dict[str, str | float | None]:
        """Return what a report stores of the data."""
        return {
            "exterior": self.g.text,
            "exterior_radius": self.radius,
            "exterior_limit": self.limit,
        }

    @collective
    def diagnose(self, comm: MPI.Comm, operator: Operator, box: Box) -> tuple[Diagnostic, ...]:
        """Warn if the data grow so fast that the problem may have no solution."""
        size = PointFunction(self.g.name, lambda x: abs(self.g(x)))
        if self.radius < _MIN_RADIUS_FOR_GROWTH * np.linalg.norm(box.extent):
            return ()
        with fail_together(comm):
            radii = self.radius / 4, self.radius
            near, far = (_mean_far_out(size, self.centre, r / 2, r) for r in radii)
        text = "the exterior data grow like |x|^(2s) or faster, so u depends on "
        warning = Diagnostic(Concern.ACCURACY, text + option("exterior_radius"))
        return (warning,) if far > max(0.99 * 4**operator.order, _MIN_GROWTH) * near else ()


def _sum_of(terms: list[tuple[float, Exterior]], points: np.ndarray) -> np.ndarray:
    return np.sum([factor * data(points) for factor, data in terms], axis=0)


def _not_stored(_: np.ndarray) -> NoReturn:
    raise LookupError("it was a callable, which a saved solution cannot hold")


def _mean_far_out(g: PointFunction, centre: np.ndarray, inner: float, outer: float) -> float:
    if g.constant is not None:
        return g.constant
    dim = len(centre)
    count = {1: 4096, 2: 128, 3: 32}[dim]
    points = outer * (2 * np.indices([count] * dim).reshape(dim, -1).T / (count - 1) - 1)
    points = points[np.linalg.norm(points, axis=1) <= outer]
    distances = np.linalg.norm(points, axis=1)
    points = centre + points[distances >= min(inner, distances.max())]
    return float(g.sample(points, 2 * outer / count).mean())
