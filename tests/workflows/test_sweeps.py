import _thread
import csv
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.models.studies import diesel_tradeoff
from tests.problems import LQ_OPTIMUM, lq

STARTS = np.array([1.0, 2.0, 3.0, 4.0])  # of LQ's state; the optimum grows with its square


def with_action(act):
    """LQ, whose black box calls `act` with the parameter "k"."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(5))
    x, u, k = ocp.state("x", initial=1), ocp.control("u"), ocp.parameter("k", 0)
    box = ox.BlackBox(lambda z: (act(z[1, 0]), z[:1])[1], 2, 1, vectorized=True)
    ocp.dynamics(x, box(u, k))
    ocp.minimize(ocp.integral(x**2 + u**2))
    return ocp


def two_valleys(sense="minimize"):
    """x stays near -1 or near 1. The guess leads to the worse of them, which costs about 0.2."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(4))
    x, u = ocp.state("x", lower=-2, upper=2, guess=1), ocp.control("u")
    ocp.dynamics(x, u)
    cost = ocp.integral((x**2 - 1) ** 2 + 0.2 * x + u**2)
    getattr(ocp, sense)(cost if sense == "minimize" else -cost)
    return ocp


def test_two_workers_build_once_each_and_agree_with_one(tmp_path):
    def build():
        with (tmp_path / "builds").open("a") as log:
            log.write(f"{os.getpid()}\n")
        return lq()[0]

    two = ox.sweep(build, {"x": STARTS}, "partitioned-bfgs", starts=2, workers=2)
    builders = (tmp_path / "builds").read_text().split()
    assert len(builders) == len(set(builders) - {str(os.getpid())}) == 2
    assert two.objectives == pytest.approx(np.repeat(LQ_OPTIMUM * STARTS**2, 2))
    one = ox.sweep(build, {"x": STARTS}, "partitioned-bfgs", starts=2, workers=0)
    assert all(np.array_equal(a.x, b.x) for a, b in zip(one, two, strict=True))


def test_results_survive_an_exception_and_a_dead_worker():
    def act(k):
        if k == 1:
            raise ZeroDivisionError("the user's own")
        if k == 2:
            os._exit(7)

    with pytest.warns(ox.ConvergenceWarning, match="2 of 4 cases failed"):
        results = ox.sweep(with_action(act), {"k": range(4)}, workers=1)
    assert results.objectives == pytest.approx(
        [LQ_OPTIMUM, np.nan, np.nan, LQ_OPTIMUM], nan_ok=True
    )
    assert results[1].message == "ZeroDivisionError: the user's own"
    assert "in act" in results[1].traceback
    assert results[2].message.startswith("A worker died with EXIT(7)")


