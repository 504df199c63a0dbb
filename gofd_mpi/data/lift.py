"""The lift G of exterior data, which is g outside the domain and piecewise linear in it.

With u = G + u₀, the rest u₀ vanishes outside, and solves the usual problem with the source f − A G.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.formulas import PointFunction
from gofd_mpi.data.solutions import (
    EarlierSolution,
    LocalCopy,
    SolutionFunction,
    is_same_mesh,
    parts_of,
)
from gofd_mpi.data.surroundings import Surroundings
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.laplace import harmonic_extension
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.exterior import apply_with_exterior
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_any,
    global_max,
    global_min,
)

# With more rough points than this, the samples of a far shell are good on average. A lower value
# leaves their error in u, and a higher one costs time.
_MAX_ROUGH_POINTS = 2**12
# g serves inside the domain if the mesh interpolates it to this fraction of its range. A higher
# value lets unresolved data into u, and a lower one takes the less accurate harmonic extension.
_MAX_INTERPOLATION_ERROR = 0.05


@collective
def extend_inwards(samples: Samples, g: PointFunction) -> np.ndarray:
    """Return G at this rank's vertices: g if the mesh resolves it, or else its harmonic extension.

    Either leads to the same u in the limit, but the latter has a kink, which costs accuracy.
    """
    comm = samples.comm
    mesh = samples.mesh
    on_boundary = mesh.local.on_boundary
    points = mesh.nudged_outwards()
    with fail_together(comm), np.errstate(all="ignore"):
        values = g(points, finite=False).copy()
        values[on_boundary] = g(points[on_boundary])
        errors = abs(g(samples.positions(), finite=False) - samples.hats @ values)
    if not global_any(comm, not (np.isfinite(values).all() and np.isfinite(errors).all())):
        minimum = global_min(comm, values)
        maximum = global_max(comm, values)
        allowed = _MAX_INTERPOLATION_ERROR * (maximum - minimum) + 1e-9 * max(maximum, -minimum)
        if global_max(comm, errors) <= allowed:
            return values
    return harmonic_extension(mesh, values)


@collective
def operator_on_lift(
    discretisation: Discretisation, inside: np.ndarray, exterior: Exterior | None
) -> Density:
    """Return A G, for the G with these values at the samples and these data outside."""
    grid_operator = discretisation.grid_operator
    if not exterior:
        return Density(grid_operator.apply(inside).copy())
    mesh = discretisation.space.mesh
    operator = discretisation.operator
    distant = exterior.distant_from(discretisation.input_mesh, operator)
    if distant:
        exterior = replace(
            exterior, centre=distant.centre, radius=distant.inner, limit=distant.offset
        )
    reach = exterior.radius + float(np.linalg.norm(exterior.centre - mesh.grid.box.centre))

    # The operator gives 0 on a constant, so the limit may be taken off everywhere.
    outside = Surroundings(mesh, operator, exterior, discretisation.budget.ledger.reserve)

    def far_out(points: np.ndarray, spacing: float) -> np.ndarray:
        values = outside(points, spacing, _MAX_ROUGH_POINTS)
        return values * distant.near_share(points) if distant else values

    on_base = partial(apply_with_exterior, outside=outside, far_out=far_out, radius=reach)
    image = grid_operator.apply_extended(inside - exterior.limit, outside, on_base).copy()
    if distant:
        image += distant.image(discretisation.samples.positions())
    return Density(image, diagnostics=outside.diagnostics(), outside=outside.losses())


@collective
def lift_of(discretisation: Discretisation, u: Data) -> tuple[np.ndarray, Density] | None:
    """Return G at the samples and A G, if u is a solution with exterior data.

    G equals u outside the domain, which need not be the solution's own.
    """
    if not isinstance(u, EarlierSolution):
        return None
    function, exterior = parts_of(u.solution)
    if not exterior:
        return None
    samples = discretisation.samples
    mesh = samples.mesh
    comm = mesh.comm
    points = mesh.local.points
    if function.mesh.dim != mesh.dim:
        raise InputError(f"{u.name} has {function.mesh.dim}D exterior data, on a {mesh.dim}D mesh")
    if not is_same_mesh(function.mesh, mesh.without_ghost_cells()):
        reach = global_max(comm, np.linalg.norm(points - exterior.centre, axis=1))
        copy = LocalCopy(u.solution)
        copy.reserve(discretisation)
        g = SolutionFunction(u.name, copy)
        exterior = replace(exterior, g=g, radius=max(exterior.radius, reach), distant=None)

    # The solution's own lift leaves a rest like dist^s, which suits the corrected operator. But if
    # the boundary cuts through that rest, u is smooth there, and its interpolant is the better G.
    values = u.at_vertices(mesh)
    rest = function.without_lift().at_points(points)[0]
    on_boundary = global_max(comm, abs(rest[mesh.local.on_boundary]))
    if on_boundary <= _MAX_INTERPOLATION_ERROR * global_max(comm, abs(rest)):
        values = values - rest
    inside = samples.hats @ values
    return inside, operator_on_lift(discretisation, inside, exterior)
