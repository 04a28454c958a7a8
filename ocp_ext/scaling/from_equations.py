"""Automatic scaling of a model whose meaning is unknown, from its guess, bounds and equations.

A model of moderate numbers is scaled as IPOPT itself would scale it. One with very large or small
quantities gets a unit for each, and rows and an objective to match. So does a discretised dynamic
model, which then looks to a solver much as it would had it been written as an `Ocp`.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import (
    LARGEST_DERIVATIVE,
    RESCALE_RATIO,
    Scaling,
    gradient_scaling,
    row_norms,
)

# A vector longer than this is taken to be one quantity over time or space.
SERIES = 12
# Quantities from 1 / _MODERATE to _MODERATE need no units.
_MODERATE = 1e4
# A guess this far below its bounds, or below one, may only be meant to avoid zero.
_TOKEN = 1e-3
_TRIAL_STEP = 0.1
# The values of one quantity over time seldom skip this factor.
_GAP = 32.0
# Entries of the Jacobian, over all the sweeps that pass sizes on.
_MOST_WORK = 2_000_000


def automatic_scaling(
    evaluator: Evaluator, x: Array, families: Indices, given: tuple[Array, Array]
) -> Scaling:
    """`evaluator` is unscaled. `given` are the user's units for variables and rows, or NaN."""
    families, insisted = _alike(families, evaluator), not np.isnan(given[0]).all()
    found, extreme = _family_units(
        evaluator, x, families, insisted or _is_dynamic(evaluator, families)
    )
    if found is not None:
        units = np.where(np.isnan(given[0]), found[families], given[0])
        rows = _row_units(evaluator, x, units)
        if not (extreme or insisted):  # an overrated control must not shrink the objective
            rows[0] = min(rows[0], gradient_scaling(evaluator, x, np.ones(evaluator.n)).objective)
    else:
        units = np.ones(evaluator.n)
        rows, sums = (
            gradient_scaling(evaluator, x, units).functions,
            row_norms(evaluator, x, units)[0],
        )
        # A row that hardly responds would pass any check. A zero slope may only be the guess's.
        if (sums[1:][sums[1:] > 0] < 1 / _MODERATE).any() or sums[0] < 1 / _MODERATE:
            faint = _row_units(evaluator, x, units)
            rows = np.where(faint < 0.01 / _MODERATE, faint, rows)
    return Scaling(units, np.where(np.isnan(given[1]), rows, given[1]))


def revised_scaling(
    evaluator: Evaluator, x: Array, families: Indices, given: tuple[Array, Array]
) -> Scaling | None:
    """Units that fit the scaled result `x`, if those of `evaluator` have proved too lenient."""
    families = _alike(families, evaluator)
    old, raw = evaluator.scaling, x * evaluator.scaling.variables
    unused = np.bincount(evaluator.pattern.columns, minlength=len(x)) == 0
    unused &= np.diff(evaluator.nlp.jacobian_pattern.gradient.indptr) == 0
    counted = np.where(unused | _strays(np.abs(x), families), 0.0, np.abs(x))
    reached = _by_family(counted * old.variables, families)
    sizes = np.where(np.isnan(given[0]), reached[families], old.variables)
    outgrown = (sizes > RESCALE_RATIO**2 * old.variables) & (
        sizes > _MODERATE * np.minimum(old.variables, 1)
    )
    if not outgrown.any() and (old.variables == 1).all():
        return None
    units = np.maximum(sizes, np.minimum(old.variables, 1.0))
    rows = _row_units(evaluator.with_scaling(None), raw, units)
    rows = np.where(
        np.isnan(given[1]), np.maximum(rows, np.minimum(old.functions, 1.0)), old.functions
    )
    if outgrown.any():
        return Scaling(units, rows)
    return (
        Scaling(units, np.minimum(rows, old.functions))
        if (old.functions > RESCALE_RATIO * rows).any()
        else None
    )


