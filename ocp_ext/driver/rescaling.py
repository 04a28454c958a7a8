"""Changes of units during a solve, where the guess gave a wrong idea of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling, row_norms
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task

# Sound runs stay within a few hundred units; beyond a thousand, solvers crawl.
_MOST_GROWTH, _MOST_UNIT_CHANGES = 1024.0, 12
_ENDLESS = 1e40
_STUCK = (Status.STALLED, Status.INFEASIBLE)


def run_in_growing_units(plugin: Plugin, task: Task) -> tuple[Evaluator, Outcome]:
    """Run the plugin, and resume it in larger units wherever an iterate outgrows them.

    A reaction that is all but off at the guess gives its product a unit that is far too small.
    """
    first, monitor = task.evaluator, task.monitor
    most = _MOST_GROWTH if first.scaling.scales_variables else np.inf
    current = task
    for _ in range(_MOST_UNIT_CHANGES):
        outcome, outgrown = _run(plugin, current, most)
        evaluator = current.evaluator
        if outgrown is None:
            point = first.to_solver(evaluator.to_user(outcome.point))
            if evaluator is first or largest(point.x) > most:
                return evaluator, outcome
            # The growth was only an excursion, and the larger units would flatter the result.
            monitor.change_scaling(evaluator, first)
            return first, replace(outcome, point=point, memory=None)
        x, units = outgrown
        if largest(x / first.scaling.variables) > _ENDLESS:
            break
        start = Point(x / units.variables, np.zeros(first.n), np.zeros(first.m))
        larger = evaluator.with_scaling(units)
        monitor.change_scaling(evaluator, larger)
        current = replace(task, evaluator=larger, start=start, warm=False, memory=None)
    # What outgrows every unit is unbounded, or has no effect and is driven off by a barrier.
    monitor.best = None
    return first, _run(plugin, task, np.inf)[0]


def _run(plugin: Plugin, task: Task, most: float) -> tuple[Outcome, tuple[Array, Scaling] | None]:
    monitor = task.monitor
    monitor.most_growth = most
    monitor.restart()
    outcome = plugin.run(task)
    if (outcome.stop in _STUCK and most < np.inf) or largest(outcome.point.x) > monitor.most_growth:
        monitor.look_for_units(task.evaluator, outcome.point.x)
    outgrown, monitor.outgrown = monitor.outgrown, None
    return outcome, outgrown


def stricter_units(evaluator: Evaluator, x: Array, first: Scaling, fall: float) -> Scaling | None:
    """Units in which to check `x` again, if the present ones flatter it.

    `first` are those that the solve began in, and `fall` is how far the objective has come down.
    """
    revised = evaluator.nlp.rescaling(evaluator, x)
    units = revised or evaluator.scaling
    if not (units.variables > first.variables).any():
        return revised
    # A few large entries set a whole quantity's unit, but may mean nothing to the objective.
    sizes = np.maximum(np.abs(x) * evaluator.scaling.variables, first.variables)
    justified = max(first.objective, row_norms(evaluator, x, sizes)[0][0], fall)
    return (
        units.with_objective(justified) if units.objective > RESCALE_RATIO * justified else revised
    )


def looser_units(units: Scaling, fall: float) -> Scaling | None:
    """A larger unit for an objective that was magnified at a flat start, and then moved far."""
    unit = min(abs(fall) / RESCALE_RATIO, 1.0)
    return units.with_objective(unit) if unit > RESCALE_RATIO * units.objective else None
