"""What the plugins that run inside IPOPT share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.engines.ipopt import check_options, run_ipopt
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import Curvature
from ocp_ext.nlp.box_function import ROUNDING
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.solution.check import MARGIN, measure
from ocp_ext.solution.monitor import NEARLY_FEASIBLE

# Iterations without progress, after which the closest point so far is taken.
_WAIT_IF_GOOD_ENOUGH, _WAIT_IN_NOISE = 5, 200
# The barrier drives a variable with one bound and no effect to 1 / this, which at IPOPT's own
# 1e-5 would pass for an outgrown unit.
_DAMPING = 0.02


@dataclass(frozen=True, kw_only=True)
class InsideIpopt(Plugin):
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

    def _run_ipopt(self, task: Task, curvature: Curvature | None, remark: str = "") -> Outcome:
        evaluator = task.evaluator
        free = evaluator.n - len(evaluator.fixed)
        lower, upper = _row_limits(task)
        equalities = lower == upper
        outcome = None
        if np.count_nonzero(equalities) <= free:
            outcome = self._attempt(task, curvature, (lower, upper), remark)
            if np.count_nonzero(equalities) < free or task.monitor.limit:
                return outcome
        # IPOPT refuses more equations than unknowns, and with as many ignores the objective. Rows
        # may be redundant, though, and as narrow ranges it takes them.
        if outcome is None or measure(evaluator, outcome.point).error > MARGIN * task.tol:
            width = task.tol * equalities
            outcome = self._attempt(task, curvature, (lower - width, upper + width), remark)
        return outcome

    def _attempt(
        self, task: Task, curvature: Curvature | None, limits: tuple[Array, Array], remark: str
    ) -> Outcome:
        evaluator, monitor = task.evaluator, task.monitor
        before, units = monitor.iterations, evaluator.scaling.rows
        options: dict[str, Any] = {
            # Where rounding allows, rows in large units are met closely in those units too.
            "constr_viol_tol": max(
                100 * task.tol / units[1:].max(initial=1), task.tol / 1000, 1e-13
            ),
            **_barrier_options(task),
            "acceptable_tol": MARGIN * task.tol,
            "max_iter": min(max(monitor.max_iter - before, 0), 2**31 - 1),
            "max_wall_time": float(np.clip(monitor.seconds_left, 1e-9, 1e20)),
            **(_warm_options(task) if task.warm else {}),
            **self.options,
            "tol": min(task.tol, self.default_tol or task.tol),
        }
        watch = _FloorWatch(task, stop_if_good="tol" not in self.options)
        monitor.restart()
        result = run_ipopt(evaluator, curvature, task.start, limits, options, watch)
        if result.return_status == "Invalid_Option":
            raise ModelError(
                f"IPOPT cannot run with the options {self.options}. CasADi's wheel has the linear "
                "solver 'mumps', and no HSL library."
            )
        monitor.iterations = before + result.iterations  # restoration's are not reported
        if result.return_status == "User_Requested_Stop":
            status = Status.SUCCESS if watch.good else Status.STALLED
            result = replace(result, point=watch.point, status=status)
        elif result.status is Status.STALLED:
            remark = f"{remark} IPOPT ended with {result.return_status}.".lstrip()
        details = {"hessian": "L-BFGS"} if curvature is None else curvature.details()
        details["ipopt_status"] = result.return_status
        memory = None if curvature is None else curvature.memory()
        return Outcome(result.point, result.status, remark, details, memory)


class _FloorWatch:
    """Reports each iterate, and stops IPOPT where rounding or noise keeps it from its own test."""

    def __init__(self, task: Task, *, stop_if_good: bool) -> None:
        self._task, self._stop_if_good = task, stop_if_good
        noise = max((view.jacobian_error for view in task.evaluator.elements), default=ROUNDING)
        self._floor = max(NEARLY_FEASIBLE, noise) if noise > ROUNDING else 0.0
        self.point, self._error, self._f, self._waited = task.start, np.inf, np.inf, 0

    @property
    def good(self) -> bool:
        return bool(self._error <= MARGIN * self._task.tol)

    def __call__(self, point: Point) -> bool:
        now, tol = self._task.monitor.report(self._task.evaluator, point), self._task.tol
        if self._task.monitor.outgrown:
            return True
        self._waited += 1
        # A flat start can look optimal; moving away from it, or downhill, is progress.
        moved_on = self.good and (now.error > 1e3 * tol or now.f < self._f - MARGIN * tol)
        if now.error < 0.8 * self._error or moved_on:
            self.point, self._error, self._f, self._waited = point, now.error, now.f, 0
        if self.good:
            return self._stop_if_good and self._waited >= _WAIT_IF_GOOD_ENOUGH
        return self._error < self._floor and self._waited >= _WAIT_IN_NOISE


def _row_limits(task: Task) -> tuple[Array, Array]:
    """The rows' limits, opened where they would leave IPOPT no interior."""
    evaluator, pattern = task.evaluator, task.evaluator.pattern
    opening = task.tol * np.clip(1 / evaluator.scaling.rows[1:], 1e-6, 1e-2)
    slack = np.where(evaluator.lbg < evaluator.ubg, opening, 0.0)
    lower, upper = evaluator.lbg - slack, evaluator.ubg + slack
    free = (evaluator.lbx < evaluator.ubx)[pattern.columns]
    constant = np.bincount(pattern.rows[free], minlength=evaluator.m) == 0
    if constant.any():
        g = evaluator.values(task.start.x)[1]
        idle = constant & (g >= lower - task.tol) & (g <= upper + task.tol)
        lower[idle], upper[idle] = -np.inf, np.inf
    return lower, upper


def _barrier_options(task: Task) -> dict[str, Any]:
    """Keep the barrier from spoiling a result in our units. A program without them needs none."""
    evaluator = task.evaluator
    if not evaluator.scaling.has_units:
        return {}
    # The miss of a set-point such as 300 K is far below the objective's unit.
    size = 4 * max(abs(evaluator.values(task.start.x)[0]), 1 / evaluator.scaling.rows[0])
    closer = {"compl_inf_tol": max(size * task.tol, 1e-13)} if size < 1 else {}
    return {"kappa_d": _DAMPING, **closer}


def _warm_options(task: Task) -> dict[str, Any]:
    """Resume with a barrier that suits how far the start is from optimal."""
    error = measure(task.evaluator, task.start).error
    barrier = float(np.clip(1e-3 * error, task.tol / 10, 1e-2))
    push = barrier if error > MARGIN * task.tol else 1e-6 * barrier
    pushed = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        **{f"warm_start_{name}": push for name in pushed},
    }
