"""Runs the baselines and each plugin, and survives one that fails."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from typing import Any

import casadi

from ocp_ext.driver.arguments import Problem, Strategy, check_keywords
from ocp_ext.driver.core import Driver
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.solution import failure
from ocp_ext.workflows.comparison.results import Comparison

BASELINES = ("ipopt", "ipopt-lbfgs")


def compare(
    problem: Problem,
    plugins: Iterable[str | Plugin] | str | Plugin = (),
    *,
    strategy: Strategy = "direct",
    **keywords: Any,
) -> Comparison:
    """Solve with the two baselines and with each plugin, all from the same start.

    The baselines are IPOPT with exact Hessians and with L-BFGS, on our scale factors. Name
    "ipopt-stock" to add IPOPT as `casadi.nlpsol` runs it. Each time includes that plugin's own
    build. Nothing is written back into the user's model.

    Args:
        problem: Anything that `solve` takes.
        plugins: One or more plugins, as names or objects.
        strategy: As in `solve`. The default gives every method the same guess and the same mesh.
        **keywords: The other keywords of `solve`.

    Returns:
        The solutions by plugin name. One that raised has the status `ERROR`.

    Raises:
        ModelError: A plugin is unknown, or the problem is at fault, so that no plugin can run.

    Examples:
        >>> print(ox.compare(ocp, ["partitioned-bfgs", "ipopt-stock"]))
    """
    from ocp_ext.modeling.setpoint.problem import SetpointProblem

    check_keywords(keywords)
    listed = [plugins] if isinstance(plugins, str | Plugin) else plugins
    entries = _labelled([*BASELINES, *listed])
    _load_libraries()
    solutions = {}
    errors = {}
    for label, plugin in entries.items():
        try:
            driver = Driver(problem, plugin, strategy=strategy, write_back=False, **keywords)
            solutions[label] = driver.solve()
        except Exception as error:
            errors[label] = error
            solutions[label] = failure(label, error)
    if len(errors) == len(entries):
        # Then the model is at fault. L-BFGS asks the least of it, so its error is the real one.
        raise errors["ipopt-lbfgs"]
    if isinstance(problem, SetpointProblem):
        from ocp_ext.workflows.comparison.setpoints import with_plant

        return with_plant(problem, Comparison(solutions))
    return Comparison(solutions)


def _labelled(plugins: Iterable[str | Plugin]) -> dict[str, str | Plugin]:
    """Return each different plugin by its name, numbered where it comes with other options."""
    entries: dict[str, str | Plugin] = {}
    for given in plugins:
        plugin = AUTO if given == AUTO else find_plugin(given)
        if plugin in entries.values():
            continue
        name = AUTO if isinstance(plugin, str) else plugin.name
        labels = [name, *(f"{name} ({number})" for number in range(2, len(entries) + 2))]
        entries[next(label for label in labels if label not in entries)] = plugin
    return entries


def _load_libraries() -> None:
    """Load IPOPT and the front ends now, so that the first plugin's time does not include that."""
    casadi.has_nlpsol("ipopt")
    for module in ("frontends.dispatch", "transcription.nlp"):
        import_module(f"ocp_ext.{module}")