def _strays(sizes: Array, families: Indices) -> Mask:
    """Members whose scaled sizes lie beyond a wide gap, above a good part of their family.

    Such is a control with one bound at a time where it has no effect, which a barrier drives off.
    """
    order = np.lexsort((sizes, families))
    ordered, owners, counts = np.maximum(sizes[order], 1.0), families[order], np.bincount(families)
    below = np.arange(len(order)) - (np.cumsum(counts) - counts)[owners]
    after_gap = (ordered > _GAP * np.roll(ordered, 1)) & (3 * below >= counts[owners])
    least = np.full(len(counts), np.inf)
    np.minimum.at(least, owners[after_gap], ordered[after_gap])
    return np.asarray(sizes >= least[families])


def _is_dynamic(evaluator: Evaluator, families: Indices) -> bool:
    """Whether the model is mostly several long series, tied together by equations."""
    counts = np.bincount(families)
    long, equations = counts[counts > SERIES], np.count_nonzero(evaluator.lbg == evaluator.ubg)
    return bool(len(long) > 1 and 2 * long.sum() >= evaluator.n and 4 * equations >= evaluator.n)


def _alike(families: Indices, evaluator: Evaluator) -> Indices:
    """Members whose guesses are far below the rest of their family's are a family of their own."""
    sizes = np.abs(evaluator.instance.guess)
    apart = (sizes > _TOKEN) & (sizes * _MODERATE < _by_family(sizes, families)[families])
    return np.asarray(families + apart * (families.max() + 1))


def _by_family(values: Array, families: Indices) -> Array:
    largest = np.zeros(families.max(initial=0) + 1)
    np.maximum.at(largest, families, values)
    return largest


def _row_units(evaluator: Evaluator, x: Array, units: Array) -> Array:
    """How much each row changes when the variables move by their units; one if it does not."""
    changes, peaks = row_norms(evaluator, x, units)
    centre = np.hstack(evaluator.values(x))
    # Slopes vanish at a guess such as u = 0 for u², so look a step away too. Steps of unequal
    # length also show terms in differences, such as (u₁ − u₀)².
    step = _TRIAL_STEP * units * (1 - 0.5 * (np.arange(len(x)) * 0.618 % 1))
    sides = []
    for trial in (x + step, x - step):
        moved = np.hstack(evaluator.values(np.clip(trial, evaluator.lbx, evaluator.ubx)))
        sides.append(np.abs(moved - centre) / _TRIAL_STEP)
    # The lesser side, since a steep wall on the other says little about the optimum.
    seen = np.fmin(*(np.where(np.isfinite(side) & (side > 0), side, np.nan) for side in sides))
    changes = np.fmax(changes, seen)
    changes[0] /= 10
    rows = np.maximum(changes, peaks * np.sqrt(2) / LARGEST_DERIVATIVE)
    return np.where(rows > 0, rows, 1.0)


