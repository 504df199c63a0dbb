"""Refuse a path that cannot be written, before any work is spent on its contents."""

import os
from pathlib import Path

from gofd_mpi.errors import InputError
from gofd_mpi.output.atomic import draft_of
from gofd_mpi.parallel.collective import on_root
from gofd_mpi.parallel.runtime import MPI

PathLike = str | os.PathLike[str]

EXTENSIONS = {
    "solution": (".vtu", ".pvtu", ".xdmf", ".npz", ".csv"),
    "mesh": (".vtu", ".pvtu", ".xdmf", ".msh", ".vtk", ".mesh", ".inp"),
    "plot": (".png", ".pdf", ".svg"),
    "series": (".pvd", ".xdmf"),
    "table": (".csv",),
}


def check_destination(comm: MPI.Comm, path: PathLike, kind: str) -> Path:
    """Return rank 0's `path`, or raise `InputError` if no `kind` can be written there. Collective.

    `kind` is a key of `EXTENSIONS`.
    """
    return on_root(comm, lambda: _checked(as_path(path), kind))


def as_path(path: PathLike) -> Path:
    """Return what a user has passed as a file's name."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r}")
    return Path(os.path.expanduser(path))


def _checked(path: Path, kind: str) -> Path:
    try:
        obstacle = _obstacle(path, kind)
    except OSError as error:
        obstacle = error.strerror
    if obstacle:
        raise InputError(f"cannot write {path}: {obstacle}")
    return path


def _obstacle(path: Path, kind: str) -> str | None:
    if path.is_dir():
        return "it is a directory"
    if path.suffix.lower() not in EXTENSIONS[kind]:
        return f"the name of a {kind} file must end in {', '.join(EXTENSIONS[kind])}"
    if not path.parent.is_dir():
        return f"there is no directory {path.parent}"
    with draft_of(path) as draft:
        try:
            draft.touch()
        except OSError as error:
            return f"the directory {path.parent} is not writable ({error.strerror})"
    return None
