"""Sample a function for a plot. Only the samples and the outlines go to rank 0."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_min
from gofd_mpi.parallel.routing import gather_rows

# These numbers are all a matter of taste.
_CURVE_POINTS = 2000
_MIN_PER_INTERVAL = 100
_RASTER_POINTS = {2: 400, 3: 200}  # Each side has this many, by the dimension of the mesh.
_TIE = 1e-6  # Values within this fraction of the largest are peaks too.


@dataclass
class Curve:
    """A curve samples a function in 1D, with positions and values of the shape (intervals, n)."""

    x: np.ndarray
    u: np.ndarray
    label: str


@dataclass
class Section:
    """A section samples a function in 2D, or in a plane through a 3D domain.

    Attributes
    ----------
    x, y : (n,) arrays
    u : (n, n) array
        The values are indexed [y, x], and are NaN outside the domain.
    outline : (m, 2, 2) array
        The boundary is indexed [segment, end, axis], with the domain on the same side of each.
    limits : (float, float)
        These are the least and the greatest value at the vertices of the whole mesh.
    """

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    outline: np.ndarray
    limits: tuple[float, float]
    labels: list[str]
    title: str


@collective
def sample_curve(function: MeshFunction) -> Curve | None:
    """Return a 1D function on rank 0, and None elsewhere."""
    mesh = function.mesh
    ends = np.sort(gather_rows(mesh.comm, _outward_facets(mesh).ravel())).reshape(-1, 2)
    count = max(_CURVE_POINTS // max(len(ends), 1), _MIN_PER_INTERVAL)
    # The points crowd towards the ends, where u is steep.
    t = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    x = ends @ [1 - t, t]
    u = function.at_points(x.clip(ends[:, :1], ends[:, 1:]).reshape(-1, 1))[0].reshape(x.shape)
    return Curve(x, u, axis_labels(mesh)[0]) if mesh.comm.rank == 0 else None


@collective
def sample_sections(function: MeshFunction) -> list[Section]:
    """Return one section in 2D and three in 3D on rank 0, and none elsewhere."""
    mesh = function.mesh
    comm = function.mesh.comm
    values = function.at_vertices()
    facets = _outward_facets(mesh)
    labels = axis_labels(mesh)
    limits = global_min(comm, values), global_max(comm, values)
    peak = _peak(mesh.with_fields(size=abs(values)))
    sections = []
    for normal in (2, 1, 0) if mesh.dim == 3 else (None,):
        axes = [axis for axis in range(mesh.dim) if axis != normal]
        segments = facets if normal is None else _cut(facets, normal, peak[normal])[..., axes]
        outline = gather_rows(comm, segments)
        sides = np.empty((2, 0))
        targets = np.empty((0, mesh.dim))
        if comm.rank == 0:
            box = outline.min(axis=(0, 1)), outline.max(axis=(0, 1))
            sides = _pixel_centres(*box, _RASTER_POINTS[mesh.dim])
            targets = np.tile(peak, (sides.shape[1] ** 2, 1))
            targets[:, axes] = np.reshape(np.meshgrid(*sides), (2, -1)).T
        u, inside = function.at_points(targets)
        if comm.rank == 0:
            u = np.where(inside, u, np.nan).reshape(sides.shape[1], -1)
            title = "" if normal is None else _plane_title(mesh, labels[normal], normal, peak)
            names = [labels[axis] for axis in axes]
            sections.append(Section(sides[0], sides[1], u, outline, limits, names, title))
    return sections


def _pixel_centres(lower: np.ndarray, upper: np.ndarray, count: int) -> np.ndarray:
    """Return the (2, count) coordinates of a raster that overlaps the box by half a pixel."""
    margin = (upper - lower) / (count - 2) / 2
    return np.linspace(lower - margin, upper + margin, count, axis=1)


def _peak(mesh: LocalMesh) -> np.ndarray:
    """Return the inner vertex where the field "size" is largest; of several, the most central."""
    if not global_any(mesh.comm, ~mesh.on_boundary):
        mesh = split_pinned(mesh)
    sizes = np.where(mesh.on_boundary, -1.0, mesh.fields["size"])
    largest = global_max(mesh.comm, sizes)
    candidates = np.flatnonzero(sizes >= largest - _TIE * abs(largest))
    lower, upper = mesh.bounds
    distances = np.linalg.norm((mesh.points[candidates] - lower) / (upper - lower) - 0.5, axis=1)
    best = np.lexsort((mesh.ids[candidates], distances))[:1]
    offers = [(distances[k], mesh.ids[candidates[k]], *mesh.points[candidates[k]]) for k in best]
    return np.array(min(mesh.comm.allreduce(offers))[2:])


def _outward_facets(mesh: LocalMesh) -> np.ndarray:
    """Return this rank's boundary facets, indexed [facet, corner, axis], all turning one way."""
    facets, owners = mesh.boundary_facets()
    opposite = mesh.cells[owners].sum(axis=1) - facets.sum(axis=1)
    reverse = signed_measures(mesh.points, np.column_stack([opposite, facets])) < 0
    facets[reverse] = facets[reverse, ::-1]
    return mesh.points[facets]


def _cut(triangles: np.ndarray, normal: int, level: float) -> np.ndarray:
    """Return the segments in which a plane cuts oriented triangles.

    Corners in the plane count as below it, and both triangles at an edge get the same bits.
    """
    above = triangles[..., normal] > level
    next_corners = np.roll(triangles, -1, axis=1)
    next_above = np.roll(above, -1, axis=1)
    rising = ~above & next_above
    falling = above & ~next_above
    low = np.stack([triangles[rising], next_corners[falling]], axis=1)
    high = np.stack([next_corners[rising], triangles[falling]], axis=1)
    return low + (high - low) * ((level - low[..., normal]) / (high - low)[..., normal])[..., None]


def axis_labels(mesh: LocalMesh) -> list[str]:
    """Name each coordinate as the mesh's file does, or with a prime if it is none of those."""
    origin = mesh.embedding.origin
    labels = []
    for name, direction in zip("xyz", mesh.embedding.axes, strict=False):
        along = direction.argmax()
        labels.append("xyz"[along] if direction[along] == 1 and not origin[along] else f"{name}'")
    return labels


def _plane_title(mesh: LocalMesh, label: str, normal: int, point: np.ndarray) -> str:
    """Give the plane's position to a thousandth of the domain's width."""
    lower, upper = mesh.bounds
    decimals = 3 - int(np.floor(np.log10((upper - lower)[normal])))
    mantissa, _, exponent = f"{round(float(point[normal]), decimals) + 0:.15g}".partition("e")
    power = rf"\times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${label} = {mantissa}{power}$"
