"""The norm in which residuals are judged, so that a stiff part of the domain hides no other part.

A residual r leaves an error of about r / (λ + q), where λ is the lowest eigenvalue and q the local
potential. A row with a huge q has huge terms, and yet says no more about u than any other.
"""

import math

import numpy as np

from gofd_mpi.discretisation.space import Space
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_min, global_sum
from gofd_mpi.parallel.runtime import MPI

# A row counts in full up to this multiple of the smallest λ + q. The error may exceed the tolerance
# by as much, and a lower value costs iterations on mild reactions.
_MAX_CONTRAST = 100


@collective
class ResidualNorm:
    """The norm ‖W r‖, with W = min(1, 100 min(rates) / rates).

    Attributes
    ----------
    rates : (owned unknowns,) array or float
        λ + q around each unknown.
    """

    def __init__(self, comm: MPI.Comm, rates: np.ndarray | float) -> None:
        self.comm = comm
        self.rates = rates
        self._weights = np.minimum(
            1, _MAX_CONTRAST * global_min(comm, np.atleast_1d(rates)) / rates
        )

    @classmethod
    def of(cls, stiffness: Stiffness) -> "ResidualNorm":
        """Return the norm for the residuals of a linear problem."""
        return cls(stiffness.comm, local_rates(stiffness))

    def __call__(self, residual: np.ndarray) -> float:
        """Return the norm of a residual, given this rank's entries."""
        with np.errstate(invalid="ignore"):
            return safe_norm(self.comm, self._weights * residual)

    def fraction_of(self, residual: np.ndarray) -> float:
        """Return ‖W r‖ / ‖r‖. A Krylov method, which tests ‖r‖, must go lower by this factor."""
        plain = safe_norm(self.comm, residual)
        return self(residual) / plain if plain else 1.0


@collective
def local_rates(stiffness: Stiffness, slope: np.ndarray | float = 0.0) -> np.ndarray | float:
    """Return the mean of λ + max(q + slope, 0) around each of this rank's unknowns."""
    discretisation = stiffness.discretisation
    rates = discretisation.min_eigenvalue + np.maximum(stiffness.potential + slope, 0)
    return _means(discretisation.space, rates) if np.ndim(rates) else float(rates)


@collective
def safe_norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the Euclidean norm, even if the squares would overflow. It is infinite for a NaN."""
    own = abs(values).max(initial=0)
    largest = comm.allreduce(math.inf if math.isnan(own) else float(own), MPI.MAX)
    if largest in (0, np.inf):
        return largest
    scaled = values / largest
    return largest * float(np.sqrt(global_sum(comm, scaled @ scaled)))


def _means(space: Space, values: np.ndarray) -> np.ndarray:
    weight = space.samples.weight.values
    with Resources() as resources, np.errstate(over="ignore"):
        sums = space.integrate(weight * values, resources.keep(space.vector()))
        measures = space.integrate(weight, resources.keep(space.vector()))
        return np.minimum(sums.array_r / measures.array_r, np.finfo(float).max)
