"""The notice that a polygon looks like a coarse curve."""

import math
import re

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.estimates.outline import coarse_curve_notices

pytestmark = pytest.mark.mpi


def fan(outline):
    """Mesh a polygon that is star-shaped about the origin."""
    ring = np.arange(len(outline))
    cells = np.c_[ring, np.roll(ring, -1), 0 * ring + len(ring)]
    return gofd.Mesh(np.vstack([outline, [0, 0]]), cells)


def regular(sides):
    return fan(np.exp(2j * np.pi * np.arange(sides) / sides).view(float).reshape(-1, 2))


def without_geometry(mesh):
    return gofd.Mesh(*mesh.gather() or (None, None))


TRUE_POLYGONS = {
    "lshape": lambda: without_geometry(gofd.shapes.lshape(h=0.3)),
    "cube": lambda: without_geometry(gofd.shapes.cube(h=0.5)),
    "hexagon": lambda: regular(6),
    "fine octagon": lambda: regular(8).refine(),
    "notch": lambda: fan([[1, 0.01], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, -0.01], [0.1, 0]]),
    "chamfer": lambda: fan([[2, -1], [2, 0.5], [1, 1], [-1, 1], [-2, 0.5], [-2, -1]]),
    "zigzag": lambda: fan([*([3 - k, 1 + k % 2 / 10] for k in range(7)), [-3, -1], [3, -1]]),
    "round shape": lambda: gofd.shapes.disk(h=0.3),
}


@pytest.mark.parametrize("name", TRUE_POLYGONS)
def test_a_true_polygon_gets_no_notice(name):
    assert not coarse_curve_notices(TRUE_POLYGONS[name]()._local_mesh)


@pytest.mark.parametrize(
    ("make", "measure"),
    [
        (lambda: regular(7), math.pi),
        (lambda: regular(40).refine(2), math.pi),
        (lambda: without_geometry(gofd.shapes.ball(h=0.3)), 4 * math.pi / 3),
    ],
)
def test_the_notice_tells_how_much_a_coarse_curve_lacks(make, measure):
    mesh = make()
    (notice,) = coarse_curve_notices(mesh._local_mesh)
    share = float(re.search(r"about (\S+) of", notice)[1])
    assert 0.4 < share / (measure / mesh.measure - 1) < 1.5


def test_only_a_tolerance_gives_the_notice():
    mesh = regular(12)
    assert "coarse curve" in gofd.solve(mesh, 0.5, tol=0.05).report.notices[-1]
    assert not any("coarse curve" in text for text in gofd.solve(mesh, 0.5).report.notices)
