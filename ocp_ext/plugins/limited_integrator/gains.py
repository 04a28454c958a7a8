"""The gain K of θ' = −K ∇f, and the limiting gains: checked, put in units, or chosen."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.plugins.limited_integrator.box import BoxProblem
from ocp_ext.plugins.limited_integrator.matrices import Symmetric
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

# The least curvature that a variable is taken to have, relative to the greatest or to one.
_FAINTEST = 1e-12

# Tuples rather than arrays, so that options can be compared and hashed.
Gain = float | tuple[float, ...] | tuple[tuple[float, ...], ...]


def checked_gain(name: str, given: Any, *, matrix: bool = False) -> Gain:
    """A positive number, a vector of them, or a positive definite matrix that is not diagonal."""
    expected = "a positive number, or one for each variable"
    expected = f"'auto', {expected}, or a positive definite matrix" if matrix else expected
    error = ModelError(f"{name}={given!r:.80} cannot be used. Give {expected}.")
    if sparse.issparse(given):
        diagonal = given.shape[0] == given.shape[-1] and given.ndim == 2
        diagonal = diagonal and given.count_nonzero() == np.count_nonzero(given.diagonal())
        if not diagonal and max(given.shape) > MAX_DENSE_HESSIAN:
            raise ModelError(f"{name} must be diagonal beyond {MAX_DENSE_HESSIAN:,} variables.")
        given = given.diagonal() if diagonal else given.toarray()
    try:
        values = np.squeeze(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise error from None
    if isinstance(given, str | bool) or values.size == 0 or not np.isfinite(values).all():
        raise error
    if values.ndim >= 2:
        if not matrix or values.shape != (len(values), len(values)):
            raise error
        if np.count_nonzero(values) > np.count_nonzero(values.diagonal()):
            return _checked_matrix(name, values)
        values = values.diagonal()
    if (values <= 0).any():
        raise error
    return tuple(values.tolist()) if values.ndim else float(values)


def _checked_matrix(name: str, values: Array) -> Gain:
    if np.abs(values - values.T).max() > 1e-8 * np.abs(values).max():
        raise ModelError(f"{name} is not symmetric. Give a symmetric, positive definite matrix.")
    values = (values + values.T) / 2
    try:
        np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        raise ModelError(
            f"{name} has the eigenvalue {np.linalg.eigvalsh(values)[0]:.3g}, so the objective "
            "could rise along the flow. Give a positive definite matrix."
        ) from None
    return tuple(map(tuple, values.tolist()))


def is_matrix(gain: Any) -> bool:
    return isinstance(gain, tuple) and isinstance(gain[0], tuple)


def in_units(gain: Gain, scaling: Scaling) -> Array:
    """The user's gain, as a vector or a matrix, for the same flow of the scaled problem."""
    values, units = np.asarray(gain), scaling.variables
    squares = np.outer(units, units) if values.ndim == 2 else units**2
    return np.asarray(values * scaling.objective / squares)


def inverse_gains(box: BoxProblem, x: Array, gradient: Array, hessian: Symmetric) -> Array:
    """The diagonal of a K⁻¹ that lets all variables settle at a like pace, whatever their units.

    No eigenvalue of K H then exceeds one in size. A variable without curvature takes about unit
    time to move by its own size.
    """
    size = np.minimum(np.maximum(np.abs(x), 1.0), box.upper - box.lower)
    size[size == 0] = 1.0
    first = np.maximum(np.abs(hessian.diagonal), np.abs(gradient) / size)
    first = np.maximum(first, _FAINTEST * min((first * size**2).max() or 1.0, 1.0) / size**2)
    moving = (~box.limited(x, gradient) & (box.lower < box.upper)).astype(float)
    # A variable may have no curvature of its own, and yet be strongly coupled, as in x y.
    coupling = np.minimum(
        hessian.magnitude_times(moving / np.sqrt(first)) ** 2,
        hessian.magnitude_times(moving * size) / size,
    )
    root = np.sqrt(np.maximum(first, coupling / 100))
    return np.asarray(root * np.maximum(root, hessian.magnitude_times(moving / root)))
