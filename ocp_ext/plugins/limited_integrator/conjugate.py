"""Preconditioned conjugate gradients. Unlike SciPy's, they report negative curvature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array

# The relative residual at which an iterative solve is as good as a factorisation.
FULL_ACCURACY = 1e-9


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    accuracy: float = FULL_ACCURACY,
    most_steps: int = 400,
) -> tuple[Array | None, bool]:
    """Solve A x = `right`, where `times` multiplies by the symmetric matrix A.

    Returns:
        The solution and True; None and True if `most_steps` did not reach it; or a direction of
        negative curvature and False.
    """
    result = np.zeros(len(right))
    residual = right.copy()
    direction = precondition(right)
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
        previous = size
        size = residual @ scaled
        direction = scaled + size / previous * direction
    return result if size <= goal else None, True
