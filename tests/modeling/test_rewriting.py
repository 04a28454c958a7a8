"""Rates, soft constraints, kinks, peaks, periodic states and outputs, against known optima."""

import pickle
from itertools import cycle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

MESHES = [
    ox.Radau(20),
    ox.Gauss(20),
    ox.Lobatto(20, 2),
    ox.Radau(20, controls="constant"),
    ox.MultipleShooting(20),
    ox.MultipleShooting(20, controls="linear"),
    ox.SingleShooting(20),
]
every_mesh = pytest.mark.parametrize("mesh", MESHES, ids=repr)
three_meshes = pytest.mark.parametrize("mesh", MESHES[::3], ids=repr)
pytestmark = pytest.mark.filterwarnings("ignore::ocp_ext.errors.AccuracyWarning")


def integrator(tf=2.0, bound=None, **state):
    ocp = ox.Ocp(tf=tf)
    x = ocp.state("x", **state)
    u = ocp.control("u", lower=bound and -bound, upper=bound)
    ocp.dynamics(x, u)
    return ocp, x, u


def solved(problem, *plugin, **options):
    solution = ox.solve(problem, *plugin, **options)
    assert solution.success, solution.message
    return solution


@every_mesh
def test_a_rate_limit_makes_a_ramp_from_the_first_value(mesh):
    ocp, x, u = integrator(bound=1, initial=0)
    ocp.subject_to(ca.fabs(ocp.rate(u)) <= 1, "ramp")
    ocp.maximize(ocp.at_end(x))
    solution = solved(ocp, mesh=mesh, parameters={"u": 0})
    assert solution.objective == pytest.approx(1.5, abs=1e-5)
    assert solution["u"](0.5) == pytest.approx(0.5, abs=1e-5)
    assert solution.value(ocp.rate(u))(0.55) == pytest.approx(1, abs=1e-4)
    assert list(solution) == ["x", "u"]
    assert solution["u"].kind == "control"
    assert solved(ocp, mesh=mesh).objective == pytest.approx(2, abs=1e-5)


def test_a_cost_on_the_second_derivative_gives_the_least_jerk():
    ocp, _, u = integrator(tf=1, initial=0, final=1)
    ocp.subject_to([end(e) == 0 for end in (ocp.at_start, ocp.at_end) for e in (u, ocp.rate(u))])
    ocp.minimize(ocp.integral(ocp.rate(ocp.rate(u)) ** 2))
    assert solved(ocp).objective == pytest.approx(720, rel=1e-6)


def test_the_rate_of_an_expression_follows_the_chain_rule_even_before_the_dynamics():
    ocp = ox.Ocp(tf=1)
    x, u = ocp.state("x", initial=1), ocp.control("u")
    growth = ocp.rate(x**2 - ocp.t)
    ocp.subject_to(growth <= 2)
    ocp.dynamics(x, u)
    ocp.maximize(ocp.at_end(x))
    solution = solved(ocp)
    assert solution.objective == pytest.approx(2, abs=1e-6)
    assert solution.value(growth)(0.5) == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("scheme", [ox.MultipleShooting, ox.SingleShooting])
@pytest.mark.parametrize("edges", [[0, 0.25, 0.5, 0.75, 1], [0, 0.1, 0.3, 0.7, 1]])
def test_the_rate_of_a_move_counts_from_the_move_before(scheme, edges):
    ocp = ox.Ocp(tf=2, mesh=scheme(edges))
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.step(x, x + ocp.dt * u)
    ocp.subject_to(ocp.rate(u) <= 1)
    ocp.output("speed", ocp.rate(x))
    ocp.maximize(ocp.at_end(x))
    solution = solved(ocp, parameters={"u": 3})
    moves = 3 + 2 * np.array(edges[1:])
    assert solution["u"].values == pytest.approx(moves, abs=1e-6)
    assert solution["speed"].values[:4] == pytest.approx(moves, abs=1e-6)
    assert list(solution) == ["x", "u", "speed"]


def test_a_rate_that_only_a_result_is_asked_for_leaves_the_control_free_to_jump():
    ocp, x, u = integrator(initial=1)
    ocp.minimize(ocp.integral(x**2 + u**2))
    before = solved(ocp)
    with pytest.raises(ox.ModelError, match="the rate of u"):
        before.value(ocp.integral(ocp.rate(u)))
    assert len(solved(ocp).x) == len(before.x)


