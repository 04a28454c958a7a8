"""Signals from CSV files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io import csv_reader as sheets
from ocp_ext.io.csv_reader import UNREADABLE, Row

_TIME_NAMES = ("time", "timestamp", "elapsedtime", "seconds", "zeit", "temps", "tiempo", "t")
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ms": "msec milliseconds",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "rpm": "1/min /min min-1 r/min rev/min u/min tr/min",
}
_UNITS = {spelling: unit for unit, known in _SPELLINGS.items() for spelling in known.split()}
_WITH_UNIT = re.compile(r"(.+?)(?:\s*\[(?!\d+\])(.*)\]|\s*\((.*)\)|\s+(?:/|in)\s+(.+))", re.DOTALL)


class Samples(NamedTuple):
    times: Array
    values: Array


class Signals(Mapping[str, Samples]):
    """`(times, values)` by name, for `ocp.signal(name, *signals[name])` or `parameters=signals`."""

    def __init__(self, times: Array, values: Mapping[str, Array], units: Mapping[str, str]) -> None:
        self.times = times
        self.units = dict(units)  # by name and for "time"; empty where the file gives none
        self._values = dict(values)

    def __getitem__(self, name: str) -> Samples:
        alike = [known for known in self._values if _key(known) == _key(str(name))]
        if name not in self._values and len(alike) != 1:
            raise KeyError(unknown_name("signal", name, self._values))
        return Samples(self.times, self._values[name if name in self._values else alike[0]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Signals {self}>"

    def __str__(self) -> str:
        columns = [("time", self.times), *self._values.items()]
        ranges = [f"{name} {v.min():g} to {v.max():g} {self.units[name]}" for name, v in columns]
        return f"{len(self.times)} rows: {', '.join(map(str.strip, ranges))}"


@dataclass(frozen=True)
class _Column:
    index: int
    heading: str
    name: str  # the heading without its unit
    unit: str


def read_signals(
    file: str | PathLike[str],
    columns: Iterable[str] | Mapping[str, str] | None = None,
    *,
    time: str | None = None,
    units: Mapping[str, str] | None = None,
    horizon: tuple[float, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Signals:
    """Read a table with a header, a column of times and a column for each signal.

    Args:
        columns: The signals' names, or the heading of each by name. Default: all with numbers.
        time: The heading of the times. Default: one such as "time" or "t", or else the first.
        units: Those expected, by name and for "time". A file that states others is refused, but
            times in ms, s, min, h and d are converted.
        horizon: The first and last time, which the data must cover.
        decimal, encoding: For a file that leaves them in doubt.
    """
    path, units = Path(file), units or {}
    names = [columns] if isinstance(columns, str) else list(columns or ())
    wanted = dict(columns) if isinstance(columns, Mapping) else {name: name for name in names}
    _check_options([*wanted.values(), "" if time is None else time], units, horizon, decimal)
    rows, delimiter = sheets.read_rows(path, encoding)
    header, found, body = _table(path, rows, [time] if time else _TIME_NAMES, [*wanted.values()])
    place = f"{path}, line {header.line}"
    _check_widths(path, header, body, exact=delimiter == " ")
    chosen = {name: _find(place, found, heading) for name, heading in wanted.items()}
    others = [column for column in found if column not in chosen.values()]
    clock = _find(place, found, time) if time else _time_column(place, found, others, body[0])
    chosen = chosen or _numeric(place, [column for column in found if column != clock], body)
    expected = _expected_units(place, units, ["time", *chosen], [column.name for column in found])
    used = [column.index for column in (clock, *chosen.values())]
    mark = decimal or sheets.decimal_mark(path, body, used, delimiter)
    times, time_unit = _times(place, path, body, clock, mark, expected.get("time"))
    if horizon is not None:
        _check_covers(path, body, times, *horizon)
    for name, column in chosen.items():
        _check_unit(place, column, expected.get(name))
    values = {name: _numbers(path, body, column, mark) for name, column in chosen.items()}
    stated = {name: column.unit for name, column in chosen.items()}
    return Signals(times, values, {"time": time_unit, **stated})


def _check_options(headings: Sequence[Any], units: Any, horizon: Any, decimal: Any) -> None:
    for heading in headings:
        if not isinstance(heading, str):
            raise ModelError(f"{heading!r:.60} is no heading. Name a column by its text.")
    if not isinstance(units, Mapping):
        raise ModelError(f"units={units!r:.60} must be a dictionary such as {{'time': 's'}}.")
    if horizon is not None and np.shape(horizon) != (2,):
        raise ModelError(f"horizon={horizon!r:.60} must be the first and the last time.")
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal={decimal!r} must be '.' or ','.")


def _expected_units(
    place: str, units: Mapping[str, str], read: Sequence[str], present: Sequence[str]
) -> dict[str, str]:
    """By the names that are read. A misspelt name would leave its column unchecked."""
    for name in units:
        if _key(name) not in map(_key, [*read, *present]):
            raise ModelError(f"{place}, units: {unknown_name('signal', name, read)}")
    alike = {_key(name): unit for name, unit in units.items() if name not in read}
    return {name: units.get(name) or alike.get(_key(name), "") for name in read}


def _key(name: str) -> str:
    return re.sub(r"[\s_\-]+", "", name).casefold()


def _unit(text: str) -> str:
    plain = re.sub(r"[\s.·*^]|-(?!\d)", "", text).replace("⁻¹", "-1").casefold()
    return _UNITS.get(plain, plain)


def _column(index: int, heading: str, below: str = "") -> _Column:
    # A leading apostrophe keeps a name as text in a spreadsheet; "#" starts NumPy's header.
    heading = " ".join(heading.removeprefix("'").lstrip("#%").split())
    split = _WITH_UNIT.fullmatch(heading) or re.fullmatch(r"(?i)(t|time)[_/ ](m?s|min|h)", heading)
    name, *unit = filter(None, split.groups()) if split else [heading]
    return _Column(index, heading, name, (unit[0] if unit else below.strip("[]()")).strip())


def _matches(columns: Iterable[_Column], heading: str) -> list[_Column]:
    """Those spelt exactly so, or else those that differ only in case and spacing."""
    alike = [c for c in columns if _key(heading) in (_key(c.name), _key(c.heading))]
    return [c for c in alike if heading in (c.name, c.heading)] or alike


def _table(
    path: Path, rows: Sequence[Row], time_names: Sequence[str], headings: Sequence[str]
) -> tuple[Row, list[_Column], list[Row]]:
    """The header, its columns, and the rows of data."""
    candidates = []
    for position, row in enumerate(rows):
        columns = [_column(*cell) for cell in enumerate(row.cells)]
        known = sum(bool(_matches(columns, heading)) for heading in headings)
        known += any(_matches(columns, name) for name in time_names)
        values = sum(map(sheets.is_value, row.cells))
        if values >= 2 and not known:
            break
        if len(row.cells) >= 2 and (known or not values):
            candidates.append((known, not values, sum(map(bool, row.cells)), -position))
    else:
        raise ModelError(
            f"{path} has no rows of numbers. Expected a header such as 'time,speed', "
            "and under it a row for each time."
        )
    if not candidates:
        raise ModelError(
            f"{path}, line {row.line}: the numbers start with no header above them. Add a row of "
            f"names, such as {','.join(['time', *(headings or ['speed'])])!r}."
        )
    start = -max(candidates)[-1]
    header, below = rows[start], Row(0, [])
    body = [row for row in rows[start + 1 :] if not _is_remark(row, header)]
    while body and not any(map(sheets.is_value, body[0].cells)):
        skipped = body.pop(0)
        if any(cell.startswith(("[", "(")) or _unit(cell) in _SECONDS for cell in skipped.cells):
            below = skipped  # the units
    while body and len(body[-1].cells) == 1 and body[-1].cells[0][0].isalpha():
        body.pop()  # a closing line, such as "End of data"
    if len(body) < 2:
        raise ModelError(f"{path} needs two or more rows of data under line {header.line}.")
    columns = [_column(i, cell, below.cell(i)) for i, cell in enumerate(header.cells)]
    return header, [column for column in columns if column.name], body


def _check_widths(path: Path, header: Row, body: Sequence[Row], exact: bool) -> None:
    """Between spaces an empty cell leaves no trace, so there a short row is ambiguous too."""
    for row in body:
        if len(row.cells) > len(header.cells) or (exact and len(row.cells) < len(header.cells)):
            raise ModelError(
                f"{path}, line {row.line}: there are {len(row.cells)} cells, but the header on "
                f"line {header.line} has {len(header.cells)}. Name every column, and put quotes "
                "around a cell that holds the separator."
            )


def _is_remark(row: Row, header: Row) -> bool:
    """A comment, a rule or a repeated header. "#N/A" and its kin are a spreadsheet's errors."""
    comment = re.match(r"//|%|#(?!N/A|[A-Z/0]+[!?]|#+$)", row.cells[0])
    return bool(comment) or row.cells == header.cells or not "".join(row.cells).strip("-=_+: ")


