"""The error that data leave in u where they vary within single cells.

Halving the mesh shows it erratically or not at all, as it depends on where the data fall.
"""

import numpy as np

from gofd_mpi.data.density import Detail
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.adequacy import detail_errors, source_response
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.function import CellFinder
from gofd_mpi.parallel.collective import collective

_MIN_POWER = 1.15  # A lower power of f would not tell a narrow source from a wide one.
_POWERS_WORTH_TRYING = 0.9  # Below this, even a point source leaves a modest peak.
# A source counts as narrow if its norm exceeds this multiple of its mass. With a lower value, each
# plain jump would.
_SPREAD_MASS = 1.5


@collective
def data_error(stiffness: Stiffness, equation: Equation, detail: Detail, norm: float) -> np.ndarray:
    """Return the squares of that error in L², over those of `norm`, by owned vertex."""
    mesh = stiffness.discretisation.space.mesh
    local = mesh.local
    squares = np.zeros(len(local.points))
    masses = detail.masses + _narrowness(stiffness.discretisation, equation, detail)
    errors = detail_errors(stiffness, detail._replace(masses=masses), source_response()) / norm
    if len(errors):
        cells, shares = CellFinder(local.points, local.cells).find(detail.centres)
        shares *= errors[:, None] ** 2
        squares += np.bincount(local.cells[cells].ravel(), shares.ravel(), len(squares))
    return mesh.sum_to_owners(squares)


def _narrowness(discretisation: Discretisation, equation: Equation, detail: Detail) -> np.ndarray:
    """Return the mass to add to each detail, for being much narrower than its cell.

    For an operator of order α ≤ d/2, such a source gives u a peak whose norm grows as the source
    narrows. By the inequality of Hardy, Littlewood and Sobolev, that norm is about the source's in
    L^p, with p = 2d / (d + 2α).
    """
    dim = discretisation.input_mesh.dim
    power = 2 * dim / (dim + 2 * equation.operator.order)
    norms = np.zeros(len(detail.masses))
    if power < _POWERS_WORTH_TRYING:
        return norms
    power = max(power, _MIN_POWER)
    for f in (data for term in equation.sources for data in term.data):
        raised = f.raised(power)
        found = raised.density(discretisation).detail if raised else None
        if found:
            own = found.masses ** (1 / power) * found.sizes ** (dim - dim / power)
            by_cell = dict(zip(map(bytes, found.centres), own, strict=True))
            norms += [by_cell.get(bytes(centre), 0.0) for centre in detail.centres]
    return np.maximum(norms - _SPREAD_MASS * detail.masses, 0)
