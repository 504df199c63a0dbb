"""Find the boundary, and check that it hides no seams and no overlaps.

A seam is an interface along which cells touch without sharing facets, so it looks like boundary.

Once every inner facet has a cell on either side, the number of cells over a point is the winding
number of the boundary round it. So only the boundary needs to be searched.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.mesh.geometry import scaled_gradients, signed_measures
from gofd_mpi.mesh.repair.boxes import BoxTree
from gofd_mpi.mesh.repair.cells import Flaw
from gofd_mpi.mesh.repair.merging import TOUCHING, Precision
from gofd_mpi.mesh.repair.notices import counted, of_narrow_gaps

OVERLAP_REMEDY = "Unite the parts before meshing, or keep only one of them"
_SEAM = "a seam is not conforming (hanging nodes, or faces cut along different diagonals)"
_SEAM_REMEDY = (
    "It would act as a boundary. Mesh the parts together, so that they share their faces "
    "(in Gmsh: BooleanFragments or Coherence)"
)
_OVERLAP = "parts of the mesh overlap, or meet along a seam that does not match,"

# Two facets face each other if n₁ · n₂ < −this. If smaller, sharp notches look like seams; if
# nearer to 1, seams on curved interfaces are missed.
_PARALLEL = 0.95
# An edge lies on a facet where all its barycentric coordinates exceed this. If smaller, facets that
# only share a rim look like a seam; if larger, small overlaps are missed.
_MARGIN = 1e-2
# An edge crosses a facet where they exceed −this, so rounding cannot slip it between two facets.
_RIM = 1e-9
# Report a gap below this fraction of its facets' size as a possible seam. If larger, real slits are
# reported too; if smaller, mismatched seams go unreported.
_NARROW = 0.05
# The contact distance is at most this fraction of the cell's altitude. If larger, the two sides of
# a thin body touch; if smaller, seams beside flat cells are missed.
_DEPTH = 0.1
# A ray is parallel to a facet if |direction · normal| is below this, which is near rounding error.
_GRAZING = 1e-14
# The maximum rounds of cutting at hanging nodes. Each about halves their number on an edge.
_ROUNDS = 40


@dataclass
class Boundary:
    """The boundary of a mesh in 2D or 3D: the facets that belong to only one cell.

    Attributes
    ----------
    vertices : (f, d) array of int
    corners : (f, d, d) array
        Indexed [facet, corner, axis].
    normals : (f, d) array
        The outward unit normals.
    owners, apexes : (f,) arrays of int
        Each facet's cell, and that cell's opposite vertex.
    sizes : (f,) array
        The length of each facet's shortest edge.
    reach : (f,) array
        The contact distance: anything nearer to a facet than this touches it.
    """

    vertices: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    owners: np.ndarray
    apexes: np.ndarray
    sizes: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, simplices: np.ndarray, owners: np.ndarray, precision: Precision
    ) -> "Boundary":
        """Return the facets that lie opposite the last corners of (f, d + 1) simplices."""
        vertices = simplices[:, :-1]
        apexes = simplices[:, -1]
        corners = points[vertices]
        outward = scaled_gradients(points[simplices].T)[0][:, -1].T.copy()
        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
        depths = np.einsum("fa,fa->f", corners[:, 0] - points[apexes], outward)
        outward[depths < 0] *= -1
        sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
        reach = np.minimum(precision.reach(sizes), _DEPTH * abs(depths))
        return cls(vertices, corners, outward, owners, apexes, sizes, reach)

    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper corners of the facets' bounding boxes, widened by `reach`."""
        reach = self.reach[:, None]
        return self.corners.min(axis=1) - reach, self.corners.max(axis=1) + reach

    def tree(self) -> BoxTree:
        """Return the tree of those boxes."""
        return BoxTree(*self.boxes(), self.corners.mean(axis=1))

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a point on each facet, and the axis that is nearest to its normal."""
        # Irrational weights keep the rays off the edges of other facets, even in a regular mesh.
        weights = np.array([1, np.pi / 3, np.e / 3][: self.normals.shape[1]])
        return weights / weights.sum() @ self.corners, abs(self.normals).argmax(axis=1)

    def heights(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the outward signed distances of (p, k, d) points from (p,) facets' planes."""
        return np.einsum("pka,pa->pk", points - self.corners[facets, :1], self.normals[facets])

    def barycentric(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (p, k, d) coordinates of (p, k, d) points, projected on (p,) facets."""
        corners = self.corners[facets]
        normal = self.normals[facets, None]
        if corners.shape[1] == 2:
            inward = corners - corners[:, ::-1]
        else:
            inward = np.cross(normal, np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
        opposite = np.roll(corners, 1, axis=1)
        inward = inward / np.einsum("pca,pca->pc", corners - opposite, inward)[..., None]
        return np.einsum("pkca,pca->pkc", points[:, :, None] - opposite[:, None], inward)


def find_boundary(points: np.ndarray, cells: np.ndarray, precision: Precision) -> Boundary:
    """Return the boundary, after checking that each other facet has one cell on either side."""
    cells = np.sort(cells, axis=1)
    places = range(cells.shape[1])
    positive = signed_measures(points, cells) > 0
    # Facet `corner * len(cells) + cell` lies opposite that corner of that cell.
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in places])
    sides = np.concatenate([positive ^ bool(corner % 2) for corner in places])
    distinct, groups = unique_rows(facets)
    counts = np.bincount(groups)
    in_front = np.bincount(groups, sides)
    for what, faulty in (
        ("three or more cells share a facet, so they overlap", counts > 2),
        ("cells are folded over, so they overlap", (counts == 2) & (in_front != 1)),
    ):
        if faulty.any():
            corners = points[facets[distinct[faulty.argmax()]]]
            raise Flaw(what, corners, "Repair the mesh there, or mesh the domain again")

    exposed = np.sort(distinct[counts == 1])
    opposite, owners = np.divmod(exposed, len(cells))
    simplices = np.column_stack([facets[exposed], cells[owners, opposite]])
    return Boundary.of(points, simplices, owners, precision)


def conform(
    points: np.ndarray, cells: np.ndarray, precision: Precision, notices: list[str]
) -> np.ndarray:
    """Return the simplices, cut at any hanging nodes in 2D. Other seams and overlaps are flaws."""
    if points.shape[1] == 1:
        _check_intervals(points, cells)
        return cells
    count = len(cells)
    for _ in range(_ROUNDS):
        boundary = find_boundary(points, cells, precision)
        tree = boundary.tree()
        if points.shape[1] == 3:
            break
        before = cells
        cells = _cut_at_hanging_nodes(before, boundary, tree)
        if cells is before:
            break
    if len(cells) > count:
        nodes = counted(len(cells) - count, "hanging node")
        notices.append(f"Cut cells at {nodes}, so that the seam is not a boundary.")
    check_contacts(boundary, tree)
    gaps = check_rays(boundary, tree, np.arange(len(boundary.sizes)))
    # A gap that is nowhere wider than the default contact distance is a seam, not a cusp.
    if precision.strict and not (gaps > TOUCHING[0]).any():
        raise Flaw(_SEAM, boundary.corners[0], _SEAM_REMEDY)
    notices += of_narrow_gaps(len(gaps))
    return cells


def check_contacts(boundary: Boundary, tree: BoxTree) -> None:
    """Refuse facets that lie on each other, or pass through each other."""
    for first, second in _neighbours(tree):
        _check_pairs(boundary, first, second)


def _check_intervals(points: np.ndarray, cells: np.ndarray) -> None:
    ends = np.sort(points[cells, 0], axis=1)
    ends = ends[np.argsort(ends[:, 0])]
    overlaps = ends[1:, 0] < ends[:-1, 1]
    if overlaps.any():
        raise Flaw("cells overlap", ends[1:][overlaps][:1, :1], OVERLAP_REMEDY)


def _neighbours(tree: BoxTree) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for first, second in tree.meetings(tree):
        yield first[first != second], second[first != second]


def _cosines(boundary: Boundary, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("pa,pa->p", boundary.normals[first], boundary.normals[second])


def hanging_nodes(boundary: Boundary, tree: BoxTree) -> tuple[np.ndarray, ...]:
    """Return the edges in 2D that have a hanging node, those nodes, and their depths.

    A depth is the node's smaller barycentric coordinate on the edge, so it is ½ at the midpoint.
    """
    found = []
    for first, second in _neighbours(tree):
        # Otherwise a tangle of cells would be cut ever finer before it is refused.
        _check_pairs(boundary, first, second, mendable=True)
        ends = boundary.corners[second]
        reach = np.minimum(boundary.reach[first], boundary.reach[second])[:, None]
        depths = boundary.barycentric(first, ends).min(axis=2)
        inside = depths * boundary.sizes[first, None] > reach
        pairs, end = np.nonzero(inside & (abs(boundary.heights(first, ends)) <= reach))
        found.append((first[pairs], boundary.vertices[second[pairs], end], depths[pairs, end]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _cut_at_hanging_nodes(cells: np.ndarray, boundary: Boundary, tree: BoxTree) -> np.ndarray:
    """Cut each triangle that has hanging nodes in two, at the one nearest an edge's middle."""
    edges, nodes, depths = hanging_nodes(boundary, tree)
    if not len(edges):
        return cells
    order = np.argsort(-depths, kind="stable")
    owners, best = np.unique(boundary.owners[edges[order]], return_index=True)
    edges = edges[order[best]]
    nodes = nodes[order[best]]
    apexes = boundary.apexes[edges]
    halves = [np.column_stack([apexes, nodes, end]) for end in boundary.vertices[edges].T]
    return np.concatenate([np.delete(cells, owners, axis=0), *halves])


def _check_pairs(
    boundary: Boundary, first: np.ndarray, second: np.ndarray, mendable: bool = False
) -> None:
    """Refuse edges of the `second` facets that lie on the `first`, or pass through them.

    With `mendable`, accept the contacts that hanging nodes may explain.
    """
    heights = boundary.heights(first, boundary.corners[second])
    reach = np.minimum(boundary.reach[first], boundary.reach[second])[:, None]
    sides = np.sign(heights) * (abs(heights) > reach)
    next_sides = np.roll(sides, 1, axis=1)
    facing = _cosines(boundary, first, second)[:, None] < -_PARALLEL
    lying = (sides == 0) & (next_sides == 0) & facing
    crossing = sides * next_sides < 0
    pairs, corner = np.nonzero(lying | crossing)
    lying = lying[pairs, corner]
    first = first[pairs]
    ends = np.column_stack([corner, corner - 1])
    depths = boundary.barycentric(first, boundary.corners[second[pairs, None], ends])
    # A crossing counts even on the rim, as it may go between two facets of one face.
    depths -= np.where(lying | mendable, _MARGIN, -_RIM)[:, None, None]
    start = depths[:, 0]
    slope = depths[:, 1] - depths[:, 0]
    heights = heights[pairs[:, None], ends]
    # Cyrus–Beck clipping: restrict each edge, as the interval [0, 1], to the part over the facet.
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = -start / slope
        piercing = heights[:, 0] / (heights[:, 0] - heights[:, 1])
    enters = np.where(slope > 0, limits, 0).max(axis=1, initial=0)
    leaves = np.where(slope < 0, limits, 1).min(axis=1, initial=1)
    over = (enters < leaves) & ((slope != 0) | (start > 0)).all(axis=1)
    seams = over & lying
    if seams.any() and not mendable:
        raise Flaw(_SEAM, boundary.corners[first[seams][0]], _SEAM_REMEDY)
    overlaps = over & ~lying & (enters < piercing) & (piercing < leaves)
    if overlaps.any():
        raise Flaw(_OVERLAP, boundary.corners[first[overlaps][0]], OVERLAP_REMEDY)


def check_rays(boundary: Boundary, tree: BoxTree, chosen: np.ndarray) -> np.ndarray:
    """Cast a ray outward from each chosen facet, and raise `Flaw` at a seam or an overlap.

    The signed crossings of a ray sum to the winding number just outside its facet, which must not
    be positive. Returns the widths of the narrow gaps, relative to their facets' sizes.
    """
    count, dim = boundary.normals.shape
    starts, axes = boundary.rays()
    directions = np.eye(dim)[axes] * np.sign(boundary.normals)
    lower = np.where(directions < 0, -np.inf, starts)
    upper = np.where(directions > 0, np.inf, starts)
    # Rays of one direction belong together in the tree.
    centres = starts + 4 * np.ptp(starts, axis=0).max() * directions
    rays = BoxTree(lower[chosen], upper[chosen], centres[chosen])

    windings = np.zeros(count, int)
    gaps = np.full(count, np.inf)
    for place, facet in rays.meetings(tree):
        ray = chosen[place]
        slopes = np.einsum("pa,pa->p", directions[ray], boundary.normals[facet])
        oblique = (abs(slopes) > _GRAZING) & (ray != facet)
        ray = ray[oblique]
        facet = facet[oblique]
        slopes = slopes[oblique]
        distances = -boundary.heights(facet, starts[ray, None])[:, 0] / slopes
        ends = starts[ray] + distances[:, None] * directions[ray]
        reach = np.minimum(boundary.reach[ray], boundary.reach[facet])
        hit = (boundary.barycentric(facet, ends[:, None])[:, 0] > 0).all(axis=1)
        hit &= distances >= -reach
        np.add.at(windings, ray[hit], np.where(slopes[hit] > 0, 1, -1))
        facing = hit & (_cosines(boundary, ray, facet) < -_PARALLEL)
        seams = facing & (distances <= reach)
        if seams.any():
            raise Flaw(_SEAM, boundary.corners[ray[seams][0]], _SEAM_REMEDY)
        np.minimum.at(gaps, ray[facing], distances[facing] / boundary.sizes[ray[facing]])
    if (windings > 0).any():
        raise Flaw(_OVERLAP, boundary.corners[windings.argmax()], OVERLAP_REMEDY)
    return gaps[gaps <= _NARROW]
