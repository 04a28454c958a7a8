"""Workbooks and DataFrames as tables."""

import sys
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.io import sources

openpyxl = pytest.importorskip("openpyxl")
pandas = pytest.importorskip("pandas")

LOG = [["t", "v"], [0, 1.234], [1, 2.5]]


@pytest.fixture
def workbook(tmp_path):
    def workbook(formats=(), **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            for cell, number_format in formats:
                sheet[cell].number_format = number_format
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


@pytest.mark.parametrize(
    "stamps",
    [
        [[datetime(2024, 3, 1, 23, 30), None], [datetime(2024, 3, 2), None]],
        [[date(2024, 3, 1), time(23, 30)], [date(2024, 3, 2), time(0)]],
        [[None, timedelta(hours=23.75)], [None, timedelta(hours=24.25)]],
    ],
)
def test_a_workbook_gives_its_dates_and_all_its_digits(workbook, stamps):
    rows = [["Rig", 3], [], [None, "Date", "Time", "v"], [None, None, None, "bar"]]
    rows += [[None, *stamp, value] for stamp, value in zip(stamps, [1.234, 2.125], strict=True)]
    signals = ox.read_signals(workbook(notes=[["Read me"]], log=rows))
    assert (signals.times.tolist(), signals["v"].values.tolist()) == ([0, 1800], [1.234, 2.125])
    assert signals.units == {"time": "s", "v": "bar"}


def test_per_cents_are_read_as_they_are_shown(workbook):
    signals = ox.read_signals(workbook([("B2", "0%"), ("B3", "0.0%")], log=LOG))
    assert (signals["v"].values.tolist(), signals.units["v"]) == ([123.4, 250], "%")


def test_doubtful_workbooks_are_refused(workbook, monkeypatch):
    with pytest.raises(ox.ModelError, match="line 4: 'v' is the formula '=B3'"):
        ox.read_signals(workbook(log=[*LOG, [2, "=B3"]]))
    file = workbook(a=LOG, b=[*LOG, [2, 0]])
    with pytest.raises(ox.ModelError, match="data on the sheets 'a', 'b'"):
        ox.read_signals(file)
    assert ox.read_signals(file, sheet="b").times.tolist() == [0, 1, 2]
    with pytest.raises(ox.ModelError, match="no sheet 'c'"):
        ox.read_signals(file, sheet="c")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "openpyxl", None)
        with pytest.raises(ox.ModelError, match=r"ocp_ext\[excel\]"):
            ox.read_signals(file)
    monkeypatch.setattr(sources, "MAX_BYTES", file.stat().st_size)
    with pytest.raises(ox.ModelError, match="unpacked, is larger than"):
        ox.read_signals(file)


VALUES = {"v [K]": [1.234, None, 1 / 3], "on": [True, False, True], "note": ["a", "b", None]}
STAMPS = pandas.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "frame",
    [
        pandas.DataFrame(VALUES, index=STAMPS),
        pandas.DataFrame(VALUES, index=STAMPS - STAMPS[1]),
        pandas.DataFrame(VALUES, index=[0.0, 3600.0, 7200.0]),
        pandas.DataFrame(VALUES, index=pandas.Index([0, 3600, 7200], name="t")),
        pandas.DataFrame({**VALUES, "when": STAMPS}),
        pandas.DataFrame({**VALUES, "time": [0, 3600, 7200]}, index=[2, 5, 6]).convert_dtypes(),
    ],
)
def test_a_data_frame_has_its_times_in_a_column_or_in_its_index(frame):
    signals = ox.read_signals(frame)
    assert (list(signals), signals.units["v"]) == (["v", "on"], "K")
    np.testing.assert_array_equal(signals["v"], [[0, 3600, 7200], [1.234, np.nan, 1 / 3]])
    assert signals["on"].values.tolist() == [1, 0, 1]


def test_a_data_frame_without_times_is_refused():
    with pytest.raises(ox.ModelError, match="The DataFrame: no column is named 'time'"):
        ox.read_signals(pandas.DataFrame(VALUES))
    with pytest.raises(ox.ModelError, match="row 1: the time 0 repeats"):
        ox.read_signals(pandas.DataFrame({"t": [0, 0], "v": [1, 2]}))
    with pytest.raises(ox.ModelError, match="neither a file's name nor a pandas DataFrame"):
        ox.read_signals([1, 2])
