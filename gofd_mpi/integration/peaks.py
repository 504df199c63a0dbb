"""The search for narrow peaks by branch and bound, where height matters and not only mass."""

import numpy as np

from gofd_mpi.integration import rules
from gofd_mpi.integration.gauges import Gauge
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import collective, fail_together, global_any, global_sum
from gofd_mpi.parallel.runtime import MPI

# A round of a search has about this many pieces, or one family for each cell. With fewer, loose
# bounds crowd out the piece with the peak, and more slow the search along every jump.
_PIECES_PER_ROUND = 2**13
_MAX_DEPTH = 40  # Below this, the points of a piece merge by rounding.
_CELLS_AT_ONCE = 256  # More take too much memory for the probes of a callable.


@collective
def most_promising(comm: MPI.Comm, cells: np.ndarray, bounds: np.ndarray, dim: int) -> np.ndarray:
    """List the pieces to subdivide: in each of their `cells`, a few with the highest bounds."""
    order = np.lexsort((-bounds, cells))
    places = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    num_cells = global_sum(comm, np.count_nonzero(places == 0))
    # The boxes of up to about 4^d pieces contain any one point.
    count = np.clip(_PIECES_PER_ROUND // (2**dim * max(num_cells, 1)), 1, 4**dim)
    return order[places < count]


@collective
def points_above(
    comm: MPI.Comm, gauge: Gauge, corners: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Search simplices for points at which a function exceeds each one's level.

    Returns the simplices, points and values from the first round in which any rank finds one.
    """
    dim = corners.shape[2]
    cells = np.arange(len(corners))
    for depth in range(_MAX_DEPTH):
        probes = rules.gauss_rule(dim)[0] if depth else gauge.probes(dim)
        with fail_together(comm):
            batches = chunks(len(cells), _CELLS_AT_ONCE)
            parts = [_examine(gauge, corners[batch], probes) for batch in batches]
        points, values, bounds = map(np.concatenate, zip(*parts, strict=True))
        is_above = values > levels[cells]
        is_open = (bounds > levels[cells]) | (depth < gauge.min_depth)
        if global_any(comm, is_above) or not global_any(comm, is_open):
            break
        if depth < _MAX_DEPTH - 1:
            chosen = np.flatnonzero(is_open)
            chosen = chosen[most_promising(comm, cells[chosen], bounds[chosen], dim)]
            corners = (rules.children(dim) @ corners[chosen, None]).reshape(-1, dim + 1, dim)
            cells = cells[chosen].repeat(2**dim)
    return cells[is_above], points[is_above], values[is_above]


def _examine(
    gauge: Gauge, corners: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each simplex's highest probe, the value there, and an upper bound on the function."""
    points = probes @ corners
    values = np.fmax(gauge.at(points), -np.inf)  # NaN becomes −∞.
    highest = np.arange(len(corners)), values.argmax(axis=1)
    bounds = gauge.upper_bound(corners)
    return points[highest], values[highest], np.maximum(bounds, values[highest])
