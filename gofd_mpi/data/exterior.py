"""Exterior data: the values of u outside the domain."""

import math
import pickle
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gofd_mpi.common import arguments
from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.base import DataLike
from gofd_mpi.data.callables import UserFunction
from gofd_mpi.data.distant import NEAR_DIAGONALS, Distant, Survey
from gofd_mpi.data.formulas import PointFunction, point_function
from gofd_mpi.data.solutions import Distributed, LocalCopy, SolutionFunction, parts_of
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.grid import Box
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, fail_together, global_max, on_root
from gofd_mpi.parallel.runtime import MPI

# A gradient's central differences take steps of this fraction of the domain's size, which about
# balances their rounding and truncation errors.
_DIFFERENCE = 1e-6
_LONGEST_SUM = 200  # A sum of expressions with more characters is kept as a callable.
# The relative error that the integrals of far data may have in a solve without a tolerance. More
# would show beside the error of an everyday mesh, and less takes longer than its solve.
_ACCURACY = 1e-4
_SHARE_OF_TOL = 0.03  # With a tolerance they may have this part of it, which leaves u the rest.
_MAX_ERROR = 0.01  # A larger error of those integrals gets a warning, as that of f does.
_SLACK = 1.5  # Radii within this ratio count as equal, since refinement moves a mesh's box.
_MIN_RADIUS_FOR_GROWTH = 8  # Within fewer diagonals than this, growth cannot be judged.
_MIN_GROWTH = 1.2  # Less than this over two doublings of the radius may be an oscillation.


