"""Lengthens Newton steps that only creep, as they do towards a singular solution or from afar.

Steps that keep their direction and shrink by a steady ratio r form a geometric series. Its sum is
the present step divided by 1 − r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.filter_sqp.model import FREE, QuadraticModel, SqpStep, StepBounds


@dataclass(frozen=True)
class _Series:
    """When steps count as a geometric series, and how much of its sum is taken."""

    least_cosine: float = 0.99  # between one step and the next
    least_ratio: float = 0.4  # a faster series needs no help
    most_ratio_change: float = 0.15  # relative, from one step to the next
    most_stretch: float = 3.0  # the sum of Newton's steps to a quartic minimum
    least_stretch: float = 1.2  # less is not worth an evaluation
    share_of_sum: float = 0.95  # at a singular point itself there is no Newton step


_SERIES = _Series()


class StepExtrapolation:
    """Remembers the last step and its ratio to the one before."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the series."""
        self._last: SqpStep | None = None
        self._ratio = 0.0
        self._stretched = False

    def stretched(self, model: QuadraticModel, bounds: StepBounds, step: SqpStep) -> Array | None:
        """Take in an iterate's step, and give a longer one if the trend calls for it."""
        last = self._last
        last_ratio = self._ratio
        # The series goes on only with plain Newton steps, on one active set and in one direction.
        self._last = step
        self._ratio = 0.0
        if (
            last is None
            or step.shift
            or not np.array_equal(step.activity != FREE, last.activity != FREE)
        ):
            self._stretched = False
            return None
        size = float(np.linalg.norm(step.d))
        last_size = float(np.linalg.norm(last.d))
        if not step.d @ last.d > _SERIES.least_cosine * size * last_size:
            self._stretched = False
            return None
        # A stretched step has skipped some terms, so the step after it tells no new ratio.
        keeps_ratio = self._stretched and size < 2 * last_ratio * last_size
        ratio = self._ratio = last_ratio if keeps_ratio else size / last_size
        self._stretched = False
        if (
            ratio < _SERIES.least_ratio
            or abs(ratio - last_ratio) > _SERIES.most_ratio_change * ratio
        ):
            return None
        # It must stay within the bounds that the step itself does not reach.
        values = np.append(step.d, model.products(step.d)[1])
        moving = (step.activity == FREE) & (values != 0)
        room = (bounds.on_side(values)[moving] / values[moving]).min(initial=np.inf)
        factor = min(_SERIES.share_of_sum / max(1 - ratio, 1 / _SERIES.most_stretch), room)
        self._stretched = factor > _SERIES.least_stretch
        return factor * step.d if self._stretched else None
