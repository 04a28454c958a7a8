import numpy as np
import pytest

from ocp_ext.hessian.bfgs import DenseBfgs, damped_update
from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.hessian.partitioned import bfgs_blocks, secant_blocks
from tests.random_programs import random_program

SEEDS = range(6)
MODELS = [bfgs_blocks, secant_blocks, DenseBfgs, lambda e: secant_blocks(e, update="sr1")]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_batched_update_is_powells_formula(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(20, 4, 4))
    before = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(4)
    steps, changes = rng.normal(size=(2, 20, 4))
    changes[:10] = 9 * steps[:10]  # so that some need no damping
    blocks = before.transpose(1, 2, 0).copy()
    damped_update(blocks, steps.T, changes.T)
    for after, b, s, y in zip(blocks.transpose(2, 0, 1), before, steps, changes, strict=True):
        sbs = s @ b @ s
        theta = 1 if s @ y >= 0.2 * sbs else 0.8 * sbs / (sbs - s @ y)
        r = theta * y + (1 - theta) * b @ s
        assert after == pytest.approx(b - np.outer(b @ s, b @ s) / sbs + np.outer(r, r) / (s @ r))
        assert np.linalg.eigvalsh(after).min() > 0


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("update", ["differences", "bofill"])
def test_secant_blocks_follow_the_exact_hessian_within_its_pattern(seed, update):
    evaluator, truth, rng = random_program(seed)
    curvature = secant_blocks(evaluator, update=update)
    for _ in range(3):
        x, lam = rng.normal(size=evaluator.n), rng.normal(size=evaluator.m)
        found = curvature.matrix(x, 0.7, lam).toarray()
        assert found == pytest.approx(truth(x, 0.7, lam)[2], abs=1e-4)
    assert len(curvature.pattern.rows) == len(ExactHessian(evaluator).pattern.rows)


@pytest.mark.parametrize("seed", SEEDS)
def test_steps_alone_teach_a_quadratic(seed):
    evaluator, truth, rng = random_program(seed, curve=lambda v: v)
    curvature, lam = secant_blocks(evaluator, probes=0), rng.normal(size=evaluator.m)
    for _ in range(150):
        x = rng.normal(size=evaluator.n)
        found = curvature.matrix(x, 1.0, lam).toarray()
    assert found == pytest.approx(truth(x, 1.0, lam)[2], abs=1e-4)
    assert evaluator.counters.jacobians == 150


def test_probes_stop_once_the_blocks_predict_well():
    evaluator, _, rng = random_program(1)
    curvature = secant_blocks(evaluator)
    x, lam = rng.normal(size=evaluator.n), rng.normal(size=evaluator.m)
    curvature.values(x, 1.0, lam)
    seeded = evaluator.counters.jacobians
    assert seeded > 1
    for _ in range(5):
        curvature.values(x := x + 1e-5 * rng.normal(size=evaluator.n), 1.0, lam)
    assert evaluator.counters.jacobians == pytest.approx(seeded + 5)


@pytest.mark.parametrize("seed", SEEDS)
def test_bfgs_blocks_stay_positive_semidefinite(seed):
    evaluator, _, rng = random_program(seed)
    curvature = bfgs_blocks(evaluator)
    for sigma in (1, 1, 0, 0, 1, 1):  # IPOPT's restoration asks with zero
        x, lam = rng.normal(size=evaluator.n), rng.normal(size=evaluator.m)
        assert np.linalg.eigvalsh(curvature.matrix(x, sigma, lam).toarray()).min() > -1e-9


@pytest.mark.parametrize("make", MODELS)
def test_a_second_call_at_one_point_changes_nothing(make):
    evaluator, _, rng = random_program(2)
    curvature, lam = make(evaluator), rng.normal(size=evaluator.m)
    for _ in range(3):
        first = curvature.values(x := rng.normal(size=evaluator.n), 1.0, lam)
    assert np.array_equal(curvature.values(x.copy(), 1.0, lam), first)


def test_what_was_learned_can_be_carried_over():
    evaluator, _, rng = random_program(3)
    x, lam = rng.normal(size=evaluator.n), rng.normal(size=evaluator.m)
    first = secant_blocks(evaluator)
    learned, spent = first.values(x, 1.0, lam), evaluator.counters.jacobians
    second = secant_blocks(evaluator, memory=first.memory())
    assert np.array_equal(second.values(x, 1.0, lam), learned)
    assert evaluator.counters.jacobians == spent
