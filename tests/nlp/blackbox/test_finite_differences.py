import numpy as np
import pytest

from ocp_ext.nlp.blackbox.finite_differences import Stencil, differences
from ocp_ext.nlp.blackbox.function import ROUNDING


def function(points):
    a, b = points.T
    return np.column_stack([np.exp(a) * b, np.sin(a + 2 * b)])


def jacobian(points):
    a, b = points.T
    rows = [[np.exp(a) * b, np.exp(a)], [np.cos(a + 2 * b), 2 * np.cos(a + 2 * b)]]
    return np.moveaxis(rows, -1, 0)


@pytest.mark.parametrize(("central", "error"), [(False, 1e-6), (True, 2e-9)])
@pytest.mark.parametrize("seed", range(5))
def test_one_call_gives_accurate_slopes_inside_the_domain(seed, central, error):
    rng = np.random.default_rng(seed)
    lower, upper = rng.uniform(-1, 0, 2), rng.uniform(0, 1, 2)
    points = np.clip(rng.uniform(-1.5, 1.5, (40, 2)), lower, upper)  # many on the edges
    trials = []

    def evaluate(trial):
        trials.append(trial)
        return function(trial)

    stencil = Stencil(np.arange(2), np.ones(2), lower, upper)
    found = differences(evaluate, points, function(points), stencil, ROUNDING, central)
    assert found == pytest.approx(jacobian(points), abs=error)
    [trial] = trials
    assert np.all((lower <= trial) & (trial <= upper))


@pytest.mark.parametrize("central", [False, True])
def test_an_edge_that_was_not_declared_is_differenced_from_inside(central):
    def evaluate(trial):
        return np.where(trial[:, :1] > 0.5, np.nan, function(trial))

    points, far = np.array([[0.5, 0.3]]), np.full(2, np.inf)
    stencil = Stencil(np.arange(2), np.ones(2), -far, far)
    found = differences(evaluate, points, function(points), stencil, ROUNDING, central)
    assert found == pytest.approx(jacobian(points), abs=1e-4)
