"""Cut cells into simplices that match across faces, without adding vertices."""

import numpy as np

from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.mesh.repair.cells import Block, Flaw, has_repeats
from gofd_mpi.mesh.repair.families import FACES

_ORDER_HINT = "Corners must go round each face in turn, as in VTK and Gmsh"

#: Larger polygons are refused, since ear clipping here costs O(corners³).
MAX_POLYGON_CORNERS = 200
# The maximum rounds of re-ranking in `_split_solids`. Fewer refuse meshes that could be split, and
# more delay the refusal of those that cannot.
_ATTEMPTS = 300
# Give up at once if more than _FEW_FAULTY + cells / _ONE_FAULTY_IN are faulty, with the same
# trade-off.
_FEW_FAULTY = 1000
_ONE_FAULTY_IN = 10
# A piece with less than this fraction of its cell's measure is flat. If larger, valid distorted
# cells are refused; if smaller, slivers are kept.
_NEGLIGIBLE = 1e-6
# A vertex this near to an ear, in barycentric coordinates, counts as inside it. If smaller,
# rounding can leave a hanging node on the cut; if larger, valid ears are rejected.
_ON_EDGE = 1e-9


def split(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Return the (m, d + 1) simplices of all blocks."""
    solids = [block for block in blocks if block.family in ("pyramid", "wedge", "hexahedron")]
    pieces = _split_solids(points, solids) if solids else []
    for block in blocks:
        if block.cells.shape[1] == points.shape[1] + 1:
            pieces.append(block.cells)
        elif points.shape[1] == 2:
            cut = _split_quads if block.cells.shape[1] == 4 else _clip_ears
            pieces.append(cut(points, block.cells))
    return np.concatenate(pieces)


def _split_quads(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Take the diagonal whose smaller half is larger: in a non-convex quad, the inner one."""
    halves = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    areas = signed_measures(points, halves.reshape(-1, 3)).reshape(-1, 2, 2)
    orientation = np.where(areas[:, :1].sum(axis=2, keepdims=True) < 0, -1, 1)
    smaller = (areas * orientation).min(axis=2)
    margin = _NEGLIGIBLE * abs(areas).max(axis=(1, 2))
    twisted = smaller.max(axis=1) < -margin
    if twisted.any():
        raise Flaw("a quadrilateral crosses itself", points[quads[twisted][0]], _ORDER_HINT)
    # Rounding must not decide between equal choices, as in a rectangle.
    choice = (smaller[:, 1] > smaller[:, 0] + margin).astype(int)
    triangles = halves[np.arange(len(quads)), choice].reshape(-1, 3)
    return triangles[~has_repeats(triangles)]


def _clip_ears(points: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Triangulate polygons by ear clipping, taking the best-shaped ear each time."""
    if polygons.shape[1] > MAX_POLYGON_CORNERS:
        what = f"a polygon has more than {MAX_POLYGON_CORNERS} corners"
        raise Flaw(what, points[polygons[0]], "Mesh it with triangles")
    plane = points @ [1, 1j]  # As complex numbers, a × b is Im(conj(a) b).
    triangles = []
    while polygons.shape[1] > 4:
        count = polygons.shape[1]
        here = plane[polygons] - plane[polygons[:, :1]]
        before = np.roll(here, 1, axis=1)
        after = np.roll(here, -1, axis=1)
        orientation = np.sign((here.conj() * after).imag.sum(axis=1, keepdims=True))
        sides = [(before, here - before), (here, after - here), (after, before - after)]
        areas = orientation * (sides[0][1].conj() * sides[1][1]).imag
        scores = areas / (sum(abs(side) ** 2 for _, side in sides) + 1e-300)
        for shift in range(2, count - 1):
            other = np.roll(here, -shift, axis=1)
            depths = [orientation * (side.conj() * (other - start)).imag for start, side in sides]
            scores[np.min(depths, axis=0) >= -_ON_EDGE * areas] = -1
        # A repeated corner goes first, at no loss.
        scores[here == after] = 1
        stuck = scores.max(axis=1) <= 0
        if stuck.any():
            raise Flaw("a polygon crosses itself", points[polygons[stuck][0]], _ORDER_HINT)
        ring = (scores.argmax(axis=1)[:, None] + np.arange(count)) % count
        polygons = np.take_along_axis(polygons, ring, axis=1)
        triangles.append(polygons[:, [-1, 0, 1]])
        polygons = polygons[:, 1:]
    result = np.concatenate([*triangles, _split_quads(points, polygons)])
    return result[~has_repeats(result)]


def _split_solids(points: np.ndarray, blocks: list[Block]) -> list[np.ndarray]:
    """Split solids by the pulling triangulation, for one global ranking of the vertices.

    Each cell and each face is cut from its lowest-ranked vertex, so neighbours agree on their
    common face. Where a distorted cell gets a flat or inverted piece, its vertices get new random
    ranks.
    """
    # Ranking along a skew line makes the result independent of the numbering.
    positions = (points - points[0]) @ [1, 0.754877666, 0.569840291]
    ranks = np.argsort(np.argsort(positions)).astype(float)
    generator = np.random.default_rng(0)
    moved = np.ones(len(points), bool)
    count = sum(len(block.cells) for block in blocks)
    for _ in range(_ATTEMPTS):
        faulty = []
        for block in blocks:
            cells = block.cells[moved[block.cells].any(axis=1)]
            faulty.append(cells[_are_faulty(points, block.family, cells, ranks)])
        vertices = np.unique(np.concatenate([cells.ravel() for cells in faulty]))
        if not len(vertices):
            return [_pull(block.family, block.cells, ranks)[0] for block in blocks]
        if sum(map(len, faulty)) > _FEW_FAULTY + count // _ONE_FAULTY_IN:
            break
        ranks[vertices] = generator.uniform(0, len(points), len(vertices))
        moved[:] = False
        moved[vertices] = True
    corners = points[next(cells[0] for cells in faulty if len(cells))]
    raise Flaw("a cell is too twisted or flat to be cut into tetrahedra", corners, _ORDER_HINT)


def _pull(family: str, cells: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cone each cell from its lowest-ranked vertex. Return the tetrahedra and their cells."""
    apexes = np.take_along_axis(cells, ranks[cells].argmin(axis=1)[:, None], axis=1)
    pieces = []
    owners = []
    for face in FACES[family]:
        corners = cells[:, face]
        facing = np.flatnonzero((corners != apexes).all(axis=1))
        corners = corners[facing]
        ring = (ranks[corners].argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        corners = np.take_along_axis(corners, ring, axis=1)
        for k in range(1, len(face) - 1):
            pieces.append(np.hstack([apexes[facing], corners[:, [0, k, k + 1]]]))
            owners.append(facing)
    tetrahedra = np.concatenate(pieces)
    # Many programs write a wedge or a pyramid as a hexahedron with repeated corners.
    proper = ~has_repeats(tetrahedra)
    return tetrahedra[proper], np.concatenate(owners)[proper]


def _are_faulty(points: np.ndarray, kind: str, cells: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return which solids these ranks would cut into a flat or an inverted tetrahedron."""
    tetrahedra, owners = _pull(kind, cells, ranks)
    volumes = signed_measures(points, tetrahedra)
    totals = np.bincount(owners, volumes, len(cells))[owners]
    poor = volumes * np.sign(totals) <= _NEGLIGIBLE * abs(totals)
    return np.bincount(owners[poor], minlength=len(cells)) > 0
