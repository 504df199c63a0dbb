"""The check that a negative c does not come close to minus an eigenvalue."""

import math

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.common.rows import scramble
from gofd_mpi.discretisation.transfer import function_of
from gofd_mpi.equations.adequacy import eigenvalue_error
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.solvers.linear import LinearSolver

# An eigenvalue gets a warning if it lies within this relative distance of 0, or if its own error is
# the second fraction of that distance, which is then about the error of u.
_CLOSE = 0.02
_MAX_AMPLIFIED = 0.1
# The steps of inverse iteration, and their linear tolerance. An eigenvalue close enough to matter
# converges in very few.
_STEPS = 3
_RTOL = 0.02


@collective
def resonance_diagnostics(solver: LinearSolver) -> tuple[Diagnostic, ...]:
    """Say that MINRES was used, and warn if the solver's matrix has an eigenvalue close to 0."""
    discretisation = solver.discretisation
    space = discretisation.space
    if solver.stiffness.is_definite():
        return ()
    notice = Diagnostic(Concern.NOTICE, "c may make the operator indefinite, so MINRES was used.")
    with Resources() as resources:
        x, load = (resources.keep(space.vector()) for _ in range(2))
        try:
            nearest = _nearest_eigenvalue(solver, x, load)
        except ConvergenceError:
            text = "c is so close to minus an eigenvalue that the operator is all but singular"
            return notice, Diagnostic(Concern.ACCURACY, f"{text}, so u may be far off")
        kinetic = nearest - solver.stiffness.potential_energy(x)
        mode = function_of(space, space.vertex_values(x))
    distance = abs(nearest) / max(kinetic, 1e-300)
    error = eigenvalue_error(discretisation, kinetic, mode)
    if distance > max(_CLOSE, error / _MAX_AMPLIFIED):
        return (notice,)
    text = (
        f"c is close to minus an eigenvalue: (−Δ)^s + c has one of about {nearest:.2g}, which "
        f"amplifies the mesh's error {1 / max(distance, 1e-300):,.0f} times. Change c, or check u "
        f"on a finer mesh ({option('refine')})"
    )
    return notice, Diagnostic(Concern.ACCURACY, text)


def _nearest_eigenvalue(solver: LinearSolver, x: PETSc.Vec, load: PETSc.Vec) -> float:
    """Estimate the eigenvalue nearest to 0, and set x to its mode, with a norm of 1."""
    space = solver.discretisation.space
    mass = solver.discretisation.mass
    x.array[:] = scramble(space.keys().astype(np.uint64)) / 2.0**64 - 0.5
    mass.mult(x, load)
    # Noise holds little of any one mode, and the first solve must not overlook that.
    for rtol in (_RTOL / math.sqrt(space.size), *[_RTOL] * (_STEPS - 1)):
        solver.solve(load, x, rtol=rtol)
        sign = x.dot(load)
        mass.mult(x, load)
        growth = math.sqrt(x.dot(load))
        x.scale(1 / growth)
        load.scale(1 / growth)
    return math.copysign(1 / growth, sign)
