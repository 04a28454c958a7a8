"""Finds the columns that hold a table's times, and reads them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.io import dates, physical_units
from ocp_ext.io.cells import as_number, is_numeric
from ocp_ext.io.physical_units import SECONDS
from ocp_ext.io.table import TIME_NAMES, Column, Table, matches, name_key

TIME_FORMATS = (*dates.ORDERS, "h:mm", "mm:ss", "serial")

# Headings of the columns that a date or a time may be spread over, from the coarsest.
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr"),
    "month": ("month", "mon", "mo", "monat"),
    "day": ("day", "dy", "dd", "tag", "doy", "dayofyear"),
    "hour": ("hour", "hr", "hh", "stunde", "hourending"),
    "minute": ("minute", "min", "mn"),
    "second": ("second", "sec", "ss", "sekunde"),
    "millisecond": ("millisecond", "ms", "msec"),
}
_PART_SECONDS = {"day": dates.DAY, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_PART_LARGEST = {"hour": 24, "minute": 59, "second": 60, "millisecond": 999}
_ALSO_TEMPERATURES = ("t", "temps")
_TIME_WORD = re.compile(r"time|zeit|elapsed|epoch|^(tempo|tijd|tid|czas|t)$")
_CLOCK_WORD = re.compile(r"(?i:clock|hour|heure|hora|h:?m|utc)|^[A-Z]{2,3}T$")  # or a time zone
_DATE_WORD = re.compile(r"^date|date$|^datum|^fecha")
_COUNTER_WORD = re.compile(
    r"(row|line|record|rec|sample|scan|obs|observation|point|frame|step|item|entry|seq|lfd)?"
    r"(no|nr|num|number|n|i|k|id|idx|index|count|counter)?"
)
# A spreadsheet counts days from 1900, and Unix seconds from 1970. These are plausible dates.
_SERIAL_DAYS = (30_000, 70_000)
_UNIX_SECONDS = (5e8, 4e9)
_DIGIT_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

Numbers = Callable[[Column], Array]  # reads a column of numbers that has no gaps


def find_time_columns(table: Table, free: Sequence[Column]) -> list[Column]:
    """Return the columns, among the `free` ones, that together give the time of each row.

    In order of preference they are: the parts of a date; a column named as a time; dates or clock
    times under any heading; a heading that hints at time; and the first, unless it counts rows.
    """
    free = [column for column in free if table.first_cell(column)]
    stamped = [column for column in free if _kind(table, column)]
    parts = _parts(table, free)
    named = _named(table, free, stamped or parts)
    has_calendar = len(parts) > 1 and _part_name(parts[0]) == "year"
    if has_calendar and named is None and not stamped:
        return parts
    if named is not None:
        return with_companions(table, named, free)
    if stamped:
        changing = [column for column in stamped if len(set(table.cells(column))) > 1]
        return with_companions(table, (changing or stamped)[0], free)
    if len(parts) > 1:
        return parts
    first = next(column for column in table.columns if table.first_cell(column) or not free)
    hinted = [column for column in free if _hints_at_time(column) and _increases(table, column)]
    if first in free and not _counts_rows(table, first):
        if first in hinted or not hinted:
            return [first]
        if _increases(table, first):
            raise table.error(
                f"{first.name!r} or {hinted[0].name!r} may be the time. Name it with time= "
                "(--column time=...)."
            )
    if hinted:
        return hinted[:1]
    counter = f", and {first.name!r} seems to count the rows" if first in free else ""
    raise table.error(
        f"no column is named 'time'{counter}. Add one, or name it with time= (--column time=...)."
    )


def with_companions(table: Table, column: Column, free: Sequence[Column]) -> list[Column]:
    """Return a column of dates with that of its clock times or hours, or the other way round."""
    dated = [other for other in free if _kind(table, other) == "date"]
    clocks = [other for other in free if _kind(table, other) == "clock"]
    nearest = sorted([*dated, *clocks], key=lambda other: abs(other.index - column.index))
    if _kind(table, column) == "clock" and dated:
        return [next(other for other in nearest if other in dated), column]
    if _kind(table, column) != "date":
        return [column]
    # Daily rows may hold a clock time that is data, such as that of sunrise.
    days_repeat = len(set(table.cells(column))) < len(table.rows)
    for clock in (other for other in nearest if other in clocks):
        if days_repeat or _hints_at_time(clock) or _CLOCK_WORD.search(clock.heading):
            return [column, clock]
    parts = _parts(table, free, start="hour")
    return [column, *parts]


def read_times(
    table: Table, columns: Sequence[Column], numbers: Numbers, time_format: str | None
) -> tuple[Array, str]:
    """Return the increasing times that these columns give, and their unit, which may be ""."""
    headings = " ".join(f"{column.heading} {column.unit}" for column in columns)
    time_format = time_format or dates.format_in_heading(headings)
    texts = [" ".join(cells) for cells in zip(*map(table.cells, columns), strict=True)]
    has_pattern = time_format is not None and "%" in time_format
    try:
        if has_pattern:
            times, unit = dates.elapsed_seconds(texts, time_format), "s"
        elif len(columns) == 1 and not _kind(table, columns[0]):
            times, unit = _plain_times(table, columns[0], numbers(columns[0]), time_format)
        else:
            times, unit = _combined_times(table, columns, numbers, time_format), "s"
    except dates.DateError as error:
        raise table.error(f"{texts[error.index]!r:.40} {error.fault}", error.index) from None
    if (faults := np.flatnonzero(np.diff(times) <= 0)).size:
        before = faults[0]
        fault = "repeats" if times[before] == times[before + 1] else "is earlier than"
        raise table.error(
            f"the time {texts[before + 1]} {fault} the {texts[before]} of "
            f"{table.line(table.rows[before])}. Times must increase: sort the rows and remove "
            f"repeats. If {columns[0].name!r} is not the time, name that with time=.",
            before + 1,
        )
    return times, unit


def _kind(table: Table, column: Column) -> str | None:
    """Return "date", "clock" or "date and clock" for a column of such cells, and otherwise None."""
    cell = table.first_cell(column)
    kind = dates.kind_of(cell)
    if kind is None:
        return "date" if _has_numbered_dates(table, column) else None
    # A spreadsheet writes a date with the time 00:00:00, and may leave that out at midnight.
    if kind != "clock" and len(table.columns) > 2:
        at_midnight = re.compile(r"[^:]*([T ]0?0:00(:00)?)?")
        return "date" if all(map(at_midnight.fullmatch, table.cells(column))) else "date and clock"
    return kind


def _has_numbered_dates(table: Table, column: Column) -> bool:
    """Return whether the column has dates such as 20240301, or a spreadsheet's count of days."""
    first = table.first_cell(column)
    if not is_numeric(first) or _stated_unit(column) in SECONDS.keys() - {"d"}:
        return False
    if _DATE_WORD.search(name_key(column.name)):
        return _digit_pattern(table, column) is not None or _starts_as_serial(first)
    return len(first) > 6 and _digit_pattern(table, column) is not None


