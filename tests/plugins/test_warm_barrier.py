import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.engines.barrier import BarrierMethod
from ocp_ext.models import bryson_denham, cart_pole, robot_arm
from ocp_ext.plugins.warm_barrier import WarmBarrier
from tests import published

FINE = ox.Radau(100)


def plugins(solution):
    return [attempt.plugin for attempt in solution.attempts]


@pytest.mark.parametrize(
    ("build", "optimum", "tolerance"),
    [(bryson_denham.build, 4.0, 1e-5), (published.mine_extraction, 10 / 3, 1e-8)],
)
def test_the_default_finishes_a_large_mesh_at_the_analytic_optimum(build, optimum, tolerance):
    solution = ox.solve(build(), mesh=FINE)
    assert solution.success
    assert plugins(solution)[:2] == ["ipopt", "warm-barrier"]
    assert plugins(solution)[-1] == "warm-barrier"
    assert solution.objective == pytest.approx(optimum, rel=tolerance)


@pytest.mark.parametrize("build", [cart_pole.build, robot_arm.build])
def test_it_agrees_with_ipopt_which_makes_every_attempt_when_named(build):
    ours, named = (ox.solve(build(), plugin, mesh=FINE) for plugin in ("auto", "ipopt"))
    assert plugins(ours)[-1] == "warm-barrier"
    assert set(plugins(named)) == {"ipopt"}
    assert ours.objective == pytest.approx(named.objective, rel=1e-6)
    assert np.array_equal(ours.x, ox.solve(build(), mesh=FINE).x)


def test_it_takes_a_black_box_with_a_learned_hessian():
    box = ox.BlackBox(cart_pole.rates, 5, 4, vectorized=True)
    solution = ox.solve(cart_pole.build(box), mesh=FINE)
    assert solution.success
    assert plugins(solution) == ["partitioned-secant", "warm-barrier"]
    exact = ox.solve(cart_pole.build(), "ipopt", mesh=FINE)
    assert solution.objective == pytest.approx(exact.objective, rel=1e-7)


def test_a_small_objective_beside_a_large_state_is_accurate():
    """The barrier terms of 300 active bounds must not swamp a cost of a millionth."""
    ocp = ox.Ocp(tf=1.0, mesh=FINE)
    temperature = ocp.state("temperature", initial=300.0)
    heat = ocp.control("heat", lower=0, upper=1)
    ocp.dynamics(temperature, heat)
    ocp.minimize((ocp.at_end(temperature) - 301.001) ** 2)
    solution = ox.solve(ocp)
    assert plugins(solution)[-1] == "warm-barrier"
    assert solution.objective == pytest.approx(1e-6, rel=1e-2)  # as IPOPT from the guess


def test_ipopt_takes_over_from_the_same_start(monkeypatch):
    monkeypatch.setattr(BarrierMethod, "advance", lambda *_: False)
    solution = ox.solve(cart_pole.build(), mesh=FINE)
    assert plugins(solution) == ["ipopt", "warm-barrier", "ipopt"]
    assert solution.attempts[1].status is ox.Status.STALLED
    assert np.array_equal(solution.x, ox.solve(cart_pole.build(), "ipopt", mesh=FINE).x)


def test_an_inaccurate_coarse_mesh_is_followed_by_one_between():
    solution = ox.solve(published.electric_car(), mesh=ox.Radau(400))
    assert [attempt.mesh.count for attempt in solution.attempts[:3]] == [25, 100, 400]
    assert solution.objective == pytest.approx(22763, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_with_every_kind_of_bound_match_ipopt(seed):
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 8)
    matrix, target = random.normal(size=(5, 8)), 3 * random.normal(size=8)
    nlp = {
        "x": x,
        "f": ca.sumsqr(x - target) + ca.sum1(ca.exp(x / 4)),
        "g": ca.vertcat(ca.DM(matrix) @ x, ca.sumsqr(x)),
    }
    bounds = {
        "lbx": [0.1, 0, -1, *5 * [-np.inf]],
        "ubx": [0.1, np.inf, 1, 0.5, *4 * [np.inf]],
        "lbg": [0, -1, -0.5, -np.inf, -np.inf, -np.inf],
        "ubg": [0, 1, np.inf, 0.5, np.inf, 9],
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    expected = ca.nlpsol("stock", "ipopt", nlp, options)(**bounds)
    solution = ox.solve({**nlp, **bounds}, WarmBarrier(), strategy="direct")
    assert solution.success
    assert plugins(solution) == ["warm-barrier"]
    assert solution.x == pytest.approx(expected["x"].full().ravel(), abs=1e-5)
    assert solution.lam_g == pytest.approx(expected["lam_g"].full().ravel(), abs=1e-5)


def test_a_tolerance_near_rounding_is_reached_or_soon_handed_over():
    solution = ox.solve(published.planar_lander(), mesh=FINE, tol=1e-11)
    assert solution.success
    assert max(a.iterations for a in solution.attempts if a.plugin == "warm-barrier") < 50


def test_its_results_read_like_those_of_the_plugin_that_it_stands_in_for():
    solution = ox.solve(cart_pole.build(), mesh=FINE)
    assert plugins(solution)[-1] == "warm-barrier"
    assert solution.plugin == "ipopt"
    assert solution.ipopt_status == "Solve_Succeeded"
    assert solution.hessian == "exact"
    assert ox.solve(cart_pole.build(), solution.plugin).success
