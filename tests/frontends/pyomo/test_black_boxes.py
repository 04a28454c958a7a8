"""Grey boxes, external functions and `ox.BlackBox` in Pyomo models."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.gdp import Disjunction
from scipy import sparse

import ocp_ext as ox
import ocp_ext.pyomo
from tests.pyomo_twins import HIDDEN, twin
from tests.three_ways import PROBLEMS


@pytest.mark.parametrize("hidden", HIDDEN)
@pytest.mark.parametrize("name", ["Van der Pol", "pendulum, free time"])
def test_hidden_dynamics_cost_few_more_iterations_than_symbolic_ones(name, hidden):
    symbolic = ox.solve(twin(PROBLEMS[name], None, 6))
    solution = ox.solve(twin(PROBLEMS[name], hidden, 6))
    assert solution.objective == pytest.approx(symbolic.objective, 1e-6)
    assert solution["x"].values == pytest.approx(symbolic["x"].values, abs=1e-4)
    assert solution.iterations <= 1.5 * symbolic.iterations
    assert max(solution.partition) <= 6  # no block is wider than one time's variables


def test_a_large_grey_box_is_called_for_all_its_parts_at_once():
    m = twin(PROBLEMS["Van der Pol"], "one grey box", 10)
    solution = ox.solve(m)
    assert solution.evaluations["black_box"] > 5 * m.grey.get_external_model().calls


class Circle(ExternalGreyBoxModel):
    """The equation a² + b² = radius², and the output a + b."""

    def __init__(self, radius=1.0):
        self.radius = radius

    def input_names(self):
        return ["a", "b"]

    def equality_constraint_names(self):
        return ["on"]

    def output_names(self):
        return ["sum"]

    def finalize_block_construction(self, block):
        for variable in block.inputs.values():
            variable.set_value(0.5)

    def set_input_values(self, values):
        self.point = values

    def evaluate_equality_constraints(self):
        return np.array([self.point @ self.point - self.radius**2])

    def evaluate_outputs(self):
        return np.array([self.point.sum()])

    def evaluate_jacobian_equality_constraints(self):
        return sparse.coo_matrix(2 * self.point[None])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([[1.0, 1.0]])


def on_circle(model):
    m = pyo.ConcreteModel()
    m.grey = ExternalGreyBoxBlock(external_model=model)
    m.goal = pyo.Objective(expr=m.grey.outputs["sum"], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("plugin", ["auto", "partitioned-bfgs", "ipopt-lbfgs", "filter-sqp"])
def test_a_grey_boxs_equations_outputs_and_multipliers(plugin):
    model = Circle()
    m = on_circle(model)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solution = pyo.SolverFactory("ocp_ext").solve(m, plugin=plugin).ocp_ext
    assert m.goal() == pytest.approx(2**0.5)
    assert solution.dual(m.grey) == pytest.approx({"on": 0.5**0.5, "sum": -1}, 1e-5)
    assert model.point.tolist() == [v.value for v in m.grey.inputs.values()]


def test_changes_to_a_grey_box_are_seen():
    model = Circle()
    m = on_circle(model)
    ox.solve(m)
    model.radius = 2.0
    assert ox.solve(m).objective == pytest.approx(8**0.5)
    m.grey.inputs["a"].fix(1.2)
    assert ox.solve(m).objective == pytest.approx(2.8)
    assert pickle.loads(pickle.dumps(ox.Solver(m))).solve().objective == pytest.approx(2.8)
    m.grey.outputs["sum"].setub(7)
    m.grey.deactivate()
    assert ox.solve(m).objective == pytest.approx(7)


@pytest.mark.parametrize("shared", [False, True])
def test_each_block_gets_its_own_model_and_its_own_inputs(shared):
    m = pyo.ConcreteModel()
    one = Circle(2.0)
    m.grey = ExternalGreyBoxBlock(
        [1, 2, 3], external_model=lambda m, i: one if shared else Circle(i)
    )
    m.goal = pyo.Objective(
        expr=sum(-m.grey[i].inputs["a"] - i * m.grey[i].inputs["b"] for i in m.grey)
    )
    expected = -sum((2 if shared else i) * math.hypot(1, i) for i in m.grey)
    assert ox.solve(m).objective == pytest.approx(expected)


def test_a_grey_box_is_solved_by_itself_and_with_fixed_inputs():
    m = on_circle(Circle(5.0))
    m.grey.inputs["a"].fix(3)
    ox.solve(m.grey)
    assert m.grey.outputs["sum"].value == pytest.approx(7)
    m.grey.inputs["b"].fix(4)
    solution = ox.solve(m, parameters={"grey.inputs[a]": -3})
    assert solution.objective == pytest.approx(1)


def test_a_grey_box_may_hold_the_objective():
    class Nearest(Circle):
        def has_objective(self):
            return True

        def evaluate_objective(self):
            return np.sum((self.point - [3, 4]) ** 2)

        def evaluate_grad_objective(self, out=None):
            return 2 * (self.point - [3, 4])

    m = on_circle(Nearest())
    with pytest.raises(ox.ModelError, match="2 active objectives: goal, grey"):
        ox.solve(m)
    m.goal.deactivate()
    assert ox.solve(m).objective == pytest.approx(16)


def test_pynumeros_evaluation_error_shortens_the_step():
    refused = []

    class Fenced(Circle):
        def set_input_values(self, values):
            if values @ values > 1.05:
                refused.append(values)
                raise PyNumeroEvaluationError
            self.point = values

    assert ox.solve(on_circle(Fenced())).objective == pytest.approx(2**0.5)
    assert refused


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("evaluate_outputs", np.ones(2), "grey box grey, evaluate_outputs returned 2 numbers"),
        ("evaluate_jacobian_outputs", sparse.coo_matrix([[1.0]]), r"\(1, 2\) is expected"),
        ("evaluate_equality_constraints", [np.nan], r"grey\.on is NaN"),
    ],
)
def test_a_wrong_result_of_a_grey_box_is_named(method, result, message):
    model = Circle()
    setattr(model, method, lambda: result)
    with pytest.raises(ox.ModelError, match=message):
        ox.solve(on_circle(model))


class Chain(ExternalGreyBoxModel):
    """x[k + 1] = x[k] + 0.1 (u[k] - x[k]³), and beyond x = `coupled_from` a term in u[0]."""

    steps = 20

    def __init__(self, coupled_from=np.inf):
        self.coupled_from = coupled_from

    def input_names(self):
        return [f"x{k}" for k in range(self.steps + 1)] + [f"u{k}" for k in range(self.steps)]

    def equality_constraint_names(self):
        return [f"step{k}" for k in range(self.steps)]

    def set_input_values(self, values):
        self.x, self.u = np.split(values, [self.steps + 1])

    def evaluate_equality_constraints(self):
        x = self.x[:-1]
        return self.x[1:] - x - 0.1 * (self.u - x**3) + (x > self.coupled_from) * self.u[0]

    def evaluate_jacobian_equality_constraints(self):
        n, x = self.steps, self.x[:-1]
        by_x = np.eye(n, n + 1, 1) + np.eye(n, n + 1) * (0.3 * x[:, None] ** 2 - 1)
        by_u = -0.1 * np.eye(n)
        by_u[:, 0] += x > self.coupled_from
        return sparse.coo_matrix(np.hstack([by_x, by_u]))


def chain(model):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(21), initialize=0)
    m.u = pyo.Var(range(20), initialize=0)
    m.x[0].fix(0)
    m.cost = pyo.Objective(expr=sum((m.x[k + 1] - 1) ** 2 + 0.1 * m.u[k] ** 2 for k in m.u))
    if model is None:
        m.step = pyo.Constraint(
            range(20), rule=lambda m, k: m.x[k + 1] == m.x[k] + 0.1 * (m.u[k] - m.x[k] ** 3)
        )
    else:
        m.grey = ExternalGreyBoxBlock()
        m.grey.set_external_model(model, inputs=[*m.x.values(), *m.u.values()])
    return m


def test_a_chain_in_one_grey_box_is_cut_into_overlapping_blocks():
    symbolic = ox.solve(chain(None))
    solution = ox.solve(chain(Chain()))
    assert solution.objective == pytest.approx(symbolic.objective)
    assert solution.iterations <= 1.5 * symbolic.iterations
    assert max(solution.partition) == 3
    with pytest.raises(ox.ModelError, match="new entry for the input 'u0'"):
        ox.solve(chain(Chain(coupled_from=0.5)))


def test_mesh_reaches_a_grey_box_in_a_block_over_time():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)

    def stage(block, t):
        block.grey = ExternalGreyBoxBlock(external_model=Circle(1 + t))
        block.ode = pyo.Constraint(expr=m.dx[t] == block.grey.outputs["sum"])

    m.stage = pyo.Block(m.t, rule=stage)
    m.goal = pyo.Objective(expr=-m.x[1])
    solution = ox.solve(m, mesh=ox.Radau(3))
    assert solution.objective == pytest.approx(-1.5 * 2**0.5)
    assert solution["stage[:].grey.outputs"](0.5) == pytest.approx(1.5 * 2**0.5)

    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.grey = ExternalGreyBoxBlock(m.t, external_model=lambda m, t: Circle())
    with pytest.raises(ox.ModelError, match="rule of a Block over t"):
        ox.solve(m, mesh=ox.Radau(3))


def _distance(x, centre, shape):
    return {"cosh": math.cosh, "square": lambda d: 1 + d**2}[shape](x - [2.0, 5.0][centre])


def _gradient(args, fixed):
    x, centre, shape = args
    return [{"cosh": math.sinh, "square": lambda d: 2 * d}[shape](x - [2.0, 5.0][centre]), 0, 0]


@pytest.mark.parametrize(
    "keywords",
    [
        {"function": _distance},
        {"function": _distance, "gradient": _gradient},
        {"fgh": lambda a, fgh, fixed: (_distance(*a), _gradient(a, fixed) if fgh else None, None)},
    ],
    ids=["function", "gradient", "fgh"],
)
def test_an_external_function_takes_text_whole_numbers_and_parameters(keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=3)
    m.p = pyo.Param(initialize=4, mutable=True)
    m.shape = pyo.Param(initialize="square", within=pyo.Any, mutable=True)
    m.f = pyo.ExternalFunction(**keywords)
    m.cost = pyo.Objective(
        expr=m.f(m.x[0], 0, "cosh") + m.f(2 * m.x[1], 1, "square") + m.f(m.p, 0, m.shape)
    )
    solution = ox.solve(m)
    assert (solution.objective, m.x[0].value, m.x[1].value) == pytest.approx((7, 2, 2.5), 1e-6)
    assert bool(solution.evaluations["black_box_jacobian"]) == (list(keywords) != ["function"])
    m.p = 3
    assert ox.solve(m.clone()).objective == pytest.approx(4)
    m.shape = "cosh"
    assert ox.solve(m).objective == pytest.approx(2 + math.cosh(1))


def test_an_exception_in_an_external_function_reaches_the_user():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.f = pyo.ExternalFunction(lambda x: {}["steam table"])
    m.cost = pyo.Objective(expr=m.f(m.x))
    with pytest.raises(KeyError, match="steam table"):
        ox.solve(m)


def test_a_black_box_is_batched_and_its_domain_bounds_a_variable():
    widths = []

    def roots(columns):
        widths.append(columns.shape[1])
        assert (columns >= 1).all()
        return np.sqrt(columns)

    root = ox.BlackBox(roots, 1, 1, vectorized=True, lower=1)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), initialize=lambda _, i: 2 + i)
    m.cost = pyo.Objective(expr=sum((root(m.x[i])[0] - i) ** 2 for i in m.x))
    assert ox.solve(m).partition == {1: 20}
    assert [v.value for v in m.x.values()] == pytest.approx([1, *np.arange(1, 20) ** 2], 2e-3)
    assert np.median(widths) >= 10


def test_pyomo_evaluates_copies_and_differentiates_a_black_box():
    polar = ox.BlackBox(lambda v: v[0] * np.array([np.cos(v[1]), np.sin(v[1])]), 2, 2, name="polar")
    length = ox.BlackBox(np.linalg.norm, 2, 1)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(["r", "angle"], initialize={"r": 2, "angle": 0.5})
    x, y = polar(m.v)
    m.cost = pyo.Objective(expr=(x - 3) ** 2 + (y - 4) ** 2)
    m.near = pyo.Constraint(expr=length(polar(m.v["r"], m.v["angle"])) <= 4)
    assert str(y) == "polar[1](v[r], v[angle])"
    assert pyo.value(y) == pytest.approx(2 * np.sin(0.5))
    assert differentiate(y, wrt=m.v["angle"]) == pytest.approx(2 * np.cos(0.5))
    for model in (m.clone(), m):
        assert ox.solve(model).objective == pytest.approx(1, 1e-6) == model.cost()
    with pytest.raises(ox.ModelError, match="'polar' was given 3 inputs"):
        polar(m.v, 1.0)
    with pytest.raises(ox.ModelError, match="beside Pyomo's expressions"):
        polar(m.v["r"], "wide")


def test_gdpopt_takes_a_black_box():
    bowl = ox.BlackBox(lambda v: (v[0] - 2) ** 2 + v[1] ** 2, 2, 1)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-5, 5), initialize=1)
    m.t = pyo.Var(bounds=(-1, 50))
    m.cost = pyo.Objective(expr=m.t)
    m.above = pyo.Constraint(expr=bowl(m.x) <= m.t)
    m.side = Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 3]])
    pyo.SolverFactory("gdpopt.enumerate").solve(m, nlp_solver="ocp_ext")
    assert (m.t.value, m.x[0].value) == pytest.approx((1, 3), 1e-6)
