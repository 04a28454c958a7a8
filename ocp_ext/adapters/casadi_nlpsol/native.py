"""CasADi's own IPOPT on the user's graph, with no Python in its iterations.

This is the quickest way to solve a model that IPOPT can solve as it stands. Its result counts only
if it passes `check`. A point that narrowly fails is resumed once, since IPOPT then scales the
problem at that point and no longer at a start that may have been far steeper.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.adapters.casadi_nlpsol.check import Checked, KktCheck, Numbers
from ocp_ext.adapters.casadi_nlpsol.options import NlpsolOptions
from ocp_ext.engines.ipopt import QUIET, STATUSES
from ocp_ext.frontends.casadi.symbols import as_expressions
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.ipopt.options import warm_options

STOPPED = "User_Requested_Stop"
# IPOPT has settled for its looser tolerance, which counts only if the user has set that.
ACCEPTABLE = "Solved_To_Acceptable_Level"
# How the names of CasADi's counts and times begin.
ADDITIVE = ("n_call_", "t_")


@dataclass(frozen=True)
class _Settings:
    # The result is moved into its bounds before the check. With IPOPT's own relaxation of 1e-8,
    # that move would often fail it, and with none, some problems would have no interior.
    bound_relaxation: float = 1e-10
    # A resumed run that needs more iterations than this was not nearly done.
    resumed_iterations: int = 20
    # Warm starts with larger KKT errors all get the same options.
    largest_warm_error: float = 10.0


_SETTINGS = _Settings()
# CasADi is to print nothing, to raise nothing, and to evaluate nothing outside IPOPT. A call
# through buffers could not carry an exception.
_CASADI_OPTIONS = {
    "print_time": False,
    "record_time": True,
    "show_eval_warnings": False,
    "inputs_check": False,
    "error_on_fail": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


@dataclass(frozen=True, eq=False)
class Limits:
    """What the user asked of each call. A limit is None where none was given."""

    tol: float
    max_iter: int | None
    time_limit: float | None

    def as_ipopt_options(self) -> dict[str, Any]:
        """The same under IPOPT's names, and within the ranges that it takes."""
        options: dict[str, Any] = {"tol": self.tol}
        if self.max_iter is not None:
            options["max_iter"] = min(self.max_iter, 2**31 - 1)
        if self.time_limit is not None:
            options["max_wall_time"] = min(self.time_limit, 1e20)
        return options


@dataclass(eq=False)
class NativeRun:
    """One run of CasADi's IPOPT.

    Attributes:
        reason: Why it was made.
        checked: Its last point.
        status: Our verdict.
        read_statistics: Gives the solver's, which are this run's until the solver's next.
    """

    reason: str
    checked: Checked
    status: Status
    read_statistics: Callable[[], dict[str, Any]]

    @cached_property
    def statistics(self) -> dict[str, Any]:
        """CasADi's, with IPOPT's own verdict. Reading them takes a sixth of a small solve."""
        return self.read_statistics()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "statistics": self.statistics, "read_statistics": None}

    @property
    def iterations(self) -> int:
        """How many it made. CasADi's count is undefined if IPOPT never started."""
        return int(self.statistics["iter_count"]) if "iterations" in self.statistics else 0

    @property
    def seconds(self) -> float:
        """How long it took."""
        return float(self.statistics["t_wall_total"])

    @property
    def was_stopped(self) -> bool:
        """Whether the user's iteration callback ended it."""
        return self.status is not Status.SUCCESS and self.statistics["return_status"] == STOPPED


