"""Slabs and pencils: their choice, their cuts, and the product and the solves on them."""

import numpy as np
import pytest
from graded import towards
from hypothesis import given
from hypothesis import strategies as st
from mpi4py_fft import PFFT, newDistArray

import gofd_mpi as gofd
from gofd_mpi.lattice.decomposition import Decomposition, useful_ranks
from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.lattice.operator import UniformOperator
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.runtime import MPI


def all_tiles(comm, shape):
    """Yield even and uneven tiles for each way to arrange the ranks."""
    grid = Grid(Box(np.zeros(3), np.array(shape) + 1.0, np.eye(3)), 1.0)
    points = np.random.default_rng(comm.rank).random((200, 3)) ** 3 * shape - 0.7
    rows = [n for n in range(1, comm.size + 1) if comm.size % n == 0]
    for way in (None, *(Decomposition("pencil", n, comm.size // n) for n in rows)):
        yield (even := Tiles(comm, grid, way))
        yield even.balanced(points, np.ones(len(points)))


def plain_product(kernel, values):
    """Convolve by mpi4py-fft's own PFFT, on twice the grid."""
    fft = PFFT(
        MPI.COMM_SELF, [2 * n for n in values.shape], dtype=float, planner_effort="FFTW_ESTIMATE"
    )
    array = newDistArray(fft, False)
    even = np.pad(kernel, [(0, 1)] * 3)
    array[:] = np.pad(even, [(0, n - 1) for n in values.shape], "reflect")
    spectrum = fft.forward(array, normalize=False).copy()
    array[:] = np.pad(values, [(0, n) for n in values.shape])
    product = fft.backward(fft.forward(array) * spectrum)
    return product[tuple(map(slice, values.shape))].copy()


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(13, 9, 7), (8, 11, 5), (3, 2, 2)], ids=str)
@pytest.mark.parametrize("name", ["exact", "spectral"])
def test_the_product_is_that_of_plain_pfft(comm, shape, name):
    rng, kernel = np.random.default_rng(0), Kernel(name)
    chosen = rng.random(shape) < 0.7
    values = rng.normal(size=shape) * chosen
    expected = plain_product(kernel.slab(Riesz(0.6), shape, MPI.COMM_SELF), values)
    for tiles in all_tiles(comm, shape):
        own = tuple(map(slice, *tiles.window))
        with RunContext(comm) as context:
            operator = UniformOperator(context, tiles, chosen[own], Riesz(0.6), kernel)
            product = operator.apply(values[own][chosen[own]])
            context.faults.raise_any()
        assert np.allclose(product, expected[own][chosen[own]], rtol=0, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(13, 9, 7), (2, 3, 1)], ids=str)
def test_halos_come_from_the_neighbours_and_go_back(comm, shape):
    whole = np.random.default_rng(0).random(shape)
    for tiles in all_tiles(comm, shape):
        own, (first, stop) = whole[tuple(map(slice, *tiles.window))], tiles.window
        assert global_sum(comm, own.size) == whole.size
        assert (tiles.owners(tiles.window.indices()) == comm.rank).all()
        padded = tiles.with_halo(own, 2, 0)
        assert np.array_equal(padded, np.pad(whole, 2)[tuple(map(slice, first, stop + 4))])
        other = np.random.default_rng(comm.rank).random(padded.shape)
        sums = global_sum(
            comm, [(padded * other).sum(), (own * tiles.without_halo(other, 2)).sum()]
        )
        assert sums[0] == pytest.approx(sums[1], rel=1e-13, abs=0)


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=3), st.integers(1, 2000))
def test_every_choice_uses_all_ranks(shape, ranks):
    for name in ("auto", "slab", "pencil"):
        chosen = Decomposition.choose(name, shape, ranks)
        assert chosen.rows * chosen.columns == ranks
        assert name == "auto" or chosen.name == (name if len(shape) == 3 else "slab")
        largest = chosen.window(shape, 0).size / np.prod(shape)
        assert chosen.largest_share(shape) == pytest.approx(largest, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("shape", "ranks", "expected"),
    [
        ((124, 124, 124), 2, ("slab", 2, 1)),
        ((70, 70, 70), 12, ("slab", 12, 1)),
        ((2048, 2048, 2048), 16384, ("pencil", 128, 128)),
        ((869, 695, 3), 4, ("pencil", 4, 1)),
        ((100, 100), 400, ("slab", 400, 1)),
    ],
)
def test_slabs_are_kept_until_they_get_thin(shape, ranks, expected):
    assert Decomposition.choose("auto", shape, ranks) == expected


