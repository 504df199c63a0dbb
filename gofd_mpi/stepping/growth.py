"""The growth that a reaction can give u, and whether fixed steps follow it."""

import math

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc

_MAX_GROWTH = 0.3  # At this rate times the step, BDF2 has the rate wrong by 3%.


@collective
def may_grow(discrete: DiscreteEquation) -> bool:
    """Return whether u can leave the range that its data give it."""
    return bool(discrete.nonlinearity) or discrete.stiffness.min_potential() < 0


@collective
def step_warnings(jacobian: Stiffness, x: PETSc.Vec, t: float, dt: float) -> tuple[Diagnostic, ...]:
    """Warn if x grows too fast for implicit steps of this length, which would damp it."""
    if -jacobian.min_potential() * dt <= _MAX_GROWTH:
        return ()
    with Resources() as resources:
        product = resources.keep(x.duplicate())
        jacobian.discretisation.mass.mult(x, product)
        square = x.dot(product)
        jacobian.apply(x, product)
        rate = -x.dot(product) / (square or math.inf)
    if rate * dt <= _MAX_GROWTH:
        return ()
    text = (
        f"u grows at the rate {rate:.3g} near t = {t:g}, which steps of {option('dt', dt)} "
        "cannot follow; use shorter or adaptive ones"
    )
    return (Diagnostic(Concern.ACCURACY, text),)
