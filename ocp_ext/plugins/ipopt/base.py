"""What the plugins that run inside IPOPT share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.engines.ipopt import check_options, run_ipopt
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.optimality import TOL_FACTOR, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import RESCALE_RATIO
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.plugins.ipopt.options import complementarity_tol, constraint_bounds, suited_options
from ocp_ext.plugins.monitor import NEARLY_FEASIBLE

# Iterations without progress, after which the closest point so far is taken.
_WAIT_IF_GOOD_ENOUGH, _WAIT_IN_NOISE = 5, 200


@dataclass(frozen=True, kw_only=True)
class IpoptPlugin(Plugin):
    """`options` are IPOPT's own, such as `{"mu_strategy": "adaptive"}`, and override ours."""

    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _approximations: ClassVar[tuple[str, ...]] = ("exact",)  # those that it can honour

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping):
            self._reject("options", "a dictionary of IPOPT's options")
        object.__setattr__(self, "options", dict(self.options))
        check_options(self.options)
        if self.options.get("hessian_approximation") not in (None, *self._approximations):
            raise ModelError(
                f"{type(self).__name__} supplies the Hessian, so leave the option "
                "'hessian_approximation' out. The plugins 'ipopt' and 'ipopt-lbfgs' are its values."
            )

    @property
    def default_tol(self) -> float | None:
        return float(self.options["tol"]) if "tol" in self.options else None

    def _run_ipopt(self, task: Task, curvature: HessianModel | None, remark: str = "") -> Outcome:
        evaluator = task.evaluator
        least = 1 / evaluator.scaling.objective  # one of the user's units
        asked = complementarity_tol(task, task.start, least)
        outcome = self._run_on_any_rows(task, curvature, asked)
        if outcome.stop is Status.SUCCESS and not task.monitor.limit:
            # Under predictive control the objective fades to zero, and is not worth following.
            needed = complementarity_tol(task, outcome.point, least if task.warm else 0.0)
            if (
                asked > RESCALE_RATIO**2 * needed
                and kkt_residuals(evaluator, outcome.point).complementarity > needed
            ):
                # The objective has come out so small that the barrier may be a good part of it.
                resumed = replace(task, start=outcome.point, warm=True)
                closer = self._run_on_any_rows(resumed, curvature, needed)
                outcome = (
                    closer if kkt_residuals(evaluator, closer.point).within(task.tol) else outcome
                )
        return replace(outcome, remark=f"{remark} {outcome.remark}".strip())

    def _run_on_any_rows(self, task: Task, curvature: HessianModel | None, floor: float) -> Outcome:
        evaluator = task.evaluator
        free = evaluator.n - len(evaluator.fixed)
        lower, upper = constraint_bounds(task)
        equalities = lower == upper
        outcome = None
        if np.count_nonzero(equalities) <= free:
            outcome = self._attempt(task, curvature, (lower, upper), floor)
            if np.count_nonzero(equalities) < free or task.monitor.limit:
                return outcome
        # IPOPT refuses more equations than unknowns, and with as many ignores the objective. Rows
        # may be redundant, though, and as narrow ranges it takes them.
        if outcome is None or kkt_residuals(evaluator, outcome.point).error > TOL_FACTOR * task.tol:
            width = task.tol * equalities
            outcome = self._attempt(task, curvature, (lower - width, upper + width), floor)
        return outcome

    def _attempt(
        self, task: Task, curvature: HessianModel | None, limits: tuple[Array, Array], floor: float
    ) -> Outcome:
        monitor, before = task.monitor, task.monitor.iterations
        options = {**suited_options(task, floor), **self.options}
        options["tol"] = min(task.tol, self.default_tol or task.tol)
        watch = StagnationCallback(task, stop_if_good="tol" not in self.options)
        monitor.restart()
        result = run_ipopt(task.evaluator, curvature, task.start, limits, options, watch)
        if result.return_status == "Invalid_Option":
            raise ModelError(
                f"IPOPT cannot run with the options {self.options}. CasADi's wheel has the linear "
                "solver 'mumps', and no HSL library."
            )
        monitor.iterations = before + result.iterations  # restoration's are not reported
        point, stop, remark = result.point, result.status, ""
        if result.return_status == "User_Requested_Stop":
            point, stop = watch.point, Status.SUCCESS if watch.good else Status.STALLED
        elif stop is Status.STALLED:
            remark = f"IPOPT ended with {result.return_status}."
        details = {"hessian": "L-BFGS"} if curvature is None else curvature.details()
        details["ipopt_status"] = result.return_status
        memory = None if curvature is None else curvature.memory()
        return Outcome(point, stop, remark, details, memory)


class StagnationCallback:
    """Reports each iterate, and stops IPOPT where rounding or noise keeps it from its own test."""

    def __init__(self, task: Task, *, stop_if_good: bool) -> None:
        self._task, self._stop_if_good = task, stop_if_good
        noise = max((view.jacobian_error for view in task.evaluator.elements), default=ROUNDING)
        self._floor = max(NEARLY_FEASIBLE, noise) if noise > ROUNDING else 0.0
        self.point, self._error, self._waited = task.start, np.inf, 0
        self._lowest = np.inf  # f, since the first good point

    @property
    def good(self) -> bool:
        return bool(self._error <= TOL_FACTOR * self._task.tol)

    def __call__(self, point: Point) -> bool:
        now, tol = self._task.monitor.report(self._task.evaluator, point), self._task.tol
        if self._task.monitor.outgrown:
            return True
        self._waited += 1
        # A flat start can look optimal; moving away from it, or downhill, is progress.
        downhill = now.f < self._lowest - TOL_FACTOR * tol * min(abs(now.f), 1.0)
        if now.error < 0.8 * self._error or (self.good and (now.error > 1e3 * tol or downhill)):
            self.point, self._error, self._waited = point, now.error, 0
        if self.good or self._lowest < np.inf:
            self._lowest = min(self._lowest, now.f)
        if self.good:
            return self._stop_if_good and self._waited >= _WAIT_IF_GOOD_ENOUGH
        return self._error < self._floor and self._waited >= _WAIT_IN_NOISE
