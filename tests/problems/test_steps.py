"""Stiff starts, decay and regrowth, extinction, quenching, and singular sources."""

import math
import re
import warnings

import numpy as np
import pytest
from launching import run_gofd
from references import eigenvalues
from scipy.special import dawsn

import gofd_mpi as gofd

pytestmark = [pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning"), pytest.mark.slow]

BUMP = "1 - x^2"
PROFILE = "sqrt(max(0, 1 - x^2))"  # (−Δ)^½ takes it to 1.


def heat(u0, t_end, f=None, **options):
    return gofd.heat(gofd.shapes.interval(), 0.5, u0, t_end, f, **options)


@pytest.mark.mpi
def test_no_step_crosses_a_pole():
    assert abs(heat(BUMP, 0.5, nonlinear="5*u/(0.01 + u)", dt=0.02).integral()) < 1e-10


def test_a_start_that_would_overshoot_a_pole_is_smoothed():
    u = heat(0.95, 0.5, nonlinear="u/(1 - u)", time_tol=1e-4)
    fine = gofd.heat(gofd.shapes.interval(0.01), 0.5, 0.95, 0.5, nonlinear="u/(1-u)", time_tol=1e-4)
    assert "smoothed" in u.report.notices[0]
    assert u.integral() == pytest.approx(fine.integral(), rel=0.03)
    with pytest.raises(gofd.InputError, match="pole at u = 1,"):
        heat(2, 1, nonlinear="u/(1 - u)")


def test_a_start_far_quicker_than_the_rounding_of_the_end_time():
    assert heat(f"50*({BUMP})", 1, nonlinear="exp(u)").integral() == pytest.approx(-0.34, abs=5e-3)


@pytest.mark.parametrize(
    ("u0", "t_end", "term", "expected", "rel"),
    [
        # The rate is twice λ₁, so u returns to its start. Over 60 time units, λ₁'s error adds up.
        pytest.param(BUMP, 60, "-2.3157*u*(t>30)", 1.33, 0.04, marks=pytest.mark.long),
        pytest.param(
            0.5, 3.2, "20*u*(t<1.5) - 20*u*(1-u)*(t>1.5)", 0.70, 0.01, marks=pytest.mark.long
        ),
        (0, 2, "-(1<t<1+1e-8)/1e-8", 0.560, 2e-3),
    ],
)
def test_decay_regrowth_and_pulses_in_the_term(u0, t_end, term, expected, rel):
    assert heat(u0, t_end, nonlinear=term).integral() == pytest.approx(expected, rel=rel)


def test_a_uniform_decay_and_regrowth_cancel():
    """The factor exp(−∫ rate dt) falls to 1e-13, and returns to 1."""
    u = heat(BUMP, 1, nonlinear="30*pi*u*sin(2*pi*t)", time_tol=1e-4)
    assert u.integral() == pytest.approx(heat(BUMP, 1).integral(), rel=0.1)


def test_a_far_decay_is_right_or_says_that_it_is_not_followed():
    rate = eigenvalues("interval", 0.5)[0]
    early, late, last = (heat(BUMP, t) for t in (5, 15, 100))
    assert math.log(early.integral() / late.integral()) == pytest.approx(10 * rate, rel=2e-3)
    assert (late.report.notices, last.integral()) == ([], 0)
    assert "negligible" in last.report.notices[0]


def test_a_faint_source_after_a_far_decay_is_followed():
    faint = heat(BUMP, 60, "1e-20 * (58 < t < 59)").integral()
    assert faint == pytest.approx(1e-20 * heat(0, 2, "t < 1").integral(), rel=2e-3, abs=0)


def test_a_stiff_reaction_does_not_loosen_the_steps():
    """u = sin(9t) × the profile, and the source is a million times larger than u."""
    f = f"(9*cos(9*t) + 1e6*sin(9*t)*(t < 0.5)) * {PROFILE} + sin(9*t)"
    u = heat(0, 1, f, nonlinear="1e6*u*(t < 0.5)", time_tol=1e-4)
    assert u.l2_error(f"sin(9) * {PROFILE}") < 0.01


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("term", "options"),
    [
        pytest.param("sign(u)*abs(u)^0.5", {}, marks=pytest.mark.long),
        ("sqrt(u)", {"time_tol": 1e-4}),
        ("sign(u)*abs(u)^0.5 * (t < 2) - 9*u*(t > 2)", {"time_tol": 1e-3}),
    ],
)
def test_extinction_gives_zero(term, options):
    u = heat(BUMP, 3, nonlinear=term, **options)
    assert u.l2_error(0) == 0
    time = float(re.search(r"From t = (\S+) on u is 0", u.report.notices[0])[1])
    assert time == pytest.approx(1.256, rel=0.01)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        pytest.param("-5/(1 - u)^2", {}, marks=pytest.mark.mpi),
        pytest.param("-5/(1 - u)^2", {"dt": 0.002, "time_tol": 1e-3}, marks=pytest.mark.long),
        (lambda x, u: -5 / (1 - u) ** 2, {"time_tol": 1e-4}),
    ],
)
def test_quenching_is_named(term, options):
    with pytest.raises(
        gofd.ConvergenceError, match=r"quenches.*pole of nonlinear at u = 1,"
    ) as info:
        heat(0, 5, nonlinear=term, **options)
    assert float(re.search(r"t = (\S+):", str(info.value))[1]) == pytest.approx(0.0675, rel=0.01)


