"""Chooses among optima that differ only in variables on which the objective does not depend."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance

_MOST_STEPS = 10


def settled(
    nlp: SeparableNlp, instance: Instance, x: Array, target: Array, freedom: Array
) -> Array:
    """A point near `target` that is as feasible as `x` and has its objective; failing that, `x`.

    `freedom` is how far each variable may readily move, and zero for those that must stay.
    """
    from scipy.sparse.linalg import spsolve

    free = np.flatnonzero((freedom > 0) & ~nlp.in_objective & (instance.lbx < instance.ubx))
    if not len(free):
        return x
    evaluator = Evaluator(nlp, instance)
    lower, upper = instance.lbg, instance.ubg

    def excess(point: Array) -> Array:
        g = evaluator.values(point)[1]
        return np.asarray(g - np.clip(g, lower, upper))

    jacobian = evaluator.jacobian(x)
    rows = np.unique(jacobian[:, free].indices)
    rounding = 1e-12 * (abs(jacobian) @ np.abs(x)) + 1e-12
    allowed = np.maximum(np.abs(excess(x)), rounding)[rows]
    trial, held = x.copy(), (lower == upper)[rows]
    trial[free] = target[free]
    for _ in range(_MOST_STEPS):
        trial = np.clip(trial, instance.lbx, instance.ubx)
        missed = excess(trial)[rows]
        if (np.abs(missed) <= allowed).all():
            return trial
        held |= missed != 0
        slopes = evaluator.jacobian(trial)[:, free].tocsr()[rows[held]] * freedom[free]
        if not (np.isfinite(missed).all() and np.isfinite(slopes.data).all()):
            break
        normal = slopes @ slopes.T
        normal += sparse.diags_array(1e-13 * normal.diagonal() + 1e-200)
        trial[free] -= freedom[free] * (slopes.T @ spsolve(normal.tocsc(), missed[held]))
    return x
