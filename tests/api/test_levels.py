"""Whole solves on nested overlays, against closed forms, reference values and one fine grid."""

import json
import math
import warnings

import graded
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import ROOT, run_gofd, run_python
from matrices import dense
from meshes import rectangle
from oracle import LSHAPE, Oracle, riesz
from references import DISK_INTEGRAL, INTERVAL_INTEGRAL, LSHAPE_INTEGRAL, eigenvalues

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, ball_mixed, gaussian_peak


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", gofd.GofdWarning)
        yield


BASES = ["weighted", "linear"]


def relative_error(u, exact):
    return u.l2_error(exact) / u.l2_error(0)


def peak_error(dim, width, k, s, **options):
    f, exact = gaussian_peak(dim, s, width)
    u = gofd.solve(gofd.Mesh(*graded.peak(dim, width, k)), s, f, **options)
    assert u.report.levels > 1
    assert u.report.iterations <= 25
    return relative_error(u, exact)


@pytest.mark.mpi
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(
    ("point", "h", "ratio", "c"),
    [
        ((0.3,), 0.2, 1e6, 0),
        ((0.6, 0.8), 0.6, 300, "100*x^2"),
        pytest.param((1.0, 0, 0), 0.8, 400, 0, marks=pytest.mark.long),
    ],
    ids=["1D", "2D", "3D"],
)
@pytest.mark.slow
def test_the_matrices_are_symmetric_and_definite(point, h, ratio, c, basis):
    size = lambda x: min(h, max(h / ratio, math.dist(x, point)))  # noqa: E731
    mesh = gofd.Mesh(*graded.unit_ball(len(point), size))
    with gofd.Solver(mesh, 0.75, basis=basis, c=c) as solver:
        assert solver.solve().report.levels > 2
        for action in (solver.stiffness.mult, solver.mass.mult, solver.preconditioner.apply):
            matrix = dense(action, solver.mass)
            scales = np.diag(matrix) ** -0.5
            matrix *= np.outer(scales, scales)
            assert abs(matrix - matrix.T).max() < 1e-11
            assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("basis", ["weighted", pytest.param("linear", marks=pytest.mark.long)])
@pytest.mark.parametrize("s", [pytest.param(0.25, marks=pytest.mark.long), 0.75])
@pytest.mark.slow
def test_levels_agree_with_one_grid_of_the_finest_spacing(s, basis):
    mesh, (f, exact) = gofd.Mesh(*graded.peak(2, 0.03, 0.2)), gaussian_peak(2, s, 0.03)
    nested = gofd.solve(mesh, s, f, basis=basis)
    report = nested.report
    single = gofd.solve(
        mesh, s, f, basis=basis, spacing=report.grid_spacing / 2 ** (report.levels - 1)
    )
    assert (report.levels > 2, single.report.levels, single.report.space) == (True, 1, "mesh")
    assert report.grid_points < single.report.grid_points / 5
    assert nested.l2_error(single) < 0.5 * single.l2_error(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "s",
    [pytest.param(0.25, marks=pytest.mark.long), 0.5, pytest.param(0.9, marks=pytest.mark.long)],
)
def test_second_order_on_a_narrow_peak(s):
    errors = [peak_error(2, 1e-4, k, s) for k in (0.2, 0.1, 0.05)]
    assert min(np.log2(errors[:-1]) - np.log2(errors[1:])) > 1.8
    assert errors[-1] < 5e-4


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "width", "k", "bound", "basis"),
    [
        *((1, 1e-6, 0.1, 2e-3, basis) for basis in BASES),
        *((2, 1e-3, 0.2, 7e-3, basis) for basis in BASES),
        (3, 0.02, 0.3, 4e-2, "weighted"),
        pytest.param(3, 0.02, 0.3, 4e-2, "linear", marks=pytest.mark.long),
    ],
)
def test_a_peak_is_found_in_every_dimension(dim, width, k, bound, basis):
    assert peak_error(dim, width, k, 0.4, basis=basis) < bound


