"""Bases of the form weight × hat function. The linear one is here, and the default builds on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.lattice.operator import GridOperator

if TYPE_CHECKING:
    from gofd_mpi.discretisation.samples import Samples


@dataclass(frozen=True, eq=False)
class Weights:
    """The weight of a basis at this rank's samples.

    Attributes
    ----------
    weight : (samples,) array
        Next to the boundary it is corrected, so that sums over the samples integrate it.
    corrected : pair of arrays, or None
        These are the samples at which it is, and the true weight there.
    depth : (samples,) array or None
        It is about the distance to the boundary in spacings, if the basis knows that.
    stretch : (samples,) array or float
        The boundary layer of the correction is deepened by this factor.
    """

    weight: np.ndarray
    corrected: tuple[np.ndarray, np.ndarray] | None = None
    depth: np.ndarray | None = None
    stretch: np.ndarray | float = 1.0

    @cached_property
    def density(self) -> np.ndarray:
        """The true weight over `weight`, which is 1 except next to the boundary."""
        if self.corrected is None:
            return np.broadcast_to(1.0, len(self.weight))
        density = np.ones(len(self.weight))
        (samples, true_weight) = self.corrected
        density[samples] = true_weight / self.weight[samples]
        return density


class Basis:
    """The paper's basis: the hat functions of the interior vertices, with the weight 1.

    Attributes
    ----------
    order : float
        The L² error falls like the mesh size to this power, on a smooth domain.
    inset : float
        A grid's first and last planes should lie so many spacings inside the domain's box.
    turns_grid : bool
        This says whether the grid should avoid being parallel to the domain's faces.
    shares_unknowns : bool
        This says whether a vertex that the grid does not resolve may take a neighbour's unknown.
    bytes_per_sample : int
        The basis adds so much to the peak memory.
    """

    turns_grid = shares_unknowns = False
    bytes_per_sample = 0

    def __init__(self, s: float) -> None:
        self.s = s
        self.order = min(1, s + 0.5)
        self.inset = 1.0

    def attach(self, mesh: GhostedMesh) -> float:
        """Give the mesh the fields that the weight is made of. All ranks must call this.

        Returns the thickness of the thin parts, if the basis needs those resolved.
        """
        return np.inf

    def fields(self, mesh: GhostedMesh) -> dict[str, np.ndarray]:
        """Return those of the attached fields that a `MeshFunction` needs."""
        return {}

    def has_function(self, mesh: GhostedMesh) -> np.ndarray:
        """Mark the owned vertices that have a basis function."""
        return mesh.interior

    def weigh(
        self,
        mesh: GhostedMesh,
        hats: csr_matrix,
        spacing: np.ndarray | float,
        is_blended: np.ndarray | None,
    ) -> Weights:
        """Return the weight at the samples where the hat functions have the values `hats`.

        With levels, `is_blended` marks the samples at which the level below shows through.
        """
        return Weights(np.broadcast_to(1.0, hats.shape[0]))

    def correction(self, operator: GridOperator, samples: "Samples") -> np.ndarray | float:
        """Return V, the diagonal to add to the operator. All ranks must call this."""
        return 0.0
