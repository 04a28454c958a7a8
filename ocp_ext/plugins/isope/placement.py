"""Places the next run in the conditioning set, so that the plant's gradient stays measurable.

With σ the singular values of the differences between a point and the last n, the set is
σ_max ≤ a · σ_min (equation 11). It has one part on each side of the flat through those n points,
so each side is searched.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.subproblem import (
    VectorFunction,
    ball,
    minimize,
    penalised,
    squared_distance,
    stack,
)

# The share of the condition limit that the newest n points may use up between them.
_HEADROOM = 0.45
# The newest n points may spread over this share of what one move could still condition.
_WIDEST_SPREAD = 0.7
# The condition limit is aimed at from this share inside, and may be missed by the smaller share.
_AIM_INSIDE = 1e-3
_ALLOWED_MISS = 1e-4
# SLSQP's tolerance. The place of a run needs no more.
_ACCURACY = 1e-7


class _Demands(NamedTuple):
    """How much is asked of the next point."""

    limit_factor: float  # multiplies the condition limit
    clearance_share: float  # of the clearance and the least step
    look_ahead: bool  # whether the set of the point after it must not be empty


_ALL_DEMANDS = _Demands(1.0, 1.0, True)
# Demands are dropped in this order while there is no room. The set can be empty after set-points
# that were not asked for, and only then does the condition limit give way.
_RELAXATIONS = (
    _ALL_DEMANDS,
    _Demands(1.0, 0.1, True),
    _Demands(1.0, 0.1, False),
    _Demands(1.0, 1e-3, False),
    *(_Demands(factor, 0.1, False) for factor in (2, 10, 1e3, 1e9)),
)


@dataclass(frozen=True)
class Placement:
    """The set to which the next point is confined, and two ways to choose from it.

    Attributes:
        region: The set-points that may be applied.
        last: The set-point last applied, in the user's units, for the move limit.
        recent: The last n points, or fewer at the start. The new point must leave their flat.
        condition_limit: The paper's a.
        target: Where the step would go without conditioning.
        clearance: By how much it should leave that flat, if there is room.
        least_step: How far it should be from the last point, if there is room.
    """

    region: Region
    last: Array
    recent: Array
    condition_limit: float
    target: Array
    clearance: float
    least_step: float = 0.0

    def nearest(self, inequalities: VectorFunction | None = None) -> Array:
        """Return the point nearest to the target that meets `inequalities`, if any does."""
        hard, candidates = self._candidates()
        distances = [float(np.linalg.norm(u - self.target)) for u in candidates]
        closest = candidates[int(np.argmin(distances))]
        length = min(distances)
        if inequalities is None or not length or np.all(inequalities(closest)[0] <= 0):
            return closest
        subproblem = stack(squared_distance(self.target, length), inequalities)
        return self._best(subproblem, hard, candidates, self.target, 4 * length, length)

    def cheapest(
        self, subproblem: Callable[[float], VectorFunction], centre: Array, radius: float
    ) -> Array:
        """Return the best point of the set.

        Args:
            subproblem: Gives the objective and the soft constraints, for steps of a given length.
            centre: The trust region's.
            radius: The trust region's. It is exceeded if conditioning needs more room.
        """
        hard, candidates = self._candidates()
        if candidates[0] is self.target:
            return self.target
        length = max(min(float(np.linalg.norm(u - centre)) for u in candidates), self.clearance)
        radius = max(radius, 1.2 * length)
        return self._best(subproblem(length), hard, candidates, centre, radius, length)

    def admits(self, u: Array) -> bool:
        """Whether `u` is in the set, with room for the next point."""
        return self._meets(self._constraints(_ALL_DEMANDS), u)

    def _best(
        self,
        subproblem: VectorFunction,
        hard: VectorFunction,
        candidates: list[Array],
        centre: Array,
        radius: float,
        length: float,
    ) -> Array:
        """Minimise from each candidate within the radius, and return the best point."""
        trusted = stack(hard, ball(centre, radius)) if np.isfinite(radius) else hard
        starts = [u for u in candidates if np.linalg.norm(u - centre) <= radius]
        found = [minimize(subproblem, trusted, u, length, _ACCURACY) for u in starts]
        admitted = [u for u in found if self._meets(trusted, u)] + starts
        return min(admitted, key=lambda u: penalised(subproblem(u)[0]))

    def _candidates(self) -> tuple[VectorFunction, list[Array]]:
        """Return the constraints of the most demanding set that has points, and some of those."""
        for demands in _RELAXATIONS:
            hard = self._constraints(demands)
            if self._meets(hard, self.target):
                return hard, [self.target]
            found = self._projections(hard, thorough=False)
            found = found or self._projections(hard, thorough=True)
            if found:
                return hard, found
        return hard, [self.recent[-1]]

    def _constraints(self, demands: _Demands) -> VectorFunction:
        """Return the set's constraints, as lengths that must not be negative."""
        recent = self.recent
        middle = recent.mean(axis=0)
        limit = demands.limit_factor * self.condition_limit
        aimed_limit = 1 + (limit - 1) * (1 - _AIM_INSIDE)
        spread_limit = 1 + (limit - 1) * _HEADROOM
        widest = _WIDEST_SPREAD * limit * self.region.reach
        # The points that will still be among the last n after the new one.
        kept = recent[max(0, len(recent) + 1 - self.region.size) :]
        least_distances = (
            (self.clearance, conditioning.unexplored(recent), middle),
            (self.least_step, np.eye(middle.size), recent[-1]),
        )

        def constraints(u: Array) -> tuple[Array, Array]:
            values = []
            jacobian = []
            # Keep away from the flat, and from the last point.
            for least, directions, origin in least_distances:
                if least:
                    offset = directions @ (u - origin)
                    distance = max(float(np.sqrt(offset @ offset)), 1e-300)
                    values.append(distance - demands.clearance_share * least)
                    jacobian.append(offset @ directions / distance)
            # Keep the condition limit.
            if len(recent) > 1:
                (most, least), gradients = conditioning.extreme_differences(u, recent)
                values.append(least - most / aimed_limit)
                jacobian.append(gradients[1] - gradients[0] / aimed_limit)
            # Leave room for the point after this one.
            if demands.look_ahead and len(kept):
                (most, least), gradients = conditioning.extreme_spreads(u, kept)
                if len(kept) > 1:
                    values.append(least - most / spread_limit)
                    jacobian.append(gradients[1] - gradients[0] / spread_limit)
                if np.isfinite(widest):
                    values.append(widest - most)
                    jacobian.append(-gradients[0])
            return np.array(values), np.array(jacobian).reshape(-1, u.size)

        return stack(self.region.slacks(self.last), constraints)

    def _meets(self, hard: VectorFunction, u: Array) -> bool:
        size = float(np.linalg.norm(u - self.recent))
        limit = self.condition_limit
        allowed = _ALLOWED_MISS * size * (limit - 1) / limit**2
        return bool(hard(u)[0].min() >= -allowed) and self.region.admits(u, self.last)

    def _projections(self, hard: VectorFunction, thorough: bool) -> list[Array]:
        """Return the points of the set nearest to the target, on each side of the flat.

        The searches start above and below the target's foot on the flat. If `thorough`, they start
        above and below the recent points instead.
        """
        middle = self.recent.mean(axis=0)
        normals = conditioning.unexplored(self.recent)
        spread = float(np.linalg.norm(self.recent - middle, 2))
        height = max(self.clearance, self.least_step, 2 * spread / self.condition_limit)
        if thorough:
            bases = [middle, self.recent[-1], *self.recent[:-1]][:3]
            directions = list(normals)
        else:
            offset = normals @ (self.target - middle)
            target_height = float(np.linalg.norm(offset))
            foot = self.target - offset @ normals - middle
            foot *= min(1.0, max(spread, height) / max(float(np.linalg.norm(foot)), 1e-300))
            bases = [middle + foot]
            on_flat = target_height < 1e-3 * height
            directions = list(normals) if on_flat else [offset @ normals / target_height]
        starts = [
            base + sign * height * direction
            for base in bases
            for direction in directions
            for sign in (1, -1)
        ]
        length = max(height, float(np.linalg.norm(self.target - middle)))
        nearness = squared_distance(self.target, length)
        step = min(length, 3 * height)
        found = (minimize(nearness, hard, start, step, _ACCURACY) for start in starts)
        return [u for u in found if self._meets(hard, u)]
