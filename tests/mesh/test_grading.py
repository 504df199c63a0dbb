"""Refinement to a field of sizes."""

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.mesh.grading import graded
from gofd_mpi.parallel.collective import global_min

pytestmark = pytest.mark.mpi


def at_origin(mesh, factor):
    return np.where(mesh.points.any(axis=1), 1.0, factor)


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_a_constant_factor_shrinks_every_cell(shape):
    mesh = getattr(gofd.shapes, shape)(0.5)._local_mesh
    fine = graded(mesh, np.full(len(mesh.points), 0.5))
    assert fine.num_cells == 2**mesh.dim * mesh.num_cells
    assert fine.fields.keys() == mesh.fields.keys()


def test_a_tiny_factor_at_one_vertex_costs_few_cells():
    mesh = gofd.shapes.square(0.25)._local_mesh
    fine = graded(mesh, at_origin(mesh, 2.0**-10))
    ratio = global_min(mesh.comm, fine.cell_measures) / global_min(mesh.comm, mesh.cell_measures)
    assert 4.0**-11 <= ratio <= 4.0**-7
    assert fine.num_cells < 5 * mesh.num_cells


def test_the_least_request_has_an_effect_and_none_has_none():
    mesh = gofd.shapes.square(0.25)._local_mesh
    assert graded(mesh, at_origin(mesh, 0.9)).num_cells > mesh.num_cells
    assert graded(mesh, at_origin(mesh, 1.0)).num_cells == mesh.num_cells
