import re
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.workflows.control.names import c_identifiers, in_comment
from tests.workflows.control.compiled import COMPILE, compiled_step
from tests.workflows.control.plants import MESHES, SAMPLE, pendulum

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
AWKWARD = [
    *("double", "double_", "class", "NAN", "M_PI", "errno", "EOF", "I", "time", "memory", "status"),
    *("θ", "theta", "é", "温度", "flow rate", "flow-rate", "flow_rate", "2nd", "_Bool", "__x", "*"),
    *("a*/ int b; /*", 'q"\\', "x\n#error no", "%s??/", "$name", "l" * 80, "l" * 81, "casadi_real"),
]


@pytest.fixture(scope="module")
def controller():
    return ox.Controller(pendulum(top_speed=1, rate=8), SAMPLE, mesh=MESHES["collocation"])


@pytest.fixture(scope="module")
def run(controller):
    """Measurements, of which one is infeasible, with the controller's own moves."""
    states = np.random.default_rng(0).normal(0, 0.2, (12, 2))
    states[6] = 0, 9
    moves = [controller.step({"x": state}) for state in states]
    controller.reset()
    assert [move.source for move in moves] == 6 * ["sqp"] + ["last plan"] + 5 * ["sqp"]
    return list(zip(states, moves, strict=True))


def test_the_function_holds_no_python_and_gives_the_same_moves(controller, run):
    step, memory = ca.Function.deserialize(controller.to_function().serialize()), 0
    for state, move in run:
        found = step(time=move.time, x=state, memory=memory)
        memory = found["next_memory"]
        assert float(found["u"]) == pytest.approx(move["u"], abs=1e-9)
        assert found["status"] == (0 if move.success else 2)
    for bad in ({"x": [np.nan, 0]}, {}, {"x": 0, "target": np.inf}, {"x": 0, "most": -1}):
        refused = step(memory=memory, **bad)
        assert (refused["status"], refused["u"]) == (3, found["u"])
        assert np.array_equal(refused["next_memory"].full(), memory.full())


def test_the_function_takes_parameters_and_forecasts(controller):
    ahead, step = controller.forecast_times["wind"], controller.to_function()
    found = step(time=2, x=[0.4, 0], target=0.45, wind=0.1 * (2 + ahead))
    move = controller.step({"x": [0.4, 0], "target": 0.45, "wind": ([0, 10], [0, 1])}, time=2)
    controller.reset()
    assert float(found["u"]) == pytest.approx(move["u"], abs=1e-9)


@needs_compiler
def test_the_c_gives_the_same_moves_and_refuses_nan(controller, run, tmp_path):
    controller.export_c(tmp_path)
    subprocess.run([*COMPILE, "controller.c"], cwd=tmp_path, check=True)
    step = compiled_step(tmp_path, 1)
    for state, move in run:
        status, found = step(move.time, state)
        assert (status, found[0]) == (0 if move.success else 2, pytest.approx(move["u"], abs=1e-8))
        status, again = step(move.time, [np.nan, 0])
        assert (status, again[0]) == (3, found[0])


@needs_compiler
def test_any_name_gives_a_program_that_runs(tmp_path):
    ocp = ox.Ocp(tf=1)
    x, u = ocp.state("int", initial=0), ocp.control("return */", 2)
    total = sum(ocp.parameter(name, index) for index, name in enumerate(AWKWARD))
    both = ocp.signal("π /*", [0, 1], [[1, 2], [3, 4]], hold=True)
    table = ca.interpolant("table", "bspline", [[0, 1, 2, 3, 4]], [0, 1, 4, 9, 16])
    gains = ocp.parameter("K", [[1, 2], [3, 4]])
    ocp.dynamics(x, table(2 + ca.sin(u[1])))
    ocp.minimize(ocp.integral(ca.sumsqr(u - total - gains @ both)) + 1e-12 * ocp.at_end(x))
    controller = ox.Controller(ocp, 0.5)
    files = controller.export_c(tmp_path / "new" / "folder", name="odd")
    strict = ["cc", "-std=gnu99", "-trigraphs", "-Wall", "-Werror", "-Wno-unused"]
    subprocess.run([*strict, *files[1:], "-lm", "-o", tmp_path / "example"], check=True)
    printed = subprocess.run([tmp_path / "example"], capture_output=True, text=True, check=True)
    moves = np.array(re.findall(r"status 0, return_ = (\S+) (\S+)", printed.stdout), dtype=float)
    expected = sum(range(len(AWKWARD))) + np.array([[5, 11]] * 2 + [[11, 25]] * 3)
    assert moves == pytest.approx(expected)
    step = controller.to_function()
    assert {*AWKWARD, "time_", "memory_"} <= set(step.name_in()) and "status_" in step.name_out()


def test_identifiers_are_distinct_and_plain_names_are_kept():
    random, letters = np.random.default_rng(0), list("aA_1 */?\\θé")
    names = {"".join(random.choice(letters, random.integers(1, 5))) for _ in range(2000)}
    found = c_identifiers([*names, *AWKWARD, "T", "x_1"])
    assert len(set(found.values())) == len(found)
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name in found.values())
    assert all(found[name] == name for name in ("T", "x_1", "theta", "flow_rate", "double_"))
    assert not any(re.search(r"\*/|/\*|\?\?", in_comment(name)) for name in found)


def test_what_needs_a_library_is_refused_by_name_and_nothing_is_written(controller, tmp_path):
    implicit = ox.MultipleShooting(2, integrator="radau", steps=1)
    with pytest.raises(ox.ModelError, match=r"'newton'.*collocation"):
        ox.Controller(pendulum(), mesh=implicit).export_c(tmp_path / "out")
    with pytest.raises(ox.ModelError, match="cannot name C files"):
        controller.export_c(tmp_path / "out", name="../up")
    assert not list(tmp_path.iterdir())
