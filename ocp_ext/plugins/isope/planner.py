"""One iteration of ISOPE: from the runs so far to a stopping test and the next set-point.

Runs are ranked by a merit function: the cost, plus a penalty on each constraint's violation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.history import RunHistory
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.steps import StepRule
from ocp_ext.plugins.isope.stopping import StoppingTest
from ocp_ext.plugins.isope.trust_region import LONGEST_STEP_FOR_NOISE, TrustRegionModel

# The trust region widens if the last run fell short of the predicted gain by less than this share,
_GOOD_SHORTFALL = 0.4
# and narrows if it fell short by more than this one.
_POOR_SHORTFALL = 0.9
# A deviation of up to this many standard deviations is put down to noise.
_NOISE_DEVIATIONS = 3


@dataclass(frozen=True)
class Memory:
    """All that one iteration hands to the next, beside the runs. It is saved with them.

    Attributes:
        best: The run around which the model was corrected.
        runs_seen: How many runs it was chosen from.
        radius: The trust region's.
        parameters: The model's, as last estimated.
        penalties: The merit function's weights on violations.
        back_off: How far inside each constraint a violation begins.
        predicted_change: The change in merit from the best run that the next run should show.
        noise_allowance: By how much noise alone could make it miss that.
        runs_without_gain: For about how many runs no gain above the noise has been in sight.
    """

    best: int
    runs_seen: int
    radius: float
    parameters: tuple[float, ...]
    penalties: tuple[float, ...]
    back_off: tuple[float, ...]
    predicted_change: float | None = None
    noise_allowance: float = 0.0
    runs_without_gain: int = 0


class Plan(NamedTuple):
    """A run to ask for, the memory with which to assess it, and the run that it repeats."""

    setpoints: Array
    memory: Memory
    repeats: int | None = None


class Planner:
    """Makes the iterations. They depend only on the runs and the memory, so they resume exactly."""

    def __init__(self, history: RunHistory, method: Method, tol: float) -> None:
        self.history = history
        self.method = method
        self.region = history.region
        self.problem = history.problem
        self.tol = tol * self.region.span

    def first_memory(self) -> Memory:
        """Return the memory before any run."""
        zeros = (0.0,) * len(self.problem.constraint_names)
        return Memory(
            best=0,
            runs_seen=0,
            radius=self.method.first_step * self.region.span,
            parameters=tuple(self.problem.parameter_guess.tolist()),
            penalties=zeros,
            back_off=zeros,
        )

    def test_best_run(self, memory: Memory) -> StoppingTest:
        """Correct the model around the best run, and set up the stopping test for that run."""
        best, model = self._best_run(memory)

        # Update the trust region, but keep it wider than the noise.
        trust_region = TrustRegionModel(model, self._new_radius(memory))
        if trust_region.radius < 2 * trust_region.noise_radius:
            trust_region = TrustRegionModel(model, 2 * trust_region.noise_radius)

        # Penalties fall slowly, or two runs could take turns at being the best.
        penalties = np.maximum(trust_region.penalties, np.array(memory.penalties) / 2)

        # Along a narrow valley, it may be the trust region that hides the gain.
        widest = LONGEST_STEP_FOR_NOISE * self.region.span
        hidden = self._gain_is_hidden(trust_region, penalties)
        while hidden and trust_region.is_cut_short and trust_region.radius < widest:
            trust_region = TrustRegionModel(model, 2 * trust_region.radius)
            hidden = self._gain_is_hidden(trust_region, penalties)

        # One hopeful run lowers the count, but does not reset it: it may be noise too.
        if hidden and not self.history.in_initial_phase:
            count = memory.runs_without_gain + 1
        else:
            count = max(memory.runs_without_gain - 2, 0)
        return StoppingTest(self.history, best, trust_region, penalties, count, hidden, self.tol)

    def test_safest_run(self, test: StoppingTest) -> StoppingTest:
        """Move the test to the cheapest of the most feasible runs, for a campaign cut short."""
        history = self.history
        model = test.model
        excess = self.problem.violations(history.values[:, 1:]) - 2 * model.constraint_noise
        distances = excess / model.constraint_scales * self.problem.needs_outputs
        distance = distances.max(axis=1, initial=0.0)
        distance = np.where(history.eligible, np.maximum(distance, self.tol), np.inf)
        if distance[test.best] <= distance.min():
            return test
        best = int(np.lexsort((history.values[:, 0], distance))[0])
        refitted = history.fitted_model(best, model.parameters)
        trust_region = TrustRegionModel(refitted, test.trust_region.radius)
        return replace(test, best=best, trust_region=trust_region, gain_is_hidden=False)

    def plan(self, test: StoppingTest) -> Plan:
        """Choose the next run, and predict what it will show."""
        model = test.model
        rule = StepRule(self.method, test)
        repeats = rule.run_to_repeat()
        point = rule.next_point() if repeats is None else self.history.points[repeats]
        values = np.array([model.at_centre.values, model(point).values])
        here, there = self._merit(values, test.penalties, model.back_off)
        predictable = np.isfinite(there) and not self.history.in_initial_phase
        memory = Memory(
            best=test.best,
            runs_seen=len(self.history),
            radius=test.trust_region.radius,
            parameters=tuple(model.parameters.tolist()),
            penalties=tuple(test.penalties.tolist()),
            back_off=tuple(model.back_off.tolist()),
            predicted_change=float(there - here) if predictable else None,
            noise_allowance=_NOISE_DEVIATIONS * test.trust_region.cost_noise,
            runs_without_gain=test.runs_without_gain,
        )
        applied = self.history.setpoints
        if repeats is None:
            return Plan(self.region.setpoints(point, applied[-1]), memory)
        return Plan(applied[repeats], replace(memory, predicted_change=None), repeats)

    def _merit(self, values: Array, penalties: Array, back_off: Array) -> Array:
        merit: Array = values[:, 0] + self.problem.violations(values[:, 1:] + back_off) @ penalties
        return merit

    def _remembered_merit(self, values: Array, memory: Memory) -> Array:
        return self._merit(values, np.array(memory.penalties), np.array(memory.back_off))

    def _gain_is_hidden(self, trust_region: TrustRegionModel, penalties: Array) -> bool:
        model = trust_region.model
        values = np.array([model.at_centre.values, trust_region.target_values])
        here, there = self._merit(values, penalties, model.back_off)
        is_noisy = trust_region.noise_radius > self.tol
        return bool(is_noisy and here - there <= trust_region.cost_noise)

    def _least_merit(self, runs: Indices, values: Array, memory: Memory) -> int:
        merit = self._remembered_merit(values, memory)
        return int(runs[np.where(np.isfinite(merit), merit, np.inf).argmin()])

    def _best_measured(self, memory: Memory) -> int:
        """Return the run with the least merit, by its own measurement."""
        history = self.history
        # A run that has been passed over, such as a faulty reading, does not return by its luck.
        rivals = np.r_[memory.best, memory.runs_seen : len(history)]
        rivals = rivals[history.eligible[rivals]]
        if not rivals.size:
            raise ModelError(
                "No run so far meets the set-point constraints at a point where the model has "
                f"a steady state. Report one that does, such as {self.region.first.tolist()}."
            )
        best = self._least_merit(rivals, history.values[rivals], memory)
        # Of two runs that the tolerance cannot tell apart, a feasible one is better.
        excess = self.problem.violations(history.values[:, 1:]) @ self.problem.needs_outputs
        alike = np.linalg.norm(history.points - history.points[best], axis=1) <= self.tol / 2
        rivals = np.flatnonzero((excess == 0) & alike & history.eligible)
        if excess[best] and rivals.size:
            return self._least_merit(rivals, history.values[rivals], memory)
        return best

    def _best_run(self, memory: Memory) -> tuple[int, CorrectedModel]:
        """Return the run with the least merit once noise is taken out, and the model around it."""
        history = self.history
        parameters = np.array(memory.parameters)
        best = self._best_measured(memory)
        model = history.fitted_model(best, parameters)
        if not model.noise_effects.any():
            return best, model
        near = np.linalg.norm(history.points - model.centre, axis=1) <= memory.radius
        rivals = np.flatnonzero(near & history.eligible)
        # A fit that predicts much less than was measured is not believed.
        deviations = np.linalg.norm(model.noise_effects, axis=1)
        lowest = history.values[rivals] - _NOISE_DEVIATIONS * deviations
        smoothed = np.maximum(history.smoothed_values(model, rivals), lowest)
        chosen = self._least_merit(rivals, smoothed, memory)
        if chosen == best:
            return best, model
        refitted = history.fitted_model(chosen, parameters)
        # Noise that is seen from one run alone is a misfit there, and no reason to leave it.
        return (chosen, refitted) if refitted.noise_effects.any() else (best, model)

    def _new_radius(self, memory: Memory) -> float:
        """Widen the trust region after a gain that came as predicted. Narrow it after a miss."""
        predicted = memory.predicted_change
        radius = memory.radius
        if predicted is None:
            return radius
        history = self.history
        n = self.region.size
        before, after = self._remembered_merit(history.values[[memory.best, -1]], memory)
        shortfall = after - before - predicted - memory.noise_allowance
        step = float(np.linalg.norm(history.points[-1] - history.points[memory.best]))
        if predicted < 0 and shortfall < _GOOD_SHORTFALL * -predicted:
            radius = max(radius, 2 * step)
        elif shortfall > _POOR_SHORTFALL * abs(predicted):
            # It takes n runs to renew the gradient, so with many set-points a miss counts for less.
            radius = max(radius / 4, min(radius, step)) * 0.5 ** min(1, 2 / n)
        # Within bounds, half the diagonal reaches every set-point from the middle.
        bounded = np.isfinite(self.problem.upper - self.problem.lower).all()
        widest = self.region.span * (0.5 * n**0.5 if bounded else 1e9)
        return float(np.clip(radius, self.tol / 10, widest))
