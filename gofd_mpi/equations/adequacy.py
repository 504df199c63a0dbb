"""Warnings that the mesh is too coarse for the data, for a reaction's layer or for a mode."""

import math
from collections.abc import Callable

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.rough import Detail
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.nonlinear import NonlinearTerm
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_max, global_sum

# These are matters of taste.
_WORST_ERROR = 0.1  # Unresolved data may leave this relative L² error without a warning.
_WORST_EIGENVALUE = 0.03  # An eigenvalue may have this relative error.
_WORST_OVERSHOOT = 0.05  # u may leave the range that its data allow by this part of it.
_MIN_AT_LAYER = 0.25  # A layer matters if u next to it reaches this part of its largest value.

#: This is fitted to the L² errors for small disks and strips of f, against much finer meshes.
_RESPONSE = 1.1
#: At these orders s, u overshoots by a tenth once c h^(2s) has these values. They are fitted to the
#: disk with a constant c and f, except for the first, which lies beyond what was measured.
_ORDERS = (0.1, 0.3, 0.5)
_STRONG_REACTIONS = (2000, 160, 25)

#: This gives the size of u that data of size 1 leave behind, from the decay rate of their waves.
Response = Callable[[np.ndarray], np.ndarray]


def source_response(duration: float = math.inf) -> Response:
    """Return the response to a source that acts for so long."""
    return lambda rates: -np.expm1(-rates * duration) / rates


@collective
def detail_errors(system: System, detail: Detail, response: Response) -> np.ndarray:
    """Return the L² error that each cell's unresolved detail leaves in u."""
    sizes = _effective(system, detail.sizes)
    rates = (math.pi / sizes) ** (2 * system.s) + system.reaction_at(detail.centres).clip(0)
    return _RESPONSE * detail.masses * response(rates) / sizes ** (system.mesh.dim / 2)


@collective
def data_warnings(
    system: System, name: str, detail: Detail | None, u: MeshFunction, response: Response
) -> tuple[Diagnostic, ...]:
    """Warn if what varies within single cells makes up much of u."""
    if detail is None:
        return ()
    errors = detail_errors(system, detail, response)
    if not (norm := u.l2_distance()):
        return ()
    error = math.sqrt(global_sum(system.comm, ((errors / norm) ** 2).sum()))
    if error <= _WORST_ERROR:
        return ()
    place = _worst_place(system, errors, detail.centres)
    return _warning(
        f"{name} near ({place}), so u may be far off there, though the mass is kept", system
    )


@collective
def overshoot_warnings(
    system: System, u: MeshFunction, least: float, most: float
) -> tuple[Diagnostic, ...]:
    """Warn if u leaves the range to which its initial value and the source confine it."""
    values = u.at_vertices()
    excess = np.maximum(values - most, least - values)
    if (worst := global_max(system.comm, excess)) <= _WORST_OVERSHOOT * (most - least):
        return ()
    place = _worst_place(system, excess, u.mesh.points)
    return _warning(f"u0 near ({place}), where u overshoots by {worst:.2g}", system)


@collective
def obstacle_warnings(
    system: System, u: MeshFunction, excess: np.ndarray
) -> tuple[Diagnostic, ...]:
    """Warn if the obstacle lies far above u between the vertices: by `excess`, at the samples."""
    worst = global_max(system.comm, excess)
    if worst <= _WORST_OVERSHOOT * global_max(system.comm, abs(u.at_vertices())):
        return ()
    place = _worst_place(system, excess, system.samples.positions())
    return _warning(f"the obstacle near ({place}), where u passes {worst:.2g} below it", system)


