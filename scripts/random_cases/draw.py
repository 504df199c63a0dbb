"""The choices that all families share, and the program that states a problem in their units.

Families pose a unit problem, on a domain within (−1, 1)^d. The product gets it for
x = centre + length X, u = unit U and t = length^(2s) T, which has the same solution.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .formulas import AXES, substitute
from .galerkin import Feature
from .judge import Answer, Case, Cause

Item = TypeVar("Item")

PREAMBLE = "import gofd_mpi as gofd; from numpy import *; from scipy.special import hyp1f1"

# An iteration that stops far from the solution finds a huge ∂N/∂u there, and may warn of a layer.
# A true layer overshoots by less than its own height, so it cannot excuse such a result.
_MAX_OVERSHOOT = 3


@dataclass(frozen=True)
class Field:
    """A function of the unit problem.

    `features` are the places on a line that a reference must resolve, and `width` is the length
    over which it varies, 0 at a jump. `solution` is the text of a `Solution` that equals it.
    """

    formula: str
    width: float = np.inf
    features: tuple[Feature, ...] = ()
    solution: str | None = None
    hidden: bool = False  # It could lie between any probes, so a callable cannot be blamed.

    def __add__(self, other: "Field") -> "Field":
        return Field(
            f"{self.formula}+{other.formula}",
            min(self.width, other.width),
            self.features + other.features,
            hidden=self.hidden or other.hidden,
        )

    def __rmul__(self, factor: float) -> "Field":
        solution = self.solution and f"{factor:.12g}*{self.solution}"
        return replace(self, formula=f"{factor:.12g}*({self.formula})", solution=solution)


class Draw:
    """A random order, domain and units, with the arguments and the true causes so far."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.s = self.choice([0.25, 0.5, 0.75]) if self.chance(0.25) else self.uniform(0.05, 0.95)
        self.length = self.log_uniform(1e-3, 1e3) if self.chance(0.6) else 1.0
        self.unit = self.log_uniform(1e-12, 1e12) if self.chance(0.6) else 1.0
        self.time = self.length ** (2 * self.s)
        self.causes: set[Cause] = set()
        self.largest_datum = 0.0  # Of u0 and the exterior data, where they may exceed u.
        self._arguments: dict[str, str] = {}

    def chance(self, probability: float) -> bool:
        return bool(self._rng.random() < probability)

    def choice(self, items: Sequence[Item]) -> Item:
        return items[self._rng.integers(len(items))]

    def uniform(self, lower: float, upper: float) -> float:
        return float(f"{self._rng.uniform(lower, upper):.3g}")

    def log_uniform(self, lower: float, upper: float) -> float:
        return float(f"{lower * (upper / lower) ** self._rng.random():.3g}")

    def place(self, reach: float) -> list[float]:
        """Return a point within `reach` of the centre."""
        return [round(x, 4) for x in (self.directions(1)[0] * reach * self._rng.random()).tolist()]

    def directions(self, count: int) -> np.ndarray:
        vectors = self._rng.normal(size=(count, self.dim))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def scatter(self, count: int) -> np.ndarray:
        """Return points that are uniform in (−1, 1)^d."""
        return self._rng.uniform(-1, 1, (count, self.dim))

    def use_ball(self, dim: int | None = None, h: float | None = None) -> None:
        """Take the unit ball as the domain. `h` becomes the length of its longest cells."""
        self._locate(dim or self.choice([1, 2, 2, 2, 3]))
        self.h = h or self.choice({1: [0.01, 0.02, 0.04], 2: [0.05, 0.08], 3: [0.14]}[self.dim])
        self._mesh = self.ball([0] * self.dim, 1, self.h)
        if self.dim == 1 and self.chance(0.2):
            cells = round(np.pi / self.h)
            points = f"{self.centre[0]}-{self.length}*cos(linspace(0, pi, {cells + 1}))[:, None]"
            self._mesh = f"gofd.Mesh({points}, arange({cells})[:, None]+[0, 1])"

    def use_shape(self, dim: int, h: float, shape: str) -> None:
        """Take a mesh of `gofd.shapes`, given by the text of its call, as the unit domain."""
        self._locate(dim)
        self.h = h
        moved = f"gofd.Mesh({self.centre}+{self.length}*points, cells)"
        self._mesh = f"(lambda points, cells: {moved})(*gofd.shapes.{shape}.gather())"

    def ball(self, place: Sequence[float], radius: float, h: float) -> str:
        """Return the text of the mesh of a ball of the unit problem."""
        centre = self.physical(np.array([place]))[0].tolist()
        radius *= self.length
        h *= self.length
        if self.dim == 1:
            ends = f"{centre[0] - radius:.14g}, {centre[0] + radius:.14g}"
            return f"gofd.shapes.box({ends}, {h:.6g})"
        name = "disk" if self.dim == 2 else "ball"
        return f"gofd.shapes.{name}({h:.6g}, centre={centre}, radius={radius:.12g})"

    def physical(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.length * points.reshape(len(points), -1)

    def resolves(self, field: Field) -> bool:
        return field.width >= 4 * self.h

    def give(self, name: str, field: Field, cause: Cause | None = None) -> None:
        """Pass data in a random one of the forms that can hold them.

        The `cause` becomes true if the mesh does not resolve them.
        """
        if cause and not self.resolves(field):
            self.causes.add(cause)
        factor = self.scale_of(name)
        variables = set(re.findall(r"\b[XYZUT]\b", field.formula))
        forms = [repr(self.expression(field.formula, factor))]
        code = self.code(field.formula, factor)
        if not field.hidden:
            more = ", u" * (name == "nonlinear") + ", t" * ("T" in variables)
            if name == "f" and "t_end" in self._arguments:
                more = ", t"
            forms.append(f"lambda p{more}: {code}")
        if not variables:
            forms.append(code)
        elif variables <= set(AXES) and field.width >= 8 * self.h and name != "exterior":
            forms.append(f"(lambda p: {code})(mesh.gather()[0])")
        if field.solution:
            forms += [f"{factor:.12g}*{field.solution}"] * 2
        self._arguments[name] = self.choice(forms)

    def give_time(self, name: str, value: float) -> None:
        self._arguments[name] = f"{value * self.time:.14g}"

    def give_text(self, name: str, text: str) -> None:
        self._arguments[name] = text

    def scale_of(self, name: str) -> float:
        """Return the product's unit of an argument."""
        rate = self.unit / self.time
        return {"c": 1 / self.time, "f": rate, "nonlinear": rate}.get(name, self.unit)

    def expression(self, formula: str, factor: float) -> str:
        """Return factor × formula as an expression in the product's variables."""
        return self._in_units(formula, factor, "xyz")

    def code(self, formula: str, factor: float) -> str:
        """Return factor × formula as NumPy code in the points p, and in u and t."""
        text = self._in_units(formula, factor, [f"p[:, {k}]" for k in range(3)])
        return re.sub(r"\b(max|min)\(", r"\1imum(", text)

    def function(
        self, points: np.ndarray, weights: np.ndarray, values: np.ndarray, floor: float = 0.0
    ) -> Answer:
        """Return the answer that is this function of the unit problem."""
        answer = Answer(
            "u(points)", self.unit * values, self.physical(points), weights, self.unit * floor
        )
        if "nonlinear" not in self._arguments or self.causes != {Cause.REACTION}:
            return answer
        size = max(abs(values).max(), floor, self.largest_datum)
        return replace(answer, ceiling=_MAX_OVERSHOOT * self.unit * size)

    def case(self, driver: str, answer: Answer | None) -> Case:
        arguments = "".join(f", {name}={text}" for name, text in self._arguments.items())
        program = f"{PREAMBLE}; mesh = {self._mesh}; u = gofd.{driver}(mesh, {self.s}{arguments})"
        return Case(program, answer, frozenset(self.causes))

    def _locate(self, dim: int) -> None:
        self.dim = dim
        reach = self.choice([0, 3]) * self.length
        self.centre = [self.uniform(-reach, reach) + 0.0 for _ in range(dim)]

    def _in_units(self, formula: str, factor: float, axes: Sequence[str]) -> str:
        def over(text: str, scale: float) -> str:
            return text if scale == 1 else f"({text}/{scale:.14g})"

        texts = {"U": over("u", self.unit), "T": over("t", self.time)}
        for name, axis, centre in zip(AXES, axes, self.centre, strict=False):
            texts[name] = over(f"({axis}{-centre:+})" if centre else axis, self.length)
        text = substitute(formula, **texts)
        return text if factor == 1 else f"{factor:.12g}*({text})"
