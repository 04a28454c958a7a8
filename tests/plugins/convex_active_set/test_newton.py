"""The solver's core on dense problems, where the truth is cheap to check."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from ocp_ext import Ball, Box, PolarSet, Polytope, Status
from ocp_ext.plugins.convex_active_set.newton import Newton
from ocp_ext.plugins.convex_active_set.reduced import Admissible, Block

POINTS = 40
SETS = {
    "box": Box(-1, 1),
    "ball": Ball(1),
    "triangle": Polytope.from_vertices([[-1, -1], [1, 0], [0, 1]]),
    "egg": PolarSet([1.0, 1.0, 0.64, 0.44, 0.4, 0.44, 0.64, 1.0]),
}


class Fit:
    """min ½ |y + bend sin(y) - data|² + γ/2 |u|² with y = S u, for a smoothing S."""

    def __init__(self, seed, gamma, bend=0.0):
        random, n = np.random.default_rng(seed), 2 * POINTS
        self.matrix = 3 * np.linalg.qr(random.normal(size=(n, n)))[0] / np.arange(1, n + 1)[:, None]
        self.data = self.matrix @ (2 * random.normal(size=n))
        self.gamma, self.bend = gamma, bend

    def __call__(self, u):
        s, y = self.matrix, self.matrix @ u
        miss, slope = y + self.bend * np.sin(y) - self.data, 1 + self.bend * np.cos(y)
        curve = -self.bend * np.sin(y) * miss
        expansion = SimpleNamespace(
            weights=np.full(u.size, self.gamma),
            target=-s.T @ (slope * miss) / self.gamma,
            coupling=lambda d, exact: s.T @ ((slope**2 + exact * curve) * (s @ d)) / self.gamma,
            error=lambda residual: np.sqrt(np.mean(residual**2)),
        )
        cost = (miss @ miss + self.gamma * u @ u) / 2
        return SimpleNamespace(cost=cost, expand=lambda: expansion)


def solve(problem, region, slide, start=0.0, **settings):
    sets = Admissible([Block(2, POINTS, region.at(2, np.zeros(POINTS)))])
    newton, steps = Newton(sets, slide, 0.1, 0.01, 50, 500, **settings), []
    ending = newton.run(problem, np.full(2 * POINTS, start), 1e-8, 100, steps.append)
    return ending, newton, steps


@pytest.mark.parametrize("slide", [True, False])
@pytest.mark.parametrize("gamma", [1.0, 1e-2, 1e-5])
def test_box_optimum_is_that_of_bounded_least_squares(gamma, slide):
    fit = Fit(0, gamma)
    ending, newton, _ = solve(fit, SETS["box"], slide)
    stacked = np.vstack([fit.matrix, np.sqrt(gamma) * np.eye(2 * POINTS)])
    truth = lsq_linear(stacked, np.r_[fit.data, np.zeros(2 * POINTS)], (-1, 1), "bvls", tol=1e-15)
    assert ending is Status.SUCCESS
    assert newton.control == pytest.approx(truth.x, abs=1e-6)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("seed", range(2))
def test_a_nonconvex_cost_descends_to_a_stationary_point(name, seed):
    fit = Fit(seed, 1e-2, bend=3.0)
    ending, newton, steps = solve(fit, SETS[name], True, start=1.0)
    control, target = (
        v.reshape(2, -1) for v in (newton.control, fit(newton.control).expand().target)
    )
    assert ending is Status.SUCCESS
    assert control == pytest.approx(SETS[name].project(target), abs=1e-6)
    assert np.diff([step.cost for step in steps]).max() <= 1e-10


def test_algorithm_4_1_hands_over_where_it_diverges():
    ending, _, steps = solve(Fit(0, 1e-3), SETS["ball"], False)
    assert ending is Status.SUCCESS
    assert any("semismooth" in step.safeguards for step in steps)


def test_a_passed_deadline_keeps_the_admissible_start():
    ending, newton, _ = solve(Fit(0, 1e-2), SETS["box"], True, start=5.0, deadline=0.0)
    assert ending is Status.TIME_LIMIT
    assert (newton.control == 1).all()
