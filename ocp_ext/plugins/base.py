"""What a plugin is given, and what it gives back."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.problem import Instance, Nlp, Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.solution import Solution


@dataclass(frozen=True, eq=False)
class Task:
    """One run of a plugin on a scaled program.

    Attributes:
        evaluator: Gives the scaled program's values, derivatives and bounds.
        start: Scaled, within the bounds, and such that the model can be evaluated.
        warm: Whether the start has multipliers.
        tol: The KKT error to reach.
        monitor: Takes the start and each iterate, and says when to stop.
        memory: The `Outcome.memory` of the start, if that came from the same solver.
        cache: Lasts as long as the solver. It is for what is built, never for what is learned.
        stock: For the IPOPT plugins alone. If set, they run on these numbers with IPOPT's defaults.
    """

    evaluator: Evaluator
    start: Point
    warm: bool
    tol: float
    monitor: Monitor
    memory: Any
    cache: dict[Any, Any]
    stock: Instance | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a run stopped.

    Attributes:
        point: Scaled, as the task's start is.
        stop: Why it stopped. `Status.SUCCESS` is a claim, which is then checked.
        remark: Added to the solution's message.
        details: These become the solution's `details`.
        memory: What was learned, such as Hessian blocks, for a later start from this result.
    """

    point: Point
    stop: Status
    remark: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)
    memory: Any = None


@dataclass(frozen=True, eq=False)
class SolveOptions:
    """What the user asked of one solve. `tol` is None where the problem is to decide it."""

    tol: float | None
    monitor: Monitor
    start: Solution | None
    parameters: Mapping[str, Any]
    cache: dict[Any, Any]


@runtime_checkable
class DirectPlugin(Protocol):
    """A plugin that solves some problems as they were declared, with no nonlinear program."""

    def accepts_directly(self, problem: object) -> bool:
        """Whether this is such a problem."""

    def run_directly(self, problem: Any, options: SolveOptions, /) -> CheckedResult:
        """Solve it, and measure the result afresh."""


@dataclass(frozen=True)
class Plugin(Picklable):
    """A method. Subclass it as a frozen dataclass, whose fields are the method's options.

    Attributes:
        name: What results and tables call it.
    """

    name: ClassVar[str]
    default_max_iter: ClassVar[int] = 3000

    def __new__(cls, *_: Any, **options: Any) -> Self:
        known = [option.name for option in dataclasses.fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise OptionError(unknown_name(f"{cls.__name__} option", unknown[0], known))
        return super().__new__(cls)

    def run(self, task: Task) -> Outcome:
        """Iterate from the task's start until it converges, fails, or the monitor calls a halt.

        Args:
            task: The scaled problem, its start and its tolerance.

        Returns:
            The last point, and why it stopped there.
        """
        raise NotImplementedError

    def refusal(self, nlp: Nlp) -> str | None:
        """Why the plugin cannot take a program.

        Args:
            nlp: The program, with `n` variables and `m` constraints.

        Returns:
            The reason, naming a plugin that can take it; or None if this one can.
        """
        for member in nlp.sets:
            if member.rows is None:
                return f"the set in {member.name!r} has only a projection. Use 'convex-active-set'."
        return None

    @property
    def default_tol(self) -> float | None:
        """Internal: the tolerance where `solve` is given none. None leaves it to the problem."""
        return None

    def narrow_bounds(self, nlp: Nlp, instance: Instance) -> Instance:
        """Internal: the instance with any tighter bounds that the plugin will keep to.

        Args:
            nlp: The program.
            instance: Its numbers.
        """
        return instance

    def _require_choice(self, option: str, *choices: Any) -> None:
        if getattr(self, option) not in choices:
            self._reject(option, f"one of {', '.join(map(repr, choices))}")

    def _require_number(self, option: str, least: float, *, whole: bool = False) -> None:
        """The option is None, or a finite number no less than `least`."""
        value = getattr(self, option)
        kind = numbers.Integral if whole else numbers.Real
        if value is not None and not (isinstance(value, kind) and least <= float(value) < 1e300):
            self._reject(option, f"a {'whole ' if whole else ''}number of at least {least:g}")

    def _reject(self, option: str, expected: str) -> None:
        given = getattr(self, option)
        raise ModelError(
            f"{type(self).__name__} was given {option}={given!r}. Expected {expected}."
        )
