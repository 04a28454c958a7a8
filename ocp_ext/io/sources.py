"""A table from wherever it is kept: a text file, a workbook or a pandas DataFrame."""

from __future__ import annotations

import io
import numbers
import sys
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io import csv_reader
from ocp_ext.io.cells import Row, StoredNumber, is_value, plain_typography, trimmed_row
from ocp_ext.io.table import Table, find_table, table_under

if TYPE_CHECKING:
    import pandas

MAX_BYTES = 100_000_000  # of a file, and of a workbook's unpacked content

_ZIP_START = b"PK\x03\x04"
_MOST_CELLS = 20_000_000  # empty ones too, which take no room in the file


def read_table(
    file: str | PathLike[str] | pandas.DataFrame,
    headings: Sequence[str],
    names: Sequence[str] | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """Return the table in `file`. The `headings` that are wanted help to find its header."""
    if not isinstance(file, str | PathLike):
        return _frame_table(file, names)
    source = str(Path(file))
    content = _content(Path(file))
    if content.startswith(_ZIP_START):
        title, rows = _chosen_sheet(source, _sheets(source, content), sheet)
        return find_table(f"{source}, sheet {title!r}", rows, "", headings, names)
    if sheet is not None:
        raise ModelError(f"{source} is not a workbook. Leave sheet= (--sheet) out.")
    rows, delimiter = csv_reader.read_rows(source, content, encoding)
    return find_table(source, rows, delimiter, headings, names)


def _content(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise ModelError(f"There is no file {path}.")
    _check_size(str(path), path.stat().st_size)
    with path.open("rb") as stream:
        content = stream.read(MAX_BYTES + 1)
    _check_size(str(path), len(content))  # a pipe has no size until it is read
    return content


def _check_size(what: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ModelError(f"{what} is larger than {MAX_BYTES // 10**6} MB. Thin its rows out.")


def _text(value: object) -> str:
    """Return a stored value as the cell of a text file, with all its digits."""
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return StoredNumber(int(value))
    if isinstance(value, numbers.Real):
        return StoredNumber(float(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.seconds, 60)
        clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
        return f"{value.days} days {clock}"
    return plain_typography(str(value)).strip()


def _frame_table(frame: Any, names: Sequence[str] | None) -> Table:
    """Return a DataFrame or a Series as a table, with its index in front and rows from 0."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(frame, pandas.DataFrame | pandas.Series):
        raise ModelError(f"{frame!r:.60} is neither a file's name nor a pandas DataFrame.")
    frame = pandas.DataFrame(frame)
    if isinstance(frame.index, pandas.TimedeltaIndex) and len(frame):
        frame = frame.set_axis(frame.index - frame.index[0])  # it may start below zero
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [*levels, *(frame.iloc[:, position] for position in range(frame.shape[1]))]
    # An index that repeats a column adds nothing, so it goes without a name.
    header = ["" if n is None or n in frame.columns else str(n) for n in frame.index.names]
    header += [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    cells = [[_text(value) for value in column.tolist()] for column in columns]
    rows = [Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True))]
    if names is not None:
        names = [*header[: len(levels)], *names]
    return table_under("The DataFrame", Row(-1, header), rows, names=names)


def _sheets(source: str, content: bytes) -> dict[str, list[Row]]:
    """Return the rows of each sheet of a workbook, by title."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never unpacks more of a member than its declared size.
            _check_size(f"{source}, unpacked,", sum(m.file_size for m in archive.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            values = _worksheets(source, content, data_only=True)
            formulas = _worksheets(source, content, data_only=False)
            return {
                sheet.title: _sheet_rows(source, sheet, written)
                for sheet, written in zip(values, formulas, strict=True)
            }
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged file causes
        raise ModelError(
            f"{source} is a damaged workbook, or another kind of archive ({error}). "
            "Save the data as CSV or as .xlsx."
        ) from error


def _worksheets(source: str, content: bytes, data_only: bool) -> list[Any]:
    try:
        import openpyxl
    except ImportError:
        raise ModelError(
            f"{source} is a workbook. Run pip install 'ocp_ext[excel]', or save it as CSV."
        ) from None
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    return list(book.worksheets)


def _sheet_rows(source: str, values: Iterable[Any], formulas: Iterable[Any]) -> list[Row]:
    rows = []
    count = 0
    for line, (cells, written) in enumerate(zip(values, formulas, strict=True), 1):
        count += len(cells) + 1
        if count > _MOST_CELLS:
            raise ModelError(f"{source} has over {_MOST_CELLS:,} cells. Thin its rows out.")
        rows.append(trimmed_row(line, list(map(_cell_text, cells, written))))
    return [row for row in rows if row.cells]


def _cell_text(cell: Any, written: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated has no value, but is no gap either.
        return str(written.value) if written.data_type == "f" and cell.data_type == "n" else ""
    if cell.data_type == "n" and cell.number_format.endswith("0%"):
        return StoredNumber(f"{100 * cell.value:.15g}%")  # as it is shown, and saved in CSV
    return _text(cell.value)


def _chosen_sheet(
    source: str, sheets: dict[str, list[Row]], title: str | None
) -> tuple[str, list[Row]]:
    """Return the sheet with this title, or else the only one that holds rows of numbers."""
    if title is None:
        titles = [title for title, rows in sheets.items() if _holds_data(rows)]
        if len(titles) > 1:
            raise ModelError(
                f"{source} has data on the sheets {', '.join(map(repr, titles))}. "
                "Name one with sheet= (--sheet)."
            )
        title = next(iter(titles or sheets), "")
    if title not in sheets:
        raise ModelError(f"{source}: {unknown_name('sheet', title, sheets)}")
    return title, sheets[title]


def _holds_data(rows: Sequence[Row]) -> bool:
    return sum(sum(map(is_value, row.cells)) >= 2 for row in rows) >= 2
