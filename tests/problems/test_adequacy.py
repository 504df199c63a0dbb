"""Warnings of what the mesh or the integration cannot follow, and their absence otherwise."""

import re

import numpy as np
import pytest

import gofd_mpi as gofd

pytestmark = pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")

NEAR = {"exterior_radius": 3, "exterior_limit": 0}


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        ("solve", (0.5, "r<0.01"), {}, r"resolve f near .* finer mesh \(refine\)"),
        ("solve", (0.5, 0), {"sources": [(0.3, 0.1)]}, r"the source near \(0.3, 0.1\)"),
        ("solve", (0.9, 1e4), {"c": 1e4}, "boundary layer of the reaction"),
        ("solve", (0.9, 1), {"c": "1e6*(r<0.33)"}, "the change in c"),
        ("solve", (0.5, "r^-2.2"), {}, "f does not seem to be integrable"),
        ("solve", (0.5, "sin(1e5*x*y) > 0.99999"), {}, "budget for integrating f"),
        ("solve", (0.5, 0), {"exterior": "1<r<1.01", **NEAR}, "exterior data next to the boundary"),
        ("solve", (0.5, 0), {"exterior": "hypot(x-2,y)^-2.5", **NEAR}, "not seem to be integrable"),
        ("heat", (0.5, "r<0.3", 0.01), {}, "resolve u0 near"),
        ("heat", (0.5, "exp(-r^2/5e-5)", 1e-3), {}, "resolve u0 near"),
        ("heat", (0.5, "r^-2.2", 0.1), {"dt": 0.05}, "u0 does not seem to be integrable"),
        ("heat", (0.5, 0, 0.1, "r<0.01"), {"dt": 0.05}, "resolve f near"),
        ("heat", (0.9, 0, 0.1, 1e4), {"c": 1e4, "dt": 0.05}, "boundary layer of the reaction"),
    ],
)
def test_a_warning_names_the_cause(function, arguments, options, message):
    u = getattr(gofd, function)(gofd.shapes.disk(), *arguments, **options)
    assert any(re.search(message, warning) for warning in u.report.warnings)


def test_refining_cures_them():
    mesh = gofd.shapes.interval()
    for refine, count in (0, 1), (6, 0):
        layer = gofd.solve(mesh, 0.9, 1e4, c=1e4, refine=refine)
        start = gofd.heat(mesh, 0.5, "r<0.33", 0.01, refine=refine)
        for u in layer, start:
            values = u(np.linspace(-1, 1, 2001))
            assert len(u.report.warnings) == count
            assert (values.max() > 1.03 or values.min() < -0.03) == count


@pytest.mark.mpi
def test_the_modes_named_are_those_that_are_off():
    coarse, fine = (gofd.eigen(gofd.shapes.interval(h), 0.9, 10) for h in (0.1, 0.01))
    first = int(re.search(r"modes (\d+) to 10,", coarse.report.warnings[0])[1])
    errors = coarse.values / fine.values - 1
    assert errors[: first - 1].max() < 0.03
    assert errors[first - 1 :].min() > 0.015
    assert not fine.report.warnings


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("shape", ["interval", "disk", "lshape"])
def test_ordinary_runs_have_none(shape, s):
    mesh = getattr(gofd.shapes, shape)()
    results = [gofd.eigen(mesh, s, 3)]
    results += [gofd.heat(mesh, s, u0, 0.1, time_tol=1e-2) for u0 in (1, "exp(-10*r^2)")]
    for c in 0, "100*r^2":
        with gofd.Solver(mesh, s, c=c) as solver:
            results += map(solver.solve, [1, "sin(pi*x)", "exp(-10*r^2)", "abs(x)"])
    assert [result.report.warnings for result in results] == [[]] * len(results)


@pytest.mark.mpi
def test_a_layer_that_only_the_boundary_values_make_steep():
    u = gofd.solve(gofd.shapes.interval(0.01), 0.9, exterior=20, nonlinear="2*exp(u)")
    assert "boundary layer" in u.report.warnings[0]


@pytest.mark.mpi
@pytest.mark.parametrize(("cells", "count"), [(0.86, 1), (8, 0)])
def test_the_image_of_a_peak_about_as_wide_as_a_cell(cells, count):
    u = f"exp(-((x + 0.046)/{0.01 * cells})^2)"
    assert len(gofd.apply(gofd.shapes.interval(0.01), 0.333, u).report.warnings) == count


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("s", "strength", "warns"),
    [(0.07, 3, False), (0.07, 100, True), (0.5, 1, False), (0.5, 10, True)],
)
def test_a_thin_layer_under_exterior_data_gets_a_warning_if_it_spoils_u(s, strength, warns):
    """The dense solver of the random cases finds L² errors of 2%, 86%, 2% and 46%."""
    u = gofd.solve(gofd.shapes.interval(0.02), s, 0, c=strength / 0.02 ** (2 * s), exterior=1)
    assert any("boundary layer of the reaction" in text for text in u.report.warnings) == warns
