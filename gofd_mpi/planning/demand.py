"""The spacing that each vertex of a mesh asks for.

Two fields of the mesh hold it, so that it follows the vertices from rank to rank.
"""

import numpy as np

from gofd_mpi.compiled import geometry
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_max, global_sum
from gofd_mpi.planning.levels import TOLERANCE
from gofd_mpi.planning.spacing import POINTS_PER_VERTEX

#: The field with the spacing that each vertex asks for. The mesh of a graded `Plan` has it.
SPACING = "spacing"
# The field with the upper bounds on that spacing, which trials of earlier plans have found.
_MAX_SPACING = "max_spacing"

_CELLS_PER_VERTEX = {1: 1.0, 2: 2.0, 3: 5.6}  # The averages of an ordinary mesh.
# Flat cells ask for this fraction of their height. Much above it they may hold no sample, and below
# it ordinary cells would count as flat.
_SPACING_PER_HEIGHT = 0.7


@collective
def spacings_by_cells(mesh: LocalMesh) -> np.ndarray:
    """Return the spacing that suits each vertex of this rank, by its cells' sizes and heights."""
    dim = mesh.dim
    counts = mesh.sum_around_vertices(np.ones(len(mesh.cells)))
    sums = mesh.patch_measures, counts, geometry.hat_slope_integrals(mesh.points, mesh.cells)
    measure, cells, steepness = mesh.vertex_copies().sum(np.stack(sums, axis=1)).T
    by_size = (_CELLS_PER_VERTEX[dim] * measure / cells / POINTS_PER_VERTEX[dim]) ** (1 / dim)
    # This height is the inverse of the hat function's mean slope, which one sliver hardly changes.
    return np.minimum(by_size, _SPACING_PER_HEIGHT * measure / steepness)


def bounded(mesh: LocalMesh, max_spacings: np.ndarray | float) -> LocalMesh:
    """Return the mesh, on which no vertex will ask for more than these spacings from now on."""
    earlier = mesh.fields.get(_MAX_SPACING, np.full(len(mesh.points), np.inf))
    return mesh.with_fields(**mesh.fields | {_MAX_SPACING: np.minimum(earlier, max_spacings)})


def asking_for(mesh: LocalMesh, spacings: np.ndarray) -> LocalMesh:
    """Return the mesh with these spacings, lowered to its bounds, as the field `SPACING`."""
    spacings = np.minimum(spacings, mesh.fields.get(_MAX_SPACING, np.inf))
    return mesh.with_fields(**mesh.fields | {SPACING: spacings})


@collective
def describe_coarseness(mesh: LocalMesh, overlay: Overlay) -> str:
    """Say where the overlay is coarser than the mesh asks, and by how much."""
    ratios = overlay.resolution(overlay.grid.to_lattice(mesh.points))[0] / mesh.fields[SPACING]
    worst = global_max(mesh.comm, ratios)
    count = global_sum(mesh.comm, np.sum((ratios > TOLERANCE) & mesh.vertex_copies().is_first()))
    # Of the vertices that tie for the worst, the same one must be named on any number of ranks.
    ties = np.flatnonzero(ratios > 0.999 * worst)
    own = min(zip(mesh.ids[ties], mesh.points[ties].tolist(), strict=True), default=None)
    _, point = min(filter(None, mesh.comm.allgather(own)))
    place = ", ".join(f"{x:.4g}" for x in mesh.embedding.to_file(np.array([point]))[0])
    return (
        f"the grid is too coarse for {max(count, 1):,} of the mesh's vertices, by a factor of "
        f"up to {worst:.3g} near ({place}), so u is only as accurate as the grid there"
    )
