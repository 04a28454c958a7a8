import gc
import pickle
import weakref

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.frontends.ampl.test_nl import objective_file

GENERAL = ["auto", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp"]
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
CALL = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 0], "ubg": [np.inf, 0], "p": [1, 40]}


def hs071(kind):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + p[0] * x[2]
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[1])}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("plugin", GENERAL)
def test_every_output_agrees_with_casadis_own(plugin, kind, capfd):
    problem = hs071(kind)
    truth = ca.nlpsol("s", "ipopt", problem, QUIET)(**CALL)
    solver = ox.nlpsol("s", plugin, problem, QUIET)
    found = solver(**CALL)
    assert found.keys() == truth.keys()
    for key in truth:
        assert isinstance(found[key], ca.DM)
        np.testing.assert_allclose(found[key], truth[key], atol=1e-5, err_msg=key)
    assert solver.stats()["success"]
    assert solver.stats()["return_status"] == "Solve_Succeeded"
    assert capfd.readouterr() == ("", "")


def test_initial_multipliers_give_a_warm_start():
    solver = ox.nlpsol("s", "ipopt", hs071(ca.SX))
    cold = solver(**CALL)
    solver(**{**CALL, "x0": cold["x"]}, lam_x0=cold["lam_x"], lam_g0=cold["lam_g"])
    assert solver.stats()["iter_count"] <= 3


def test_nothing_is_left_over_from_another_call():
    solver, runs = ox.nlpsol("s", "partitioned-bfgs", hs071(ca.SX)), []
    for radius in (40, 30, 40):
        solver(**{**CALL, "p": [1, radius]})
        runs.append(solver.stats()["iterations"])
    assert runs[0] == runs[2] != runs[1]


def test_matrices_functions_and_ordered_arguments():
    x, p, target = ca.MX.sym("x", 2, 3), ca.MX.sym("p", 2, 3), np.arange(6.0).reshape(2, 3)
    solver = ox.nlpsol("s", "auto", {"x": x, "p": p, "f": ca.sumsqr(x - p)})
    np.testing.assert_allclose(solver(p=target, lbg=[])["x"].full().ravel(), target.ravel("F"))
    with pytest.raises(ox.ModelError, match=r"'p' has the shape \(3, 2\)"):
        solver(p=target.T)
    y, q = ca.SX.sym("y"), ca.SX.sym("q")
    solver = ox.nlpsol("s", "auto", ca.Function("nlp", [y, q], [(y - q) ** 2, y]))
    assert float(solver(0, 3, -9, 9, -9, 2, 0, 0)[0]) == pytest.approx(2)
    assert float(solver.call([0, 3, -9, 9, -9, 2, 0, 0])[1]) == pytest.approx(1)


def test_rows_builders_and_lists_of_pieces_are_taken_as_casadi_takes_them(tmp_path):
    x, p = ca.MX.sym("x", 1, 3), ca.MX.sym("p", 1, 2)
    rows = {"x": x, "p": p, "f": ca.sumsqr(x - p[0]), "g": x[:, :2] * p[1]}
    builder, file = ca.NlpBuilder(), tmp_path / "model.nl"
    file.write_text(objective_file("o5 o1 v0 n2 n2", n=1))
    builder.import_nl(str(file))
    for problem, options, arguments in (
        (rows, {}, {"p": [2, 1], "ubg": [np.array([1.0]), 4]}),
        (rows, {"calc_lam_p": False, "discrete": [False] * 3}, {"p": 1}),
        (builder, {"calc_multipliers": True, "ipopt.max_iter": 1e2}, {"ubx": 1}),
    ):
        truth, found = (
            library.nlpsol("s", "ipopt", problem, QUIET | options)(**arguments)
            for library in (ca, ox)
        )
        for key in (key for key in truth if truth[key].numel()):
            np.testing.assert_allclose(found[key].full(), truth[key].full(), atol=1e-6, strict=True)


def test_signs_of_multipliers():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    both = ca.vertcat(x, y)
    found = ox.nlpsol("s", "auto", {"x": both, "f": x, "g": x - y**2})(x0=1, lbg=0, ubg=0)
    assert float(found["lam_g"]) == pytest.approx(-1)
    fixed = ox.nlpsol("s", "auto", {"x": both, "f": x * (2 + y**2)})(lbx=[1, -9], ubx=[1, 9], x0=1)
    np.testing.assert_allclose(fixed["lam_x"], [[-2], [0]], atol=1e-7)


