"""How large each quantity of a program is at a point.

A quantity is a group of variables that share one scale factor, such as a state at all its times.
"""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.evaluator import Evaluator

# The sorted values of one quantity over time seldom skip this factor.
_GAP = 32.0


def largest_by_quantity(values: Array, quantities: Indices) -> Array:
    """The largest of each quantity's values, none of which is negative."""
    found = np.zeros(quantities.max(initial=0) + 1)
    np.maximum.at(found, quantities, values)
    return found


def meaningless(evaluator: Evaluator, scaled: Array, quantities: Indices) -> Mask:
    """The variables whose values say nothing about the size of their quantity.

    An interior-point method drives a variable with one bound and no effect far from that bound.
    Either no function holds such a variable, or it lies far above the rest of its quantity.
    """
    may_run_away = np.isinf(evaluator.lbx) | np.isinf(evaluator.ubx)
    return may_run_away & (~evaluator.nlp.used_variables | _outliers(np.abs(scaled), quantities))


def _outliers(sizes: Array, quantities: Indices) -> Mask:
    """The variables that lie beyond a wide gap, above at least a third of their quantity."""
    if sizes.max(initial=0.0) <= _GAP:
        return np.zeros(len(sizes), dtype=bool)
    order = np.lexsort((sizes, quantities))
    ordered = np.maximum(sizes[order], 1.0)
    owners = quantities[order]
    counts = np.bincount(quantities)
    smaller_ones = np.arange(len(order)) - (np.cumsum(counts) - counts)[owners]
    after_gap = (ordered > _GAP * np.roll(ordered, 1)) & (3 * smaller_ones >= counts[owners])
    least_outlier = np.full(len(counts), np.inf)
    np.minimum.at(least_outlier, owners[after_gap], ordered[after_gap])
    return np.asarray(sizes >= least_outlier[quantities])
