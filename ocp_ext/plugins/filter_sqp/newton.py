"""The Newton step on a guessed active set: one factorisation where the guess is right."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.plugins.filter_sqp.model import BROKEN, FREE, HELD, Limits, Quadratic, Step
from ocp_ext.plugins.filter_sqp.systems import convexifying_shift, solve_refined

# An extension is at most this many times as long as its step.
_LONGEST_EXTENSION = 3.0


def newton_step(
    model: Quadratic, limits: Limits, guess: Step, attempts: int, damping: float = 0.0
) -> Step | None:
    """A local minimiser of the subproblem, if the guess or one of a few revisions gives one.

    The Hessian is shifted beyond `damping` only if it is not convex on the active set itself.
    """
    n, is_row, lower, upper = model.layout.n, model.layout.is_row, limits.lower, limits.upper
    states = np.where(np.isfinite(limits.on_side(guess.states)), guess.states, FREE)
    if limits.penalty != "l1":
        states = np.sign(states)
    states[limits.equal & (states == FREE)] = HELD
    softness = np.where(is_row & (limits.penalty == "squared"), -1.0, 0.0)
    shift, changes_before = damping, len(states)
    for _ in range(attempts):
        held = np.abs(states) == HELD
        kept = held == is_row  # the unknowns: free variables, and the multipliers of held rows
        found = convexifying_shift(model, kept, softness, shift, guess.shift)
        if found is None:
            return None
        shift, targets = found, np.where(held, limits.on_side(states), 0.0)
        start = np.append(targets[:n], np.where(held, guess.multipliers, np.sign(states))[n:])
        right = np.append(-model.gradient, targets[n:])
        solution, residual = solve_refined(model, kept, softness + shift * ~is_row, start, right)
        d = solution[:n]
        allowed = limits.tol + 1e-9 * largest(d) + 1e-7 * largest(right[n:])
        if not largest(residual[n:][held[n:]]) <= allowed:
            return None  # the held rows conflict
        values = np.append(d, right[n:] - residual[n:])
        multipliers = np.append(np.where(held[:n], residual[:n], 0.0), solution[n:])
        revised = _revised(states, values, multipliers, limits, n)
        changes = int(np.count_nonzero(revised != states))
        if not changes:
            d = np.clip(d, lower[:n], upper[:n])
            return Step(d, limits.signed(multipliers, states), states, shift)
        if changes > max(changes_before, 2):
            return None
        # With more limits held than there are variables, only redundant ones could all be met.
        if changes > 2 and not limits.penalty and np.count_nonzero(revised) > n:
            return None
        states, changes_before = revised, changes
    return None


def _revised(states: Indices, values: Array, multipliers: Array, limits: Limits, n: int) -> Indices:
    """Hold what the step breaks, and release what pulls the wrong way."""
    lower, upper, tol = limits.lower, limits.upper, limits.tol
    free, held = states == FREE, np.abs(states) == HELD
    revised = states.copy()
    revised[free & (values > upper + tol)] = HELD
    revised[free & (values < lower - tol)] = -HELD
    revised[held & ~limits.equal & (multipliers * states < -tol)] = FREE
    if limits.penalty == "l1":
        strained = held & (np.abs(multipliers) > 1 + tol) & (revised != FREE)
        strained[:n] = False
        revised[strained] = BROKEN * np.sign(multipliers[strained])
        revised[(states == BROKEN) & (values < upper - tol)] = HELD
        revised[(states == -BROKEN) & (values > lower + tol)] = -HELD
    return revised


def extended(model: Quadratic, limits: Limits, step: Step) -> Step | None:
    """Go on from a step that a shift cut short, until the true model or a limit says stop."""
    n, is_row, held = model.layout.n, model.layout.is_row, np.abs(step.states) == HELD
    kept, zero = held == is_row, np.zeros(len(held))
    # A QP may have needed a far larger shift than its active set does.
    shift = convexifying_shift(model, kept, zero, 0.0, step.shift)
    if shift is None:
        return None
    curved, change = model.products(step.d)
    start, right = step.multipliers * (held & is_row), np.append(-model.gradient - curved, zero[n:])
    solution, residual = solve_refined(model, kept, np.where(is_row, 0.0, shift), start, right)
    direction, size = solution[:n], largest(solution[:n])
    bent, rates = model.products(direction)
    curvature = float(direction @ bent)
    slope = -curvature - shift * float(direction @ direction)
    if not (slope < 0 and size > 1e-6 * largest(step.d)) or largest(rates[held[n:]]) > 1e-8 * size:
        return None  # the direction is only rounding
    values, rates = np.append(step.d, change), np.append(direction, rates)
    moving = np.flatnonzero(~held & (np.abs(rates) > 1e-12 * size))
    room = (limits.on_side(rates) - values)[moving] / rates[moving]
    length = max(_LONGEST_EXTENSION * largest(step.d) / size, float(shift < step.shift / 4))
    length = min(length, -slope / curvature) if curvature > 0 else length
    states = step.states.copy()
    if room.min(initial=np.inf) < length:
        length, first = max(room.min(), 0.0), moving[room.argmin()]
        states[first] = np.sign(rates[first])
    multipliers = np.where(is_row, solution, residual) * held
    multipliers = step.multipliers + min(length, 1.0) * (multipliers - step.multipliers)
    if not np.array_equal(multipliers, limits.signed(multipliers, states)):
        multipliers = step.multipliers  # on a degenerate set, the QP's are the better choice
    d = np.clip(step.d + length * direction, limits.lower[:n], limits.upper[:n])
    return Step(d, multipliers, states, step.shift)