@pytest.mark.slow
@pytest.mark.parametrize("s", [pytest.param(0.25, marks=pytest.mark.long), 0.5])
def test_second_order_on_the_graded_lshape(s):
    solutions = [gofd.solve(gofd.Mesh(*graded.lshape(k)), s) for k in (0.2, 0.1, 0.05)]
    assert max(u.report.iterations for u in solutions) <= 25
    errors = np.array([abs(u.integral() - LSHAPE_INTEGRAL[s]) for u in solutions])
    assert min(np.log2(errors[:-1] / errors[1:])) > 1.8
    assert errors[-1] < 1.5e-4


@pytest.mark.long
@pytest.mark.parametrize("s", [0.75, 0.9])
def test_second_order_in_l2_on_the_graded_lshape(s):
    """For these s the errors of ∫u nearly cancel, so only a norm shows the order."""
    exact = Oracle(LSHAPE, riesz(s)).solve()
    solutions = [gofd.solve(gofd.Mesh(*graded.lshape(k)), s) for k in (0.2, 0.1, 0.05)]
    assert max(u.report.iterations for u in solutions) <= 25
    errors = np.array([relative_error(u, exact) for u in solutions])
    assert min(np.log2(errors[:-1] / errors[1:])) > 1.8
    assert abs(solutions[-1].integral() - exact.integral) < 1.5e-4


@pytest.mark.slow
@pytest.mark.parametrize("s", [pytest.param(0.1, marks=pytest.mark.long), 0.9])
def test_the_ramps_keep_second_order_on_a_fine_graded_interval(s):
    f, exact = ball_mixed(1, s)

    def error(h):
        arrays = graded.unit_ball(1, lambda x: h * max(h**1.5, 1 - abs(x[0])) ** 0.6)
        u = gofd.solve(gofd.Mesh(*arrays), s, f, rtol=1e-9)
        assert u.report.levels > 8
        return u.l2_error(exact)

    assert math.log(error(2e-3) / error(4e-4), 5) > 1.9


@pytest.mark.long
def test_the_ramps_add_little_to_the_error_of_a_fine_graded_lshape():
    u = gofd.solve(gofd.Mesh(*graded.efficient_lshape(0.0125)), 0.5)
    assert relative_error(u, Oracle(LSHAPE, riesz(0.5)).solve()) < 2.3e-5


@pytest.mark.slow
def test_an_adapted_mesh_is_as_accurate_as_on_the_grid_of_its_smallest_height():
    mesh = gofd.adapt(gofd.shapes.disk(0.025), 0.75)
    exact = ball_constant(2, 0.75)
    automatic, one_grid = (
        gofd.solve(mesh, 0.75, basis="linear", spacing=rule).l2_error(exact)
        for rule in ("auto", "min-height")
    )
    assert automatic < 1.1 * one_grid


SWEPT_MESHES = {
    "interval": lambda: gofd.shapes.interval(0.13),
    "two intervals": lambda: gofd.Mesh(*graded.apart("interval", 0.3, [[0], [2.7]])),
    "disk": lambda: gofd.shapes.disk(0.3),
    "levels in 1D": lambda: gofd.Mesh(*graded.towards((1.0,), 0.2, 1e5)),
    "levels in 2D": lambda: gofd.Mesh(*graded.towards((0.6, 0.8), 0.4, 100)),
    "ball": lambda: gofd.shapes.ball(0.25),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] if name in ("ball", "levels in 1D") else [])
        for name in SWEPT_MESHES
    ],
)
def test_u_is_smooth_in_s(name):
    """Differences of high order vanish on a smooth function, and magnify a jump anywhere."""
    mesh = SWEPT_MESHES[name]()
    solutions = [gofd.solve(mesh, s, rtol=1e-11) for s in np.linspace(0.2, 0.9, 15)]
    assert {u.report.levels > 1 for u in solutions} == {"levels" in name}
    logarithms = np.log([u.integral() for u in solutions])
    assert abs(np.diff(logarithms, 8)).max() < 5e-6