def test_an_interrupt_keeps_what_is_finished_and_stops_the_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def interrupt(index, solution):
        if index == 1:
            _thread.interrupt_main()

    problem = with_action(lambda k: time.sleep(600 * (k == 2)))
    pid = {"pid": lambda _: os.getpid()}
    with pytest.raises(KeyboardInterrupt) as caught:
        ox.sweep(problem, {"k": range(4)}, workers=1, outputs=pid, progress=interrupt)
    results, [folder] = caught.value.results, tmp_path.glob("ocp-ext-sweep-*")
    assert caught.type is KeyboardInterrupt
    assert str(folder) in caught.value.__notes__[-1]
    assert ox.load(folder / "run1.json").objective == pytest.approx(LQ_OPTIMUM)
    assert [solution.success for solution in results] == [True, True, False, False]
    assert not pytest.importorskip("psutil").pid_exists(results.outputs["pid"][0])


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import ocp_ext as ox, ocp_ext.models\n"
        "print(len(ox.sweep(ox.models.build('van_der_pol'), workers=1).objectives))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("1\n", "")


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        distributed.LocalCluster(n_workers=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        pid = {"pid": lambda _: os.getpid()}
        results = ox.sweep(with_action(abs), {"x": STARTS}, executor=client, outputs=pid)
        assert set(results.outputs["pid"]) == set(client.run(os.getpid).values())
    assert results.objectives == pytest.approx(LQ_OPTIMUM * STARTS**2)


def test_any_executor_is_used_and_left_open():
    with ThreadPoolExecutor(2) as threads:
        for _ in range(2):
            results = ox.sweep(lq()[0], {"x": STARTS}, executor=threads)
            assert results.objectives == pytest.approx(LQ_OPTIMUM * STARTS**2)
    with pytest.warns(ox.ConvergenceWarning, match="shutdown"):
        ox.sweep(lq()[0], executor=threads)


@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
def test_multistart_finds_the_better_valley(sense, sign):
    results = ox.sweep(two_valleys(sense), starts=6, workers=0)
    cost = np.polynomial.Polynomial([1, 0.2, -2, 0, 1])
    low, _, high = np.sort(cost.deriv().roots())
    assert sign * results[0].objective == pytest.approx(cost(high))
    assert sign * results.best.objective == pytest.approx(cost(low))
    assert results.best_of_each_case() == [results.best]


def test_starts_as_guesses_solutions_and_vectors():
    left = ox.sweep(two_valleys(), starts=[{"x": -1}], workers=0)[0]
    starts = [None, left, {"x": lambda t: -1 - t / 2}, left.x]
    results = ox.sweep(two_valleys(), starts=starts, workers=0)
    assert [round(each["x"](0.5)) for each in results] == [1, -1, -1, -1]


def test_a_guess_reaches_every_phase():
    with pytest.warns(ox.ConvergenceWarning):
        results = ox.sweep(
            models.build("goddard_phases"), starts=[{"height": 777}], workers=0, max_iter=0
        )
    for phase in ("singular", "coast"):
        assert results[0][f"{phase}.height"].values == pytest.approx(777)


def test_multistart_on_a_plain_program():
    x = ca.SX.sym("x")
    problem = {"x": x, "f": (x**2 - 1) ** 2 + 0.2 * x, "x0": 1, "lbx": -2, "ubx": 2}
    assert ox.sweep(problem, starts=6, workers=0).best.x[0] < -1
    assert ox.sweep(problem, starts=[[-1]], workers=0).best.x[0] < -1


def test_opti_with_its_own_symbols():
    opti = ca.Opti()
    x = opti.variable()
    floor = opti.parameter()
    opti.minimize(x**2)
    opti.subject_to(x >= floor)
    with ThreadPoolExecutor(1) as thread:
        for key in (floor, "floor"):
            results = ox.sweep(opti, {key: [1, 2]}, outputs={"y": 3 * x}, executor=thread)
            assert results.outputs["y"] == pytest.approx([3, 6])


def test_a_pyomo_model_is_left_as_it_was():
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x, model.tilt = pyo.Var(bounds=(-2, 2), initialize=1), pyo.Param(default=0, mutable=True)
    model.cost = pyo.Objective(expr=(model.x**2 - 1) ** 2 + model.tilt * model.x)
    keywords = {"starts": [{"x": -1}, None], "outputs": {"side": model.x}}
    with ThreadPoolExecutor(1) as thread:
        for where in ({"workers": 0}, {"executor": thread}):
            results = ox.sweep(model, {"tilt": [0.2, -0.2]}, **keywords, **where)
            assert list(map(round, results.outputs["side"])) == [-1, 1, -1, 1]
            assert results.best_of_each_case() == [results[0], results[3]]
    assert model.x.value == 1


@pytest.mark.parametrize("name", ["van_der_pol_pyomo", "goddard_phases", "isope_example"])
def test_other_kinds_of_problem(name):
    with ThreadPoolExecutor(1) as thread:
        starts = None if name == "isope_example" else 2
        results = ox.sweep(models.build(name), starts=starts, executor=thread)
    assert results.objectives == pytest.approx(ox.solve(models.build(name)).objective)
    assert "success" in str(results)


def test_the_table_of_a_grid_with_outputs(tmp_path, capsys):
    ocp, x, _ = lq()
    ocp.parameter("status", [0, 0])
    outputs = {"end": ocp.at_end(x), "broken": lambda solution: 1 / 0}
    grid = {"x": [1, 2], "status": [[1, 2], [3, 4]]}
    with ThreadPoolExecutor(1) as thread:
        results = ox.sweep(ocp, grid, outputs=outputs, executor=thread, progress=True)
    assert "sweep 4/4" in capsys.readouterr().out
    assert results.cases[1] == {"x": 1, "status": [3, 4]}
    results.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [float(row["end"]) for row in rows] == pytest.approx(np.repeat([1, 2], 2) / np.cosh(1))
    assert (rows[1]["parameter status[0]"], rows[1]["status"]) == ("3.0", "success")
    assert "'broken' failed: ZeroDivisionError" in rows[0]["message"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cases": {"y": [1, 2]}}, "no parameter or signal 'y'"),
        ({"cases": {"x": 1}}, r"cases\['x'\] is 1, but must be a list"),
        ({"cases": "ipopt"}, "plugin comes after the cases"),
        ({"cases": []}, "cases is empty"),
        ({"cases": [1, 2]}, "not a dictionary"),
        ({"cases": dict.fromkeys("abcd", range(1000))}, "up to 1,000,000 runs"),
        ({"starts": 0}, "starts=0"),
        ({"starts": [{"v": 1}]}, "no quantity to guess 'v'"),
        ({"starts": [[1, 2]]}, "start has 2 numbers"),
        ({"plugin": "ipopd"}, "Did you mean 'ipopt'"),
        ({"tolerance": 1}, "no keyword 'tolerance'"),
        ({"workers": -1}, "workers=-1"),
        ({"executor": 3}, "not both"),
        ({"executor": 3, "workers": None}, "neither an Executor"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.sweep(lq()[0], **{"workers": 0, **keywords})


def test_a_tighter_nox_limit_costs_fuel(tmp_path):
    table = diesel_tradeoff.run(tmp_path, case="a", limits=(3.5, 4, 6), workers=0)
    fuel = [float(line.split("|")[3]) for line in table.splitlines()[2:]]
    assert fuel[0] > fuel[1] > fuel[2]
    assert (tmp_path / "diesel_tradeoff.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_goes_to_pandas_and_notebooks():
    pytest.importorskip("pandas")
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(2))
    ocp.minimize(ocp.integral(ocp.control("u") ** 2) + ocp.parameter("<i>", 0))
    results = ox.sweep(ocp, {"<i>": [1, 2]}, workers=0)
    frame = results.to_pandas()
    assert frame.loc[1, ["<i>", "objective"]].tolist() == pytest.approx([2, 2])
    assert ">&lt;i&gt;</th>" in results._repr_html_()
