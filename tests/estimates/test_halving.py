"""The contractions that a halving shows are those of functions whose orders are known."""

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.recovery import interpolation_errors
from gofd_mpi.mesh.distribution import rebalance
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.collective import global_max, global_sum

pytestmark = pytest.mark.mpi


def interpolant(mesh, function):
    return MeshFunction(mesh.with_fields(v=function(mesh.points)))


def test_the_recovered_error_of_a_parabola():
    """On a cell of length h, x² is off by t (h − t), which is h²/6 at both Gauss points."""
    mesh = gofd.shapes.interval(0.01)._local_mesh
    squares = interpolation_errors(interpolant(mesh, lambda x: x[:, 0] ** 2))
    assert global_sum(mesh.comm, squares.sum()) == pytest.approx(2 * (0.01**2 / 6) ** 2, rel=0.01)


@pytest.mark.parametrize(("shape", "power"), [("interval", 0.25), ("square", 0.3), ("cube", 0.1)])
def test_a_singular_point_shows_its_order(shape, power):
    """The error of r^power falls at the order power + d/2 at the origin, and at 2 elsewhere."""
    mesh = rebalance(getattr(gofd.shapes, shape)(0.125)._local_mesh)
    halving = Halving(mesh, Riesz(0.5))
    coarse, fine = (
        interpolant(each, lambda x: np.linalg.norm(x, axis=1) ** power)
        for each in (mesh, halving.fine)
    )
    contractions = halving.contractions(coarse, fine)
    radii = np.linalg.norm(mesh.points[mesh.cells], axis=2).min(axis=1)
    at_origin = global_max(mesh.comm, contractions[radii == 0])
    # The same region holds more layers of fine cells than of coarse ones, which raises the ratio.
    assert 1 <= at_origin * 2 ** (power + mesh.dim / 2) < 1.35
    far = contractions[abs(radii - 0.6) < 0.1]
    assert global_max(mesh.comm, abs(far - 1 / 4)) < 0.08
