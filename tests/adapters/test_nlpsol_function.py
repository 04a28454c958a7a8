"""`ox.nlpsol` as a `casadi.Function`: in expressions, differentiated, and with CasADi's options."""

import copy
import gc
import pickle
import shutil
import subprocess
import weakref

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.adapters.test_casadi_nlpsol import CALL, QUIET, hs071

PLUGINS = ["ipopt", "filter-sqp", "partitioned-bfgs"]


def doubling(plugin="ipopt", options=None):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return ox.nlpsol("s", plugin, {"x": x, "p": p, "f": (x - 2 * p) ** 2}, options)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_an_expression_outlives_the_solver_and_has_its_default_bounds(plugin):
    p = ca.MX.sym("p")
    x = doubling(plugin)(p=p**2)["x"]
    outputs = [x, ca.gradient(x, p), ca.hessian(x, p)[0]]
    function = ca.Function("f", [p], outputs)
    gc.collect()
    doubling()  # making a solver releases those that are not in use
    np.testing.assert_allclose(np.ravel(function(-3)), [18, -12, 4], atol=1e-6)


def test_a_solver_goes_with_the_last_expression_that_uses_it():
    solver = doubling()
    reference, x = weakref.ref(solver._calls), solver(p=ca.MX.sym("p"))["x"]
    del solver
    assert reference() is not None
    del x
    doubling()
    gc.collect()
    assert reference() is None


def test_map_factory_and_statistics():
    solver = doubling()
    assert isinstance(solver, ca.Function)
    assert (solver.name_in(), solver.name_out()) == (ca.nlpsol_in(), ca.nlpsol_out())
    np.testing.assert_allclose(solver.map(3)(p=ca.DM([[1, 2, -3]]))["x"], [[2, 4, -6]], atol=1e-6)
    assert solver.stats()["success"]
    assert solver.solution.x == pytest.approx(-6)
    np.testing.assert_allclose(solver(p=np.array([[1, 2]]))["x"], [[2, 4]], atol=1e-6)
    whole = solver.factory("slope", solver.name_in(), ["jac:x:p", "jac:x:ubx"])
    assert [float(d) for d in whole(p=1).values()] == pytest.approx([2, 0])
    assert [float(d) for d in whole(p=1, ubx=1).values()] == pytest.approx([0, 1])
    assert float(solver.factory("slope", ["p"], ["jac:x:p"])(-4)) == pytest.approx(2)


@pytest.mark.parametrize(("plugin", "kind"), [("ipopt", ca.SX), ("filter-sqp", ca.MX)])
def test_both_modes_agree_with_differences_of_casadis_own(plugin, kind):
    """Hock and Schittkowski's 71 has an equation, an active inequality and an active bound."""
    problem, t = hs071(kind), ca.MX.sym("t", 5)
    call = {**CALL, "p": t[:2], "lbx": t[2], "lbg": [t[3], t[4]], "ubg": [np.inf, t[4]]}
    ours = ca.vertcat(*ox.nlpsol("s", plugin, problem)(**call).values())
    call |= {key: ca.vcat(call[key]) for key in ("lbg", "ubg")}
    found = ca.nlpsol("s", "ipopt", problem, QUIET | {"ipopt.tol": 1e-12})(**call)
    truth = ca.Function("truth", [t], [ca.vcat([found[name] for name in ca.nlpsol_out()])])
    at = np.array([1, 40, 1, 25, 0.0])
    differences = ca.hcat([(truth(at + h) - truth(at - h)) / 2e-4 for h in 1e-4 * np.eye(5)])
    forward = ca.jtimes(ours, t, ca.DM.eye(5))
    reverse = ca.jtimes(ours, t, ca.DM.eye(ours.numel()), True).T
    for jacobian in ca.Function("both", [t], [forward, reverse])(at):
        np.testing.assert_allclose(jacobian, differences, atol=1e-5)


