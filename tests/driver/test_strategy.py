"""The automatic strategy reaches the answer to the control problem, and says how."""

import logging

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests import published
from tests.problems import LQ_OPTIMUM, lq
from tests.scaling.test_from_dynamics import growing_from

pytestmark = pytest.mark.filterwarnings("error::ocp_ext.AccuracyWarning")
GENERAL = ["ipopt", "partitioned-bfgs", "partitioned-secant", "filter-sqp"]


def fastest_stop(guess, mesh=None):
    """Braking for 2 s stops at q = 3, and rest to rest over 3 takes 2√3."""
    ocp = ox.Ocp(tf=ox.Free(guess), mesh=mesh)
    q, v = ocp.state("q", initial=1, final=0), ocp.state("v", initial=2, final=0)
    ocp.dynamics([q, v], [v, ocp.control("u", lower=-1, upper=1)])
    ocp.minimize(ocp.tf)
    return ocp


def shortest_path(guess):
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(10))
    x, w = ocp.state("x", 2, initial=0, final=[3, 4]), ocp.control("w", 2, guess=guess)
    ocp.dynamics(x, w)
    ocp.minimize(ocp.integral(ca.norm_2(w)))
    return ocp


@pytest.mark.parametrize(
    ("problem", "guess"),
    [
        (published.two_link_arm, True),  # the direct start ends at a slower order of switches
        (published.planar_lander, False),
        (published.reorientation, False),
        (published.lotka_fishing, True),
        (published.tuberculosis, False),
        (published.hanging_chain, True),
        (published.mine_extraction, False),
        (published.jacobson, True),
        (published.dynamic_soaring, True),
    ],
)
def test_published_optima(problem, guess):
    optimum, tolerance = published.OPTIMA[problem]
    assert ox.solve(problem(guess)).objective == pytest.approx(optimum, rel=tolerance)


def test_chatter_is_cured_on_the_default_mesh_and_reported_on_a_chosen_one():
    optimum, tolerance = published.OPTIMA[published.park_ramirez]
    solver = ox.Solver(published.park_ramirez())
    cured = solver.solve()
    assert cured.objective == pytest.approx(optimum, rel=tolerance)
    assert cured.verify().objective == pytest.approx(optimum, rel=tolerance)
    assert cured.mesh.controls == "constant"
    again = solver.solve(start=cured)
    assert (again.mesh, len(again.attempts)) == (cured.mesh, 1)
    assert again.iterations <= 3
    with pytest.warns(ox.AccuracyWarning):
        assert ox.solve(published.park_ramirez(), mesh=ox.Radau(25)).mesh == ox.Radau(25)


def test_a_default_mesh_that_is_too_coarse_is_replaced():
    ocp = ox.Ocp(tf=2000)
    x, u = ocp.state("x", initial=1), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(x**2 + u**2))
    assert ox.solve(ocp).objective == pytest.approx(1, rel=1e-3)  # tanh 2000
    with pytest.warns(ox.AccuracyWarning):
        assert ox.solve(ocp, strategy="direct").mesh == ox.Radau(50, 3)


@pytest.mark.parametrize("plugin", GENERAL)
@pytest.mark.parametrize("mesh", [ox.Radau(20), ox.MultipleShooting(20)])
@pytest.mark.parametrize("guess", [0.02, 300])
def test_any_guess_for_the_final_time(plugin, mesh, guess):
    solution = ox.solve(fastest_stop(guess, mesh), plugin)
    assert solution.tf == pytest.approx(2 + 2 * 3**0.5, rel=2e-3)
    assert {attempt.plugin for attempt in solution.attempts} == {plugin}
    assert solution.mesh.count == 20


def test_a_final_time_that_is_guessed_short_in_phases_with_a_black_box():
    trip = ox.Phases()
    push = ox.BlackBox(lambda u: u, 1, 1, vectorized=True)
    for name, end, initial, final in [("a", 0.2, [1, 2], None), ("b", 0.4, None, 0)]:
        phase = trip.phase(name, tf=ox.Free(end), mesh=ox.Radau(5, 2))
        x = phase.state("x", 2, initial=initial, final=final)
        phase.dynamics(x, ca.vertcat(x[1], push(phase.control("u", lower=-1, upper=1))))
    trip.minimize(trip.tf)
    with pytest.warns(ox.AccuracyWarning):  # ten intervals cannot place the switch
        assert ox.solve(trip).tf == pytest.approx(2 + 2 * 3**0.5, rel=1e-2)


@pytest.mark.parametrize("guess", [1, None])
def test_a_shortest_path_whose_speed_is_not_unique(guess):
    assert ox.solve(shortest_path(guess)).objective == pytest.approx(5, abs=1e-5)


def test_the_direct_strategy_does_not_move_a_guess():
    with pytest.raises(ox.ModelError, match="starting point"):
        ox.solve(shortest_path(None), strategy="direct")


