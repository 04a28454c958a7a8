"""The solver's core on dense problems, where the truth is cheap to check."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from ocp_ext import Ball, Box, PolarSet, Polytope, Status
from ocp_ext.modeling.sets.data import Places
from ocp_ext.plugins.convex_active_set.newton import Newton
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet, SetBlock
from ocp_ext.plugins.monitor import Monitor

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

    def at(self, u, sets):
        s, y = self.matrix, self.matrix @ u
        miss, slope = y + self.bend * np.sin(y) - self.data, 1 + self.bend * np.cos(y)
        curve, gamma = -self.bend * np.sin(y) * miss, self.gamma
        target, cost = -s.T @ (slope * miss) / gamma, (miss @ miss + gamma * u @ u) / 2

        def search_line(move, second_order):
            step, tried = sets.project(u + move) - u, []

            def rise(length):
                tried.append(self.at(u + length * step, sets))
                return tried[-1].cost - cost

            descent, noise = gamma * (u - target) @ step, 1e-11 * cost
            found = SimpleNamespace(derivative=descent, noise=noise, rise=rise, arrive=tried.pop)
            return found if descent <= noise else None

        return SimpleNamespace(
            control=u,
            cost=cost,
            weights=np.full(u.size, gamma),
            error=abs(u - sets.project(target)).max(),
            target=lambda second_order: target,
            coupling=lambda d, second_order: (
                s.T @ ((slope**2 + second_order * curve) * (s @ d)) / gamma
            ),
            model_error=lambda residual, pull: abs(residual).max(),
            search_line=search_line,
        )


def solve(fit, region, slide, start=0.0):
    sets, monitor = (
        AdmissibleSet([SetBlock(2, POINTS, region._at(2, Places(np.zeros(POINTS))))]),
        Monitor(100),
    )
    newton = Newton(sets, slide, 0.1, 0.01, 50, 500, monitor)
    first, path = fit.at(sets.project(np.full(2 * POINTS, start)), sets), []
    for iterate, step in newton.iterate(first, 1e-8):
        monitor.record(iterate.cost, 0, iterate.error)
        path.append((iterate, step))
    assert newton.stop is Status.SUCCESS
    return zip(*path, strict=True)


@pytest.mark.parametrize("slide", [True, False])
@pytest.mark.parametrize("gamma", [1.0, 1e-2, 1e-5])
def test_box_optimum_is_that_of_bounded_least_squares(gamma, slide):
    fit = Fit(0, gamma)
    iterates, _ = solve(fit, SETS["box"], slide)
    stacked = np.vstack([fit.matrix, np.sqrt(gamma) * np.eye(2 * POINTS)])
    truth = lsq_linear(stacked, np.r_[fit.data, np.zeros(2 * POINTS)], (-1, 1), "bvls", tol=1e-15)
    assert iterates[-1].control == pytest.approx(truth.x, abs=1e-6)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("seed", range(2))
def test_a_nonconvex_cost_descends_to_a_stationary_point(name, seed):
    iterates, _ = solve(Fit(seed, 1e-2, bend=3.0), SETS[name], True, start=1.0)
    control, target = iterates[-1].control.reshape(2, -1), iterates[-1].target(1).reshape(2, -1)
    assert control == pytest.approx(SETS[name].project(target), abs=1e-6)
    assert np.diff([iterate.cost for iterate in iterates]).max() <= 1e-10


def test_algorithm_4_1_hands_over_where_it_diverges():
    _, steps = solve(Fit(0, 1e-3), SETS["ball"], False)
    assert any("semismooth" in step.safeguards for step in steps)
