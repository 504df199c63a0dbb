from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import gofd_mpi as gofd
from gofd_mpi.errors import InputError, MeshError
from gofd_mpi.mesh.bisection import bisect
from gofd_mpi.mesh.boundary.spheres import Spheres
from gofd_mpi.mesh.distribution import find_boundary
from gofd_mpi.mesh.geometry import qualities, signed_measures
from gofd_mpi.mesh.local import History, LocalMesh
from gofd_mpi.mesh.repair import Embedding
from gofd_mpi.parallel.runtime import MPI
from tests.meshes import random_simplices

SEEDS = st.integers(0, 10**6)


def of_arrays(points, cells):
    """A mesh on this rank alone, with every cell positively oriented."""
    dim, cells = points.shape[1], cells.copy()
    turned = signed_measures(points, cells) < 0
    cells[turned, :2] = cells[turned, 1::-1]
    embedding = Embedding(np.zeros(dim), np.eye(dim))
    return find_boundary(LocalMesh.of_arrays(MPI.COMM_SELF, points, cells, embedding))


def thin_shelled_ball(dim):
    """A ball with points so close beneath its sphere that some moves onto it would invert cells."""
    rng = np.random.default_rng(3)
    points = rng.normal(size=(25 * dim, dim))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points[len(points) // 2 :] *= 1 - 10 ** rng.uniform(-3, 0, (len(points) - len(points) // 2, 1))
    return replace(
        of_arrays(points, Delaunay(points).simplices), boundary=Spheres.unit(points.shape[1])
    )


def example(name):
    if name.startswith("random"):
        return of_arrays(*random_simplices(int(name[-1]), 30, 1))
    if name.startswith("shell"):
        return thin_shelled_ball(int(name[-1]))
    mesh = getattr(gofd.shapes, name)(h=0.5, comm=MPI.COMM_SELF)._local_mesh
    return replace(of_arrays(mesh.points, mesh.cells), boundary=mesh.boundary)


def around(mesh, vertex_id):
    return (mesh.ids[mesh.cells] == vertex_id).any(axis=1).astype(int)


def sorted_cells(cell_ids):
    return np.unique(np.sort(cell_ids, axis=1), axis=0)


def assert_conforming(mesh):
    """Each facet is in one or two cells, and those in one are exactly the exposed ones."""
    corners = range(mesh.dim + 1)
    facets = np.concatenate([np.sort(np.delete(mesh.cells, k, axis=1)) for k in corners])
    keys = np.ravel_multi_index(facets.T, (len(mesh.points),) * mesh.dim)
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    alone = counts[groups] == 1
    assert counts.max() <= 2
    assert np.array_equal(alone, np.concatenate([mesh.exposed >> k & 1 for k in corners]))
    assert np.array_equal(np.unique(facets[alone]), np.flatnonzero(mesh.on_boundary))
    assert np.array_equal(np.sort(mesh.ids[np.unique(mesh.cells)]), np.arange(mesh.id_bound))
    assert signed_measures(mesh.points, mesh.cells).min() > 0


@given(st.integers(1, 3), SEEDS)
def test_random_marks_are_met_by_a_conforming_mesh(dim, seed):
    rng = np.random.default_rng(seed)
    mesh, slope = of_arrays(*random_simplices(dim, 9, seed)), rng.normal(size=dim)
    mesh = mesh.with_fields(linear=mesh.points @ slope, noise=rng.random(len(mesh.points)))
    generations = rng.integers(0, 6, len(mesh.cells)) * (rng.random(len(mesh.cells)) < 0.4)
    fine = bisect(mesh, generations)

    assert_conforming(fine)
    assert fine.cells.dtype == np.int32
    assert fine.measure == pytest.approx(mesh.measure, rel=1e-12, abs=0)
    assert np.allclose(fine.fields["linear"], fine.points @ slope, rtol=0, atol=1e-14)
    old = np.argsort(fine.ids)[: mesh.id_bound]
    assert np.array_equal(fine.points[old], mesh.points)
    assert np.array_equal(fine.fields["noise"][old], mesh.fields["noise"])

    centres = np.c_[fine.points[fine.cells].mean(axis=1), np.ones(len(fine.cells))]
    frames = np.linalg.inv(np.c_[mesh.points, np.ones(len(mesh.points))][mesh.cells])
    parents = (centres @ frames).min(axis=2).argmax(axis=0)
    halvings = np.log2(mesh.cell_measures[parents] / fine.cell_measures)
    assert np.all(halvings.round() >= generations[parents])


@pytest.mark.parametrize("name", ["interval", "square", "cube"])
def test_a_regular_mesh_needs_no_closure_and_regains_its_shapes(name):
    mesh = example(name)
    fine = bisect(mesh, np.full(len(mesh.cells), 2 * mesh.dim))
    assert len(fine.cells) == len(mesh.cells) * 4**mesh.dim
    first = qualities(mesh.points, mesh.cells)[0]
    assert np.allclose(qualities(fine.points, fine.cells), first, rtol=1e-12, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["disk", "lshape", "cube", "ball", "random2", "random3"])
@pytest.mark.parametrize("on_boundary", [False, True])
def test_quality_stays_bounded_towards_a_vertex(name, on_boundary):
    mesh = example(name)
    first = qualities(mesh.points, mesh.cells).min()
    vertex_id = mesh.ids[mesh.on_boundary == on_boundary][0]
    for _ in range(12):
        mesh = bisect(mesh, 3 * around(mesh, vertex_id))
    assert qualities(mesh.points, mesh.cells).min() > 0.3 * first
    assert_conforming(mesh)


@pytest.mark.parametrize("name", ["disk", "ball"])
def test_new_boundary_vertices_lie_on_the_sphere(name):
    mesh = example(name)
    fine = bisect(mesh, 3 * (mesh.exposed > 0))
    fine = bisect(fine, 4 * mesh.dim * around(fine, fine.ids[fine.on_boundary][-1]))
    assert_conforming(fine)
    assert np.array_equal(abs(np.linalg.norm(fine.points, axis=1) - 1) < 1e-14, fine.on_boundary)
    assert fine.measure > mesh.measure


@pytest.mark.parametrize("dim", [2, 3])
def test_flat_cells_at_the_sphere_are_not_inverted(dim):
    mesh = thin_shelled_ball(dim)
    fine = bisect(mesh, 4 * (mesh.exposed > 0))
    assert_conforming(fine)
    assert np.linalg.norm(fine.points, axis=1).max() < 1 + 1e-14


@pytest.mark.parametrize("name", ["disk", "ball", "lshape"])
def test_rounding_breaks_no_ties(name):
    mesh = replace(example(name), boundary=None)
    generations = np.random.default_rng(0).integers(0, 4, len(mesh.cells))
    moved = replace(mesh, points=0.037 * mesh.points + 1.1)
    assert np.array_equal(bisect(moved, generations).cells, bisect(mesh, generations).cells)


def test_what_describes_the_mesh_is_kept():
    mesh = replace(example("square"), history=History(1.0, ("repaired",), True))
    assert bisect(mesh, np.zeros(len(mesh.cells), int)) is mesh
    # The ids from the old bound up to the new one stand for spare vertices.
    fine = bisect(replace(mesh, id_bound=1000, spare=(spare := object())), around(mesh, 0))
    assert (fine.history, fine.spare) == (mesh.history, spare)
    assert fine.embedding is mesh.embedding
    assert np.array_equal(np.setdiff1d(fine.ids, mesh.ids), np.arange(1000, fine.id_bound))


def test_cells_below_the_precision_are_refused():
    mesh = of_arrays(np.array([[1.0], [1 + 2.0**-50]]), np.array([[0, 1]]))
    with pytest.raises(MeshError, match="too small"):
        bisect(mesh, np.array([3]))


@pytest.mark.mpi
@pytest.mark.parametrize("bad", [-1, 0.5, np.nan, None])
def test_bad_generations_fail_on_all_ranks(comm, bad):
    mesh = gofd.shapes.square(h=0.25)._local_mesh
    generations = np.ones(len(mesh.cells))
    if comm.rank == 0:
        generations = np.r_[generations, 1] if bad is None else bad * generations
    with pytest.raises(InputError, match="generations"):
        bisect(mesh, generations)


def scattered(whole, comm, layout, rng):
    """Return this rank's share, with cells, corners and vertices shuffled, and the cells taken."""
    count = len(whole.cells)
    ranks = {
        "random": rng.integers(0, comm.size, count),
        "slices": whole.points[whole.cells[:, 0], 0].argsort().argsort() * comm.size // count,
        "one idle": rng.integers(min(1, comm.size - 1), comm.size, count),
    }[layout]
    corners = rng.random(whole.cells.shape).argsort(axis=1)
    cells, order = np.take_along_axis(whole.cells, corners, axis=1), rng.permutation(count)
    taken = order[ranks[order] == comm.rank]
    return find_boundary(replace(whole, comm=comm, cells=cells).select_cells(taken)), taken


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("layout", ["random", "slices", "one idle"])
@pytest.mark.parametrize(
    "name",
    [
        *("interval", "disk", "lshape", "cube", "ball", "random2", "random3", "shell2"),
        pytest.param("shell3", marks=pytest.mark.long),
    ],
)
def test_the_result_does_not_depend_on_the_ranks(comm, name, layout):
    rng, whole = np.random.default_rng(0), example(name)
    whole = whole.with_fields(noise=rng.random(len(whole.points)))
    for _ in range(2):
        generations = np.zeros(len(whole.cells), int)
        generations[rng.integers(0, len(generations), 12)] = rng.integers(1, 5, 12)
        part, taken = scattered(whole, comm, layout, rng)
        whole, part = bisect(whole, generations), bisect(part, generations[taken])

        assert part.id_bound == whole.id_bound
        same = np.argsort(whole.ids)[part.ids]
        assert np.array_equal(part.points, whole.points[same])
        assert np.array_equal(part.fields["noise"], whole.fields["noise"][same])
        assert np.array_equal(part.on_boundary, whole.on_boundary[same])
        assert np.array_equal(part.exposed, find_boundary(part).exposed)
        assert len(np.unique(part.cells)) == len(part.points)
        cells = np.concatenate(comm.allgather(part.ids[part.cells]))
        assert len(cells) == len(whole.cells)
        assert np.array_equal(sorted_cells(cells), sorted_cells(whole.ids[whole.cells]))
