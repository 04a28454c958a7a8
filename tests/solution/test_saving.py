import csv
import dataclasses
import json
import os
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.solution import saving
from ocp_ext.solution.saved_types import SAVED_TYPES
from tests.problems import LQ_OPTIMUM, lq, lq_control, lq_state

# Written by the first release, from lq() on Radau(3, 3). Never regenerate it.
VERSION_1 = Path(__file__).parents[1] / "data" / "solution_v1.json"
FOUND_ON_DEMAND = {"_source": "_reading", "_accuracy": "_assessment", "_active": "_active_bounds"}


@pytest.fixture(scope="module")
def solution():
    return ox.solve(lq()[0], "partitioned-bfgs")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "solution.json"


def assert_same(a, b):
    if isinstance(a, partial) or hasattr(a, "__func__"):
        assert callable(b)
    elif sparse.issparse(a):
        assert a.format == b.format
        assert_same(a.toarray(), b.toarray())
    elif dataclasses.is_dataclass(a):
        assert isinstance(a, type(b))
        for field in dataclasses.fields(a):
            name = FOUND_ON_DEMAND.get(field.name, field.name)
            assert_same(getattr(a, name), getattr(b, name))
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        assert type(a) is type(b)
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(a, b, strict=isinstance(a, np.ndarray))


def bounded_rosenbrock():
    x = ca.SX.sym("x", 2)
    return {"x": x, "f": (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2, "ubx": 0.5}


def in_a_ball():
    ocp, _, u = lq()
    ocp.subject_to(ox.inside(u, ox.Ball(0.5)))
    return ocp


GENERAL = ("ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("plugin", "build"),
    [
        *((name, lambda: lq(lower=-0.5)[0]) for name in GENERAL),
        ("limited-integrator", bounded_rosenbrock),
        ("convex-active-set", in_a_ball),
        ("convex-active-set", lambda: models.build("semilinear_heat", cells=3, steps=4)),
        ("ipopt", lambda: models.build("goddard_phases")),
        ("isope", lambda: models.build("isope_example")),
    ],
)
def test_every_plugins_solution_comes_back_whole(plugin, build, file):
    solved = ox.solve(build(), plugin)
    solved.save(file)
    loaded = ox.load(file)
    assert_same(solved, loaded)
    if solved._figure is not None:
        assert len(loaded._figure().axes) == len(solved._figure().axes) > 0
    again = ox.solve(build(), plugin, start=loaded)
    assert again.objective == pytest.approx(solved.objective, rel=1e-5)


def test_a_loaded_solution_is_a_warm_start(file):
    first = ox.solve(lq(lower=-0.5)[0])
    first.save(file)
    assert ox.solve(lq(lower=-0.5)[0], start=ox.load(file)).iterations <= 3 < first.iterations


def test_a_version_1_file_still_opens():
    old = ox.load(VERSION_1)
    assert (old.success, old.plugin, old.hessian) == (True, "partitioned-bfgs", "BFGS blocks")
    assert old.objective == pytest.approx(LQ_OPTIMUM, abs=1e-6)
    assert old.history[-1].iteration == old.iterations > 0
    assert old["x"](0.4) == pytest.approx(lq_state(0.4), abs=1e-4)
    assert old["u"](0.4) == pytest.approx(lq_control(0.4), abs=1e-3)
    assert old.costate("x")(0.4) == pytest.approx(-2 * lq_control(0.4), abs=1e-3)
    assert ox.solve(lq()[0], start=old).objective == pytest.approx(LQ_OPTIMUM)


def test_a_version_2_file_still_opens():
    """It holds lq(lower=-0.5), refined from Radau(3, 2) to 1e-3. Never regenerate it."""
    old = ox.load(VERSION_1.with_name("solution_v2.json"))
    assert old.success
    assert old["u"](0.05) == pytest.approx(-0.5, abs=1e-5)
    assert 0 < old.mesh_error == old.rounds[-1].error < 1e-3
    assert sum(attempt.iterations for attempt in old.attempts) == old.iterations
    assert old.attempts[0].mesh == ox.Radau(3, 2)
    assert old.scale_factors["x"] > 0
    assert "u: lower bound at t = " in old.summary()
    assert "objective error" in old.summary()
    assert ox.solve(lq(lower=-0.5)[0], start=old).objective == pytest.approx(old.objective, 1e-3)


def test_a_version_1_file_has_a_summary_without_what_it_never_held():
    old = ox.load(VERSION_1)
    assert old.mesh_error is None
    assert "partitioned-bfgs" in old.summary()


@dataclasses.dataclass
class Foreign:
    gain: float


def test_any_plain_details_and_a_failed_solve(solution, file):
    details = {
        "numbers": [np.nan, -np.inf, 0.1, 2**70, np.float32(2), np.int64(3), True, None],
        "keys": {(1, 2): "θ", "$array": 0, 3: {4}},
        "arrays": (np.eye(2, dtype=bool), np.arange(6).reshape(2, 3).T, np.zeros((0, 3))),
        "sparse": sparse.csc_array(np.eye(2)),
        "stop": ox.Status.STALLED,
        "step": solution.history[0],
    }
    failed = dataclasses.replace(
        solution, status=ox.Status.INFEASIBLE, objective=np.nan, details=details
    )
    failed.save(file)
    assert_same(failed, ox.load(file))
    json.loads(file.read_text(), parse_constant=pytest.fail)


def test_details_that_are_not_data_do_not_cost_the_rest(solution, file):
    odd = dataclasses.replace(solution, details={"record": Foreign(2.0), "hook": lambda: 0})
    with pytest.warns(UserWarning, match="'hook' holds a function"):
        odd.save(file)
    loaded = ox.load(file)
    assert (list(loaded.details), loaded.record.gain) == (["record"], 2.0)


def write_with_checksum(file, content):
    file.write_text(json.dumps({**content, "sha256": saving.checksum(content)}))


def test_a_file_cannot_name_code_to_run(solution, file, tmp_path):
    solution.save(file)
    content, target = json.loads(file.read_text()), str(tmp_path / "made.png")
    content["details"] = {
        "figure": {"$drawing": ["os:mkdir", [target], {}]},
        "imported": {"$drawing": ["ocp_ext.solution.saving:write_atomically", [target, ""], {}]},
        "writing": {"$drawing": ["ocp_ext.solution.solution:Solution.plot", [0, target], {}]},
        "looks_like_drawing": {"$drawing": ["ocp_ext.cli.inputs:configured", ["ipopt", {}], {}]},
        "record": {"$record": ["pathlib:Path", {"name": target}]},
    }
    write_with_checksum(file, content)
    loaded = ox.load(file)
    assert loaded._figure is None
    assert loaded.imported is loaded.writing is loaded.looks_like_drawing is None
    assert vars(loaded.record) == {"name": target}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 3', "version 3.*Upgrade"),
        ('"format_version": 1', '"format_version": 2', "lacks 'sha256'"),
        ('"lower": {"$array"', '"lower": "text", "upper": {"$array"', "damaged .lower is 'text'"),
        ('"right_continuous": false', '"right_continuous": 0', "damaged .right_continuous is 0"),
        ('"history": ', '"history": {"$record": ["any", {}]}, "_": ', "damaged .history is"),
        ("ocp_ext solution", "other", "does not start as a saved solution"),
        ('"objective"', '"cost"', "damaged .it lacks 'objective'"),
        ('"iterations": ', '"iterations": "", "_": ', "damaged .iterations is ''"),
        ('"shape": [', '"shape": [1000000000000, ', "damaged"),
        ("<f8", "|O8", "damaged"),
        ('"lam_x": {"$array": 2}', '"lam_x": {"$array": 1}', "not vectors of one length"),
        ('"details": ', '"details": ' + "[" * 100_000, "damaged"),
    ],
    ids=lambda text: text[:20],
)
def test_other_files_are_refused(file, old, new, message):
    file.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ox.ModelError, match=message):
        ox.load(file)


