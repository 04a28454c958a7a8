"""Finds a step: by Newton's method on the last active set if that works, and otherwise by a QP."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.convexified import convexify, is_out_of_reach
from ocp_ext.plugins.filter_sqp.model import Limits, Quadratic, Step, penalised
from ocp_ext.plugins.filter_sqp.newton import extended, newton_step

# Active sets that are tried from the last iterate's, and from one that is nearly right.
_ATTEMPTS, _FEWER_ATTEMPTS = 5, 3
_THOROUGH_ROUNDS = 3
_SHORT_STEP = 1e-5
_EXTENSIONS = 4


def solve_subproblem(
    model: Quadratic, limits: Limits, guess: Step, *, damping: float = 0.0, thorough: bool = False
) -> Step | None:
    """None if the linearised rows cannot be met within the trust region."""
    return quick_step(model, limits, guess, damping) or qp_step(
        model, limits, guess, damping=damping, thorough=thorough
    )


@np.errstate(all="ignore")
def quick_step(model: Quadratic, limits: Limits, guess: Step, damping: float = 0.0) -> Step | None:
    """A step without a QP, if the guessed active set is nearly right."""
    step = newton_step(model, limits, guess, _ATTEMPTS, damping)
    if step is None:
        return None
    # A local minimiser of a nonconvex model can cost more than meeting the rows accounts for.
    n = model.layout.n
    allowed = penalised(np.clip(0.0, limits.lower[n:], limits.upper[n:]), limits.penalty)
    if not limits.penalty:
        allowed = 2 * largest(step.multipliers[n:]) * allowed + step.shift * float(step.d @ step.d)
    return step if model.cost(limits, step.d) <= allowed + limits.tol else None


@np.errstate(all="ignore")
def qp_step(
    model: Quadratic,
    limits: Limits,
    guess: Step,
    *,
    damping: float = 0.0,
    thorough: bool = False,
    compatible: bool = False,
) -> Step | None:
    """A convex QP's step, or better a Newton step with the true Hessian on its active set.

    If `thorough`, further QPs, each centred on the last, go on down a nonconvex model.
    If `compatible`, some step is known to meet the limits.
    """
    if not limits.penalty and is_out_of_reach(model, limits):
        return None
    best, least, centre = None, np.inf, np.zeros(model.layout.n)
    for _ in range(_THOROUGH_ROUNDS if thorough else 1):
        convex = convexify(model, limits, guess, centre, damping)
        step = convex.solve(compatible=compatible and best is None)
        if step is None:
            break
        cost = model.cost(limits, step.d)
        noise = 1e-6 * abs(cost) + 10 * limits.tol * (1 + np.abs(step.multipliers).sum())
        if not cost <= least + noise:
            break
        exact = newton_step(model, limits, step, _FEWER_ATTEMPTS, damping)
        if exact is not None and model.cost(limits, exact.d) <= cost + noise:
            return exact
        unaltered = convex.shift == damping and not convex.springs.any()
        if unaltered or least - cost < 1e-3 * abs(cost):
            return step
        best, least, centre, guess = step, cost, step.d, step
        if largest(step.d) < _SHORT_STEP:
            # Only the multipliers are left to find, and springs, pulling both ways, falsify them.
            guess = replace(step, states=0 * step.states)
    return best


@np.errstate(all="ignore")
def deepened(model: Quadratic, limits: Limits, step: Step) -> Step:
    """A shifted step, carried on along the negative curvature that the shift hid."""
    for _ in range(_EXTENSIONS):
        further = extended(model, limits, step) if step.shift else None
        if further is None or not (cost := model.cost(limits, further.d)) <= model.cost(
            limits, step.d
        ):
            break
        blocked = not np.array_equal(further.states, step.states)
        exact = newton_step(model, limits, further, 2) if blocked else None
        step = exact if exact is not None and model.cost(limits, exact.d) <= cost else further
        if not blocked:
            break
    return step


@np.errstate(all="ignore")
def correction(
    model: Quadratic, limits: Limits, step: Step, change: Array, *, by_qp: bool = False
) -> Step | None:
    """The second-order correction of a step that brought this `change` in the rows.

    If `by_qp`, it is worth a QP where it changes the active set.
    """
    limits = limits.shifted(change - model.products(step.d)[1])
    # A step that was carried on along negative curvature must not be undone.
    anchored = model.stationary_at(step) if step.shift else model
    bent = newton_step(anchored, limits, step, _FEWER_ATTEMPTS, step.shift)
    return qp_step(model, limits, step, damping=step.shift) if bent is None and by_qp else bent
