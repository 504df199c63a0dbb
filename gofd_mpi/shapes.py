"""Meshes of domains that need no file.

Each function takes `h`, the approximate edge length, and `comm`, the communicator to
distribute the mesh over. All are collective, and need the same arguments on every rank.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.api.mesh import Mesh, clean_on_root
from gofd_mpi.common import arguments
from gofd_mpi.errors import InputError
from gofd_mpi.io.read import mesh_polygons
from gofd_mpi.mesh import builtin, polygons
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.runtime import MPI

__all__ = ["annulus", "ball", "box", "cube", "disk", "interval", "lshape", "polygon", "square"]

DEFAULT_H = 0.1


@collective
def interval(h: float = DEFAULT_H, *, comm: MPI.Comm | None = None) -> Mesh:
    """Mesh (−1, 1).

    Parameters
    ----------
    h : float
        The approximate cell length.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 2n cells, with n = round(1/h).

    Examples
    --------
    >>> gofd.shapes.interval(h=0.1)
    <Mesh: 1D, 21 vertices, 20 cells>
    """
    return Mesh._wrap(_named("interval", h, comm))


@collective
def disk(
    h: float = DEFAULT_H,
    *,
    centre: ArrayLike = (0, 0),
    radius: float = 1.0,
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Mesh a disk. Refinement puts new boundary vertices on its circle.

    Parameters
    ----------
    h : float
        The approximate edge length.
    centre : (2,) array
        The centre of the disk.
    radius : float
        The radius, by default that of the unit disk.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 6n² triangles, with n = round(radius/h).

    Examples
    --------
    >>> gofd.shapes.disk(h=0.2, centre=(1, 0), radius=2)
    <Mesh: 2D, 331 vertices, 600 cells>
    """
    return _ball("disk", h, centre, radius, comm)


