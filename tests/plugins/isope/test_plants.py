"""The defaults on plants that they were not made for."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import isope_example as example
from tests.setpoint_plants import KINDS, RandomPlant, declare, papers_plant


@pytest.mark.parametrize(
    ("seed", "n", "kind", "move_limit", "options"),
    [
        *((11, 1, kind, None, {}) for kind in KINDS[:4]),
        *((12 + i, 3, kind, None, {}) for i, kind in enumerate(KINDS)),
        (13, 6, "bounds", None, {}),
        (12, 1, "free", 0.05, {}),
        (12, 2, "set-point limits", 0.05, {"condition_limit": 4}),
        (12, 3, "bounds", 0.1, {"condition_limit": 6}),
        (14, 2, "output limits", 0.1, {"variant": "linearized"}),
        (15, 2, "set-point limits", 0.1, {"variant": "classic"}),
    ],
)
def test_converges_and_every_run_keeps_every_limit(seed, n, kind, move_limit, options):
    plant = RandomPlant(seed, n, kind, move_limit=move_limit)
    problem, plugin = plant.problem, ox.Isope(**options)
    solution = ox.solve(problem, plugin)
    assert plant.error(solution.x) < 1e-3
    assert len(solution.runs) <= 20 + 10 * n

    asked = np.array([run.setpoints for run in problem.measurements])
    assert np.all((problem.lower <= asked) & (asked <= problem.upper))
    assert np.all(np.abs(np.diff(asked, axis=0)) <= (move_limit or np.inf) * plant.span)
    if kind in ("set-point limits", "blend"):
        assert solution.runs.violations.max() <= 1e-12
    if kind == "output limits":
        assert solution.violation <= 1e-8
    if plugin.variant != "classic":
        shares, free = plant.shares(asked), n - (kind == "blend")
        for i in range(1, len(asked)):
            assert (
                np.linalg.cond(shares[i] - shares[max(0, i - free) : i]) <= plugin.condition_limit
            )


@pytest.mark.parametrize(
    "changes",
    [
        {"model": lambda c: 0, "guess": [0, 0]},
        {"model": lambda c: -2 * ca.sum1(c), "guess": [2, 2]},
        {"model": lambda c: 2 * c[0] ** 0.5 + c[1] ** 0.4, "guess": [0, 0]},
        {"model": lambda c: ox.BlackBox(lambda v: v[0] ** 0.5 + 0.3 * v[1], 2, 1, lower=0)(c)},
        {"plant": lambda c: example.plant(c) + 1e7},
        {"upper": None, "guess": None},
        {"lower": [0, 0.830313], "upper": [2, 0.830313], "guess": None},
        {"limits": lambda c, y: [c[1] <= c[0]]},
    ],
    ids=["no model", "wrong sign", "roots", "black box", "offset", "open", "fixed", "bad guess"],
)
def test_awkward_forms_of_the_papers_plant(changes):
    solution = ox.solve(papers_plant(**changes))
    assert solution.x == pytest.approx(example.PLANT_OPTIMUM, abs=1e-3)
    assert len(solution.runs) <= 25


def test_a_curved_valley_is_not_taken_for_noise():
    def beale(c):
        return np.sum(([1.5, 2.25, 2.625] - c[0] + c[0] * c[1] ** np.arange(1, 4)) ** 2)

    problem = declare(2, beale, ca.sumsqr, lower=[0, -1], upper=[4.5, 1.5], guess=[1, 1])
    solution = ox.solve(problem)
    assert solution.x == pytest.approx([3, 0.5], abs=2e-3) and "Noise" not in solution.message


def test_a_model_of_the_right_form_gets_the_plants_parameters():
    c, y, k = ca.SX.sym("c", 2), ca.SX.sym("y"), ca.SX.sym("k", 3)
    problem = ox.SetpointProblem(
        setpoints=c,
        outputs=y,
        cost=ca.sumsqr(c - 0.5) - y,
        model=k[0] * c[0] ** 0.5 + k[1] * c[1] ** 0.4 + k[2] * c[0] * c[1],
        parameters=k,
        plant=example.plant,
        lower=0,
        upper=2,
        guess=[0.3, 1.8],
    )
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(problem, max_iter=5)
    assert solution.parameter_estimates == pytest.approx([2, 1, 0.2], abs=0.02)


def test_multipliers_have_casadis_signs():
    # The least (c₀ + 1)² + c₁² with c₀ ≥ 0 and 2 c₁ + c₁² ≥ 1.25 is at (0, 0.5).
    problem = declare(
        2,
        plant=lambda c: 2 * c[1] + c[1] ** 2,
        model=lambda c: c[1],
        cost=lambda c, y: (c[0] + 1) ** 2 + c[1] ** 2,
        limits=lambda c, y: [y >= 1.25],
    )
    solution = ox.solve(problem)
    assert solution.x == pytest.approx([0, 0.5], abs=1e-4)
    assert solution.lam_x == pytest.approx([-2, 0], abs=1e-2)
    assert solution.lam_g == pytest.approx([1 / 3], abs=1e-2)


def test_a_limit_that_the_plant_cannot_meet_is_named():
    problem = declare(1, lambda c: 2 + c, lambda c: c, limits=lambda c, y: {"purity": y <= 1.5})
    with pytest.warns(ox.ConvergenceWarning, match="purity by 0.5"):
        solution = ox.solve(problem)
    assert solution.status is ox.Status.INFEASIBLE and solution.x == pytest.approx([0])


def test_a_plant_with_no_optimum_gives_no_success():
    problem = declare(1, lambda c: -c, lambda c: c**2, lower=None, upper=None)
    with pytest.warns(ox.ConvergenceWarning):
        assert len(ox.solve(problem, max_iter=40).runs) == 40


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ox.Isope(variant="duel"), "Did you mean 'dual'"),
        (lambda: ox.Isope(rho=0), "rho is 0"),
        (lambda: ox.Isope(condition_limit=1), "condition_limit is 1"),
        (lambda: ox.Isope(first_step=np.nan), "first_step is nan"),
        (lambda: ox.Isope(roh=1), "rho"),
        (lambda: ox.solve(papers_plant(plant=None)), "no plant function"),
        (lambda: ox.solve(papers_plant(), max_iter=0), "at least 1"),
        (lambda: ox.solve(papers_plant(), parameters={"k": 1}), "parameter_guess"),
        (lambda: ox.solve(papers_plant(lower=2, guess=2)), "fix every set-point"),
        (lambda: ox.solve(papers_plant(limits=lambda c, y: [c[0] >= 3])), r"constraints\[0\]"),
        (lambda: ox.solve(papers_plant(limits=lambda c, y: [c[0] >= 1], move_limit=0.1)), "move"),
        (lambda: ox.solve(papers_plant().to_nlp(), "isope"), "needs a SetpointProblem"),
    ],
)
def test_wrong_requests_are_explained(attempt, message):
    with pytest.raises(ox.ModelError, match=message):
        attempt()
