import numpy as np
import pytest

from ocp_ext.hessian.curvature import ExactHessian
from tests.random_programs import random_program


@pytest.mark.parametrize("seed", range(10))
def test_assembly_agrees_with_casadis_own_derivatives(seed):
    evaluator, truth, rng = random_program(seed)
    x, lam = rng.normal(size=evaluator.n), rng.normal(size=evaluator.m)
    values, jacobian, hessian = truth(x, 0.7, lam)
    assert np.hstack(evaluator.values(x)) == pytest.approx(values.ravel())
    assert evaluator.derivatives(x)[0] == pytest.approx(jacobian[0])
    assert evaluator.jacobian(x).toarray() == pytest.approx(jacobian[1:])
    assert ExactHessian(evaluator).matrix(x, 0.7, lam).toarray() == pytest.approx(hessian)


def test_a_point_is_evaluated_once_until_it_is_forgotten():
    evaluator, _, rng = random_program(0)
    x = rng.normal(size=evaluator.n)
    for _ in range(2):
        evaluator.values(x), evaluator.derivatives(x)
    evaluator.with_scaling(None).values(x * evaluator.scaling.variables)
    assert (evaluator.counters.functions, evaluator.counters.jacobians) == (1, 1)
    evaluator.clear_cache()
    evaluator.values(x), evaluator.derivatives(x)
    assert (evaluator.counters.functions, evaluator.counters.jacobians) == (2, 2)
