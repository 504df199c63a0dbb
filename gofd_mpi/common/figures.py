"""The style of every figure, and how it is saved. It needs neither MPI nor a display."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gofd_mpi.common.atomic import atomic
from gofd_mpi.errors import InputError
from gofd_mpi.version import __version__

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

# A figure for the screen is enlarged by this factor over one for print. A smaller one crowds its
# labels, and a larger one overflows a notebook's column.
_SCREEN_SCALE = 1.2
_STYLE = {
    "font.family": "STIXGeneral",
    "font.size": 10,
    "mathtext.fontset": "stix",
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "savefig.dpi": 300,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.04,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """Yield a figure of this size in inches, and then save it as a .png, .pdf or .svg file."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        figure = Figure((width, height), layout="constrained")
        yield figure
        _save(figure, path)


@contextmanager
def panels(
    count: int,
    shape: tuple[int, int],
    size: tuple[float, float],
    path: Path | None,
    ax: Any,
    is_3d: bool = False,
) -> Iterator["np.ndarray"]:
    """Yield `count` axes to draw on, and then save their figure if there is a path.

    They are the user's `ax`, or those of a new figure with rows and columns of this `shape`.
    Without a path that figure is pyplot's, so that a notebook or ``pyplot.show`` shows it.
    """
    import numpy as np
    from matplotlib.axes import Axes

    if ax is not None:
        axes = np.ravel(ax)
        are_suitable = all(isinstance(one, Axes) and (one.name == "3d") == is_3d for one in axes)
        if len(axes) < count or not are_suitable:
            wanted = f"{count} Matplotlib axes" if count > 1 else "a Matplotlib axes"
            if is_3d:
                wanted += " with projection='3d'"
            raise InputError(f"ax must be {wanted}")
        yield axes[:count]
        if path:
            _save(axes[0].figure.figure, path)
        return
    context = saved_figure(path, *size) if path else nullcontext(_pyplot_figure(size))
    with context as figure:
        projection = "3d" if is_3d else None
        yield np.array(
            [figure.add_subplot(*shape, k + 1, projection=projection) for k in range(count)]
        )


def _pyplot_figure(size: tuple[float, float]) -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(figsize=[_SCREEN_SCALE * side for side in size], layout="constrained")


def _save(figure: "Figure", path: Path) -> None:
    kind = path.suffix[1:].lower()
    creator = {"Software" if kind == "png" else "Creator": f"gofd-mpi {__version__}"}
    picture = io.BytesIO()  # Matplotlib would hide the cause of a failed write.
    figure.savefig(picture, format=kind, metadata=creator)
    with atomic(path) as draft:
        draft.write_bytes(picture.getbuffer())
