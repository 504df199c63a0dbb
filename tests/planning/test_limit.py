"""The limit on memory, against the peak that the operating system reports for a whole run."""

import json
import re

import graded
import pytest
from launching import run_python

import gofd_mpi as gofd
from gofd_mpi.parallel.memory import parse_size

MB = 2**20
long = pytest.mark.long

# The sum of all ranks' peaks comes last on the standard error, also after a refusal.
PRINT_PEAK = """
from mpi4py import MPI
from gofd_mpi.parallel.memory import peak_bytes
peak = MPI.COMM_WORLD.reduce(peak_bytes())
if peak:
    print("peak", peak, file=sys.stderr)
"""
COMMAND = "import sys\nfrom gofd_mpi.cli import main\nmain()" + PRINT_PEAK

# A plate with a small hole, in one layer of prisms. Its long, thin cells ask for many levels.
PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {{-2, -2, 0, 4, 4}};
Disk(2) = {{0, 0, 0, 0.05}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
MeshSize{{PointsOf{{Surface{{3}};}}}} = 0.4;
MeshSize{{Point In BoundingBox{{-0.1, -0.1, -1, 0.1, 0.1, 1}}}} = {size};
Extrude {{0, 0, 0.2}} {{ Surface{{3}}; Layers{{1}}; }}
"""


def run_within(limit, *words, ranks=1):
    """Check that a command stays within a limit, and return its report or None, and its errors."""
    flags = ["--max-memory", int(limit), "--json"]
    run = run_python("-c", COMMAND, *words, *flags, ranks=ranks, timeout=900)
    assert int(re.search(r"^peak (\d+)", run.stderr, re.MULTILINE)[1]) <= limit, run.stderr
    return json.loads(run.stdout or "null"), run.stderr


def run_at_the_lowest_limit(*words, ranks=1):
    """Raise the limit to what each refusal asks for, and return the report of the first result."""
    limit = 140 * MB * ranks
    for _ in range(12):
        report, errors = run_within(limit, *words, ranks=ranks)
        if report:
            assert limit > 140 * MB * ranks, "the case is too small to be refused"
            return report
        needed = re.search(r"needs about (.*?) of memory per rank", errors)
        assert needed, errors
        limit = 1.01 * ranks * parse_size(needed[1])
    raise AssertionError(errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        ("solve disk --h 0.008 --obstacle 0.5-4*r^2 --nonlinear u^3", 1),
        pytest.param("solve disk --h 0.007 --exterior x>0", 1, marks=long),
        pytest.param("solve ball --h 0.1 --exterior x>0", 1, marks=long),
        pytest.param("solve ball --h 0.07 --f x+y>0.1", 1, marks=long),
        pytest.param("solve ball --h 0.07 --c 5*(x+y>0.1)", 2, marks=long),
        pytest.param("solve ball --h 0.04 --obstacle 0.5-4*r^2", 2, marks=long),
        pytest.param("solve ball --h 0.03 --spacing 0.07", 1, marks=long),
        pytest.param("solve disk --h 0.02 --adapt", 1, marks=long),
        pytest.param("heat disk --h 0.007 --u0 1-r^2 --t-end 0.012 --dt 0.001", 1, marks=long),
        pytest.param("eigen disk --h 0.01 -k 12", 1, marks=long),
        pytest.param("apply ball --h 0.04 --u 1-r^2", 1, marks=long),
    ],
)
def test_the_lowest_limit_that_is_accepted_holds(command, ranks):
    report = run_at_the_lowest_limit(*command.split(), "--s", 0.5, "--rtol", 0.01, ranks=ranks)
    assert 0.75 < report["estimated_memory_bytes"] / report["peak_memory_bytes"] < 1.25


@pytest.mark.slow
def test_rough_exterior_data_are_refused_before_they_pass_the_limit():
    words = "solve ball --h 0.1 --s 0.5 --exterior x>0"
    report, errors = run_within(200 * MB, *words.split())
    assert report or "--max-memory allows 200 MB" in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "megabytes"),
    [
        ("solve lshape", 170),
        pytest.param("solve lshape", 330, marks=long),
        pytest.param("solve ball --h 0.2", 300, marks=long),
        pytest.param("eigen square -k 3", 250, marks=long),
    ],
)
def test_a_tolerance_ends_within_the_limit_with_its_best_result(command, megabytes):
    report, _ = run_within(megabytes * MB, *command.split(), "--s", 0.5, "--tol", 1e-6)
    assert "was not reached" in report["warnings"][-1]
    assert report["estimated_error"] is not None, "no round of refinement was completed"
    assert 0.75 < report["estimated_memory_bytes"] / report["peak_memory_bytes"] < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "size", "megabytes"),
    [
        ("info", 0.008, 250),
        pytest.param("info", 0.001, 400, marks=long),
        pytest.param("solve", 0.001, 400, marks=long),
    ],
)
def test_a_thin_extruded_mesh_is_planned_within_the_limit(tmp_path, command, size, megabytes):
    pytest.importorskip("gmsh")
    path = tmp_path / "plate.geo"
    path.write_text(PLATE.format(size=size))
    report, errors = run_within(megabytes * MB, command, path, "--s", 0.5, "--rtol", 0.01)
    assert report, errors


@long
def test_a_thin_extruded_mesh_takes_under_a_gigabyte_with_no_limit(tmp_path):
    pytest.importorskip("gmsh")
    path = tmp_path / "plate.geo"
    path.write_text(PLATE.format(size=0.001))
    report, _ = run_within(2**34, "solve", path, "--s", 0.5, "--rtol", 0.01)
    assert report["levels"] > 1
    assert report["peak_memory_bytes"] < 1e9


@long
def test_reading_and_plotting_count_against_the_limit(tmp_path):
    path = tmp_path / "ball.vtu"
    gofd.shapes.ball(h=0.05).write(path)
    run_at_the_lowest_limit("solve", path, "--s", 0.5, "--rtol", 0.01)
    run_at_the_lowest_limit("solve", "disk", "--s", 0.5, "--plot", tmp_path / "u.png")


@pytest.mark.mpi
def test_a_solver_refuses_terms_that_do_not_fit_and_goes_on():
    mesh = gofd.shapes.disk(h=0.05)
    with gofd.Solver(mesh, 0.5, max_memory=140 * MB * mesh.comm.size) as solver:
        with pytest.raises(gofd.ResourceError, match="with exterior data, needs about"):
            solver.solve(exterior="x")
        assert solver.solve().report.l2_error < 0.01


@pytest.mark.mpi
def test_integration_is_refused_on_all_ranks():
    mesh = gofd.shapes.ball(h=0.2)
    with pytest.raises(gofd.ResourceError, match="integrating non-smooth data"):
        gofd.solve(mesh, 0.5, f="(x>0.6)*(sin(99*y)>0)", max_memory=145 * MB * mesh.comm.size)


@pytest.mark.slow
def test_the_limit_changes_the_grid_only_with_a_notice():
    # One grid resolves these graded cells, at a spacing below the usual one.
    pytest.importorskip("gmsh")
    mesh = gofd.Mesh(*graded.towards((0, 0), 0.1, 25))

    def report(**limit):
        return gofd.solve(mesh, 0.5, rtol=0.1, max_levels=1, **limit).report

    free = report()
    assert (free.space, free.warnings) == ("mesh", [])
    needed = 1.2 * free.estimated_memory_bytes
    just_enough = report(max_memory=1.001 * needed)
    assert (just_enough.grid_spacing, just_enough.notices) == (free.grid_spacing, free.notices)
    short = report(max_memory=0.97 * needed)
    assert short.grid_spacing > free.grid_spacing
    assert "did not fit in memory" in short.notices[-1]
