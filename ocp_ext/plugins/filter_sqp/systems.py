"""KKT systems on an active set. `kept` marks the free variables and the held constraints.

The model is convex along the held constraints just when the KKT matrix has no more negative
eigenvalues than there are such constraints. Its LDLᵀ factors show that number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask, largest
from ocp_ext.plugins.filter_sqp.model import FREE, QuadraticModel


@dataclass(frozen=True)
class _ShiftSearch:
    """The search for a shift that makes the model convex. Each trial costs a factorisation."""

    # The first trial is this many times below the hint, so that shifts can fade.
    fading: float = 4.0
    # The factor from one trial to the next.
    growth: float = 4.0
    # Trials below a first shift that sufficed, in a tight search.
    most_cuts: int = 5
    # The result is this many times a shift that suffices, to keep the matrix away from singularity.
    margin: float = 1.25


# A tight shift saves iterations. That pays on a small problem, and where there is no hint.
_TIGHT = _ShiftSearch()
# On a large one, the trials would cost more than they save. Its many modes of nearly the same
# curvature also make the step ragged if the matrix is close to singular.
_QUICK = _ShiftSearch(growth=3.0, most_cuts=0, margin=1.5)
# Steps of iterative refinement. Each must halve the residual, so few are ever taken.
_MOST_REFINEMENTS = 12
# A regularisation that is enough to solve with, if not to find the inertia.
_LIGHT_REGULARISATION = 1e-10


class _Solved(NamedTuple):
    """An approximate solution of a KKT system."""

    solution: Array
    residual: Array
    error: float  # the residual's largest entry, in the balanced matrix


def is_convex(model: QuadraticModel, kept: Mask, added: Array, most: float = 1.0) -> bool:
    """Factorise the kept part of the KKT matrix, with `added` on its diagonal.

    Returns whether the model is convex along the kept constraints. `most` caps the regularisation.
    """
    model.checkpoint()
    structure = model.structure
    regularisation = np.minimum(structure.regularisation, most) * model.pivot_sizes(kept)
    diagonal = model.diagonal + added + regularisation
    entries = np.append(model.kept_entries(kept), np.where(kept, diagonal, 1.0))
    negative = structure.factors.factorise(entries)
    return negative is not None and negative <= int(np.count_nonzero(kept[structure.n :]))


def convexifying_shift(
    model: QuadraticModel, kept: Mask, added: Array, least: float, hint: float
) -> float | None:
    """A multiple of the identity, from `least` up, that makes `is_convex` true. Leaves its factors.

    `hint` is a shift that was needed before, or zero.
    """
    identity = ~model.structure.is_constraint

    def suffices(shift: float) -> bool:
        return is_convex(model, kept, added + shift * identity)

    if suffices(least):
        return least
    hint = hint or model.last_shift
    search = _QUICK if hint > least and model.structure.is_sparse else _TIGHT
    # Begin below the hint, and go up until a shift suffices.
    ceiling = 1e3 * model.structure.n * max(model.largest_curvature, model.typical_curvature)
    first = min(hint / search.fading or 1e-3 * model.typical_curvature, model.largest_curvature)
    shift = first = max(first, (search.growth - 1) * least, 1e-12 * model.typical_curvature)
    while not suffices(shift):
        if not shift < ceiling:
            return None
        shift *= search.growth
    # If the very first did, a smaller one may too.
    for _ in range(search.most_cuts if shift == first else 0):
        if shift / search.growth <= 2 * least or not suffices(shift / search.growth):
            break
        shift /= search.growth
    if search.most_cuts and shift / 2 > least and suffices(shift / 2):
        shift /= 2
    model.last_shift = search.margin * shift
    return model.last_shift if suffices(model.last_shift) else None


def solve_refined(
    model: QuadraticModel, kept: Mask, added: Array, start: Array, right: Array
) -> tuple[Array, Array]:
    """Solve with the last factors, taking out their regularisation. Returns the residual too.

    Unknowns that are not kept stay as they are in `start`.
    """
    structure = model.structure
    weights = kept / np.sqrt(np.abs(model.pivot_sizes(kept)))

    def measured(solution: Array) -> _Solved:
        residual = right - model.matrix @ solution - added * solution
        return _Solved(solution, residual, largest(residual * weights))

    def improved(current: _Solved) -> _Solved:
        return measured(current.solution + structure.factors.solve(current.residual * kept))

    def refined(current: _Solved) -> _Solved:
        for _ in range(_MOST_REFINEMENTS):
            if current.error <= 1e-12 * first.error:
                break
            better = improved(current)
            if not better.error <= current.error / 2:
                return better if better.error < current.error else current
            current = better
        return current

    first = measured(start)
    best = refined(improved(first))
    # Curvature that is smaller than the regularisation is left over, in the variables' residuals.
    left_over = largest((best.residual * weights)[: structure.n]) > max(
        1e-4 * first.error, best.error / 2
    )
    if (
        left_over
        and structure.regularisation[0] > _LIGHT_REGULARISATION
        and is_convex(model, kept, added, _LIGHT_REGULARISATION)
    ):
        best = min(best, refined(improved(best)), key=lambda found: found.error)
    return best.solution, best.residual


def fitted_multipliers(model: QuadraticModel, activity: Indices, ridge: float) -> Array:
    """The multipliers of an active set that best balance the gradient.

    A `ridge` above zero keeps them small where the constraints are nearly dependent.
    """
    structure = model.structure
    held = activity != FREE
    flat = QuadraticModel(structure, model.gradient, model.jacobian, 1.0)
    kept = held == structure.is_constraint
    start = np.zeros(len(activity))
    added = ridge * flat.pivot_sizes(kept) * structure.is_constraint
    if not is_convex(flat, kept, added):
        return start
    right = np.append(-model.gradient, np.zeros(structure.m))
    solution, residual = solve_refined(flat, kept, added, start, right)
    return np.where(held, np.where(structure.is_constraint, solution, residual), 0.0)
