"""The weight w in a function u = lift + w v, which builds in u's behaviour at the boundary."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gofd_mpi.compiled.quadrature import positive_power

#: Piecewise linear fields by name, with their values at the vertices or at any other points.
Fields = Mapping[str, np.ndarray]

#: The field that holds δ, a smooth stand-in for the distance to the boundary. Saved files name it.
DELTA = "delta"


@dataclass(frozen=True)
class Weight:
    """The weight w = δ^exponent, where δ is piecewise linear. For the exponent 0 it needs no δ.

    Each method reads δ from `fields`, and so works wherever those have been interpolated.
    """

    exponent: float = 0.0

    @classmethod
    def of_saved(cls, fields: Fields, exponent: float) -> "Weight":
        """Return the weight of a saved function, which stores an exponent even without a δ."""
        return cls(exponent if DELTA in fields else 0.0)

    @property
    def is_one(self) -> bool:
        return self.exponent == 0

    def own_fields(self, fields: Fields) -> dict[str, np.ndarray]:
        """Return those of the fields that the weight is made of."""
        return {} if self.is_one else {DELTA: fields[DELTA]}

    def base(self, fields: Fields, vertices: np.ndarray) -> np.ndarray:
        """Return δ at these vertices, for rules that raise it to `exponent` themselves."""
        return np.ones(vertices.shape) if self.is_one else fields[DELTA][vertices]

    def at(self, fields: Fields) -> np.ndarray | float:
        """Return w."""
        return 1.0 if self.is_one else positive_power(fields[DELTA], self.exponent)

    def gradient_times(self, v: np.ndarray, fields: Fields, slopes: Fields) -> np.ndarray | float:
        """Return v ∇w, given the fields' gradients. On the boundary it is infinite or 0."""
        if self.is_one:
            return 0.0
        factor = self.exponent * v * slopes[DELTA]
        with np.errstate(all="ignore"):
            gradient = factor * np.maximum(fields[DELTA], 0) ** (self.exponent - 1)
        return np.where(factor == 0, 0, gradient)
