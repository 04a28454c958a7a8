"""`nlpsol`, called as CasADi's own is."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.foreign_options import KEYWORDS, chosen_plugin, configured, own_options
from ocp_ext.frontends.dictionary import ARGUMENTS, DictionaryProgram
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.solution import Solution
from ocp_ext.solve import Solver

# CasADi's options that only steer how it evaluates and reports, and so change no result.
_WITHOUT_EFFECT = (
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings", "expand"),
    *("warn_initial_bounds", "inputs_check", "bound_consistency", "detect_simple_bounds"),
    *("jit", "jit_options", "compiler", "no_nlp_grad", "calc_f", "calc_g", "calc_lam_x"),
)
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
        problem: A dictionary of `x`, `f`, `g` and `p`, or a Function from (x, p) to (f, g).
        options: `tol`, `max_iter`, `time_limit`, `progress`, `blocks`, `error_on_fail`,
            `calc_lam_p`, the plugin's own options, and IPOPT's in `"ipopt"` or as `"ipopt.name"`.
    """
    return NlpSolver(name, plugin, problem, options or {})


class NlpSolver:
    """`solution` is the last call's `Solution`."""

    def __init__(
        self, name: str, plugin: str | Plugin, problem: Any, options: Mapping[str, Any]
    ) -> None:
        if isinstance(problem, ca.Function) and (problem.n_in(), problem.n_out()) == (2, 2):
            symbols = problem.mx_in()
            problem = dict(zip("xpfg", [*symbols, *problem.call(symbols)], strict=True))
        if not isinstance(problem, Mapping) or not isinstance(options, Mapping):
            raise ModelError(
                f"nlpsol was given a {type(problem).__name__} and a {type(options).__name__}. "
                "Expected a dictionary of x, f, g and p, and a dictionary of options."
            )
        given = {key: value for key, value in options.items() if key not in _WITHOUT_EFFECT}
        self._name, self._raises = name, given.pop("error_on_fail", False)
        self._with_lam_p = given.pop("calc_lam_p", True)
        self._program = DictionaryProgram(problem, given.pop("blocks", None))
        chosen = chosen_plugin(self._program, plugin)
        flat = {**given.pop("ipopt", {})}
        for key, value in given.items():
            known = [*KEYWORDS, *own_options(chosen), "ipopt", "blocks", "error_on_fail"]
            if key not in known and not key.startswith("ipopt."):
                raise OptionError(unknown_name("nlpsol option", key, known))
            flat[key.removeprefix("ipopt.")] = value
        chosen, keywords = configured(chosen, flat)
        self._solver = Solver(self._program, chosen, **keywords)
        self.solution: Solution | None = None

    def name(self) -> str:
        return self._name

    def __call__(self, *ordered: Any, **arguments: Any) -> Any:
        """Keywords give a dictionary of results; all eight arguments in order give a tuple."""
        if not ordered:
            return self.call(arguments)
        if arguments or len(ordered) != len(ARGUMENTS):
            raise OptionError(f"Give keywords, or all of {', '.join(ARGUMENTS)} in that order.")
        return tuple(self.call(dict(zip(ARGUMENTS, ordered, strict=True))).values())

    def call(self, arguments: Mapping[str, Any]) -> dict[str, ca.DM]:
        for key in arguments.keys() - ARGUMENTS.keys():
            raise OptionError(unknown_name("argument", key, ARGUMENTS))
        given = {key: value for key, value in arguments.items() if not _is_empty(value)}
        given.setdefault("p", ARGUMENTS["p"])
        self.solution = None
        self.solution = found = self._solver.solve(parameters=given)
        if self._raises and not found.success:
            raise RuntimeError(f"{self._name}: {found.message}")
        p = self._program.numbers("p", given["p"])
        lam_p = np.zeros(len(p))
        if len(p) and self._with_lam_p:
            lam_p = self._lam_p(found.x, p, found.lam_g) if self._lam_p else lam_p + np.nan
        values = (found.x, found.objective, found.g, found.lam_x, found.lam_g, lam_p)
        keys = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
        return {key: ca.DM(value) for key, value in zip(keys, values, strict=True)}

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
            "t_wall_total": found.times["solve"],
        }

    def __repr__(self) -> str:
        sizes = f"{self._program.n} variables, {self._program.m} constraints"
        return f"<nlpsol {self._name} by {self._solver.plugin.name}: {sizes}>"


def _is_empty(value: Any) -> bool:
    """CasADi takes an empty argument for its default."""
    if isinstance(value, list | tuple):
        return not value
    return isinstance(value, ca.DM | np.ndarray) and 0 in value.shape
