"""Graded and scattered meshes, as points and cells. Gmsh makes those in 2D and 3D."""

import math
from functools import cache

import numpy as np
import pytest
from meshes import arrays, side_by_side
from scipy.spatial import Delaunay

LSHAPE_CORNERS = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]


def meshed(dim, build, size):
    """Mesh what `build` adds to Gmsh's OpenCASCADE model, with edges of ``size(point)``."""
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    try:
        for name in (
            "General.Terminal",
            "Mesh.MeshSizeExtendFromBoundary",
            "Mesh.MeshSizeFromPoints",
        ):
            gmsh.option.setNumber(name, 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda _, __, *place: size(place[:dim]))
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElementsByType(2 * dim - 2)[1].reshape(-1, dim + 1)
    finally:
        gmsh.finalize()
    return coordinates.reshape(-1, 3)[np.argsort(tags), :dim], cells.astype(int) - 1


def unit_ball(dim, size):
    """Mesh the interval, the disk or the ball, with edges of ``size(point)``."""
    if dim == 1:
        x = [-1.0]
        while x[-1] < 1:
            x.append(x[-1] + size((x[-1] + size((x[-1],)) / 2,)))
        x[-2:] = [1.0] if x[-1] - 1 > 1 - x[-2] else [x[-2], 1.0]
        return np.array(x)[:, None], np.c_[: len(x) - 1, 1 : len(x)]
    if dim == 2:
        return meshed(2, lambda occ: occ.addDisk(0, 0, 0, 1, 1), size)
    return meshed(3, lambda occ: occ.addSphere(0, 0, 0, 1), size)


@cache
def peak(dim, width, k, reach=0.5):
    """The unit ball with cells of k times the radius, which counts from `width` to `reach`."""
    return unit_ball(dim, lambda x: k * min(reach, max(width, math.hypot(*x))))


@cache
def towards(point, h, ratio):
    """The unit ball with cells of h, which shrink `ratio` times towards a point."""
    return unit_ball(len(point), lambda x: min(h, max(h / ratio, math.dist(x, point) / 4)))


def add_lshape(occ):
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, 0, 0, 1, 1))])


@cache
def lshape(k):
    """The L-shape with cells of k/2, which shrink like distance^0.8 towards its corners."""

    def size(x):
        return min(k / 2, max(k**3 / 2, k * min(math.dist(x, c) for c in LSHAPE_CORNERS) ** 0.8))

    return meshed(2, add_lshape, size)


def efficient_lshape(k):
    """The L-shape with cells of k/2, graded at each corner about as much as u needs for s = ½."""
    convex = [corner for corner in LSHAPE_CORNERS if corner != (0, 0)]

    def size(x):
        to_reentrant = max(math.hypot(*x), k**3)
        to_convex = max(min(math.dist(x, corner) for corner in convex), k**2)
        return k * min(0.5, 0.7 * to_reentrant**0.6, 0.7 * to_convex**0.35)

    return meshed(2, add_lshape, size)


def boundary_layer(h):
    """The disk in rings, with cells of h that shrink to h² at its boundary."""
    rings, radius = [np.zeros((1, 2))], 1.0
    while radius > h / 2:
        size = min(h, max(h * h, 0.3 * (1 - radius)))
        count = round(2 * math.pi * radius / size)
        angles = 2 * math.pi * (np.arange(count) + len(rings) / 2) / count
        rings.append(radius * np.c_[np.cos(angles), np.sin(angles)])
        radius -= size * math.sqrt(3) / 2
    points = np.concatenate(rings)
    return points, Delaunay(points).simplices


def apart(shape, h, centres):
    """Copies of a built-in shape at these centres."""
    points, cells = arrays(shape, h)
    return side_by_side(*[(points + centre, cells) for centre in np.array(centres, float)])


@cache
def polygon(corners, h):
    """The polygon with this tuple of corners, in cells of h."""

    def build(occ):
        tags = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(*ends) for ends in zip(tags, tags[1:] + tags[:1], strict=True)]
        occ.addPlaneSurface([occ.addCurveLoop(lines)])

    return meshed(2, build, lambda _: h)


def notch(h=0.05):
    """The unit square with a V notch, 0.002 wide at its mouth, that reaches the centre."""
    return polygon(((0, 0), (1, 0), (1, 1), (0, 1), (0, 0.501), (0.5, 0.5), (0, 0.499)), h)


def cut_cube(h):
    """The cube without one of its octants."""
    points, cells = arrays("cube", h)
    kept, cells = np.unique(
        cells[(points[cells].mean(axis=1) < 0).any(axis=1)], return_inverse=True
    )
    return points[kept], cells.reshape(-1, 4)
