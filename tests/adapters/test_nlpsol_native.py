"""With the plugin "ipopt", CasADi's own IPOPT runs first. Its point must pass our check."""

import signal

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.adapters.casadi_nlpsol import calls
from tests.adapters.test_casadi_nlpsol import CALL, QUIET, hs071


@pytest.fixture
def without_elements(monkeypatch):
    def refuse(*_):
        raise AssertionError("the elements were built")

    monkeypatch.setattr(calls, "DictNlp", refuse)


@pytest.mark.usefixtures("without_elements")
@pytest.mark.parametrize(
    "options", [{}, {"expand": True}, {"detect_simple_bounds": True, "calc_lam_p": False}]
)
def test_a_sound_problem_takes_stock_ipopts_steps_and_builds_nothing_else(options):
    problem = hs071(ca.MX)
    problem["g"] = ca.vertcat(problem["g"], problem["x"][1])
    call = {**CALL, "lbg": [25, 0, 0], "ubg": [np.inf, 0, 4.5]}
    stock, ours = (make("s", "ipopt", problem, QUIET | options) for make in (ca.nlpsol, ox.nlpsol))
    truth, found = stock(**call), ours(**call)
    for key in truth:
        np.testing.assert_allclose(found[key], truth[key], atol=1e-5, err_msg=key)
    assert ours.stats()["iter_count"] == stock.stats()["iter_count"]
    ours(**call)
    assert ours.stats()["n_call_nlp_hess_l"] == stock.stats()["n_call_nlp_hess_l"]
    assert ours.stats()["t_wall_total"] > ours.stats()["t_wall_nlp_f"] > 0
    assert ours.stats()["iterations"].keys() == stock.stats()["iterations"].keys()
    assert float(found["x"][0]) >= 1 > float(truth["x"][0])  # IPOPT relaxes the bound
    ours(**{**call, "x0": found["x"]}, lam_x0=found["lam_x"], lam_g0=found["lam_g"])
    assert ours.stats()["iter_count"] <= 3


def test_the_solution_is_built_when_it_is_asked_for():
    problem = hs071(ca.SX)
    solver = ox.nlpsol("s", "ipopt", problem)
    assert solver.solution is None
    found = solver(**CALL)
    solution = solver.solution
    assert solution.success
    assert solution.value(ca.sum1(problem["x"])) == pytest.approx(np.sum(found["x"].full()))
    assert [attempt.iterations for attempt in solution.attempts] == [solver.stats()["iter_count"]]
    assert solution.history[-1].objective == pytest.approx(17.0140173)
    assert solution.evaluations["hessian"] == solver.stats()["n_call_nlp_hess_l"] > 0
    assert ox.solve(problem, parameters=CALL, start=solution).iterations <= 3