@pytest.mark.parametrize("s", [0.25, 0.5, 0.9])
@pytest.mark.parametrize("point", [(0.3, 0.2), (0.6, 0.8), (0.3,), (1.0,)], ids=str)
@pytest.mark.slow
def test_needless_grading_does_little_harm(point, s):
    f, exact = ball_mixed(len(point), s)
    ratio = 500 if len(point) == 2 else 1e5
    plain, needless = (
        gofd.solve(gofd.Mesh(*graded.towards(point, 0.05, r)), s, f) for r in (1, ratio)
    )
    assert (plain.report.levels, needless.report.levels > 8) == (1, True)
    assert needless.l2_error(exact) <= 1.3 * plain.l2_error(exact)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "h", "centres", "integral", "tolerance"),
    [
        ("interval", 0.05, [[0], [1e6]], INTERVAL_INTEGRAL, 1e-3),
        ("disk", 1 / 22, [[0, 0], [300, 0], [150, 260]], DISK_INTEGRAL, 1.5e-3),
    ],
    ids=["intervals", "disks"],
)
def test_far_apart_parts_cost_about_what_each_does(shape, h, centres, integral, tolerance):
    u = gofd.solve(gofd.Mesh(*graded.apart(shape, h, centres)), 0.5, max_memory="1G")
    assert u.integral() == pytest.approx(len(centres) * integral, rel=tolerance, abs=0)
    assert u.report.grid_points < 1e5


@pytest.mark.parametrize("s", [0.3, 0.8])
def test_far_apart_parts_feel_each_other_as_the_kernel_says(s):
    u = gofd.solve(
        gofd.Mesh(*graded.apart("disk", 0.08, [[0, 0], [200, 0]])), s, "x < 100", rtol=1e-13
    )
    alone = gofd.solve(gofd.shapes.disk(0.08), s)
    kernel = 4**s * s * math.gamma(1 + s) / (math.pi * math.gamma(1 - s)) / 200 ** (2 + 2 * s)
    expected = kernel * alone.integral() * alone([[0, 0]])
    assert u([[200, 0]]) == pytest.approx(expected, rel=0.03, abs=0)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(0, 6.3), st.floats(0, 1), st.integers(1, 5), st.floats(0.1, 0.9))
def test_any_grading_keeps_the_closed_form(angle, radius, decades, s):
    point = (radius * math.cos(angle), radius * math.sin(angle))
    u = gofd.solve(gofd.Mesh(*graded.towards(point, 0.1, 10**decades)), s)
    exact = ball_constant(2, s)
    plain = gofd.solve(gofd.Mesh(*graded.towards(point, 0.1, 1)), s)
    assert u.l2_error(exact) < 1.3 * plain.l2_error(exact)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("point", "basis"),
    [
        *(((1.0,), basis) for basis in BASES),
        ((0.6, 0.8), "weighted"),
        pytest.param((0.6, 0.8), "linear", marks=pytest.mark.long),
    ],
    ids=str,
)
def test_reaction_and_exterior_data(point, basis):
    s, dim = 0.6, len(point)
    (f, inner), (g_source, g) = ball_mixed(dim, s), gaussian_peak(dim, s, 1.0)

    def exact(x):
        return inner(x) + g(x)

    def error(ratio):
        mesh = gofd.Mesh(*graded.towards(point, 0.1, ratio))
        source = lambda x: f(x) + g_source(x) + (1 + 30 * x[:, 0] ** 2) * exact(x)  # noqa: E731
        u = gofd.solve(mesh, s, source, c="1 + 30*x^2", exterior=g, basis=basis)
        assert (u.report.levels > 1) == (ratio > 1)
        near = np.array([point]) * (1 - 1e-3)
        return u.l2_error(exact), abs(u(near) - exact(near))[0]

    (plain, _), (nested, near_the_point) = error(1), error(1e5)
    assert nested < 1.3 * plain
    assert near_the_point < 2e-3


@pytest.mark.slow
def test_a_narrow_peak_in_the_exterior_data_is_seen():
    """Half of the peak lies outside the domain, where only the boxes resolve it."""
    s, centre = 0.5, np.array([0.6, 0.8])
    f, exact = (lambda x, peak=peak: peak(x - centre) for peak in gaussian_peak(2, s, 1e-3))
    u = gofd.solve(gofd.Mesh(*graded.towards((0.6, 0.8), 0.1, 1000)), s, f, exterior=exact)
    assert relative_error(u, exact) < 0.03


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("basis", BASES)
def test_eigenvalues(basis):
    pairs = gofd.eigen(gofd.Mesh(*graded.towards((0.3, 0.2), 0.08, 1000)), 0.75, 3, basis=basis)
    assert pairs.report.levels > 8
    assert pairs.values == pytest.approx(eigenvalues("disk", 0.75), rel=8e-3, abs=0)
    assert pairs.functions[0].l2_error(0) == pytest.approx(1, rel=2e-3, abs=0)


