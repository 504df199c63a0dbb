"""The errors of one grid that a halving may fail to show, since they can cancel in its change.

A fine grid leaves a small error of first order. At a distance t from the boundary, u is off by the
fraction ε h / t, where h is the spacing. Levels have a symbol of higher order, and leave far less.

A coarse grid has an error that falls at no steady rate, above all at a re-entrant corner.
"""

import math

import numpy as np
from scipy.special import exprel

from gofd_mpi.estimates.estimate import Part
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.estimates.slivers import traces
from gofd_mpi.mesh.facets import boundary_facets
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.reports.report import Report

# This is ε, measured on fine meshes of the interval and the square. Less risks a miss at tolerances
# below 1e-4, and more grades the mesh where one grid would do.
_OFFSET = 1.5e-3
# A grid is coarse if it has fewer points than this along d |Ω| / |∂Ω|, the radius of a ball. With a
# lower value coarse L-shapes miss their tolerance, and a higher one adds rounds.
_STEADY_POINTS = 27
_MAX_DOUBT = 4  # With more, a loose tolerance on a thin domain would take a costly grid.


@collective
def doubt_of_grid(mesh: LocalMesh, report: Report) -> float:
    """Return the factor by which a change from the result with this report may be too small."""
    if report.levels > 1:
        return 1.0
    radius = mesh.dim * mesh.measure / global_sum(mesh.comm, boundary_facets(mesh).areas.sum())
    return min(max(_STEADY_POINTS * report.grid_spacing / radius, 1) ** 2, _MAX_DOUBT)


@collective
def grid_part_of_solution(halving: Halving, u: MeshFunction, report: Report) -> Part:
    """Return the orthogonal part that this makes of the L² error, for a solution of norm 1."""
    fine = halving.fine
    beta = halving.operator.boundary_exponent
    facets = boundary_facets(fine)
    width = float(np.linalg.norm(fine.bounds[1] - fine.bounds[0]))
    # This is ∫ t^(2β − 2) dt, from the first cell across the domain.
    span = np.log(width / facets.heights)
    profile = facets.heights ** (2 * beta - 1) * span * exprel((2 * beta - 1) * span)
    squares = facets.areas * (traces(u, facets, beta) * _offset(u, report)) ** 2 * profile
    by_cell = halving.by_cell(np.bincount(facets.cell, squares, len(fine.cells)))
    return Part(by_cell, 1 / 4)


@collective
def grid_part_of_mode(halving: Halving, u: MeshFunction, report: Report, value: float) -> Part:
    """Return the same for the eigenvalue of a mode of norm 1, by Hadamard's formula."""
    fine = halving.fine
    beta = halving.operator.boundary_exponent
    facets = boundary_facets(fine)
    shift = _offset(u, report) / beta
    changes = facets.areas * (math.gamma(1 + beta) * traces(u, facets, beta)) ** 2 * shift
    by_cell = halving.by_cell(np.bincount(facets.cell, changes, len(fine.cells)))
    return Part(by_cell * global_sum(fine.comm, by_cell.sum()) / value**2, 1 / 4)


def _offset(u: MeshFunction, report: Report) -> float:
    """Return ε h. The linear basis has a larger error of first order, which halving does show."""
    return 0.0 if report.levels > 1 or u.weight.is_one else _OFFSET * report.grid_spacing
