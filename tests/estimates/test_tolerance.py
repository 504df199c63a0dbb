"""With `tol`, the true error is at most `tol`, or there is a warning."""

import math
import re

import graded
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import run_gofd_report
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
    mesh, f = gofd.shapes.interval(), f"{start} < x < {start + 10**log_width}"
    u, finer = (gofd.solve(mesh, s, f, tol=tol) for tol in (1e-2, 1e-3))
    assert relative_error(finer, u) + 1e-3 <= 1e-2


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
def test_a_thin_strip_whose_grid_lags_behind_the_mesh():
    mesh = gofd.Mesh(*graded.polygon(((0, 0), (1, 0), (1, 0.05), (0, 0.05)), 0.05))
    u, finer = (gofd.solve(mesh, 0.9, tol=tol) for tol in (3e-2, 5e-3))
    assert relative_error(u, finer) + 5e-3 <= 3e-2


@pytest.mark.slow
def test_corners_are_refined_locally():
    u = gofd.solve(gofd.shapes.lshape(), 0.5, tol=3e-4)
    # By Cauchy and Schwarz, the integral's error is at most √|Ω| times that in L².
    assert abs(u.integral() - LSHAPE_INTEGRAL[0.5]) <= math.sqrt(3) * 3e-4 * u.l2_error(0)
    assert u.report.vertices < 30_000
    assert u.report.levels > 1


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
