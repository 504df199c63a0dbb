"""Run the steps that repair a raw mesh, and report what each of them changed."""

from dataclasses import dataclass, field
from string import digits

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.boundary.bulges import Bulges
from gofd_mpi.mesh.repair.cells import Block, Flaw, are_flat, duplicates, top_corners
from gofd_mpi.mesh.repair.curvature import boundary_bulges
from gofd_mpi.mesh.repair.embedding import Embedding, flatten, rounding_error
from gofd_mpi.mesh.repair.merging import Precision, representatives
from gofd_mpi.mesh.repair.notices import (
    counted,
    of_embedding,
    of_merging,
    of_reader,
    of_unused_vertices,
)
from gofd_mpi.mesh.repair.raw import RawMesh
from gofd_mpi.mesh.repair.seams import OVERLAP_REMEDY, conform
from gofd_mpi.mesh.repair.splitting import split

# The measured peak of reading and repair for each cell, by family. Lower values let them exceed a
# memory limit, and higher ones refuse a file that would fit.
_BYTES_PER_CELL = {
    "line": 200,
    "triangle": 330,
    "quad": 660,
    "polygon": 1300,
    "tetra": 450,
    "pyramid": 900,
    "wedge": 1250,
    "hexahedron": 2400,
}


@dataclass
class SpareVertices:
    """The vertices that no cell uses, kept so that output has the numbering of the input.

    Attributes
    ----------
    ids : (n,) array of int
    points : (n, D) array
        In the file's coordinates.
    parents : (n, 2) array of int
        Each takes the mean value at two used vertices: twice the one that it was merged into, or
        the ends of its edge for a second-order node. They are -1 if there are none.
    """

    ids: np.ndarray
    points: np.ndarray
    parents: np.ndarray


NO_UNUSED_VERTICES = SpareVertices(np.empty(0, int), np.empty((0, 3)), np.empty((0, 2), int))


@dataclass
class CleanMesh:
    """A conforming mesh, with simplices of non-zero measure in either orientation.

    Attributes
    ----------
    points : (n, d) array of float64
        All the file's vertices in its order, used or not. Cleaning adds none.
    cells : (m, d + 1) array of int64
    fields : dict of (n,) arrays of float64
    notices : list of str
        Each is a sentence about one change.
    bulges : list of Bulges, or None
        The curved parts of the true boundary, if that is known.
    """

    points: np.ndarray
    cells: np.ndarray
    fields: dict[str, np.ndarray]
    embedding: Embedding
    spare: SpareVertices
    notices: list[str] = field(default_factory=list)
    bulges: list[Bulges] | None = None


#: Within these bounds, sixth powers of lengths neither overflow nor underflow in double precision.
MAX_COORDINATE = 1e40
MIN_EXTENT = 1e-40

_NOT_FLAT = {
    1: "the mesh holds only lines, and they are not on one straight line. If only the boundary "
    "curve was saved, add a Physical Surface in Gmsh and mesh in 2D",
    2: "the mesh is a curved surface in 3D, not a flat region or a solid. If only the boundary "
    "was saved, add a Physical Volume in Gmsh and mesh in 3D",
}


def cleaning_bytes(raw: RawMesh) -> int:
    """Estimate the peak memory of `clean`, with that of the raw mesh."""
    return sum(
        _BYTES_PER_CELL.get(name.rstrip(digits), 0) * len(cells) for name, cells in raw.blocks
    )


def clean(raw: RawMesh) -> CleanMesh:
    """Return the conforming simplicial mesh that `raw` describes, or raise `MeshError`."""
    notices = of_reader(raw)
    dim, blocks, parents = top_corners(raw, notices)
    with np.errstate(invalid="ignore"):
        file_points = np.asarray(raw.points, float)
    used = np.flatnonzero(_are_used([block.cells for block in blocks], len(file_points)))
    _check_coordinates(file_points, used, dim)
    rounding = rounding_error(file_points[used])
    embedding, points = _flat_points(file_points, used, dim, rounding, notices)
    try:
        _drop_duplicates(blocks, len(points), notices)
        merged_into, cells = _mend(points, used, blocks, rounding, notices)
    except Flaw as flaw:
        raise MeshError(flaw.describe(embedding)) from None
    spare = _unused_vertices(file_points, cells, parents, merged_into)
    notices += of_unused_vertices(np.count_nonzero(spare.parents[:, 0] < 0))
    fields = {name: np.asarray(values, float) for name, values in raw.fields.items()}
    bulges = boundary_bulges(raw, embedding, cells, merged_into)
    if bulges and not raw.bulges:
        notices.append("Refinement follows the curved boundary of the higher-order cells.")
    return CleanMesh(points, cells, fields, embedding, spare, notices, bulges)


def _are_used(blocks: list[np.ndarray], count: int) -> np.ndarray:
    result = np.zeros(count, bool)
    for cells in blocks:
        result[cells] = True
    return result


