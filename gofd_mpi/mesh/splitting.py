"""Give every interior edge, face and cell an interior vertex.

A piecewise linear function that vanishes on the boundary also vanishes on each interior simplex
whose vertices all lie there. Such a "pinned" simplex would act as a slit in the domain.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import blend_linearly, refine
from gofd_mpi.mesh.snapping import deepest_dent
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.routing import Rendezvous


@collective
def split_pinned(mesh: LocalMesh) -> LocalMesh:
    """Split the pinned simplices at their barycentres; return `mesh` if there are none."""
    for size in range(2, mesh.dim + 2):
        mesh = _split(mesh, np.array(list(combinations(range(mesh.dim + 1), size))))
    return mesh


@collective
def refine_without_dents(mesh: LocalMesh) -> LocalMesh:
    """Refine the mesh uniformly, after `split_pinned` if that keeps it nearer its true boundary.

    A cell with all its vertices on a curved boundary has none that could give way.
    """
    fine = refine(mesh)
    depth = deepest_dent(fine)
    if depth and (split := split_pinned(mesh)) is not mesh:
        other = refine(split)
        return other if deepest_dent(other) < depth / 2 else fine
    return fine


def _split(mesh: LocalMesh, faces: np.ndarray) -> LocalMesh:
    """Split the pinned simplices that have the corners in one of the rows of `faces`."""
    face_bits = (1 << faces).sum(axis=1).astype(np.uint8)
    corner_bits = mesh.corner_bits(mesh.on_boundary)
    # x & (x − 1) clears the lowest bit, so this finds the cells with two or more boundary vertices.
    near = np.flatnonzero((corner_bits & (corner_bits - 1)) != 0)
    row, face = np.nonzero((corner_bits[near, None] & face_bits) == face_bits)
    cell = near[row]
    parents = mesh.cells[cell[:, None], faces[face]]
    parents = np.take_along_axis(parents, np.argsort(mesh.ids[parents], axis=1), axis=1)

    in_boundary_facet = (mesh.exposed[cell] & ~face_bits[face]) != 0
    pinned = Rendezvous(mesh.comm, mesh.ids[parents], mesh.id_bound).sum(in_boundary_facet) == 0
    cell = cell[pinned]
    face = face[pinned]
    parents = parents[pinned]
    numbers, count = Rendezvous(mesh.comm, mesh.ids[parents], mesh.id_bound).number()
    if count == 0:
        return mesh

    numbers, first, centre = np.unique(numbers, return_index=True, return_inverse=True)
    centres = np.full((len(mesh.cells), len(faces)), -1, np.int32)
    centres[cell, face] = len(mesh.points) + centre
    cells, exposed = _split_in_order(mesh.cells, mesh.exposed, centres, faces)

    def extended(values: np.ndarray) -> np.ndarray:
        weights = np.full(parents[first].shape, 1 / faces.shape[1])
        return np.concatenate([values, blend_linearly(values, parents[first], weights)])

    return replace(
        mesh,
        points=extended(mesh.points),
        cells=cells,
        ids=np.concatenate([mesh.ids, mesh.id_bound + numbers]),
        id_bound=mesh.id_bound + count,
        exposed=exposed,
        on_boundary=np.pad(mesh.on_boundary, (0, len(first))),
        fields={name: extended(values) for name, values in mesh.fields.items()},
    )


def _split_in_order(
    cells: np.ndarray, exposed: np.ndarray, centres: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split each cell at its `centres`, highest first, so that neighbours agree on their facets."""
    finished = []
    while True:
        done = centres.max(axis=1) < 0
        finished.append((cells[done], exposed[done]))
        if done.all():
            break
        parent = np.repeat(np.flatnonzero(~done), faces.shape[1])
        moved = faces[centres[~done].argmax(axis=1)].ravel()
        cells = cells[parent]
        centres = centres[parent]
        cells[np.arange(len(cells)), moved] = centres.max(axis=1)
        # Only the facet opposite the moved corner, and the faces without it, are the parent's.
        exposed = exposed[parent] & (1 << moved).astype(np.uint8)
        centres[(faces == moved[:, None, None]).any(axis=2)] = -1
    all_cells, all_exposed = zip(*finished, strict=True)
    return np.concatenate(all_cells), np.concatenate(all_exposed)
