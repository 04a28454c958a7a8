"""Checks on the matrices, vectors and functions of time that make up a `PdeProblem`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError


def matrix(label: str, given: Any, rows: int | None, columns: int | None) -> sparse.csr_array:
    """A sparse copy, of the given shape where that is not None."""
    try:
        result = sparse.csr_array(given, dtype=float, copy=True)
    except (TypeError, ValueError):
        result = None
    if result is None or result.ndim != 2 or isinstance(given, tuple):
        raise ModelError(f"{label} is {given!r}. Expected a SciPy sparse matrix or a 2-D array.")
    expected = (rows or result.shape[0], columns or result.shape[1])
    if result.shape != expected:
        raise ModelError(f"{label} has shape {result.shape}. Expected {expected}.")
    if not np.isfinite(result.data).all():
        raise ModelError(f"{label} holds NaN or infinity. Expected finite numbers.")
    result.eliminate_zeros()
    return result


def vector(label: str, given: Any, size: int) -> Array:
    """A number stands for every entry."""
    try:
        values = np.array(given, dtype=float).squeeze()
    except (TypeError, ValueError):
        raise ModelError(f"{label} is {given!r}. Expected {size} numbers, or one.") from None
    if values.shape not in ((), (size,)):
        raise ModelError(f"{label} has shape {values.shape}. Expected {size} numbers, or one.")
    if not np.isfinite(values).all():
        raise ModelError(f"{label} holds NaN or infinity. Expected finite numbers.")
    return np.full(size, values)


def over_time(label: str, given: Any, times: Array, size: int) -> Array:
    """One row per time, from a vector or a function of time. A constant is stored once."""
    if not callable(given):
        return np.broadcast_to(vector(label, given, size), (times.size, size))
    rows = np.empty((times.size, size))
    for k, t in enumerate(times):
        rows[k] = vector(f"{label} at t = {t:g}", given(float(t)), size)
    return rows


def positive(label: str, given: Any, why: str = "") -> float:
    if not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise ModelError(f"{label} is {given!r}. Expected a positive number.{why}")
    return float(given)


def count(label: str, given: Any) -> int:
    if not isinstance(given, int | np.integer) or given < 1:
        raise ModelError(f"{label} is {given!r}. Expected a whole number, 1 or more.")
    return int(given)
