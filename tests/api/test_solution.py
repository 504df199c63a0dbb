"""What a solution gives in Python: values, gradients, energy, sums and pickles."""

import copy
import math
import pickle

import graded
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from launching import run_python
from meshes import arrays
from references import eigenvalues
from scipy.sparse.linalg import cg, eigsh

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, ball_mixed, gaussian_peak
from gofd_mpi.parallel.runtime import MPI

POINTS = np.random.default_rng(0).uniform(-1.1, 1.1, (60, 2))


@pytest.fixture(scope="module")
def u():
    return gofd.solve(gofd.shapes.disk(0.05), 0.75, ball_mixed(2, 0.75)[0])


@pytest.mark.mpi
def test_gathered_values_belong_to_the_gathered_vertices(u, comm):
    whole, values, converted = u.mesh.gather(), u.gather(), u.to_meshio()
    assert u.s == 0.75
    assert (values is None) == (converted is None) == (comm.rank > 0)
    if comm.rank == 0:
        assert abs(values - ball_mixed(2, 0.75)[1](whole[0])).max() < 2e-3
        assert np.array_equal(converted.points[:, :2], whole[0])
        assert np.array_equal(converted.point_data["u"], values)
    again = gofd.Mesh(converted)
    assert (again.dim, again.num_cells) == (2, u.mesh.num_cells)
    assert gofd.solve(again, 0.75, f_field="u").integral() == pytest.approx(
        gofd.solve(u.mesh, 0.75, u).integral(), rel=5e-3
    )


def test_a_mesh_of_meshios_with_mixed_cells():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]
    foreign = meshio.Mesh(
        points, {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]], "line": [[0, 1]]}
    )
    assert gofd.Mesh(foreign).measure == pytest.approx(1.5)
    with pytest.raises(gofd.InputError, match=r"convert it with gofd_mpi.Mesh\(mesh\)"):
        gofd.solve(foreign, 0.5)


@given(array_shapes(min_dims=1, max_dims=3, min_side=0, max_side=3))
def test_points_may_have_any_leading_shape(u, shape):
    flat = POINTS[: math.prod(shape)]
    assert np.array_equal(u(flat.reshape(*shape, 2)), u(flat).reshape(shape))
    assert np.array_equal(u.gradient(flat.reshape(*shape, 2)), u.gradient(flat).reshape(*shape, 2))


