"""Plot a mesh, or a function as a curve in 1D, filled contours in 2D and slices in 3D."""

import math
import pathlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gofd_mpi.common.figures import panels
from gofd_mpi.io.write.destination import PathLike, check_destination
from gofd_mpi.io.write.sampling import Curve, Section, axis_labels, sample_curve, sample_sections
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.routing import gather_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

# The size of each of several plots, relative to a single one. Smaller panels crowd their labels,
# and larger ones make the figure too wide for a page.
_PANEL_SCALE = 0.62
# The approximate number of contour levels. Fewer hide detail, and more cannot be told apart.
_LEVELS = 20
# A function that varies by less than this fraction is drawn as a constant. A smaller value would
# draw contours of rounding noise, and a larger one would hide real variation.
_CONSTANT_TOLERANCE = 1e-6
# Values are extended this number of pixels beyond the domain. With too few, the contours bend
# towards 0 before they reach the outline.
_HALO_PIXELS = 4
# A section with a higher aspect ratio is stretched, or its contours could not be seen. A lower
# limit would distort ordinary domains.
_MAX_ASPECT_RATIO = 8
# This quantile of |u| over the pixels stands for the function without its peaks. A lower one cuts
# off broad features, and a higher one lies within the peak.
_BULK_QUANTILE = 0.995
# A peak above this multiple of that quantile is cut off. A lower ratio cuts smooth maxima, and a
# higher one lets a peak take up most of the colours.
_MAX_PEAK_RATIO = 4
# An undershoot below this fraction of max |u| does not count as a change of sign. A smaller value
# spends half of the colours on wiggles, and a larger one hides real negative values.
_MAX_UNDERSHOOT = 0.01


@collective
def plot(
    functions: Mapping[str, MeshFunction], path: PathLike | None = None, ax: Any = None
) -> Any:
    """Draw each function under its title, and return the axes on rank 0.

    A single 3D function gets three slices, unless `ax` is a single axes. Several get one each.
    """
    mesh = next(iter(functions.values())).mesh
    path = None if path is None else check_destination(mesh.comm, path, "plot")
    sample = sample_curve if mesh.dim == 1 else sample_sections
    pictures: dict[str, Any] = {title: sample(function) for title, function in functions.items()}
    with fail_together(mesh.comm):
        axes = _draw(pictures, mesh.dim, path, ax) if mesh.comm.rank == 0 else None
    return axes


