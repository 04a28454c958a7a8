"""Turns options as CasADi's and Pyomo's users write them, all in one dictionary, into ours."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import casadi as ca

from ocp_ext.driver.arguments import checked_limits
from ocp_ext.driver.core import Driver
from ocp_ext.engines.ipopt import check_options
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.base import IpoptPlugin
from ocp_ext.plugins.ipopt.standard import Ipopt

_TIME_LIMITS = ("time_limit", "max_wall_time", "max_cpu_time")
# The options that become keywords of `solve`, under our names and IPOPT's.
KEYWORDS = ("tol", "max_iter", "progress", "strategy", *_TIME_LIMITS)
# IPOPT's options that ask for nothing another plugin would not do anyway.
_HARMLESS = ("print_level", "sb", "hessian_approximation", "warm_start_init_point")
# The values of IPOPT's options that need a library, such as HSL, which CasADi's wheel leaves out.
_NEEDING_A_LIBRARY = {
    "linear_solver": ("ma27", "ma57", "ma77", "ma86", "ma97", "pardiso", "pardisomkl", "wsmp"),
    "linear_system_scaling": ("mc19",),
    "nlp_scaling_method": ("equilibration-based",),
    "dependency_detector": ("ma28", "wsmp"),
}
# IPOPT's options that say where those libraries are.
_LIBRARY_PATHS = ("hsllib", "pardisolib")


def chosen_plugin(nlp: Nlp, plugin: str | Plugin) -> Plugin:
    """Find the plugin that a solve of `nlp` would begin with.

    Args:
        nlp: The program, which decides what "auto" stands for.
        plugin: A name, or an object with options.

    Raises:
        ModelError: There is no such plugin, or it cannot take the program.
    """
    return Driver(nlp, plugin).plugin


def own_options(plugin: Plugin) -> list[str]:
    """List the names of a plugin's options.

    Args:
        plugin: Any plugin.
    """
    return [option.name for option in dataclasses.fields(plugin)]


def configured(plugin: Plugin, options: Mapping[str, Any]) -> tuple[Plugin, dict[str, Any]]:
    """Share out the options between `solve`, the plugin and IPOPT.

    Args:
        plugin: The plugin, whose present options stay unless they are overridden.
        options: Without prefixes. A name that is neither `solve`'s nor the plugin's is IPOPT's.

    Returns:
        The plugin with its options, and the keywords for `solve`.

    Raises:
        ModelError: A name or a value is wrong.

    Warns:
        UserWarning: An option has no effect on this plugin, or needs a library that is absent.
    """
    own = {name: options[name] for name in own_options(plugin) if name in options}
    ipopt = {name: options[name] for name in options if name not in KEYWORDS and name not in own}
    if ipopt.get("nlp_scaling_method") == "user-scaling":
        del ipopt["nlp_scaling_method"]  # the user's factors are always applied
    ipopt = _without_absent_libraries(ipopt)
    if isinstance(plugin, IpoptPlugin):
        if not isinstance(plugin, Ipopt):
            ipopt.pop("hessian_approximation", None)  # the plugin is the choice of Hessian
        own["options"] = {**plugin.options, **own.get("options", {}), **ipopt}
    else:
        check_options(ipopt)
        if ignored := [name for name in ipopt if name not in _HARMLESS]:
            message = f"{plugin.name!r} does not run IPOPT, so it ignores {', '.join(ignored)}."
            warnings.warn(message, stacklevel=3)
    return dataclasses.replace(plugin, **own), _solve_keywords(options)


def _solve_keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out `solve`'s keywords. Of several time limits the shortest counts, as in IPOPT."""
    keywords = {name: options[name] for name in KEYWORDS if name in options}
    given = [checked_limits(None, None, keywords.pop(name, None))[2] for name in _TIME_LIMITS]
    if seconds := [limit for limit in given if limit is not None]:
        keywords["time_limit"] = min(seconds)
    return keywords


def _without_absent_libraries(ipopt: Mapping[str, Any]) -> dict[str, Any]:
    """Drop, with a warning, each of IPOPT's options whose library cannot be loaded."""
    paths = tuple((name, str(ipopt[name])) for name in _LIBRARY_PATHS if name in ipopt)
    kept = dict(ipopt)
    for name, values in _NEEDING_A_LIBRARY.items():
        value = str(ipopt.get(name)).lower()
        if value in values and not _ipopt_runs_with(((name, value), *paths)):
            del kept[name]
            default = "MUMPS" if name == "linear_solver" else "its default"
            warnings.warn(
                f"The IPOPT option {name}={value!r} needs a library that is not installed, so "
                f"IPOPT uses {default} instead.",
                stacklevel=4,
            )
    return kept


@cache
def _ipopt_runs_with(options: tuple[tuple[str, str], ...]) -> bool:
    """Try the options on a tiny problem, since IPOPT loads a library only when it starts."""
    x = ca.SX.sym("x")
    settings = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **dict(options)}}
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            trial = ca.nlpsol("trial", "ipopt", {"x": x, "f": x**2}, settings)
            trial(x0=1)
    except RuntimeError:
        return False
    return bool(trial.stats()["success"])