@collective
def layer_warnings(
    system: System, u: MeshFunction, term: NonlinearTerm | None = None, t: float = 0.0
) -> tuple[Diagnostic, ...]:
    """Warn if a strong reaction makes u turn within a layer that is thinner than the cells."""
    comm = system.comm
    mesh = system.mesh
    order = 2 * system.s
    if system.c.constant == 0 and not term:
        return ()
    strong = np.exp(np.interp(system.s, _ORDERS, np.log(_STRONG_REACTIONS)))
    if detail := system.reaction_detail:
        sizes = _effective(system, detail.sizes)
        strengths = detail.masses * sizes ** (order - mesh.dim)
        if global_max(comm, strengths) > strong:
            place = _worst_place(system, strengths, detail.centres)
            return _warning(f"the layer that the change in c makes near ({place})", system)

    local = u.mesh
    cells = np.flatnonzero(local.exposed)
    sizes = _cell_sizes(system, local, cells)
    centres = local.points[local.cells[cells]].mean(axis=1)
    strengths = system.reaction_at(centres)
    if term:
        at_corners = u.at_vertices()[local.cells[cells]]
        inner = at_corners[np.arange(len(cells)), local.on_boundary[local.cells[cells]].argmin(1)]
        strengths = strengths + term.slope_at(centres, inner, t)
    strengths *= sizes**order
    values = abs(u.combine({name: x for name, x in local.fields.items() if name != "lift"}))
    largest = global_max(comm, abs(u.at_vertices()))
    strengths *= values[local.cells[cells]].max(axis=1) > _MIN_AT_LAYER * largest
    if (worst := global_max(comm, strengths)) <= strong:
        return ()
    place = _worst_place(system, strengths, centres)
    text = f"the boundary layer of the reaction near ({place}), where c h^(2s) is {worst:.3g}"
    return _warning(f"{text}, so u may overshoot", system)


@collective
def mode_warnings(
    system: System, kinetic: list[float], modes: list[MeshFunction]
) -> tuple[Diagnostic, ...]:
    """Warn of modes with too few cells to a wave. `kinetic` has the eigenvalues less ∫ c u²."""
    errors = [eigenvalue_error(system, *pair) for pair in zip(kinetic, modes, strict=True)]
    poor = np.flatnonzero(np.array(errors) > _WORST_EIGENVALUE) + 1
    if not len(poor):
        return ()
    runs = np.split(poor, np.flatnonzero(np.diff(poor) > 1) + 1)
    names = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    text = (
        f"modes {names}, whose eigenvalues" if len(poor) > 1 else f"mode {names}, whose eigenvalue"
    )
    return _warning(f"{text} may be off by {_WORST_EIGENVALUE:.0%} or more", system)


@collective
def eigenvalue_error(system: System, kinetic: float, mode: MeshFunction) -> float:
    """Return about the relative error of a mode's eigenvalue less ∫ c u², which is `kinetic`."""
    local = mode.mesh
    shares = local.cell_measures * (mode.at_vertices() ** 2)[local.cells.T].sum(axis=0)
    sizes = _cell_sizes(system, local, slice(None))
    squares, total = global_sum(system.comm, [shares @ sizes**2, shares.sum()])
    log_phase = math.log(max(kinetic, 1e-300)) / (2 * system.s) + math.log(squares / total) / 2
    phase = math.exp(np.clip(log_phase, -20, math.log(math.pi)))
    return math.inf if phase > 0.9 * math.pi else _dispersion(phase, system.s)


def _dispersion(phase: float, s: float) -> float:
    """Return the relative error of linear elements in the eigenvalue of a wave on a line."""
    aliases = abs(1 + 2 * math.pi / phase * np.arange(-8, 9))
    return (aliases ** (2 * s - 4)).sum() / (aliases**-4).sum() - 1


def _cell_sizes(system: System, mesh: LocalMesh, cells: np.ndarray | slice) -> np.ndarray:
    sizes = (math.factorial(mesh.dim) * mesh.cell_measures[cells]) ** (1 / mesh.dim)
    return _effective(system, sizes)


def _effective(system: System, sizes: np.ndarray) -> np.ndarray:
    """Return the sizes of cells, or the finest spacing where that is what limits the detail."""
    return np.maximum(sizes, system.overlay.finest_spacing)


def _worst_place(system: System, scores: np.ndarray, centres: np.ndarray) -> str:
    """Name the place with the highest score. Among near ties it is the same on any ranks."""
    is_worst = scores >= (1 - 1e-6) * global_max(system.comm, scores)
    own: list[float] = max(centres[is_worst].round(12).tolist(), default=[])
    return ", ".join(f"{x + 0:.3g}" for x in max(system.comm.allgather(own)))


def _warning(what: str, system: System) -> tuple[Diagnostic, ...]:
    cure = f"a finer mesh ({option('refine')})"
    if system.is_grid_limited or system.space.name == "grid":
        cure += f" and a smaller {option('spacing')}"
    return (Diagnostic(Concern.COARSE_MESH, f"the mesh does not resolve {what}; use {cure}"),)
