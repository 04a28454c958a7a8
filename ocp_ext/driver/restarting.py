"""Recovery rules that make a new start, after the runs so far have failed.

Most of them solve an easier problem first, whose result is then the guess for the user's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver import starts
from ocp_ext.driver.meshes import from_run, on_rough_meshes
from ocp_ext.driver.state import Plan, Purpose, Run, SolveState, Start
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import evaluation_fault
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.base import IpoptPlugin, with_default_options
from ocp_ext.plugins.ipopt.standard import Ipopt, IpoptStock
from ocp_ext.plugins.registry import find_plugin
from ocp_ext.scaling.sizes import largest_by_quantity
from ocp_ext.solution.accuracy import LOCAL_TOLERANCE
from ocp_ext.transcription import guesses
from ocp_ext.transcription.nlp import OcpNlp


@dataclass(frozen=True)
class _Settings:
    # A temporary bound keeps a free horizon above 1 / this of its length at the start of a run.
    horizon_ratio: float = 4.0
    # The bound is lowered at most this often, which covers a guess 65,000 times too long.
    most_bounds: int = 8
    # Each longer horizon is this many times the one before, and there are only a few.
    longer_ratio: float = 16.0
    most_longer_horizons: int = 3
    # The bound counts as reached within this share of the way from it to the start.
    reached: float = 1e-3
    # A result that is only a guess needs no tighter tolerance.
    rough_tol: float = 1e-5
    # An objective that is lower by this share belongs to another local optimum.
    clearly_better: float = 1e-3
    # A bound beyond this stands for none, and gives no scale factor.
    no_real_bound: float = 1e9


_SETTINGS = _Settings()


def direct_start(state: SolveState) -> Start:
    """Start as the direct strategy does; or off zero, if the default guess cannot be evaluated."""
    try:
        start = starts.direct(state)
    except ModelError as error:
        if state.ocp is None or state.options.start is not None:
            raise
        x = guesses.nearest_evaluable(state.problem)
        if evaluation_fault(state.problem, x):
            raise
        state.guess_error = error
        reason = "from a guess off zero, as the model has no derivative or no value at zero"
        start = starts.from_point(state, reason, state.problem, _cold(state.problem, x))
    return replace(start, may_give_up=state.may_give_up, is_direct=True)


def large_factors(state: SolveState) -> Start | None:
    """Start again from the guess, with scale factors that err on the large side."""
    if state.ocp is None:
        return None
    problem = state.problem
    x = guesses.nearest_evaluable(problem)
    reason = "with scale factors from the bounds"
    start = starts.from_point(state, reason, problem, _cold(problem, x), _large_factors(problem, x))
    return replace(start, purpose=Purpose.GUESS, has_large_factors=True)


def rough_mesh(state: SolveState) -> Start | None:
    """Start on a rough mesh, from a guess that is off zero."""
    if state.ocp is None:
        return None
    problem = on_rough_meshes(state)
    x = guesses.off_zero(problem)
    reason = "on a rough mesh, with held controls"
    return as_guess(starts.from_point(state, reason, problem, _cold(problem, x)))


def rough_mesh_with_large_factors(state: SolveState) -> Start | None:
    """Both of those together, and with an adaptive barrier."""
    if state.ocp is None:
        return None
    problem = on_rough_meshes(state)
    x = guesses.off_zero(problem)
    reason = "on a rough mesh, with scale factors from the bounds"
    start = starts.from_point(state, reason, problem, _cold(problem, x), _large_factors(problem, x))
    return replace(as_guess(start), plugin=_adaptive(state.plugin), has_large_factors=True)


def simulated_guess(state: SolveState) -> Start | None:
    """Start from the states that the guessed controls give, which meet the dynamics."""
    if state.ocp is None:
        return None
    problem = state.problem
    moved = guesses.off_zero(problem)
    x = guesses.simulated(problem, moved)
    if np.array_equal(x, moved):
        return None
    return starts.from_point(state, "from a simulated guess", problem, _cold(problem, x))


def longer_horizon(state: SolveState, run: Run) -> Plan | None:
    """Start with each free horizon longer, since nothing may be feasible in the guessed time.

    While that ends infeasible, it is made longer again.
    """
    if state.ocp is None or state.solved or state.is_unbounded:
        return None
    made = state.longer_horizons
    still_too_short = run.start.temporary_bounds is not None and run.status is Status.INFEASIBLE
    if made == _SETTINGS.most_longer_horizons or (made and not still_too_short):
        return None
    times = guesses.free_final_times(state.ocp)
    if not len(times):
        return None
    state.longer_horizons += 1
    x = guesses.off_zero(state.problem)
    x[times] = guesses.stretched_times(state.ocp, x, _SETTINGS.longer_ratio ** (made + 1))
    if (x[times] > state.problem.ubx[times]).any():
        return None  # the user's bounds already say how long it may be
    start = _above_final_time_bounds(state, x)
    return None if start is None else replace(start, may_give_up=True).plan()


def bounded_final_time(state: SolveState) -> Start | None:
    """Start again, with a temporary lower bound on each free final time.

    With a horizon of no length nothing can move, so a solver that steps there may never leave.
    """
    return _above_final_time_bounds(state, state.problem.instance.guess)


def adaptive_barrier(state: SolveState) -> Start | None:
    """Start again from the guess, and let IPOPT choose its barrier parameter at each iteration."""
    plugin = _adaptive(state.plugin)
    if plugin == state.plugin:
        return None
    start = starts.from_point(state, "with an adaptive barrier", state.problem)
    return replace(start, plugin=plugin)


def learned_hessian(state: SolveState) -> Start | None:
    """Start again with BFGS blocks, which stay convex where the true Hessian is singular."""
    return _other_plugin(state, "partitioned-bfgs")


def active_set_method(state: SolveState) -> Start | None:
    """Start again with the filter SQP, which needs no interior."""
    return _other_plugin(state, "filter-sqp")


def stock_ipopt(state: SolveState) -> Start | None:
    """Run IPOPT as CasADi would, so that what it solves from this start, we solve."""
    plugin = state.plugin
    if state.may_change_plugin and type(plugin) is Ipopt:
        plugin = IpoptStock()
    if not isinstance(plugin, Ipopt) or any(part.boxes for part in state.problem.nlp.compiled):
        return None
    start = starts.as_stock_ipopt(state, "with IPOPT's own defaults, and no scaling", plugin)
    return replace(start, purpose=Purpose.GUESS)


def direct_start_in_full(state: SolveState) -> Start | None:
    """If the direct start was given up, give it all its iterations after all."""
    return _in_full([run for run in state.runs if run.start.is_direct])


def stock_ipopt_in_full(state: SolveState) -> Start | None:
    """The same for stock IPOPT."""
    return _in_full([run for run in state.runs if run.start.stock is not None])


def lower_final_time_bound(state: SolveState, run: Run) -> Plan | None:
    """The result lies on a temporary bound of a final time: go on from it with a lower one."""
    start = run.start
    if not (run.passes and start.temporary_bounds is not None):
        return None
    bounded = start.temporary_bounds
    bounds = start.evaluator.instance.lbx[bounded]
    began = start.evaluator.to_user(start.point).x[bounded]
    clear = run.point.x[bounded] - bounds > _SETTINGS.reached * (began - bounds)
    made = {r.start for r in state.runs if r.passes and r.start.temporary_bounds is not None}
    if clear.all() or len(made) >= _SETTINGS.most_bounds:
        return None
    lower = _above_final_time_bounds(state, run.point.x)
    return None if lower is None else replace(lower, may_give_up=start.may_give_up).plan()


def finish_from_guess(state: SolveState, run: Run) -> Plan | None:
    """An easier problem is solved: start the user's own from its result."""
    purpose = run.start.purpose
    claimed_by_stock = run.start.stock is not None and run.outcome.stop is Status.SUCCESS
    if purpose not in (Purpose.GUESS, Purpose.SHORTCUT) or not (run.passes or claimed_by_stock):
        return None
    if purpose is Purpose.SHORTCUT and run.accuracy and run.accuracy.mesh_error > LOCAL_TOLERANCE:
        return None
    start = from_run(state, "from the result of the attempt before", run, state.problem)
    return replace(start, may_give_up=run.start.may_give_up).plan()


