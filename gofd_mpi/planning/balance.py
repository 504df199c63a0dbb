"""Share the work on an overlay among the ranks."""

import numpy as np

from gofd_mpi.compiled import geometry
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.layout import Bisection, Layout
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective


@collective
def layout_for(mesh: LocalMesh, overlay: Overlay, decomposition: Decomposition) -> Layout:
    """Return regions with equal shares of samples and of vertices, which on one grid are tiles."""
    comm = mesh.comm
    grid = overlay.grid
    tiles = Tiles(comm, grid, decomposition)
    if comm.size == 1:
        return tiles
    points = grid.to_lattice(mesh.points)
    is_first = mesh.vertex_copies().is_first()
    if not overlay.finer:
        measures = mesh.sum_around_vertices(mesh.cell_measures) / (mesh.dim + 1)
        return tiles.balanced(points, measures / mesh.measure + is_first / mesh.num_vertices)
    vertices = points[is_first]
    loads = [samples_by_cell(mesh, overlay), (vertices, np.ones(len(vertices)))]
    return Bisection(comm, grid, loads)


def samples_by_cell(mesh: LocalMesh, overlay: Overlay) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' centres in lattice coordinates, and about how many samples each holds."""
    centres = geometry.centres(overlay.grid.to_lattice(mesh.points), mesh.cells)
    return centres, mesh.cell_measures * overlay.resolution(centres)[1]
