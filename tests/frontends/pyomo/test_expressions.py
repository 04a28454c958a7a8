"""Translated expressions against Pyomo's own values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import ocp_ext as ox
from ocp_ext.driver.core import to_nlp
from ocp_ext.nlp.evaluator import Evaluator


def bounded(a):
    return 0.9 * pyo.sin(a)


OPERATIONS = [
    *(lambda a, b, f=f: f(bounded(a)) for f in (pyo.asin, pyo.acos, pyo.atanh, pyo.tan, pyo.exp)),
    *(lambda a, b, f=f: f(bounded(a)) for f in (pyo.sinh, pyo.cosh)),
    *(lambda a, b, f=f: f(1.5 + a**2) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
    *(lambda a, b, f=f: f(a) for f in (pyo.cos, pyo.tanh, pyo.atan, pyo.asinh)),
    *(lambda a, b, f=f: f(a + 0.123) * b for f in (abs, pyo.floor, pyo.ceil)),
    *[lambda a, b: a + b, lambda a, b: 2 * a - b + 1, lambda a, b: a * b, lambda a, b: -a] * 3,
    lambda a, b: a / (2 + pyo.cos(b)),
    lambda a, b: a / 3,
    lambda a, b: (2 + bounded(a)) ** bounded(b),
    lambda a, b: 2 ** bounded(a) + bounded(b) ** 3 + (2 + bounded(b)) ** -1.5,
    lambda a, b: MaxExpression((a, b + 0.01, 0.321)) - MinExpression((a, b + 0.01)),
    lambda a, b: pyo.Expr_if(a <= b + 0.01, a**2, b),
    lambda a, b: pyo.Expr_if(a > 0.0123, pyo.cos(a), 2 * b),
    lambda a, b: pyo.Expr_if(pyo.inequality(-0.51, a, 0.51), b, a),
    lambda a, b: pyo.Expr_if(a == 0.777, 1, b),
]


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_agree_in_value_and_gradient(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=dict(enumerate(rng.uniform(-1, 1, 6))))
    m.p = pyo.Param(range(2), initialize=dict(enumerate(rng.uniform(-1, 1, 2))), mutable=True)
    m.x[5].fix()
    m.named, m.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()
    pool = [*m.x.values(), *m.p.values()]
    for step in range(30):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(OPERATIONS[rng.integers(len(OPERATIONS))](a, b))
        if step % 7 == 0:
            m.named[step] = pool.pop()
            pool.append(m.named[step])
    m.goal = pyo.Objective(expr=sum(pool[-5:]))
    for row in pool[8:]:
        m.rows.add(row + m.x[0] - m.x[1] ** 2 <= 9)
    nlp = to_nlp(m, None)
    m.p[0], m.x[5] = rng.uniform(-1, 1, 2)  # after the translation
    instance = nlp.instance({})
    evaluator, x = Evaluator(nlp, instance), instance.guess

    def truth(at):
        for variable, value in zip(nlp.variables, at, strict=True):
            variable.value = value
        return np.array([m.goal(), *(m.rows[row + 1].body() for row in nlp.kept_constraints)])

    slopes = np.array([truth(x + step) - truth(x - step) for step in 1e-6 * np.eye(nlp.n)]).T / 2e-6
    np.testing.assert_allclose(np.hstack(evaluator.values(x)), truth(x), rtol=1e-11, atol=1e-12)
    found = np.vstack([evaluator.derivatives(x)[0], evaluator.jacobian(x).toarray()])
    np.testing.assert_allclose(found, slopes, rtol=1e-6, atol=1e-7)


def test_deep_expressions_hit_no_recursion_limit():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.p = pyo.Param(initialize=1, mutable=True)
    nested, linear, data = m.x, m.x, m.p
    for _ in range(3000):
        nested, linear, data = pyo.sin(nested), 0.5 * (linear + m.x), pyo.cos(data)
    m.goal = pyo.Objective(expr=(linear - data) ** 2 + linear + 1e-9 * nested)
    assert ox.solve(m).x == pytest.approx(0.7390851 - 0.5, abs=1e-6)


def test_a_shared_expression_is_translated_once():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    doubled = m.x
    for _ in range(60):  # 2⁶⁰ nodes as a tree
        doubled = (doubled + pyo.sin(doubled)) / 2
    m.goal = pyo.Objective(expr=m.x**2 + doubled**2)
    assert ox.solve(m).x == pytest.approx(0, abs=1e-6)


def test_the_branch_not_taken_may_be_undefined():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-3)
    m.goal = pyo.Objective(expr=pyo.Expr_if(m.x > 0, 1 + pyo.sqrt(m.x), (m.x + 1) ** 2))
    assert ox.solve(m).x == pytest.approx(-1)


def test_units_count_as_one():
    pytest.importorskip("pint")
    m, units = pyo.ConcreteModel(), pyo.units
    m.length = pyo.Var(units=units.m, bounds=(0.1 * units.m, 3 * units.km))
    m.limit = pyo.Constraint(expr=units.convert(m.length, units.km) <= 2 * units.km)
    m.goal = pyo.Objective(expr=m.length / units.m, sense=pyo.maximize)
    assert ox.solve(m).objective == pytest.approx(2000)