@pytest.mark.parametrize("size", [1.0, 300.0, 1e6])
def test_derivatives_with_an_unused_variable_and_an_equation_without_a_multiplier(size):
    x, p = ca.SX.sym("x", 4), ca.MX.sym("p")
    target = ca.SX.sym("target")
    f = ca.sumsqr((x[:2] - target) / size)
    solver = ox.nlpsol("s", "ipopt", {"x": x, "p": target, "f": f, "g": x[2] - 3 * x[0]})
    found = solver(p=p, lbx=0, ubx=[9 * size, size, np.inf, np.inf], lbg=0, ubg=0)["x"]
    slope = ca.Function("slope", [p], [ca.jacobian(found, p)])
    np.testing.assert_allclose(slope(2 * size), [[1], [0], [3], [0]], atol=1e-6)


def test_a_solver_within_another():
    inner, p = doubling(), ca.MX.sym("p")
    outer = ox.nlpsol("outer", "ipopt", {"x": p, "f": (inner(p=p)["x"] - 5) ** 2})
    assert float(outer()["x"]) == pytest.approx(2.5)


def test_copies_and_pickles_solve_and_keep_the_last_result():
    solver = doubling(options={"ipopt.max_iter": 7})
    solver(p=1)
    for twin in (pickle.loads(pickle.dumps(solver)), copy.copy(solver), copy.deepcopy(solver)):
        assert twin.stats()["success"]
        assert twin.solution.x == pytest.approx(2)
        assert float(twin(p=4)["x"]) == pytest.approx(8)
    assert solver.solution.x == pytest.approx(2)


def test_the_model_and_its_code_are_there_as_in_casadi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solver = doubling()
    assert float(solver.oracle()(1, 2)[0]) == 9
    assert float(solver.get_function("nlp_hess_l")(0, 0, 1, [])) == 2
    assert "nlp_grad_f" in (tmp_path / solver.generate_dependencies("nlp.c")).read_text()
    assert "IpoptSolve" in (tmp_path / solver.generate("solver.c")).read_text()
    solver.save("solver.casadi")
    assert float(ca.Function.load("solver.casadi")(p=2)["x"]) == pytest.approx(4)
    with pytest.raises(ox.ModelError, match="runs in Python"):
        doubling("filter-sqp").generate("solver.c")


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_a_compiled_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ox.nlpsol("s", "ipopt", hs071(ca.SX)).generate_dependencies("nlp.c")
    subprocess.run(["cc", "-fPIC", "-shared", "nlp.c", "-o", "nlp.so"], check=True)
    library = str(tmp_path / "nlp.so")
    for make, plugin in ((ca.nlpsol, "ipopt"), (ox.nlpsol, "ipopt"), (ox.nlpsol, "filter-sqp")):
        assert float(make("s", plugin, library, QUIET)(**CALL)["f"]) == pytest.approx(17.0140173)
    options = QUIET | {"ipopt.hessian_approximation": "limited-memory"}
    ca.nlpsol("s", "ipopt", hs071(ca.SX), options).generate_dependencies("first.c")
    subprocess.run(["cc", "-fPIC", "-shared", "first.c", "-o", "first.so"], check=True)
    without_hessian = ox.nlpsol("s", "auto", tmp_path / "first.so", QUIET)
    assert float(without_hessian(**CALL)["f"]) == pytest.approx(17.0140173)
    with pytest.raises(ox.ModelError, match="cannot load a problem"):
        ox.nlpsol("s", "ipopt", tmp_path / "absent.so")


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("plugin", ["ipopt", "filter-sqp"])
def test_a_sparse_parameter(kind, plugin):
    x, gain = kind.sym("x", 2), kind.sym("gain", ca.Sparsity.diag(2))
    solver = ox.nlpsol("s", plugin, {"x": x, "p": gain, "f": ca.sumsqr(gain @ x - 1)})
    np.testing.assert_allclose(solver(p=np.diag([1, 2]))["x"], [[1], [0.5]], atol=1e-7)
    t = ca.MX.sym("t", 2)
    slope = ca.Function("slope", [t], [ca.jacobian(solver(p=ca.diag(t))["x"], t)])
    np.testing.assert_allclose(slope([1, 2]), np.diag([-1, -0.25]), atol=1e-6)


