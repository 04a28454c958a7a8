import pickle

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from tests.problems import lq, lq_state
from tests.transcription import cases
from tests.transcription.cases import UNEVEN, lq_costate, on_every_mesh, on_every_scheme

T = np.linspace(0, 1, 37)


@on_every_scheme
@pytest.mark.parametrize("intervals", [10, UNEVEN], ids=["even", "uneven"])
def test_costates_match_analytic_ones(scheme, intervals):
    costate = ox.solve(lq()[0], mesh=scheme(intervals)).costate("x")
    assert costate([0, 1]) == pytest.approx([2 * np.tanh(1), 0], abs=1e-7)
    assert costate(T) == pytest.approx(lq_costate(T), abs=5e-6)
    assert costate.values == pytest.approx(lq_costate(costate.t), abs=5e-6)
    nonlinear = ox.solve(cases.bilinear(), mesh=scheme(intervals, 5)).costate("y")
    assert nonlinear(2 * T) == pytest.approx(cases.bilinear_costate(2 * T), abs=1e-7)


@pytest.mark.parametrize("kind", [ox.MultipleShooting, ox.SingleShooting])
def test_costates_under_shooting(kind):
    sol = ox.solve(cases.bilinear(), mesh=kind(UNEVEN, controls=ox.BSpline(9), steps=8))
    costate = sol.costate("y")
    assert costate.values == pytest.approx(cases.bilinear_costate(costate.t), abs=2e-5)
    assert costate(2 * T) == pytest.approx(cases.bilinear_costate(2 * T), abs=5e-4)


@on_every_mesh
def test_the_hamiltonian_is_constant_on_an_autonomous_problem(mesh):
    assert ox.solve(lq()[0], mesh=mesh).hamiltonian(T) == pytest.approx(lq_state(1) ** 2, abs=3e-4)


@on_every_scheme
def test_the_hamiltonian_of_a_least_time_problem_is_minus_one(scheme):
    sol = ox.solve(models.build("brachistochrone"), mesh=scheme(UNEVEN, 5))
    assert sol.hamiltonian.values == pytest.approx(-1, abs=1e-5)


@on_every_mesh
def test_results_are_in_the_users_units(mesh):
    ocp = ox.Ocp(tf=1003.0, t0=3.0)
    x, u = ocp.state("x", initial=1e5), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.minimize(7 * ocp.integral((x / 1e5) ** 2 + (u / 100) ** 2))
    costate = ox.solve(ocp, mesh=mesh).costate("x")
    assert costate(3 + 1000 * T) * 1e5 / 7000 == pytest.approx(lq_costate(T), abs=5e-4)


@on_every_mesh
def test_end_costates_follow_transversality(mesh):
    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.subject_to(ocp.at_end(x) >= 3, "reach")
    ocp.minimize(ocp.at_start(x) ** 2 + ocp.integral(u**2))
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.costate("x")(T) == pytest.approx(-3, abs=1e-6)
    assert float(sol.multiplier("reach")) == pytest.approx(-3, abs=1e-6)


@on_every_scheme
def test_path_multipliers_are_per_unit_of_time(scheme):
    """With u = −t − 1 forced, stationarity gives the multiplier as −2u."""
    ocp = ox.Ocp(tf=3.0)
    x, u, w = ocp.state("x", initial=0), ocp.control("u"), ocp.control("w", lower=2)
    ocp.dynamics(x, u)
    ocp.subject_to(u + ocp.t <= -1, "limit")
    ocp.minimize(ocp.integral(u**2 + (1 + ocp.t) * w))
    sol = ox.solve(ocp, mesh=scheme(UNEVEN))
    assert sol.multiplier("limit")(3 * T) == pytest.approx(2 * (3 * T + 1), abs=1e-5)
    assert sol.multiplier("w")(3 * T) == pytest.approx(-(3 * T + 1), abs=1e-5)


@on_every_scheme
@pytest.mark.parametrize("as_bound", [True, False])
def test_a_state_constraint_enters_the_costate_equation(scheme, as_bound):
    """x stays at 1, so λ = 0, and the multiplier balances the running cost's slope."""
    ocp = ox.Ocp(tf=2.0)
    x, u = ocp.state("x", upper=1 if as_bound else None), ocp.control("u")
    ocp.dynamics(x, u)
    if not as_bound:
        ocp.subject_to(x <= 1, "x")
    ocp.minimize(ocp.integral(u**2 - (1 + ocp.t) * x))
    sol = ox.solve(ocp, mesh=scheme(UNEVEN, 2), tol=1e-12)
    assert sol.costate("x")(2 * T) == pytest.approx(0, abs=1e-4)
    assert sol.multiplier("x")(2 * T) == pytest.approx(1 + 2 * T, abs=1e-2)


def test_the_costate_jumps_where_a_state_constraint_is_met():
    sol = ox.solve(models.build("bryson_denham"), mesh=ox.Radau(12), tol=1e-11)
    assert sol.costate("x")([0, 0.2, 0.8, 1]) == pytest.approx([18, 18, -18, -18], abs=1e-3)
    assert sol.costate("v")([0, 0.5, 1]) == pytest.approx([6, 0, 6], abs=1e-3)


def test_reading_trajectories_does_not_call_a_black_box():
    calls = []
    box = ox.BlackBox(lambda z: calls.append(z) or z[1:], 2, 1)
    sol = ox.solve(lq(box)[0])
    count = len(calls)
    assert sol["u"](0) == pytest.approx(-np.tanh(1), abs=1e-5)
    assert len(calls) == count
    assert pickle.loads(pickle.dumps(sol)).costate("x")(T) == pytest.approx(lq_costate(T), abs=1e-5)
