"""The KKT residuals of a point, from a CasADi model as it stands, with no elements.

This is the check of `nlp.optimality`, made cheap enough to follow a solve of a millisecond. IPOPT's
own test is misled where variables are very large or small, where a function hardly responds, and
after a steep start. So the scale factors are taken afresh at the point itself:

- a variable's is one, unless its value is very large or its range very small;
- a function's is the sum of |∂f/∂xⱼ| times the variables' factors, and at least one;
- but a function that hardly changes over a trial step has that change for its factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import NO_BOUND, Array
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS
from ocp_ext.nlp.compiled import entries, is_plain_arithmetic
from ocp_ext.nlp.mapped import Mapped, nonzeros
from ocp_ext.nlp.optimality import KktResiduals
from ocp_ext.nlp.problem import Point
from ocp_ext.scaling.functions import TRIAL_STEP


@dataclass(frozen=True)
class _Settings:
    # Sizes from 1 / moderate to moderate need no factor: IPOPT copes with them.
    moderate: float = 1e4
    # Terms that cancel in ∇L count as at most this many times the objective's scale factor.
    most_cancellation: float = 100.0


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class Numbers:
    """The arguments of one call, as flat arrays. Bounds that stand for none are infinite."""

    x0: Array
    p: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    lam_x0: Array
    lam_g0: Array

    @cached_property
    def lower(self) -> Array:
        """The lower bounds of the variables, and then of the constraints."""
        return np.concatenate([self.lbx, self.lbg])

    @cached_property
    def upper(self) -> Array:
        """The upper bounds, in the same order."""
        return np.concatenate([self.ubx, self.ubg])

    def by_name(self) -> dict[str, Array]:
        """The arguments, in the order of a solver's inputs."""
        return {name: getattr(self, name) for name in ARGUMENTS}

    def are_consistent(self) -> bool:
        """Whether the guess is finite, and every pair of bounds leaves room."""
        # Two infinite bounds of one sign leave none, so they are compared as finite numbers.
        has_room = np.maximum(self.lower, -NO_BOUND) <= np.minimum(self.upper, NO_BOUND)
        return bool(has_room.all()) and math.isfinite(self.x0.sum())


@dataclass(frozen=True, eq=False)
class Checked:
    """A point with its values and its residuals.

    Attributes:
        point: In the user's units.
        values: The objective, and then the constraints.
        residuals: With the scale factors below.
        variable_factors: One for each variable.
        function_factors: One for each of `values`.
    """

    point: Point
    values: Array
    residuals: KktResiduals
    variable_factors: Array
    function_factors: Array

    @property
    def is_badly_scaled(self) -> bool:
        """Whether the point shows sizes with which IPOPT alone may not cope."""
        return bool((self.variable_factors != 1).any() or (self.function_factors < 1).any())


def may_raise(model: ca.Function) -> bool:
    """Whether a model holds more than arithmetic, such as a call or a linear solve."""
    if model.is_a("SXFunction"):
        return bool(model.find_functions(0))
    return not is_plain_arithmetic(model)


