"""Rough data and point sources, against closed forms on the ball.

For any f, ∫u = ∫ f u₁, where u₁ = C (1 − r²)^s solves f = 1.
"""

import math

import graded
import numpy as np
import pytest
from launching import run_gofd, run_gofd_report
from scipy.integrate import quad
from scipy.special import beta, betainc

import gofd_mpi as gofd
from gofd_mpi.data.density import Density
from gofd_mpi.operators.closed_forms import ball_constant
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")

SPHERE = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}
SPACES = {
    "weighted": {},
    "linear": {"basis": "linear"},
    "grid": {"spacing": 0.04},
    "levels": {},
}


def ball(dim, h=0.1, **comm):
    return (gofd.shapes.interval, gofd.shapes.disk, gofd.shapes.ball)[dim - 1](h, **comm)


def disk_for(kind, **comm):
    if kind == "levels":
        return gofd.Mesh(*graded.towards((0.3, 0.1), 0.1, 300), **comm)
    return gofd.shapes.disk(0.03 if kind == "grid" else 0.1, **comm)


def u1(s, point):
    return ball_constant(len(point), s, 1.0)(np.array([point], float))[0]


def radial_integral(dim, s, f, inner, outer):
    """Return ∫ f u₁ for a radial f that is 0 beyond two radii."""
    integrand = lambda r: SPHERE[dim] * r ** (dim - 1) * f(r) * u1(s, [r, 0, 0][:dim])  # noqa: E731
    return quad(integrand, inner, outer)[0]


def squared_distance(point):
    return "(" + " + ".join(f"({x} - {a})^2" for x, a in zip("xyz", point, strict=False)) + ")"


def gaussian(point, width):
    """Return a peak of unit mass."""
    height = (2 * math.pi * width**2) ** (-len(point) / 2)
    return f"{height} * exp(-{squared_distance(point)} / {2 * width**2})"


