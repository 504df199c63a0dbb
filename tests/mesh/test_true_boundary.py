"""Refinement onto a geometry, and onto the faces of higher-order cells."""

import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import hyp2f1

import gofd_mpi as gofd
from gofd_mpi.api.mesh import clean_on_root
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.slivers import sliver_errors
from gofd_mpi.mesh.bisection import bisect
from gofd_mpi.mesh.boundary.spheres import Spheres
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.geometry import qualities
from gofd_mpi.mesh.repair.families import EDGES
from gofd_mpi.mesh.repair.raw import RawMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.runtime import MPI

long = pytest.mark.long
PI = math.pi


def minus(kind, first, second):
    difference = f"BooleanDifference(3) = {{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}};"
    return f"{first} {second} {difference}"


def ring(inner, outer, shift=0):
    disks = f"Disk(1) = {{0, 0, 0, {outer}}};", f"Disk(2) = {{{shift}, 0, 0, {inner}}};"
    return minus("Surface", *disks)


def drilled(solid, radius):
    return minus("Volume", solid, f"Cylinder(2) = {{0, 0, -1, 0, 0, 3, {radius}}};")


#: Each has a script, a coarse h, and its measure in closed form.
GEOMETRIES = {
    "ellipse": ("Disk(1) = {0, 0, 0, 2, 1};", 0.5, 2 * PI),
    "tilted": (
        ring(0.4, 1, 0.3) + "Rotate {{1, 2, 3}, {1, 0, 0}, 1} {Surface{3};}",
        0.5,
        0.84 * PI,
    ),
    "thin ring": (ring(1, 1.01), 0.5, 0.0201 * PI),
    "wide hole": (
        minus("Surface", "Rectangle(1) = {-1, -1, 0, 2, 2};", "Disk(2) = {0, 0, 0, 0.98};"),
        1,
        4 - 0.98**2 * PI,
    ),
    "boundary layer": (
        minus("Surface", "Rectangle(1) = {-2, -2, 0, 4, 4};", "Disk(2) = {0, 0, 0, 1};")
        + "Field[1] = BoundaryLayer; Field[1].CurvesList = {5}; Field[1].Size = 0.001;"
        + "Field[1].Ratio = 1.5; Field[1].Thickness = 0.2; BoundaryLayer Field = 1;",
        0.4,
        16 - PI,
    ),
    "narrow gap": (ring(1.001, 2) + "Disk(4) = {0, 0, 0, 1};", 0.7, (5 - 1.001**2) * PI),
    "plate": (drilled("Box(1) = {-1, -1, 0, 2, 2, 0.5};", 0.8), 0.7, 2 - 0.32 * PI),
    "tube": (drilled("Cylinder(1) = {0, 0, 0, 0, 0, 1, 1.03};", 1), 0.4, 0.0609 * PI),
    "sphere": ("Sphere(1) = {0, 0, 0, 1};", 0.6, 4 * PI / 3),
    "torus": ("Torus(1) = {0, 0, 0, 1, 0.4};", 0.5, 0.32 * PI**2),
}


@pytest.fixture
def script(comm, shared_path):
    """Write a script for Gmsh's OpenCASCADE kernel, and return its path."""
    pytest.importorskip("gmsh")

    def script(text):
        path = shared_path / "model.geo"
        if comm.rank == 0:
            path.write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
        comm.barrier()
        return path

    return script


def assert_second_order(mesh, measure):
    """An inverted cell would add to the measure, which sums absolute values."""
    coarse = mesh.refine(1 if mesh.dim == 3 else 2)
    fine = coarse.refine()
    assert (coarse.measure - measure) / (fine.measure - measure) == pytest.approx(4, abs=0.2)
    return fine


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "extension"),
    [
        ("plate", "step"),
        ("wide hole", "geo"),
        *(pytest.param(name, "geo", marks=long) for name in GEOMETRIES if name != "wide hole"),
        *(pytest.param("tilted", extension, marks=long) for extension in ("step", "brep", "iges")),
        *(pytest.param("plate", extension, marks=long) for extension in ("iges", "brep")),
    ],
)
def test_the_measure_converges_to_that_of_the_geometry(script, comm, name, extension):
    text, h, measure = GEOMETRIES[name]
    path = script(text if extension == "geo" else f'{text} Save "model.{extension}";')
    mesh = gofd.Mesh.read(path, h=h)
    if extension != "geo":
        mesh = gofd.Mesh.read(path.with_suffix(f".{extension}"), h=h)
    script("")  # Refinement does not need the file.
    fine = assert_second_order(mesh, measure)._local_mesh
    first = min(comm.allgather(qualities(mesh._local_mesh.points, mesh._local_mesh.cells).min()))
    assert qualities(fine.points, fine.cells).min() > 0.15 * first