def _starts_as_serial(cell: str) -> bool:
    days = as_number(cell, ".") or as_number(cell, ",") or 0
    return _SERIAL_DAYS[0] < days < _SERIAL_DAYS[1]


def _digit_pattern(table: Table, column: Column) -> str | None:
    """Return the pattern of a column whose every cell is a date without separators."""
    first = table.first_cell(column)
    pattern = _DIGIT_DATES.get(len(first))
    if pattern is None or not re.fullmatch(r"(19|20)\d+", first):
        return None
    with suppress(dates.DateError):
        dates.elapsed_seconds(list(set(table.cells(column))), pattern)
        return pattern
    return None


def _named(table: Table, free: Sequence[Column], rivals: Sequence[Column]) -> Column | None:
    """Return the column that is named as a time. Behind a rival, "t" is a temperature."""
    for name in TIME_NAMES:
        found = matches(free, name)
        if name in _ALSO_TEMPERATURES:
            found = [c for c in found if c.name != "T" or c == table.columns[0]]
            found = [c for c in found if c.stem == c.name or _stated_unit(c) in SECONDS]
            found = [c for c in found if not rivals or c.index <= rivals[0].index]
        if found:
            return table.find(name, found)
    return None


def _part_name(column: Column) -> str | None:
    return next((part for part, names in _PARTS.items() if name_key(column.name) in names), None)


