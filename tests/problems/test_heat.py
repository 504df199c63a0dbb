import math

import numpy as np
import pytest
from references import eigenvalues

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed


def manufactured(mesh, s, **options):
    """Return the error at t = 1 for u = cos(3t) times a steady solution."""
    f, profile = ball_mixed(mesh.dim, s)

    def source(x, t):
        return np.cos(3 * t) * f(x) - 3 * np.sin(3 * t) * profile(x)

    u = gofd.heat(mesh, s, profile, 1.0, source, **options)
    return u.l2_error(lambda x: np.cos(3) * profile(x)) / u.l2_error(0)


@pytest.mark.slow
def test_second_order_in_time():
    mesh = gofd.shapes.interval(0.01)
    errors = [manufactured(mesh, 0.5, dt=dt) for dt in (0.05, 0.025, 0.0125)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "h", "options", "bound"),
    [
        ("interval", 0.02, {}, 1e-3),
        ("interval", 0.02, {"time_tol": 1e-7}, 1e-4),
        ("disk", 0.08, {"preconditioner": "sparse"}, 4e-3),
        ("disk", 0.08, {"basis": "linear"}, 6e-2),
        ("disk", 0.04, {"spacing": 0.05}, 5e-3),
        ("ball", 0.175, {"time_tol": 1e-3}, 5e-2),
    ],
    ids=str,
)
def test_adaptive_steps_follow_a_closed_form(shape, h, options, bound):
    assert manufactured(getattr(gofd.shapes, shape)(h), 0.5, **options) < bound


@pytest.mark.parametrize("shape", ["interval", "disk"])
def test_decay_at_the_rate_of_the_lowest_eigenvalue(shape):
    mesh = getattr(gofd.shapes, shape)(0.08)
    early, late = (gofd.heat(mesh, 0.75, 1.0, t, c=0.5).integral() for t in (1.0, 2.0))
    assert math.log(early / late) == pytest.approx(eigenvalues(shape, 0.75)[0] + 0.5, rel=2e-3)


@pytest.mark.mpi
def test_a_long_run_from_rest_ends_at_the_steady_state():
    mesh = gofd.shapes.interval(0.1)
    u = gofd.heat(mesh, 0.5, 0.0, 1e3, "tanh(t)", time_tol=1e-3)
    assert u.integral() == pytest.approx(gofd.solve(mesh, 0.5).integral(), rel=1e-5)
    assert u.report.time == 1e3
    assert gofd.heat(mesh, 0.5, 0.0, 1.0).integral() == 0


@pytest.mark.mpi
def test_a_source_that_fails_later_is_an_error():
    with pytest.raises(gofd.InputError, match="f is nan"):
        gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, "sqrt(abs(t - 0.5) - 0.01)", dt=0.1)


@pytest.mark.mpi
def test_a_linear_solve_that_fails_is_an_error():
    with pytest.raises(gofd.ConvergenceError, match="the step from t = 0 failed: its linear solve"):
        gofd.heat(gofd.shapes.interval(), 0.5, 1, 1, dt=0.5, max_iterations=1)


@pytest.mark.mpi
@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_earlier_steps_save_iterations_and_keep_the_answer(size):
    problem = gofd.shapes.disk(0.2), 0.75, f"{size} * (1 - r^2)", 0.3
    u = gofd.heat(*problem, dt=0.01)
    forgetful = gofd.heat(*problem, dt=0.01, petsc="-ksp_guess_fischer_model 3,1")
    exact = gofd.heat(*problem, dt=0.01, rtol=1e-14)
    assert u.report.iterations < 0.8 * forgetful.report.iterations
    assert u.integral() / exact.integral() == pytest.approx(1, rel=1e-6)


def test_values_whose_squares_underflow_get_a_warning():
    with pytest.warns(gofd.GofdWarning, match="underflows"):
        gofd.heat(gofd.shapes.interval(), 0.5, 1e-170, 0.2)
