"""Ask and tell, the saved state, and what survives a failure."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import isope_example as example
from ocp_ext.models import williams_otto
from tests.setpoint_plants import RoughPlant

VERSION_1 = Path(__file__).with_name("session-version-1.json")


@pytest.fixture(scope="module")
def undisturbed():
    return ox.solve(example.build()).runs.setpoints


def advance(session, count=100):
    while count and not session.done:
        session.tell(session.problem.plant(session.ask()))
        count -= 1
    return session


def test_ask_and_tell_makes_the_same_runs_as_solve(undisturbed):
    session = advance(ox.IsopeSession(example.build()))
    assert np.array_equal(session.runs.setpoints, undisturbed)
    assert session.solution().success and len(session.solution().history) == len(undisturbed)
    for _ in range(10):
        session.tell(example.plant(session.ask()))
    assert session.runs.setpoints[-1] == pytest.approx(example.PLANT_OPTIMUM, abs=1e-3)


@pytest.mark.parametrize("options", [ox.Isope(), ox.Isope(rho=300.0)])
def test_reopening_the_file_at_every_step_changes_no_bit(tmp_path, options):
    def build():
        return williams_otto.build(True, noise=1e-3, estimate_rates=True, move_limit=[0.3, 3])

    steady = advance(ox.IsopeSession(build(), options), 9)
    problem, file = build(), tmp_path / "state.json"
    ox.IsopeSession(problem, options, file=file)
    for _ in range(9):
        setpoints = ox.IsopeSession.load(file, problem).ask()
        ox.IsopeSession.load(file, problem).tell(problem.plant(setpoints))
    reopened = ox.IsopeSession.load(file, problem)
    assert np.array_equal(reopened.runs.setpoints, steady.runs.setpoints)
    assert reopened.solution().optimality == steady.solution().optimality


def test_repeats_are_remembered_in_the_file(tmp_path):
    plant, file = RoughPlant(1, 1, "cusp"), tmp_path / "state.json"
    steady = advance(ox.IsopeSession(plant.problem))
    while not ox.IsopeSession(plant.problem, file=file).done:
        setpoints = ox.IsopeSession.load(file, plant.problem).ask()
        ox.IsopeSession.load(file, plant.problem).tell(plant.problem.plant(setpoints))
    saved = json.loads(file.read_text())
    assert [run["setpoints"] for run in saved["runs"]] == steady.runs.setpoints.tolist()
    [(repeat, earlier)] = saved["repeats"]
    assert saved["runs"][repeat] == saved["runs"][earlier]


def test_a_new_process_takes_the_same_next_steps(tmp_path, undisturbed):
    advance(ox.IsopeSession(example.build()), 4).save(tmp_path / "state.json")
    program = (
        "import ocp_ext as ox; from ocp_ext.models.isope_example import build;"
        "print(ox.solve(build(), ox.Isope(file='state.json')).runs.setpoints.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert json.loads(printed) == undisturbed.tolist()


def test_a_file_of_version_1_opens_and_runs_to_the_optimum(tmp_path):
    saved = json.loads(VERSION_1.read_text())
    file = shutil.copy(VERSION_1, tmp_path)
    session = ox.IsopeSession.load(file, williams_otto.build(True, estimate_rates=True))
    assert saved["format_version"] == 1 and len(session.runs) == 4
    assert session.runs.outputs.tolist() == [run["outputs"] for run in saved["runs"]]
    assert session.ask().tolist() == saved["pending"]
    assert advance(session).solution().objective == pytest.approx(-75.81995, abs=0.01)


@pytest.mark.parametrize(
    "reading",
    [
        np.nan,
        [np.inf],
        None,
        [1.0, 2.0],
        [],
        "2.5",
        1j,
        True,
        {"z": 1.0},
        np.ma.masked,
        [[1], [2, 3]],
    ],
)
def test_a_bad_measurement_is_refused_and_can_be_given_again(tmp_path, reading, undisturbed):
    file = tmp_path / "state.json"
    session = advance(ox.IsopeSession(example.build(), file=file), 1)
    setpoints, before = session.ask(), file.read_text()
    with pytest.raises(ox.ModelError, match="measurement"):
        session.tell(reading)
    assert file.read_text() == before and np.array_equal(session.ask(), setpoints)
    session.tell({"y": example.plant(setpoints)})
    assert np.array_equal(session.ask(), undisturbed[2])


def test_a_campaign_is_no_success_before_it_is_done():
    session = ox.IsopeSession(example.build(), tol=1e-3)
    while not advance(session, 1).done:
        assert not session.solution().success


def test_a_measurement_cannot_be_told_twice():
    session = advance(ox.IsopeSession(example.build()), 1)
    with pytest.raises(ox.ModelError, match="Call ask"):
        session.tell(2.0)


@pytest.mark.parametrize("options", [ox.Isope(), ox.Isope(rho=1.0), ox.Isope(variant="classic")])
def test_old_records_and_rounded_set_points_are_used(options):
    session = ox.IsopeSession(example.build(), options, tol=1e-3)
    # Repeated, in a line, and out of bounds.
    for old in ([0.5, 0.5], [0.5, 0.5], [2.1, 2.1], [0.6, 0.6], [0.7, 0.7]):
        session.tell(example.plant(old), at=old)
    assert not session.done
    while not session.done and len(session.runs) < 40:
        applied = session.ask().round(4)
        session.tell(example.plant(applied), at=applied)
    assert session.solution().success
    assert session.solution().x == pytest.approx(example.PLANT_OPTIMUM, abs=5e-3)


@pytest.mark.parametrize("fault", [OSError("valve stuck"), KeyboardInterrupt(), None])
def test_no_measurement_is_lost_when_the_plant_fails(fault, undisturbed):
    problem, calls = example.build(), []

    def plant(setpoints):
        calls.append(setpoints)
        if len(calls) == 5 and fault is not None:
            raise fault
        return np.nan if len(calls) == 5 else example.plant(setpoints)

    problem.plant = plant
    with pytest.raises(ox.ModelError if fault is None else type(fault)) as caught:
        ox.solve(problem)
    assert fault is None or caught.value is fault
    assert np.array_equal([run.setpoints for run in problem.measurements], undisturbed[:4])
    assert np.array_equal(ox.solve(problem).runs.setpoints, undisturbed)
    assert len(calls) == len(undisturbed) + 1
    assert ox.solve(problem).evaluations["plant"] == len(undisturbed)


def test_start_continues_an_unfinished_campaign_but_measures_afresh_after_a_finished_one(
    undisturbed,
):
    problem = example.build()
    with pytest.warns(ox.ConvergenceWarning, match="iteration limit"):
        cut = ox.solve(problem, max_iter=4)
    assert len(problem.measurements) == 4 and cut.objective == cut.runs.costs.min()
    finished = ox.solve(problem, start=cut)
    assert np.array_equal([run.setpoints for run in problem.measurements], undisturbed)
    problem.plant = lambda c: 1.2 * c[0] + 0.2 * c[1]
    again = ox.solve(problem, start=finished)
    assert np.array_equal(again.runs.setpoints[0], finished.x)
    assert again.x == pytest.approx([1.1, 0.6], abs=1e-3)


def test_a_measurement_that_could_not_be_saved_can_be_given_again(tmp_path):
    folder = tmp_path / "share"
    with pytest.raises(FileNotFoundError):
        ox.IsopeSession(example.build(), file=folder / "state.json")
    folder.mkdir()
    session = ox.IsopeSession(example.build(), file=folder / "state.json")
    output = example.plant(session.ask())
    folder.rename(tmp_path / "away")
    with pytest.raises(FileNotFoundError):
        session.tell(output)
    (tmp_path / "away").rename(folder)
    session.tell(output)
    assert len(ox.IsopeSession.load(folder / "state.json", example.build()).runs) == 1


def test_a_stale_session_cannot_overwrite_newer_measurements(tmp_path):
    file = tmp_path / "state.json"
    stale = ox.IsopeSession(example.build(), file=file)
    advance(ox.IsopeSession(example.build(), file=file), 2)
    with pytest.raises(ox.ModelError, match="has changed"):
        stale.ask()
    with pytest.raises(ox.ModelError, match="would lose"):
        ox.IsopeSession(example.build()).save(file)
    assert len(ox.IsopeSession.load(file, example.build()).runs) == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "not a saved ISOPE session"),
        (lambda text: "[]", "not a saved ISOPE session"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
        (lambda text: text.replace('"radius"', '"r"'), "lacks the entry 'radius'"),
        (lambda text: text.replace('"pending": [', '"pending": [1, '), "damaged: pending"),
        (lambda text: text.replace('"tol"', '"repeats": [[9, 1]], "tol"'), "damaged: its repeats"),
        (lambda text: text.replace('"upper": [7', '"upper": [8'), "another problem.*upper"),
        (lambda text: text.replace('"cost": -', '"cost": '), "another problem.*run 1"),
    ],
)
def test_a_wrong_file_is_explained_and_left_alone(tmp_path, spoil, message):
    file, text = tmp_path / "state.json", spoil(VERSION_1.read_text())
    file.write_text(text)
    with pytest.raises(ox.ModelError, match=message):
        ox.IsopeSession(williams_otto.build(True, estimate_rates=True), file=file)
    assert file.read_text() == text


def test_a_file_is_not_resumed_with_other_options_or_invented(tmp_path):
    ox.IsopeSession(example.build(), ox.Isope(rho=1), file=tmp_path / "state.json")
    with pytest.raises(ox.ModelError, match="started with rho=1"):
        ox.IsopeSession(example.build(), ox.Isope(), file=tmp_path / "state.json")
    with pytest.raises(ox.ModelError, match="no file"):
        ox.IsopeSession.load(tmp_path / "stat.json", example.build())
    (tmp_path / "state.json").write_text("")
    with pytest.raises(ox.ModelError, match="is empty"):
        ox.IsopeSession.load(tmp_path / "state.json", example.build())
