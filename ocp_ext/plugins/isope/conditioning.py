"""The conditioning set: where the next set-point may lie so that the gradient stays measurable.

Points are rows. Equation numbers are those of Tadej and Tatjewski (2001).
"""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array

# Theorem 2 promises convergence for condition limits above this value, about 3.52.
_GOLDEN = (1 + 5**0.5) / 2
CONVERGENT_LIMIT: float = _GOLDEN + (_GOLDEN**2 + 1) ** 0.5


def condition_number(point: Array, recent: Array) -> float:
    """Return the condition number of the differences between `point` and `recent` (equation 11)."""
    singular = np.linalg.svd(point - recent, compute_uv=False)
    return float(singular[0] / singular[-1]) if singular[-1] > 0 else np.inf


def discs(recent: Array, limit: float) -> tuple[Array, float]:
    """Return the two centres and the radius of the conditioning set in the plane (Corollary 1)."""
    half = (recent[1] - recent[0]) / 2
    offset = np.array([-half[1], half[0]]) * (limit**2 + 1) / (2 * limit)
    radius = float(np.linalg.norm(half)) * (limit**2 - 1) / (2 * limit)
    return recent.mean(axis=0) + np.array([offset, -offset]), radius


def unexplored(recent: Array) -> Array:
    """Return orthonormal rows that are normal to the affine subspace through `recent`."""
    directions: Array = np.linalg.svd(recent - recent.mean(axis=0))[2][len(recent) - 1 :]
    # The sign that LAPACK picks is arbitrary, and would decide between equally good sides.
    leading = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    directions *= np.sign(leading)[:, None]
    return directions


def extreme_differences(point: Array, recent: Array) -> tuple[Array, Array]:
    """Return the largest and smallest singular values of equation 11, and their gradients."""
    left, singular, right = np.linalg.svd(point - recent, full_matrices=False)
    ends = [0, -1]
    return singular[ends], left[:, ends].sum(axis=0)[:, None] * right[ends]


def extreme_spreads(point: Array, kept: Array) -> tuple[Array, Array]:
    """Return the largest and smallest spread of `kept` and `point`, and their gradients.

    Singular values interlace, so the ratio of these two is the least condition number that
    any later point can reach. Bounding it keeps the next conditioning set from being empty.
    """
    points = np.vstack([kept, point])
    left, singular, right = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    ends = [0, len(kept) - 1]
    return singular[ends], left[-1, ends][:, None] * right[ends]
