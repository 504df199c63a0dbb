"""The errors that a tolerance can control: that of a solution in L², and those of eigenvalues."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from gofd_mpi.discretisation.system import System
from gofd_mpi.estimates.data_error import data_error
from gofd_mpi.estimates.halving import Fields, Halving
from gofd_mpi.estimates.tolerance import Assessment, Attempt, Goal
from gofd_mpi.mesh.combination import fields_on
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import global_max, global_sum
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.steady import SteadyProblem, solve_steady
from gofd_mpi.solvers.eigenvalues import solve_eigenproblem
from gofd_mpi.solvers.linear import Krylov

#: This sets up the system and its solver on a mesh, for the length of a ``with`` block.
SetUp = Callable[[LocalMesh], AbstractContextManager[tuple[System, Krylov]]]

# Errors of opposite signs may cancel in a change, but not in what the coarse mesh cannot hold. The
# change counts as at least these parts of that, fitted by hand to scripts/benchmark_tolerance.py.
_MIN_SHARE_OF_SURPLUS = 0.5
_MIN_SHARE_OF_ENERGY = 1.0

# These are matters of taste.
# A residual may be this part of tol, up to that limit.
_RTOL_SHARE = 0.3
_LOOSEST_RTOL = 3e-5
_DUAL_RTOL = 0.03
_LOCAL_SHARE = 0.2  # So much of the refinement follows the change itself, in place of its causes.


class SolutionGoal(Goal):
    """The relative L² error of the steady problem's solution.

    Much of it arises at corners and spreads from there. A dual solution, whose source is the change
    between the two meshes, weighs each cell's share.
    """

    def __init__(self, set_up: SetUp, problem: SteadyProblem, tol: float) -> None:
        self._set_up = set_up
        self._problem = problem
        # The last solution leaves a residual far above its error, which falls in proportion.
        self._rtol = min(_RTOL_SHARE * tol, _LOOSEST_RTOL)

    def min_order(self, dim: int, s: float) -> float:
        # Next to a point source u is like r^(2s−d).
        return 2 * s - dim / 2 if self._problem.sources else math.inf

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        with self._set_up(mesh) as (system, krylov):
            last = _inherited(mesh, "last")
            start, rtol = (system.unknowns_of(mesh, last), self._rtol) if last else (None, None)
            u, report, found, _ = solve_steady(system, krylov, self._problem, mesh, start, rtol)
        mesh = _bequeath(mesh, "before", last)
        return Attempt([u], report, found), _bequeath(mesh, "last", fields_on(mesh, u.mesh))

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Assessment]:
        mesh = halving.fine
        coarse = _inherited(halving.fine, "last")
        with self._set_up(mesh) as (system, krylov):
            x = system.unknowns_of(mesh, coarse)
            change = system.vector()
            load = system.vector()
            change.axpy(-1, x)
            rtol = self._rtol if system.options.rtol == Options.rtol else None
            u, report, found, source = solve_steady(system, krylov, self._problem, mesh, x, rtol)
            change.axpy(1, x)
            system.mass.mult(change, load)
            krylov.solve(load, x, rtol=_DUAL_RTOL)
            dual = system.function(x, hidden=data_error(system, self._problem.f, source.detail))
        fine = fields_on(mesh, u.mesh)
        z = fields_on(mesh, dual.mesh)

        # The squares of the fields themselves might overflow.
        size = global_max(mesh.comm, abs(u.at_vertices())) or 1.0
        fine, coarse, z, before = (
            {name: x if name == "delta" else x / size for name, x in fields.items()}
            for fields in (fine, coarse, z, _inherited(mesh, "before"))
        )
        unseen, moved = halving.rounding_errors(fine, z)
        hidden = halving.squares({"v": z.pop("hidden")})
        surplus = halving.surplus(fine)
        changes = halving.squares(fine, coarse)
        causes = surplus * halving.surplus(z) * (math.pi / halving.sizes) ** (2 * u.s) + moved
        squares = [halving.squares(fine), changes, surplus**2, causes, hidden]
        norm, change, held, total, rough = global_sum(mesh.comm, [x.sum() for x in squares])
        # The error of the source's integral arises where the source is rough, too.
        unseen += hidden * (1 + min(source.error, 1) ** 2 * norm / (rough or 1))
        shares = (1 - _LOCAL_SHARE) * causes / (total or 1) + _LOCAL_SHARE * changes / (change or 1)
        change = max(change, _MIN_SHARE_OF_SURPLUS**2 * held)
        norm = norm or 1
        progress = None
        if before:
            progress = math.sqrt(global_sum(mesh.comm, halving.squares(fine, before).sum()) / norm)
        assessment = Assessment(shares * math.sqrt(change / norm), unseen / norm, progress)
        return Attempt([u], report, found), assessment


class EigenvalueGoal(Goal):
    """The largest relative error of the lowest `count` eigenvalues, which is one of energy."""

    def __init__(self, set_up: SetUp, count: int) -> None:
        self._set_up = set_up
        self._count = count
        self._coarse_values: list[np.ndarray] = []

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        attempt = self._solve(mesh)
        self._coarse_values.append(np.array(attempt.report.eigenvalues))
        for k, u in enumerate(attempt.functions):
            mesh = _bequeath(mesh, f"mode {k}", fields_on(mesh, u.mesh))
        return attempt, mesh

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Assessment]:
        mesh = halving.fine
        attempt = self._solve(halving.fine)
        values = np.array(attempt.report.eigenvalues)
        *earlier, changes = (abs(coarse / values - 1) for coarse in self._coarse_values[-2:])
        shares = np.zeros(len(halving.sizes))
        change = 0.0
        for u, value, own_change in zip(attempt.functions, values, changes, strict=True):
            fields = fields_on(mesh, u.mesh)
            energies = halving.surplus(fields) ** 2 * (math.pi / halving.sizes) ** (2 * u.s)
            causes = (energies + halving.rounding_errors(fields, fields)[1]) / abs(value)
            total = global_sum(mesh.comm, causes.sum())
            own_change = max(own_change, _MIN_SHARE_OF_ENERGY * total)
            shares = shares + causes / total * own_change**3
            change = max(change, own_change)
        shares *= change / global_sum(mesh.comm, shares.sum())
        return attempt, Assessment(shares, 0 * shares, earlier[0].max() if earlier else None)

    def _solve(self, mesh: LocalMesh) -> Attempt:
        with self._set_up(mesh) as (system, krylov):
            modes = (_inherited(mesh, f"mode {k}") for k in range(self._count))
            guesses = [system.unknowns_of(mesh, mode) for mode in modes if mode]
            return Attempt(*solve_eigenproblem(system, krylov, self._count, guesses))


def _bequeath(mesh: LocalMesh, label: str, fields: Fields) -> LocalMesh:
    """Attach a function's fields under a label, so that refinement carries them along."""
    return mesh.with_fields(**mesh.fields | {f"gofd:{label}:{k}": x for k, x in fields.items()})


def _inherited(mesh: LocalMesh, label: str) -> Fields:
    start = f"gofd:{label}:"
    return {k.removeprefix(start): x for k, x in mesh.fields.items() if k.startswith(start)}
