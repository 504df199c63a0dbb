"""The kernel of nested levels, against the transform of its symbol and against |ξ|^(2s)."""

import numpy as np
import pytest
from scipy import fft

from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.lattice.kernels.fourth_order import FourthOrderKernel, symbol
from gofd_mpi.lattice.patch_operator import laplacian_symbol
from gofd_mpi.operators.fractional import Riesz


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize("starts", [(0,), (3,), (0, 0), (1, 2), (2, 0, 0)], ids=str)
def test_the_entries_are_the_coefficients_of_the_symbol(starts, s):
    # The difference from the exact kernel decays quickly, so a short transform gives it.
    dim = len(starts)
    frequencies = list(np.ix_(*[np.linspace(0, np.pi, {1: 513, 2: 129, 3: 49}[dim])] * dim))
    expected = fft.idctn(symbol(Riesz(s), frequencies) - laplacian_symbol(frequencies) ** s, 1)
    offsets = [range(start, start + 5) for start in starts]
    found = FourthOrderKernel().block(Riesz(s), offsets, 8) - Kernel().block(Riesz(s), offsets, 8)
    assert abs(found - expected[np.ix_(*offsets)]).max() < 1e-9


def test_the_symbol_is_of_fourth_order():
    xi = np.outer([1, 0.6, 0.3], [0.1, 0.05])
    errors = symbol(Riesz(0.7), list(xi)) / np.linalg.norm(xi, axis=0) ** 1.4 - 1
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.01, abs=0)