def _family_units(
    evaluator: Evaluator, x: Array, families: Indices, wanted: bool
) -> tuple[Array | None, bool]:
    """A quantity with a telling guess takes that; equations then pass sizes on to the others.

    Also whether any is very large or small; if not, units are found only where `wanted`. Equations
    alone do not show that, since in a fine mesh they overrate a control: a guess, a limit that is
    missed, or a bound must agree.
    """
    sizes = _by_family(np.abs(x), families)
    ranges = _by_family(np.maximum(np.abs(evaluator.lbx), np.abs(evaluator.ubx)), families)
    bounded = (evaluator.lbx < evaluator.ubx) | (np.abs(x) >= _TOKEN)
    ranges[_by_family(bounded.astype(float), families) == 0] = np.inf  # a fixed token says nothing
    token = sizes < _TOKEN * np.where(ranges < 1e9, ranges, 1.0)
    g, peaks = evaluator.values(x)[1], row_norms(evaluator, x, np.ones(len(x)))[1][1:]
    misses = np.abs(g - np.clip(g, evaluator.lbg, evaluator.ubg))
    evident = (
        (sizes >= _MODERATE).any()
        or (ranges <= 1 / _MODERATE).any(where=ranges > 0)
        or (misses >= _MODERATE * peaks).any(where=peaks > _TOKEN)
    )
    roomy = (ranges >= _MODERATE) & (ranges < 1e9)
    if not (wanted or evident or roomy.any()):
        return None, False
    units = np.where(token, 0.0, sizes)
    if token.any() and evaluator.m:
        effects, linear = _effects(evaluator, x, families, misses)
        for _ in range(max(_MOST_WORK // (effects.nnz + 1000), 10) if evident else 10):
            found = _implied(effects, misses, linear, units)
            if not found.any():
                break
            units = np.where(found > 0, np.maximum(np.minimum(found, ranges), sizes), units)
    extreme = bool(evident or (units >= np.maximum(_MODERATE, 0.1 * ranges))[roomy].any())
    unknown = np.maximum(sizes, np.where(ranges > 0, np.minimum(ranges, 1), 1))
    return np.where(units > 0, units, unknown) if wanted or extreme else None, extreme


def _effects(
    evaluator: Evaluator, x: Array, families: Indices, misses: Array
) -> tuple[sparse.coo_array, Mask]:
    """The slopes, by family, of equations and of rows that are missed; which rows are linear."""
    nlp = evaluator.nlp
    binding = (evaluator.lbg == evaluator.ubg) | (misses > 0)
    jacobian = sparse.diags_array(binding.astype(float)) @ _telling_jacobian(evaluator, x, families)
    members = sparse.csr_array((np.ones(nlp.n), (np.arange(nlp.n), families)))
    # In a difference quotient the slopes cancel, and a quantity moves by its unit over all steps.
    spread = abs(jacobian) @ members * (0.5 / np.maximum(np.bincount(families), 1))
    effects = sparse.csr_array(abs(jacobian @ members).maximum(spread))
    effects.eliminate_zeros()
    linear = np.ones(nlp.m, dtype=bool)
    for element in nlp.elements:
        linear &= np.diff(element.weights.indptr)[1:] == 0
    return effects.tocoo(), linear


def _telling_jacobian(evaluator: Evaluator, x: Array, families: Indices) -> sparse.csc_array:
    """A factor of many rows, such as a free final time, hides their slopes if guessed at zero."""
    jacobian = evaluator.jacobian(x)
    hiding = (x == 0) & (np.bincount(families)[families] == 1) & (np.diff(jacobian.indptr) > SERIES)
    if not hiding.any():
        return jacobian
    moved = evaluator.jacobian(np.clip(x + hiding, evaluator.lbx, evaluator.ubx))
    return moved if np.isfinite(moved.data).all() else jacobian


def _implied(effects: sparse.coo_array, misses: Array, linear: Mask, units: Array) -> Array:
    """For families without a unit, the median size at which they balance their rows."""
    rows, columns, slopes = effects.row, effects.col, effects.data
    balance = misses.copy()
    np.maximum.at(balance, rows, slopes * units[columns])
    unknown = units[columns] == 0
    alone = np.bincount(rows[unknown], minlength=len(misses))[rows] == 1
    usable = unknown & (balance[rows] > 0)
    usable &= alone if (usable & alone).any() else True
    sizes = balance[rows[usable]] / slopes[usable]
    # Other slopes may vanish at the guess, so only a linear row can show that something is small.
    sizes = np.where((alone & linear[rows])[usable], sizes, np.maximum(sizes, 1.0))
    order = np.lexsort((sizes, columns[usable]))
    owners, starts, counts = np.unique(
        columns[usable][order], return_index=True, return_counts=True
    )
    found = np.zeros(len(units))
    found[owners] = sizes[order][starts + (counts - 1) // 2]
    return found
