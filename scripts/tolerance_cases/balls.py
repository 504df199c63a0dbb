"""Smooth data, jumps and peaks on the unit balls, against closed forms."""

from functools import partial

import numpy as np
import references
from scipy.interpolate import CubicSpline

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, ball_mixed, gaussian_peak
from tolerance_cases.case import Case, EigenvalueCase

SHAPES = {1: "interval", 2: "disk", 3: "ball"}
SIZES = {1: 0.1, 2: 0.1, 3: 0.25}


def mesh_of(dim):
    return partial(getattr(gofd.shapes, SHAPES[dim]), SIZES[dim])


def on_ball(name, dim, s, tol, f, exact, **options):
    """Return a case on a unit ball. `exact` makes the solution."""
    name = f"{SHAPES[dim]}, {name}"
    return Case(name, mesh_of(dim), s, tol, exact, {"f": f, **options}, (1.0,) * dim)


def smooth():
    for dim, s, tol, basis in [
        (1, 0.1, 1e-4, "weighted"),
        (1, 0.2, 1e-5, "weighted"),
        (1, 0.5, 1e-6, "weighted"),
        (1, 0.6, 3e-5, "weighted"),
        (1, 0.9, 1e-5, "weighted"),
        (1, 0.8, 1e-6, "weighted"),
        (2, 0.1, 1e-3, "weighted"),
        (2, 0.2, 5e-4, "weighted"),
        (2, 0.3, 2e-4, "weighted"),
        (2, 0.5, 1e-4, "weighted"),
        (2, 0.7, 1e-4, "weighted"),
        (2, 0.9, 3e-4, "weighted"),
        (3, 0.25, 1e-2, "weighted"),
        (3, 0.5, 1e-2, "weighted"),
        (3, 0.85, 5e-3, "weighted"),
        (3, 0.1, 2e-2, "weighted"),
        (2, 0.25, 2e-2, "linear"),
        (2, 0.75, 5e-3, "linear"),
        (1, 0.6, 1e-3, "linear"),
        (1, 0.3, 3e-3, "linear"),
    ]:
        f, exact = ball_mixed(dim, s)
        name = "cubic" if basis == "weighted" else "cubic, linear basis"
        yield on_ball(name, dim, s, tol, f, lambda u=exact: u, basis=basis)
    for s, tol in (0.4, 2e-4), (0.6, 3e-4):
        yield on_ball("f = 1", 2, s, tol, 1, partial(ball_constant, 2, s))
    for s, tol in (0.8, 5e-4), (0.1, 1e-3):
        yield on_ball("f = x", 2, s, tol, "x", partial(references.linear_source_solution, 2, s))


def jumps():
    for dim, radius, s, tol in [
        (1, 0.13, 0.25, 1e-2),
        (1, 0.37, 0.4, 3e-3),
        (1, 0.13, 0.75, 1e-4),
        (1, 0.21, 0.9, 1e-5),
        (2, 0.2, 0.25, 1e-2),
        (2, 0.45, 0.3, 1e-2),
        (2, 0.2, 0.5, 2e-3),
        (2, 0.33, 0.6, 1e-3),
        (2, 0.2, 0.9, 3e-4),
        (2, 0.01, 0.75, 1e-3),
        (3, 0.3, 0.75, 2e-2),
        (3, 0.5, 0.5, 3e-2),
    ]:
        f = f"r < {radius}"
        yield on_ball(f, dim, s, tol, f, partial(references.patch_solution, dim, s, radius))


def tabulated(radial, centre):
    """Move a radial function to a centre. A spline is far faster than SciPy's hyp1f1."""
    radii = np.r_[0, np.geomspace(1e-6, 3, 20000)]
    spline = CubicSpline(radii, radial(radii[:, None]))
    return lambda x: spline(np.linalg.norm(x - centre, axis=1))


def peaks():
    for dim, width, s, tol in [
        (1, 1e-3, 0.1, 1e-4),
        (1, 1e-3, 0.9, 1e-3),
        (1, 1e-2, 0.7, 1e-5),
        (1, 1e-4, 0.4, 1e-3),
        (2, 0.05, 0.1, 1e-3),
        (2, 0.002, 0.25, 3e-3),
        (2, 0.01, 0.5, 1e-3),
        (2, 0.1, 0.6, 3e-4),
        (2, 0.002, 0.9, 1e-2),
        (2, 0.02, 0.8, 3e-3),
    ]:
        centre = np.array([0.31, 0.13][:dim])
        f, exact = gaussian_peak(dim, s, width)
        f = tabulated(f, centre)
        yield on_ball(f"peak of {width}", dim, s, tol, f, partial(tabulated, exact, centre))


def eigenvalues():
    for dim, s, tol in [
        (1, 0.25, 1e-5),
        (1, 0.75, 1e-6),
        (2, 0.5, 2e-4),
        (2, 0.25, 1e-4),
        (2, 0.75, 2e-4),
        (3, 0.5, 5e-3),
    ]:
        exact = partial(references.eigenvalues, SHAPES[dim], s)
        yield EigenvalueCase(f"{SHAPES[dim]}, eigenvalues", mesh_of(dim), s, tol, exact)
