"""What the main phase and the restoration phase share: the iterate, the filter and the region."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.optimality import KktResiduals, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.plugins.base import Task
from ocp_ext.plugins.filter_sqp.filter import Filter, Trial
from ocp_ext.plugins.filter_sqp.layout import Layout
from ocp_ext.plugins.filter_sqp.model import FREE, HELD, Limits, Penalty, Quadratic, Step, overshoot
from ocp_ext.plugins.filter_sqp.options import Options
from ocp_ext.plugins.filter_sqp.systems import fitted_multipliers
from ocp_ext.plugins.filter_sqp.trust_region import TrustRegion

# No point may have more violation than this, a tenth for each row, or a little more than the start.
_CEILING = 10.0


class OutOfTimeError(Exception):
    """The time limit came in the middle of an iteration."""


@dataclass(eq=False)
class Record:
    """What the result says of a run. `front` holds iterates in the user's units."""

    first_units: Scaling  # later ones grow with the iterate, and would hide that it runs away
    front: Filter = field(default_factory=lambda: Filter(1.0, 0.0, np.inf))
    events: Counter[str] = field(default_factory=Counter)


class Search:
    """`here` is the iterate, and `last` the step that led to it, with its multipliers."""

    residuals: KktResiduals

    def __init__(self, task: Task, options: Options, record: Record) -> None:
        self.options, self.record, self.monitor = options, record, task.monitor
        self.region = TrustRegion(options.radius, relative=not options.published)
        self._begin(task)

    def change_scaling(self, units: Scaling) -> None:
        """Go on from the iterate in other units, with an empty filter and a fresh Hessian."""
        old, monitor = self.evaluator, self.monitor
        new = old.with_scaling(units)
        monitor.change_scaling(old, new)
        start = new.to_solver(old.to_user(self.point))
        monitor.restart()
        self.region.radius = 1.0
        self._begin(replace(self.task, evaluator=new, start=start, warm=True, memory=None))

    def _begin(self, task: Task) -> None:
        self.task, options = task, self.options
        self.evaluator = evaluator = task.evaluator
        self.curvature: HessianModel = options._curvature(evaluator, task.memory)
        if (key := (Layout, self.curvature.pattern)) not in task.cache:
            task.cache[key] = Layout(self.curvature.pattern, evaluator.pattern)
        self.layout: Layout = task.cache[key]
        self._lower = np.append(evaluator.lbx, evaluator.lbg)
        self._upper = np.append(evaluator.ubx, evaluator.ubg)
        self.here = self.evaluate(task.start.x)
        ceiling = max(_CEILING, evaluator.m / 10, 1.25 * self.here.h)
        self.filter = Filter(options.beta, options.gamma, ceiling)
        self.move(self.here, self._given(task.start) if task.warm else self.estimate())

    def _given(self, start: Point) -> Step:
        """The active set that a start's multipliers point to."""
        multipliers, values = np.append(start.lam_x, start.lam_g), np.append(start.x, self.here.g)
        distance = np.where(multipliers > 0, self._upper - values, values - self._lower)
        active = np.abs(multipliers) > np.maximum(distance, 0.0)
        # New parameters may have moved a row from its limit, but a clear multiplier still counts.
        active |= (np.abs(multipliers) > 1e-4 * largest(multipliers)) & (distance < 0.1)
        states = np.where(active, np.where(multipliers > 0, HELD, -HELD), FREE)
        return Step(np.zeros(len(start.x)), multipliers, states)

    def estimate(self) -> Step:
        """Multipliers for the equalities, from the iterate alone."""
        n, equal = self.layout.n, self._lower == self._upper
        states, multipliers = np.where(equal, HELD, FREE), np.zeros(len(equal))
        if equal[n:].any():
            model = Quadratic(self.layout, *self.evaluator.derivatives(self.here.x), 0.0)
            fitted = fitted_multipliers(model, states, ridge=1e-8)
            if largest(fitted) <= 1e3 * max(largest(model.gradient), 1.0):
                multipliers = fitted
        return Step(np.zeros(n), multipliers, states)

    def evaluate(self, x: Array) -> Trial:
        x = np.clip(x, self.evaluator.lbx, self.evaluator.ubx)
        f, g = self.evaluator.values(x)
        if not (np.isfinite(f) and np.isfinite(g).all()):
            return Trial(x, np.inf, g, np.inf)
        return Trial(x, f, g, float(np.abs(self.broken(g)).sum()))

    def take(self, origin: Trial, d: Array) -> Trial:
        """Evaluate after a step, which lands exactly on the bounds that it reaches."""
        x, lower, upper = origin.x, self.evaluator.lbx, self.evaluator.ubx
        return self.evaluate(
            np.where(d <= lower - x, lower, np.where(d >= upper - x, upper, x + d))
        )

    def broken(self, g: Array) -> Array:
        return overshoot(g, self.evaluator.lbg, self.evaluator.ubg)

    def is_feasible(self, trial: Trial) -> bool:
        return np.isfinite(trial.h) and largest(self.broken(trial.g)) <= self.task.tol

    def is_usable(self, trial: Trial) -> bool:
        """Whether it has finite values and derivatives, without which no step could follow."""
        return np.isfinite(trial.h) and all(
            np.isfinite(part).all() for part in self.evaluator.derivatives(trial.x)
        )

    def error(self, trial: Trial, multipliers: Array) -> float:
        """What the optimality check would find."""
        return kkt_residuals(self.evaluator, self._point(trial, multipliers)).error

    def model(self, at: Trial, multipliers: Array) -> Quadratic:
        gradient, slopes = self.evaluator.derivatives(at.x)
        hessian = self.curvature.values(at.x, 1.0, multipliers[self.layout.n :])
        return Quadratic(self.layout, gradient, slopes, hessian, self.checkpoint)

    def checkpoint(self) -> None:
        """Leaves a subproblem at the time limit, since one may take many factorisations and QPs."""
        if self.monitor.seconds_left <= 0:
            raise OutOfTimeError

    def limits(self, at: Trial, penalty: Penalty | None = None) -> Limits:
        n, values, widths = self.layout.n, np.append(at.x, at.g), self.region.widths(at.x)
        lower, upper = self._lower - values, self._upper - values
        lower[:n], upper[:n] = np.maximum(lower[:n], -widths), np.minimum(upper[:n], widths)
        return Limits(lower, upper, self.region.radius, min(self.task.tol / 100, 1e-10), penalty)

    def without_region(self, at: Trial, step: Step) -> Step:
        """The step without the multipliers and states that belong to the trust region."""
        n = self.layout.n
        sides = np.where(step.states[:n] == FREE, step.multipliers[:n], step.states[:n])
        room = np.where(sides > 0, self._upper[:n] - at.x, at.x - self._lower[:n])
        regions = np.flatnonzero(room > self.region.widths(at.x))
        multipliers, states = step.multipliers.copy(), step.states.copy()
        multipliers[regions], states[regions] = 0.0, FREE
        return replace(step, multipliers=multipliers, states=states)

    def _point(self, trial: Trial, multipliers: Array) -> Point:
        return Point(trial.x, multipliers[: self.layout.n], multipliers[self.layout.n :])

    @property
    def point(self) -> Point:
        return self._point(self.here, self.last.multipliers)

    def move(self, trial: Trial, step: Step) -> None:
        """Make it the iterate, and report it."""
        self.here, self.last = trial, step
        variables, rows = self.evaluator.scaling.variables, self.evaluator.scaling.functions
        violation = float(np.abs(self.broken(trial.g)) @ rows[1:])
        self.record.front.add(Trial(trial.x * variables, trial.f * rows[0], np.zeros(0), violation))
        self.residuals = self.monitor.report(self.evaluator, self.point)
