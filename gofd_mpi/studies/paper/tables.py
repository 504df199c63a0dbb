"""The studies' tables, as lists of dictionaries, and the folder that receives them."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gofd_mpi.common.atomic import write_csv
from gofd_mpi.common.figures import saved_figure
from gofd_mpi.errors import InputError
from gofd_mpi.io.write.destination import PathLike, as_path, check_destination
from gofd_mpi.parallel.collective import collective, on_root
from gofd_mpi.parallel.runtime import MPI

Row = dict[str, Any]
Rows = list[Row]

_WIDTH = 7.5  # The figures' width in inches. Each drawing sets its own height.


def select(rows: Rows, **wanted: Any) -> Rows:
    """Return the rows that have all these values."""
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def column(rows: Rows, key: str) -> np.ndarray:
    """Return a column of numbers, with NaN for None."""
    return np.array([row[key] for row in rows], float)


def groups(rows: Rows, *keys: str) -> list[tuple[Row, Rows]]:
    """Return each combination of the keys' values with its rows, in order of appearance."""
    combinations = dict.fromkeys(tuple(row[key] for key in keys) for row in rows)
    labels = [dict(zip(keys, values, strict=True)) for values in combinations]
    return [(label, select(rows, **label)) for label in labels]


def log_slope(rows: Rows, x: str, y: str) -> float:
    """Return the least-squares slope of log y against log x."""
    return float(np.polyfit(np.log(column(rows, x)), np.log(column(rows, y)), 1)[0])


@collective
class Folder:
    """The studies' output directory. It is made and checked at once, before any work is done.

    Attributes
    ----------
    tables : dict
        The rows written so far, by name.
    written : list of Path
        The files written so far.
    """

    def __init__(self, comm: MPI.Comm, path: PathLike, studies: Iterable[str]) -> None:
        self.comm = comm
        self.tables: dict[str, Rows] = {}
        self.written: list[Path] = []
        self._path = on_root(comm, lambda: _created(as_path(path)))
        for name in studies:
            check_destination(comm, self._path / f"{name}.csv", "table")
            check_destination(comm, self._path / f"{name}.png", "plot")

    def table(self, name: str, rows: Iterable[Row]) -> Rows:
        """Write rank 0's rows as NAME.csv, and return this rank's."""
        table = list(rows)
        self.tables[name] = table
        self._write(f"{name}.csv", lambda path: write_csv(path, table))
        return table

    def figure(self, name: str, draw: Callable[..., None], *data: Any) -> None:
        """Have rank 0 call ``draw(figure, *data)``, and save the figure as NAME.png."""

        def save(path: Path) -> None:
            with saved_figure(path, _WIDTH, _WIDTH) as figure:
                draw(figure, *data)

        self._write(f"{name}.png", save)

    def _write(self, name: str, write: Callable[[Path], None]) -> None:
        on_root(self.comm, lambda: write(self._path / name))
        self.written.append(self._path / name)


def _created(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot make the directory {path}: {cause}") from None
    return path
