"""Read tables of points, as spreadsheets and scripts save them."""

import csv
import math
import os
import re
from pathlib import Path

import numpy as np

from gofd_mpi.errors import InputError
from gofd_mpi.io.read.parsing import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
#: A spreadsheet's #N/A, #DIV/0! or #NAME? starts no comment.
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_UNIT_NAME = re.compile(r"[kcmuµn]?m|in|ft|-*")
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
#: This matches x, X, x_m, x/mm, x-coordinate, coord_x, Position X, and ParaView's Points:0.
_AXIS = re.compile(
    r"(?:(?:coord\w*?|pos|position|points?)[\W_]*)?([xyz])"
    r"(?:[\W_]*(?:coord\w*|pos|position)|\s*[_/ ]\s*[kcmuµn]?m)?|points[:_]([012])"
)
_LABELS = {"", "id", "index", "i", "n", "no", "nr", "name", "label", "point", "node", "probe"}
# A header is looked for in this number of lines. With fewer, a long preamble would hide it.
_HEADER_LINES = 20

Line = tuple[int, str]


def read_points(path: str | os.PathLike[str]) -> np.ndarray:
    """Return the (n, k) coordinates in a text file, with k from 1 to 3."""
    try:
        text = read_text(Path(path))
        if "\0" in text:
            raise InputError("it is not a text file. Save it as CSV")
        return _parse(text)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> np.ndarray:
    # Spreadsheets write typographic minus signs, no-break spaces and zero-width spaces.
    text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None})
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    body = [(k, re.sub(r"\s#\s.*", "", line)) for k, line in lines if not _COMMENT.match(line)]
    if not any(re.search(r"\d", line) for _, line in body):
        raise InputError("it holds no points")
    separator = _separator(body)
    start = _first_row(body, separator)
    if start == len(body):
        raise InputError(f"it holds no points: line {body[-1][0]} is not a row of numbers")
    preamble = [line for line in lines if line[0] < body[start][0]]
    headers = [_names(line, separator) for _, line in preamble]
    if separator == "," and headers and list(map(_axis, headers[-1])) == [0]:
        separator = ";"  # There is one column, so commas are decimal.
    rows = [(k, _split(line, separator)) for k, line in body[start:]]

    header = next((names for names in reversed(headers) if _are_axes(names)), None)
    if header is None and start and len(headers[-1]) == len(rows[0][1]):
        header = headers[-1]
    width = len(header or rows[0][1])
    columns = _columns(header, width, rows[0][0])
    for k, fields in rows:
        if not max(columns) < len(fields) <= width:
            raise InputError(f"line {k} should have {width} columns, not {len(fields)}")
        if _SUMMARY.fullmatch(fields[0]):
            raise InputError(f"line {k} is a summary ({fields[0]}), not a point. Remove it")
    _check_decimal_marks([(k, fields[c]) for k, fields in rows for c in columns], separator)
    return np.array([[_number(k, fields[c]) for c in columns] for k, fields in rows])


def _separator(lines: list[Line]) -> str:
    """Return the separator of the last row with numbers; "" stands for blanks."""
    line = next(line for _, line in reversed(lines) if re.search(r"\d", line))
    line = re.sub(r'"[^"]*"', "0", line).strip()
    for separator in ";|":
        if separator in line:
            return separator
    # In "0,5 1,5" the commas are decimal.
    if "," in line and not re.fullmatch(r"[^,\s]+(,\d[^,\s]*)?(\s+[^,\s]+(,\d[^,\s]*)?)+", line):
        return "\t" if re.search(r"[^,\s] *\t", line) else ","
    if "\t" in line and not re.search(r"\t\s*\t|\d +[-+.\d]", line):
        return "\t"
    return ""


def _split(line: str, separator: str) -> list[str]:
    line = line if separator else " ".join(line.split())
    fields = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    fields = [field.strip().strip("\"'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _first_row(lines: list[Line], separator: str) -> int:
    """Return where the points start. A row with a slip in it must not be dropped as a title."""
    for i, (_, line) in enumerate(lines[:_HEADER_LINES]):
        if _are_axes(_names(line, separator)):
            below = _names(lines[i + 1][1], separator) if i + 1 < len(lines) else ["?"]
            has_unit_row = all(map(_UNIT_NAME.fullmatch, below))
            return i + 2 if has_unit_row else i + 1
    width = len(_split(lines[-1][1], separator))
    for i, (_, line) in enumerate(lines):
        fields = _split(line, separator)
        numeric = [bool(re.match(r"\S?[.,]\d|[-+(]?(\d|nan$|inf$)", f.lower())) for f in fields]
        is_pandas_header = fields in (["", "0", "1"], ["", "0", "1", "2"])
        if any(numeric if len(fields) == width else numeric[:1]) and not is_pandas_header:
            return i
    return len(lines)


def _names(line: str, separator: str) -> list[str]:
    line = _UNIT.sub("", line.lstrip("#%/ ") if _COMMENT.match(line) else line).lower()
    names = _split(line, separator)
    # np.savetxt writes the header as it was typed, whatever the separator.
    loose = re.split(r"[\s,;]+", line.strip())
    return loose if all(_axis(name) is not None for name in loose) else names


def _axis(name: str) -> int | None:
    match = _AXIS.fullmatch(name)
    if not match:
        return None
    return "xyz".index(match[1]) if match[1] else int(match[2])


def _are_axes(names: list[str]) -> bool:
    return any(_axis(name) is not None for name in names) and not any(map(_NUMBER.fullmatch, names))


def _columns(header: list[str] | None, width: int, line: int) -> list[int]:
    """Return the columns that hold the coordinates, in the order x, y, z."""
    named = [(_axis(name), k) for k, name in enumerate(header or [])]
    axes = sorted((axis, k) for axis, k in named if axis is not None)
    if [axis for axis, _ in axes] != list(range(len(axes))):
        raise InputError(
            f"the header above line {line} must name x, or x and y, or x, y and z, once each"
        )
    if axes:
        columns = [k for _, k in axes]
    else:
        columns = [k for k in range(width) if not header or header[k] not in _LABELS]
    if not 1 <= len(columns) <= 3:
        raise InputError(
            f"line {line} has {width} columns. Name the coordinates x, y and z in a header, and "
            "separate numbers that have decimal commas by semicolons"
        )
    return columns


def _check_decimal_marks(fields: list[Line], separator: str) -> None:
    """Refuse commas that may separate thousands."""
    commas = [(k, field) for k, field in fields if "," in field]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for _, field in commas)
    if commas and ((grouped and separator != ";") or any("." in field for _, field in fields)):
        raise InputError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may be a decimal mark or separate "
            "thousands. Write every number with a decimal point, and nothing between its digits"
        )


def _number(line: int, field: str) -> float:
    if _NUMBER.fullmatch(field):
        value = float(field.replace(",", ".").lower().replace("d", "e"))
        if math.isfinite(value):
            return value
    raise InputError(f"line {line}: {field[:40]!r} is not a finite number")
