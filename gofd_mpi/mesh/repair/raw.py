"""Hold a mesh as a file or a user gives it, before any repair."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gofd_mpi.common.rows import padded
from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.boundary.bulges import Bulges
from gofd_mpi.mesh.repair.embedding import flatten
from gofd_mpi.mesh.repair.families import EDGES, FAMILIES
from gofd_mpi.mesh.repair.node_layout import BULGE, SAMPLE

Blocks = list[tuple[str, np.ndarray]]

#: Within one dimension, the number of a cell's nodes tells its family.
LINES = {2: "line", 3: "line"}
SURFACES = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
#: Arrays of cells may have these numbers of columns, by the dimension of the points.
_KINDS = {1: LINES, 2: {2: "line", **SURFACES}, 3: {2: "line", 3: "triangle"}}
_KINDS[3] |= {nodes: SOLIDS[nodes] for nodes in (4, 5, 6, 8, 10, 20, 27)}
# Points are coplanar, so that four of them are a quadrilateral, if thickness / width is below this.
# If larger, the tetrahedra of a thin plate are misread.
_COPLANAR = 1e-12


@dataclass
class RawMesh:
    """Points and cells of any kind, which have not been checked.

    Attributes
    ----------
    points : (n, 1 to 3) array
    blocks : list of (str, (m, k) array)
        The cells come by type, with meshio's names and node order, and index `points` from 0. A
        name may leave out the number of nodes.
    fields : dict of (n,) arrays
        The scalar data at the points.
    notices : list of str
        Each tells the user of something that the reader did.
    ignored : Counter of str
        Counts of what the reader left out, by nouns in the singular such as "SPRING1 element".
    bulges : list of Bulges, or None
        The curves and surfaces of the geometry that was meshed, if there was one.
    curved_cells : RawMesh or None
        The same mesh with higher-order cells, if their further nodes are not among the `points`.
    has_control_points : bool
        Whether the further nodes of higher-order cells may lie off them, as in Bézier cells.
    """

    points: np.ndarray
    blocks: Blocks
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)
    bulges: list[Bulges] | None = None
    curved_cells: "RawMesh | None" = None
    has_control_points: bool = False


@dataclass
class Part:
    """One rank's contiguous range of a file's vertices, and some of its cells.

    The cells index the part's own points if it `stands_alone`, and else those of the whole file.
    """

    mesh: RawMesh
    stands_alone: bool


def join(pieces: Sequence[RawMesh]) -> RawMesh:
    """Return the pieces as one mesh, with the fields that they all have."""
    pieces = [piece for piece in pieces if len(piece.points) or piece.blocks]
    if not pieces:
        raise MeshError("the file holds no mesh")
    if len(pieces) == 1:
        return pieces[0]
    width = max(piece.points.shape[1] for piece in pieces)
    points = [padded(piece.points, width) for piece in pieces]
    blocks = []
    offset = 0
    for piece in pieces:
        for kind, cells in piece.blocks:
            if ((cells < 0) | (cells >= len(piece.points))).any():
                raise MeshError("a cell has a vertex index that is out of range")
            blocks.append((kind, cells + offset))
        offset += len(piece.points)
    names = [name for name in pieces[0].fields if all(name in piece.fields for piece in pieces)]
    fields = {name: np.concatenate([piece.fields[name] for piece in pieces]) for name in names}
    notices = list(dict.fromkeys(notice for piece in pieces for notice in piece.notices))
    ignored = sum((piece.ignored for piece in pieces), Counter[str]())
    mesh = RawMesh(np.concatenate(points), blocks, fields, notices, ignored)
    mesh.has_control_points = any(piece.has_control_points for piece in pieces)
    return mesh


def scalar_fields(data: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Return those arrays that have one real number for each of `count` points."""
    return {
        name: values.ravel()
        for name, values in data.items()
        if values.size == count and values.dtype.kind in "iuf"
    }


def uprights_last(family: str, cells: np.ndarray) -> tuple[str, np.ndarray]:
    """Return a block in VTK's order, given the nodes on vertical edges before the top ones."""
    start, count = {"wedge": (9, 3), "hexahedron": (12, 4)}.get(family, (0, 0))
    if cells.shape[1] >= start + 2 * count:
        edges = slice(start, start + 2 * count)
        cells[:, edges] = np.roll(cells[:, edges], count, axis=1)
    return family, cells


def whole(values: np.ndarray, what: str = "counts and indices") -> np.ndarray:
    """Return `values` as int64, if that loses nothing."""
    with np.errstate(invalid="ignore"):
        result = values.astype(np.int64)
    faulty = result != values
    if faulty.any():
        raise MeshError(f"{what} must hold whole numbers, not {values[faulty].flat[0]}")
    return result


