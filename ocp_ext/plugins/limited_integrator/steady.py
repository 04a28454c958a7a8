"""Finds the flow's end point by pseudo-transient continuation.

Each step is a linearly implicit Euler step of length Δτ: on the free variables,

    (K⁻¹/Δτ + H) d = −∇f.

Δτ grows while the objective falls as predicted, so the method ends as Newton's. Throughout,
`damping` is 1/Δτ and `metric` is K⁻¹. A step's `quality` is its decrease in f, as a share of the
decrease that the quadratic model predicted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.gains import inverse_gains
from ocp_ext.plugins.limited_integrator.implicit import StepModel, implicit_step
from ocp_ext.plugins.limited_integrator.matrices import DenseMatrix
from ocp_ext.plugins.limited_integrator.saddle import escape_saddle


@dataclass(frozen=True)
class _Quality:
    """The grades of a step's quality, which play the part of a trust region's ratio tests."""

    acceptable: float = 1e-4  # below this the step is rejected
    poor: float = 0.25  # below this the next step is shorter
    fair: float = 0.5  # below this the step is corrected for a curved valley
    good: float = 0.75  # above this the next step is longer


@dataclass(frozen=True)
class _Stepping:
    """How steps are begun, retried and given up."""

    # The first damping, relative to the rate of the flow's fastest mode. It is small, so that a
    # convex quadratic takes few steps, and smaller still from a start that is near the end.
    first_damping: float = 1e-6
    first_damping_if_near: float = 1e-10
    # Each trial at least doubles the damping, so this many span the whole floating-point precision.
    most_trials: int = 60
    # Each correction for a curved valley costs a gradient and a factorisation.
    most_corrections: int = 3
    # So many steps in a row that lower neither f nor the KKT error by a tenth are a stall.
    patience: int = 20
    # A step goes this share of the way to a bound on which the model cannot be evaluated.
    cautious_share: float = 0.99
    # A good step longer than this suggests an endless valley, and is extended.
    huge_step: float = 1e6


_QUALITY = _Quality()
_STEPPING = _Stepping()


class SteadyState:
    """Takes implicit steps until the flow is at rest at a minimum."""

    def __init__(self, descent: Descent, gain: Array | None, *, near: bool) -> None:
        """`gain` is a scaled vector or matrix, or None for gains that follow the Hessian.

        `near` says that the start is close to the end, so that the first step can be Newton's.
        """
        self._descent = descent
        self._problem = descent.problem
        self._automatic = gain is None
        self._metric: Array = np.zeros(self._problem.n)
        if gain is not None:
            self._metric = np.asarray(np.linalg.inv(gain) if gain.ndim == 2 else 1 / gain, float)
        self._first_damping = _STEPPING.first_damping_if_near if near else _STEPPING.first_damping
        self._damping = 0.0
        self._largest_curvature = 0.0

    def run(self) -> Status:
        """Move the descent to the end of the flow, and say why it stopped."""
        descent = self._descent
        idle_steps = 0
        best_f = descent.f
        best_error = descent.error
        while idle_steps <= _STEPPING.patience:
            stop = descent.stop
            if stop is Status.UNBOUNDED or (stop and not descent.stationary):
                return stop
            self._update_model()
            if stop or descent.stationary:
                # The flow rests on any stationary point, so make sure that this is a minimum.
                below = escape_saddle(descent, self._hessian, self._automatic_metric)
                if below is None:
                    return Status.SUCCESS
                if stop:
                    descent.remarks.append("It is a saddle or a maximum, and not a minimum.")
                    return stop
                if descent.f - self._problem.value(below) > 1e3 * descent.noise:
                    descent.remarks.append("The flow met a saddle or a maximum, and was moved off.")
                descent.move(below, 1 / self._fastest_rate)
                self._damping = 0.0
            elif stop := self._step():
                return stop
            # Count the steps since the last progress.
            idle_steps += 1
            if descent.f < best_f - descent.noise or descent.error < 0.9 * best_error:
                idle_steps = 0
                best_f = descent.f
                best_error = min(descent.error, best_error)
        return Status.STALLED

    def _update_model(self) -> None:
        """Take the Hessian at the iterate, and with it the gains and the least damping."""
        descent = self._descent
        self._hessian = descent.hessians.at(descent.x)
        self._automatic_metric = inverse_gains(
            self._problem, descent.x, descent.gradient, self._hessian
        )
        self._largest_curvature = max(self._largest_curvature, largest(self._automatic_metric))
        descent.scale = min(1.0, 10 * self._largest_curvature)
        if self._automatic:
            # Gains rise slowly, so that a passing loss of curvature throws no variable far.
            self._metric = np.maximum(self._automatic_metric, self._metric / 2)
        self._metric_diagonal = self._metric.diagonal() if self._metric.ndim == 2 else self._metric
        rates = self._automatic_metric / self._metric_diagonal
        self._fastest_rate = largest(rates)
        self._damping = max(
            self._damping or self._first_damping * self._fastest_rate, 1e-30 * rates.min()
        )

    def _step(self) -> Status | None:
        """Take one step, shortening Δτ until it lowers f. Returns a status if no step does."""
        descent = self._descent
        problem = self._problem
        x = self._descent.x
        self._share_to_bound = 1.0
        failed = False
        for _ in range(_STEPPING.most_trials):
            if descent.monitor.limit:
                return descent.monitor.limit
            # Solve for the step. If the matrix is not positive definite, Δτ is too long.
            trial = self._implicit_point(x, descent.gradient, self._damping)
            if trial is None:
                relative = self._damping / self._fastest_rate
                self._damping = self._fastest_rate * max(4 * relative, 0.1 * relative**0.75, 1e-14)
                continue
            step = trial - x
            if not step.any():
                break
            # Compare the decrease in f with the model's.
            derivative = float(descent.gradient @ step)
            curvature = float(step @ self._hessian.times(step))
            predicted = -derivative - curvature / 2
            # Adding this much to the damping about halves the step.
            stiffness = float(-derivative / (step @ self._metric_times(step)))
            value = problem.value(trial)
            if value == -np.inf:
                return Status.UNBOUNDED
            quality = self._quality(trial, predicted)
            if (
                descent.hessians.exact
                and predicted > descent.noise
                and -np.inf < quality < _QUALITY.fair
            ):
                trial, quality = self._corrected(trial, quality, predicted, stiffness)
            accepted = quality > _QUALITY.acceptable
            failed = not np.isfinite(problem.gradient(trial) if accepted else value).all()
            # Accept the step, and set the next Δτ by its quality.
            if accepted and not failed:
                if quality > _QUALITY.good and largest(step) > _STEPPING.huge_step:
                    trial = self._extended(trial)
                descent.move(self._no_higher(trial), 1 / self._damping)
                if quality < _QUALITY.poor:
                    self._damping += stiffness / 2
                elif quality > _QUALITY.good:
                    self._damping *= min(max(abs(1 - quality), 1e-4), 0.25)
                return None
            # Reject it: stop short of a bound on which the model failed, or else shorten Δτ.
            if not (failed and self._keep_off_bounds(trial, step)):
                more = stiffness * (3 if failed or quality < -3 else 1)
                self._damping += max(self._damping, more)
        return Status.EVALUATION_FAILED if failed else Status.STALLED

    def _metric_times(self, step: Array) -> Array:
        """K⁻¹ times a step."""
        return self._metric @ step if self._metric.ndim == 2 else self._metric * step

    def _implicit_point(self, x: Array, gradient: Array, damping: float) -> Array | None:
        """The point after one implicit step, or None if the damping is too small for convexity."""
        problem = self._problem
        monitor = self._descent.monitor
        matrix = self._hessian
        added = damping * self._metric
        if added.ndim == 2:
            matrix = DenseMatrix(matrix.explicit().toarray() + added)
            added = np.zeros(len(x))
        below = low = problem.lower - x
        above = high = problem.upper - x
        if problem.reach is not None:
            low = np.where(below < -problem.reach, self._share_to_bound * below, 0.0)
            high = np.where(above > problem.reach, self._share_to_bound * above, 0.0)
        model = StepModel(matrix, added, gradient, low, high)
        step = implicit_step(model, lambda: monitor.seconds_left <= 0)
        if step is None:
            return None
        # x + (bound − x) need not round to the bound.
        landing = np.where(step <= below, problem.lower, x + step)
        return problem.clip(np.where(step >= above, problem.upper, landing))

    def _keep_off_bounds(self, trial: Array, step: Array) -> bool:
        """Make the next trial stop short of the bounds that this one reached, as x log x needs.

        Returns whether that is worth a try.
        """
        problem = self._problem
        landed = ((trial == problem.lower) | (trial == problem.upper)) & (step != 0)
        if self._share_to_bound < 1 or not landed.any():
            return False
        near = ROUNDING * np.maximum(np.minimum(np.abs(step), 1.0), 1e3 * np.abs(trial))
        problem.reach = np.maximum(landed * near, 0.0 if problem.reach is None else problem.reach)
        self._share_to_bound = _STEPPING.cautious_share
        return True

    def _quality(self, trial: Array, predicted: float) -> float:
        """The decrease in f at `trial`, as a share of the `predicted` one."""
        descent = self._descent
        decrease = descent.f - self._problem.value(trial)
        if 0 < predicted < 100 * descent.noise and decrease >= -descent.noise:
            # Too small to see in f, but the gradients at both ends still tell.
            decrease = (
                -float((descent.gradient + self._problem.gradient(trial)) @ (trial - descent.x)) / 2
            )
        return decrease / predicted if predicted > 0 and np.isfinite(decrease) else -np.inf

    def _extended(self, trial: Array) -> Array:
        """Lengthen a step tenfold while f keeps falling, since rounding in H caps Δτ."""
        problem = self._problem
        descent = self._descent
        step = trial - descent.x
        decrease = descent.f - problem.value(trial)
        for stride in 10.0 ** np.arange(1, 15):
            further = problem.clip(descent.x + stride * step)
            keeps_falling = stride * decrease / 2 < descent.f - problem.value(further) < np.inf
            if not (keeps_falling and np.isfinite(problem.gradient(further)).all()):
                break
            trial = further
        return trial

    def _no_higher(self, trial: Array) -> Array:
        """`trial`, or a point just short of it, if rounding alone puts f higher there."""
        problem = self._problem
        descent = self._descent
        if problem.value(trial) > descent.f and descent.hessians.exact:
            step = np.where(
                (trial > problem.lower) & (trial < problem.upper), trial - descent.x, 0.0
            )
            for shortfall in np.geomspace(1e-6, 1e-2, 16):
                if problem.value(nearer := trial - shortfall * step) <= descent.f:
                    return np.asarray(nearer)
        return trial

    def _corrected(
        self, trial: Array, quality: float, predicted: float, stiffness: float
    ) -> tuple[Array, float]:
        """A better trial point and its quality, from short steps across a curved valley.

        A long step climbs the valley's wall, and the short ones fall back to its floor.
        """
        problem = self._problem
        for _ in range(_STEPPING.most_corrections):
            gradient = problem.gradient(trial) + self._damping * self._metric_times(
                trial - self._descent.x
            )
            across = problem.projected(trial, gradient) / self._metric_diagonal
            wall_curvature = abs(across @ self._hessian.times(across)) / (
                across @ self._metric_times(across)
            )
            if not np.isfinite(wall_curvature):
                break
            # Long for the fast motion across the valley, and short for the slow one along it.
            damping = max(self._damping, abs(stiffness) ** 0.25 * wall_curvature**0.75)
            better = self._implicit_point(trial, gradient, damping)
            if better is None or (new := self._quality(better, predicted)) <= quality:
                break
            trial = better
            quality = new
            if quality > _QUALITY.good:
                break
        return trial, quality
