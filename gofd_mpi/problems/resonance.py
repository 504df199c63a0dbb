"""The checks on a negative potential: that the mesh holds its waves, and that none is resonant."""

import math
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.common.rows import scramble
from gofd_mpi.discretisation.transfer import function_of
from gofd_mpi.equations.adequacy import eigenvalue_error, unresolved, worst_place
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_max
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver
from gofd_mpi.solvers.preconditioners.base import Preconditioner

# An eigenvalue gets a warning if it lies within this relative distance of 0, or if its own error is
# the second fraction of that distance, which is then about the error of u.
_CLOSE = 0.02
_MAX_AMPLIFIED = 0.1
# The steps of inverse iteration, and their linear tolerance. An eigenvalue close enough to matter
# converges in very few.
_STEPS = 3
_RTOL = 0.02
# A wave needs this many cells. With fewer, linear elements have its length wrong by over 5%, and
# `eigenvalue_error` no longer tells how far off u is.
_MIN_CELLS_PER_WAVE = 5


class _Resonance(NamedTuple):
    """The eigenvalue nearest to 0, with its distance and error over the ∫ φ A φ of its mode φ."""

    value: float
    distance: float
    error: float

    def matters(self, share: float = 1.0) -> bool:
        """Return whether it spoils a u of which the mode makes up this share."""
        return self.distance <= share * max(_CLOSE, self.error / _MAX_AMPLIFIED)

    def warning(self, subject: str) -> Diagnostic:
        text = f"{subject} is so close to minus an eigenvalue that the operator is all but singular"
        text += ", so u may be far off"
        if self.distance:
            text = (
                f"{subject} is close to minus an eigenvalue: (−Δ)^s + {subject} has one of about "
                f"{self.value:.2g}, which amplifies the mesh's error {1 / self.distance:,.0f} "
                f"times. Change {subject}, or check u on a finer mesh ({option('refine')})"
            )
        return Diagnostic(Concern.ACCURACY, text)


@collective
def resonance_diagnostics(solver: LinearSolver) -> tuple[Diagnostic, ...]:
    """Say that MINRES was used, and warn if the solver's matrix has an eigenvalue close to 0."""
    if solver.is_definite:
        return ()
    notice = Diagnostic(Concern.NOTICE, "c may make the operator indefinite, so MINRES was used.")
    too_short = _wave_warnings(solver.stiffness, "c")
    if too_short:
        return notice, *too_short
    with Resources() as resources:
        resonance = _nearest_mode(solver, resources.keep(solver.discretisation.space.vector()))
    return (notice, resonance.warning("c")) if resonance.matters() else (notice,)


@collective
def linearised_resonance(
    discrete: DiscreteEquation,
    preconditioner: Preconditioner,
    x: PETSc.Vec,
    is_fixed: np.ndarray | None,
) -> tuple[Diagnostic, ...]:
    """Warn likewise of the Jacobian at the solution x, with any contact set held fixed.

    Only a mode that is part of u counts, since a soliton's shift, for one, is all but free.
    """
    jacobian = discrete.jacobian(x)
    subject = "c + ∂N/∂u" if discrete.nonlinearity else "c"
    largest = x.norm(PETSc.NormType.INFINITY)
    if largest == 0 or jacobian.is_definite():
        return ()
    too_short = _wave_warnings(jacobian, subject)
    if too_short and is_fixed is None:
        return too_short
    with LinearSolver(jacobian, preconditioner) as solver:
        solver.set_operator(jacobian, is_fixed=is_fixed)
        mode, load, scaled = (solver.keep(x.duplicate()) for _ in range(3))
        resonance = _nearest_mode(solver, mode, is_fixed)
        scaled.array[:] = x.array_r / largest
        jacobian.discretisation.mass.mult(scaled, load)
        share = abs(mode.dot(load)) / math.sqrt(scaled.dot(load)) if resonance.distance else 1.0
    return (resonance.warning(subject),) if resonance.matters(share) else ()


def _wave_warnings(stiffness: Stiffness, subject: str) -> tuple[Diagnostic, ...]:
    """Warn where the potential q makes waves, with the symbol m(k) = −q, that are too short."""
    discretisation = stiffness.discretisation
    samples = discretisation.samples
    mesh = samples.mesh
    cell_sizes = (math.factorial(mesh.dim) * mesh.local.cell_measures) ** (1 / mesh.dim)
    sizes = np.maximum(samples.hats @ mesh.mean_around_vertices(cell_sizes), samples.spacing)
    shortest = _MIN_CELLS_PER_WAVE * sizes
    excess = -stiffness.potential / discretisation.operator.rate(shortest / (2 * math.pi))
    if global_max(mesh.comm, excess) <= 1:
        return ()
    place = worst_place(mesh.comm, excess, samples.positions())
    what = f"the waves that {subject} makes near ({place}), so u may be far off"
    return unresolved(what, discretisation)


def _nearest_mode(
    solver: LinearSolver, x: PETSc.Vec, is_fixed: np.ndarray | None = None
) -> _Resonance:
    """Find the eigenvalue nearest to 0 by inverse iteration, and set x to its mode of norm 1."""
    discretisation = solver.discretisation
    space = discretisation.space
    x.array[:] = scramble(space.keys().astype(np.uint64)) / 2.0**64 - 0.5
    with Resources() as resources:
        load = resources.keep(x.duplicate())
        discretisation.mass.mult(x, load)
        # Noise holds little of any one mode, and the first solve must not overlook that.
        for rtol in (_RTOL / math.sqrt(space.size), *[_RTOL] * (_STEPS - 1)):
            if is_fixed is not None:
                load.array[is_fixed] = 0
            try:
                solver.solve(load, x, rtol=rtol)
            except ConvergenceError:
                return _Resonance(0.0, 0.0, 0.0)
            sign = x.dot(load)
            discretisation.mass.mult(x, load)
            growth = math.sqrt(x.dot(load))
            if growth == 0:  # All unknowns are fixed.
                return _Resonance(math.inf, math.inf, 0.0)
            x.scale(1 / growth)
            load.scale(1 / growth)
    value = math.copysign(1 / growth, sign)
    kinetic = value - solver.stiffness.potential_energy(x)
    error = eigenvalue_error(discretisation, kinetic, function_of(space, space.vertex_values(x)))
    return _Resonance(value, abs(value) / max(kinetic, 1e-300), error)
