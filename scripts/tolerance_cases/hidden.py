"""What a halving of the mesh hides: narrow features, point sources and far exterior data."""

import math
from functools import partial

import numpy as np
import references
from line_oracle import Line
from scipy import special

from gofd_mpi.operators.closed_forms import ball_constant
from tolerance_cases.balls import mesh_of, on_ball
from tolerance_cases.case import Case, EigenvalueCase

AT = 0.3137


def box(width):
    """Return the indicator of an interval around AT, as an expression and as a callable."""
    return f"(abs(x - {AT}) < {width})", lambda x: 1.0 * (abs(x - AT) < width * (1 + 1e-9))


def on_line(name, s, tol, width, options, **data):
    """Return a case on the interval, whose reference is graded towards AT ± width."""

    def exact():
        return Line(s, {AT - width, AT + width}).solve(**data)

    return Case(f"interval, {name}", mesh_of(1), s, tol, exact, options)


def times(factor, function):
    return lambda x: factor * function(x)


def coefficients():
    for s, tol, height, width in [
        (0.4, 1e-2, -475, 1e-4),
        (0.75, 1e-3, 1e5, 1e-4),
        (0.5, 1e-3, -130, 1e-4),
        (0.15, 3e-3, 30, 1e-3),
    ]:
        text, inside = box(width)
        c = f"{height} * {text}"
        yield on_line(
            f"c = {height:g} on {width:g}", s, tol, width, {"c": c}, c=times(height, inside)
        )
    yield on_line("high wall", 0.7, 1e-3, 0, {"c": f"1e9 * (x > {AT})"}, c=lambda x: 1e9 * (x > AT))
    text, inside = box(1e-4)
    for s, tol in (0.3, 2e-3), (0.9, 3e-4):
        options = {"nonlinear": f"300 * {text} * u^3"}
        yield on_line(
            "narrow N", s, tol, 1e-4, options, nonlinear=lambda x, u: 300 * inside(x) * u**3
        )
    for s, tol, depth, width in (0.1, 1e-2, 10, 1e-3), (0.6, 1e-3, 200, 1e-4):
        exact = partial(well_eigenvalue, s, depth, width)
        options = {"c": f"-{depth} * {box(width)[0]}"}
        yield EigenvalueCase("interval, eigenvalue with a well", mesh_of(1), s, tol, exact, options)
    for s, tol, mass in (0.8, 3e-3, 0.03), (0.4, 1e-2, -0.002):
        c, exact = gaussian_reaction(s, 2e-3, mass)
        yield on_ball(f"c of the force {mass}", 2, s, tol, 1, lambda u=exact: u, c=c)


def well_eigenvalue(s, depth, width):
    return Line(s, [AT - width, AT + width]).eigenvalues(times(-depth, box(width)[1]))


def gaussian_reaction(s, width, mass):
    """Return c and u on the disk with f = 1, such that c u is a narrow Gaussian of this mass.

    u is that for c = 0, less Green's function with its singularity smoothed by the Gaussian.
    """
    centre = np.array([0.31, 0.13])
    riesz = math.gamma(1 - s) / (4**s * math.pi * math.gamma(s))
    green = references.green_function(s, centre)
    plain = ball_constant(2, s)

    def u(x):
        x = np.where(np.linalg.norm(x - centre, axis=1)[:, None] < 1e-5, centre + 1e-5, x)
        squares = ((x - centre) ** 2).sum(axis=1)
        smoothed = (
            special.hyp1f1(1 - s, 1, -squares / width**2) * math.gamma(s) / width ** (2 - 2 * s)
        )
        return plain(x) - mass * (green(x) + riesz * (smoothed - squares ** (s - 1)))

    def c(x):
        squares = ((x - centre) ** 2).sum(axis=1) / width**2
        values = np.zeros(len(x))
        near = squares < 40
        values[near] = mass * np.exp(-squares[near]) / (math.pi * width**2) / u(x[near])
        return values

    return c, u


def obstacles():
    def spike(x):
        return 3 * np.exp(-(((x - AT) / 1e-3) ** 2)) - 1e-3

    psi = f"3 * exp(-((x - {AT}) / 1e-3)^2) - 1e-3"
    yield on_line("spike", 0.75, 1e-2, 0, {"obstacle": psi}, obstacle=spike)
    text, inside = box(1e-4)
    for s, tol, height in (0.8, 1e-3, 0.66), (0.3, 2e-3, 2):
        options = {"obstacle": f"{height} * {text}"}
        yield on_line("low post", s, tol, 1e-4, options, obstacle=times(height, inside))
    options = {"obstacle": f"1.5 - 9 * abs(x - {AT})"}
    yield on_line("cone", 0.9, 1e-3, 0, options, obstacle=lambda x: 1.5 - 9 * abs(x - AT))


def point_sources():
    for s, tol, source in (0.6, 1e-2, [0.99]), (0.9, 1e-4, [AT]), (0.9, 1e-2, [0.95, 0.1]):
        exact = partial(references.green_function, s, source)
        yield on_ball(f"source at {source}", len(source), s, tol, 0, exact, sources=[source])


def exterior_data():
    def ramp(s):
        return lambda x: (x[:, 0] + 1.5) ** s

    for dim, s, tol in (1, 0.25, 1e-3), (1, 0.1, 1e-4), (2, 0.4, 1e-3):
        options = {"f": 0, "exterior": "max(x + 1.5, 0)^s"}
        yield Case(f"{dim}D, growing data", mesh_of(dim), s, tol, partial(ramp, s), options)
    for s, tol, start, stop in (0.25, 1e-3, 200, 300), (0.6, 1e-2, 1, 1.0001):
        exact = partial(references.exterior_box_solution, s, start, stop)
        yield on_ball(
            f"{start} < x < {stop}", 1, s, tol, 0, exact, exterior=f"{start} < x < {stop}"
        )


def cases():
    for family in coefficients, obstacles, point_sources, exterior_data:
        yield from family()
