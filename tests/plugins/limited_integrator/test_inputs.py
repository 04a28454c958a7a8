import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import ocp_ext as ox
from ocp_ext.models import box_quadratic
from tests.problems import LQ_OPTIMUM, lq

NAME = "limited-integrator"
INF = np.inf


def test_rows_in_one_variable_are_bounds_and_get_the_multipliers():
    x = ca.SX.sym("x", 3)
    model = {
        "x": x,
        "f": ca.sumsqr(x - [3, -3, 3]),
        "g": ca.vertcat(2 * x[0] + 1, -x[1], x[0], 0, x[2], 4 * x[2]),
        "lbg": [-INF, -INF, -INF, 0, -INF, 0],
        "ubg": [2, 1, 2, 0, 2, 40],
        "ubx": [INF, INF, 1],
    }
    solution = ox.solve(model, NAME)
    assert solution.x == pytest.approx([0.5, -1, 1])
    assert solution.lam_g == pytest.approx([2.5, 4, 0, 0, 0, 0])
    assert solution.lam_x == pytest.approx([0, 0, 4])


def test_opti_bounds_may_hold_parameters_and_the_guess_may_be_outside_the_domain():
    opti = ca.Opti()
    x, least, slope = opti.variable(2), opti.parameter(), opti.parameter()
    opti.minimize(ca.sum1(x - ca.log(x)))
    low = slope * x[0] >= least
    opti.subject_to([low, opti.bounded(0.1, x[1], 5)])
    opti.set_value(least, 6)
    opti.set_value(slope, 3)
    solution = ox.solve(opti, NAME)
    assert solution.value(x) == pytest.approx([2, 1])
    assert solution.dual(low) == pytest.approx(0.5 / 3)


def test_a_pyomo_model_that_maximises():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    model.cap = pyo.Constraint(expr=2 * model.x <= 2)
    model.profit = pyo.Objective(expr=3 * model.y - (model.x - 3) ** 2, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solution = ox.solve(model, NAME)
    assert (model.x.value, model.y.value, model.dual[model.cap]) == pytest.approx((1, 1, 2))
    assert solution.path.objective[-1] == pytest.approx(-1)


@pytest.mark.parametrize("rate", [None, ox.BlackBox(lambda z: z[1:], 2, 1)])
def test_single_shooting(rate):
    solution = ox.solve(lq(rate)[0], NAME, mesh=ox.SingleShooting(5))
    assert solution.objective == pytest.approx(LQ_OPTIMUM, abs=3e-3)


def test_a_path_constraint_on_a_control_is_a_bound():
    ocp, _, u = lq()
    ocp.subject_to(u >= -0.5)
    ours, theirs = (ox.solve(ocp, p, mesh=ox.SingleShooting(20)) for p in (NAME, "ipopt"))
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6)
    assert ours["u"](0.0) == pytest.approx(-0.5)


@pytest.mark.parametrize("mode", ["steady-state", "trajectory"])
def test_a_black_box_is_never_called_outside_the_bounds(mode):
    seen = []

    def cost(z):
        seen.append(z.copy())
        return z[0] ** 1.5 + z[0] + 10 * (z[2] - z[1] ** 2) ** 2 + (1 - z[1]) ** 2

    x = ca.MX.sym("x", 3)
    model = {
        "x": x,
        "f": ox.BlackBox(cost, 3, 1)(x),
        "x0": [1, -1, 9],
        "lbx": 0,
        "ubx": [2, 0.5, 2],
    }
    solution = ox.solve(model, ox.LimitedIntegrator(mode=mode))
    assert solution.x == pytest.approx([0, 0.5, 0.25], abs=1e-6)
    assert (np.min(seen, axis=0) >= 0).all() and (np.max(seen, axis=0) <= model["ubx"]).all()


def test_a_large_black_box_takes_limited_memory():
    n = 1100
    target, weights = np.linspace(-1, 2, n), np.linspace(1, 30, n)
    box = ox.BlackBox(
        lambda z: weights @ np.cosh(z - target),
        n,
        1,
        jacobian=lambda z: (weights * np.sinh(z - target))[None],
    )
    x = ca.MX.sym("x", n)
    solution = ox.solve({"x": x, "f": box(x), "x0": 0.5, "lbx": 0, "ubx": 1}, NAME)
    assert solution.hessian == "limited memory"
    assert solution.x == pytest.approx(np.clip(target, 0, 1), abs=1e-6)


def test_rows_that_conflict_are_named():
    x = ca.SX.sym("x")
    model = {"x": x, "f": x**2, "g": ca.vertcat(x, 2 * x), "lbg": [1, -INF], "ubg": [INF, 0]}
    with pytest.warns(ox.ConvergenceWarning, match=r"(?=.*g\[0\])(?=.*g\[1\])"):
        solution = ox.solve(model, NAME)
    assert solution.status is ox.Status.INFEASIBLE and solution.violation >= 0.5
    with pytest.raises(ox.ModelError, match=r"g\[0\], g\[1\]"):
        ox.limited_flow(model)


@pytest.mark.parametrize(
    "row", [lambda x: x[0] + x[1], lambda x: x[0] ** 2, lambda x: ca.fabs(x[1])]
)
def test_general_constraints_are_refused_with_an_alternative(row):
    model = box_quadratic.build()
    model |= {"g": ca.vertcat(model["x"][0], row(model["x"])), "ubg": 1}
    for attempt in (lambda: ox.solve(model, NAME), lambda: ox.limited_flow(model)):
        with pytest.raises(ox.ModelError, match=r"only bounds.*g\[1\].*filter-sqp"):
            attempt()


def test_collocation_is_refused_and_single_shooting_offered():
    with pytest.raises(ox.ModelError, match="SingleShooting"):
        ox.solve(lq()[0], NAME)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"gain": box_quadratic.COUPLED_GAIN}, "not diagonal.*method='general'"),
        ({"gain": [[1, 2], [2, 1]], "method": "general"}, "eigenvalue -1"),
        ({"gain": [[1, 0.5], [0, 1]], "method": "general"}, "not symmetric"),
        ({"gain": [1, 0]}, "positive"),
        ({"gain": [1, np.nan]}, "positive"),
        ({"gain": "fast"}, "'auto'"),
        ({"gain": None}, "'auto'"),
        ({"gain": [1, 2, 3]}, "for 3 variables, but there are 2"),
        ({"limiting_gain": -1}, "limiting_gain=-1"),
        ({"upper_limiting_gain": np.eye(2)}, "upper_limiting_gain"),
        ({"mode": "steady"}, "'steady-state'"),
        ({"horizon": 5}, "mode='trajectory'"),
        ({"mode": "trajectory", "horizon": 0}, "horizon=0"),
        ({"rtol": None}, "rtol"),
    ],
)
def test_bad_options(options, complaint):
    with pytest.raises(ox.ModelError, match=complaint):
        ox.solve(box_quadratic.build(), ox.LimitedIntegrator(**options))


def test_every_way_of_writing_a_diagonal_gain_is_the_same_option():
    ways = [[1, 2], np.array([1.0, 2.0]), np.diag([1, 2]), ca.DM([1, 2]), sparse.diags([1.0, 2.0])]
    assert len({ox.LimitedIntegrator(gain=way) for way in ways}) == 1
