"""The errors that a tolerance can control: that of a solution in L², and those of eigenvalues."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from gofd_mpi.data.base import Data
from gofd_mpi.discretisation.transfer import function_of, set_unknowns
from gofd_mpi.equations.equation import Equation
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.hidden import Hidden, hidden_in_eigenvalues, hidden_in_solution
from gofd_mpi.estimates.slivers import sliver_errors
from gofd_mpi.estimates.tolerance import Assessment, Attempt, Goal
from gofd_mpi.mesh.combination import redistributed
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.parallel.collective import global_max, global_sum
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.footprint import Footprint
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.footprints import footprint_of_modes
from gofd_mpi.problems.modes import solve_modes
from gofd_mpi.problems.steady import solve_steady
from gofd_mpi.solvers.linear import LinearSolver

#: This sets up an equation's linear solver on a mesh, for the length of a ``with`` block.
SetUp = Callable[[LocalMesh, Equation, Footprint], AbstractContextManager[LinearSolver]]

# Errors of opposite signs may cancel in u_h − u_H, but not in the surplus u_h − I_H u_h. The change
# counts as at least these fractions of that, fitted by hand to scripts/benchmark_tolerance.py.
_MIN_SHARE_OF_SURPLUS = 0.5
_MIN_SHARE_OF_ENERGY = 1.0

# A round's residual may be this fraction of tol, up to a limit. Looser solves would show in the
# estimate, and tighter ones waste iterations.
_RTOL_SHARE = 0.3
_LOOSEST_RTOL = 3e-5
_DUAL_RTOL = 0.03  # The dual solution only weighs the cells, so two digits suffice.
# This fraction of the indicator is the local change itself, in place of its causes. Without it,
# cells on which u or z happens to be linear would never be refined.
_LOCAL_SHARE = 0.2

# A round also holds the coarse mesh, the last result, and the functions that its mesh inherits.
# These bytes are fitted like those of `problems.footprints`.
_ROUND = Footprint(per_sample=8, per_unknown=150, per_cell=30)
_PER_MODE = 80


class SolutionGoal(Goal):
    """The relative L² error of the steady problem's solution.

    Much of it arises at corners and spreads from there. So the indicator is dual-weighted and
    hierarchical: η_K = m(π / h_K) ‖u − I_H u‖_K ‖z − I_H z‖_K, where m is the operator's symbol and
    z solves the linear problem with the source u_h − u_H.
    """

    def __init__(self, set_up: SetUp, equation: Equation, guess: Data | None, tol: float) -> None:
        self.equation = equation
        self._set_up = set_up
        self._guess = guess
        self._last = _Inheritance("last")
        self._before = _Inheritance("before")
        # The last solution leaves a residual far above its error, which falls in proportion.
        self._rtol = min(_RTOL_SHARE * tol, _LOOSEST_RTOL)

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        last = self._last.on(mesh)
        guess = self._guess and self._guess.on(mesh)
        with self._set_up(mesh, self.equation, _ROUND) as solver:
            start = _unknowns_of(solver, last) if last else None
            rtol = self._rtol if last else None
            u, report, found, *_ = solve_steady(solver, self.equation.on(mesh), guess, start, rtol)
        if last:
            mesh = self._before.attach(last, mesh)
        return Attempt([u], report, found), self._last.attach(redistributed(u, mesh), mesh)

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Assessment]:
        mesh = halving.fine
        comm = mesh.comm
        coarse = self._last.on(mesh)
        assert coarse
        with self._set_up(mesh, self.equation, _ROUND) as solver:
            discretisation = solver.discretisation
            space = discretisation.space
            x = _unknowns_of(solver, coarse)
            difference = discretisation.vector()
            load = discretisation.vector()
            difference.axpy(-1, x)
            rtol = self._rtol if discretisation.options.rtol == Options.rtol else None
            steady = solve_steady(solver, self.equation.on(mesh), self._guess, x, rtol)
            u, report, found, *_ = steady
            difference.axpy(1, x)
            discretisation.mass.mult(difference, load)
            solver.recovering(lambda linear: linear.solve(load, x, rtol=_DUAL_RTOL))
            dual = function_of(space, space.vertex_values(x))
            hidden = hidden_in_solution(solver, self.equation.on(mesh), steady)

        # The squares of the functions themselves might overflow.
        size = global_max(comm, abs(u.at_vertices())) or 1.0
        fine = redistributed(u, mesh).divided_by(size)
        z = redistributed(dual, mesh).divided_by(size)
        from_data = hidden.by_cell(mesh)
        changes = halving.squares(fine, coarse.divided_by(size))
        unseen, moved = sliver_errors(halving, fine, z)
        surplus = halving.surplus(fine)
        causes = halving.rates() * surplus * halving.surplus(z) + moved
        squares = [halving.squares(fine), changes, surplus**2, causes, from_data]
        norm, change, held, total, rough = global_sum(comm, [x.sum() for x in squares])
        unseen += from_data * rough * norm
        shares = (1 - _LOCAL_SHARE) * causes / (total or 1) + _LOCAL_SHARE * changes / (change or 1)
        change = max(change, _MIN_SHARE_OF_SURPLUS**2 * held)
        norm = norm or 1
        progress = None
        before = self._before.on(mesh)
        if before:
            since_before = halving.squares(fine, before.divided_by(size))
            progress = math.sqrt(global_sum(comm, since_before.sum()) / norm)
        assessment = Assessment(shares * math.sqrt(change / norm), unseen / norm, progress)
        return Attempt([u], report, found), assessment


class EigenvalueGoal(Goal):
    """The largest relative error of the lowest `count` eigenvalues, which is one of energy."""

    def __init__(self, set_up: SetUp, equation: Equation, count: int) -> None:
        self.equation = equation
        self._set_up = set_up
        self._modes = [_Inheritance(f"mode {k}") for k in range(count)]
        self._coarse_values: list[np.ndarray] = []

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        attempt, _ = self._solve(mesh)
        self._coarse_values.append(np.array(attempt.report.eigenvalues))
        for mode, u in zip(self._modes, attempt.functions, strict=True):
            mesh = mode.attach(redistributed(u, mesh), mesh)
        return attempt, mesh

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Assessment]:
        mesh = halving.fine
        attempt, hidden = self._solve(mesh, is_fine=True)
        values = np.array(attempt.report.eigenvalues)
        *earlier, changes = (abs(coarse / values - 1) for coarse in self._coarse_values[-2:])
        shares = np.zeros(len(halving.sizes))
        change = 0.0
        for mode, value, own_change in zip(attempt.functions, values, changes, strict=True):
            u = redistributed(mode, mesh)
            energies = halving.rates() * halving.surplus(u) ** 2
            causes = (energies + sliver_errors(halving, u, u)[1]) / abs(value)
            total = global_sum(mesh.comm, causes.sum())
            own_change = max(own_change, _MIN_SHARE_OF_ENERGY * total)
            shares = shares + causes / total * own_change**3
            change = max(change, own_change)
        shares *= change / global_sum(mesh.comm, shares.sum())
        from_data = hidden.by_cell(mesh)
        unseen = from_data * global_sum(mesh.comm, from_data.sum())
        return attempt, Assessment(shares, unseen, earlier[0].max() if earlier else None)

    def _solve(self, mesh: LocalMesh, *, is_fine: bool = False) -> tuple[Attempt, Hidden]:
        count = len(self._modes)
        footprint = _ROUND + footprint_of_modes(count) + Footprint(per_unknown=_PER_MODE * count)
        with self._set_up(mesh, self.equation, footprint) as solver:
            inherited = [mode.on(mesh) for mode in self._modes]
            guesses = [_unknowns_of(solver, u) for u in inherited if u]
            modes = solve_modes(solver, self.equation, count, guesses)
            hidden = hidden_in_eigenvalues(solver, modes) if is_fine else Hidden()
        return Attempt(modes.functions, modes.report, modes.diagnostics), hidden


class _Inheritance:
    """A function that a mesh carries through refinement, as fields with a common label."""

    def __init__(self, label: str) -> None:
        self._prefix = f"gofd:{label}:"
        self._weight: Weight | None = None

    def attach(self, u: MeshFunction, mesh: LocalMesh) -> LocalMesh:
        """Return the mesh with a function that is distributed like it."""
        self._weight = u.weight
        labelled = {self._prefix + name: x for name, x in u.mesh.fields.items()}
        return mesh.with_fields(**mesh.fields | labelled)

    def on(self, mesh: LocalMesh) -> MeshFunction | None:
        """Return the function on that mesh or a refinement, if one has been attached."""
        if self._weight is None:
            return None
        fields = {
            name.removeprefix(self._prefix): x
            for name, x in mesh.fields.items()
            if name.startswith(self._prefix)
        }
        return MeshFunction(mesh.with_fields(**fields), self._weight)


def _unknowns_of(solver: LinearSolver, u: MeshFunction) -> PETSc.Vec:
    return set_unknowns(solver.discretisation.space, u, solver.discretisation.vector())