def test_pencils_make_more_ranks_useful_than_there_are_planes():
    assert useful_ranks("slab", (512,) * 3) == 512 < useful_ranks("auto", (512,) * 3) < 512**2
    assert useful_ranks("auto", (4096, 4096)) == useful_ranks("slab", (4096, 4096)) < 4096
    assert useful_ranks("auto", (10**7,)) == 1


def ball(comm):
    return gofd.shapes.ball(0.3, comm=comm)


CASES = {
    "default": lambda m, **o: gofd.solve(ball(m), 0.75, "1 + x", c="9*y^2", **o),
    "linear": lambda m, **o: gofd.solve(gofd.shapes.cube(0.4, comm=m), 0.5, basis="linear", **o),
    "paper": lambda m, **o: gofd.solve(
        ball(m),
        0.3,
        kernel="nufft",
        kernel_points=48,
        preconditioner="circulant-truncated",
        **o,
    ),
    "sparse": lambda m, **o: gofd.solve(ball(m), 0.5, preconditioner="sparse", **o),
    "grid space": lambda m, **o: gofd.solve(
        ball(m), 0.5, spacing=0.3, sources=[((0.1, 0, 0), 1)], **o
    ),
    "exterior": lambda m, **o: gofd.solve(
        ball(m), 0.5, exterior="x", exterior_radius=1.5, spacing=0.15, **o
    ),
    "levels": lambda m, **o: gofd.solve(gofd.Mesh(*towards((0, 0, 1), 0.5, 16), comm=m), 0.5, **o),
    "nonlinear": lambda m, **o: gofd.solve(ball(m), 0.5, nonlinear="u^3", **o),
    "obstacle": lambda m, **o: gofd.solve(ball(m), 0.5, 0, obstacle="0.3 - r^2", **o),
    "heat": lambda m, **o: gofd.heat(ball(m), 0.5, "1 - r^2", 0.02, dt=0.01, **o),
    "eigen": lambda m, **o: gofd.eigen(ball(m), 0.5, 1, rtol=1e-6, **o),
}


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c in ("exterior", "levels"))) for c in CASES],
)
def test_pencils_give_the_answer_of_one_slab(comm, case):
    alone = CASES[case](MPI.COMM_SELF).report
    together = CASES[case](comm, decomposition="pencil").report
    assert (alone.decomposition, together.decomposition) == ("slab", "pencil")
    assert (together.levels > 1, together.space) == (case == "levels", alone.space)
    assert together.integral == pytest.approx(
        alone.integral, rel=1e-6 if case == "eigen" else 1e-8, abs=0
    )
    if case != "sparse":  # Each rank factors its own block.
        assert together.iterations == alone.iterations


@pytest.mark.mpi
@pytest.mark.parametrize("decomposition", ["slab", "pencil"])
def test_the_ranks_share_the_unknowns_of_a_ball(decomposition):
    report = gofd.solve(gofd.shapes.ball(0.15), 0.5, decomposition=decomposition).report
    assert report.imbalance["unknowns"] < 1.12


def test_only_a_3d_grid_has_pencils():
    report = gofd.solve(gofd.shapes.disk(0.3), 0.5, decomposition="pencil").report
    assert report.decomposition == "slab"
    assert "only one in 3D has pencils" in report.notices[-1]
    with pytest.raises(gofd.InputError, match="decomposition"):
        gofd.solve(gofd.shapes.disk(0.3), 0.5, decomposition="brick")
