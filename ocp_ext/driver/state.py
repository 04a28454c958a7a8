"""What the driver's loop and its recovery rules pass to each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import KktResiduals
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, SolveOptions
from ocp_ext.solution.accuracy import Accuracy, assess
from ocp_ext.solution.context import SolveContext
from ocp_ext.transcription.nlp import OcpNlp


class Purpose(Enum):
    """What a start is for."""

    RESULT = auto()  # its point may be the result of the solve
    GUESS = auto()  # it solves an easier problem, whose point is the guess for another start
    SHORTCUT = auto()  # the same, but only to save time, so a poor point is not worth using
    RIVAL = auto()  # the same, if its point is better than what the direct start then finds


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
        is_direct: Whether it is the start that the direct strategy makes.
        has_large_factors: Whether its scale factors may be too large for a sound check.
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
    is_direct: bool = False
    has_large_factors: bool = False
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
        early_point: Its last iterate with a barrier well above the final one, in the user's units.
    """

    plan: Plan
    evaluator: Evaluator
    outcome: Outcome
    residuals: KktResiduals
    revised: bool = False
    growth: Growth | None = None
    gave_up: bool = False
    early_point: Array | None = None

    @property
    def start(self) -> Start:
        return self.plan.start

    @property
    def point(self) -> Point:
        """The checked point, in the user's units."""
        return self.evaluator.to_user(self.outcome.point)

    @property
    def objective(self) -> float:
        """In the user's units, but with the sign that is minimised."""
        return self.residuals.f * self.evaluator.scaling.objective

    @property
    def context(self) -> SolveContext:
        evaluator = self.evaluator
        return SolveContext(
            evaluator.nlp, evaluator.instance, evaluator.scaling, self.outcome.memory
        )

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """How well the point solves the continuous problem. None without a mesh."""
        return assess(self.context, self.point, self.evaluator)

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
        may_give_up: Whether the direct start is given up if it crawls.
        runs: Every run so far, in order.
        tried: The rules for new starts that have had their turn.
        solved: The best run so far that passed the check and may be the result.
        guess_error: Why the user's guess could not be evaluated, if it was moved for that.
        longer_horizons: How many starts have been made with a longer horizon.
        refined: The runs whose mesh has been made finer.
    """

    plugin: Plugin
    options: SolveOptions
    problem: Evaluator
    given_guess: Array
    may_change_plugin: bool
    limit_is_per_start: bool
    may_give_up: bool = False
    runs: list[Run] = field(default_factory=list)
    tried: set[Callable[..., Any]] = field(default_factory=set)
    solved: Run | None = None
    guess_error: ModelError | None = None
    longer_horizons: int = 0
    refined: list[Run] = field(default_factory=list)

    @property
    def ocp(self) -> OcpNlp | None:
        """The program, if it is a transcribed optimal-control problem."""
        return self.problem.nlp if isinstance(self.problem.nlp, OcpNlp) else None

    @property
    def is_unbounded(self) -> bool:
        """Whether a run on the user's own problem has found no minimum."""
        own = (run for run in self.runs if run.start.purpose is Purpose.RESULT)
        return any(run.status is Status.UNBOUNDED for run in own)

    def add(self, run: Run) -> None:
        """Record a run. It is the new `solved` if it is on a better mesh, or a better optimum."""
        self.runs.append(run)
        if not (run.passes and run.start.purpose is Purpose.RESULT):
            return
        best = self.solved
        on_new_mesh = best is not None and best.evaluator.nlp is not run.evaluator.nlp
        if best is None or on_new_mesh or run.objective < best.objective:
            self.solved = run