def _find(place: str, columns: Sequence[_Column], heading: str) -> _Column:
    found = _matches(columns, heading)
    if not found:
        names = [column.name for column in columns]
        _check_legible(place, names)
        raise ModelError(
            f"{place}: {unknown_name('column', heading, names)} "
            "Rename a column, or give its heading in columns= (--column)."
        )
    if len(found) > 1:
        numbers = " and ".join(str(column.index + 1) for column in found)
        raise ModelError(f"{place}: columns {numbers} are both named {heading!r}. Rename one.")
    return found[0]


def _check_legible(place: str, names: Iterable[str]) -> None:
    for name in names:
        if UNREADABLE in name:
            raise ModelError(
                f"{place}: {name!r} is not UTF-8. Save the file as UTF-8, or give its code page, "
                "as encoding='cp1252' (--encoding)."
            )


def _time_column(
    place: str, columns: Sequence[_Column], others: Sequence[_Column], first: Row
) -> _Column:
    for name in _TIME_NAMES:
        # Anywhere but in front, "T" is a temperature.
        if found := [c for c in _matches(others, name) if c.name != "T" or c == columns[0]]:
            return _find(place, found, name)
    if not others or others[0] != columns[0] or any(first.cells[: columns[0].index]):
        raise ModelError(f"{place}: no column is named 'time'. Add one, or name it with time=.")
    return columns[0]


