"""With `tol`, the true error is at most `tol`, or there is a warning."""

import math
import re

import graded
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import run_gofd_report
from meshes import side_by_side
from oracle import LSHAPE, Oracle, riesz
from references import (
    LSHAPE_INTEGRAL,
    ORDERS,
    eigenvalues,
    linear_source_solution,
    patch_solution,
)

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, ball_mixed, gaussian_peak
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")

SPOT = np.array([[0.31, 0.13]])


def relative_error(u, exact):
    return u.l2_error(exact) / u.l2_error(0)


@pytest.mark.slow
@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize(
    ("shape", "basis", "tol"),
    [
        ("interval", "weighted", 1e-4),
        ("disk", "weighted", 2e-3),
        ("ball", "weighted", 4e-2),
        ("disk", "linear", 5e-2),
    ],
)
def test_it_is_met_and_its_estimate_is_sound(shape, basis, tol, s):
    mesh = getattr(gofd.shapes, shape)(0.3)
    f, exact = ball_mixed(mesh.dim, s)
    u = gofd.solve(mesh, s, f, tol=tol, basis=basis)
    assert tol / 30 < relative_error(u, exact) <= u.report.estimated_error <= tol


@settings(max_examples=8)
@given(st.floats(0.1, 0.9), st.floats(-0.9, 0.5), st.floats(-3, -0.5))
@pytest.mark.long
def test_it_is_met_wherever_jumps_fall(s, start, log_width):
    stop = start + 10**log_width
    u = gofd.solve(gofd.shapes.interval(), s, f"{start} < x < {stop}", tol=1e-2)
    oracle = Oracle([[(-1, 1)], [(start, stop)]], riesz(s), layers=10, degree=5)
    assert relative_error(u, oracle.solve(lambda x: (start < x) * (x < stop))) <= 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("s", "tol"), [(0.75, 1e-3), (0.75, 1e-5), (0.25, 1e-2)])
def test_a_jump_between_the_vertices(s, tol):
    u = gofd.solve(gofd.shapes.interval(), s, "r < 0.13", tol=tol)
    assert relative_error(u, patch_solution(1, s, 0.13)) <= tol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "background", "mass"),
    [
        ("hypot(x-.31,y-.13)<0.005", 0, math.pi * 0.005**2),
        ("1+exp(-((x-.31)^2+(y-.13)^2)/2e-6)/(2e-6*pi)", 1, 1),
    ],
)
def test_a_source_far_narrower_than_the_cells(f, background, mass):
    """By symmetry ∫u = ∫ f u₁, where u₁ solves the problem for f = 1."""
    u, first = gofd.solve(gofd.shapes.disk(), 0.75, f, tol=1e-3), ball_constant(2, 0.75)
    expected = background * first(0 * SPOT) * math.pi / 1.75 + mass * first(SPOT)
    assert u.integral() == pytest.approx(expected[0], rel=1e-3)
    assert 1e-4 < u.report.estimated_error <= 1e-3


@pytest.mark.slow
def test_it_stops_when_it_is_there():
    u = gofd.solve(gofd.shapes.disk(), 0.1, "x", tol=1e-3)
    assert relative_error(u, linear_source_solution(2, 0.1)) <= 1e-3
    assert u.report.vertices < gofd.shapes.disk(0.1 / 8).num_vertices


@pytest.mark.long
def test_a_narrow_notch():
    mesh = gofd.Mesh(*graded.notch())
    u, finer = (gofd.solve(mesh, 0.5, tol=tol) for tol in (2e-2, 5e-3))
    assert relative_error(u, finer) + 5e-3 <= 2e-2


@pytest.mark.slow
def test_a_thin_strip_on_which_the_errors_of_mesh_and_lattice_cancel():
    mesh = gofd.Mesh(*graded.polygon(((0, 0), (1, 0), (1, 0.05), (0, 0.05)), 0.05))
    exact = Oracle([[(0, 1), (0, 0.05)]], riesz(0.9), layers=7, degree=5, far=5).solve()
    assert relative_error(gofd.solve(mesh, 0.9, tol=1e-2), exact) <= 1e-2


