"""Measures a black box's noise, from high differences along a short line."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.box_function import ROUNDING
from ocp_ext.nlp.differences import Stencil

_FINE, _COARSE, _ASIDE = 1e-6, 1e-3, 0.0271
_SAMPLES, _ORDER = 8, 4
_GAIN = np.sqrt(70)  # how much a fourth difference magnifies independent errors
_CAUTION = 10.0  # one line shows less than the whole solve will meet
_NEGLIGIBLE = 1e-13  # a long formula's rounding, which the usual steps tolerate


def measure_noise(evaluate: Callable[[Array], Array], point: Array, stencil: Stencil) -> float:
    """The largest error of an output, relative to its size and slope.

    A smooth function's fourth differences vanish on a fine line, so what remains is noise. Outputs
    with few digits do not change there at all, and are judged on a coarse line.
    """
    chosen = stencil.inputs
    x, lower, upper = point[chosen], stencil.lower[chosen], stencil.upper[chosen]
    above, below = upper - x, x - lower
    size = np.minimum(np.maximum(np.abs(x), stencil.typical[chosen]), 10 * np.maximum(above, below))
    # Uneven, so that inputs do not cancel. The point itself may be a knot or a zero.
    direction = np.where(above >= below, size, -size) * (1 + np.cos(np.arange(len(x)) + 0.5) / 3)
    distances = _ASIDE + np.outer([_FINE, _COARSE], np.arange(_SAMPLES) + 0.37).reshape(-1, 1)
    line = np.tile(point, (len(distances), 1))
    line[:, chosen] = np.clip(x + distances * direction, lower, upper)
    if not size.any():
        return ROUNDING
    fine, coarse = np.split(evaluate(line), 2)
    slope = np.abs(np.diff(coarse, axis=0)).mean(axis=0) / _COARSE
    magnitude = np.abs(coarse).max(axis=0) + slope
    stepped = (np.diff(fine, axis=0) == 0).any(axis=0) & (np.diff(coarse, axis=0) != 0).all(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.abs(np.diff(np.where(stepped, coarse, fine), _ORDER, axis=0)).max(axis=0)
        relative = errors / _GAIN / magnitude
    noise = float(relative[np.isfinite(relative)].max(initial=0.0))
    return _CAUTION * noise if noise > _NEGLIGIBLE else ROUNDING