def finish_from_rival(state: SolveState, run: Run) -> Plan | None:
    """The rough mesh found a better optimum than the direct start: start from that."""
    rival = next((r for r in state.runs if r.passes and r.start.purpose is Purpose.RIVAL), None)
    if rival is None or finish_from_rival in state.tried:
        return None
    state.tried.add(finish_from_rival)
    best = state.solved
    if best and rival.objective > best.objective - _SETTINGS.clearly_better * abs(best.objective):
        return None
    start = from_run(state, "from the result on the rough mesh", rival, state.problem)
    return replace(start, may_give_up=True).plan()


def as_guess(start: Start) -> Start:
    """The start as one whose result is only a guess."""
    return replace(start, tol=max(start.tol, _SETTINGS.rough_tol), purpose=Purpose.GUESS)


def _in_full(chain: list[Run]) -> Start | None:
    if not chain or not chain[-1].gave_up:
        return None
    start = chain[-1].start
    return replace(start, reason=f"{start.reason}, without giving up", may_give_up=False)


def _large_factors(problem: Evaluator, x: Array) -> Scaling:
    """Scale a bounded quantity by its bounds, and any other by at least one of the user's units.

    A factor that is far too small makes a solver crawl, and a guess of zero can give such a one.
    """
    nlp = problem.nlp
    assert isinstance(nlp, OcpNlp)
    quantities = nlp.quantities(problem.instance)
    reach = np.maximum(np.abs(problem.lbx), np.abs(problem.ubx))
    ranges = largest_by_quantity(reach, quantities)[quantities]
    bounded = (ranges > 0) & (ranges < _SETTINGS.no_real_bound)
    estimated = nlp.variable_factors(problem, x)
    large = np.where(bounded, ranges, np.maximum(estimated, 1.0))
    given = ~np.isnan(nlp.given_scale_factors()[0])
    return nlp.scaling_with(problem, x, np.where(given, estimated, large))


