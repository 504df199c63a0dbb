"""Means at lattice points conserve the moments of a function that the lattice does not resolve."""

import numpy as np
import pytest

from gofd_mpi.data.formulas import point_function
from gofd_mpi.integration.lattices import hat_means, quadratic_means


@pytest.mark.parametrize("dim", [1, 2])
def test_only_quadratic_means_conserve_the_second_moments(dim):
    centre, width = np.array([0.4, 0.3])[:dim], 0.05
    squares = " + ".join(f"({x} - {at})^2" for x, at in zip("xy", centre, strict=False))
    gauge = point_function("g", f"exp(-({squares}) / {width}^2)", dim, {}).gauge(dim)
    points = np.indices([7] * dim).reshape(dim, -1).T - 3.0
    mass = (np.pi**0.5 * width) ** dim
    second = np.outer(centre, centre) + width**2 / 2 * np.eye(dim)
    for means, is_conserved in (hat_means, False), (quadratic_means, True):
        masses = means(gauge, points, np.eye(dim), 0.0, lambda *_: None, 1e-5).values / mass
        assert masses.sum() == pytest.approx(1, abs=1e-3)
        assert masses @ points == pytest.approx(centre, abs=1e-3)
        assert np.allclose((points.T * masses) @ points, second, rtol=0, atol=1e-3) == is_conserved
