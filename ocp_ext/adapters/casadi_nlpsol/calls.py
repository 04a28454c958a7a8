"""Answers a solver's calls with numbers, and remembers the last one."""

from __future__ import annotations

import copy
import threading
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from ocp_ext.adapters.casadi_nlpsol.callback import CallbackCaller
from ocp_ext.adapters.casadi_nlpsol.check import Numbers, may_raise
from ocp_ext.adapters.casadi_nlpsol.native import STOPPED, Limits, NativeIpopt, NativeRun
from ocp_ext.adapters.casadi_nlpsol.options import NlpsolOptions, sorted_options
from ocp_ext.adapters.casadi_nlpsol.results import (
    STOPPED_MESSAGE,
    native_message,
    native_solution,
    native_statistics,
    preceded_by,
)
from ocp_ext.adapters.options import chosen_plugin, configured
from ocp_ext.arrays import Array, finite_bounds
from ocp_ext.driver.arguments import checked_limits
from ocp_ext.driver.core import Driver
from ocp_ext.driver.starts import DEFAULT_TOL
from ocp_ext.engines.ipopt import QUIET
from ocp_ext.errors import ConvergenceWarning
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS, DictNlp, DictProblem
from ocp_ext.frontends.casadi.symbols import as_expressions
from ocp_ext.nlp.compiled import callees
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.standard import Ipopt
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.casadi_results import statistics
from ocp_ext.solution.solution import Internals, Solution

_WARNING_LEVEL = 5  # the line that called the solver


@dataclass(eq=False)
class _Call:
    """What is kept of a call.

    Attributes:
        numbers: Its arguments.
        runs: Those of CasADi's own IPOPT.
        solution: The driver's, if that ran. Otherwise it is made from `runs` when it is asked for.
        by_driver: Whether the driver gave the result.
        was_stopped: Whether the iteration callback stopped the driver.
        processor_seconds: Of the whole call.
    """

    numbers: Numbers
    runs: list[NativeRun] = field(default_factory=list)
    solution: Solution | None = None
    by_driver: bool = False
    was_stopped: bool = False
    processor_seconds: float = 0.0


