"""Interval arithmetic on arrays, for every function that a program can have.

Ends are not rounded outwards, so an enclosure holds up to rounding.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gofd_mpi.common.programs import pointwise

_MIN_GAMMA = 0.8856  # A lower bound on Γ(x) for x > 0.
# The extrema of ₁F₁ are sought at this many points with |x| up to the bound, beyond which eˣ
# overflows. If the points are too few to separate them all, the enclosure is the whole real line.
_KUMMER_POINTS = 2048
_KUMMER_BOUND = 700


class Interval(NamedTuple):
    """Bounds on the values that are numbers. Where `has_gaps` is set, some may be NaN instead."""

    lower: Any
    upper: Any
    has_gaps: Any = np.False_

    @classmethod
    def of(cls, value: "Interval | float") -> "Interval":
        """Return an interval as it is, and a number as an interval of no width."""
        if isinstance(value, Interval):
            return value
        number = np.float64(value)
        return cls(number, number)

    @property
    def largest(self) -> Any:
        """The magnitude, max |x|."""
        return np.maximum(-self.lower, self.upper)

    @property
    def smallest(self) -> Any:
        """The mignitude, min |x|."""
        return np.maximum(np.maximum(self.lower, -self.upper), 0)


_ENTIRE = Interval(np.float64(-np.inf), np.float64(np.inf), np.True_)


@cache
def enclosing(name: str) -> Callable[..., Interval]:
    """Return the function of this name, on intervals and numbers."""
    rule = _RULES.get(name) or partial(_monotone, name)

    def function(*arguments: Interval | float) -> Interval:
        operands = list(map(Interval.of, arguments))
        lower, upper, has_gaps = rule(*operands)
        if name not in _ABSORB_GAPS:
            has_gaps = reduce(np.logical_or, (x.has_gaps for x in operands), has_gaps)
        # An end that is NaN becomes infinite.
        return Interval(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), has_gaps)

    return function


def _between(a: Any, b: Any, has_gaps: Any = np.False_) -> Interval:
    return Interval(np.minimum(a, b), np.maximum(a, b), has_gaps)


def _choose(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(*(np.where(condition, p, q) for p, q in zip(a, b, strict=True)))


def _monotone(name: str, x: Interval) -> Interval:
    lower = x.lower
    upper = x.upper
    has_gaps = np.False_
    if name in _DOMAINS:
        minimum, maximum = _DOMAINS[name]
        has_gaps = (lower < minimum) | (upper > maximum)
        lower = np.clip(lower, minimum, maximum)
        upper = np.clip(upper, minimum, maximum)
    return _between(pointwise(name)(lower), pointwise(name)(upper), has_gaps)


def _add(a: Interval, b: Interval) -> Interval:
    return Interval(a.lower + b.lower, a.upper + b.upper)


def _subtract(a: Interval, b: Interval) -> Interval:
    return Interval(a.lower - b.upper, a.upper - b.lower)


def _multiply(a: Interval, b: Interval) -> Interval:
    # A product 0 · ∞ is NaN and is passed over, unless all are: then a factor is exactly 0.
    products = [p * q for p in _ends(a) for q in _ends(b)]
    lower = reduce(np.fmin, products)
    upper = reduce(np.fmax, products)
    if np.isnan(sum(products)).any():
        has_zero = reduce(np.logical_or, map(np.isnan, products))
        lower = np.where(has_zero, np.fmin(lower, 0), lower)
        upper = np.where(has_zero, np.fmax(upper, 0), upper)
    return Interval(lower, upper)


def _ends(x: Interval) -> tuple[Any, ...]:
    return (x.lower,) if x.lower is x.upper else (x.lower, x.upper)


def _reciprocal(x: Interval) -> Interval:
    straddles = (x.lower < 0) & (x.upper > 0)
    lower = np.where(straddles | (x.upper == 0), -np.inf, 1 / x.upper)
    upper = np.where(straddles | (x.lower == 0), np.inf, 1 / x.lower)
    return Interval(lower, upper)


def _divide(a: Interval, b: Interval) -> Interval:
    may_be_zero_over_zero = (a.smallest == 0) & (b.smallest == 0)
    return _multiply(a, _reciprocal(b))._replace(has_gaps=may_be_zero_over_zero)


def _power(x: Interval, p: Interval) -> Interval:
    if np.ndim(p.lower) == 0 and p.lower == p.upper and p.lower % 1 == 0:
        ends = (x.lower, x.upper) if p.lower % 2 else (x.smallest, x.largest)
        result = _between(*(end ** abs(p.lower) for end in ends))
        return _reciprocal(result) if p.lower < 0 else result
    base = Interval(np.maximum(x.lower, 0), np.maximum(x.upper, 0))
    corners = [abs(b) ** q for b in _ends(base) for q in _ends(p)]
    result = Interval(reduce(np.minimum, corners), reduce(np.maximum, corners), x.lower < 0)
    # A negative base has powers only at integer exponents, where they may have either sign.
    is_signed = (x.lower < 0) & (np.ceil(p.lower) <= p.upper)
    if is_signed.any():
        magnitude = reduce(np.maximum, [b**q for b in (x.smallest, x.largest) for q in _ends(p)])
        magnitude = np.maximum(magnitude, result.upper)
        return _choose(is_signed, Interval(-magnitude, magnitude, np.True_), result)
    return result


def _mod(a: Interval, b: Interval) -> Interval:
    quotient = _divide(a, b)
    whole = np.floor(quotient.lower)
    exact = _subtract(a, _multiply(Interval(whole, whole), b))
    anywhere = Interval(np.minimum(b.lower, 0), np.maximum(b.upper, 0), b.smallest == 0)
    return _choose(np.isfinite(whole) & (whole == np.floor(quotient.upper)), exact, anywhere)


def _contains_periodic(x: Interval, phase: float, period: float) -> Any:
    """Return whether x contains phase + k · period for some integer k."""
    return np.ceil((x.lower - phase) / period) <= (x.upper - phase) / period


def _sinusoid(name: str, crest: float, x: Interval) -> Interval:
    ends = _monotone(name, x)
    lower = np.where(_contains_periodic(x, crest + math.pi, math.tau), -1.0, ends.lower)
    upper = np.where(_contains_periodic(x, crest, math.tau), 1.0, ends.upper)
    return Interval(lower, upper)


def _arctan2(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(p, q) for p in _ends(y) for q in _ends(x)]
    result = Interval(reduce(np.minimum, corners), reduce(np.maximum, corners))
    return _choose((x.lower <= 0) & (y.smallest == 0), Interval(-math.pi, math.pi), result)


def _has_pole(x: Interval) -> Any:
    return np.ceil(x.lower) <= np.minimum(x.upper, 0)


def _gamma(x: Interval) -> Interval:
    # Between poles |Γ| is convex, so it is monotone unless its slope changes sign.
    ends = _monotone("gamma", x)
    digamma = partial(pointwise("polygamma"), 0)
    has_extremum = (digamma(x.lower) < 0) & (digamma(x.upper) > 0)
    nearest = np.where(x.lower > 0, _MIN_GAMMA, 0.0)
    widened = Interval(np.minimum(ends.lower, nearest), np.maximum(ends.upper, nearest))
    return _choose(_has_pole(x), _ENTIRE, _choose(has_extremum, widened, ends))


def _polygamma(order: Interval, x: Interval) -> Interval:
    ends = _between(*(pointwise("polygamma")(order.lower, end) for end in (x.lower, x.upper)))
    return _choose(_has_pole(x) if order.lower == 0 else x.lower <= 0, _ENTIRE, ends)


def _bessel(order: Interval, x: Interval) -> Interval:
    # For integer n, |Jₙ| ≤ 1 and |Jₙ″| ≤ 1, so Jₙ is within (upper − lower)² / 8 of its chord.
    ends = _between(*(pointwise("jv")(order.lower, end) for end in (x.lower, x.upper)))
    deviation = (x.upper - x.lower) ** 2 / 8
    return Interval(np.fmax(ends.lower - deviation, -1), np.fmin(ends.upper + deviation, 1))


def _hyp1f1(a: Interval, b: Interval, x: Interval) -> Interval:
    is_fixed = all(np.ndim(p.lower) == 0 and p.lower == p.upper for p in (a, b))
    extrema = _kummer_extrema(float(a.lower), float(b.lower)) if is_fixed else None
    if extrema is None:
        return _ENTIRE
    function = partial(pointwise("hyp1f1"), a.lower, b.lower)
    lower, upper, _ = _between(function(x.lower), function(x.upper))
    for place in extrema:
        is_inside = (x.lower < place) & (place < x.upper)
        lower = np.where(is_inside, np.minimum(lower, function(place)), lower)
        upper = np.where(is_inside, np.maximum(upper, function(place)), upper)
    return Interval(lower, upper)


@cache
def _kummer_extrema(a: float, b: float) -> list[float] | None:
    """Return every x at which ₁F₁(a; b; x) has an extremum, or None if they are not all found.

    The derivative is a multiple of ₁F₁(a + 1; b + 1; x) = eˣ ₁F₁(b − a; b + 1; −x). For q > 0,
    ₁F₁(p; q; z) has ⌈−p⌉ positive zeros if p < 0, and otherwise none.
    """
    if b <= -1:
        return None
    grid = _KUMMER_BOUND * np.linspace(0, 1, _KUMMER_POINTS) ** 2
    extrema = []
    for p, sign in (a + 1, 1), (b - a, -1):
        if p >= 0:
            continue
        slope = partial(pointwise("hyp1f1"), p, b + 1)
        changes = np.flatnonzero(np.diff(slope(grid) > 0))
        if len(changes) != math.ceil(-p):
            return None
        lower = grid[changes]
        upper = grid[changes + 1]
        for _ in range(np.finfo(float).nmant):
            middle = (lower + upper) / 2
            is_below = (slope(middle) > 0) == (slope(lower) > 0)
            lower = np.where(is_below, middle, lower)
            upper = np.where(is_below, upper, middle)
        extrema += (sign * lower).tolist()
    return extrema


def _boolean(surely: Any, possibly: Any) -> Interval:
    return Interval(np.asarray(surely, float), np.asarray(possibly, float))


def _compare(name: str, a: Interval, b: Interval) -> Interval:
    holds = getattr(np, name)
    one = holds(a.upper, b.lower)
    other = holds(a.lower, b.upper)
    return _boolean(one & other & ~(a.has_gaps | b.has_gaps), one | other)


def _equal(a: Interval, b: Interval) -> Interval:
    surely = (a.lower == b.upper) & (a.upper == b.lower) & ~(a.has_gaps | b.has_gaps)
    return _boolean(surely, (a.lower <= b.upper) & (b.lower <= a.upper))


def _not(x: Interval) -> Interval:
    return _equal(x, Interval.of(0.0))


def _truth(x: Interval) -> Interval:
    return _subtract(Interval.of(1.0), _not(x))


def _by_ends(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return Interval(function(a.lower, b.lower), function(a.upper, b.upper))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    truth = _truth(condition)
    hull = Interval(
        np.minimum(a.lower, b.lower), np.maximum(a.upper, b.upper), a.has_gaps | b.has_gaps
    )
    return _choose(truth.lower == 1, a, _choose(truth.upper == 0, b, hull))


def _jump(x: Interval) -> Interval:
    size = np.where(x.lower == x.upper, 0.0, np.inf)
    return Interval(-size, size)


def _abs(x: Interval) -> Interval:
    return Interval(x.smallest, x.largest)


_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0, np.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1, 1)),
    "log1p": (-1, np.inf),
    "arccosh": (1, np.inf),
}

#: These give a number even for NaN, or decide for themselves whether they do.
_ABSORB_GAPS: dict[str, Callable[..., Interval]] = {
    **{n: partial(_compare, n) for n in ("less", "less_equal", "greater", "greater_equal")},
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: _by_ends(np.minimum, _truth(a), _truth(b)),
    "logical_or": lambda a, b: _by_ends(np.maximum, _truth(a), _truth(b)),
    "where": _where,
}

#: Every function that is not listed here is monotone.
_RULES: dict[str, Callable[..., Interval]] = {
    **_ABSORB_GAPS,
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "mod": _mod,
    "abs": _abs,
    "minimum": partial(_by_ends, np.minimum),
    "maximum": partial(_by_ends, np.maximum),
    "hypot": lambda a, b: _by_ends(np.hypot, _abs(a), _abs(b)),
    "sin": partial(_sinusoid, "sin", math.pi / 2),
    "cos": partial(_sinusoid, "cos", 0.0),
    "tan": lambda x: _choose(
        _contains_periodic(x, math.pi / 2, math.pi), _ENTIRE, _monotone("tan", x)
    ),
    "cosh": lambda x: _monotone("cosh", _abs(x)),
    "arctan2": _arctan2,
    "gamma": _gamma,
    "polygamma": _polygamma,
    "j0": partial(_bessel, Interval.of(0.0)),
    "j1": partial(_bessel, Interval.of(1.0)),
    "jv": _bessel,
    "hyp1f1": _hyp1f1,
    "jump": _jump,
    "unknown": lambda _: _ENTIRE,
}
