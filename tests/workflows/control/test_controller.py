import copy
import gc
import pickle
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import ocp_ext as ox
from ocp_ext.modeling.base import declarations_of
from tests.workflows.control.plants import MESHES, SAMPLE, pendulum

COLLOCATION = MESHES["collocation"]
# Plans are compared with ordinary solves on the same coarse meshes.
pytestmark = pytest.mark.filterwarnings("ignore::ocp_ext.AccuracyWarning")


@pytest.fixture(scope="module")
def built():
    return ox.Controller(pendulum(top_speed=1), SAMPLE, mesh=COLLOCATION)


@pytest.fixture
def controller(built):
    built.reset()
    return built


@pytest.mark.parametrize(
    "mesh", [*MESHES.values(), ox.Gauss([0, 0.05, 0.3, 0.6, 1], 2, controls="constant")], ids=str
)
def test_each_plan_is_that_of_an_ordinary_solve_at_the_plants_time(mesh):
    controller, random = ox.Controller(pendulum(), SAMPLE, mesh=mesh), np.random.default_rng(0)
    for step in range(4):
        given = {"x": random.normal(0, 0.3, 2), "target": random.normal(), "most": 1 + step}
        move, now = controller.step(given), step * SAMPLE
        truth = ox.solve(pendulum(now), "ipopt", mesh=mesh, parameters=given, tol=1e-10)
        assert (move.success, move.source, move.time) == (True, "sqp", pytest.approx(now))
        assert move["u"] == pytest.approx(truth["u"](now + np.array([0.02, 0.07])).mean(), abs=1e-5)
        assert move.plan.objective == pytest.approx(truth.objective, rel=1e-7)
        assert move.plan["x"](0.5) == pytest.approx(truth["x"](now + 0.5), abs=1e-5)
        assert move.plan.success and move.plan.optimality < 1e-7


def test_a_discrete_model_gets_the_riccati_gain_in_one_iteration():
    a, b = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0], [0.5]])
    ocp = ox.Ocp(tf=8)
    x, u = ocp.state("x", 2, initial=[1, 0]), ocp.control("u")
    ocp.step(x, a @ x + b @ u)
    ocp.minimize(ocp.integral(ca.sumsqr(x) + u**2))
    cost = np.zeros((2, 2))
    for _ in range(8):
        gain = np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)
        cost = np.eye(2) + a.T @ cost @ (a - b @ gain)
    controller = ox.Controller(ocp, 1, iterations=1)
    for state in np.random.default_rng(1).normal(size=(3, 2)):
        assert controller.step({"x": state})["u"] == pytest.approx(-gain[0] @ state, abs=1e-6)


@pytest.mark.parametrize("mesh", [*MESHES.values(), "step"], ids=str)
def test_a_rate_is_the_change_from_the_move_last_applied(mesh):
    """Against bounded least squares in the changes of a held input, for x' = u."""
    ocp = ox.Ocp(tf=1)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.step(x, x + ocp.dt * u) if mesh == "step" else ocp.dynamics(x, u)
    ocp.subject_to([ocp.rate(u) >= -3, ocp.rate(u) <= 3])
    ocp.minimize(50 * (ocp.at_end(x) - 1) ** 2 + ocp.integral(u**2 + 0.01 * ocp.rate(u) ** 2))
    controller = ox.Controller(ocp, SAMPLE, mesh=None if mesh == "step" else mesh)
    sums, root = np.tril(np.ones((10, 10))), np.sqrt(SAMPLE)
    matrix = np.vstack([50**0.5 * SAMPLE * sums.sum(0), root * sums, 0.1 / root * np.eye(10)])
    last, changes = -0.4, []
    for step, state in enumerate([0, 0.2, 0.9, 1.0, 0.9]):
        wanted = np.r_[50**0.5 * (1 - state - last), np.full(10, -root * last), np.zeros(10)]
        changes.append(lsq_linear(matrix, wanted, (-0.3, 0.3), method="bvls").x[0])
        move = controller.step({"x": state} if step else {"x": state, "u": last})
        assert move["u"] == pytest.approx(last + changes[-1], abs=1e-6)
        last = move["u"]
    assert min(np.abs(changes)) < 0.29 < max(np.abs(changes))


