"""Checks of the numbers and names that users pass. None needs MPI.

Each takes the option's keyword as `name`, which its message spells as the user would type it.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real

from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError

#: The family and the dimension of each built-in shape.
SHAPES = {
    "interval": ("ball", 1),
    "disk": ("ball", 2),
    "ball": ("ball", 3),
    "square": ("cube", 2),
    "cube": ("cube", 3),
    "lshape": ("lshape", 2),
}


def fractional_order(s: object) -> float:
    """Return `s`, which must lie strictly between 0 and 1."""
    value = _real("s", s)
    if not 0 < value < 1:
        hint = ""
        if value == 1:
            hint += ". At s = 1 the operator is the ordinary Laplacian"
        if 1 <= value < 2:
            hint += f". For an order α = {value:g}, give s = α/2 = {value / 2:g}"
        raise InputError(f"s must lie strictly between 0 and 1 (s = α/2), not {value:g}{hint}")
    return value


def positive(name: str, number: object, below: float = math.inf) -> float:
    """Return `number`, which must be positive and less than `below`."""
    value = _real(name, number)
    if not 0 < value < below:
        expected = "positive and finite" if below == math.inf else f"between 0 and {below:g}"
        raise _refusal(name, f"{expected}, not {value:g}")
    return value


def finite(name: str, number: object) -> float:
    """Return `number`, which must be neither infinite nor NaN."""
    value = _real(name, number)
    if not math.isfinite(value):
        raise _refusal(name, f"finite, not {value:g}")
    return value


def coordinates(name: str, point: object, dims: Collection[int]) -> list[float]:
    """Return a point's finite coordinates, whose number must be in `dims`. A number is 1D."""
    try:
        values = [point] if isinstance(point, Real) else list(point)  # type: ignore[call-overload]
    except TypeError:
        values = []
    if len(values) not in dims:
        raise _refusal(name, f"a point of {' or '.join(map(str, dims))} coordinates, not {point!r}")
    return [finite(f"each coordinate of {name}", value) for value in values]


def integer(name: str, number: object, minimum: int, maximum: int = 2**31 - 1) -> int:
    """Return `number`, which must be an integer with `minimum` ≤ `number` ≤ `maximum`."""
    if isinstance(number, Integral) and not isinstance(number, bool):
        value = int(number)
        if minimum <= value <= maximum:
            return value
    raise _refusal(name, f"a whole number from {minimum} to {maximum}, not {number!r}")


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise _refusal(name, f"one of {', '.join(choices)}, not {value!r}")
    return value


def _real(name: str, number: object) -> float:
    if not isinstance(number, Real) or isinstance(number, bool):
        raise _refusal(name, f"a number, not {number!r}")
    return float(number)


def _refusal(name: str, expectation: str) -> InputError:
    # The order s is mathematics, and a phrase such as "each entry of shape" names no option.
    is_option = name.isidentifier() and name != "s"
    return InputError(f"{option(name) if is_option else name} must be {expectation}")
