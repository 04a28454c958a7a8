"""A nonlinear program seen as an objective with bounds on its variables, and nothing else.

A constraint that is linear in one variable counts as a bound, and gets its own multiplier back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.bound_constraints import BoundConstraints
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point

# Two bounds that differ by no more than this, relatively, are the same but for rounding.
_SAME_BOUND = 1e-14
# Bounds that cross by more than this, relatively, leave no feasible point.
_TRUE_CONFLICT = 100 * _SAME_BOUND


def general_constraints(nlp: Nlp) -> Indices:
    """The constraints that are not linear in a single variable, judged from structure alone."""
    if nlp.m == 0:
        return np.zeros(0, dtype=np.intp)
    general = np.bincount(nlp.jacobian_pattern.rows.rows, minlength=nlp.m) > 1
    for part in nlp.compiled:
        weights = abs(part.element.weights[1:])
        if weights[~general].nnz:
            curved = np.zeros((part.element.points, part.element.outputs))
            curved[:, part.jacobian_outputs[part.curvature_pattern[0]]] = 1
            general |= weights @ curved.ravel() > 0
    return np.flatnonzero(general)


def narrowed(nlp: Nlp, instance: Instance) -> Instance:
    """The instance with its constraints among its bounds, and its guess projected onto them."""
    if nlp.m == 0:
        return instance
    problem = BoundedProblem(Evaluator(nlp, instance), instance.guess)
    if problem.empty:
        return instance
    guess = problem.clip(instance.guess)
    return replace(instance, lbx=problem.lower, ubx=problem.upper, guess=guess)


class BoundedProblem:
    """Minimise f(x) with lower ≤ x ≤ upper, scaled as the evaluator is.

    Attributes:
        lower: The lower bounds, with those that constraints imply.
        upper: The upper bounds, likewise.
        empty: Whether the bounds and constraints leave no feasible point.
        reach: How near a bound counts as on it. None until the model has failed on a bound.
    """

    def __init__(self, evaluator: Evaluator, x: Array) -> None:
        """`x` is any point within the evaluator's own bounds."""
        self.evaluator = evaluator
        self.n = evaluator.n
        self.lower = evaluator.lbx.copy()
        self.upper = evaluator.ubx.copy()
        self.empty = False
        self.reach: Array | None = None
        if evaluator.m:
            self._take_in_constraints(x)

    def _take_in_constraints(self, x: Array) -> None:
        evaluator = self.evaluator
        pattern = evaluator.pattern
        # Each constraint a x + b with a ≠ 0 narrows its variable's bounds.
        coefficients, offsets = _linear_forms(evaluator, x)
        usable = (
            np.isfinite(coefficients) & (coefficients != 0) & np.isfinite(offsets[pattern.rows])
        )
        simple = BoundConstraints(
            pattern.rows[usable], pattern.columns[usable], coefficients[usable]
        )
        low, high = simple.implied_bounds(evaluator.lbg, evaluator.ubg, offsets)
        self.lower, self.upper = simple.tightest(self.lower, self.upper, low, high)

        # Note which constraints set the final bounds, as they are owed the multipliers.
        sizes = np.abs(x[simple.variables]) + np.abs(
            offsets[simple.constraints] / simple.coefficients
        )
        self._simple = simple
        self._sets_lower = low + _SAME_BOUND * sizes >= self.lower[simple.variables]
        self._sets_upper = high - _SAME_BOUND * sizes <= self.upper[simple.variables]

        # Bounds that cross are joined in the middle.
        crossed = np.flatnonzero(self.lower > self.upper)
        lower = self.lower[crossed]
        upper = self.upper[crossed]
        middle = np.clip((lower + upper) / 2, evaluator.lbx[crossed], evaluator.ubx[crossed])
        self.lower[crossed] = self.upper[crossed] = middle

        # The problem is infeasible if they crossed far, or if a constant constraint is missed.
        missed = np.maximum(evaluator.lbg - offsets, offsets - evaluator.ubg)
        missed[simple.constraints] = 0
        gaps = np.concatenate([lower - upper, missed])
        gaps /= np.maximum(np.abs(np.concatenate([middle, offsets])), 1.0)
        self.empty = bool((gaps > _TRUE_CONFLICT).any())

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def missed_constraints(self, x: Array) -> list[int]:
        """The constraints that `x` misses even once it is clipped, if the problem is `empty`."""
        g = self.evaluator.values(self.clip(x))[1]
        return list(map(int, np.flatnonzero((g < self.evaluator.lbg) | (g > self.evaluator.ubg))))

    def value(self, x: Array) -> float:
        """The objective f."""
        return self.evaluator.values(x)[0]

    def gradient(self, x: Array) -> Array:
        """The objective's gradient."""
        return self.evaluator.derivatives(x)[0]

    def limited(self, x: Array, gradient: Array) -> Mask:
        """The variables that are on a bound, and pushed against it."""
        reach = 0.0 if self.reach is None else self.reach
        on_lower = x - reach <= self.lower
        on_upper = x + reach >= self.upper
        return np.asarray((on_lower & (gradient > 0)) | (on_upper & (gradient < 0)))

    def projected(self, x: Array, gradient: Array) -> Array:
        """The part of the gradient that no bound balances."""
        return np.where(self.limited(x, gradient), 0.0, gradient)

    def point(self, x: Array) -> Point:
        """`x` with the multipliers of equation 37. A constraint that sets a bound gets its own."""
        gradient = self.gradient(x)
        lam_x = np.where(self.limited(x, gradient), -gradient, 0.0)
        lam_g = np.zeros(self.evaluator.m)
        if len(lam_g):
            pushes_up = lam_x[self._simple.variables] > 0
            setting = np.flatnonzero(np.where(pushes_up, self._sets_upper, self._sets_lower))
            lam_x, lam_g = self._simple.with_multipliers(lam_x, lam_g, setting)
        return Point(x, lam_x, lam_g)


def _linear_forms(evaluator: Evaluator, x: Array) -> tuple[Array, Array]:
    """The constraints as a x + b: the a in the order of the Jacobian's pattern, and the b."""
    nlp = evaluator.nlp
    pattern = evaluator.pattern
    scaling = evaluator.scaling
    if any(element.weights[1:].nnz for element in nlp.elements):
        coefficients = evaluator.derivatives(x)[1]
        linear_part = np.bincount(pattern.rows, coefficients * x[pattern.columns], nlp.m)
        return coefficients, evaluator.values(x)[1] - linear_part
    # The objective may not exist at `x`, and here nothing need be evaluated.
    coefficients = nlp.linear[1:].sum(axis=1)[pattern.rows] * scaling.variables[pattern.columns]
    offset = evaluator.instance.offset
    offsets = np.zeros(nlp.m) if offset is None else offset[1:] / scaling.constraints
    return coefficients / scaling.constraints[pattern.rows], offsets
