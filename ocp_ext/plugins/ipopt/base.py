"""What the plugins that run inside IPOPT share.

IPOPT is the primal-dual interior-point method with a filter line search of Wächter and Biegler,
Mathematical Programming 106, 2006. These plugins differ only in the Hessian that they give it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.engines.ipopt import IpoptResult, check_options, run_ipopt
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import kkt_residuals
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.plugins.ipopt.options import (
    complementarity_tol,
    constraint_bounds,
    limit_options,
    suited_options,
)
from ocp_ext.plugins.ipopt.stagnation import StagnationCallback

# A run is resumed if its result needs a complementarity this many times smaller than it aimed at.
_BARRIER_MISFIT = 256.0


@dataclass(frozen=True, kw_only=True)
class IpoptPlugin(Plugin):
    """A plugin that runs inside IPOPT. A subclass supplies the Hessian.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`. They override ours.
    """

    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    # The values of IPOPT's option hessian_approximation that the plugin can honour.
    _approximations: ClassVar[tuple[str, ...]] = ("exact",)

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

    def _run_ipopt(self, task: Task, hessian: HessianModel | None, remark: str = "") -> Outcome:
        """Run IPOPT with our settings. Without `hessian` it uses its own L-BFGS."""
        evaluator = task.evaluator
        one_user_unit = 1 / evaluator.scaling.objective
        is_users_warm_start = task.warm and not task.monitor.attempts
        aimed = complementarity_tol(task, task.start, one_user_unit)
        outcome = self._run_on_any_constraints(task, hessian, aimed)
        if outcome.stop is Status.SUCCESS and not task.monitor.limit:
            # Under predictive control the objective fades to zero, and is not worth following.
            least = one_user_unit if is_users_warm_start else 0.0
            needed = complementarity_tol(task, outcome.point, least)
            misfit = aimed > _BARRIER_MISFIT * needed
            if misfit and kkt_residuals(evaluator, outcome.point).complementarity > needed:
                reason = "with a smaller barrier, as the objective came out small beside it"
                task.monitor.restart(reason, Status.SUCCESS)
                resumed = replace(task, start=outcome.point, warm=True)
                closer = self._run_on_any_constraints(resumed, hessian, needed)
                if kkt_residuals(evaluator, closer.point).within(task.tol):
                    outcome = closer
        return replace(outcome, remark=f"{remark} {outcome.remark}".strip())

    def _run_on_any_constraints(
        self, task: Task, hessian: HessianModel | None, complementarity: float
    ) -> Outcome:
        """IPOPT refuses more equations than unknowns, and with as many it ignores the objective.

        Some equations may be redundant, though, and as narrow ranges it takes them.
        """
        evaluator = task.evaluator
        lower, upper = constraint_bounds(task)
        equations = lower == upper
        freedom = evaluator.n - len(evaluator.fixed) - np.count_nonzero(equations)
        if freedom >= 0:
            outcome = self._run_once(task, hessian, (lower, upper), complementarity)
            if freedom > 0 or task.monitor.limit:
                return outcome
            if kkt_residuals(evaluator, outcome.point).within(task.tol):
                return outcome
            reason = "with the equations as narrow ranges, as some may be redundant"
            ended = Status.NOT_VERIFIED if outcome.stop is Status.SUCCESS else outcome.stop
            task.monitor.restart(reason, ended)
        width = task.tol * equations
        return self._run_once(task, hessian, (lower - width, upper + width), complementarity)

    def _run_once(
        self,
        task: Task,
        hessian: HessianModel | None,
        bounds: tuple[Array, Array],
        complementarity: float,
    ) -> Outcome:
        options = {**suited_options(task, complementarity), **self.options}
        options["tol"] = min(task.tol, self.default_tol or task.tol)
        callback = StagnationCallback(task, stop_if_passing="tol" not in self.options)
        result = self._call(task, task.evaluator, hessian, task.start, bounds, options, callback)
        outcome = _outcome(result, hessian)
        if not result.was_stopped:
            return outcome
        stop = Status.SUCCESS if callback.passes else Status.STALLED
        return replace(outcome, point=callback.point, stop=stop, remark="")

    def _run_stock(
        self, task: Task, given: Instance, hessian_for: Callable[[Evaluator], HessianModel | None]
    ) -> Outcome:
        """Run IPOPT once with its own defaults, on the problem as the user wrote it."""
        scaled = task.evaluator
        nlp = scaled.nlp
        written = Evaluator(*nlp.as_written(given), None, scaled.counters)
        multipliers = given.multipliers or (np.zeros(nlp.n), np.zeros(nlp.m))
        start, _ = nlp.postsolve(Point(given.guess, *multipliers), np.zeros(nlp.m), given)

        def as_in_task(point: Point) -> Point:
            return scaled.to_solver(nlp.presolve(point, given))

        def report(point: Point) -> bool:
            task.monitor.report(scaled, as_in_task(point))
            return task.monitor.stop_requested

        options = {**limit_options(task), "tol": task.tol, **self.options}
        hessian = hessian_for(written)
        bounds = (written.lbg, written.ubg)
        result = self._call(task, written, hessian, start, bounds, options, report)
        return replace(_outcome(result, hessian), point=as_in_task(result.point))

    def _call(
        self,
        task: Task,
        evaluator: Evaluator,
        hessian: HessianModel | None,
        start: Point,
        bounds: tuple[Array, Array],
        options: Mapping[str, Any],
        on_iterate: Callable[[Point], bool],
    ) -> IpoptResult:
        monitor = task.monitor
        before = monitor.iterations

        def on_restoration_step() -> bool:
            monitor.observer.on_hidden_iteration()
            return monitor.stop_requested

        monitor.restart()
        result = run_ipopt(
            evaluator, hessian, start, bounds, options, on_iterate, on_restoration_step
        )
        if result.return_status == "Invalid_Option":
            raise ModelError(
                f"IPOPT cannot run with the options {self.options}. CasADi's wheel has the linear "
                "solver 'mumps', and no HSL library."
            )
        monitor.iterations = before + result.iterations  # those of restoration were not reported
        return result


def with_default_options(plugin: IpoptPlugin, defaults: Mapping[str, Any]) -> IpoptPlugin:
    """The plugin with these IPOPT options, wherever the user has not set them."""
    return replace(plugin, options={**defaults, **plugin.options})


def _outcome(result: IpoptResult, hessian: HessianModel | None) -> Outcome:
    remark = f"IPOPT ended with {result.return_status}." if result.status is Status.STALLED else ""
    details = {"hessian": "L-BFGS"} if hessian is None else hessian.details()
    details["ipopt_status"] = result.return_status
    memory = None if hessian is None else hessian.memory()
    return Outcome(result.point, result.status, remark, details, memory)
