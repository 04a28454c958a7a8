"""Checks on the matrices, vectors and functions of time that make up a `PdeProblem`."""

from __future__ import annotations

from contextlib import suppress
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.data import required_arguments
from ocp_ext.nlp.user_input import checked_vector
from ocp_ext.size_limits import MAX_VARIABLES

# A SciPy sparse matrix, an array, or a vector or a number that stands for a diagonal.
MatrixLike: TypeAlias = "sparse.sparray | sparse.spmatrix | ArrayLike"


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


def _as_table(entries: Array, rows: int | None, columns: int | None) -> Array | sparse.dia_array:
    if entries.ndim > 1:
        return entries
    if rows == columns:
        return sparse.diags_array(entries if entries.ndim else np.full(rows or 0, entries))
    return entries.reshape((-1, 1) if rows else (1, -1))


def over_time(label: str, given: Any, times: Array, size: int) -> Array:
    """One row per time, from a vector or a function of time. A constant is stored once."""
    if not callable(given):
        return np.broadcast_to(checked_vector(label, given, size, finite=True), (times.size, size))
    if required_arguments(given) > 1:
        raise ModelError(f"{label} takes several arguments. Expected a function of time alone.")
    rows = np.empty((times.size, size))
    for k, t in enumerate(times):
        rows[k] = checked_vector(f"{label} at t = {t:g}", given(float(t)), size, finite=True)
    return rows


def positive(label: str, given: object, why: str = "") -> float:
    """A finite number above zero. `why` is added to the error's message."""
    if not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise ModelError(f"{label} is {given!r}. Expected a positive number.{why}")
    return float(given)


def count(label: str, given: object) -> int:
    """A whole number, 1 or more."""
    if not isinstance(given, int | np.integer) or given < 1:
        raise ModelError(f"{label} is {given!r}. Expected a whole number, 1 or more.")
    return int(given)
