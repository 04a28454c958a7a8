"""Runs the baselines and each plugin, and survives one that fails."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from typing import Any

import casadi

from ocp_ext.driver.arguments import check_keywords
from ocp_ext.driver.core import Driver
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.solution import failure
from ocp_ext.workflows.comparison.results import Comparison

BASELINES = ("ipopt", "ipopt-lbfgs")


def compare(
    problem: Any, plugins: Iterable[str | Plugin] | str | Plugin = (), **keywords: Any
) -> Comparison:
    """Solve with the two baselines and each plugin, all from the same start.

    The keywords are those of `solve`. Each time includes that plugin's own build. Nothing is
    written back into the user's model.
    """
    from ocp_ext.modeling.setpoint.problem import SetpointProblem

    check_keywords(keywords)
    entries: dict[str, str | Plugin] = {}
    for given in (*BASELINES, *([plugins] if isinstance(plugins, str | Plugin) else plugins)):
        plugin = AUTO if given == AUTO else find_plugin(given)
        if plugin not in entries.values():
            label = name = AUTO if isinstance(plugin, str) else plugin.name
            for number in range(2, len(entries) + 2):
                label = f"{name} ({number})" if label in entries else label
            entries[label] = plugin
    _load_libraries()
    solutions, errors = {}, []
    for label, entry in entries.items():
        try:
            solutions[label] = Driver(problem, entry, write_back=False, **keywords).solve()
        except Exception as error:
            errors.append(error)
            solutions[label] = failure(label, error)
    if len(errors) == len(entries):
        # Then the model is at fault. L-BFGS asks the least of it, so its error is the real one.
        raise errors[BASELINES.index("ipopt-lbfgs")]
    if isinstance(problem, SetpointProblem):
        from ocp_ext.workflows.comparison.setpoints import with_plant

        return with_plant(problem, Comparison(solutions))
    return Comparison(solutions)


def _load_libraries() -> None:
    """So that the first plugin's time does not include loading them."""
    casadi.has_nlpsol("ipopt")
    for module in ("frontends.dispatch", "transcription.nlp"):
        import_module(f"ocp_ext.{module}")
