"""Data that any rank can evaluate anywhere: numbers, expressions and callables."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import product
from typing import Any

import numpy as np

from gofd_mpi.common.enclosures import Enclosure
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.separation import separate
from gofd_mpi.data.base import Data, DataLike, real_array, require_finite
from gofd_mpi.data.callables import UserFunction
from gofd_mpi.data.density import Density
from gofd_mpi.data.rough import Integrand
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.errors import InputError
from gofd_mpi.integration.gauges import Gauge, IntervalGauge, SamplingGauge, Values
from gofd_mpi.integration.pulses import IntervalPulses, Pulses, SampledPulses
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.runtime import MPI

# A sample on a singularity takes the mean at the corners of a cube with this half-width, in
# spacings. A smaller cube overweights the singularity, and a larger one underweights it.
_NUDGE = 0.2
# A callable is probed at this many points in all, and at fewer in each time step. Fewer probes miss
# wider features, and more take longer than a small solve.
_PROBES = 2**18
_PROBES_IN_TIME = 2**14
# A cell is suspect if a probe misses the interpolant by this fraction of the data's size. Lower
# values integrate smooth data needlessly, and higher ones leave small jumps to the samples.
_MISFIT = 0.0515
_MISFIT_IN_TIME = 0.309
# Between the steps a callable is probed at about this many vertices. Fewer miss local pulses.
_WATCHED_VERTICES = 1024
# A sum of up to this many products g(t) h(x) has each h integrated once, and then kept in memory.
_MAX_PRODUCTS = 4

_enclosure = lru_cache(maxsize=8)(Enclosure)


@dataclass(frozen=True)
class PointFunction(Data):
    """A function of (n, d) points, and perhaps of time. A user's own is a `UserFunction` in it.

    Pickles of solutions hold these fields. `expression` is the parsed text, if it has a variable.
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
        time = () if self.is_steady else (t,)
        values = np.broadcast_to(np.ravel(self.evaluate(points, *time)), len(points))
        if finite:
            require_finite(self.name, values, points)
        return values

    def sample(self, points: np.ndarray, spacing: np.ndarray | float, t: float = 0.0) -> np.ndarray:
        """Return the values at grid points. This does not communicate.

        A point that hits a singularity, as of log(r) or sin(r)/r, takes a mean from around it.
        """
        # Rounding must not turn a hit on the origin into a near miss, with a huge finite value.
        spacing = np.reshape(spacing, (-1, 1))
        points[abs(points) < 1e-9 * spacing] = 0
        with np.errstate(all="ignore"):
            values = self(points, t, finite=False)
            finite = np.isfinite(values)
            if finite.all():
                return values
            shifts = np.array(list(product((-_NUDGE, _NUDGE), repeat=points.shape[1])))
            around = sum(self(points + shift * spacing * ~finite[:, None], t) for shift in shifts)
        return np.where(finite, values, around / len(shifts))

    def gauge(self, dim: int, t: float = 0.0, cells: float = np.inf) -> Gauge:
        """Return the gauge at a time. The probes of a callable are shared among `cells` cells."""
        values = partial(self, t=t, finite=False)
        if self.expression:
            return IntervalGauge(values, _enclosure(self.expression, dim), t)
        if self.is_steady:
            return steady_sampling_gauge(values, dim, cells)
        return SamplingGauge(values, dim, _PROBES_IN_TIME / cells, _MISFIT_IN_TIME)

    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        with fail_together(comm), np.errstate(all="ignore"):
            values = self(points, finite=False)
        return values

    def just_outside(self, mesh: GhostedMesh) -> np.ndarray:
        return self.at_points(mesh.comm, mesh.nudged_outwards()[mesh.local.on_boundary])

    def at_samples(self, samples: Samples, t: float = 0.0, *, finite: bool = True) -> np.ndarray:
        if self.constant is not None:
            return np.full(samples.count, self.constant)
        if not finite:
            return super().at_samples(samples)
        with fail_together(samples.comm):
            values = self.sample(samples.positions(), samples.spacing, t)
        return values

    def integrand(self, discretisation: Discretisation) -> Integrand | None:
        return self if self.constant is None else None

    def density(self, discretisation: Discretisation, t: float = 0.0) -> Density:
        if self.constant is not None:
            return Density(np.broadcast_to(self.constant, discretisation.samples.count))
        return super().density(discretisation, t)

    def densities(self, discretisation: Discretisation) -> Callable[[float], Density]:
        if self.is_steady:
            return super().densities(discretisation)
        products = []
        with suppress(InputError):  # If a factor fails, the whole formula has the last word.
            products = [(g, h.density(discretisation)) for g, h in self._products()]

        def density_at(t: float) -> Density:
            factors = [g(np.zeros((1, 1)), t=t)[0] for g, _ in products]
            if not factors or not np.isfinite(factors).all():
                return self.density(discretisation, t)
            terms = (h.times(factor) for (_, h), factor in zip(products, factors, strict=True))
            return reduce(Density.plus, terms)

        return density_at

    def pulses(self, discretisation: Discretisation, t_end: float) -> Pulses | None:
        if self.is_steady:
            return None
        if self.expression:
            return IntervalPulses(self.expression, discretisation.input_mesh.bounds, t_end)
        mesh = discretisation.space.mesh
        stride = 1 + discretisation.input_mesh.num_vertices // _WATCHED_VERTICES
        is_watched = mesh.interior & (mesh.owned_ids % stride == 0)
        values = partial(self, mesh.local.points[: mesh.owned][is_watched], finite=False)
        return SampledPulses(mesh.comm, values, t_end)

    def signature_values(self, mesh: LocalMesh) -> None:
        return None

    def _products(self) -> list[tuple[Expression, "PointFunction"]]:
        """Return the pairs of g and h, if the function is a short sum of products g(t) h(x)."""
        whole = self.expression
        if not whole:
            return []
        return [
            (whole.part(g), PointFunction(self.name, x := whole.part(h), h.value, expression=x))
            for g, h in separate(whole.term, _MAX_PRODUCTS) or ()
        ]