class KktCheck:
    """Measures points of one model.

    Args:
        model: From (x, p) to (f, g).
        gradient: From (x, p) to f and its gradient.
        jacobian: From (x, p) to g and its Jacobian.
    """

    def __init__(self, model: ca.Function, gradient: ca.Function, jacobian: ca.Function) -> None:
        inputs = model.mx_in()
        f, gradient_f = gradient(*inputs)
        g, jacobian_g = jacobian(*inputs)
        # Row 0 of the derivatives is the objective's.
        derivatives = ca.vertcat(ca.vec(gradient_f).T, jacobian_g)
        self._functions, self._variables = entries(derivatives.sparsity())
        self._count = derivatives.size1()
        self._n = derivatives.size2()
        self._ones = np.ones(self._n)
        # The trial steps go both ways. They are unequal, so that they cannot cancel in (u₁ − u₀)².
        self._directions = np.outer([1, -1], 1 + 0.25 * np.cos(np.arange(self._n)))
        first_order = ca.vertcat(f, g, nonzeros(derivatives))
        values = ca.vertcat(*model(*inputs))
        guarded = may_raise(model)
        self._first_order = Mapped(ca.Function("check", inputs, [first_order]), may_raise=guarded)
        self._values = Mapped(ca.Function("values", inputs, [values]), may_raise=guarded)

    def measure(self, point: Point, numbers: Numbers) -> Checked:
        """Evaluate the model afresh at a point, which is first moved into its bounds."""
        n = self._n
        x = np.minimum(np.maximum(point.x, numbers.lbx), numbers.ubx)
        [evaluated] = self._first_order(x[None], numbers.p[None])
        values = evaluated[: self._count]
        derivatives = evaluated[self._count :]
        if not math.isfinite(evaluated.sum()):
            failed = KktResiduals(values[0], np.inf, np.inf, np.inf)
            return Checked(replace(point, x=x), values, failed, np.ones(n), np.ones(self._count))
        x_factors = self._variable_factors(x, derivatives, numbers)
        effects = np.abs(derivatives) * x_factors[self._variables]
        factors = self._function_factors(x, values, effects, x_factors, numbers)
        f_factor = float(factors[0])
        # Stationarity, relative to the terms that cancel in it. A fixed variable's multiplier is
        # whatever makes it hold.
        weights = np.concatenate([[1.0], point.lam_g])[self._functions]
        without_bounds = np.bincount(self._variables, derivatives * weights, n)
        lam_x = np.where(numbers.lbx == numbers.ubx, -without_bounds, point.lam_x)
        terms = np.bincount(self._variables, effects * np.abs(weights), n)
        sizes = np.minimum(np.maximum(terms, f_factor), _SETTINGS.most_cancellation * f_factor)
        stationarity = np.abs(without_bounds + lam_x) * x_factors / sizes
        # Feasibility and complementarity, of the variables and then the constraints.
        stacked = np.concatenate([x, values[1:]])
        stacked_factors = np.concatenate([x_factors, factors[1:]])
        above_lower = stacked - numbers.lower
        below_upper = numbers.upper - stacked
        room = np.minimum(above_lower, below_upper)
        multipliers = np.concatenate([lam_x, point.lam_g]) * (stacked_factors / f_factor)
        distance = np.where(multipliers > 0, below_upper, above_lower) / stacked_factors
        complementarity = (np.minimum(np.abs(multipliers), 1.0) * np.minimum(distance, 1.0)).max()
        residuals = KktResiduals(
            f=values[0] / f_factor,
            violation=max(0.0, -float((room / stacked_factors).min())),
            optimality=float(stationarity.max(initial=complementarity)),
            user_violation=max(0.0, -float(room.min())),
            complementarity=float(complementarity),
        )
        return Checked(Point(x, lam_x, point.lam_g), values, residuals, x_factors, factors)

    def _variable_factors(self, x: Array, derivatives: Array, numbers: Numbers) -> Array:
        sizes = np.abs(x)
        ranges = numbers.ubx - numbers.lbx
        if sizes.max() < _SETTINGS.moderate and ranges.min() > 1 / _SETTINGS.moderate:
            return self._ones
        # The barrier drives a variable with one bound and no effect far out, which is no size.
        has_effect = np.bincount(self._variables, derivatives != 0, self._n) > 0
        factors = np.where((sizes >= _SETTINGS.moderate) & has_effect, sizes, 1.0)
        return np.where((ranges > 0) & (ranges <= 1 / _SETTINGS.moderate), ranges, factors)

    def _function_factors(
        self, x: Array, values: Array, effects: Array, x_factors: Array, numbers: Numbers
    ) -> Array:
        """`effects` are the derivatives' sizes, per step of the variables' factors."""
        sums = np.bincount(self._functions, effects, self._count)
        has_scaled_variables = x_factors is not self._ones and bool((x_factors != 1).any())
        if sums.min() >= 1 / _SETTINGS.moderate and not has_scaled_variables:
            return np.maximum(sums, 1.0)
        # Derivatives vanish at a minimum, so a trial step to each side has its say too.
        trials = x + TRIAL_STEP * x_factors * self._directions
        trials = np.minimum(np.maximum(trials, numbers.lbx), numbers.ubx)
        changes = np.abs(self._values(trials, np.array([numbers.p] * 2)) - values) / TRIAL_STEP
        changes[~np.isfinite(changes)] = 0.0
        if has_scaled_variables:
            sums = np.maximum(sums, changes.min(axis=0))  # the other side may be a steep wall
        response = np.maximum(sums, changes.max(axis=0))
        is_faint = (response > 0) & (response < 1 / _SETTINGS.moderate)
        return np.where(is_faint, response, np.maximum(sums, 1.0))
