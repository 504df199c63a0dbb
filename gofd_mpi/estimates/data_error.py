"""The error that data leave in u where they vary within single cells.

Halving the mesh shows it erratically or not at all, as it depends on where the data fall.
"""

import numpy as np

from gofd_mpi.data.functions import Function, PointFunction, point_function
from gofd_mpi.data.rough import Detail
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import detail_errors, source_response
from gofd_mpi.mesh.function import CellFinder
from gofd_mpi.parallel.collective import collective

# These are matters of taste.
_MIN_POWER = 1.15  # A lower power of f would not tell a narrow source from a wide one.
_POWERS_WORTH_TRYING = 0.9  # Below this, even a point source leaves a modest peak.
_SPREAD_MASS = 1.5  # A source's norm must exceed its mass so many times to count as narrow.


@collective
def data_error(system: System, f: Function, detail: Detail | None) -> np.ndarray:
    """Return at the vertices a linear function with about that error's L² norm in each place."""
    mesh = system.mesh
    local = system.mesh.local
    dim = system.mesh.dim
    squares = np.zeros(len(local.points))
    if detail is None:
        return squares
    detail = detail._replace(masses=detail.masses + _narrowness(system, f, detail))
    errors = detail_errors(system, detail, source_response())
    if len(errors):
        cells, shares = CellFinder(local.points, local.cells).find(detail.centres)
        shares *= errors[:, None] ** 2
        squares += np.bincount(local.cells[cells].ravel(), shares.ravel(), len(squares))
    # The square of a hat function has this part of the measure of its cells.
    measures = local.sum_around_vertices(local.cell_measures) * 2 / ((dim + 1) * (dim + 2))
    return mesh.with_ghosts(np.sqrt(mesh.sum_to_owners(squares) / measures[: mesh.owned]))


def _narrowness(system: System, f: Function, detail: Detail) -> np.ndarray | float:
    """Return the mass to add to each detail, for being much narrower than its cell.

    For s ≤ d/4, such a source gives u a peak whose norm grows as the source narrows. By the
    inequality of Hardy, Littlewood and Sobolev, that norm is about the source's in L^p, with
    p = 2d / (d + 4s).
    """
    dim = system.mesh.dim
    power = 2 * dim / (dim + 4 * system.s)
    if not isinstance(f, PointFunction) or f.constant is not None or power < _POWERS_WORTH_TRYING:
        return 0.0
    power = max(power, _MIN_POWER)
    raised = f"abs({f.text})^{power}" if f.text else lambda x: abs(f(x, finite=False)) ** power
    if (found := system.density(point_function(f.name, raised, dim, system.s)).detail) is None:
        return 0.0
    norms = found.masses ** (1 / power) * found.sizes ** (dim - dim / power)
    by_cell = dict(zip(map(bytes, found.centres), norms, strict=True))
    norms = np.array([by_cell.get(bytes(centre), 0.0) for centre in detail.centres])
    return np.maximum(norms - _SPREAD_MASS * detail.masses, 0)
