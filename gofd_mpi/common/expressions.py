"""Formulas that users type. They are parsed here, and never handed to Python to evaluate."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from copy import copy
from difflib import get_close_matches
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NoReturn

from gofd_mpi.common.derivatives import derivative
from gofd_mpi.common.programs import Program, Routine, Term
from gofd_mpi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

# The maximum number of characters. A higher limit lets the parser run long, and a lower one refuses
# generated formulas.
MAX_LENGTH = 20_000
# The maximum nesting. A much higher limit would let the parser exceed Python's recursion limit.
MAX_DEPTH = 100

_CONSTANTS = {"pi": math.pi, "e": math.e}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# Each function has a name in a `Program`, and a number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{f"a{name}": (f"arc{name}", 1) for name in _TRIGONOMETRIC},
    **{f"arc{name}": (f"arc{name}", 1) for name in _TRIGONOMETRIC},
    **{name: (name, 1) for name in _TRIGONOMETRIC},
    **{name: (name, 1) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: (name, 1) for name in ("sqrt", "cbrt", "abs", "sign", "floor", "ceil")},
    **{name: (name, 1) for name in ("erf", "erfc", "gamma", "j0", "j1")},
    "ln": ("log", 1),
    "pow": ("power", 2),
    **dict.fromkeys(("atan2", "arctan2"), ("arctan2", 2)),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "hypot": ("hypot", None),
    "where": ("where", 3),
    "hyp1f1": ("hyp1f1", 3),
}

# Unlike Python's, & and | bind more loosely than comparisons, so x>0 & y>0 means what it says.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_OPERATORS = {
    **dict.fromkeys(("or", "|", "||"), (_OR, "logical_or")),
    **dict.fromkeys(("and", "&", "&&"), (_AND, "logical_and")),
    "<": (_COMPARISON, "less"),
    "<=": (_COMPARISON, "less_equal"),
    ">": (_COMPARISON, "greater"),
    ">=": (_COMPARISON, "greater_equal"),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "%": (_PRODUCT, "mod"),
    **dict.fromkeys(("^", "**"), (_POWER, "power")),
}
_PREFIXES = {"-": (_SIGN, "negative"), "+": (_SIGN, "positive"), "not": (_NOT, "logical_not")}

_SPELLINGS = {
    "π": "pi",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "−": "-",
    "–": "-",
    "×": "*",
    "·": "*",
    "⋅": "*",
    "÷": "/",
}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_SUPERSCRIPT = re.compile(r"⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-−+]?[0-9]+)?")
_NAME = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
_TOKEN = re.compile(
    rf"{_NUMBER.pattern}|{_NAME.pattern}|{_SUPERSCRIPT.pattern}|[<>=!]=|\*\*|&&|\|\||\S"
)
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]")
_COMMA_HINT = "Write decimals with a point, as in 0.5, and put a space after any other comma"
_HINTS = {
    "=": "Give the right-hand side alone, or compare with ==",
    "|": "Write abs(x) for |x|",
    "~": "Write not",
    "if": "Write where(condition, a, b)",
    **dict.fromkeys("[]{}", "Use round brackets"),
}


class Expression:
    """A formula in the given variables and constants, such as ``exp(-r^2) * (x > 0)``.

    Attributes
    ----------
    text : str
    names : frozenset of str
        The variables that it uses.
    term : Term
        The parsed formula.
    """

    def __init__(self, text: str, variables: Sequence[str], **constants: float) -> None:
        self.text = text
        self._compile(_Parser(text, variables, _CONSTANTS | constants).parse())

    def part(self, term: Term) -> Expression:
        """Return the expression of another term of this one's program."""
        other = copy(self)
        other._compile(term)
        return other

    def derivative(self, variable: str) -> Expression:
        """Return the partial derivative with respect to one of the variables."""
        return self.part(derivative(self.term, variable))

    def __call__(self, points: np.ndarray, **others: np.ndarray | float) -> np.ndarray:
        """Return the (n,) values at (n, d) points. They are NaN where the formula is undefined."""
        import numpy as np

        points = np.asarray(points, float)
        values: dict[str, Any] = dict(zip("xyz", points.T, strict=False))
        if "r" in self.names:
            values["r"] = np.sqrt(np.einsum("ij,ij->i", points, points))
        values.update({name: np.asarray(value, float) for name, value in others.items()})
        if missing := sorted(self.names - values.keys()):
            raise InputError(f"{self.text!r} uses {', '.join(missing)}, which has no value here")
        return np.full(len(points), self._routine(values)[0])

    def __repr__(self) -> str:
        return f"<Expression: {self.text}>"

    def _compile(self, term: Term) -> None:
        self.term = term
        self._routine = Routine([term])
        self.names = self._routine.variables


