"""Models solve as written, whatever their units."""

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import ocp_ext as ox
from ocp_ext.plugins import Outcome, Plugin
from tests.problems import LQ_OPTIMUM

PLUGINS = ["ipopt", "partitioned-bfgs", "partitioned-secant", "filter-sqp"]


def pendulum(angle=1.0, spin=1.0, torque=1.0, time=1.0, cost=1.0, row=1.0):
    """A swing to a quarter turn, with each quantity counted in units that many times smaller."""
    ocp = ox.Ocp(tf=2 * time, mesh=ox.Radau(10))
    q = ocp.state("angle", initial=0, final=angle * np.pi / 2) / angle
    w = ocp.state("spin", initial=0) / spin
    u = ocp.control("torque") / torque
    work = ocp.state("work", initial=0)
    states = [s.symbol for s in ocp._declarations.of_kind("state")]
    ocp.dynamics(states, ca.vertcat(angle * w, spin * (u - ca.sin(q)), cost * u**2) / time)
    ocp.subject_to(row * (w + u) <= row * 2.0)
    ocp.minimize(ocp.at_end(work) + cost * ocp.at_end(w) ** 2)
    return ocp


@pytest.fixture(scope="module")
def plain():
    return ox.solve(pendulum(), "ipopt", tol=1e-10)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("seed", range(6))
