"""Where a nonlinear iteration starts, whatever the guess."""

import math

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.density import Density
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.nonlinearity import Nonlinearity
from gofd_mpi.equations.norms import local_rates, safe_norm
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_sum
from gofd_mpi.parallel.runtime import PETSc

_LINEAR = 0.01  # One Newton step takes a problem that is this nearly linear most of the way.


@collective
def prepare_start(
    discrete: DiscreteEquation, load: PETSc.Vec, x: PETSc.Vec
) -> tuple[Diagnostic, ...]:
    """Move x to where N is finite and moderate, on the boundary values' side of its poles."""
    nonlinearity = discrete.nonlinearity
    bounds = discrete.obstacle.bounds if discrete.obstacle else -np.inf
    has_guess = global_any(discrete.comm, x.array_r)
    np.maximum(x.array_r, bounds, out=x.array)
    if not nonlinearity:
        return ()
    notices: tuple[Diagnostic, ...] = ()
    with Resources() as resources:
        origin = resources.keep(x.duplicate())
        nonlinearity.expected_size = _size_without_slope(discrete, load, resources) or 1.0
        hindrance = nonlinearity.hindrance(discrete.u(x))
        # The lift itself may pass a pole inside the domain, where it is no part of the data.
        fallbacks = discrete.lift, np.clip(discrete.lift, *nonlinearity.boundary_range)
        for u in fallbacks if hindrance else ():
            _set_unknowns(discrete, u, origin)
            if not nonlinearity.hindrance(discrete.u(origin)):
                if has_guess:
                    text = f"The iteration starts without the {option('guess')}, since {hindrance}."
                    notices = (Diagnostic(Concern.NOTICE, text),)
                origin.copy(x)
                break
        _set_unknowns(discrete, 0.0, origin)
        _shrink(discrete, nonlinearity, load, x, origin, resources)
    what = f"u, before any step or {option('guess')} moves it,"
    nonlinearity.require_admissible(discrete.u(x), what)
    return notices


def _set_unknowns(discrete: DiscreteEquation, u: np.ndarray | float, out: PETSc.Vec) -> None:
    """Set `out` to the projection of a u between 0 and the lift, above any obstacle."""
    out.zeroEntries()
    if np.ndim(discrete.lift):
        Density(np.asarray(u - discrete.lift)).project(discrete.discretisation, out)
    if discrete.obstacle:
        np.maximum(out.array_r, discrete.obstacle.bounds, out=out.array)


def _size_without_slope(discrete: DiscreteEquation, load: PETSc.Vec, resources: Resources) -> float:
    """Return about the size that u would have if N kept its value at u = 0."""
    assert discrete.nonlinearity
    space = discrete.discretisation.space
    work = resources.keep(space.vector())
    at_rest = discrete.nonlinearity.value(np.zeros(space.samples.count))
    source = (
        load.array_r - space.integrate(np.where(np.isfinite(at_rest), at_rest, 0), work).array_r
    )
    response = (
        local_rates(discrete.stiffness) * space.integrate(np.ones(len(at_rest)), work).array_r
    )
    return safe_norm(discrete.comm, source) / safe_norm(discrete.comm, response)


def _shrink(
    discrete: DiscreteEquation,
    nonlinearity: Nonlinearity,
    load: PETSc.Vec,
    x: PETSc.Vec,
    origin: PETSc.Vec,
    resources: Resources,
) -> None:
    """Halve the distance to the `origin`, where u ≈ 0, while x is far out on all counts.

    From there Newton's method would creep down a steep N. On the ray origin + θ d, the energy's
    slope is g(θ) = θ dᵀ stiffness d + …, and a solution has g = 0. So no branch is lost while g
    keeps at least half of its first term.
    """
    comm = discrete.comm
    space = discrete.discretisation.space
    direction = resources.keep(x.copy())
    direction.axpy(-1, origin)
    largest = global_max(comm, np.r_[0, abs(direction.array_r)])
    if largest == 0:
        return
    direction.array[:] /= largest
    product = resources.keep(x.duplicate())
    discrete.stiffness.apply(direction, product)
    curvature = product.dot(direction)
    offset = product.dot(origin) - load.dot(direction)
    u = discrete.u(origin)
    change = space.values(direction)
    test_function = space.interpolate(direction).copy()

    def slope(length: float) -> float:
        values = nonlinearity.value(u + length * change)
        if global_any(comm, np.isinf(values)):
            return math.inf
        with np.errstate(all="ignore"):
            own = space.samples.inner(test_function, values)
        return offset + length * curvature + global_sum(comm, own)

    ends_at_origin = slope(0) == 0
    length = largest
    outer = slope(length)
    while length > 0:
        inner = slope(length / 2)
        is_far = min(outer, 2 * inner) > length * abs(curvature) / 2
        # Towards a solution at the origin x stays far for ever, but N becomes linear.
        is_linear = ends_at_origin and math.isclose(outer, 2 * inner, rel_tol=_LINEAR)
        if outer < math.inf and (is_linear or not is_far):
            break
        if nonlinearity.first_pole(u + length * change, -length / 2 * change)[0] <= 1:
            break
        length /= 2
        outer = inner
    if length < largest:
        x.waxpy(length, direction, origin)
