"""The flow's end point, by pseudo-transient continuation.

Implicit steps lengthen while the objective falls as predicted, and so end as Newton's method.
`damping` is 1/Δτ throughout, and `metric` is K⁻¹.
"""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.gains import inverse_gains
from ocp_ext.plugins.limited_integrator.implicit import StepModel, implicit_step
from ocp_ext.plugins.limited_integrator.matrices import Dense
from ocp_ext.plugins.limited_integrator.saddle import way_down

# The first damping, relative to the rate of the flow's fastest mode.
_FIRST_DAMPING, _FIRST_DAMPING_IF_NEAR = 1e-6, 1e-10
# A step's quality is its fall in f, as a share of the predicted fall.
_ACCEPTABLE, _POOR, _FAIR, _GOOD = 1e-4, 0.25, 0.5, 0.75
_MOST_TRIALS, _MOST_CORRECTIONS = 60, 3
# So many steps in a row that lower neither f nor the gradient are a stall.
_PATIENCE = 20
# Of the way to a bound on which the model cannot be evaluated.
_CAUTIOUS_SHARE = 0.99
_HUGE_STEP = 1e6


class SteadyState:
    """`gain` is a scaled vector or matrix, or None for gains that follow the Hessian."""

    def __init__(self, descent: Descent, gain: Array | None, *, near: bool) -> None:
        self._descent, self._box = descent, descent.box
        self._automatic = gain is None
        self._metric: Array = np.zeros(self._box.n)
        if gain is not None:
            self._metric = np.asarray(np.linalg.inv(gain) if gain.ndim == 2 else 1 / gain, float)
        self._first_damping = _FIRST_DAMPING_IF_NEAR if near else _FIRST_DAMPING
        self._damping = 0.0
        self._sharpest = 0.0

    def run(self) -> Status:
        descent = self._descent
        idle, best_f, best_error = 0, descent.f, descent.error
        while idle <= _PATIENCE:
            stop = descent.stop
            if stop is Status.UNBOUNDED or (stop and not descent.stationary):
                return stop
            self._look_around()
            if stop or descent.stationary:
                below = way_down(descent, self._hessian, self._natural)
                if below is None:
                    return Status.SUCCESS
                if stop:
                    descent.remarks.append("It is a saddle or a maximum, and not a minimum.")
                    return stop
                if descent.f - self._box.value(below) > 1e3 * descent.noise:
                    descent.remarks.append("The flow met a saddle or a maximum, and was moved off.")
                descent.move(below, 1 / self._pace)
                self._damping = 0.0
            elif stop := self._step():
                return stop
            idle += 1
            if descent.f < best_f - descent.noise or descent.error < 0.9 * best_error:
                idle, best_f, best_error = 0, descent.f, min(descent.error, best_error)
        return Status.STALLED

    def _look_around(self) -> None:
        descent = self._descent
        self._hessian = descent.hessians.at(descent.x)
        self._natural = inverse_gains(self._box, descent.x, descent.gradient, self._hessian)
        self._sharpest = max(self._sharpest, largest(self._natural))
        descent.scale = min(1.0, 10 * self._sharpest)
        if self._automatic:
            # Gains rise slowly, so that a passing loss of curvature throws no variable far.
            self._metric = np.maximum(self._natural, self._metric / 2)
        self._diagonal = self._metric.diagonal() if self._metric.ndim == 2 else self._metric
        rates = self._natural / self._diagonal
        self._pace = largest(rates)
        self._damping = max(self._damping or self._first_damping * self._pace, 1e-30 * rates.min())

    def _step(self) -> Status | None:
        """Take one step, shortening Δτ until it lowers f. Gives a status if none does."""
        descent, box, x = self._descent, self._box, self._descent.x
        self._share, failed = 1.0, False
        for _ in range(_MOST_TRIALS):
            if descent.monitor.limit:
                return descent.monitor.limit
            trial = self._landing(x, descent.gradient, self._damping)
            if trial is None:
                relative = self._damping / self._pace
                self._damping = self._pace * max(4 * relative, 0.1 * relative**0.75, 1e-14)
                continue
            step = trial - x
            if not step.any():
                break
            slope, curve = float(descent.gradient @ step), float(step @ self._hessian.times(step))
            predicted = -slope - curve / 2
            # Adding this much to the damping about halves the step.
            stiffness = float(-slope / (step @ self._weighted(step)))
            value = box.value(trial)
            if value == -np.inf:
                return Status.UNBOUNDED
            quality = self._quality(trial, predicted)
            if descent.hessians.exact and predicted > descent.noise and -np.inf < quality < _FAIR:
                trial, quality = self._corrected(trial, quality, predicted, stiffness)
            accepted = quality > _ACCEPTABLE
            failed = not np.isfinite(box.gradient(trial) if accepted else value).all()
            if accepted and not failed:
                if quality > _GOOD and largest(step) > _HUGE_STEP:
                    trial = self._extended(trial)
                descent.move(self._no_higher(trial), 1 / self._damping)
                if quality < _POOR:
                    self._damping += stiffness / 2
                elif quality > _GOOD:
                    self._damping *= min(max(abs(1 - quality), 1e-4), 0.25)
                return None
            if not (failed and self._keep_off_bounds(trial, step)):
                more = stiffness * (3 if failed or quality < -3 else 1)
                self._damping += max(self._damping, more)
        return Status.EVALUATION_FAILED if failed else Status.STALLED

    def _weighted(self, step: Array) -> Array:
        return self._metric @ step if self._metric.ndim == 2 else self._metric * step

    def _landing(self, x: Array, gradient: Array, damping: float) -> Array | None:
        box, monitor = self._box, self._descent.monitor
        matrix, added = self._hessian, damping * self._metric
        if added.ndim == 2:
            matrix, added = Dense(matrix.explicit().toarray() + added), np.zeros(len(x))
        low, high = below, above = box.lower - x, box.upper - x
        if box.reach is not None:
            low = np.where(below < -box.reach, self._share * below, 0.0)
            high = np.where(above > box.reach, self._share * above, 0.0)
        model = StepModel(matrix, added, gradient, low, high)
        step = implicit_step(model, lambda: monitor.seconds_left <= 0)
        if step is None:
            return None
        # x + (bound − x) need not round to the bound.
        landing = np.where(step <= below, box.lower, x + step)
        return box.clip(np.where(step >= above, box.upper, landing))

    def _keep_off_bounds(self, trial: Array, step: Array) -> bool:
        """Whether a bound may be why the model failed, as with x log x; if so, stop short of it."""
        box = self._box
        landed = ((trial == box.lower) | (trial == box.upper)) & (step != 0)
        if self._share < 1 or not landed.any():
            return False
        near = ROUNDING * np.maximum(np.minimum(np.abs(step), 1.0), 1e3 * np.abs(trial))
        box.reach = np.maximum(landed * near, 0.0 if box.reach is None else box.reach)
        self._share = _CAUTIOUS_SHARE
        return True

    def _quality(self, trial: Array, predicted: float) -> float:
        descent = self._descent
        fall = descent.f - self._box.value(trial)
        if 0 < predicted < 100 * descent.noise and fall >= -descent.noise:
            # Too small to see in f, but the slopes at both ends still tell.
            fall = -float((descent.gradient + self._box.gradient(trial)) @ (trial - descent.x)) / 2
        return fall / predicted if predicted > 0 and np.isfinite(fall) else -np.inf

    def _extended(self, trial: Array) -> Array:
        """Rounding in H caps Δτ, so an endless straight valley is followed by longer strides."""
        box, descent = self._box, self._descent
        step, fall = trial - descent.x, descent.f - box.value(trial)
        for stride in 10.0 ** np.arange(1, 15):
            further = box.clip(descent.x + stride * step)
            keeps_falling = stride * fall / 2 < descent.f - box.value(further) < np.inf
            if not (keeps_falling and np.isfinite(box.gradient(further)).all()):
                break
            trial = further
        return trial

    def _no_higher(self, trial: Array) -> Array:
        """Where rounding alone puts f higher, a point just short of `trial` seldom shares that."""
        box, descent = self._box, self._descent
        if box.value(trial) > descent.f and descent.hessians.exact:
            step = np.where((trial > box.lower) & (trial < box.upper), trial - descent.x, 0.0)
            for shortfall in np.geomspace(1e-6, 1e-2, 16):
                if box.value(nearer := trial - shortfall * step) <= descent.f:
                    return np.asarray(nearer)
        return trial

    def _corrected(
        self, trial: Array, quality: float, predicted: float, stiffness: float
    ) -> tuple[Array, float]:
        """A long step climbs the wall of a curved valley. Short ones fall back to its floor."""
        box = self._box
        for _ in range(_MOST_CORRECTIONS):
            gradient = box.gradient(trial) + self._damping * self._weighted(trial - self._descent.x)
            across = box.projected(trial, gradient) / self._diagonal
            wall = abs(across @ self._hessian.times(across)) / (across @ self._weighted(across))
            if not np.isfinite(wall):
                break
            # Long for the fast motion across the valley, and short for the slow one along it.
            damping = max(self._damping, abs(stiffness) ** 0.25 * wall**0.75)
            better = self._landing(trial, gradient, damping)
            if better is None or (new := self._quality(better, predicted)) <= quality:
                break
            trial, quality = better, new
            if quality > _GOOD:
                break
        return trial, quality
