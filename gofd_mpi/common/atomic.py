"""Write files so that a reader finds the old contents or the new, and never a mixture."""

import csv
import os
import secrets
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gofd_mpi.errors import GofdError

#: The names of temporary files, which a killed process may leave behind.
DRAFTS = ".gofd-*.part"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name, whose file replaces `path` if the block succeeds."""
    with draft_of(path) as draft, naming_failures(path):
        yield draft
        flush(draft)
        draft.replace(path)


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names `path` instead of a temporary file."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise GofdError(f"cannot write {path}: {cause}") from None


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield an unused temporary name beside `path`, and afterwards remove any file of that name."""
    draft = path.with_name(_draft_name(path, secrets.token_hex(8)))
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts_of(path: Path) -> None:
    """Remove the temporary files that killed processes have left while writing `path`."""
    with suppress(OSError):
        for draft in path.parent.glob(_draft_name(path, "*")):
            draft.unlink()


def _draft_name(path: Path, token: str) -> str:
    checksum = zlib.crc32(os.fsencode(path.name))
    return DRAFTS.replace("*", f"{checksum:08x}-{token}")


def flush(path: Path) -> None:
    """Wait until the file is on the disk, which is when some file systems first report a fault."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV file with a column for each key, blank where a row lacks it or has None."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with atomic(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
