"""Seeded programs of overlapping elements, with the same in plain CasADi as their truth."""

import casadi as ca
import numpy as np

from ocp_ext.nlp.builder import OBJECTIVE, Builder
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling

VARIABLES, ROWS, POINTS, INPUTS, OUTPUTS = 9, 4, 5, 5, 3


def random_program(seed, curve=ca.sin):
    """A scaled evaluator, and a function (x, sigma, lam) -> (f and g, Jacobian, Hessian)."""
    rng = np.random.default_rng(seed)
    z, data = ca.SX.sym("z", INPUTS), ca.SX.sym("data")

    def term():
        i, j, k = map(int, rng.integers(INPUTS, size=3))
        return data * curve(z[i]) * z[j] + z[k]

    function = ca.Function("f", [z, data], [ca.vertcat(*(term() + term() for _ in range(OUTPUTS)))])
    builder = Builder()
    builder.variables.add((VARIABLES,))
    builder.constraints.add((ROWS,))
    variables = rng.integers(VARIABLES, size=(POINTS, INPUTS))  # with repeats, even in a point
    rows, slots = rng.integers(OBJECTIVE, ROWS, 25), rng.integers(POINTS * OUTPUTS, size=25)
    terms = [(rows, slots, rng.normal(size=25))]
    builder.add_element("random", function, variables, builder.data.add((POINTS, 1)), terms)
    builder.add_linear(rng.integers(OBJECTIVE, ROWS, 6), rng.integers(VARIABLES, size=6), 1.5)
    linear, [element] = builder.finish()
    far, values = np.full(VARIABLES, np.inf), rng.normal(size=POINTS)
    instance = Instance(np.zeros(VARIABLES), -far, far, np.zeros(ROWS), np.zeros(ROWS), values)
    scaling = Scaling(2.0 ** rng.integers(-1, 2, VARIABLES), 2.0 ** rng.integers(-3, 4, 1 + ROWS))

    x, sigma, lam = ca.SX.sym("x", VARIABLES), ca.SX.sym("sigma"), ca.SX.sym("lam", ROWS)
    raw = x * ca.DM(scaling.variables)
    outputs = ca.vertcat(
        *(function(raw[v.tolist()], d) for v, d in zip(variables, values, strict=True))
    )
    total = ca.DM(linear.toarray()) @ raw + ca.DM(element.weights.toarray()) @ outputs
    total /= ca.DM(scaling.functions)
    hessian = ca.hessian(ca.dot(ca.vertcat(sigma, lam), total), x)[0]
    truth = ca.Function("truth", [x, sigma, lam], [total, ca.jacobian(total, x), hessian])
    evaluator = Evaluator(Nlp(linear, [element], instance), instance, scaling)
    return evaluator, lambda *arguments: [result.full() for result in truth(*arguments)], rng
