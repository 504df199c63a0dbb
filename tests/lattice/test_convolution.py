import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gofd_mpi.lattice import convolution as module
from gofd_mpi.lattice.convolution import Convolution, periods_for, toeplitz_periods
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.lattice.transforms import fast_length, quickest_length
from gofd_mpi.lattice.workspace import Workspace
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import Faults
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.mpi


def decompositions(comm, dim):
    yield Decomposition.slabs(comm.size)
    for rows in range(1, comm.size + 1):
        if dim == 3 and comm.size % rows == 0:
            yield Decomposition("pencil", rows, comm.size // rows)


def dense_matrix(kernel, periods, is_circulant):
    indices = np.indices(kernel.shape).reshape(kernel.ndim, -1, 1)
    distances, signs = abs(indices - indices.transpose(0, 2, 1)), 1
    if periods:
        if kernel.ndim > 1 and not is_circulant:
            signs = np.sign(periods[-1] - 2 * distances[-1])
        distances = np.minimum(distances, np.reshape(periods, (-1, 1, 1)) - distances)
    return signs * kernel[tuple(distances)]


def compare_with_dense(comm, kernel, periods=None, is_rough=False, is_circulant=False, size=1.0):
    shape = kernel.shape
    rng = np.random.default_rng(sum(shape))
    chosen = rng.random(shape) < 0.8
    chosen[1:4] = False  # Whole batches of lines then miss the domain.
    values, mask = size * rng.normal(size=shape) * chosen, rng.random(shape)
    matrix = dense_matrix(kernel, periods, is_circulant)
    plain = (matrix @ values.ravel()).reshape(shape)
    masked = values + mask * (matrix @ (mask * values).ravel()).reshape(shape)
    tolerance = size * abs(kernel).max() * (2e-5 if is_rough else 1e-12)

    for decomposition in decompositions(comm, len(shape)):
        own, faults = tuple(map(slice, *decomposition.window(shape, comm.rank))), Faults(comm)
        inside = chosen[own]
        space = Workspace(comm, shape, decomposition, inside, faults)
        convolution = Convolution(space, periods or toeplitz_periods(shape), is_circulant)
        space.is_rough = is_rough
        multiplier = convolution.multiplier(convolution.spectrum_of(kernel[own].copy()))
        # The second product would also show padding that the first had spoiled.
        for expected, more in ((plain, ()), (masked, (mask[own][inside], True))):
            local = values[own][inside]
            convolution.apply(multiplier, local, local, *more)
            faults.raise_any()
            assert np.allclose(local, expected[own][inside], rtol=0, atol=tolerance)
        convolution.close()
        space.close()


SHAPES = [(1,), (2,), (37,), (64,), (9, 9), (16, 16), (23, 6), (2, 11), (7, 1)]
SHAPES += [(7, 7, 7), (8, 8, 8), (13, 6, 9), (2, 1, 5), (5, 4, 1)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("batch_bytes", [2**17, 640])
def test_product_is_the_dense_toeplitz_product(comm, shape, batch_bytes, monkeypatch):
    for name in ("_BATCH_BYTES", "_BLOCK_BYTES", "_ROUND_BYTES"):
        monkeypatch.setattr(module, name, batch_bytes)
    monkeypatch.setattr(module, "_MIN_STRETCH", 48)
    compare_with_dense(comm, Kernel().slab(Riesz(0.6), shape, MPI.COMM_SELF))


@given(st.lists(st.integers(1, 10), min_size=1, max_size=3))
def test_any_even_kernel_on_any_grid(shape):
    compare_with_dense(MPI.COMM_WORLD, np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("shape", [(12,), (9, 6), (7, 6, 5)], ids=str)
def test_short_periods_give_the_circulant_product(comm, shape):
    periods = [fast_length(count) for count in shape]
    compare_with_dense(
        comm, np.random.default_rng(1).normal(size=shape), periods, is_circulant=True
    )


@pytest.mark.parametrize("shape", [(12,), (9, 6), (8, 7), (7, 6, 5), (6, 5, 12)], ids=str)
def test_short_periods_are_antiperiodic_along_the_last_axis(comm, shape):
    compare_with_dense(comm, np.random.default_rng(1).normal(size=shape), periods_for(shape))


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("shape", [(37,), (11, 6), (7, 6, 5)], ids=str)
def test_single_precision_has_the_range_of_double(comm, shape, size):
    kernel = 1e60 * Kernel().slab(Riesz(0.6), shape, MPI.COMM_SELF)
    compare_with_dense(comm, kernel, is_rough=True, size=size)


def test_measured_plans_give_the_same_product(comm, monkeypatch):
    monkeypatch.setattr(module, "_MIN_MEASURED", 0)
    compare_with_dense(comm, Kernel().slab(Riesz(0.6), (7, 5, 4), MPI.COMM_SELF))


@given(st.integers(2, 10**6))
def test_fast_lengths_are_even_and_close(least):
    assert fast_length(least) % 2 == 0
    assert least <= fast_length(least) <= 1.17 * least + 1
    assert least <= quickest_length(least) <= 1.34 * least + 1