def test_a_changed_byte_is_refused(file):
    ox.solve(lq()[0], mesh=ox.Radau(2, 2)).save(file)
    whole = file.read_bytes()
    content = json.loads(whole)
    refused = 0
    for position in np.random.default_rng(0).choice(len(whole), 300, replace=False):
        changed = bytearray(whole)
        changed[position] ^= 1
        file.write_bytes(changed)
        try:
            ox.load(file)
        except ox.ModelError:
            refused += 1
        else:
            assert json.loads(changed) == content  # a digit beyond a float's precision
    assert refused > 290


def test_a_file_survives_new_line_ends_and_indentation(solution, file):
    solution.save(file)
    file.write_text(json.dumps(json.loads(file.read_text()), indent=2), newline="\r\n")
    assert_same(solution, ox.load(file))


def test_every_tag_leads_to_its_class_or_function():
    tables = (SAVED_TYPES.enums, SAVED_TYPES.records, SAVED_TYPES.drawings)
    for table in tables:
        for tag, place in table.items():
            found = SAVED_TYPES.find(table, tag)
            assert f"{found.__module__}:{found.__qualname__}" == place
    assert set(SAVED_TYPES.aliases.values()) <= {tag for table in tables for tag in table}


def test_a_file_cut_off_anywhere_is_refused(file):
    whole = VERSION_1.read_bytes().rstrip()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        file.write_bytes(whole[:length])
        with pytest.raises(ox.ModelError, match=r"cut off|whole file"):
            ox.load(file)


