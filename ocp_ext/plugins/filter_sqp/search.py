"""What the main phase and the restoration phase share: the iterate, the filter and the region."""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.optimality import KktResiduals, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.plugins.base import Task
from ocp_ext.plugins.filter_sqp.filter import Filter, Trial
from ocp_ext.plugins.filter_sqp.model import (
    FREE,
    HELD,
    Penalty,
    QuadraticModel,
    SqpStep,
    StepBounds,
    signed_violation,
)
from ocp_ext.plugins.filter_sqp.options import Options, hessian_model
from ocp_ext.plugins.filter_sqp.structure import KktStructure
from ocp_ext.plugins.filter_sqp.systems import fitted_multipliers
from ocp_ext.plugins.filter_sqp.trust_region import TrustRegion

# No point may have a violation h above the largest of this, a tenth for each constraint, and a
# little more than the start's.
_CEILING = 10.0
# The multipliers change from step to step, so the Lagrangian falls only over several.
_LAGRANGIAN_MEMORY = 8


class OutOfTimeError(Exception):
    """The time limit came in the middle of an iteration."""


@dataclass(eq=False)
class RunRecord:
    """What the result says of a run. `front` holds iterates in the user's units."""

    first_scaling: Scaling  # later ones grow with the iterate, and would hide that it runs away
    front: Filter = field(default_factory=lambda: Filter(1.0, 0.0, np.inf))
    events: Counter[str] = field(default_factory=Counter)