def steady_sampling_gauge(values: Values, dim: int, cells: float) -> Gauge:
    """Return the gauge of a steady callable, whose probes are shared among `cells` cells."""
    return SamplingGauge(values, dim, _PROBES / cells, _MISFIT)


def parse(
    name: str, text: str, dim: int, more_variables: str, constants: Mapping[str, float]
) -> Expression:
    """Parse an expression in the coordinates, r, and each letter of `more_variables`."""
    try:
        return Expression(text, [*"xyz"[:dim], "r", *more_variables], **constants)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def point_function(
    name: str, data: DataLike, dim: int, constants: Mapping[str, float], timed: bool = False
) -> PointFunction:
    """Check a number, a callable, or an expression that may name the `constants`."""
    if callable(data):
        _require_signature(name, data, timed)
        return PointFunction(name, UserFunction(name, data), is_steady=not timed)
    if isinstance(data, str):
        expression = parse(name, data, dim, "t" * timed, constants)
        if "t" in expression.names:
            return PointFunction(
                name, lambda x, t: expression(x, t=t), None, False, data, expression
            )
        if expression.names:
            return PointFunction(name, expression, text=data, expression=expression)
        data = expression(np.zeros((1, dim)))[0]
    value = real_array(name, data)
    if value.ndim or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number, an expression or a callable")
    return PointFunction(name, lambda _: value, float(value), text=repr(float(value)))


@collective
def sample_with_u(
    name: str, function: Callable[..., Any], samples: Samples, u: np.ndarray
) -> np.ndarray:
    """Return a user's function of points and of u at the samples, where u has these values."""
    checked = UserFunction(name, function)
    return PointFunction(name, lambda points: checked(points, u)).at_samples(samples)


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
