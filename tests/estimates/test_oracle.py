"""The hp oracle agrees with closed forms, and with values that other methods gave."""

import numpy as np
import pytest
from oracle import Oracle, riesz
from references import POLYGON_INTEGRALS, eigenvalues

from gofd_mpi.operators.closed_forms import ball_mixed

INTERVAL = [[(-1, 1)]]


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_a_closed_form_on_the_interval(s):
    f, exact = ball_mixed(1, s)
    u = Oracle(INTERVAL, riesz(s)).solve(lambda x: f(x[:, None]))
    points = np.linspace(-0.99, 0.99, 23)[:, None]
    assert u(points) == pytest.approx(exact(points), abs=1e-5)


def test_an_eigenvalue_by_jacobi_polynomials():
    value = Oracle(INTERVAL, riesz(0.75)).lowest_eigenvalue()
    assert value == pytest.approx(eigenvalues("interval", 0.75)[0], rel=1e-7)


def test_overlapping_boxes_make_one_square():
    halves = [[(-1, 0.5), (-1, 1)], [(-0.5, 1), (-1, 1)]]
    u = Oracle(halves, riesz(0.75), layers=6, degree=4, far=4).solve()
    assert u.integral == pytest.approx(POLYGON_INTEGRALS["square"][0.75], rel=1e-4)
