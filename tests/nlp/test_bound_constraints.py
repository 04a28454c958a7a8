import numpy as np
import pytest

from ocp_ext.nlp.bound_constraints import BoundConstraints

SEEDS = range(5)


def random_constraints(rng):
    """Six of eight constraints, on three variables."""
    coefficients = rng.choice([-1, 1], 6) * rng.uniform(0.5, 2, 6)
    return BoundConstraints(rng.permutation(8)[:6], rng.integers(0, 3, 6), coefficients)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bounds_allow_just_the_points_that_the_constraints_do(seed):
    rng = np.random.default_rng(seed)
    simple = random_constraints(rng)
    lbg, ubg = rng.choice([-np.inf, -2], 8), rng.choice([2, np.inf], 8)
    offsets = rng.uniform(-1, 1, 8)
    implied = simple.implied_bounds(lbg, ubg, offsets)
    lower, upper = simple.tightest(np.full(3, -np.inf), np.full(3, np.inf), *implied)
    own = simple.constraints
    for x in rng.uniform(-2, 2, (200, 3)):
        g = simple.coefficients * x[simple.variables] + offsets[own]
        assert ((lbg[own] <= g) & (g <= ubg[own])).all() == ((lower <= x) & (x <= upper)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_moving_multipliers_keeps_the_force_on_each_variable(seed):
    rng = np.random.default_rng(seed)
    simple = random_constraints(rng)
    force = rng.normal(size=3)
    lam_x, lam_g = simple.with_multipliers(force, np.zeros(8), np.arange(6))
    assert not lam_x[simple.variables].any()
    assert np.count_nonzero(lam_g) == len(set(simple.variables))
    assert simple.as_bound_multipliers(lam_x, lam_g) == pytest.approx(force)
