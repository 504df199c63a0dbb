"""Open and decode files, and take numbers from their text or bytes.

No count in a file is trusted before its data is seen.
"""

import codecs
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.mesh.repair.raw import Blocks, whole

TRUNCATED = "the file is truncated or damaged"
CONVERT = "Save the mesh as .vtu, .msh or .xdmf, with the program that wrote it or with ParaView"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unsupported(what: str, remedy: str = CONVERT) -> MeshError:
    """Return the refusal of a valid file that has a feature which no reader takes."""
    return MeshError(f"{what} is not supported. {remedy}")


def read_bytes(path: Path, count: int = -1) -> bytes:
    """Return up to `count` bytes of a regular file; a pipe or a device might never end."""
    try:
        if not path.is_file():
            reason = "it is not a regular file" if path.exists() else "no such file"
            raise MeshError("it is a folder, not a file" if path.is_dir() else reason)
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise MeshError(f"the file cannot be read: {error.strerror}") from None


def companion(path: Path, name: str) -> Path:
    """Return the file that `path` refers to as `name`, which may have moved along with it."""
    name = name.replace("\\", "/")
    folder = path.parent
    base = Path(name).name
    for candidate in (folder / name, folder / base):
        if candidate.is_file():
            return candidate
    for candidate in sorted(folder.iterdir()):
        if candidate.name.lower() == base.lower() and candidate.is_file():
            return candidate
    raise MeshError(f"it needs the file {name}, which is missing")


def plain(data: bytes) -> bytes:
    """Return text without its byte-order mark and in one byte for each ASCII character.

    Binary data is left alone.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None:
        # Without a mark, UTF-16 shows in the NUL beside each ASCII character.
        if re.match(rb"([\t-~]\0){4}", data):
            encoding = "utf-16-le"
        elif re.match(rb"(\0[\t-~]){4}", data):
            encoding = "utf-16-be"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data and b"\0" not in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data


def read_plain(path: Path) -> bytes:
    """Return a file's bytes, made `plain` if they are text."""
    return plain(read_bytes(path))


def decode(data: bytes) -> str:
    """Return UTF-8 as text. Any other code page can change only names, so Latin-1 will do."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_text(path: Path) -> str:
    """Return a text file's content, whatever its encoding and line ends."""
    return decode(read_plain(path)).rstrip("\x1a")


def parse_xml(data: bytes) -> ElementTree.Element:
    """Return the root of `plain` XML, whose declared encoding may no longer be true."""
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", decode(data), count=1))
    except ElementTree.ParseError as error:
        raise MeshError(f"the file is truncated or is not XML: {error}") from None


def parse(text: str | bytes) -> np.ndarray:
    """Return all the blank-separated numbers of `text`, as floats."""
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        # Older NumPy only warns when it stops at something that is not a number.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, sep=" ")
        except (DeprecationWarning, ValueError):
            words = (text if isinstance(text, str) else decode(text)).split()
    return np.array([number(word) for word in words])


def number(word: str) -> float:
    """Return a number, also as Fortran writes it, or as meshio does under NumPy 2."""
    try:
        return float(re.sub(r"^np\.\w+\((.*)\)$", r"\1", word).lower().replace("d", "e"))
    except ValueError:
        raise MeshError(f"{TRUNCATED}: {word[:30]!r} stands where a number should") from None