X = ca.SX.sym("x", 2)
BOWL = ca.sumsqr(X - 2) + ca.sumsqr((X - 2) ** 2)
# Problems where stock IPOPT reports success at a wrong point, with their calls and optima.
MISLEADING = {
    "faint objective": ({"f": 1e-12 * BOWL}, {}, 2),
    "huge variables": ({"f": 1e-3 * ca.substitute(BOWL, X, X / 1e6)}, {"x0": 1e6}, 2e6),
    "tiny range": ({"f": ca.sum1(X)}, {"lbx": 1e-9, "ubx": 2e-9}, 1e-9),
    "faint constraint": ({"f": BOWL, "g": 1e-12 * X}, {"ubg": 1e-12}, 1),
    "steep start": ({"f": ca.sum1(ca.exp(X) - 2 * X)}, {"x0": 25}, np.log(2)),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_point_that_only_ipopts_own_test_accepts_is_not_returned(name):
    problem, call, optimum = MISLEADING[name]
    stock, ours = (
        make("s", "ipopt", {"x": X, **problem}, QUIET) for make in (ca.nlpsol, ox.nlpsol)
    )
    assert float(stock(**call)["x"][0]) != pytest.approx(optimum, rel=1e-5, abs=0)
    assert stock.stats()["success"]
    assert float(ours(**call)["x"][0]) == pytest.approx(optimum, rel=1e-5, abs=0)
    attempts = ours.solution.attempts
    assert attempts[0].status is ox.Status.NOT_VERIFIED
    assert sum(attempt.iterations for attempt in attempts) == ours.stats()["iter_count"]


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_that_stock_ipopt_solves_are_solved_in_any_units(seed):
    rng = np.random.default_rng(seed)
    y, centre, normals = ca.SX.sym("y", 5), rng.normal(size=5), rng.normal(size=(2, 5))
    f = ca.sumsqr(y - centre) + ca.sum1(ca.cosh(y))
    plain = {"x": y, "f": f, "g": ca.vertcat(normals @ y, ca.sumsqr(y))}
    lbg, ubg = np.array([0.1, -np.inf, -np.inf]), np.array([0.1, 0, 1])
    truth = ca.nlpsol("s", "ipopt", plain, QUIET)(lbx=-0.5, lbg=lbg, ubg=ubg)
    unit, cost = 10.0 ** rng.integers(-2, 7), 10.0 ** rng.integers(-9, 7)
    scaled = {key: ca.substitute(plain[key], y, y / unit) for key in "fg"}
    solver = ox.nlpsol("s", "ipopt", {"x": y, "f": cost * scaled["f"], "g": scaled["g"]})
    found = solver(x0=unit, lbx=-0.5 * unit, lbg=lbg, ubg=ubg)
    assert float(found["f"]) / cost == pytest.approx(float(truth["f"]), rel=1e-4)


def test_a_wrong_gradient_of_the_users_is_not_taken_at_its_word():
    p = ca.SX(0, 1)
    wrong = ca.Function("nlp_grad_f", [X, p], [BOWL, 0 * X + ca.DM.zeros(2)])
    found = ox.nlpsol("s", "ipopt", {"x": X, "f": BOWL}, {"grad_f": wrong})()
    np.testing.assert_allclose(found["x"], 2, atol=1e-6)


def test_a_point_is_resumed_within_the_few_iterations_that_are_left():
    problem, call, optimum = MISLEADING["steep start"]
    stock = ca.nlpsol("s", "ipopt", {"x": X, **problem}, QUIET)
    stock(**call)
    limit = {"ipopt.max_iter": stock.stats()["iter_count"] + 3}
    found = ox.nlpsol("s", "ipopt", {"x": X, **problem}, limit)(**call)
    assert float(found["x"][0]) == pytest.approx(optimum, rel=1e-5)


def test_an_acceptable_tolerance_counts_if_the_user_has_set_it():
    options = {"ipopt.acceptable_tol": 1e-2, "ipopt.acceptable_iter": 1}
    solver = ox.nlpsol("s", "ipopt", {"x": X, "f": ca.sum1(X**4)}, options)
    solver(x0=1)
    assert solver.stats()["return_status"] == "Solved_To_Acceptable_Level"
    assert solver.solution.success
    assert 1e-7 < solver.solution.optimality < 1e-2


def test_the_iteration_limit_holds_and_bad_numbers_are_named():
    solver = ox.nlpsol("s", "ipopt", hs071(ca.SX), {"ipopt.max_iter": 2})
    with pytest.warns(ox.ConvergenceWarning, match="iteration limit"):
        solver(**CALL)
    assert solver.stats()["iter_count"] == 2
    assert solver.solution.status is ox.Status.MAX_ITERATIONS
    with pytest.raises(ox.ModelError, match="x_0 has the lower bound 6"):
        solver(**{**CALL, "lbx": 6})
    with pytest.raises(ox.ModelError, match="objective is NaN"):
        ox.nlpsol("s", "ipopt", {"x": X, "f": ca.log(X[0])})(x0=-1)


def test_a_guess_outside_the_bounds_is_left_as_it_is():
    """Hock and Schittkowski's problem 109 from zero. From the clipped start, IPOPT is lost."""
    x = ca.SX.sym("x", 9)
    power, angle, volts, reactive = x[:2], ca.vertcat(0, x[2:4]), x[4:7], x[7:]
    loads = [(400 - power[k], reactive[k] - 200) for k in range(2)] + [(881.779, 22.938)]
    a, lag, g = 50.176, 0.25, []
    for i, (real, imaginary) in enumerate(loads):
        flows = [(volts[i] * volts[j], angle[i] - angle[j] - lag) for j in range(3) if j != i]
        own = volts[i] ** 2
        g.append(sum(v * ca.sin(d) for v, d in flows) + 2 * np.sin(lag) * own + a * real)
        shunt = (7.533e-4 * a - 2 * np.cos(lag)) * own
        g.append(sum(v * ca.cos(d) for v, d in flows) + shunt + a * imaginary)
    g += [0.55 + x[3] - x[2], 0.55 + x[2] - x[3], 1500**2 - power**2 - reactive**2]
    cost = 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 5.22074e-7 * x[1] ** 3
    found = ox.nlpsol("s", "ipopt", {"x": x, "f": cost, "g": g}, {"ipopt.max_iter": 500})(
        lbx=[0, 0, -0.55, -0.55, 196, 196, 196, -400, -400],
        ubx=[np.inf, np.inf, 0.55, 0.55, 252, 252, 252, 800, 800],
        lbg=0,
        ubg=[0] * 6 + [np.inf] * 4,
    )
    assert float(found["f"]) == pytest.approx(5326.8513, abs=1e-2)


@pytest.mark.parametrize("plugin", ["ipopt", "partitioned-bfgs"])
def test_a_variable_without_effect_does_not_run_away_over_warm_starts(plugin):
    solver = ox.nlpsol("s", plugin, {"x": X, "f": (X[0] - 1) ** 2, "g": X[0] ** 2})
    out = {"x": 1, "lam_x": 0, "lam_g": 0}
    for top in [0.5, 0.4] * 5:
        out = solver(x0=out["x"], lam_x0=out["lam_x"], lam_g0=out["lam_g"], lbx=0, ubg=top)
        assert float(out["x"][0]) == pytest.approx(top**0.5, abs=1e-6)
    assert float(out["x"][1]) < 1e6


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_ends_the_call():
    x = ca.SX.sym("x", 500)
    f = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x)
    solver = ox.nlpsol("s", "ipopt", {"x": x, "f": f})
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            solver(x0=-1.2)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert float(solver(x0=1.1)["f"]) == pytest.approx(0, abs=1e-12)
