"""The recovery rules of each strategy, in the order in which the driver asks them.

After each run, the first rule that returns a plan decides the next run. Otherwise the solve ends.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ocp_ext.driver import mesh_improvement, restarting, resuming, shortcut
from ocp_ext.driver.state import Plan, Run, SolveState, Start

Rule = Callable[[SolveState, Run], Plan | None]
NewStart = Callable[[SolveState], Start | None]


def _once(new_start: NewStart, *, patient: bool = False) -> Rule:
    """A rule that makes this start once, while the problem is neither solved nor unbounded.

    Unless it is patient, the start is given up if it crawls.
    """

    def rule(state: SolveState, run: Run) -> Plan | None:
        if state.solved or state.is_unbounded or new_start in state.tried:
            return None
        state.tried.add(new_start)
        start = new_start(state)
        if start is None:
            return None
        return (start if patient else replace(start, may_give_up=True)).plan()

    return rule


# Go on from where the last run stopped.
_RESUME: tuple[Rule, ...] = (
    shortcut.hand_over_to_ipopt,
    resuming.enlarge_scale_factors,
    resuming.adopt_revised_scale_factors,
    resuming.tighten_tolerance,
    restarting.lower_final_time_bound,
    shortcut.finish_from_coarse_mesh,
    shortcut.less_coarse_mesh,
    restarting.finish_from_guess,
)

DIRECT: tuple[Rule, ...] = (*_RESUME, _once(restarting.bounded_final_time, patient=True))

AUTO: tuple[Rule, ...] = (
    *_RESUME,
    # Where the solve began on another mesh, the direct start is still to be made.
    _once(restarting.direct_start, patient=True),
    restarting.finish_from_rival,
    mesh_improvement.improve_default_mesh,
    resuming.lower_the_barrier,
    # Other ways to the optimum.
    restarting.longer_horizon,
    _once(restarting.large_factors),
    _once(restarting.rough_mesh),
    _once(restarting.rough_mesh_with_large_factors),
    _once(restarting.adaptive_barrier),
    _once(restarting.simulated_guess),
    _once(restarting.learned_hessian),
    _once(restarting.stock_ipopt),
    _once(restarting.active_set_method),
    # Whatever the direct strategy or stock IPOPT would solve, in however many iterations.
    _once(restarting.direct_start_in_full, patient=True),
    _once(restarting.bounded_final_time, patient=True),
    _once(restarting.stock_ipopt_in_full, patient=True),
)
