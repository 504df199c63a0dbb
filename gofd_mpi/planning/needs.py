"""What a basis asks of the planner."""

from dataclasses import dataclass

from gofd_mpi.operators.base import Operator


@dataclass(frozen=True)
class Needs:
    """All that planning knows of a basis and its operator.

    No plan may depend on the operator's order, or u would jump where the plan changes.

    Attributes
    ----------
    inset : float
        The distance, in spacings, from the domain's box to the grid's first and last planes.
    rotates_grid : bool
        Whether the grid should avoid being parallel to the domain's faces.
    shares_unknowns : bool
        Whether a vertex that the grid does not resolve may take a neighbour's unknown.
    widens_ramps : bool
        Whether the levels' ramps must widen on fine meshes. A basis whose own error at the boundary
        is of first order would gain nothing.
    bytes_per_sample : int
        What the basis adds to the peak memory.
    """

    operator: Operator
    inset: float = 1.0
    rotates_grid: bool = False
    shares_unknowns: bool = False
    widens_ramps: bool = False
    bytes_per_sample: int = 0
