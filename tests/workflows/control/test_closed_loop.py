import csv

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import reactor_mpc
from ocp_ext.workflows.control import ClosedLoop


def lag(gain=1.0, upper=None):
    ocp = ox.Ocp(tf=1)
    load = ocp.signal("load", [0, 0.6], [0, 1], hold=True)
    x, u = ocp.state("x", initial=1, upper=upper), ocp.control("u", lower=-3, upper=3)
    ocp.dynamics(x, ocp.parameter("gain", gain) * u - x + load)
    ocp.output("power", x * u)
    ocp.minimize(ocp.integral(x**2 + 0.1 * u**2))
    return ocp


@pytest.fixture(scope="module")
def controller():
    return ox.Controller(lag(upper=2), 0.25)


@pytest.mark.parametrize(
    ("options", "gain"),
    [({}, 1), ({"plant": lag(0.5)}, 0.5), ({"parameters": {"gain": 2}}, 2)],
)
def test_the_plant_follows_the_exact_solution_under_held_moves(controller, options, gain):
    log = controller.simulate(5, noise={"x": 0.05}, **options)
    x, u, decay = log["x"].values, log["u"].values, np.exp(-0.25)
    load = 1 - np.exp(-np.clip(log.t[1:] - 0.6, 0, 0.25))
    assert x[1:] == pytest.approx(decay * x[:-1] + (1 - decay) * gain * u + load, abs=1e-8)
    assert log.success and log["load"].values == pytest.approx([0, 0, 0, 1, 1])
    assert log["power"].values == pytest.approx(x[:-1] * u)
    assert controller.time == 0


def test_a_function_is_a_plant_and_noise_reaches_only_the_controller(controller):
    def plant(time, states, move):
        return {"x": states["x"] + time}

    logs = [
        controller.simulate(3, plant, initial={"x": 0}, noise={"x": 0.1}, seed=seed)
        for seed in (1, 1, 2)
    ]
    assert logs[2]["x"].values == pytest.approx([0, 0, 0.25, 0.75])
    assert list(logs[0]["u"].values) == list(logs[1]["u"].values) != list(logs[2]["u"].values)


def test_failures_are_logged_plotted_saved_and_warned_of_once(controller, tmp_path):
    with pytest.warns(ox.ConvergenceWarning, match="1 of 3 moves.*t = 0.25") as warned:
        log = controller.simulate(3, lambda time, *_: 50 if time == 0 else 0)
    assert (len(warned), log.sources) == (1, ("sqp", "last plan", "sqp"))
    assert len(log.plot(tmp_path / "log.png").axes) == 4
    log.to_csv(tmp_path / "log.csv")
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert [float(row["x"]) for row in rows] == [1, 50, 0, 0]
    assert (rows[1]["source"], float(rows[1]["u"])) == ("last plan", log["u"](0.3))
    log.save(tmp_path / "log.json")
    again = ClosedLoop.load(tmp_path / "log.json")
    assert (again.sources, again["u"](0.3), again.success) == (log.sources, log["u"](0.3), False)
    with pytest.raises(ox.ModelError, match="damaged"):
        ClosedLoop.load(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"plant": lambda *_: {"x": np.nan}}, "after t = 0 of 'x' is NaN"),
        ({"plant": lambda *_: {}}, "no value for the state 'x'"),
        ({"plant": 3}, "must be an ox.Ocp"),
        ({"noise": {"y": 1}}, "no state 'y'"),
        ({"steps": 0}, "1 or more"),
    ],
)
def test_mistakes_are_named(controller, options, words):
    with pytest.raises(ox.ModelError, match=words):
        controller.simulate(**options)


def test_the_reactor_follows_its_set_points_within_its_rate(capfd):
    log = reactor_mpc.simulate()
    assert (set(log.sources), *capfd.readouterr()) == ({"sqp"}, "", "")
    assert log["x"]([1.4, 2.4, 4.0])[:, 1] == pytest.approx([350, 350, 345], abs=0.5)
    largest = np.abs(np.diff(log["coolant"].values)).max()
    assert largest == pytest.approx(reactor_mpc.MAX_COOLANT_RATE * reactor_mpc.SAMPLE)
