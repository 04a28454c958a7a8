"""Finds the header, the units and the data among a file's rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io import physical_units
from ocp_ext.io.cells import UNREADABLE, Row, is_gap, is_value, split_unit

# Headings of the times, the most telling first.
TIME_NAMES = ("time", "timestamp", "elapsedtime", "seconds", "zeit", "temps", "tiempo", "t")
INDEX = "index"  # the name of a first column that has no heading, as pandas writes its index

_HEADER_REACH = 1000  # rows from the top, within which the header must be
# A spreadsheet's errors, such as "#N/A" and "#DIV/0!", are no comments.
_COMMENT = re.compile(r"//|%|```|#(?!N/A|[A-Z/0]+[!?]|#+$)")


@dataclass(frozen=True)
class Column:
    """A column of a table.

    Attributes:
        index: Its place in a row.
        heading: The text above it. Empty for an unnamed index.
        name: The heading without its unit.
        unit: The unit that the file states, or "".
    """

    index: int
    heading: str
    name: str
    unit: str

    @property
    def stem(self) -> str:
        """The name without a suffix that is clearly a unit: "speed" for "speed_rpm"."""
        stem, unit = physical_units.split_suffix(self.name)
        is_subscript = len(stem) == len(unit) == 1 or unit.lower() == "min"
        return self.name if is_subscript else stem


@dataclass(frozen=True)
class Table:
    """Named columns over rows of text.

    Attributes:
        source: Names the file in messages.
        header: The row of headings. Its line is -1 in a DataFrame.
        columns: Those that have a name.
        rows: The data.
        delimiter: What separated the cells, or "" if they were stored apart.
    """

    source: str
    header: Row
    columns: list[Column]
    rows: list[Row]
    delimiter: str

    def line(self, row: Row) -> str:
        """Name a row for a message."""
        return f"{'row' if self.header.line < 0 else 'line'} {row.line}"

    def error(self, message: str, index: int | None = None) -> ModelError:
        """Return an error about the row of data at `index`, or else about the header."""
        row = self.header if index is None else self.rows[index]
        place = self.source if row.line < 0 else f"{self.source}, {self.line(row)}"
        return ModelError(f"{place}: {message}")

    def cells(self, column: Column) -> list[str]:
        """Return a column's cell in each row."""
        return [row.cell(column.index) for row in self.rows]

    def first_cell(self, column: Column) -> str:
        """Return the first cell of a column that is no gap, or ""."""
        cells = (row.cell(column.index) for row in self.rows)
        return next((cell for cell in cells if not is_gap(cell)), "")

    def find(self, heading: str, among: Sequence[Column] | None = None) -> Column:
        """Return the one column with this heading."""
        columns = self.columns if among is None else among
        found = matches(columns, heading)
        if not found:
            names = [column.name for column in columns]
            self.check_legible(names)
            raise self.error(
                f"{unknown_name('column', heading, names)} "
                "Rename a column, or give its heading in columns= (--column)."
            )
        if len(found) > 1:
            numbers = " and ".join(str(column.index + 1) for column in found)
            raise self.error(f"columns {numbers} are both named {heading!r}. Rename one.")
        return found[0]

    def check_legible(self, texts: Iterable[str]) -> None:
        """Refuse a name or a unit that is in an unknown code page."""
        if illegible := [text for text in texts if UNREADABLE in text]:
            raise self.error(
                f"{illegible[0]!r} is not UTF-8. Save the file as UTF-8, or give its code page, "
                "as encoding='cp1252' (--encoding)."
            )


