"""Families on the interval, which the dense solver judges."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from . import terms
from .draw import Draw, Field
from .formulas import evaluate
from .galerkin import Interval, NotConverged, slope
from .judge import SILENT_EIGENVALUE_ERROR, Answer, Case, Cause
from .terms import ZERO, Nonlinearity

_NONE = Field("0")


def linear(draw: Draw) -> Case:
    """Smooth, jumping, narrow or huge f and c ≥ 0."""
    draw.use_ball(1)
    f = terms.smooth(draw) if draw.chance(0.6) else terms.rough(draw)
    c = draw.log_uniform(0.01, 30) * terms.smooth(draw)
    kind = draw.choice(["smooth", "smooth", "rough", "huge", "both huge"])
    if kind == "rough":
        c = draw.log_uniform(0.1, 100) * terms.rough(draw)
    elif kind != "smooth":
        c = draw.log_uniform(1e3, 1e10) * terms.patch(draw)
        if kind == "both huge":
            f = f + draw.uniform(0.1, 2) * c
    draw.give("f", f, Cause.SOURCE)
    _give_reaction(draw, c)
    return draw.case("solve", _function(draw, lambda line: line.solve(f.formula), c, [f]))


def indefinite(draw: Draw) -> Case:
    """A negative c, also given as N: near resonance, or with waves shorter than the cells."""
    draw.use_ball(1, draw.choice([0.01, 0.02, 0.05, 0.1]))
    f = terms.smooth(draw)
    if draw.chance(0.4):
        detuning = draw.choice([1, -1]) * draw.log_uniform(1e-3, 0.1)
        depth = Interval(draw.s).modes()[0][draw.choice(range(4))] * (1 + detuning)
    else:
        depth = draw.log_uniform(0.5, 60) ** (2 * draw.s)
    c = Field(f"{-depth:.6g}")
    wave_number = depth ** (0.5 / draw.s)
    h = min(0.02, 0.2 / wave_number)
    amplification = depth / abs(Interval(draw.s, c.formula, h=2 * h).modes()[0]).min()
    # Linear elements shift an eigenvalue by up to (kh)²/12 of itself, which is then amplified.
    if amplification * (wave_number * draw.h) ** 2 / 12 > 0.01 or wave_number * draw.h > 0.25:
        draw.causes |= {Cause.WAVE, Cause.RESONANCE}
    if amplification > 10:
        draw.causes.add(Cause.RESONANCE)
    draw.give("f", f, Cause.SOURCE)
    if draw.chance(0.3):
        draw.give("nonlinear", Field(f"{c.formula}*U"))
    else:
        draw.give("c", c)
    return draw.case("solve", _function(draw, lambda line: line.solve(f.formula), c, h=h))


def semilinear(draw: Draw) -> Case:
    """A monotone N from an absurd guess, also with large exterior data."""
    draw.use_ball(1)
    nonlinear = terms.monotone(draw)
    f = draw.log_uniform(0.3, 30) * (terms.smooth(draw) if draw.chance(0.8) else terms.rough(draw))
    exterior = _NONE
    if draw.chance(0.4):
        size = draw.log_uniform(0.5, min(nonlinear.largest, 100))
        exterior = draw.choice([Field(f"{size}"), Field(f"{size}*(X<0)")])
        f = draw.choice([f, _NONE])
        draw.give("exterior", exterior)
        draw.largest_datum = size
    draw.give("f", f, Cause.SOURCE)
    terms.give_nonlinear(draw, nonlinear)

    def solve(line: Interval) -> np.ndarray:
        u = line.minimise(f.formula, nonlinear, exterior=exterior.formula)
        terms.note_reaction(draw, slope(nonlinear, u, 0))
        return u

    return draw.case("solve", _function(draw, solve, fields=[f]))


def obstacle(draw: Draw) -> Case:
    """A smooth obstacle or a spike, also with N or with a huge c."""
    draw.use_ball(1)
    f = draw.uniform(-1, 0.5) * terms.smooth(draw)
    height = draw.uniform(0.5, 2)
    if draw.chance(0.35):
        spike, _ = terms.peak(draw, draw.place(0.7), draw.log_uniform(1e-3, 0.05))
        bound = height * spike
        if not bound.solution:
            bound = bound + Field("-0.001")
    else:
        width = draw.uniform(0.3, 0.6)
        bound = Field(f"{height}*(1-((X{draw.uniform(-0.3, 0.3):+})/{width})**2)", width / 2)
    draw.give("f", f, Cause.SOURCE)
    draw.give("obstacle", bound, Cause.OBSTACLE)
    c = _NONE
    nonlinear = ZERO
    if draw.chance(0.25):
        c = draw.log_uniform(1, 1e10) * terms.patch(draw)
        _give_reaction(draw, c)
    elif draw.chance(0.5):
        nonlinear = terms.monotone(draw)
        terms.give_nonlinear(draw, nonlinear)

    def solve(line: Interval) -> np.ndarray:
        u = line.minimise(f.formula, nonlinear, bound.formula)
        terms.note_reaction(draw, slope(nonlinear, u, 0))
        return u

    return draw.case("solve", _function(draw, solve, c, [bound]))


def eigen(draw: Draw) -> Case:
    """The lowest eigenvalues, with smooth potentials, narrow wells and walls."""
    draw.use_ball(1)
    k = draw.choice([1, 1, 2, 4, 12])
    kind = draw.choice(["smooth", "well", "wall"])
    if kind == "smooth":
        c = draw.choice([1, -1]) * draw.log_uniform(0.1, 10) * terms.smooth(draw)
    elif kind == "well":
        c = -draw.log_uniform(0.03, 10) * terms.rough(draw)
    else:
        # So large a factor would magnify the error in the tails of a `Solution`.
        c = replace(draw.log_uniform(1, 1e8) * terms.rough(draw), solution=None)
    _give_reaction(draw, c)
    draw.give_text("k", str(k))
    fine, coarse = (Interval(draw.s, c.formula, c.features, 0.01, n).modes()[0][:k] for n in (1, 2))
    # A mode oscillates fastest where c is least.
    kinetic = fine[-1] - evaluate(c.formula, np.linspace(-1, 1, 201)).min()
    if draw.causes or kinetic * (4 * draw.h) ** (2 * draw.s) > 1:
        draw.causes.add(Cause.MODES)
    # An eigenvalue that c has moved to near 0 is measured against that of c = 0, which is about 1.
    answer = Answer(
        "u.values", fine / draw.time, floor=1 / draw.time, silent_error=SILENT_EIGENVALUE_ERROR
    )
    return draw.case("eigen", replace(answer, uncertainty=answer.error(coarse / draw.time)))


def heat_linear(draw: Draw) -> Case:
    """Rough starts, pulses in f or in N, and sources that are undefined at t = 0."""
    draw.use_ball(1)
    t_end = draw.log_uniform(0.1, 2)
    draw.give_time("t_end", t_end)
    kind = draw.choice(["start", "wave", "pulse", "pulse", "undefined"])
    u0 = terms.rough(draw) if kind == "start" else draw.choice([_NONE, _start(draw)])
    f = terms.smooth(draw)
    times = []
    if kind == "pulse":
        duration = draw.log_uniform(1e-8, 0.03) * t_end
        times = [draw.uniform(0.1, 0.9) * t_end]
        times.append(times[0] + duration)
        rate = f"(T>{times[0]!r})*(T<{times[1]!r})/{duration:.3g}"
    elif kind == "undefined":
        rate = draw.choice(["sin(T)/T", "1/sqrt(T)", "-log(T/4)", f"T**-{draw.uniform(0.1, 0.6)}"])
    else:
        rate = f"(1+sin({draw.uniform(1, 8)}*T))"
    source = replace(f, formula=f"({f.formula})*({rate})", hidden=kind == "pulse")
    draw.give("u0", u0, Cause.START)
    if kind == "pulse" and draw.chance(0.4):
        draw.give("nonlinear", -1 * source)
    else:
        draw.give("f", source, Cause.SOURCE)
    if kind != "undefined" and draw.chance(0.3):
        draw.give_time("dt", t_end / 100)
        if kind == "pulse":
            draw.causes.add(Cause.FIXED_STEP)

    def solve(line: Interval) -> np.ndarray:
        return line.evolve_linear(u0.formula, t_end, f.formula, rate, times)

    return draw.case("heat", _function(draw, solve, fields=[u0]))


def heat_stiff(draw: Draw) -> Case:
    """A monotone N, from a start at which it may be huge, with adaptive or fixed steps."""
    draw.use_ball(1)
    nonlinear = terms.monotone(draw, root=False)
    t_end = draw.log_uniform(0.1, 2)
    size = draw.log_uniform(0.5, min(nonlinear.largest, 60))
    u0 = Field(f"{size}*(1-X**2)", 0.5)
    f = draw.choice([_NONE, terms.smooth(draw)])
    draw.give_time("t_end", t_end)
    draw.give("u0", u0)
    draw.largest_datum = size
    draw.give("f", f, Cause.SOURCE)
    draw.give("nonlinear", Field(nonlinear.formula))
    rate = slope(nonlinear, np.linspace(0, size, 200), 0).max()
    terms.note_reaction(draw, rate)
    if draw.chance(0.3):
        dt = t_end / draw.choice([25, 100])
        draw.give_time("dt", dt)
        if (rate + 3) * dt > 0.1:
            draw.causes.add(Cause.FIXED_STEP)

    def solve(line: Interval) -> np.ndarray:
        return line.evolve(u0.formula, f.formula, nonlinear, [t_end])

    # What has decayed for good need only be small.
    return draw.case("heat", _function(draw, solve, h=0.04, floor=0.02 * min(size, 1)))


def heat_regrowth(draw: Draw) -> Case:
    """u decays by many orders of magnitude, and then grows back, linearly or logistically."""
    draw.use_ball(1, 0.02)
    u0 = _start(draw)
    rate = draw.log_uniform(5, 40)
    decay = draw.uniform(5, 35)
    turn = float(f"{decay / rate:.3g}")
    t_end = turn * draw.uniform(2, 2.4)
    if logistic := draw.chance(0.4):
        nonlinear = Nonlinearity(f"{rate}*U*(T<{turn})-{rate}*U*(1-U)*(T>={turn})")
        terms.note_reaction(draw, rate)
    else:
        nonlinear = Nonlinearity(f"{rate}*U*(T<{turn})-{rate}*U*(T>={turn})")
    draw.give_time("t_end", t_end)
    draw.give("u0", u0)
    draw.give("nonlinear", Field(nonlinear.formula))

    def solve(line: Interval) -> np.ndarray:
        if not logistic:
            return np.exp(rate * (t_end - 2 * turn)) * line.evolve_linear(u0.formula, t_end)
        smallest = 1e-2 * np.exp(-(rate + 3) * turn)
        return line.evolve(u0.formula, "0", nonlinear, [turn, t_end], smallest)

    return draw.case("heat", _function(draw, solve, h=0.04))


def _start(draw: Draw) -> Field:
    return Field(f"{draw.uniform(0.3, 1)}*(1-X**2)*(1{draw.uniform(-0.5, 0.5):+}*X)", 0.4)


def _give_reaction(draw: Draw, c: Field) -> None:
    draw.give("c", c, Cause.REACTION)
    terms.note_reaction(draw, evaluate(c.formula, np.linspace(-1, 1, 201)))


def _function(
    draw: Draw,
    solve: Callable[[Interval], np.ndarray],
    c: Field = _NONE,
    fields: Sequence[Field] = (),
    h: float = 0.02,
    floor: float = 0.0,
) -> Answer:
    """Solve on two meshes. The finer gives the answer, and their difference its uncertainty."""
    features = [feature for field in [c, *fields] for feature in field.features]
    fine, coarse = (Interval(draw.s, c.formula, features, h, n) for n in (1, 2))
    try:
        u, rival = (np.interp(fine.points, line.nodes, solve(line)) for line in (fine, coarse))
    except NotConverged:
        unknown = draw.function(fine.points, fine.weights, np.ones_like(fine.points))
        return replace(unknown, uncertainty=np.inf)
    answer = draw.function(fine.points, fine.weights, u, floor)
    return replace(answer, uncertainty=answer.error(draw.unit * rival))
