"""Random data and nonlinear terms of the unit problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .closed_forms import cap_image, cap_integral, gaussian
from .draw import Draw, Field
from .formulas import evaluate, squared_distance, substitute
from .judge import Cause

# The mesh resolves the layer of a reaction q, whose width is q^(−1/2s), if q h^(2s) is below this.
_RESOLVED_REACTION = 1.0


def smooth(draw: Draw) -> Field:
    """Return a positive function of about the size 1, which every mesh of a line resolves."""
    amplitude = draw.uniform(0.5, 2)
    if draw.chance(0.3):
        return Field(f"{amplitude}")
    wave = draw.uniform(0.5, 3)
    return Field(f"{amplitude}*(1+0.7*sin({wave}*X+{draw.uniform(0, 6)}))", 1 / wave)


def patch(draw: Draw, reach: float = 0.5) -> Field:
    """Return the indicator of a ball that is several cells wide, within `reach` + 0.4."""
    place = draw.place(reach)
    radius = draw.uniform(0.2, 0.4)
    edges = ((place[0] - radius, 1e-4), (place[0] + radius, 1e-4))
    return Field(f"1.0*({squared_distance(place, radius)}<1)", 0, edges)


def peak(draw: Draw, place: Sequence[float], width: float) -> tuple[Field, float]:
    """Return a narrow function of the height 1, and its integral."""
    dim = draw.dim
    r2 = squared_distance(place, width)
    hidden = width < draw.h / 2
    x = place[0]
    shape = draw.choice(["gaussian", "indicator", "cap"])
    if shape == "gaussian":
        formula, image = gaussian(0.5, place, width)
        solution = None
        if dim == 1 and 1e-3 <= width <= 0.03:  # A solution on a finer mesh of the whole domain.
            f = draw.expression(image, 1 / draw.length)
            solution = f"gofd.solve({draw.ball([0], 1, width / 8)}, 0.5, {f!r})"
        features = tuple((x + k * width, width / 8) for k in (-1, 0, 1))
        field = Field(formula, width / 2, features, solution, hidden)
        return field, (np.pi * width**2) ** (dim / 2)
    edges = ((x - width, width / 50), (x + width, width / 50))
    if shape == "indicator":
        return Field(f"1.0*({r2}<1)", 0, edges, None, hidden), cap_integral(dim, 0) * width**dim
    # A solution on a tiny mesh.
    mesh = draw.ball(place, width, width * {1: 0.02, 2: 0.1, 3: 0.14}[dim])
    solution = f"gofd.solve({mesh}, 0.5, {cap_image(dim, 0.5) / (width * draw.length):.12g})"
    field = Field(f"sqrt(max(1-{r2},0))", 0, edges, solution, hidden)
    return field, cap_integral(dim, 0.5) * width**dim


def rough(draw: Draw) -> Field:
    """Return a jump or a narrow peak, whose integral is about 1."""
    if draw.chance(0.3):
        return patch(draw)
    field, mass = peak(draw, draw.place(0.8), draw.log_uniform(1e-4, 0.05))
    return float(f"{1 / mass:.3g}") * field


def note_reaction(draw: Draw, reaction: np.ndarray | float) -> None:
    """Make the reaction a true cause if c or ∂N/∂u is too large for the mesh."""
    if np.max(np.abs(reaction)) * draw.h ** (2 * draw.s) > _RESOLVED_REACTION:
        draw.causes.add(Cause.REACTION)


@dataclass(frozen=True)
class Nonlinearity:
    """N(U, T) between its poles. It is finite up to `largest`, even when it is squared."""

    formula: str
    largest: float = 1e6
    lower: float = -np.inf
    upper: float = np.inf

    def __call__(self, u: np.ndarray, t: float) -> np.ndarray:
        values = evaluate(self.formula, u, U=u, T=t)
        return np.where((self.lower < u) & (u < self.upper), values, np.nan)

    def of(self, formula: str) -> str:
        return substitute(self.formula, U=f"({formula})")


ZERO = Nonlinearity("0")


def monotone(draw: Draw, root: bool = True) -> Nonlinearity:
    """Return an increasing N, defined at least on [0, 2]. A `root` has no finite slope at 0."""
    k = draw.log_uniform(0.1, 10)
    half = draw.log_uniform(0.01, 1)
    penalty = draw.log_uniform(1, 1e8)
    choices = [
        Nonlinearity(f"{k}*U**{draw.choice([3, 5])}"),
        Nonlinearity(f"{k}*U*abs(U)**{draw.uniform(0.3, 2)}"),
        Nonlinearity(f"{k}*exp(U)", 200),
        Nonlinearity(f"{k}*sinh(U)", 200),
        Nonlinearity(f"{k}*tanh(U/{half})"),
        Nonlinearity(f"{k}*U/({half}+U)", lower=-half),
        Nonlinearity(f"{k}*U/(2.5-U)", 2.4, upper=2.5),
        Nonlinearity(f"{penalty}*max(U-{draw.uniform(0.1, 0.6)},0)"),
    ]
    if root:
        choices.append(Nonlinearity(f"{k}*sign(U)*abs(U)**{draw.uniform(0.3, 0.8)}"))
    return draw.choice(choices)


def give_nonlinear(draw: Draw, nonlinear: Nonlinearity) -> None:
    """Pass N to a steady problem, mostly with a guess that is far off but between its poles."""
    draw.give("nonlinear", Field(nonlinear.formula))
    if draw.chance(0.6):
        size = draw.log_uniform(1, nonlinear.largest)
        sign = draw.choice([1, -1]) if nonlinear.lower == -np.inf else 1
        shape = draw.choice(["", "*cos(X)"])
        draw.give("guess", Field(f"{sign * size}{shape}"))
