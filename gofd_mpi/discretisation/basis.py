"""Bases of the form weight × hat function. The linear one is here, and the default builds on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.lattice.operator import GridOperator
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.operators.base import Operator
from gofd_mpi.planning.needs import Needs

if TYPE_CHECKING:
    from gofd_mpi.discretisation.samples import Samples


@dataclass(frozen=True, eq=False)
class SampledWeight:
    """The weight of a basis at this rank's samples.

    Attributes
    ----------
    values : (samples,) array
        Next to the boundary they are corrected, so that sums over the samples integrate the weight.
    corrected : pair of arrays, or None
        These are the samples at which they are, and the true weight there.
    depth : (samples,) array or None
        It is about the distance to the boundary in spacings, if the basis knows that.
    stretch : (samples,) array or float
        The boundary layer of the correction is deepened by this factor.
    """

    values: np.ndarray
    corrected: tuple[np.ndarray, np.ndarray] | None = None
    depth: np.ndarray | None = None
    stretch: np.ndarray | float = 1.0

    @cached_property
    def density(self) -> np.ndarray:
        """ρ, the true weight over `values`, which is 1 except next to the boundary."""
        if self.corrected is None:
            return np.broadcast_to(1.0, len(self.values))
        density = np.ones(len(self.values))
        samples, true_weight = self.corrected
        density[samples] = true_weight / self.values[samples]
        return density


class Basis:
    """The paper's basis: the hat functions of the interior vertices, with the weight 1."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    @property
    def weight(self) -> Weight:
        """The factor w of the hat functions."""
        return Weight()

    @property
    def convergence_order(self) -> float:
        """The L² error falls like the mesh size to this power, on a smooth domain."""
        return min(1, self.operator.boundary_exponent + 0.5)

    @property
    def needs(self) -> Needs:
        """What the basis asks of the grid."""
        return Needs(self.operator)

    def attach(self, mesh: GhostedMesh) -> float:
        """Give the mesh the fields that the weight is made of. All ranks must call this.

        Returns the thickness of the thin parts, if the basis needs those resolved.
        """
        return np.inf

    def has_function(self, mesh: GhostedMesh) -> np.ndarray:
        """Mark the owned vertices that have a basis function."""
        return mesh.interior

    def weigh(
        self,
        mesh: GhostedMesh,
        hats: csr_matrix,
        spacing: np.ndarray | float,
        is_blended: np.ndarray | None,
    ) -> SampledWeight:
        """Return the weight at the samples where the hat functions have the values `hats`.

        With levels, `is_blended` marks the samples at which the level below shows through.
        """
        return SampledWeight(np.broadcast_to(1.0, hats.shape[0]))

    def correction(self, grid_operator: GridOperator, samples: "Samples") -> np.ndarray | float:
        """Return V, the diagonal to add to the operator. All ranks must call this."""
        return 0.0
