"""Plugins by name: ours, and those that other packages add."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.plugins.base import Plugin

ENTRY_POINT_GROUP = "ocp_ext.plugins"
AUTO = "auto"

_BUILT_IN = {
    "ipopt": "ipopt.standard:Ipopt",
    "ipopt-stock": "ipopt.standard:IpoptStock",
    "ipopt-lbfgs": "ipopt.standard:IpoptLBFGS",
    "partitioned-bfgs": "ipopt.partitioned:PartitionedBFGS",
    "partitioned-secant": "ipopt.partitioned:PartitionedSecant",
    "filter-sqp": "filter_sqp:FilterSQP",
    "limited-integrator": "limited_integrator:LimitedIntegrator",
    "isope": "isope:Isope",
    "convex-active-set": "convex_active_set:ConvexActiveSet",
}


def _installed() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}


def plugin_names() -> list[str]:
    """Every name that `solve` takes.

    Returns:
        "auto", then our plugins' names, then those that installed packages add.
    """
    return list(dict.fromkeys([AUTO, *_BUILT_IN, *_installed()]))


def find_plugin(given: object) -> Plugin:
    """The plugin that a name or a class stands for, with default options."""
    if isinstance(given, str) and given in _BUILT_IN:
        module, name = _BUILT_IN[given].split(":")
        given = getattr(import_module(f"{__package__}.{module}"), name)
    elif isinstance(given, str):
        installed = _installed()
        if given not in installed:
            raise ModelError(unknown_name("plugin", given, plugin_names()))
        given = installed[given].load()
    if isinstance(given, type) and issubclass(given, Plugin):
        given = given()
    if not isinstance(given, Plugin):
        raise ModelError(
            f"{given!r:.80} is not a plugin. Give a name such as 'partitioned-bfgs', "
            "or an object such as ox.PartitionedBFGS()."
        )
    return given
