"""The flow rests on any stationary point. This finds the way down from one that is no minimum."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.plugins.limited_integrator.conjugate import conjugate_gradients
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.matrices import Dense, Symmetric

# Downward curvature below this, relative to the automatic gains, may be only rounding.
_FLAT = 1e-7


def way_down(descent: Descent, hessian: Symmetric, metric: Array) -> Array | None:
    """A lower point along a direction of downward curvature, if one is found."""
    box, x, f, gradient, noise = descent.box, descent.x, descent.f, descent.gradient, descent.noise
    pressed = box.limited(x, gradient) & (np.abs(gradient) > descent.tol * descent.scale)
    free = (box.lower < box.upper) & ~pressed
    on_bound = (x <= box.lower) | (x >= box.upper)
    # A direction may need to leave the box on both sides; then try without those variables.
    for movable in (free, free & ~on_bound)[: 1 + bool((free & on_bound).any())]:
        direction = _curving_down(hessian, metric, movable)
        if direction is None:
            return None
        size = np.minimum(np.maximum(np.abs(x), 1.0), box.upper - box.lower)
        direction /= (np.abs(direction[movable]) / size[movable]).max()
        for length in 0.25 ** np.arange(1, 12):
            for sign in (1, -1):
                trial = box.clip(x + sign * length * direction)
                step = trial - x
                expected = float(step @ hessian.times(step)) / 2
                lower = expected < -noise and box.value(trial) < f + expected / 10 - noise
                if lower and np.isfinite(box.gradient(trial)).all():
                    return trial
    return None


def _curving_down(hessian: Symmetric, metric: Array, free: Mask) -> Array | None:
    if (hessian.magnitude_times(free.astype(float)) <= 2 * hessian.diagonal + _FLAT * metric)[
        free
    ].all():
        return None  # the diagonal dominates
    probe = free * np.random.default_rng(0).standard_normal(len(free)) * np.sqrt(metric)
    if hessian.solve(_FLAT * metric, free, probe) is not None:
        return None
    if isinstance(hessian, Dense):
        root, direction = np.sqrt(metric[free]), np.zeros(len(free))
        scaled = hessian.entries[np.ix_(free, free)] / np.outer(root, root)
        direction[free] = np.linalg.eigh(scaled)[1][:, 0] / root
        return direction
    found, curved_up = conjugate_gradients(
        lambda vector: free * (hessian.times(vector) + _FLAT * metric * vector),
        lambda vector: vector / metric,
        probe,
    )
    if not curved_up:
        return found
    # Inverse iteration, with a shift just above the one that makes the matrix definite.
    shift = 4 * _FLAT
    while shift < 8 and (found := hessian.solve(shift * metric, free, probe)) is None:
        shift *= 4
    for _ in range(12):
        if found is not None:
            found = hessian.solve(shift * metric, free, metric * found / np.abs(found).max())
    return found
