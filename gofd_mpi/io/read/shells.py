"""Tell whether a surface is closed, and which solids it then bounds."""

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.repair.cells import Block, Flaw, check_range, duplicates, has_repeats, named
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.merging import components
from gofd_mpi.mesh.repair.raw import RawMesh
from gofd_mpi.mesh.repair.splitting import split


def weld(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct points, in the order that they first appear, and each corner's index."""
    _, first, inverse = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    appearance = np.argsort(np.argsort(first))
    return corners[np.sort(first)], appearance[inverse.ravel()]


class Shells:
    """The connected components of a closed surface, which may be nested.

    Attributes
    ----------
    points : (n, 3) array
    triangles : (m, 3) array of int
    parents : list of int
        Each shell has the innermost one around it as its parent, or else -1.
    measures : dict
        The area is at key 2, and the enclosed volume at key 3.
    """

    def __init__(self, points: np.ndarray, triangles: np.ndarray) -> None:
        self.points = points
        self.triangles = triangles
        labels = components(len(points), triangles[:, :2].ravel(), triangles[:, 1:].ravel())
        used = np.unique(triangles)
        self._used = used
        _, first, self._labels = np.unique(labels[used], return_index=True, return_inverse=True)
        owners = self._labels[np.searchsorted(used, triangles[:, 0])]

        # A shell subtends the solid angle 4π at a point inside it, and 0 at one outside.
        around = np.array([self._solid_angles(points[v], owners) for v in used[first]]) > 2 * np.pi
        np.fill_diagonal(around, False)
        self._depths = around.sum(axis=1)
        innermost = (around * (1 + self._depths)).argmax(axis=1)
        self.parents = np.where(self._depths, innermost, -1).tolist()

        a, b, c = (points - points[0])[triangles.T]
        volumes = abs(np.bincount(owners, np.einsum("ta,ta->t", a, np.cross(b, c)))) / 6
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
        self.measures = {2: float(area), 3: float(volumes @ (-1.0) ** self._depths)}

    @classmethod
    def of(cls, mesh: RawMesh) -> "Shells | None":
        """Return the shells of a mesh's faces, or None unless every edge has two of them."""
        blocks = [named(kind, cells) for kind, cells in mesh.blocks if len(cells)]
        faces = [cells for family, cells in blocks if FAMILIES[family][0] == 2]
        if not faces or mesh.points.shape[1] != 3 or not np.isfinite(mesh.points).all():
            return None
        for cells in faces:
            check_range(cells, len(mesh.points))
        # Texture seams and sharp edges often have their vertices twice.
        points, numbers = weld(mesh.points)
        faces = [numbers[cells] for cells in faces]
        faces = [cells[~duplicates(cells, len(points))] for cells in faces]
        faces = [cells[~has_repeats(cells)] if cells.shape[1] == 3 else cells for cells in faces]
        ends = np.hstack([[cells.ravel(), np.roll(cells, 1, axis=1).ravel()] for cells in faces])
        low, high = np.sort(ends[:, ends[0] != ends[1]], axis=0)
        counts = np.unique(low * len(points) + high, return_counts=True)[1]
        if not len(counts) or (counts != 2).any():
            return None
        triangles = np.vstack([_triangles(points, cells) for cells in faces])
        return cls(points, _consistently_oriented(triangles))

    def shell_at(self, point: np.ndarray) -> int:
        """Return the shell of the vertex nearest to `point`."""
        squared_distances = ((self.points[self._used] - point) ** 2).sum(axis=1)
        return int(self._labels[squared_distances.argmin()])

    def bodies(self) -> list[list[int]]:
        """Return each solid as its outer shell, followed by those of its cavities."""
        outer = np.flatnonzero(self._depths % 2 == 0).tolist()
        return [[k, *np.flatnonzero(np.equal(self.parents, k)).tolist()] for k in outer]

    def _solid_angles(self, point: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return the solid angle Ω that each shell subtends, by Van Oosterom and Strackee.

        For unit rays a, b and c to a triangle, tan(Ω/2) = a·(b × c) / (1 + a·b + b·c + c·a).
        """
        rays = self.points - point
        rays /= np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
        a, b, c = rays[self.triangles.T]
        halves = np.arctan2((a * np.cross(b, c)).sum(1), 1 + (a * b + b * c + c * a).sum(1))
        return abs(np.bincount(owners, 2 * halves))


def _consistently_oriented(triangles: np.ndarray) -> np.ndarray:
    """Reverse triangles so that neighbours run through their common edge in opposite ways."""
    count = len(triangles)
    starts = triangles.ravel()
    ends = np.roll(triangles, 1, axis=1).ravel()
    first, second = np.lexsort(np.sort([starts, ends], axis=0)).reshape(-1, 2).T
    # Each triangle has two sides, k and k + count. Those that face the same way are connected.
    others = second // 3 + count * (starts[first] == starts[second])
    links = np.array([first // 3, others])
    sides = components(2 * count, *np.hstack([links, (links + count) % (2 * count)]))
    return np.where((sides[:count] > sides[count:])[:, None], triangles[:, ::-1], triangles)


def _triangles(points: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Cut (m, k) polygons in space into triangles."""
    if polygons.shape[1] == 3:
        return polygons
    corners = points[polygons] - points[polygons[:, :1]]
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    # Each polygon is projected along the axis nearest to its normal.
    axes = (abs(normals).argmax(axis=1)[:, None, None] + [1, 2]) % 3
    projected = np.take_along_axis(corners, axes, axis=2).reshape(-1, 2)
    apart = Block("polygon", np.arange(polygons.size).reshape(polygons.shape))
    try:
        pieces = split(projected, [apart])
    except Flaw as flaw:
        raise MeshError(f"on its closed surface, {flaw.what}. Export triangles") from None
    triangles = polygons.ravel()[pieces]
    return triangles[~has_repeats(triangles)]
