"""Noise, and the kinks, jumps and faults that a fit could mistake for it."""

import itertools

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import isope_example as example
from ocp_ext.plugins.isope.noise import noise_range
from tests.setpoint_plants import ROUGHNESS, RoughPlant, declare, papers_plant

pytestmark = pytest.mark.filterwarnings("ignore::ocp_ext.ConvergenceWarning")


def papers_loss(setpoints):
    return np.sum((setpoints - 0.5) ** 2) - example.plant(setpoints) - example.LEAST_COST


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(ROUGHNESS)))
def test_a_rough_optimum_on_a_line_is_found_or_not_claimed(seed, kind):
    plant = RoughPlant(seed, 1, kind)
    solution = ox.solve(plant.problem, max_iter=40)
    assert solution.success or kind in ("jump", "lopsided")
    assert plant.error(solution.x) < 1e-3 or (kind == "jump" and not solution.success)


@pytest.mark.parametrize(
    ("seed", "kind", "declared"), [(0, "ridge", None), (1, "cusp", None), (0, "lopsided", 0)]
)
def test_a_search_that_sticks_on_a_ridge_is_no_success(seed, kind, declared):
    plant = RoughPlant(seed, 2, kind, declared=declared)
    solution = ox.solve(plant.problem, max_iter=60)
    assert plant.error(solution.x) < 1e-3 or not solution.success
    assert solution.noise == 0
    assert solution.status is not ox.Status.STALLED or "kink" in solution.message


def test_an_infinite_slope_on_a_bound_is_not_noise():
    solution = ox.solve(declare(2, lambda c: c[0] ** 0.5 + (c[1] - 0.3) ** 2, ca.sumsqr))
    assert solution.noise == 0
    assert solution.x == pytest.approx([0, 0.3], abs=1e-3) or not solution.success


@pytest.mark.parametrize(("faulty", "recovers"), [(4, True), (8, False)])
def test_one_faulty_reading_is_not_noise(faulty, recovers):
    calls = itertools.count(1)
    solution = ox.solve(papers_plant(plant=lambda c: example.plant(c) + (next(calls) == faulty)))
    assert solution.success or not recovers
    assert solution.x == pytest.approx(example.PLANT_OPTIMUM, abs=1e-3) or not solution.success


@pytest.mark.parametrize("declared", [None, 0.005])
def test_noise_is_seen_through_whether_or_not_it_is_declared(declared):
    random = np.random.default_rng(0)
    problem = papers_plant(
        plant=lambda c: example.plant(c) + 0.005 * random.normal(), noise=declared
    )
    solution = ox.solve(problem)
    assert solution.success and solution.noise == pytest.approx([0.005], rel=0.5)
    assert "Noise" in solution.message and papers_loss(solution.x) <= 0.005
    runs = solution.runs
    assert len(runs) - len(np.unique(runs.setpoints, axis=0)) == (3 if declared is None else 0)
    assert len(runs) <= 35 and runs.conditions[1:].max() <= 10


def test_rounded_readings_are_noise_although_they_repeat():
    step = 1 / 819.2
    solution = ox.solve(papers_plant(plant=lambda c: step * round(example.plant(c) / step)))
    assert solution.success and papers_loss(solution.x) <= step
    assert solution.noise == pytest.approx([step / 12**0.5], rel=0.5)


def test_a_rounded_reading_that_repeats_by_chance_does_not_rule_noise_out():
    readings = np.array([[2.31], [2.35], [2.32], [2.40], [2.37], [2.29], [2.37]])
    assert noise_range(readings, np.zeros((1, 1))).most == np.inf
    assert noise_range(np.sqrt(readings), np.zeros((1, 1))).most == 0


def test_a_plant_that_never_quite_repeats_a_set_point_still_finishes():
    random, session = np.random.default_rng(1), ox.IsopeSession(example.build())
    while not session.done and len(session.runs) < 40:
        applied = session.ask() + 1e-3 * random.normal(size=2)
        session.tell(example.plant(applied) + 0.005 * random.normal(), at=applied)
    assert session.solution().success and papers_loss(session.solution().x) <= 0.005


def test_noise_does_not_end_the_search_halfway_along_a_valley():
    def rosenbrock(c):
        return 100 * (c[1] - c[0] ** 2) ** 2 + (1 - c[0]) ** 2

    random, limits = np.random.default_rng(0), {"lower": -2, "upper": 2, "guess": [-1.2, 1]}
    problem = declare(2, lambda c: rosenbrock(c) + 0.01 * random.normal(), ca.sumsqr, **limits)
    solution = ox.solve(problem, max_iter=35)
    assert rosenbrock(solution.x) < (0.1 if solution.success else 3)
