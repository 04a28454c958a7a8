"""Cells and numbers from delimited text, as spreadsheets and data loggers save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError

MAX_BYTES = 100_000_000
UNREADABLE = "\N{REPLACEMENT CHARACTER}"  # stands for a letter of an unknown code page

_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB 5": "a MATLAB file",
}
_DELIMITERS = "\t;|, "
_SAMPLE = 200  # lines that decide the delimiter
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,' ]*(?:[eEdD][+-]?\d+)?")
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\d)")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, without the empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter."""
    text = _decode(path, encoding).translate(_TYPOGRAPHY)
    lines = io.StringIO(text, newline=None).readlines()
    candidates = _DELIMITERS
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n', lines[0], re.IGNORECASE)):
        candidates, lines[0] = declared[1], ""
    sample = [line for line in lines if re.search(r"\d", line)][:_SAMPLE]
    fits = {candidate: _fit(sample, candidate) for candidate in candidates}
    if any(fits[candidate][0] for candidate in fits.keys() - set(", ")):
        fits.pop(" ", None)  # spaces then lie within cells, as between a date and a time
    delimiter = max(fits, key=fits.__getitem__)
    reader = _reader(lines, delimiter)
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{path}, line {line}: {error}. Is a quote left open?") from None
    return rows, delimiter


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        # A comment's mark, and the unit after a name, are not cells of their own.
        joined = (re.sub(r"^([#%])[ \t]+|(?<=\w)[ \t]+(?=[\[(])", r"\1", line) for line in lines)
        lines = (line.replace("\t", " ").lstrip(" ") for line in joined)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _fit(lines: Sequence[str], delimiter: str) -> tuple[int, float]:
    """How well a delimiter explains the lines: rows of numbers, then the share of numbers."""
    try:
        rows = [[cell.strip() for cell in row if cell.strip()] for row in _reader(lines, delimiter)]
    except csv.Error:
        return 0, 0.0
    # A space may group thousands, as in "1 500", but may not join two numbers.
    counts = [sum(is_value(c) and not re.search(r" \d\d?(?!\d)[^:]*$", c) for c in r) for r in rows]
    tabular = [count / len(row) for count, row in zip(counts, rows, strict=True) if count >= 2]
    return len(tabular), sum(tabular)


def _decode(path: Path, encoding: str | None) -> str:
    if not path.exists() or path.is_dir():
        raise ModelError(f"There is no file {path}.")
    with path.open("rb") as stream:
        # A pipe has no size, and so must be read.
        raw = stream.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    if raw is None or len(raw) > MAX_BYTES:
        raise ModelError(f"{path} is larger than {MAX_BYTES // 10**6} MB. Thin its rows out.")
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise ModelError(f"{path} is {kind}, not text. Save the data as CSV.")
    marked = [name for marks, name in _BYTE_ORDER_MARKS.items() if raw.startswith(marks)]
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        marked.append("utf-16-be" if even > odd else "utf-16-le")
    chosen = encoding or next(iter(marked), None)
    try:
        text = raw.decode(chosen) if chosen else raw.decode("utf-8", errors="replace")
    except LookupError:
        raise ModelError(f"There is no encoding {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeError as error:
        raise ModelError(f"{path} is cut off, or is not {chosen} text: {error}.") from None
    if "\0" in text.rstrip("\0"):
        raise ModelError(f"{path} is not a text file. Save the data as CSV.")
    return text.rstrip("\0")


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a time, whatever the decimal mark."""
    looks = _NUMERIC.fullmatch(cell) or re.fullmatch(r"\d+:\d\d", cell)
    return bool(looks) or as_seconds(cell) is not None


def as_seconds(cell: str) -> float | None:
    """The time in `h:mm:ss`, or in an ISO 8601 date, counted from 1970."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * float(clock[1]) + 60 * float(clock[2]) + float(clock[3].replace(",", "."))
    if not _DATE.match(cell):
        return None
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def are_serial_days(times: Array) -> bool:
    """Whether these look like a spreadsheet's dates: days since 1900, in steps of whole seconds."""
    seconds, milliseconds = np.diff(times) * 86400, np.diff(times) * 1000
    whole = [
        np.allclose(steps, np.round(steps), rtol=0, atol=1e-4) for steps in (seconds, milliseconds)
    ]
    return bool(30_000 < times[0] < 70_000 and whole[0] and not whole[1])


def as_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, if it is one with this decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not _NUMERIC.fullmatch(cell):
        return None
    if (grouped := _GROUPED.match(cell)) and grouped[1] != decimal:
        cell = grouped[0].replace(grouped[1], "") + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return None
    try:
        return float(cell.replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        return None


def decimal_mark(path: Path, rows: Sequence[Row], columns: Sequence[int], delimiter: str) -> str:
    """The one mark with which the cells make sense. `1,500` alone settles nothing."""
    proofs: dict[str, str] = {}
    doubts: list[tuple[str, str, bool]] = []  # a cell, its place, and if its column has decimals
    groups = False  # whether any cell shows that thousands are grouped
    for column in columns:
        decimals, doubt = False, None
        for row in rows:
            cell = row.cell(column)
            if "," not in cell and "." not in cell:
                continue
            if decimals and "," not in proofs and _PLAIN.fullmatch(cell):
                continue  # it agrees with what this column has shown
            fits = [mark for mark in ".," if as_number(cell, mark) is not None]
            if len(fits) == 1:
                proofs.setdefault(fits[0], f"{cell!r} on line {row.line}")
                decimals, groups = True, groups or cell.count(".") + cell.count(",") > 1
            elif fits and doubt is None:
                doubt = cell, f"{path}, line {row.line}"
        doubts += [(*doubt, decimals)] if doubt else []
    if len(proofs) == 2:
        raise ModelError(
            f"{path} has a decimal point in {proofs['.']}, but a decimal comma in {proofs[',']}. "
            "Use one throughout."
        )
    mark = next(iter(proofs), "." if delimiter == "," else "")
    for cell, place, decimals in doubts:
        # In a column with decimal points, "1,500" is as likely a slip as a grouped thousand.
        settled = mark and (mark in cell or groups or (proofs and not decimals))
        if not settled:
            raise ModelError(
                f"{place}: {cell!r} may mean {as_number(cell, '.'):g} or {as_number(cell, ','):g}. "
                "Give the decimal mark, as decimal='.' or decimal=',' (--decimal)."
            )
    return mark or "."
