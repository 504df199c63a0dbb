"""What a basis asks of the planner."""

from dataclasses import dataclass

from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.operators.base import Operator


@dataclass(frozen=True)
class Needs:
    """All that planning knows of a basis and its operator.

    No plan may depend on the operator's order, or u would jump where the plan changes.

    Attributes
    ----------
    insets : 3 floats
        The distance, in spacings, from the domain's box to the grid's first and last planes, in 1D,
        2D and 3D.
    rotates_grid : bool
        Whether the grid should avoid being parallel to the domain's faces.
    shares_unknowns : bool
        Whether a vertex that the grid does not resolve may take a neighbour's unknown.
    bytes_per_sample : int
        What the basis adds to the peak memory.
    """

    operator: Operator
    insets: tuple[float, float, float] = (1.0, 1.0, 1.0)
    rotates_grid: bool = False
    shares_unknowns: bool = False
    bytes_per_sample: int = 0

    def grid(self, box: Box, spacing: float) -> Grid:
        """Return the grid in a box that has the inset, and at most this spacing."""
        return Grid.fitted(box, spacing, self.insets[len(box.extent) - 1])