@pytest.mark.mpi
def test_rims_stay_sharp_and_the_mesh_is_the_same_on_any_ranks(script):
    path = script(drilled("Cylinder(1) = {0, 0, 0, 0, 0, 0.5, 1.1};", 1))

    def refined(comm):
        mesh = split_pinned(gofd.Mesh.read(path, h=0.7, comm=comm)._local_mesh)
        on_top = mesh.points[mesh.cells, 2].min(axis=1) > 0.3
        return gofd.Mesh._wrap(bisect(mesh, on_top)).refine()._local_mesh

    part = refined(MPI.COMM_WORLD)
    if part.comm.size > 1:
        whole = refined(MPI.COMM_SELF)
        assert np.array_equal(part.points, whole.points[np.argsort(whole.ids)[part.ids]])
    x, y, z = part.points[part.boundary_facets()[0]].T
    faces = [np.hypot(x, y) - 1, np.hypot(x, y) - 1.1, z, z - 0.5]
    # Each facet has all its corners on one face, so none cuts across a rim.
    assert abs(np.array(faces)).max(axis=1).min(axis=0).max() < 1e-6


@pytest.mark.mpi
def test_a_saved_solution_keeps_the_geometry(script, shared_path):
    mesh = gofd.Mesh.read(script(GEOMETRIES["ellipse"][0]), h=0.5).refine()
    u = gofd.solve(gofd.adapt(mesh, 0.5), 0.5)
    copies = [pickle.loads(pickle.dumps(mesh))] if mesh.comm.size == 1 else []
    for name in ("u.npz", "u.gofd"):
        u.write(shared_path / name)
        copies.append(gofd.Solution.load(shared_path / name).mesh)
    for copy in copies:
        fine = bisect(copy.refine()._local_mesh, np.full(len(copy.refine()._local_mesh.cells), 2))
        x, y = fine.points[fine.on_boundary].T
        assert np.allclose(x**2 / 4 + y**2, 1, rtol=0, atol=1e-9)

    arrays = dict(np.load(shared_path / "u.npz"))
    assert arrays["format_version"] == 3
    mesh.comm.barrier()
    if mesh.comm.rank == 0:
        np.savez(shared_path / "u.npz", **arrays | {"patch_ids": arrays["patch_ids"][::-1]})
    with pytest.raises(gofd.InputError, match="describe no curved boundary"):
        gofd.Solution.load(shared_path / "u.npz")


@pytest.mark.parametrize("name", ["solution_v3.npz", "solution_v3.gofd"])
def test_a_stored_geometry_is_still_followed(name):
    path = Path(__file__).parents[1] / "fixtures" / name
    fine = gofd.Solution.load(path, comm=MPI.COMM_SELF).mesh.refine()._local_mesh
    x, y = fine.points[fine.on_boundary].T
    assert np.allclose(x**2 + y**2, 1, rtol=0, atol=1e-9)


def test_a_tip_that_the_first_mesh_cannot_record_is_named_in_a_notice(script):
    path = script('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1, 0.1};')
    coarse, fine = (gofd.Mesh.read(path, h=h).refine(4) for h in (0.5, 0.05))
    assert abs(coarse.measure / (0.1 * PI) - 1) > 1e-2 > abs(fine.measure / (0.1 * PI) - 1)
    assert "may be off" in coarse.notices[-1]
    assert not any("may be off" in notice for notice in fine.notices)


def test_a_dent_is_named_in_a_notice():
    """The curved side crosses the opposite corner, so no mesh can follow it."""
    points = [[0, 0], [1, 0], [0.5, 0.1], [0.5, 0.2], [0.75, 0.05], [0.25, 0.05]]
    fine = gofd.Mesh(points, [range(6)], comm=MPI.COMM_SELF).refine()
    assert "held back" in fine.notices[-1]
    assert 0 < fine.measure <= 0.05


def test_a_flat_geometry_is_refined_like_its_mesh(script):
    mesh = gofd.Mesh.read(
        script("Box(1) = {0, 0, 0, 1, 2, 1}; Rotate {{1, 2, 3}, {0, 0, 0}, 1} {Volume{1};}"), h=1
    )
    assert mesh._local_mesh.boundary.is_flat
    assert np.array_equal(mesh.refine().gather()[0], gofd.Mesh(*mesh.gather()).refine().gather()[0])