class Labels:
    """The numbers by which a file refers to its nodes, which may have gaps and any order."""

    def __init__(self, labels: np.ndarray) -> None:
        labels = whole(labels)
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        twice = self._sorted[1:] == self._sorted[:-1]
        if twice.any():
            raise MeshError(f"node {self._sorted[1:][twice][0]} is defined twice")

    def indices(self, labels: np.ndarray) -> np.ndarray:
        """Return the positions in the file of the nodes with these labels."""
        labels = whole(labels)
        known = self._sorted
        if not len(known):
            raise MeshError("the file has no nodes")
        gapless = int(known[-1]) - int(known[0]) == len(known) - 1
        places = labels - known[0] if gapless else np.searchsorted(known, labels)
        places = places.clip(0, len(known) - 1)
        missing = known[places] != labels
        if missing.any():
            raise MeshError(
                f"node {labels[missing][0]} is out of range: it is used but not defined"
            )
        return self._order[places]

    def mesh(self, points: np.ndarray, blocks: Blocks) -> RawMesh:
        """Return the mesh of these labelled points, and of cells that hold labels."""
        return RawMesh(points, [(kind, self.indices(cells)) for kind, cells in blocks])


def is_meshio_mesh(mesh: object) -> bool:
    """Return whether this is a ``meshio.Mesh``, without the cost of importing meshio."""
    return any(kind.__module__.startswith("meshio") for kind in type(mesh).__mro__)


def from_meshio(mesh: Any) -> RawMesh:
    """Return the points, the cells and the scalar point data of a ``meshio.Mesh``."""
    points = _real_array("points", mesh.points).astype(float)
    if points.ndim != 2 or points.shape[1] not in _KINDS:
        raise MeshError("it has no points, or they have more than three coordinates")
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise MeshError("polyhedra are not supported; split them into tetrahedra")
    blocks = [(block.type, whole(_real_array("cells", block.data))) for block in mesh.cells]
    data = {name: np.asarray(values) for name, values in mesh.point_data.items()}
    return RawMesh(points, blocks, scalar_fields(data, len(points)))


def from_arrays(points: object, cells: object) -> RawMesh:
    """Check the shapes and types of a user's arrays, and name their cell type."""
    points = _real_array("points", points)
    cells = _real_array("cells", cells)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] not in _KINDS:
        raise MeshError(
            f"points must have the shape (n, d) with d = 1, 2 or 3, not {points.shape}"
            + _transposition_hint(points)
        )
    if cells.size == 0:
        raise MeshError("the mesh has no cells")
    kinds = _KINDS[points.shape[1]]
    if cells.ndim != 2 or cells.shape[1] not in kinds:
        raise MeshError(
            f"with {points.shape[1]}D points, cells must have the shape (m, k) with k one of "
            f"{', '.join(map(str, kinds))}, not {cells.shape}" + _transposition_hint(cells)
        )
    cells = whole(cells, "cells")
    if cells.shape[1] in _KINDS[2] and _lie_in_a_plane(points, cells):
        kinds = _KINDS[2]
    _require_mid_edge_nodes(points, kinds[cells.shape[1]], cells)
    return RawMesh(points, [(kinds[cells.shape[1]], cells)])


def _require_mid_edge_nodes(points: np.ndarray, family: str, cells: np.ndarray) -> None:
    """Refuse cells, such as hexagons, that have as many nodes as a second-order one but are not."""
    edges = np.array(EDGES[family])
    corners = FAMILIES[family][1]
    if cells.shape[1] == corners or cells.min() < 0 or cells.max() >= len(points):
        return
    nodes = points[cells[:: len(cells) // SAMPLE + 1]].astype(float)
    first = nodes[:, edges[:, 0]]
    second = nodes[:, edges[:, 1]]
    offsets = nodes[:, corners : corners + len(edges), None] - (first + second)[:, None] / 2
    distances = np.linalg.norm(offsets, axis=3).min(axis=1)
    is_misplaced = (distances > BULGE * np.linalg.norm(first - second, axis=2)).any(axis=1)
    if is_misplaced.mean() >= 0.5:
        raise MeshError(
            f"a cell of {cells.shape[1]} nodes is a second-order {family}, with its {corners} "
            "corners first, but the other nodes are not near the middles of its edges. "
            "If the cells are polygons, cut them into triangles; to have an outline meshed, "
            "write it as a .geo script"
        )


def _real_array(name: str, values: object) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise MeshError(f"{name} must be a rectangular array of real numbers") from None
    if array.dtype.kind not in "iuf":
        found = f"{type(values).__name__} of {array.dtype}" if array.ndim else type(values).__name__
        raise MeshError(f"{name} must be a rectangular array of real numbers, not {found}")
    return array


def _transposition_hint(array: np.ndarray) -> str:
    return ". Transpose it?" if array.ndim == 2 and len(array) < array.shape[1] else ""


def _lie_in_a_plane(points: np.ndarray, cells: np.ndarray) -> bool:
    """Return whether a mesh in 3D is flat, so that four points are not a tetrahedron."""
    if points.shape[1] < 3 or cells.shape[1] < 4 or cells.min() < 0 or cells.max() >= len(points):
        return False
    used = points[np.bincount(cells.ravel(), minlength=len(points)) > 0].astype(float)
    return bool((abs(used) < 1e100).all()) and flatten(used, 2, tolerance=_COPLANAR) is not None