@pytest.mark.mpi
def test_heat_spreads_a_narrow_peak_as_the_poisson_kernel_does(shared_path):
    """For s = ½ the profile a / (a² + r²)^(3/2) becomes that of a + t."""
    mesh, state = gofd.Mesh(*graded.peak(2, 1e-3, 0.25)), shared_path / "state.npz"

    def profile(a):
        return f"{a} / ({a}^2 + r^2)^1.5"

    run = {"u0": profile(1e-3), "time_tol": 1e-4, "checkpoint": state}
    gofd.heat(mesh, 0.5, t_end=4e-4, **run)
    u = gofd.heat(mesh, 0.5, t_end=1e-3, resume=True, **run)
    assert (u.report.levels > 7, u.report.notices) == (True, [])
    assert relative_error(u, profile(2e-3)) < 0.02
    assert u.integral() == pytest.approx(2 * math.pi, rel=0.01, abs=0)


def test_petsc_objects_serve_a_users_own_solver():
    from gofd_mpi.parallel.runtime import PETSc

    f, exact = gaussian_peak(2, 0.5, 1e-3)
    with gofd.Solver(gofd.Mesh(*graded.peak(2, 1e-3, 0.2)), 0.5) as solver:
        assert "aij" in solver._discretisation.space.matrix.getType()
        ksp = PETSc.KSP().create(solver.mass.comm)
        ksp.setPC(solver.preconditioner)
        x, product = solver.stiffness.createVecs()
        ksp.solve(solver.load(f), x)
        solver.mass.mult(x, product)
        assert x.dot(product) == pytest.approx(math.pi / 2 * 1e-6, rel=0.01, abs=0)
        squares = solver.load(lambda _, u: u, u=x).dot(x)
        assert squares == pytest.approx(x.dot(product), rel=1e-12, abs=0)
        assert relative_error(solver.solution(x), exact) < 7e-3


@pytest.mark.parametrize("shape", ["interval", "disk", "ball", "square", "cube", "lshape"])
def test_a_uniform_mesh_keeps_one_grid(shape):
    report = gofd.solve(getattr(gofd.shapes, shape)(0.15), 0.5).report
    assert (report.levels, report.grid_points) == (1, math.prod(report.grid_shape))


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "levels", "cure"),
    [
        ({"max_levels": 1}, 1, "a larger max_levels"),
        ({"max_levels": 3}, 3, "a larger max_levels"),
        ({"max_levels": 3, "basis": "linear"}, 3, "a larger max_levels"),
        ({"spacing": 0.01}, 1, 'spacing="auto"'),
        ({"kernel": "fft", "max_memory": "600M"}, 1, 'kernel="exact"'),
        ({"preconditioner": "sparse", "spacing": 0.02}, 1, 'preconditioner="circulant"'),
    ],
    ids=str,
)
def test_a_grid_coarser_than_the_mesh_is_reported(comm, options, levels, cure):
    mesh = gofd.Mesh(*graded.towards((0.25, -0.5), 0.1, 1e4))
    with pytest.warns(gofd.GofdWarning) if comm.rank == 0 else np.errstate():
        u = gofd.solve(mesh, 0.5, **options)
    (warning,) = u.report.warnings
    assert u.report.levels == levels
    assert "near (0.25, -0.5)" in warning
    assert cure in warning
    # The mesh asks for about 0.38 times its least edge.
    factor, finest = (
        float(warning.split("up to ")[1].split()[0]),
        u.report.grid_spacing / 2 ** (levels - 1),
    )
    assert factor == pytest.approx(finest / 3.8e-6, rel=0.4, abs=0)
    # The linear basis has an error of first order, which is 3% on this mesh.
    assert u.integral() == pytest.approx(
        DISK_INTEGRAL, rel=0.04 if "basis" in options else 5e-3, abs=0
    )