@pytest.mark.parametrize(("s", "tol"), [(0.25, 3e-3), pytest.param(0.5, 1e-4, marks=long)])
def test_a_tolerance_holds_on_the_whole_ellipse(script, s, tol):
    u = gofd.solve(gofd.Mesh.read(script(GEOMETRIES["ellipse"][0]), h=0.1), s, tol=tol)
    # With the semi-axes 2 and 1, u = height · (1 − x²/4 − y²)^s.
    height = 1 / (math.gamma(1 + s) ** 2 * hyp2f1(-s, 0.5, 1, -3))
    inside = u.l2_error(lambda x: height * (1 - x[:, 0] ** 2 / 4 - x[:, 1] ** 2).clip(0) ** s)
    # Scaled to the unit disk, each sliver is a segment over a chord of the length 2c.
    mesh = u.mesh._local_mesh
    ends = mesh.points[mesh.boundary_facets()[0]] / [2, 1]
    c = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2
    beta = math.sqrt(PI) * math.gamma(2 * s + 2) / math.gamma(2 * s + 2.5)
    outside = height**2 * beta / (2 * s + 1) * (c ** (4 * s + 3)).sum()
    norm = height**2 * 2 * PI / (2 * s + 1)
    assert math.sqrt((inside**2 + outside) / norm) < tol
    assert not u.report.warnings
    assert not any("coarse curve" in notice for notice in u.report.notices)


def test_vertices_that_stay_off_the_boundary_are_counted():
    """The disk of radius 1 stands for that of radius 1.01, so ∫u is too small by about 3%."""
    mesh = gofd.shapes.disk(h=0.05, comm=MPI.COMM_SELF)._local_mesh
    halving = Halving(mesh, Riesz(0.5))
    halving.fine = fine = replace(halving.fine, boundary=Spheres((0.0, 0.0), (1.01,)))
    u = MeshFunction(fine.with_fields(v=np.sqrt(abs(1 - (fine.points**2).sum(axis=1)))))
    r = np.linspace(0, 1.01, 200001)
    squares = (np.sqrt(1.01**2 - r**2) - np.sqrt((1 - r**2).clip(0))) ** 2 * 2 * PI * r
    assert 1 < sliver_errors(halving, u, u).squares.sum() / (1.01 * squares.mean()) < 1.5


BENT = "Extrude {{0, 1, 0}, {0, 0, 0}, Pi/2} {Surface{1}; Layers{3}; Recombine;}"
CELLS = {
    "triangle": "Disk(1) = {0, 0, 0, 1};",
    "quad": "Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};",
    "tetra": "Sphere(1) = {0, 0, 0, 1};",
    "wedge": f"Disk(1) = {{2, 0, 0, 1}}; {BENT}",
    "hexahedron": f"Disk(1) = {{2, 0, 0, 1}}; Recombine Surface{{1}}; {BENT}",
}


def write_cells(path, degree, is_serendipity):
    """Have Gmsh mesh a script with higher-order cells. Return their measure by its quadrature."""
    import gmsh

    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path.with_suffix(".geo")))
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", is_serendipity)
        dim = gmsh.model.getDimension()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(degree)
        gmsh.model.addPhysicalGroup(dim, [1])
        gmsh.write(str(path))
        measure = 0
        for code in gmsh.model.mesh.getElementTypes(dim):
            points, weights = gmsh.model.mesh.getIntegrationPoints(code, "Gauss10")
            determinants = gmsh.model.mesh.getJacobians(code, points)[1]
            measure += abs(determinants.reshape(-1, len(weights)) @ weights).sum()
        return measure
    finally:
        gmsh.finalize()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("family", "degree", "is_serendipity", "extension"),
    [
        ("triangle", 4, False, "msh"),
        ("quad", 2, False, "vtk"),
        ("tetra", 2, False, "inp"),
        ("wedge", 2, True, "msh"),
        ("hexahedron", 2, False, "msh"),
        *(
            pytest.param(family, 2, True, extension, marks=long)
            for family in CELLS
            for extension in ("msh", "vtk", "inp", "bdf", "med", "unv")
        ),
        *(pytest.param(family, 3, False, "msh", marks=long) for family in ("tetra", "hexahedron")),
    ],
)
def test_the_measure_converges_to_that_of_the_curved_cells(
    script, comm, family, degree, is_serendipity, extension
):
    path = script(CELLS[family]).with_suffix(f".{extension}")
    measure = comm.bcast(write_cells(path, degree, is_serendipity) if comm.rank == 0 else None)
    mesh = gofd.Mesh.read(path)
    assert "Refinement follows" in mesh.notices[-1]
    assert_second_order(mesh.refine(degree - 2), measure)


