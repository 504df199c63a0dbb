"""Sources that are brief in time, and PETSc's own controls of the steps."""

import math
from functools import cache

import numpy as np
import pytest
from launching import run_gofd

import gofd_mpi as gofd
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.separation import separate


@cache
def left_of_one():
    """Return ∫u at t = 1 from u0 = 1, which a brief pulse of unit mass gives too."""
    return gofd.heat(gofd.shapes.interval(), 0.5, 1.0, 1.0).integral()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("f", "options"),
    [("2<t<2.5", {}), ("2<t<2.5", {"dt": 1.0}), (lambda x, t: float(2 < t < 2.5), {})],
)
def test_a_pulse_agrees_with_the_modes(f, options):
    mesh = gofd.shapes.interval()
    modes = gofd.eigen(mesh, 0.5, 6)
    masses = np.array([u.integral() for u in modes.functions])
    expected = masses**2 @ (
        (np.exp(-1.5 * modes.values) - np.exp(-2 * modes.values)) / modes.values
    )
    u = gofd.heat(mesh, 0.5, 0, 4, f, **options)
    assert u.integral() == pytest.approx(expected, rel=5e-3)
    assert any("too long for f" in notice for notice in u.report.notices) == bool(options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "t_end", "mass"),
    [
        ("1e9 * (1 < t < 1 + 1e-9)", 2, 1),
        ("1e-20 * exp(-(t - 1)^2 / 1e-8)", 2, 1e-24 * math.sqrt(math.pi)),
        ("max(0, 1e3 - 1e6*abs(t - 1))", 2, 1),
        ("where(abs(t - 1 - x/1e9) < 1e-4, 1, 0)", 2, 2e-4),
        ("t < 1e-6", 1, 1e-6),
        ("exp(-1e6*t)", 1, 1e-6),
        (lambda x, t: float(abs(t - 1) < 0.002), 2, 0.004),
        (lambda x, t: np.exp(-((t - 1) ** 2) / 1e-4), 2, 0.01 * math.sqrt(math.pi)),
    ],
)
def test_a_brief_pulse_keeps_its_mass(f, t_end, mass):
    u = gofd.heat(gofd.shapes.interval(), 0.5, 0, t_end, f)
    assert u.integral() == pytest.approx(mass * left_of_one(), rel=3e-3, abs=0)
    assert u.report.steps < 1000


def test_a_pulse_shows_on_a_steady_background():
    mesh = gofd.shapes.interval()
    steady = gofd.solve(mesh, 0.5).integral()
    u = gofd.heat(mesh, 0.5, 0, 100, "1 + 2*(98.99 < t < 99.01)")
    assert u.integral() - steady == pytest.approx(0.04 * left_of_one(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.1}], ids=str)
@pytest.mark.parametrize("f", ["sin(3*t)", "exp(-10*(x - t/2)^2)", "1 + 1e-12*sin(1e6*t)"])
def test_smooth_sources_take_no_more_steps(f, options, monkeypatch):
    u = gofd.heat(gofd.shapes.interval(), 0.5, 0, 2, f, **options)
    monkeypatch.setattr("gofd_mpi.integration.pulses.IntervalPulses.hidden", lambda *_: 0)
    assert u.integral() == gofd.heat(gofd.shapes.interval(), 0.5, 0, 2, f, **options).integral()


@pytest.mark.mpi
@pytest.mark.parametrize("f", ["-(r<0.33)*sin(t)/(2 + x) - t/(1 + t)", "(r<0.33 and t<0.5) + x*t"])
def test_factors_in_space_are_integrated_once_with_the_same_result(f, monkeypatch):
    u = gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, f, dt=0.1)
    assert separate(Expression(f, "xrt").term, 4)
    monkeypatch.setattr("gofd_mpi.data.formulas.separate", lambda *_: None)
    whole = gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, f, dt=0.1)
    assert u.integral() == pytest.approx(whole.integral(), rel=3e-3)


@pytest.mark.slow
def test_petsc_monitors_and_limits_the_steps():
    flags = ["--s", 0.5, "--u0", 1, "--t-end", 1, "--dt", 0.125]
    run = run_gofd("heat", "interval", *flags, "--petsc", "-ts_monitor -ts_max_steps 3")
    assert [line.split()[0] for line in run.stdout.splitlines() if " TS dt " in line] == list(
        "0123"
    )
    assert "-ts_max_steps ended the run at t = 0.375, before 1" in run.stderr


def test_a_step_below_rounding_is_refused():
    with pytest.raises(gofd.InputError, match=r"dt=1e-300 would take more than 1e\+14 steps"):
        gofd.heat(gofd.shapes.interval(), 0.5, 1, 1, dt=1e-300)
