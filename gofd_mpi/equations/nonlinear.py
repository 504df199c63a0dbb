"""The term N(x, u, t) as users give it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gofd_mpi.common.enclosures import without_radius
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.intervals import Interval, enclosing
from gofd_mpi.common.messages import option
from gofd_mpi.common.programs import Routine, Term
from gofd_mpi.data.callables import UserFunction
from gofd_mpi.data.formulas import parse
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.terms import NonlinearTerm
from gofd_mpi.errors import InputError
from gofd_mpi.integration.pulses import IntervalPulses, Pulses
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.runtime import MPI

#: An expression with the variable u, or a callable on (n, d) points and (n,) values.
NonlinearLike = str | Callable[..., Any] | None

# N is searched for pulses in time at these values of u. Round values might be zeros of N.
_PROBED_VALUES = (0.618, -1.382)
# A formula of only these functions is spared the search for poles.
_WITHOUT_POLES = (
    *("add", "subtract", "multiply", "negative", "minimum", "maximum", "less", "greater"),
    *("abs", "sign", "sqrt", "cbrt", "exp", "sin", "cos", "sinh", "cosh", "tanh", "arctan"),
)


@dataclass(frozen=True)
class ExpressionTerm(NonlinearTerm):
    """An N that is an expression, and so has an exact derivative."""

    text: str
    expression: Expression
    derivative: Expression
    dim: int

    def options(self) -> dict[str, Any]:
        return {"nonlinear": self.text}

    @property
    def is_steady(self) -> bool:
        return "t" not in self.expression.names

    def value(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        return self.expression(points, u=u, t=t)

    def slope(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        return self.derivative(points, u=u, t=t)

    def formula(self) -> Expression:
        return self.expression

    def may_have_pole(
        self, points: np.ndarray, start: np.ndarray, end: np.ndarray, t: float
    ) -> np.ndarray:
        """Mark the points at which interval arithmetic cannot bound N between two values."""
        if self._has_no_pole or not len(points):
            return np.zeros(len(points), bool)
        lower = np.minimum(start, end)
        upper = np.maximum(start, end)
        # One interval around all the points clears most terms.
        hull = {"u": Interval(lower.min(), upper.max())}
        for name, x in zip("xyz", points.T, strict=False):
            if name in self._routine.variables:
                hull[name] = Interval(x.min(), x.max())
        if self._is_bounded(hull, t):
            return np.zeros(len(points), bool)
        each = dict(zip("xyz", map(Interval, points.T, points.T), strict=False))
        is_bounded = self._is_bounded(each | {"u": Interval(lower, upper)}, t)
        return ~np.broadcast_to(is_bounded, len(points))

    def _is_bounded(self, variables: Mapping[str, Interval], t: float) -> np.ndarray:
        (enclosure,) = self._routine({**variables, "t": t}, enclosing)
        return np.isfinite(Interval.of(enclosure).largest)

    @cached_property
    def _has_no_pole(self) -> bool:
        return all(map(_keeps_bounded, self._routine.terms))

    @cached_property
    def _routine(self) -> Routine:
        return Routine([without_radius(self.expression.term, "xyz"[: self.dim])])

    def pulses(self, discretisation: Discretisation, t_end: float) -> Sequence[Pulses]:
        mesh = discretisation.input_mesh
        found = []
        for u in _PROBED_VALUES:
            constants = discretisation.operator.constants | {"u": u}
            with suppress(InputError):  # N need not be defined for this u.
                law = parse("N", self.text, mesh.dim, "t", constants)
                if "t" in law.names:
                    found.append(IntervalPulses(law, mesh.bounds, t_end))
        return found


@dataclass(frozen=True)
class CallableTerm(NonlinearTerm):
    """An N that is a callable on points, values and, if it `takes_time`, t."""

    function: UserFunction
    takes_time: bool
    description: str | None

    def options(self) -> dict[str, Any]:
        return {"nonlinear": self.description}

    @property
    def is_steady(self) -> bool:
        return not self.takes_time

    def value(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        time = (t,) if self.takes_time else ()
        return self.function(points, u.copy(), *time)


@collective
def nonlinear_term(
    comm: MPI.Comm, given: NonlinearLike, dim: int, constants: Mapping[str, float], timed: bool
) -> NonlinearTerm:
    """Check a user's argument. With `timed` it may use t, which a callable takes last."""
    with fail_together(comm):
        if isinstance(given, str):
            expression = parse("nonlinear", given, dim, "ut" if timed else "u", constants)
            return ExpressionTerm(given, expression, expression.derivative("u"), dim)
        if not callable(given):
            raise InputError(
                f"{option('nonlinear')} must be an expression in u, or a callable on points "
                f"and values, not {type(given).__name__}"
            )
    # A run in time has checkpoints, which must tell a callable from no term at all.
    function = UserFunction("nonlinear", given)
    return CallableTerm(function, timed and _takes_time(given), "a callable" if timed else None)


def _keeps_bounded(term: Term) -> bool:
    """Return whether this step of a formula is sure to be bounded if its operands are."""
    if term.symbol in ("power", "divide"):
        constant = term.operands[1].value
        return constant is not None and (constant > 0 or term.symbol == "divide")
    return not term.operands or term.symbol in _WITHOUT_POLES


def _takes_time(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind("points", "u", "t")
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True
