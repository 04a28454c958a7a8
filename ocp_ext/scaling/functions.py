"""Scale factors for the objective and the constraints, once the variables have theirs.

A function's factor is how much it changes when every variable moves by its own factor. That is
taken from the derivatives, and from a trial step to each side, since derivatives vanish at a
guess such as u = 0 for u². Both estimators of the variables' factors end here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import derivative_norms, least_factors


@dataclass(frozen=True)
class _Settings:
    # The trial step, as a share of each variable's factor.
    trial_step: float = 0.1
    # A side that changes this many times more than the other has met a steep wall, which says
    # little about the size of the function near the optimum.
    wall_ratio: float = 4.0
    # The scaled objective changes by about this much: enough to outweigh IPOPT's first barrier
    # terms, and not so much as to dwarf them.
    objective_size: float = 10.0


_SETTINGS = _Settings()
TRIAL_STEP = _SETTINGS.trial_step
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def function_factors(
    evaluator: Evaluator,
    x: Array,
    variables: Array,
    *,
    known: Array | None = None,
    series: Sequence[Indices] = (),
) -> Array:
    """A factor for the objective, and then for each constraint. It is one where nothing changes.

    Args:
        evaluator: An unscaled evaluator.
        x: The point, in the user's units.
        variables: The variables' factors.
        known: How much each function changes, where the front end knows that. NaN elsewhere.
        series: Constraints that hold over time, each shaped (times, entries). An entry gets one
            factor for all of its times.
    """
    changes, peaks = derivative_norms(evaluator, x, variables)
    changes = np.fmax(changes, _trial_changes(evaluator, x, variables))
    for constraints in series:
        if constraints.size:
            changes[constraints + 1] = np.median(changes[constraints + 1], axis=0)
    if known is not None:
        changes = np.where(np.isnan(known), changes, known)
    changes[0] /= _SETTINGS.objective_size
    factors = np.maximum(changes, least_factors(peaks))
    return np.where(factors > 0, factors, 1.0)


def _trial_changes(evaluator: Evaluator, x: Array, variables: Array) -> Array:
    """Each function's change over a trial step, per whole factor. NaN where none is seen."""
    centre = np.hstack(evaluator.values(x))
    # Steps of unequal length cannot cancel, as equal ones would in (u₁ − u₀)².
    lengths = 0.75 + 0.5 * (np.arange(len(x)) * _GOLDEN_RATIO % 1)
    step = TRIAL_STEP * variables * lengths
    sides = []
    for trial in (x + step, x - step):
        moved = np.hstack(evaluator.values(np.clip(trial, evaluator.lbx, evaluator.ubx)))
        change = np.abs(moved - centre) / TRIAL_STEP
        sides.append(np.where(np.isfinite(change) & (change > 0), change, np.nan))
    lesser = np.fmin(*sides)
    greater = np.fmax(*sides)
    return np.where(greater > _SETTINGS.wall_ratio * lesser, lesser, greater)
