"""The operator on a given function, against closed forms."""

import graded
import numpy as np
import pytest
from launching import run_gofd_report
from references import power_image

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import gaussian_peak

pytestmark = pytest.mark.filterwarnings("error::gofd_mpi.GofdWarning")


def inner_error(mesh, s, power, **options):
    points = np.random.default_rng(0).uniform(-1, 1, (4000, mesh.dim))
    points = points[np.linalg.norm(points, axis=1) < 0.6]
    image = gofd.apply(mesh, s, f"max(0, 1 - r^2)^{power}", **options)
    exact = power_image(mesh.dim, s, power)(points)
    return np.linalg.norm(image(points) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("basis", ["weighted", "linear"])
@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize(
    ("shape", "h", "s"),
    [
        pytest.param("interval", 0.04, 0.25, marks=pytest.mark.mpi),
        ("disk", 0.06, 0.75),
        pytest.param("ball", 0.117, 0.5, marks=pytest.mark.slow),
    ],
)
def test_it_is_of_second_order_away_from_the_boundary(shape, h, s, power, basis):
    meshes = (getattr(gofd.shapes, shape)(size) for size in (h, h / 2))
    coarse, fine = (inner_error(mesh, s, power, basis=basis) for mesh in meshes)
    assert np.log2(coarse / fine) > 1.8
    assert fine < h**2


@pytest.mark.mpi
def test_it_undoes_a_solve_up_to_the_boundary():
    mesh = gofd.shapes.disk(0.05)
    image = gofd.apply(mesh, 0.5, gofd.solve(mesh, 0.5, "1 + x"))
    assert image.l2_error("1 + x") < 0.01
    assert image.report.problem == "apply"


@pytest.mark.mpi
@pytest.mark.parametrize(("f", "g"), [("0", 1), ("1 + x", "exp(-r^2)"), ("1", "x > 0")])
def test_it_undoes_a_solve_with_exterior_data_on_any_mesh(f, g):
    u = gofd.solve(gofd.shapes.interval(0.01), 0.5, f, exterior=g, exterior_radius=8)
    x = np.linspace(-0.4, 0.4, 9)
    expected = {"0": 0 * x, "1 + x": 1 + x, "1": 1 + 0 * x}[f]
    for mesh in u.mesh, gofd.shapes.box([-0.6], [0.7], 0.02):
        assert np.allclose(gofd.apply(mesh, 0.5, u)(x), expected, rtol=0, atol=5e-3)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_constant_solution_has_no_image():
    disk = gofd.shapes.disk()
    assert gofd.apply(disk, 0.5, gofd.solve(disk, 0.5, f=0, exterior=1)).l2_error(0) < 1e-9


def test_with_levels():
    f, peak = gaussian_peak(1, 0.5, 1e-6)
    image = gofd.apply(gofd.Mesh(*graded.peak(1, 1e-6, 0.05)), 0.5, peak)
    assert image.report.levels > 1
    assert image.l2_error(f) < 5e-3 * image.l2_error(0)


def test_a_peak_that_the_mesh_misses_gets_a_warning():
    with pytest.warns(gofd.GofdWarning, match="does not resolve u near"):
        gofd.apply(gofd.shapes.disk(), 0.5, "exp(-((x - .31)^2 + y^2) / 1e-4)")


@pytest.mark.slow
def test_the_command_line(tmp_path):
    (tmp_path / "points.csv").write_text("0\n")
    words = ["apply", "interval", "--h", "0.02", "--s", "0.5", "--u", "-(1-x^2)^2", "--probe"]
    report = run_gofd_report(*words, tmp_path / "points.csv")
    assert report["probe"] == pytest.approx([-16 / (3 * np.pi)], rel=1e-3)
