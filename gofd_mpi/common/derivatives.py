"""Symbolic derivatives of the terms of a program."""

import math
from collections.abc import Callable

from gofd_mpi.common.programs import Routine, Term

#: The piecewise constant functions.
_PIECEWISE_CONSTANT = (
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not", "sign", "floor", "ceil"),
)

#: dy/dx for each y = function(x), in terms of x and y.
_DERIVATIVES: dict[str, Callable[[Term, Term], Term | float]] = {
    "negative": lambda x, y: -1.0,
    "positive": lambda x, y: 1.0,
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: y**2 + 1,
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: -(y**2) + 1,
    "arcsin": lambda x, y: (-(x**2) + 1) ** -0.5,
    "arccos": lambda x, y: -((-(x**2) + 1) ** -0.5),
    "arctan": lambda x, y: (x**2 + 1) ** -1,
    "arcsinh": lambda x, y: (x**2 + 1) ** -0.5,
    "arccosh": lambda x, y: (x**2 - 1) ** -0.5,
    "arctanh": lambda x, y: (-(x**2) + 1) ** -1,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.apply("exp"),
    "log": lambda x, y: x**-1,
    "log1p": lambda x, y: (x + 1) ** -1,
    "log2": lambda x, y: x**-1 * (1 / math.log(2)),
    "log10": lambda x, y: x**-1 * (1 / math.log(10)),
    "sqrt": lambda x, y: y**-1 * 0.5,
    "cbrt": lambda x, y: y**-2 * (1 / 3),
    "abs": lambda x, y: x.apply("sign"),
    "erf": lambda x, y: (-(x**2)).apply("exp") * (2 / math.sqrt(math.pi)),
    "erfc": lambda x, y: (-(x**2)).apply("exp") * (-2 / math.sqrt(math.pi)),
    "gamma": lambda x, y: y * x.program.apply("polygamma", 0, x),
    "j0": lambda x, y: -x.apply("j1"),
    "j1": lambda x, y: (x.apply("j0") - x.program.apply("jv", 2, x)) * 0.5,
    "jump": lambda x, y: y,
    "unknown": lambda x, y: y,
}


def derivative(term: Term, variable: str) -> Term:
    """Return the derivative of a term. Its enclosure is unbounded wherever the term may jump."""
    leaf = term.program.leaf
    derivatives = dict[int, Term]()
    for part in Routine([term]).terms:
        operands = part.operands
        inner = [derivatives[operand.index] for operand in operands]
        if all(rate.value == 0 for rate in inner):
            is_variable = not operands and part.symbol == variable
            derivatives[part.index] = leaf(1 if is_variable else 0)
        else:
            derivatives[part.index] = _chain_rule(part, operands, inner)
    return derivatives[term.index]


def _chain_rule(y: Term, operands: list[Term], derivatives: list[Term]) -> Term:
    name = str(y.symbol)
    apply = y.program.apply
    if name in _PIECEWISE_CONSTANT:
        return y.apply("jump")
    if name in _DERIVATIVES:
        return derivatives[0] * _DERIVATIVES[name](operands[0], y)
    a, b = operands[:2]
    da, db = derivatives[:2]
    match name:
        case "add":
            return da + db
        case "subtract":
            return da - db
        case "multiply":
            return da * b + a * db
        case "divide":
            return da * b**-1 - a * db * b**-2
        case "mod":
            quotient = a.apply("divide", b).apply("floor")
            return da - db * quotient + quotient.apply("jump")
        case "power":
            return da * (b * a ** (b - 1)) + db * y * a.apply("log")
        case "hypot":
            return (a * da + b * db) * y**-1
        case "arctan2":
            branch_cut = apply("where", b.apply("less", 0), a.apply("sign").apply("jump"), 0)
            return (b * da - a * db) * (a**2 + b**2) ** -1 + branch_cut
        case "minimum":
            return apply("where", a.apply("less", b), da, db)
        case "maximum":
            return apply("where", a.apply("greater", b), da, db)
        case "where":
            chosen = apply("where", a, db, derivatives[2])
            return chosen if da.value == 0 else chosen + a.apply("not_equal", 0).apply("jump")
        case "polygamma":
            return db * apply("polygamma", a + 1, b)
        case "jv":
            return db * (apply("jv", a - 1, b) - apply("jv", a + 1, b)) * 0.5
        case "hyp1f1" if da.value == db.value == 0:
            return derivatives[2] * (a * b**-1) * apply("hyp1f1", a + 1, b + 1, operands[2])
    return y.apply("unknown")