def green(s, x, y):
    """Return Riesz's Green function of the unit ball, for 2s < d."""
    dim, apart = len(y), ((x - y) ** 2).sum(axis=1)
    ratio = (1 - (x**2).sum(axis=1)) * (1 - np.dot(y, y)) / apart
    constant = math.gamma(dim / 2) / (4**s * math.pi ** (dim / 2) * math.gamma(s) ** 2)
    integral = beta(s, dim / 2 - s) * betainc(s, dim / 2 - s, ratio / (1 + ratio))
    return constant * apart ** (s - dim / 2) * integral


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "s", "f", "expected"),
    [
        (2, 0.75, "hypot(x-.31,y-.13)<0.005", math.pi * 0.005**2 * u1(0.75, (0.31, 0.13))),
        (2, 0.75, "1+exp(-((x-.31)^2+(y-.13)^2)/2e-6)/(2e-6*pi)", 1.133),
        (3, 0.5, "r<0.05", radial_integral(3, 0.5, lambda r: 1, 0, 0.05)),
        (2, 0.5, "r<0.2", radial_integral(2, 0.5, lambda r: 1, 0, 0.2)),
        (2, 0.5, "r^(-1.8)", radial_integral(2, 0.5, lambda r: r**-1.8, 0, 1)),
        (1, 0.75, "r<0.13", radial_integral(1, 0.75, lambda r: 1, 0, 0.13)),
        (1, 0.3, "r^-0.9", radial_integral(1, 0.3, lambda r: r**-0.9, 0, 1)),
        (2, 0.5, "0.5<r<0.502", radial_integral(2, 0.5, lambda r: 1, 0.5, 0.502)),
        (2, 0.5, lambda x: (x**2).sum(axis=1) < 0.04, radial_integral(2, 0.5, lambda r: 1, 0, 0.2)),
    ],
)
def test_jumps_peaks_layers_and_poles_keep_their_mass(dim, s, f, expected):
    assert gofd.solve(ball(dim), s, f).integral() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "count"), [(1, 8), (2, 8), pytest.param(3, 3, marks=pytest.mark.long)]
)
def test_random_narrow_sources(dim, count):
    rng = np.random.default_rng(dim)
    for s in rng.uniform(0.1, 0.9, 2):
        with gofd.Solver(ball(dim), s) as solver:
            for _ in range(count):
                point, width = rng.uniform(-0.7, 0.7, dim) / dim**0.5, 10 ** rng.uniform(-7, -2)
                height = dim / SPHERE[dim] / width**dim
                spot = f"{height} * ({squared_distance(point)} < {width**2})"
                f = gaussian(point, width) if rng.random() < 0.5 else spot
                assert solver.solve(f).integral() == pytest.approx(u1(s, point), rel=0.01), f


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("kind", SPACES)
def test_every_space_keeps_the_mass_on_any_number_of_ranks(kind):
    point, f = (0.302, 0.101), f"{gaussian((-0.4, 0.27), 1e-4)} + 3*(r<0.2)"
    expected = u1(0.5, point) + u1(0.5, (-0.4, 0.27)) + radial_integral(2, 0.5, lambda r: 3, 0, 0.2)
    u, alone = (
        gofd.solve(disk_for(kind, comm=comm), 0.5, f, sources=[point], **SPACES[kind])
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert (u.report.space == "grid", u.report.levels > 1) == (kind == "grid", kind == "levels")
    assert u.integral() == pytest.approx(expected, rel=0.04 if kind == "linear" else 0.01)
    assert u.integral() == pytest.approx(alone.integral(), rel=1e-7)
    assert u.report.warnings == alone.report.warnings


@pytest.mark.mpi
@pytest.mark.parametrize("kind", SPACES)
def test_a_narrow_reaction_keeps_its_mass(kind):
    mesh, point = disk_for(kind), (-0.31, 0.13)
    plain, damped = (
        gofd.solve(mesh, 0.75, c=c, **SPACES[kind]).integral()
        for c in (0, f"1e-3 * {gaussian(point, 1e-3)}")
    )
    # To first order, ∫u falls by ∫ c u₁².
    assert plain - damped == pytest.approx(1e-3 * u1(0.75, point) ** 2, rel=0.06)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("kind", SPACES)
def test_a_narrow_initial_value_keeps_its_mass(kind):
    mesh, point, options = disk_for(kind), (-0.31, 0.13), {"time_tol": 1e-4, **SPACES[kind]}
    # By symmetry, the mass left of a point mass is the value there of what is left of 1.
    expected = gofd.heat(mesh, 0.5, 1.0, 0.1, **options)([point])[0]
    u = gofd.heat(mesh, 0.5, gaussian(point, 1e-3), 0.1, **options)
    assert u.integral() == pytest.approx(expected, rel=0.02)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "h", "bound"), [(2, 0.04, 0.01), pytest.param(3, 0.07, 0.05, marks=pytest.mark.slow)]
)
def test_a_point_source_gives_greens_function(dim, h, bound):
    source = np.array([0.31, 0.13, -0.2][:dim])
    targets = np.random.default_rng(0).uniform(-0.8, 0.8, (400, dim))
    is_far = np.linalg.norm(targets - source, axis=1) > 0.6
    targets = targets[is_far & (np.linalg.norm(targets, axis=1) < 0.9)]
    u = gofd.solve(ball(dim, h), 0.75, 0, sources=[(source, 2.0)])
    assert u(targets) == pytest.approx(2 * green(0.75, targets, source), rel=bound)


@pytest.mark.mpi
def test_sources_add_to_f_even_on_a_vertex():
    u = gofd.solve(ball(1, 0.05), 0.75, 1, sources=[0.0, ((0.33,), -2)])
    expected = radial_integral(1, 0.75, lambda r: 1, 0, 1) + u1(0.75, [0]) - 2 * u1(0.75, [0.33])
    assert u.integral() == pytest.approx(expected, rel=2e-3)
    assert u.report.l2_error is None


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([(2, 0)], r"\(2, 0\) is not inside"),
        ([(1, 0)], "is not inside"),
        ([(0.1, 0.2, 0.3)], "has 3 coordinates, but the mesh is 2D"),
        ((0.1, 0.2), "has 1 coordinate, but"),
        ([((0, 0), np.nan)], "not finite"),
        ("0,0", "must be a list"),
    ],
)
def test_bad_sources_are_refused(sources, message):
    with pytest.raises(gofd.InputError, match=message):
        gofd.heat(ball(2, 0.5), 0.5, 0, 1, sources=sources)