@pytest.mark.parametrize("plugin", ["auto", "ipopt", "ipopt-stock", "filter-sqp"])
def test_the_users_hessian_is_used(plugin):
    """With the Hessian doubled, Newton's method halves the error in each step."""
    x, p, lam_f = ca.SX.sym("x", 2), ca.SX(0, 1), ca.SX.sym("lam_f")
    problem = {"x": x, "f": ca.sumsqr(x - 0.1)}
    doubled = ca.Function("h", [x, p, lam_f, ca.SX(0, 1)], [ca.densify(4 * lam_f * ca.SX.eye(2))])
    iterations = []
    for options in ({}, {"hess_lag": doubled}):
        solver = ox.nlpsol("s", plugin, problem, options)
        np.testing.assert_allclose(solver()["x"], 0.1, atol=1e-6)
        iterations.append(solver.stats()["iter_count"])
    assert iterations[0] == 1 < iterations[1]
    with pytest.warns(UserWarning, match="builds its own Hessian"):
        ox.nlpsol("s", "partitioned-bfgs", problem, {"hess_lag": doubled})
    with pytest.raises(ox.ModelError, match="2 by 2 Hessian"):
        ox.nlpsol("s", plugin, problem, {"hess_lag": ca.Function("h", [x], [x])})


class Watcher(ca.Callback):
    def __init__(self, stop_at=None):
        super().__init__()
        self.seen, self.stop_at = [], stop_at
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        sizes = {"x": 4, "f": 1, "g": 2, "lam_x": 4, "lam_g": 2}
        size = sizes.get(ca.nlpsol_out(index))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def eval(self, arguments):
        self.seen.append(dict(zip(ca.nlpsol_out(), map(ca.DM.full, arguments), strict=True)))
        return [len(self.seen) == self.stop_at]


@pytest.mark.parametrize("plugin", PLUGINS)
def test_the_iteration_callback_sees_the_iterates_and_can_stop_them(plugin):
    watcher = Watcher()
    solver = ox.nlpsol("s", plugin, hs071(ca.SX), {"iteration_callback": watcher})
    found = solver(**CALL)
    assert len(watcher.seen) == solver.stats()["iter_count"] + 1
    for key in ("x", "f", "g", "lam_g"):
        np.testing.assert_allclose(watcher.seen[-1][key], found[key], atol=1e-6)
    watcher = Watcher(stop_at=3)
    solver = ox.nlpsol("s", plugin, hs071(ca.SX), {"iteration_callback": watcher})
    with pytest.warns(ox.ConvergenceWarning, match="callback stopped") as caught:
        solver(**CALL)
    assert caught[0].filename == __file__
    assert len(watcher.seen) == 3
    assert solver.stats()["iter_count"] == solver.solution.iterations == 2
    assert solver.stats()["return_status"] == "User_Requested_Stop"


@pytest.mark.parametrize(
    "options",
    [{"qpsol": "qrqp"}, {"structure_detection": "auto"}, {"snopt": {}}, {"fatrop.mu_init": 1}],
)
def test_the_options_of_the_solver_that_was_replaced_give_a_warning(options):
    with pytest.warns(UserWarning, match="ignores CasADi's option") as caught:
        solver = doubling("filter-sqp", options)
    assert caught[0].filename == __file__
    assert float(solver(p=1)["x"]) == pytest.approx(2)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("name", ["MA27", "pardiso", "wsmp"])
def test_an_absent_linear_solver_gives_a_warning(plugin, name):
    absent = {"hsllib": "absent.so", "pardisolib": "absent.so", "linear_solver": name}
    with pytest.warns(UserWarning) as caught:
        solver = doubling(plugin, {"ipopt": absent})
    assert "uses MUMPS instead" in str(caught[0].message)
    assert float(solver(p=1)["x"]) == pytest.approx(2)


@pytest.mark.parametrize("plugin", ["ipopt", "filter-sqp"])
@pytest.mark.parametrize("limits", [(1e-9, 1e6), (1e6, 1e-9)])
def test_the_shorter_time_limit_counts(plugin, limits):
    options = dict(zip(("ipopt.max_wall_time", "ipopt.max_cpu_time"), limits, strict=True))
    solver = ox.nlpsol("s", plugin, hs071(ca.SX), options)
    with pytest.warns(ox.ConvergenceWarning):
        solver(**CALL)
    assert solver.stats()["return_status"] == "Maximum_WallTime_Exceeded"
