"""Formulas as straight-line programs, which run on numbers or on intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

_SPECIAL = ("erf", "erfc", "gamma", "polygamma", "j0", "j1", "jv", "hyp1f1")


class Step(NamedTuple):
    """A function of the results of earlier steps, or with no operands a number or a variable.

    A function has its name in NumPy or in ``scipy.special``. Derivatives use two more: ``jump`` is
    0 but unbounded wherever its operand changes, and ``unknown`` may be anything.
    """

    symbol: str | float
    operands: tuple[int, ...] = ()


@cache
def pointwise(name: str) -> Callable[..., Any]:
    """Return the function of this name, on arrays of numbers."""
    import numpy as np

    if name in ("jump", "unknown"):
        return lambda x: np.full(np.shape(x), 0.0 if name == "jump" else np.nan)
    if name == "power":
        return _power
    function = getattr(import_module("scipy.special" if name in _SPECIAL else "numpy"), name)
    return lambda *operands: np.asarray(function(*operands), float)


def _power(base: Any, exponent: Any) -> Any:
    """Return base^exponent. Cubes and fourth powers are products, which are ten times as fast."""
    import numpy as np

    if np.ndim(exponent) == 0 and exponent in (3, 4):
        square = np.square(base, dtype=float)
        return np.asarray(square * (base if exponent == 3 else square))
    return np.asarray(np.power(base, exponent), float)


class Program:
    """A growing list of steps, in which equal steps are shared and constants are folded."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[tuple[str, tuple[int, ...]], int] = {}

    def leaf(self, symbol: str | float) -> Term:
        """Return the variable of this name, or this number."""
        return self._add(Step(symbol if isinstance(symbol, str) else float(symbol)))

    def apply(self, name: str, *operands: Term | float) -> Term:
        """Return the function of this name, applied to terms or numbers."""
        import numpy as np

        terms = [x if isinstance(x, Term) else self.leaf(x) for x in operands]
        if all(term.value is not None for term in terms):
            with np.errstate(all="ignore"):
                return self.leaf(float(pointwise(name)(*(term.value for term in terms))))
        return self._add(Step(name, tuple(term.index for term in terms)))

    def _add(self, step: Step) -> Term:
        # The text of a number tells 0.0 from −0.0, which compare as equal.
        index = self._places.setdefault((repr(step.symbol), step.operands), len(self.steps))
        if index == len(self.steps):
            self.steps.append(step)
        return Term(self, index)


class Term:
    """The result of one step of a program. Its operators add steps, but none for a 0 or a 1."""

    def __init__(self, program: Program, index: int) -> None:
        self.program = program
        self.index = index
        self.symbol = program.steps[index].symbol
        self.value = None if isinstance(self.symbol, str) else self.symbol

    @property
    def operands(self) -> list[Term]:
        return [Term(self.program, index) for index in self.program.steps[self.index].operands]

    def apply(self, name: str, *others: Term | float) -> Term:
        """Return the function of this name, with this term as its first operand."""
        return self.program.apply(name, self, *others)

    def __add__(self, other: Term | float) -> Term:
        other = self._term(other)
        if self.value == 0:
            return other
        if other.value == 0:
            return self
        return self.apply("add", other)

    def __mul__(self, other: Term | float) -> Term:
        other = self._term(other)
        if self.value == 0 or other.value == 1:
            return self
        if other.value == 0 or self.value == 1:
            return other
        return self**2 if self.index == other.index else self.apply("multiply", other)

    def __pow__(self, other: Term | float) -> Term:
        other = self._term(other)
        if other.value == 0:
            return self._term(1)
        return self if other.value == 1 else self.apply("power", other)

    def __neg__(self) -> Term:
        return self.apply("negative")

    def __sub__(self, other: Term | float) -> Term:
        return self + -self._term(other)

    def _term(self, other: Term | float) -> Term:
        return other if isinstance(other, Term) else self.program.leaf(other)


class Routine:
    """The steps that some terms of one program need, in the order in which they run."""

    def __init__(self, results: Sequence[Term]) -> None:
        self._results = [term.index for term in results]
        steps = results[0].program.steps
        needed = set(self._results)
        self._schedule: list[tuple[int, Step, set[int]]] = []
        # Going backwards, an operand is first met at its last use, after which it can be freed.
        for index in range(max(needed), -1, -1):
            if index in needed:
                last_used = set(steps[index].operands) - needed
                self._schedule.append((index, steps[index], last_used))
                needed |= last_used
        self._schedule.reverse()
        self.terms = [Term(results[0].program, index) for index, _, _ in self._schedule]
        self.variables = frozenset(
            term.symbol for term in self.terms if isinstance(term.symbol, str) and not term.operands
        )

    def __call__(
        self,
        variables: Mapping[str, Any],
        functions: Callable[[str], Callable[..., Any]] = pointwise,
    ) -> list[Any]:
        """Return the results, in the arithmetic whose functions `functions` finds by name."""
        import numpy as np

        known: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index, (symbol, operands), last_used in self._schedule:
                if not isinstance(symbol, str):
                    known[index] = symbol
                elif operands:
                    known[index] = functions(symbol)(*(known[k] for k in operands))
                else:
                    known[index] = variables[symbol]
                for operand in last_used:
                    del known[operand]
        return [known[index] for index in self._results]
