import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from gofd_mpi.parallel.runtime import MPI, start_petsc

start_petsc(MPI.COMM_WORLD)

# The same examples on every run and every rank.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

#: The tests of layouts, routing and files, whose `mpi` cases get the mark `three_ranks`. So do
#: those with "ranks" in their name.
ON_THREE_RANKS = (
    "tests/api/test_solver.py",
    "tests/discretisation/",
    "tests/io/",
    "tests/lattice/",
    "tests/mesh/",
    "tests/parallel/",
    "tests/problems/test_checkpoints.py",
)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm):
    """A temporary folder that is the same on all ranks."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def public_meshes():
    folder = Path(os.environ.get("GOFD_TEST_MESHES", "absent"))
    if not (folder / "facts.json").exists():
        pytest.skip("GOFD_TEST_MESHES names no folder of public meshes")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_chosen = item.nodeid.startswith(ON_THREE_RANKS) or "ranks" in item.name
        if is_chosen and item.get_closest_marker("mpi"):
            item.add_marker("three_ranks")
    # An idle worker takes tests from the end of another's queue, and would repeat this launch.
    items.sort(key=lambda item: "one_launch" not in item.fixturenames)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Drop the variables that MPI_Init has set, or each worker would take itself for this rank.

    They are missing from os.environ, so only a child can list them.
    """
    command = [sys.executable, "-c", "import os; print(*os.environ)"]
    for name in set(subprocess.check_output(command, text=True).split()) - set(os.environ):
        os.unsetenv(name)


def pytest_configure(config):
    """Keep each worker of pytest-xdist, and the ranks that it starts, on cores of its own.

    A rank that yields its core to another worker waits a whole time slice for each message.
    """
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        shares = min(config.workerinput["workercount"], len(cores))
        index = int(config.workerinput["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, cores[index % shares :: shares])
        # Open MPI 4 and 5 would bind the ranks of every launch to the machine's first cores.
        os.environ.update(
            OMPI_MCA_hwloc_base_binding_policy="none", PRTE_MCA_hwloc_default_binding_policy="none"
        )


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """A test that fails on one rank would leave the others waiting."""
    report = (yield).get_result()
    if report.failed and MPI.COMM_WORLD.size > 1:
        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture()
        heading = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}"
        print(heading, report.longreprtext, sep="\n", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
