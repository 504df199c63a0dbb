"""What the rest of the package may ask of a nonlocal operator."""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

import numpy as np

from gofd_mpi.operators.closed_forms import Formula

Numbers = TypeVar("Numbers", float, np.ndarray, np.ndarray | float)


class Operator(ABC):
    """A translation-invariant operator, A u(x) = ∫ (u(x) − u(y)) K(|x − y|) dy."""

    @property
    @abstractmethod
    def order(self) -> float:
        """The α for which the symbol grows like |ξ|^α."""

    @property
    @abstractmethod
    def boundary_exponent(self) -> float:
        """The β for which a solution vanishes like dist^β at a smooth boundary."""

    @property
    @abstractmethod
    def constants(self) -> dict[str, float]:
        """The parameters that users' expressions may name."""

    @abstractmethod
    def symbol(self, squared_frequency: Numbers) -> Numbers:
        """Return the eigenvalue m(|ξ|²) of the plane wave exp(i ξ·x)."""

    @abstractmethod
    def rate(self, length: Numbers) -> Numbers:
        """Return m(1 / length²), the rate at which a feature of this size decays."""

    @abstractmethod
    def log_wave_number(self, rate: float) -> float:
        """Return ln |ξ| for the wave with the eigenvalue `rate`. |ξ| itself might overflow."""

    @abstractmethod
    def far_field(self, distance: np.ndarray, unit: float, dim: int) -> np.ndarray:
        """Return unit^d K(unit · distance), the kernel's mass in one cell of a lattice."""

    @abstractmethod
    def min_eigenvalue(self, measure: float, dim: int) -> float:
        """Return a lower bound on the eigenvalues of every domain of this measure."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Return what reports and checkpoints store to tell this operator from all others."""

    def ball_solution(self, dim: int, f: float) -> Formula | None:
        """Return the solution of A u = f on the unit ball, if it has a closed form."""
        return None
