import numpy as np
import pytest
from scipy import integrate

import ocp_ext as ox
from ocp_ext.models import heat_shield


def test_the_steady_temperatures_follow_kirchhoffs_transform():
    def potential(temperature):
        return integrate.quad(
            lambda t: heat_shield.conductivity(heat_shield.TRUTH, t), heat_shield.COLD, temperature
        )[0]

    last = heat_shield.readings(heat_shield.TRUTH).full()[:, -1]
    shares = [potential(reading) / potential(heat_shield.HOT) for reading in last]
    assert shares == pytest.approx([0.7, 0.3], abs=1e-3)


def test_exact_measurements_give_the_true_conductivity():
    solution = ox.solve(heat_shield.build(noise=0), ox.LimitedIntegrator(hessian="secant"))
    assert heat_shield.largest_error(solution.x) < 1e-6


def test_no_failure_in_fifty_random_starts():
    solver = ox.Solver(heat_shield.build(), "limited-integrator")
    best = solver.solve()
    assert best.objective == pytest.approx(heat_shield.DURATION * heat_shield.NOISE**2, rel=0.25)
    for start in np.random.default_rng(0).uniform(0, 2, (50, 5)):
        assert solver.solve(parameters={"x0": start}).x == pytest.approx(best.x, abs=1e-5)
