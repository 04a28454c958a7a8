import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.driver.core import to_nlp
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.graph import NlpGraph
from ocp_ext.nlp.scaling import Scaling


@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        ("cart_pole", ox.Lobatto(3, 2)),
        ("brachistochrone", ox.Radau(3)),
        ("van_der_pol", ox.MultipleShooting(3, steps=1)),
        ("van_der_pol", ox.SingleShooting(3, steps=1)),
    ],
)
def test_the_graph_is_the_evaluator_with_its_own_derivatives(name, mesh):
    nlp, random = to_nlp(models.build(name), mesh), np.random.default_rng(0)
    instance = nlp.instance({})
    scaling = Scaling(random.uniform(0.2, 4, nlp.n), random.uniform(0.2, 4, 1 + nlp.m))
    graph, evaluator = NlpGraph(nlp, scaling), Evaluator(nlp, instance, scaling)
    x, lam = random.uniform(0.1, 0.3, nlp.n), random.normal(size=nlp.m)
    expected = [*evaluator.values(x), evaluator.derivatives(x)[0], evaluator.jacobian(x).toarray()]
    for found, truth in zip(graph.derivatives(x, instance.data), expected, strict=True):
        assert found.full().squeeze() == pytest.approx(np.squeeze(truth))
    assert not graph.is_quadratic
    symbol = ca.MX.sym("x", nlp.n)
    f, g = graph.values(symbol, instance.data)
    hessian = ca.Function("hessian", [symbol], [ca.hessian(2 * f + ca.dot(lam, g), symbol)[0]])
    assert graph.hessian(x, instance.data, 2, lam).full() == pytest.approx(hessian(x).full())
