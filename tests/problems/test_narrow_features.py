"""Walls and wells of c, and spikes of an obstacle, that are narrower than the cells."""

import re

import graded
import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")

PLACE = 0.3113


def warns(result, pattern):
    return any(re.search(f"does not resolve {pattern}", text) for text in result.report.warnings)


def resolving(width):
    """Return a mesh of the interval that is graded towards both edges of a feature at `PLACE`."""
    offsets = np.r_[np.linspace(0, width, 20), width + np.geomspace(width / 20, 0.02, 60)]
    uniform = np.linspace(-1, 1, 201)
    x = np.unique(np.r_[uniform[abs(uniform - PLACE) > 0.025], PLACE - offsets, PLACE + offsets])
    return gofd.Mesh(x[:, None], np.c_[np.arange(len(x) - 1), np.arange(1, len(x))])


@pytest.mark.mpi
def test_a_narrow_wall_gets_a_warning_until_the_mesh_resolves_it():
    c = f"1e5 * (abs(x - {PLACE}) < 1e-4)"
    assert warns(gofd.solve(gofd.shapes.interval(), 0.75, c=c), r"c near \(0.35\)")
    assert warns(gofd.heat(gofd.shapes.interval(), 0.75, 1, 0.5, c=c, dt=0.1), "c near")
    u = gofd.solve(resolving(1e-4), 0.75, c=c)
    assert u.integral() == pytest.approx(0.5643, rel=2e-3)  # This is the limit under refinement.
    assert not u.report.warnings


@pytest.mark.long
@pytest.mark.parametrize("s", [0.1, 0.4, 0.75])
@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_the_warning_comes_when_the_eigenvalue_is_off(s, width):
    """Each case is judged by a mesh that resolves it."""
    errors = {True: [], False: []}
    for strength in -2, -0.1, 0.1, 3, 300:
        c = f"{strength * width ** -min(2 * s, 1)} * (abs(x - {PLACE}) < {width})"
        coarse, fine = (
            gofd.eigen(m, s, 1, c=c) for m in (gofd.shapes.interval(), resolving(width))
        )
        errors[warns(coarse, "")].append(abs(coarse.values[0] / fine.values[0] - 1))
    assert max(errors[False]) < 0.06
    assert min(errors[True]) > 0.02


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "s", "c"),
    [
        ("disk", 0.5, "-300 * (hypot(x - .31, y - .13) < .01)"),
        ("disk", 0.5, lambda x: -300 * (np.hypot(x[:, 0] - 0.31, x[:, 1] - 0.13) < 0.01)),
        ("interval", 0.25, "1 + x^2 - 1e5 * (abs(x - .3113) < 1e-9)"),
        # The lowest mode is about 0 at this well.
        ("interval", 0.25, "100 * (x > 0) - 1e4 * (abs(x - .7113) < 1e-6)"),
        pytest.param("disk", 0.1, "10 * r^2 - 300 * (abs(x - .31) < 1e-7)", marks=pytest.mark.slow),
        pytest.param(
            "ball",
            0.1,
            "10 * r^2 - 300 * exp(-(hypot(x - .31, y - .13, z) / 1e-6)^2)",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_well_that_binds_a_state_gets_a_warning(shape, s, c):
    """Each is deeper than the lowest eigenvalue of a domain of its size."""
    assert warns(gofd.eigen(getattr(gofd.shapes, shape)(), s, 1, c=c), "the well of c near")


@pytest.mark.slow
@pytest.mark.mpi
def test_with_levels_the_warnings_are_the_same_on_any_ranks():
    spot = "(hypot(x + .41, y - .27) < 1e-5)"
    u, alone = (
        gofd.solve(mesh, 0.5, c=f"-1e6 * {spot}", obstacle=f"3 * {spot} - 1")
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        for mesh in [gofd.Mesh(*graded.towards((0.3, 0.1), 0.1, 300), comm=comm)]
    )
    assert u.report.levels > 1
    assert warns(u, "the well of c")
    assert warns(u, r"the obstacle near \(-0.41, 0.27\)")
    assert u.report.warnings == alone.report.warnings


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("shape", ["interval", "disk"])
def test_plain_jumps_of_c_get_none(shape, s):
    mesh = getattr(gofd.shapes, shape)()
    results = [gofd.eigen(mesh, s, 1, c=c) for c in ("5 * (r > .53)", "-2 * (r < .43)")]
    results += [gofd.solve(mesh, s, c=c) for c in ("10 * (r < .33)", "1 / r^.4")]
    results += [gofd.heat(mesh, s, "1 - r^2", 0.3, c="5 * (x > .13)")]
    assert [result.report.warnings for result in results] == [[]] * len(results)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "obstacle"),
    [
        ("interval", "3 * exp(-((x - .3137) / 1e-5)^2) - 1e-3"),
        ("interval", "3 * (abs(x - .9871) < 1e-8) - 1"),
        ("disk", "3 * (abs(r - .55) < 1e-7) - r"),
        ("disk", lambda x: 3 * (np.hypot(x[:, 0] - 0.31, x[:, 1] - 0.13) < 0.004) - 1),
        pytest.param("ball", "3 * (hypot(x - .31, y, z - .2) < 1e-7) - r", marks=pytest.mark.slow),
    ],
)
def test_a_spike_of_an_obstacle_gets_a_warning(shape, obstacle):
    mesh = getattr(gofd.shapes, shape)()
    assert warns(gofd.solve(mesh, 0.75, obstacle=obstacle), "the obstacle near")


@pytest.mark.mpi
def test_so_does_a_solution_on_a_small_domain_unless_u_passes_over_it():
    spike = gofd.solve(gofd.shapes.disk(2e-5, centre=(0.31, 0.13), radius=4e-5), 0.5)
    spike /= spike([0.31, 0.13])[0]
    with gofd.Solver(gofd.shapes.disk(), 0.5) as solver:  # There u is 0.6.
        assert warns(solver.solve(obstacle=spike), r"the obstacle near \(0.31, 0.13\)")
        assert not solver.solve(obstacle=spike / 2).report.warnings


@pytest.mark.parametrize("obstacle", ["where(r < .5, .5 - 2*r^2, -1)", "log(2 - 2*r)", "-r^2"])
def test_other_rough_obstacles_get_none(obstacle):
    assert not gofd.solve(gofd.shapes.disk(), 0.5, 0, obstacle=obstacle).report.warnings


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "f", "nonlinear"),
    [
        ("interval", 1, f"1e5 * (abs(x - {PLACE}) < 1e-5) * u^3"),
        ("interval", 1, "1e6 * (r < 1e-7) * u"),
        ("interval", 0, f"u^3 - (abs(x - {PLACE}) < 1e-5)"),
        ("disk", 1, "1e6 * (hypot(x - .31, y - .13) < 2e-3) * u^3"),
    ],
)
def test_a_feature_that_the_samples_of_a_nonlinear_term_miss_gets_a_warning(shape, f, nonlinear):
    mesh = getattr(gofd.shapes, shape)()
    assert warns(gofd.solve(mesh, 0.75, f, nonlinear=nonlinear), "nonlinear near")
    assert warns(gofd.heat(mesh, 0.75, 0, 1, f, nonlinear=nonlinear, dt=0.25), "nonlinear near")


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["interval", "disk"])
def test_plain_jumps_of_a_nonlinear_term_get_none(shape):
    with gofd.Solver(getattr(gofd.shapes, shape)(), 0.5) as solver:
        for nonlinear in "10 * (r < .33) * u^3", "(x > 0) * exp(u)", "(1 + x) * u^3":
            assert not solver.solve(nonlinear=nonlinear).report.warnings
