"""What the corrected model says about the plant's optimum, before the next run is placed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.subproblem import Rows, ball, minimize, penalised, stack

# However flat the cost, noise never calls for a step above this share of the range.
LONGEST_FOR_NOISE = 0.1


@dataclass(frozen=True)
class Outlook:
    """The corrected model's optimum within `radius` of its centre, and what follows from it."""

    model: CorrectedModel
    radius: float

    def optimum(self, cost: Rows | None = None, last: Array | None = None) -> Array:
        """That optimum, for another `cost` or within the move limit from `last` if given."""
        model, region, centre = self.model, self.model.region, self.model.centre
        hard = stack(region.rows(last), ball(centre, self.radius))
        goals = model.goals(self.radius, cost)
        starts = [centre]
        # The slope alone would never lead off a saddle or a maximum.
        bends, directions = np.linalg.eigh(model.curvatures[0])
        if cost is None and -bends[0] * self.radius > np.linalg.norm(model.at_centre[1][0]):
            starts += [centre + sign * self.radius / 2 * directions[:, 0] for sign in (1, -1)]
        found = [centre, *(minimize(goals, hard, start, self.radius) for start in starts)]
        admitted = [
            u
            for u in found
            if region.rows(last)(u)[0].min(initial=0.0) >= -1e-6 * self.radius
            and np.linalg.norm(u - centre) <= 1.1 * self.radius
        ]
        return min(admitted or [centre], key=lambda u: penalised(goals(u)[0]))

    @cached_property
    def target(self) -> Array:
        """The optimum, heeding neither the conditioning set nor the move limit."""
        return self.optimum()

    @cached_property
    def distance(self) -> float:
        return float(np.linalg.norm(self.target - self.model.centre))

    @cached_property
    def at_target(self) -> tuple[Array, Array]:
        return self.model(self.target)

    @cached_property
    def multipliers(self) -> Array:
        """The multipliers of the constraint rows at the target."""
        edge = self.target - self.model.centre if self.distance > 0.999 * self.radius else None
        return self.model.balance(self.target, 1e-5 * self.radius, edge).rows

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of the Lagrangian."""
        return np.tensordot(np.r_[1.0, self.multipliers], self.model.curvatures, axes=1)

    @cached_property
    def steepness(self) -> float:
        """How much the Lagrangian's slope can change per unit of distance."""
        model = self.model
        slope = float(np.linalg.norm(model.at_centre[1][0]))
        return float(np.linalg.norm(self.hessian, 2)) + slope / model.region.span

    @cached_property
    def cost_noise(self) -> float:
        """The standard deviation of one measured cost, with constraints at their multipliers."""
        return float(np.linalg.norm(np.r_[1.0, self.multipliers] @ self.model.noise_effects))

    def visible_step(self, direction: Array) -> float:
        """The step along a unit direction that changes the cost by as much as the noise does."""
        slope = abs(self.model.at_centre[1][0] @ direction)
        return self.step_for_noise(slope, abs(float(direction @ self.hessian @ direction)))

    @cached_property
    def blur(self) -> float:
        """How far from an optimum the noise hides all loss, where the cost is most curved."""
        model = self.model
        by_limits = (model.row_noise / model.row_scales)[self.multipliers != 0].max(initial=0.0)
        return max(
            self.step_for_noise(0.0, self.steepness),
            min(float(by_limits), LONGEST_FOR_NOISE * model.region.span),
        )

    def step_for_noise(self, slope: float, bend: float) -> float:
        """The step over which this slope and curvature change the cost by its noise."""
        noise, longest = self.cost_noise, LONGEST_FOR_NOISE * self.model.region.span
        if not noise:
            return 0.0
        root = slope + np.sqrt(slope**2 + 2 * bend * noise)
        return float(2 * noise / max(root, 2 * noise / longest))

    @cached_property
    def prices(self) -> Array:
        """Costs per unit of violating each output limit, at which the target beats the centre."""
        model, problem = self.model, self.model.region.problem
        values = np.array([model.at_centre[0], self.at_target[0]])
        here, there = problem.violations(values[:, 1:] + model.back_off) * problem.needs_outputs
        nearer = float(((here - there) / model.row_scales).sum())
        least = 0.3 * model.cost_scale(self.radius)
        if nearer > 1e-9 * self.radius:
            least = max(least, 2 * (values[1, 0] - values[0, 0]) / nearer)
        prices: Array = np.maximum(2 * np.abs(self.multipliers), least / model.row_scales)
        return prices * problem.needs_outputs