@pytest.mark.parametrize(("mesh", "sense"), list(zip(MESHES, cycle([1, -1]))), ids=repr)
def test_a_penalty_is_exact_when_high_and_traded_off_when_low(mesh, sense):
    ocp, _, u = integrator(initial=0)
    price = ocp.parameter("price", 10)
    ocp.subject_to(ca.vertcat(u == 1), "rule", penalty=price)
    (ocp.minimize if sense > 0 else ocp.maximize)(sense * ocp.integral(u**2))
    hard = solved(ocp, mesh=mesh)
    assert sense * hard.objective == pytest.approx(2, abs=1e-5)
    assert hard.multiplier("rule")(1.0) == pytest.approx(-2, abs=1e-3)
    soft = solved(ocp, mesh=mesh, parameters={"price": 1})  # u = 1/2 costs 1/4 + 1/2
    assert sense * soft.objective == pytest.approx(1.5, abs=1e-5)
    assert list(soft) == ["x", "u"]


@every_mesh
def test_a_soft_state_constraint_recovers_from_a_start_outside_it(mesh):
    ocp, x, _ = integrator(bound=1, initial=2)
    ocp.subject_to([x >= 0, x <= 1], "level", penalty=100)
    ocp.maximize(ocp.integral(x))
    solution = solved(ocp, mesh=mesh)
    assert solution["x"]([0.5, 1.5]) == pytest.approx([1.5, 1], abs=1e-4)
    assert solution.objective == pytest.approx(2.5 - 50, rel=0.11)


def test_a_soft_boundary_constraint_pays_once():
    ocp, x, u = integrator(tf=1, initial=0)
    ocp.subject_to(ocp.at_end(x) == 1, "target", penalty=1)
    ocp.minimize(ocp.integral(u**2))
    solution = solved(ocp)
    assert solution.objective == pytest.approx(0.75, abs=1e-6)
    assert float(solution.multiplier("target")) == pytest.approx(-1, abs=1e-6)


def test_a_soft_constraint_reaches_the_final_state_of_a_step_model():
    ocp = ox.Ocp(tf=3, mesh=ox.MultipleShooting(3))
    x = ocp.state("x", initial=0)
    ocp.step(x, x + ocp.control("u", upper=5))
    ocp.subject_to(x <= 1, penalty=10)
    ocp.maximize(ocp.at_end(x))
    assert solved(ocp).objective == pytest.approx(1, abs=1e-6)


def test_a_set_can_be_soft():
    ocp = ox.Ocp(tf=1)
    x, u = ocp.state("x", 2, initial=0), ocp.control("u", 2)
    ocp.dynamics(x, u)
    ocp.subject_to(ox.inside(u, ox.Ball(1.0)), penalty=100)
    ocp.maximize(ocp.at_end(x[0] + x[1]))
    assert solved(ocp).objective == pytest.approx(2**0.5, abs=1e-5)


def least_fuel(cost, scale=1.0):
    ocp = ox.Ocp(tf=4)
    x = ocp.state("x", 2, initial=[scale, 0], final=0)
    u = ocp.control("u", lower=-scale, upper=scale)
    ocp.dynamics(x, ca.vertcat(x[1], u))
    ocp.minimize(cost(ocp, u))
    return ocp


FUEL = 4 - 12**0.5  # burn for a, coast, burn for a, with a (4 - a) = 1
_v = ca.SX.sym("v")
COSTS = {
    "fabs": lambda ocp, u: ocp.integral(ca.fabs(u)),
    "fmax": lambda ocp, u: ocp.integral(ca.fmax(u, -u)),
    "fmin": lambda ocp, u: -ocp.integral(ca.fmin(u, 0) + ca.fmin(0, -u)),
    "norm_1": lambda ocp, u: ocp.integral(ca.norm_1(ca.vertcat(u, -3 * u))) / 4,
    "norm_inf": lambda ocp, u: ocp.integral(ca.norm_inf(ca.vertcat(u, u / 2))),
    "mmax": lambda ocp, u: ocp.integral(ca.mmax(ca.vertcat(u, -u, u / 2))),
    "nested": lambda ocp, u: ocp.integral(ca.fmax(ca.fabs(u) / 2, 2 * ca.fmax(u, 0) - u)),
    "vector": lambda ocp, u: ca.sum1(ocp.integral(ca.fmax(ca.vertcat(u, -u), 0))),
    "parameter": lambda ocp, u: ocp.parameter("w", 0.5) * ocp.integral(2 * ca.fabs(u)),
    "signal": lambda ocp, u: ocp.integral(ocp.signal("w", [0, 4], [1, 1]) * ca.fabs(u)),
    "variable": lambda ocp, u: ocp.variable("w", lower=1, upper=2) * ocp.integral(ca.fabs(u)),
    "function": lambda ocp, u: ocp.integral(ca.Function("f", [_v], [ca.fabs(_v)])(u)),
    "outside": lambda ocp, u: ca.fmax(ocp.integral(ca.fabs(u)), 0.1),
}


