"""Measures a black box's noise, from high differences along a short line."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.function import ROUNDING

_FINE, _COARSE, _WIDE, _ASIDE = 1e-6, 1e-3, 0.0213, 0.0271
_SAMPLES, _ORDER = 8, 4
_GAIN = np.sqrt(70)  # how much a fourth difference magnifies independent errors
_CAUTION = 10.0  # one line shows less than the whole solve will meet
_LEAST_TREAD = 1e-5  # on the wide line, curvature alone can give nearly this
_NEGLIGIBLE = 1e-13  # a long formula's rounding, which the usual steps tolerate


def measure_noise(evaluate: Callable[[Array], Array], point: Array, stencil: Stencil) -> float:
    """The largest error of an output, relative to its size and slope.

    A smooth function's fourth differences vanish on a fine line, so what remains is noise. Outputs
    with few digits do not change there at all, and are judged on a coarser one.
    """
    chosen = stencil.inputs
    x, lower, upper = point[chosen], stencil.lower[chosen], stencil.upper[chosen]
    above, below = upper - x, x - lower
    size = np.minimum(np.maximum(np.abs(x), stencil.typical[chosen]), 10 * np.maximum(above, below))
    # Uneven, so that inputs do not cancel. The point itself may be a knot or a zero.
    direction = np.where(above >= below, size, -size) * (1 + np.cos(np.arange(len(x)) + 0.5) / 3)
    if not size.any():
        return ROUNDING

    def along(*spacings: float) -> list[Array]:
        distances = _ASIDE + np.outer(spacings, np.arange(_SAMPLES) + 0.37).reshape(-1, 1)
        line = np.tile(point, (len(distances), 1))
        line[:, chosen] = np.clip(x + distances * direction, lower, upper)
        return np.split(evaluate(line), len(spacings))

    fine, coarse = along(_FINE, _COARSE)
    with np.errstate(invalid="ignore", divide="ignore"):
        stepped = _has_treads(fine) & ~_has_treads(coarse)
        relative = _roughness(np.where(stepped, coarse, fine)).max(axis=0) / _size(coarse, _COARSE)
        if _has_treads(coarse).any():
            [wide] = along(_WIDE)
            # The median ignores the one kink where a saturated output begins to move.
            rough = np.median(_roughness(wide), axis=0) / _size(wide, _WIDE)
            stepped = _has_treads(coarse) & ~_has_treads(wide) & (rough > _LEAST_TREAD)
            relative = np.where(stepped, rough, relative)
    noise = float(relative[np.isfinite(relative)].max(initial=0.0))
    return _CAUTION * noise if noise > _NEGLIGIBLE else ROUNDING


def _has_treads(values: Array) -> Mask:
    return np.asarray((np.diff(values, axis=0) == 0).any(axis=0))


def _roughness(values: Array) -> Array:
    return np.asarray(np.abs(np.diff(values, _ORDER, axis=0)) / _GAIN)


def _size(values: Array, spacing: float) -> Array:
    slope = np.abs(np.diff(values, axis=0)).mean(axis=0) / spacing
    return np.asarray(np.abs(values).max(axis=0) + slope)