@pytest.mark.parametrize(
    ("tol", "max_vertices"),
    [
        pytest.param(3e-4, 40_000, marks=pytest.mark.slow),
        pytest.param(3e-5, 250_000, marks=pytest.mark.long),
    ],
)
def test_corners_are_refined_locally(tol, max_vertices):
    u = gofd.solve(gofd.shapes.lshape(), 0.5, tol=tol)
    exact = Oracle(LSHAPE, riesz(0.5), layers=9, degree=6, far=8).solve()
    assert exact.integral == pytest.approx(LSHAPE_INTEGRAL[0.5], rel=1e-6)
    assert relative_error(u, exact) <= tol
    assert u.report.vertices < max_vertices
    assert u.report.levels > 1


@pytest.mark.slow
def test_a_coarse_grid_at_a_corner_is_not_trusted():
    """The errors on the first two meshes are almost equal, and c multiplies them by 18."""
    oracle = Oracle(LSHAPE, lambda k2: k2**0.5 - 2.3, layers=6, degree=4, far=5)
    u = gofd.solve(gofd.shapes.lshape(0.5), 0.5, c=-2.3, tol=3e-2)
    assert relative_error(u, oracle.solve()) <= 3e-2


@pytest.mark.slow
def test_nor_is_it_for_an_eigenvalue():
    pytest.importorskip("slepc4py")
    found = gofd.eigen(gofd.shapes.lshape(0.25), 0.5, tol=2e-3)
    assert found.values == pytest.approx(eigenvalues("lshape", 0.5), rel=2e-3)


def test_a_point_source_of_very_low_order_is_still_refined():
    with pytest.warns(gofd.GofdWarning):
        u = gofd.solve(gofd.shapes.interval(), 0.27, sources=[0.13], tol=0.01, max_levels=2)
    assert "no further" in u.report.warnings[-1]
    assert u.report.vertices > 50


def test_smooth_data_are_refined_uniformly():
    mesh = gofd.shapes.disk(0.2)
    f, exact = ball_mixed(2, 0.7)
    u = gofd.solve(mesh, 0.7, f, tol=1e-3)
    assert relative_error(u, exact) <= 1e-3
    assert math.sqrt(u.mesh.num_cells / mesh.num_cells).is_integer()
    assert u.report.levels == 1


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5])
def test_the_first_order_error_of_one_grid_is_counted(s):
    f, exact = ball_mixed(1, s)
    u = gofd.solve(gofd.shapes.interval(), s, f, tol=2e-7)
    assert 2e-8 < relative_error(u, exact) <= 2e-7


def two_intervals(gap):
    """Return a mesh of (−1, 1) with a gap in the middle, and its boxes."""
    boxes = [[(-1, -gap / 2)], [(gap / 2, 1)]]
    parts = [(np.linspace(*ends, 11)[:, None], np.c_[:10, 1:11]) for (ends,) in boxes]
    return gofd.Mesh(*side_by_side(*parts)), boxes


@pytest.mark.mpi
@pytest.mark.slow
def test_a_narrow_gap_between_intervals():
    mesh, boxes = two_intervals(2e-4)
    exact = Oracle(boxes, riesz(0.5), layers=10, degree=5).solve()
    assert relative_error(gofd.solve(mesh, 0.5, tol=1e-2), exact) <= 1e-2


@pytest.mark.slow
def test_the_eigenvalue_across_a_narrow_gap():
    pytest.importorskip("slepc4py")
    mesh, _ = two_intervals(2e-4)
    assert gofd.eigen(mesh, 0.45, tol=1e-2).values[0] == pytest.approx(1.27404, rel=1e-2)


@pytest.mark.long
def test_a_narrow_gap_between_squares():
    boxes = [[(-1.0005, -0.0005), (0, 1)], [(0.0005, 1.0005), (0, 1)]]
    squares = [gofd.shapes.box(*np.transpose(box)).gather() for box in boxes]
    u = gofd.solve(gofd.Mesh(*side_by_side(*squares)), 0.25, tol=1e-2)
    assert relative_error(u, Oracle(boxes, riesz(0.25), layers=8, degree=5).solve()) <= 1e-2


@pytest.mark.mpi
def test_a_uniform_mesh_between_two_halvings_is_solved_alone():
    """The fine meshes have 2 and 4 times the given divisions, and the last one 5."""
    mesh = gofd.shapes.disk(0.1)
    f, exact = ball_mixed(2, 0.7)
    u = gofd.solve(mesh, 0.7, f, tol=3.5e-4)
    assert u.mesh.num_cells == 5**2 * mesh.num_cells
    assert relative_error(u, exact) <= u.report.estimated_error <= 3.5e-4


