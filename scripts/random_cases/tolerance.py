"""The family that asks for a tolerance, and is held to it."""

from dataclasses import replace

import numpy as np

from . import terms
from .closed_forms import gaussian, tilted_cap
from .draw import Draw, Field
from .formulas import evaluate, squared_distance
from .galerkin import gauss_rule
from .judge import Case


def tolerance(draw: Draw) -> Case:
    """A known u on a coarse ball, with any of a peak, a narrow wall of c, and N."""
    dim = draw.choice([1, 1, 2])
    draw.use_ball(dim, draw.choice([0.1, 0.2, 0.4]))
    u, f = tilted_cap(dim, draw.s, draw.uniform(-0.3, 0.3))
    if draw.chance(0.5):  # At the boundary the peak is below 1e-10.
        width = draw.log_uniform(0.003 if dim == 1 else 0.05, 0.1)
        peak, image = gaussian(draw.s, draw.place(0.5), width)
        u = f"({u}+{peak})"
        f += f"+{image}"
    # A width of 0 keeps data from being given by vertex, which would change the problem.
    if draw.chance(0.4):
        radius = draw.log_uniform(1e-3 if dim == 1 else 0.03, 0.3)
        # The estimate cannot know that f cancels the jump, and in 2D a high one takes minutes.
        height = draw.log_uniform(0.1, 30 if dim == 1 else 2)
        c = f"{height}*({squared_distance(draw.place(0.6), radius)}<1)"
        draw.give("c", Field(c, 0, hidden=True))
        f += f"+{c}*{u}"
    if draw.chance(0.3):
        cubic = terms.Nonlinearity(f"{draw.log_uniform(0.1, 10)}*U**3")
        draw.give("nonlinear", Field(cubic.formula))
        f += f"+{cubic.of(u)}"
    draw.give("f", Field(f, 0, hidden=True))
    tol = draw.log_uniform(1e-5, 1e-2) if dim == 1 else draw.log_uniform(3e-3, 3e-2)
    draw.give_text("tol", str(tol))
    points, weights = _rule_on_ball(dim)
    return replace(draw.case("solve", draw.function(points, weights, evaluate(u, points))), tol=tol)


def _rule_on_ball(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights that resolve the peaks, and crowd towards the boundary."""
    radii, weights = gauss_rule(np.sin(np.linspace(0, np.pi / 2, 2000 if dim == 1 else 40)))
    angles = np.array([0, np.pi]) if dim == 1 else 2 * np.pi * (np.arange(150) + 0.37) / 150
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, :dim]
    points = np.multiply.outer(radii, directions).reshape(-1, dim)
    return points, np.repeat(weights * radii ** (dim - 1), len(angles))