class NativeIpopt:
    """Makes checked runs of CasADi's IPOPT on one model.

    Args:
        model: From (x, p) to (f, g).
        options: Those of `nlpsol`.
        ipopt: The user's options for IPOPT, which override ours.
        limits: For each call.

    Attributes:
        model: The same, but expanded if the user asked for that.
        check: Measures its points.

    Raises:
        RuntimeError: CasADi cannot build the solver, as for a model without second derivatives.
    """

    def __init__(
        self, model: ca.Function, options: NlpsolOptions, ipopt: Mapping[str, Any], limits: Limits
    ) -> None:
        self._model = model
        self._options = options
        self._ipopt = ipopt
        self._limits = limits
        self._functions: dict[str, ca.Function] = {}
        self._warm_solvers: dict[tuple[float, int | None], _Buffered] = {}
        self._cold_solver = self._build({})
        solver = self._cold_solver.function
        self._functions = {name: solver.get_function(name) for name in solver.get_function()}
        if options.evaluation.keys() & {"grad_f", "jac_g", "detect_simple_bounds"}:
            # IPOPT then sees the user's derivatives, or fewer constraints. The check must not.
            gradient = model.factory("gradient", ["x", "p"], ["f", "grad:f:x"])
            jacobian = model.factory("jacobian", ["x", "p"], ["g", "jac:g:x"])
        else:
            model = solver.oracle()
            gradient = self._functions["nlp_grad_f"]
            jacobian = self._functions["nlp_jac_g"]
        self.model = model
        self.check = KktCheck(model, gradient, jacobian)

    def _build(self, start_options: Mapping[str, Any], max_iter: int | None = None) -> _Buffered:
        """A solver with these further IPOPT options. All but the first reuse its derivatives."""
        options = self._options
        limits = self._limits if max_iter is None else replace(self._limits, max_iter=max_iter)
        ipopt = {**QUIET, "bound_relax_factor": _SETTINGS.bound_relaxation, **start_options}
        ipopt.update(self._ipopt)
        ipopt.update(limits.as_ipopt_options())
        settings = {**_CASADI_OPTIONS, **options.evaluation, "cache": self._functions}
        settings["ipopt"] = ipopt
        if options.hessian is not None:
            settings["hess_lag"] = options.hessian
        if options.callback is not None:
            settings.update(options.callback.as_casadi_options())
        problem = self._model
        if settings.get("detect_simple_bounds"):  # CasADi looks for them only in expressions
            problem = dict(zip("xpfg", as_expressions(problem), strict=True))
        return _Buffered(ca.nlpsol("solver", "ipopt", problem, settings))

    def _warm_solver(self, error: float, max_iter: int | None = None) -> _Buffered:
        """A solver's options are fixed, so there is one for each decade of a start's KKT error."""
        tol = self._limits.tol
        decade = 10.0 ** math.ceil(math.log10(np.clip(error, tol, _SETTINGS.largest_warm_error)))
        key = (decade, max_iter)
        if key not in self._warm_solvers:
            self._warm_solvers[key] = self._build(warm_options(decade, tol), max_iter)
        return self._warm_solvers[key]

    def solve(self, numbers: Numbers) -> list[NativeRun]:
        """Make one run, or two. The last one holds the result."""
        solver = self._cold_solver
        has_multipliers = np.count_nonzero(numbers.lam_x0) or np.count_nonzero(numbers.lam_g0)
        if has_multipliers and self._ipopt.get("warm_start_init_point") != "no":
            solver = self._warm_solver(self.at_start(numbers).residuals.error)
        first = self._run(solver, numbers, "from the guess, on the model as it stands")
        if not (max_iter := self._iterations_to_resume(first)):
            return [first]
        point = first.checked.point
        resumed = replace(numbers, x0=point.x, lam_x0=point.lam_x, lam_g0=point.lam_g)
        solver = self._warm_solver(first.checked.residuals.error, max_iter)
        second = self._run(solver, resumed, "from that point, as it failed the check")
        if second.status is Status.MAX_ITERATIONS:  # the driver may yet succeed
            second.status = Status.STALLED
        return [first, second]

    def at_start(self, numbers: Numbers) -> Checked:
        """The check of a call's starting point."""
        return self.check.measure(Point(numbers.x0, numbers.lam_x0, numbers.lam_g0), numbers)

    def _iterations_to_resume(self, run: NativeRun) -> int:
        """How many iterations a resumed run may take. Zero if there is to be none."""
        limits = self._limits
        is_promising = run.status is Status.NOT_VERIFIED and not run.checked.is_badly_scaled
        if not is_promising or run.seconds >= (limits.time_limit or math.inf):
            return 0
        if limits.max_iter is None:
            return _SETTINGS.resumed_iterations
        return min(_SETTINGS.resumed_iterations, limits.max_iter - run.iterations)

    def _run(self, solver: _Buffered, numbers: Numbers, reason: str) -> NativeRun:
        checked = self.check.measure(solver(numbers), numbers)
        run = NativeRun(reason, checked, Status.SUCCESS, solver.statistics)
        if checked.residuals.within(self._limits.tol):
            return run
        return_status = run.statistics["return_status"]
        acceptable_tol = self._ipopt.get("acceptable_tol", 0.0)
        if return_status == ACCEPTABLE and checked.residuals.within(acceptable_tol):
            return run
        status = STATUSES.get(return_status, Status.STALLED)
        run.status = Status.NOT_VERIFIED if status is Status.SUCCESS else status
        return run


class _Buffered:
    """Calls a solver on NumPy's own memory. Converting arrays costs as much as a small solve."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        # A buffer on the solver itself would never reset the counts and times of its statistics.
        inputs = function.mx_in()
        x, _, _, lam_x, lam_g, _ = function.call(inputs)
        self._wrapper = ca.Function("run", inputs, [x, lam_x, lam_g])
        self._buffer, self._evaluate = self._wrapper.buffer()

    def __call__(self, numbers: Numbers) -> Point:
        """Solve, and return the last point."""
        point = Point(numbers.x0.copy(), numbers.lam_x0.copy(), numbers.lam_g0.copy())
        for index, argument in enumerate(numbers.by_name().values()):
            if argument.size:
                self._buffer.set_arg(index, argument.data)
        for index, result in enumerate((point.x, point.lam_x, point.lam_g)):
            if result.size:
                self._buffer.set_res(index, result.data)
        try:
            self._evaluate()
        except SystemError as error:
            # CasADi has stopped for Ctrl-C, and has left Python's exception pending.
            raise (error.__cause__ or error) from None
        return point

    def statistics(self) -> dict[str, Any]:
        """CasADi's, of the last solve. Memory 0 is for direct calls, and 1 for those in a graph."""
        return dict(self.function.stats(1))