@dataclass(frozen=True)
class Exterior:
    """u outside the domain: g within `radius` of `centre`, and `limit` beyond.

    Attributes
    ----------
    tol : float or None
        The tolerance that the data must serve.
    distant : Distant or None
        The effect of the far data, if it has been found while the radius was chosen.
    cut_off : float or None
        A bound on the change of A u, if g held beyond the radius too. None means that it has not
        been sought, or that the user has stated both the radius and the limit.
    """

    g: PointFunction
    centre: np.ndarray
    radius: float
    limit: float
    tol: float | None = None
    distant: Distant | None = None
    cut_off: float | None = None

    @classmethod
    @collective
    def of(
        cls,
        mesh: LocalMesh,
        operator: Operator,
        g: DataLike,
        radius: float | None,
        limit: float | None,
        tol: float | None = None,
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
        centre, length = _ball_around(mesh)
        reach = global_max(mesh.comm, np.linalg.norm(mesh.points - centre, axis=1))
        with fail_together(mesh.comm):
            function = point_function("exterior", g, mesh.dim, operator.constants)
            if isinstance(g, LocalCopy):
                function = SolutionFunction("exterior", g)
            outer = 2 * NEAR_DIAGONALS * length if radius is None else radius
            outer = arguments.positive("exterior_radius", outer, below=2e15 * length)
            if outer <= reach:
                raise InputError(
                    f"{option('exterior_radius')} must exceed the mesh's own, {reach:.6g}"
                )
            beyond = limit
            if beyond is None:
                beyond = _mean_far_out(function, centre, max(outer / 2, reach), outer)
            data = cls(function, centre, outer, arguments.finite("exterior_limit", beyond))
            if tol is not None:
                data = replace(data, tol=arguments.positive("tol", tol, below=1))
        if function.constant == data.limit:
            return data
        if radius is None:
            if widened := data._widened(mesh, operator, None if limit is None else data.limit):
                return widened
            if limit is None:
                return replace(data, cut_off=math.inf)
        # A radius and a limit together pose the problem. With one alone, the cut-off is an error.
        if tol is not None and None in (radius, limit):
            return replace(data, cut_off=data._effect_beyond(mesh, operator))
        return data

    @classmethod
    @collective
    def from_options(
        cls,
        mesh: LocalMesh,
        operator: Operator,
        options: dict[str, Any],
        g: DataLike = None,
    ) -> "Exterior | None":
        """Undo `as_options`, which cannot keep a callable g."""
        if "exterior" not in options:
            return None
        radius = options.get("exterior_radius")
        limit = options.get("exterior_limit")
        return cls.of(mesh, operator, options["exterior"] or g or _not_stored, radius, limit)

    @classmethod
    @collective
    def sum(
        cls,
        mesh: LocalMesh,
        operator: Operator,
        terms: list[tuple[float, "Exterior | None"]],
    ) -> "Exterior | None":
        """Return the sum of these multiples, as an expression if it can be one."""
        if not (given := [(factor, data) for factor, data in terms if data]):
            return None
        radius = max(data.radius for _, data in given)
        plain = [(k, cls(data.g, data.centre, data.radius, data.limit)) for k, data in given]
        g: DataLike = partial(_sum_of, plain)
        if all(data.g.text and data._holds_to(mesh, operator, radius) for _, data in given):
            text = " + ".join(f"{factor!r} * ({data.g.text})" for factor, data in given)
            g = text if len(text) < _LONGEST_SUM else g
        return cls.of(mesh, operator, g, radius, sum(factor * data.limit for factor, data in given))

    @property
    def accuracy(self) -> float:
        """The relative error that integrals of g may have."""
        return min(_ACCURACY, _SHARE_OF_TOL * (self.tol or 1))

    @collective
    def distant_from(self, mesh: LocalMesh, operator: Operator) -> Distant | None:
        """Return the effect of the data that the lattices around a domain do not reach, if any."""
        centre, length = _ball_around(mesh)
        if self.distant and self.distant.serves(operator, centre, length):
            return self.distant if self.radius > self.distant.inner else None
        # On another domain than the data's own, the shells keep their centre and start further out.
        length += float(np.linalg.norm(centre - self.centre))
        if self.radius <= _SLACK * 2 * NEAR_DIAGONALS * length:
            return None
        return on_root(
            mesh.comm, lambda: self._survey(operator, length).within(self.radius, self.limit)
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
        """Warn if the far data could not be summed, or grow too fast to have a sum."""
        text = "the exterior data grow like |x|^(2s) or faster, so u depends on "
        warning = Diagnostic(Concern.ACCURACY, text + option("exterior_radius"))
        if self.distant and self.distant.error > _MAX_ERROR * self.distant.size:
            text = (
                f"the exterior data could be summed far from the domain only to "
                f"{self.distant.error / self.distant.size:.0%} of their effect; give "
                f"{option('exterior_radius')} and {option('exterior_limit')}"
            )
            return (Diagnostic(Concern.ACCURACY, text),)
        if self.cut_off is not None:
            return (warning,) if math.isinf(self.cut_off) else ()
        size = PointFunction(self.g.name, lambda x: abs(self.g(x)))
        if self.radius < _MIN_RADIUS_FOR_GROWTH * np.linalg.norm(box.extent):
            return ()
        with fail_together(comm):
            radii = self.radius / 4, self.radius
            near, far = (_mean_far_out(size, self.centre, r / 2, r) for r in radii)
        return (warning,) if far > max(0.99 * 4**operator.order, _MIN_GROWTH) * near else ()

    def _widened(
        self, mesh: LocalMesh, operator: Operator, limit: float | None
    ) -> "Exterior | None":
        """Return the data with the radius that they need, if any radius and this limit will do."""
        length = _ball_around(mesh)[1]
        found = on_root(mesh.comm, lambda: self._survey(operator, length).to_infinity(limit))
        if found is None:
            return None
        distant, radius, limit = found
        return replace(self, radius=radius, limit=limit, distant=distant, cut_off=distant.error)

    def _effect_beyond(self, mesh: LocalMesh, operator: Operator) -> float:
        """Return about the change of A u, if g held beyond the radius too."""
        survey = Survey(
            operator, self.g, self.centre, _ball_around(mesh)[1], self.limit, self.accuracy
        )
        return on_root(mesh.comm, lambda: survey.cut_off(self.radius))

    def _holds_to(self, mesh: LocalMesh, operator: Operator, radius: float) -> bool:
        """Return whether g itself may stand for the data out to a radius no less than their own."""
        if self.radius == radius or self.g.constant == self.limit:
            return True
        length = _ball_around(mesh)[1]
        survey = Survey(operator, self.g, self.centre, length, self.limit, self.accuracy)
        found = on_root(mesh.comm, lambda: survey.to_infinity(self.limit))
        return found is not None and found[1] <= _SLACK * self.radius

    def _survey(self, operator: Operator, length: float) -> Survey:
        inner = 2 * NEAR_DIAGONALS * length
        offset = _mean_far_out(self.g, self.centre, inner / 2, inner)
        return Survey(operator, self.g, self.centre, length, offset, self.accuracy)


def _ball_around(mesh: LocalMesh) -> tuple[np.ndarray, float]:
    """Return the centre and half the diagonal of a mesh's bounding box."""
    lower, upper = mesh.bounds
    return (lower + upper) / 2, float(np.linalg.norm(upper - lower)) / 2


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