def _draw(pictures: dict[str, Any], dim: int, path: pathlib.Path | None, ax: Any) -> Any:
    count = len(pictures)
    first = next(iter(pictures.values()))
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    shape = (rows, columns)
    size = (4.5, 3.0) if dim == 1 else (4.8, 4.0)
    if count > 1:
        size = (_PANEL_SCALE * size[0] * columns, _PANEL_SCALE * size[1] * rows)
    elif dim == 3 and (ax is None or np.size(ax) > 1):
        tallest = np.clip(max(map(_aspect_ratio, first)), 0.6, 1.5)
        count = 3
        shape = (1, 3)
        size = (7.5, 0.95 + 1.7 * tallest)
    with panels(count, shape, size, path, ax) as axes:
        if dim == 2 and ax is None:  # The bars are then as tall as the plots.
            axes[0].figure.set_layout_engine("compressed")
        groups = np.split(axes, len(pictures))
        for group, (title, picture) in zip(groups, pictures.items(), strict=True):
            if dim == 1:
                _draw_curve(group[0], picture)
            else:
                draw_sections(list(group), picture[: len(group)])
            middle = group[len(group) // 2]
            plane_title = middle.get_title() if dim == 3 else ""
            middle.set_title("\n".join(line for line in (title, plane_title) if line))
    return axes if count > 1 else axes[0]


@collective
def plot_mesh(mesh: LocalMesh, path: PathLike | None = None, ax: Any = None) -> Any:
    """Draw the cells of a mesh, or in 3D its surface, and return the axes on rank 0."""
    path = None if path is None else check_destination(mesh.comm, path, "plot")
    cells = mesh.boundary_facets()[0] if mesh.dim == 3 else mesh.cells
    corners = gather_rows(mesh.comm, mesh.points[cells])
    labels = axis_labels(mesh)
    title = f"{mesh.num_vertices:,} vertices, {mesh.num_cells:,} cells"
    drawn = None
    with fail_together(mesh.comm):
        if mesh.comm.rank == 0:
            size = (4.5, 1.2 if mesh.dim == 1 else 4.2)
            with panels(1, (1, 1), size, path, ax, is_3d=mesh.dim == 3) as (drawn,):
                _draw_cells(drawn, corners)
                names = {f"{axis}label": f"${x}$" for axis, x in zip("xyz", labels, strict=False)}
                drawn.set(title=title, **names)
    return drawn


def _draw_cells(axes: Any, corners: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    lower = corners.min(axis=(0, 1))
    upper = corners.max(axis=(0, 1))
    style = {"facecolors": "#dbe6f2", "edgecolors": "#24486e"}
    width = min(0.6, 15 / math.sqrt(len(corners)))
    if len(lower) == 1:
        x = np.c_[corners[..., 0], np.full(len(corners), np.nan)].ravel()
        axes.plot(x, 0 * x, marker="|", color=style["edgecolors"])
        axes.set_yticks([])
    elif len(lower) == 2:
        axes.add_collection(PolyCollection(corners, linewidths=width, **style))
        axes.autoscale_view()
        axes.set_aspect(1)
    else:
        axes.add_collection3d(Poly3DCollection(corners, linewidths=width, **style))
        axes.set(**{f"{axis}lim": ends for axis, *ends in zip("xyz", lower, upper, strict=True)})
        axes.set_box_aspect(upper - lower, zoom=0.85)


def _draw_curve(axes: "Axes", curve: Curve) -> None:
    """Draw a function in 1D, with gaps between its intervals."""
    gaps = np.full((len(curve.x), 1), np.nan)
    axes.plot(np.hstack([curve.x, gaps]).ravel(), np.hstack([curve.u, gaps]).ravel())
    axes.set_xlabel(f"${curve.label}$")
    axes.set_ylabel("$u$", rotation=0, labelpad=8)
    axes.grid(True)


def draw_sections(group: Sequence["Axes"], sections: Sequence[Section]) -> None:
    """Draw each section on its own axes, with one colour bar for all."""
    from matplotlib.patches import PathPatch
    from matplotlib.ticker import MaxNLocator

    levels, colours, is_cut = _colour_scale(sections)
    for axes, section in zip(group, sections, strict=True):
        u = _extended(section.u).clip(levels[0], levels[-1])
        earlier = len(axes.collections)
        contours = axes.contourf(section.x, section.y, u, levels, cmap=colours)
        outline = PathPatch(_loops(section.outline), fill=False, lw=0.6, joinstyle="round")
        axes.add_patch(outline)
        # Before Matplotlib 3.8, the contours are several collections.
        for collection in axes.collections[earlier:]:
            collection.set_clip_path(outline)
            collection.sticky_edges.x.clear()
            collection.sticky_edges.y.clear()
        ratio = _aspect_ratio(section)
        shown = np.clip(ratio, 1 / _MAX_ASPECT_RATIO, _MAX_ASPECT_RATIO)
        axes.set_aspect(1 if shown == ratio else shown ** (2 / 3) / ratio)
        axes.margins(0.03)
        axes.set(xlabel=f"${section.labels[0]}$", ylabel=f"${section.labels[1]}$")
        axes.set_title(section.title)
    ticks = MaxNLocator("auto", steps=[1, 2, 4, 5, 10])
    bar = axes.figure.colorbar(contours, ax=list(group), ticks=ticks, pad=0.03)
    if is_cut:
        bar.ax.set_title(f"to {max(sections[0].limits, key=abs):.3g}", fontsize="small")
    bar.set_label("$u$", rotation=0, labelpad=8)


def _aspect_ratio(section: Section) -> float:
    """Return height / width."""
    return np.ptp(section.y) / np.ptp(section.x)


def _colour_scale(sections: Sequence[Section]) -> tuple[np.ndarray, str, bool]:
    """Return round levels, a map that diverges if u has both signs, and whether a peak is cut."""
    from matplotlib.ticker import MaxNLocator

    values = np.concatenate([np.append(section.u, section.limits) for section in sections])
    low = np.nanmin(values)
    high = np.nanmax(values)
    # A point source's peak would leave all else in one colour.
    peak = max(-low, high)
    bulk = max(np.nanquantile(abs(values), _BULK_QUANTILE), (1 - _BULK_QUANTILE) * peak)
    is_cut = peak > _MAX_PEAK_RATIO * bulk and high - low > bulk
    if is_cut:
        low, high = np.clip([low, high], -bulk, bulk)
    size = max(-low, high)
    if size == 0:
        return np.linspace(-1, 1, _LEVELS + 2), "RdBu_r", False
    if min(-low, high) > _MAX_UNDERSHOOT * size:
        low = -size
        high = size
        colours = "RdBu_r"
    elif high == size:
        low = max(low, 0)
        colours = "viridis"
    else:
        high = min(high, 0)
        colours = "viridis_r"
    if high - low < _CONSTANT_TOLERANCE * size:
        low = low - size / 10
        high = high + size / 10
    levels = MaxNLocator(_LEVELS, steps=[1, 2, 5, 10]).tick_values(low, high)
    return levels, colours, is_cut


def _extended(u: np.ndarray) -> np.ndarray:
    """Give each NaN the nearest value, so that the contours reach the outline that clips them."""
    from scipy.ndimage import distance_transform_edt

    outside = np.isnan(u)
    if outside.all():
        return np.zeros_like(u)
    distances, nearest = distance_transform_edt(outside, return_indices=True)
    return np.where(distances < _HALO_PIXELS, u[tuple(nearest)], 0)


def _loops(segments: np.ndarray) -> "Path":
    """Join oriented (m, 2, 2) segments into closed loops. A hole has the opposite orientation."""
    from matplotlib.path import Path

    # Sorting the ends and the starts alike pairs each segment with the one that follows it.
    following = np.empty(len(segments), int)
    following[np.lexsort(segments[:, 1].T)] = np.lexsort(segments[:, 0].T)
    unused = dict(enumerate(following.tolist()))
    loops = []
    while unused:
        loop = list(unused.popitem())
        while loop[-1] in unused:
            loop.append(unused.pop(loop[-1]))
        loops.append(Path(segments[loop, 0], closed=True))
    return Path.make_compound_path(*loops)
