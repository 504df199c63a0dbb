"""A mesh as a file or a user gives it."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class RawMesh:
    """Points and cells of any kind, unchecked.

    Attributes
    ----------
    points : (n, 1 to 3) array
    blocks : list of (str, (m, k) array)
        Cells by type, with meshio's names and node order, indexing `points` from 0.
    fields : dict of (n,) arrays
        Scalar point data.
    notices : list of str
        What the reader did that the user should know.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
