"""Each example prints a known number, and the gallery and the notebook are in step with them."""

import re
import runpy
from importlib.util import find_spec

import numpy as np
import pytest
from launching import ROOT, run_python
from references import (
    BALL_INTEGRAL,
    DISK_INTEGRAL,
    OSCILLATOR_EIGENVALUES,
    eigenvalues,
    power_image,
)
from scipy.special import beta, betainc, gamma


def mean_exit_time(start, s, clearance):
    """Walk on spheres, to about 0.3%. `clearance` is at most the distance to the exterior."""
    rng, dim, count = np.random.default_rng(0), len(start), 100_000
    points, total = np.tile(start, (count, 1)), 0.0
    while len(points := points[clearance(points) > 0]):
        radii, directions = clearance(points), rng.normal(size=points.shape)
        total += (radii ** (2 * s)).sum()
        jumps = radii / np.sqrt(rng.beta(s, 1 - s, len(points)))
        points += directions * (jumps / np.linalg.norm(directions, axis=1))[:, None]
    return total / count * gamma(dim / 2) / (4**s * gamma(1 + s) * gamma(dim / 2 + s))


def depth_in_box(x, lower, upper):
    return np.minimum(x - lower, upper - x).min(axis=1)


def plate_with_holes(x):
    holes = depth_in_box(x, (0.8, 0.7), (1.4, 1.3)), depth_in_box(x, (2.9, 0.3), (3, 1.7))
    return np.minimum(depth_in_box(x, (0, 0), (4, 2)), -np.maximum(*holes))


def bracket(x):
    legs = np.maximum(*(depth_in_box(x, 0, corner) for corner in ((3, 2, 0.8), (0.8, 2, 2.4))))
    bores = np.hypot(*(x[:, :2] - (2.2, 1)).T) - 0.4, np.hypot(*(x[:, 1:] - (1, 1.7)).T) - 0.35
    return np.minimum(legs, np.minimum(*bores))


def green_at_centre(s, square):
    integral = beta(s, 1 - s) * betainc(s, 1 - s, 1 - square)
    return square ** (s - 1) * integral / (4**s * np.pi * gamma(s) ** 2)


#: The last number that each prints or a way to find it, its relative accuracy, and what it needs.
EXPECTED = {
    "solve.py": (BALL_INTEGRAL, 5e-3, None),
    "reaction.py": (DISK_INTEGRAL, 1e-3, None),
    "exterior.py": (2 / 3, 1e-4, None),  # The closed form u = ½ + arcsin(x)/π, at x = ½.
    "eigenvalues.py": (eigenvalues("lshape", 0.5)[0], 2e-3, "slepc4py"),
    "potential_well.py": (OSCILLATOR_EIGENVALUES[0] - 3, 1e-4, "slepc4py"),
    "heat.py": (eigenvalues("square", 0.5)[0], 2e-3, None),
    "own_solver.py": (8, 1e-3, None),  # It chooses u as 6 times the closed form for f = 1.
    "exit_time.py": (lambda: mean_exit_time((2.1, 1), 0.6, plate_with_holes), 1e-2, "gmsh"),
    "cad_part.py": (lambda: mean_exit_time((0.5, 1, 0.5), 0.5, bracket), 2e-2, "gmsh"),
    "point_source.py": (green_at_centre(0.8, 0.2), 2e-3, None),
    "helmholtz.py": (1, 1e-5, None),
    "allen_cahn.py": (1, 3e-2, None),
    "fisher_kpp.py": (4 - eigenvalues("interval", 0.5)[0], 2e-3, None),
    "soliton.py": (2, 5e-4, None),
    "obstacle.py": (DISK_INTEGRAL, 1e-3, None),
    "apply.py": (power_image(2, 0.5, 2)(np.zeros((1, 2)))[0], 1e-3, None),
}

EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.py"))

#: The debug mode fails an example that leaves a collective call to rank 0.
DEBUGGING = {"GOFD_DEBUG": "1", "GOFD_DEBUG_SECONDS": "60"}

IN_TURN = """
import contextlib, os, runpy, sys

for script, folder in zip(sys.argv[1::2], sys.argv[2::2]):
    os.chdir(folder)
    with open("stdout", "w") as stdout, contextlib.redirect_stdout(stdout):
        runpy.run_path(script, run_name="__main__")
"""


@pytest.fixture(scope="module")
def one_launch(tmp_path_factory):
    """Run the examples on one rank, each in its own folder. Return the run and the folders."""
    names = [name for name in EXAMPLES if find_spec(EXPECTED[name][2] or "numpy")]
    folders = {name: tmp_path_factory.mktemp("example") for name in names}
    arguments = [path for name in names for path in (ROOT / "examples" / name, folders[name])]
    return run_python("-c", IN_TURN, *arguments, timeout=900), folders


def check_example(name, folder, stdout, stderr):
    value, accuracy, _ = EXPECTED[name]
    assert (folder / name).with_suffix(".png").exists()
    assert "Warning" not in stderr
    value = value() if callable(value) else value
    assert float(stdout.split()[-1]) == pytest.approx(value, rel=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example_prints_its_number(name, one_launch):
    pytest.importorskip(EXPECTED[name][2] or "numpy")
    run, folders = one_launch
    assert run.returncode == 0, run.stderr
    check_example(name, folders[name], (folders[name] / "stdout").read_text(), run.stderr)


@pytest.mark.long
@pytest.mark.parametrize("name", EXAMPLES)
def test_example_prints_its_number_on_two_ranks(name, tmp_path):
    pytest.importorskip(EXPECTED[name][2] or "numpy")
    run = run_python(ROOT / "examples" / name, ranks=2, cwd=tmp_path, env=DEBUGGING)
    assert run.returncode == 0, run.stderr
    check_example(name, tmp_path, run.stdout, run.stderr)


def test_the_gallery_has_every_example_as_it_is_now():
    gallery = runpy.run_path(str(ROOT / "scripts/make_gallery.py"))
    assert {f"{name}.py" for name in gallery["ORDER"]} == set(EXPECTED)
    assert gallery["page"]() == (ROOT / "docs/gallery.md").read_text("utf-8")


NOTEBOOK = """
import sys, nbclient, nbformat
notebook = nbclient.execute(nbformat.read(sys.argv[1], 4))
outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
print(sum("image/png" in output.get("data", ()) for output in outputs))
print("".join(output.get("text", "") for output in outputs))
"""


@pytest.mark.slow
def test_the_notebook_runs_and_shows_each_picture_once(tmp_path):
    pytest.importorskip("slepc4py")
    pytest.importorskip("nbclient")
    run = run_python("-c", NOTEBOOK, ROOT / "examples/notebook.ipynb", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    pictures, *_, energy = run.stdout.split()
    assert int(pictures) == 6
    assert float(energy) == pytest.approx(eigenvalues("disk", 0.5)[0], rel=2e-3)
    assert "Warning" not in run.stdout


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    pytest.importorskip("gmsh")
    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"))
    run = run_python("-c", "".join(blocks), cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    values = list(map(float, run.stdout.partition("]")[0][1:].split()))
    assert values == pytest.approx([0.637, 0.509], abs=1e-3)
