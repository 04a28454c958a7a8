"""Array types shared by every layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def largest(values: NDArray[Any]) -> float:
    """The largest magnitude, zero for no entries, NaN if any entry is."""
    return float(np.abs(values).max(initial=0.0))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """By how much each value lies outside its limits."""
    return np.maximum(np.maximum(lower - values, values - upper), 0.0)
