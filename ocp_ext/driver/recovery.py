"""The recovery rules, in the order in which the driver asks them.

After each run, the first rule that returns a plan decides the next run. Otherwise the solve ends.
"""

from __future__ import annotations

from collections.abc import Callable

from ocp_ext.driver import restarting, resuming, starts
from ocp_ext.driver.arguments import Strategy
from ocp_ext.driver.state import Plan, Run, SolveState, Start
from ocp_ext.errors import ModelError
from ocp_ext.nlp.status import Status

Rule = Callable[[SolveState, Run], Plan | None]


def _once(new_start: Callable[[SolveState], Start | None]) -> Rule:
    """A rule that makes this start once, while the problem is neither solved nor unbounded."""

    def rule(state: SolveState, run: Run) -> Plan | None:
        if state.solved or run.status is Status.UNBOUNDED or new_start in state.tried:
            return None
        state.tried.add(new_start)
        try:
            start = new_start(state)
        except ModelError:
            return None  # the model cannot be evaluated there
        return None if start is None else start.plan()

    return rule


DIRECT: tuple[Rule, ...] = (
    resuming.enlarge_scale_factors,
    resuming.adopt_revised_scale_factors,
    resuming.tighten_tolerance,
    restarting.lower_final_time_bound,
    restarting.finish_from_guess,
    _once(restarting.bounded_final_time),
)


def opening(state: SolveState, strategy: Strategy) -> tuple[Start, tuple[Rule, ...]]:
    """The first start of a solve, and the rules that follow it."""
    earlier = state.options.start
    if state.plugin.name == "ipopt-stock":
        reason = "from the guess" if earlier is None else "from the given start"
        return starts.as_stock_ipopt(state, reason, state.plugin), ()
    if earlier is not None:
        return starts.from_solution(state, earlier), DIRECT
    return starts.from_point(state, "from the guess", state.problem), DIRECT
