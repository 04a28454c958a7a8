"""Sorts the options of `casadi.nlpsol` into those that we honour, pass on, or warn of."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.adapters.options import KEYWORDS, own_options
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.frontends.casadi.nlp_dict import DictProblem
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.base import IpoptPlugin
from ocp_ext.plugins.ipopt.standard import Ipopt, IpoptLBFGS

# The options that this package reads itself.
_HONOURED = (
    *("ipopt", "blocks", "error_on_fail", "calc_lam_p", "discrete", "hess_lag"),
    *("iteration_callback", "iteration_callback_step", "iteration_callback_ignore_errors"),
)
# Those that say how CasADi is to build and evaluate the model. Only its own IPOPT needs them.
_EVALUATION = (
    *("expand", "postpone_expand", "ad_weight", "ad_weight_sp", "max_num_dir"),
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix", "compiler"),
    *("detect_simple_bounds", "grad_f", "jac_g"),
)
# Those that steer only what CasADi prints, checks or returns.
_WITHOUT_EFFECT = (
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings"),
    *("warn_initial_bounds", "inputs_check", "bound_consistency", "equality"),
    *("no_nlp_grad", "calc_f", "calc_g", "calc_lam_x", "calc_multipliers"),
)
# CasADi's solvers that have options beside one dictionary under their own name.
_WITH_FLAT_OPTIONS = ("sqpmethod", "fatrop", "blocksqp", "feasiblesqpmethod", "scpgen", "bonmin")
_WARNING_LEVEL = 5  # the line that called `nlpsol`


@dataclass(frozen=True, eq=False)
class IterationCallback:
    """CasADi's option `iteration_callback`, with the two that go with it.

    Attributes:
        function: Is given a solver's six outputs, and returns a nonzero number to stop the solve.
        step: It is called at every iteration whose number is a multiple of this.
        ignore_errors: Whether the solve goes on if the function fails.
    """

    function: ca.Function
    step: int
    ignore_errors: bool

    def as_casadi_options(self) -> dict[str, Any]:
        """The same, for `casadi.nlpsol`."""
        return {
            "iteration_callback": self.function,
            "iteration_callback_step": self.step,
            "iteration_callback_ignore_errors": self.ignore_errors,
        }


@dataclass(frozen=True, eq=False)
class NlpsolOptions:
    """The options of one solver, checked.

    Attributes:
        for_plugin: The keywords of `solve`, the plugin's options and IPOPT's, without prefixes.
        evaluation: CasADi's options on how to build and evaluate the model.
        hessian: The user's Hessian of the Lagrangian, as an upper triangle.
        callback: What to call at each iteration.
        error_on_fail: Whether a failed solve raises.
        calc_lam_p: Whether to compute the multipliers of the parameters.
    """

    for_plugin: Mapping[str, Any]
    evaluation: Mapping[str, Any]
    hessian: ca.Function | None
    callback: IterationCallback | None
    error_on_fail: bool
    calc_lam_p: bool


def sorted_options(
    options: Mapping[str, Any], plugin: Plugin, problem: DictProblem
) -> NlpsolOptions:
    """Check and sort the options that were given to `nlpsol`.

    Raises:
        ModelError: An option is known to neither us nor CasADi, or its value is wrong.

    Warns:
        UserWarning: One of CasADi's options cannot be honoured.
    """
    if (integers := np.flatnonzero(options.get("discrete", ()))).size:
        raise ModelError(
            f"The option 'discrete' makes {problem.variable_name(int(integers[0]))} an integer, "
            "but only continuous problems are solved. Relax it, or fix it by its bounds."
        )
    return NlpsolOptions(
        for_plugin=_plugin_options(options, plugin),
        evaluation={name: options[name] for name in _EVALUATION if name in options},
        hessian=_hessian(options, plugin, problem),
        callback=_callback(options),
        error_on_fail=bool(options.get("error_on_fail", False)),
        calc_lam_p=bool(options.get("calc_lam_p", True)),
    )


def _plugin_options(options: Mapping[str, Any], plugin: Plugin) -> dict[str, Any]:
    nested = options.get("ipopt", {})
    if not isinstance(nested, Mapping):
        raise ModelError(f"The option 'ipopt' is {nested!r:.60}. Expected a dictionary of options.")
    found = dict(nested)
    known = [*KEYWORDS, *own_options(plugin)]
    for key, value in options.items():
        if key in (*_HONOURED, *_EVALUATION, *_WITHOUT_EFFECT):
            continue
        if key in known or str(key).startswith("ipopt."):
            found[key.removeprefix("ipopt.")] = value
        elif _is_casadis(str(key).partition(".")[0]):
            warnings.warn(f"ox.nlpsol ignores CasADi's option {key!r}.", stacklevel=_WARNING_LEVEL)
        else:
            raise OptionError(unknown_name("nlpsol option", key, [*known, *_HONOURED]))
    return found


@cache
def _is_casadis(name: str) -> bool:
    """Whether any of CasADi's solvers has this option, as the solver that we replace may."""
    if f"Nlpsol::{name}" in ca.CasadiMeta.plugins().split(";"):
        return True
    x = ca.SX.sym("x")
    if ca.nlpsol("trial", "ipopt", {"x": x, "f": x}).has_option(name):
        return True
    present = filter(ca.has_nlpsol, _WITH_FLAT_OPTIONS)
    return any(name in ca.nlpsol_options(solver) for solver in present)


def _hessian(
    options: Mapping[str, Any], plugin: Plugin, problem: DictProblem
) -> ca.Function | None:
    given = options.get("hess_lag")
    if given is None:
        return None
    n = problem.x.size
    is_function = isinstance(given, ca.Function) and (given.n_in(), given.n_out()) == (4, 1)
    if not (is_function and given.size_out(0) == (n, n)):
        raise ModelError(
            f"The option 'hess_lag' is {given!s:.80}. Expected a casadi.Function of (x, p, lam_f, "
            f"lam_g) that gives the {n} by {n} Hessian of the Lagrangian."
        )
    if not _uses_exact_hessian(plugin, options):
        message = f"{plugin.name!r} builds its own Hessian, so it ignores the option 'hess_lag'."
        warnings.warn(message, stacklevel=_WARNING_LEVEL)
        return None
    if given.sparsity_out(0).is_triu():
        return given
    inputs = given.mx_in()
    return ca.Function("nlp_hess_l", inputs, [ca.triu(given(*inputs))])


def _uses_exact_hessian(plugin: Plugin, options: Mapping[str, Any]) -> bool:
    if isinstance(plugin, IpoptPlugin):
        return isinstance(plugin, Ipopt) and not isinstance(plugin, IpoptLBFGS)
    return {**vars(plugin), **options}.get("hessian", "exact") in ("auto", "exact")


def _callback(options: Mapping[str, Any]) -> IterationCallback | None:
    given = options.get("iteration_callback")
    if given is None:
        return None
    if not (isinstance(given, ca.Function) and given.n_in() == ca.nlpsol_n_out()):
        warnings.warn(
            "ox.nlpsol ignores the option 'iteration_callback', as it is no casadi.Function of a "
            "solver's outputs. Give a Python function as 'progress' instead.",
            stacklevel=_WARNING_LEVEL,
        )
        return None
    step = options.get("iteration_callback_step", 1)
    if not (isinstance(step, int | np.integer) and step >= 1):
        raise ModelError(f"The option 'iteration_callback_step' is {step!r}. Expected 1 or more.")
    ignore_errors = bool(options.get("iteration_callback_ignore_errors", False))
    return IterationCallback(given, int(step), ignore_errors)