@pytest.mark.long
def test_each_further_level_that_a_cap_allows_helps():
    warnings.simplefilter("ignore", gofd.GofdWarning)
    f, exact = gaussian_peak(2, 0.5, 1e-3)
    mesh = gofd.Mesh(*graded.peak(2, 1e-3, 0.1))
    solutions = [gofd.solve(mesh, 0.5, f, max_levels=n) for n in (3, 4, 5, 9)]
    errors = [relative_error(u, exact) for u in solutions]
    assert errors == sorted(errors, reverse=True)
    assert [bool(u.report.warnings) for u in solutions] == [True, True, True, False]


@pytest.mark.slow
def test_levels_beyond_the_memory_are_left_out_and_reported():
    xs = np.unique(np.r_[np.linspace(-1, 1, 41), 2.0 ** -np.arange(5, 20)])
    with pytest.warns(gofd.GofdWarning, match="too coarse for .* more memory"):
        u = gofd.solve(gofd.Mesh(*rectangle(xs, xs)), 0.5, max_memory="250M")
    assert u.report.levels > 1
    assert u.integral() == pytest.approx(1.8190, rel=2e-3, abs=0)


@pytest.mark.slow
def test_info_knows_of_levels(tmp_path):
    mesh = gofd.Mesh(*graded.peak(2, 1e-3, 0.2))
    mesh.write(tmp_path / "peak.vtu")
    facts = json.loads(run_gofd("info", tmp_path / "peak.vtu", "--json").stdout)
    report = gofd.solve(mesh, 0.5).report
    for key in ("levels", "grid_points", "grid_shape", "estimated_memory_bytes"):
        assert facts[key] == getattr(report, key)
    capped = run_gofd("info", tmp_path / "peak.vtu", "--max-levels", 2).stdout
    assert "a larger --max-levels" in capped


CASES = """
import json
import graded
import numpy as np
import gofd_mpi as gofd

cases = {
    "1D": (graded.towards((1.0,), 0.1, 1e5), {}),
    "boundary point": (graded.towards((0.6, 0.8), 0.15, 1e3), {"exterior": "1/(1 + r^2)"}),
    "corners": (graded.lshape(0.12), {"basis": "linear", "c": "50*r^2"}),
    "apart": (graded.apart("disk", 0.2, [[0, 0], [90, 0], [3, 70]]), {}),
    "3D": (graded.peak(3, 0.05, 0.4), {}),
    "capped": (graded.peak(2, 1e-5, 0.3), {"max_levels": 2, "max_memory": "8G"}),
}
results = {}
for name, (arrays, options) in cases.items():
    mesh, exterior = gofd.Mesh(*arrays), options.pop("exterior", None)
    with gofd.Solver(mesh, 0.7, **options) as solver:
        u = solver.solve("1 + sin(x)", exterior=exterior)
        boxes = [np.ravel(level.patches).tolist() for level in
        solver._discretisation.samples.overlay.levels]
    values = [u.integral(), *u(0.99 * arrays[0][:: len(arrays[0]) // 20])]
    results[name] = [boxes, u.report.unknowns, u.report.warnings], u.report.iterations, values
if mesh.comm.rank == 0:
    print(json.dumps(results))
"""


def results_on(ranks):
    run = run_python("-W", "ignore", "-c", CASES, ranks=ranks, cwd=ROOT / "tests", timeout=300)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.fixture(scope="module")
def serial_results():
    pytest.importorskip("gmsh")
    return results_on(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks", [pytest.param(2, marks=pytest.mark.long), 3, pytest.param(5, marks=pytest.mark.long)]
)
def test_any_number_of_ranks_gives_the_same_levels_and_answer(serial_results, ranks):
    for name, (facts, iterations, values) in results_on(ranks).items():
        serial_facts, serial_iterations, expected = serial_results[name]
        assert len(facts[0]) > 1, name
        assert facts == serial_facts, name
        assert abs(iterations - serial_iterations) <= 1, name
        assert np.allclose(values, expected, rtol=1e-6, atol=1e-7), name