def test_reaction_exterior_data_and_fields_follow_the_refinement():
    mesh, (f, exact) = gofd.shapes.interval(), gaussian_peak(1, 0.6, 1.0)
    c = 2 + mesh.gather()[0][:, 0]
    source = lambda x: f(x) + (2 + x[:, 0]) * exact(x)  # noqa: E731
    u = gofd.solve(mesh, 0.6, source, c=c, exterior="exp(-r^2)", tol=1e-4)
    assert relative_error(u, exact) <= 1e-4


@pytest.mark.parametrize(
    ("shape", "s", "tol"),
    [("interval", 0.25, 1e-5), pytest.param("disk", 0.75, 1e-3, marks=pytest.mark.slow)],
)
def test_eigenvalues(shape, s, tol):
    pytest.importorskip("slepc4py")
    exact = eigenvalues(shape, s)
    found = gofd.eigen(getattr(gofd.shapes, shape)(0.2), s, len(exact), tol=tol)
    assert tol / 30 < abs(found.values / exact - 1).max() <= tol
    assert found.functions[-1].mesh.num_vertices == found.report.vertices


def test_the_command_line_takes_it_for_eigenvalues():
    pytest.importorskip("slepc4py")
    report = run_gofd_report("eigen", "interval", "--s", 0.5, "--tol", 1e-5)
    assert report["eigenvalues"] == pytest.approx(eigenvalues("interval", 0.5)[:1], rel=1e-5)
    assert report["options"]["tol"] == 1e-5


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "h", "f", "tol"),
    [
        ("interval", 0.1, "r < 0.13", 1e-3),
        ("lshape", 0.25, 1.0, 1e-2),
        pytest.param("disk", 0.2, "hypot(x - .31, y) < 0.1", 2e-2, marks=pytest.mark.slow),
        pytest.param("cube", 0.5, 1.0, 8e-2, marks=pytest.mark.slow),
    ],
)
def test_the_refined_mesh_is_the_same_on_any_number_of_ranks(comm, shape, h, f, tol):
    make = getattr(gofd.shapes, shape)
    u = gofd.solve(make(h), 0.5, f, tol=tol)
    arrays, integral, measure = u.mesh.gather(), u.integral(), u.mesh.measure
    assert u.mesh.num_cells == u.report.cells
    assert measure == pytest.approx(make(h).measure, rel=1e-2)
    if comm.rank == 0 and comm.size > 1:
        alone = gofd.solve(make(h, comm=MPI.COMM_SELF), 0.5, f, tol=tol)
        assert np.array_equal(arrays[0], alone.mesh.gather()[0])
        assert integral == pytest.approx(alone.integral(), rel=1e-6)


@pytest.mark.parametrize(
    ("obstacle", "options"),
    [
        (r"about \d.*memory", {"tol": 1e-7, "max_memory": "140M"}),
        ("unknown.*no finite L² norm", {"tol": 1e-2, "sources": [(0.1, 0.2)]}),
    ],
)
def test_out_of_reach_it_gives_the_best_solution_and_a_warning(obstacle, options):
    with pytest.warns(gofd.GofdWarning) as caught:
        u = gofd.solve(gofd.shapes.disk(0.2), 0.5, **options)
    assert str(caught[-1].message) == u.report.warnings[-1]
    assert re.search(f"not reached; the error is {obstacle}", u.report.warnings[-1])
    assert u.integral() > 1.3


@pytest.mark.slow
def test_a_round_that_a_capped_grid_spoils_is_not_returned():
    # Three levels can follow this mesh to an error of 4e-5. On the next mesh they leave 2e-3.
    f, exact = gaussian_peak(1, 0.25, 1e-3)
    with pytest.warns(gofd.GofdWarning):
        u = gofd.solve(gofd.shapes.interval(), 0.25, f, tol=1e-6, max_levels=3)
    assert re.search("not reached.*no further.*a larger max_levels", u.report.warnings[-1])
    assert u.l2_error(exact) / u.l2_error(0) <= u.report.estimated_error < 3e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must"),
        ({"tol": 1.5}, "tol must"),
        ({"tol": 1e-9}, "needs an rtol"),
        ({"tol": 1e-2, "spacing": 0.01}, "cannot be a number"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gofd.InputError, match=message):
        gofd.solve(gofd.shapes.interval(), 0.5, **options)
