import math
import tracemalloc

import numpy as np
import pytest
from launching import run_python

from gofd_mpi.api.kernel import stiffness
from gofd_mpi.errors import InputError, ResourceError
from gofd_mpi.lattice.kernels import KERNELS, Kernel, axis_points
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import share
from gofd_mpi.parallel.runtime import MPI

SHAPES = [
    (1,),
    (2,),
    (601,),
    (1, 1),
    (2, 9),
    (9, 2),
    (300, 7),
    (1, 2, 1),
    (8, 5, 6),
    (5, 8, 2),
    (2, 5, 7),
]


def with_points(name, points):
    return Kernel(name, Kernel(name).points_for([1]) and points)


@pytest.mark.mpi
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_slabs_are_rows_of_the_whole(comm, name, shape):
    kernel, rows = with_points(name, max(shape) + 1), share(shape[0], comm)
    values = kernel.slab(Riesz(0.3), shape, comm)
    assert values.shape == (len(rows), *shape[1:]) and values.flags.c_contiguous
    whole = stiffness(0.3, shape, name, kernel.points)
    np.testing.assert_allclose(values, whole[rows.start : rows.stop], rtol=0, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("name", KERNELS)
def test_one_rank_can_ask_for_the_stiffness_alone(comm, name):
    if comm.rank == comm.size - 1:
        assert stiffness(0.5, np.array([3, 2]), name).shape == (3, 2)


@pytest.mark.parametrize("name", ["fft", "nufft"])
@pytest.mark.parametrize("shape", [(200,), (20, 24), (200, 3), (3, 100, 2), (7, 8, 9)], ids=str)
def test_the_default_points_leave_the_solution_as_it_is(name, shape):
    offsets = np.indices(shape).reshape(len(shape), -1)
    distances = tuple(abs(offsets[:, :, None] - offsets[:, None]))
    exact, sampled = (
        np.linalg.solve(stiffness(0.25, shape, kernel)[distances], np.ones(math.prod(shape)))
        for kernel in ("exact", name)
    )
    # nufft leaves an error of about Σ n_i / M², which in 3D is dear to lower.
    tolerance = 1e-3 if (name, len(shape)) == ("nufft", 3) else 2e-4
    np.testing.assert_allclose(sampled, exact, rtol=tolerance)


@pytest.mark.parametrize("name", ["fft", "nufft", "modified-spectral"])
@pytest.mark.parametrize("shape", [(10**6,), (20000, 12), (8, 5000, 8), (2048, 2000), (163,) * 3])
def test_the_default_points_follow_the_grid(name, shape):
    points = axis_points(name, None, shape)
    assert Kernel(name).points_for(shape) == max(points)
    assert all(m >= 2 * n for m, n in zip(points, shape, strict=True))
    assert math.prod(points) <= 2 * max(2**27, 64 * math.prod(shape))


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("shape", [(5000,), (500, 600), (3000, 10), (100, 110, 90)], ids=str)
def test_the_memory_estimate_covers_the_arrays(name, shape):
    kernel = with_points(name, max(shape) + 200)
    estimate = kernel.peak_bytes(shape, 1)
    tracemalloc.start()
    kernel.slab(Riesz(0.5), shape, MPI.COMM_SELF)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= estimate <= 5 * peak + 2**27


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"s": 1}, "s must lie"),
        ({"shape": ()}, "1, 2 or 3 entries"),
        ({"shape": (2, 2, 2, 2)}, "1, 2 or 3 entries"),
        ({"shape": (3, 0)}, "shape must be a whole number"),
        ({"shape": 2.5}, "shape must be a whole number"),
        ({"shape": "4x4"}, "not '4x4'"),
        ({"kernel": "FFT"}, "one of exact, fft, nufft, spectral, modified-spectral"),
        ({"kernel_points": 64}, "not to exact"),
        ({"kernel": "spectral", "kernel_points": 64}, "not to spectral"),
        ({"kernel": "fft", "kernel_points": 64.0}, "kernel_points must be a whole number"),
        ({"kernel": "nufft", "kernel_points": 8}, "at least 9"),
        ({"gauss_points": 0}, "gauss_points must be a whole number"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        stiffness(**{"s": 0.5, "shape": (4, 9), **arguments})


@pytest.mark.parametrize("name", KERNELS)
def test_what_cannot_fit_is_refused(name):
    with pytest.raises(ResourceError, match="smaller shape"):
        stiffness(0.5, (10**6,) * 3, name)


def test_choosing_a_kernel_is_light():
    code = "import sys, gofd_mpi.lattice.kernels; print({'numpy', 'mpi4py'} & set(sys.modules))"
    assert run_python("-c", code).stdout == "set()\n"
