"""Families in 1D, 2D and 3D whose answers are closed forms."""

from collections.abc import Sequence

import numpy as np

from . import terms
from .closed_forms import cap_image, cap_integral, gaussian, ground_state, tilted_cap
from .draw import Draw, Field
from .formulas import evaluate, squared_distance
from .galerkin import gauss_rule, slope
from .judge import SILENT_EIGENVALUE_ERROR, Answer, Case, Cause


def ball_steady(draw: Draw) -> Case:
    """A known u on a ball, with any of c, N and an obstacle, whose terms are added to f."""
    draw.use_ball()
    u, image = tilted_cap(draw.dim, draw.s, draw.uniform(-0.3, 0.3))
    r2 = squared_distance([0] * draw.dim)
    # Terms in u vanish like dist^s, which values by vertex cannot hold.
    f = Field(image, 0.3) + _add_terms(draw, u, np.linspace(0, 1.5, 100))
    if draw.chance(0.35):
        # u touches this obstacle where r ≤ 1/2, and there f is lowered.
        draw.give("obstacle", Field(f"{u}+0.5*min(0.25-{r2},0)", 0.3))
        f = f + Field(f"-5*max(0.5-sqrt({r2}),0)")
    draw.give("f", f)
    return draw.case("solve", _on_ball(draw, u))


def ball_heat(draw: Draw) -> Case:
    """A known u on a ball, times a factor that varies in time."""
    draw.use_ball(draw.choice([2, 2, 2, 3]))
    shape, image = tilted_cap(draw.dim, draw.s, draw.uniform(-0.3, 0.3))
    t_end = draw.uniform(0.2, 1)
    frequency = draw.uniform(0.5, 3)
    factor = f"(0.7+0.5*sin({frequency}*T))"
    f = f"{0.5 * frequency}*cos({frequency}*T)*{shape}+{factor}*{image}"
    draw.give_time("t_end", t_end)
    if draw.dim == 2 and draw.chance(0.6):  # In 3D the kinks that N gives f take too long.
        nonlinear = terms.monotone(draw, root=False)
        f += "+" + nonlinear.of(f"{factor}*{shape}")
        draw.give("nonlinear", Field(nonlinear.formula))
        _note_nonlinear(draw, nonlinear, np.linspace(0, 1.8, 100))
    if draw.dim == 3 or draw.chance(0.5):
        draw.give_time("dt", t_end / 15)
    draw.give("u0", Field(f"0.7*{shape}", 0.3))
    draw.give("f", Field(f))
    return draw.case("heat", _on_ball(draw, f"{0.7 + 0.5 * np.sin(frequency * t_end)}*{shape}"))


def ball_eigen(draw: Draw) -> Case:
    """The lowest eigenvalue on a ball, with a smooth radial potential or a deep narrow well."""
    draw.use_ball(draw.choice([2, 2, 3]))
    dim = draw.dim
    uncertainty = 0.0
    if draw.chance(0.6):
        c = Field(f"{draw.uniform(0, 1)}*{squared_distance([0] * dim)}+{draw.uniform(-0.5, 2)}", 1)
        value = ground_state(dim, draw.s, c.formula)
    else:
        # The eigenvalue lies above −depth, by at most the Rayleigh quotient of a cap in the well.
        width = draw.log_uniform(3e-3, 0.1)
        quotient = cap_image(dim, draw.s) * cap_integral(dim, draw.s) / width ** (2 * draw.s)
        quotient /= cap_integral(dim, 2 * draw.s)
        depth = float(f"{quotient * draw.log_uniform(20, 200):.3g}")
        well = f"{-depth}*({squared_distance(draw.place(0.7), width)}<1)"
        c = Field(well, 0, hidden=width < draw.h / 2)
        value = quotient / 2 - depth
        uncertainty = quotient / 2 / -value
        draw.causes.add(Cause.MODES)
    draw.give("c", c, Cause.REACTION)
    values = np.array([value / draw.time])
    answer = Answer(
        "u.values", values, uncertainty=uncertainty, silent_error=SILENT_EIGENVALUE_ERROR
    )
    return draw.case("eigen", answer)


def reciprocity(draw: Draw) -> Case:
    """A narrow or point source in a ball, for which ∫u = ∫ f w, where A w = 1.

    The warning that the mesh does not resolve f says that the mass is kept, so it is no excuse.
    """
    draw.use_ball()
    place = draw.place(0.7)
    mass = 1.0
    if draw.chance(0.2):
        point = tuple(draw.physical(np.array([place]))[0].tolist())
        weight = draw.scale_of("f") * draw.length**draw.dim
        draw.give_text("f", "0")
        draw.give_text("sources", f"[({point}, {weight:.12g})]")
    else:
        f, mass = terms.peak(draw, place, draw.log_uniform(1e-4, 0.03))
        draw.give("f", f)
    draw.causes.add(Cause.BUDGET)
    w = (1 - np.dot(place, place)) ** draw.s / cap_image(draw.dim, draw.s)
    integral = mass * w * draw.unit * draw.length**draw.dim
    return draw.case("solve", Answer("u.integral()", np.array([integral])))


