"""Recovery rules that resume a run, with other scale factors or a tighter tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.driver.state import Plan, Run, SolveState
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


_SETTINGS = _Settings()


def enlarge_scale_factors(state: SolveState, run: Run) -> Plan | None:
    """An iterate has outgrown its scale factors: go on from it with larger ones.

    A reaction that is all but off at the guess gives its product far too small a factor.
    """
    if run.growth is None or run.gave_up:
        return None
    plan = run.plan
    before = plan.before_growth or plan
    x = run.growth.point.x
    size = largest(x / before.evaluator.scaling.variables)
    if plan.rescalings == _SETTINGS.most_rescalings or size > _SETTINGS.endless_growth:
        # The problem is unbounded, or the barrier drives off a variable that has no effect.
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
