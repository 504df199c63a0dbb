"""Sort cells into families, keep their corners, and find those that are repeated or flat."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.geometry import scaled_gradients, signed_measures
from gofd_mpi.mesh.repair.embedding import Embedding
from gofd_mpi.mesh.repair.families import EDGES, FAMILIES
from gofd_mpi.mesh.repair.notices import counted, of_lower_cells
from gofd_mpi.mesh.repair.raw import RawMesh

# A cell is flat if its height is below the sum of these fractions of its size and its coordinates.
# If larger, valid slivers are removed; if smaller, cells of zero measure survive by rounding.
_FLAT_BY_SIZE = 1e-13  # A few hundred times the machine precision.
_FLAT_BY_POSITION = 1e-15  # A few times the machine precision.
#: In these kinds, the corners are followed by one node for each edge, and then by any others.
_SECOND_ORDER = {
    *("line3", "triangle6", "triangle7", "quad8", "quad9", "tetra10", "pyramid13", "pyramid14"),
    *("wedge15", "wedge18", "hexahedron20", "hexahedron24", "hexahedron27"),
}
_LEXICOGRAPHIC = {
    "pixel": ("quad", [0, 1, 3, 2]),
    "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass
class Block:
    """Cells of one family, as an (m, k) array of their corners."""

    family: str
    cells: np.ndarray

    @property
    def edges(self) -> list[tuple[int, ...]]:
        """Return the pairs of corners that edges join."""
        if self.family == "polygon":
            count = self.cells.shape[1]
            return [(i, (i + 1) % count) for i in range(count)]
        return EDGES[self.family]


def top_corners(raw: RawMesh, notices: list[str]) -> tuple[int, list[Block], np.ndarray]:
    """Return the dimension, its cells, and the (n, 2) parents of higher-order nodes (else -1)."""
    blocks = [named(kind, np.asarray(cells)) for kind, cells in raw.blocks if len(cells)]
    dim = max((FAMILIES[family][0] for family, _ in blocks), default=0)
    if dim == 0:
        raise MeshError("the mesh has no cells" + (", only points" if len(raw.points) else ""))
    lower = sum(len(cells) for family, cells in blocks if FAMILIES[family][0] < dim)
    notices += of_lower_cells(lower, dim)

    parents = np.full((len(raw.points), 2), -1)
    groups: dict[tuple[str, int], list[np.ndarray]] = {}
    curved = 0
    for family, cells in blocks:
        if FAMILIES[family][0] < dim:
            continue
        check_range(cells, len(raw.points))
        count = FAMILIES[family][1] or cells.shape[1]
        block = Block(family, cells[:, :count].astype(np.int64))
        groups.setdefault((family, count), []).append(block.cells)
        if cells.shape[1] > count:
            curved += len(cells)
            _find_parents(raw.points, block, cells[:, count:], parents)
    if curved:
        notices.append(
            f"Used only the corners of {counted(curved, 'higher-order cell')}: edges are straight."
        )
    return dim, [Block(key[0], np.concatenate(group)) for key, group in groups.items()], parents


def named(kind: str, cells: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the family of a block of some `kind`, and its cells in the family's node order."""
    if kind in _LEXICOGRAPHIC and cells.shape[1] == len(_LEXICOGRAPHIC[kind][1]):
        family, order = _LEXICOGRAPHIC[kind]
        return family, cells[:, order]
    family = kind.rstrip("0123456789")
    if family not in FAMILIES:
        raise MeshError(f"cells of the type '{kind}' are not supported. Export tetrahedra instead")
    if cells.ndim != 2 or cells.shape[1] < (FAMILIES[family][1] or 3):
        raise MeshError(f"a cell of the type '{kind}' has too few vertices")
    return family, cells


