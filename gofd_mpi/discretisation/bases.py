"""The bases, by the names that the option `basis` takes."""

from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.discretisation.weighted import WeightedBasis
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.operators.base import Operator

BASES: dict[str, type[Basis]] = {"linear": Basis, "weighted": WeightedBasis}


def make_basis(name: str, operator: Operator) -> Basis:
    """Return the basis of this name, for solutions of this operator."""
    return BASES[name](operator)


def basis_with_weight(weight: Weight, operator: Operator) -> str:
    """Return the name of a basis that holds the functions with this weight."""
    return next(name for name in BASES if make_basis(name, operator).weight == weight)