@pytest.mark.slow
def test_sources_on_the_command_line():
    flags = ["disk", "--s", 0.75, "--source", "-.3,.1:-2", "--source", "(0, 0)"]
    report = run_gofd_report("heat", *flags, "--u0", 0, "--t-end", 10)
    assert report["integral"] == pytest.approx(
        u1(0.75, (0, 0)) - 2 * u1(0.75, (0.3, 0.1)), rel=0.01
    )
    assert report["options"]["sources"] == [[[-0.3, 0.1], -2], [[0, 0], 1]]
    assert (
        "'a' is not a number. Write a source as"
        in run_gofd("solve", *flags, "--source", "0,a").stderr
    )


@pytest.mark.parametrize("f", ["sin(pi*x)*cos(y)", "exp(-10*r^2)", lambda x: np.exp(x[:, 0])])
def test_smooth_data_are_only_sampled(f, monkeypatch):
    options = {"f": f, "c": "1 + x^2"}
    u = gofd.solve(ball(2), 0.5, **options)
    for name in ("density", "reaction"):
        target = f"gofd_mpi.data.rough.Integrator.{name}"
        monkeypatch.setattr(target, lambda _, __, values, *t: Density(values))
    assert u.l2_error(0) == gofd.solve(ball(2), 0.5, **options).l2_error(0)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_spike_at_one_vertex_keeps_most_of_its_mass(dim):
    mesh = ball(dim)
    points, cells = mesh.gather()
    measures = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / math.factorial(dim)
    with gofd.Solver(mesh, 0.5) as solver:
        for vertex in np.flatnonzero(np.linalg.norm(points, axis=1) < 0.5)[::7]:
            mass = measures[(cells == vertex).any(axis=1)].sum() / (dim + 1)
            u = solver.solve(np.arange(len(points)) == vertex)
            assert u.integral() == pytest.approx(mass * u1(0.5, points[vertex]), rel=0.1)


def poisson(s, point):
    """Return the Poisson kernel of the unit ball, between its centre and a point outside."""
    dim, r = len(point), math.hypot(*point)
    return 2 * math.sin(math.pi * s) / (math.pi * SPHERE[dim] * (r * r - 1) ** s * r**dim)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "point"),
    [("", (1.3,)), ("", (-40.0,)), ("", (0.9, 0.95)), ("", (3, -1)), ("levels", (0.95, -0.95))],
)
def test_a_narrow_exterior_peak_keeps_its_mass(kind, point):
    mesh = disk_for(kind) if kind else ball(len(point))
    u = gofd.solve(
        mesh, 0.5, 0, exterior=gaussian(point, 1e-4), exterior_radius=4 * math.hypot(*point)
    )
    assert u(np.zeros((1, mesh.dim)))[0] == pytest.approx(poisson(0.5, point), rel=0.01)
    assert not u.report.warnings


@pytest.mark.slow
@pytest.mark.parametrize("g", ["2<r<2.01", lambda x: abs(np.hypot(*x.T) - 2.005) < 0.005])
def test_a_thin_exterior_layer_keeps_its_mass(g):
    u = gofd.solve(ball(2), 0.5, 0, exterior=g, exterior_radius=3, exterior_limit=0)
    expected = 2 / math.pi * (math.acos(1 / 2.01) - math.acos(1 / 2))
    assert u([[0, 0]])[0] == pytest.approx(expected, rel=0.01 if isinstance(g, str) else 0.05)


@pytest.mark.parametrize("shape", ["interval", "disk"])
def test_data_like_the_solution_are_sampled_as_the_reaction_is(shape):
    """With f = 1 + c u₁ the two cancel, which leaves about the error of the plain problem."""
    mesh = getattr(gofd.shapes, shape)(0.05)
    exact = ball_constant(mesh.dim, 0.25)
    u = gofd.solve(mesh, 0.25, lambda x: 1 + 10 * exact(x), c=10)
    assert u.l2_error(exact) < 1.5 * gofd.solve(mesh, 0.25).report.l2_error


@pytest.mark.slow
def test_a_tolerance_is_reached_for_a_narrow_hypergeometric_source():
    """The solution is a multiple of a Gaussian, whose tail is far below the tolerance."""
    s, width = 0.05, 1e-5
    height = width ** (2 * s) * math.gamma(0.5) / (4**s * math.gamma(0.5 + s))
    u = gofd.solve(ball(1), s, f"hyp1f1(.55, .5, -((x - .3137) / {width})^2)", tol=1e-3)
    assert u.l2_error(f"{height} * exp(-((x - .3137) / {width})^2)") < 1e-3 * u.l2_error(0)
    assert not u.report.warnings
