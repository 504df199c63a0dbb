"""What the grid misses of exterior data within a cell of the boundary.

There the data are only sampled, and the lift takes their values on the boundary itself. So a thin
layer or a peak is lost, or else counts as wide as a cell.
"""

import math

import numpy as np

from gofd_mpi.data.formulas import PointFunction
from gofd_mpi.estimates.subcell import Subcell
from gofd_mpi.parallel.collective import collective, fail_together, global_min

# The data are probed at these distances outside each boundary vertex, in sizes of its cells. The
# first three define a parabola. A layer that lies between two of the others is left to the `peaks`.
_DISTANCES = np.r_[1, 0.75, 0.5, 2 ** -np.arange(1.25, 8, 0.25), 2.0 ** -np.arange(8, 30)]
# The data are smooth if the parabola leaves at most this fraction of what a straight line does.
# With less, smooth data would count on coarse meshes, and with more a kink would not.
_SMOOTH = 0.2
_ROUNDING = 1e-10  # A misfit below this fraction of the data may be rounding.


@collective
def fringe_loads(subcell: Subcell, g: PointFunction, peaks: np.ndarray) -> np.ndarray:
    """Return by vertex the masses of sources that move u as far as those errors may.

    Each is taken to be as wide as a cell. `peaks` has rows of places and heights.
    """
    mesh = subcell.mesh
    local = subcell.local
    outer = np.flatnonzero(~mesh.interior)
    points = local.points[outer]
    centres = [mesh.mean_around_vertices(x[local.cells.T].mean(axis=0)) for x in local.points.T]
    outwards = points - np.transpose(centres)[outer]
    volumes = math.factorial(mesh.dim) * mesh.mean_around_vertices(local.cell_measures)[outer]
    sizes = volumes ** (1 / mesh.dim)
    outwards *= (sizes / np.maximum(np.linalg.norm(outwards, axis=1), 1e-300))[:, None]
    with fail_together(mesh.comm):
        values = g.gauge(mesh.dim).at(points + np.multiply.outer(_DISTANCES, outwards))
    values = np.where(np.isfinite(values), values, values[0])
    linear, quadratic = (_misfits(np.nan_to_num(values), degree) for degree in (1, 2))
    noise = _ROUNDING * abs(np.nan_to_num(values)).max(axis=0)
    heights = np.where(quadratic > _SMOOTH * linear + noise, quadratic, 0)

    if len(peaks):
        from scipy.spatial import KDTree

        distances, nearest = KDTree(points).query(peaks[:, :-1])
        is_own = distances == global_min(mesh.comm, distances[None])
        np.maximum.at(heights, nearest[is_own], peaks[is_own, -1])
    masses = np.zeros(mesh.owned)
    masses[outer] = heights * volumes * subcell.discretisation.operator.rate(sizes)
    return mesh.with_ghosts(masses)


def _misfits(values: np.ndarray, degree: int) -> np.ndarray:
    """Return how far each column lies from the polynomial through its first values."""
    powers = np.vander(_DISTANCES, degree + 1)
    fitted = powers @ np.linalg.solve(powers[: degree + 1], values[: degree + 1])
    return abs(values - fitted).max(axis=0)