def test_size_is_limited_both_ways(solution, file, monkeypatch):
    monkeypatch.setattr(saving, "MAX_BYTES", 1000)
    for attempt in (lambda: ox.load(VERSION_1), lambda: solution.save(file)):
        with pytest.raises(ox.ModelError, match="limited to"):
            attempt()
    with pytest.raises(ox.ModelError, match="no file"):
        ox.load(file)


@pytest.mark.parametrize("method", ["save", "to_csv"])
def test_a_failed_write_leaves_the_old_file(solution, file, monkeypatch, method):
    def disk_full(_):
        raise OSError("No space left on device")

    file.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        getattr(solution, method)(file)
    assert [path.read_text() for path in file.parent.iterdir()] == ["old"]


def test_csv_holds_the_trajectories_and_reads_back(solution, file):
    solution.to_csv(file, costates=True)
    table = ox.read_signals(file)
    assert np.array_equal(table["x"], [solution["x"].t, solution["x"].values])
    assert table["u"].values == pytest.approx(lq_control(table.times), abs=1e-4)
    assert table["costate of x"].values == pytest.approx(-2 * lq_control(table.times), abs=1e-4)
    solution.to_csv(file, [0.25, 0.75])
    assert ox.read_signals(file)["x"].values == pytest.approx(lq_state(np.array([0.25, 0.75])))
    with pytest.raises(ox.ModelError, match="times holds 2"):
        solution.to_csv(file, [0, 2])


def test_csv_names_stay_text(file):
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(2))
    names = ["=1+1", "-x", "1e5", 'θ, "in"', "time"]
    controls = [ocp.control(name) for name in names]
    x, gain = ocp.state("x", 2, initial=0), ocp.variable("gain", lower=2)
    ocp.dynamics(x, ca.vertcat(*controls[:2]))
    ocp.minimize(gain + ocp.integral(ca.sumsqr(ca.vertcat(*controls) - 1)))
    ox.solve(ocp).to_csv(file)
    with file.open(encoding="utf-8", newline="") as stream:
        header = next(csv.reader(stream))
    assert header == ["\ufefft", "x[0]", "x[1]", "'=1+1", "'-x", "'1e5", *names[3:], "gain"]
    table = ox.read_signals(file, time="t")
    assert list(table) == ["x[0]", "x[1]", *names, "gain"]
    assert table["gain"].values == pytest.approx(2)


def test_csv_of_a_problem_without_time(file):
    ox.solve(bounded_rosenbrock()).to_csv(file)
    rows = list(csv.DictReader(file.read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == pytest.approx([0.5, 0.25], abs=1e-6)
    assert float(rows[0]["multiplier"]) == pytest.approx(1, abs=1e-6)


# Each was saved by the first release as tests/data/NAME_v1.json. Never regenerate them.
SAVED = {
    "filter_sqp": (lambda: lq(lower=-0.5)[0], "filter-sqp"),
    "limited_integrator": (bounded_rosenbrock, "limited-integrator"),
    "convex_ocp": (in_a_ball, "convex-active-set"),
    "convex_pde": (lambda: models.build("semilinear_heat", cells=3, steps=4), "convex-active-set"),
    "isope": (lambda: models.build("isope_example"), "isope"),
}


def details_with_tags(version_1_file):
    text = version_1_file.read_text()
    for path, tag in SAVED_TYPES.aliases.items():
        text = text.replace(f'"{path}"', f'"{tag}"')
    assert "ocp_ext." not in text
    return json.loads(text)["details"]


@pytest.mark.parametrize("name", SAVED)
def test_each_plugins_details_of_version_1_open_whole(name, file):
    old = VERSION_1.with_name(f"{name}_v1.json")
    loaded = ox.load(old)
    loaded.save(file)
    assert json.loads(file.read_text())["details"] == details_with_tags(old)
    assert loaded.plot(file.with_suffix(".png")).axes
    build, plugin = SAVED[name]
    again = ox.solve(build(), plugin, start=loaded)
    assert again.objective == pytest.approx(loaded.objective, rel=1e-3)


@pytest.mark.parametrize("name", ["refined", "phases"])
def test_meshes_and_rounds_of_version_1_open_whole(name, file):
    old = VERSION_1.with_name(f"{name}_v1.json")
    loaded = ox.load(old)
    loaded.save(file)
    assert json.loads(file.read_text())["details"] == details_with_tags(old)
    if name == "refined":
        assert loaded.rounds[-1].error == loaded.mesh_error < 1e-5
    else:
        spline = ox.SingleShooting(2, integrator="rk4", controls=ox.BSpline(4))
        assert loaded.mesh["spline"] == spline
