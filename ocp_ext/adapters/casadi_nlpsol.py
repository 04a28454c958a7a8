"""`nlpsol`, called as CasADi's own is."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.adapters.options import KEYWORDS, chosen_plugin, configured, own_options
from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS, DictNlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.solution import Solution
from ocp_ext.solve import Solver

# CasADi's options that only steer how it evaluates and reports. Its others are warned of.
_WITHOUT_EFFECT = (
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings", "expand"),
    *("warn_initial_bounds", "inputs_check", "bound_consistency", "detect_simple_bounds"),
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix", "compiler"),
    *("no_nlp_grad", "calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "equality"),
    *("ad_weight", "ad_weight_sp", "max_num_dir", "postpone_expand"),
)
_OWN = ("ipopt", "blocks", "error_on_fail", "calc_lam_p", "discrete")
_STATUSES = {
    Status.SUCCESS: ("Solve_Succeeded", "SUCCESS"),
    Status.MAX_ITERATIONS: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.EVALUATION_FAILED: ("Invalid_Number_Detected", "NAN"),
}


def nlpsol(
    name: str, plugin: str | Plugin, problem: Any, options: Mapping[str, Any] | None = None
) -> NlpSolver:
    """A solver that is made and called as `casadi.nlpsol`'s is.

    Args:
        problem: A dictionary of `x`, `f`, `g` and `p`, a Function from (x, p) to (f, g), or
            an `NlpBuilder`.
        options: `tol`, `max_iter`, `time_limit`, `progress`, `blocks`, `error_on_fail`,
            `calc_lam_p`, the plugin's own options, and IPOPT's in `"ipopt"` or as `"ipopt.name"`.
    """
    options = {} if options is None else options
    problem = _as_dictionary(problem)
    if not isinstance(problem, Mapping) or not isinstance(options, Mapping):
        raise ModelError(
            f"nlpsol was given a {type(problem).__name__} and a {type(options).__name__}. "
            "Expected a dictionary of x, f, g and p, and a dictionary of options."
        )
    program = DictNlp(problem, options.get("blocks"))
    for index in np.flatnonzero(options.get("discrete", ())).tolist():
        raise ModelError(
            f"The option 'discrete' makes {program.variable_name(index)} an integer, but only "
            "continuous problems are solved. Relax it, or fix it by its bounds."
        )
    chosen = chosen_plugin(program, plugin)
    chosen, keywords = configured(chosen, _solver_options(options, chosen))
    return NlpSolver(name, program, Solver(program, chosen, **keywords), options)


def _as_dictionary(problem: Any) -> Any:
    if isinstance(problem, ca.NlpBuilder):
        return {"x": problem.x, "f": problem.f, "g": problem.g}
    if isinstance(problem, ca.Function) and (problem.n_in(), problem.n_out()) == (2, 2):
        symbols = problem.mx_in()
        return dict(zip("xpfg", [*symbols, *problem.call(symbols)], strict=True))
    return problem


def _solver_options(options: Mapping[str, Any], plugin: Plugin) -> dict[str, Any]:
    """Those that are for the plugin or for IPOPT, without a prefix."""
    if not isinstance(nested := options.get("ipopt", {}), Mapping):
        raise ModelError(f"The option 'ipopt' is {nested!r:.60}. Expected a dictionary of options.")
    found, known = dict(nested), [*KEYWORDS, *own_options(plugin)]
    for key in options.keys() - {*_OWN, *_WITHOUT_EFFECT}:
        if key in known or str(key).startswith("ipopt."):
            found[key.removeprefix("ipopt.")] = options[key]
        elif _casadi_has_option(str(key)):
            advice = " Give a function as 'progress' instead." * (key == "iteration_callback")
            warnings.warn(f"ox.nlpsol ignores CasADi's option {key!r}.{advice}", stacklevel=3)
        else:
            raise OptionError(unknown_name("nlpsol option", key, [*known, *_OWN]))
    return found


def _casadi_has_option(name: str) -> bool:
    x = ca.SX.sym("x")
    return bool(ca.nlpsol("trial", "ipopt", {"x": x, "f": x}).has_option(name))


class NlpSolver:
    """What `nlpsol` gives. `solution` is the last call's `Solution`."""

    def __init__(
        self, name: str, program: DictNlp, solver: Solver, options: Mapping[str, Any]
    ) -> None:
        self._name, self._program, self._solver = name, program, solver
        self._raises = options.get("error_on_fail", False)
        self._with_lam_p = options.get("calc_lam_p", True)
        self._processor_seconds = 0.0
        self.solution: Solution | None = None

    def name(self) -> str:
        return self._name

    def __call__(self, *ordered: Any, **arguments: Any) -> Any:
        """Keywords give a dictionary of results; all eight arguments in order give a tuple."""
        if ordered and arguments:
            raise OptionError("Give the arguments by keyword or in order, but not both.")
        return tuple(self.call(ordered)) if ordered else self.call(arguments)

    def call(self, arguments: Mapping[str, Any] | Sequence[Any]) -> Any:
        """A dictionary for a dictionary, and a list for a list."""
        if isinstance(arguments, Mapping):
            return self._solve(arguments)
        if len(arguments) != len(ARGUMENTS):
            raise OptionError(f"Give keywords, or all of {', '.join(ARGUMENTS)} in that order.")
        return list(self._solve(dict(zip(ARGUMENTS, arguments, strict=True))).values())

    def _solve(self, arguments: Mapping[str, Any]) -> dict[str, ca.DM]:
        for key in arguments.keys() - ARGUMENTS.keys():
            raise OptionError(unknown_name("argument", key, ARGUMENTS))
        given = {key: value for key, value in arguments.items() if not _is_empty(value)}
        given.setdefault("p", ARGUMENTS["p"])
        self.solution, started = None, time.process_time()
        self.solution = found = self._solver.solve(parameters=given)
        self._processor_seconds = time.process_time() - started
        if self._raises and not found.success:
            raise RuntimeError(f"{self._name}: {found.message}")
        p = self._program.numbers("p", given["p"])
        lam_p = np.full(len(p), np.nan)
        if len(p) and self._with_lam_p and self._lam_p is not None:
            lam_p = self._lam_p(found.x, p, found.lam_g).full()
        x_shape, g_shape, p_shape = (self._program.shapes[key] for key in "xgp")
        return {
            "x": _shaped(found.x, x_shape),
            "f": ca.DM(found.objective),
            "g": _shaped(found.g, g_shape),
            "lam_x": _shaped(found.lam_x, x_shape),
            "lam_g": _shaped(found.lam_g, g_shape),
            "lam_p": _shaped(lam_p, p_shape),
        }

    @cached_property
    def _lam_p(self) -> ca.Function | None:
        """None if the model has no derivative in its parameters."""
        x, p, rows = self._program.x, self._program.p, self._program.rows
        lam_g = type(x).sym("lam_g", self._program.m)
        try:
            slopes = ca.gradient(ca.dot(ca.vertcat(1, lam_g), rows), p)
        except RuntimeError:
            return None
        return ca.Function("lam_p", [x, p, lam_g], [ca.densify(-slopes)])

    def stats(self) -> dict[str, Any]:
        """Of the last call, under CasADi's names."""
        if (found := self.solution) is None:
            raise RuntimeError(f"{self._name} has no statistics, as it has not solved anything.")
        own, unified = _STATUSES.get(found.status, ("Error_In_Step_Computation", "UNKNOWN"))
        history = found.history
        return {
            "success": found.success,
            "iter_count": found.iterations,
            "return_status": own,
            "unified_return_status": f"SOLVER_RET_{unified}",
            "message": found.message,
            "iterations": {
                "obj": [iterate.objective for iterate in history],
                "inf_pr": [iterate.violation for iterate in history],
                "inf_du": [iterate.optimality for iterate in history],
            },
            "n_call_nlp_f": found.evaluations["function"],
            "n_call_nlp_g": found.evaluations["function"],
            "n_call_nlp_grad_f": found.evaluations["jacobian"],
            "n_call_nlp_jac_g": found.evaluations["jacobian"],
            "n_call_nlp_hess_l": found.evaluations["hessian"],
            "t_proc_total": self._processor_seconds,
            "t_wall_total": found.times["solve"],
        }

    def __repr__(self) -> str:
        sizes = f"{self._program.n} variables, {self._program.m} constraints"
        return f"<nlpsol {self._name} by {self._solver.plugin.name}: {sizes}>"


def _shaped(values: Array, shape: tuple[int, int]) -> ca.DM:
    """A row for a row, as CasADi gives it, and otherwise a column."""
    return ca.DM(values).T if shape[0] == 1 and shape[1] > 1 else ca.DM(values)


def _is_empty(value: Any) -> bool:
    """CasADi takes an empty argument for its default."""
    if isinstance(value, list | tuple):
        return not value
    return isinstance(value, ca.DM | np.ndarray) and 0 in value.shape
