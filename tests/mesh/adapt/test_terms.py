"""The distance, the metric and the functional, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.mesh.adapt.functional import Functional
from gofd_mpi.mesh.adapt.metric import (
    BoundaryDistance,
    LinearDistance,
    Metric,
    concave_radii,
    simplex_distances,
)
from gofd_mpi.mesh.geometry import heights


def shaken(name, floor_ratio):
    """A functional, a mesh near its reference, and a metric built on a third."""
    part = getattr(gofd.shapes, name)(h=0.34)._local_mesh
    rng = np.random.default_rng(0)
    first, second = part.points + rng.uniform(-0.01, 0.01, (2, *part.points.shape))
    linear = LinearDistance.of(replace(part, points=first), BoundaryDistance(part))
    metric = Metric(linear, rng.uniform(0, 1, len(part.cells)), beta=0.3, offset=0.01).balanced(
        part
    )
    return Functional(part, floor_ratio * heights(part.points, part.cells)), second, metric


@pytest.mark.parametrize("name", ["interval", "lshape", "ball"])
@pytest.mark.parametrize("floor_ratio", [0, 0.7])
def test_gradient_matches_finite_differences(name, floor_ratio):
    functional, points, metric = shaken(name, floor_ratio)
    (cells,) = functional.pieces(points, metric)
    for direction in np.random.default_rng(1).normal(size=(4, *points.shape)):
        slope = np.einsum("kac,cka->", cells.derivatives()[0], direction[cells.vertices])
        ahead, behind = (functional.value(points + t * direction, metric) for t in (1e-7, -1e-7))
        assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-5)


@pytest.mark.parametrize("name", ["interval", "lshape", "ball"])
def test_value_matches_the_formula_in_matrices(name):
    functional, points, metric = shaken(name, 0)
    part = functional.reference
    d = part.dim
    edges, reference = (np.diff(x[part.cells], axis=1) for x in (points, part.points))
    jacobians = np.linalg.solve(edges, reference).transpose(0, 2, 1)
    across, along = metric.stretches(slice(None), points[part.cells].mean(axis=1).T)[0] ** 2
    normals = metric.distance.slopes.T / np.linalg.norm(metric.distance.slopes.T, axis=1)[:, None]
    m = np.einsum("c,ci,cj->cij", across - along, normals, normals)
    m += along[:, None, None] * np.eye(d)

    rho, r = np.sqrt(np.linalg.det(m)), np.linalg.det(jacobians)
    trace = np.einsum("cij,cjk,cik->c", jacobians, np.linalg.inv(m), jacobians)
    g = rho * trace ** (0.75 * d) / 3 + d ** (0.75 * d) * rho**-0.5 * r**1.5 / 3
    assert functional.value(points, metric) == pytest.approx(
        part.cell_measures / r @ g, rel=1e-12, abs=0
    )


def test_inverted_and_low_cells_have_no_finite_value():
    functional, points, metric = shaken("lshape", 0.7)
    assert np.isfinite(functional.value(points, metric))
    assert functional.value(points * [-1, 1], metric) == np.inf
    assert functional.value(points * 0.6, metric) == np.inf


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["interval", "square", "cube"])
def test_distance_in_a_box_with_uneven_facets(name):
    part = getattr(gofd.shapes, name)(h=0.2)._local_mesh
    distance = BoundaryDistance(replace(part, points=part.points**3))
    points = np.random.default_rng(0).uniform(-1, 1, (2000, part.dim))
    ratios = distance(points) / (1 - abs(points).max(axis=1))
    assert ratios.min() > 1 - 1e-9 and ratios.max() < 1 / 0.9
    assert np.median(ratios) == pytest.approx(1, rel=1e-12, abs=0)


def test_distance_to_triangles_matches_dense_sampling():
    rng = np.random.default_rng(0)
    points, corners = rng.normal(size=(3, 50)), rng.normal(size=(3, 3, 50))
    weights = np.array([(i, j, 200 - i - j) for i in range(201) for j in range(201 - i)]) / 200
    sampled = np.linalg.norm(weights @ corners - points[:, None], axis=0).min(axis=0)
    excess = sampled - simplex_distances(points, corners)
    assert excess.min() > -1e-12 and excess.max() < 0.005


def test_only_the_reentrant_corner_counts_as_concave():
    part = gofd.shapes.lshape(h=0.05)._local_mesh
    radii = concave_radii(part, BoundaryDistance(part))
    centres = part.points[part.cells].mean(axis=1)
    facing = (centres < 0).all(axis=1)
    assert radii[facing & (centres > -0.3).all(axis=1)].max() < 0.05
    assert radii[~facing].min() > 1e6
