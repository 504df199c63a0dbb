"""Warnings that the mesh is too coarse for the data, for a reaction's layer or for a mode."""

import math
from collections.abc import Callable

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.density import Detail
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_sum
from gofd_mpi.parallel.runtime import MPI, PETSc

# The errors that pass without a warning. Lower values warn of everyday meshes, and higher ones
# leave results that mislead.
_MAX_ERROR = 0.1  # The relative L² error from unresolved data.
_MAX_EIGENVALUE_ERROR = 0.03  # The relative error of an eigenvalue.
_MAX_OVERSHOOT = 0.05  # By how much u leaves the range that its data allow, over that range.
_MIN_AT_LAYER = 0.25  # A layer counts if u next to it reaches this fraction of its maximum.

#: This is fitted to the L² errors for small disks and strips of f, against much finer meshes.
_RESPONSE = 1.1
#: For operators of these orders α, u overshoots by a tenth once c h^α has these values. They are
#: fitted to the disk with a constant c and f, except for the first, which is extrapolated.
_ORDERS = (0.2, 0.6, 1.0)
_STRONG_REACTIONS = (2000, 160, 25)
#: At this c h^α, half of what a boundary cell holds of the exterior data is error. It is fitted to
#: the L² errors on the interval with constant c and data, for s from 0.03 to 0.9.
_HALF_LOST = 25

#: This gives the size of u that data of size 1 leave behind, from the decay rate of their waves.
Response = Callable[[np.ndarray], np.ndarray]


def source_response(duration: float = math.inf) -> Response:
    """Return the response (1 − exp(−rate · duration)) / rate to a source."""
    return lambda rates: -np.expm1(-rates * duration) / rates


@collective
def detail_errors(stiffness: Stiffness, detail: Detail, response: Response) -> np.ndarray:
    """Return the L² error that each cell's unresolved detail leaves in u."""
    discretisation = stiffness.discretisation
    sizes = _effective(discretisation, detail.sizes)
    rates = discretisation.operator.rate(sizes / math.pi)
    rates += stiffness.reaction_at(detail.centres).clip(0)
    dim = discretisation.input_mesh.dim
    return _RESPONSE * detail.masses * response(rates) / sizes ** (dim / 2)


@collective
def data_warnings(
    stiffness: Stiffness, name: str, detail: Detail | None, u: MeshFunction, response: Response
) -> tuple[Diagnostic, ...]:
    """Warn if what varies within single cells makes up much of u."""
    if detail is None:
        return ()
    errors = detail_errors(stiffness, detail, response)
    norm = u.l2_distance()
    if (
        not norm
        or math.sqrt(global_sum(stiffness.comm, ((errors / norm) ** 2).sum())) <= _MAX_ERROR
    ):
        return ()
    place = worst_place(stiffness.comm, errors, detail.centres)
    what = f"{name} near ({place}), so u may be far off there, though the mass is kept"
    return unresolved(what, stiffness.discretisation)


@collective
def overshoot_warnings(
    discretisation: Discretisation, u: MeshFunction, lower: float, upper: float
) -> tuple[Diagnostic, ...]:
    """Warn if u leaves the range to which its initial value and the source confine it."""
    values = u.at_vertices()
    excess = np.maximum(values - upper, lower - values)
    worst = global_max(discretisation.comm, excess)
    if worst <= _MAX_OVERSHOOT * (upper - lower):
        return ()
    place = worst_place(discretisation.comm, excess, u.mesh.points)
    return unresolved(f"u0 near ({place}), where u overshoots by {worst:.2g}", discretisation)


@collective
def obstacle_warnings(
    discrete: DiscreteEquation, x: PETSc.Vec, u: MeshFunction
) -> tuple[Diagnostic, ...]:
    """Warn if the obstacle lies far above u between the vertices, or is a spike on one of them."""
    if not discrete.obstacle:
        return ()
    comm = discrete.comm
    discretisation = discrete.discretisation
    values = u.at_vertices()
    margin = _MAX_OVERSHOOT * global_max(comm, abs(values))
    at_samples = discrete.obstacle.excess(x)
    if global_max(comm, at_samples) > margin:
        excess = at_samples
        points = discretisation.samples.positions()
    else:
        excess, points = discrete.obstacle.spikes(values, margin)
    worst = global_max(comm, excess)
    if worst > margin:
        place = worst_place(comm, excess, points)
        what = f"the obstacle near ({place}), where u passes {worst:.2g} below it"
        return unresolved(what, discretisation)
    shares = _kink_energies(discretisation, x, u, at_samples)
    if global_sum(comm, shares.sum()) <= _MAX_ERROR:
        return ()
    place = worst_place(comm, shares, u.mesh.points[: len(shares)])
    what = f"the obstacle near ({place}), which is narrower than the cells on which it holds u up"
    return unresolved(what, discretisation)


