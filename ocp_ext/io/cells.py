"""What one cell of a table holds: a number in any locale, a date, a gap or other text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ocp_ext.errors import ModelError
from ocp_ext.io import dates, physical_units

UNREADABLE = "\N{REPLACEMENT CHARACTER}"  # stands for a letter of an unknown code page

_GAPS = {"", "-", "--", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "nat", "null", "none"}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,' ]*(?:[eEdD][+-]?\d+)?")
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\d)")
_WITH_UNIT = re.compile(rf"([$€£]?)({_NUMERIC.pattern})(.*)")


class StoredNumber(str):
    """The text of a number that a workbook or a DataFrame stores as one, so its mark is a point."""


class Row(NamedTuple):
    """A row's number in its file, and its cells: trimmed, without the empty ones at the end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def trimmed_row(line: int, cells: list[str]) -> Row:
    """Return the row without the empty cells at its end."""
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)


def plain_typography(text: str) -> str:
    """Replace typographic signs and spaces by plain ones, and drop the invisible characters."""
    return text.translate(_TYPOGRAPHY)


def is_gap(cell: str) -> bool:
    """Return whether the cell is empty, or says in a usual way that its value is missing."""
    return cell.casefold() in _GAPS


def is_numeric(cell: str) -> bool:
    """Return whether the cell looks like a number, whatever the decimal mark."""
    return _NUMERIC.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Return whether the cell looks like a number, a number with its unit, a date or a time."""
    return is_numeric(cell) or dates.kind_of(cell) is not None or bool(split_unit(cell)[1])


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number and the unit of a cell such as "12.5 kg", or the cell and no unit."""
    match = _WITH_UNIT.fullmatch(cell)
    is_reciprocal = cell.replace(" ", "").startswith("1/")  # as 1/min, which is all unit
    if (
        match
        and not is_reciprocal
        and physical_units.is_unit(unit := (match[1] + match[3]).strip())
    ):
        return type(cell)(match[2].strip()), unit
    return cell, ""


def as_number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, if it is one with this decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not is_numeric(cell):
        return None
    if isinstance(cell, StoredNumber):
        return float(cell)
    if (grouped := _GROUPED.match(cell)) and grouped[1] != decimal:
        cell = grouped[0].replace(grouped[1], "") + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return None
    try:
        return float(cell.replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        return None


def decimal_mark(source: str, rows: Sequence[Row], columns: Sequence[int], delimiter: str) -> str:
    """Return the one decimal mark with which these columns make sense.

    A cell such as `1,5` proves the mark. One such as `1,500` is in doubt, and is refused unless
    the rest of the table settles it.
    """
    proofs: dict[str, str] = {}  # by mark, the first cell that proves it
    doubts: list[tuple[str, int, bool]] = []  # a cell, its line, and if its column has decimals
    groups_thousands = False
    for column in columns:
        has_decimals = False
        doubt = None
        for row in rows:
            cell = row.cell(column)
            if ("," not in cell and "." not in cell) or isinstance(cell, StoredNumber):
                continue
            if has_decimals and "," not in proofs and _PLAIN.fullmatch(cell):
                continue  # it agrees with what this column has shown
            marks = [mark for mark in ".," if as_number(cell, mark) is not None]
            if len(marks) == 1:
                proofs.setdefault(marks[0], f"{cell!r} on line {row.line}")
                has_decimals = True
                groups_thousands |= cell.count(".") + cell.count(",") > 1
            elif marks and doubt is None:
                doubt = cell, row.line
        if doubt:
            doubts.append((*doubt, has_decimals))
    if len(proofs) == 2:
        raise ModelError(
            f"{source} has a decimal point in {proofs['.']}, but a decimal comma in "
            f"{proofs[',']}. Use one throughout."
        )
    mark = next(iter(proofs), "." if delimiter == "," else "")
    for cell, line, has_decimals in doubts:
        # In a column with decimal points, "1,500" is as likely a slip as a grouped thousand.
        if not (mark and (mark in cell or groups_thousands or (proofs and not has_decimals))):
            raise ModelError(
                f"{source}, line {line}: {cell!r} may mean {as_number(cell, '.'):g} or "
                f"{as_number(cell, ','):g}. Give the decimal mark, as decimal='.' or decimal=',' "
                "(--decimal)."
            )
    return mark or "."
