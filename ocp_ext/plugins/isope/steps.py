"""Where each variant of ISOPE puts the next run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.assessment import runs_to_settle
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.outlook import Outlook
from ocp_ext.plugins.isope.placement import Placement
from ocp_ext.plugins.isope.subproblem import Rows, minimize

# A fit that sees noise for one run only is not worth a repeat.
_QUIET_BEFORE_REPEAT = 2
# A step of this share of the range is long enough to put the fitted curvature to the test.
_WIDE_ENOUGH = 0.03


@dataclass(frozen=True)
class Step:
    """The choice of one set-point. `tol` is a length in the region's coordinates."""

    evidence: Evidence
    method: Method
    outlook: Outlook
    tol: float
    # For how many runs noise has hidden all gain.
    quiet: int
    # Projects onto the directions that the active limits leave free.
    free: Array

    def run_to_repeat(self) -> int | None:
        """The run to make again, if noise is about to end the search and may be only a misfit."""
        evidence, n = self.evidence, self.evidence.region.size
        if evidence.noise_is_checked or self.quiet < _QUIET_BEFORE_REPEAT:
            return None
        allowed = evidence.eligible & evidence.region.within_move(evidence.setpoints)
        if self.method.variant != "classic":
            recent = evidence.points[evidence.path[-n:]]
            placement = self._placement(recent, recent[-1], self.tol / 100)
            distances = np.linalg.norm(evidence.points - self.outlook.model.centre, axis=1)
            near = allowed & (distances <= self.outlook.radius)
            for run in np.flatnonzero(near)[np.argsort(distances[near], kind="stable")].tolist():
                if placement.admits(evidence.points[run]):
                    return int(run)
            if self.quiet < runs_to_settle(n):
                return None
        # Staying put needs no conditioning, as the slopes are measured as before.
        return len(evidence) - 1 if allowed[-1] else None

    def point(self) -> Array:
        """The coordinates of the next run."""
        evidence, region = self.evidence, self.evidence.region
        n, path = region.size, evidence.points[evidence.path]
        recent = path[-n:]
        if self.method.variant == "classic":
            if probes := len(path) % (n + 1):
                return self._probe(path[-probes:])
            # Slopes come from the probes, so this step need only differ from the last one.
            recent = recent[-1:]
        if self.method.rho is None:
            return self._self_tuned(recent)
        return self._as_published(recent, self.method.rho)

    @property
    def _starting(self) -> bool:
        return len(self.evidence) <= self.evidence.region.size

    @property
    def _first_step(self) -> float:
        region = self.evidence.region
        return min(self.method.first_step * region.span, 0.9 * region.reach)

    def _clearance(self, recent: Array, wanted: float = 0.0) -> float:
        """How far to leave the flat of `recent`: far enough to see through the noise."""
        if self.method.variant == "classic":
            return self.tol / 100
        direction = conditioning.unexplored(recent)[0]
        visible = self.outlook.visible_step(direction)
        if self.method.rho is None:
            visible = self._paced(visible, direction)
        wanted = min(max(wanted, visible), self._farthest(recent))
        return min(max(wanted, self.tol / 100), 0.7 * self.evidence.region.reach)

    def _farthest(self, recent: Array) -> float:
        """No point in the conditioning set is much farther from the flat of `recent`."""
        if len(recent) == 1:
            return np.inf
        thinnest = conditioning.extreme_spreads(recent[-1], recent[:-1])[0][1]
        return float(0.8 * self.method.condition_limit * thinnest / len(recent) ** 0.5)

    def _paced(self, visible: float, direction: Array) -> float:
        """The step while noise hides all gain: first wide, then closing in."""
        region = self.evidence.region
        if self.quiet >= runs_to_settle(region.size):
            return visible / 2  # enough to keep the slopes known
        if (closing := self.quiet - 6 - region.size) > 0:
            return visible * 0.4**closing  # the fit remembers the long steps; short ones cost less
        if self.quiet and direction @ self.free @ direction > 0.25:
            # The fit may overrate the curvature, which only a longer step can show.
            return max(visible, min(4 * visible, _WIDE_ENOUGH * region.span))
        return visible

    def _placement(self, recent: Array, target: Array, clearance: float) -> Placement:
        last, limit = self.evidence.setpoints[-1], self.method.condition_limit
        return Placement(self.evidence.region, last, recent, limit, target, clearance)

    def _probe(self, recent: Array) -> Array:
        """One of classic ISOPE's n extra runs around recent[0]."""
        direction = conditioning.unexplored(recent)[0]
        length = max(self.tol, self.outlook.visible_step(direction))
        length = min(length, 0.45 * self.evidence.region.reach)
        return self._placement(recent, recent[0] + length * direction, 0.7 * length).nearest()

    def _self_tuned(self, recent: Array) -> Array:
        """A trust region and the fitted curvature take the place of ρ."""
        outlook, model, region = self.outlook, self.outlook.model, self.evidence.region
        last, cost, target = self.evidence.setpoints[-1], None, outlook.target
        if self.method.variant == "linearized":
            bends, axes = np.linalg.eigh(model.curvatures[0])
            cost = _quadratic(model, (axes * np.abs(bends)) @ axes.T)
        if cost is not None or not region.admits(target, last):
            target = outlook.optimum(cost, last)
        if self._starting:
            placement = self._placement(
                recent, target, self._clearance(recent, self._first_step / 2)
            )
            goals = model.goals(outlook.radius, cost)
            return placement.cheapest(lambda _: goals, model.centre, outlook.radius)
        # The cheapest conditioned point would hug any active limit, and its steps would shrink
        # faster than they approach the optimum. The nearest one keeps pace with the target.
        clearance = self._clearance(recent, self._room_to_travel(recent, target))
        return self._placement(recent, target, clearance).nearest(model.limits)

    def _room_to_travel(self, recent: Array, target: Array) -> float:
        """The clearance that lets the next runs reach the target.

        n steps in a row stretch the points n steps long, and the condition limit allows that
        only if they are wide enough as well.
        """
        region, limit = self.evidence.region, self.method.condition_limit
        way = float(np.linalg.norm(target - recent[-1]))
        return region.size * min(way, region.reach) / limit

    def _as_published(self, recent: Array, rho: float) -> Array:
        """Equation 9 or 22, and equations 25 and 26 in the initial phase."""
        evidence, region = self.evidence, self.evidence.region
        runs = evidence.path[-1 if self._starting else -1 - region.size :]
        if self.method.variant == "classic":
            runs = runs[::-1]
        if not evidence.eligible[runs[-1]]:
            return self._self_tuned(recent)
        model = evidence.secant(runs, self.outlook.model.parameters)
        weight = 2 * rho if self._starting else rho
        if self.method.variant == "linearized":
            cost = _quadratic(model, 2 * weight * np.eye(region.size))
        else:
            cost = _modified_cost(model, weight)

        def goals(length: float) -> Rows:
            return model.goals(length, cost, steepness=2 * weight * length)

        rows, gamma = region.rows(evidence.setpoints[-1]), self._first_step
        target = minimize(goals(gamma), rows, evidence.points[-1], gamma)
        placement = self._placement(recent, target, self._clearance(recent))
        if self._starting:
            placement = replace(placement, least_step=gamma)
        return placement.cheapest(goals, model.centre, np.inf)


def _quadratic(model: CorrectedModel, hessian: Array) -> Rows:
    """The cost linearised at the centre, plus a quadratic term."""
    values, slopes = model.at_centre

    def cost(u: Array) -> tuple[Array, Array]:
        step = u - model.centre
        return values[:1] + (slopes[0] + hessian @ step / 2) @ step, slopes[:1] + hessian @ step

    return cost


def _modified_cost(model: CorrectedModel, rho: float) -> Rows:
    """Q(c, F(c, α)) − λᵀ(c − cᵢ) + ρ‖c − cᵢ‖², with the modifier λ of equation 6."""
    matched = replace(model, mismatch=replace(model.mismatch, slope=0 * model.mismatch.slope))
    modifier = matched.at_centre[1][0] - model.at_centre[1][0]

    def cost(u: Array) -> tuple[Array, Array]:
        (values, slopes), step = matched(u), u - model.centre
        return values[:1] + (rho * step - modifier) @ step, slopes[:1] - modifier + 2 * rho * step

    return cost
