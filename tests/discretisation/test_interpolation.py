from contextlib import closing

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from meshes import random_simplices
from scipy.spatial import ConvexHull
from scipy.special import gamma, zeta

import gofd_mpi as gofd
from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.gram import gram_matrix
from gofd_mpi.discretisation.laplace import torsion
from gofd_mpi.discretisation.location import hat_matrix
from gofd_mpi.discretisation.mesh_space import MeshSpace
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.weighted import hurwitz_zeta
from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.algebra import aij
from gofd_mpi.parallel.collective import global_quantile, global_sum, share
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.mpi


def ghosted(local, grid):
    return GhostedMesh(RunContext(local.comm), local, Tiles(local.comm, grid))


def samples_of(mesh):
    return Samples(mesh, Overlay(mesh.grid), Basis(Riesz(0.5)))


def on_slabs(mesh, spacing):
    local = mesh._local_mesh
    return ghosted(local, Grid(Box.around(local.comm, local.points, np.eye(mesh.dim)), spacing))


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
@pytest.mark.parametrize("steps", [2, 4, 12])
def test_points_on_facets_and_slab_borders_are_found_once(comm, shape, steps):
    mesh = on_slabs(getattr(gofd.shapes, shape)(h=0.5), 2 / steps)
    samples = samples_of(mesh)
    assert samples.blocks[0].chosen.all()
    assert global_sum(comm, samples.count) == (steps - 1) ** mesh.local.dim
    assert np.allclose(samples.hats @ mesh.local.points, samples.positions(), rtol=0, atol=1e-13)
    assert np.allclose(samples.hats.sum(axis=1), 1, rtol=0, atol=1e-13)


@given(st.integers(2, 3), st.integers(0, 10**6), st.floats(0.04, 0.2))
@example(3, 143479, 0.045221979343751925)
def test_grid_points_are_those_that_qhull_finds(dim, seed, spacing):
    points, cells = random_simplices(dim, 15, seed)
    mesh = on_slabs(gofd.Mesh(points, cells), spacing)
    mesh = ghosted(split_pinned(mesh.without_ghost_cells()), mesh.grid)
    samples, grid = samples_of(mesh), mesh.grid
    everywhere = grid.to_space(mesh.layout.indices(np.ones_like(samples.blocks[0].chosen)))
    faces = ConvexHull(points).equations
    depths = -(everywhere @ faces[:, :-1].T + faces[:, -1]).max(axis=1)
    # A point within 1e-5 of its cell's height from the boundary counts as lying on it.
    clear = (depths <= 0) | (depths > 1e-5)
    assert np.array_equal(samples.blocks[0].chosen.ravel()[clear], depths[clear] > 0)
    assert np.allclose(samples.hats @ mesh.local.points, samples.positions(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_the_distributed_matrix_reproduces_linear_functions(shape):
    whole = getattr(gofd.shapes, shape)(h=0.25)
    mesh = on_slabs(whole, 0.125)
    with closing(MeshSpace(samples_of(mesh), whole.num_vertices)) as space:
        assert "aij" in space.matrix.getType()
        slope = np.arange(1.0, mesh.dim + 1)
        x = space.keep(space.vector())
        interior = ~mesh.local.on_boundary[: mesh.owned]
        x.array[:] = 1 + mesh.local.points[: mesh.owned][interior] @ slope
        y = space.interpolate(x)
        positions = space.samples.positions()
        # In the outer cells the function falls to the boundary's 0.
        inner = abs(positions).max(axis=1, initial=0) < 0.751
        assert np.allclose(y[inner], 1 + positions[inner] @ slope, rtol=0, atol=1e-13)


@given(st.integers(0, 10**6))
def test_gram_matrix_is_petscs_product(seed):
    comm, rng = MPI.COMM_WORLD, np.random.default_rng([seed, MPI.COMM_WORLD.rank])
    owned = int(rng.integers(0, 5)) + (comm.rank == 0)
    columns = rng.integers(-1, comm.allreduce(owned), 9)
    vertices = rng.integers(0, 9, (rng.integers(0, 7), rng.integers(2, 5)), np.int32)
    values = rng.random(vertices.shape) * rng.integers(0, 2, vertices.shape)
    gram = gram_matrix(comm, (vertices, values), 0.5, columns, owned)
    matrix = aij(comm, hat_matrix(vertices, values, 9), columns, owned)
    (x, y), (_, expected), product = matrix.createVecs(), gram.createVecs(), gram.createVecLeft()
    x.array[:] = rng.random(owned)
    matrix.mult(x, y)
    matrix.multTranspose(y, expected)
    gram.mult(x, product)
    assert np.allclose(product.array_r, 0.5 * expected.array_r, rtol=1e-13, atol=0)


@pytest.mark.parametrize(("shape", "h"), [("interval", 0.004), ("disk", 0.05), ("ball", 0.1)])
def test_torsion_function_of_the_ball(shape, h):
    mesh = on_slabs(getattr(gofd.shapes, shape)(h), h / 2)
    exact = (1 - (mesh.local.points**2).sum(axis=1)) / (2 * mesh.local.dim)
    assert np.allclose(torsion(mesh), exact, rtol=0, atol=h**2 / 2)


@pytest.mark.parametrize("s", [0.01, 0.25, 0.5, 0.99])
def test_zeta_function(s):
    riemann = -2 * (2 * np.pi) ** (-s - 1) * np.sin(np.pi * s / 2) * gamma(1 + s) * zeta(1 + s)
    values = hurwitz_zeta(-s, np.array([1, 1.5, 2]))
    assert values == pytest.approx([riemann, (2**-s - 1) * riemann - 0.5**s, riemann - 1], abs=2e-6)


@pytest.mark.parametrize("spacing", [0.9, 0.2])
def test_halo_holds_the_neighbouring_planes(comm, spacing):
    grid = Grid(Box(np.zeros(2), np.array([2.0, 1.0]), np.eye(2)), spacing)
    whole, planes = np.arange(grid.size).reshape(grid.shape), share(grid.shape[0], comm)
    padded = Tiles(comm, grid).with_halo(whole[planes.start : planes.stop], 3, -1)
    expected = np.pad(whole, 3, constant_values=-1)[planes.start : planes.stop + 6]
    assert np.array_equal(padded, expected)


@pytest.mark.parametrize("fraction", [0, 0.02, 0.5])
def test_distributed_quantile(comm, fraction):
    values = np.random.default_rng(3).lognormal(size=5000)
    found = global_quantile(comm, values[comm.rank :: comm.size], fraction)
    assert found == pytest.approx(np.quantile(values, fraction), rel=0.03)
