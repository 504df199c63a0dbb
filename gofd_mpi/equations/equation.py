"""What the problem is, apart from any discretisation or solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from gofd_mpi.data.base import Data
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.equations.terms import LinearTerm, NonlinearTerm, SourceTerm, Term
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.operators.base import Operator
from gofd_mpi.operators.closed_forms import Formula


@dataclass(frozen=True, eq=False)
class Equation:
    """A u + Σ c u + Σ N(x, u, t) = Σ f, with u = `exterior` or 0 outside, and u ≥ `obstacle`.

    It is built once from a user's arguments. Each driver, the tolerance, the report and the
    checkpoint then read it. The heat equation adds u_t on the left.
    """

    operator: Operator
    terms: tuple[Term, ...]
    exterior: Exterior | None = None
    obstacle: Data | None = None

    @property
    def linear_terms(self) -> list[LinearTerm]:
        return [term for term in self.terms if isinstance(term, LinearTerm)]

    @property
    def nonlinear_terms(self) -> list[NonlinearTerm]:
        return [term for term in self.terms if isinstance(term, NonlinearTerm)]

    @property
    def sources(self) -> list[SourceTerm]:
        return [term for term in self.terms if isinstance(term, SourceTerm)]

    @property
    def source_name(self) -> str:
        """What messages call the right-hand side."""
        return "f" if len(self.sources) == 1 else "the source"

    def data(self) -> Iterator[Data]:
        """Yield the data of the terms, and the obstacle."""
        for term in self.terms:
            yield from term.data
        if self.obstacle:
            yield self.obstacle

    def on(self, mesh: LocalMesh) -> "Equation":
        """Return the equation for a mesh that has been refined or adapted from the user's."""
        terms = tuple(term.on(mesh) for term in self.terms)
        return replace(self, terms=terms, obstacle=self.obstacle and self.obstacle.on(mesh))

    def options(self) -> dict[str, Any]:
        """Return what a report stores of the terms and the data."""
        options: dict[str, Any] = {}
        for term in self.terms:
            options |= term.options()
        if self.exterior:
            options |= self.exterior.as_options()
        if self.obstacle:
            options["obstacle"] = self.obstacle.text
        return options

    def identity(self) -> dict[str, Any]:
        """Return what tells this equation from others, but for the values of data with no text."""
        return self.operator.identity() | self.options()

    def error_order(self, dim: int) -> float:
        """Return the lowest order that any term is known to impose on the L² error."""
        return min((term.error_order(self.operator, dim) for term in self.terms), default=math.inf)

    def closed_form(self, mesh: LocalMesh) -> Formula | None:
        """Return the steady solution on a mesh, if it is known."""
        constants = [term.constant_source for term in self.terms]
        if not mesh.is_unit_ball or self.exterior or self.obstacle or None in constants:
            return None
        return self.operator.ball_solution(mesh.dim, sum(f for f in constants if f))

    def require_linear(self, problem: str) -> None:
        """Refuse, for a problem that has only an operator and reactions, any other term by name."""
        taken = Equation(self.operator, tuple(self.linear_terms)).options()
        others = [name for name in self.options() if name not in taken]
        if others:
            raise InputError(f"{problem} takes no {others[0]}")
