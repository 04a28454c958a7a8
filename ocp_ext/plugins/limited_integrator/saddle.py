"""Finds the way down from a stationary point that is no minimum, where the flow would rest.

It looks for a direction d with dᵀH d < 0 among the variables that no bound holds, and backtracks
along ±d until f falls.
"""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.plugins.limited_integrator.conjugate import conjugate_gradients
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.matrices import DenseMatrix, SymmetricMatrix

# Negative curvature below this, relative to the automatic gains, may be only rounding.
_FLAT = 1e-7
# The lengths that are tried, relative to the variables' sizes.
_LENGTHS = 0.25 ** np.arange(1, 12)
# The shift is within a factor of four of the lowest eigenvalue, so few iterations find its vector.
_INVERSE_ITERATIONS = 12


def escape_saddle(descent: Descent, hessian: SymmetricMatrix, metric: Array) -> Array | None:
    """A lower point along a direction of negative curvature, if one is found."""
    problem = descent.problem
    x = descent.x
    f = descent.f
    gradient = descent.gradient
    noise = descent.noise
    pressed = problem.limited(x, gradient) & (np.abs(gradient) > descent.tol * descent.scale)
    free = (problem.lower < problem.upper) & ~pressed
    on_bound = (x <= problem.lower) | (x >= problem.upper)
    # A direction may cross a bound whichever way it is taken; then try without those variables.
    choices = [free, free & ~on_bound] if (free & on_bound).any() else [free]
    for movable in choices:
        direction = _negative_curvature(hessian, metric, movable)
        if direction is None:
            return None
        size = np.minimum(np.maximum(np.abs(x), 1.0), problem.upper - problem.lower)
        direction /= (np.abs(direction[movable]) / size[movable]).max()
        for length in _LENGTHS:
            for sign in (1, -1):
                trial = problem.clip(x + sign * length * direction)
                step = trial - x
                expected = float(step @ hessian.times(step)) / 2
                lower = expected < -noise and problem.value(trial) < f + expected / 10 - noise
                if lower and np.isfinite(problem.gradient(trial)).all():
                    return trial
    return None


def _negative_curvature(hessian: SymmetricMatrix, metric: Array, free: Mask) -> Array | None:
    """A direction of negative curvature in the free variables, or None if there is none."""
    # A dominant diagonal, or a factorisation that succeeds, proves that there is none.
    row_sums = hessian.magnitude_times(free.astype(float))
    if (row_sums <= 2 * hessian.diagonal + _FLAT * metric)[free].all():
        return None
    probe = free * np.random.default_rng(0).standard_normal(len(free)) * np.sqrt(metric)
    if hessian.solve(_FLAT * metric, free, probe) is not None:
        return None
    # A dense matrix gives its lowest eigenvector. Otherwise conjugate gradients may meet a
    # direction.
    if isinstance(hessian, DenseMatrix):
        root = np.sqrt(metric[free])
        direction = np.zeros(len(free))
        scaled = hessian.entries[np.ix_(free, free)] / np.outer(root, root)
        direction[free] = np.linalg.eigh(scaled)[1][:, 0] / root
        return direction
    found, convex = conjugate_gradients(
        lambda vector: free * (hessian.times(vector) + _FLAT * metric * vector),
        lambda vector: vector / metric,
        probe,
    )
    if not convex:
        return found
    # Inverse iteration, with a shift just above the one that makes the matrix definite.
    shift = 4 * _FLAT
    while shift < 8 and (found := hessian.solve(shift * metric, free, probe)) is None:
        shift *= 4
    for _ in range(_INVERSE_ITERATIONS):
        if found is not None:
            found = hessian.solve(shift * metric, free, metric * found / np.abs(found).max())
    return found
