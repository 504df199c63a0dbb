"""The unknowns at the start of a run."""

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.density import Density
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_any
from gofd_mpi.parallel.runtime import PETSc

# An overshoot is worn down by this factor in each round. A smaller one takes more than it must.
_SHRINKING = 0.98


@collective
def set_initial_state(
    discrete: DiscreteEquation, u0: Density, bounds: tuple[float, float], x: PETSc.Vec, t: float
) -> tuple[Diagnostic, ...]:
    """Set x to the L² projection of u0, whose values lie within `bounds`.

    At a jump the projection overshoots. If N does not allow that, local means take its place.
    """
    discretisation = discrete.discretisation
    space = discretisation.space
    density = u0._replace(values=u0.values - discrete.lift)
    density.project(discretisation, x)
    if not (discrete.nonlinearity and discrete.nonlinearity.hindrance(discrete.u(x), t)):
        return ()
    with Resources() as resources:
        work = resources.keep(x.duplicate())
        x.array[:] = 1 / space.scales
        discretisation.mass.mult(x, work)
        x.array[:] = density.load(space, x).array_r / (work.array_r * space.scales)
        while True:
            u = discrete.u(x)
            is_beyond = abs(u - np.clip(u, *bounds)) > (1 - _SHRINKING) ** 2 * np.ptp(bounds)
            if not global_any(discrete.comm, is_beyond):
                break
            x.array[space.integrate(is_beyond, work).array_r > 0] *= _SHRINKING
    text = f"u0 was smoothed over a cell, since {option('nonlinear')} allows it no overshoot."
    return (Diagnostic(Concern.NOTICE, text),)
