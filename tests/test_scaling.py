"""Models solve as written, whatever their units."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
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