@pytest.mark.parametrize("plugin", GENERAL)
def test_the_barrier_does_not_decide_the_tail_of_a_discounted_horizon(plugin):
    """The value q k has 0.15 q = 0.1 + (q − 1)²/4, and i/k = 0.1 + (q − 1)/2."""
    ocp = ox.Ocp(tf=120)
    k, i = ocp.state("k", initial=1, lower=0), ocp.control("i")
    ocp.dynamics(k, i - 0.1 * k)
    ocp.maximize(ocp.integral(ca.exp(-0.15 * ocp.t) * (0.2 * k - i - k * (i / k - 0.1) ** 2)))
    solution = ox.solve(ocp, plugin)
    assert solution["i"](60) / solution["k"](60) == pytest.approx(-0.01926, abs=2e-3)


@pytest.mark.parametrize("plugin", GENERAL)
@pytest.mark.parametrize("mesh", [ox.Radau(5), ox.MultipleShooting(5)])
def test_an_objective_that_grows_only_slowly_is_still_unbounded(plugin, mesh):
    ocp = ox.Ocp(tf=10, mesh=mesh)
    wealth, spend = ocp.state("wealth", initial=10), ocp.control("spend", lower=0.01)
    ocp.dynamics(wealth, 0.5 * wealth - spend)
    ocp.maximize(ocp.integral(ca.exp(-0.33 * ocp.t) * ca.log(spend)))
    with pytest.warns(ox.ConvergenceWarning, match="without limit"):
        assert ox.solve(ocp, plugin).status is ox.Status.UNBOUNDED


def test_an_epidemic_from_one_in_a_million():
    ocp = ox.Ocp(tf=200)
    well, ill = ocp.state("well", initial=1 - 1e-6), ocp.state("ill", initial=1e-6)
    u = ocp.control("distancing", lower=0, upper=0.8)
    infections = 0.3 * (1 - u) * well * ill
    ocp.dynamics([well, ill], [-infections, infections - 0.1 * ill])
    ocp.subject_to(ill <= 0.1)
    ocp.minimize(ocp.integral(u**2))
    solution = ox.solve(ocp)
    assert solution.verify().violations["constraint 1"] < 1e-3
    assert solution["ill"].values.max() == pytest.approx(0.1, rel=1e-3)


def test_a_large_mesh_starts_from_a_coarse_one():
    solution = ox.solve(lq()[0], mesh=ox.Radau(400))
    assert solution.attempts[0].mesh.count < solution.attempts[-1].mesh.count == 400
    assert solution.objective == pytest.approx(LQ_OPTIMUM, abs=1e-8)


def test_a_limit_on_the_coarse_mesh_still_gives_a_result_on_the_users():
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(lq(lower=-0.5)[0], mesh=ox.Radau(400), time_limit=1e-9)
    assert (solution.status, solution.mesh.count) == (ox.Status.TIME_LIMIT, 400)


@pytest.mark.parametrize("limit", [5, 30, 60])
def test_max_iter_covers_all_attempts(limit):
    ocp, x, _ = lq(lower=-0.1)
    ocp.subject_to(ocp.at_end(x) <= 0.5)
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(ocp, mesh=ox.Radau(5), max_iter=limit)
    assert sum(attempt.iterations for attempt in solution.attempts) == solution.iterations == limit


def test_ctrl_c_in_a_later_attempt_reaches_the_caller():
    ocp = fastest_stop(0.5, ox.Radau(20))
    first = ox.solve(ocp).attempts[0]

    def interrupt(iterate):
        if iterate.iteration > first.iterations + 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ox.solve(ocp, progress=interrupt)


def test_the_strategy_is_deterministic():
    solver = ox.Solver(published.two_link_arm())
    first, second = solver.solve(), solver.solve()
    assert len(first.attempts) > 1
    assert np.array_equal(first.x, second.x)
    assert first.history[-1].objective == pytest.approx(first.objective)


def test_every_run_is_recorded_and_logged(caplog, tmp_path):
    with caplog.at_level(logging.INFO, "ocp_ext"):
        solution = ox.solve(growing_from(1e-24), strategy="direct")
    first, *later = solution.attempts
    assert (first.reason, first.plugin, first.mesh) == ("from the guess", "ipopt", ox.Radau(4))
    assert "larger scale factors" in later[0].reason
    assert later[-1].status is ox.Status.SUCCESS
    assert sum(attempt.iterations for attempt in solution.attempts) == solution.iterations
    assert all(attempt.reason in caplog.text for attempt in solution.attempts)
    solution.save(tmp_path / "solution.json")
    assert ox.load(tmp_path / "solution.json").attempts == solution.attempts


def test_the_scale_factors_can_be_read():
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(4))
    p, u = ocp.state("pressure", initial=2**17), ocp.control("flow", scale=2**10)
    ocp.dynamics(p, u)
    ocp.minimize(ocp.integral(p**2 + u**2))
    solution = ox.solve(ocp)
    factors = solution.scale_factors
    assert (factors["pressure"], factors["flow"]) == (2**17, 2**10)
    assert (factors.variables.shape, factors.constraints.shape) == (
        solution.x.shape,
        solution.g.shape,
    )


def test_an_unknown_strategy_is_refused():
    with pytest.raises(ox.ModelError, match="Did you mean 'direct'"):
        ox.solve(lq()[0], strategy="Direct")
