"""Recovery rules that make a new start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver.starts import from_point
from ocp_ext.driver.state import Plan, Purpose, Run, SolveState, Start
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.transcription.guesses import free_final_times, stretched_times
from ocp_ext.transcription.nlp import OcpNlp


@dataclass(frozen=True)
class _Settings:
    # A temporary bound keeps a free horizon above this share of its length at the start of a run.
    least_horizon_share: float = 0.25
    # It is lowered at most this often, which covers a guess that is 65,000 times too long.
    most_bounds: int = 8
    # It counts as reached within this share of the way from it to the start.
    reached: float = 1e-3


_SETTINGS = _Settings()


def bounded_final_time(state: SolveState) -> Start | None:
    """Start again, with a temporary lower bound on each free final time.

    With a horizon of no length nothing can move, so a solver that steps there may never leave.
    """
    return _above_final_time_bounds(state, state.problem, state.problem.instance.guess)


def lower_final_time_bound(state: SolveState, run: Run) -> Plan | None:
    """The result lies on a temporary bound of a final time: go on from it with a lower one."""
    start = run.start
    if not (run.passes and start.temporary_bounds is not None):
        return None
    bounded = start.temporary_bounds
    bounds = start.evaluator.instance.lbx[bounded]
    began = start.evaluator.to_user(start.point).x[bounded]
    clear = run.point.x[bounded] - bounds > _SETTINGS.reached * (began - bounds)
    made = {r.start for r in state.runs if r.start.temporary_bounds is not None}
    if clear.all() or len(made) >= _SETTINGS.most_bounds:
        return None
    lower = _above_final_time_bounds(state, state.problem, run.point.x)
    return None if lower is None else lower.plan()


def finish_from_guess(state: SolveState, run: Run) -> Plan | None:
    """An easier problem is solved: start the user's own from its result."""
    if not (run.passes and run.start.purpose is Purpose.GUESS):
        return None
    return from_point(
        state, "from the result of the attempt before", state.problem, run.point
    ).plan()


def _above_final_time_bounds(state: SolveState, problem: Evaluator, x: Array) -> Start | None:
    nlp = problem.nlp
    if not isinstance(nlp, OcpNlp):
        return None
    times = free_final_times(nlp)
    bounds = stretched_times(nlp, x, _SETTINGS.least_horizon_share)
    raised = bounds > problem.lbx[times]
    if not raised.any():
        return None
    lbx = problem.lbx.copy()
    lbx[times] = np.maximum(bounds, lbx[times])
    bounded = Evaluator(nlp, replace(problem.instance, guess=x, lbx=lbx), None, problem.counters)
    start = from_point(state, f"with the final time kept above {bounds[-1]:.6g}", bounded)
    return replace(start, purpose=Purpose.GUESS, temporary_bounds=times[raised])
