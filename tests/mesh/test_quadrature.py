import math
from itertools import product

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.mesh.function import MeshFunction, quintic_rule
from gofd_mpi.mesh.weight import Weight


@pytest.mark.parametrize("corners", [1, 2, 3, 4])
def test_interior_rule_has_degree_five(corners):
    points, weights = quintic_rule(corners)
    for powers in product(range(6), repeat=corners):
        if sum(powers) <= 5:
            # This is the closed form of the mean of a barycentric monomial over a simplex.
            exact = math.factorial(corners - 1) * math.prod(map(math.factorial, powers))
            exact /= math.factorial(sum(powers) + corners - 1)
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-13, abs=0)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
@pytest.mark.parametrize("s", [0.01, 0.25, 0.9])
def test_powers_of_the_distance_are_integrated(shape, s):
    part = getattr(gofd.shapes, shape)(h=0.25)._local_mesh
    distance = 1 - abs(part.points).max(axis=1)  # Piecewise linear on these meshes.
    u = MeshFunction(part.with_fields(v=np.ones(len(distance)), delta=distance), Weight(s))

    def exact(power):
        """Return the integral of dist^power over (−1, 1)^d, which is a beta function."""
        return (
            2**part.dim
            * math.factorial(part.dim)
            * math.gamma(1 + power)
            / math.gamma(1 + power + part.dim)
        )

    assert u.integral() == pytest.approx(exact(s), rel=2e-6)
    assert u.l2_distance() ** 2 == pytest.approx(exact(2 * s), rel=2e-6)
