"""Chooses among optima that differ only in variables on which the objective does not depend.

The free variables are set to their targets. Gauss-Newton steps of least weighted norm,
−D Jᵀ (J Jᵀ)⁻¹ r with J the Jacobian times the weights D, then restore the constraints.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance

# Newton's method needs few steps from so near. If it needs more, the optimum is left as it is.
_MOST_STEPS = 10
# A violation below this share of a constraint's terms is round-off.
_ROUND_OFF = 1e-12
# The diagonal of J Jᵀ is raised by this share, as the constraints may be dependent.
_REGULARISATION = 1e-13


def nearest_equivalent(
    nlp: SeparableNlp, instance: Instance, x: Array, target: Array, freedom: Array
) -> Array:
    """Return a point near `target` with the feasibility and objective of `x`, or else `x`.

    `freedom` is how far each variable may readily move, and zero for those that must stay.
    """
    from scipy.sparse.linalg import spsolve

    free = np.flatnonzero((freedom > 0) & ~nlp.in_objective & (instance.lbx < instance.ubx))
    if not len(free):
        return x
    evaluator = Evaluator(nlp, instance)
    lower = instance.lbg
    upper = instance.ubg

    def violations(point: Array) -> Array:
        g = evaluator.values(point)[1]
        return np.asarray(g - np.clip(g, lower, upper))

    jacobian = evaluator.jacobian(x)
    affected = np.unique(jacobian[:, free].indices)
    rounding = _ROUND_OFF * (abs(jacobian) @ np.abs(x) + 1)
    allowed = np.maximum(np.abs(violations(x)), rounding)[affected]
    # Equalities are held from the start, and inequalities once they have been violated.
    held = (lower == upper)[affected]
    trial = x.copy()
    trial[free] = target[free]
    for _ in range(_MOST_STEPS):
        trial = np.clip(trial, instance.lbx, instance.ubx)
        missed = violations(trial)[affected]
        if (np.abs(missed) <= allowed).all():
            return trial
        held |= missed != 0
        weighted = evaluator.jacobian(trial)[:, free].tocsr()[affected[held]] * freedom[free]
        if not (np.isfinite(missed).all() and np.isfinite(weighted.data).all()):
            break
        normal = weighted @ weighted.T
        normal += sparse.diags_array(_REGULARISATION * normal.diagonal() + 1e-200)
        trial[free] -= freedom[free] * (weighted.T @ spsolve(normal.tocsc(), missed[held]))
    return x
