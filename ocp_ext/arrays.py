"""The array types, and the small operations on arrays and bounds, that every layer shares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NO_BOUND = 1e19  # a bound this large stands for no bound, as it does for IPOPT


def largest(values: NDArray[Any]) -> float:
    """The largest magnitude. It is zero if there are no entries, and NaN if any entry is NaN."""
    return float(np.abs(values).max(initial=0.0))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """By how much each value lies outside its bounds."""
    return np.maximum(np.maximum(lower - values, values - upper), 0.0)


def finite_bounds(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Copies of the bounds, with infinity for those beyond `NO_BOUND`.

    Scaling would otherwise shrink such a number, and turn it into a real bound.
    """
    return np.where(lower <= -NO_BOUND, -np.inf, lower), np.where(upper >= NO_BOUND, np.inf, upper)
