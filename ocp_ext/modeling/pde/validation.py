"""Checks on the matrices, vectors and functions of time that make up a `PdeProblem`."""

from __future__ import annotations

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.data import required_arguments
from ocp_ext.size_limits import MAX_VARIABLES


def matrix(label: str, given: Any, rows: int | None, columns: int | None) -> sparse.csr_array:
    """A sparse copy, of the given shape where that is not None.

    A vector is one column or one row, whichever is free; otherwise it is the diagonal.
    """
    if sparse.issparse(given) and max(given.shape) > MAX_VARIABLES:
        raise ModelError(f"{label} has shape {given.shape}. The limit is {MAX_VARIABLES:,} a side.")
    result = None
    with suppress(TypeError, ValueError):
        if sparse.issparse(given) and not np.iscomplexobj(given):
            result = sparse.csr_array(given, dtype=float, copy=True)
        elif (entries := np.asarray(given)).dtype.kind in "biuf":
            result = sparse.csr_array(_as_table(entries.astype(float), rows, columns))
    if result is None or result.ndim != 2 or 0 in result.shape:
        raise ModelError(
            f"{label} is {given!r:.80}. Expected a SciPy sparse matrix or a 2-D array."
        )
    expected = (rows or result.shape[0], columns or result.shape[1])
    if result.shape != expected:
        raise ModelError(f"{label} has shape {result.shape}. Expected {expected}.")
    if not np.isfinite(result.data).all():
        raise ModelError(f"{label} holds NaN or infinity. Expected finite numbers.")
    result.eliminate_zeros()
    return result


def _as_table(entries: Array, rows: int | None, columns: int | None) -> Any:
    if entries.ndim > 1:
        return entries
    if rows == columns:
        return sparse.diags_array(entries if entries.ndim else np.full(rows or 0, entries))
    return entries.reshape((-1, 1) if rows else (1, -1))


def vector(label: str, given: Any, size: int) -> Array:
    """A number stands for every entry."""
    try:
        values = np.array(given, dtype=float).squeeze()
    except (TypeError, ValueError):
        raise ModelError(f"{label} is {given!r:.80}. Expected {size} numbers, or one.") from None
    if values.shape not in ((), (size,)):
        raise ModelError(f"{label} has shape {values.shape}. Expected {size} numbers, or one.")
    if not np.isfinite(values).all():
        raise ModelError(f"{label} holds NaN or infinity. Expected finite numbers.")
    return np.full(size, values)


def over_time(label: str, given: Any, times: Array, size: int) -> Array:
    """One row per time, from a vector or a function of time. A constant is stored once."""
    if not callable(given):
        return np.broadcast_to(vector(label, given, size), (times.size, size))
    if required_arguments(given) > 1:
        raise ModelError(f"{label} takes several arguments. Expected a function of time alone.")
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
