"""Check that a path can be written before work is spent on it, and replace its files together."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import combinations, product
from pathlib import Path

from gofd_mpi.common.atomic import draft_of, flush, naming_failures
from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective, fail_together, on_root
from gofd_mpi.parallel.runtime import MPI

PathLike = str | os.PathLike[str]

EXTENSIONS = {
    "solution": (".vtu", ".pvtu", ".xdmf", ".npz", ".gofd", ".csv"),
    "mesh": (".vtu", ".pvtu", ".xdmf", ".msh", ".vtk", ".mesh", ".inp"),
    "plot": (".png", ".pdf", ".svg"),
    "series": (".pvd", ".xdmf"),
    "archive": (".npz", ".gofd"),
    "table": (".csv",),
}


@collective
def check_destination(comm: MPI.Comm, path: PathLike, kind: str) -> Path:
    """Return rank 0's `path`, or raise `InputError` if no `kind` can be written there.

    `kind` is a key of `EXTENSIONS`.
    """
    return on_root(comm, lambda: _checked(as_path(path), kind))


@collective
def refuse_overlaps(
    comm: MPI.Comm, inputs: Iterable[PathLike | None], outputs: Mapping[str, PathLike | None]
) -> None:
    """Raise `InputError` if an output of rank 0 would overwrite an input or another output.

    The keys of `outputs` are their options. Files and folders that go with an output count too.
    """

    def check() -> None:
        written = {
            name: _files_of(as_path(x), name) for name, x in outputs.items() if x is not None
        }
        input_paths = [as_path(x) for x in inputs if x is not None]
        for name, read in product(written, input_paths):
            if _overlap(written[name], [read]):
                raise InputError(
                    f"{read} is an input of this run, and {option(name)} would overwrite it; "
                    "choose another name for the output"
                )
        for one, other in combinations(written, 2):
            if _overlap(written[one], written[other]):
                raise InputError(
                    f"{option(one)} and {option(other)} would overwrite each other at "
                    f"{written[other][0]}; give them different names"
                )

    on_root(comm, check)


def _files_of(path: Path, name: str) -> list[Path]:
    if name == "series" or path.suffix.lower() == ".pvtu":
        return [path, folder_of(path)]
    return [path, heavy_data_of(path)] if path.suffix.lower() == ".xdmf" else [path]


def _overlap(some: Iterable[Path], others: Iterable[Path]) -> bool:
    """Return whether any two paths, one of each kind, are the same or one within the other."""
    first = [Path(os.path.realpath(path)) for path in some]
    second = [Path(os.path.realpath(path)) for path in others]
    for a, b in product(first, second):
        with suppress(OSError):
            if a.is_relative_to(b) or b.is_relative_to(a) or a.samefile(b):
                return True
    return False


def as_path(path: PathLike) -> Path:
    """Return what a user has passed as a file's name."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r}")
    return Path(os.path.expanduser(path))


def folder_of(index: Path) -> Path:
    """Return the folder for the files that an index names: u_pvtu for u.pvtu."""
    return index.with_name(f"{_plain_stem(index)}_{index.suffix[1:]}")


def heavy_data_of(index: Path) -> Path:
    """Return the HDF5 file of an XDMF index: u.h5 for u.xdmf."""
    return index.with_name(f"{_plain_stem(index)}.h5")


def _plain_stem(index: Path) -> str:
    """Escape what XML cannot hold, and what readers would strip or take for a separator."""
    special = r"^\s|[%:\\\x00-\x1f\ud800-\udfff]"
    return re.sub(special, lambda match: f"%{ord(match[0]):02X}", index.stem)


def _checked(path: Path, kind: str) -> Path:
    try:
        reason = _why_unwritable(path, kind)
    except OSError as error:
        reason = error.strerror
    if reason:
        raise InputError(f"cannot write {path}: {reason}")
    return path


def _why_unwritable(path: Path, kind: str) -> str | None:
    if path.is_dir():
        return "it is a directory"
    if path.suffix.lower() not in EXTENSIONS[kind]:
        return f"the known extensions are {', '.join(EXTENSIONS[kind])}"
    if not path.parent.is_dir():
        return f"there is no directory {path.parent}"
    if kind == "series" or path.suffix.lower() == ".pvtu":
        folder = folder_of(path)
        if folder.exists() and not folder.is_dir():
            return f"{folder} is in the way of its folder"
    elif path.suffix.lower() == ".xdmf":
        data = heavy_data_of(path)
        if data.is_dir() or (data.exists() and not path.exists() and not _is_ours(data)):
            return f"its data would replace {data}, which gofd-mpi did not write"
    with draft_of(path) as draft:
        try:
            draft.touch()
        except OSError as error:
            return f"the directory {path.parent} is not writable ({error.strerror})"
    return None


def _is_ours(data: Path) -> bool:
    import h5py

    with suppress(OSError), h5py.File(data, "r") as file:
        return "gofd" in file.attrs
    return False


@collective
@contextmanager
def atomic_with_index(
    comm: MPI.Comm, index: Path, text: str, data: Path | None
) -> Iterator[Path | None]:
    """Replace the ranks' `data` files, and then the `index` that names them.

    The block writes this rank's data, if it has any, to the temporary name that it is given, and
    must fail on all ranks or none. The old files stay until all the new ones are complete.
    """
    with draft_of(index) as index_draft, draft_of(data or index) as draft:
        yield draft if data else None
        with writing_together(comm, index):
            if data:
                flush(draft)
            if comm.rank == 0:
                index_draft.write_text(text, "utf-8")
                flush(index_draft)
        # The old index goes first, so that none ever refers to a mixture of old and new data.
        with writing_together(comm, index):
            if comm.rank == 0:
                index.unlink(missing_ok=True)
        with writing_together(comm, index):
            if data:
                draft.replace(data)
        with writing_together(comm, index):
            if comm.rank == 0:
                index_draft.replace(index)


@collective
@contextmanager
def writing_together(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Run a block that writes some part of `path`; if it fails on one rank, raise on all."""
    with fail_together(comm), naming_failures(path):
        yield
