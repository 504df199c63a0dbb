"""An estimate of a relative error, with the cells in which it arises and how fast it falls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.runtime import MPI

#: The method is of second order at best, so a halving leaves at least this part of an error.
MIN_CONTRACTION = 1 / 4
# The sum of an estimate's parts is multiplied by this. It was fitted on the half "fit" of
# scripts/benchmark_tolerance.py. Less risks a miss, and more wastes vertices.
_MARGIN = 1.4


@collective
def shares(comm: MPI.Comm, amounts: np.ndarray) -> np.ndarray:
    """Return amounts as fractions of their sum over all ranks."""
    return amounts / (global_sum(comm, amounts.sum()) or 1)


class Part(NamedTuple):
    """One kind of error, by the cells of a round's coarse mesh.

    Attributes
    ----------
    amounts : (cells,) array
        They sum to the error if it is coherent, as what spreads from the cells is. Errors that stay
        in their cells are orthogonal, and their amounts sum to the square.
    contractions : (cells,) array or float
        The factor by which halving a cell multiplies its amount.
    """

    amounts: np.ndarray
    contractions: np.ndarray | float

    @classmethod
    def extrapolated(cls, changes: np.ndarray, contractions: np.ndarray) -> "Part":
        """Return what is left after these changes: the geometric series change · (q + q² + …)."""
        return cls(changes * contractions / (1 - contractions), contractions)

    @classmethod
    def sum(cls, parts: Sequence["Part"], factor: float = 1.0) -> "Part":
        """Return a multiple of the sum of parts that are all coherent, or all orthogonal."""
        before = np.sum([amounts for amounts, _ in parts], axis=0)
        after = np.sum([amounts * q for amounts, q in parts], axis=0)
        return cls(factor * before, after / np.where(before > 0, before, 1))


class Floor(NamedTuple):
    """An error that no refinement lowers, and its cause as the end of a warning."""

    error: float
    cause: str


class Estimate(NamedTuple):
    """The relative error of a round's fine result.

    Attributes
    ----------
    reducible : float
        The error that refinement can lower, which is √(Σ orthogonal + (Σ coherent)²).
    """

    reducible: float
    orthogonal: Part
    coherent: Part
    floor: Floor

    @property
    def error(self) -> float:
        return self.reducible + self.floor.error

    @classmethod
    @collective
    def of(
        cls,
        comm: MPI.Comm,
        orthogonal: Sequence[Part],
        coherent: Sequence[Part],
        bound: Part,
        floors: Sequence[Floor],
    ) -> "Estimate":
        """Add up the parts with a margin, and without one the coherent `bound`, in quadrature."""
        total = global_sum(comm, bound.amounts.sum())
        squared_bound = Part(total * bound.amounts, bound.contractions**2)
        squares = Part.sum([Part.sum(orthogonal, _MARGIN**2), squared_bound])
        errors = Part.sum(coherent, _MARGIN)
        floor = Floor(sum(floor.error for floor in floors), max(floors).cause)
        return cls(_norm(comm, squares, errors), squares, errors, floor)

    @classmethod
    @collective
    def largest(cls, comm: MPI.Comm, estimates: Sequence["Estimate"]) -> "Estimate":
        """Return the largest of several errors, which arises wherever any of them does."""
        worst = max(estimates, key=lambda estimate: estimate.error)
        squares = [estimate.orthogonal for estimate in estimates]
        errors = [estimate.coherent for estimate in estimates]
        scale = worst.reducible / (_norm(comm, Part.sum(squares), Part.sum(errors)) or 1)
        return worst._replace(
            orthogonal=Part.sum(squares, scale**2), coherent=Part.sum(errors, scale)
        )


def _norm(comm: MPI.Comm, orthogonal: Part, coherent: Part) -> float:
    square, error = global_sum(comm, [orthogonal.amounts.sum(), coherent.amounts.sum()])
    return math.sqrt(square + error**2)