def test_any_units_give_the_same_answer(plain, plugin, seed):
    names = ("angle", "spin", "torque", "time", "cost", "row")
    units = dict(zip(names, 10 ** np.random.default_rng(seed).uniform(-7, 7, 6), strict=True))
    solution = ox.solve(pendulum(**units), plugin)
    assert solution.objective / units["cost"] == pytest.approx(plain.objective, rel=1e-6)
    assert solution["torque"].values / units["torque"] == pytest.approx(
        plain["torque"].values, abs=2e-3
    )


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize(
    "control", [{"guess": 1e5}, {"guess": 1e-9}, {"lower": -1e8, "upper": 1e8}]
)
def test_a_misleading_guess_or_bound_does_not_loosen_the_tolerance(plugin, control):
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(10))
    x, u = ocp.state("x", initial=1), ocp.control("u", **{"upper": 1e6, **control})
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(x**2 + u**2))
    ocp.subject_to(x >= 0.1)
    assert ox.solve(ocp, plugin).objective == pytest.approx(LQ_OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_steep_start_does_not_loosen_the_tolerance(plugin):
    x = ca.MX.sym("x")
    assert ox.solve({"x": x, "f": ca.cosh(x - 1), "x0": 30}, plugin).x == pytest.approx(1, abs=1e-6)


def cold_reactor():
    """The quickest batch to 90 % conversion. At the guess the reaction is all but off."""
    ocp = ox.Ocp(tf=ox.Free(3000, 100, 2e4), mesh=ox.Radau(10))
    feed = ocp.state("feed", initial=1000, lower=0)
    product = ocp.state("product", initial=0, lower=0)
    temperature = ocp.state("temperature", initial=280, upper=450)
    heat = ocp.control("heat", lower=-1e4, upper=2e4)
    rate = 2e-3 * ca.exp(14000 * (1 / 420 - 1 / temperature)) * feed
    ocp.dynamics([feed, product, temperature], [-rate, rate, heat / 1e5])
    ocp.subject_to(ocp.at_end(product) >= 900)
    ocp.minimize(ocp.tf + 1e-9 * ocp.integral(heat**2))
    return ocp


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_reaction_that_is_off_at_the_guess(plugin):
    # At full heat, the integral of the rate constant must reach log 10.
    ramp = quad(lambda t: 2e-3 * np.exp(14000 * (1 / 420 - 1 / (280 + 0.2 * t))), 0, 850)[0]
    quickest = 850 + (np.log(10) - ramp) / (2e-3 * np.exp(14000 * (1 / 420 - 1 / 450)))
    assert ox.solve(cold_reactor(), plugin).tf == pytest.approx(quickest, rel=0.01)


def growing_from(seed):
    """The optimum has u = 1/2 throughout, and is 1/4 + seed."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(4))
    x, u = ocp.state("x", initial=seed), ocp.control("u", lower=0, upper=1)
    ocp.dynamics(x, u)
    ocp.maximize(ocp.at_end(x) - ocp.integral(u**2))
    return ocp


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("seed", [1e-5, 1e-9, 1e-14, 1e-24])
def test_a_state_may_grow_far_beyond_its_start(plugin, seed):
    solution = ox.solve(growing_from(seed), plugin, max_iter=150)
    assert solution.objective == pytest.approx(0.25 + seed, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"kappa_d": 1e-5}])
@pytest.mark.parametrize("drift", [0, 8])
def test_a_control_that_the_barrier_drives_off_does_not_spoil_the_answer(options, drift):
    ocp = ox.Ocp(tf=2.0, mesh=ox.Radau(10))
    x, u = ocp.state("x", initial=3), ocp.control("u", lower=-100)
    early = ocp.t <= 1.001  # after which nothing costs anything
    ocp.dynamics(x, u + (1 - early) * drift * x)
    ocp.minimize(ocp.integral(early * (x**2 + u**2)))
    solution = ox.solve(ocp, ox.Ipopt(options=options))
    assert solution.objective == pytest.approx(9 * LQ_OPTIMUM, abs=1e-5)


def test_a_limit_holds_across_changes_of_units():
    for limit in range(1, 12):
        with pytest.warns(ox.ConvergenceWarning):
            solution = ox.solve(growing_from(1e-14), max_iter=limit)
        assert (solution.status, solution.iterations) == (ox.Status.MAX_ITERATIONS, limit)


def test_an_excursion_does_not_loosen_the_tolerance():
    @dataclass(frozen=True)
    class Wandering(Plugin):
        """Flies off. Then it claims a point that is right only in the units of that flight."""

        name: ClassVar[str] = "wandering"

        def run(self, task):
            if not task.monitor.history:
                for step in (0, 1e7, 1e7, 1e7, 1e7):
                    task.monitor.report(task.evaluator, replace(task.start, x=task.start.x + step))
                return Outcome(task.start, task.monitor.limit)
            return Outcome(replace(task.start, x=0 * task.start.x), ox.Status.SUCCESS)

    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(4))
    x, u = ocp.state("x", guess=1e-9), ocp.control("u", guess=1e-9)
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral((x - 1e-10) ** 2 + u**2))
    with pytest.warns(ox.ConvergenceWarning):
        assert not ox.solve(ocp, Wandering()).success


def test_a_slope_that_is_only_rounding_gives_no_unit():
    """At the guess x moves by cos(π/2), and equal steps in the two turning controls cancel."""
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", 2, initial=[0, np.pi / 2], final=[0.1, None])
    u = ocp.control("u", 3, lower=0)
    ocp.dynamics(x, [u[0] * ca.cos(x[1]), u[1] - u[2]])
    ocp.minimize(ocp.integral(ca.sumsqr(u)))
    single, multiple = (
        ox.solve(ocp, mesh=kind(3, steps=1)) for kind in (ox.SingleShooting, ox.MultipleShooting)
    )
    assert single.objective == pytest.approx(multiple.objective, rel=1e-5)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("start", [1e-6, 1e-9, -1e-13])
def test_a_state_that_starts_near_zero_is_as_one_at_zero(plugin, start):
    def solve(second):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(5))
        x = ocp.state("x", 2, initial=[1, second])
        u = ocp.control("u", lower=-0.5, upper=0.7)
        ocp.dynamics(x, ca.vertcat(u, u - x[1]))
        ocp.subject_to(u**2 <= 2)
        ocp.minimize(ocp.integral(ca.sumsqr(x) + u**2))
        return ox.solve(ocp, plugin).objective

    assert solve(start) == pytest.approx(solve(0), abs=1e-5)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("guess", [None, 600])
@pytest.mark.parametrize("cost", [1, 1e-7])
def test_a_small_miss_of_a_large_set_point_is_found_accurately(plugin, guess, cost):
    def solve(level):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(20))
        x = ocp.state("x", initial=level + 1, guess=guess if level else None)
        u = ocp.control("u", lower=-0.5, upper=1)
        ocp.dynamics(x, u)
        ocp.minimize(cost * ocp.integral((x - level) ** 2 + u**2))
        return ox.solve(ocp, plugin).objective / cost

    assert solve(300) == pytest.approx(solve(0), abs=2e-6)


@pytest.mark.parametrize("plugin", [*PLUGINS, "convex-active-set"])
def test_a_controller_at_rest_copes_with_a_large_disturbance(plugin):
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(10))
    x, u = ocp.state("x", initial=1e-9), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.subject_to(ox.inside(u, ox.Box(-200, 200)))
    ocp.minimize(ocp.integral(x**2 + u**2))
    solver = ox.Solver(ocp, plugin, max_iter=50)
    disturbed = solver.solve(start=solver.solve(), parameters={"x": 100})
    assert disturbed.objective == pytest.approx(1e4 * LQ_OPTIMUM, rel=1e-7)


def test_a_small_state_with_a_large_rate_does_not_shrink_the_control():
    def solve(start):
        ocp = ox.Ocp(tf=2.0, mesh=ox.Radau(10))
        x, u = ocp.state("x", 2, initial=[start, 1]), ocp.control("u")
        ocp.dynamics(x, ca.vertcat(2 * x[1] + u, u - x[1]))
        ocp.subject_to(u**2 <= 2)
        ocp.minimize(ocp.integral(ca.sumsqr(x) + 0.01 * u**2))
        return ox.solve(ocp)

    assert solve(2e-3).iterations <= solve(0).iterations + 5


def random_regulator(seed, *, disguised):
    """A convex problem, and its cost's unit. The disguise is in units and offsets of any size."""
    rng = np.random.default_rng(seed)
    a, b, start, target = rng.normal(size=(3, 3)), *rng.normal(size=(3, 3))
    start *= rng.choice([0, 1e-9, 1, 1], 3)
    lower, upper = rng.choice([-np.inf, -0.5, 0]), rng.choice([0.7, 1e4, np.inf])
    *sizes, push, time, cost = 10 ** (rng.uniform(-3, 3, 6) * disguised)
    offsets = rng.choice([0, 0, 300], 3) * disguised
    ocp = ox.Ocp(tf=time, mesh=ox.Radau(8))
    state = ocp.state("x", 3, initial=(start + offsets) * sizes)
    x = state / sizes - offsets
    u = ocp.control("u", lower=lower * push, upper=upper * push) / push
    ocp.dynamics(state, (ca.DM(a) @ x + ca.DM(b) * u) * sizes / time)
    ocp.minimize(cost * ocp.integral(ca.sumsqr(x - target) + 0.1 * u**2) / time)
    return ocp, cost


@pytest.mark.parametrize("seed", range(30))
def test_no_disguise_changes_a_convex_optimum(seed):
    plain, _ = random_regulator(seed, disguised=False)
    ocp, cost = random_regulator(seed, disguised=True)
    assert ox.solve(ocp).objective / cost == pytest.approx(ox.solve(plain).objective, rel=2e-5)


def test_one_wild_step_changes_no_units():
    @dataclass(frozen=True)
    class Overshooting(Plugin):
        name: ClassVar[str] = "overshooting"

        def run(self, task):
            for step in (0, *(1e6 / 2 ** np.arange(12))):
                task.monitor.report(task.evaluator, replace(task.start, x=task.start.x + step))
                assert task.monitor.limit is None
            return ox.Ipopt().run(task)

    assert ox.solve(growing_from(1e-2), Overshooting()).objective == pytest.approx(0.26)
