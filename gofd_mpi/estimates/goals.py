"""The errors that a tolerance can control: that of a solution in L², and those of eigenvalues."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from gofd_mpi.data.base import Data
from gofd_mpi.discretisation.transfer import function_of, set_unknowns
from gofd_mpi.equations.equation import Equation
from gofd_mpi.estimates.estimate import Estimate, Floor, Part
from gofd_mpi.estimates.extrapolation import Extrapolation
from gofd_mpi.estimates.gaps import Gaps
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.hidden import hidden_in_eigenvalues, hidden_in_solution
from gofd_mpi.estimates.one_grid import doubt_of_grid, grid_part_of_mode, grid_part_of_solution
from gofd_mpi.estimates.tolerance import Attempt, Goal
from gofd_mpi.mesh.combination import redistributed
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.footprint import Footprint
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.footprints import footprint_of_modes
from gofd_mpi.problems.modes import Modes, solve_modes
from gofd_mpi.problems.steady import solve_steady
from gofd_mpi.solvers.linear import LinearSolver

#: This sets up an equation's linear solver on a mesh, for the length of a ``with`` block.
SetUp = Callable[[LocalMesh, Equation, Footprint], AbstractContextManager[LinearSolver]]

# A round's residual may be this fraction of tol, up to a limit. Looser solves would show in the
# estimate, and tighter ones waste iterations.
_RTOL_SHARE = 0.1
_LOOSEST_RTOL = 3e-5
_DUAL_RTOL = 0.03  # The dual solution only weighs the cells, so two digits suffice.

# A round also holds the coarse mesh, the last result, and the functions that its mesh inherits.
# These bytes are fitted like those of `problems.footprints`.
_ROUND = Footprint(per_sample=8, per_unknown=150, per_cell=30)
_PER_MODE = 80


class SolutionGoal(Goal):
    """The relative L² error of the steady problem's solution."""

    def __init__(self, set_up: SetUp, equation: Equation, guess: Data | None, tol: float) -> None:
        self.equation = equation
        self._set_up = set_up
        self._guess = guess
        self._last = _Inheritance("last")
        self._doubt = 1.0
        # The last solution leaves a residual far above its error, which falls in proportion.
        self._rtol = min(_RTOL_SHARE * tol, _LOOSEST_RTOL)

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        last = self._last.on(mesh)
        guess = self._guess and self._guess.on(mesh)
        with self._set_up(mesh, self.equation, _ROUND) as solver:
            start = _unknowns_of(solver, last) if last else None
            rtol = self._rtol if last else None
            u, report, found, *_ = solve_steady(solver, self.equation.on(mesh), guess, start, rtol)
        self._doubt = doubt_of_grid(mesh, report)
        return Attempt([u], report, found), self._last.attach(redistributed(u, mesh), mesh)

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Estimate]:
        mesh = halving.fine
        comm = mesh.comm
        coarse = self._last.on(mesh)
        on_coarse = self._last.on(halving.coarse)
        assert coarse and on_coarse
        gaps = Gaps(halving)
        with self._set_up(mesh, self.equation, _ROUND) as solver:
            discretisation = solver.discretisation
            x = _unknowns_of(solver, coarse)
            difference = discretisation.vector()
            difference.axpy(-1, x)
            rtol = self._rtol if discretisation.options.rtol == Options.rtol else None
            steady = solve_steady(solver, self.equation.on(mesh), self._guess, x, rtol)
            u, report, found, *_ = steady
            difference.axpy(1, x)
            fine = redistributed(u, mesh)
            size = halving.norm(fine) or 1.0
            fine = fine.divided_by(size)
            x.scale(1 / size)
            difference.scale(1 / size)
            source_norm = _norm_of_image(solver, x)
            # With exterior data, x leaves out the lift, and may be 0 though u is not.
            if self.equation.exterior or not source_norm:
                source_norm = max(source_norm, discretisation.min_eigenvalue)
            z = redistributed(_response(solver, difference), mesh)
            hidden = hidden_in_solution(solver, steady)
            at_gaps = [_gap_part(gaps, solver, fine)] if gaps else []

        extrapolation = Extrapolation(halving, self.equation, fine, on_coarse.divided_by(size))
        coarse = coarse.divided_by(size)
        local, spread, slivers, floor = extrapolation.of_solution(coarse, z, source_norm)
        from_data = Part(hidden.by_cell(mesh), np.maximum(extrapolation.contractions, 1 / 2))
        from_grid = grid_part_of_solution(halving, fine, report)
        floors = [floor, Floor(hidden.floor, hidden.cause)]
        orthogonal = [local, slivers, from_grid]
        coherent = [Part.sum([spread], self._doubt), *at_gaps]
        estimate = Estimate.of(comm, orthogonal, coherent, from_data, floors)
        return Attempt([u], report, found), estimate


