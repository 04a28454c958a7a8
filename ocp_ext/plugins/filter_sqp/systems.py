"""KKT systems on an active set. `kept` marks the free variables and the held rows."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask, largest
from ocp_ext.plugins.filter_sqp.model import FREE, Quadratic

_SHIFT_GROWTH = 4.0
_MOST_SHIFT_CUTS = 5
_SHIFT_MARGIN = 1.25  # keeps the shifted matrix away from singularity
_MOST_REFINEMENTS = 12
_LIGHT = 1e-10  # a regularisation that is enough to solve with, if not to find the inertia


def is_convex(model: Quadratic, kept: Mask, added: Array, most: float = 1.0) -> bool:
    """Factorise the kept part of the KKT matrix, with `added` on its diagonal.

    Returns whether the model is convex along the kept rows. `most` limits the regularisation.
    """
    model.checkpoint()
    layout = model.layout
    regularisation = np.minimum(layout.regularisation, most) * model.pivot_sizes(kept)
    diagonal = model.diagonal + added + regularisation
    entries = np.append(model.kept_entries(kept), np.where(kept, diagonal, 1.0))
    negative = layout.factors.factorise(entries)
    return negative is not None and negative <= int(np.count_nonzero(kept[layout.n :]))


def convexifying_shift(
    model: Quadratic, kept: Mask, added: Array, least: float, hint: float
) -> float | None:
    """A multiple of the identity, from `least` up, that makes `is_convex` true. Leaves its factors.

    `hint` is a shift that was needed before, or zero.
    """
    identity = ~model.layout.is_row

    def suffices(shift: float) -> bool:
        return is_convex(model, kept, added + shift * identity)

    if suffices(least):
        return least
    ceiling = 1e3 * model.layout.n * max(model.largest_curvature, model.typical_curvature)
    first = min(hint / _SHIFT_GROWTH or 1e-3 * model.typical_curvature, model.largest_curvature)
    shift = first = max(first, _SHIFT_GROWTH * least, 1e-12 * model.typical_curvature)
    while not suffices(shift):
        if not shift < ceiling:
            return None
        shift *= _SHIFT_GROWTH
    for _ in range(_MOST_SHIFT_CUTS if shift == first else 0):
        if shift / _SHIFT_GROWTH <= 2 * least or not suffices(shift / _SHIFT_GROWTH):
            break
        shift /= _SHIFT_GROWTH
    if shift / 2 > least and suffices(shift / 2):  # a tight shift saves iterations
        shift /= 2
    return _SHIFT_MARGIN * shift if suffices(_SHIFT_MARGIN * shift) else None


def solve_refined(
    model: Quadratic, kept: Mask, added: Array, start: Array, right: Array
) -> tuple[Array, Array]:
    """Solve with the last factors, taking out their regularisation. Returns the residual too.

    Unknowns that are not kept stay as they are in `start`.
    """
    layout, weights = model.layout, kept / np.sqrt(np.abs(model.pivot_sizes(kept)))

    def state(solution: Array) -> tuple[Array, Array, float]:
        residual = right - model.matrix @ solution - added * solution
        return solution, residual, largest(residual * weights)

    def improved(current: tuple[Array, Array, float]) -> tuple[Array, Array, float]:
        return state(current[0] + layout.factors.solve(current[1] * kept))

    def refined(current: tuple[Array, Array, float]) -> tuple[Array, Array, float]:
        for _ in range(_MOST_REFINEMENTS):
            if current[2] <= 1e-12 * first[2]:
                break
            better = improved(current)
            if not better[2] <= current[2] / 2:
                return better if better[2] < current[2] else current
            current = better
        return current

    first = state(start)
    best = refined(improved(first))
    # Curvature that is smaller than the regularisation is left over, in the variables' residuals.
    left_over = largest((best[1] * weights)[: layout.n]) > max(1e-4 * first[2], best[2] / 2)
    if left_over and layout.regularisation[0] > _LIGHT and is_convex(model, kept, added, _LIGHT):
        best = min(best, refined(improved(best)), key=lambda found: found[2])
    return best[0], best[1]


def fitted_multipliers(model: Quadratic, states: Indices, ridge: float) -> Array:
    """The multipliers of an active set that best balance the gradient.

    A `ridge` above zero keeps them small where the rows are nearly dependent.
    """
    layout, held = model.layout, states != FREE
    flat = Quadratic(layout, model.gradient, model.slopes, 1.0)
    kept, start = held == layout.is_row, np.zeros(len(states))
    added = ridge * flat.pivot_sizes(kept) * layout.is_row
    if not is_convex(flat, kept, added):
        return start
    right = np.append(-model.gradient, np.zeros(layout.m))
    solution, residual = solve_refined(flat, kept, added, start, right)
    return np.where(held, np.where(layout.is_row, solution, residual), 0.0)
