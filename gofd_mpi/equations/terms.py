"""The kinds of term in A u + Σ c u + Σ N(x, u, t) = Σ f, and the terms c u and f themselves.

A term is written once, as a subclass of one kind. The drivers, the tolerance, reports and
checkpoints know only the kinds. All ranks must call each method, unless it says otherwise.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gofd_mpi.common.expressions import Expression
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density
from gofd_mpi.data.point_sources import PointSources
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.integration.pulses import Pulses
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.runtime import MPI


class Term(ABC):
    """A term of an equation, other than the nonlocal operator."""

    @abstractmethod
    def options(self) -> dict[str, Any]:
        """Return what reports store of the term, and what a checkpoint must agree on."""

    @property
    def data(self) -> Sequence[Data]:
        """The data that the term is made of. Checkpoints know those without a text by value."""
        return ()

    @property
    def is_steady(self) -> bool:
        """Whether the term is known not to depend on time."""
        return all(data.is_steady for data in self.data)

    @property
    def constant_source(self) -> float | None:
        """The constant that the term adds to f, if that is all it does."""
        return None

    def on(self, mesh: LocalMesh) -> "Term":
        """Return the term for a mesh that has been refined or adapted from the user's."""
        return self

    def error_order(self, operator: Operator, dim: int) -> float:
        """Return the order to which the term limits the L² error on a uniform mesh."""
        return math.inf

    def pulses(self, discretisation: Discretisation, t_end: float) -> Sequence[Pulses]:
        """Return what finds the term's pulses between time steps."""
        return ()


class LinearTerm(Term):
    """A term c(x) u."""

    @abstractmethod
    def coefficient(self, discretisation: Discretisation) -> Density | float:
        """Return c at the samples, or its one value."""

    @abstractmethod
    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        """Return c at this rank's (n, d) points. It need not be finite."""


class NonlinearTerm(Term):
    """A term N(x, u, t). The methods here do not communicate, and N may be NaN."""

    @abstractmethod
    def value(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        """Return N at (n, d) points, for the (n,) values of u there."""

    def slope(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        """Return ∂N/∂u. Wherever that is not finite, a difference quotient replaces it."""
        return np.full(len(u), np.nan)

    def formula(self) -> Expression | None:
        """Return N as an expression, if it is one. Its narrow features cannot be missed."""
        return None

    def may_have_pole(
        self, points: np.ndarray, start: np.ndarray, end: np.ndarray, t: float
    ) -> np.ndarray:
        """Mark the points at which N may be unbounded for some u between two values.

        From samples alone, a pole shows where no parabola explains N, and N is not monotone either.
        One that adds less to N between those samples than a monotone rest takes away is missed.
        """

        def at(fractions: Sequence[float], chosen: np.ndarray | slice) -> np.ndarray:
            values = (start[chosen] + fraction * (end - start)[chosen] for fraction in fractions)
            return np.array([self.value(points[chosen], u, t) for u in values])

        nudge = 1e-4
        first, second, middle, fourth, last = at((0, nudge, 0.5, 1 - nudge, 1), slice(None))
        rises = np.array([(second - first) / nudge, last - first, (last - fourth) / nudge])
        # A parabola's midpoint and secant follow from the slopes at its ends.
        misfit = 8 * abs(middle - (first + last) / 2 - (rises[0] - rises[2]) / 8)
        misfit += abs(rises[1] - (rises[0] + rises[2]) / 2)
        rounding = 8 * np.spacing(abs(first) + abs(last)) / nudge
        is_suspect = misfit > abs(rises).max(axis=0) / 8 + rounding
        suspects = np.flatnonzero(is_suspect)
        if not len(suspects):
            return is_suspect
        steps = np.diff(at((0, nudge, *np.arange(1, 8) / 8, 1 - nudge, 1), suspects), axis=0)
        noise = nudge * rounding[suspects]
        is_suspect[suspects] = (steps > noise).any(axis=0) & (steps < -noise).any(axis=0)
        return is_suspect


class SourceTerm(Term):
    """A term f(x, t) of the right-hand side."""

    @property
    def points(self) -> PointSources | None:
        """The Dirac masses in the term. A tolerance looks for its other features in `data`."""
        return None

    @abstractmethod
    def densities(self, discretisation: Discretisation) -> Callable[[float], Density]:
        """Return the term as a function of time, ready to be loaded."""


@dataclass(frozen=True)
class Reaction(LinearTerm):
    """The term c u, for a user's data c."""

    c: Data

    def options(self) -> dict[str, Any]:
        return {self.c.name: self.c.text}

    @property
    def data(self) -> Sequence[Data]:
        return (self.c,)

    @property
    def constant_source(self) -> float | None:
        return 0.0 if self.c.constant == 0 else None

    def on(self, mesh: LocalMesh) -> Term:
        return replace(self, c=self.c.on(mesh))

    def coefficient(self, discretisation: Discretisation) -> Density | float:
        constant = self.c.constant
        return self.c.coefficient(discretisation) if constant is None else constant

    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        return self.c.at_points(comm, points)


@dataclass(frozen=True)
class Source(SourceTerm):
    """The source f, for a user's data."""

    f: Data

    def options(self) -> dict[str, Any]:
        return {self.f.name: self.f.text}

    @property
    def data(self) -> Sequence[Data]:
        return (self.f,)

    @property
    def constant_source(self) -> float | None:
        return self.f.constant

    def on(self, mesh: LocalMesh) -> Term:
        return replace(self, f=self.f.on(mesh))

    def pulses(self, discretisation: Discretisation, t_end: float) -> Sequence[Pulses]:
        pulses = self.f.pulses(discretisation, t_end)
        return (pulses,) if pulses else ()

    def densities(self, discretisation: Discretisation) -> Callable[[float], Density]:
        return self.f.densities(discretisation)


@dataclass(frozen=True)
class DiracSource(SourceTerm):
    """A steady sum of point sources."""

    sources: PointSources

    @property
    def points(self) -> PointSources:
        return self.sources

    def options(self) -> dict[str, Any]:
        return self.sources.as_options()

    def error_order(self, operator: Operator, dim: int) -> float:
        # Next to a point source u is like r^(α−d), for an operator of order α.
        return operator.order - dim / 2

    def densities(self, discretisation: Discretisation) -> Callable[[float], Density]:
        density = self.sources.density(discretisation.samples)
        return lambda _: density