class _Parser:
    """A precedence-climbing parser that makes a program, with its operands on a stack."""

    def __init__(self, text: str, variables: Sequence[str], constants: dict[str, float]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH:,} characters, not {len(text):,}")
        self.text = text
        self.variables = variables
        self.constants = constants
        matches = list(_TOKEN.finditer(text))
        self.tokens = [*(_SPELLINGS.get(match[0], match[0]) for match in matches), ""]
        self.starts = [*(match.start() for match in matches), len(text)]
        self.position = 0
        self.program = Program()
        self.stack: list[Term] = []

    def parse(self) -> Term:
        self._expression(_OR, 0)
        self._expect("")
        return self.stack.pop()

    @property
    def _token(self) -> str:
        return self.tokens[self.position]

    def _take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def _expression(self, min_precedence: int, depth: int) -> None:
        if depth > MAX_DEPTH:
            self._refuse(f"it is nested more than {MAX_DEPTH} deep")
        first = self.position
        self._operand(min_precedence, depth + 1)
        while _OPERATORS.get(self._token, (-1, ""))[0] >= min_precedence:
            precedence, name = _OPERATORS[self._take()]
            # A power groups from the right, and its exponent may have a sign.
            self._expression(min(precedence + 1, _SIGN), depth + 1)
            if precedence != _COMPARISON:
                self._emit(name, 2, first)
                continue
            # As in Python, a < b < c means a < b and b < c.
            comparisons = [name]
            while _OPERATORS.get(self._token, (-1, ""))[0] == _COMPARISON:
                comparisons.append(_OPERATORS[self._take()][1])
                self._expression(_SUM, depth + 1)
            operands = self._pop(len(comparisons) + 1)
            verdicts = map(self.program.apply, comparisons, operands, operands[1:])
            self.stack.append(reduce(partial(self.program.apply, "logical_and"), verdicts))

    def _operand(self, min_precedence: int, depth: int) -> None:
        first = self.position
        token = self._token
        if token in _PREFIXES and _PREFIXES[token][0] >= min_precedence:
            precedence, name = _PREFIXES[self._take()]
            self._expression(precedence, depth)
            self._emit(name, 1, first)
            return
        if token == "(":
            self._take()
            self._expression(_OR, depth)
            self._expect(")")
        elif token in self.variables:
            self.stack.append(self.program.leaf(self._take()))
        elif token in self.constants:
            self._constant(self.constants[self._take()], first)
        elif token in _FUNCTIONS:
            self._call(depth)
        elif _NUMBER.fullmatch(token):
            self._constant(float(self._take().replace("−", "-")), first)
        elif _NAME.fullmatch(token) and token not in (*_OPERATORS, *_PREFIXES):
            self._refuse_name(token)
        else:
            self._refuse_token("a number, a name or '('", _HINTS.get(token))
        if _SUPERSCRIPT.fullmatch(self._token):
            self._constant(float(self._take().translate(_SUPERSCRIPTS)), first)
            self._emit("power", 2, first)

    def _call(self, depth: int) -> None:
        first = self.position
        name = self._take()
        count = 0
        if self._token != "(":
            self._refuse(f"{name} is a function", f"Write {name}(...)")
        while count == 0 or self._token == ",":
            self._take()
            self._expression(_OR, depth)
            count += 1
        self._expect(")")
        function, expected = _FUNCTIONS[name]
        hint = _COMMA_HINT if _DECIMAL_COMMA.search(self._source(first)) else None
        is_valid = count == expected if expected else count >= 2
        if not is_valid:
            plural = "" if expected == 1 else "s"
            wanted = f"{expected or 'at least 2'} argument{plural}"
            self._refuse(f"{name} takes {wanted}, not {count}", hint)
        if hint and not expected and count > 2:  # max(x, 0,5) is unlikely to mean max(x, 0, 5).
            self._refuse(f"{self._source(first)} is ambiguous", hint)
        if expected:
            self._emit(function, count, first)
        else:
            self._push(reduce(partial(self.program.apply, function), self._pop(count)), first)

    def _emit(self, function: str, count: int, first: int) -> None:
        self._push(self.program.apply(function, *self._pop(count)), first)

    def _constant(self, value: float, first: int) -> None:
        self._push(self.program.leaf(value), first)

    def _push(self, term: Term, first: int) -> None:
        if term.value is not None and not math.isfinite(term.value):
            self._refuse(f"{_shortened(self._source(first))} is not a finite real number")
        self.stack.append(term)

    def _pop(self, count: int) -> list[Term]:
        operands = self.stack[-count:]
        self.stack[-count:] = []
        return operands

    def _source(self, first: int) -> str:
        """Return the text from token `first` up to the current one."""
        return self.text[self.starts[first] : self.starts[self.position]].strip()

    def _expect(self, closing: str) -> None:
        token = self._token
        hint = _HINTS.get(self._token)
        if token == closing:
            self._take()
            return
        if token == "," and _DECIMAL_COMMA.match(self.text, self.starts[self.position] - 1):
            hint = _COMMA_HINT
        elif not hint and (token == "(" or _NAME.fullmatch(token) or _NUMBER.fullmatch(token)):
            hint = "Write products with *, as in 2*x"
        self._refuse_token("an operator or ')'" if closing else "an operator", hint)

    def _refuse_token(self, wanted: str, hint: str | None) -> NoReturn:
        found = f"{_shortened(self._token)!r} at character {self.starts[self.position] + 1}"
        self._refuse(f"expected {wanted}, but found {found if self._token else 'the end'}", hint)

    def _refuse_name(self, name: str) -> NoReturn:
        known = [*self.variables, *self.constants, *_FUNCTIONS]
        hint = f"The variables here are {', '.join(self.variables) or 'none'}"
        if name in ("np", "numpy", "math"):
            hint = f"Leave out '{name}.'"
        elif set(name) <= set(self.variables):
            hint = f"Write products with *, as in {'*'.join(name[:3])}"
        elif close := get_close_matches(name.lower(), known, n=1, cutoff=0.7):
            hint = f"Did you mean {close[0]}? {hint}"
        elif self.tokens[self.position + 1] == "(":
            hint = f"The functions are {', '.join(sorted(_FUNCTIONS))}"
        self._refuse(f"{_shortened(name)!r} is unknown", hint)

    def _refuse(self, reason: str, hint: str | None = None) -> NoReturn:
        message = f"cannot use the expression {_shortened(self.text)!r}: {reason}"
        raise InputError(f"{message}. {hint}" if hint else message)


def _shortened(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:77]}..."