def _parts(table: Table, free: Sequence[Column], start: str | None = None) -> list[Column]:
    """Return the run of columns such as year, month and day, from the coarsest or from `start`."""
    found = {_part_name(c): c for c in reversed(free) if is_numeric(table.first_cell(c))}
    if (
        matches(table.columns, "max")
        and name_key(found.get("minute", table.columns[0]).name) == "min"
    ):
        found.pop("minute", None)
    order = list(_PARTS)
    run: list[Column] = []
    for part in order[order.index(start or "year") :]:
        if part in found:
            run.append(found[part])
        elif (run or start) and part != "month":  # a year may go with the day of that year
            break
    return run


def _hints_at_time(column: Column) -> bool:
    key = name_key(column.stem)
    in_time_units = physical_units.standard(column.unit or column.name) in SECONDS
    return bool(_TIME_WORD.search(key) and column.name != "T") or (in_time_units and len(key) > 1)


def _rough_numbers(table: Table, column: Column) -> Array:
    """Return a column's numbers before the decimal mark is known, with NaN for other cells."""
    cells = table.cells(column)
    readings = [np.array([as_number(cell, mark) for cell in cells], dtype=float) for mark in ".,"]
    return min(readings, key=lambda values: int(np.isnan(values).sum()))


def _increases(table: Table, column: Column) -> bool:
    return bool((np.diff(_rough_numbers(table, column)) > 0).all())


def _counts_rows(table: Table, column: Column) -> bool:
    """Return whether a column has whole numbers, and is named as a counter or acts as one."""
    values = _rough_numbers(table, column)
    if _hints_at_time(column) or _part_name(column) or (values != np.round(values)).any():
        return False
    if not column.heading and not table.first_cell(column).isdigit():
        return False  # pandas writes an index of times as 0.0, and one of rows as 0
    if _COUNTER_WORD.fullmatch(re.sub(r"[.#°]", "", name_key(column.name))):
        return True
    # Under any other heading, 1, 2, 3... is in doubt if another column could be the time.
    return np.array_equal(values, np.arange(1, len(values) + 1)) and any(
        _rough_numbers(table, other)[0] == 0 and _increases(table, other) for other in table.columns
    )


def _stated_unit(column: Column) -> str:
    """Return the unit of a time column: a marked one, a suffix, or a heading such as "minutes"."""
    if column.unit:
        return physical_units.standard(column.unit)
    for text in (
        column.name if len(column.name) > 1 else "",
        physical_units.split_suffix(column.name)[1],
    ):
        if physical_units.quantity_of(text) == "time":
            return physical_units.standard(text)
    return ""


def _plain_times(
    table: Table, column: Column, values: Array, time_format: str | None
) -> tuple[Array, str]:
    """Return times that are written as numbers, and their unit."""
    unit = _stated_unit(column)
    if time_format == "serial":
        seconds = _serial_seconds(table, column, values)
        return seconds - seconds[0], "s"
    if unit:
        return values, unit
    if _starts_as_serial(table.first_cell(column)):
        # Whole seconds are endless fractions of a day. Times in seconds have few decimals.
        seconds = _serial_seconds(table, column, values)
        has_few_decimals = np.allclose(values, np.round(values, 3), rtol=0, atol=1e-8)
        is_stamp = "stamp" in name_key(column.name)
        if is_stamp or (not has_few_decimals and (seconds == np.round(seconds)).all()):
            raise dates.DateError(
                0,
                "looks like a date, counted in days. If it is, give time_format='serial' "
                "(--time-format). If not, put the unit in the heading, as in 'time [s]'.",
            )
    for unit in ("ms", "us", "ns"):
        if _UNIX_SECONDS[0] < values[0] * SECONDS[unit] < _UNIX_SECONDS[1]:
            return values, unit
    return values, ""