@pytest.mark.parametrize("cost", COSTS)
def test_least_fuel_however_it_is_written(cost):
    solution = solved(least_fuel(COSTS[cost]), mesh=ox.Radau(30), strategy="direct")
    assert solution.objective == pytest.approx(FUEL, abs=1e-3)
    assert set(solution) <= {"x", "u", "w"}


@pytest.mark.parametrize(
    "mesh", [*MESHES, ox.SingleShooting(40, controls=ox.BSpline(41, 1))], ids=repr
)
def test_least_fuel_on_every_mesh_reports_the_stated_objective(mesh):
    ocp = least_fuel(COSTS["fabs"])
    solution = solved(ocp, mesh=mesh)
    assert solution.objective == pytest.approx(FUEL, rel=0.02)
    assert solution.objective == pytest.approx(solution.value(ocp.integral(ca.fabs(ocp["u"]))))


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_least_fuel_in_any_unit(scale):
    solution = solved(least_fuel(COSTS["fabs"], scale), mesh=ox.Radau(30))
    assert solution.objective / scale == pytest.approx(FUEL, abs=1e-3)


@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "filter-sqp"])
def test_least_fuel_with_other_plugins(plugin):
    solution = solved(least_fuel(COSTS["fabs"]), plugin, mesh=ox.MultipleShooting(20))
    assert solution.objective == pytest.approx(FUEL, rel=0.02)


@every_mesh
def test_the_integral_of_an_absolute_error(mesh):
    ocp, x, _ = integrator(bound=1, initial=1)
    ocp.minimize(ocp.integral(ca.fabs(x)))
    solution = solved(ocp, mesh=mesh)
    # Linear controls cannot jump at t = 1, and the slack sees x only at the breakpoints.
    error = 0.02 if mesh.controls == "linear" else 1e-3
    assert solution.objective == pytest.approx(0.5, abs=error)
    assert list(solution) == ["x", "u"]


@pytest.mark.parametrize("rising", [ca.exp, lambda a: 1 + a + a**2])
def test_a_kink_inside_a_rising_function(rising):
    ocp, x, u = integrator(initial=0)  # moving costs at least 1 for each unit, and gains only 1/2
    ocp.minimize(ocp.integral(rising(ca.fabs(u))) - ocp.at_end(x) / 2)
    assert solved(ocp, strategy="direct").objective == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("mesh", [ox.Radau(12), ox.MultipleShooting(12), ox.SingleShooting(12)])
def test_slacks_are_scaled_like_what_they_bound(mesh):
    def plan(size):
        ocp, x, u = integrator(6, size, lower=0, upper=2 * size, periodic=True)
        grid = u + size * ocp.signal("load", range(6), [1, 2, 0, -1, 2, 1], hold=True)
        ocp.subject_to(x >= size / 2, penalty=0.1)
        ocp.minimize(ocp.integral(ca.fmax(grid, 0) + ca.fabs(x - size) / 10) + ocp.peak(grid))
        return solved(ocp, mesh=mesh, strategy="direct")

    small, large = plan(1), plan(1e6)
    assert large.objective == pytest.approx(1e6 * small.objective, rel=1e-6)
    assert len(large.attempts) == 1


def test_integrals_and_signals_are_opaque_to_casadi():
    ocp, x, _ = integrator(initial=1)
    k = ocp.variable("k", lower=3, upper=3)
    ocp.subject_to(ocp["u"] == 0)
    assert ca.jacobian(ocp.integral(k * x), k).nnz() == 0
    assert ca.jacobian(ocp.signal("s", [0, 2], [0, 1]), ocp.t).nnz() == 0
    assert solved(ocp).value(ocp.integral(ca.jacobian(k * x, k))) == pytest.approx(2)


