"""The integral fractional Laplacian."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gofd_mpi.operators.base import Numbers, Operator
from gofd_mpi.operators.closed_forms import Formula, ball_constant


@dataclass(frozen=True)
class Riesz(Operator):
    """(−Δ)^s for 0 < s < 1, with the symbol |ξ|^(2s) and the kernel c r^(−d−2s)."""

    s: float

    def __str__(self) -> str:
        return f"s = {self.s:g}"

    @property
    def order(self) -> float:
        return 2 * self.s

    @property
    def boundary_exponent(self) -> float:
        return self.s

    @property
    def constants(self) -> dict[str, float]:
        return {"s": self.s}

    def symbol(self, squared_frequency: Numbers) -> Numbers:
        return squared_frequency**self.s

    def rate(self, length: Numbers) -> Numbers:
        return length**-self.order

    def log_wave_number(self, rate: float) -> float:
        return math.log(rate) / self.order

    def far_field(self, distance: np.ndarray, unit: float, dim: int) -> np.ndarray:
        s = self.s
        c = 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * abs(math.gamma(-s)))
        return c * self.rate(unit) * distance ** (-dim - self.order)

    def min_eigenvalue(self, measure: float, dim: int) -> float:
        # By the Faber–Krahn inequality, the ball of this measure has the lowest eigenvalue. That is
        # at least 1 / max u, where u solves A u = 1 there.
        radius = (measure * math.gamma(dim / 2 + 1) / math.pi ** (dim / 2)) ** (1 / dim)
        peak = float(self.ball_solution(dim, 1.0)(np.zeros((1, dim)))[0])
        return self.rate(radius) / peak

    def identity(self) -> dict[str, Any]:
        return {"s": self.s}

    def ball_solution(self, dim: int, f: float) -> Formula:
        return ball_constant(dim, self.s, f)
