"""Rows of cells from delimited text, as spreadsheets and data loggers save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ocp_ext.errors import ModelError
from ocp_ext.io import dates
from ocp_ext.io.cells import Row, is_numeric, is_value, plain_typography, trimmed_row

if TYPE_CHECKING:
    from _csv import Reader

_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB 5": "a MATLAB file",
}
_DELIMITERS = "\t;|, "  # of two that fit equally well, the earlier wins
_WORDED_DATE = re.compile(r"\d\d?\.? [^\W\d]{3,}\.? \d{4}")  # with the month in any language
_SAMPLE_LINES = 200  # decide the delimiter
_SAMPLE_BYTES = 400  # show UTF-16 that has no byte-order mark


def read_rows(source: str, content: bytes, encoding: str | None) -> tuple[list[Row], str]:
    """Return the rows that hold anything, and the delimiter. `source` names the file in errors."""
    text = plain_typography(_decode(source, content, encoding))
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n', lines[0], re.IGNORECASE)):
        delimiter = declared[1]
        lines[0] = ""
    else:
        delimiter = _delimiter([line for line in lines if re.search(r"\d", line)][:_SAMPLE_LINES])
    reader = _reader(lines, delimiter)
    rows = []
    line = 1
    try:
        for cells in reader:
            rows.append(trimmed_row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{source}, line {line}: {error}. Is a quote left open?") from None
    return [row for row in rows if row.cells], delimiter


def _reader(lines: Iterable[str], delimiter: str) -> Reader:
    if delimiter == " ":
        # A comment's mark, and the unit after a name, are not cells of their own.
        joined = (re.sub(r"^([#%])[ \t]+|(?<=\w)[ \t]+(?=[\[(])", r"\1", line) for line in lines)
        lines = (line.replace("\t", " ").lstrip(" ") for line in joined)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that makes the most rows of values, and then the fewest other cells."""
    tables = {delimiter: _cells(lines, delimiter) for delimiter in _DELIMITERS}
    fits = {delimiter: _fit(rows) for delimiter, rows in tables.items()}
    # Spaces lie within cells if a sign that no number holds fits too, or if commas end a date.
    firsts = [row[0] for row in tables[","] if len(row) > 1 and " " in row[0]]
    dated = [cell for cell in firsts if dates.kind_of(cell) or _WORDED_DATE.match(cell)]
    if any(fits[delimiter][0] for delimiter in "\t;|") or len(dated) > len(lines) / 2:
        del fits[" "]
    return max(fits, key=fits.__getitem__)


def _cells(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    try:
        return [[cell.strip() for cell in row if cell.strip()] for row in _reader(lines, delimiter)]
    except csv.Error:
        return []


def _fit(rows: Sequence[Sequence[str]]) -> tuple[int, float, int]:
    """Count the rows with several values, their shares of values, and the rows with just one."""

    def is_one_value(cell: str) -> bool:
        # A space may group thousands, as in "1 500", but may not join two numbers.
        return is_value(cell) and not (is_numeric(cell) and re.search(r" \d\d?(?!\d)", cell))

    counts = [sum(map(is_one_value, row)) for row in rows]
    shares = [count / len(row) for count, row in zip(counts, rows, strict=True) if count >= 2]
    singles = sum(count == 1 < len(row) for count, row in zip(counts, rows, strict=True))
    return len(shares), sum(shares), singles


def _decode(source: str, content: bytes, encoding: str | None) -> str:
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise ModelError(f"{source} is {kind}, not text. Save the data as CSV or as .xlsx.")
    chosen = encoding or _wide_encoding(content)
    try:
        text = content.decode(chosen) if chosen else content.decode("utf-8", errors="replace")
    except LookupError:
        raise ModelError(f"There is no encoding {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeError as error:
        raise ModelError(f"{source} is cut off, or is not {chosen} text: {error}.") from None
    text = text.rstrip("\0")
    if "\0" in text:
        raise ModelError(f"{source} is not a text file: it holds a zero byte. Save it as CSV.")
    return text


def _wide_encoding(content: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a byte-order mark, or a zero in every other byte, shows it."""
    for marks, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return name
    sample = content[:_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(sample) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None