def _numeric(place: str, columns: Sequence[_Column], body: Sequence[Row]) -> dict[str, _Column]:
    kept = [
        c
        for c in columns
        if any(sheets.as_number(r.cell(c.index), m) is not None for r in body for m in ".,")
    ]
    if not kept:
        raise ModelError(f"{place}: there is no column of numbers beside the times.")
    names = [column.name for column in kept]
    labels = [c.name if names.count(c.name) == 1 else c.heading for c in kept]
    _check_legible(place, labels)
    return {label: _find(place, kept, label) for label in labels}


def _numbers(path: Path, body: Sequence[Row], column: _Column, mark: str) -> Array:
    values = np.array([sheets.as_number(row.cell(column.index), mark) for row in body], dtype=float)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = body[index].cell(column.index)
        fault = f"{cell!r:.40}, which is not a number such as 12{mark}5" if cell else "empty"
        raise ModelError(
            f"{path}, line {body[index].line}: {column.name!r} is {fault}. "
            "Correct it, or remove the row."
        )
    return values


def _times(
    place: str, path: Path, body: Sequence[Row], column: _Column, mark: str, expected: str | None
) -> tuple[Array, str]:
    cells = [row.cell(column.index) for row in body]
    unit, wanted = _unit(column.unit), _unit(expected or "")
    if not unit and len(column.name) > 1 and _unit(column.name) in _SECONDS:
        unit = _unit(column.name)  # a heading such as "minutes"
    if sheets.as_seconds(cells[0]) is None and not re.search(r"\d[:/]\d", cells[0]):
        times = _numbers(path, body, column, mark)
        if not unit and sheets.are_serial_days(times):
            raise ModelError(
                f"{path}, line {body[0].line}: {cells[0]} looks like a date, counted in days. "
                "Format the column as a time, or put its unit in the heading, as in 'time [s]'."
            )
    else:
        times, unit = np.array([sheets.as_seconds(cell) for cell in cells], dtype=float), "s"
        for index in np.flatnonzero(np.isnan(times)).tolist():
            raise ModelError(
                f"{path}, line {body[index].line}: {cells[index]!r:.40} is not a time "
                "such as 13:05:09 or 2024-03-01 13:05:09. Write them all so, or as numbers."
            )
        times = np.round(times - times[0], 6)
    for index in np.flatnonzero(np.diff(times) <= 0).tolist():
        repeated = times[index] == times[index + 1]
        raise ModelError(
            f"{path}, line {body[index + 1].line}: the time {cells[index + 1]} "
            f"{'repeats' if repeated else 'is earlier than'} the {cells[index]} of line "
            f"{body[index].line}. Times must increase: sort the rows, and remove repeats."
        )
    if unit in _SECONDS and wanted in _SECONDS:
        return times * (_SECONDS[unit] / _SECONDS[wanted]), wanted
    if unit != "s":
        _check_unit(place, column, expected)
    return times, unit


def _check_unit(place: str, column: _Column, expected: str | None) -> None:
    if not expected:
        return
    # Letter case counts only between milli and mega, as in mW and MW.
    prefixes = {unit[0] for unit in (column.unit, expected) if re.match("[mM][A-Z]", unit)}
    if _unit(column.unit) not in ("", _unit(expected)) or len(prefixes) == 2:
        _check_legible(place, [column.unit])
        raise ModelError(
            f"{place}: {column.name!r} is in {column.unit}, but {expected} is expected. "
            "Convert the column, or correct its unit."
        )


def _check_covers(path: Path, body: Sequence[Row], times: Array, first: float, last: float) -> None:
    slack = 1e-9 * (times[-1] - times[0])
    for end, verb, needed, gap in (
        (0, "start", first, times[0] - first),
        (-1, "end", last, last - times[-1]),
    ):
        if gap > slack:
            raise ModelError(
                f"{path}, line {body[end].line}: the data {verb} at t = {times[end]:g}, but the "
                f"horizon {verb}s at {needed:g}. Extend the data, or limit the horizon."
            )
