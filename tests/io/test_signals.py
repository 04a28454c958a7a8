import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.io import sources

PLAIN = "time,speed,torque\n0,1500,800\n0.5,1512.25,-810.5\n1,1525,1234.5\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
HEADER, BODY = PLAIN.split("\n", 1)
UNITS = {"time": "s", "speed": "rpm", "torque": "Nm"}


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        file = tmp_path / "cycle.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return ox.read_signals(file, *columns, **options)

    return read


SAME_DATA = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page in the title": f"Prüfstand 3\n{PLAIN}".encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1512,25", "1.512,25").replace("1500", "1.500"),
    "spaced thousands": GERMAN.replace("1234", "1\u202f234").replace("-", "−"),
    "quoted commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "tabs": GERMAN.replace(";", "\t"),
    "spaces": GERMAN.replace(";", "   "),
    "numpy": "# " + PLAIN.replace(",", " "),
    "spaces and units": "t [s] speed (rpm) torque [Nm]\n" + BODY.replace(",", " "),
    "declared": "sep=|\n" + PLAIN.replace(",", "|"),
    "title": f"Cycle 7,,\nRate,2\nTime,12:00:00\n\n{PLAIN}",
    "units row": f"{HEADER}\n[s],[1/min],[N·m]\n{BODY}",
    "units in names": f"Time (s), SPEED [RPM] ,Torque / Nm\n{BODY}",
    "empty rows": PLAIN.replace("\n", ",\n\n,,\n"),
    "remarks": f"{HEADER}\n---,---,---\n{BODY}# 3 rows\n{HEADER}\nEnd of data\n",
    "other columns": ",torque,T,note,t,speed\n0,800,9,a,0,1500\n1,-810.5,8,,.5,1512.25\n"
    "2,1234.5,7,b,1,1525",
    "milliseconds": "t_ms,speed,torque\n0,1500,800\n500,1512.25,-810.5\n1e3,1525,1234.5",
    "dates": "timestamp,speed,torque\n2024-02-28 23:59:59.5,1500,800\n"
    "2024-02-29 00:00:00,1512.25,-810.5\n2024-02-29T00:00:00.5Z,1525,1234.5",
    "clock": "Zeit;speed;torque\n9:59:59;1500;800\n9:59:59,5;1512,25;-810,5\n10:00:00;1525;1234,5",
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_the_same_data_however_it_was_saved(read, form):
    signals = read(SAME_DATA[form], ["speed", "torque"], units=UNITS)
    assert signals.times.tolist() == [0, 0.5, 1]
    assert signals["speed"].values.tolist() == [1500, 1512.25, 1525]
    assert signals["torque"].values.tolist() == [800, -810.5, 1234.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,v\n0,1\n\n2,1\n1,1\n", "line 5: the time 1 is earlier than the 2 of line 4"),
        ("t,v\n0,1\n0,2\n", "line 3: the time 0 repeats"),
        ("t,v\n0,m\n1,2\n2,3\n", "line 2: 'v' is 'm', .* markers="),
        ("t,v\n#N/A,1\n1,2\n2,3\n", "line 2: 't' is '#N/A'"),
        ("t,v\n0,1\n1,2\n,2\n", "line 4: 't' is empty"),
        ("t,v\n0,1\n1,1e999\n", "line 3: 'v' is '1e999'"),
        ("t,v\n0,1\n1,2\nTotal,3\n", "line 4: 't' is 'Total'"),
        ("t;v\n0;1,500\n1;2\n", "line 2: '1,500' may mean 1500 or 1.5"),
        ("t;v\n0;1.5\n1;1,500\n", "line 3: '1,500' may mean"),
        ("t;v\n0;1.5\n1;2,5\n", "point in '1.5' on line 2, but a decimal comma in '2,5' on line 3"),
        ("t,v\n0,1\n0,5,1,5\n", "line 3: there are 4 cells"),
        ("t engine speed load\n0 1 2\n1 1 2\n", "line 2: there are 3 cells"),
        ("t,v,v\n0,1,2\n1,1,2\n", "line 1: columns 2 and 3 are both named 'v'"),
        ("t,Öl\n0,1\n1,2\n".encode("cp1252"), "line 1: .* is not UTF-8"),
        (",a,b\n0,1,2\n1,2,3\n", "no column is named 'time'"),
        ("t,v\n45352.4166666667,1\n45352.4166782407,2\n", "line 2: .* looks like a date"),
        ("t\tv\tw\n2024-03-01 10:00:00\t1\t?\n2024-03-01 10:00:01\t1\t2\n", "line 2: 'w' is"),
        ("t,v,w\n01/03/2024,1,1\n02/03/2024,2,2\n", "line 3: .* order of day and month"),
        ("t,v\n00:00,1\n00:15,2\n", "line 2: '00:00' may be hours and minutes"),
        ("0,1\n1,2\n", "line 1: the numbers start with no header"),
        ("t,v\n0,1\n", "two or more rows"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04rest", "workbook"),
        (bytes(range(256)), "not a text file"),
        (PLAIN.encode("utf-16")[:-1], "cut off"),
    ],
)
def test_doubtful_data_is_refused_with_its_line(read, content, message):
    with pytest.raises(ox.ModelError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": (0, 2)}, "line 4: the data end at t = 1, but the horizon ends at 2"),
        ({"horizon": (-1, 1)}, "line 2: the data start at t = 0"),
        ({"columns": ["sped"]}, "line 1: There is no column 'sped'. Did you mean 'speed'"),
        ({"columns": ["time", "speed", "torque"]}, "no column is named 'time'"),
        ({"units": UNITS}, "line 1: 'speed' is in km/h, but rpm is expected"),
        ({"decimal": ","}, "line 3: 'time' is '0.5'"),
        ({"units": {"sped": "rpm"}}, "no signal 'sped'. Did you mean 'speed'"),
        ({"units": {"SPEED": "rpm"}}, "'speed' is in km/h"),
        ({"units": "s"}, "must be a dictionary"),
        ({"horizon": 1}, "the first and the last time"),
        ({"time": 0}, "0 is no heading"),
        ({"decimal": ";"}, "must be '.' or ','"),
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
    ],
)
def test_what_was_asked_for_is_checked(read, options, message):
    with pytest.raises(ox.ModelError, match=message):
        read(PLAIN.replace("speed", "speed [km/h]"), **options)


