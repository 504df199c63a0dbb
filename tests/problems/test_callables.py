"""Callables that were written for a single point, and masked values."""

import math

import numpy as np
import pytest
from numpy.linalg import norm

import gofd_mpi as gofd

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")]

ONE_POINT = "seems to be written for a single point"


@pytest.fixture(scope="module")
def solver():
    with gofd.Solver(gofd.shapes.disk(), 0.5) as solver:
        yield solver


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(-(norm(x) ** 2)),
        lambda x: x[:, 0] * np.exp(-100 * norm(x) ** 2),
        lambda x: float(norm(x - [0.31, 0.13]) < 0.05),
        lambda x: np.full(len(x), np.sum(x**2)),
        lambda x: x[0] ** 2 + x[1] ** 2,
        lambda x: math.exp(x[0]),
        lambda x: 1 if x[0] > 0 else 0,
        lambda x: x @ x,
    ],
)
def test_one_written_for_a_single_point_is_refused(solver, f):
    with pytest.raises(gofd.InputError, match=f"f {ONE_POINT}"):
        solver.solve(f)


@pytest.mark.parametrize("name", ["c", "obstacle", "exterior", "guess"])
def test_so_it_is_as_any_other_data(name):
    with pytest.raises(gofd.InputError, match=f"{name} {ONE_POINT}"):
        gofd.solve(gofd.shapes.interval(), 0.5, **{name: lambda x: -norm(x)})


def test_so_it_is_if_that_shows_only_once_u_or_t_is_not_0(solver):
    with pytest.raises(gofd.InputError, match=f"nonlinear {ONE_POINT}"):
        solver.solve(nonlinear=lambda x, u: norm(x) * u**3)
    with pytest.raises(gofd.InputError, match=f"f {ONE_POINT}"):
        solver.load(lambda x, u: norm(x) * u, u=solver.load(1))
    with pytest.raises(gofd.InputError, match=f"f {ONE_POINT}"):
        gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, lambda x, t: (t > 0.5) * norm(x))


def test_a_failure_with_another_cause_is_not_blamed_on_that(solver):
    def bounded(x):
        if np.max(x) > 0.9:
            raise ValueError("out of range")
        return norm(x, axis=-1)

    with pytest.raises(gofd.InputError, match=r"f raised ValueError: out of range$"):
        solver.solve(bounded)


@pytest.mark.parametrize("f", [lambda x: 2, lambda x: np.float32(2), lambda x: x.shape[-1]])
def test_a_true_constant_is_accepted(solver, f):
    assert solver.solve(f).integral() == pytest.approx(solver.solve(2).integral(), rel=1e-9, abs=0)


def test_so_is_a_function_of_time_alone():
    u, expected = (
        gofd.heat(gofd.shapes.interval(), 0.5, 0, 1, f, dt=0.1)
        for f in (lambda x, t: math.sin(t), "sin(t)")
    )
    assert u.integral() == pytest.approx(expected.integral(), rel=1e-3)


@pytest.mark.parametrize("is_seeded", [True, False])
def test_so_is_noise(is_seeded):
    shared = np.random.default_rng(0)

    def noisy(x):
        rng = np.random.default_rng(0) if is_seeded else shared
        return 1 + x[:, 0] + 0.01 * rng.choice([-1, 1], len(x))

    u = gofd.solve(gofd.shapes.interval(), 0.5, noisy)
    assert u.integral() == pytest.approx(np.pi / 2, rel=0.01)  # The closed form for f = 1.


def test_masked_values_are_refused(solver):
    values = np.ones(gofd.shapes.disk().num_vertices)
    whole = solver.solve(np.ma.masked_less(values, 0))
    assert whole.integral() == pytest.approx(4 / 3, rel=0.005)  # The closed form.
    values[5] = -999
    for f in np.ma.masked_less(values, 0), np.ma.masked, lambda x: np.ma.sqrt(x[:, 0]):
        with pytest.raises(gofd.InputError, match="f has masked values"):
            solver.solve(f)
