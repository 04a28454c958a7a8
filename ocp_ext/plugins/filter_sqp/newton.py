"""The Newton step on a guessed active set: one factorisation where the guess is right.

With the held variables on their bounds, the free ones and the held constraints' multipliers solve

    [H + shift I   Jᵀ] [d]   [−∇f  ]
    [J             0 ] [λ] = [bound].

What the step violates is then held, and what pulls the wrong way is released.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.plugins.filter_sqp.model import (
    FREE,
    HELD,
    VIOLATED,
    QuadraticModel,
    SqpStep,
    StepBounds,
)
from ocp_ext.plugins.filter_sqp.systems import convexifying_shift, is_convex, solve_refined

# An extension is at most this many times as long as its step, as the model is less sure far out.
_LONGEST_EXTENSION = 3.0


def newton_step(
    model: QuadraticModel,
    bounds: StepBounds,
    guess: SqpStep,
    attempts: int,
    damping: float = 0.0,
    *,
    may_shift: bool = True,
) -> SqpStep | None:
    """A local minimiser of the subproblem, if the guess or one of a few revisions gives one.

    The Hessian is shifted beyond `damping` only if it is not convex on the active set itself, and
    only if it `may_shift`.
    """
    n = model.structure.n
    is_constraint = model.structure.is_constraint
    lower = bounds.lower
    upper = bounds.upper
    activity = np.where(np.isfinite(bounds.on_side(guess.activity)), guess.activity, FREE)
    if bounds.penalty != "l1":
        activity = np.sign(activity)
    activity[bounds.equal & (activity == FREE)] = HELD
    softness = np.where(is_constraint & (bounds.penalty == "squared"), -1.0, 0.0)
    shift = damping
    changes_before = len(activity)
    for _ in range(attempts):
        held = np.abs(activity) == HELD
        kept = held == is_constraint  # free variables and held constraints
        # Factorise, and solve on this active set.
        if may_shift:
            found = convexifying_shift(model, kept, softness, shift, guess.shift)
            if found is None:
                return None
            shift = found
        elif not is_convex(model, kept, softness + shift * ~is_constraint):
            return None
        targets = np.where(held, bounds.on_side(activity), 0.0)
        start = np.append(targets[:n], np.where(held, guess.multipliers, np.sign(activity))[n:])
        right = np.append(-model.gradient, targets[n:])
        solution, residual = solve_refined(
            model, kept, softness + shift * ~is_constraint, start, right
        )
        d = solution[:n]
        allowed = bounds.tol + 1e-9 * largest(d) + 1e-7 * largest(right[n:])
        if not largest(residual[n:][held[n:]]) <= allowed:
            return None  # the held constraints conflict
        values = np.append(d, right[n:] - residual[n:])
        multipliers = np.append(np.where(held[:n], residual[:n], 0.0), solution[n:])
        # Revise the set. Give up if the revisions grow, as they then seldom converge.
        revised = _revised(activity, values, multipliers, bounds, n)
        changes = int(np.count_nonzero(revised != activity))
        if not changes:
            d = np.clip(d, lower[:n], upper[:n])
            return SqpStep(d, bounds.signed(multipliers, activity), activity, shift)
        if changes > max(changes_before, 2):
            return None
        # With more bounds held than there are variables, only redundant ones could all be met.
        if changes > 2 and not bounds.penalty and np.count_nonzero(revised) > n:
            return None
        activity = revised
        changes_before = changes
    return None


def _revised(
    activity: Indices, values: Array, multipliers: Array, bounds: StepBounds, n: int
) -> Indices:
    """Hold what the step violates, and release what pulls the wrong way."""
    lower = bounds.lower
    upper = bounds.upper
    tol = bounds.tol
    free = activity == FREE
    held = np.abs(activity) == HELD
    revised = activity.copy()
    revised[free & (values > upper + tol)] = HELD
    revised[free & (values < lower - tol)] = -HELD
    revised[held & ~bounds.equal & (multipliers * activity < -tol)] = FREE
    if bounds.penalty == "l1":
        strained = held & (np.abs(multipliers) > 1 + tol) & (revised != FREE)
        strained[:n] = False
        revised[strained] = VIOLATED * np.sign(multipliers[strained])
        revised[(activity == VIOLATED) & (values < upper - tol)] = HELD
        revised[(activity == -VIOLATED) & (values > lower + tol)] = -HELD
    return revised


def extended(model: QuadraticModel, bounds: StepBounds, step: SqpStep) -> SqpStep | None:
    """Go on from a step that a shift cut short, until the true model or a bound says stop."""
    n = model.structure.n
    is_constraint = model.structure.is_constraint
    held = np.abs(step.activity) == HELD
    kept = held == is_constraint
    zero = np.zeros(len(held))
    # A QP may have needed a far larger shift than its active set does.
    shift = convexifying_shift(model, kept, zero, 0.0, step.shift)
    if shift is None:
        return None
    # The direction is the shifted Newton step from the end of this one.
    curved, change = model.products(step.d)
    start = step.multipliers * (held & is_constraint)
    right = np.append(-model.gradient - curved, zero[n:])
    solution, residual = solve_refined(
        model, kept, np.where(is_constraint, 0.0, shift), start, right
    )
    direction = solution[:n]
    size = largest(solution[:n])
    curved_direction, rates = model.products(direction)
    curvature = float(direction @ curved_direction)
    derivative = -curvature - shift * float(direction @ direction)
    if (
        not (derivative < 0 and size > 1e-6 * largest(step.d))
        or largest(rates[held[n:]]) > 1e-8 * size
    ):
        return None  # the direction is only rounding
    # Follow it to the model's minimum, or to the first bound in the way.
    values = np.append(step.d, change)
    rates = np.append(direction, rates)
    moving = np.flatnonzero(~held & (np.abs(rates) > 1e-12 * size))
    room = (bounds.on_side(rates) - values)[moving] / rates[moving]
    length = max(_LONGEST_EXTENSION * largest(step.d) / size, float(shift < step.shift / 4))
    length = min(length, -derivative / curvature) if curvature > 0 else length
    activity = step.activity.copy()
    if room.min(initial=np.inf) < length:
        length = max(room.min(), 0.0)
        first = moving[room.argmin()]
        activity[first] = np.sign(rates[first])
    multipliers = np.where(is_constraint, solution, residual) * held
    multipliers = step.multipliers + min(length, 1.0) * (multipliers - step.multipliers)
    if not np.array_equal(multipliers, bounds.signed(multipliers, activity)):
        multipliers = step.multipliers  # on a degenerate set, the QP's are the better choice
    d = np.clip(step.d + length * direction, bounds.lower[:n], bounds.upper[:n])
    return replace(step, d=d, multipliers=multipliers, activity=activity)