@collective
def ball(
    h: float = DEFAULT_H,
    *,
    centre: ArrayLike = (0, 0, 0),
    radius: float = 1.0,
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Mesh a ball in 3D. Refinement puts new boundary vertices on its sphere.

    Parameters
    ----------
    h : float
        The approximate edge length.
    centre : (3,) array
        The centre of the ball.
    radius : float
        The radius, by default that of the unit ball.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 60m³ tetrahedra, with m = round(0.7 radius/h).

    Examples
    --------
    >>> gofd.shapes.ball(h=0.35).num_cells
    480
    """
    return _ball("ball", h, centre, radius, comm)


@collective
def square(h: float = DEFAULT_H, *, comm: MPI.Comm | None = None) -> Mesh:
    """Mesh (−1, 1)².

    Parameters
    ----------
    h : float
        The approximate length of the shorter edges.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 8n² triangles, with n = round(1/h).

    Examples
    --------
    >>> gofd.shapes.square(h=0.5)
    <Mesh: 2D, 25 vertices, 32 cells>
    """
    return Mesh._wrap(_named("square", h, comm))


@collective
def cube(h: float = DEFAULT_H, *, comm: MPI.Comm | None = None) -> Mesh:
    """Mesh (−1, 1)³.

    Parameters
    ----------
    h : float
        The approximate length of the shortest edges.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 48n³ tetrahedra, with n = round(1/h).

    Examples
    --------
    >>> gofd.shapes.cube(h=0.5)
    <Mesh: 3D, 125 vertices, 384 cells>
    """
    return Mesh._wrap(_named("cube", h, comm))


@collective
def lshape(h: float = DEFAULT_H, *, comm: MPI.Comm | None = None) -> Mesh:
    """Mesh (−1, 1)² without [0, 1)².

    Parameters
    ----------
    h : float
        The approximate edge length. Edges are a little shorter near the re-entrant corner.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has 12n² triangles, with n = round(1/h).

    Examples
    --------
    >>> round(gofd.shapes.lshape().measure, 9)
    3.0
    """
    return Mesh._wrap(_named("lshape", h, comm))


@collective
def box(
    lower: ArrayLike, upper: ArrayLike, h: float = DEFAULT_H, *, comm: MPI.Comm | None = None
) -> Mesh:
    """Mesh an interval, a rectangle or a cuboid.

    Parameters
    ----------
    lower, upper : number or (d,) array
        Opposite corners, with lower < upper on each axis.
    h : float
        The approximate length of the edges along the axes.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        It has the dimension of the corners.

    Examples
    --------
    >>> gofd.shapes.box((0, 0), (2, 1), h=0.1)
    <Mesh: 2D, 231 vertices, 400 cells>
    """
    first = np.array(arguments.coordinates("lower", lower, (1, 2, 3)))
    last = np.array(arguments.coordinates("upper", upper, [len(first)]))
    if (first >= last).any():
        raise InputError(f"each coordinate of upper, {last}, must exceed that of lower, {first}")
    return Mesh._wrap(builtin.mesh_box(first, last, arguments.positive("h", h), *_ranks(comm)))


@collective
def annulus(
    inner: float = 0.5,
    outer: float = 1.0,
    h: float = DEFAULT_H,
    *,
    centre: ArrayLike = (0, 0),
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Mesh the ring between two circles. Refinement puts new boundary vertices on them.

    Parameters
    ----------
    inner, outer : float
        The radii, with 0 < inner < outer.
    h : float
        The approximate edge length. Edges are shorter around a small hole and in a thin ring.
    centre : (2,) array
        The common centre of the circles.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        Its vertices lie on circles.

    Examples
    --------
    >>> round(gofd.shapes.annulus(0.5, 1, h=0.05).measure / np.pi, 3)
    0.75
    """
    outer = arguments.positive("outer", outer)
    inner = arguments.positive("inner", inner, below=outer)
    h = arguments.positive("h", h)
    point = np.array(arguments.coordinates("centre", centre, [2]))
    ring = builtin.mesh_annulus(inner, outer, h, *_ranks(comm))
    return Mesh._wrap(builtin.moved(ring, point))


@collective
def polygon(
    vertices: ArrayLike | str,
    holes: Iterable[ArrayLike] = (),
    h: float | None = None,
    *,
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Mesh a polygon, which may have holes, with Gmsh. This needs the extra ``gmsh``.

    Parameters
    ----------
    vertices : (n, 2) array or str
        The corners in order, clockwise or anticlockwise, or a POLYGON or MULTIPOLYGON in
        well-known text (WKT).
    holes : list of (n, 2) arrays, optional
        Each lies inside, and meets neither the outline nor another hole.
    h : float, optional
        The approximate edge length, by default 1/60 of the polygon's diagonal.
    comm : mpi4py communicator, optional
        The communicator to distribute the mesh over, by default ``MPI.COMM_WORLD``.

    Returns
    -------
    Mesh
        Every corner is one of its vertices.

    Examples
    --------
    >>> hole = [(1, 1), (2, 1), (1, 2)]
    >>> round(gofd.shapes.polygon([(0, 0), (4, 0), (0, 4)], holes=[hole], h=0.5).measure, 9)
    7.5
    """
    h = None if h is None else arguments.positive("h", h)
    if not isinstance(holes, Iterable):
        raise InputError(f"holes must be a list of lists of corners, not {holes!r}")
    rings = [vertices, *holes]
    if not isinstance(vertices, str):
        parts = polygons.checked([rings])
    elif len(rings) == 1:
        parts = polygons.parse_wkt(vertices)
    else:
        raise InputError("a polygon in WKT has its holes in the text, so it takes no others")
    return Mesh._wrap(clean_on_root(comm, lambda: mesh_polygons(parts, h)))


def _ranks(comm: MPI.Comm | None) -> tuple[MPI.Comm, MemoryLimit]:
    comm = MPI.COMM_WORLD if comm is None else comm
    return comm, MemoryLimit.of(comm)


def _named(name: str, h: float, comm: MPI.Comm | None) -> LocalMesh:
    return builtin.mesh_shape(name, arguments.positive("h", h), *_ranks(comm))


def _ball(name: str, h: float, centre: ArrayLike, radius: float, comm: MPI.Comm | None) -> Mesh:
    _, dim = arguments.SHAPES[name]
    point = np.array(arguments.coordinates("centre", centre, [dim]))
    radius = arguments.positive("radius", radius)
    unit = _named(name, arguments.positive("h", h) / radius, comm)
    return Mesh._wrap(builtin.moved(unit, point, radius))
