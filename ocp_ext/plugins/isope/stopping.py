"""The stopping test: is the best run so far the plant's optimum, and how sure is that?

Short steps prove nothing, since the conditioning set can shrink them anywhere. The test therefore
estimates the distance to the optimum, as the largest of:

- the KKT residual of the corrected model, divided by its curvature;
- the step to the corrected model's optimum;
- the standard deviation of that optimum, from the uncertainty of the fitted gradient;
- the spread of the last runs, unless they are near enough to give a local gradient.

Under noise the tolerance widens to the noise radius, once no gain has been in sight for long.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope.corrected import CorrectedModel, KktEstimate
from ocp_ext.plugins.isope.history import RunHistory
from ocp_ext.plugins.isope.trust_region import LONGEST_STEP_FOR_NOISE, TrustRegionModel


@dataclass(frozen=True)
class _Curvature:
    """How the curvature is estimated that turns a gradient into a distance."""

    # Runs beyond this share of the range show the cost's broad shape.
    distant: float = 0.01
    # A valley with no curvature along it counts as having this ratio of curvatures.
    narrowest_valley: float = 100.0
    # A curvature is negligible if over the range it changes the gradient by less than this share,
    negligible_for_gradient: float = 1e-2
    # or the cost by less than this one.
    negligible_for_cost: float = 1e-9
    # At an optimum without curvature, this multiple of the cost's whole variation stands for it.
    variation_factor: float = 10.0
    # The true curvature may be this multiple of the fitted one.
    safety_factor: float = 3.0


@dataclass(frozen=True)
class _Tolerances:
    """Lengths are multiples of `tol`."""

    # An uncertain gradient may cost this many standard deviations of the noise.
    most_loss: float = 5.0
    # A target within this distance offers no way out of infeasibility.
    stuck_within: float = 10.0
    # A target that keeps this share of a violation has not reduced it.
    violation_kept: float = 0.9
    # A gain is nil if a gradient that moves the optimum by only this distance would give it.
    flat_gain: float = 1e-3
    # Runs farther away than this never give a local gradient.
    local_within: float = 100.0
    # An equality on outputs may be missed by this distance, and an inequality by round-off.
    equality: float = 0.1
    inequality: float = 1e-5


_CURVATURE = _Curvature()
_TOLERANCES = _Tolerances()


def patience(n: int) -> int:
    """Return for how many runs noise must hide all gain before a campaign in n set-points ends."""
    return 12 + 2 * n


@dataclass(frozen=True)
class StoppingTest:
    """The test of one run, by the model corrected around it.

    Attributes:
        history: All runs.
        best: The run that is tested.
        trust_region: The model corrected around it.
        penalties: The weights on violations by which runs are ranked.
        runs_without_gain: For about how many runs noise has hidden all gain.
        gain_is_hidden: Whether noise hides the gain that the corrected model still predicts.
        tol: The accuracy wanted, as a length in the region's coordinates.
    """

    history: RunHistory
    best: int
    trust_region: TrustRegionModel
    penalties: Array
    runs_without_gain: int
    gain_is_hidden: bool
    tol: float

    @cached_property
    def stop(self) -> Status | None:
        """Why no more runs are needed, or None if they are."""
        if not np.isfinite(self.error):
            return None
        if self.violation <= self.reached_tol and self.error <= self.reached_tol:
            return Status.SUCCESS
        return self._stop_under_noise() if self.is_noisy else self._stop_without_noise()

    def _stop_under_noise(self) -> Status | None:
        if not self.is_at_noise_floor:
            return None
        if self._seems_infeasible:
            return Status.INFEASIBLE
        waited_twice = self.runs_without_gain >= 2 * patience(self.history.region.size)
        return Status.STALLED if waited_twice and self.is_rough else None

    def _stop_without_noise(self) -> Status | None:
        trust_region = self.trust_region
        short_step = trust_region.distance <= _TOLERANCES.stuck_within * self.tol
        stuck = short_step and not trust_region.is_cut_short
        if self._seems_infeasible and stuck and self._runs_are_local:
            return Status.INFEASIBLE
        if not self._is_at_rest:
            return None
        if self._seems_infeasible:
            return Status.INFEASIBLE
        # No further run would help, so the margin that every plugin gets applies.
        distance = self._bracket_width if self.is_rough else self.error
        close = self.violation <= self.tol and distance < 0.9 * TOL_FACTOR * self.tol
        return Status.SUCCESS if close else Status.STALLED

    @property
    def model(self) -> CorrectedModel:
        """The model corrected around the run that is tested."""
        return self.trust_region.model

    @property
    def is_noisy(self) -> bool:
        """Whether noise, rather than the tolerance, limits the accuracy."""
        return self.trust_region.noise_radius > self.tol

    @property
    def is_at_noise_floor(self) -> bool:
        """Whether noise has hidden all gain for so long that more runs would not pay."""
        region = self.history.region
        # Runs that swing across the whole range misfit a quadratic, which is no sign of noise.
        close = self._spread <= 3 * LONGEST_STEP_FOR_NOISE * region.span
        waited = self.runs_without_gain >= patience(region.size)
        return self.gain_is_hidden and close and waited and self.history.noise_is_checked

    @property
    def is_rough(self) -> bool:
        """Whether the gradient is less certain than the tolerance or the noise would explain."""
        loss = _TOLERANCES.most_loss * self.trust_region.cost_noise
        by_noise = np.sqrt(2 * loss / self._broad_curvature)
        return bool(self.optimum_std > max(self.tol, by_noise))

    @property
    def accuracy(self) -> float:
        """How far from the optimum the noise hides all loss, where the cost is least curved."""
        curvature = min(self._free_curvatures.min(initial=np.inf), self._broad_curvature)
        return max(self.trust_region.noise_radius, self.trust_region.step_for_noise(0.0, curvature))

    @property
    def reached_tol(self) -> float:
        """The tolerance that applies: `tol`, or at the noise floor the noise radius."""
        return self.trust_region.noise_radius if self.is_at_noise_floor else self.tol

    @cached_property
    def kkt(self) -> KktEstimate:
        """The multipliers and the KKT residual at the run that is tested."""
        within = max(self.tol, self.trust_region.noise_radius)
        return self.model.kkt_estimate(self.model.centre, within)

    @cached_property
    def error(self) -> float:
        """The estimated distance to the plant's optimum."""
        trust_region = self.trust_region
        points = self.history.points
        if np.linalg.matrix_rank(points - self.model.centre) < points.shape[1]:
            return np.inf
        # The residual is needed beside the target, which stays at the centre if its solver fails.
        by_residual = self.kkt.residual / (_CURVATURE.safety_factor * self._curvature)
        if self.is_at_noise_floor and not self.is_rough:
            return by_residual
        if self.is_noisy:
            return max(by_residual, trust_region.noise_radius, self._spread) + self.optimum_std
        # On a flat floor the target may be far away, and yet no better.
        gain = self.model.at_centre.values[0] - trust_region.target_values[0]
        flat = gain <= _TOLERANCES.flat_gain * self.tol * self._curvature * trust_region.distance
        by_step = 0.0 if flat else trust_region.distance
        if not flat and trust_region.is_cut_short:
            by_step = max(by_step, self._local_radius)
        by_spread = 0.0 if self._runs_are_local else self._spread
        return min(max(by_residual, by_step, self.optimum_std, by_spread), self._bracket_width)

    @cached_property
    def violation(self) -> float:
        """The worst violation of an output constraint, scaled to pass at `reached_tol`."""
        shares = self._output_violations(self.model.at_centre.values) / self._allowed_violations
        return self.reached_tol * float(shares.max(initial=0.0))

    @cached_property
    def optimum_std(self) -> float:
        """The standard deviation of the optimum's position, from that of the fitted gradient."""
        if not np.ptp(self.history.values[:, 0]):
            return 0.0  # every point is as good
        weights = np.r_[1.0, self.kkt.lam_g] @ self.model.by_outputs
        covariance = np.tensordot(weights**2, self.model.mismatch.gradient_covariance, axes=1)
        variance = np.abs(np.trace(self.kkt.projector @ covariance @ self.kkt.projector))
        free_directions = max(self._free_curvatures.size, 1)
        return float(np.sqrt(variance / free_directions) / self._broad_curvature)

    @cached_property
    def _curvature(self) -> float:
        """The curvature along the active constraints, which turns a gradient into a distance."""
        # An optimum may have no curvature. Then the cost's whole variation is the yardstick, but
        # only once the steps have come to rest, since a steep start would flatter any point.
        variation = 0.0
        if self._is_at_rest:
            variation = _CURVATURE.variation_factor * float(np.ptp(self.history.values[:, 0]))
        fitted = self._free_curvatures.max(initial=0.0)
        return float(fitted + self._least_curvature + variation / self.history.region.span**2)

    @cached_property
    def _free_curvatures(self) -> Array:
        """The size of the fitted curvature in each direction that the constraints leave free."""
        projector = self.kkt.projector
        sizes = np.linalg.svd(projector @ self.trust_region.hessian @ projector, compute_uv=False)
        return np.array(sizes[: round(np.trace(projector))], dtype=float)

    @property
    def _least_curvature(self) -> float:
        """A curvature too slight to matter beside the cost's gradient and its rounding."""
        span = self.history.region.span
        cost = self.history.values[self.best, 0]
        gradient = np.linalg.norm(self.model.cost_gradient)
        by_gradient = _CURVATURE.negligible_for_gradient * gradient / span
        by_cost = (_CURVATURE.negligible_for_cost * abs(cost) + 1e-100) / span**2
        return float(by_gradient + by_cost)

    @cached_property
    def _broad_curvature(self) -> float:
        """The curvature that distant runs show. At a kink, the fitted one grows without limit."""
        history = self.history
        lagrangian = history.values @ np.r_[1.0, self.kkt.lam_g]
        lagrangian += history.setpoints @ self.kkt.lam_x
        distances = np.linalg.norm(history.points - self.model.centre, axis=1)
        far = distances > min(_CURVATURE.distant * history.region.span, distances.max() / 2)
        curvatures = 2 * np.abs(lagrangian[far] - lagrangian[self.best]) / distances[far] ** 2
        return self._least_curvature + (float(np.median(curvatures)) if far.any() else 0.0)

    @property
    def _bracket_width(self) -> float:
        """How closely worse runs on both sides enclose the best. Infinite unless n is 1.

        On a line, and without noise, that proves an optimum whether the plant is smooth or not.
        """
        history = self.history
        if history.region.size > 1 or self.model.noise_effects.any():
            return np.inf
        merit = history.values[:, 0] + self._output_violations(history.values) @ self.penalties
        offsets = (history.points - self.model.centre)[merit > merit[self.best], 0]
        above = offsets[offsets > 0].min(initial=np.inf)
        below = (-offsets[offsets < 0]).min(initial=np.inf)
        return float(max(above, below))

    @property
    def _is_at_rest(self) -> bool:
        """Whether the last 3(n + 1) runs all lie within the tolerance of one point."""
        points = self.history.points
        count = 3 * (points.shape[1] + 1)
        return len(points) >= count and bool(np.ptp(points[-count:], axis=0).max() < 2 * self.tol)

    def _output_violations(self, values: Array) -> Array:
        problem = self.history.problem
        return problem.violations(values[..., 1:]) * problem.needs_outputs

    @property
    def _allowed_violations(self) -> Array:
        """An inequality must be met. An equality can be met only as closely as it is measured."""
        model = self.model
        equality = self.history.problem.is_equality
        share = np.where(equality, _TOLERANCES.equality, _TOLERANCES.inequality)
        return share * self.tol * model.constraint_scales + 2 * equality * model.constraint_noise

    @property
    def _seems_infeasible(self) -> bool:
        """Whether the corrected model knows no way to meet the output constraints."""
        here = self._output_violations(self.model.at_centre.values)
        there = self._output_violations(self.trust_region.target_values)
        explained = self._allowed_violations + 3 * self.model.constraint_noise
        return bool(np.any(there > np.maximum(explained, _TOLERANCES.violation_kept * here)))

    @property
    def _spread(self) -> float:
        """How far the last n + 1 runs lie from the best."""
        newest = self.history.points[-1 - self.history.region.size :]
        return float(np.linalg.norm(newest - self.model.centre, axis=1).max())

    @property
    def _local_radius(self) -> float:
        """How near runs must be for their gradient to place the optimum to about `tol`.

        The gradient's error grows as the distance squared and with the steepest curvature, and the
        flattest curvature turns it into a distance. So a narrow valley needs nearer runs.
        """
        curvatures = self._free_curvatures + self._least_curvature
        narrowness = 1.0
        if curvatures.size:
            narrowness = min(curvatures[0] / curvatures[-1], _CURVATURE.narrowest_valley)
        by_curvature = float(np.sqrt(self.tol * self.history.region.span / narrowness))
        return min(_TOLERANCES.local_within * self.tol, by_curvature)

    @property
    def _runs_are_local(self) -> bool:
        return self._spread <= self._local_radius
