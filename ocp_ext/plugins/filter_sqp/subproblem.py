"""Finds the step: by Newton's method on the last active set if that works, and otherwise by a QP.

The Hessian may be indefinite, and PIQP takes only convex QPs. So the QP of a convexified model
serves to find the active set, and a Newton step on that set, with the true Hessian, follows it.
That keeps Newton's rate near a solution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.convexified import convexify, is_out_of_reach
from ocp_ext.plugins.filter_sqp.model import QuadraticModel, SqpStep, StepBounds, penalised
from ocp_ext.plugins.filter_sqp.newton import extended, newton_step


@dataclass(frozen=True)
class _Effort:
    """How much work a subproblem gets. A QP costs as much as some tens of factorisations."""

    # Active sets that are tried from the last iterate's, and from one that is nearly right.
    attempts: int = 5
    attempts_if_near: int = 3
    # QPs in a row that go on down a nonconvex model.
    thorough_rounds: int = 3
    # Bounds that a step along negative curvature may run into, and go on from.
    extensions: int = 4
    # It goes on only while each extension adds this share to the model's decrease. On a fine mesh
    # the next bound is always near, and there is nothing to gain.
    worthwhile: float = 0.02


_EFFORT = _Effort()
# After a step this short, only the multipliers are left to find.
_SHORT_STEP = 1e-5


def solve_subproblem(
    model: QuadraticModel,
    bounds: StepBounds,
    guess: SqpStep,
    *,
    damping: float = 0.0,
    thorough: bool = False,
) -> SqpStep | None:
    """The step, or None if the linearised constraints cannot be met within the trust region."""
    step = active_set_step(model, bounds, guess, damping)
    return step or qp_step(model, bounds, guess, damping=damping, thorough=thorough)


@np.errstate(all="ignore")
def active_set_step(
    model: QuadraticModel, bounds: StepBounds, guess: SqpStep, damping: float = 0.0
) -> SqpStep | None:
    """A step without a QP, if the guessed active set is nearly right."""
    step = newton_step(model, bounds, guess, _EFFORT.attempts, damping)
    if step is None:
        return None
    # A local minimiser of a nonconvex model can cost more than feasibility accounts for.
    n = model.structure.n
    allowed = penalised(np.clip(0.0, bounds.lower[n:], bounds.upper[n:]), bounds.penalty)
    if not bounds.penalty:
        allowed = 2 * largest(step.multipliers[n:]) * allowed + step.shift * float(step.d @ step.d)
    return step if model.cost(bounds, step.d) <= allowed + bounds.tol else None


@np.errstate(all="ignore")
def qp_step(
    model: QuadraticModel,
    bounds: StepBounds,
    guess: SqpStep,
    *,
    damping: float = 0.0,
    thorough: bool = False,
    compatible: bool = False,
) -> SqpStep | None:
    """A convex QP's step, or better a Newton step with the true Hessian on its active set.

    If `thorough`, further QPs, each centred on the last, go on down a nonconvex model.
    If `compatible`, some step is known to meet the bounds.
    """
    if not bounds.penalty and is_out_of_reach(model, bounds):
        return None
    best = None
    least = np.inf
    centre = np.zeros(model.structure.n)
    for _ in range(_EFFORT.thorough_rounds if thorough else 1):
        # Solve the convexified QP, and keep its step only if the true model agrees.
        convex = convexify(model, bounds, guess, centre, damping)
        step = convex.solve(compatible=compatible and best is None)
        if step is None:
            break
        cost = model.cost(bounds, step.d)
        noise = 1e-6 * abs(cost) + 10 * bounds.tol * (1 + np.abs(step.multipliers).sum())
        if not cost <= least + noise:
            break
        changes = int(np.count_nonzero((step.activity != guess.activity) & ~bounds.equal))
        step = replace(step, qp_changes=changes)
        # A Newton step that needs a shift of its own would seldom keep the QP's active set.
        exact = newton_step(
            model, bounds, step, _EFFORT.attempts_if_near, damping, may_shift=bool(bounds.penalty)
        )
        if exact is not None and model.cost(bounds, exact.d) <= cost + noise:
            return replace(exact, qp_changes=changes)
        # Another round helps only if the model was altered, and the last one still gained.
        unaltered = convex.shift == damping and not convex.springs.any()
        if unaltered or least - cost < 1e-3 * abs(cost):
            return step
        best = step
        least = cost
        centre = step.d
        guess = step
        if largest(step.d) < _SHORT_STEP:
            # Springs would falsify the multipliers, as would a shift that pulls off the iterate.
            guess = replace(step, activity=0 * step.activity)
            centre = np.zeros(model.structure.n)
    return best


@np.errstate(all="ignore")
def along_negative_curvature(model: QuadraticModel, bounds: StepBounds, step: SqpStep) -> SqpStep:
    """A shifted step, carried on along the negative curvature that the shift hid."""
    for _ in range(_EFFORT.extensions):
        further = extended(model, bounds, step) if step.shift else None
        if further is None:
            break
        cost = model.cost(bounds, further.d)
        gain = model.cost(bounds, step.d) - cost
        if not gain >= 0:
            break
        if np.array_equal(further.activity, step.activity):
            return further
        # It has run into a bound, and with that bound held the model may be convex.
        exact = newton_step(model, bounds, further, 2, may_shift=False)
        if exact is not None and model.cost(bounds, exact.d) <= cost:
            return replace(exact, qp_changes=step.qp_changes)
        step = further
        if gain < _EFFORT.worthwhile * abs(cost):
            break
    return step


@np.errstate(all="ignore")
def correction(
    model: QuadraticModel, bounds: StepBounds, step: SqpStep, change: Array, *, by_qp: bool = False
) -> SqpStep | None:
    """The second-order correction of a step that brought this `change` in the constraints.

    It solves the subproblem again, with the constraints moved by their error, change − J d.
    If `by_qp`, it is worth a QP where it changes the active set.
    """
    bounds = bounds.shifted(change - model.products(step.d)[1])
    # A step that was carried on along negative curvature must not be undone.
    anchored = model.stationary_at(step) if step.shift else model
    corrected = newton_step(anchored, bounds, step, _EFFORT.attempts_if_near, step.shift)
    if corrected is None and by_qp:
        return qp_step(model, bounds, step, damping=step.shift)
    return corrected
