"""A solution on a much smaller domain as data, against closed forms on the ball.

Seen from afar it is a point mass m at p, and as a source gives ∫u = m u₁(p), where A u₁ = 1.
"""

import math
import pickle

import graded
import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant
from gofd_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")

POINT = (0.31, 0.13, 0.1)


def u1(s, point):
    return ball_constant(len(point), s, 1.0)(np.array([point], float))[0]


def small(centre, radius=0.004, **comm):
    """Return a solution of unit mass on a small ball."""
    if len(centre) == 1:
        mesh = gofd.shapes.box([centre[0] - radius], [centre[0] + radius], radius / 2, **comm)
    else:
        shape = gofd.shapes.disk if len(centre) == 2 else gofd.shapes.ball
        mesh = shape(radius / 2, centre=centre, radius=radius, **comm)
    u = gofd.solve(mesh, 0.5)
    return u / u.integral()


@pytest.mark.mpi
@pytest.mark.parametrize(
    "shape", ["interval", "disk", pytest.param("ball", marks=pytest.mark.slow)]
)
def test_as_a_source_it_keeps_its_mass(shape):
    mesh = getattr(gofd.shapes, shape)()
    point = POINT[: mesh.dim]
    u = gofd.solve(mesh, 0.75, small(point))
    assert u.integral() == pytest.approx(u1(0.75, point), rel=0.01)
    # For 2s > d the peak of u is mild, and the mesh resolves it.
    assert any("does not resolve f near" in text for text in u.report.warnings) == (mesh.dim > 1)


@pytest.mark.slow
@pytest.mark.mpi
def test_so_it_does_with_levels_and_on_any_ranks():
    point = (-0.4, 0.27)
    integrals = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh = gofd.Mesh(*graded.towards((0.3, 0.1), 0.1, 300), comm=comm)
        for source_comm in MPI.COMM_WORLD, MPI.COMM_SELF:
            u = gofd.solve(mesh, 0.5, small(point, comm=source_comm))
            integrals.append(u.integral())
    assert u.report.levels > 1
    assert integrals[0] == pytest.approx(u1(0.5, point), rel=0.01)
    assert integrals == pytest.approx([integrals[0]] * 4, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.mpi
def test_so_it_does_with_a_tolerance_as_u0_and_as_c():
    disk = gofd.shapes.disk()
    w = gofd.solve(gofd.shapes.disk(0.1, centre=POINT[:2], radius=0.004), 0.5, f=1e6)
    mass = w.integral()
    height = u1(0.75, POINT[:2])
    assert gofd.solve(disk, 0.75, w, tol=1e-2).integral() == pytest.approx(mass * height, rel=0.01)
    # Hardly any mass has left by then.
    assert gofd.heat(disk, 0.75, w, 1e-3).integral() == pytest.approx(mass, rel=0.01)
    # To first order, ∫u falls by ∫ c u₁².
    plain, damped = (gofd.solve(disk, 0.75, c=c).integral() for c in (0, w / 100))
    assert plain - damped == pytest.approx(mass / 100 * height**2, rel=0.02)


@pytest.mark.slow
def test_so_does_one_on_a_strip_whose_vertices_are_cells_apart():
    ends = np.linspace(-0.6, 0.6, 4)
    points = np.array([(x, y) for x in ends for y in (0.313, 0.314, 0.315)])
    corners = [3 * i + j for i in range(3) for j in range(2)]
    cells = [cell for k in corners for cell in ([k, k + 3, k + 4], [k, k + 4, k + 1])]
    w = gofd.solve(gofd.Mesh(points, np.array(cells)), 0.5, basis="linear")
    x, y = np.meshgrid(np.linspace(-0.6, 0.6, 301), np.linspace(0.313, 0.315, 21))
    grid = np.c_[x.ravel(), y.ravel()]
    expected = w.integral() * np.average(ball_constant(2, 0.5, 1.0)(grid), weights=w(grid))
    assert gofd.solve(gofd.shapes.disk(), 0.5, w).integral() == pytest.approx(expected, rel=0.01)


@pytest.mark.mpi
def test_so_does_a_peak_in_its_exterior_data():
    peak = "exp(-((x - 0.6137) / 1e-5)^2) / (1e-5 * sqrt(pi))"
    w = gofd.solve(gofd.shapes.box([-0.5], [0], 0.1), 0.5, 0, exterior=peak, exterior_limit=0)
    expected = u1(0.5, [0.6137]) + w.integral() * u1(0.5, [-0.25])
    assert gofd.solve(gofd.shapes.interval(), 0.5, w).integral() == pytest.approx(
        expected, rel=0.01
    )


def test_as_exterior_data_it_keeps_its_mass():
    u = gofd.solve(gofd.shapes.interval(), 0.5, 0, exterior=small([2.0137], 1e-6), exterior_limit=0)
    poisson_kernel = 1 / (math.pi * 2.0137 * math.sqrt(2.0137**2 - 1))
    assert u([0])[0] == pytest.approx(poisson_kernel, rel=0.01)
    for each in u, 2 * u:
        assert pickle.loads(pickle.dumps(each))([2.0137]) == each([2.0137]) > 0


@pytest.mark.mpi
@pytest.mark.parametrize(("h", "f"), [(0.2, "r<0.3"), (0.1, "r<0.01"), (0.04, 1)])
def test_one_that_the_mesh_resolves_is_only_sampled(h, f, monkeypatch):
    w = gofd.solve(gofd.shapes.disk(h), 0.25, f)
    u = gofd.solve(gofd.shapes.disk(0.1), 0.5, w, c=w)
    monkeypatch.setattr("gofd_mpi.data.solutions.EarlierSolution.integrand", lambda *_: None)
    assert u.integral() == gofd.solve(gofd.shapes.disk(0.1), 0.5, w, c=w).integral()
    assert not u.report.warnings
