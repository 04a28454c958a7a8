"""Turns what happened outside the driver into a `Solution`, and into CasADi's statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_ext.adapters.casadi_nlpsol.native import ACCEPTABLE, ADDITIVE, NativeRun
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.solution.casadi_results import status_statistics
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.records import Attempt, Iterate, ScaleFactors
from ocp_ext.solution.solution import Solution

STOPPED_MESSAGE = "The iteration callback stopped the solve."
# Our kinds of evaluation, with CasADi's functions.
_EVALUATIONS = {"function": "nlp_f", "jacobian": "nlp_grad_f", "hessian": "nlp_hess_l"}


def native_message(run: NativeRun) -> str:
    """Say how a run ended."""
    if run.was_stopped:
        return STOPPED_MESSAGE
    residuals = run.checked.residuals
    if run.status is Status.SUCCESS:
        return str(run.status.value)
    return (
        f"{run.status.value} The violation is {residuals.user_violation:.3g} and the optimality "
        f"error {residuals.optimality:.3g}."
    )


def native_statistics(runs: Sequence[NativeRun]) -> dict[str, Any]:
    """CasADi's statistics, added up over the runs, with our verdict on the last."""
    last = runs[-1]
    found = {**last.statistics, **status_statistics(last.status, native_message(last))}
    found["iter_count"] = sum(run.iterations for run in runs)
    ipopt_status = last.statistics["return_status"]
    if last.was_stopped or (last.status is Status.SUCCESS and ipopt_status == ACCEPTABLE):
        found["return_status"] = ipopt_status
    found["iterations"] = {
        name: [value for run in runs for value in _series(run, name)]
        for name in last.statistics.get("iterations", ("obj", "inf_pr", "inf_du"))
    }
    for run in runs[:-1]:
        for name, value in run.statistics.items():
            if name.startswith(ADDITIVE):
                found[name] += value
    return found


def native_solution(runs: Sequence[NativeRun], nlp: Nlp, instance: Instance) -> Solution:
    """The solution of a call that CasADi's own IPOPT has answered."""
    last = runs[-1]
    checked = last.checked
    scaling = Scaling(checked.variable_factors, checked.function_factors)
    solution = Solution(
        plugin="ipopt",
        status=last.status,
        message=native_message(last),
        objective=float(checked.values[0]),
        x=checked.point.x,
        g=checked.values[1:],
        lam_x=checked.point.lam_x,
        lam_g=checked.point.lam_g,
        violation=checked.residuals.user_violation,
        optimality=checked.residuals.optimality,
        iterations=0,
        evaluations={},
        times={"build": 0.0, "solve": 0.0, "model": 0.0, "total": 0.0},
        history=(),
        details={"ipopt_status": last.statistics["return_status"], **nlp.details()},
        scale_factors=ScaleFactors(scaling.objective, scaling.variables, scaling.constraints),
        _source=SolveContext(nlp, instance, scaling, None),
    )
    for array in (solution.x, solution.g, solution.lam_x, solution.lam_g):
        array.setflags(write=False)
    return preceded_by(runs, solution)


def preceded_by(runs: Sequence[NativeRun], solution: Solution) -> Solution:
    """The solution, with these earlier runs in its attempts, history, counts and times."""
    for run in reversed(runs):
        statistics = run.statistics
        seconds = run.seconds
        counts = dict(solution.evaluations)
        for kind, function in _EVALUATIONS.items():
            counts[kind] = counts.get(kind, 0) + statistics.get(f"n_call_{function}", 0)
        times = dict(solution.times)
        times["solve"] += seconds
        times["total"] += seconds
        times["model"] += sum(t for name, t in statistics.items() if name.startswith("t_wall_nlp"))
        later = [
            replace(each, iteration=each.iteration + run.iterations, time=each.time + seconds)
            for each in solution.history
        ]
        attempt = Attempt(run.reason, "ipopt", None, run.status, run.iterations, seconds)
        solution = replace(
            solution,
            iterations=run.iterations + solution.iterations,
            evaluations=counts,
            times=times,
            history=(*_history(run), *later),
            attempts=(attempt, *solution.attempts),
        )
    return solution


def _series(run: NativeRun, name: str) -> list[float]:
    return list(run.statistics.get("iterations", {}).get(name, ()))


def _history(run: NativeRun) -> list[Iterate]:
    """IPOPT's own record of its iterates. It has no times, so the run's is shared out evenly."""
    records = list(zip(*(_series(run, name) for name in ("obj", "inf_pr", "inf_du")), strict=True))
    times = np.linspace(0, run.seconds, len(records) + 1)[1:].tolist()
    return [Iterate(k, f, pr, du, times[k]) for k, (f, pr, du) in enumerate(records)]
