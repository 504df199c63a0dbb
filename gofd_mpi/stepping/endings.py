"""The ends of a run that has no continuation, and their causes."""

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.nonlinearity import Nonlinearity
from gofd_mpi.errors import ConvergenceError
from gofd_mpi.parallel.collective import collective, global_any, global_max
from gofd_mpi.parallel.runtime import PETSc

# A pole or the edge of N's domain is the cause if it lies within this fraction of u's size. When
# the steps reach the rounding of t, u is within about 1e-5 of a pole of second order, and within
# 1e-2 of one of seventh.
_NEAR = 0.03


def blow_up(t: float, size: float) -> ConvergenceError:
    """Return the error for a u that grows without bound."""
    return ConvergenceError(
        f"u blows up near t = {t:.6g}, where it has reached {size:.3g}; use an earlier "
        f"{option('t_end')}"
    )


@collective
def require_no_quenching(nonlinearity: Nonlinearity, u: np.ndarray, t: float, reach: float) -> None:
    """Raise the error of quenching if N pulls u into a pole within this fraction of its size."""
    size = global_max(nonlinearity.comm, abs(u))
    if nonlinearity.first_pole(u - reach * size, np.full(len(u), 2 * reach * size), t)[0] > 1:
        return
    pull = -np.sign(np.nan_to_num(nonlinearity.value(u, t)))
    fraction, pole = nonlinearity.first_pole(u, reach * size * pull, t)
    if fraction <= 1:
        raise ConvergenceError(
            f"u quenches near t = {t:.6g}: it reaches the pole of {option('nonlinear')} at "
            f"u = {pole:.6g}, and has no continuation; use an earlier {option('t_end')}"
        )


@collective
def stall(
    discrete: DiscreteEquation, x: PETSc.Vec, t: float, is_soaring: bool, cause: str | None
) -> ConvergenceError:
    """Return the error for a run that cannot go on from x. Its last stage failed by `cause`."""
    u = discrete.u(x)
    size = global_max(discrete.comm, abs(u))
    if discrete.nonlinearity:
        require_no_quenching(discrete.nonlinearity, u, t, _NEAR)
        around = [discrete.nonlinearity.value(u + sign * _NEAR * size, t) for sign in (-1, 1)]
        if global_any(discrete.comm, np.isnan(around)):
            cause = f"{option('nonlinear')} is not defined for the values of u ahead"
    if is_soaring:
        return blow_up(t, size)
    cause = cause or (
        f"no step is short enough for {option('time_tol')}. The data may not be integrable in time "
        "there, or may change within the rounding of t"
    )
    return ConvergenceError(f"the step from t = {t:g} failed: {cause}")
