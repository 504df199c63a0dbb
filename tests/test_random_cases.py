"""The references, the judge and the worker of scripts/check_random.py."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import gamma

SCRIPTS = Path(__file__).parents[1] / "scripts"
sys.path.append(str(SCRIPTS))

from random_cases import closed_forms  # noqa: E402
from random_cases.families import FAMILIES, draw_case  # noqa: E402
from random_cases.formulas import evaluate  # noqa: E402
from random_cases.galerkin import Interval  # noqa: E402
from random_cases.judge import Answer, Case, Cause, Outcome, Verdict, judge  # noqa: E402
from random_cases.terms import ZERO, Nonlinearity  # noqa: E402

ORDERS = [0.05, 0.5, 0.95]


def distance(line, u, formula):
    """Return the relative L² distance from a function of the reference to a formula."""
    exact = evaluate(formula, line.points)
    difference = np.interp(line.points, line.nodes, u) - exact
    return np.sqrt(line.weights @ difference**2 / (line.weights @ exact**2))


@pytest.mark.parametrize("s", ORDERS)
def test_the_reference_gives_the_closed_form_on_a_mesh_with_tiny_cells(s):
    line = Interval(s, features=[(0.3, 1e-6)])
    u, f = closed_forms.tilted_cap(1, s, 0.3)
    assert distance(line, line.solve(f), u) < 1e-3


@pytest.mark.parametrize("s", ORDERS)
def test_the_reference_integrates_a_jump(s):
    line = Interval(s, features=[(0, 1e-4)])
    exact = 2 ** (1 - 2 * s) / ((2 * s + 1) * gamma(1 + s) ** 2)  # Of ∫ f u.
    assert line.load("sign(X)") @ line.solve("sign(X)") == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("s", ORDERS)
def test_the_reference_resolves_a_narrow_gaussian(s):
    u, f = closed_forms.gaussian(s, [0.3], 1e-3)
    line = Interval(s, "1e3", [(0.3 + k * 1e-3, 1e-4) for k in (-1, 0, 1)])
    assert distance(line, line.solve(f"{f}+1e3*{u}"), u) < 5e-3


@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize(
    "nonlinear", [ZERO, Nonlinearity("exp(5*U)"), Nonlinearity("5*U/(0.01+U)", lower=-0.01)]
)
def test_the_reference_solves_monotone_problems_with_and_without_an_obstacle(s, nonlinear):
    line = Interval(s)
    u, image = closed_forms.tilted_cap(1, s, 0.2)
    f = f"{image}+{nonlinear.of(u)}"
    assert distance(line, line.minimise(f, nonlinear), u) < 3e-3
    held = line.minimise(f"{f}-5*max(0.5-abs(X),0)", nonlinear, f"{u}+0.5*min(0.25-X**2,0)")
    assert distance(line, held, u) < 3e-3


def test_the_reference_takes_exterior_data():
    """At s = 1/2, u is the chance that a Cauchy process leaves the interval to the left."""
    line = Interval(0.5)
    assert distance(line, line.minimise("0", ZERO, exterior="X<0"), "arccos(X)/pi") < 1e-3


def test_the_reference_eigenvalues_are_those_of_rayleigh_ritz():
    """The values are for 200 Jacobi polynomials."""
    assert Interval(0.5).modes()[0][:2] == pytest.approx([1.157773884, 2.754754742], rel=5e-4)
    assert closed_forms.ground_state(2, 0.75, "1") == pytest.approx(4.275937536, rel=1e-6)
    assert closed_forms.ground_state(3, 0.25, "0") == pytest.approx(1.601537732, rel=1e-6)
    dense = Interval(0.3, "5*X**2").modes()[0][0]
    assert closed_forms.ground_state(1, 0.3, "5*X**2") == pytest.approx(dense, rel=5e-4)


@pytest.mark.parametrize("s", ORDERS)
def test_the_reference_follows_known_evolutions(s):
    u, image = closed_forms.tilted_cap(1, s, 0.2)
    line = Interval(s, h=0.04)
    # √t u has the source u / 2√t + √t A u.
    singular = line.evolve_linear("0", 2, u, "0.5/sqrt(T)")
    assert (
        distance(line, singular + line.evolve_linear("0", 2, image, "sqrt(T)"), f"2**.5*{u}") < 3e-3
    )
    stepped = line.evolve(u, "0", Nonlinearity("3*U*(T<1)-3*U*(T>1)"), [1, 2])
    assert np.allclose(stepped, line.evolve_linear(u, 2), rtol=0, atol=2e-3)


def test_the_reference_follows_a_decay_by_fifteen_orders_and_back():
    line = Interval(0.5, h=0.04)
    there_and_back = Nonlinearity("30*U*(T<1.1)-30*U*(T>1.1)")
    stepped = line.evolve("1-X**2", "0", there_and_back, [1.1, 2.2], smallest=1e-18)
    assert np.allclose(stepped, line.evolve_linear("1-X**2", 2.2), rtol=0, atol=5e-4)


ANSWER = Answer("u(points)", np.ones(2), np.zeros((2, 1)), np.ones(2))
RESOLVED = Case("", ANSWER)
ROUGH = Case("", ANSWER, frozenset([Cause.SOURCE]))
IMPOSSIBLE = Case("", None, frozenset([Cause.QUENCHING]))
UNCERTAIN = Case("", Answer("u.values", np.ones(2), uncertainty=0.3))
BOUNDED = Case("", Answer("u.values", np.ones(2), ceiling=3), frozenset([Cause.SOURCE]))
TRUE = "the mesh does not resolve f near (0.3)"
UNRELATED = "the mesh does not resolve the obstacle near (0.3)"


@pytest.mark.parametrize(
    ("case", "outcome", "verdict"),
    [
        (RESOLVED, Outcome(np.full(2, 1.01)), Verdict.ACCURATE),
        (RESOLVED, Outcome(np.full(2, 1.05)), Verdict.FAILED),
        (RESOLVED, Outcome(np.full(2, 1.05), [TRUE]), Verdict.FAILED),
        (RESOLVED, Outcome(np.array([1, np.nan])), Verdict.FAILED),
        (RESOLVED, Outcome(refusal="The problem may have no solution"), Verdict.FAILED),
        (Case("", ANSWER, tol=1e-3), Outcome(np.full(2, 1.01)), Verdict.FAILED),
        (ROUGH, Outcome(np.full(2, 1.15)), Verdict.ACCURATE),
        (ROUGH, Outcome(np.full(2, 1.25)), Verdict.FAILED),
        (ROUGH, Outcome(np.full(2, 1.25), [UNRELATED]), Verdict.FAILED),
        (ROUGH, Outcome(np.full(2, 1.25), [UNRELATED, TRUE]), Verdict.WARNED),
        (BOUNDED, Outcome(np.full(2, 2.0), [TRUE]), Verdict.WARNED),
        (BOUNDED, Outcome(np.full(2, 9.0), [TRUE]), Verdict.FAILED),
        (IMPOSSIBLE, Outcome(refusal="u quenches near t = 0.07"), Verdict.REFUSED),
        (IMPOSSIBLE, Outcome(refusal="u blows up near t = 0.07"), Verdict.FAILED),
        (IMPOSSIBLE, Outcome(), Verdict.FAILED),
        (UNCERTAIN, Outcome(np.full(2, 9.0)), Verdict.NO_REFERENCE),
        (UNCERTAIN, Outcome(fault="did not end in 60 s"), Verdict.FAILED),
    ],
)
def test_only_accuracy_or_a_true_cause_passes(case, outcome, verdict):
    assert judge(case, outcome)[0] is verdict


@pytest.mark.slow
def test_a_seed_always_gives_the_same_program():
    for family in FAMILIES:
        assert draw_case(family, 1).program == draw_case(family, 1).program
        assert draw_case(family, 1).program != draw_case(family, 2).program


@pytest.mark.slow
def test_a_worker_that_hangs_or_dies_is_replaced():
    script = """if True:
        from random_cases.judge import Case
        from random_cases.worker import Worker

        worker = Worker(timeout=0.1)
        print(worker.run(Case("while True: pass", None)).fault)
        worker.timeout = 120
        for program in ["import os; os._exit(3)", "1 / 0"]:
            print(worker.run(Case(program, None)).fault)
        worker.close()
    """
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=SCRIPTS, env=os.environ, capture_output=True, text=True)
    assert result.stdout.splitlines() == [
        "did not end in 0.1 s",
        "the process died",
        "raised ZeroDivisionError: division by zero",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seeds",
    [
        f"0:7 8:25 26:32 33:{2 * len(FAMILIES)}",
        pytest.param("7 25 32", marks=pytest.mark.long),  # These take as long as all the others.
    ],
)
def test_random_cases_of_each_family_pass(seeds):
    command = [sys.executable, SCRIPTS / "check_random.py", "--seeds", *seeds.split()]
    result = subprocess.run(command, env=os.environ, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
