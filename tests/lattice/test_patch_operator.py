"""A box's transfers and filters, against polynomials and plain FFTs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gofd_mpi.lattice.grid import Window
from gofd_mpi.lattice.patch_operator import Filter, PatchOperator, laplacian_symbol


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 9)), min_size=1, max_size=3))
def test_prolongation_is_exact_on_cubics_and_restriction_is_its_transpose(axes):
    first, counts = np.transpose(axes)
    patch, rng = PatchOperator(Window(first, first + counts)), np.random.default_rng(0)
    roots = rng.normal(size=(3, 1, len(axes)))

    def cubic(window, spacing):
        return (spacing * window.indices() - roots).prod(axis=(0, 2)).reshape(window.shape)

    expected, on_footprint = cubic(patch.window, 0.1), cubic(patch.footprint, 0.2)
    size = abs(on_footprint).max()
    assert np.allclose(patch.prolong(on_footprint), expected, rtol=0, atol=1e-13 * size)
    fine, coarse = rng.random(patch.window.shape), rng.random(patch.footprint.shape)
    assert np.vdot(fine, patch.prolong(coarse)) == pytest.approx(
        2 ** len(axes) * np.vdot(patch.restrict(fine), coarse), rel=1e-13, abs=0
    )


# The last two are large enough to be filtered in slabs.
@pytest.mark.parametrize("shape", [(9,), (7, 4), (3, 6, 5), (798, 718), (88, 78, 94)], ids=str)
def test_the_filter_of_the_laplacian_is_its_stencil(shape):
    values = np.random.default_rng(0).random(shape)
    padded = np.pad(values, 1)
    neighbours = sum(np.roll(padded, k, axis) for axis in range(len(shape)) for k in (-1, 1))
    expected = 2 * len(shape) * values - neighbours[(slice(1, -1),) * len(shape)]
    found = Filter.of_symbol(laplacian_symbol, tuple(n + 2 for n in shape))(values)
    assert np.allclose(found, expected, rtol=0, atol=1e-13)
