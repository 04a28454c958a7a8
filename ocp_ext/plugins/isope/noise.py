"""Bounds the noise by repeated runs and by the readings' resolution.

A fit cannot do that alone, since it cannot tell noise from its own misfit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array

# This many repeated runs confine the noise to within this factor of their scatter.
_REPEATS = 3
_SCATTER_FACTOR = 2.5
# The resolution is found from this many different readings, the newest.
_READINGS = 6
# A gap between readings is a whole number of steps if it is within this of one, and not so many
# that round-off could make it seem so.
_WHOLE_TOL = 1e-3
_MOST_STEPS = 1e7


class NoiseRange(NamedTuple):
    """The least and the most that each output's standard deviation can be."""

    least: Array
    most: Array


def noise_range(readings: Array, differences: Array) -> NoiseRange:
    """Bound the noise, from all runs' outputs and their differences between repeats, in rows."""
    # Rounding to a step h has the standard deviation h / √12.
    least = np.array([_resolution(column) for column in readings[::-1].T]) / 12**0.5
    # One exact repeat shows that there is no noise, unless rounding could have hidden it.
    exact = len(differences) > 0 and not differences.any() and not least.any()
    if len(differences) < _REPEATS and not exact:
        return NoiseRange(least, np.full(least.size, np.inf))
    # By the median, one faulty reading does not pass for the scatter.
    scatter = np.median(np.abs(differences), axis=0)
    most = _SCATTER_FACTOR * np.hypot(np.sqrt((differences**2).mean(axis=0) / 2), least)
    return NoiseRange(np.maximum(least, scatter / _SCATTER_FACTOR), most)


def _resolution(readings: Array) -> float:
    """Return the step to which readings were rounded, or zero.

    Rounding is noise that repeats exactly, so repeats do not show it.
    """
    levels = np.sort(list(dict.fromkeys(readings.tolist()))[:_READINGS])
    if len(levels) < _READINGS:
        return 0.0
    gaps = np.diff(levels)
    steps = gaps.min() / np.arange(1, 1000)
    counts = gaps / steps[:, None]
    whole = (np.abs(counts - counts.round()) < _WHOLE_TOL).all(axis=1)
    whole &= counts.max(axis=1) < _MOST_STEPS
    return float(steps[whole].max(initial=0.0))
