"""Measures a black box's noise, from fourth differences along a short line.

A smooth function's fourth differences vanish on a fine line, so what remains there is noise.
Outputs with few digits do not change on that line at all: they form a staircase, and are judged on
a line coarse enough to cross its steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.function import ROUNDING

# The spacing of the samples on the three lines, as shares of the inputs' sizes.
_FINE = 1e-6
_COARSE = 1e-3
_WIDE = 0.0213
# The lines begin this far from the given point, which may be a table's knot or a zero.
_OFFSET = 0.0271
_SAMPLES = 8
_ORDER = 4
# A fourth difference magnifies independent errors by this factor.
_GAIN = np.sqrt(70)
# One line shows less noise than the whole solve will meet.
_SAFETY_FACTOR = 10.0
# On the wide line, curvature alone can give nearly this roughness.
_LEAST_WIDE_ROUGHNESS = 1e-5
# Noise below this is a long formula's rounding, which the usual steps tolerate.
_NEGLIGIBLE = 1e-13


def measure_noise(evaluate: Callable[[Array], Array], point: Array, stencil: Stencil) -> float:
    """Return the largest error of an output, relative to its size and its derivative."""
    chosen = stencil.inputs
    x = point[chosen]
    lower = stencil.lower[chosen]
    upper = stencil.upper[chosen]
    above = upper - x
    below = x - lower
    size = np.minimum(np.maximum(np.abs(x), stencil.typical[chosen]), 10 * np.maximum(above, below))
    # The line leads towards the farther bounds. It is uneven, so that inputs do not cancel.
    direction = np.where(above >= below, size, -size) * (1 + np.cos(np.arange(len(x)) + 0.5) / 3)
    if not size.any():
        return ROUNDING

    def along(*spacings: float) -> list[Array]:
        distances = _OFFSET + np.outer(spacings, np.arange(_SAMPLES) + 0.37).reshape(-1, 1)
        line = np.tile(point, (len(distances), 1))
        line[:, chosen] = np.clip(x + distances * direction, lower, upper)
        return np.split(evaluate(line), len(spacings))

    fine, coarse = along(_FINE, _COARSE)
    with np.errstate(invalid="ignore", divide="ignore"):
        stepped = _is_staircase(fine) & ~_is_staircase(coarse)
        relative = _roughness(np.where(stepped, coarse, fine)).max(axis=0) / _size(coarse, _COARSE)
        if _is_staircase(coarse).any():
            [wide] = along(_WIDE)
            # The median ignores the one kink where a saturated output begins to move.
            rough = np.median(_roughness(wide), axis=0) / _size(wide, _WIDE)
            stepped = _is_staircase(coarse) & ~_is_staircase(wide) & (rough > _LEAST_WIDE_ROUGHNESS)
            relative = np.where(stepped, rough, relative)
    noise = float(relative[np.isfinite(relative)].max(initial=0.0))
    return _SAFETY_FACTOR * noise if noise > _NEGLIGIBLE else ROUNDING


def _is_staircase(values: Array) -> Mask:
    return np.asarray((np.diff(values, axis=0) == 0).any(axis=0))


def _roughness(values: Array) -> Array:
    return np.asarray(np.abs(np.diff(values, _ORDER, axis=0)) / _GAIN)


def _size(values: Array, spacing: float) -> Array:
    derivative = np.abs(np.diff(values, axis=0)).mean(axis=0) / spacing
    return np.asarray(np.abs(values).max(axis=0) + derivative)
