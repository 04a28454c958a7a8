"""Checks, scales or chooses the gain K of θ' = −K ∇f, and checks the limiting gains."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.plugins.limited_integrator.bounded import BoundedProblem
from ocp_ext.plugins.limited_integrator.matrices import SymmetricMatrix
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

# The least curvature that a variable is taken to have, relative to the greatest or to one. It
# keeps the gain of a variable without effect finite.
_LEAST_CURVATURE = 1e-12
# A matrix may miss symmetry by this much, relatively, as one that was computed does.
_ASYMMETRY = 1e-8

# Tuples rather than arrays, so that options can be compared and hashed.
Gain = float | tuple[float, ...] | tuple[tuple[float, ...], ...]


def checked_gain(name: str, given: Any, *, matrix: bool = False) -> Gain:
    """The option `name` as a positive number or a vector of them, or else a `ModelError`.

    With `matrix`, a positive definite matrix is allowed too. A diagonal one becomes a vector.
    """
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
    if np.abs(values - values.T).max() > _ASYMMETRY * np.abs(values).max():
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


def is_matrix(gain: object) -> bool:
    """Whether a checked gain has entries off its diagonal."""
    return isinstance(gain, tuple) and isinstance(gain[0], tuple)


def scaled_gain(gain: ArrayLike, scaling: Scaling) -> Array:
    """The user's gain, as a vector or a matrix, for the same flow of the scaled problem."""
    values = np.asarray(gain)
    factors = scaling.variables
    squares = np.outer(factors, factors) if values.ndim == 2 else factors**2
    return np.asarray(values * scaling.objective / squares)


def inverse_gains(
    problem: BoundedProblem, x: Array, gradient: Array, hessian: SymmetricMatrix
) -> Array:
    """The diagonal of a K⁻¹ that lets all variables converge at a like pace, whatever their units.

    No eigenvalue of K H then exceeds one in size. A variable without curvature takes about unit
    time to move by its own size.
    """
    size = np.minimum(np.maximum(np.abs(x), 1.0), problem.upper - problem.lower)
    size[size == 0] = 1.0
    # Begin with each variable's own curvature, or what its gradient implies.
    own = np.maximum(np.abs(hessian.diagonal), np.abs(gradient) / size)
    own = np.maximum(own, _LEAST_CURVATURE * min((own * size**2).max() or 1.0, 1.0) / size**2)
    moving = (~problem.limited(x, gradient) & (problem.lower < problem.upper)).astype(float)
    # A variable may have no curvature of its own, and yet be strongly coupled, as in x y.
    coupling = np.minimum(
        hessian.magnitude_times(moving / np.sqrt(own)) ** 2,
        hessian.magnitude_times(moving * size) / size,
    )
    # Raise each entry to its row's sum in the scaled |H|, which bounds the eigenvalues
    # (Gershgorin).
    root = np.sqrt(np.maximum(own, coupling / 100))
    return np.asarray(root * np.maximum(root, hessian.magnitude_times(moving / root)))