def check_range(cells: np.ndarray, count: int) -> None:
    """Raise `MeshError` unless 0 ≤ index < count for every vertex index."""
    lowest = cells.min()
    highest = cells.max()
    if lowest < 0 or highest >= count:
        hint = ". Indices start at 0, not 1" if lowest == 1 and highest == count else ""
        raise MeshError(
            f"a cell has the vertex index {lowest if lowest < 0 else highest}, which is out of "
            f"range for {counted(count, 'vertex')}{hint}"
        )


def _find_parents(points: np.ndarray, block: Block, nodes: np.ndarray, parents: np.ndarray) -> None:
    """Set the `parents` of each higher-order node to the two corners that it lies between."""
    corners = block.cells
    second_order = f"{block.family}{corners.shape[1] + nodes.shape[1]}" in _SECOND_ORDER
    edges = block.edges if second_order else []
    for column, edge in enumerate(edges):
        parents[nodes[:, column]] = corners[:, edge]
    # Formats order the other nodes in many ways, so take the corners whose midpoint is nearest.
    pairs = np.transpose(np.triu_indices(corners.shape[1]))
    for column in nodes.T[len(edges) :]:
        with np.errstate(all="ignore"):
            offsets = points[corners] - points[column, None].astype(float)
            misses = [((offsets[:, i] + offsets[:, j]) ** 2).sum(axis=1) for i, j in pairs]
        parents[column] = np.take_along_axis(corners, pairs[np.argmin(misses, axis=0)], axis=1)


class Flaw(Exception):
    """A defect that repair cannot fix, located at a cell or facet with these (k, d) corners."""

    def __init__(self, what: str, corners: np.ndarray, remedy: str) -> None:
        super().__init__(what)
        self.what = what
        self.corners = corners
        self.remedy = remedy

    def describe(self, embedding: Embedding) -> str:
        """Return the message, with the position in the file's coordinates."""
        place = ", ".join(f"{x:.7g}" for x in embedding.to_file(self.corners.mean(axis=0)))
        return f"{self.what} near ({place}). {self.remedy}"


def are_flat(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return which of the (m, d + 1) simplices have zero height, to rounding error."""
    dim = points.shape[1]
    measures = abs(signed_measures(points, cells))
    if dim == 1:
        return measures == 0
    # No cell is larger than the mesh, which settles nearly all of them at once.
    extent = np.ptp(points, axis=0).max() * dim
    noise = _FLAT_BY_SIZE * extent + _FLAT_BY_POSITION * abs(points).max()
    flat = measures <= noise * extent ** (dim - 1)
    corners = points[cells[flat]]
    sizes = np.ptp(corners, axis=1).max(axis=1)
    noise = _FLAT_BY_SIZE * sizes + _FLAT_BY_POSITION * abs(corners).max(axis=(1, 2))
    # The faces of a tetrahedron that has collapsed to a line are themselves only noise.
    faces = np.linalg.norm(scaled_gradients(corners.T)[0], axis=0).max(axis=0)
    faces = np.maximum(faces, noise * sizes ** (dim - 2))
    # A needle's triple product can be all rounding error, but pivoted elimination is stable.
    flat[flat] = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) <= noise * faces
    return flat


def duplicates(cells: np.ndarray, bound: int) -> np.ndarray:
    """Return which of the (m, k) cells have the same vertices as an earlier one."""
    # Hash each cell by a sum of random numbers, one per vertex. That rules duplicates out several
    # times faster than sorting rows.
    codes = np.random.default_rng(0).integers(2**63, size=bound)
    hashes = np.sort(codes[cells].sum(axis=1))
    result = np.full(len(cells), (hashes[1:] == hashes[:-1]).any())
    if result.any():
        groups = unique_rows(np.sort(cells, axis=1))[1]
        result[np.unique(groups, return_index=True)[1]] = False
    return result


def has_repeats(cells: np.ndarray) -> np.ndarray:
    """Return which of the (m, k) cells have a repeated vertex."""
    first, second = np.triu_indices(cells.shape[1], 1)
    return np.any([cells[:, i] == cells[:, j] for i, j in zip(first, second, strict=True)], axis=0)
