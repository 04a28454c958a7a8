"""Which columns hold the time, and what their dates and clock times mean."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import ocp_ext as ox

HOUR, DAY = 3600, 86400


@pytest.fixture
def times(tmp_path):
    def times(table, **options):
        """`table` has " | " between its lines. A column of values is added to it."""
        header, *rows = table.split(" | ")
        lines = [f"{header},v", *(f"{row},{7 - index}.5" for index, row in enumerate(rows))]
        (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
        signals = ox.read_signals(tmp_path / "log.csv", ["v"], **options)
        assert signals["v"].values[0] == 7.5
        return signals.times.tolist()

    return times


@pytest.mark.parametrize(
    ("table", "seconds"),
    [
        ("row,when | 1,2024-03-01 00:00 | 2,2024-03-01 0:15", [0, 900]),
        (" | 2024-03-01 00:00:00 | 2024-03-01 01:00:00", [0, HOUR]),
        (" | 0.0 | 0.5", [0, 0.5]),
        ("No,Dauer [min] | 1,0 | 2,5", [0, 300]),
        ("sample,sim_time | 0,0 | 1,0.25", [0, 0.25]),
        ("date,t | 2024-03-01,4 | 2024-03-02,5", [0, DAY]),
        ("Month | 2024-01 | 2024-02 | 2024-03", [0, 31 * DAY, 60 * DAY]),
        ("Month | Jan-24 | Feb-24 | Mar-24", [0, 31 * DAY, 60 * DAY]),
        ("Time (UTC) | 4/1/2012 17:30 | 4/1/2012 17:31", [0, 60]),
        ("date | 01.03.2024 | 02.03.2024", [0, DAY]),
        ("date | 12/03/24 | 13/03/24", [0, DAY]),
        ("DATE (MM/DD/YYYY),MST | 01/01/1997,24:00 | 01/02/1997,01:00", [0, HOUR]),
        ("time,date | 11:30 PM,2024-03-01 | 12:30 AM,2024-03-02", [0, HOUR]),
        ("date,time | 2024-03-01 00:00:00,10:00 | 2024-03-02 00:00:00,11:00", [0, DAY + HOUR]),
        ("date,sunrise | 2024-03-01,6:50 | 2024-03-02,6:48", [0, DAY]),
        ("date,hour | 2024-03-01,24 | 2024-03-02,1", [0, HOUR]),
        ("No,year,month,day,hour | 1,2010,1,31,23 | 2,2010,2,1,0", [0, HOUR]),
        ("year,doy,hr,min | 2023,365,23,50 | 2024,1,0,0", [0, 600]),
        ("year,month,day,hour,min,max | 2024,1,1,0,3,9 | 2024,1,1,1,5,9", [0, HOUR]),
        ("time | 23:59:30 | 00:00:00 | 00:00:30", [0, 30, 60]),
        ("time | 23:45 | 00:00", [0, 900]),
        ("time | 59:58.5 | 59:59.0", [0, 0.5]),
        ("time [hh:mm] | 10:00 | 10:15", [0, 900]),
        ("time | 0 days 23:00:00 | 1 days 00:00:00", [0, HOUR]),
        ("time | 31.03.2024 01:00 +01:00 | 31.03.2024 03:00 +02:00", [0, HOUR]),
        ("time | 2024/03/31 01:00 UTC+1 | 2024/03/31 03:00 UTC+2", [0, HOUR]),
        ("time | Fri Mar 1 10:00:00 2024 | Sat Mar 2 10:00:00 2024", [0, DAY]),
        ("Date | 45352 | 45352.04167 | 45352.08333", [0, HOUR, 2 * HOUR]),
        ("Date,Time | 20240131,23:00 | 20240201,00:00", [0, HOUR]),
        ("stamp | 202401312300 | 202402010000", [0, HOUR]),
        ("time | 45352.5 | 45353.5", [45352.5, 45353.5]),
        ("timestamp | 1709251200000 | 1709251201000", [1709251200, 1709251201]),
        *((f"{name} | 0 | 2", [0, 120]) for name in ("time_minutes", "Zeit/min", "timeMin")),
        ("timestamp_ms | 0 | 500", [0, 0.5]),
        ("Elapsed time in hours | 0 | 2", [0, 2 * HOUR]),
    ],
)
def test_the_time_is_found_and_read(times, table, seconds):
    assert times(table, units={"time": "s"}) == pytest.approx(seconds, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("table", "message", "options", "seconds"),
    [
        ("t | 01/03/2024 | 02/03/2024", "day and month", {"time_format": "day-first"}, DAY),
        ("t | 01/03/2024 | 02/03/2024", "day and month", {"time_format": "month-first"}, 31 * DAY),
        ("t | 24/03/01 | 24/03/02", "year-first or", {"time_format": "year-first"}, DAY),
        ("t | 10:30 | 10:45", "hours and minutes", {"time_format": "mm:ss"}, 15),
        ("timestamp | 45352 | 45353", "counted in days", {"time_format": "serial"}, DAY),
        ("t | 10h30 | 10h45", "time_format=", {"time_format": "%Hh%M"}, 900),
        ("Nr,x | 1,0 | 2,5", "'Nr' seems to count the rows", {"time": "x"}, 5),
        ("x,lap time | 0,1 | 9,2", "'x' or 'lap time' may be the time", {"time": "x"}, 9),
        (",x | 0,3 | 10,5", "'index' seems to count the rows", {"time": "index"}, 10),
        (
            "on,at | 2024-03-01,6:00 | 2024-03-02,7:00",
            None,
            {"time": ["on", "at"]},
            DAY + HOUR,
        ),
    ],
)
def test_doubt_is_refused_until_the_user_settles_it(times, table, message, options, seconds):
    if message:
        with pytest.raises(ox.ModelError, match=message):
            times(table)
    assert times(table, **options) == [0, seconds]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t | 13/01/2024 | 01/14/2024", "line 3: '01/14/2024' is not a date"),
        ("t | 2024-03-31 01:00 CET | 2024-03-31 03:00 CEST", "line 3: .* changes the time zone"),
        ("t | 28 Feb 10:00 | 1 Mar 10:00", "has no year"),
        ("t | 15:00:00 | 15:00:01 | 09:00:00", "line 4: .* is earlier than"),
        ("year,month,day | 2023,2,28 | 2023,2,29", "line 3: '2023 2 29' is not a date"),
        ("date,time | 2024-03-01,10:00 | 2024-03-02,", "line 3: .* is not a date or a time"),
        ("year | 2001 | 2002", "'year' is in year, but s is expected"),
    ],
)
def test_impossible_times_are_refused(times, table, message):
    with pytest.raises(ox.ModelError, match=message):
        times(table, units={"time": "s"})


@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d.%m.%y %H:%M:%S", "%Y%m%dT%H%M%S"),
        *("%d-%b-%Y %H:%M:%S", '"%B %d, %Y %H:%M:%S"', "%y-%m-%d %H:%M:%S", "%Y.%m.%d %H:%M:%S"),
    ],
)
def test_random_dates_are_read_rightly_or_asked_about(times, pattern):
    random = np.random.default_rng(len(pattern))
    read = 0
    for _ in range(25):
        start = datetime(2001, 1, 1) + timedelta(seconds=int(random.integers(8e8)))
        seconds = [0, *np.cumsum(random.integers(1, 10 ** random.integers(2, 8), 5)).tolist()]
        stamps = [(start + timedelta(seconds=step)).strftime(pattern) for step in seconds]
        try:
            found = times(" | ".join(["when", *stamps]))
        except ox.ModelError as error:
            assert "time_format=" in str(error)
        else:
            assert found == seconds, stamps
            read += 1
    assert read >= 12