def test_units_that_a_heading_states(read):
    content = "Minutes,P [mW]\n0,1\n2,3\n"
    assert read(content, units={"time": "s", "P": "mW"}).times.tolist() == [0, 120]
    with pytest.raises(ox.ModelError, match="'P' is in mW, but MW is expected"):
        read(content, units={"P": "MW"})


def test_options_settle_doubt(read):
    content = "Nr;Sek;Öl [bar]\n1;0;1,500\n2;5;2\n".encode("cp1252")
    signals = read(content, {"oil": "öl"}, time="sek", decimal=",", encoding="cp1252")
    assert (signals.times.tolist(), signals["oil"].values.tolist()) == ([0, 5], [1.5, 2])
    assert signals.units == {"time": "s", "oil": "bar"}


def test_names_that_differ_only_in_case_stay_apart(read):
    signals = read("t,T,p,P,Flow,note\n0,1,2,3,4,a\n1,1,2,3,4,b\n")
    assert list(signals) == ["T", "p", "P", "Flow"]
    assert [signals[name].values[0] for name in ("T", "p", "P", "flow")] == [1, 2, 3, 4]


def test_missing_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(ox.ModelError, match="no file"):
        ox.read_signals(tmp_path / "absent.csv")
    monkeypatch.setattr(sources, "MAX_BYTES", 10)
    with pytest.raises(ox.ModelError, match="larger than"):
        read(PLAIN)


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_come_back_exactly(read, seed):
    random = np.random.default_rng(seed)
    table = random.normal(size=(6, 3)) * 10.0 ** random.integers(-8, 9, size=(6, 3))
    table[:, 0].sort()
    delimiter, mark = [",.", ";,", ";.", "\t,", " .", "|,"][seed % 6]
    rows = [["t", "a", "b"], *([repr(v).replace(".", mark) for v in row] for row in table.tolist())]
    signals = read("\n".join(map(delimiter.join, rows)))
    assert np.array_equal(table.T, [signals.times, signals["a"].values, signals["b"].values])


def test_signals_feed_a_model_and_its_parameters(read):
    ocp = ox.Ocp(tf=2, mesh=ox.Radau(2))
    rate = ocp.signal("rate", *read("t,Rate\n0,0\n2,4\n")["rate"])
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.dynamics(x, rate + u)
    ocp.minimize(ocp.integral(u**2))
    assert ox.solve(ocp)["x"](2) == pytest.approx(4)
    other = read("t;RATE\n0;1\n1;3\n2;0,5\n", ["rate"])
    assert ox.solve(ocp, parameters=other)["x"](2) == pytest.approx(3.75)


