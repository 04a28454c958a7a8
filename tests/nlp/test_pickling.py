import copy
import gc
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.driver.core import to_nlp
from tests.problems import LQ_OPTIMUM, lq

# min (x - 3)² with x ≤ 1
NL = """g3 1 1 0
 1 0 1 0 0
 0 1
 0 0
 0 1 0
 0 0 0 1
 0 0 0 0 0
 0 1
 0 0
 0 0 0 0 0
O0 0
o5
o0
v0
n-3
n2
b
1 1
k0
G0 1
0 0
"""


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def boxes():
    second, double = ox.BlackBox(lambda z: z[1], 2, 1), ox.BlackBox(lambda z: 2 * z, 1, 1)
    return lq(lambda x, u: double(second(x, u)) / 2, guess=lambda t: -t)[0]


def box_in_an_integrator():
    box, y, p = ox.BlackBox(lambda z: z, 1, 1), ca.MX.sym("y"), ca.MX.sym("p")
    dae = {"x": y, "p": p, "ode": box(p)}
    step = ca.integrator("step", "rk", dae, 0, 1, {"number_of_finite_elements": 1})
    return lq(lambda x, u: step(x0=0, p=u)["xf"])[0]


def box_that_refers_to_its_problem():
    z = ca.SX.sym("z")
    held = {"same": ca.Function("same", [z], [z])}
    box = ox.BlackBox(lambda v: held["same"](v).full(), 1, 1)
    held["box"], held["ocp"] = box, lq(lambda x, u: box(u))[0]
    return held["ocp"]


def with_set(make):
    ocp, _, u = lq()
    ocp.subject_to(ox.inside(u, make(ocp)))
    return ocp


def lookup_table():
    grid = np.linspace(-2, 2, 9)
    return lq(lambda x, u: ca.interpolant("table", "bspline", [grid], grid)(u))[0]


def pyomo_model():
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize=1)
    model.row = pyo.Constraint(expr=model.x[0] * model.x[1] >= 2)
    model.cost = pyo.Objective(expr=model.x[0] ** 2 + 2 * model.x[1] ** 2)
    return model


def opti():
    problem = ca.Opti()
    x = problem.variable(2)
    problem.minimize(ca.sumsqr(x - 1))
    problem.subject_to([x[0] <= 0.5, x[0] + x[1] <= 1.2])
    return problem


PROBLEMS = {
    "black boxes": boxes,
    "box in an integrator": box_in_an_integrator,
    "box that refers to its problem": box_that_refers_to_its_problem,
    "lookup table": lookup_table,
    "ball": lambda: with_set(lambda ocp: ox.Ball(ocp.parameter("r", 0.3) + ocp.t)),
    "projection": lambda: with_set(lambda _: ox.ProjectionSet(lambda u: np.clip(u, -0.5, 0.5))),
    "signals": lambda: models.build("diesel", case="a"),
    "free time": lambda: models.build("brachistochrone"),
    "phases": lambda: models.build("goddard_phases"),
    "pde": lambda: models.build("semilinear_heat", cells=3, steps=4),
    "from pyomo.dae": lambda: to_nlp(models.build("van_der_pol_pyomo"), None),
    "set-points": lambda: models.build("isope_example"),
    "transcribed": lambda: to_nlp(boxes(), None),
    "from pyomo": lambda: to_nlp(pyomo_model(), None),
    "from opti": lambda: to_nlp(opti(), None),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_and_its_result_go_through_spawn(pool, name):
    problem = PROBLEMS[name]()
    there = pool.submit(ox.solve, problem).result()
    here = ox.solve(problem)
    assert there.success
    assert there.objective == pytest.approx(here.objective, rel=1e-10)
    assert there.trajectories.keys() == here.trajectories.keys()


def test_an_nl_file_need_not_be_there(pool, tmp_path):
    file = tmp_path / "one.nl"
    file.write_text(NL)
    problem = ox.Nlp.from_nl(file)
    file.unlink()
    assert pool.submit(ox.solve, problem).result().objective == pytest.approx(4)


def test_a_plugin_a_start_and_a_used_solver_go_too(pool):
    ocp, plugin = lq(lower=-0.5)[0], ox.PartitionedBFGS(options={"mu_strategy": "adaptive"})
    solver = ox.Solver(ocp, plugin)
    here = solver.solve()
    warm = pool.submit(ox.solve, ocp, plugin, start=here).result()
    assert warm.iterations <= 3
    assert warm["x"](0.5) == pytest.approx(here["x"](0.5))
    assert pool.submit(solver.solve).result().objective == here.objective


def test_an_unpickled_problem_outlives_the_original_and_pickles_again():
    data = pickle.dumps(boxes())
    gc.collect()
    twice = pickle.loads(pickle.dumps(pickle.loads(data)))
    gc.collect()
    ox.BlackBox(np.sin, 1, 1)  # a new box clears away the unused ones
    assert ox.solve(twice).objective == pytest.approx(LQ_OPTIMUM)


def test_a_copy_keeps_the_users_symbols():
    ocp, _, u = lq()
    limited = copy.deepcopy(ocp)
    limited.subject_to(u >= 0)
    assert ox.solve(limited).objective == pytest.approx(1, abs=1e-6)
    assert ox.solve(copy.copy(ocp)).value(u)(0) == pytest.approx(-LQ_OPTIMUM, abs=1e-4)


class Identity(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("my_callback", {"enable_fd": True})

    def eval(self, arguments):
        return arguments


def test_what_cannot_move_is_named():
    callback, lock = Identity(), threading.Lock()
    with pytest.raises(ox.ModelError, match="'my_callback' cannot go to another process"):
        pickle.dumps(lq(lambda x, u: callback(u))[0])
    with pytest.raises(ox.ModelError, match=r"another process.*lock"):
        pickle.dumps(lq(guess=lambda t: lock.locked())[0])
