"""Chooses the first start of a solve, and the rules that follow it."""

from __future__ import annotations

from dataclasses import replace

from ocp_ext.driver import meshes, recovery, restarting, shortcut, starts
from ocp_ext.driver.arguments import Strategy
from ocp_ext.driver.state import Purpose, SolveState, Start
from ocp_ext.errors import ModelError
from ocp_ext.plugins.ipopt.base import IpoptPlugin
from ocp_ext.plugins.ipopt.standard import IpoptStock
from ocp_ext.transcription.guesses import may_be_bang_bang

# With fewer iterations than this, all of them are kept for the direct start.
_LEAST_ITERATIONS_TO_SHARE = 1000


def opening(state: SolveState, strategy: Strategy) -> tuple[Start, tuple[recovery.Rule, ...]]:
    """The first start and the strategy's rules. Raises `ModelError` if the start has no value."""
    if isinstance(state.plugin, IpoptStock):
        reason = "from the guess" if state.options.start is None else "from the given start"
        return starts.as_stock_ipopt(state, reason, state.plugin), ()
    if strategy == "direct":
        return starts.direct(state), recovery.DIRECT
    state.may_give_up = state.options.monitor.max_iter >= _LEAST_ITERATIONS_TO_SHARE and (
        state.ocp is not None or isinstance(state.plugin, IpoptPlugin)
    )
    if (improved := meshes.on_mesh_of_start(state)) is not None:
        state.problem = improved
    first = None
    if state.ocp is not None and state.options.start is None and state.may_give_up:
        try:
            first = _on_another_mesh(state)
        except ModelError:
            first = None  # the direct start will say what is wrong, in terms of the user's mesh
    if first is None:
        first = restarting.direct_start(state)
        state.tried.add(restarting.direct_start)
    return first, recovery.AUTO


def _on_another_mesh(state: SolveState) -> Start | None:
    """A coarse start where the mesh is large, or a rough one where local optima are likely."""
    assert state.ocp is not None
    if (coarse := shortcut.coarse_start(state)) is not None:
        return coarse
    if may_be_bang_bang(state.ocp, state.problem.instance):
        # Each order of switches is a local optimum. A rough mesh has room for only a few switches.
        state.tried.add(restarting.rough_mesh)
        rough = restarting.rough_mesh(state)
        return rough and replace(rough, purpose=Purpose.RIVAL, may_give_up=True)
    return None
