import meshio
import numpy as np
import pytest
from meshes import arrays
from references import ORDERS, eigenvalues

import gofd_mpi as gofd
from gofd_mpi.parallel.runtime import MPI

pytest.importorskip("slepc4py")


@pytest.mark.slow
@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize(
    ("shape", "h"),
    [("interval", 0.02), ("disk", 0.05), ("ball", 0.1), ("square", 0.05), ("lshape", 0.035)],
)
def test_reference_eigenvalues_with_their_multiplicities(shape, h, s):
    expected = eigenvalues(shape, s)
    mesh = getattr(gofd.shapes, shape)(h)
    pairs = gofd.eigen(mesh, s, len(expected), rtol=1e-5)
    assert pairs.values == pytest.approx(expected, rel=2e-3)
    assert pairs.report.eigenvalues == list(pairs.values)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "accuracy"),
    [({}, 2e-3), ({"basis": "linear"}, 0.04), ({"spacing": 0.08}, 0.01)],
    ids=str,
)
def test_functions_are_orthonormal_and_solve_their_equation(comm, shared_path, options, accuracy):
    mesh = gofd.shapes.disk(0.07)
    pairs = gofd.eigen(mesh, 0.5, 3, c=1.5, **options)
    lowest = eigenvalues("disk", 0.5)[0]
    assert pairs.values[0] == pytest.approx(lowest + 1.5, rel=accuracy)
    assert [u.l2_error(0) for u in pairs.functions] == pytest.approx([1, 1, 1], rel=0.02)
    # Tested against the solution w for f = 1, (λ − c) ∫ u w = ∫ u.
    first = pairs.functions[0]
    overlap = (1 + 2 / np.pi - first.l2_error("2/pi * sqrt(max(0, 1 - r^2))") ** 2) / 2
    assert lowest * overlap == pytest.approx(first.integral(), rel=0.03)

    pairs.write(shared_path / "modes.vtu")
    pairs.write(shared_path / "modes.npz")
    fields = meshio.read(shared_path / "modes.vtu").point_data
    assert abs(np.corrcoef([fields[name] for name in ("u", "u2", "u3")]) - np.eye(3)).max() < 0.02
    assert np.array_equal(np.load(shared_path / "modes.npz")["u3"], fields["u3"])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling(scale):
    points, cells = arrays("disk", 0.15)
    unit, scaled = (gofd.eigen(gofd.Mesh(k * points, cells), 0.75, 2).values for k in (1, scale))
    assert scaled * scale**1.5 == pytest.approx(unit, rel=1e-7)


@pytest.mark.mpi
def test_few_unknowns():
    mesh = gofd.shapes.interval(0.25)
    values = gofd.eigen(mesh, 0.5, 9).values
    assert values[:2] == pytest.approx(eigenvalues("interval", 0.5), rel=5e-3)
    with pytest.raises(gofd.InputError, match="exceeds the 9 unknowns"):
        gofd.eigen(mesh, 0.5, 10)


@pytest.mark.mpi
def test_no_convergence_is_an_error():
    with pytest.raises(gofd.ConvergenceError, match="only 0 of 2"):
        gofd.eigen(gofd.shapes.disk(0.2), 0.5, 2, max_iterations=2)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 3, 4, 6])
def test_every_copy_of_a_repeated_eigenvalue_is_found(k, monkeypatch):
    # The cube's second eigenvalue is threefold, and so is its third, up to the mesh's asymmetry.
    mesh = gofd.shapes.cube(0.25)
    found = gofd.eigen(mesh, 0.6, k=k, basis="linear").report
    monkeypatch.setattr("gofd_mpi.solvers.eigenvalues._BLOCKS", 100)
    dense = gofd.eigen(mesh, 0.6, k=k, basis="linear").report
    assert found.iterations > 0 == dense.iterations
    assert found.eigenvalues == pytest.approx(dense.eigenvalues, rel=1e-11, abs=0)


@pytest.mark.mpi
def test_the_iterations_do_not_depend_on_the_ranks():
    alone, together = (
        gofd.eigen(gofd.shapes.lshape(0.1, comm=comm), 0.6, k=2).report
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert together.iterations == alone.iterations


@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "h"), [("interval", 0.02), ("interval", 0.2), ("lshape", 0.2)])
def test_eigenfunctions_do_not_depend_on_the_ranks(comm, shape, h):
    together, alone = (
        gofd.eigen(getattr(gofd.shapes, shape)(h, comm=ranks), 0.2, 3)
        for ranks in (comm, MPI.COMM_SELF)
    )
    point = [[-0.31, 0.13][: alone.report.dim]]
    assert abs(together.report.iterations - alone.report.iterations) <= 1
    for u, v in zip(together.functions, alone.functions, strict=True):
        assert u(point) == pytest.approx(v(point), rel=1e-5)
