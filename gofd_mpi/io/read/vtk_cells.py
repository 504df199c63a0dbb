"""Turn VTK's arrays of cell types, offsets and nodes into blocks, whichever file held them."""

from collections.abc import Sequence

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.parsing import TRUNCATED, segments, unsupported
from gofd_mpi.mesh.repair.raw import RawMesh, scalar_fields

#: The number of nodes, by family and by VTK's code of the cell type. 0 stands for any number.
_SIZES = {
    "vertex": {0: 0, 1: 1, 2: 0},
    "line": {3: 2, 4: 0, 21: 3, 35: 4, 68: 0, 75: 0},
    "triangle": {5: 3, 6: 0, 22: 6, 34: 7, 69: 0, 76: 0},
    "polygon": {7: 0},
    "pixel": {8: 4},
    "quad": {9: 4, 23: 8, 28: 9, 30: 6, 70: 0, 77: 0},
    "tetra": {10: 4, 24: 10, 71: 0, 78: 0},
    "voxel": {11: 8},
    "hexahedron": {12: 8, 25: 20, 29: 27, 33: 24, 72: 0, 79: 0},
    "wedge": {13: 6, 26: 15, 31: 12, 32: 18, 73: 0, 80: 0},
    "pyramid": {14: 5, 27: 13, 37: 19, 74: 0, 81: 0},
}
_TYPES = {code: (kind, size) for kind in _SIZES for code, size in _SIZES[kind].items()}
#: The number of consecutive nodes that form a cell in a poly-line (4) and a triangle strip (6).
_WINDOWS = {4: 2, 6: 3}
_BEZIER = range(75, 82)
#: These bits of vtkGhostType mark a cell as another piece's, as replaced by finer ones, or hidden.
_ABSENT = 1 | 8 | 32


def cell_type(code: int) -> tuple[str, int]:
    """Return the family of one of VTK's cell types, and its number of nodes, or 0 for any."""
    if code not in _TYPES:
        raise unsupported(f"VTK's cell type {code}", "Apply ParaView's Tetrahedralize first")
    return _TYPES[code]


def mesh_of_cells(
    points: np.ndarray,
    connectivity: np.ndarray,
    ends: np.ndarray,
    types: np.ndarray,
    point_data: dict[str, np.ndarray],
    cell_data: dict[str, np.ndarray],
) -> RawMesh:
    """Group the cells by type and size, without those that the cell data marks as ghosts."""
    sizes = np.diff(ends, prepend=0)
    if len(types) != len(ends) or (sizes < 0).any() or sizes.sum() != len(connectivity):
        raise MeshError(f"{TRUNCATED}: its cell types, offsets and connectivity do not agree")
    mesh = RawMesh(points, [], scalar_fields(point_data, len(points)))
    # Before VTK 6.3, a ghost had a level instead of a type.
    for name, bits in (("vtkGhostType", _ABSENT), ("vtkGhostLevels", 255)):
        if name in cell_data:
            flags = cell_data[name].astype(int).ravel()
            ghosts = (flags & bits) > 0
            mesh.ignored["ghost cell"] += np.count_nonzero(ghosts)
            types = np.where(ghosts, 0, types)
    for code in np.unique(types[types != 0]).tolist():
        kind, expected = cell_type(code)
        mesh.has_control_points |= code in _BEZIER
        for size in np.unique(sizes[types == code]).tolist():
            if expected not in (0, size):
                raise MeshError(f"{TRUNCATED}: a {kind} has {size} nodes instead of {expected}")
            last = ends[(types == code) & (sizes == size), None]
            cells = connectivity[last + np.arange(-size, 0)]
            cells = segments(cells, _WINDOWS[code]) if code in _WINDOWS else cells
            mesh.blocks.append((kind, cells))
    return mesh


def in_sequence(
    lists: Sequence[tuple[np.ndarray, ...]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return several lists of cells as one. Each has its connectivity, ends and types."""
    empty = np.empty(0, int)  # It lets the concatenations work without any list.
    nodes, ends, types = zip((empty, empty, empty), *lists, strict=True)
    sizes = np.concatenate([np.diff(part, prepend=0) for part in ends])
    return np.concatenate(nodes), np.cumsum(sizes), np.concatenate(types)
