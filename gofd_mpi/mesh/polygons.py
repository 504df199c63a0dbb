"""Polygons with holes: their checks, and their well-known text (WKT)."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.geometry import chunks

#: A polygon is its outline and then its holes, each as the (n, 2) array of its corners.
Polygon = list[np.ndarray]

_START = re.compile(r"\s*(?:SRID=\d+\s*;\s*)?(MULTI)?POLYGON\s*(?=\(|[ZM]\b|ZM\b|EMPTY)", re.I)
_EXAMPLE = "POLYGON ((0 0, 2 0, 0 1, 0 0))"
# Pairs of edges tested per batch, which trades memory against Python's overhead.
_PAIRS_AT_ONCE = 2**20


def is_wkt(text: str) -> bool:
    """Return whether a text starts like a polygon in WKT."""
    return bool(_START.match(text))


def parse_wkt(text: str) -> list[Polygon]:
    """Return the checked parts of a POLYGON or a MULTIPOLYGON."""
    start = _START.match(text)
    body = text[start.end() :].replace("−", "-") if start else ""
    ring = r"\([^()]*\)"
    part = rf"\(\s*{ring}(?:\s*,\s*{ring})*\s*\)"
    is_multipolygon = start and start[1]
    pattern = rf"\(\s*{part}(?:\s*,\s*{part})*\s*\)" if is_multipolygon else part
    if not re.fullmatch(pattern, body.strip()):
        raise MeshError(f"this is no flat polygon in WKT, such as {_EXAMPLE}; check its brackets")
    parts = [list(map(_corners, re.findall(ring, rings))) for rings in re.findall(part, body)]
    return checked(parts)


def checked(parts: Sequence[Sequence[ArrayLike]]) -> list[Polygon]:
    """Return polygons whose rings are open and do not meet, with each hole in its own outline."""
    polygons = []
    names = []
    for number, rings in enumerate(parts, 1):
        suffix = f" of part {number}" if len(parts) > 1 else ""
        own = [f"hole {k}{suffix}" if k else f"the outline{suffix}" for k in range(len(rings))]
        polygons.append(list(map(_ring, own, rings)))
        names += own
    _refuse_crossings([ring for polygon in polygons for ring in polygon], names)
    labels = iter(names)
    for outline, *holes in polygons:
        label = next(labels)
        others = (ring for polygon in polygons for ring in polygon if ring is not outline)
        # By the even-odd rule, since a part may lie in a hole of another.
        if sum(_encloses(ring, outline[0]) for ring in others) % 2:
            raise MeshError(f"{label} lies within another part")
        for hole in holes:
            label = next(labels)
            if not _encloses(outline, hole[0]):
                raise MeshError(f"{label} lies outside the outline")
            if any(_encloses(other, hole[0]) for other in holes if other is not hole):
                raise MeshError(f"{label} lies within another hole")
    return polygons


def _corners(ring: str) -> list[list[float]]:
    corners = []
    for corner in ring.strip("()").split(","):
        try:
            x, y = map(float, corner.split())
        except ValueError:
            raise MeshError(
                f"the corner {corner.strip()!r} is not two numbers with a space between them, as "
                f"in {_EXAMPLE}"
            ) from None
        corners.append([x, y])
    return corners


def _ring(name: str, corners: ArrayLike) -> np.ndarray:
    try:
        ring = np.array(corners, float)
    except (TypeError, ValueError):
        ring = np.empty(0)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise MeshError(f"{name} must be a list of corners (x, y), all of them finite")
    # A ring may end with its first corner, to rounding.
    steps = abs(ring - np.roll(ring, -1, axis=0)).max(axis=1, initial=0)
    ring = ring[steps > 1e-12 * steps.max(initial=0)]
    if len(ring) < 3:
        raise MeshError(f"{name} needs at least three different corners")
    return ring


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _refuse_crossings(rings: list[np.ndarray], names: list[str]) -> None:
    """Raise `MeshError` if two edges intersect. Edge i runs from a[i] to b[i]."""
    a = np.concatenate(rings)
    b = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
    owner = np.repeat(range(len(rings)), list(map(len, rings)))
    following = np.concatenate([np.roll(np.flatnonzero(owner == k), -1) for k in range(len(rings))])
    lower = np.minimum(a, b)
    upper = np.maximum(a, b)
    edges = b - a
    for chunk in chunks(len(a), max(1, _PAIRS_AT_ONCE // len(a))):
        overlap = (lower[chunk, None] <= upper) & (lower <= upper[chunk, None])
        i, j = np.nonzero(overlap[..., 0] & overlap[..., 1])
        i += chunk.start
        straddles = [
            np.sign(_cross(edges[p], a[q] - a[p])) * np.sign(_cross(edges[p], b[q] - a[p])) <= 0
            for p, q in ((i, j), (j, i))
        ]
        # Neighbours share a corner, and meet elsewhere only if one folds back onto the other.
        are_neighbours = (following[i] == j) | (following[j] == i) | (i == j)
        folds = (_cross(edges[i], edges[j]) == 0) & ((edges[i] * edges[j]).sum(axis=1) < 0)
        intersects = np.where(are_neighbours, folds, straddles[0] & straddles[1])
        if intersects.any():
            k = intersects.argmax()
            other = "itself" if owner[i[k]] == owner[j[k]] else names[owner[j[k]]]
            x, y = a[i[k]]
            raise MeshError(f"{names[owner[i[k]]]} meets {other}, on the edge from ({x:g}, {y:g})")


def _encloses(ring: np.ndarray, point: np.ndarray) -> bool:
    """Return whether the ring has a non-zero winding number about the point."""
    a = ring - point
    b = np.roll(ring, -1, axis=0) - point
    return abs(np.arctan2(_cross(a, b), (a * b).sum(axis=1)).sum()) > np.pi
