"""(−Δ)^s u + N(x, u) = f, against manufactured solutions and known waves."""

import itertools
import math
import warnings

import graded
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import run_gofd, run_gofd_report

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed, gaussian_peak
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")


def cubic_and_plain_errors(mesh, s, **options):
    f, exact = ball_mixed(mesh.dim, s)
    with gofd.Solver(mesh, s, **options) as solver:
        u = solver.solve(lambda x: f(x) + 5 * exact(x) ** 3, nonlinear="5*u^3")
        return u.l2_error(exact), solver.solve(f).l2_error(exact)


@pytest.mark.parametrize("basis", ["weighted", "linear"])
@pytest.mark.parametrize(
    ("shape", "h", "s"),
    [
        ("interval", 0.05, 0.25),
        ("disk", 0.1, 0.75),
        pytest.param("ball", 0.23, 0.5, marks=pytest.mark.slow),
    ],
)
def test_it_has_the_plain_problems_order(shape, h, s, basis):
    meshes = [getattr(gofd.shapes, shape)(size) for size in (h, h / 2)]
    coarse, fine = (np.array(cubic_and_plain_errors(m, s, basis=basis)) for m in meshes)
    cubic, plain = np.log2(coarse / fine)
    assert cubic > plain - 0.2
    assert fine[0] < 1.5 * fine[1]


@pytest.mark.parametrize("term", ["exp(u) - 1", lambda x, u: np.expm1(u)], ids=["text", "callable"])
def test_newton_converges_quadratically(term):
    report = gofd.solve(gofd.shapes.disk(), 0.5, 30, nonlinear=term, rtol=1e-12).report
    assert report.outer_iterations == len(report.residuals) - 1 < report.iterations
    close = [r for r in report.residuals if r < 0.1]
    assert 3 <= len(close) <= 5
    assert all(after < max(3 * before**2, 1e-12) for before, after in itertools.pairwise(close))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [{}, {"spacing": 0.14}, {"preconditioner": "sparse"}, {"preconditioner": "none"}],
    ids=["default", "grid space", "sparse", "none"],
)
def test_a_linear_term_is_a_reaction(options):
    warnings.filterwarnings("ignore", "the grid is too coarse")
    mesh = gofd.shapes.disk(0.125)
    u = gofd.solve(mesh, 0.6, nonlinear="(3 + x)*u - y", **options)
    linear = gofd.solve(mesh, 0.6, "1 + y", c="3 + x", **options)
    assert (u - linear).l2_error(0) < 1e-6 * u.l2_error(0)


@settings(max_examples=8)
@given(st.floats(0.1, 0.9), st.floats(-3, 4), st.sampled_from([1.5, 2, 3, 5]))
def test_the_energy_balances_for_any_strength(s, log_f, power):
    """Testing the equation with u gives ∫ u (−Δ)^s u + ∫ |u|^(p+1) = ∫ f u."""
    mesh, f = gofd.shapes.interval(0.005), f"{10**log_f} * (1 - x^2)"
    u = gofd.solve(mesh, s, f, nonlinear=f"u * abs(u)^{power - 1}")
    x = np.linspace(-1, 1, 20001)
    balance = (10**log_f * (1 - x**2) * u(x) - abs(u(x)) ** (power + 1)).sum() * 1e-4
    assert u.energy() == pytest.approx(balance, abs=2e-3 * 10**log_f * u.integral())


@pytest.mark.mpi
def test_the_benjamin_ono_soliton():
    mesh, soliton = gofd.shapes.box(-5, 5, h=0.02), "2 / (1 + x^2)"
    u = gofd.solve(mesh, 0.5, 0, c=1, nonlinear="-u^2", exterior=soliton, guess="2.4*exp(-x^2/2)")
    x = np.linspace(-5, 5, 401)
    assert abs(u(x) - 2 / (1 + x**2)).max() < 1e-3


def test_the_peierls_nabarro_layer():
    mesh, layer = gofd.shapes.box(-4, 4, h=0.02), "2/pi * atan(x)"
    u = gofd.solve(mesh, 0.5, 0, nonlinear="-sin(pi*u)/pi", exterior=layer, guess="x/4")
    x = np.linspace(-4, 4, 401)
    assert abs(u(x) - 2 / np.pi * np.arctan(x)).max() < 1e-3


def test_the_guess_picks_the_branch():
    with gofd.Solver(gofd.shapes.disk(0.125), 0.5) as solver:
        up, down, none = (solver.solve(0, nonlinear="5*(u^3 - u)", guess=g) for g in (1, -1, None))
    assert up([0, 0])[0] > 0.8
    assert (up + down).l2_error(0) < 1e-7
    assert none.integral() == 0
    assert "may lead to another solution" in none.report.notices[-1]