def bent_brick():
    """Return the 20 nodes of a unit square of thickness 0.01, lifted by 0.4 x (1 − x)."""
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    corners = np.array([[*corner, z] for z in (0, 0.01) for corner in square])
    nodes = np.vstack([corners, corners[np.array(EDGES["hexahedron"])].mean(axis=1)])
    nodes[:, 2] += 0.4 * nodes[:, 0] * (1 - nodes[:, 0])
    return nodes


def test_nodes_in_an_unknown_order_are_found_in_a_thin_cell():
    order = np.r_[:8, 8 + np.random.default_rng(0).permutation(12)]
    mesh = clean_on_root(
        MPI.COMM_SELF, lambda: RawMesh(bent_brick(), [("hexahedron", order[None])])
    )
    fine = gofd.Mesh._wrap(mesh).refine(2)._local_mesh
    x, _, z = fine.points.T
    heights = z - 0.4 * x * (1 - x)
    assert heights.min() == pytest.approx(0, abs=1e-12)
    assert heights.max() == pytest.approx(0.01, abs=1e-12)


TRIANGLE = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])


@pytest.mark.parametrize(
    ("node", "area"),
    [([0.5, -0.15], 0.6), ([0.25, 0], 0.5), ([0.5, 1e-9], 0.5), ([np.nan, 0], 0.5), ([9, 9], 0.5)],
)
def test_only_a_sound_bulge_is_followed(node, area):
    """A parabola encloses ⅔ of its chord times its height."""
    points = np.vstack([TRIANGLE, TRIANGLE + 2, TRIANGLE + 4])
    points[3] = node
    mesh = gofd.Mesh(points, np.arange(18).reshape(3, 6), comm=MPI.COMM_SELF)
    assert mesh.refine(5).measure == pytest.approx(1 + area, abs=2e-4)
    assert (mesh._local_mesh.boundary is None) == (area == 0.5)


@pytest.mark.parametrize(("code", "is_followed"), [(69, True), (76, False)])
def test_lagrange_nodes_are_followed_but_not_bezier_points(tmp_path, code, is_followed):
    path = tmp_path / "cell.vtk"
    path.write_text(
        "# vtk DataFile Version 4.2\ncell\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 6 double\n"
        "0 0 0  1 0 0  0 1 0  0.5 -0.15 0  0.5 0.5 0  0 0.5 0\n"
        f"CELLS 1 7\n6 0 1 2 3 4 5\nCELL_TYPES 1\n{code}\n"
    )
    measure = gofd.Mesh.read(path, comm=MPI.COMM_SELF).refine().measure
    assert measure == pytest.approx(0.575 if is_followed else 0.5, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("space", "t"),
    [
        ("H1_2D_P2", [0.5]),
        ("H1_2D_P3", 0.5 + np.array([-1, 1]) / 20**0.5),
        ("Cubic", [1 / 3, 2 / 3]),
    ],
)
def test_the_curved_edges_of_mfem_are_followed(tmp_path, space, t):
    """The triangle's base, from vertex 1 to vertex 0, is the parabola y = −0.6 x (1 − x)."""
    t = np.array(t)
    edges = [np.c_[1 - t, t], np.c_[0 * t, t], np.c_[1 - t, -0.6 * t * (1 - t)]]
    nodes = np.vstack([[[1, 0], [0, 0], [0, 1]], *edges, *[[1 / 3, 1 / 3]] * (len(t) - 1)])
    path = tmp_path / "curved.mesh"
    path.write_text(
        "MFEM mesh v1.0\ndimension\n2\nelements\n1\n1 2 0 2 1\nboundary\n0\nvertices\n3\nnodes\n"
        f"FiniteElementSpace\nFiniteElementCollection: {space}\nVDim: 2\nOrdering: 1\n"
        + " ".join(map(str, nodes.ravel()))
    )
    x, y = gofd.Mesh.read(path, comm=MPI.COMM_SELF).refine(2).gather()[0].T
    is_below = y < 0
    assert is_below.sum() == 3
    assert np.allclose(y[is_below], (-0.6 * x * (1 - x))[is_below], rtol=0, atol=1e-12)
