"""The grid points inside the domain, and the basis functions there."""

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.parallel.collective import fail_together
from gofd_mpi.transfer.slab import SlabMesh
from gofd_mpi.transfer.walking import locate_grid
from gofd_mpi.transfer.weight import sampled_weight


class Samples:
    """This rank's grid points inside the domain. Making them is collective.

    Attributes
    ----------
    delta : (vertices,) array or None
        The slab's field of that name. Without it the basis is the linear one.
    chosen : array of bool
        Marks the points in this rank's slab.
    hats : (points, vertices) sparse matrix
        The hat functions of the slab's vertices.
    weight : (points,) array
        δ^s, corrected next to the boundary so that sums integrate it; or 1.
    density : (points,) array
        Turns the values of the basis there into the true values of the function.
    """

    def __init__(self, slab: SlabMesh, s: float) -> None:
        self.comm, self.grid, self.slab = slab.comm, slab.grid, slab
        self.delta = delta = slab.local.fields.get("delta")
        with fail_together(self.comm):
            self.chosen, self.hats = locate_grid(slab)
            self.count: int = self.hats.shape[0]
            self.weight = self.density = np.broadcast_to(1.0, self.count)
            if delta is not None:
                self.weight, self.density = sampled_weight(slab, self.hats, s)

    @property
    def free(self) -> np.ndarray:
        """Which of the slab's vertices have a basis function."""
        return ~self.slab.local.on_boundary | (self.delta is not None)

    def positions(self) -> np.ndarray:
        """Return the (points, d) coordinates."""
        return self.grid.to_space(self.grid.indices(self.comm, self.chosen))

    def basis(self) -> csr_matrix:
        """Return a new matrix of the hat functions times the weight."""
        entries = self.hats.data.reshape(self.count, self.slab.local.dim + 1) * self.weight[:, None]
        return csr_matrix((entries.ravel(), self.hats.indices, self.hats.indptr), self.hats.shape)
