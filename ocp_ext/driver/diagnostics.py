"""What is worst at a point that fails the check, in the user's names and units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array, Mask, excess, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import TOL_FACTOR, stationarity
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status

_NAMED = 3
_TIGHT = 1e-4


def describe_failure(evaluator: Evaluator, point: Point, tol: float, status: Status) -> str:
    nlp, pattern, x = evaluator.nlp, evaluator.pattern, point.x
    _, g = evaluator.values(x)
    missed = excess(g, evaluator.lbg, evaluator.ubg)
    violated = missed > TOL_FACTOR * tol
    if not violated.any():
        errors = np.abs(stationarity(evaluator, point))
        if status is Status.UNBOUNDED:
            return f"The largest variable is {nlp.variable_name(int(np.abs(x).argmax()))}."
        if largest(errors) > TOL_FACTOR * tol:
            return f"It is furthest from optimal in {nlp.variable_name(int(errors.argmax()))}."
        return ""
    amounts = missed * evaluator.scaling.constraints
    worst = _leading(violated, missed, nlp.constraint_name)
    text = "Worst constraints: " + "; ".join(
        f"{name}, by {amounts[row]:.3g}" for row, name in worst
    )
    if status is Status.INFEASIBLE:
        # What holds the violated rows back is at its limit, and shares a variable with them.
        involved = np.zeros(evaluator.n, dtype=bool)
        involved[pattern.columns[violated[pattern.rows]]] = True
        linked = np.bincount(pattern.rows, involved[pattern.columns], evaluator.m) > 0
        tight = np.minimum(g - evaluator.lbg, evaluator.ubg - g) < _TIGHT
        bounded = np.minimum(x - evaluator.lbx, evaluator.ubx - x) < _TIGHT
        rows = _leading(linked & tight & ~violated, np.abs(point.lam_g), nlp.constraint_name)
        bounds = _leading(involved & bounded, np.abs(point.lam_x), nlp.variable_name)
        others = [name for _, name in rows] + [f"the limit on {name}" for _, name in bounds]
        if others:
            text += ". In conflict with: " + "; ".join(others)
    return text + "."


def _leading(among: Mask, weights: Array, name_of: Callable[[int], str]) -> list[tuple[int, str]]:
    """The weightiest few, naming each constraint or quantity at one of its times only."""
    candidates = np.flatnonzero(among)
    found: dict[str, tuple[int, str]] = {}
    for index in candidates[np.argsort(-weights[candidates], kind="stable")][:2000].tolist():
        name = name_of(index)
        found.setdefault(name.partition(" at ")[0], (index, name))
        if len(found) == _NAMED:
            break
    return list(found.values())
