"""Ellipses from a geometry file and from second-order cells, against their closed form."""

import math
import tempfile
from functools import partial
from pathlib import Path

import gmsh
import numpy as np
from scipy.special import hyp2f1

import gofd_mpi as gofd
from tolerance_cases.case import Case


def ellipse_solution(a, b, s):
    """Return u for f = 1 on the ellipse with the semi-axes a ≥ b."""
    f = 4**s * math.gamma(1 + s) ** 2 * a ** (-2 * s) * hyp2f1(-s, 0.5, 1, 1 - a**2 / b**2)
    return lambda x: np.maximum(1 - ((x / [a, b]) ** 2).sum(axis=1), 0) ** s / f


def from_geometry(a, b, h):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ellipse.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\nDisk(1) = {{0, 0, 0, {a}, {b}}};\n')
        return gofd.Mesh.read(path, h=h)


def from_second_order_cells(a, b, h):
    """Return the mesh of a file whose parabolas lie within about h⁴/50 of the ellipse."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ellipse.msh")
        gmsh.initialize(interruptible=False, readConfigFiles=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            gmsh.model.occ.addDisk(0, 0, 0, a, b)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(2)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
        return gofd.Mesh.read(path)


def cases():
    for make, a, h, s, tol in [
        (from_geometry, 2, 0.2, 0.25, 1e-3),
        (from_geometry, 2, 0.1, 0.5, 1e-4),
        (from_geometry, 4, 0.3, 0.8, 3e-4),
        (from_geometry, 3, 0.3, 0.1, 3e-3),
        (from_second_order_cells, 1, 0.15, 0.4, 5e-4),
        (from_second_order_cells, 1.5, 0.1, 0.7, 2e-4),
    ]:
        name = f"ellipse of {a} by 1, {make.__name__.replace('_', ' ')}"
        exact = partial(ellipse_solution, a, 1, s)
        yield Case(name, partial(make, a, 1, h), s, tol, exact, semi_axes=(a, 1))
