"""Times are exact, and a jump in time belongs to one side of a breakpoint."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.nlp import transcribe

SCHEMES = {
    "radau": lambda n: ox.Radau(n),
    "held radau": lambda n: ox.Radau(n, controls="constant"),
    "gauss": lambda n: ox.Gauss(n, 2),
    "lobatto": lambda n: ox.Lobatto(n, 2),
    "rk4": lambda n: ox.MultipleShooting(n, steps=2),
    "euler": lambda n: ox.MultipleShooting(n, integrator="euler"),
    "implicit": lambda n: ox.MultipleShooting(n, integrator="radau", steps=1),
    "single": lambda n: ox.SingleShooting(n, steps=1),
}
on_every_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)


def compared_inside_a_function(ocp):
    t = ca.SX.sym("t")
    return ca.Function("tariff", [t], [ca.if_else(t <= 1, 1, 5)])(ocp.t)


PRICES = {
    "at least": lambda ocp: 1 + 4 * (ocp.t >= 1),
    "beyond": lambda ocp: 1 + 4 * (ocp.t > 1),
    "floor": lambda ocp: 1 + 4 * ca.floor(ocp.t),
    "function": compared_inside_a_function,
    "held": lambda ocp: ocp.signal("price", [0, 1], [1, 5], hold=True),
    "held to the end": lambda ocp: ocp.signal("price", [0, 1, 2], [1, 5, 99], hold=True),
    "of a signal": lambda ocp: 1 + 4 * (ocp.signal("ramp", [0, 2], [0, 4]) >= 2),
}


def battery(price, tf=2):
    """Buy one unit at 1 before t = 1, and sell it at 5 afterwards: the cost is −4."""
    ocp = ox.Ocp(tf=tf)
    charge = ocp.state("charge", initial=0, final=0)
    power = ocp.control("power", lower=-1, upper=1)
    ocp.dynamics(charge, power)
    tariff = price(ocp)
    ocp.minimize(ocp.integral(tariff * power))
    return ocp, tariff, power


def test_breakpoints_at_short_decimals_are_exact():
    for count in (7, 22, 25, 49, 50, 120):
        for t0, step in ((0, 1), (0, 0.1), (-3, 0.25), (1.7e9, 60)):
            wanted = [round(t0 + k * step, 6) for k in range(count + 1)]
            found = times_at(ox.Radau(count).breakpoints, (wanted[0], wanted[-1]))
            assert found.tolist() == wanted


@on_every_scheme
@pytest.mark.parametrize("price", ["at least", "held to the end"])
def test_a_price_does_not_leak_across_a_breakpoint(scheme, price):
    ocp, tariff, power = battery(PRICES[price])
    sol = ox.solve(ocp, mesh=scheme(2))
    assert sol.objective == pytest.approx(-4, abs=1e-6)
    assert sol.value(ocp.integral(tariff * power)) == pytest.approx(-4, abs=1e-6)
    assert sol.value(tariff)([0, 0.999, 1, 1.001, 2]) == pytest.approx([1, 1, 5, 5, 5])


@pytest.mark.parametrize("price", PRICES.values(), ids=PRICES)
def test_the_default_mesh_finds_every_kind_of_jump(price):
    ocp, _, _ = battery(price, tf=1.93)
    sol = ox.solve(ocp)
    assert 1.0 in sol["charge"].breakpoints
    assert sol.objective == pytest.approx(-4 * 0.93, abs=1e-6)


def test_the_default_mesh_follows_a_periodic_tariff_and_is_otherwise_left_alone():
    ocp, _, _ = battery(lambda ocp: 1 + (ca.fmod(ocp.t, 24) > 7), tf=60)
    edges = times_at(transcribe(ocp, None).meshes[0].breakpoints, (0, 60))
    assert {7, 24, 31, 48, 55} <= set(edges)
    assert np.diff(edges).max() <= 60 / 50 + 1e-12
    assert transcribe(battery(PRICES["held"])[0], None).meshes == [ox.Radau(50)]
    assert transcribe(ocp, ox.Radau(7)).meshes == [ox.Radau(7)]


@on_every_scheme
def test_values_that_jump_need_no_jump_in_the_model(scheme):
    ocp = ox.Ocp(tf=2)
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, ocp.variable("speed", lower=1, upper=1))
    sol = ox.solve(ocp, mesh=scheme(2))
    assert sol.value(ocp.integral(ocp.t >= 1)) == pytest.approx(1)
    assert sol.value(ocp.integral(ocp.t > 1)) == pytest.approx(1)
    assert sol.value(x * (ocp.t > 0.4))([0.39, 0.41, 1.5]) == pytest.approx([0, 0.41, 1.5])


def test_a_black_box_that_is_given_time_may_jump():
    box = ox.BlackBox(lambda z: [5.0 if z[0] >= 1 else 1.0], 1, 1)
    ocp, _, _ = battery(lambda ocp: box(ocp.t))
    assert ox.solve(ocp, mesh=ox.Radau(2)).objective == pytest.approx(-4, abs=1e-6)


def test_a_held_signal_on_a_free_horizon():
    ocp = ox.Ocp(tf=ox.Free(2.5, 2, 3), mesh=ox.Radau(4))
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, ocp.signal("flow", [0, 1, 2], [1, 5, 99], hold=True))
    ocp.subject_to(ocp.tf == 2)
    solver = ox.Solver(ocp, mesh=ox.Gauss(4))
    assert solver.solve()["x"](2) == pytest.approx(6)
    assert solver.solve(parameters={"flow": [2, 3, 99]})["x"](2) == pytest.approx(5)


@on_every_scheme
@pytest.mark.parametrize("kind", ["held", "strict", "inclusive"])
def test_a_bound_on_a_state_holds_on_both_sides_of_its_jumps(scheme, kind):
    ocp = ox.Ocp(tf=3)
    x = ocp.state("x", initial=0)
    u = ocp.control("u")
    ocp.dynamics(x, u)
    if kind == "held":
        least = ocp.signal("least", [0, 1, 2], [-9, 1, -9], hold=True)
    elif kind == "strict":
        least = ca.if_else(ca.logic_and(ocp.t > 1, ocp.t < 2), 1, -9)
    else:
        least = ca.if_else(ca.logic_and(ocp.t >= 1, ocp.t <= 2), 1, -9)
    ocp.subject_to(x >= least, "comfort")
    ocp.subject_to(ocp.at_end(x) == 0)
    ocp.minimize(ocp.integral(u**2))
    sol = ox.solve(ocp, mesh=scheme(6))
    # Up to 1 in the first second, stay, and down in the last.
    assert sol.objective == pytest.approx(2, abs=1e-5)
    assert np.isfinite(sol.multiplier("comfort").values).all()


def test_a_solution_with_jumps_restarts_from_itself():
    ocp, _, _ = battery(PRICES["held"])
    for mesh in (ox.Radau(4), ox.Lobatto(4)):
        first = ox.solve(ocp, mesh=mesh)
        assert first["power"](1.0) == pytest.approx(-1, abs=1e-5)
        assert ox.solve(ocp, mesh=mesh, start=first).iterations <= 2


@pytest.mark.parametrize("mesh", [None, ox.Gauss(12, 4), ox.MultipleShooting(12)])
@pytest.mark.parametrize("form", ["product", "choice", "affine", "parameter"])
def test_a_condition_when_time_equals_a_number_holds(mesh, form):
    ocp = ox.Ocp(tf=10)
    x = ocp.state("x")
    ocp.dynamics(x, -x / 4)
    when = ocp.parameter("when", 3)
    gaps = {
        "product": (ocp.t == 7) * (x - 2),
        "choice": ca.if_else(ocp.t == 7, x - 2, 0),
        "affine": (2 * ocp.t - 1 == 13) * (x - 2),
        "parameter": (ocp.t == when) * (x - 2),
    }
    ocp.subject_to(gaps[form] == 0)
    sol = ox.solve(ocp, mesh=mesh, parameters={"when": 7})
    assert sol["x"](7) == pytest.approx(2, abs=1e-7)
    assert sol["x"](0) == pytest.approx(2 * np.exp(7 / 4), rel=1e-5)


def test_a_parameter_can_move_a_condition_off_the_horizon():
    ocp = ox.Ocp(tf=10, mesh=ox.Radau(3))
    x = ocp.state("x")
    ocp.dynamics(x, 0)
    ocp.subject_to((ocp.t == ocp.parameter("when", 3)) * (x - 2) == 0)
    ocp.minimize(ocp.at_end(x) ** 2)
    assert ox.solve(ocp).objective == pytest.approx(4)
    assert ox.solve(ocp, parameters={"when": -1}).objective == pytest.approx(0, abs=1e-9)


def test_a_condition_at_a_free_final_time_or_at_regular_times():
    ocp = ox.Ocp(tf=ox.Free(3, 1, 5), mesh=ox.Gauss(5))
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, 1)
    ocp.subject_to((ocp.t == ocp.tf) * (x - 2) == 0)
    assert ox.solve(ocp).tf == pytest.approx(2)

    ocp = ox.Ocp(tf=7)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.subject_to((ca.fmod(ocp.t, 3) == 0) * (x - ocp.t) >= 0)
    ocp.minimize(ocp.integral(x**2 + u**2))
    assert (ox.solve(ocp)["x"]([3, 6]) >= np.array([3, 6]) - 1e-6).all()


@on_every_scheme
def test_a_test_of_a_held_mode_stays_in_its_own_interval(scheme):
    ocp = ox.Ocp(tf=3)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.subject_to(u <= 1 + 4 * (ocp.signal("mode", [0, 1, 2], [0, 0, 1], hold=True) == 1))
    ocp.maximize(ocp.at_end(x))
    assert ox.solve(ocp, mesh=scheme(3)).objective == pytest.approx(7, abs=1e-6)


def test_a_bound_that_is_tighter_at_one_time_holds_at_the_others_too():
    ocp = ox.Ocp(tf=2, mesh=ox.Radau(5, 1))
    x = ocp.state("x", initial=3)
    ocp.dynamics(x, ocp.control("u"))
    ocp.subject_to(x <= 3 - 2 * (ocp.t == 0.8))
    ocp.maximize(ocp.integral(x))
    assert ox.solve(ocp)["x"]([0.4, 0.8, 1.2]) == pytest.approx([3, 1, 3], abs=1e-6)


both_shootings = pytest.mark.parametrize("shooting", [ox.MultipleShooting, ox.SingleShooting])


@both_shootings
@pytest.mark.parametrize("plugin", ["ipopt", "filter-sqp"])
def test_a_step_model_has_no_move_at_the_final_time(shooting, plugin):
    ocp = ox.Ocp(tf=4, mesh=shooting(4))
    stock = ocp.state("stock", initial=1)
    use = ocp.control("use", lower=0, guess=0.1)
    ocp.step(stock, stock - use)
    ocp.subject_to(use <= stock)
    ocp.maximize(ocp.integral(ca.log(use)))
    assert ox.solve(ocp, plugin).objective == pytest.approx(4 * np.log(0.25), abs=1e-5)


@both_shootings
def test_the_states_entries_of_a_step_constraint_still_hold_at_the_end(shooting):
    ocp = ox.Ocp(tf=4, mesh=shooting(4))
    x, last = ocp.state("x", initial=0), ocp.state("last", initial=0)
    u = ocp.control("u")
    ocp.step([x, last], [x + u, u])
    ocp.subject_to([u - last >= 0.3, x <= 7])
    end = ocp.parameter("sign", 1) * ocp.at_end(x)
    ocp.minimize(end)
    assert ox.solve(ocp).objective == pytest.approx(0.3 + 0.6 + 0.9 + 1.2, abs=1e-5)
    assert ox.solve(ocp, parameters={"sign": -1}).objective == pytest.approx(-7, abs=1e-5)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_step_sees_the_very_time_of_its_start(mixed):
    ocp = ox.Ocp(tf=1, mesh=ox.MultipleShooting(10))
    doses = ocp.state("doses", 3, initial=0)
    level = ocp.signal("level", np.cumsum(np.full(11, 0.1)) - 0.1, np.arange(11), hold=True)
    ocp.step(doses, doses + ca.vertcat(ocp.t == 0.7, ocp.t > 0.3, level))
    if mixed:
        ocp.dynamics(ocp.state("late", initial=0), ocp.t > 0.3)
    sol = ox.solve(ocp)
    assert sol["doses"](1) == pytest.approx([1, 6, 45])
    assert sol.value(ocp.at_end(level)) == 10
    assert not mixed or sol["late"](1) == pytest.approx(0.7)


def test_a_gap_in_a_signal_is_refused_by_its_time():
    with pytest.raises(ox.ModelError, match=r"'price' has a gap at t = 12"):
        ox.Ocp(tf=20).signal("price", [0, 12, 20], [1, np.nan, 2])
