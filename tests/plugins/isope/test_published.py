"""The example of Tadej and Tatjewski (2001), section 5."""

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import isope_example as example
from ocp_ext.models.studies.isope import published
from ocp_ext.plugins.isope.conditioning import discs


def test_the_default_needs_at_most_20_runs_and_fewer_than_classic_isope(capfd):
    dual, classic = (ox.solve(example.build(), p) for p in ("isope", ox.Isope(variant="classic")))
    assert dual.x == pytest.approx([1.067064, 0.830313], abs=1e-3)
    assert classic.x == pytest.approx([1.067064, 0.830313], abs=1e-3)
    assert dual.objective == pytest.approx(-2.740825, abs=1e-6)
    assert dual.runs.costs[0] == pytest.approx(-2.637895, abs=1e-6)
    assert dual.evaluations["plant"] == dual.iterations == len(dual.history) == len(dual.runs) <= 20
    assert len(dual.runs) < len(classic.runs)
    # Equation 7: the estimated offset makes the model meet the plant.
    assert dual.x @ [0.6, 0.4] + dual.parameter_estimates == pytest.approx(dual.outputs, abs=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("variant", "rho"), [("linearized", 1), ("dual", 0.2), ("dual", 0.5)])
def test_the_published_algorithms_converge_within_20_runs(variant, rho):
    solution = published(variant, rho)
    assert solution.success
    assert solution.x == pytest.approx(example.PLANT_OPTIMUM, abs=1e-3)
    assert len(solution.runs) <= 20 and np.nanmax(solution.runs.conditions) <= 10


def test_isopedl_projects_the_gradient_step_onto_the_nearer_disc():
    runs = published("linearized", 1, a=4).runs
    c, y = runs.setpoints, runs.outputs[:, 0]
    # The initial phase: the model is at its optimum, so both steps are as short as they may be.
    assert np.linalg.norm(np.diff(c[:3], axis=0), axis=1) == pytest.approx(0.1, abs=1e-5)
    for i in range(2, 9):
        slope = np.linalg.solve(c[i] - c[i - 2 : i], y[i] - y[i - 2 : i])
        free = c[i] - (2 * (c[i] - 0.5) - slope) / 2
        centres, radius = discs(c[i - 1 : i + 1], 4)
        nearer = centres[np.linalg.norm(centres - free, axis=1).argmin()]
        expected = nearer + (free - nearer) * min(1, radius / np.linalg.norm(free - nearer))
        assert c[i + 1] == pytest.approx(expected, abs=0.01 * radius)


def test_isopedl_with_a_small_rho_never_settles():
    assert published("linearized", 0.5).status is ox.Status.MAX_ITERATIONS


def test_steps_that_shrink_away_from_the_optimum_are_no_success():
    with pytest.warns(UserWarning, match="Below 3.52"):
        options = ox.Isope(variant="linearized", rho=1, condition_limit=1.5, scaled=False)
    with pytest.warns(ox.ConvergenceWarning, match="condition_limit"):
        solution = ox.solve(example.build(guess=[0.1, 0.1]), options)
    assert solution.status is ox.Status.STALLED
    assert np.abs(solution.x - example.PLANT_OPTIMUM).max() > 0.05
