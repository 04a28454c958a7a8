"""Array types shared by every layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NO_BOUND = 1e19  # a limit this large stands for none, as it does for IPOPT


def largest(values: NDArray[Any]) -> float:
    """The largest magnitude, zero for no entries, NaN if any entry is."""
    return float(np.abs(values).max(initial=0.0))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """By how much each value lies outside its limits."""
    return np.maximum(np.maximum(lower - values, values - upper), 0.0)


def finite_bounds(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Copies, infinite where a limit stands for none. Scaling would make it a real one."""
    return np.where(lower <= -NO_BOUND, -np.inf, lower), np.where(upper >= NO_BOUND, np.inf, upper)
