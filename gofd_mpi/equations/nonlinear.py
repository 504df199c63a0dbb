"""The term N(x, u) of a semilinear equation, as users give it and as the system sees it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.messages import option
from gofd_mpi.data.functions import PointFunction, parse
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import MPI, PETSc

#: This is an expression with the variable u, or a callable on (n, d) points and (n,) values.
Term = str | Callable[..., Any] | None

#: This gives (n,) values from (n, d) points, the (n,) values of u there, and the time.
_Law = Callable[[np.ndarray, np.ndarray, float], Any]

# A central difference has its least error, 1e-11, at about this relative step.
_DIFFERENCE = 1e-5
_MIN_SIZE = 1e-3  # By taste, that step is no smaller than for this part of the largest u.


@dataclass(frozen=True)
class Nonlinearity:
    """A user's N, with its derivative by u and its text if it is an expression."""

    law: _Law
    is_steady: bool
    slope: _Law | None = None
    text: str | None = None

    @classmethod
    @collective
    def of(
        cls, comm: MPI.Comm, data: Term, dim: int, s: float, timed: bool = False
    ) -> "Nonlinearity | None":
        """Check a user's argument. With `timed` it may use t, which a callable takes last."""
        if data is None:
            return None
        with fail_together(comm):
            if isinstance(data, str):
                expression = parse("nonlinear", data, dim, "ut" if timed else "u", s=s)
                is_steady = "t" not in expression.names
                slope = expression.derivative("u")
                return cls(_law_of(expression), is_steady, _law_of(slope), data)
            if not callable(data):
                raise InputError(
                    f"{option('nonlinear')} must be an expression in u, or a callable on points "
                    f"and values, not {type(data).__name__}"
                )
        if timed and _takes_time(data):
            return cls(data, is_steady=False)
        return cls(lambda points, u, _: data(points, u), is_steady=True)


@collective
class NonlinearTerm:
    """N at the samples of a system, where u is the function of the unknowns plus `lift`.

    A failure of the user's callable is held in the run's faults, and gives NaN meanwhile.
    """

    def __init__(
        self, system: System, nonlinearity: Nonlinearity, lift: np.ndarray | float = 0.0
    ) -> None:
        self.comm = system.comm
        self._system = system
        self.given = nonlinearity
        self._lift = lift

    def load(self, x: PETSc.Vec, out: PETSc.Vec, t: float = 0.0) -> PETSc.Vec:
        """Set `out` to the integrals of N against the basis, and return it."""
        u = self._system.values(x) + self._lift
        return self._system.space.integrate(
            self._evaluate(self.given.law, self._positions, u, t), out
        )

    def slope(self, x: PETSc.Vec, t: float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at the samples."""
        return self.slope_at(self._positions, self._system.values(x) + self._lift, t)

    def slope_at(self, points: np.ndarray, u: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at points. Where that is unknown or infinite, it is a difference."""
        law = self.given.law
        slopes = np.full(len(u), np.nan)
        least = _MIN_SIZE * (global_max(self.comm, abs(u)) or 1.0)
        if self.given.slope:
            slopes = self._evaluate(self.given.slope, points, u, t)
        if not np.isfinite(slopes).all():
            step = _DIFFERENCE * np.maximum(abs(u), least)
            above, below = (self._evaluate(law, points, u + sign * step, t) for sign in (1, -1))
            with np.errstate(all="ignore"):
                slopes = np.where(np.isfinite(slopes), slopes, (above - below) / (2 * step))
        return np.where(np.isfinite(slopes), slopes, 0)

    def source(self, t: float) -> float:
        """Return the largest size of N where u = 0."""
        values = self._evaluate(self.given.law, self._positions, np.zeros(len(self._positions)), t)
        return global_max(self.comm, np.r_[0, abs(values[np.isfinite(values)])])

    def require_finite(self, x: PETSc.Vec, what: str, t: float = 0.0) -> None:
        """Raise `InputError` unless N is finite at x, which the message calls `what`."""
        u = self._system.values(x) + self._lift
        values = self._evaluate(self.given.law, self._positions, u, t)
        self._system.context.faults.raise_any()
        with fail_together(self.comm):
            if not np.isfinite(values).all():
                bad = np.argmin(np.isfinite(values))
                where = ", ".join(f"{x:.6g}" for x in self._positions[bad])
                raise InputError(
                    f"{option('nonlinear')} is {values[bad]} at ({where}), where {what} is "
                    f"{u[bad]:.6g}"
                )

    @cached_property
    def _positions(self) -> np.ndarray:
        return self._system.samples.positions()

    def _evaluate(self, law: _Law, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        checked = PointFunction("nonlinear", lambda _: law(points, u.copy(), t))
        with self._system.context.faults.held(), np.errstate(all="ignore"):
            return checked(points, finite=False)
        return np.full(len(u), np.nan)


def _law_of(expression: Expression) -> _Law:
    return lambda points, u, t: expression(points, u=u, t=t)


def _takes_time(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind("points", "u", "t")
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True
