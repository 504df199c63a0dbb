import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import hyp1f1

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed


def gaussian_error(mesh, s, g="exp(-r^2)", **options):
    """The error for u = exp(−r²), plus a term with a boundary layer on the ball."""
    d = mesh.dim
    f, inner = ball_mixed(d, s) if mesh._local_mesh.is_unit_ball else (lambda x: 0, lambda x: 0)

    def exact(x):
        return inner(x) + np.exp(-(x**2).sum(axis=1))

    def source(x):
        # In closed form, (−Δ)^s exp(−r²) = 4^s Γ(d/2+s)/Γ(d/2) ₁F₁(d/2+s; d/2; −r²).
        radial = hyp1f1(d / 2 + s, d / 2, -(x**2).sum(axis=1))
        plain = f(x) + 4**s * math.gamma(d / 2 + s) / math.gamma(d / 2) * radial
        return plain + options.get("c", 0) * exact(x)

    return gofd.solve(mesh, s, source, exterior=g, **options).l2_error(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "h", "s", "options", "min_order"),
    [
        ("interval", 0.05, 0.25, {}, 1.8),
        ("interval", 0.05, 0.75, {"c": 2}, 1.8),
        ("interval", 0.01, 0.5, {"basis": "linear"}, 0.9),
        ("disk", 0.1, 0.25, {}, 1.5),
        ("disk", 0.1, 0.75, {}, 1.8),
        ("disk", 0.1, 0.5, {"basis": "linear"}, 0.9),
        ("lshape", 0.1, 0.5, {}, 1.8),
        ("ball", 0.175, 0.5, {}, 1.7),
        # Values in the domain that the mesh cannot resolve are set aside, at some cost.
        ("disk", 0.1, 0.5, {"g": "exp(-r^2) + 9*(r < 0.5)"}, 1.3),
        ("disk", 0.1, 0.5, {"g": "exp(-r^2) + 0*log(r - 0.5)"}, 1.3),
    ],
    ids=str,
)
def test_order(shape, h, s, options, min_order):
    coarse, fine = (
        gaussian_error(getattr(gofd.shapes, shape)(x), s, **options) for x in (h, h / 2)
    )
    assert math.log2(coarse / fine) > min_order


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("g", [3.0, "3*(max(abs(x), abs(y)) > 1)"])
def test_constant_data_give_a_constant(g):
    u = gofd.solve(gofd.shapes.square(0.2), 0.2, 0.0, exterior=g)
    assert u([[0.1, 0.2], [0.99, -0.9], [5, 5]]) == pytest.approx(3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "h"), [("interval", 0.02), ("disk", 0.06)])
@pytest.mark.parametrize("cut", [{}, {"exterior_radius": 9, "exterior_limit": 0}], ids=str)
def test_far_data_agree_with_poissons_formula(shape, h, cut):
    s, reach = 0.3, cut.get("exterior_radius", np.inf)

    def integrand(r):
        return (1 - np.exp(-r * r / 30)) ** 2 / (r * (r * r - 1) ** s)

    # This is Poisson's formula for the ball at its centre, which is the same in any dimension.
    expected = (
        2 * np.sin(np.pi * s) / np.pi * (quad(integrand, 1, 5)[0] + quad(integrand, 5, reach)[0])
    )
    mesh = getattr(gofd.shapes, shape)(h)
    u = gofd.solve(mesh, s, 0.0, exterior="(1 - exp(-r^2/30))^2", **cut)
    assert u(np.zeros((1, mesh.dim)))[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
def test_data_that_grow_too_fast_are_reported():
    mesh = gofd.shapes.interval()
    assert "on exterior_radius" in gofd.solve(mesh, 0.5, exterior="x^2").report.warnings[0]
    assert not gofd.solve(mesh, 0.75, exterior="x").report.warnings


@pytest.mark.mpi
def test_a_saved_solution_keeps_its_exterior_data(shared_path):
    mesh, path, points = gofd.shapes.interval(0.1), shared_path / "u.npz", [0.3, 2.0, -1e4]
    u = gofd.solve(mesh, 0.5, exterior="tanh(x)", exterior_limit=0.25)
    assert u(points)[1:] == pytest.approx([np.tanh(2), 0.25], rel=1e-12, abs=0)
    u.write(path)
    assert gofd.Solution.load(path)(points) == pytest.approx(u(points), rel=1e-13, abs=0)

    gofd.solve(mesh, 0.5, exterior=lambda x: np.tanh(x[:, 0]), exterior_limit=0.25).write(path)
    loaded = gofd.Solution.load(path)
    assert loaded([0.3]) == pytest.approx(u([0.3]), rel=1e-7)
    with pytest.raises(gofd.InputError, match="was a callable"):
        loaded(points)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exterior": "sqrt(4 - x)"}, "exterior is nan at"),
        ({"exterior": "x", "exterior_radius": 0.5}, "must exceed"),
        ({"exterior_limit": 1}, "exterior_limit needs exterior"),
    ],
)
def test_bad_data_are_refused(options, message):
    with pytest.raises(gofd.InputError, match=message):
        gofd.solve(gofd.shapes.interval(), 0.5, **options)