def _kink_energies(
    discretisation: Discretisation, x: PETSc.Vec, u: MeshFunction, excess: np.ndarray
) -> np.ndarray:
    """Return the shares of u's energy in its kinks at the owned vertices that touch a spike of ψ.

    A kink of height p on cells of size h has the energy p² m(π / h) h^d. It stands on a spike if
    u lies further above ψ in those cells than p / 2, on average.
    """
    samples = discretisation.samples
    mesh = samples.mesh
    local = mesh.local
    values = u.at_vertices()
    size = global_max(mesh.comm, abs(values)) or 1.0
    kinks = (values - mesh.mean_around_vertices(values[local.cells.T].mean(axis=0)))[: mesh.owned]
    gaps = mesh.sum_to_owners(np.clip(-excess, 0, size) @ samples.hats)
    counts = mesh.sum_to_owners(np.ones(samples.count) @ samples.hats)
    is_spike = (u.mesh.fields["contact"][: mesh.owned] > 0) & (gaps > counts * kinks / 2)
    measures = local.patch_measures[: mesh.owned] / (mesh.dim + 1)
    rates = discretisation.operator.rate(measures ** (1 / mesh.dim) / math.pi)
    energies = is_spike * (kinks.clip(0) / size) ** 2 * rates * measures
    if not global_any(mesh.comm, energies):
        return energies
    v = discretisation.space.interpolate(x) / size
    return energies / global_sum(mesh.comm, samples.inner(v, discretisation.at_samples(v)))


@collective
def wall_warnings(stiffness: Stiffness) -> tuple[Diagnostic, ...]:
    """Warn where c varies by Δc within a cell, and Δc h^α is large: u then has a thinner layer."""
    detail = stiffness.detail
    if detail is None:
        return ()
    discretisation = stiffness.discretisation
    operator = discretisation.operator
    sizes = _effective(discretisation, detail.sizes)
    strengths = detail.masses / sizes**discretisation.input_mesh.dim / operator.rate(sizes)
    if global_max(stiffness.comm, strengths) <= _strong_reaction(operator.order):
        return ()
    place = worst_place(stiffness.comm, strengths, detail.centres)
    return unresolved(f"the layer that the change in c makes near ({place})", discretisation)


@collective
def layer_warnings(
    discrete: DiscreteEquation, u: MeshFunction, t: float = 0.0
) -> tuple[Diagnostic, ...]:
    """Warn if a strong reaction makes u turn within a layer that is thinner than the cells."""
    comm = discrete.comm
    discretisation = discrete.discretisation
    stiffness = discrete.stiffness
    operator = discretisation.operator
    mesh = u.mesh
    if not (stiffness.has_potential or discrete.nonlinearity):
        return ()
    if found := wall_warnings(stiffness):
        return found

    outer = np.flatnonzero(mesh.exposed)
    cells = mesh.cells[outer]
    centres = mesh.points[cells].mean(axis=1)
    slopes = stiffness.reaction_at(centres)
    if discrete.nonlinearity:
        at_corners = u.at_vertices()[cells]
        rows = np.arange(len(cells))
        at_inner = at_corners[rows, mesh.on_boundary[cells].argmin(axis=1)]
        at_outer = at_corners[rows, mesh.on_boundary[cells].argmax(axis=1)]
        # N may be steep only towards the boundary values, inside the layer.
        slopes += np.maximum(
            discrete.nonlinearity.slope_at(centres, at_inner, t),
            discrete.nonlinearity.chord_at(centres, at_inner, at_outer, t),
        )
    strengths = slopes / operator.rate(_cell_sizes(discretisation, mesh, outer))
    is_spoilt = discrete.equation.exterior and _exterior_layer_spoils(u, outer, strengths)
    jumps = abs(u.without_lift().at_vertices())[cells].max(axis=1)
    strengths *= jumps > _MIN_AT_LAYER * global_max(comm, abs(u.at_vertices()))
    worst = global_max(comm, strengths)
    if worst <= _strong_reaction(operator.order) and not is_spoilt:
        return ()
    place = worst_place(comm, strengths, centres)
    what = f"the boundary layer of the reaction near ({place}), where c h^(2s) is {worst:.3g}"
    return unresolved(f"{what}, so u may overshoot", discretisation)


