"""Optimises the corrected model within a trust region, and says how much of that noise hides.

A step of length d along a direction with derivative g and curvature h changes the cost by
g·d + h·d²/2. Setting that equal to the cost's noise σ gives the shortest step that can be seen:

    d = 2σ / (g + √(g² + 2hσ)).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.subproblem import VectorFunction, ball, minimize, penalised, stack

# However flat the cost, noise never calls for a step above this share of the range.
LONGEST_STEP_FOR_NOISE = 0.1


@dataclass(frozen=True)
class _Settings:
    """Lengths are shares of the radius."""

    # A solution of the subproblem may break a hard constraint by this much.
    feasibility_tol: float = 1e-6
    # It may lie this far from the centre, since SLSQP meets the ball only roughly.
    farthest: float = 1.1
    # From this distance on, the trust region counts as what has cut the step short.
    cut_short: float = 0.9
    # From this distance on, the trust region takes a multiplier of its own.
    on_boundary: float = 0.999
    # A constraint this near to the target is active.
    active_within: float = 1e-5
    # A step must reduce the violation by this much before the penalty is made to pay for it.
    least_approach: float = 1e-9
    # The least penalty, as a share of the cost's gradient.
    least_penalty: float = 0.3


_SETTINGS = _Settings()


@dataclass(frozen=True)
class TrustRegionModel:
    """The corrected model within `radius` of its centre."""

    model: CorrectedModel
    radius: float

    def optimum(self, cost: VectorFunction | None = None, last: Array | None = None) -> Array:
        """Return the best point in the trust region.

        Args:
            cost: Replaces the corrected cost.
            last: The set-point last applied. If given, the move limit is kept.
        """
        model = self.model
        centre = model.centre
        slacks = model.region.slacks(last)
        hard = stack(slacks, ball(centre, self.radius))
        subproblem = model.subproblem(self.radius, cost)
        starts = [centre]
        # The gradient alone would never lead off a saddle or a maximum.
        curvatures, directions = np.linalg.eigh(model.hessians[0])
        if cost is None and -curvatures[0] * self.radius > np.linalg.norm(model.cost_gradient):
            starts += [centre + sign * self.radius / 2 * directions[:, 0] for sign in (1, -1)]
        found = [centre, *(minimize(subproblem, hard, start, self.radius) for start in starts)]
        admitted = [
            u
            for u in found
            if slacks(u)[0].min(initial=0.0) >= -_SETTINGS.feasibility_tol * self.radius
            and np.linalg.norm(u - centre) <= _SETTINGS.farthest * self.radius
        ]
        return min(admitted or [centre], key=lambda u: penalised(subproblem(u)[0]))

    @cached_property
    def target(self) -> Array:
        """The optimum, heeding neither the conditioning set nor the move limit."""
        return self.optimum()

    @cached_property
    def distance(self) -> float:
        """How far the target is from the centre."""
        return float(np.linalg.norm(self.target - self.model.centre))

    @property
    def is_cut_short(self) -> bool:
        """Whether the target would be farther away in a larger trust region."""
        return self.distance > _SETTINGS.cut_short * self.radius

    @cached_property
    def target_values(self) -> Array:
        """The cost and the constraints at the target."""
        return self.model(self.target).values

    @cached_property
    def multipliers(self) -> Array:
        """The constraints' multipliers at the target."""
        on_boundary = self.distance > _SETTINGS.on_boundary * self.radius
        outward = self.target - self.model.centre if on_boundary else None
        within = _SETTINGS.active_within * self.radius
        return self.model.kkt_estimate(self.target, within, outward).lam_g

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of the Lagrangian."""
        return np.tensordot(np.r_[1.0, self.multipliers], self.model.hessians, axes=1)

    @cached_property
    def _largest_curvature(self) -> float:
        """How much the Lagrangian's gradient can change per unit of distance."""
        gradient = float(np.linalg.norm(self.model.cost_gradient))
        return float(np.linalg.norm(self.hessian, 2)) + gradient / self.model.region.span

    @cached_property
    def cost_noise(self) -> float:
        """The standard deviation of one measured cost, with constraints at their multipliers."""
        return float(np.linalg.norm(np.r_[1.0, self.multipliers] @ self.model.noise_effects))

    def visible_step(self, direction: Array) -> float:
        """Return the step along a unit direction that changes the cost by as much as its noise."""
        derivative = abs(float(self.model.cost_gradient @ direction))
        curvature = abs(float(direction @ self.hessian @ direction))
        return self.step_for_noise(derivative, curvature)

    @cached_property
    def noise_radius(self) -> float:
        """How far from an optimum the noise hides all loss, where the cost is most curved."""
        model = self.model
        distances = model.constraint_noise / model.constraint_scales
        by_constraints = float(distances[self.multipliers != 0].max(initial=0.0))
        return max(
            self.step_for_noise(0.0, self._largest_curvature),
            min(by_constraints, LONGEST_STEP_FOR_NOISE * model.region.span),
        )

    def step_for_noise(self, derivative: float, curvature: float) -> float:
        """Return the step over which this derivative and curvature change the cost by its noise."""
        noise = self.cost_noise
        if not noise:
            return 0.0
        longest = LONGEST_STEP_FOR_NOISE * self.model.region.span
        denominator = derivative + np.sqrt(derivative**2 + 2 * curvature * noise)
        return float(2 * noise / max(denominator, 2 * noise / longest))

    @cached_property
    def penalties(self) -> Array:
        """Weights on violated output constraints, with which the target beats the centre."""
        model = self.model
        problem = model.region.problem
        values = np.array([model.at_centre.values, self.target_values])
        here, there = problem.violations(values[:, 1:] + model.back_off) * problem.needs_outputs
        approach = float(((here - there) / model.constraint_scales).sum())
        least = _SETTINGS.least_penalty * model.cost_scale(self.radius)
        if approach > _SETTINGS.least_approach * self.radius:
            least = max(least, 2 * (values[1, 0] - values[0, 0]) / approach)
        penalties: Array = np.maximum(2 * np.abs(self.multipliers), least / model.constraint_scales)
        return penalties * problem.needs_outputs
