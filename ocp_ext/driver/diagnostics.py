"""Says what is worst at a point that fails the check, in the user's names and units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array, Mask, excess, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, TOL_FACTOR, stationarity
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status

_MOST_NAMED = 3
_MOST_LOOKED_AT = 2000  # names are slow to make, and a few constraints may fill the whole list


def describe_failure(evaluator: Evaluator, point: Point, tol: float, status: Status) -> str:
    """One or two sentences on the scaled point: its worst constraints, or its worst variable."""
    nlp = evaluator.nlp
    violations = excess(evaluator.values(point.x)[1], evaluator.lbg, evaluator.ubg)
    violated = violations > TOL_FACTOR * tol
    if status is Status.UNBOUNDED:
        return f"The largest variable is {nlp.variable_name(int(np.abs(point.x).argmax()))}."
    if not violated.any():
        errors = np.abs(stationarity(evaluator, point))
        if largest(errors) > TOL_FACTOR * tol:
            return f"It is furthest from optimal in {nlp.variable_name(int(errors.argmax()))}."
        return ""
    amounts = violations * evaluator.scaling.constraints
    worst = _leading(violated, violations, nlp.constraint_name)
    text = "Worst constraints: " + "; ".join(f"{name}, by {amounts[i]:.3g}" for i, name in worst)
    if status is Status.INFEASIBLE and (others := _conflicting(evaluator, point, violated)):
        text += ". In conflict with: " + "; ".join(others)
    return text + "."


def _conflicting(evaluator: Evaluator, point: Point, violated: Mask) -> list[str]:
    """The active constraints and bounds that share a variable with a violated constraint."""
    nlp = evaluator.nlp
    pattern = evaluator.pattern
    x = point.x
    g = evaluator.values(x)[1]
    involved = np.zeros(evaluator.n, dtype=bool)
    involved[pattern.columns[violated[pattern.rows]]] = True
    linked = np.bincount(pattern.rows, involved[pattern.columns], evaluator.m) > 0
    active = np.minimum(g - evaluator.lbg, evaluator.ubg - g) < NEARLY_FEASIBLE
    on_bound = np.minimum(x - evaluator.lbx, evaluator.ubx - x) < NEARLY_FEASIBLE
    constraints = _leading(linked & active & ~violated, np.abs(point.lam_g), nlp.constraint_name)
    bounds = _leading(involved & on_bound, np.abs(point.lam_x), nlp.variable_name)
    return [name for _, name in constraints] + [f"the limit on {name}" for _, name in bounds]


def _leading(among: Mask, weights: Array, name_of: Callable[[int], str]) -> list[tuple[int, str]]:
    """The few with the largest weights, naming each constraint or quantity at one time only."""
    candidates = np.flatnonzero(among)
    by_weight = candidates[np.argsort(-weights[candidates], kind="stable")]
    found: dict[str, tuple[int, str]] = {}
    for index in by_weight[:_MOST_LOOKED_AT].tolist():
        name = name_of(index)
        found.setdefault(name.partition(" at ")[0], (index, name))
        if len(found) == _MOST_NAMED:
            break
    return list(found.values())