class EigenvalueGoal(Goal):
    """The largest relative error of the lowest `count` eigenvalues, which is one of energy."""

    def __init__(self, set_up: SetUp, equation: Equation, count: int) -> None:
        self.equation = equation
        self._set_up = set_up
        self._modes = [_Inheritance(f"mode {k}") for k in range(count)]
        self._coarse_values = np.empty(0)
        self._doubt = 1.0

    def solve_coarse(self, mesh: LocalMesh) -> tuple[Attempt, LocalMesh]:
        with self._solving(mesh) as (_, modes):
            self._coarse_values = np.array(modes.report.eigenvalues)
        self._doubt = doubt_of_grid(mesh, modes.report)
        for mode, u in zip(self._modes, modes.functions, strict=True):
            mesh = mode.attach(redistributed(u, mesh), mesh)
        return Attempt(modes.functions, modes.report, modes.diagnostics), mesh

    def solve_fine(self, halving: Halving) -> tuple[Attempt, Estimate]:
        mesh = halving.fine
        comm = mesh.comm
        gaps = Gaps(halving)
        with self._solving(mesh) as (solver, modes):
            hidden = hidden_in_eigenvalues(solver, modes)
            values = np.array(modes.report.eigenvalues)
            functions = [redistributed(u, mesh) for u in modes.functions]
            at_gaps = [
                [_gap_part_of_mode(gaps, solver, u, value)] if gaps else []
                for u, value in zip(functions, values, strict=True)
            ]
        from_data = Part(hidden.by_cell(mesh), 1 / 2)
        estimates = []
        for k, (u, value) in enumerate(zip(functions, values, strict=True)):
            coarse = self._modes[k].on(halving.coarse)
            assert coarse
            extrapolation = Extrapolation(halving, self.equation, u, coarse)
            seen, floor = extrapolation.of_eigenvalue(self._coarse_values[k], value)
            from_grid = grid_part_of_mode(halving, u, modes.report, value)
            coherent = [Part.sum([seen], self._doubt), *at_gaps[k]]
            estimates.append(Estimate.of(comm, [from_grid], coherent, from_data, [floor]))
        attempt = Attempt(modes.functions, modes.report, modes.diagnostics)
        return attempt, Estimate.largest(comm, estimates)

    @contextmanager
    def _solving(self, mesh: LocalMesh) -> Iterator[tuple[LinearSolver, Modes]]:
        count = len(self._modes)
        footprint = _ROUND + footprint_of_modes(count) + Footprint(per_unknown=_PER_MODE * count)
        with self._set_up(mesh, self.equation, footprint) as solver:
            inherited = [mode.on(mesh) for mode in self._modes]
            guesses = [_unknowns_of(solver, u) for u in inherited if u]
            yield solver, solve_modes(solver, self.equation, count, guesses)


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


def _response(solver: LinearSolver, source: PETSc.Vec) -> MeshFunction:
    """Return roughly the linear problem's solution, for the source that has these unknowns."""
    discretisation = solver.discretisation
    load = discretisation.vector()
    discretisation.mass.mult(source, load)
    solver.recovering(lambda linear: linear.solve(load, source, rtol=_DUAL_RTOL))
    return function_of(discretisation.space, discretisation.space.vertex_values(source))


def _norm_of_image(solver: LinearSolver, x: PETSc.Vec) -> float:
    """Return about ‖(A + c) u‖ in L², given the unknowns of a u of norm 1."""
    discretisation = solver.discretisation
    load = discretisation.vector()
    image = discretisation.vector()
    solver.stiffness.apply(x, load)
    discretisation.space.solve_gram(load, image)
    return abs(load.dot(image)) ** 0.5


def _gap_part(gaps: Gaps, solver: LinearSolver, u: MeshFunction) -> Part:
    """Return the L² error that gaps leave in a solution of norm 1."""
    overlay = solver.discretisation.samples.overlay
    source = gaps.source(u, overlay)
    error = redistributed(_response(solver, _unknowns_of(solver, source)), u.mesh)
    return gaps.part(error.l2_distance(), source, error, overlay)


def _gap_part_of_mode(gaps: Gaps, solver: LinearSolver, u: MeshFunction, value: float) -> Part:
    """Return the relative error that gaps leave in the eigenvalue of a mode of norm 1."""
    overlay = solver.discretisation.samples.overlay
    source = gaps.source(u, overlay)
    load = solver.discretisation.vector()
    solver.discretisation.mass.mult(_unknowns_of(solver, source), load)
    error = abs(load.dot(_unknowns_of(solver, u)) / value)
    return gaps.part(error, source, u, overlay)