def test_a_kink_at_the_end():
    ocp, x, u = integrator(tf=1, initial=1)
    ocp.minimize(ocp.integral(u**2) + ocp.at_end(3 * ca.fabs(x)))
    assert solved(ocp).objective == pytest.approx(1, abs=1e-6)


def test_a_weight_that_changes_sign_between_solves_stays_right():
    ocp, _, u = integrator(tf=1, initial=0)
    ocp.subject_to(u >= 0.1)
    ocp.minimize(ocp.integral(u**2 + ocp.parameter("w", 1) * ca.fabs(u)))
    solver = ox.Solver(ocp, mesh=ox.Radau(5))
    for weight, best in [(1, 0.11), (0, 0.01), (-2, -1)]:
        solution = solver.solve(parameters={"w": weight})
        assert solution.success
        assert solution.objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        lambda u: -ca.fabs(u),
        lambda u: u * ca.fabs(u),
        lambda u: (ca.fabs(u) - 3) ** 2,
        lambda u: ca.fmax(u, 0) ** 2,
    ],
)
def test_a_kink_that_is_not_convex_or_is_smoothed_gets_no_slack(term):
    def size(cost):
        ocp, _, u = integrator(initial=0)
        ocp.minimize(ocp.integral(cost(u)))
        return repr(ox.Solver(ocp, "ipopt"))

    assert size(term) == size(lambda u: u**2)


@every_mesh
def test_the_least_peak_is_flat(mesh):
    ocp, _, u = integrator(initial=0, final=-3)
    ocp.minimize(ocp.peak(ca.fabs(u)) ** 2)
    solution = solved(ocp, mesh=mesh)
    assert solution.objective == pytest.approx(2.25, abs=1e-5)
    assert list(solution) == ["x", "u"]


def test_a_peak_under_an_idle_bound_reads_as_the_true_peak():
    ocp, x, u = integrator(initial=0, final=1)
    highest = ocp.output("highest", ocp.peak(x))
    ocp.subject_to(highest <= 10)
    ocp.minimize(ocp.integral(u**2))
    solution = solved(ocp)
    assert float(solution["highest"]) == pytest.approx(1, abs=1e-6)
    assert solution.value(-ocp.peak(-x)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda ocp, peak: ocp.maximize(peak),
        lambda ocp, peak: ocp.minimize((peak - 3) ** 2),
        lambda ocp, peak: ocp.minimize(ocp.integral(-peak)),
        lambda ocp, peak: ocp.subject_to(peak >= 1),
        lambda ocp, peak: ocp.subject_to(peak == 1),
        lambda ocp, peak: ocp.dynamics(ocp.state("y"), peak),
    ],
)
def test_a_problem_that_gains_from_a_larger_peak_is_refused(use):
    ocp, x, _ = integrator(initial=0)
    use(ocp, ocp.peak(x))
    with pytest.raises(ox.ModelError, match=r"larger peak\(x\)"):
        ox.solve(ocp)


@three_meshes
def test_a_periodic_state_finds_the_steady_oscillation(mesh):
    ocp = ox.Ocp(tf=2 * np.pi)
    x = ocp.state("x", periodic=True)
    ocp.dynamics(x, ca.sin(ocp.t) - x)
    assert solved(ocp, mesh=mesh)["x"](0) == pytest.approx(-0.5, abs=1e-4)


@three_meshes
def test_outputs_are_in_results_tables_and_files(mesh, tmp_path):
    ocp, x, u = integrator(initial=0, final=4)
    ocp.output("power", x * u)
    ocp.minimize(ocp.output("effort", ocp.integral(u**2)))
    solution = solved(ocp, mesh=mesh)
    solution.save(tmp_path / "a.json")
    for result in (solution, ox.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(solution))):
        assert result["power"](1.5) == pytest.approx(6, abs=1e-5)
        assert float(result["effort"]) == pytest.approx(8)
    solution.to_csv(tmp_path / "a.csv")
    assert "power" in (tmp_path / "a.csv").read_text().splitlines()[0]


