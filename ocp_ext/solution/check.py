"""How far a point is from optimal, measured by us and not by its solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point

# Solvers aim at the tolerance by measures of their own, which differ a little from ours.
MARGIN = 10.0
_MOST_CANCELLATION = 100.0  # times the objective's steepest slope


@dataclass(frozen=True, eq=False)
class Residuals:
    """All scaled, but for `user_violation`. Infinite where the model cannot be evaluated."""

    f: float
    violation: float
    optimality: float
    user_violation: float

    @property
    def error(self) -> float:
        return max(self.violation, self.optimality)

    def within(self, tol: float) -> bool:
        return passes(self.violation, self.optimality, tol)


def passes(violation: float, optimality: float, tol: float) -> bool:
    """The one test of success, on scaled residuals."""
    return bool(violation <= MARGIN * tol and optimality <= MARGIN * tol)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(np.maximum(lower - values, values - upper), 0.0)


def _slackness(values: Array, lower: Array, upper: Array, multipliers: Array) -> float:
    """A multiplier must vanish unless the bound that its sign points to is reached."""
    distance = np.where(multipliers > 0, upper - values, values - lower)
    return largest(np.minimum(np.abs(multipliers), 1.0) * np.clip(distance, 0.0, 1.0))


def stationarity(evaluator: Evaluator, point: Point) -> Array:
    """∇L for each variable, relative to the terms that cancel in it where those exceed one."""
    gradient, slopes = evaluator.derivatives(point.x)
    pattern = evaluator.pattern
    terms = slopes * point.lam_g[pattern.rows]
    total = gradient + pattern.column_sums(terms) + point.lam_x
    size = np.abs(gradient) + pattern.column_sums(np.abs(terms))
    # On redundant rows, huge multipliers can cancel each other; they must not excuse an error.
    most = _MOST_CANCELLATION * max(largest(gradient), 1.0)
    return np.where(evaluator.lbx < evaluator.ubx, total, 0.0) / np.clip(size, 1.0, most)


def measure(evaluator: Evaluator, point: Point) -> Residuals:
    x, units = point.x, evaluator.scaling
    f, g = evaluator.values(x)
    if not (np.isfinite(f) and np.isfinite(g).all()):
        return Residuals(f, np.inf, np.inf, np.inf)
    rows, bounds = (
        excess(g, evaluator.lbg, evaluator.ubg),
        excess(x, evaluator.lbx, evaluator.ubx),
    )
    on_bounds = point.lam_x
    in_sets = [0.0]
    for member in evaluator.nlp.sets:
        if member.rows is None:
            # Here lam_x must lie in the set's normal cone: a step along it projects back.
            project = evaluator.nlp.projector(member, evaluator.instance).project
            u, unit = x[member.variables].T, units.variables[member.variables].T
            gap = np.abs(project(u * unit) / unit - u)
            bounds[member.variables] = np.maximum(bounds[member.variables], gap.T)
            normal = point.lam_x[member.variables].T / unit * unit.min(axis=0) ** 2
            normal /= np.maximum(np.abs(normal / unit).max(axis=0), 1.0)
            in_sets.append(largest(project(u * unit + normal) / unit - u))
            on_bounds = on_bounds.copy()
            on_bounds[member.variables] = 0
    optimality = largest(
        np.array(
            [
                largest(stationarity(evaluator, point)),
                _slackness(g, evaluator.lbg, evaluator.ubg, point.lam_g),
                _slackness(x, evaluator.lbx, evaluator.ubx, on_bounds),
                *in_sets,
            ]
        )
    )
    return Residuals(
        f,
        max(largest(rows), largest(bounds)),
        optimality if np.isfinite(optimality) else np.inf,
        max(largest(rows * units.rows[1:]), largest(bounds * units.variables)),
    )


def with_fixed_multipliers(evaluator: Evaluator, point: Point) -> Point:
    """The point with the multipliers of fixed variables, which solvers tend to leave out."""
    fixed = evaluator.lbx == evaluator.ubx
    if not fixed.any():
        return point
    gradient, slopes = evaluator.derivatives(point.x)
    pattern = evaluator.pattern
    balance = gradient + pattern.column_sums(slopes * point.lam_g[pattern.rows])
    return Point(point.x, np.where(fixed, -balance, point.lam_x), point.lam_g)
