"""Sample a function for a plot. Only the samples and the outlines go to rank 0."""

from dataclasses import dataclass

import numpy as np

from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.splitting import split_pinned
from gofd_mpi.parallel.collective import collective, global_any, global_max, global_min
from gofd_mpi.parallel.routing import gather_rows

# The samples of a 1D function, over all its intervals. Fewer show corners, and more enlarge a PDF.
_CURVE_POINTS = 2000
# The minimum number of samples in each interval, which keeps its steep ends resolved.
_MIN_PER_INTERVAL = 100
# The pixels on each side of a section, by the mesh's dimension. Fewer give jagged contours, and the
# cost grows with the square.
_RASTER_POINTS = {2: 400, 3: 200}
# Values within this fraction of the maximum are peaks too. With a smaller tolerance rounding would
# choose among symmetric peaks, and with a larger one the planes could miss the maximum.
_PEAK_TOLERANCE = 1e-6


@dataclass
class Curve:
    """Samples of a function in 1D. The positions and values have the shape (intervals, n)."""

    x: np.ndarray
    u: np.ndarray
    label: str


@dataclass
class Section:
    """Samples of a function in 2D, or in a plane through a 3D domain.

    Attributes
    ----------
    x, y : (n,) arrays
    u : (n, n) array
        The values are indexed [y, x], and are NaN outside the domain.
    outline : (m, 2, 2) array
        The boundary is indexed [segment, end, axis], with the domain on the same side of each.
    limits : (float, float)
        The minimum and the maximum over the vertices of the whole mesh.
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
    targets = x.clip(ends[:, :1], ends[:, 1:]).reshape(-1, 1)
    values, _ = function.at_points(targets)
    u = values.reshape(x.shape)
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
    normals = (2, 1, 0) if mesh.dim == 3 else (None,)
    for normal in normals:
        axes = [axis for axis in range(mesh.dim) if axis != normal]
        segments = facets if normal is None else _cut(facets, normal, peak[normal])[..., axes]
        outline = gather_rows(comm, segments)
        sides = np.empty((2, 0))
        targets = np.empty((0, mesh.dim))
        if comm.rank == 0:
            lower = outline.min(axis=(0, 1))
            upper = outline.max(axis=(0, 1))
            sides = _pixel_centres(lower, upper, _RASTER_POINTS[mesh.dim])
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
    maximum = global_max(mesh.comm, sizes)
    candidates = np.flatnonzero(sizes >= maximum - _PEAK_TOLERANCE * abs(maximum))
    lower, upper = mesh.bounds
    distances = np.linalg.norm((mesh.points[candidates] - lower) / (upper - lower) - 0.5, axis=1)
    best = np.lexsort((mesh.ids[candidates], distances))[:1]
    # Each rank offers at most one (distance, id, coordinates...), and allreduce joins the lists.
    offers = [(distances[k], mesh.ids[candidates[k]], *mesh.points[candidates[k]]) for k in best]
    _, _, *point = min(mesh.comm.allreduce(offers))
    return np.array(point)


def _outward_facets(mesh: LocalMesh) -> np.ndarray:
    """Return this rank's boundary facets, indexed [facet, corner, axis], oriented outwards."""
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
    edges = high - low
    fractions = (level - low[..., normal]) / edges[..., normal]
    return low + edges * fractions[..., None]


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
    position = round(float(point[normal]), decimals) + 0  # Adding 0 turns −0.0 into 0.0.
    mantissa, _, exponent = f"{position:.15g}".partition("e")
    power = rf"\times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${label} = {mantissa}{power}$"
