"""Users' callables: the checks of their results, and that they treat each point on its own."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gofd_mpi.data.base import real_array
from gofd_mpi.errors import InputError

# A value may change with the other points by this fraction. With less, a function that iterates
# until all its points have converged would be refused.
_TOLERANCE = 1e-4
# A difference must recur this many times. With fewer, random data might repeat it by chance.
_REPEATS = 16
# One number for all points is compared with the values at up to this many, in a full test and in
# any other call. With fewer, the indicator of a small set passes for 0, and more slow the solve.
_MANY_POINTS = 2**14
_FEW_POINTS = 16

_REMEDY = (
    "It gets all points as one (n, d) array, so write x[:, 0] for x[0], and "
    "np.linalg.norm(x, axis=1) for np.linalg.norm(x)"
)


class UserFunction:
    """A user's callable, which is refused if its value at a point depends on the other points.

    A callable that was written for a single point often runs on an array too, with a wrong result.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        self._calls = 0

    def __call__(self, points: np.ndarray, *arguments: np.ndarray | float) -> np.ndarray:
        """Return the (n,) values, given any of u's (n,) values and t. It does not communicate."""
        if len(points) == 0:
            return np.empty(0)
        inputs = (points, *arguments)
        self._calls += 1
        # The dependence may vanish at first, as where t = 0 or u = 0. So a function of those gets
        # the full tests again at calls 2, 4, 8 and so on.
        is_due = self._calls == 1 or (bool(arguments) and self._calls.bit_count() == 1)
        mixes_points = is_due and self._mixes_points(inputs)
        try:
            values = self._checked(inputs)
        except InputError as error:
            if not self._takes_only_one_point(inputs):
                raise
            message = f"{error}. {self.name} seems to be written for a single point. {_REMEDY}"
            raise InputError(message) from error.__cause__
        if mixes_points or (values.ndim == 0 and not self._is_constant(values, inputs, is_due)):
            raise InputError(
                f"{self.name} seems to be written for a single point: its value at one point "
                f"depends on the others. {_REMEDY}"
            )
        return np.broadcast_to(values, len(points))

    def _checked(self, inputs: tuple[Any, ...]) -> np.ndarray:
        """Return the (n,) real values, or the one value for all points as a 0D array."""
        shape = inputs[0].shape
        try:
            result = self.function(*inputs)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error
        values = real_array(self.name, result)
        if values.shape not in ((), (shape[0],), (shape[0], 1)):
            raise InputError(
                f"{self.name} must give one value for each of the {shape} points, "
                f"not an array of shape {values.shape}"
            )
        return values.ravel() if values.ndim else values

    def _mixes_points(self, inputs: tuple[Any, ...]) -> bool:
        """Return whether the value at the first of two points changes with the second.

        The first keeps its place, so noise from a fixed seed does not change. Other noise does, but
        not in the same way each time.
        """
        points = inputs[0]
        count = len(points)
        # Near the origin, a function of the norm of all points is least likely to underflow.
        innermost = int(np.einsum("ij,ij->i", points, points).argmin())
        for held in (innermost, count // 7, count // 3, count - 1):
            pairs = [held, held], [held, (held + count * 2 // 5 + 1) % count]
            first, second = (self._first_value(inputs, pair) for pair in pairs)
            if _differ(first, second) and all(
                [self._first_value(inputs, pair) for pair in pairs] == [first, second]
                for _ in range(_REPEATS)
            ):
                return True
        return False

    def _is_constant(self, value: np.ndarray, inputs: tuple[Any, ...], in_full: bool) -> bool:
        """Return whether the one value that came back for all points is also that of each."""
        with suppress(Exception):  # A function that needs no points at all is surely constant.
            if self.function(*(None if np.ndim(x) else x for x in inputs)) == value:
                return True
        count = len(inputs[0])
        chosen = range(0, count, 1 + count // (_MANY_POINTS if in_full else _FEW_POINTS))
        # A single point may be expected as a row of an array, or by itself.
        return not any(
            _differ(float(value), self._first_value(inputs, rows))
            for index in chosen
            for rows in ([index], index)
        )

    def _takes_only_one_point(self, inputs: tuple[Any, ...]) -> bool:
        """Return whether the function accepts a point by itself, but not an array of its copies."""
        copies = [0] * (inputs[0].shape[1] + 1)
        with suppress(Exception), np.errstate(all="ignore"):
            if np.size(self.function(*_select(inputs, copies))) == len(copies):
                return False
        return self._first_value(inputs, 0) is not None

    def _first_value(self, inputs: tuple[Any, ...], rows: list[int] | int) -> float | None:
        """Return the value at the first of these points, or None if the function gives none."""
        with suppress(Exception), np.errstate(all="ignore"):
            values = real_array(self.name, self.function(*_select(inputs, rows)))
            if values.size in (1, np.size(rows)):
                return float(values.flat[0])
        return None


def _select(inputs: tuple[Any, ...], rows: list[int] | int) -> list[Any]:
    """Return copies of some rows of the inputs that have one for each point, and the others."""
    return [x[rows].copy() if np.ndim(x) else x for x in inputs]


def _differ(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return False
    return abs(first - second) > _TOLERANCE * min(abs(first), abs(second))
