"""Finite differences of a black box, at many points in one call.

For values with the relative noise ε, the step that balances noise against truncation is ε^(1/2) of
the input's size for forward differences, and ε^(1/3) for central ones. Beside a bound, central
differences give way to a one-sided formula of the same order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Stencil:
    """Which inputs to perturb, their usual sizes, and the bounds to stay within."""

    inputs: Indices
    typical: Array
    lower: Array
    upper: Array


def derivative_error(noise: float, central: bool) -> float:
    """Return the relative error of differences with the best step, for values with this noise."""
    return float(noise ** (2 / 3 if central else 1 / 2))


def differences(
    evaluate: Callable[[Array], Array],
    points: Array,
    values: Array,
    stencil: Stencil,
    noise: float,
    central: bool,
) -> Array:
    """Return Jacobians, shaped (points, outputs, inputs). Inputs outside the stencil get zeros.

    Args:
        evaluate: The function, from rows of inputs to rows of outputs.
        points: Where to differentiate, in rows.
        values: The function's values there.
        stencil: The inputs to perturb.
        noise: The relative error of the values.
        central: Whether to take differences of second order.
    """
    chosen = stencil.inputs
    x = points[:, chosen]
    lower = stencil.lower[chosen]
    upper = stencil.upper[chosen]
    size = np.maximum(np.abs(x), stencil.typical[chosen])
    step = noise ** (1 / 3 if central else 1 / 2) * size
    above = upper - x
    below = x - lower
    # Go up where there is room, otherwise towards the farther bound.
    reach = 2 if central else 1
    upward = (above >= reach * step) | (above >= below)
    one_sided = np.where(upward, 1, -1) * np.minimum(step, np.maximum(above, below) / reach)
    if central:
        fits = (above >= step) & (below >= step)
        offsets = [np.where(fits, step, one_sided), np.where(fits, -step, 2 * one_sided)]
    else:
        offsets = [one_sided]

    def difference_quotients(offsets: Array, wanted: np.ndarray) -> tuple[Array, Array]:
        """Return the quotients and the rounded steps, for the wanted (side, point, input)."""
        moved = np.clip(x + offsets, lower, upper)
        steps = moved - x
        side, point, column = np.nonzero(wanted & (steps != 0))
        trial = points[point]
        trial[np.arange(len(point)), chosen[column]] = moved[side, point, column]
        quotients = np.zeros((*steps.shape, values.shape[1]))
        change = evaluate(trial) - values[point]
        quotients[side, point, column] = change / steps[side, point, column, None]
        return quotients, steps[..., None]

    quotients, steps = difference_quotients(np.stack(offsets), np.array(True))
    result = quotients[0]
    if central:
        # The derivative at x of the parabola through the three points.
        gap = steps[1] - steps[0]
        result = result - steps[0] * (quotients[1] - result) / np.where(gap == 0, 1.0, gap)
    failed = ~np.isfinite(result).all(axis=2)
    if failed.any():
        # A step left a domain that was not declared: use the side where the function exists.
        if central:
            other = np.where(np.isfinite(quotients[0]), quotients[0], quotients[1])
        else:
            other, steps = (part[0] for part in difference_quotients(-np.stack(offsets), failed))
            other = np.where(steps == 0, np.nan, other)
        result = np.where(failed[..., None], other, result)
    jacobians = np.zeros((len(points), values.shape[1], points.shape[1]))
    jacobians[:, :, chosen] = result.transpose(0, 2, 1)
    return jacobians