def _cold(problem: Evaluator, x: Array) -> Point:
    return Point(x, np.zeros(problem.n), np.zeros(problem.m))


def _adaptive(plugin: Plugin) -> Plugin:
    if not isinstance(plugin, IpoptPlugin):
        return plugin
    return with_default_options(plugin, {"mu_strategy": "adaptive"})


def _other_plugin(state: SolveState, name: str) -> Start | None:
    if not state.may_change_plugin:
        return None
    plugin = find_plugin(name)
    if plugin.refusal(state.problem.nlp):
        return None
    return replace(starts.from_point(state, "with another plugin", state.problem), plugin=plugin)


def _above_final_time_bounds(state: SolveState, x: Array) -> Start | None:
    problem = state.problem
    nlp = problem.nlp
    if not isinstance(nlp, OcpNlp):
        return None
    times = guesses.free_final_times(nlp)
    bounds = guesses.stretched_times(nlp, x, 1 / _SETTINGS.horizon_ratio)
    raised = bounds > problem.lbx[times]
    if not raised.any():
        return None
    lbx = problem.lbx.copy()
    lbx[times] = np.maximum(bounds, lbx[times])
    bounded = Evaluator(nlp, replace(problem.instance, guess=x, lbx=lbx), None, problem.counters)
    reason = f"from a final time of {x[times][-1]:.6g}, kept above {bounds[-1]:.6g}"
    start = starts.from_point(state, reason, bounded)
    return replace(start, purpose=Purpose.GUESS, temporary_bounds=times[raised])
