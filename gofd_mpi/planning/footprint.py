"""What a problem adds to the memory of a linear solve with a constant source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Footprint:
    """Bytes beyond those of the discretisation and its linear solver. Footprints add up.

    Attributes
    ----------
    fixed : float
        What each rank holds whatever the mesh, such as a library.
    per_sample, per_unknown, per_cell : float
        What the ranks share.
    has_wide_grid : bool
        Whether the operator is also applied on the wider grid of `lattice.exterior`.
    causes : tuple of str
        What a refusal names as the reasons for these bytes.
    """

    fixed: float = 0.0
    per_sample: float = 0.0
    per_unknown: float = 0.0
    per_cell: float = 0.0
    has_wide_grid: bool = False
    causes: tuple[str, ...] = ()

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(
            self.fixed + other.fixed,
            self.per_sample + other.per_sample,
            self.per_unknown + other.per_unknown,
            self.per_cell + other.per_cell,
            self.has_wide_grid or other.has_wide_grid,
            self.causes + other.causes,
        )


#: The footprint of a linear solve with a constant source.
PLAIN = Footprint()
