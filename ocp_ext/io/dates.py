"""Dates and clock times as seconds from the first of them.

`dateutil` and `datetime` read a date. This module decides what they would guess cell by cell, such
as the order of day and month, once for the whole column. It tries every reading, and asks the user
where two possible readings give different times.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache, partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from dateutil import parser

from ocp_ext.arrays import Array

DAY = 86400.0
ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}

_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d+)(?::(?P<second>[0-5]\d)|(?= ?[ap]m\b))(?::(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+|:\d{3})?(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?P<zone>z|ut|utc|gmt|(?-i:[A-Z]{1,4}T)|mes?z)(?![a-z]))?"
    r"(?: ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?(?![\d:])",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})")
_DATE = re.compile(
    rf"{_YEAR_LAST.pattern}|\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}"
    rf"|(?=.*\d)(?:\d+(?:st|nd|rd|th)?[-/., ]*)?{_MONTH}(?:[-/., ]*\d+(?:st|nd|rd|th)?\b){{0,2}}",
    re.IGNORECASE,
)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d|\d{8})[T _]\d")
_DURATION_DAYS = re.compile(r"(\d+) days?")  # as pandas writes a time difference
_YEARS = (2023, 2024)  # a common year and a leap year, for dates that name none
_EPOCH = datetime(1970, 1, 1)
_SHORT_NIGHT = 3600.0  # a clock that falls back by a day less this much has passed midnight


class DateError(Exception):
    """The cell at `index` cannot be read. `fault` continues a sentence that starts with it."""

    def __init__(self, index: int, fault: str) -> None:
        super().__init__(index, fault)
        self.index = index
        self.fault = fault


class _Stamp(NamedTuple):
    """A cell, split into its date and its clock time. It may lack either."""

    date: str
    clock: re.Match[str] | None


def kind_of(cell: str) -> Literal["date", "clock", "date and clock"] | None:
    """Return what the cell looks like, if it looks like a date or a time at all."""
    if _ISO.match(cell) and _iso_seconds(cell) is not None:
        return "date and clock"
    date, clock = _split(cell)
    if not date:
        return "clock" if clock else None
    if clock and (_DURATION_DAYS.fullmatch(date) or re.fullmatch(r"\d{8}|\d\d?/\d\d?", date)):
        return "date and clock"
    if _DATE.fullmatch(date):
        return "date and clock" if clock else "date"
    return None


def elapsed_seconds(cells: Sequence[str], time_format: str | None) -> Array:
    """Return the seconds from the first cell to each, or raise `DateError`."""
    if time_format and "%" in time_format:
        seconds = _each(cells, partial(_formatted_seconds, time_format), f"like {time_format}")
    elif None not in (iso := [_iso_seconds(cell) for cell in cells]):
        seconds = np.array(iso)
    elif kind_of(cells[0]) == "clock":
        seconds = _clocks_alone([_split(cell) for cell in cells], time_format)
    else:
        seconds = _dates_and_clocks([_split(cell) for cell in cells], time_format)
    return np.round(seconds - float(seconds[0]), 6)  # seconds since 1970 are exact to a microsecond


def format_in_heading(heading: str) -> str | None:
    """Return the `time_format` that a heading such as "Date (MM/DD/YYYY)" states."""
    patterns = {
        "year-first": r"[yj]{2}\W?mm?\W?[dt]",
        "day-first": r"\b(dd?|tt)\W?mm?\W?[yj]{2}",
        "month-first": r"\bmm?\W?dd?\W?yy",
        "h:mm": r"\bhh?:mm?\b|\bh:min|\b(hour|clock|uhrzeit|time of day|utc|gmt|local)\b",
        "mm:ss": r"\b(mm?|min):s",
    }
    return next((name for name, text in patterns.items() if re.search(text, heading, re.I)), None)


def _split(cell: str) -> _Stamp:
    clock = _CLOCK.search(cell)
    date = f"{cell[: clock.start()].rstrip('T_-, ')} {cell[clock.end() :]}" if clock else cell
    return _Stamp(_WEEKDAY.sub("", " ".join(date.split())), clock)


def _each(cells: Sequence[str], read: Callable[[str], float], expected: str) -> Array:
    seconds = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            seconds[index] = read(cell)
        except (ValueError, OverflowError, re.error):
            raise DateError(index, f"is not a date or a time {expected}. Correct it.") from None
    return seconds


def _since_1970(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _iso_seconds(cell: str) -> float | None:
    try:
        return _since_1970(datetime.fromisoformat(cell))
    except ValueError:
        return None


def _formatted_seconds(pattern: str, cell: str) -> float:
    return _since_1970(datetime.strptime(cell, pattern))


def _clock_seconds(clock: re.Match[str] | None, starts_with_minutes: bool = False) -> float:
    """Return the seconds since midnight in UTC. Hours may pass 24, as in a duration."""
    if clock is None:
        return 0.0
    fields = [int(clock[name] or 0) for name in ("first", "second", "third")]
    fraction = float(f"0.{clock['fraction'][1:]}") if clock["fraction"] else 0.0
    if starts_with_minutes and not clock["third"]:
        fields = [0, *fields[:2]]
    if clock["half"]:
        fields[0] = fields[0] % 12 + (12 if clock["half"].lower() == "p" else 0)
    offset = 3600 * int(clock["hours"] or 0) + 60 * int(clock["minutes"] or 0)
    local = 3600 * fields[0] + 60 * fields[1] + fields[2] + fraction
    return local + offset if clock["sign"] == "-" else local - offset


def _check_zones(stamps: Sequence[_Stamp]) -> None:
    """Refuse a change of zone, as from CET to CEST, that no offset explains."""
    zones = [
        "" if clock is None or clock["sign"] else (clock["zone"] or "").upper()
        for _, clock in stamps
    ]
    zones = ["" if zone in ("Z", "UT", "UTC", "GMT") else zone for zone in zones]
    if len(set(zones)) > 1:
        index = next(index for index, zone in enumerate(zones) if zone != zones[0])
        raise DateError(index, "changes the time zone. Write zones as offsets, such as +01:00.")


def _clocks_alone(stamps: Sequence[_Stamp], time_format: str | None) -> Array:
    """Return the seconds of clock times that have no date. They may run past midnight."""
    clocks = []
    for index, (date, clock) in enumerate(stamps):
        if date or clock is None:
            raise DateError(index, "is not a time such as 13:05:09, as those above it are.")
        clocks.append(clock)
    _check_zones(stamps)
    # Two fields are minutes and seconds if they have a fraction.
    short = [clock for clock in clocks if not clock["third"] and not clock["half"]]
    firsts = [int(clock["first"]) for clock in short]
    starts_with_minutes = time_format == "mm:ss" or any(clock["fraction"] for clock in short)
    passes_midnight = (23, 0) in pairwise(firsts)
    if short and not (starts_with_minutes or passes_midnight or time_format == "h:mm"):
        raise DateError(
            clocks.index(short[0]),
            "may be hours and minutes, or minutes and seconds. Say which, as "
            "time_format='h:mm' or 'mm:ss' (--time-format).",
        )
    seconds = np.array([_clock_seconds(clock, starts_with_minutes) for clock in clocks])
    # A step back is midnight only if it leaves an ordinary step. Otherwise the rows are unsorted.
    steps = np.diff(seconds, prepend=seconds[0])
    ordinary = max(min(2 * steps.max(), DAY / 2), _SHORT_NIGHT)
    midnights = (steps > -DAY) & (steps + DAY <= ordinary)
    return np.asarray(seconds + DAY * np.cumsum(midnights))


def _date_seconds(order: str, default_year: int, text: str) -> float:
    """Return the seconds from 1970 to a date. `order` counts only where the date leaves it open."""
    if days := _DURATION_DAYS.fullmatch(text):
        return DAY * int(days[1])
    if re.fullmatch(r"\d\d?/\d\d?", text):
        text = f"{text}/{default_year}"
    if fields := _YEAR_LAST.fullmatch(text):
        # dateutil would swap day and month where they do not fit, and so mix two orders.
        pattern = " ".join(f"%{letter}" for letter in order)
        pattern = pattern.replace("y", "Y") if len(fields[4]) == 4 else pattern
        return _formatted_seconds(pattern, " ".join(fields.group(1, 3, 4)))
    if re.fullmatch(rf"{_MONTH}-\d\d", text, re.IGNORECASE):  # a spreadsheet's month and year
        text = f"1-{text}"
    if not (_DATE.fullmatch(text) or re.fullmatch(r"\d{8}", text)):
        raise ValueError(text)
    return _since_1970(parser.parse(text, default=_EPOCH.replace(year=default_year)))


def _orders(dates: Sequence[str], time_format: str | None) -> list[str]:
    """Return the orders of day, month and year that are worth trying."""
    if time_format in ORDERS:
        return [time_format]
    fields = [match for date in set(dates) if (match := _YEAR_LAST.fullmatch(date))]
    orders = ["day-first", "month-first"]
    if fields and all(match[2] == "." for match in fields):
        orders.remove("month-first")  # where points are the custom, the day comes first
    if fields and all(len(match[4]) == 2 for match in fields):
        # Of three short fields, one that is alone in changing is not the year.
        changes = [len({match[group] for match in fields}) > 1 for group in (1, 3, 4)]
        if changes == [False, False, True]:
            return ["year-first", *orders]
        if changes != [True, False, False]:
            orders.append("year-first")
    return orders


def _dates_and_clocks(stamps: Sequence[_Stamp], time_format: str | None) -> Array:
    """Return the seconds of dates, with their clock times, by the one reading that is possible."""
    _check_zones(stamps)
    dates = [stamp.date for stamp in stamps]
    clocks = np.array([_clock_seconds(stamp.clock) for stamp in stamps])
    readings: dict[tuple[str, int], Array] = {}
    errors = []
    for order in _orders(dates, time_format):
        for year in _YEARS:
            read = cache(partial(_date_seconds, ORDERS[order], year))
            try:
                seconds = _each(dates, read, "like the others, or like 2024-03-01 13:05") + clocks
                readings[order, year] = seconds - seconds[0]
            except DateError as error:
                errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.index)  # of the reading that came furthest
    increasing = {key: times for key, times in readings.items() if (np.diff(times) > 0).all()}
    (order, _), times = next(iter((increasing or readings).items()))
    for (other_order, _), other_times in increasing.items():
        if (differing := np.flatnonzero(other_times != times)).size == 0:
            continue
        if other_order == order:
            raise DateError(differing[0], "has no year, and a leap day would count. Add the year.")
        raise DateError(
            differing[0],
            f"may be {order} or {other_order}, and the order of day and month matters here. Say "
            f"which, as time_format={order!r} or {other_order!r} (--time-format).",
        )
    return times
