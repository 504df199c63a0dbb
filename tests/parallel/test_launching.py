"""Whole programs under mpirun, each under a time-out."""

import json
import os

import numpy as np
import pytest
from launching import ROOT, run_gofd, run_python

from gofd_mpi import InstallationError, ResourceError
from gofd_mpi.parallel import launch
from gofd_mpi.parallel.launch import require_fitting_launcher, require_one_mpi
from gofd_mpi.parallel.routing import gather_rows
from gofd_mpi.parallel.runtime import MPI

CASES = """
import json
import numpy as np
import gofd_mpi as gofd
from meshes import rectangle

strip = gofd.Mesh(*rectangle(np.linspace(0, 1, 41), [0, 0.01]))
triangle = gofd.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
cases = {
    "interval": (gofd.shapes.interval(0.05), {}),
    "disk": (gofd.shapes.disk(0.07), {"refine": 1}),
    "ball": (gofd.shapes.ball(0.2), {}),
    "linear cube": (gofd.shapes.cube(0.25), {"basis": "linear", "kernel": "fft"}),
    "grid space": (gofd.shapes.lshape(0.05), {"spacing": 0.06, "c": "50*r^2"}),
    "exterior": (gofd.shapes.disk(0.2), {"exterior": "1/(1 + r^2)"}),
    "strip": (strip, {}),
    "one cell": (triangle, {}),
    "three planes": (triangle, {"basis": "linear", "spacing": 0.26}),
}
results = {}
for name, (mesh, options) in cases.items():
    u = gofd.solve(mesh, 0.75, "1 + x", **options)
    points = np.random.default_rng(0).random((30, mesh.dim)) * [0.6, 0.01, 0.5][: mesh.dim]
    points *= -1 if name == "grid space" else 1
    results[name] = [u.report.iterations, u.report.unknowns, u.integral(), *u(points)]
if mesh.comm.rank == 0:
    print(json.dumps(results))
"""


def results_on(ranks):
    run = run_python("-c", CASES, ranks=ranks, cwd=ROOT / "tests", timeout=240)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.fixture(scope="module")
def serial_results():
    return results_on(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks", [pytest.param(2, marks=pytest.mark.long), 3, pytest.param(5, marks=pytest.mark.long)]
)
def test_any_number_of_ranks_gives_the_one_rank_answer(serial_results, ranks):
    for name, (iterations, unknowns, *values) in results_on(ranks).items():
        serial_iterations, serial_unknowns, *expected = serial_results[name]
        assert abs(iterations - serial_iterations) <= 1, name
        assert unknowns == serial_unknowns, name
        assert min(expected[0], max(expected[1:])) > 0, name
        assert np.allclose(values, expected, rtol=1e-7, atol=1e-7 * max(expected[1:])), name


PROLOGUE = """
import gofd_mpi as gofd
from gofd_mpi.lattice.convolution import Convolution as C
from gofd_mpi.discretisation.mesh_space import MeshSpace
mesh = gofd.shapes.disk()
def fail_on_rank_1(kind, otherwise):
    def function(*arguments):
        if mesh.comm.rank == 1:
            raise kind("the " + "cause")
        return otherwise(*arguments)
    return function
"""

FAILURES = {
    "callback": "gofd.solve(mesh, 0.5, fail_on_rank_1(KeyError, lambda x: 1))",
    "transform": "C._filter_modes = fail_on_rank_1(MemoryError, C._filter_modes)"
    "\ngofd.solve(mesh, 0.5, basis='linear')",
    "shell": "MeshSpace._multiply = fail_on_rank_1(MemoryError, MeshSpace._multiply)"
    "\ngofd.solve(mesh, 0.5)",
    "user's own code": "with gofd.Solver(mesh, 0.5) as solver:"
    "\n fail_on_rank_1(OSError, print)(); solver.solve()",
}


@pytest.mark.slow
@pytest.mark.parametrize("place", FAILURES)
def test_a_failure_on_one_rank_ends_all_with_its_cause_printed_once(place):
    run = run_python("-c", PROLOGUE + FAILURES[place], ranks=3, timeout=40)
    assert run.returncode == 1
    assert run.stderr.count("the cause") == 1, run.stderr


@pytest.mark.slow
def test_a_missing_file_ends_all_ranks_with_one_message():
    run = run_gofd("solve", "absent.msh", "--s", 0.5, ranks=3, timeout=40)
    assert run.returncode == 2
    assert run.stderr.count("absent.msh") == 1
    assert "Traceback" not in run.stderr


DROPPED = """
import gc
import gofd_mpi as gofd
from gofd_mpi.parallel.memory import peak_bytes
mesh = gofd.shapes.interval(0.5)
gc.disable() if mesh.comm.rank else None
def free_handle():
    handle = (copy := mesh.comm.Dup()).py2f()
    copy.Free()
    return handle
for count in range(3000):
    gofd.Solver(mesh, 0.5, basis="linear")
    if count == 500:
        before, first_free = peak_bytes(), free_handle()
assert free_handle() == first_free, "communicators leak"
assert peak_bytes() - before < 4e6, peak_bytes() - before
"""


@pytest.mark.long
def test_thousands_of_dropped_solvers_leak_nothing():
    run = run_python("-c", DROPPED, ranks=2, timeout=400)
    assert run.returncode == 0, run.stderr


def test_srun_with_the_wrong_interface_stops():
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
    run = run_gofd("solve", "disk", "--s", 0.5, env=step, timeout=40)
    assert run.returncode == 1
    assert "srun --mpi=" in run.stderr


