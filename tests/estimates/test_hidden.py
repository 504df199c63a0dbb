"""A tolerance refines at what a halving of the mesh cannot show, until it is resolved."""

import numpy as np
import pytest
import references
from line_oracle import Line

import gofd_mpi as gofd

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")

AT = 0.3137


def box(width):
    return lambda x: 1.0 * (abs(x - AT) < width)


def line(s, width=0.0):
    return Line(s, {AT - width, AT + width}, 1e-7, 0.2)


def error(u, exact):
    return u.l2_error(exact) / u.l2_error(0)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_the_oracle_has_the_closed_form(s):
    x = np.linspace(-0.9, 0.9, 7)[:, None]
    assert line(s).solve()(x) == pytest.approx(references.patch_solution(1, s, 1, 9)(x), rel=2e-4)


@pytest.mark.long
@pytest.mark.mpi
def test_a_narrow_well():
    u = gofd.solve(gofd.shapes.interval(), 0.4, c="-475*(abs(x-.3137)<1e-4)", tol=1e-2)
    assert u.integral() == pytest.approx(2.719, rel=1e-2)
    assert error(u, line(0.4, 1e-4).solve(c=lambda x: -475 * box(1e-4)(x))) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("depth", "width", "value"),
    [(10, 1e-3, -6.2556), pytest.param(30, 1e-6, None, marks=pytest.mark.long)],
)
def test_a_state_that_only_a_narrow_well_binds(depth, width, value):
    pytest.importorskip("slepc4py")
    found = gofd.eigen(
        gofd.shapes.interval(), 0.1, 1, c=f"-{depth}*(abs(x-{AT})<{width})", tol=1e-2
    )
    oracle = Line(0.1, [AT - width, AT + width], 1e-9, 0.2)
    value = value or oracle.eigenvalues(lambda x: -depth * box(width)(x))[0]
    assert found.values[0] == pytest.approx(value, rel=1e-2)


@pytest.mark.slow
def test_a_spike_of_the_obstacle():
    psi = "3*exp(-((x-.3137)/1e-3)^2)-1e-3"
    u = gofd.solve(gofd.shapes.interval(), 0.75, obstacle=psi, tol=1e-2)
    assert u.integral() == pytest.approx(2.880, rel=1e-2)


@pytest.mark.mpi
def test_a_point_source_near_the_boundary():
    u = gofd.solve(gofd.shapes.interval(), 0.6, 0, sources=[0.99], tol=1e-2)
    assert error(u, references.green_function(0.6, [0.99])) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("is_callable", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_narrow_nonlinear_term_that_the_samples_miss(is_callable):
    def term(x, u):
        return 300 * box(1e-4)(x).reshape(u.shape) * u**3

    given = term if is_callable else "300*(abs(x-.3137)<1e-4)*u^3"
    u = gofd.solve(gofd.shapes.interval(), 0.6, nonlinear=given, tol=3e-3)
    exact = line(0.6, 1e-4).solve(nonlinear=term)
    assert error(u, exact) < 3e-3


@pytest.mark.long
@pytest.mark.parametrize(
    ("s", "tol", "name", "text", "function"),
    [
        (0.4, 1e-3, "c", "-130*{box}", lambda x: -130 * box(1e-4)(x)),
        (0.8, 1e-3, "obstacle", "0.66*{box}", lambda x: 0.66 * box(1.0001e-4)(x)),
        (0.1, 1e-4, "f", "1 + 0.09*{box}", lambda x: 1 + 0.09 * box(1e-4)(x)),
    ],
)
def test_features_that_are_too_weak_for_a_warning(s, tol, name, text, function):
    data = {name: text.format(box="(abs(x-.3137)<1e-4)")}
    exact = Line(s, [AT - 1e-4, AT + 1e-4]).solve(**{name: function})
    assert error(gofd.solve(gofd.shapes.interval(), s, tol=tol, **data), exact) < tol


@pytest.mark.slow
def test_a_jump_in_the_middle_of_a_cell():
    """The new vertex adds an even function, which does nothing for an odd error."""
    u = gofd.solve(gofd.shapes.interval(0.02), 0.25, "r < 0.13", tol=5e-3)
    assert error(u, references.patch_solution(1, 0.25, 0.13)) < 5e-3