def name_key(name: str) -> str:
    """Return a name without its letter case and spacing."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFC", name)).casefold()


def matches(columns: Sequence[Column], heading: str) -> list[Column]:
    """Return the columns spelt exactly so; or else but for case and spacing; or but for a unit."""
    key = name_key(heading)
    alike = [c for c in columns if key in (name_key(c.name), name_key(c.heading))]
    exact = [c for c in alike if heading in (c.name, c.heading)]
    return exact or alike or [c for c in columns if key == name_key(c.stem)]


def find_table(
    source: str,
    rows: list[Row],
    delimiter: str,
    headings: Sequence[str],
    names: Sequence[str] | None,
) -> Table:
    """Return the table among titles and remarks.

    `headings` are those that the caller wants. `names` stand for the header, which may be absent.
    """
    if not any(len(row.cells) >= 2 and any(map(is_value, row.cells)) for row in rows):
        raise ModelError(
            f"{source} has no rows of numbers. Expected a header such as 'time,speed', "
            "and under it a row for each time."
        )
    start = next((position for position, row in enumerate(rows) if _is_data(row)), 0)
    position = _header_position(rows, headings)
    if names is not None and (position is None or len(rows[position].cells) != len(names)):
        if len(names) > max(len(row.cells) for row in rows[start:]):
            raise ModelError(f"{source}: names= must have one name for each column.")
        header = Row(rows[start].line, list(names))
        return _table_from(source, header, rows[start:], delimiter, None, None)
    if position is None:
        example = ["time", *(headings or ["speed"])]
        raise ModelError(
            f"{source}, line {rows[start].line}: the numbers start with no header above them. "
            f"Add a row of names, or give one for each column, as names={example} (--names)."
        )
    above = rows[position - 1] if position else None
    return _table_from(source, rows[position], rows[position + 1 :], delimiter, above, names)


def table_under(
    source: str,
    header: Row,
    rows: list[Row],
    delimiter: str = "",
    units: Row | None = None,
    names: Sequence[str] | None = None,
) -> Table:
    """Return the table with this header and these rows of data."""
    if len(rows) < 2:
        raise ModelError(f"{source} needs two or more rows of data under its header.")
    columns = _columns(header, units)
    if names is not None:
        if len(names) != len(columns):
            raise ModelError(f"{source}: names= must have one name for each column.")
        renamed = _columns(Row(0, list(names)))
        pairs = zip(renamed, columns, strict=True)
        columns = [replace(new, unit=new.unit or old.unit) for new, old in pairs]
    # Empty columns may stand to the left of the table.
    first = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows[:2])
    if first < len(columns) and columns[first].name in ("", "Unnamed: 0"):
        columns[first] = Column(first, "", INDEX, columns[first].unit)
    table = Table(source, header, [column for column in columns if column.name], rows, delimiter)
    _check_widths(table)
    return replace(table, columns=[_take_unit_from_cells(table, c) for c in table.columns])


def _columns(header: Row, units: Row | None = None) -> list[Column]:
    columns = []
    for index, cell in enumerate(header.cells):
        # A leading apostrophe keeps a name as text in a spreadsheet; "#" starts NumPy's header.
        heading = " ".join(cell.removeprefix("'").lstrip("#%").split())
        name, unit = physical_units.split_marked(heading)
        unit = unit or (_bare_unit(units.cell(index)) if units else "")
        columns.append(Column(index, heading, name, unit))
    return columns


def _bare_unit(cell: str) -> str:
    unit = cell.lstrip("# ").removeprefix("in ").strip()
    return unit[1:-1].strip() if re.fullmatch(r"[\[({<].*[\])}>]", unit) else unit


def _is_data(row: Row) -> bool:
    return sum(map(is_value, row.cells)) >= 2 or _starts_with_value(row)


def _starts_with_value(row: Row) -> bool:
    return len(row.cells) >= 2 and is_value(next(filter(None, row.cells)))


def _header_position(rows: Sequence[Row], headings: Sequence[str]) -> int | None:
    """Return the position of the row that is most like a header, of those above the data.

    A title may hold numbers too. So the data have begun only at two rows in a run that start with
    a value, or that stand under a wanted heading. The best header has the most wanted headings,
    then no values, then the most different cells, and then comes first.
    """
    ranks: dict[int, tuple[int, bool, int, int, int]] = {}
    run = 0  # rows of data, one after another
    titles = 0  # rows with numbers so far
    data_came_first = False
    for position, row in enumerate(rows[:_HEADER_REACH]):
        if len(row.cells) < 2 or any(row.cells == rows[earlier].cells for earlier in ranks):
            continue
        wanted = 0 if _starts_with_value(row) and run else _count_wanted(row, headings)
        has_values = any(map(is_value, row.cells))
        # pandas numbers the columns that have no names.
        is_numbered = not titles and row.cells == ["", *map(str, range(len(row.cells) - 1))]
        if _is_data(row) and not wanted and not is_numbered:
            run += 1
            titles += 1
            under_wanted = any(rank[0] and rank[1] for rank in ranks.values())
            if run >= 2 and (_starts_with_value(row) or under_wanted):
                if ranks:
                    break
                data_came_first = True
        elif wanted or is_numbered or not (has_values or data_came_first):
            if all(map(is_gap, row.cells)) or (position - 1 in ranks and _has_only_units(row)):
                continue
            run = 0
            distinct = len(set(row.cells) - {""})
            ranks[position] = (wanted, not has_values, titles if wanted else 0, distinct, -position)
    return max(ranks, key=ranks.__getitem__, default=None)


def _count_wanted(row: Row, headings: Sequence[str]) -> int:
    columns = _columns(row)
    has_time = any(matches(columns, name) for name in (*TIME_NAMES, "date", "datetime"))
    return has_time + sum(bool(matches(columns, heading)) for heading in headings)


def _count_units(row: Row) -> int:
    """Return how many cells are units, if the row holds no data."""
    if any(is_value(cell) and cell != "1" for cell in row.cells):
        return 0
    texts = [cell for cell in row.cells if not is_gap(cell)]  # "N/A" is no newton per ampere
    known = sum(physical_units.is_unit(_bare_unit(text)) or text[0] in "[(" for text in texts)
    return known if known >= row.cells.count("1") and row.cells[0] != "1" else 0


def _has_only_units(row: Row) -> bool:
    """Return whether the row is clearly of units, since it has one of time and no other text."""
    has_time = any(physical_units.standard(cell) in physical_units.SECONDS for cell in row.cells)
    return has_time and _count_units(row) == sum(map(bool, row.cells))


def _table_from(
    source: str,
    header: Row,
    below: Sequence[Row],
    delimiter: str,
    above: Row | None,
    names: Sequence[str] | None,
) -> Table:
    """Return the table under a header, without its row of units and its remarks."""
    start = 0
    while start < len(below) and (
        _is_remark(below[start], header)
        or _count_units(below[start])
        or not any(map(is_value, below[start].cells))
    ):
        start += 1
    candidates = [
        row
        for row in below[:start]
        if _count_units(row) and row.cells != header.cells and len(row.cells) > 1
    ]
    if above is not None and len(above.cells) > 1 and _has_only_units(above):
        candidates.append(above)
    rows = [row for row in below[start:] if not _is_remark(row, header)]
    rows = [row for row in rows if not any(row.cells == other.cells for other in candidates)]
    while rows and _is_closing_line(rows[-1]):
        rows.pop()
    units = max(candidates, key=_count_units, default=None)
    return table_under(source, header, rows, delimiter, units, names)


def _is_remark(row: Row, header: Row) -> bool:
    """Return whether the row is a comment, a rule or a repeated header."""
    is_rule = not "".join(row.cells).strip("-=_+: ")
    return is_rule or row.cells == header.cells or _COMMENT.match(row.cells[0]) is not None


def _is_closing_line(row: Row) -> bool:
    """Return whether the row is a line such as "End of data"."""
    return len(row.cells) == 1 and row.cells[0][0].isalpha() and not is_value(row.cells[0])


def _check_widths(table: Table) -> None:
    """Refuse a long row. Between spaces an empty cell leaves no trace, so there a short one too."""
    width = len(table.header.cells)
    for index, row in enumerate(table.rows):
        if len(row.cells) > width or (table.delimiter == " " and len(row.cells) < width):
            raise table.error(
                f"there are {len(row.cells)} cells, but {width} headings. Name every column, and "
                "put quotes around a cell that holds the separator.",
                index,
            )


def _take_unit_from_cells(table: Table, column: Column) -> Column:
    """Move a unit that stands beside every number of a column, as in "12 kg", to the column."""
    unit = split_unit(table.first_cell(column))[1]
    if not unit or (column.unit and not physical_units.are_same(unit, column.unit)):
        return column
    filled = [row for row in table.rows if not is_gap(row.cell(column.index))]
    parts = [split_unit(row.cells[column.index]) for row in filled]
    if any(other != unit for _, other in parts):
        return column
    for row, (number, _) in zip(filled, parts, strict=True):
        row.cells[column.index] = number
    return replace(column, unit=unit)
