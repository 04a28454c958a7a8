"""What the driver's loop and its recovery rules pass to each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import KktResiduals
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, SolveOptions


class Purpose(Enum):
    """What a start is for."""

    RESULT = auto()  # its point may be the result of the solve
    GUESS = auto()  # it solves an easier problem, whose point is only the guess for another start


@dataclass(frozen=True, eq=False)
class Start:
    """Where a chain of runs begins. Each later run of the chain resumes the one before.

    Attributes:
        evaluator: The problem, with the scale factors that were chosen for this start.
        point: Scaled.
        objective: At that point, in the user's units, but with the sign that is minimised.
        tol: The tolerance of the check.
        memory: What the plugin learned in an earlier solve.
        may_give_up: Whether a run that crawls is stopped, so that another start can be tried.
        stock: The numbers as the user gave them, if IPOPT is to run on them with its defaults.
        temporary_bounds: The final times whose lower bounds have been raised, if any.
    """

    reason: str
    plugin: Plugin
    evaluator: Evaluator
    point: Point
    objective: float
    tol: float
    memory: Any = None
    purpose: Purpose = Purpose.RESULT
    may_give_up: bool = False
    stock: Instance | None = None
    temporary_bounds: Indices | None = None

    def plan(self) -> Plan:
        """The chain's first run."""
        return Plan(self.reason, self, self.evaluator, self.point, self.tol, self.memory)


@dataclass(frozen=True, eq=False)
class Plan:
    """One run of a plugin that is still to be made.

    Attributes:
        tol: The tolerance that the plugin aims at, which may be tighter than that of the check.
        rechecks: How many earlier runs of the chain claimed a point that then failed the check.
        before_growth: The plan that first outgrew its scale factors, if this one resumes it.
        rescalings: How often the factors have been enlarged since that plan.
        follows_growth: Whether the run is stopped when an iterate outgrows its factors.
    """

    reason: str
    start: Start
    evaluator: Evaluator
    point: Point
    tol: float
    memory: Any = None
    rechecks: int = 0
    before_growth: Plan | None = None
    rescalings: int = 0
    follows_growth: bool = True


@dataclass(frozen=True, eq=False)
class Growth:
    """An iterate in the user's units that has outgrown its factors, and the factors that fit it."""

    point: Point
    factors: Scaling


@dataclass(frozen=True, eq=False)
class Run:
    """A run that has ended, with the check of its point.

    Attributes:
        evaluator: Has the scale factors of the check, which need not be those of the plan.
        outcome: What the plugin returned, with the checked point in the place of its own.
        revised: Whether the check found the plan's scale factors unfit, and used others.
        growth: Set if the run was stopped for larger factors.
        gave_up: Whether the run was stopped because it crawled.
    """

    plan: Plan
    evaluator: Evaluator
    outcome: Outcome
    residuals: KktResiduals
    revised: bool = False
    growth: Growth | None = None
    gave_up: bool = False

    @property
    def start(self) -> Start:
        return self.plan.start

    @property
    def point(self) -> Point:
        """The checked point, in the user's units."""
        return self.evaluator.to_user(self.outcome.point)

    @property
    def passes(self) -> bool:
        # Far out on an unbounded problem, derivatives can fade to nothing.
        sound = self.growth is None and self.outcome.stop is not Status.UNBOUNDED
        return sound and self.residuals.within(self.start.tol)

    @property
    def status(self) -> Status:
        if self.passes:
            return Status.SUCCESS
        return Status.NOT_VERIFIED if self.outcome.stop is Status.SUCCESS else self.outcome.stop


@dataclass(eq=False)
class SolveState:
    """One solve so far.

    Attributes:
        problem: The program on the mesh that was asked for, unscaled, with its bounds checked.
        given_guess: The guess as the user gave it, which may lie outside the bounds.
        may_change_plugin: Whether the user left the choice of plugin to us.
        limit_is_per_start: Whether the iteration limit is only the plugin's default, which each
            new start may use in full.
        runs: Every run so far, in order.
        tried: The rules for new starts that have had their turn.
    """

    plugin: Plugin
    options: SolveOptions
    problem: Evaluator
    given_guess: Array
    may_change_plugin: bool
    limit_is_per_start: bool
    runs: list[Run] = field(default_factory=list)
    tried: set[Callable[..., Any]] = field(default_factory=set)

    @property
    def solved(self) -> Run | None:
        """The latest run whose point passed the check and may be the result."""
        passed = (run for run in reversed(self.runs) if run.passes)
        return next((run for run in passed if run.start.purpose is Purpose.RESULT), None)
