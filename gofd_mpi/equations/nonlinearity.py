"""The nonlinear part of an equation, on a discretisation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.terms import NonlinearTerm
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import PETSc

# A central difference has its smallest error, 1e-11, at about this relative step.
_DIFFERENCE = 1e-5
# In that step, u counts as at least this fraction of its maximum. With less, rounding spoils the
# slope where u is near 0, and with more the step passes over features of N there.
_MIN_SIZE = 1e-3


@collective
class Nonlinearity:
    """The sum N of nonlinear terms at the samples, where u is the unknowns' function plus `lift`.

    A failure of a user's callable is held in the run's faults, and gives NaN meanwhile.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        terms: Sequence[NonlinearTerm],
        lift: np.ndarray | float = 0.0,
    ) -> None:
        self.comm = discretisation.comm
        self._space = discretisation.space
        self._faults = discretisation.context.faults
        self._terms = terms
        self._lift = lift

    def load(self, x: PETSc.Vec, out: PETSc.Vec, t: float = 0.0) -> PETSc.Vec:
        """Set `out` to the integrals of N against the basis, and return it."""
        return self._space.integrate(self._value(self._positions, self._u(x), t), out)

    def slope(self, x: PETSc.Vec, t: float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at the samples."""
        return self.slope_at(self._positions, self._u(x), t)

    def slope_at(self, points: np.ndarray, u: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return ∂N/∂u at points. Where that is unknown or infinite, it is a difference."""
        min_size = _MIN_SIZE * (global_max(self.comm, abs(u)) or 1.0)
        slopes = self._sum(len(u), lambda term: term.slope(points, u, t))
        if not np.isfinite(slopes).all():
            step = _DIFFERENCE * np.maximum(abs(u), min_size)
            above = self._value(points, u + step, t)
            below = self._value(points, u - step, t)
            with np.errstate(all="ignore"):
                slopes = np.where(np.isfinite(slopes), slopes, (above - below) / (2 * step))
        return np.where(np.isfinite(slopes), slopes, 0)

    def source(self, t: float) -> float:
        """Return the maximum of |N| where u = 0."""
        values = self._value(self._positions, np.zeros(len(self._positions)), t)
        return global_max(self.comm, np.r_[0, abs(values[np.isfinite(values)])])

    def require_finite(self, x: PETSc.Vec, what: str, t: float = 0.0) -> None:
        """Raise `InputError` unless N is finite at x, which the message calls `what`."""
        u = self._u(x)
        values = self._value(self._positions, u, t)
        self._faults.raise_any()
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
        return self._space.samples.positions()

    def _u(self, x: PETSc.Vec) -> np.ndarray:
        return self._space.values(x) + self._lift

    def _value(self, points: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        return self._sum(len(u), lambda term: term.value(points, u, t))

    def _sum(self, count: int, evaluate: Callable[[NonlinearTerm], np.ndarray]) -> np.ndarray:
        with self._faults.held(), np.errstate(all="ignore"):
            first, *others = map(evaluate, self._terms)
            return sum(others, first)
        return np.full(count, np.nan)
