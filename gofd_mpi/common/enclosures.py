"""Bounds on a formula over boxes, and on how far it is from constant or linear there."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from gofd_mpi.common.derivatives import derivative
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.intervals import Interval, enclosing
from gofd_mpi.common.programs import Program, Routine, Term


class Variation(NamedTuple):
    """Bounds on a function f over each of n small regions. All entries are (n,) arrays.

    Attributes
    ----------
    smallest, largest : array
        A lower and an upper bound on |f|.
    spread : array
        An upper bound on the oscillation, max f − min f.
    bend : array
        A bound on the distance of f from a linear function, Σᵢⱼ max |∂ᵢ∂ⱼf| hᵢ hⱼ / 8, where h
        holds the region's sides. At a kink or a jump it is infinite.
    may_jump : array of bool
        It marks the regions in which a condition or a rounding may switch.
    """

    smallest: np.ndarray
    largest: np.ndarray
    spread: np.ndarray
    bend: np.ndarray
    may_jump: np.ndarray


class Enclosure:
    """An expression on a space of `dim` dimensions, for interval arithmetic.

    `along` names the variables whose change is measured, by default the coordinates.
    """

    def __init__(self, expression: Expression, dim: int, along: Sequence[str] = ()) -> None:
        self.term = without_radius(expression.term, "xyz"[:dim])
        self._along = along or "xyz"[:dim]
        self._pairs = list(combinations_with_replacement(range(len(self._along)), 2))

    def bounds(self, box: Mapping[str, Any]) -> Interval:
        """Bound the function's values on a `box` like that of `variation`."""
        return Interval.of(Routine([self.term])(box, enclosing)[0])

    def variation(self, box: Mapping[str, Any], steps: Sequence[Any]) -> Variation:
        """Bound the function on any region inside `box` whose sides are at most `steps`.

        `box` has an `Interval` of (n,) arrays, or a number, for each variable.
        """
        value, jumps, *derivatives = map(Interval.of, self._routine(box, enclosing))
        slopes = derivatives[: len(steps)]
        curvatures = derivatives[len(steps) :]
        with np.errstate(all="ignore"):
            rise = sum(slope.largest * step for slope, step in zip(slopes, steps, strict=True))
            bend = sum(
                curvature.largest * steps[i] * steps[j] / (8 if i == j else 4)
                for (i, j), curvature in zip(self._pairs, curvatures, strict=True)
            )
            spread = np.fmin(value.upper - value.lower, rise)
            spread = np.fmin(spread, np.inf)  # This turns NaN into infinity.
        bend = np.where(np.isfinite(rise), np.fmin(bend, np.inf), np.inf)
        entries = (value.smallest, value.largest, spread, bend, jumps.largest > 0)
        # The step only supplies the shape (n,), which the bounds on a constant lack.
        broadcast = np.broadcast_arrays(*entries, steps[0])
        return Variation(*broadcast[:-1])

    @cached_property
    def _routine(self) -> Routine:
        slopes = [derivative(self.term, variable) for variable in self._along]
        curvatures = [derivative(slopes[i], self._along[j]) for i, j in self._pairs]
        jumps = [term for term in Routine(slopes).terms if term.symbol == "jump"]
        total_jump = sum(jumps, self.term.program.leaf(0))
        return Routine([self.term, total_jump, *slopes, *curvatures])


def without_radius(term: Term, coordinates: str) -> Term:
    """Copy a term with r written out, so that r² is seen to be smooth at the origin."""
    program = Program()
    copies = dict[int, Term]()
    square = sum((program.leaf(name) ** 2 for name in coordinates), program.leaf(0))
    radius = square**0.5 if len(coordinates) > 1 else program.leaf("x").apply("abs")
    for part in Routine([term]).terms:
        operands = [copies[operand.index] for operand in part.operands]
        if part.symbol == "multiply" and operands[0].index == operands[1].index:
            name = "power"
            operands = [operands[0], program.leaf(2)]
        else:
            name = str(part.symbol)
        if not operands:
            copy = radius if part.symbol == "r" else program.leaf(part.symbol)
        elif name == "power" and operands[0].index == radius.index:
            copy = square ** (operands[1] * 0.5)
        else:
            copy = program.apply(name, *operands)
        copies[part.index] = copy
    return copies[term.index]
