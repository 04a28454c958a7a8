"""The verdict on the best run so far: is it the plant's optimum, and how sure is that?"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope.corrected import Balance
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.outlook import LONGEST_FOR_NOISE, Outlook

# Runs beyond this share of the range show the cost's broad shape.
_DISTANT = 0.01
# A valley with no curvature along it counts as having this ratio of curvatures.
_NARROWEST = 100.0
# Uncertain slopes may cost this many standard deviations of the noise.
_MOST_LOSS = 5.0


def runs_to_settle(n: int) -> int:
    """For how many runs noise must hide all gain before a campaign ends."""
    return 12 + 2 * n


@dataclass(frozen=True)
class Assessment:
    """The model corrected around run `best`, judged to a tolerance `tol` that is a length.

    Attributes:
        prices: Costs per unit of violation, by which runs are ranked.
        hidden: Whether noise hides the gain that the corrected model still promises.
        quiet: For about how many runs that has been so.
    """

    evidence: Evidence
    best: int
    outlook: Outlook
    prices: Array
    quiet: int
    hidden: bool
    tol: float

    @cached_property
    def stop(self) -> Status | None:
        """Why no more runs are needed, or None if they are."""
        if not np.isfinite(self.error):
            return None
        if self.violation <= self.reached_tol and self.error <= self.reached_tol:
            return Status.SUCCESS
        outlook = self.outlook
        if self.noisy:
            if self.settled and self._hopeless:
                return Status.INFEASIBLE
            in_vain = self.settled and self.quiet >= 2 * runs_to_settle(self.evidence.region.size)
            return Status.STALLED if in_vain and self.rough else None
        stuck = outlook.distance <= min(10 * self.tol, 0.9 * outlook.radius)
        if self._hopeless and stuck and self._local:
            return Status.INFEASIBLE
        if not self._at_rest:
            return None
        if self._hopeless:
            return Status.INFEASIBLE
        # No further run would help, so the margin that every plugin gets applies.
        distance = self._bracket if self.rough else self.error
        close = self.violation <= self.tol and distance < 0.9 * TOL_FACTOR * self.tol
        return Status.SUCCESS if close else Status.STALLED

    @property
    def noisy(self) -> bool:
        """Whether noise, rather than the tolerance, limits the accuracy."""
        return self.outlook.blur > self.tol

    @property
    def settled(self) -> bool:
        """Whether noise has hidden all gain for so long that more runs would not pay."""
        region = self.evidence.region
        # Runs that swing across the whole range misfit a quadratic, which is no sign of noise.
        close = self._spread <= 3 * LONGEST_FOR_NOISE * region.span
        long = self.quiet >= runs_to_settle(region.size)
        return self.hidden and close and long and self.evidence.noise_is_checked

    @property
    def rough(self) -> bool:
        """Whether the slopes are less certain than the tolerance or the noise would explain."""
        by_noise = np.sqrt(2 * _MOST_LOSS * self.outlook.cost_noise / self._broad_bend)
        return bool(self._doubt > max(self.tol, by_noise))

    @property
    def accuracy(self) -> float:
        """How far from the optimum the noise hides all loss, where the cost is least curved."""
        bend = min(self._bends.min(initial=np.inf), self._broad_bend)
        return max(self.outlook.blur, self.outlook.step_for_noise(0.0, bend))

    @property
    def reached_tol(self) -> float:
        return self.outlook.blur if self.settled else self.tol

    @cached_property
    def balance(self) -> Balance:
        model = self.outlook.model
        return model.balance(model.centre, max(self.tol, self.outlook.blur))

    @cached_property
    def error(self) -> float:
        """The estimated distance to the plant's optimum. Short steps alone do not make it small."""
        outlook, model, points = self.outlook, self.outlook.model, self.evidence.points
        if np.linalg.matrix_rank(points - model.centre) < points.shape[1]:
            return np.inf
        # Taken apart from the target, which would also stay at the centre if its solver failed.
        unbalanced = self.balance.residual / (3 * self._bend)
        if self.settled and not self.rough:
            return unbalanced
        if self.noisy:
            return max(unbalanced, outlook.blur, self._spread) + self._doubt
        gain = model.at_centre[0][0] - outlook.at_target[0][0]
        # On a flat floor the target may be far away, and yet no better.
        flat = gain <= 1e-3 * self.tol * self._bend * outlook.distance
        way = 0.0 if flat else outlook.distance
        if way > 0.9 * outlook.radius:
            way = max(way, self._near)  # the trust region has cut it short
        by_slopes = max(unbalanced, way, self._doubt, 0.0 if self._local else self._spread)
        return min(by_slopes, self._bracket)

    @cached_property
    def violation(self) -> float:
        """The worst violation of an output constraint, scaled to pass at `reached_tol`."""
        return self.reached_tol * float(
            (self._excess(self.outlook.model.at_centre[0]) / self._allowed).max(initial=0.0)
        )

    @cached_property
    def _bend(self) -> float:
        """The curvature along the active limits, which turns a slope into a distance."""
        span, costs = self.evidence.region.span, self.evidence.values[:, 0]
        # An optimum may have no curvature. Then the cost's whole variation is the yardstick, but
        # only once the steps have come to rest, since a steep start would flatter any point.
        variation = 10 * float(np.ptp(costs)) if self._at_rest else 0.0
        return float(self._bends.max(initial=0.0) + self._least_bend + variation / span**2)

    @cached_property
    def _bends(self) -> Array:
        """The size of the fitted curvature in each direction that the limits leave free."""
        free = self.balance.free
        sizes = np.linalg.svd(free @ self.outlook.hessian @ free, compute_uv=False)
        return np.array(sizes[: round(np.trace(free))], dtype=float)

    @property
    def _least_bend(self) -> float:
        """A curvature too slight to matter beside the cost's slope and its rounding."""
        span, cost = self.evidence.region.span, self.evidence.values[self.best, 0]
        slope = np.linalg.norm(self.outlook.model.at_centre[1][0])
        return float(1e-2 * slope / span + (1e-9 * abs(cost) + 1e-100) / span**2)

    @cached_property
    def _broad_bend(self) -> float:
        """The curvature that distant runs show. At a kink, the fitted one grows without limit."""
        evidence, balance = self.evidence, self.balance
        lagrangian = evidence.values @ np.r_[1.0, balance.rows]
        lagrangian += evidence.setpoints @ balance.bounds
        distances = np.linalg.norm(evidence.points - self.outlook.model.centre, axis=1)
        far = distances > min(_DISTANT * evidence.region.span, distances.max() / 2)
        bends = 2 * np.abs(lagrangian[far] - lagrangian[self.best]) / distances[far] ** 2
        return self._least_bend + (float(np.median(bends)) if far.any() else 0.0)

    @cached_property
    def _doubt(self) -> float:
        """How far the optimum may be, given the uncertainty of the fitted slopes."""
        model, balance = self.outlook.model, self.balance
        if not np.ptp(self.evidence.values[:, 0]):
            return 0.0  # every point is as good
        weights = np.r_[1.0, balance.rows] @ model.by_outputs
        covariance = np.tensordot(weights**2, model.mismatch.slope_covariance, axes=1)
        variance = np.abs(np.trace(balance.free @ covariance @ balance.free))
        return float(np.sqrt(variance / max(self._bends.size, 1)) / self._broad_bend)

    @property
    def _bracket(self) -> float:
        """On a line, worse runs on both sides enclose an optimum, smooth or not: how closely?"""
        evidence, model = self.evidence, self.outlook.model
        if evidence.region.size > 1 or model.noise_effects.any():
            return np.inf
        merit = evidence.values[:, 0] + self._excess(evidence.values) @ self.prices
        offsets = (evidence.points - model.centre)[merit > merit[self.best], 0]
        sides = offsets[offsets > 0], -offsets[offsets < 0]
        return float(max(side.min(initial=np.inf) for side in sides))

    @property
    def _at_rest(self) -> bool:
        points = self.evidence.points
        length = 3 * (points.shape[1] + 1)
        return len(points) >= length and bool(np.ptp(points[-length:], axis=0).max() < 2 * self.tol)

    def _excess(self, values: Array) -> Array:
        problem = self.evidence.problem
        return problem.violations(values[..., 1:]) * problem.needs_outputs

    @property
    def _allowed(self) -> Array:
        """A limit must be met; an equality can be met only as closely as it can be measured."""
        model, equality = self.outlook.model, self.evidence.problem.is_equality
        share = np.where(equality, 0.1, 1e-5)
        return share * self.tol * model.row_scales + 2 * equality * model.row_noise

    @property
    def _hopeless(self) -> bool:
        """Whether the corrected model knows no way to meet the output constraints."""
        model = self.outlook.model
        here, there = self._excess(model.at_centre[0]), self._excess(self.outlook.at_target[0])
        return bool(np.any(there > np.maximum(self._allowed + 3 * model.row_noise, 0.9 * here)))

    @property
    def _spread(self) -> float:
        newest = self.evidence.points[-1 - self.evidence.region.size :]
        return float(np.linalg.norm(newest - self.outlook.model.centre, axis=1).max())

    @property
    def _near(self) -> float:
        """Runs this near give slopes that place the optimum to about tol.

        The slopes' error grows as the distance squared and with the steepest curvature, and the
        flattest curvature turns it into a distance. So a narrow valley needs nearer runs.
        """
        bends = self._bends + self._least_bend
        narrowness = min(bends[0] / bends[-1], _NARROWEST) if bends.size else 1.0
        return min(
            100 * self.tol, float(np.sqrt(self.tol * self.evidence.region.span / narrowness))
        )

    @property
    def _local(self) -> bool:
        return self._spread <= self._near