def test_a_guess_may_decay_to_zero():
    u = gofd.solve(gofd.shapes.interval(), 0.5, 0, nonlinear="u^3", guess=1)
    assert u.l2_error(0) < 1e-12


@pytest.mark.mpi
def test_an_earlier_solution_on_another_mesh_is_a_guess():
    coarse = gofd.solve(gofd.shapes.disk(0.25), 0.5, 100, nonlinear="u^3")
    cold, warm = (
        gofd.solve(gofd.shapes.disk(), 0.5, 100, nonlinear="u^3", guess=g) for g in (None, coarse)
    )
    assert warm.report.outer_iterations < cold.report.outer_iterations
    assert warm.l2_error(cold) < 1e-6 < 0.01 < coarse.l2_error(cold)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("basis", ["weighted", "linear"])
def test_with_levels(basis):
    mesh, (f, exact) = gofd.Mesh(*graded.peak(1, 1e-6, 0.05)), gaussian_peak(1, 0.3, 1e-6)
    source = lambda x: f(x) + 1e4 * exact(x) ** 3  # noqa: E731
    u = gofd.solve(mesh, 0.3, source, nonlinear="1e4*u^3", basis=basis)
    assert u.report.levels > 1
    assert u.l2_error(exact) < 2e-3 * u.l2_error(0)


def test_with_a_tolerance():
    f, exact = ball_mixed(1, 0.75)
    source = lambda x: f(x) + 5 * exact(x) ** 3  # noqa: E731
    u = gofd.solve(gofd.shapes.interval(), 0.75, source, nonlinear="5*u^3", tol=1e-4)
    assert u.l2_error(exact) < 1e-4 * u.l2_error(0)


@pytest.mark.mpi
def test_beyond_the_fold_there_is_an_error_with_the_history():
    with pytest.raises(gofd.ConvergenceError, match=r"no solution.*guess") as caught:
        gofd.solve(gofd.shapes.interval(), 0.5, 0, nonlinear="-3*exp(u)")
    assert len(caught.value.residuals) > 1
    assert not caught.value.report.converged


def test_a_step_of_zero_is_not_taken_for_convergence():
    with pytest.raises(gofd.ConvergenceError, match="no step lowers the residual"):
        gofd.solve(gofd.shapes.interval(), 0.5, nonlinear="u^3", guess=1, petsc="-ksp_atol 1e30")


@pytest.mark.mpi
@pytest.mark.parametrize("c", [0, -2], ids=["definite", "indefinite"])
def test_the_units_of_u_do_not_matter(c):
    plain, large = (
        gofd.solve(gofd.shapes.interval(), 0.5, unit, c=c, nonlinear=f"0.01 * u * (u/{unit})^2")
        for unit in (1, 1e12)
    )
    assert (large / 1e12).l2_error(plain) < 1e-6 * plain.l2_error(0)


def test_a_strong_term_warns_of_its_layer():
    with pytest.warns(gofd.GofdWarning, match="boundary layer"):
        gofd.solve(gofd.shapes.disk(), 0.9, 1e4, nonlinear="1e4*u^3")


def fails_on_the_last_rank(x, u):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 and u.max() > 0.1:
        raise KeyError("no table")
    return u**3


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(u)", "is -inf at"),
        ("u + t", "'t' is unknown"),
        (3, "must be an expression in u"),
        (lambda x: x, "raised TypeError"),
        (lambda x, u: x, "one value for each"),
        (fails_on_the_last_rank, "raised KeyError"),
    ],
)
def test_bad_terms_are_refused_on_all_ranks(term, message):
    with gofd.Solver(gofd.shapes.disk(0.25), 0.5) as solver:
        with pytest.raises(gofd.InputError, match=message):
            solver.solve(nonlinear=term)
        assert solver.solve().integral() == pytest.approx(4 / 3, rel=0.05)


@pytest.mark.slow
def test_the_command_line():
    words = ["solve", "interval", "--s", "0.5", "--f", "0", "--nonlinear"]
    report = run_gofd_report(*words, "-4*u + 4*u^3", "--guess", "-1")
    assert report["options"]["nonlinear"] == "-4*u + 4*u^3"
    assert -2 < report["integral"] < -math.sqrt(2)
    run = run_gofd(*words, "-3*exp(u)")
    assert (run.returncode, "--guess" in run.stderr) == (1, True)
