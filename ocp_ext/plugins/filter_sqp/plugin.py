"""A trust-region filter SQP, with the modifications of Rafajłowicz, Styczeń and Rafajłowicz.

"A modified filter SQP method as a tool for optimal control of nonlinear systems with
spatio-temporal dynamics", 2012.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ocp_ext.hessian.partitioned import why_not_partitioned
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.filter_sqp.differenced import DifferencedEvaluator
from ocp_ext.plugins.filter_sqp.options import Options
from ocp_ext.plugins.filter_sqp.published import run_published
from ocp_ext.plugins.filter_sqp.rescaling import run_main_phase
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import OutOfTimeError, Record, Search
from ocp_ext.plugins.monitor import NEARLY_FEASIBLE
from ocp_ext.report.filter_plots import TradeOff
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_EVENTS = ("rejections", "corrections", "inner_steps", "restorations", "restarts")
_PAPER: dict[str, Any] = {
    "published": True,
    "hessian": "dense-bfgs",
    "beta": 0.9,
    "gamma": 0.01,
    "corrections": 0,
    "feasible_start": True,
    "restore_with_objective": True,
    "restoration": "quasi-newton",
    "inner_steps": 12,
}


@dataclass(frozen=True, kw_only=True)
class FilterSQP(Options):
    """Trust-region filter SQP. `FilterSQP.paper()` gives the algorithm as published.

    Attributes:
        hessian: "exact", "partitioned-secant", "partitioned-bfgs" or "dense-bfgs". "auto" is exact
            where the model has second derivatives, and otherwise secant blocks.
        radius: The first trust region's half width, in scaled variables.
        beta, gamma: A point must beat each entry of the filter by the factor `beta` in violation,
            or by `gamma` times its violation in objective.
        corrections: Second-order corrections that a rejected step may get.
        feasible_start: Modification 1: minimise the violation before anything else.
        restore_with_objective: Modification 2: restoration minimises f + νh, and not h alone.
        penalty: ν, in scaled units. By default it makes the two terms comparable.
        restoration: Modification 3: "least-squares" or "quasi-newton"; "l1" is the unmodified one.
        inner_steps: Modification 4: the most QP steps taken before the filter's verdict is final.
        published: The paper's tests for acceptance and for stopping, with no safeguards of ours.
        differences: Take first derivatives by forward differences, as the paper does.
    """

    name: ClassVar[str] = "filter-sqp"

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The printed algorithm with dense BFGS and all four modifications, but for `changes`."""
        return cls(**{**_PAPER, **changes})

    def refusal(self, nlp: Nlp) -> str | None:
        kind = self._hessian_kind(nlp)
        if kind == "exact" and (missing := nlp.missing_hessian()):
            return f"it was asked for the exact Hessian, and {missing}. Use hessian='auto'."
        if kind.startswith("partitioned") and (reason := why_not_partitioned(nlp)):
            return f"it was asked for Hessian blocks, and {reason}. Use hessian='auto'."
        if kind == "dense-bfgs" and nlp.n > MAX_DENSE_HESSIAN:
            return (
                f"a dense Hessian is limited to {MAX_DENSE_HESSIAN:,} variables, and it has "
                f"{nlp.n:,}. Use 'partitioned-secant'."
            )
        return super().refusal(nlp)

    def run(self, task: Task) -> Outcome:
        if self.differences:
            task = replace(task, evaluator=DifferencedEvaluator(task.evaluator))
        record = task.monitor.notes.setdefault(Record, Record(task.evaluator.scaling))
        search = Search(task, self, record)
        stop, remark = _run_search(search)
        for options in self._second_tries():
            if task.monitor.limit or not _is_lost(search, stop):
                break
            record.events["restarts"] += 1
            task.monitor.restart()
            again = Search(replace(task, warm=False, memory=None), options, record)
            verdict, _ = _run_search(again)
            if verdict is Status.SUCCESS or again.residuals.error < search.residuals.error / 2:
                search, stop = again, verdict
        best = task.monitor.best
        if stop is Status.INFEASIBLE and best and best[0].violation <= TOL_FACTOR * task.tol:
            stop = task.monitor.limit or Status.STALLED  # some iterate was feasible
        details = {
            **search.curvature.details(),
            "filter": _trade_off(record, task.evaluator.nlp),
            "events": {event: record.events[event] for event in _EVENTS},
        }
        return Outcome(search.point, stop, remark, details, search.curvature.memory())

    def _second_tries(self) -> list[Self]:
        """Other paths from the start, for when the first has led nowhere."""
        if self.published:
            return []
        cautious = replace(self, radius=self.radius / 30, inner_steps=1, restoration="l1")
        return [cautious, replace(self, feasible_start=not self.feasible_start)]


def _run_search(search: Search) -> tuple[Status, str]:
    """Why it stopped, and a remark. The search is left in the units that it came in."""
    options, units = search.options, search.evaluator.scaling
    try:
        infeasible = options.feasible_start and not search.is_feasible(search.here)
        if infeasible and (stop := restore(search, to_feasibility=True)):
            return stop, ""
        if options.published:
            return run_published(search)
        stop = run_main_phase(search)
    except OutOfTimeError:
        stop = Status.TIME_LIMIT
    if search.evaluator.scaling is not units:
        search.change_scaling(units)
    return stop, ""


def _is_lost(search: Search, stop: Status) -> bool:
    """Whether it gave up far from a solution, where another path might do better."""
    far = search.residuals.error > max(NEARLY_FEASIBLE, TOL_FACTOR * search.task.tol)
    return stop is Status.INFEASIBLE or (stop is Status.STALLED and far)


def _trade_off(record: Record, nlp: Nlp) -> TradeOff:
    entries = sorted(record.front.entries, key=lambda entry: entry.h)
    return TradeOff(
        np.array([entry.h for entry in entries]),
        np.array([-entry.f if nlp.maximize else entry.f for entry in entries]),
        np.array([entry.x for entry in entries]),
    )