def _exterior_layer_spoils(u: MeshFunction, outer: np.ndarray, strengths: np.ndarray) -> bool:
    """Return whether the boundary cells `outer` leave a relative L² error above `_MAX_ERROR`.

    Across such a cell, u falls from the exterior data by Δu like 1 − ξ^β, however thin the true
    layer is. With k = c h^α from `strengths`, the error is Δu (1 − ξ^β) k / (k + `_HALF_LOST`).
    """
    mesh = u.mesh
    beta = u.weight.exponent or 1.0
    sizes = abs(u.at_vertices())[mesh.cells[outer]]
    on_boundary = mesh.on_boundary[mesh.cells[outer]]
    falls = (sizes * on_boundary).max(axis=1) - (sizes * ~on_boundary).max(axis=1)
    strengths = strengths.clip(0)
    errors = falls.clip(0) * strengths / (strengths + _HALF_LOST) / (u.l2_distance() or 1.0)
    mean_square = 2 * beta**2 / ((1 + beta) * (1 + 2 * beta))  # Of 1 − ξ^β on (0, 1).
    squares = mean_square * mesh.cell_measures[outer] @ errors**2
    return global_sum(mesh.comm, squares) > _MAX_ERROR**2


@collective
def mode_warnings(
    discretisation: Discretisation, kinetic: list[float], modes: list[MeshFunction]
) -> tuple[Diagnostic, ...]:
    """Warn of modes with too few cells to a wave. `kinetic` has the eigenvalues less ∫ c u²."""
    errors = [eigenvalue_error(discretisation, *pair) for pair in zip(kinetic, modes, strict=True)]
    poor = np.flatnonzero(np.array(errors) > _MAX_EIGENVALUE_ERROR) + 1
    if not len(poor):
        return ()
    runs = np.split(poor, np.flatnonzero(np.diff(poor) > 1) + 1)
    names = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    what = (
        f"modes {names}, whose eigenvalues" if len(poor) > 1 else f"mode {names}, whose eigenvalue"
    )
    return unresolved(f"{what} may be off by {_MAX_EIGENVALUE_ERROR:.0%} or more", discretisation)


@collective
def eigenvalue_error(discretisation: Discretisation, kinetic: float, mode: MeshFunction) -> float:
    """Return about the relative error of a mode's eigenvalue less ∫ c u², which is `kinetic`."""
    mesh = mode.mesh
    operator = discretisation.operator
    shares = mesh.cell_measures * (mode.at_vertices() ** 2)[mesh.cells.T].sum(axis=0)
    sizes = _cell_sizes(discretisation, mesh, slice(None))
    squares, total = global_sum(discretisation.comm, [shares @ sizes**2, shares.sum()])
    # The phase is k h, for the mode's wave number k and the mean size h of the cells under it.
    log_phase = operator.log_wave_number(max(kinetic, 1e-300)) + math.log(squares / total) / 2
    phase = math.exp(np.clip(log_phase, -20, math.log(math.pi)))
    return math.inf if phase > 0.9 * math.pi else _dispersion(phase, operator.order)


@collective
def worst_place(comm: MPI.Comm, scores: np.ndarray, points: np.ndarray) -> str:
    """Name the point with the highest score. Among near ties it is the same on any ranks."""
    is_worst = scores >= (1 - 1e-6) * global_max(comm, scores)
    own: list[float] = max(points[is_worst].round(12).tolist(), default=[])
    return ", ".join(f"{x + 0:.3g}" for x in max(comm.allgather(own)))


def unresolved(what: str, discretisation: Discretisation) -> tuple[Diagnostic, ...]:
    """Return the warning that the mesh does not resolve something, with the remedy."""
    remedy = f"a finer mesh ({option('refine')})"
    if any(d.concern is Concern.COARSE_GRID for d in discretisation.diagnostics):
        remedy += f" and a smaller {option('spacing')}"
    return (Diagnostic(Concern.COARSE_MESH, f"the mesh does not resolve {what}; use {remedy}"),)


def _strong_reaction(order: float) -> float:
    """Return the c h^α above which u overshoots by a tenth."""
    return float(np.exp(np.interp(order, _ORDERS, np.log(_STRONG_REACTIONS))))


def _dispersion(phase: float, order: float) -> float:
    """Return the relative error of linear elements in the eigenvalue of a wave on a line."""
    aliases = abs(1 + 2 * math.pi / phase * np.arange(-8, 9))
    return (aliases ** (order - 4)).sum() / (aliases**-4).sum() - 1


def _cell_sizes(
    discretisation: Discretisation, mesh: LocalMesh, cells: np.ndarray | slice
) -> np.ndarray:
    sizes = (math.factorial(mesh.dim) * mesh.cell_measures[cells]) ** (1 / mesh.dim)
    return _effective(discretisation, sizes)


def _effective(discretisation: Discretisation, sizes: np.ndarray) -> np.ndarray:
    """Return the sizes of cells, or the finest spacing where that is what limits the detail."""
    return np.maximum(sizes, discretisation.samples.overlay.finest_spacing)
