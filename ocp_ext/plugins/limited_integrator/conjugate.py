"""Preconditioned conjugate gradients. SciPy's do not report a direction that curves down."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array

FULL_ACCURACY = 1e-9


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    accuracy: float = FULL_ACCURACY,
    most_steps: int = 400,
) -> tuple[Array | None, bool]:
    """The solution (None if it is slow to come) and True, or a direction curving down and False."""
    result, residual, direction = np.zeros(len(right)), right.copy(), precondition(right)
    size = residual @ direction
    goal = accuracy**2 * size
    for _ in range(most_steps):
        if size <= goal:
            break
        image = times(direction)
        if (curvature := direction @ image) <= 0:
            return direction, False
        result += size / curvature * direction
        residual -= size / curvature * image
        scaled = precondition(residual)
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return result if size <= goal else None, True