def _check_coordinates(points: np.ndarray, used: np.ndarray, dim: int) -> None:
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise MeshError(f"the cells are {dim}D, but the points have the shape {points.shape}")
    faulty = ~(abs(points[used]) <= MAX_COORDINATE).all(axis=1)  # NaN fails the comparison too.
    if faulty.any():
        vertex = used[faulty][0]
        raise MeshError(
            f"vertex {vertex} (counting from 0) has a coordinate that is NaN, infinite or beyond "
            f"{MAX_COORDINATE:g}: {tuple(points[vertex].tolist())}"
        )
    if np.ptp(points[used], axis=0).max() < MIN_EXTENT:
        raise MeshError(f"the mesh is degenerate: its extent is below {MIN_EXTENT:g}")


def _flat_points(
    file_points: np.ndarray, used: np.ndarray, dim: int, rounding: float, notices: list[str]
) -> tuple[Embedding, np.ndarray]:
    embedding = flatten(file_points[used], dim, rounding)
    if embedding is None:
        raise MeshError(_NOT_FLAT[dim])
    notices += of_embedding(embedding)
    points = np.empty((len(file_points), dim))
    points[:] = embedding.to_mesh(file_points[used[0]])
    points[used] = embedding.to_mesh(file_points[used])
    return embedding, points


def _drop_duplicates(blocks: list[Block], bound: int, notices: list[str]) -> None:
    count = 0
    for block in blocks:
        repeated = duplicates(block.cells, bound)
        if repeated.any():
            block.cells = block.cells[~repeated]
            count += repeated.sum()
    if count:
        notices.append(f"Removed {counted(count, 'duplicate cell')}.")


def _mend(
    points: np.ndarray, used: np.ndarray, blocks: list[Block], rounding: float, notices: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's representative after merging, and the conforming simplices.

    The sides of a cusp-shaped notch seem to touch near its tip. So after a flaw, the mesh is tried
    once more with the strict tolerance, which allows only for rounding.
    """
    flaws = []
    for precision in (Precision(rounding), Precision(rounding, strict=True)):
        copies = [Block(block.family, block.cells) for block in blocks]
        attempt_notices: list[str] = []
        try:
            merged_into = _merge(points, used, copies, precision, attempt_notices)
            cells = _conforming_simplices(points, copies, precision, attempt_notices)
        except Flaw as flaw:
            flaws.append(flaw)
        else:
            notices += attempt_notices
            return merged_into, cells
    raise flaws[0]


def _merge(
    points: np.ndarray,
    used: np.ndarray,
    blocks: list[Block],
    precision: Precision,
    notices: list[str],
) -> np.ndarray:
    merged_into = representatives(points, used, blocks, precision)
    count = np.count_nonzero(merged_into[used] != used)
    if count:
        notices += of_merging(count)
        for block in blocks:
            block.cells = merged_into[block.cells]
            # Cells that coincide only after merging belong to two overlapping bodies. Those that
            # have collapsed to a point do not count.
            twins = block.cells[duplicates(block.cells, len(points))]
            twins = twins[twins.min(axis=1) < twins.max(axis=1)]
            if len(twins):
                what = "two parts of the mesh overlap: they occupy the same space"
                raise Flaw(what, points[twins[0]], OVERLAP_REMEDY)
    return merged_into


def _conforming_simplices(
    points: np.ndarray, blocks: list[Block], precision: Precision, notices: list[str]
) -> np.ndarray:
    dim = points.shape[1]
    cells = split(points, blocks)
    count = sum(len(block.cells) for block in blocks if block.cells.shape[1] > dim + 1)
    if count:
        simplices = "triangles" if dim == 2 else "tetrahedra"
        notices.append(f"Split {counted(count, 'cell')} into {simplices}.")
    flat = are_flat(points, cells)
    if flat.all():
        raise MeshError("the mesh is degenerate: every cell has zero measure")
    if not flat.any():
        return conform(points, cells, precision, notices)
    degenerate = counted(np.count_nonzero(flat), "degenerate cell")
    notices.append(f"Removed {degenerate} of zero measure.")
    try:
        return conform(points, cells[~flat], precision, notices)
    except Flaw as flaw:
        flaw.what = f"without its {degenerate} of zero measure, {flaw.what}"
        if dim == 3:
            flaw.remedy += ". Delaunay meshes of regular 3D grids have such cells: give hexahedra"
        raise


def _unused_vertices(
    file_points: np.ndarray, cells: np.ndarray, parents: np.ndarray, merged_into: np.ndarray
) -> SpareVertices:
    is_used = _are_used([cells], len(file_points))
    ids = np.flatnonzero(~is_used)
    on_edge = (parents[ids, :1] >= 0) & (merged_into[ids] == ids)[:, None]
    parents = merged_into[np.where(on_edge, parents[ids], ids[:, None])]
    parents[~is_used[parents].all(axis=1)] = -1
    return SpareVertices(ids, file_points[ids], parents)
