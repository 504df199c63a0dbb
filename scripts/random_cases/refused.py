"""Families that have no answer, so that the product must name the cause.

The proofs use Kaplan's argument. The mean a of u, weighted by the first eigenfunction, has
a′ ≥ −λ a + g(a) for a convex source g(u). On a unit ball λ ≤ (d π² / 3)^s < 10.
"""

from . import terms
from .draw import Draw, Field
from .formulas import squared_distance
from .judge import Case, Cause


def no_solution(draw: Draw) -> Case:
    """Blow-up, quenching, and Bratu's problem beyond its fold."""
    draw.use_ball(*draw.choice([(1, 0.04), (1, 0.02), (2, 0.2)]))
    k = draw.log_uniform(5, 50)
    cause = draw.choice([Cause.BLOW_UP, Cause.QUENCHING, Cause.NO_SOLUTION])
    draw.causes.add(cause)
    if cause is Cause.NO_SOLUTION:  # k exp(a) > λ a for every a.
        draw.give("f", Field("0"))
        draw.give("nonlinear", Field(f"-{k}*exp(U)"))
        return draw.case("solve", None)
    draw.give_time("t_end", draw.uniform(2, 10))
    if cause is Cause.QUENCHING:
        draw.give("u0", Field("0"))
        draw.give("nonlinear", Field(f"-{k}/(1-U)**{draw.choice([1, 2, 3])}"))
    else:
        draw.give("u0", Field("4"))
        draw.give("nonlinear", Field(f"-{k}*{draw.choice(['U**2', 'U**3', 'exp(U)'])}"))
    return draw.case("heat", None)


def bad_data(draw: Draw) -> Case:
    """Masked values, and callables that were written for a single point."""
    draw.use_ball(*draw.choice([(1, 0.04), (2, 0.2), (3, 0.35)]))
    driver, name = draw.choice(
        [("solve", name) for name in ("f", "c", "obstacle", "exterior")]
        + [("heat", "u0"), ("eigen", "c"), ("apply", "u")]
    )
    if driver == "heat":
        draw.give_time("t_end", 0.1)
    scale = draw.scale_of(name) * (-1 if name == "obstacle" else 1)
    if draw.chance(0.5):
        draw.causes.add(Cause.MASKED)
        values = draw.code(f"{terms.smooth(draw).formula}+0*X", scale)
        distance = draw.code(squared_distance(draw.place(0.4), 0.4), 1)
        masked = f"lambda p: ma.masked_where({distance} < 1, {values})"
        by_vertex = name != "exterior" and draw.chance(0.5)
        draw.give_text(name, f"({masked})(mesh.gather()[0])" if by_vertex else masked)
    else:
        draw.causes.add(Cause.ONE_POINT)
        offset = f"(p-{draw.centre})/{draw.length}"
        r2 = draw.choice([f"linalg.norm({offset})**2", f"sum(({offset})**2)"])
        shape = draw.choice([f"exp(-{r2})", f"1/(1+{r2})"])
        draw.give_text(name, f"lambda p: {scale:.12g}*{shape}")
    return draw.case(driver, None)