@pytest.mark.parametrize(
    ("environment", "fits"),
    [
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, True),
        ({"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "1"}, True),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "4711"}, True),
        ({"SLURM_STEP_NUM_TASKS": "8", "OMPI_COMM_WORLD_SIZE": "1"}, True),
        ({"SLURM_STEP_NUM_TASKS": "8", "GOFD_INDEPENDENT_TASKS": "1"}, True),
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "3"}, False),
        ({"PMI_SIZE": "2"}, False),
    ],
    ids=str,
)
def test_a_serial_run_is_told_from_a_broken_launch(environment, fits):
    try:
        require_fitting_launcher(1, environment)
    except InstallationError:
        assert not fits
    else:
        assert fits


def test_only_open_mpi_is_judged_before_it_starts(monkeypatch):
    for name, value in {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}.items():
        monkeypatch.setenv(name, value)
    for name in ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK"):
        monkeypatch.delenv(name, raising=False)
    assert launch._is_open_mpi() == (MPI.get_vendor()[0] == "Open MPI")
    monkeypatch.setattr(launch, "_is_open_mpi", lambda: False)
    launch.require_startable()
    monkeypatch.setattr(launch, "_is_open_mpi", lambda: True)
    with pytest.raises(InstallationError, match="rank 0 of 1"):
        launch.require_startable()
    monkeypatch.setenv("I_MPI_PMI_LIBRARY", "/usr/lib/libpmi.so")
    assert launch.launcher_rank() == 3


@pytest.mark.mpi
def test_more_rows_than_mpi_can_count_are_not_gathered(comm):
    rows = np.broadcast_to(np.int8(0), -(-(2**31) // comm.size))
    with pytest.raises(ResourceError, match="cannot be gathered"):
        gather_rows(comm, rows)


def test_an_output_that_cannot_be_gathered_is_refused_before_the_solve(tmp_path):
    run = run_gofd("solve", "cube", "--s", 0.5, "--refine", 6, "-o", tmp_path / "u.vtu")
    assert run.returncode == 2 and "u.vtu cannot be gathered" in run.stderr


def test_two_mpi_libraries_are_diagnosed(tmp_path):
    maps = tmp_path / "maps"
    line = "7f00-7f10 r-xp 0 08:01 1 {}\n"
    names = ["/lib/libmpi.so.40.30.4", "/lib/libmpi.so.40.30.4", "/lib/libmpi_mpifh.so.40"]
    maps.write_text("".join(map(line.format, names)))
    require_one_mpi(maps)
    maps.write_text("".join(map(line.format, [*names, "/opt/lib/libmpich.so.12"])))
    with pytest.raises(InstallationError, match=r"different MPIs.*libmpich.*Rebuild"):
        require_one_mpi(maps)


def without(*modules):
    hidden = "".join(f"sys.modules[{name!r}] = None; " for name in modules)
    return f"import sys; {hidden}from gofd_mpi.cli import main; sys.exit(main())"


@pytest.mark.slow
@pytest.mark.parametrize("module", ["petsc4py", "mpi4py", "mpi4py_fft"])
def test_a_missing_dependency_is_named_with_its_remedy(module):
    run = run_python("-c", without(module), "solve", "disk", "--s", 0.5, timeout=40)
    assert run.returncode == 1
    assert module in run.stderr
    assert "pip install mpi4py" in run.stderr
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["heat", "--help"]], ids=str)
def test_help_needs_no_mpi(arguments):
    run = run_python("-c", without("mpi4py", "petsc4py", "numpy"), *arguments, timeout=40)
    assert run.returncode == 0
    assert "gofd" in run.stdout


IMPORTING = """
import os
os.environ.pop("OMP_NUM_THREADS", None)
import numpy, gofd_mpi, threadpoolctl
gofd_mpi.Mesh
from petsc4py import PETSc
print(PETSc.Options().getAll(), {pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""


def test_importing_leaves_the_command_line_alone_and_limits_blas():
    assert run_python("-c", IMPORTING, "-ksp_type", "gmres").stdout.split() == ["{}", "{1}"]


@pytest.mark.parametrize(
    ("environment", "has_fabric", "names"),
    [
        ({}, True, {"pml", "btl", "ess_singleton_isolated"}),
        ({"COMM_WORLD_SIZE": "4", "COMM_WORLD_LOCAL_SIZE": "4"}, False, {"mtl"}),
        ({"COMM_WORLD_SIZE": "4", "COMM_WORLD_LOCAL_SIZE": "4"}, True, set()),
        ({"COMM_WORLD_SIZE": "4", "COMM_WORLD_LOCAL_SIZE": "2"}, False, set()),
        ({"COMM_WORLD_SIZE": "4", "COMM_WORLD_LOCAL_SIZE": "4", "MCA_pml": "cm"}, False, set()),
        ({"MCA_btl": "tcp,self"}, False, set()),
    ],
)
def test_open_mpi_is_only_spared_networks_that_cannot_serve(
    environment, has_fabric, names, tmp_path
):
    if has_fabric:
        (tmp_path / "mlx5_0").mkdir()
    environment = {f"OMPI_{name}": value for name, value in environment.items()}
    settings = launch.quick_start_settings(environment, tmp_path)
    assert set(settings) == {f"OMPI_MCA_{name}" for name in names}


def test_other_launchers_keep_open_mpis_defaults(tmp_path):
    for name in ("SLURM_PROCID", "PMI_RANK", "PMIX_RANK"):
        assert not launch.quick_start_settings({name: "0"}, tmp_path)


def test_children_do_not_inherit_the_quick_start(monkeypatch):
    monkeypatch.setattr(launch, "_start_settings", {"GOFD_TRIAL": "1"})
    with launch.starting_mpi():
        assert os.environ["GOFD_TRIAL"] == "1"
    assert "GOFD_TRIAL" not in os.environ
