"""The filter SQP plugin: its presets, what it refuses, and its restarts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ocp_ext.hessian.partitioned import why_not_partitioned
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, TOL_FACTOR
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.filter_sqp.differenced import DifferencedEvaluator
from ocp_ext.plugins.filter_sqp.options import Options, hessian_kind
from ocp_ext.plugins.filter_sqp.published import run_published
from ocp_ext.plugins.filter_sqp.rescaling import run_main_phase
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import OutOfTimeError, RunRecord, Search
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
    """A trust-region filter SQP method, for any sparse nonlinear program.

    It suits re-solves, good guesses, and models that are expensive to evaluate. The four
    modifications are those of Rafajłowicz, Styczeń and Rafajłowicz (2012), and `FilterSQP.paper()`
    gives their algorithm as published.

    Attributes:
        hessian: "exact", "partitioned-secant", "partitioned-bfgs" or "dense-bfgs". "auto" is exact
            where the model has second derivatives, and otherwise secant blocks.
        radius: The first trust region's half width, in scaled variables.
        beta: A point beats an entry of the filter if its violation is below `beta` times the
            entry's.
        gamma: It also does so if its objective is lower by `gamma` times its own violation.
        corrections: The second-order corrections that a rejected step may get.
        feasible_start: Modification 1: minimise the violation before anything else.
        restore_with_objective: Modification 2: restoration minimises f + νh, and not h alone.
        penalty: ν, for the scaled problem. By default it makes the two terms comparable.
        restoration: Modification 3: "least-squares" or "quasi-newton"; "l1" is the unmodified one.
        inner_steps: Modification 4: the most QP steps taken before the filter's verdict is final.
        published: The paper's tests for acceptance and for stopping, with no safeguards of ours.
        differences: Take first derivatives by forward differences, as the paper does.

    Raises:
        ModelError: If an option has a wrong value, or contradicts another.

    Examples:
        >>> ox.solve(ocp, ox.FilterSQP(hessian="partitioned-secant", radius=1.0))
    """

    name: ClassVar[str] = "filter-sqp"

    @classmethod
    def paper(cls, **changes: bool | float | str | None) -> Self:
        """The algorithm as printed, with dense BFGS and all four modifications.

        Args:
            **changes: Options that are to differ, such as `differences=True`.

        Returns:
            The plugin.
        """
        return cls(**{**_PAPER, **changes})

    def refusal(self, nlp: Nlp) -> str | None:
        """Why the plugin cannot take a program.

        Args:
            nlp: The program.

        Returns:
            The reason, such as a Hessian that it cannot have; or None if it can.
        """
        kind = hessian_kind(self, nlp)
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
        """Search from the task's start, and again by other paths if that leads nowhere.

        Args:
            task: The scaled problem, its start and its tolerance.

        Returns:
            The last point, why it stopped there, the filter and counts of events.
        """
        if self.differences:
            task = replace(task, evaluator=DifferencedEvaluator(task.evaluator))
        record = task.monitor.notes.setdefault(RunRecord, RunRecord(task.evaluator.scaling))
        search = Search(task, self, record)
        stop, remark = _run_search(search)
        last_stop = stop
        for reason, options in self._restarts():
            if task.monitor.limit or not _is_lost(search, stop):
                break
            record.events["restarts"] += 1
            task.monitor.restart(reason, last_stop)
            again = Search(replace(task, warm=False, memory=None), options, record)
            last_stop, _ = _run_search(again)
            if last_stop is Status.SUCCESS or again.residuals.error < search.residuals.error / 2:
                search = again
                stop = last_stop
        best = task.monitor.best
        if stop is Status.INFEASIBLE and best and best[0].violation <= TOL_FACTOR * task.tol:
            stop = task.monitor.limit or Status.STALLED  # some iterate was feasible
        details = {
            **search.curvature.details(),
            "filter": _trade_off(record, task.evaluator.nlp),
            "events": {event: record.events[event] for event in _EVENTS},
        }
        return Outcome(search.point, stop, remark, details, search.curvature.memory())

    def _restarts(self) -> list[tuple[str, Self]]:
        """Other paths from the start, each with its reason, for when the first has led nowhere."""
        if self.published:
            return []
        cautious = replace(self, radius=self.radius / 30, inner_steps=1, restoration="l1")
        other_order = replace(self, feasible_start=not self.feasible_start)
        first_phase = "without" if self.feasible_start else "with"
        return [
            ("with a smaller trust region, as the first path led nowhere", cautious),
            (f"{first_phase} a search for a feasible point first", other_order),
        ]


def _run_search(search: Search) -> tuple[Status, str]:
    """Run one search. Returns why it stopped, and a remark. Its scaling is left as it came."""
    options = search.options
    scaling = search.evaluator.scaling
    try:
        infeasible = options.feasible_start and not search.is_feasible(search.here)
        if infeasible and (stop := restore(search, to_feasibility=True)):
            return stop, ""
        if options.published:
            return run_published(search)
        stop = run_main_phase(search)
    except OutOfTimeError:
        stop = Status.TIME_LIMIT
    if search.evaluator.scaling is not scaling:
        search.change_scaling(scaling)
    return stop, ""


def _is_lost(search: Search, stop: Status) -> bool:
    """Whether it gave up far from a solution, where another path might do better."""
    far = search.residuals.error > max(NEARLY_FEASIBLE, TOL_FACTOR * search.task.tol)
    return stop is Status.INFEASIBLE or (stop is Status.STALLED and far)


def _trade_off(record: RunRecord, nlp: Nlp) -> TradeOff:
    """The iterates that no other beats in both violation and objective, with the user's sign."""
    entries = sorted(record.front.entries, key=lambda entry: entry.h)
    return TradeOff(
        np.array([entry.h for entry in entries]),
        np.array([-entry.f if nlp.maximize else entry.f for entry in entries]),
        np.array([entry.x for entry in entries]),
    )