GAPS = "t,a,b\n0,NA,1\n1,2,2\n2,,3\n4,8,4\n5,n/a,5\n"


@pytest.mark.parametrize(
    ("gaps", "values"),
    [
        (None, [np.nan, 2, np.nan, 8, np.nan]),
        ("linear", [2, 2, 4, 8, 8]),
        ("hold", [2, 2, 2, 8, 8]),
        ("drop", [2, 8]),
        ({"A": 0}, [0, 2, 0, 8, 0]),
    ],
)
def test_gaps_stay_or_are_filled_as_the_user_says(read, gaps, values):
    signals = read(GAPS, gaps=gaps)
    np.testing.assert_array_equal(signals["a"].values, values)
    assert len(signals.times) == len(signals["b"].values) == len(values)


def test_an_input_with_a_gap_is_refused(read):
    with pytest.raises(ox.ModelError, match=r"line 2: 'a' has a gap.*gaps="):
        read(GAPS, horizon=(0, 5))
    with pytest.raises(ox.ModelError, match="'a'"):
        ox.Ocp(tf=5).signal("a", *read(GAPS)["a"])
    with pytest.raises(ox.ModelError, match="gaps='spline' must be"):
        read(GAPS, gaps="spline")


def test_markers_stand_for_numbers_or_for_gaps(read):
    content = "Time\tTorque\ns\t%\n1\tm\n2\t-9900.0\n3\t20\n"
    signals = read(content, markers={"m": -10, -9900: np.nan}, gaps="linear")
    assert signals["torque"].values.tolist() == [-10, 5, 20]
    assert read(content, markers={"m": 0}, units={"torque": ("Nm", "%")}).units["Torque"] == "%"


@pytest.mark.parametrize("top", ["", "Rig 3\n", "a,b,c\n"])
def test_names_stand_for_a_header(read, top):
    signals = read(top + BODY, names=["time [min]", "speed", "torque"], units=UNITS)
    assert np.array_equal(signals["speed"], [[0, 30, 60], [1500, 1512.25, 1525]])
    with pytest.raises(ox.ModelError, match="3 cells, but 2 headings"):
        read(top + BODY, names=["time", "speed"])
    with pytest.raises(ox.ModelError, match="one name for each column"):
        read(top + BODY, names=["time", "rpm", "speed", "torque"])


@pytest.mark.parametrize(
    "title",
    [
        "Sample rate,100,Gain,2",
        '703165,"SAND POINT",AK,-9.0',
        "1,2,3\n4,5,6",
        "Rig,A,Site,B\nRate,100,Gain,2\nOffset,3,Range,4",
        "Date,Operator,Rate,Rig\n2024-03-01,AB,100,3",
        "Logger,Engine,Engine",
    ],
)
def test_a_title_may_hold_numbers(read, title):
    assert np.array_equal(read(f"{title}\n{PLAIN}")["speed"], read(PLAIN)["speed"])


@pytest.mark.parametrize(
    "content",
    [
        *(f"t,{name}\n0,36\n1,72" for name in ("speed_kmh", "speed_km_h", "Speed/km/h")),
        *(f"t;{name}\n0;36\n1;72" for name in ("speed, kph", "speed {km/h}", "speed km h-1")),
        "t,speed\n,km/h\n0,36\n1,72",
        "t,speed,n\n# s,km/h,1\n0,36,0\n1,72,0",
        "t,speed\nch1,ch2\n-,km/h\n0,36\n1,72",
        "s,km/h\nt,speed\n0,36\n1,72",
        "t,speed\n0,36 km/h\n1,72km/h",
    ],
)
def test_a_unit_is_checked_however_it_is_stated(read, content):
    assert read(content, ["speed"], units={"speed": "km/h"})["speed"].values.tolist() == [36, 72]
    for columns in (["speed"], None):
        with pytest.raises(ox.ModelError, match="but m/s is expected"):
            read(content, columns, units={"speed": "m/s"})


def test_a_subscript_is_no_unit(read):
    content = "t,T_h,T_min,T_C\n0,1,2,3\n1,1,2,3\n"
    assert list(read(content, units={"T_h": "K", "T_min": "K"})) == ["T_h", "T_min", "T_C"]
    with pytest.raises(ox.ModelError, match="'T_C' is in C, but K"):
        read(content, units={"T_C": "K"})
