"""The verdict on the best run so far: is it the plant's optimum, and how sure is that?"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope.corrected import Balance
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.outlook import LONGEST_FOR_NOISE, Outlook


def runs_to_settle(n: int) -> int:
    """For how many runs noise must hide all gain before a campaign ends."""
    return 10 + 2 * n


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
            return Status.INFEASIBLE if self.settled and self._hopeless else None
        stuck = outlook.distance <= min(10 * self.tol, 0.9 * outlook.radius)
        if self._hopeless and stuck and self._local:
            return Status.INFEASIBLE
        if self._at_rest:
            return Status.INFEASIBLE if self._hopeless else Status.STALLED
        return None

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
        return self.hidden and close and self.quiet >= runs_to_settle(region.size)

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
        if self.settled:
            return unbalanced
        if self.noisy:
            return max(unbalanced, outlook.blur, self._spread)
        gain = model.at_centre[0][0] - outlook.at_target[0][0]
        # On a flat floor the target may be far away, and yet no better.
        flat = gain <= 1e-3 * self.tol * self._bend * outlook.distance
        way = 0.0 if flat else outlook.distance
        if way > 0.9 * outlook.radius:
            way = max(way, self._near)  # the trust region has cut it short
        return max(unbalanced, way, 0.0 if self._local else self._spread)

    @cached_property
    def violation(self) -> float:
        """The worst violation of an output constraint, scaled to pass at `reached_tol`."""
        return self.reached_tol * float(
            (self._excess(self.outlook.model.at_centre[0]) / self._allowed).max(initial=0.0)
        )

    @cached_property
    def _bend(self) -> float:
        """The curvature along the active limits, which turns a slope into a distance."""
        outlook, costs = self.outlook, self.evidence.values[:, 0]
        span, free = self.evidence.region.span, self.balance.free
        bend = float(np.linalg.norm(free @ outlook.hessian @ free, 2))
        slope = float(np.linalg.norm(outlook.model.at_centre[1][0]))
        # An optimum may have no curvature. Then the cost's whole variation is the yardstick, but
        # only once the steps have come to rest, since a steep start would flatter any point.
        variation = 10 * float(np.ptp(costs)) if self._at_rest else 0.0
        rounding = 1e-9 * abs(costs[self.best]) + 1e-300
        return float(bend + 1e-2 * slope / span + max(variation, rounding) / span**2)

    @property
    def _at_rest(self) -> bool:
        points = self.evidence.points
        length = 3 * (points.shape[1] + 1)
        return len(points) >= length and bool(np.ptp(points[-length:], axis=0).max() < 2 * self.tol)

    def _excess(self, values: Array) -> Array:
        problem = self.evidence.problem
        return problem.violations(values[1:]) * problem.needs_outputs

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
        """Within this distance, the error in a quadratic fit's slope is of the order of tol."""
        return min(100 * self.tol, float(np.sqrt(self.tol * self.evidence.region.span)))

    @property
    def _local(self) -> bool:
        return self._spread <= self._near