def test_an_infeasible_problem_is_reported_and_not_raised():
    x = ca.SX.sym("x")
    problem, limits = {"x": x, "f": x**2, "g": [x, x]}, {"lbg": [1, -9], "ubg": [9, 0]}
    solver = ox.nlpsol("s", "auto", problem)
    with pytest.warns(ox.ConvergenceWarning, match=r"g\[\d\].*g\[\d\]"):
        found = solver(**limits)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    assert float(found["f"]) == pytest.approx(float(found["x"]) ** 2)
    with pytest.warns(ox.ConvergenceWarning), pytest.raises(RuntimeError, match="feasible"):
        ox.nlpsol("s", "auto", problem, {"error_on_fail": True})(**limits)


@pytest.mark.parametrize(
    "options", [{"max_iter": 2}, {"ipopt.max_iter": 2}, {"ipopt": {"max_iter": 2}}]
)
@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "filter-sqp"])
def test_limits_are_taken_in_any_spelling(plugin, options):
    solver = ox.nlpsol("s", plugin, hs071(ca.SX), options)
    with pytest.warns(ox.ConvergenceWarning):
        solver(**CALL)
    assert solver.stats()["iter_count"] == 2
    assert solver.stats()["return_status"] == "Maximum_Iterations_Exceeded"


def test_options_reach_the_plugin_or_are_reported():
    solver = ox.nlpsol("s", "partitioned-bfgs", hs071(ca.SX), {"dense": True})
    solver(**CALL)
    assert "dense" in solver.solution.hessian.lower()
    with pytest.raises(ox.ModelError, match="Did you mean 'max_iter'"):
        ox.nlpsol("s", "auto", hs071(ca.SX), {"maxiter": 3})
    with pytest.raises(ox.ModelError, match="no IPOPT option 'mu_stratgy'"):
        ox.nlpsol("s", "auto", hs071(ca.SX), {"ipopt.mu_stratgy": "adaptive"})
    with pytest.warns(UserWarning, match="ignores mu_strategy"):
        ox.nlpsol("s", "filter-sqp", hs071(ca.SX), {"ipopt.mu_strategy": "adaptive"})
    with pytest.warns(UserWarning, match="ignores CasADi's option 'min_lam'"):
        ox.nlpsol("s", "auto", hs071(ca.SX), {"min_lam": 1e-9})
    with pytest.raises(ox.ModelError, match="makes x_2 an integer"):
        ox.nlpsol("s", "auto", hs071(ca.SX), {"discrete": [False, False, True, False]})


X, Y = ca.SX.sym("x", 2), ca.SX.sym("y")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"f": Y}, "'x' is None"),
        ({"x": X, "f": X}, "2 entries"),
        ({"x": 2 * X, "f": X[0]}, "Expected symbols"),
        ({"x": ca.vertcat(Y, Y), "f": Y}, "each once"),
        ({"x": X, "f": X[0] * Y}, "symbols y are"),
        ({"x": X, "f": ca.MX.sym("m")}, "cannot mix"),
        ({"x": X, "f": X[0], "lbxx": 0}, "Did you mean 'lbx'"),
        ({"x": X, "f": X[0], "lbx": [0, 0, 0]}, "'lbx' has 3 entries. Expected 2"),
        ({"x": X, "f": X[0], "x0": Y}, "Expected numbers"),
        ({"x": X, "p": Y, "f": X[0] * Y}, "'y' has no value"),
        ({"x": X, "g": ca.norm_2(X), "ubg": 1}, r"derivative of g\[0\] with respect to x_0"),
    ],
)
def test_a_wrong_dictionary_gets_a_clear_error(problem, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.solve(problem)


def test_a_dictionary_takes_parameters_by_name_and_survives_pickling():
    problem = {"x": X, "p": Y, "f": ca.sumsqr(X - Y), "ubx": [1, 9]}
    solution = ox.solve(problem, parameters={"y": 3})
    np.testing.assert_allclose(solution.value(X + Y), [4, 6], atol=1e-6)
    copy = pickle.loads(pickle.dumps(ox.Solver(problem)))
    assert copy.solve(parameters={"p": 3}).objective == solution.objective


def test_a_name_that_several_parameters_share_is_refused():
    p = ca.vertcat(ca.SX.sym("k"), ca.SX.sym("k"))
    with pytest.raises(ox.ModelError, match="Several parameters are named 'k'"):
        ox.solve({"x": X, "p": p, "f": ca.sumsqr(X - p)}, parameters={"p": 0, "k": 1})


def test_a_dropped_solver_is_freed():
    solver = ox.nlpsol("s", "partitioned-secant", hs071(ca.MX))
    solver(**CALL)
    reference = weakref.ref(solver._calls.nlp)
    del solver
    gc.collect()
    assert reference() is None
