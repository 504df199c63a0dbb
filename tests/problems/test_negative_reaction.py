"""A c of any sign, in eigenvalues and in Helmholtz-like problems."""

import re
import warnings

import graded
import numpy as np
import pytest
from references import OSCILLATOR_EIGENVALUES, eigenvalues

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_mixed, gaussian_peak

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")


@pytest.mark.mpi
@pytest.mark.parametrize("basis", ["weighted", "linear"])
def test_a_constant_shifts_the_eigenvalues_exactly(basis):
    pytest.importorskip("slepc4py")
    mesh = gofd.shapes.interval(0.02)
    plain = gofd.eigen(mesh, 0.5, 3, basis=basis).values
    for c in (-1000, -plain[1], -0.3):
        values = gofd.eigen(mesh, 0.5, 3, c=c, basis=basis).values
        assert np.allclose(values - c, plain, rtol=0, atol=1e-9)


def test_a_well_has_the_eigenvalues_of_the_line():
    pytest.importorskip("slepc4py")
    values = gofd.eigen(gofd.shapes.box(-12, 12, h=0.03), 0.5, 4, c="x^2 - 3").values
    assert np.allclose(values + 3, OSCILLATOR_EIGENVALUES, rtol=1e-3, atol=0)


def test_a_narrow_well_keeps_its_mass_and_the_iterations_few():
    """To first order a weak well lowers λ by its mass times u², wherever it falls."""
    pytest.importorskip("slepc4py")
    mesh = gofd.shapes.interval(0.02)
    plain, well = (gofd.eigen(mesh, 0.8, c=c) for c in (0, "-1e3 * (abs(x - 0.313) < 1e-5)"))
    first_order = -0.02 * plain.functions[0]([0.313])[0] ** 2
    assert well.values[0] - plain.values[0] == pytest.approx(first_order, rel=0.02)
    assert well.report.iterations <= 2 * plain.report.iterations


@pytest.mark.parametrize("basis", ["weighted", "linear"])
@pytest.mark.parametrize(
    ("shape", "h", "s"),
    [
        pytest.param("interval", 0.05, 0.25, marks=pytest.mark.mpi),
        ("disk", 0.08, 0.5),
        pytest.param("ball", 0.175, 0.75, marks=pytest.mark.slow),
    ],
)
def test_between_the_first_two_eigenvalues_the_order_is_kept(shape, h, s, basis):
    meshes = [getattr(gofd.shapes, shape)(size) for size in (h, h / 2)]
    (f, exact), k = ball_mixed(meshes[0].dim, s), np.mean(eigenvalues(shape, s)[:2])
    waves = [gofd.solve(m, s, lambda x: f(x) - k * exact(x), c=-k, basis=basis) for m in meshes]
    plain = [gofd.solve(mesh, s, f, basis=basis) for mesh in meshes]
    order, plain_order = (np.log2(a.l2_error(exact) / b.l2_error(exact)) for a, b in (waves, plain))
    assert order > min(plain_order, 2 if basis == "weighted" else min(1, s + 0.5)) - 0.2
    assert "MINRES" in waves[1].report.notices[-1]
    assert waves[1].report.residuals[-1] <= 1e-8
    assert waves[1].report.iterations < 60


def test_a_weak_negative_c_keeps_cg():
    assert not gofd.solve(gofd.shapes.disk(), 0.5, c=-1).report.notices


@pytest.mark.mpi
@pytest.mark.parametrize(("mode", "factor"), [(0, 0.99), (0, 1.001), (1, 1.005)])
def test_near_an_eigenvalue_there_is_a_warning_even_if_f_misses_its_mode(mode, factor):
    value = eigenvalues("interval", 0.5)[mode]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (text,) = gofd.solve(gofd.shapes.interval(0.01), 0.5, c=-factor * value).report.warnings
    nearest = float(re.search(r"close to minus an eigenvalue.* about (\S+),", text)[1])
    assert nearest == pytest.approx(value * (1 - factor), rel=0.1)


def test_waves_that_the_mesh_cannot_hold_get_a_warning():
    with pytest.warns(gofd.GofdWarning, match="finer mesh"):
        gofd.solve(gofd.shapes.interval(0.1), 0.5, c=-20)


@pytest.mark.slow
def test_with_levels():
    mesh, (f, exact) = gofd.Mesh(*graded.peak(1, 1e-6, 0.05, 0.2)), gaussian_peak(1, 0.25, 1e-6)
    u = gofd.solve(mesh, 0.25, lambda x: f(x) - 1.3 * exact(x), c=-1.3)
    assert u.report.levels > 1
    assert u.l2_error(exact) < 2e-3 * u.l2_error(0)
