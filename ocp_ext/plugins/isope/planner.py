"""One iteration of ISOPE: from the runs so far to a verdict and the next set-point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.plugins.isope.assessment import Assessment
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.outlook import LONGEST_FOR_NOISE, Outlook
from ocp_ext.plugins.isope.steps import Step


@dataclass(frozen=True)
class Memory:
    """All that one iteration hands to the next, beside the runs. It is saved with them."""

    # The run around which the model was corrected, and how many it was chosen from.
    best: int
    seen: int
    radius: float
    parameters: tuple[float, ...]
    # Runs are ranked by their cost plus these prices on coming within these margins of a limit.
    prices: tuple[float, ...]
    margins: tuple[float, ...]
    # The change in priced cost from the best run that the next run should show, give or take.
    expected: float | None = None
    doubt: float = 0.0
    # Counts the runs for which no gain above the noise has been in sight.
    quiet: int = 0


class Plan(NamedTuple):
    """A run to ask for, the memory with which to assess it, and the run that it repeats."""

    setpoints: Array
    memory: Memory
    repeats: int | None = None


class Planner:
    """Depends only on the runs and the memory, so a saved campaign resumes exactly."""

    def __init__(self, evidence: Evidence, method: Method, tol: float) -> None:
        self.evidence, self.method = evidence, method
        self.region, self.problem = evidence.region, evidence.problem
        self.tol = tol * self.region.span

    def first_memory(self) -> Memory:
        zeros = (0.0,) * len(self.problem.constraint_names)
        radius = self.method.first_step * self.region.span
        return Memory(0, 0, radius, tuple(self.problem.parameter_guess.tolist()), zeros, zeros)

    def assess(self, memory: Memory) -> Assessment:
        """Correct the model around the best run, and judge that run."""
        best, model = self._best_run(memory)
        outlook = Outlook(model, self._new_radius(memory))
        if outlook.radius < 2 * outlook.blur:
            outlook = Outlook(model, 2 * outlook.blur)
        # Prices fall slowly, or two runs could take turns at being the best.
        prices = np.maximum(outlook.prices, np.array(memory.prices) / 2)
        # Along a narrow valley, it may be the trust region that hides the gain.
        while (
            (hidden := self._gain_is_hidden(outlook, prices))
            and outlook.distance > 0.9 * outlook.radius
            and outlook.radius < LONGEST_FOR_NOISE * self.region.span
        ):
            outlook = Outlook(model, 2 * outlook.radius)
        quiet = memory.quiet + 1 if hidden and not self._starting else max(memory.quiet - 2, 0)
        return Assessment(self.evidence, best, outlook, prices, quiet, hidden, self.tol)

    def safest(self, assessment: Assessment) -> Assessment:
        """For a campaign cut short: the cheapest run among those that best meet the limits."""
        evidence, model = self.evidence, assessment.outlook.model
        excess = self.problem.violations(evidence.values[:, 1:]) - 2 * model.row_noise
        distance = (excess / model.row_scales * self.problem.needs_outputs).max(axis=1, initial=0.0)
        distance = np.where(evidence.eligible, np.maximum(distance, self.tol), np.inf)
        if distance[assessment.best] <= distance.min():
            return assessment
        best = int(np.lexsort((evidence.values[:, 0], distance))[0])
        outlook = Outlook(evidence.fitted(best, model.parameters), assessment.outlook.radius)
        return replace(assessment, best=best, outlook=outlook, hidden=False)

    def plan(self, assessment: Assessment) -> Plan:
        """The next run."""
        outlook, model = assessment.outlook, assessment.outlook.model
        quiet, free = assessment.quiet, assessment.balance.free
        step = Step(self.evidence, self.method, outlook, self.tol, quiet, free)
        repeats = step.run_to_repeat()
        point = step.point() if repeats is None else self.evidence.points[repeats]
        values = np.array([model.at_centre[0], model(point)[0]])
        here, there = self._merit(values, assessment.prices, model.back_off)
        memory = Memory(
            best=assessment.best,
            seen=len(self.evidence),
            radius=outlook.radius,
            parameters=tuple(model.parameters.tolist()),
            prices=tuple(assessment.prices.tolist()),
            margins=tuple(model.back_off.tolist()),
            expected=float(there - here) if np.isfinite(there) and not self._starting else None,
            doubt=3 * outlook.cost_noise,
            quiet=quiet,
        )
        applied = self.evidence.setpoints
        if repeats is None:
            return Plan(self.region.setpoints(point, applied[-1]), memory)
        return Plan(applied[repeats], replace(memory, expected=None), repeats)

    @property
    def _starting(self) -> bool:
        return len(self.evidence) <= self.region.size

    def _merit(self, values: Array, prices: Array, margins: Array) -> Array:
        merit: Array = values[:, 0] + self.problem.violations(values[:, 1:] + margins) @ prices
        return merit

    def _gain_is_hidden(self, outlook: Outlook, prices: Array) -> bool:
        values = np.array([outlook.model.at_centre[0], outlook.at_target[0]])
        here, there = self._merit(values, prices, outlook.model.back_off)
        return bool(outlook.blur > self.tol and here - there <= outlook.cost_noise)

    def _least(self, runs: Indices, values: Array, memory: Memory) -> int:
        merit = self._merit(values, np.array(memory.prices), np.array(memory.margins))
        return int(runs[np.where(np.isfinite(merit), merit, np.inf).argmin()])

    def _best_measured(self, memory: Memory) -> int:
        evidence = self.evidence
        # A run that has been passed over, such as a faulty reading, does not return by its luck.
        rivals = np.r_[memory.best, memory.seen : len(evidence)]
        rivals = rivals[evidence.eligible[rivals]]
        if not rivals.size:
            raise ModelError(
                "No run so far meets the set-point constraints at a point where the model has "
                f"a steady state. Report one that does, such as {self.region.first.tolist()}."
            )
        best = self._least(rivals, evidence.values[rivals], memory)
        # Of two runs that the tolerance cannot tell apart, one that meets the limits is better.
        excess = self.problem.violations(evidence.values[:, 1:]) @ self.problem.needs_outputs
        alike = np.linalg.norm(evidence.points - evidence.points[best], axis=1) <= self.tol / 2
        rivals = np.flatnonzero((excess == 0) & alike & evidence.eligible)
        if excess[best] and rivals.size:
            return self._least(rivals, evidence.values[rivals], memory)
        return best

    def _best_run(self, memory: Memory) -> tuple[int, CorrectedModel]:
        """The run with the least priced cost once noise is taken out, and the model around it."""
        evidence, parameters = self.evidence, np.array(memory.parameters)
        best = self._best_measured(memory)
        model = evidence.fitted(best, parameters)
        if not model.noise_effects.any():
            return best, model
        near = np.linalg.norm(evidence.points - model.centre, axis=1) <= memory.radius
        rivals = np.flatnonzero(near & evidence.eligible)
        # A fit that promises much more than was measured is not believed.
        lowest = evidence.values[rivals] - 3 * np.linalg.norm(model.noise_effects, axis=1)
        chosen = self._least(rivals, np.maximum(evidence.predicted(model, rivals), lowest), memory)
        if chosen == best:
            return best, model
        refitted = evidence.fitted(chosen, parameters)
        # Noise that is seen from one run alone is a misfit there, and no reason to leave it.
        return (chosen, refitted) if refitted.noise_effects.any() else (best, model)

    def _new_radius(self, memory: Memory) -> float:
        """Widen the trust region after a gain that came as predicted; narrow it after a miss."""
        if memory.expected is None:
            return memory.radius
        evidence, n, radius = self.evidence, self.region.size, memory.radius
        values = evidence.values[[memory.best, -1]]
        before, after = self._merit(values, np.array(memory.prices), np.array(memory.margins))
        shortfall = after - before - memory.expected - memory.doubt
        step = float(np.linalg.norm(evidence.points[-1] - evidence.points[memory.best]))
        if memory.expected < 0 and shortfall < 0.4 * -memory.expected:
            radius = max(radius, 2 * step)
        elif shortfall > 0.9 * abs(memory.expected):
            # It takes n runs to renew the slopes, so with many set-points one miss counts for less.
            radius = max(radius / 4, min(radius, step)) * 0.5 ** min(1, 2 / n)
        bounded = np.isfinite(self.problem.upper - self.problem.lower).all()
        widest = self.region.span * (0.5 * n**0.5 if bounded else 1e9)
        return float(np.clip(radius, self.tol / 10, widest))