class Calls(Picklable):
    """The solver behind the function that `nlpsol` gives. The arguments are those of `nlpsol`.

    The program with its elements, and the driver, are built only when they are first needed.
    """

    def __init__(
        self, name: str, plugin: str | Plugin, problem: DictProblem, options: Mapping[str, Any]
    ) -> None:
        self.name = name
        self.problem = problem
        self._blocks = options.get("blocks")
        self._is_auto = plugin == AUTO
        self._hessian = None
        if not self._is_auto:
            plugin = find_plugin(plugin)
        elif self._calls_python and "hess_lag" not in options:
            plugin = chosen_plugin(self.nlp, AUTO)  # now, since the options may be that plugin's
        else:
            plugin = Ipopt()
        self.options: NlpsolOptions = sorted_options(options, plugin, problem)
        self._hessian = self.options.hessian
        self.plugin, self._keywords = configured(plugin, self.options.for_plugin)
        given_limits = map(self._keywords.get, ("tol", "max_iter", "time_limit"))
        tol, max_iter, time_limit = checked_limits(*given_limits)
        self._limits = Limits(tol or self.plugin.default_tol or DEFAULT_TOL, max_iter, time_limit)
        self._defaults = {key: problem.default(key) for key in ARGUMENTS}
        self._last: _Call | None = None
        if self._native is None:
            if self._is_auto and (best := chosen_plugin(self.nlp, AUTO)).name != plugin.name:
                self.plugin, _ = configured(best, self.options.for_plugin)
            self.plugin = self._driver.plugin  # building it now reports a problem that is refused

    @cached_property
    def nlp(self) -> DictNlp:
        """The program, with its elements."""
        return DictNlp(self.problem, self._blocks, self._hessian)

    @cached_property
    def _driver(self) -> Driver:
        # Under "auto" the driver may change plugin, unless options have settled which it is.
        is_free = self._is_auto and self.plugin == type(self.plugin)()
        return Driver(self.nlp, AUTO if is_free else self.plugin, **self._keywords)

    @cached_property
    def _calls_python(self) -> bool:
        return any("Callback" in callee.class_name() for callee in callees(self.problem.model))

    @cached_property
    def _native(self) -> NativeIpopt | None:
        """None where only the driver can do what was asked."""
        wants_driver = (
            type(self.plugin) is not Ipopt
            or self._blocks is not None
            or self._keywords.get("progress")
            or self._keywords.get("strategy", "auto") != "auto"
            # The driver batches black boxes, and carries a Python exception to the caller.
            or self._calls_python
        )
        if wants_driver or not self.problem.x.size:
            return None
        assert isinstance(self.plugin, Ipopt)
        try:
            return NativeIpopt(self.problem.model, self.options, self.plugin.options, self._limits)
        except RuntimeError:
            return None  # the driver does without what CasADi lacks, or says what that is

    @cached_property
    def plain_ipopt(self) -> ca.Function:
        """What `casadi.nlpsol` makes of the problem, for the uses that cannot hold Python code."""
        ipopt = {**QUIET, **(self.plugin.options if isinstance(self.plugin, Ipopt) else {})}
        ipopt.update(self._limits.as_ipopt_options())
        options = {"print_time": False, **self.options.evaluation, "ipopt": ipopt}
        options["calc_lam_p"] = self.options.calc_lam_p
        if self.options.hessian is not None:
            options["hess_lag"] = self.options.hessian
        return ca.nlpsol(ca.Function.fix_name(self.name), "ipopt", self.problem.model, options)

    @cached_property
    def _lock(self) -> threading.RLock:
        return threading.RLock()

    def solve(self, arguments: Mapping[str, Any]) -> list[Array]:
        """Solve for these arguments, and return x, f, g, lam_x, lam_g and lam_p as flat arrays.

        Raises:
            ModelError: An argument is wrong.
            RuntimeError: The solve failed, and the option `error_on_fail` is set.

        Warns:
            ConvergenceWarning: The solve failed.
        """
        with self._lock:
            self._last = None
            started = time.process_time()
            call = _Call(self._numbers(arguments))
            # Inconsistent numbers go to the driver, which says what is wrong with them.
            if self._native is not None and call.numbers.are_consistent():
                call.runs = self._native.solve(call.numbers)
            if not call.runs or self._driver_may_do_better(call):
                self._solve_by_driver(call)
            call.processor_seconds = time.process_time() - started
            self._last = call
            self._report_failure(call)
            return self._outputs(call)

    def _numbers(self, arguments: Mapping[str, Any]) -> Numbers:
        given = dict(self._defaults)
        for key, value in arguments.items():
            given[key] = self.problem.numbers(key, value)
        for lower, upper in (("lbx", "ubx"), ("lbg", "ubg")):
            if lower in arguments or upper in arguments:
                given[lower], given[upper] = finite_bounds(given[lower], given[upper])
        return Numbers(**given)

    def _driver_may_do_better(self, call: _Call) -> bool:
        """Whether to go on after the native runs."""
        last = call.runs[-1]
        if last.status in (Status.SUCCESS, Status.TIME_LIMIT) or last.was_stopped:
            return False
        max_iter, time_limit = self._limits_left(call)
        return max_iter != 0 and time_limit != 0 and self.plugin.refusal(self.nlp) is None

    def _limits_left(self, call: _Call) -> tuple[int | None, float | None]:
        """What the native runs have left of the user's limits on iterations and seconds."""
        max_iter = self._limits.max_iter
        time_limit = self._limits.time_limit
        if time_limit is not None:
            spent = sum(run.seconds for run in call.runs)
            time_limit = max(time_limit - spent, 0.0)
        # Iterations that were lost to bad scaling must not keep our scaling from its turn.
        if max_iter is not None and call.runs and not self._is_badly_scaled(call):
            max_iter = max(max_iter - sum(run.iterations for run in call.runs), 0)
        return max_iter, time_limit

    def _is_badly_scaled(self, call: _Call) -> bool:
        """Whether IPOPT's own test was misled, or its start or its result has extreme sizes."""
        assert self._native is not None
        first = call.runs[0]
        if first.status is Status.NOT_VERIFIED or first.checked.is_badly_scaled:
            return True
        return self._native.at_start(call.numbers).is_badly_scaled

    def _solve_by_driver(self, call: _Call) -> None:
        callback = self.options.callback
        caller = None if callback is None else CallbackCaller(callback)
        max_iter, time_limit = self._limits_left(call)
        solution = self._driver.solve(
            None, call.numbers.by_name(), max_iter=max_iter, time_limit=time_limit, on_point=caller
        )
        call.was_stopped = caller is not None and caller.has_stopped and not solution.success
        if call.was_stopped:
            solution = replace(solution, message=STOPPED_MESSAGE)
        call.solution = preceded_by(call.runs, solution)
        call.by_driver = True

    def _report_failure(self, call: _Call) -> None:
        if call.solution is not None:
            plugin = call.solution.plugin
            status = call.solution.status
            message = call.solution.message
        else:
            plugin = self.plugin.name
            status = call.runs[-1].status
            message = native_message(call.runs[-1])
        if status is Status.SUCCESS:
            return
        warnings.warn(f"{plugin}: {message}", ConvergenceWarning, stacklevel=_WARNING_LEVEL)
        if self.options.error_on_fail:
            raise RuntimeError(f"{self.name}: {message}")

    def _outputs(self, call: _Call) -> list[Array]:
        if (found := call.solution) is not None:
            point = Internals(found).point
            values = np.append(found.objective, found.g)
        else:
            point = call.runs[-1].checked.point
            values = call.runs[-1].checked.values
        p = call.numbers.p
        if self._lam_p is None:
            lam_p = np.full(len(p), np.nan)
        else:
            lam_p = self._lam_p(point.x[None], p[None], point.lam_g[None])[0]
        return [point.x, values[:1], values[1:], point.lam_x, point.lam_g, lam_p]

    @cached_property
    def _lam_p(self) -> Mapped | None:
        """lam_p = −∂L/∂p. None if it is not wanted, or if the model has no such derivative."""
        if not (self.options.calc_lam_p and self.problem.p.size):
            return None
        model = self.problem.model if self._native is None else self._native.model
        x, p, f, g = as_expressions(model)
        lam_g = type(x).sym("lam_g", g.numel())
        try:
            gradient = ca.gradient(f + ca.dot(lam_g, g), p)
        except RuntimeError:
            return None
        function = ca.Function("lam_p", [x, p, lam_g], [ca.densify(-gradient)])
        return Mapped(function, may_raise=may_raise(model))

    @property
    def solution(self) -> Solution | None:
        """The last call's, or None if no call has ended."""
        with self._lock:
            call = self._last
            if call is not None and call.solution is None:
                instance = self.nlp.instance(call.numbers.by_name())
                call.solution = native_solution(call.runs, self.nlp, instance)
            return None if call is None else call.solution

    def statistics(self) -> dict[str, Any]:
        """The last call's, under CasADi's names. Raises `RuntimeError` before the first."""
        with self._lock:
            call = self._last
            if call is None:
                raise RuntimeError(f"{self.name} has no statistics, as it has not solved anything.")
            if call.by_driver:
                assert call.solution is not None
                found = statistics(call.solution)
            else:
                found = native_statistics(call.runs)
        if call.was_stopped:
            found["return_status"] = STOPPED
        found.setdefault("n_call_nlp_hess_l", 0)
        return {**found, "t_proc_total": call.processor_seconds}

    def __copy__(self) -> Self:
        """A solver with its own IPOPT, whose statistics would otherwise overwrite this one's."""
        twin = object.__new__(type(self))
        vars(twin).update(self.__getstate__(), _last=copy.deepcopy(self._last))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_native", "plain_ipopt", "_lock", "_lam_p")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}
