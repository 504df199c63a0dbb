"""The residual of a nonlinear system, and how far from a solution it shows an iterate to be."""

from typing import NamedTuple

import numpy as np

from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.norms import ResidualNorm, local_rates
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


class Distance(NamedTuple):
    """A residual's size `relative` to its iterate's, in the `norm` that suits that iterate."""

    relative: float
    norm: ResidualNorm


@collective
class Residual(Resources):
    """The function F(x) = linear · x + N(x, t) − load, where N may be absent.

    Attributes
    ----------
    linear : Stiffness
        It is the equation's own, and for a time step has a shift besides.
    t : float
    min_size : float
        In `distance`, u counts as at least this large.
    is_stiff : bool
        Whether the slope of N may outweigh q. If not, `distance` leaves it out, and is only
        stricter.
    """

    def __init__(self, discrete: DiscreteEquation) -> None:
        super().__init__()
        self.comm = discrete.comm
        self.discrete = discrete
        self.linear: Stiffness = discrete.stiffness
        self.t = 0.0
        self.min_size = 0.0
        self.is_stiff = True
        self._space = discrete.discretisation.space
        self._product = self.vector()
        self._work = self.vector()
        self._last_norm: tuple[Stiffness, ResidualNorm] | None = None

    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, which lives as long as this."""
        return self.keep(self._space.vector())

    def evaluate(self, x: PETSc.Vec, load: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set `out` to stiffness · x + N(x, t) − load."""
        nonlinearity = self.discrete.nonlinearity
        self.discrete.stiffness.apply(x, self._product)
        out.waxpy(-1, load, self._product)
        if nonlinearity:
            with np.errstate(all="ignore"):
                values = nonlinearity.value(self.discrete.u(x), self.t)
                out.axpy(1, self._space.integrate(values, self._work))

    def distance(self, x: PETSc.Vec, residual: np.ndarray) -> Distance:
        """Judge a residual at the x last evaluated, by the relative change of u that explains it.

        The measure is ‖F‖ / max(‖stiffness · x‖, ‖(λ + q) mass · u‖), where q includes the slope of
        N. It knows of no earlier iterate, and of no term that is huge but cancels.
        """
        linear = self.linear
        nonlinearity = self.discrete.nonlinearity
        u = self.discrete.u(x)
        if nonlinearity and self.is_stiff:
            # A positive residual calls for a lower u. At a kink, only that side's slope can help.
            below, above = nonlinearity.secants(u, self.t, self.min_size)
            rates = np.where(residual > 0, local_rates(linear, below), local_rates(linear, above))
            norm = ResidualNorm(self.comm, rates)
        else:
            norm = self._norm_of_linear()
        masses = self._space.integrate(np.maximum(abs(u), self.min_size), self._work).array_r
        error = norm(residual)
        with np.errstate(over="ignore"):
            size = max(norm(self._product.array_r), norm(norm.rates * masses), error)
        return Distance(error / (size or 1) if np.isfinite(size) else np.inf, norm)

    def _norm_of_linear(self) -> ResidualNorm:
        if not self._last_norm or self._last_norm[0] is not self.linear:
            self._last_norm = self.linear, ResidualNorm.of(self.linear)
        return self._last_norm[1]