def test_a_held_price_is_read_in_the_plants_time_and_can_be_replaced():
    ocp = ox.Ocp(tf=3)
    price = ocp.signal("price", [0, 2, 4], [1, 5, 3], hold=True)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral((u - price) ** 2))
    controller = ox.Controller(ocp, 1)
    assert [controller.step()["u"] for _ in range(6)] == pytest.approx([1, 1, 5, 5, 3, 3])
    moves = [controller.step({"price": ([6, 7], [8, 9])}), controller.step()]
    moves += [controller.step({"price": -2}), controller.step({"price": [1, 2, 3]}, time=2)]
    assert [move["u"] for move in moves] == pytest.approx([8, 9, -2, 2])
    assert controller.time == 3
    assert moves[0].plan["x"](3) == pytest.approx(1 + 1 + 5 + 5 + 3 + 3 + 8 + 9 + 9)


@pytest.mark.parametrize("mesh", MESHES.values(), ids=str)
def test_jumps_in_time_and_in_a_bound_move_with_the_clock(mesh):
    def model(t0):
        ocp = ox.Ocp(t0=t0, tf=t0 + 1)
        floor = ocp.signal("floor", [0, 1001.1, 1001.4], [-1, 0.8, -1], hold=True)
        x, u = ocp.state("x", initial=0), ocp.control("u")
        ocp.dynamics(x, u + (ocp.t >= 1000.7))
        ocp.subject_to(x >= floor)
        ocp.minimize(ocp.integral(x**2 + u**2))
        return ocp

    controller = ox.Controller(model(0), mesh=mesh)
    for now in 1000 + SAMPLE * np.arange(4, 8):
        move, truth = controller.step({"x": 0.1}, time=now), model(now)
        truth = ox.solve(truth, mesh=mesh, parameters={"x": 0.1})
        assert (move.source, move["u"]) == ("sqp", pytest.approx(truth["u"](now), abs=1e-5))


def test_what_is_not_measured_is_predicted(controller):
    first = controller.step({"x": [0.1, 0.2], "target": 0.3})
    second = controller.step({"x": [0.15, None]})
    assert second.plan["x"](0) == pytest.approx([0.15, first.plan["x"](SAMPLE)[1]])
    assert controller.step().plan["x"](0) == pytest.approx(second.plan["x"](SAMPLE))


@pytest.mark.parametrize("by_constraint", [False, True])
def test_a_measurement_may_come_through_a_parameter(by_constraint):
    ocp = ox.Ocp(tf=1)
    start = ocp.parameter("start", 1)
    x, u = ocp.state("x", initial=None if by_constraint else start), ocp.control("u")
    if by_constraint:
        ocp.subject_to(ocp.at_start(x) == start)
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(u**2) + ocp.at_end(x) ** 2)
    controller = ox.Controller(ocp, 0.5)
    moves = [controller.step(given)["u"] for given in ({"start": 2}, {"start": -6}, {"x": 4})]
    assert moves == pytest.approx([-1, 3, -2])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x": [0.1, np.nan]}, "measurement of 'x' is NaN"),
        ({"x": np.array([np.inf, 0])}, "measurement of 'x'.*finite"),
        ({"x": [1, 2, 3]}, "3 entries"),
        ({"target": np.nan}, "'target' is NaN"),
        ({"wind": ([0, 1], [0, np.nan])}, "'wind' is NaN"),
        ({"targets": 1}, "Did you mean 'target'"),
        ({"most": -1}, "crossed bounds"),
    ],
)
def test_bad_input_is_refused_with_the_plan_intact(controller, given, words):
    controller.step({"x": [0.1, 0]})
    expected = controller.step({"x": [0.2, 0.1]})
    controller.reset()
    controller.step({"x": [0.1, 0]})
    with pytest.raises(ox.ModelError, match=words):
        controller.step({"target": 9, "wind": 4, **given})
    move = controller.step({"x": [0.2, 0.1]})
    assert (move["u"], move.time, move.iterations) == (expected["u"], SAMPLE, expected.iterations)