def _serial_seconds(table: Table, column: Column, days: Array) -> Array:
    """Return a spreadsheet's days as seconds: whole minutes or seconds if the digits allow it."""
    decimals = max(len(re.sub(r"^[^.,]*.?", "", cell)) for cell in table.cells(column))
    rounding = dates.DAY * max(0.6 * 10.0**-decimals, 1e-9)
    seconds = days * dates.DAY
    for step in (60, 1):
        whole = step * np.round(seconds / step)
        if np.abs(whole - seconds).max() <= min(rounding, step / 10):
            return np.asarray(whole)
    return np.round(seconds, 3)


def _combined_times(
    table: Table, columns: Sequence[Column], numbers: Numbers, time_format: str | None
) -> Array:
    """Return the seconds from the first row, of dates and clock times in one column or several."""
    stamped = [column for column in columns if _kind(table, column)]
    parts = {}
    for column in (column for column in columns if column not in stamped):
        part = _part_name(column)
        if part is None:
            raise table.error(f"{column.name!r} is no date, clock time, year, month, day or hour.")
        parts[part] = numbers(column)
        if part in _PART_LARGEST and column != columns[0]:
            outside = np.flatnonzero((parts[part] < 0) | (parts[part] > _PART_LARGEST[part]))
            if outside.size:
                raise dates.DateError(outside[0], f"has no such {part}. Name the time with time=.")
    seconds = np.zeros(len(table.rows))
    if "year" in parts or "month" in parts:
        seconds += _calendar_seconds(table, parts)
    for part, values in parts.items():
        seconds += values * _PART_SECONDS[part]
    if stamped:
        seconds += _stamp_seconds(table, stamped, numbers, time_format)
    return np.round(seconds - float(seconds[0]), 6)


def _calendar_seconds(table: Table, parts: dict[str, Array]) -> Array:
    """Take the year, month and day out of `parts`, and return their seconds since 1970."""
    if "year" not in parts:
        raise table.error("there are months, but no years. Add them, or name the time with time=.")
    has_months = "month" in parts
    ones = np.ones(len(table.rows))
    fields = np.column_stack([parts.pop(part, ones) for part in ("year", "month", "day")])
    seconds = np.empty(len(fields))
    for index, (year, month, day) in enumerate(fields.tolist()):
        try:
            first = datetime(int(year) + (2000 if year < 100 else 0), int(month), 1)
            moment = first + timedelta(days=day - 1)
        except (ValueError, OverflowError):
            raise dates.DateError(index, "is not a date. Correct it.") from None
        if moment.year != first.year or (has_months and moment.month != month):
            raise dates.DateError(index, "is not a date. Correct it.")
        seconds[index] = (moment - datetime(1970, 1, 1)).total_seconds()
    return seconds


def _stamp_seconds(
    table: Table, columns: Sequence[Column], numbers: Numbers, time_format: str | None
) -> Array:
    """Return the seconds of one column of stamps, or of a date column and a clock column."""
    first, *clocks = columns
    cells = table.cells(first)
    if dates.kind_of(table.first_cell(first)) is None:
        pattern = _digit_pattern(table, first)
        seconds = (
            dates.elapsed_seconds(cells, pattern)
            if pattern
            else _serial_seconds(table, first, numbers(first))
        )
        cells = [str(datetime(2000, 1, 1) + timedelta(seconds=s)) for s in seconds.tolist()]
    if len(clocks) > 1:
        raise ModelError(f"{table.source}: time= takes one date column and one clock column.")
    for clock in clocks:
        days = (re.sub(r"[T ]0?0:00(:00)?$", "", cell) for cell in cells)
        cells = [f"{day} {time or '?'}" for day, time in zip(days, table.cells(clock), strict=True)]
    return dates.elapsed_seconds(cells, time_format)
