"""The estimate of memory, against the peak that a process of its own reaches."""

import json

import numpy as np
import pytest
from launching import run_gofd

from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.errors import ResourceError
from gofd_mpi.lattice.grid import Box, Grid
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.memory import BASELINE_BYTES, Ledger, MemoryLimit
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.budget import Budget
from gofd_mpi.planning.footprint import PLAIN
from gofd_mpi.planning.options import Options


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "h", "ranks"),
    [
        ("disk", 0.005, 1),
        pytest.param("disk", 0.004, 2, marks=pytest.mark.long),
        pytest.param("ball", 0.035, 1, marks=pytest.mark.long),
        pytest.param("ball", 0.03, 2, marks=pytest.mark.long),
    ],
)
def test_the_estimate_is_near_the_measured_peak(shape, h, ranks):
    # The first iterations allocate all that the solve needs, so a loose tolerance is enough.
    run = run_gofd("solve", shape, "--h", h, "--s", 0.5, "--rtol", 0.01, "--json", ranks=ranks)
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    estimate, peak = report["estimated_memory_bytes"], report["peak_memory_bytes"]
    assert peak > 2 * BASELINE_BYTES, "the case is too small to tell the solve from the interpreter"
    # Halving or doubling even the part beyond the baseline falls outside these bounds.
    assert 0.82 < estimate / peak < 1.25


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="PETSc has 64-bit indices")
def test_a_stencil_that_would_wrap_the_indices_is_refused():
    grid = Grid(Box(np.zeros(3), np.full(3, 432.0), np.eye(3)), 1.0)  # It has 8e7 points.

    def admit(ranks, preconditioner):
        options = Options(preconditioner=preconditioner)
        ledger = Ledger(MemoryLimit(np.inf, "no limit"))
        needs = Basis(Riesz(0.5)).needs
        budget = Budget(3, 1000, 200, grid.box.measure, ranks, needs, options, PLAIN, ledger)
        budget.admit(Overlay(grid))

    admit(1, "circulant")
    admit(2, "sparse")
    with pytest.raises(ResourceError, match="32-bit indices in the sparse preconditioner"):
        admit(1, "sparse")
