"""Turns the numbers that a user gives for a vector into a checked array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError


def checked_vector(
    subject: str,
    given: Any,
    shape: int | tuple[int, int],
    *,
    default: float | Array | None = None,
    finite: bool = False,
    names: Sequence[str] = (),
) -> Array:
    """Convert a number, a list, an array or a `casadi.DM` to a new flat array of floats.

    One number stands for every entry. A matrix is read column after column, as CasADi stacks it.

    Args:
        subject: What the user calls the input. Each error message starts with it.
        given: The input.
        shape: The number of entries. Give rows and columns to refuse a matrix of another shape.
        default: What None stands for, as the whole input or as one entry. Without a default,
            None is refused.
        finite: Whether to refuse infinite entries. NaN is always refused.
        names: The entries' names, for the error message.

    Returns:
        One float for each entry.

    Raises:
        ModelError: The input is not real numbers, has the wrong size or shape, or holds NaN.
    """
    size = shape[0] * shape[1] if isinstance(shape, tuple) else int(shape)
    if names:
        expected = f"Expected one number, or one for each of {', '.join(names):.200}."
    else:
        expected = "Expected one number." if size == 1 else f"Expected {size} numbers, or one."
    try:
        values, is_none = _as_floats(given)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        raise ModelError(f"{subject} is {given!r:.80}. {expected}") from None
    if default is None and is_none.any():
        raise ModelError(f"{subject} is {given!r:.80}. {expected}")
    if values.size not in (1, size):
        raise ModelError(f"{subject} has {values.size} entries. {expected}")
    is_matrix = values.squeeze().ndim > 1
    if is_matrix and isinstance(shape, tuple) and 1 not in shape and values.shape != shape:
        raise ModelError(f"{subject} has the shape {values.shape}. Expected the shape {shape}.")
    if np.isnan(values).any():
        raise ModelError(f"{subject} holds NaN. {expected}")
    if finite and np.isinf(values).any():
        raise ModelError(f"{subject} holds infinity. Expected finite numbers.")
    vector = np.empty(size)
    vector[:] = values.ravel("F")
    if default is not None:
        np.copyto(vector, default, where=is_none.ravel("F"))
    return vector


def _as_floats(given: Any) -> tuple[Array, Any]:
    """Return the input as floats with zero for None, and a mask of where None stood."""
    if isinstance(given, ca.SX | ca.MX):
        raise TypeError
    if isinstance(given, list | tuple):
        kinds = set(map(type, given))
        if kinds & {ca.SX, ca.MX}:
            raise TypeError
        mixes_arrays_and_numbers = np.ndarray in kinds and len(kinds) > 1 and list not in kinds
        if ca.DM in kinds or mixes_arrays_and_numbers:
            given = _stacked(given)
    entries = np.asarray(given.full() if isinstance(given, ca.DM) else given)
    if entries.dtype.kind in "biuf":
        return entries.astype(float, copy=False), np.False_
    if entries.dtype.kind != "O" or any(isinstance(e, ca.SX | ca.MX) for e in entries.flat):
        raise TypeError
    is_none = np.array([entry is None for entry in entries.flat]).reshape(entries.shape)
    return np.where(is_none, 0.0, entries).astype(float), is_none


def _stacked(pieces: Sequence[Any]) -> Any:
    """Stack numbers, vectors and matrices on top of each other, as `casadi.vertcat` does."""
    blocks = [piece.full() if isinstance(piece, ca.DM) else np.asarray(piece) for piece in pieces]
    return np.vstack([block if block.ndim == 2 else block.reshape(-1, 1) for block in blocks])