def test_a_state_just_outside_its_bound_is_steered_back(controller):
    move = controller.step({"x": [0, 1.02]})
    assert move.success and move.plan["x"].values[0, 1] == 1.02
    assert move.plan["x"].values[1:, 1].max() <= 1


def test_an_infeasible_step_follows_the_last_plan_and_recovers(controller):
    good = controller.step({"x": [0.3, 0]})
    for step in (1, 2):
        move = controller.step({"x": [0, 5.0]})
        assert (move.success, move.source, move.plan.success) == (False, "last plan", False)
        assert move["u"] == pytest.approx(good.plan["u"]((step + 0.5) * SAMPLE))
        assert move.status is ox.Status.INFEASIBLE and "last good plan" in move.message
    assert abs(controller.step({"x": [0, 5.0], "most": 1e-3})["u"]) <= 1e-3
    assert controller.step({"x": [0.3, 0], "most": 2}).source == "sqp"


def test_a_late_step_keeps_to_the_rate_from_the_move_applied():
    ocp = pendulum(top_speed=1, rate=2)
    controller = ox.Controller(ocp, SAMPLE, mesh=COLLOCATION, time_limit=1e-9)
    first = controller.step({"x": [0, 5.0], "u": -1.5})
    second = controller.step({"x": [0, 5.0]})
    assert (first.source, first.status) == ("last plan", ox.Status.TIME_LIMIT)
    assert np.abs(np.diff([-1.5, first["u"], second["u"]])).max() <= 2 * SAMPLE + 1e-7


def test_a_soft_bound_brakes_as_hard_as_it_can():
    controller = ox.Controller(pendulum(top_speed=1, penalty=1e4), SAMPLE, mesh=COLLOCATION)
    move = controller.step({"x": [0, 5.0], "target": 10})
    assert (move.success, move["u"]) == (True, pytest.approx(-2))


@pytest.mark.parametrize("penalty", [1e3, 1e6])
def test_a_penalty_costs_no_accuracy_while_its_constraint_is_met(controller, penalty):
    soft = ox.Controller(pendulum(top_speed=1, penalty=penalty), SAMPLE, mesh=COLLOCATION)
    for state in ([0.3, 0], [0.35, 0.3], [0.4, 0.2], [0.4, 0.2]):
        move = soft.step({"x": state})
        assert move.source == "sqp"
        assert move["u"] == pytest.approx(controller.step({"x": state})["u"], abs=1e-5)


def test_wild_measurements_and_set_points_give_moves_within_bounds():
    ocp = pendulum(top_speed=1)
    controller = ox.Controller(ocp, SAMPLE, mesh=MESHES["shooting"], time_limit=0.05)
    random = np.random.default_rng(2)
    for size in (1, 10, 1e3, 1e9, 1e200, 1):
        move = controller.step({"x": size * random.normal(size=2), "target": size})
        assert -2 <= move["u"] <= 2


def test_a_measurement_outside_the_models_domain_gives_the_last_plan():
    ocp = ox.Ocp(tf=1)
    level, inflow = ocp.state("level", initial=1), ocp.control("inflow", lower=0, upper=2)
    ocp.dynamics(level, inflow - ca.sqrt(level))
    ocp.minimize(ocp.integral((level - 1) ** 2))
    move = ox.Controller(ocp, mesh=MESHES["shooting"]).step({"level": -0.1})
    assert (move.source, move["inflow"]) == ("last plan", pytest.approx(1, abs=1e-4))


def test_the_ordinary_solvers_take_over(controller, monkeypatch):
    expected = controller.step({"x": [1, -1]})
    controller.reset()
    monkeypatch.setattr(controller._fast_path, "limit", 1)
    move = controller.step({"x": [1, -1]})
    assert (move.success, move.source) == (True, "ipopt")
    assert move["u"] == pytest.approx(expected["u"], abs=1e-5)


