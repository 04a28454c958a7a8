"""Placing the next run: the cheapest set-point that also keeps the slopes measurable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.subproblem import (
    Rows,
    ball,
    minimize,
    penalised,
    squared_distance,
    stack,
)

# The share of the condition limit that the newest n points may use up between them.
_HEADROOM = 0.45
_ACCURACY = 1e-7


@dataclass(frozen=True)
class Placement:
    """The set to which the next point is confined, and two ways to choose from it.

    Attributes:
        last: The set-point last applied, in the user's units, for the move limit.
        recent: The last n points, or fewer at the start. The new point must leave their flat.
        target: Where the step would go without conditioning.
        clearance: By how much it should leave that flat, if there is room.
        least_step: How far it should be from the last point, if there is room.
    """

    region: Region
    last: Array
    recent: Array
    limit: float
    target: Array
    clearance: float
    least_step: float = 0.0

    def nearest(self, limits: Rows | None = None) -> Array:
        """The point nearest to the target that keeps `limits` at most zero, if any does."""
        hard, entries = self._candidates()
        distances = [float(np.linalg.norm(u - self.target)) for u in entries]
        closest = entries[int(np.argmin(distances))]
        if limits is None or not min(distances) or np.all(limits(closest)[0] <= 0):
            return closest
        length = min(distances)
        goals = stack(squared_distance(self.target, length), limits)
        return self._best(goals, hard, entries, self.target, 4 * length, length)

    def cheapest(self, goals: Callable[[float], Rows], centre: Array, radius: float) -> Array:
        """The best point by `goals`, which makes cost and limits for steps of a given length.

        It lies within `radius` of `centre`, unless conditioning needs more room.
        """
        hard, entries = self._candidates()
        if entries[0] is self.target:
            return self.target
        length = max(min(float(np.linalg.norm(u - centre)) for u in entries), self.clearance)
        return self._best(goals(length), hard, entries, centre, max(radius, 1.2 * length), length)

    def admits(self, u: Array) -> bool:
        """Whether `u` is in the set, with room for the next point."""
        return self._meets(self._rows(self.limit, 1.0, look_ahead=True), u)

    def _best(
        self,
        goals: Rows,
        hard: Rows,
        entries: list[Array],
        centre: Array,
        radius: float,
        length: float,
    ) -> Array:
        trusted = stack(hard, ball(centre, radius)) if np.isfinite(radius) else hard
        entries = [u for u in entries if np.linalg.norm(u - centre) <= radius]
        found = [minimize(goals, trusted, u, length, _ACCURACY) for u in entries]
        admitted = [u for u in found if self._meets(trusted, u)] + entries
        return min(admitted, key=lambda u: penalised(goals(u)[0]))

    def _candidates(self) -> tuple[Rows, list[Array]]:
        """The set's rows and some points in it. Wishes are dropped in turn if there is no room."""
        attempts = [(1.0, 1.0, True), (1, 0.1, True), (1, 0.1, False), (1, 1e-3, False)]
        # The set can be empty after set-points that were not asked for. Then the limit gives way.
        attempts += [(looser, 0.1, False) for looser in (2, 10, 1e3, 1e9)]
        for looser, share, look_ahead in attempts:
            hard = self._rows(looser * self.limit, share, look_ahead)
            if self._meets(hard, self.target):
                return hard, [self.target]
            if entries := self._entries(hard, thorough=False) or self._entries(hard, thorough=True):
                return hard, entries
        return hard, [self.recent[-1]]

    def _rows(self, limit: float, share: float, look_ahead: bool) -> Rows:
        recent, middle = self.recent, self.recent.mean(axis=0)
        normals = conditioning.unexplored(recent)
        kept = recent[max(0, len(recent) + 1 - self.region.size) :]
        aim = 1 + (limit - 1) * (1 - 1e-3)
        spread_limit = 1 + (limit - 1) * _HEADROOM
        widest = 0.7 * limit * self.region.reach
        away = (
            (self.clearance, normals, middle),
            (self.least_step, np.eye(middle.size), recent[-1]),
        )

        def rows(u: Array) -> tuple[Array, Array]:
            values, slopes = [], []
            for least, directions, origin in away:
                if least:
                    offset = directions @ (u - origin)
                    distance = max(float(np.sqrt(offset @ offset)), 1e-300)
                    values.append(distance - share * least)
                    slopes.append(offset @ directions / distance)
            if len(recent) > 1:
                ends, gradients = conditioning.extreme_differences(u, recent)
                values.append(ends[1] - ends[0] / aim)
                slopes.append(gradients[1] - gradients[0] / aim)
            if look_ahead and len(kept):
                ends, gradients = conditioning.extreme_spreads(u, kept)
                if len(kept) > 1:
                    values.append(ends[1] - ends[0] / spread_limit)
                    slopes.append(gradients[1] - gradients[0] / spread_limit)
                if np.isfinite(widest):
                    values.append(widest - ends[0])
                    slopes.append(-gradients[0])
            return np.array(values), np.array(slopes).reshape(-1, u.size)

        return stack(self.region.rows(self.last), rows)

    def _meets(self, hard: Rows, u: Array) -> bool:
        size = float(np.linalg.norm(u - self.recent))
        return bool(
            hard(u)[0].min() >= -1e-4 * size * (self.limit - 1) / self.limit**2
        ) and self.region.admits(u, self.last)

    def _entries(self, hard: Rows, thorough: bool) -> list[Array]:
        """The points of the set nearest to the target, on each side of the recent points' flat."""
        middle = self.recent.mean(axis=0)
        normals = conditioning.unexplored(self.recent)
        spread = float(np.linalg.norm(self.recent - middle, 2))
        height = max(self.clearance, self.least_step, 2 * spread / self.limit)
        offset = normals @ (self.target - middle)
        leaning = float(np.linalg.norm(offset))
        if thorough:
            bases = [middle, self.recent[-1], *self.recent[:-1]]
            starts = [b + s * height * d for b in bases[:3] for d in normals for s in (1, -1)]
        else:
            foot = self.target - offset @ normals - middle
            foot *= min(1.0, max(spread, height) / max(float(np.linalg.norm(foot)), 1e-300))
            sides = normals if leaning < 1e-3 * height else [offset @ normals / leaning]
            starts = [middle + foot + s * height * d for d in sides for s in (1, -1)]
        length = max(height, float(np.linalg.norm(self.target - middle)))
        nearness = squared_distance(self.target, length)
        found = (
            minimize(nearness, hard, start, min(length, 3 * height), _ACCURACY) for start in starts
        )
        return [u for u in found if self._meets(hard, u)]
