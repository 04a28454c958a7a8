import importlib

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.models import climb_black_box, diesel, diesel_black_box, diesel_engine, shuttle

PLUGINS = ("ipopt", "partitioned-bfgs", "partitioned-secant")


@pytest.mark.parametrize("name", models.CLASSIC)
def test_the_classic_optima(name):
    module = importlib.import_module(f"ocp_ext.models.{name}")
    exact, bfgs, secant = (ox.solve(module.build(), plugin) for plugin in PLUGINS)
    assert exact.objective == pytest.approx(module.OPTIMUM, rel=5e-5)
    assert [bfgs.objective, secant.objective] == pytest.approx([exact.objective] * 2, rel=1e-6)
    assert secant.iterations <= 3 * exact.iterations


def test_the_shuttle_with_its_heating_limit():
    solution = ox.solve(shuttle.build(heating_limit=True))
    assert solution.objective == pytest.approx(shuttle.OPTIMUM_WITH_HEATING_LIMIT, abs=2e-3)
    assert solution.tf == pytest.approx(2198.67, abs=0.5)


def test_the_climb_from_scipys_tables():
    solution = ox.solve(climb_black_box.build())
    assert solution.objective == pytest.approx(climb_black_box.OPTIMUM, rel=5e-5)


def test_the_engine_rests_at_its_published_steady_state():
    state = np.array(diesel_engine.STEADY_STATE)
    out = diesel_engine.engine(state, [*diesel_engine.STEADY_INPUTS, 0], 1500, np, passes=30)
    assert np.abs(out.rates / state).max() < 3e-7
    assert out.torque == pytest.approx(800, abs=1e-4)


@pytest.mark.parametrize(("case", "variables"), [("a", 113), ("b", 1949)])
def test_the_diesel_with_both_emission_limits_binding(case, variables):
    ocp = diesel.build(case)
    exact, *others = (ox.solve(ocp, plugin) for plugin in PLUGINS)
    others.append(ox.solve(diesel_black_box.build(case)))
    assert len(exact.x) == variables
    assert [other.objective for other in others] == pytest.approx([exact.objective] * 3, rel=1e-6)
    for limit, value in (("nox_limit", diesel.NOX_LIMIT), ("soot_limit", diesel.SOOT_LIMIT)):
        eased = ox.solve(ocp, start=exact, parameters={limit: 1.02 * value})
        assert eased.objective < exact.objective * (1 - 1e-5)


def test_every_case_study_is_listed_and_a_misspelt_one_is_not():
    assert {*models.CLASSIC, "diesel"} <= models.catalogue().keys()
    assert isinstance(models.build("van-der-pol").t, ca.MX)
    with pytest.raises(ox.ModelError, match="Did you mean 'diesel'"):
        models.build("deisel")
