"""Files of named arrays: a .npz file, which rank 0 handles alone, and a .gofd file in parts.

A .gofd file is HDF5. Its small arrays are JSON in the attribute ``gofd``, beside a checksum of
each dataset.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gofd_mpi.common.atomic import draft_of, remove_drafts_of
from gofd_mpi.common.rows import scramble
from gofd_mpi.errors import InputError
from gofd_mpi.io.write.datasets import Rows, fill_together
from gofd_mpi.io.write.destination import writing_together
from gofd_mpi.io.write.metadata import FORMAT_VERSION, PARTS_VERSION, PATCHES_VERSION
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.collective import collective, fail_together, global_sum, on_root, share
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.version import __version__

PARTS = ".gofd"
#: The arrays of a curved boundary have names that start so.
PATCH = "patch_"

#: Every rank gets the whole of these arrays, and of any scalar. The others are split by rows.
_SMALL = (
    "format_version",
    "gofd_mpi",
    "metadata",
    "s",
    "origin",
    "axes",
    "is_unit_ball",
    "spheres",
)
_HDF5_SIGNATURE = b"\x89HDF"


class Contents(NamedTuple):
    """The `small` arrays of a file, which every rank has, and this rank's rows of the `large`."""

    small: dict[str, np.ndarray]
    large: dict[str, Rows]


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write whole arrays, with the versions of the format and the package."""
    from zipfile import ZipFile

    # Before NumPy 2, savez may pickle, and leaves the archive open when the disk is full.
    with ZipFile(path, "w") as archive:
        for name, array in {**arrays, **_versions(FORMAT_VERSION, arrays)}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@collective
def write_parts(
    comm: MPI.Comm, path: Path, small: Mapping[str, Any], large: dict[str, Rows]
) -> None:
    """Write a .gofd file, which replaces the old one once every rank's rows are on the disk."""
    header = {name: np.asarray(value).tolist() for name, value in small.items()}
    versions = _versions(PARTS_VERSION, large)
    text = json.dumps({**header, **versions, "checksums": _checksums(comm, large)})
    on_root(comm, lambda: remove_drafts_of(path))
    with draft_of(path) as draft:
        fill_together(comm, path, draft, large, {"gofd": text, "crc32": zlib.crc32(text.encode())})
        with writing_together(comm, path):
            if comm.rank == 0:
                draft.replace(path)


@collective
def read(comm: MPI.Comm, path: Path) -> Contents:
    """Read a file of either kind, or raise `InputError`."""
    if on_root(comm, lambda: _is_hdf5(path)):
        return _read_parts(comm, comm.bcast(path.absolute()))
    with fail_together(comm), _opened(path if comm.rank == 0 else None) as file:
        arrays = _unpack(file) if file else {}
    small = {name: x for name, x in arrays.items() if name in _SMALL or not x.ndim}
    # An empty slice carries a large array's dtype and width to the other ranks.
    layouts = {name: (x[:0], len(x)) for name, x in arrays.items() if name not in small}
    small, layouts = comm.bcast((small, layouts))
    _require_version(small, FORMAT_VERSION)
    large = {
        name: Rows(empty, total, total) if comm.rank else Rows(arrays[name], 0, total)
        for name, (empty, total) in layouts.items()
    }
    return Contents(small, large)


def _versions(format_version: int, names: Iterable[str]) -> dict[str, Any]:
    """Return the lowest format that holds these arrays, which earlier releases may then read."""
    if any(name.startswith(PATCH) for name in names):
        format_version = PATCHES_VERSION
    return {"format_version": format_version, "gofd_mpi": __version__}


def _require_version(small: Mapping[str, np.ndarray], wanted: int) -> None:
    version = small.get("format_version", "unknown")
    if not any(np.array_equal(version, known) for known in (wanted, PATCHES_VERSION)):
        raise InputError(
            f"gofd-mpi {small.get('gofd_mpi')} wrote it in format {version}, and this release "
            f"({__version__}) reads formats {wanted} and {PATCHES_VERSION}"
        )


@contextmanager
def _opened(path: Path | None) -> Iterator[BinaryIO | None]:
    try:
        if path and path.exists() and not path.is_file():
            raise InputError("it is not a file")
        if path:
            with open(path, "rb") as file:
                yield file
        else:
            yield None
    except OSError as error:
        raise InputError(error.strerror) from None


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and h5py raise a dozen kinds.
        raise InputError(f"it is truncated or damaged ({error})") from None


def _is_hdf5(path: Path) -> bool:
    with _opened(path) as file:
        return bool(file and file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE)


def _unpack(file: BinaryIO) -> dict[str, np.ndarray]:
    foreign = InputError(f"it is not a .npz file written by gofd-mpi, nor a {PARTS} file")
    if file.read(2) != b"PK":
        raise foreign
    file.seek(0)
    with _naming_damage(), np.load(file, allow_pickle=False) as archive:
        # NumPy stops where an array's header says, which may be short of the checksum.
        if member := archive.zip.testzip():
            raise ValueError(f"wrong checksum of {member}")
        if "gofd_mpi" not in archive.files:
            raise foreign
        return {name: x for name, x in archive.items() if isinstance(x, np.ndarray)}


def _read_parts(comm: MPI.Comm, path: Path) -> Contents:
    import h5py

    large = {}
    # Through a Python file, HDF5 asks for no lock.
    with fail_together(comm), _opened(path) as stream, _naming_damage(), h5py.File(stream) as file:
        if "crc32" not in file.attrs:
            raise InputError(f"it is HDF5, but not a {PARTS} file written by gofd-mpi")
        text = file.attrs["gofd"]
        if zlib.crc32(text.encode()) != file.attrs["crc32"]:
            raise ValueError("wrong checksum of its header")
        header = json.loads(text)
        checksums = header.pop("checksums", {})
        small = {name: np.asarray(value) for name, value in header.items()}
        _require_version(small, PARTS_VERSION)
        for name, (shape, _) in checksums.items():
            if list(file[name].shape) != shape:
                raise ValueError(f"wrong shape of {name}")
            own = share(shape[0], comm)
            large[name] = Rows(file[name][own.start : own.stop], own.start, shape[0])
    for name, found in _checksums(comm, large).items():
        if found != checksums[name]:
            raise InputError(f"it is truncated or damaged (wrong checksum of {name})")
    return Contents(small, large)


def _checksums(comm: MPI.Comm, large: Mapping[str, Rows]) -> dict[str, list[Any]]:
    """Return each dataset's shape, and a checksum that does not depend on the partition.

    The checksum is Σᵢ hash(bitsᵢ + hash(i)) mod 2⁶⁴, over the global indices i of the entries.
    """
    sums = np.zeros(len(large), np.uint64)
    for k, rows in enumerate(large.values()):
        entries = rows.values.ravel()
        first = rows.start * int(np.prod(rows.shape[1:]))
        wide_type = "f8" if entries.dtype.kind == "f" else "i8"
        for chunk in chunks(len(entries), 2**18):
            bits = entries[chunk].astype(wide_type).view(np.uint64)
            indices = first + chunk.start + np.arange(len(bits))
            # A slice wraps around silently, where a scalar would warn of the overflow.
            sums[k : k + 1] += scramble(bits + scramble(indices)).sum()
    totals = global_sum(comm, sums).tolist()
    return {name: [list(large[name].shape), x] for name, x in zip(large, totals, strict=True)}