def test_the_real_time_iteration_says_what_it_is_and_nearly_matches(controller):
    single = ox.Controller(pendulum(top_speed=1), SAMPLE, mesh=COLLOCATION, iterations=1)
    move = single.step({"x": [1, -1]})
    assert (move.success, move.source, move.iterations) == (False, "sqp", 1)
    logs = [c.simulate(15, noise={"x": 0.01}) for c in (single, controller)]
    assert logs[0]["x"].values == pytest.approx(logs[1]["x"].values, abs=1e-3)


def test_black_boxes_and_named_plugins_take_the_ordinary_path(controller):
    boxed = ox.Controller(pendulum(box=ox.BlackBox(np.sin, 1, 1)), SAMPLE, mesh=COLLOCATION)
    named = ox.Controller(pendulum(), SAMPLE, mesh=COLLOCATION, plugin="filter-sqp")
    for state in ([0.1, 0], [0.2, 0.3]):
        expected, *moves = (c.step({"x": state}) for c in (controller, boxed, named))
        assert [move.source for move in moves] == ["partitioned-secant", "filter-sqp"]
        assert [move["u"] for move in moves] == pytest.approx([expected["u"]] * 2, abs=1e-4)
    assert boxed.simulate(2).success
    with pytest.raises(ox.ModelError, match="black box 'sin'"):
        boxed.to_function()


def test_raw_units_and_algebraic_variables_change_nothing():
    def moves(unit, mesh):
        ocp = ox.Ocp(tf=1)
        x, u = ocp.state("x", initial=2 * unit), ocp.control("u", lower=0, upper=3 / unit)
        z = ocp.algebraic("z", guess=1)
        ocp.dynamics(x, unit * (u * unit - z))
        ocp.subject_to(z**3 + z == x / unit)
        ocp.minimize(ocp.integral((x - 2.1 * unit) ** 2 + (0.3 * u * unit**2) ** 2))
        controller = ox.Controller(ocp, mesh=mesh)
        found = [controller.step({"x": state * unit}) for state in (1.7, 1.8)]
        assert [move.source for move in found] == ["sqp", "sqp"]
        return [move["u"] * unit for move in found]

    plain = moves(1, ox.Radau(4))
    assert moves(1e6, ox.Radau(4)) == pytest.approx(plain, abs=1e-5)
    assert moves(1, ox.SingleShooting(4, steps=1)) == pytest.approx(plain, abs=1e-3)


def test_the_model_is_not_changed_and_the_controller_can_be_copied():
    ocp = pendulum(rate=2)
    before = vars(declarations_of(ocp).snapshot())
    controller = ox.Controller(ocp, SAMPLE, mesh=COLLOCATION)
    controller.step({"x": [0.1, 0], "wind": 1})
    assert str(vars(declarations_of(ocp))) == str(before)
    twins = copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))
    expected = controller.step({"x": [0.2, 0]})["u"]
    assert [twin.step({"x": [0.2, 0]})["u"] for twin in twins] == pytest.approx([expected] * 2)


def test_memory_is_flat(controller):
    def used_after(steps):
        for _ in range(steps):
            controller.step({"x": np.array([0.5, 0.0])})
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        first, second = used_after(50), used_after(1000)
    finally:
        tracemalloc.stop()
    assert second - first < 16 * 1000  # less than the smallest object for each step


def test_what_cannot_be_controlled_is_refused():
    free = ox.Ocp(tf=ox.Free(1))
    for arguments, words in [
        ({"ocp": free, "sample": 0.1}, "tf is free"),
        ({"ocp": ox.Ocp(tf=1), "sample": 0.1}, "no control"),
        ({"ocp": {"x": 1}}, "takes an ox.Ocp"),
        ({"ocp": pendulum()}, "Give sample="),
        ({"ocp": pendulum(), "sample": 2}, "no longer than the horizon"),
        ({"ocp": pendulum(), "sample": 0.1, "iterations": 0}, "1 or more"),
    ]:
        with pytest.raises(ox.ModelError, match=words):
            ox.Controller(**arguments)
