import csv
import inspect
import io
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.cli import main
from ocp_ext.driver.core import Driver
from ocp_ext.models import bryson_denham, diesel

# The optimum is (x(0) + ∫ drift)² / (1 + tf), where the bound on u allows it.
MODEL = """
import ocp_ext as ox
from ocp_ext.driver.core import Driver

def build(tf=1.0, stop=None):
    if stop:
        raise {"interrupt": KeyboardInterrupt, "bug": ZeroDivisionError}[stop]
    ocp = ox.Ocp(tf=tf, mesh=ox.Radau(4))
    x, u = ocp.state("x", initial=1), ocp.control("u", lower=-5)
    ocp.dynamics(x, u + ocp.signal("drift", [0, tf], [0, 0]))
    ocp.minimize(ocp.integral(u**2) + ocp.at_end(x) ** 2)
    return ocp
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)
    Path("empty.py").write_text("")
    Path("none.py").write_text("def build(): pass")
    Path("drift.csv").write_text("Sek;Wind\n0;0,5\n1;1,5\n")

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def table(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def test_list(run):
    code, out, _ = run("list")
    assert code == 0
    assert {"diesel", "reactor_mpc", "diesel_tradeoff", "filter-sqp"} <= set(out.split())
    assert "Cannot be loaded" not in out


def test_the_module_runs_and_gives_its_exit_code():
    command = [sys.executable, "-m", "ocp_ext", "solve", "diesl"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("ocp-ext: There is no case study 'diesl'. Did you mean 'diesel'?")


def test_solve_saves_exports_draws_and_restarts(run):
    line = "solve model.py --set tf=3 --parameter x=2 --save a.json"
    code, out, err = run(f"{line} --csv a.csv --plot a.png")
    first = ox.load("a.json")
    assert (code, err, first.objective) == (0, "", pytest.approx(1))
    assert "success" in out and first.summary() in out
    assert float(table("a.csv")[-1]["x"]) == pytest.approx(0.5)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert run(f"{line} --start a.json")[0] == 0
    assert ox.load("a.json").iterations < first.iterations


@pytest.mark.parametrize(
    ("flags", "controls"),
    [
        ("--intervals 5", 15),
        ("--scheme gauss --degree 2", 8),
        ("--scheme multiple-shooting", 4),
        ("--plugin partitioned-bfgs --option mu_strategy=adaptive --progress", 12),
    ],
)
def test_mesh_and_plugin_flags(run, flags, controls):
    assert run(f"solve model.py --save a.json {flags}")[0] == 0
    saved = ox.load("a.json")
    assert (saved.objective, len(saved["u"].t)) == (pytest.approx(0.5), controls)


def test_refine_and_verify(run):
    code, out, _ = run("solve bryson_denham --intervals 5 --refine 1e-5 --verify --save a.json")
    saved = ox.load("a.json")
    assert (code, saved.objective) == (0, pytest.approx(bryson_denham.OPTIMUM, rel=1e-4))
    assert saved.rounds[0].intervals == 5 < saved.mesh.count == saved.rounds[-1].intervals
    assert max(float(line.split()[1]) for line in out.split("\n\n")[-1].splitlines()[2:4]) < 1e-3


def test_a_failed_solve_exits_with_1_and_is_still_saved(run):
    code, out, _ = run("solve model.py --max-iter 1 --save a.json")
    assert (code, ox.load("a.json").status) == (1, ox.Status.MAX_ITERATIONS)
    assert "iteration limit" in out
    assert run("compare model.py --max-iter 1")[0] == 1
    assert run("compare model.py --plugin isope")[0] == 1


def test_compare_with_new_signals(run):
    signals = "--signals drift.csv --column drift=wind --column time=Sek"
    code, out, _ = run(f"compare model.py {signals} --csv a.csv --json a.json --plot a.svg")
    rows = table("a.csv")
    assert code == 0
    assert "drift.csv: 2 rows: time 0 to 1 s, drift 0.5 to 1.5" in out
    assert [row["plugin"] for row in rows] == ["ipopt", "ipopt-lbfgs", "partitioned-bfgs"]
    assert [float(row["objective"]) for row in rows] == pytest.approx([2] * 3)
    assert len(json.loads(Path("a.json").read_text())["rows"]) == 3
    assert "<svg" in Path("a.svg").read_text()


def test_the_diesel_takes_a_cycle(run):
    rows = zip(*diesel.driving_pattern(6.0, 150.0), strict=True)
    body = "".join(f"{1000 * (t + 10):.0f};{torque};{n}\r\n" for t, n, torque in rows)
    text = "My cycle\r\n\r\nTime;Torque;SPEED\r\nms;Nm;1/min\r\n" + body.replace(".", ",")
    Path("cycle.csv").write_text(text, encoding="utf-16", newline="")
    assert run("solve diesel --set case=a --cycle cycle.csv --save a.json")[0] == 0
    own = ox.load("a.json")
    assert own.objective == pytest.approx(ox.solve(diesel.build("a")).objective, rel=1e-6)
    assert own["fuel"].breakpoints == pytest.approx(np.linspace(10, 16, 13))


@pytest.mark.parametrize(("seconds", "intervals"), [(0.1, 1), (57.6, 72), (1800, 2250)])
def test_the_diesels_mesh_follows_the_cycle(seconds, intervals):
    times = [0, seconds]
    ocp = diesel.build(cycle={"speed": (times, [1500] * 2), "torque": (times, [800] * 2)})
    assert (float(ocp.tf), ocp.mesh) == (seconds, ox.Radau(intervals, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,speed [km/h],torque\n0,50,1\n1,50,1", "in km/h, but rpm is expected"),
        ("t,speed,torque\n0,1500,1\n1,0,1", "speed is 0 at t = 1"),
        ("t,speed\n0,1500\n1,1500", "no column 'torque'"),
    ],
)
def test_a_cycle_that_is_not_an_engines(run, text, message):
    Path("cycle.csv").write_text(text)
    code, _, err = run("compare diesel --cycle cycle.csv")
    assert code == 2
    assert message in err


def test_sweep(run):
    code, _, err = run("sweep model.py --over x=3:1:3 --workers 1 --csv a.csv --save a.json")
    assert (code, err) == (0, "")
    assert [float(row["objective"]) for row in table("a.csv")] == pytest.approx([4.5, 2, 0.5])
    assert ox.load("a.json").objective == pytest.approx(0.5)
    assert run("sweep model.py --over x=1,oops --workers 0 --csv a.csv")[0] == 1
    assert [row["status"] for row in table("a.csv")] == ["success", "error"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "To begin"),
        ("solve absent.py", "no file absent.py"),
        ("solve absent.nl", "no file absent.nl"),
        ("solve empty.py", "no build()"),
        ("solve none.py", "returned nothing"),
        ("solve model.py --set T=2", "With --set it takes: tf, stop"),
        ("solve model.py --set tf", "expected NAME=VALUE"),
        ("solve model.py --parameter drfit=1", "Did you mean 'drift'"),
        ("solve model.py --plugin ipop", "Did you mean 'ipopt'"),
        ("solve model.py --option tol=1", "needs a named --plugin"),
        ("solve model.py --plugin ipopt --option mu_stratgy=1", "mu_stratgy"),
        ("solve model.py --intervals 0", "0 intervals"),
        ("solve model.py --scheme single-shooting --degree 2", "has no degree"),
        ("solve model.py --tol -1", "tol=-1"),
        ("solve model.py --start drift.csv", "does not start as a saved solution"),
        ("solve model.py --save absent/a.json", "folder that exists"),
        ("solve model.py --plot a.docx", "Cannot draw"),
        ("solve model.py --save model.py", "would overwrite"),
        ("solve model.py --save a --csv a", "would overwrite"),
        ("solve model.py --signals drift.csv --csv drift.csv", "would overwrite"),
        ("solve model.py --signals drift.csv", "no column 'drift'"),
        ("solve model.py --signals drift.csv --column dirft=Wind", "no signal 'dirft'"),
        ("solve model.py --signals drift.csv --column drift=Wind --set tf=2", "line 3: the data"),
        ("solve model.py --decimal ,", "file of --signals"),
        ("solve goddard --signals drift.csv", "takes no --signals"),
        ("sweep model.py", "Give --over"),
        ("sweep model.py --over x=1:2", "FIRST:LAST:COUNT"),
        ("study absent", "no study 'absent'"),
    ],
)
def test_bad_input_exits_with_2(run, line, message):
    code, _, err = run(line)
    assert code == 2
    assert message in err


def test_ctrl_c_and_the_users_own_exception(run):
    assert run("solve model.py --set stop=interrupt")[::2] == (130, "ocp-ext: interrupted\n")
    with pytest.raises(ZeroDivisionError):
        run("solve model.py --set stop=bug")


def test_an_interrupted_sweep_writes_what_is_finished(run, tmp_path, monkeypatch):
    def interrupt_the_second(solver, start, case, solve=Driver.solve):
        if case["x"] == 2:
            raise KeyboardInterrupt
        return solve(solver, start, case)

    monkeypatch.setattr(Driver, "solve", interrupt_the_second)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    code, _, err = run("sweep model.py --over x=1,2 --workers 0 --csv runs.csv")
    assert (code, "ocp-ext-sweep-" in err) == (130, True)
    assert [row["status"] for row in table("runs.csv")] == ["success", "error"]


def test_flags_reach_each_phase(run):
    phased = "trip = ox.Phases(); ocp = trip.phase('p', tf, mesh=ox.Gauss(4, 2))"
    model = MODEL.replace("ocp = ox.Ocp(tf=tf, mesh=ox.Radau(4))", phased)
    Path("trip.py").write_text(model.replace("return ocp", "return trip"))
    signals = "--signals drift.csv --column p.drift=Wind"
    assert run(f"solve trip.py --intervals 3 {signals} --save trip.json")[0] == 0
    saved = ox.load("trip.json")
    assert (saved.mesh, saved.objective) == ({"p": ox.Gauss(3, 2)}, pytest.approx(2))


def test_version(run):
    assert run("--version")[:2] == (0, f"ocp_ext {ox.__version__}\n")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_output_survives_any_console_encoding(run, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["list"]) == 0
    print("ł ℓ₁ − 🙂")
    assert stream.buffer.getvalue().splitlines()[-1] == rb"l l1 - \U0001f642" or encoding == "cp932"
    assert ("ρ" if encoding == "cp932" else "rho") in stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("line", "strategy"),
    [
        ("solve", "auto"),
        ("solve --strategy direct", "direct"),
        ("compare", "direct"),
        ("compare --strategy auto", "auto"),
        ("sweep --over x=1,2 --workers 0 --strategy direct", "direct"),
    ],
)
def test_the_strategy_reaches_every_solve(run, monkeypatch, line, strategy):
    seen = set()
    build = Driver.__init__

    def spy(self, *arguments, **keywords):
        seen.add(keywords.get("strategy", "auto"))
        build(self, *arguments, **keywords)

    monkeypatch.setattr(Driver, "__init__", spy)
    assert (run(f"{line} model.py")[0], seen) == (0, {strategy})


def test_flags_describe_an_awkward_file(run):
    Path("log.txt").write_text("0:00,calm\n0:01,NA\n0:02,1\n")
    line = "solve model.py --set tf=2 --signals log.txt --names time,drift --time-format mm:ss"
    code, _, err = run(f"{line} --marker calm=0")
    assert code == 2 and "line 2: 'drift' has a gap" in err
    assert run(f"{line} --marker calm=0 --gaps linear --save a.json")[0] == 0
    assert ox.load("a.json").objective == pytest.approx(4 / 3)


def test_a_study_says_how_long_it_takes_and_shows_progress(run):
    pytest.importorskip("skfem")
    code, out, err = run("study navier-stokes --quick")
    assert err.startswith("The quick form takes about") and "] 4 cells a side, the box set" in err
    assert (code, out.strip()) == (0, Path("navier-stokes.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", models.study_catalogue())
def test_every_study_has_its_durations_and_a_quick_form(name):
    study = import_module(f"ocp_ext.models.studies.{name}")
    assert study.DURATION and study.QUICK_DURATION and study.QUICK
    inspect.signature(study.run).bind(Path(), **study.QUICK)
