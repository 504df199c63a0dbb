"""Interval enclosures and symbolic derivatives of random formulas, against their values."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import hyp1f1

from gofd_mpi.common.derivatives import derivative
from gofd_mpi.common.enclosures import Enclosure
from gofd_mpi.common.expressions import _FUNCTIONS, Expression
from gofd_mpi.common.intervals import Interval, enclosing
from gofd_mpi.common.programs import Routine
from gofd_mpi.errors import InputError

UNARY = [f"{name}({{}})" for name, (_, count) in _FUNCTIONS.items() if count == 1]
UNARY += ["-{}", "(not {})", "{}^2", "{}^3", "{}^-1", "{}^-2", "{}^0.7", "{}^-0.4"]
UNARY += [f"hyp1f1({a}, {b}, {{}})" for a, b in [(1.5, 1), (0.5, 2), (-2.3, 0.5), (4.2, 1.5)]]
BINARY = [
    f"({{}} {operator} {{}})"
    for operator in ["+", "-", "*", "/", "%", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
]
BINARY += [f"{name}({{}}, {{}})" for name in ("min", "max", "hypot", "atan2")]
BINARY += ["where({0} > 0.2, {0}, {1})", "where({}, 2, {})"]

#: Each function alone, on arguments that take both signs and reach a few units.
EACH = [form.format("(2*x)") for form in UNARY] + [form.format("x", "y") for form in BINARY]

formulas = st.recursive(
    st.sampled_from(["x", "y", "r", "(x - 0.3)", "(3*y)", "0.5", "2"]),
    lambda inner: (
        st.builds(lambda form, a: f"({form.format(a)})", st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


def parsed(text):
    try:
        return Expression(text, ("x", "y", "r"))
    except InputError:  # A constant part is not finite.
        assume(False)


def boxes_and_values(expression):
    """Return random boxes, as (2, n) corners and sides, and the values at 5 × 5 points of each."""
    rng = np.random.default_rng(0)
    lower, sides = rng.uniform(-2, 2, (2, 300)), 10 ** rng.uniform(-3, 0.5, (2, 300))
    parts = np.indices((5, 5)).reshape(2, -1, 1) / 4
    points = (lower[:, None] + parts * sides[:, None]).reshape(2, -1).T
    return lower, sides, expression(points).reshape(25, -1)


def slack(values):
    return 1e-7 * (1 + abs(np.where(np.isfinite(values), values, 0)).max(axis=0))


@pytest.mark.parametrize(("a", "b"), [(0.55, 0.5), (2.4, 1.5), (-2.3, 0.5), (9.2, 1), (2, 1)])
def test_the_enclosure_of_kummers_function_is_its_range(a, b):
    """A looser one makes the integration spend its whole budget on the tail of a narrow peak."""
    lower = np.array([-1e10, -1e4, -40, -3, 1])
    upper = np.array([-9e9, -50, -1, 2, 9])
    values = hyp1f1(a, b, np.linspace(lower, upper, 4001))
    found = enclosing("hyp1f1")(a, b, Interval(lower, upper))
    size = abs(values).max(axis=0)
    assert (abs(found.lower - values.min(axis=0)) <= 1e-3 * size).all()
    assert (abs(found.upper - values.max(axis=0)) <= 1e-3 * size).all()


def check_enclosure(text):
    expression = parsed(text)
    lower, sides, values = boxes_and_values(expression)
    box = dict(zip("xy", map(Interval, lower, lower + sides), strict=True))
    enclosure = Enclosure(expression, 2)
    found = Interval.of(Routine([enclosure.term])(box, enclosing)[0])
    variation, margin = enclosure.variation(box, list(sides)), slack(values)
    with np.errstate(all="ignore"):
        assert not (values < found.lower - margin).any(), text
        assert not (values > found.upper + margin).any(), text
        assert not (np.ptp(values, axis=0) > variation.spread + margin).any(), text
        # The centre's value is near the mean at the ends of a diagonal.
        assert not (abs(values[12] - (values[0] + values[24]) / 2) > variation.bend + margin).any()


def check_derivative(text):
    term = Enclosure(parsed(text), 2).term
    x, y = np.random.default_rng(1).uniform(-2, 2, (2, 200))
    value, slope = Routine([term]), Routine([derivative(term, "x")])
    with np.errstate(all="ignore"):
        coarse, fine = (
            (value({"x": x + h, "y": y})[0] - value({"x": x - h, "y": y})[0]) / (2 * h)
            for h in (1e-5, 4e-6)
        )
        size = 1 + abs(fine) + abs(value({"x": x, "y": y})[0])
        is_settled = abs(coarse - fine) < 1e-6 * size
        assert not np.any(is_settled & (abs(slope({"x": x, "y": y})[0] - fine) > 1e-4 * size)), text


@pytest.mark.parametrize("check", [check_enclosure, check_derivative])
def test_each_function(check):
    for text in EACH:
        check(text)


@settings(max_examples=100)
@given(formulas)
def test_random_formulas(text):
    check_enclosure(text)
    check_derivative(text)


@pytest.mark.parametrize("text", [text for text in EACH if "hyp1f1" not in text][::3])
def test_bounds_are_tight_on_small_boxes(text):
    corners = np.random.default_rng(2).uniform(0.05, 2, (2, 200))
    box = dict(zip("xy", map(Interval, corners, corners + 1e-6), strict=True))
    spread = Enclosure(parsed(text), 2).variation(box, [np.full(200, 1e-6)] * 2).spread
    assert np.median(spread) < 1e-3
