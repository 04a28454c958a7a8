"""The KKT residuals of a point, which we compute ourselves so that no solver is taken at its word.

With CasADi's signs, a point is optimal to first order when

- it is feasible: lbx ≤ x ≤ ubx and lbg ≤ g(x) ≤ ubg;
- it is stationary: ∇f + Jᵀ lam_g + lam_x = 0;
- it is complementary: a multiplier is zero unless the bound that its sign points to is reached.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point, SetMembership

# The check allows this many times `tol`, since each solver measures its error a little differently.
TOL_FACTOR = 10.0
# Below this scaled violation, the objective decides which of two points is better.
NEARLY_FEASIBLE = 1e-4
# A scaled objective or variable beyond this size means that the problem has no minimum.
UNBOUNDED_SIZE = 1e20
# Terms that cancel in ∇L count as at most this many times the objective's largest derivative. On
# redundant constraints huge multipliers cancel each other, and would otherwise excuse any error.
_MOST_CANCELLATION = 100.0


@dataclass(frozen=True, eq=False)
class KktResiduals:
    """How far a point is from optimal. All are infinite where the model cannot be evaluated.

    Attributes:
        f: The scaled objective.
        violation: The most by which a scaled constraint or bound is missed.
        optimality: The larger of the scaled errors in stationarity and complementarity.
        user_violation: The violation in the user's units.
        complementarity: The largest product of a multiplier and the distance to its bound.
    """

    f: float
    violation: float
    optimality: float
    user_violation: float
    complementarity: float = np.inf

    @property
    def error(self) -> float:
        """The largest scaled residual."""
        return max(self.violation, self.optimality)

    def within(self, tol: float) -> bool:
        """Whether the point passes the check at this tolerance."""
        return passes(self.violation, self.optimality, tol)


def passes(violation: float, optimality: float, tol: float) -> bool:
    """The one test of success, on scaled residuals."""
    return bool(violation <= TOL_FACTOR * tol and optimality <= TOL_FACTOR * tol)


def stationarity(evaluator: Evaluator, point: Point) -> Array:
    """∇L for each variable, relative to the terms that cancel in it where those exceed one."""
    gradient, jacobian = evaluator.derivatives(point.x)
    total = gradient + evaluator.pattern.transposed_times(jacobian, point.lam_g) + point.lam_x
    total[evaluator.fixed] = 0
    cap = _MOST_CANCELLATION * max(largest(gradient), 1.0)
    return np.asarray(total / np.minimum(np.maximum(term_sizes(evaluator, point), 1.0), cap))


def term_sizes(evaluator: Evaluator, point: Point) -> Array:
    """|∇f| + |J|ᵀ |lam_g|: for each variable, how large the terms of ∇L are."""
    gradient, jacobian = evaluator.derivatives(point.x)
    of_constraints = evaluator.pattern.transposed_times(np.abs(jacobian), np.abs(point.lam_g))
    return np.asarray(np.abs(gradient) + of_constraints)


def kkt_residuals(evaluator: Evaluator, point: Point) -> KktResiduals:
    """The residuals of a scaled point."""
    f, g = evaluator.values(point.x)
    values = np.concatenate([point.x, g])
    if not (math.isfinite(f) and np.isfinite(values).all()):
        return KktResiduals(f, np.inf, np.inf, np.inf)
    # Feasibility, of the variables and then the constraints.
    lower, upper, factors = evaluator.stacked_bounds
    above_lower = values - lower
    below_upper = upper - values
    outside = -np.minimum(above_lower, below_upper)
    # Stationarity. A set that has only a projection takes the place of its variables' bounds.
    multipliers = np.concatenate([point.lam_x, point.lam_g])
    errors = [largest(stationarity(evaluator, point))]
    for member in evaluator.nlp.sets:
        if member.rows is None:
            gap, off_normal = _set_residuals(evaluator, point, member)
            outside[member.variables] = np.maximum(outside[member.variables], gap)
            multipliers[member.variables] = 0
            errors.append(off_normal)
    # Complementarity. Both factors are capped at one, so that an absent bound counts as one away.
    distance = np.minimum(np.where(multipliers > 0, below_upper, above_lower), 1.0)
    complementarity = float((np.minimum(np.abs(multipliers), 1.0) * distance).max(initial=0.0))
    errors.append(complementarity)
    optimality = float(max(errors)) if math.isfinite(sum(errors)) else np.inf
    return KktResiduals(f, _worst(outside), optimality, _worst(outside * factors), complementarity)


def _worst(outside: Array) -> float:
    return abs(float(outside.max(initial=0.0)))  # a bound that is just met gives -0.0


def _set_residuals(
    evaluator: Evaluator, point: Point, member: SetMembership
) -> tuple[Array, float]:
    """How far the variables are from a convex set, and their multipliers from its normal cone."""
    project = evaluator.nlp.projector(member, evaluator.instance).project
    scaled = point.x[member.variables].T
    factors = evaluator.scaling.variables[member.variables].T
    normal = point.lam_x[member.variables].T / factors * factors.min(axis=0) ** 2
    normal /= np.maximum(np.abs(normal / factors).max(axis=0), 1.0)
    # A step along a normal projects back to where it began.
    returned = project(scaled * factors + normal) / factors
    return np.abs(project(scaled * factors) / factors - scaled).T, largest(returned - scaled)


def with_fixed_multipliers(evaluator: Evaluator, point: Point) -> Point:
    """The point with the multipliers of fixed variables, which solvers tend to leave out."""
    fixed = evaluator.fixed
    if not len(fixed):
        return point
    gradient, jacobian = evaluator.derivatives(point.x)
    lam_x = point.lam_x.copy()
    lam_x[fixed] = -(gradient + evaluator.pattern.transposed_times(jacobian, point.lam_g))[fixed]
    return Point(point.x, lam_x, point.lam_g)
