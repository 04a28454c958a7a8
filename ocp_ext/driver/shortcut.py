"""Solves a large mesh by way of a coarse one, so that few iterations are left for the large one.

Under "auto" those iterations are the warm barrier method's, which are cheaper than IPOPT's. Where
it fails, IPOPT takes over from the same start.
"""

from __future__ import annotations

from dataclasses import replace

from ocp_ext.driver import meshes, restarting, starts
from ocp_ext.driver.state import Plan, Purpose, Run, SolveState, Start
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.warm_barrier import WarmBarrier


def coarse_start(state: SolveState, steps: int = 2) -> Start | None:
    """A start from the guess on a new mesh, up to `steps` coarser, if that can save time."""
    coarse = meshes.on_coarse_meshes(state, steps)
    if coarse is None or any(run.evaluator.nlp is coarse.nlp for run in state.runs):
        return None
    start = restarting.as_guess(starts.from_point(state, "on a coarse mesh", coarse))
    return replace(start, purpose=Purpose.SHORTCUT, may_give_up=True)


def finish_from_coarse_mesh(state: SolveState, run: Run) -> Plan | None:
    """A coarse mesh's result is good enough to start from: go on with the quickest plugin."""
    if run.start.purpose is not Purpose.SHORTCUT:
        return None
    plan = restarting.finish_from_guess(state, run)
    return None if plan is None else replace(plan.start, plugin=_quickest(state)).plan()


def less_coarse_mesh(state: SolveState, run: Run) -> Plan | None:
    """The coarse mesh was too inaccurate: try one between, if its iterations are cheap."""
    if run.start.purpose is not Purpose.SHORTCUT or not run.passes:
        return None
    plugin = _quickest(state)
    start = None if plugin is state.plugin else coarse_start(state, steps=1)
    if start is None:
        return None
    return replace(start, reason="on a less coarse mesh", plugin=plugin).plan()


def hand_over_to_ipopt(state: SolveState, run: Run) -> Plan | None:
    """The warm barrier method has not converged: make the same run with the solve's own plugin."""
    if run.start.plugin is state.plugin or not isinstance(run.start.plugin, WarmBarrier):
        return None
    if run.passes or (run.revised and run.outcome.stop is Status.SUCCESS):
        return None
    if run.start.purpose is not Purpose.RESULT:
        # A mesh between that is hard to solve saves no time, and may lead to a poorer optimum.
        state.tried.add(restarting.direct_start)
        return restarting.direct_start(state).plan()
    state.runs[-1] = replace(run, gave_up=True)  # its failure is no verdict on the problem
    reason = "from the same start, as the warm barrier method did not converge"
    start = replace(run.start, reason=reason, plugin=state.plugin)
    return replace(run.plan, reason=reason, start=start)


def _quickest(state: SolveState) -> Plugin:
    """The warm barrier method, if the choice is ours and it can take the problem."""
    plugin = WarmBarrier()
    is_allowed = state.may_change_plugin and plugin.refusal(state.problem.nlp) is None
    return plugin if is_allowed else state.plugin
