"""Collect a `Report` from all ranks."""

import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from typing import Any

import mpi4py
import mpi4py_fft
import numpy as np
import scipy

from gofd_mpi.common.messages import Concern
from gofd_mpi.equations.equation import Equation
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.operators.closed_forms import Formula
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.parallel.memory import peak_bytes
from gofd_mpi.parallel.runtime import MPI, PETSc
from gofd_mpi.reports.report import Report
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.version import __version__

host_name = MPI.Get_processor_name

_STAGES = ("setup", "solve", "post")
_PHASES = (
    "plan",
    "distribute",
    "weight",
    "locate",
    "assemble",
    "kernel",
    "correction",
    "preconditioner_setup",
    "operator",
    "preconditioner",
)


@cache
def versions() -> dict[str, str]:
    """Return the versions of this package and of what it runs on."""
    vendor, release = MPI.get_vendor()
    return {
        "gofd_mpi": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "mpi4py": mpi4py.__version__,
        "mpi4py_fft": mpi4py_fft.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }


@collective
class Record:
    """The times and diagnostics of one solve of some `kind`, which end up in its report."""

    def __init__(self, solver: LinearSolver, equation: Equation, kind: str) -> None:
        self.comm = solver.comm
        self._discretisation = solver.discretisation
        self._clock = solver.discretisation.context.clock
        self._preconditioner = solver.preconditioner
        self._equation = equation
        self._kind = kind
        self.diagnostics = (
            *solver.discretisation.diagnostics,
            *solver.stiffness.diagnostics,
            *solver.preconditioner.diagnostics,
        )

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Time a block as the solve, and give a `ConvergenceError` from it a report."""
        for name in ("solve", "post", "operator", "preconditioner"):
            self._clock.seconds[name] = 0
            self._clock.calls[name] = 0
        try:
            with self._clock.stage("solve"):
                yield
        except ConvergenceError as error:
            residuals = [value for value in error.residuals if math.isfinite(value)]
            error.report = self.report(None, residuals, converged=False)
            raise

    def report(
        self,
        function: MeshFunction | None,
        residuals: list[float],
        exact: Formula | None = None,
        **results: Any,
    ) -> Report:
        """Describe the discretisation, this solve and the function that came of it."""
        discretisation = self._discretisation
        space = discretisation.space
        overlay = space.samples.overlay
        comm = self.comm
        clock = self._clock
        with clock.stage("post"):
            if function and exact:
                results["integral"], results["l2_error"] = function.integral_and_distance(exact)
            else:
                results["integral"] = function and function.integral()
                results["l2_error"] = None
        results.setdefault("iterations", max(0, len(residuals) - 1))
        mesh = discretisation.input_mesh
        options = discretisation.options
        grid = overlay.grid
        own = {"mesh": mesh.history.seconds} | {name: clock.seconds[name] for name in _STAGES}
        own["total"] = sum(own.values())
        own["per_operator_apply"] = clock.seconds["operator"] / max(1, clock.calls["operator"])
        counts = {
            "cells": len(space.mesh.local.cells),
            "unknowns": space.owned,
            "grid_points": sum(block.window.size for block in space.samples.blocks),
            "samples": space.samples.count,
            "memory": peak_bytes(),
        }
        largest = _largest(comm, counts)
        means = global_sum(comm, list(counts.values())) / comm.size
        sent = discretisation.grid_operator.bytes_sent + self._preconditioner.bytes_sent
        ledger = discretisation.budget.ledger
        estimate = {"peak": ledger.limit.baseline + ledger.peak}
        notices = [d.text for d in self.diagnostics if d.concern is Concern.NOTICE]
        return Report(
            problem=self._kind,
            dim=mesh.dim,
            ranks=comm.size,
            vertices=mesh.num_vertices,
            cells=mesh.num_cells,
            measure=mesh.measure,
            unknowns=space.size,
            basis=options.basis,
            space=space.name,
            space_reason=discretisation.space_reason,
            kernel=options.kernel,
            kernel_points=options.make_kernel().points_for(grid.shape),
            preconditioner=options.preconditioner,
            grid_shape=list(grid.shape),
            grid_spacing=grid.spacing,
            levels=len(overlay.levels),
            grid_points=overlay.points,
            decomposition=discretisation.decomposition.name,
            residuals=residuals,
            notices=[*mesh.history.notices, *notices],
            warnings=[d.text for d in self.diagnostics if d.concern is not Concern.NOTICE],
            options=asdict(options) | self._equation.options() | results.pop("options", {}),
            peak_memory_bytes=int(largest["memory"]),
            estimated_memory_bytes=int(_largest(comm, estimate)["peak"]),
            bytes_sent_per_iteration=int(_largest(comm, {"sent": sent})["sent"]),
            imbalance={k: float(largest[k] / mean) for k, mean in zip(counts, means, strict=True)},
            seconds=_largest(comm, own),
            phases=_largest(comm, {name: clock.seconds[name] for name in _PHASES}),
            versions=dict(versions()),
            hosts=sorted(set(comm.allgather(host_name()))),
            **self._equation.operator.identity(),
            **results,
        )


def _largest(comm: MPI.Comm, values: dict[str, Any]) -> dict[str, float]:
    largest = global_max(comm, np.array([list(values.values())], float))
    return dict(zip(values, largest.tolist(), strict=True))
