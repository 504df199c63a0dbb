import meshio
import numpy as np
import pytest
from meshes import arrays

import gofd_mpi as gofd

pytest.importorskip("slepc4py")

# For s = 0.25, 0.5 and 0.75: by Rayleigh–Ritz on the balls, and by extrapolation on the polygons.
INTERVAL = [0.970165419, 1.157773884, 1.597503546]
BALL = [1.601537732, 2.754754742, 5.059759928]
DISK = [1.343729112, 2.006119033, 3.275937536]
REFERENCES = {
    ("interval", 0.02): [INTERVAL, BALL],
    ("disk", 0.05): [DISK, *[[1.808409236, 3.453334744, 6.947310887]] * 2],
    ("ball", 0.1): [BALL, *[[1.985709202, 4.121299974, 8.933185591]] * 3],
    ("square", 0.05): [[1.2813, 1.8343, 2.8871]],
    ("lshape", 0.035): [[1.4554, 2.4327, 4.5919]],
}


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(("shape", "h"), REFERENCES)
def test_reference_eigenvalues_with_their_multiplicities(shape, h, column):
    expected = [row[column] for row in REFERENCES[shape, h]]
    mesh = getattr(gofd.shapes, shape)(h)
    pairs = gofd.eigen(mesh, (column + 1) / 4, len(expected), rtol=1e-5)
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
    assert pairs.values[0] == pytest.approx(DISK[1] + 1.5, rel=accuracy)
    assert [u.l2_error(0) for u in pairs.functions] == pytest.approx([1, 1, 1], rel=0.02)
    # Tested against the solution w for f = 1, (λ − c) ∫ u w = ∫ u.
    first = pairs.functions[0]
    overlap = (1 + 2 / np.pi - first.l2_error("2/pi * sqrt(max(0, 1 - r^2))") ** 2) / 2
    assert DISK[1] * overlap == pytest.approx(first.integral(), rel=0.03)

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
    assert gofd.eigen(mesh, 0.5, 9).values[:2] == pytest.approx([INTERVAL[1], BALL[1]], rel=5e-3)
    with pytest.raises(gofd.InputError, match="exceeds the 9 unknowns"):
        gofd.eigen(mesh, 0.5, 10)


@pytest.mark.mpi
def test_no_convergence_is_an_error():
    with pytest.raises(gofd.ConvergenceError, match="only 0 of 2"):
        gofd.eigen(gofd.shapes.disk(0.2), 0.5, 2, max_iterations=2)