@pytest.mark.mpi
def test_the_gradient_is_that_of_the_closed_form(u):
    exact, points = ball_mixed(2, 0.75)[1], POINTS[abs(np.hypot(*POINTS.T) - 1) > 0.02]
    slopes = np.transpose([exact(points + h) - exact(points - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    # Along the seams of the disk's mesh the recovery is only of first order.
    errors = abs(u.gradient(points) - slopes).max(axis=1)[np.hypot(*points.T) < 1]
    assert np.median(errors) < 0.005
    assert errors.max() < 0.02


def test_the_gradient_of_exterior_data_and_in_a_files_coordinates():
    f, _ = gaussian_peak(1, 0.5, 1.0)
    x = np.array([0.3, 0.99, 1.5])
    u = gofd.solve(gofd.shapes.interval(0.01), 0.5, f, exterior="exp(-x^2)")
    assert np.allclose(u.gradient(x)[:, 0], -2 * x * np.exp(-(x**2)), rtol=0, atol=2e-3)
    (points, cells), along = arrays("interval", 0.01), np.array([0.6, 0.8])
    slanted = gofd.solve(gofd.Mesh(points * along, cells), 0.5)
    assert np.allclose(slanted.gradient([0.6 * along]), -0.75 * along, rtol=1e-3, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("basis", ["weighted", "linear"])
def test_the_energy_of_a_mode_is_its_eigenvalue_less_c(basis):
    pytest.importorskip("slepc4py")
    pairs = gofd.eigen(gofd.Mesh(*graded.towards((0.3,), 0.05, 1e6)), 0.5, 2, c=3, basis=basis)
    first, second = pairs.functions
    assert pairs.report.levels > 1
    assert (first - 2 * second).energy() == pytest.approx((pairs.values - 3) @ [1, 4], rel=1e-3)
    assert first.energy() == pytest.approx(eigenvalues("interval", 0.5)[0], rel=0.02)


def test_the_energy_counts_exterior_data():
    (f, exact), x = gaussian_peak(1, 0.3, 1.0), (np.arange(2000)[:, None] + 0.5) / 1000 - 1
    u = gofd.solve(gofd.shapes.interval(0.02), 0.3, f, exterior="exp(-x^2)")
    assert u.energy() == pytest.approx(2 * (f(x) * exact(x)).mean(), rel=2e-3)


@pytest.fixture(scope="module")
def family():
    mesh = gofd.shapes.disk(0.2)
    kinds = [{}, {"basis": "linear"}, {"spacing": 0.03}, {"exterior": "x/(1 + r^2)"}]
    kinds.append({"exterior": lambda x: np.exp(-(x[:, 1] ** 2)), "exterior_radius": 5})
    return [gofd.solve(mesh, 0.4, "1 + x", **options) for options in kinds]


@pytest.mark.mpi
@settings(max_examples=12)
@given(st.integers(0, 4), st.integers(0, 4), st.floats(-5, 5))
def test_sums_and_multiples_act_on_the_values(family, first, second, factor):
    a, b = family[first], family[second]
    total = sum([np.float64(factor) * a, -b / 4]) - a
    assert np.allclose(total(POINTS), (factor - 1) * a(POINTS) - b(POINTS) / 4, rtol=0, atol=1e-5)
    assert total.integral() == pytest.approx(total._function.integral(), abs=1e-5)


@pytest.mark.mpi
def test_sums_are_refused_across_meshes_and_orders():
    points, cells = arrays("square", 0.5)
    a = gofd.solve(gofd.Mesh(points, cells), 0.5)
    for mesh, s, message in [
        (a.mesh, 0.6, "no sum in either"),
        (a.mesh.refine(), 0.5, "different meshes"),
        (gofd.Mesh(2 * points, cells), 0.5, "different meshes"),
    ]:
        with pytest.raises(gofd.InputError, match=message):
            a + gofd.solve(mesh, s)
    for operation in (lambda: a * a, lambda: a + 1):
        with pytest.raises(TypeError):
            operation()


def outside(points):
    return np.exp(-(points[:, 0] ** 2))


@pytest.mark.parametrize(
    "options", [{}, {"exterior": outside}, {"exterior": "s"}, {"obstacle": "1-2*r"}]
)
@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
def test_pickles_keep_everything(options):
    mesh = gofd.shapes.disk(0.25, centre=(0.1, 0))
    u = gofd.solve(mesh, 0.5, **options)
    copied, copied_mesh, report = pickle.loads(pickle.dumps((u, mesh, u.report)))
    assert copied.report == report == u.report
    assert np.allclose(copied(POINTS), u(POINTS), rtol=0, atol=1e-14)
    assert copied.to_meshio().point_data.keys() == u.to_meshio().point_data.keys()
    assert copied_mesh.refine().measure == mesh.refine().measure > mesh.measure


@pytest.mark.mpi(min_size=2)
def test_on_several_ranks_pickles_and_scipy_say_what_to_do(u):
    for spread in (u, u.mesh):
        with pytest.raises(gofd.InputError, match="COMM_SELF"):
            pickle.dumps(spread)
        assert copy.deepcopy(spread) is not None
    with gofd.Solver(u.mesh, 0.5) as solver, pytest.raises(gofd.InputError, match="one rank"):
        solver.as_linear_operator()
    own = gofd.shapes.interval(comm=MPI.COMM_SELF)
    assert pickle.loads(pickle.dumps(own)).num_cells == own.num_cells


SWEEP = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
import gofd_mpi as gofd

if __name__ == "__main__":
    mesh = gofd.shapes.interval(0.02)
    gofd.solve(mesh, 0.5)
    with ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[1])) as pool:
        print(*(u([0])[0] for u in pool.map(partial(gofd.solve, mesh), [0.25, 0.5, 0.75])))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_process_pool_sweeps_over_s(method, tmp_path):
    (tmp_path / "sweep.py").write_text(SWEEP)
    run = run_python(tmp_path / "sweep.py", method, timeout=40)
    assert (run.returncode, run.stderr) == (0, "")
    expected = [ball_constant(1, s)(np.zeros((1, 1)))[0] for s in (0.25, 0.5, 0.75)]
    assert list(map(float, run.stdout.split())) == pytest.approx(expected, rel=1e-3)


def test_scipy_solves_with_the_linear_operators():
    with gofd.Solver(gofd.shapes.interval(0.05), 0.5) as solver:
        stiffness, mass, inverse = map(
            solver.as_linear_operator, ("stiffness", "mass", "preconditioner")
        )
        x, status = cg(stiffness, solver.load(1).array, M=inverse, atol=0, maxiter=15)
        assert status == 0
        assert solver.solution(x).l2_error(solver.solve(1)) < 1e-4
        inverse_value = eigsh(mass, 1, stiffness, return_eigenvectors=False)
        assert 1 / inverse_value == pytest.approx(eigenvalues("interval", 0.5)[:1], rel=1e-3)
    with pytest.raises(gofd.InputError, match="closed"):
        stiffness @ x


def test_s_may_be_used_in_every_expression():
    mesh = gofd.shapes.interval()
    named = gofd.solve(mesh, 0.25, "4*s", c="s*x^2", exterior="s", nonlinear="s*u^3")
    plain = gofd.solve(mesh, 0.25, 1, c="0.25*x^2", exterior=0.25, nonlinear="0.25*u^3")
    assert np.array_equal(named([0, 2]), plain([0, 2]))