def test_all_the_words_in_phases():
    trip = ox.Phases()
    price = trip.signal("price", [0, 2], [2, 2])
    peaks = []
    for name, tf, mesh in [("a", 1, ox.Radau(10)), ("b", 2, ox.MultipleShooting(10))]:
        phase = trip.phase(name, tf, mesh=mesh)
        x, u = phase.state("x", initial=0 if name == "a" else None), phase.control("u")
        phase.dynamics(x, u)
        phase.subject_to(phase.rate(u) <= 2)
        phase.subject_to(x <= 9, "level", penalty=10)
        phase.output("bill", price * u)
        peaks.append(phase.peak(u))
    trip.subject_to(trip["b"].at_end(trip["b.x"]) == 1.75, "target", penalty=100)
    trip.minimize(trip.output("highest", ca.fmax(*peaks)))
    solution = solved(trip, parameters={"u": 0})  # a ramp to 1 by t = 1/2, and then flat
    assert solution.objective == pytest.approx(1, abs=1e-5)
    assert float(solution["highest"]) == pytest.approx(1, abs=1e-5)
    assert solution["bill"]([0.25, 1.5]) == pytest.approx([1, 2], abs=1e-4)
    assert {name.split(".")[-1] for name in solution} == {"x", "u", "bill", "highest"}
    assert float(solution.multiplier("target")) == pytest.approx(-2 / 3, abs=0.03)


def test_a_start_on_another_mesh_carries_the_helpers(tmp_path):
    ocp, x, u = integrator(initial=2)
    ocp.subject_to(x <= 1, penalty=3)
    ocp.minimize(ocp.integral(ca.fabs(u) + x**2 + 0.1 * ocp.rate(u) ** 2) + ocp.peak(-u))
    coarse = solved(ocp, mesh=ox.Radau(20))
    cold = solved(ocp, mesh=ox.Radau(30), strategy="direct")
    warm = solved(ocp, mesh=ox.Radau(30), start=coarse)
    assert warm.iterations < cold.iterations
    coarse.save(tmp_path / "a.json")
    loaded = ox.load(tmp_path / "a.json")
    assert solved(ocp, mesh=ox.Radau(20), start=loaded).iterations <= 2
    assert solved(ocp, mesh=ox.Gauss(30), start=loaded).objective == pytest.approx(
        cold.objective, rel=1e-3
    )
    assert solved(pickle.loads(pickle.dumps(ocp)), mesh=ox.Radau(20)).objective == coarse.objective


def test_symbols_are_found_by_name():
    ocp, x, _ = integrator(tf=ox.Free(1))
    ocp.output("twice", 2 * x)
    assert ca.is_equal(ocp["x"], x)
    assert ca.is_equal(ocp["tf"], ocp.tf)
    assert list(ocp) == ["tf", "x", "u", "twice"]
    with pytest.raises(KeyError, match="Did you mean 'twice'"):
        ocp["twise"]


def test_a_nested_list_is_a_matrix_taken_by_columns():
    ocp = ox.Ocp(tf=1)
    x = ocp.state("x", 4, initial=[[1, ocp.parameter("p", 2)], [3, 4]])
    ocp.dynamics(x, 0 * x)
    assert solved(ocp)["x"](1) == pytest.approx([1, 3, 2, 4])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda ocp, x: ocp.subject_to(x <= 1, penalty=0), "positive"),
        (lambda ocp, x: ocp.subject_to(x <= 1, penalty=np.inf), "positive"),
        (lambda ocp, x: ocp.subject_to(x <= 1, penalty=[1, 2]), "2 entries"),
        (lambda ocp, x: ocp.subject_to(x <= 1, penalty=x), "only numbers and parameters"),
        (lambda ocp, x: ocp.rate(ocp.signal("s", [0, 2], [0, 1])), "signal 's'"),
        (lambda ocp, x: ocp.rate(ocp.algebraic("z")), "algebraic 'z'"),
        (lambda ocp, x: ocp.at(2.5, x), "t = 2.5, outside"),
        (lambda ocp, x: ocp.at([], x), "one time"),
        (lambda ocp, x: ocp.at(x, 1.0), "Expected numbers"),
        (lambda ocp, x: ocp.output("u", x), "already that of a control"),
        (lambda ocp, x: ocp.state("y", periodic="yes"), "True or False"),
        (lambda ocp, x: ocp.state("y", periodic=True, initial=0, final=0), "periodic"),
        (lambda ocp, x: ocp.state("y", 3, initial=[[1, 2], [3]]), "2 entries"),
    ],
)
def test_mistakes_are_named(mistake, message):
    ocp, x, _ = integrator()
    with pytest.raises(ox.ModelError, match=message):
        mistake(ocp, x)
