"""Exterior data count as far out as they reach, and a cut-off that the user asks for is named."""

import math
import warnings

import numpy as np
import pytest
import references
from scipy.integrate import quad

import gofd_mpi as gofd

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")

RAMP = "max(x + 1.5, 0)^s"  # The operator gives 0 on it wherever it is positive.
POINTS = np.array([[-0.6, 0.1, 0.2], [0, 0, 0], [0.5, -0.3, 0.1]])
LONG = pytest.mark.long


def ball(dim):
    return (gofd.shapes.interval, gofd.shapes.disk, gofd.shapes.ball)[dim - 1](
        (0.02, 0.1, 0.3)[dim - 1]
    )


def at_centre(s, mean, start, stop):
    """Return Poisson's formula at the centre of a unit ball, given g's mean on each sphere."""
    integral = quad(lambda r: mean(r) / (r * (r * r - 1) ** s), start, stop, epsabs=0)[0]
    return 2 * math.sin(math.pi * s) / math.pi * integral


@pytest.mark.mpi
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_data_that_grow(tol):
    u = gofd.solve(gofd.shapes.interval(0.02), 0.25, 0, exterior=RAMP, tol=tol)
    assert u.integral() == pytest.approx(2.17851, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(
    "g", ["200<x<300", lambda x: abs(x[:, 0] - 250) < 50], ids=["text", "call"]
)
def test_data_that_lie_far_away(g, tol):
    u = gofd.solve(gofd.shapes.interval(), 0.25, 0, exterior=g, tol=tol)
    assert u.integral() == pytest.approx(0.0102106, rel=3e-4)
    assert u([250, 1e3]) == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("dim", "s", "bound"),
    [
        (1, 0.03, 1e-3),
        (1, 0.8, 1e-4),
        pytest.param(2, 0.2, 1e-3, marks=LONG),
        pytest.param(3, 0.3, 1e-2, marks=LONG),
    ],
)
def test_growth_at_any_order_and_in_any_dimension(dim, s, bound):
    u = gofd.solve(ball(dim), s, 0, exterior=RAMP)
    assert u(POINTS[:, :dim]) == pytest.approx((POINTS[:, 0] + 1.5) ** s, rel=bound)


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=LONG)])
@pytest.mark.parametrize(
    ("g", "f", "exact"),
    [
        ("arctan(x)", "gamma(2*s) * sin(2*s*arctan(x)) / (1 + x^2)^s", np.arctan),
        ("cos(x)", "cos(x)", np.cos),
    ],
)
def test_data_without_a_limit(dim, g, f, exact):
    u = gofd.solve(ball(dim), 0.15, f, exterior=g)
    assert u(POINTS[:, :dim]) == pytest.approx(exact(POINTS[:, 0]), abs=1e-3 * dim**2 / 2)


def test_data_that_decay_slowly():
    """This is the operator's fundamental solution, with its pole outside the domain."""
    u = gofd.solve(ball(1), 0.4, 0, exterior="abs(x - 3)^(2*s - 1)")
    assert u(POINTS[:, :1]) == pytest.approx((3 - POINTS[:, 0]) ** -0.2, rel=2e-4)


@pytest.mark.parametrize(
    ("dim", "width"), [(1, 1e-3), pytest.param(2, 0.1, marks=LONG), pytest.param(3, 30, marks=LONG)]
)
def test_a_narrow_bump_far_away(dim, width):
    s, distance = 0.3, 5000
    squares = " + ".join([f"(x - {distance})^2", "y^2", "z^2"][:dim])
    u = gofd.solve(ball(dim), s, 0, exterior=f"exp(-({squares}) / {width}^2)")
    factor = math.gamma(dim / 2) * math.sin(math.pi * s) / math.pi
    expected = factor * width**dim / distance ** (dim + 2 * s)
    assert u(np.zeros((1, dim)))[0] == pytest.approx(expected, rel=(1e-3, 3e-3, 3e-2)[dim - 1])


def test_data_that_overflow_far_out_are_continued():
    u = gofd.solve(ball(1), 0.25, 0, exterior="exp(x) / (1 + exp(x))")
    assert u(0.0)[0] == pytest.approx(0.5, rel=1e-4)


def test_data_whose_tail_is_no_geometric_series_are_reported():
    with pytest.warns(gofd.GofdWarning, match="could be summed far from the domain only to"):
        gofd.solve(ball(1), 0.03, 0, exterior="sign(sin(log(1 + x^2) / 3))")


def test_data_that_end_nearby_keep_the_least_radius():
    options = gofd.solve(ball(1), 0.25, 0, exterior="exp(-x^2)").report.options
    assert (options["exterior_radius"], options["exterior_limit"]) == (128, 0)


@pytest.mark.mpi
def test_the_reported_radius_and_limit_pose_the_same_problem():
    u = gofd.solve(ball(1), 0.25, 0, exterior=RAMP)
    stated = {name: x for name, x in u.report.options.items() if name.startswith("exterior")}
    assert gofd.solve(ball(1), 0.25, 0, **stated).integral() == pytest.approx(
        u.integral(), rel=1e-4
    )


def test_a_limit_that_the_data_reach_does_not_cut_them_off():
    u = gofd.solve(gofd.shapes.interval(), 0.25, 0, exterior="200<x<300", exterior_limit=0)
    assert u.integral() == pytest.approx(0.0102106, rel=3e-4)


def test_a_sum_of_solutions_keeps_its_expression():
    u, v = (gofd.solve(ball(1), 0.25, 0, exterior=g) for g in (RAMP, "exp(-x^2)"))
    assert RAMP in (u + v).report.options["exterior"]
    assert (u + v)(1e4)[0] == pytest.approx(10001.5**0.25)


@pytest.mark.mpi
def test_a_radius_and_a_limit_are_part_of_the_problem():
    u = gofd.solve(
        ball(1), 0.25, 0, exterior="r^0.3", exterior_radius=1e3, exterior_limit=0, tol=1e-3
    )
    assert u(0.0)[0] == pytest.approx(at_centre(0.25, lambda r: r**0.3, 1, 1e3), rel=1e-3)


@pytest.mark.long
def test_a_radius_that_cuts_nothing_off_is_no_error():
    u = gofd.solve(ball(1), 0.5, 0, exterior="exp(-x^2)", exterior_radius=9, tol=1e-3)
    assert u(0.0)[0] == pytest.approx(at_centre(0.5, lambda r: math.exp(-r * r), 1, 9), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "stop"), [(1.0002, 1.0004), pytest.param(1, 1.0001, marks=LONG)])
def test_a_tolerance_resolves_a_layer_next_to_the_boundary(start, stop):
    u = gofd.solve(gofd.shapes.interval(), 0.6, 0, exterior=f"{start} < x < {stop}", tol=2e-2)
    assert u.l2_error(references.exterior_box_solution(0.6, start, stop)) < 2e-2 * u.l2_error(0)


@pytest.mark.mpi
@pytest.mark.parametrize("g", [RAMP, "200<x<300"])
def test_a_radius_alone_is_an_error_that_ends_a_tolerance(g):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gofd.GofdWarning)  # Only rank 0 warns.
        u = gofd.solve(gofd.shapes.interval(), 0.25, 0, exterior=g, exterior_radius=100, tol=1e-3)
    assert "cut-off of the exterior data at the radius 100" in u.report.warnings[-1]
    assert u.report.vertices < 200
    assert u.report.estimated_error > 0.1