@pytest.mark.long
def test_a_logarithmic_blow_up_is_named():
    with pytest.raises(gofd.ConvergenceError, match=r"u blows up near t = 0.1[34]"):
        heat(BUMP, 5, nonlinear="-3*exp(u)", time_tol=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("f", "expected"), [("sin(t)/t", 1.0110), ("1/sqrt(t)", 1.793), (lambda x, t: t**-0.5, 1.793)]
)
def test_a_source_may_be_undefined_at_the_first_instant(f, expected):
    assert heat(0, 1, f).integral() == pytest.approx(expected, rel=5e-4)


def test_a_singular_source_against_its_closed_form():
    """On a mode, ∫₀¹ exp(−λ (1 − t)) / √t dt = 2 D(√λ) / √λ, with Dawson's integral D."""
    pytest.importorskip("slepc4py")
    pairs = gofd.eigen(gofd.shapes.interval(), 0.5)
    points = np.linspace(-1, 1, 2001)
    mode = pairs.functions[0](points)
    u = heat(0, 1, lambda x, t: np.interp(x[:, 0], points, mode) / math.sqrt(t))
    root = math.sqrt(pairs.values[0])
    assert u([0])[0] == pytest.approx(mode[1000] * 2 * dawsn(root) / root, rel=2e-3)


def test_so_may_the_term():
    u = heat(BUMP, 1, nonlinear="u/sqrt(t)", time_tol=1e-6)
    assert u.integral() == pytest.approx(math.exp(-2) * heat(BUMP, 1).integral(), rel=2e-3)


@pytest.mark.parametrize(("f", "t_end"), [("1/t", 1), ("1e18 * (1 < t < 1 + 1e-15)", 2)])
def test_a_step_that_fails_its_test_is_never_accepted(f, t_end):
    with pytest.raises(gofd.ConvergenceError, match=r"no step is short enough|blows up"):
        heat(0, t_end, f)


@pytest.mark.mpi
def test_fixed_steps_that_cannot_follow_u_get_a_warning():
    warnings.simplefilter("ignore")
    u = heat(f"50*({BUMP})", 1, nonlinear="exp(u)", dt=0.01)
    assert re.match(r"steps of dt=0.01 cannot follow u", u.report.warnings[0])


def test_the_errors_of_a_rough_start_die_out_without_a_warning():
    u = heat("1 + sin(20*x)", 1, dt=0.1)
    assert u.l2_error(heat("1 + sin(20*x)", 1)) < 0.01 * u.l2_error(0)


@pytest.mark.parametrize(
    ("term", "huge", "t_end"),
    [
        ("u^3", 1e12, 1),
        pytest.param("20*u*(u - 0.2)*(u - 1)", 1e14, 3, marks=pytest.mark.long),
        ("-8*u^2*exp(-u^2)", 1e15, 60),
    ],
)
def test_a_huge_start_that_the_term_forgets_makes_nothing_negligible(term, huge, t_end):
    u, moderate = (heat(f"{x}*({BUMP})", t_end, nonlinear=term, time_tol=1e-3) for x in (huge, 1e3))
    assert u.integral() == pytest.approx(moderate.integral(), rel=0.01)
    assert u.integral() > 0.5


@pytest.mark.long
def test_a_callable_quenches_on_a_coarse_grid_too():
    with pytest.raises(gofd.ConvergenceError, match=r"quenches near t = 0.3[56]"):
        heat(0, 0.5, nonlinear=lambda x, u: -1 / (1 - u) ** 2, spacing=0.1, time_tol=1e-3)


@pytest.mark.parametrize("petsc", ["-ts_type rosw", "-ts_type cn", "-snes_type ksponly"])
def test_other_methods_of_petsc_agree(petsc):
    u, usual = (heat(BUMP, 1, nonlinear="u^3", dt=0.02, petsc=x) for x in (petsc, ""))
    assert u.integral() == pytest.approx(usual.integral(), rel=5e-3)


def test_a_method_that_would_ignore_the_mass_is_refused():
    with pytest.raises(gofd.InputError, match=r"arkimex.*cannot be used with a mass matrix"):
        heat(BUMP, 1, petsc="-ts_type arkimex")


def test_the_command_prints_the_notices():
    flags = ["--s", 0.5, "--u0", BUMP, "--nonlinear", "sqrt(u)", "--t-end", 2, "--time-tol", 1e-3]
    assert "note: From t = 1.2" in run_gofd("heat", "interval", *flags).stderr


@pytest.mark.long
def test_a_blow_up_that_adds_little_to_a_large_u_is_named():
    """f balances the diffusion, so at the centre u′ = 1000 exp(u − 80), which ends at t = 1e-3."""
    mesh = gofd.shapes.interval(0.25)
    with pytest.raises(gofd.ConvergenceError, match="blows up") as info:
        gofd.heat(mesh, 0.5, f"80*{PROFILE}", 1, 80, nonlinear="-1e3*exp(u - 80)", time_tol=1e-3)
    assert float(re.search(r"t = (\S+),", str(info.value))[1]) == pytest.approx(1e-3, rel=0.2)