class Stream:
    """A sequential reader of numbers, from text or from bytes in the byte `order` < or >."""

    def __init__(self, data: str | bytes, order: str = "") -> None:
        self._order = order
        self._position = 0
        self._data = np.frombuffer(data, np.uint8) if order else parse(data)  # type: ignore[arg-type]

    def take(self, count: int, dtype: str = "f8") -> np.ndarray:
        """Return the next `count` numbers, as float64 or int64. `dtype` is that of the bytes."""
        values = self._advance(count * (np.dtype(dtype).itemsize if self._order else 1))
        if self._order:
            values = values.view(self._order + dtype)
        return values if dtype[0] == "f" else whole(values)

    def integers(self, count: int, dtype: str = "i4") -> list[int]:
        """Return the next few numbers, as Python's integers, which cannot overflow."""
        return self.take(count, dtype).tolist()

    def labelled(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) 4-byte labels and (n, width) values of the next `count` rows."""
        if not self._order:
            rows = self.take(count * (1 + width)).reshape(count, 1 + width)
            return whole(rows[:, 0]), rows[:, 1:]
        rows = self._advance(count * (4 + 8 * width)).reshape(count, 4 + 8 * width)
        labels = rows[:, :4].copy()
        values = rows[:, 4:].copy()
        return labels.view(self._order + "i4")[:, 0], values.view(self._order + "f8")

    def raw(self, length: int) -> bytes:
        """Return the next `length` bytes of binary data."""
        return self._advance(length).tobytes()

    def rest(self, dtype: str = "f8") -> np.ndarray:
        """Return all the numbers that are left."""
        size = np.dtype(dtype).itemsize if self._order else 1
        return self.take((len(self._data) - self._position) // size, dtype)

    def finish(self) -> None:
        """Check that nothing is left but a line end."""
        left = self._data[self._position :]
        excess = left.tobytes().strip() if self._order else left
        if len(excess):
            raise MeshError(f"{TRUNCATED}: it holds more numbers than it announces")

    def _advance(self, length: int) -> np.ndarray:
        if not 0 <= length <= len(self._data) - self._position:
            raise MeshError(f"{TRUNCATED}: it holds fewer numbers than it announces")
        self._position += length
        return self._data[self._position - length : self._position]


def table(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return `values` in the announced shape."""
    if rows < 0 or values.size != rows * columns:
        raise MeshError(
            f"{TRUNCATED}: it announces {rows:,} rows of {columns}, but has {values.size:,} numbers"
        )
    return values.reshape(rows, columns)


def split_lines(text: str) -> list[list[str]]:
    """Return the words of each line that has any."""
    lines = map(str.split, text.split("\n"))
    return [words for words in lines if words]


def columns(rows: Sequence[Sequence[str]], width: int) -> np.ndarray:
    """Return the numbers in the first `width` words of each row, which must have that many."""
    return table(parse(" ".join(" ".join(row[:width]) for row in rows)), len(rows), width)


def grouped(cells: Iterable[tuple[str, Sequence[str]]], first: int = 0) -> Blocks:
    """Return blocks, given each cell's family and its nodes as words, numbered from `first`."""
    groups: dict[tuple[str, int], list[Sequence[str]]] = {}
    for family, nodes in cells:
        groups.setdefault((family, len(nodes)), []).append(nodes)
    return [(family, whole(columns(rows, size)) - first) for (family, size), rows in groups.items()]


def require_count(announced: int, found: int, what: str) -> None:
    """Refuse a file that holds more or fewer things than it says."""
    if found != announced:
        raise MeshError(f"{TRUNCATED}: it announces {announced:,} {what}, but has {found:,}")


def segments(paths: np.ndarray, length: int = 2) -> np.ndarray:
    """Return the cells of (m, k) poly-lines or strips, where each run of `length` nodes is one."""
    return np.lib.stride_tricks.sliding_window_view(paths, length, axis=1).reshape(-1, length)


def records(
    values: np.ndarray, layout: Callable[[list[int]], tuple[slice, int]]
) -> list[np.ndarray]:
    """Cut integers into records, and return the runs of alike ones as (m, length) arrays.

    From up to three numbers at a record's start, `layout` gives the columns that fix its type,
    and its length.
    """
    runs = []
    start = 0
    while start < len(values):
        key, length = layout(values[start : start + 3].tolist())
        if not 0 < length <= len(values) - start:
            raise MeshError(f"{TRUNCATED}: a list of cells ends early")
        end = len(values) - (len(values) - start) % length
        rows = values[start:end].reshape(-1, length)
        # The window grows geometrically, so that finding a run costs in proportion to its length.
        count = 1
        while count < len(rows):
            differs = (rows[count : 8 * count, key] != rows[0, key]).any(axis=1)
            if differs.any():
                count += int(differs.argmax())
                break
            count += len(differs)
        runs.append(rows[:count])
        start += count * length
    return runs
