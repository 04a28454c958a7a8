"""The Hessian of the Lagrangian from central differences of the elements' Jacobians.

Column j of an element's block is (J(z + h eⱼ) − J(z − h eⱼ))ᵀ m / 2h, where m holds the multipliers
of its outputs. The sum H of the blocks is then made symmetric, as (H + Hᵀ) / 2.

One input of an element is moved at all its points at once, so the cost is two Jacobians for each
input that enters nonlinearly, whatever the number of points. That is too expensive for every
iteration, but fine for one Hessian at an optimum.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import ElementView, Evaluator


def differenced_hessian(evaluator: Evaluator, x: Array, lam_g: Array) -> sparse.csc_array:
    """The whole symmetric Hessian of f + lam_gᵀ g. The arguments and the result are scaled."""
    total = sparse.csc_array((evaluator.n, evaluator.n))
    for view, jacobian in zip(evaluator.elements, evaluator.element_jacobians(x), strict=True):
        part = view.part
        variables = view.element.variables
        multipliers = view.multipliers(1.0, lam_g)[:, part.jacobian_outputs]
        entries, inputs = part.curvature_pattern
        for moved in np.unique(inputs):
            # Difference the Jacobian entries that depend on this input, and weight them.
            own = entries[inputs == moved]
            values = (multipliers * _derivative(view, x[variables], jacobian, moved))[:, own]
            # Add them to this input's column, at every point.
            rows = variables[:, part.jacobian_inputs[own]]
            columns = np.broadcast_to(variables[:, [moved]], rows.shape)
            places = rows.ravel(), columns.ravel()
            total += sparse.csc_array((values.ravel(), places), total.shape)
    return sparse.csc_array((total + total.T) / 2)


def _derivative(view: ElementView, z: Array, jacobian: Array, moved: int) -> Array:
    """The derivative of the Jacobian's entries with respect to the input `moved`.

    The difference is one-sided at a bound, or where the model cannot be evaluated on one side.
    """
    lower, upper = view.bounds
    # The cube root of the Jacobian's error balances that error against the truncation error.
    step = view.jacobian_error ** (1 / 3) * np.maximum(np.abs(z[:, moved]), 1.0)
    change = np.zeros(jacobian.shape)
    width = np.zeros(len(z))
    for sign in (1, -1):
        trial = z.copy()
        trial[:, moved] = np.clip(z[:, moved] + sign * step, lower[:, moved], upper[:, moved])
        there = view.scaled(view.raw_jacobian(trial * view.factors, view.data))
        usable = np.isfinite(there - jacobian).all(axis=1)
        change[usable] += sign * (there - jacobian)[usable]
        width[usable] += sign * (trial - z)[usable, moved]
    # Where neither side is usable, the derivative counts as zero.
    return np.asarray(change / np.where(width > 0, width, np.inf)[:, None])
