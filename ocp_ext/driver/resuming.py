"""Recovery rules that resume a run, with other scale factors or a tighter tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.driver.state import Plan, Run, SolveState
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, term_sizes
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status


@dataclass(frozen=True)
class _Settings:
    # Growth that needs more rescalings than this, or reaches this many first factors, has no end.
    most_rescalings: int = 12
    endless_growth: float = 1e40
    # A chain is resumed this often after a point that fails the check.
    most_rechecks: int = 2
    # Each time, the plugin aims this much lower, down to what rounding allows.
    tightening: float = 100.0
    tightest_tol: float = 1e-14
    # Scaled multipliers beyond this have run away, and are no help to the next run.
    runaway_multiplier: float = 1e6
    # The barrier shapes a scaled variable that has moved this far since the barrier was larger,
    # that is this many times its multiplier away from its bound, and whose multiplier is this share
    # of the other terms in its KKT condition.
    still_moving: float = 0.05
    distant: float = 1e3
    push_share: float = 1e-2
    # The run after that aims this much lower.
    barrier_reduction: float = 1e3


_SETTINGS = _Settings()


def enlarge_scale_factors(state: SolveState, run: Run) -> Plan | None:
    """An iterate has outgrown its scale factors: go on from it with larger ones.

    A reaction that is all but off at the guess gives its product far too small a factor.
    """
    if run.growth is None or run.gave_up:
        return None
    plan = run.plan
    before = plan.before_growth or plan
    if _grows_without_end(run):
        # The barrier is driving off a variable that has no effect.
        state.options.monitor.best = None
        reason = "with the first scale factors, as the iterates outgrow all others"
        return replace(before, reason=reason, follows_growth=False)
    larger = run.evaluator.with_scaling(run.growth.factors)
    return replace(
        plan,
        reason="with larger scale factors, as the iterates outgrew the old ones",
        evaluator=larger,
        point=_without_multipliers(larger.to_solver(run.growth.point)),
        memory=None,
        before_growth=before,
        rescalings=plan.rescalings + 1,
    )


def improves_without_end(state: SolveState, run: Run) -> bool:
    """Whether the iterates outgrow all scale factors, with a gain each time that does not fade."""
    if not _grows_without_end(run) or run.residuals.violation > NEARLY_FEASIBLE:
        return False
    chain = [*state.runs[len(state.runs) - run.plan.rescalings :], run]
    gains = -np.diff([earlier.objective for earlier in chain])
    noticeable = run.start.tol**0.5 * run.start.evaluator.scaling.objective
    return bool(len(gains) and gains.min() > noticeable and gains[-1] > gains[0] / 2)


def lower_the_barrier(state: SolveState, run: Run) -> Plan | None:
    """The barrier still shapes part of the result: go on to a far smaller one.

    Late on a discounted horizon the cost is smaller than the barrier terms, which then decide the
    controls. The sign of this is a variable that is still moving as the barrier falls, and whose
    distant bound pushes it about as hard as the model does.
    """
    if run is not state.solved or run.early_point is None or lower_the_barrier in state.tried:
        return None
    if state.ocp is None or state.options.start is not None:
        return None
    evaluator = run.evaluator
    point = run.outcome.point
    moving = (
        np.abs(point.x - run.early_point / evaluator.scaling.variables) > _SETTINGS.still_moving
    )
    push = np.abs(point.lam_x)
    distance = np.minimum(point.x - evaluator.lbx, evaluator.ubx - point.x)
    forces = term_sizes(evaluator, point)
    shaped = moving & (distance > _SETTINGS.distant * push) & (push > _SETTINGS.push_share * forces)
    if not (shaped & (forces > 0)).any():
        return None
    state.tried.add(lower_the_barrier)
    reason = "with a smaller barrier, as it still shaped the result"
    start = replace(
        run.start,
        reason=reason,
        evaluator=evaluator,
        point=point,
        is_direct=False,
        may_give_up=True,
    )
    tol = max(run.plan.tol / _SETTINGS.barrier_reduction, _SETTINGS.tightest_tol)
    return replace(start.plan(), tol=tol, memory=run.outcome.memory)


def adopt_revised_scale_factors(state: SolveState, run: Run) -> Plan | None:
    """The check used other scale factors, and the point fails with them: go on with those."""
    if not run.revised or not _may_resume(run):
        return None
    return _resumed(run, "with the scale factors that the result called for", run.plan.tol)


def tighten_tolerance(state: SolveState, run: Run) -> Plan | None:
    """The plugin claimed success at a point that fails the check: go on to a tighter tolerance."""
    if run.outcome.stop is not Status.SUCCESS or not _may_resume(run):
        return None
    tol = max(run.plan.tol / _SETTINGS.tightening, _SETTINGS.tightest_tol)
    plan = _resumed(run, "to a tighter tolerance, as the point failed the check", tol)
    if largest(plan.point.lam_g) > _SETTINGS.runaway_multiplier:
        return replace(plan, point=_without_multipliers(plan.point))
    return plan


def _grows_without_end(run: Run) -> bool:
    assert run.growth is not None
    plan = run.plan
    first = (plan.before_growth or plan).evaluator.scaling
    size = largest(run.growth.point.x / first.variables)
    return plan.rescalings == _SETTINGS.most_rescalings or size > _SETTINGS.endless_growth


def _may_resume(run: Run) -> bool:
    if run.passes or run.gave_up or run.start.stock is not None:
        return False
    return run.plan.rechecks < _SETTINGS.most_rechecks


def _resumed(run: Run, reason: str, tol: float) -> Plan:
    outcome = run.outcome
    rechecks = run.plan.rechecks + 1
    return Plan(reason, run.start, run.evaluator, outcome.point, tol, outcome.memory, rechecks)


def _without_multipliers(point: Point) -> Point:
    return Point(point.x, np.zeros_like(point.lam_x), np.zeros_like(point.lam_g))
