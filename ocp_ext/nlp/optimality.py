"""How far a point is from optimal, measured by us and not by its solver."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point, SetMembership

# Solvers aim at the tolerance by measures of their own, which differ a little from ours.
TOL_FACTOR = 10.0
_MOST_CANCELLATION = 100.0  # times the objective's steepest slope


@dataclass(frozen=True, eq=False)
class KktResiduals:
    """All scaled, but for `user_violation`. Infinite where the model cannot be evaluated."""

    f: float
    violation: float
    optimality: float
    user_violation: float
    complementarity: float = np.inf  # the part of `optimality` that is multiplier times distance

    @property
    def error(self) -> float:
        return max(self.violation, self.optimality)

    def within(self, tol: float) -> bool:
        return passes(self.violation, self.optimality, tol)


def passes(violation: float, optimality: float, tol: float) -> bool:
    """The one test of success, on scaled residuals."""
    return bool(violation <= TOL_FACTOR * tol and optimality <= TOL_FACTOR * tol)


def stationarity(evaluator: Evaluator, point: Point) -> Array:
    """∇L for each variable, relative to the terms that cancel in it where those exceed one."""
    gradient, slopes = evaluator.derivatives(point.x)
    times, steepness = evaluator.pattern.transposed_times, np.abs(gradient)
    total = gradient + times(slopes, point.lam_g) + point.lam_x
    total[evaluator.fixed] = 0
    size = steepness + times(np.abs(slopes), np.abs(point.lam_g))
    # On redundant rows, huge multipliers can cancel each other; they must not excuse an error.
    most = _MOST_CANCELLATION * steepness.max(initial=1.0)
    return np.asarray(total / np.minimum(np.maximum(size, 1.0), most))


def kkt_residuals(evaluator: Evaluator, point: Point) -> KktResiduals:
    """The residuals of a scaled point."""
    f, g = evaluator.values(point.x)
    values = np.concatenate([point.x, g])
    if not (math.isfinite(f) and np.isfinite(values).all()):
        return KktResiduals(f, np.inf, np.inf, np.inf)
    lower, upper, units = evaluator.stacked_bounds
    below, above = values - lower, upper - values
    outside = -np.minimum(below, above)
    multipliers = np.concatenate([point.lam_x, point.lam_g])
    errors = [largest(stationarity(evaluator, point))]
    for member in evaluator.nlp.sets:
        if member.rows is None:
            gap, misdirection = _in_set(evaluator, point, member)
            outside[member.variables] = np.maximum(outside[member.variables], gap)
            multipliers[member.variables] = 0
            errors.append(misdirection)
    # A multiplier must vanish unless the bound that its sign points to is reached.
    distance = np.minimum(np.where(multipliers > 0, above, below), 1.0)
    complementarity = float((np.minimum(np.abs(multipliers), 1.0) * distance).max(initial=0.0))
    errors.append(complementarity)
    optimality = float(max(errors)) if math.isfinite(sum(errors)) else np.inf
    return KktResiduals(f, _worst(outside), optimality, _worst(outside * units), complementarity)


def _worst(outside: Array) -> float:
    return abs(float(outside.max(initial=0.0)))  # a bound that is just met gives -0.0


def _in_set(evaluator: Evaluator, point: Point, member: SetMembership) -> tuple[Array, float]:
    """How far the variables are from a set without rows, and lam_x from its normal cone."""
    project = evaluator.nlp.projector(member, evaluator.instance).project
    u, unit = point.x[member.variables].T, evaluator.scaling.variables[member.variables].T
    normal = point.lam_x[member.variables].T / unit * unit.min(axis=0) ** 2
    normal /= np.maximum(np.abs(normal / unit).max(axis=0), 1.0)
    # A step along a normal projects back to where it began.
    returned = project(u * unit + normal) / unit
    return np.abs(project(u * unit) / unit - u).T, largest(returned - u)


def with_fixed_multipliers(evaluator: Evaluator, point: Point) -> Point:
    """The point with the multipliers of fixed variables, which solvers tend to leave out."""
    fixed = evaluator.fixed
    if not len(fixed):
        return point
    gradient, slopes = evaluator.derivatives(point.x)
    lam_x = point.lam_x.copy()
    lam_x[fixed] = -(gradient + evaluator.pattern.transposed_times(slopes, point.lam_g))[fixed]
    return Point(point.x, lam_x, point.lam_g)
