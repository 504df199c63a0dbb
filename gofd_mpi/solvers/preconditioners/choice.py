"""The preconditioners, by the names that the option `preconditioner` takes."""

from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.collective import collective
from gofd_mpi.solvers.preconditioners.base import Preconditioner
from gofd_mpi.solvers.preconditioners.circulant import Circulant, TruncatedCirculant
from gofd_mpi.solvers.preconditioners.sparse import Sparse, TruncatedSparse

_PRECONDITIONERS = {
    "circulant": Circulant,
    "sparse": Sparse,
    "none": Preconditioner,
    "circulant-truncated": TruncatedCirculant,
    "sparse-truncated": TruncatedSparse,
}


@collective
def make_preconditioner(stiffness: Stiffness) -> Preconditioner:
    """Build the preconditioner that the options name, tuned for this matrix."""
    discretisation = stiffness.discretisation
    with discretisation.context.clock.event("preconditioner_setup"):
        preconditioner = _PRECONDITIONERS[discretisation.options.preconditioner](discretisation)
        preconditioner.tune(stiffness)
    return preconditioner
