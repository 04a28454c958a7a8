"""Lengthens Newton steps that only creep, as they do towards a singular solution or from afar."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.filter_sqp.model import FREE, Limits, Quadratic, Step

_PARALLEL = 0.99  # a cosine
_SLOWEST_WORTH_LEAVING = 0.4  # a ratio of one step to the one before
_STEADY = 0.15  # the relative change in that ratio
_MOST_STRETCH = 3.0
_SHORT = 0.95  # of the series' sum, since at a singular point itself there is no Newton step


class Trend:
    """Steps that keep their direction and ratio form a geometric series, which can be summed."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._last: Step | None = None
        self._ratio, self._stretched = 0.0, False

    def stretched(self, model: Quadratic, limits: Limits, step: Step) -> Array | None:
        """Take in an iterate's step, and give a longer one if the trend calls for it."""
        last, before = self._last, self._ratio
        self._last, self._ratio = step, 0.0
        if (
            last is None
            or step.shift
            or not np.array_equal(step.states != FREE, last.states != FREE)
        ):
            self._stretched = False
            return None
        size, last_size = float(np.linalg.norm(step.d)), float(np.linalg.norm(last.d))
        if not step.d @ last.d > _PARALLEL * size * last_size:
            self._stretched = False
            return None
        ratio = self._ratio = (
            before if self._stretched and size < 2 * before * last_size else size / last_size
        )
        self._stretched = False
        if ratio < _SLOWEST_WORTH_LEAVING or abs(ratio - before) > _STEADY * ratio:
            return None
        # It must stay within the limits that the step itself does not reach.
        values = np.append(step.d, model.products(step.d)[1])
        moving = (step.states == FREE) & (values != 0)
        room = (limits.on_side(values)[moving] / values[moving]).min(initial=np.inf)
        factor = min(_SHORT / max(1 - ratio, 1 / _MOST_STRETCH), room)
        self._stretched = factor > 1.2
        return factor * step.d if self._stretched else None
