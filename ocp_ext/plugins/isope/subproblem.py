"""Solves the small dense problems that choose a set-point, with SciPy's SLSQP.

Each has an objective f, soft constraints s(u) ≤ 0 and hard constraints h(u) ≥ 0:

    minimise  f(u) + penalty · max(0, s₁(u), s₂(u), ...)  subject to  h(u) ≥ 0.

Constraints on the plant's outputs are soft, since the corrected model may know no way to meet
them. All functions are scaled to be lengths in u, so that one penalty suits every problem.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array

# Maps a point to some values and their Jacobian.
VectorFunction = Callable[[Array], tuple[Array, Array]]

# The weight on a violated soft constraint, against an objective whose gradient is at most about 1.
_PENALTY = 300.0
# Where the model fails, the objective is taken to be worse by this many expected steps.
_FAILURE_STEPS = 1e3


class _Evaluation(NamedTuple):
    objective: float
    gradient: Array
    constraints: Array
    jacobian: Array


def stack(*parts: VectorFunction) -> VectorFunction:
    """Join several functions into one."""

    def stacked(u: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*(part(u) for part in parts), strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    return stacked


def squared_distance(point: Array, length: float = 1.0) -> VectorFunction:
    """Return ‖u − point‖² / (2 · length), the objective of a projection."""

    def objective(u: Array) -> tuple[Array, Array]:
        step = u - point
        return np.array([step @ step / length / 2]), step[None] / length

    return objective


def ball(centre: Array, radius: float) -> VectorFunction:
    """Return the hard constraint that keeps a point within `radius` of `centre`."""
    half_square = squared_distance(centre, radius)

    def constraint(u: Array) -> tuple[Array, Array]:
        value, gradient = half_square(u)
        return radius / 2 - value, -gradient

    return constraint


def penalised(values: Array) -> float:
    """Return what `minimize` minimises, from the values of the objective and soft constraints."""
    value = float(values[0] + _PENALTY * values[1:].max(initial=0.0))
    return value if np.isfinite(value) else np.inf


def minimize(
    objective_and_soft: VectorFunction,
    hard: VectorFunction,
    start: Array,
    length: float,
    tol: float = 1e-12,
) -> Array:
    """Solve the problem of this module's docstring.

    The caller must check the point. SLSQP's own status is of no use, as it often reports failure
    at a solution that is exact to rounding.

    Args:
        objective_and_soft: The objective, followed by the soft constraints.
        hard: The hard constraints.
        start: The first point.
        length: The size of step to expect, which scales the variables.
        tol: SLSQP's tolerance.

    Returns:
        The last point, or `start` if the functions cannot be evaluated.
    """
    from scipy.optimize import minimize as scipy_minimize

    at_start = objective_and_soft(start)[0]
    if not np.isfinite(at_start).all():
        return start
    n = start.size
    soft_count = at_start.size - 1
    cache: dict[bytes, _Evaluation] = {}

    def evaluate(z: Array) -> _Evaluation:
        # z is the scaled step, followed by the penalty on the largest soft violation.
        key = z.tobytes()
        if key in cache:
            return cache[key]
        u = start + length * z[:n]
        values, derivatives = objective_and_soft(u)
        slacks, slack_derivatives = hard(u)
        if not (np.isfinite(values).all() and np.isfinite(derivatives).all()):
            values = at_start + _FAILURE_STEPS * length
            derivatives = np.zeros_like(derivatives)
        jacobian = np.zeros((slacks.size + soft_count + 1, n + 1))
        jacobian[:-1, :n] = np.concatenate([slack_derivatives, -derivatives[1:]])
        jacobian[slacks.size :, n] = 1 / _PENALTY
        constraints = np.concatenate([slacks, -values[1:], [0.0]]) / length + jacobian[:, n] * z[n]
        objective = (values[0] - at_start[0]) / length + z[n]
        cache[key] = _Evaluation(objective, np.append(derivatives[0], 1.0), constraints, jacobian)
        return cache[key]

    first = np.append(np.zeros(n), _PENALTY * at_start[1:].max(initial=0.0) / length)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = scipy_minimize(
            lambda z: evaluate(z).objective,
            first,
            jac=lambda z: evaluate(z).gradient.copy(),
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda z: evaluate(z).constraints,
                "jac": lambda z: evaluate(z).jacobian,
            },
            options={"ftol": tol, "maxiter": 40 + 5 * n},
        )
    found: Array = start + length * result.x[:n]
    return found if np.isfinite(found).all() else start
