"""The shell matrix and the preconditioners, against dense matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
from matrices import dense
from meshes import arrays

import gofd_mpi as gofd
from gofd_mpi.discretisation.weighted import WeightedBasis
from gofd_mpi.lattice import operator
from gofd_mpi.parallel import algebra
from gofd_mpi.parallel.runtime import MPI

SMALL = {"interval": 0.2, "lshape": 0.5, "ball": 0.35}


@pytest.mark.parametrize("shape", SMALL)
def test_linear_stiffness_is_the_papers_matrix(shape):
    mesh, s = getattr(gofd.shapes, shape)(SMALL[shape]), 0.7
    with gofd.Solver(mesh, s, basis="linear", spacing="min-height") as solver:
        samples = solver._discretisation.samples
        grid, hats = samples.mesh.grid, samples.hats.toarray()[:, samples.mesh.interior]
        indices = np.argwhere(samples.blocks[0].chosen).T[:, :, None]
        toeplitz = gofd.stiffness(s, grid.shape)[tuple(abs(indices - indices.transpose(0, 2, 1)))]
        expected = grid.spacing ** (mesh.dim - 2 * s) * hats.T @ toeplitz @ hats
        assert np.allclose(
            dense(solver.stiffness.mult, solver.stiffness), expected, rtol=0, atol=1e-12
        )
        mass = dense(solver.mass.mult, solver.mass)
        assert np.allclose(mass, grid.spacing**mesh.dim * hats.T @ hats, rtol=0, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("interval", {}),
        ("ball", {"basis": "linear"}),
        ("lshape", {"spacing": 0.11, "c": "100*x^2"}),
        ("lshape", {"spacing": 0.4}),
        ("interval", {"spacing": 0.002}),
        ("lshape", {"basis": "linear", "preconditioner": "sparse"}),
    ],
    ids=str,
)
def test_operator_and_preconditioner_are_symmetric_and_definite(shape, options):
    with gofd.Solver(getattr(gofd.shapes, shape)(SMALL[shape]), 0.75, **options) as solver:
        for action in (solver.stiffness.mult, solver.mass.mult, solver.preconditioner.apply):
            matrix = dense(action, solver.mass)
            assert abs(matrix - matrix.T).max() < 1e-13 * abs(matrix).max()
            assert np.linalg.eigvalsh(matrix).min() > 0


def test_iteration_counts_on_the_papers_disk():
    mesh = gofd.shapes.disk(1 / 45)
    assert mesh.num_cells == 12150

    def iterations(**options):
        return gofd.solve(mesh, 0.75, rtol=1e-10, **options).report.iterations

    assert iterations(basis="linear") <= 26
    assert iterations() <= 26
    assert iterations(basis="linear", preconditioner="none") > 70


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.75, 0.9])
def test_iterations_stay_flat_under_refinement(s):
    coarse, fine = (gofd.solve(gofd.shapes.disk(h), s).report.iterations for h in (0.05, 0.007))
    assert fine <= 1.3 * coarse  # With a single band it is 1.7 to 2.2 times.


@pytest.mark.parametrize("c", ["{}", "{}*r^2"])
@pytest.mark.parametrize("preconditioner", ["circulant", "sparse"])
def test_iterations_do_not_grow_with_the_reaction(c, preconditioner):
    mesh = gofd.shapes.disk(0.06)
    counts = [
        gofd.solve(mesh, 0.8, c=c.format(size), preconditioner=preconditioner).report.iterations
        for size in (0, 10, 1e3, 1e7)
    ]
    assert max(counts) <= counts[0] + 1


@pytest.mark.mpi
def test_the_residual_is_the_true_one():
    with gofd.Solver(gofd.shapes.disk(0.1), 0.6, rtol=1e-5) as solver:
        linear, load = solver._open(), solver.load("1 + x")
        x, residual = solver.stiffness.createVecs()
        history = linear.solve(load, x).residuals
        solver.stiffness.mult(x, residual)
        assert (load - residual).norm() / load.norm() == pytest.approx(history[-1], rel=1e-6, abs=0)
        assert history[-1] <= 1e-5 < history[-2]
        more = linear.solve(load, x, is_guess=True, rtol=1e-9).residuals
        assert more[0] == pytest.approx(history[-1], rel=1e-6, abs=0)
        assert more[-1] <= 1e-9


def spoil_correction(monkeypatch, everywhere, diagonals=-2.6):
    correct = WeightedBasis.correction

    def spoiled(basis, operator, *arguments):
        correction = correct(basis, operator, *arguments)
        is_spoiled = (correction < 0) | everywhere
        return np.where(is_spoiled, diagonals * operator.largest_diagonal, correction)

    monkeypatch.setattr(WeightedBasis, "correction", spoiled)


DRIVERS = {
    "newton": lambda mesh: gofd.solve(mesh, 0.5, f=10, nonlinear="u^3"),
    "obstacle": lambda mesh: gofd.solve(mesh, 0.5, f=0, obstacle="0.5 - r"),
    "minres": lambda mesh: gofd.solve(mesh, 0.5, c=-2.7),
    "heat": lambda mesh: gofd.heat(mesh, 0.5, "1 - r^2", 0.5),
    "fixed steps": lambda mesh: gofd.heat(mesh, 0.5, "1 - r^2", 0.5, dt=0.01),
    "nonlinear heat": lambda mesh: gofd.heat(mesh, 0.5, "1 - r^2", 0.5, nonlinear="u^3"),
    "eigen": lambda mesh: gofd.eigen(mesh, 0.5).functions[0],
}


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("driver", DRIVERS)
def test_every_driver_recovers_from_an_indefinite_correction(monkeypatch, driver, everywhere):
    if driver == "eigen":
        pytest.importorskip("slepc4py")
    mesh = gofd.shapes.disk(0.1)
    healthy = DRIVERS[driver](mesh)
    spoil_correction(monkeypatch, everywhere, diagonals=0)
    definite = DRIVERS[driver](mesh)
    monkeypatch.undo()
    spoil_correction(monkeypatch, everywhere)
    u = DRIVERS[driver](mesh)
    assert sum("proved indefinite" in warning for warning in u.report.warnings) == 1
    assert u.l2_error(definite) < 1e-6 * definite.l2_error(0)
    assert u.l2_error(healthy) < 0.2 * healthy.l2_error(0)


@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
def test_a_heat_run_that_starts_again_observes_each_time_once(monkeypatch):
    spoil_correction(monkeypatch, everywhere=False)
    seen = []
    times = [0, 0.25, 0.5]
    mesh = gofd.shapes.disk(0.1)
    gofd.heat(mesh, 0.5, "1 - r^2", 0.5, times=times, callback=lambda t, _: seen.append(t))
    assert seen == times


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
@pytest.mark.parametrize("everywhere", [False, True])
def test_an_indefinite_correction_is_dropped_and_reported(monkeypatch, everywhere):
    spoil_correction(monkeypatch, everywhere)
    with gofd.Solver(gofd.shapes.disk(0.1), 0.5) as solver:
        before = dense(solver.stiffness.mult, solver.stiffness)
        for report in (solver.solve().report, solver.solve().report):
            assert ["indefinite" in warning for warning in report.warnings] == [True]
            assert report.l2_error < 0.1
        assert np.array_equal(dense(solver.stiffness.mult, solver.stiffness), before)
        assert not solver.solve(0).report.warnings


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::gofd_mpi.GofdWarning")
def test_a_warning_belongs_to_one_solve():
    with gofd.Solver(gofd.shapes.interval(), 0.5) as solver:
        assert "exterior data grow" in solver.solve(exterior="x^2").report.warnings[0]
        assert not solver.solve().report.warnings


@pytest.mark.mpi
@pytest.mark.parametrize("prefix", ["projection_", "fit_"])
def test_an_inner_solve_that_fails_is_an_error(monkeypatch, prefix):
    class Impatient(algebra.PETSc.KSP):
        def solve(self, *vectors):
            if self.getOptionsPrefix() == f"gofd_{prefix}":
                self.setTolerances(max_it=1)
            super().solve(*vectors)

    monkeypatch.setattr(
        algebra, "PETSc", SimpleNamespace(**vars(algebra.PETSc) | {"KSP": Impatient})
    )
    with pytest.raises(gofd.ConvergenceError, match=prefix[:-1]):
        gofd.heat(gofd.shapes.disk(0.1), 0.5, "x < 0.3", 0.01, spacing=0.15)


@pytest.mark.mpi
def test_petsc_options_reach_the_solver_and_are_removed():
    from gofd_mpi.parallel.runtime import PETSc

    mesh = gofd.shapes.disk(0.2)
    plain = gofd.solve(mesh, 0.75, preconditioner="none").report
    assert gofd.solve(mesh, 0.75, petsc="-pc_type none").report.iterations == plain.iterations
    assert not [name for name in PETSc.Options().getAll() if name.startswith("gofd")]
    with pytest.raises(gofd.InputError, match="nonsense"):
        gofd.solve(mesh, 0.75, petsc="-ksp_type nonsense")


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize(("shape", "h"), [("disk", 0.04), ("ball", 0.2)])
def test_single_precision_changes_neither_iterations_nor_answer(monkeypatch, shape, h):
    def solve(comm):
        mesh = getattr(gofd.shapes, shape)(h, comm=comm)
        with gofd.Solver(mesh, 0.75, rtol=1e-11) as solver:
            report = solver.solve("1 + x").report
            x, y = solver.stiffness.createVecs()
            x.set(1.1)
            solver.stiffness.mult(x, y)
            solver.stiffness.mult(3 * x, z := y.duplicate())
            assert (z - 3 * y).norm() < 1e-13 * x.norm()  # The matrix is in double precision again.
            return report, solver._discretisation.grid_operator.toeplitz._twin is not None

    double, was_rough = solve(MPI.COMM_SELF)
    monkeypatch.setattr(operator, "_MIN_SINGLE", 0)
    single, is_rough = solve(MPI.COMM_WORLD)
    assert (was_rough, is_rough) == (False, True)
    assert single.iterations == double.iterations
    assert single.residuals[-1] <= 1e-11
    assert single.integral == pytest.approx(double.integral, rel=1e-10, abs=0)


def test_a_thin_domain_takes_few_more_iterations_than_a_square():
    points, cells = arrays("square", 0.1)
    square, strip = (
        gofd.solve(gofd.Mesh(points * [1, height], cells), 0.75, max_levels=1).report.iterations
        for height in (1, 0.05)
    )
    assert strip <= 1.5 * square
