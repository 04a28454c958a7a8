"""The small dense problems that choose a set-point, solved by SciPy's SLSQP."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array

# Values and their Jacobian. As constraints, the values are lengths that must not be negative.
Rows = Callable[[Array], tuple[Array, Array]]

# The price of breaking a soft limit, against an objective whose slope is at most about one.
_PENALTY = 300.0


def stack(*parts: Rows) -> Rows:
    """Several groups of rows as one."""

    def rows(u: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(part(u) for part in parts), strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    return rows


def squared_distance(point: Array, length: float = 1.0) -> Rows:
    """The objective of a projection."""
    return lambda u: (
        np.array([(u - point) @ (u - point) / length / 2]),
        (u - point)[None] / length,
    )


def ball(centre: Array, radius: float) -> Rows:
    """The row that keeps a point within `radius` of `centre`."""
    half_square = squared_distance(centre, radius)

    def rows(u: Array) -> tuple[Array, Array]:
        value, slope = half_square(u)
        return radius / 2 - value, -slope

    return rows


def penalised(goals: Array) -> float:
    """What `minimize` minimises, given the values of its goals."""
    value = float(goals[0] + _PENALTY * goals[1:].max(initial=0.0))
    return value if np.isfinite(value) else np.inf


def minimize(goals: Rows, hard: Rows, start: Array, length: float, tol: float = 1e-12) -> Array:
    """Minimise goal 0, with the other goals at most zero if `hard` allows it.

    `length` is the size of step to expect. The caller checks the point: SLSQP often reports
    failure at a solution that is exact to rounding.
    """
    from scipy.optimize import minimize as scipy_minimize

    at_start = goals(start)[0]
    if not np.isfinite(at_start).all():
        return start
    n, soft = start.size, at_start.size - 1
    cache: dict[bytes, tuple[float, Array, Array, Array]] = {}

    def evaluate(z: Array) -> tuple[float, Array, Array, Array]:
        # The last variable is the largest violation of a soft limit, times its price.
        if (key := z.tobytes()) not in cache:
            u = start + length * z[:n]
            (values, slopes), (room, room_slopes) = goals(u), hard(u)
            if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
                values, slopes = at_start + 1e3 * length, np.zeros_like(slopes)
            jacobian = np.zeros((room.size + soft + 1, n + 1))
            jacobian[:-1, :n] = np.concatenate([room_slopes, -slopes[1:]])
            jacobian[room.size :, n] = 1 / _PENALTY
            rows = np.concatenate([room, -values[1:], [0.0]]) / length + jacobian[:, n] * z[n]
            objective = (values[0] - at_start[0]) / length + z[n]
            cache[key] = objective, np.append(slopes[0], 1.0), rows, jacobian
        return cache[key]

    z = np.append(np.zeros(n), _PENALTY * at_start[1:].max(initial=0.0) / length)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = scipy_minimize(
            lambda z: evaluate(z)[0],
            z,
            jac=lambda z: evaluate(z)[1].copy(),
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda z: evaluate(z)[2],
                "jac": lambda z: evaluate(z)[3],
            },
            options={"ftol": tol, "maxiter": 40 + 5 * n},
        )
    found: Array = start + length * result.x[:n]
    return found if np.isfinite(found).all() else start
