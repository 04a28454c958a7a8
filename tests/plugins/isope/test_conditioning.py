import numpy as np
import pytest

from ocp_ext.plugins.isope import conditioning, mismatch
from ocp_ext.plugins.isope.noise import NoiseRange


@pytest.mark.parametrize("seed", range(20))
def test_the_two_discs_are_the_set_defined_by_singular_values(seed):
    random = np.random.default_rng(seed)
    recent, limit = (
        random.normal(size=(2, 2)) * 10 ** random.uniform(-4, 4),
        random.uniform(1.5, 20),
    )
    centres, radius = conditioning.discs(recent, limit)
    points = centres[random.integers(0, 2, 400)] + radius * random.normal(size=(400, 2))
    in_discs = np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1) <= radius
    assert 50 < in_discs.sum() < 350
    assert np.array_equal(in_discs, np.linalg.cond(points[:, None] - recent) <= limit)
    angles = random.uniform(0, 2 * np.pi, 20)
    rim = centres[:, None] + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.linalg.cond(rim[:, :, None] - recent) == pytest.approx(limit)


def test_the_threshold_is_that_of_theorem_2():
    assert abs(conditioning.CONVERGENT_LIMIT - 3.52) < 0.005


@pytest.mark.parametrize(
    "extremes", [conditioning.extreme_differences, conditioning.extreme_spreads]
)
def test_singular_value_gradients_match_differences(extremes):
    point, direction, *others = np.random.default_rng(0).normal(size=(5, 4))
    ahead, behind = (extremes(point + h * direction, np.array(others))[0] for h in (1e-6, -1e-6))
    assert extremes(point, np.array(others))[1] @ direction == pytest.approx(
        (ahead - behind) / 2e-6
    )


@pytest.mark.parametrize("n", [3, 6])
def test_the_spread_of_n_points_is_the_best_condition_number_that_can_follow(n):
    random = np.random.default_rng(n)
    recent = random.normal(size=(n, n))
    widest, thinnest = conditioning.extreme_spreads(recent[-1], recent[:-1])[0]
    best = recent.mean(axis=0) + widest / n**0.5 * conditioning.unexplored(recent)[0]
    assert conditioning.condition_number(best, recent) == pytest.approx(widest / thinnest)
    others = best + random.normal(size=(200, 1, n))
    assert np.linalg.cond(others - recent).min() >= widest / thinnest


@pytest.mark.parametrize("size", [0.5, 1e-3])
def test_the_fit_recovers_a_quadratic_and_invents_no_noise(size):
    steps = size * np.vstack([np.zeros(2), np.random.default_rng(1).normal(size=(11, 2))])
    slope, curvature = np.array([2.0, -1.0]), np.array([[3.0, 1.0], [1.0, -2.0]])
    values = 7 + steps @ slope + np.einsum("ki,ij,kj->k", steps, curvature, steps) / 2
    found = mismatch.fit(steps, values[:, None], 1.0, NoiseRange(np.zeros(1), np.full(1, np.inf)))
    assert found.gradient[0] == pytest.approx(slope, abs=1e-6)
    assert found.hessian[0] == pytest.approx(curvature, abs=1e-2)
    assert found.noise[0] < 1e-9


def test_the_fit_finds_each_outputs_noise():
    random = np.random.default_rng(2)
    steps, noise = 0.1 * random.normal(size=(40, 2)), np.array([1e-2, 1e-4, 30.0])
    values = np.sin(steps @ [1, 2])[:, None] + noise * random.normal(size=(40, 3))
    unknown = NoiseRange(np.zeros(3), np.full(3, np.inf))
    assert mismatch.fit(steps, values, 1.0, unknown).noise == pytest.approx(noise, rel=0.4)
