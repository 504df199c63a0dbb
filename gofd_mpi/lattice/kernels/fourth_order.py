"""The kernel of nested levels, whose symbol is |ξ|^(2s) to fourth order.

With t_i = 4 sin²(ξ_i/2) and λ = Σ t_i, the symbol is λ^s (1 + s Σ t_i² / (12 λ)). A box cuts off
the difference of two levels' operators, and the cut-off errs in proportion to that difference on
long waves. With the usual symbol λ^s it would be of second order, and ramps would have to be
several times wider.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.operators.base import Operator


def symbol(operator: Operator, frequencies: list[np.ndarray]) -> np.ndarray:
    """Return the symbol on the lattice of unit spacing, at frequencies that broadcast together."""
    along_axes = [4 * np.sin(xi / 2) ** 2 for xi in frequencies]
    laplacian = sum(along_axes, np.zeros(1))
    values = sum((operator.order / 24 * t**2 for t in along_axes), np.zeros(1))
    np.divide(values, laplacian, out=values, where=laplacian > 0)
    values += 1
    values *= operator.symbol(laplacian)
    return values


@dataclass(frozen=True)
class FourthOrderKernel(Kernel):
    """The Fourier coefficients of `symbol`, which follow from the exact kernel T of λ^s.

    Differentiating λ^(s+1) twice in ξ expresses s Σ t_i² λ^(s−1) by λ^s and its slope. That gives

        T_p + (4 s T_p + Σ_i ((1 + p_i) T_(p + e_i) + (1 − p_i) T_(p − e_i))) / 12
    """

    def block(self, operator: Operator, offsets: Sequence[range], reach: int) -> np.ndarray:
        if not all(offsets):
            return np.empty([len(own) for own in offsets])
        wider = [range(max(own.start - 1, 0), own.stop + 1) for own in offsets]
        exact = super().block(operator, wider, reach + 1)
        exact = np.pad(exact, [(int(own.start == 0), 0) for own in offsets], "reflect")
        inner = [slice(1, -1)] * len(offsets)
        values = (1 + self.power_of(operator) / 3) * exact[tuple(inner)]
        for axis, own in enumerate(offsets):
            p = np.arange(own.start, own.stop).reshape(-1, *[1] * (len(offsets) - 1 - axis))
            for sign, shifted in (1, slice(2, None)), (-1, slice(-2)):
                values += (1 + sign * p) / 12 * exact[(*inner[:axis], shifted, *inner[axis + 1 :])]
        return values
