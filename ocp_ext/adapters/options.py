"""Options as CasADi's and Pyomo's users write them, in one dictionary, turned into ours."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from ocp_ext.engines.ipopt import check_options
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.base import IpoptPlugin
from ocp_ext.plugins.ipopt.standard import Ipopt
from ocp_ext.solve import Solver

# The keywords of `solve`, under our names and IPOPT's.
KEYWORDS = {
    "tol": "tol",
    "max_iter": "max_iter",
    "time_limit": "time_limit",
    "max_wall_time": "time_limit",
    "max_cpu_time": "time_limit",
    "progress": "progress",
}
# IPOPT's options that ask for nothing another plugin would not do anyway.
_HARMLESS = ("print_level", "sb", "hessian_approximation", "warm_start_init_point")


def chosen_plugin(nlp: Nlp, plugin: str | Plugin) -> Plugin:
    return Solver(nlp, plugin).plugin


def own_options(plugin: Plugin) -> list[str]:
    return [option.name for option in dataclasses.fields(plugin)]


def configured(plugin: Plugin, options: Mapping[str, Any]) -> tuple[Plugin, dict[str, Any]]:
    """The plugin and `solve`'s keywords. Options that are neither's are taken to be IPOPT's."""
    keywords = {KEYWORDS[name]: options[name] for name in options if name in KEYWORDS}
    own = {name: options[name] for name in own_options(plugin) if name in options}
    ipopt = {name: options[name] for name in options if name not in KEYWORDS and name not in own}
    if ipopt.get("nlp_scaling_method") == "user-scaling":
        del ipopt["nlp_scaling_method"]  # the user's factors are always applied
    if isinstance(plugin, IpoptPlugin):
        if not isinstance(plugin, Ipopt):
            ipopt.pop("hessian_approximation", None)  # the plugin is the choice of Hessian
        own["options"] = {**plugin.options, **own.get("options", {}), **ipopt}
    else:
        check_options(ipopt)
        if idle := [name for name in ipopt if name not in _HARMLESS]:
            message = f"{plugin.name!r} does not run IPOPT, so it ignores {', '.join(idle)}."
            warnings.warn(message, stacklevel=3)
    return dataclasses.replace(plugin, **own), keywords