def exterior(draw: Draw) -> Case:
    """A Gaussian plus a constant, which is its own exterior data, on other shapes than balls."""
    side = draw.uniform(0.3, 1)
    dim, h, shape, is_inside = draw.choice(
        [
            (1, 0.02, "interval(0.02)", lambda x: abs(x[0]) < 1),
            (2, 0.1, f"box((-1, {-side}), (1, {side}), 0.1)", lambda x: abs(x[1]) < side),
            (2, 0.1, "lshape(0.1)", lambda x: x.min(axis=0) < 0),
            (2, 0.1, "annulus(0.4, 1, 0.1)", lambda x: abs(np.hypot(*x) - 0.7) < 0.29),
            (3, 0.2, "cube(0.2)", lambda x: abs(x[0]) < 1),
        ]
    )
    draw.use_shape(dim, h, shape)
    u, image = gaussian(draw.s, draw.place(0.8), draw.uniform(0.5, 1) + 0.5 * (dim == 3))
    offset = draw.choice([0, draw.uniform(0, 1)])
    u = f"({offset}+{u})"
    f = Field(image, 0.4) + _add_terms(draw, u, np.linspace(offset, offset + 1, 100))
    draw.give("f", f)
    draw.give("exterior", Field(u))
    points = draw.scatter(1000)
    points = points[is_inside(points.T)]
    return draw.case("solve", draw.function(points, np.ones(len(points)), evaluate(u, points)))


def apply(draw: Draw) -> Case:
    """The operator on a Gaussian, or on a solution, which may have exterior data."""
    draw.use_ball(draw.choice([1, 2]))
    place = [0.0] * draw.dim
    reach = 0.7  # The result is documented as less accurate next to the boundary.
    if draw.chance(0.5):
        width = draw.choice([0.28, draw.log_uniform(1e-3, 0.2)])
        place = draw.place(0.1)
        u, image = gaussian(draw.s, place, width)
        draw.give("u", Field(u, width / 2, hidden=width < draw.h / 2), Cause.FUNCTION)
        reach = min(reach, 5 * width)
    else:
        _, image = tilted_cap(draw.dim, draw.s, draw.uniform(-0.3, 0.3))
        outside = draw.choice(["", f", exterior={draw.unit}"])
        f = draw.expression(image, draw.scale_of("f"))
        draw.give_text("u", f"gofd.solve(mesh, {draw.s}, {f!r}{outside})")
        if outside:
            draw.causes.add(Cause.EXTERIOR)
    return draw.case("apply", _on_ball(draw, f"{image}/{draw.time}", place, reach))


def extinction(draw: Draw) -> Case:
    """With N = k u^p and p < 1, u is 0 from the time at which that of u′ = −N is."""
    draw.use_ball(*draw.choice([(1, 0.04), (1, 0.02), (2, 0.2)]))
    k = draw.log_uniform(0.5, 10)
    power = draw.uniform(0.3, 0.8)
    draw.give_time("t_end", draw.uniform(1.1, 3) / (k * (1 - power)))
    draw.give("u0", Field(f"1-{squared_distance([0] * draw.dim)}", 0.5))
    draw.give("nonlinear", Field(f"{k}*sign(U)*abs(U)**{power}"))
    return draw.case("heat", _on_ball(draw, "0", floor=1e-3))


def _add_terms(draw: Draw, u: str, values: np.ndarray) -> Field:
    """Pass a random c and N, and return c u + N(u). `values` span the range of u."""
    total = Field("0")
    if draw.chance(0.6):
        c = draw.choice([-0.15, draw.log_uniform(0.01, 30)]) * terms.smooth(draw)
        if draw.chance(0.3):
            c = draw.log_uniform(1e3, 1e10) * terms.patch(draw)
            draw.causes.add(Cause.SOURCE)
        draw.give("c", c, Cause.REACTION if c.width == 0 else None)
        terms.note_reaction(draw, evaluate(c.formula, draw.scatter(200)))
        total = total + Field(f"({c.formula})*{u}", 0)
    if draw.chance(0.6):
        nonlinear = terms.monotone(draw)
        terms.give_nonlinear(draw, nonlinear)
        _note_nonlinear(draw, nonlinear, values)
        total = total + Field(nonlinear.of(u), 0)
    return total


def _note_nonlinear(draw: Draw, nonlinear: terms.Nonlinearity, values: np.ndarray) -> None:
    """Note the layers of a steep N, which f then has too."""
    terms.note_reaction(draw, slope(nonlinear, values, 0))
    if Cause.REACTION in draw.causes:
        draw.causes.add(Cause.SOURCE)


def _on_ball(
    draw: Draw, u: str, place: Sequence[float] = (0,), reach: float = 0.95, floor: float = 0.0
) -> Answer:
    """Return u in L² within `reach` of a place, by Gauss's rule in r with random directions.

    The default leaves out the gap between the sphere and the mesh.
    """
    r, weights = gauss_rule(np.linspace(0, reach, 200))
    points = np.array(place) + r[:, None] * draw.directions(len(r))
    return draw.function(points, weights * r ** (draw.dim - 1), evaluate(u, points), floor)
