"""Signals from a table: a CSV file, a workbook or a pandas DataFrame."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io import physical_units, time_axis
from ocp_ext.io.cells import as_number, decimal_mark, is_gap
from ocp_ext.io.physical_units import SECONDS
from ocp_ext.io.sources import read_table
from ocp_ext.io.table import Column, Table, matches, name_key

if TYPE_CHECKING:
    import pandas

Filling = Literal["linear", "hold", "drop"] | float
Setting = TypeVar("Setting")

_FILLINGS = ("linear", "hold", "drop")
_HORIZON_SLACK = 1e-9  # the share of their span by which the times may fall short, for rounding


class Samples(NamedTuple):
    """One signal: its times, and a value for each. A gap is NaN."""

    times: Array
    values: Array


class Signals(Mapping[str, Samples]):
    """What `read_signals` returns: `(times, values)` by name.

    Use it as `ocp.signal(name, *signals[name])`, as `parameters=signals`, or as the data of `fit`.
    A name is found whatever its letter case and spacing.

    Args:
        times: The increasing times, which all the signals share.
        values: By name, a value for each time.
        units: By name and for "time", the unit, or "" where there is none.

    Attributes:
        times: The times.
        units: The units, as the file states them.
    """

    def __init__(self, times: Array, values: Mapping[str, Array], units: Mapping[str, str]) -> None:
        self.times = times
        self.units = dict(units)
        self._values = dict(values)

    def __getitem__(self, name: str) -> Samples:
        if name in self._values:
            return Samples(self.times, self._values[name])
        alike = [known for known in self._values if name_key(known) == name_key(str(name))]
        if len(alike) != 1:
            raise KeyError(unknown_name("signal", name, self._values))
        return self[alike[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Signals {self}>"

    def __str__(self) -> str:
        ranges = []
        for name, values in [("time", self.times), *self._values.items()]:
            known = values[~np.isnan(values)]
            span = f"{known.min():g} to {known.max():g}" if known.size else ""
            gaps = f"(gaps: {values.size - known.size})" if known.size < values.size else ""
            ranges.append(" ".join(filter(None, [name, span, self.units.get(name), gaps])))
        return f"{len(self.times)} rows: {', '.join(ranges)}"


def read_signals(
    file: str | PathLike[str] | pandas.DataFrame,
    columns: Iterable[str] | Mapping[str, str] | None = None,
    *,
    time: str | Sequence[str] | None = None,
    units: Mapping[str, str | tuple[str, ...]] | None = None,
    horizon: tuple[float, float] | None = None,
    gaps: Filling | Mapping[str, Filling] | None = None,
    markers: Mapping[str, float] | Mapping[float, float] | None = None,
    names: Sequence[str] | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Signals:
    """Read a table that has a row for each time and a column for each signal.

    Dates and clock times become seconds from the first row. Nothing doubtful is guessed: the error
    names the line, and the argument that settles it.

    Args:
        file: A text file such as CSV, an .xlsx workbook, or a pandas `DataFrame`.
        columns: The signals' names, or the heading of each by name. By default, every column that
            holds numbers.
        time: The heading of the times, or several, such as `["date", "clock"]`. By default they
            are found by their headings and their content.
        units: The unit that is expected, or a tuple of those that will do, by name and for "time".
            A file that states another is refused, but times in ns to days are converted.
        horizon: The first and the last time, which the data must cover without gaps.
        gaps: How to fill empty and `NA` cells: "linear", "hold" (the last value), "drop" (the
            row) or a number; or one of these by name. By default a gap is NaN, which is fine in a
            measurement and is refused in an input.
        markers: The number that a text or another number stands for, such as `{"m": 0}`. NaN makes
            it a gap.
        names: A heading for each column of a file that has no header.
        time_format: For times that the file leaves in doubt: "day-first", "month-first",
            "year-first", "h:mm", "mm:ss", "serial" (a spreadsheet's count of days), or a pattern
            for `datetime.strptime`.
        decimal: The decimal mark, "." or ",", for a file that leaves it in doubt.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        sheet: The title of the sheet, in a workbook that has data on several.

    Returns:
        `(times, values)` by name.

    Raises:
        ModelError: The table cannot be read, is in doubt, or is not what was asked for.

    Examples:
        >>> log = ox.read_signals("log.csv", {"T": "Temperature 1"}, units={"time": "s"})
        >>> times, values = log["T"]
    """
    units = units or {}
    wanted = _wanted_headings(columns)
    time_headings = _headings(None if time == "" else time)
    _check_options(units, horizon, gaps, markers, time_format, decimal)
    given_names = None if names is None else _headings(names)
    table = read_table(file, [*time_headings, *wanted.values()], given_names, encoding, sheet)

    chosen = {name: table.find(heading) for name, heading in wanted.items()}
    time_columns = _time_columns(table, time_headings, chosen)
    chosen = chosen or _numeric_columns(table, time_columns)
    expected = _by_signal(table, "units", units, chosen)
    used = [column.index for column in (*time_columns, *chosen.values())]
    mark = decimal or decimal_mark(table.source, table.rows, used, table.delimiter)

    complete_numbers = partial(_complete_numbers, table, mark)
    times, time_unit = time_axis.read_times(table, time_columns, complete_numbers, time_format)
    times, time_unit = _converted(table, time_columns[0], times, time_unit, expected.get("time"))
    stated = {n: _checked_unit(table, c, wanted.get(n), expected.get(n)) for n, c in chosen.items()}
    values = {name: _numbers(table, mark, column, markers or {}) for name, column in chosen.items()}

    fillings = gaps if isinstance(gaps, Mapping) else dict.fromkeys(chosen, gaps)
    kept = _fill_gaps(table, times, values, _by_signal(table, "gaps", fillings, chosen))
    if horizon is not None:
        _check_covers(table, times, values, kept, horizon)
    values = {name: column[kept] for name, column in values.items()}
    return Signals(times[kept], values, {"time": time_unit, **stated})


def _headings(given: object) -> list[str]:
    if given is None:
        return []
    headings = (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    if wrong := [heading for heading in headings if not isinstance(heading, str)]:
        raise ModelError(f"{wrong[0]!r:.60} is no heading. Name a column by its text.")
    return list(map(str, headings))


def _wanted_headings(columns: Iterable[str] | Mapping[str, str] | None) -> dict[str, str]:
    if isinstance(columns, Mapping):
        return dict(zip(columns, _headings(columns.values()), strict=True))
    return {name: name for name in _headings(columns)}


def _check_options(
    units: object,
    horizon: tuple[float, float] | None,
    gaps: object,
    markers: object,
    time_format: object,
    decimal: object,
) -> None:
    if not isinstance(units, Mapping):
        raise ModelError(f"units={units!r:.60} must be a dictionary such as {{'time': 's'}}.")
    if horizon is not None and np.shape(horizon) != (2,):
        raise ModelError(f"horizon={horizon!r:.60} must be the first and the last time.")
    for filling in gaps.values() if isinstance(gaps, Mapping) else [gaps]:
        if not (filling is None or isinstance(filling, numbers.Real) or filling in _FILLINGS):
            raise ModelError(f"gaps={filling!r:.60} must be a number or one of {_FILLINGS}.")
    if markers is not None and not (
        isinstance(markers, Mapping) and all(isinstance(v, numbers.Real) for v in markers.values())
    ):
        raise ModelError(f"markers={markers!r:.60} must give numbers, such as {{'m': 0}}.")
    is_pattern = isinstance(time_format, str) and "%" in time_format
    if not is_pattern and time_format not in (None, *time_axis.TIME_FORMATS):
        raise ModelError(
            f"time_format={time_format!r:.60} must be a pattern such as '%d/%m/%Y', or one of "
            f"{time_axis.TIME_FORMATS}."
        )
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal={decimal!r} must be '.' or ','.")


def _time_columns(table: Table, headings: list[str], chosen: Mapping[str, Column]) -> list[Column]:
    free = [column for column in table.columns if column not in chosen.values()]
    if len(headings) == 1:
        return time_axis.with_companions(table, table.find(headings[0]), free)
    return [table.find(heading) for heading in headings] or time_axis.find_time_columns(table, free)


def _numeric_columns(table: Table, time_columns: Sequence[Column]) -> dict[str, Column]:
    """Return every named column that holds a number, by its name, or its heading if names clash."""
    kept = [
        column
        for column in table.columns
        if column.heading and column not in time_columns
        if any(
            as_number(row.cell(column.index), mark) is not None or row.cell(column.index)[:1] == "="
            for row in table.rows
            for mark in ".,"
        )
    ]
    if not kept:
        raise table.error("there is no column of numbers beside the times.")
    names = [column.name for column in kept]
    labels = [c.name if names.count(c.name) == 1 else c.heading for c in kept]
    table.check_legible(labels)
    return {label: table.find(label, kept) for label in labels}


def _by_signal(
    table: Table, option: str, given: Mapping[str, Setting], chosen: Mapping[str, Column]
) -> dict[str, Setting]:
    """Return an option's entries under the signals' own names. A misspelt name is refused."""
    read = ["time", *chosen]
    entries = {}
    for key, setting in given.items():
        if key in read:
            continue
        columns = matches(table.columns, key)
        names = [n for n in read if name_key(n) == name_key(key) or chosen.get(n) in columns]
        if not names and not columns:
            raise table.error(f"in {option}: {unknown_name('signal', key, read)}")
        entries.update(dict.fromkeys(names, setting))
    return entries | {name: given[name] for name in read if name in given}


def _numbers(
    table: Table, mark: str, column: Column, markers: Mapping[str, float] | Mapping[float, float]
) -> Array:
    """Return a column's numbers, with its markers replaced and NaN in its gaps."""
    cells = table.cells(column)
    written = np.array([as_number(cell, mark) for cell in cells], dtype=float)
    values = written.copy()
    texts = {}
    for marker, meaning in markers.items():
        texts[str(marker)] = meaning
        if (number := as_number(str(marker), ".")) is not None:
            values[written == number] = meaning
    for index in np.flatnonzero(~np.isfinite(written)).tolist():
        cell = cells[index]
        if cell in texts:
            values[index] = texts[cell]
        elif cell.startswith("="):
            raise table.error(
                f"{column.name!r} is the formula {cell!r:.40}, whose value was not saved. Open "
                "the file in a spreadsheet program, and save it again.",
                index,
            )
        elif not is_gap(cell):
            raise table.error(
                f"{column.name!r} is {cell!r:.40}, which is not a number such as 12{mark}5. "
                f"Correct it, or say what it stands for, as markers={{{cell!r:.40}: 0}} "
                "(--marker).",
                index,
            )
    return values


def _complete_numbers(table: Table, mark: str, column: Column) -> Array:
    """Return the numbers of a time column, in which neither gaps nor markers are allowed."""
    cells = table.cells(column)
    values = np.array([as_number(cell, mark) for cell in cells], dtype=float)
    if (faults := np.flatnonzero(~np.isfinite(values))).size:
        cell = cells[faults[0]]
        fault = f"{cell!r:.40}, which is not a time such as 12{mark}5" if cell else "empty"
        raise table.error(
            f"{column.name!r} is {fault}. Correct it or remove the row, or give the pattern of "
            "the times, as time_format='%d.%m.%Y %H.%M' (--time-format).",
            faults[0],
        )
    return values


def _accepted(expected: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return tuple(filter(None, [expected] if isinstance(expected, str | None) else expected))


def _converted(
    table: Table, column: Column, times: Array, unit: str, expected: str | tuple[str, ...] | None
) -> tuple[Array, str]:
    """Return the times in the expected unit, and that unit."""
    accepted = [physical_units.standard(each) for each in _accepted(expected)]
    if not unit or not accepted or unit in accepted:
        return times, unit
    if unit in SECONDS and accepted[0] in SECONDS:
        return times * (SECONDS[unit] / SECONDS[accepted[0]]), accepted[0]
    raise _wrong_unit(table, column, unit, _accepted(expected))


def _checked_unit(
    table: Table, column: Column, heading: str | None, expected: str | tuple[str, ...] | None
) -> str:
    """Return the unit that the file states for a column, which was asked for by `heading`."""
    accepted = _accepted(expected)
    unit = column.unit
    if not unit and (suffix := physical_units.split_suffix(column.name)[1]):
        # A suffix is a unit if the user left it out, or expects one of the same quantity.
        left_out = heading is not None and name_key(heading) != name_key(column.name)
        quantities = set(map(physical_units.quantity_of, accepted)) - {None}
        unit = suffix if left_out or physical_units.quantity_of(suffix) in quantities else ""
    is_stated = physical_units.standard(unit) != ""
    if is_stated and accepted and not any(physical_units.are_same(unit, each) for each in accepted):
        raise _wrong_unit(table, column, unit, accepted)
    return unit


def _wrong_unit(table: Table, column: Column, unit: str, accepted: Sequence[str]) -> ModelError:
    table.check_legible([unit])
    first, *others = accepted
    alternatives = f" (or {' or '.join(others)})" if others else ""
    return table.error(
        f"{column.name!r} is in {unit}, but {first} is expected{alternatives}. "
        "Convert the column, or correct its unit."
    )


def _fill_gaps(
    table: Table, times: Array, values: Mapping[str, Array], fillings: Mapping[str, Filling | None]
) -> Indices:
    """Fill the gaps in `values`, and return the rows that are kept.

    Before the first value and after the last, "linear" and "hold" take the nearest one.
    """
    kept = np.ones(len(times), dtype=bool)
    for name, column in values.items():
        filling = fillings.get(name)
        gaps = np.isnan(column)
        if gaps.all() and not isinstance(filling, numbers.Real):
            raise table.error(f"{name!r} is empty in every row.")
        if filling == "drop":
            kept &= ~gaps
        elif filling == "linear":
            column[gaps] = np.interp(times[gaps], times[~gaps], column[~gaps])
        elif filling == "hold":
            column[:] = column[~gaps][np.maximum(np.cumsum(~gaps) - 1, 0)]
        elif filling is not None:
            column[gaps] = filling
    if kept.sum() < 2:
        raise table.error("fewer than two rows are left without gaps. Fill the gaps instead.")
    return np.flatnonzero(kept)


def _check_covers(
    table: Table,
    times: Array,
    values: Mapping[str, Array],
    kept: Indices,
    horizon: tuple[float, float],
) -> None:
    """Refuse data that start late, end early or have a gap."""
    slack = _HORIZON_SLACK * (times[-1] - times[0])
    for row, verb, needed, sign in (
        (kept[0], "start", horizon[0], 1),
        (kept[-1], "end", horizon[1], -1),
    ):
        if sign * (times[row] - needed) > slack:
            raise table.error(
                f"the data {verb} at t = {times[row]:g}, but the horizon {verb}s at {needed:g}. "
                "Extend the data, or limit the horizon.",
                row,
            )
    for name, column in values.items():
        if (gaps := kept[np.isnan(column[kept])]).size:
            raise table.error(
                f"{name!r} has a gap. Say how to fill it, as gaps='linear', 'hold', 'drop' or a "
                "number (--gaps).",
                gaps[0],
            )
