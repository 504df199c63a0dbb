"""The functions that users give as f, c and so on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.common.expressions import Expression
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.routing import fetch_from_root

#: Data are a number, an expression, a callable on (n, d) points, or rank 0's value for each vertex.
Data = float | str | Callable[..., ArrayLike] | ArrayLike | None

_NUDGE = 0.2  # By taste, a singular point is averaged over corners so many spacings from it.


@dataclass(frozen=True)
class PointFunction:
    """A user's function of (n, d) points, and perhaps of time, whose results are checked.

    Attributes
    ----------
    constant : float or None
        This is its value, if it is known to have only one.
    is_steady : bool
        This says whether it is known not to depend on time.
    text : str or None
        This is an expression for it, unless it is a callable.
    expression : Expression or None
        This is the parsed text, if that has any variable.
    """

    name: str
    evaluate: Callable[..., Any]
    constant: float | None = None
    is_steady: bool = True
    text: str | None = None
    expression: Expression | None = None

    def __call__(self, points: np.ndarray, t: float = 0.0, *, finite: bool = True) -> np.ndarray:
        """Return the (n,) values. It may fail on one rank, so call it within `fail_together`."""
        if len(points) == 0:
            return np.empty(0)
        try:
            result = self.evaluate(points) if self.is_steady else self.evaluate(points, t)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error
        values = _real_array(self.name, result)
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise InputError(
                f"{self.name} must give one value for each of the {points.shape} points, "
                f"not an array of shape {values.shape}"
            )
        values = np.broadcast_to(values.ravel(), len(points))
        if finite and not np.isfinite(values).all():
            bad = np.argmin(np.isfinite(values))
            where = ", ".join(f"{x:.6g}" for x in points[bad])
            raise InputError(f"{self.name} is {values[bad]} at ({where})")
        return values

    def sample(self, points: np.ndarray, spacing: np.ndarray | float, t: float = 0.0) -> np.ndarray:
        """Return the values at grid points.

        A point that hits a singularity, as of log(r) or sin(r)/r, takes a mean from around it.
        """
        # Rounding must not turn a hit on the origin into a near miss, with a huge finite value.
        spacing = np.reshape(spacing, (-1, 1))
        points[abs(points) < 1e-9 * spacing] = 0
        with np.errstate(all="ignore"):
            values = self(points, t, finite=False)
            if (finite := np.isfinite(values)).all():
                return values
            shifts = np.array(list(product((-_NUDGE, _NUDGE), repeat=points.shape[1])))
            around = sum(self(points + shift * spacing * ~finite[:, None], t) for shift in shifts)
        return np.where(finite, values, around / len(shifts))


@dataclass(frozen=True)
class VertexField:
    """Piecewise linear data: the field with this name, of the mesh that goes with it."""

    name: str
    constant = None
    is_steady = True
    text = None


class Distributed(ABC):
    """A function that is spread over the ranks, which must all evaluate it together."""

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class EarlierSolution:
    """Data that are a `Distributed` function, on any mesh. They are only sampled."""

    name: str
    at_points: Distributed
    constant = None
    is_steady = True
    text = None


Function = PointFunction | VertexField | EarlierSolution


@collective
def interpret(
    name: str, data: Data | Function, mesh: LocalMesh, s: float, timed: bool = False
) -> tuple[Function, LocalMesh]:
    """Check a user's data. Values by vertex become a field of the mesh returned.

    With `timed`, an expression may use t, and a callable takes it as a second argument.
    """
    if isinstance(data, Function):
        return data, mesh
    if isinstance(data, Distributed):
        return EarlierSolution(name, data), mesh
    comm = mesh.comm
    with fail_together(comm):
        by_vertex = comm.rank == 0 and not _is_pointwise(data)
        table = _vertex_table(name, data, mesh) if by_vertex else None
    if comm.bcast(by_vertex):
        key = f"gofd:{name}"
        values = fetch_from_root(comm, table, mesh.ids)
        return VertexField(key), mesh.with_fields(**{**mesh.fields, key: values})
    with fail_together(comm):
        function = point_function(name, data, mesh.dim, s, timed)
    return function, mesh


def parse(name: str, text: str, dim: int, more_variables: str, **constants: float) -> Expression:
    """Parse an expression in the coordinates, r, and each letter of `more_variables`."""
    try:
        return Expression(text, [*"xyz"[:dim], "r", *more_variables], **constants)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def point_function(name: str, data: Data, dim: int, s: float, timed: bool = False) -> PointFunction:
    """Check a number, an expression or a callable."""
    if callable(data):
        _require_signature(name, data, timed)
        return PointFunction(name, data, is_steady=not timed)
    if isinstance(data, str):
        expression = parse(name, data, dim, "t" * timed, s=s)
        if "t" in expression.names:
            return PointFunction(
                name, lambda x, t: expression(x, t=t), None, False, data, expression
            )
        if expression.names:
            return PointFunction(name, expression, text=data, expression=expression)
        data = expression(np.zeros((1, dim)))[0]
    value = _real_array(name, data)
    if value.ndim or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number, an expression or a callable")
    return PointFunction(name, lambda _: value, float(value), text=repr(float(value)))


@collective
def named_field(name: str, mesh: LocalMesh) -> VertexField:
    """Check that the mesh's file had a point field of this name."""
    if name not in mesh.fields:
        known = ", ".join(map(repr, mesh.fields)) or "none"
        raise InputError(f"the mesh has no scalar point field {name!r}; it has {known}")
    with fail_together(mesh.comm):
        if not np.isfinite(mesh.fields[name]).all():
            raise InputError(f"the point field {name!r} is not finite at every vertex")
    return VertexField(name)


def _require_signature(name: str, function: Callable[..., Any], timed: bool) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some compiled functions tell nothing of their parameters.
        return
    try:
        signature.bind(*range(1 + timed))
    except TypeError:
        raise InputError(
            f"{name} must take all points as one (n, d) array{', and then t' * timed}, as in "
            f"lambda x{', t' * timed}: x[:, 0]; it takes {signature}"
        ) from None


def _is_pointwise(data: Data) -> bool:
    return callable(data) or data is None or np.isscalar(data) or getattr(data, "ndim", 1) == 0


def _vertex_table(name: str, data: Data, mesh: LocalMesh) -> np.ndarray:
    table = _real_array(name, data)
    if table.shape not in ((mesh.id_bound,), (mesh.id_bound, 1)):
        raise InputError(
            f"{name} must have one value for each of the mesh's {mesh.id_bound:,} vertices, "
            f"not the shape {table.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(table))
    bad = np.setdiff1d(bad, mesh.spare.ids) if mesh.spare else bad
    if len(bad):
        raise InputError(f"{name} is {table.flat[bad[0]]} at vertex {bad[0]}")
    return table.ravel()


def _real_array(name: str, data: object) -> np.ndarray:
    try:
        values = np.asarray(data)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise InputError(
            f"{name} must give real numbers, but is complex; take its two parts in turn"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must give real numbers, not {type(data).__name__}")
    return values.astype(float, copy=False)
