"""Convergence that depends neither on the guess, nor on huge terms elsewhere, nor on the units."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gofd_mpi as gofd

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")

PROFILE = "sqrt(max(0, 1 - x^2))"  # (−Δ)^½ takes it to 1.
SATURATING = "5*u/(0.01 + u)"


def allow_coarse_mesh():
    warnings.filterwarnings("ignore", "the mesh does not resolve")


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [{}, {"guess": 50}, {"guess": 1e6}, {"guess": -1e30}, {"guess": 25, "obstacle": -1}],
    ids=str,
)
def test_an_exponential_is_solved_from_any_guess(options):
    u = gofd.solve(gofd.shapes.disk(), 0.5, 10, nonlinear="exp(u)", **options)
    assert u.integral() == pytest.approx(5.157, abs=5e-4)


@settings(max_examples=15)
@given(
    st.sampled_from(["exp(3*u)", "sinh(5*u)", "u^7", "20*atan(9*u)", "sign(u)*abs(u)^0.5"]),
    st.sampled_from(["1", "-1", "sin(7*x)", "x > 0"]),
    st.floats(-6, 12),
)
def test_a_monotone_problem_has_its_manufactured_solution_from_any_guess(term, shape, log_size):
    f = "1 + " + term.replace("u", PROFILE)
    guess = f"{10**log_size} * ({shape})"
    u = gofd.solve(gofd.shapes.interval(0.02), 0.5, f, nonlinear=term, guess=guess)
    assert u.l2_error(PROFILE) < 2e-3


@pytest.mark.parametrize("guess", [1e30, 1e200])
def test_a_linear_problem_forgets_a_huge_guess(guess):
    assert gofd.solve(gofd.shapes.interval(), 0.5, guess=guess).l2_error(PROFILE) < 2e-3


def test_large_exterior_data_are_no_guess():
    allow_coarse_mesh()
    u = gofd.solve(gofd.shapes.interval(0.02), 0.5, 0, exterior=60, nonlinear="sinh(u)")
    assert u.integral() == pytest.approx(8.08, abs=5e-3)


@pytest.mark.mpi
def test_a_huge_reaction_on_the_contact_set_loosens_no_tolerance():
    allow_coarse_mesh()
    u = gofd.solve(gofd.shapes.disk(), 0.5, c="1e10*(r<.2)", obstacle="1 - 8*r^2")
    assert u.integral() == pytest.approx(1.264, abs=5e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["c", "nonlinear"])
def test_a_huge_term_in_one_part_hides_no_other(name):
    allow_coarse_mesh()
    wall = "1e12 * exp(-(x/0.1)^2)"
    term = {name: wall if name == "c" else f"{wall} * u"}
    u = gofd.solve(gofd.shapes.interval(0.005), 0.5, f"1 + {wall} * {PROFILE}", **term)
    assert u.l2_error(PROFILE) < 1e-3


def test_terms_that_cancel_loosen_no_tolerance():
    mesh = gofd.shapes.interval()
    u = gofd.solve(mesh, 0.5, 1e6 + 1, nonlinear="u + 1e6", rtol=1e-5)
    assert u.l2_error(gofd.solve(mesh, 0.5, c=1)) < 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("guess", [None, -5])
@pytest.mark.parametrize(
    "term", [SATURATING, lambda x, u: 5 * u / (0.01 + u)], ids=["text", "call"]
)
def test_no_step_crosses_a_pole(term, guess):
    u = gofd.solve(gofd.shapes.interval(), 0.5, 0, exterior="x<0", nonlinear=term, guess=guess)
    assert u.integral() == pytest.approx(0.0384, abs=5e-5)
    assert any("pole at u = -0.01" in notice for notice in u.report.notices) == bool(guess)


@pytest.mark.parametrize(
    "term", ["u/(1.05 - u)", "tan(1.5*u)", "u/(1.05 + x^2 - u)", "-log(1.01 - u)"]
)
def test_a_solution_just_below_a_pole(term):
    f = "1 + " + term.replace("u", PROFILE)
    assert gofd.solve(gofd.shapes.interval(0.02), 0.5, f, nonlinear=term).l2_error(PROFILE) < 2e-3


def test_a_removable_singularity_is_no_pole():
    term = "sin(u - 0.5)/(u - 0.5)"
    f = "1 + " + term.replace("u", PROFILE)
    assert gofd.solve(gofd.shapes.interval(0.02), 0.5, f, nonlinear=term).l2_error(PROFILE) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "stiffness"),
    [("interval", 1e10), ("disk", 1e6), pytest.param("disk", 1e9, marks=pytest.mark.long)],
)
def test_a_stiff_penalty_acts_as_an_obstacle(shape, stiffness):
    mesh = getattr(gofd.shapes, shape)()
    u = gofd.solve(mesh, 0.5, nonlinear=f"{stiffness}*max(u - 0.3, 0)")
    mirrored = gofd.solve(mesh, 0.5, -1, obstacle=-0.3)
    assert u.integral() == pytest.approx(-mirrored.integral(), rel=0.02)


@pytest.mark.parametrize("term", ["100*sign(u)*abs(u)^0.5", "100*sqrt(u)"])
def test_a_dead_core_converges(term):
    """Where f is large, u is near (f/100)², and a root all but removes it elsewhere."""
    u = gofd.solve(gofd.shapes.interval(0.01), 0.5, "10*exp(-(x/0.3)^4)", nonlinear=term)
    assert u([0, 0.8]) == pytest.approx([0.01, 0], abs=7e-4)


def test_a_root_of_a_truly_negative_u_is_refused():
    with pytest.raises(gofd.InputError, match="nonlinear is nan for u = -"):
        gofd.solve(gofd.shapes.interval(), 0.5, -1, nonlinear="sqrt(u)")


@pytest.mark.parametrize("unit", [1e-12, 1e-60, 1e40])
def test_the_units_of_a_callable_do_not_matter(unit):
    u = gofd.solve(gofd.shapes.disk(), 0.5, unit, nonlinear=lambda x, u: u * (u / unit) ** 2)
    assert u.integral() / unit == pytest.approx(1.20662, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "radius"), [("disk", 1), ("disk", 1e-3), ("ball", 1e-2), ("disk", 1e3)]
)
def test_beyond_the_fold_the_cause_is_the_same_in_any_units(shape, radius):
    mesh = getattr(gofd.shapes, shape)(0.25 * radius, radius=radius)
    with pytest.raises(gofd.ConvergenceError, match=r"lowers the residual.*may have no solution"):
        gofd.solve(mesh, 0.5, 0, nonlinear=f"-{5 / radius}*exp(u)")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("disk", {"nonlinear": "-2.006*u"}, "close to minus an eigenvalue"),
        ("disk", {"c": -2.006, "obstacle": -1}, "close to minus an eigenvalue"),
        ("interval", {"c": -60}, "does not resolve the waves"),
        ("interval", {"nonlinear": "-60*u"}, "does not resolve the waves"),
    ],
    ids=str,
)
def test_resonance_and_short_waves_get_a_warning_in_any_term(shape, options, message):
    warnings.simplefilter("ignore")
    found = gofd.solve(getattr(gofd.shapes, shape)(), 0.5, **options).report.warnings
    assert any(message in warning for warning in found)


def test_an_iterate_that_falls_to_zero_ends_there():
    mesh = gofd.shapes.interval()
    for options in {"nonlinear": "u^3"}, {"obstacle": -1}:
        assert not np.any(gofd.solve(mesh, 0.5, 0, guess=1e9, **options)([-0.5, 0, 0.9]))


@pytest.mark.parametrize("unit", [1e-7, 1e-30])
def test_the_differences_of_a_callable_do_not_reach_across_its_pole(unit):
    f = f"{unit} * (1 + 2*{PROFILE}/(0.02 + {PROFILE}))"
    term = lambda x, u: 2 * u / (0.02 + u / unit)  # noqa: E731
    u = gofd.solve(gofd.shapes.interval(0.02), 0.5, f, nonlinear=term)
    assert (u / unit).l2_error(PROFILE) < 2e-3


@pytest.mark.parametrize(
    ("text", "term", "f"),
    [
        *(("tan(u)", lambda x, u: np.tan(u), f) for f in (10, 20, 50, 100)),
        ("u/(1 - u)", lambda x, u: u / (1 - u), 1e4),
        ("u * (1 - u)^-1", lambda x, u: u / (1 - u), 1e3),
    ],
)
def test_a_callable_keeps_below_its_poles_as_an_expression_does(text, term, f):
    allow_coarse_mesh()
    mesh = gofd.shapes.interval(0.05)
    u, expected = (gofd.solve(mesh, 0.5, f, nonlinear=x) for x in (term, text))
    assert u.l2_error(expected) < 1e-6
    assert u([0])[0] < np.pi / 2


def test_what_the_exterior_formula_does_inside_does_not_matter():
    u, flat = (
        gofd.solve(gofd.shapes.interval(0.02), 0.5, nonlinear="u/(1 - u)", exterior=g)
        for g in ("2*exp(-x^2)", "2*exp(-max(x^2, 1))")
    )
    assert u.integral() == pytest.approx(flat.integral(), rel=2e-3)
