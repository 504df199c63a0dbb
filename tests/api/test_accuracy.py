"""Convergence to closed forms and reference values."""

import math

import numpy as np
import pytest
from references import BALL_INTEGRAL, DISK_INTEGRAL, INTERVAL_INTEGRAL, ORDERS, POLYGON_INTEGRALS

import gofd_mpi as gofd
from gofd_mpi.operators.closed_forms import ball_constant, ball_mixed

# Vertices, and L² errors for each s, of an independent serial code on Gmsh's meshes. They are
# this project's own measurements against the closed form `ball_mixed`, rounded to two digits.
PROTOTYPE = {
    ("disk", 0.05): (1550, 2.2e-3, 1.1e-3, 6.4e-4),
    ("disk", 0.025): (6015, 7.4e-4, 2.8e-4, 1.5e-4),
    ("disk", 0.0125): (23604, 2.7e-4, 7.2e-5, 4.0e-5),
    ("ball", 0.1): (4001, 1.3e-2, 8.2e-3, 4.0e-3),
    ("ball", 0.06): (16723, 5.3e-3, 2.8e-3, 1.3e-3),
}


def mixed_error(mesh, s, **options):
    f, exact = ball_mixed(mesh.dim, s)
    return gofd.solve(mesh, s, f, **options).l2_error(exact)


def order(meshes, errors):
    sizes = [mesh.num_cells ** (-1 / mesh.dim) for mesh in meshes]
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def gmsh_mesh(shape, h):
    gmsh = pytest.importorskip("gmsh")
    dim = 2 if shape == "disk" else 3
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    try:
        for name, value in [
            ("General.Terminal", 0),
            ("Mesh.MeshSizeMin", h),
            ("Mesh.MeshSizeMax", h),
        ]:
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElementsByType(2 * dim - 2)[1].reshape(-1, dim + 1)
    finally:
        gmsh.finalize()
    return gofd.Mesh(coordinates.reshape(-1, 3)[np.argsort(tags), :dim], cells.astype(int) - 1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_closed_form_has_the_known_integral(dim):
    radii = np.linspace(0, 1, 200001)
    u = ball_constant(dim, 0.5)(np.pad(radii[:, None], ((0, 0), (0, dim - 1))))
    integral = [2, 2 * math.pi, 4 * math.pi][dim - 1] * (u * radii ** (dim - 1)).sum() * radii[1]
    expected = [INTERVAL_INTEGRAL, DISK_INTEGRAL, BALL_INTEGRAL][dim - 1]
    assert integral == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [("interval", (0.004, 0.001)), ("disk", (0.05, 0.02)), ("ball", (0.14, 0.07))],
)
def test_linear_basis_has_the_papers_order(shape, sizes, s):
    meshes = [getattr(gofd.shapes, shape)(h) for h in sizes]
    constant = [gofd.solve(mesh, s, basis="linear").report.l2_error for mesh in meshes]
    mixed = [mixed_error(mesh, s, basis="linear") for mesh in meshes]
    # For s > ½ the lattice's first-order term is small, and s + ½ still shows on these meshes.
    assert min(1, s + 0.5) - 0.1 < order(meshes, constant) < s + 0.5 + 0.15
    # On these meshes the second-order error of the cubic has not yet died away.
    assert min(1, s + 0.5) - 0.1 < order(meshes, mixed) < 1.7


@pytest.mark.slow
@pytest.mark.parametrize("source", ["gmsh", "built-in"])
@pytest.mark.parametrize("shape", ["disk", pytest.param("ball", marks=pytest.mark.long)])
def test_weighted_basis_is_second_order_and_as_good_as_the_prototype(shape, source):
    rows = {h: row for (name, h), row in PROTOTYPE.items() if name == shape}
    if source == "gmsh":
        meshes = [gmsh_mesh(shape, h) for h in rows]
    elif shape == "disk":
        meshes = [gofd.shapes.disk(1 / rings) for rings in (22, 44, 88)]
    else:
        meshes = [gofd.shapes.ball(0.7 / shells) for shells in (7, 14)]
    for column, s in enumerate(ORDERS, 1):
        errors = [mixed_error(mesh, s) for mesh in meshes]
        for mesh, error, row in zip(meshes, errors, rows.values(), strict=True):
            at_same_count = error * (mesh.num_vertices / row[0]) ** (2 / mesh.dim)
            assert at_same_count <= 1.2 * row[column]
        assert order(meshes, errors) >= (1.8 if s >= 0.5 else 1.5)


@pytest.mark.parametrize("s", [0.01, *ORDERS, 0.99])
def test_weighted_basis_in_one_dimension(s):
    meshes = [gofd.shapes.interval(h) for h in (0.1, 0.05, 0.025)]
    assert order(meshes, [mixed_error(mesh, s) for mesh in meshes]) > 1.8


@pytest.mark.parametrize("s", [0.01, 0.99])
@pytest.mark.parametrize("shape", ["disk", "ball"])
def test_extreme_orders(shape, s):
    assert mixed_error(getattr(gofd.shapes, shape)(0.1), s) < 0.02


@pytest.mark.parametrize("shape", POLYGON_INTEGRALS)
def test_polygons_have_the_reference_integrals(shape):
    mesh = getattr(gofd.shapes, shape)(0.025)
    integrals = {s: gofd.solve(mesh, s).integral() for s in ORDERS}
    assert integrals == pytest.approx(POLYGON_INTEGRALS[shape], rel=1e-3)


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("spacing", [0.08, 0.02])
@pytest.mark.parametrize(
    ("shape", "basis"), [("disk", "weighted"), ("disk", "linear"), ("interval", "weighted")]
)
@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_grid_space_is_as_accurate_as_its_grid(shape, basis, spacing, s):
    """Bounds, not orders: how the boundary falls between the points makes the errors uneven."""
    mesh = getattr(gofd.shapes, shape)(0.7 * spacing)
    f, exact = ball_mixed(mesh.dim, s)
    u = gofd.solve(mesh, s, f, basis=basis, spacing=spacing)
    assert u.report.space == "grid"
    # A given spacing leaves the interval's ends where they fall, and so a first-order term.
    power = 1.5 if (shape, basis) == ("disk", "weighted") else min(1, s + 0.5)
    assert u.l2_error(exact) < 0.8 * spacing**power


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("basis", ["weighted", "linear"])
@pytest.mark.parametrize(("shape", "h"), [("interval", 0.05), ("disk", 0.08), ("ball", 0.175)])
def test_reaction_keeps_the_order(shape, h, basis, s):
    meshes = [getattr(gofd.shapes, shape)(size) for size in (h, h / 2)]
    f, exact = ball_mixed(meshes[0].dim, s)

    def error(mesh):
        source = lambda x: f(x) + (2 + 3 * x[:, 0] ** 2) * exact(x)  # noqa: E731
        return gofd.solve(mesh, s, source, c="2 + 3*x^2", basis=basis).l2_error(exact)

    plain = order(meshes, [mixed_error(mesh, s, basis=basis) for mesh in meshes])
    assert order(meshes, list(map(error, meshes))) > plain - 0.2
