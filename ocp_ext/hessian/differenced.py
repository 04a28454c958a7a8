"""The Hessian of the Lagrangian from central differences of the elements' Jacobians.

One input of an element is moved at all its points at once, so the cost is two Jacobians for each
input that enters nonlinearly, whatever the number of points. That is too dear for every iteration,
but fine for one Hessian at an optimum.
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
            own = entries[inputs == moved]
            values = (multipliers * _derivative(view, x[variables], jacobian, moved))[:, own]
            rows = variables[:, part.jacobian_inputs[own]]
            columns = np.broadcast_to(variables[:, [moved]], rows.shape)
            places = rows.ravel(), columns.ravel()
            total += sparse.csc_array((values.ravel(), places), total.shape)
    return sparse.csc_array((total + total.T) / 2)


def _derivative(view: ElementView, z: Array, jacobian: Array, moved: int) -> Array:
    """Of the Jacobian's entries by one input. One-sided at a bound, or at the domain's edge."""
    lower, upper = view.bounds
    step = view.jacobian_error ** (1 / 3) * np.maximum(np.abs(z[:, moved]), 1.0)
    change = np.zeros(jacobian.shape)
    width = np.zeros(len(z))
    for sign in (1, -1):
        trial = z.copy()
        trial[:, moved] = np.clip(z[:, moved] + sign * step, lower[:, moved], upper[:, moved])
        there = view.scaled(view.raw_jacobian(trial * view.units, view.data))
        usable = np.isfinite(there - jacobian).all(axis=1)
        change[usable] += sign * (there - jacobian)[usable]
        width[usable] += sign * (trial - z)[usable, moved]
    return np.asarray(change / np.where(width > 0, width, np.inf)[:, None])