class Search:
    """One search from one start.

    Attributes:
        here: The iterate.
        last: The step that led to it, with its multipliers and active set.
        residuals: Its KKT residuals.
        region: The trust region.
        filter: The pairs (h, f) that a trial point must beat.
        lagrangians: Of the last few points that were accepted for their Lagrangian alone.
        curvature: The source of the Lagrangian's Hessian.
    """

    residuals: KktResiduals

    def __init__(self, task: Task, options: Options, record: RunRecord) -> None:
        self.options = options
        self.record = record
        self.monitor = task.monitor
        self.region = TrustRegion(options.radius, relative=not options.published)
        self._begin(task)

    def change_scaling(self, scaling: Scaling) -> None:
        """Go on from the iterate with other scale factors, an empty filter and a fresh Hessian."""
        old = self.evaluator
        monitor = self.monitor
        new = old.with_scaling(scaling)
        monitor.change_scaling(old, new)
        start = new.to_solver(old.to_user(self.point))
        monitor.restart()
        self.region.radius = 1.0
        self._begin(replace(self.task, evaluator=new, start=start, warm=True, memory=None))

    def _begin(self, task: Task) -> None:
        """Set up for the task's scaling, and report its start."""
        self.task = task
        options = self.options
        self.evaluator = evaluator = task.evaluator
        self.curvature: HessianModel = hessian_model(options, evaluator, task.memory)
        if (key := (KktStructure, self.curvature.pattern)) not in task.cache:
            task.cache[key] = KktStructure(self.curvature.pattern, evaluator.pattern)
        self.structure: KktStructure = task.cache[key]
        self._lower = np.append(evaluator.lbx, evaluator.lbg)
        self._upper = np.append(evaluator.ubx, evaluator.ubg)
        self.here = self.evaluate(task.start.x)
        ceiling = max(_CEILING, evaluator.m / 10, 1.25 * self.here.h)
        self.filter = Filter(options.beta, options.gamma, ceiling)
        self.lagrangians = deque([np.inf], maxlen=_LAGRANGIAN_MEMORY)
        self.move(self.here, self._warm_step(task.start) if task.warm else self.estimate())

    def _warm_step(self, start: Point) -> SqpStep:
        """A zero step with a start's multipliers, and the active set that they point to."""
        multipliers = np.append(start.lam_x, start.lam_g)
        values = np.append(start.x, self.here.g)
        distance = np.where(multipliers > 0, self._upper - values, values - self._lower)
        active = np.abs(multipliers) > np.maximum(distance, 0.0)
        # New parameters may have moved a constraint off its bound, but a clear multiplier counts.
        active |= (np.abs(multipliers) > 1e-4 * largest(multipliers)) & (distance < 0.1)
        activity = np.where(active, np.where(multipliers > 0, HELD, -HELD), FREE)
        return SqpStep(np.zeros(len(start.x)), multipliers, activity)

    def estimate(self) -> SqpStep:
        """A zero step with least-squares multipliers for the equalities, unless they are huge."""
        n = self.structure.n
        equal = self._lower == self._upper
        activity = np.where(equal, HELD, FREE)
        multipliers = np.zeros(len(equal))
        if equal[n:].any():
            model = QuadraticModel(self.structure, *self.evaluator.derivatives(self.here.x), 0.0)
            fitted = fitted_multipliers(model, activity, ridge=1e-8)
            if largest(fitted) <= 1e3 * max(largest(model.gradient), 1.0):
                multipliers = fitted
        return SqpStep(np.zeros(n), multipliers, activity)

    def evaluate(self, x: Array) -> Trial:
        """The functions at `x`, clipped to its bounds."""
        x = np.clip(x, self.evaluator.lbx, self.evaluator.ubx)
        f, g = self.evaluator.values(x)
        if not (np.isfinite(f) and np.isfinite(g).all()):
            return Trial(x, np.inf, g, np.inf)
        return Trial(x, f, g, float(np.abs(self.violations(g)).sum()))

    def take(self, origin: Trial, d: Array) -> Trial:
        """Evaluate after a step, which lands exactly on the bounds that it reaches."""
        x = origin.x
        lower = self.evaluator.lbx
        upper = self.evaluator.ubx
        return self.evaluate(
            np.where(d <= lower - x, lower, np.where(d >= upper - x, upper, x + d))
        )

    def violations(self, g: Array) -> Array:
        """By how much each constraint is above its upper bound or, if negative, below its lower."""
        return signed_violation(g, self.evaluator.lbg, self.evaluator.ubg)

    def is_feasible(self, trial: Trial) -> bool:
        """Whether every constraint is met to the tolerance."""
        return np.isfinite(trial.h) and largest(self.violations(trial.g)) <= self.task.tol

    def is_usable(self, trial: Trial) -> bool:
        """Whether it has finite values and derivatives, without which no step could follow."""
        return np.isfinite(trial.h) and all(
            np.isfinite(part).all() for part in self.evaluator.derivatives(trial.x)
        )

    def error(self, trial: Trial, multipliers: Array) -> float:
        """The KKT error that the optimality check would find."""
        return kkt_residuals(self.evaluator, self._point(trial, multipliers)).error

    def model(self, at: Trial, multipliers: Array) -> QuadraticModel:
        """The quadratic model at a point, with the Lagrangian's Hessian for these multipliers."""
        gradient, jacobian = self.evaluator.derivatives(at.x)
        hessian = self.curvature.values(at.x, 1.0, multipliers[self.structure.n :])
        return QuadraticModel(self.structure, gradient, jacobian, hessian, self.checkpoint)

    def checkpoint(self) -> None:
        """Raise `OutOfTimeError` at the time limit, since a subproblem may take long."""
        if self.monitor.seconds_left <= 0:
            raise OutOfTimeError

    def step_bounds(self, at: Trial, penalty: Penalty | None = None) -> StepBounds:
        """The subproblem's bounds at a point, within the present trust region."""
        n = self.structure.n
        values = np.append(at.x, at.g)
        # A variable that nothing depends on stays where it is, or PIQP would move it at random.
        widths = self.region.widths(at.x) * self.evaluator.nlp.used_variables
        lower = self._lower - values
        upper = self._upper - values
        lower[:n] = np.maximum(lower[:n], -widths)
        upper[:n] = np.minimum(upper[:n], widths)
        tol = min(self.task.tol / 100, 1e-10)  # well within what the iterate must reach
        return StepBounds(lower, upper, self.region.radius, tol, penalty)

    def without_trust_region(self, at: Trial, step: SqpStep) -> SqpStep:
        """The step with what only the trust region holds set free, and without its multipliers."""
        n = self.structure.n
        sides = np.where(step.activity[:n] == FREE, step.multipliers[:n], step.activity[:n])
        room = np.where(sides > 0, self._upper[:n] - at.x, at.x - self._lower[:n])
        regions = np.flatnonzero(room > self.region.widths(at.x))
        multipliers = step.multipliers.copy()
        activity = step.activity.copy()
        multipliers[regions] = 0.0
        activity[regions] = FREE
        return replace(step, multipliers=multipliers, activity=activity)

    def _point(self, trial: Trial, multipliers: Array) -> Point:
        return Point(trial.x, multipliers[: self.structure.n], multipliers[self.structure.n :])

    @property
    def point(self) -> Point:
        """The iterate with its multipliers."""
        return self._point(self.here, self.last.multipliers)

    def move(self, trial: Trial, step: SqpStep) -> None:
        """Make the trial the iterate, and report it."""
        self.here = trial
        self.last = step
        variables = self.evaluator.scaling.variables
        functions = self.evaluator.scaling.functions
        violation = float(np.abs(self.violations(trial.g)) @ functions[1:])
        self.record.front.add(
            Trial(trial.x * variables, trial.f * functions[0], np.zeros(0), violation)
        )
        self.residuals = self.monitor.report(self.evaluator, self.point)
