"""What a plugin is given, and what it gives back."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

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
    """One run on a scaled program. The start is within the bounds, and can be evaluated."""

    evaluator: Evaluator
    start: Point
    warm: bool  # the start has multipliers
    tol: float
    monitor: Monitor
    memory: Any  # the `Outcome.memory` of the start, if that came from this solver
    cache: dict[Any, Any]  # lasts as long as the solver; for what is built, never what is learned


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a run stopped, scaled. `Status.SUCCESS` is a claim, which is then checked."""

    point: Point
    stop: Status
    remark: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)
    memory: Any = None


@dataclass(frozen=True, eq=False)
class SolveOptions:
    """One run on a problem that is not lowered to a nonlinear program."""

    tol: float | None
    monitor: Monitor
    start: Solution | None
    parameters: Mapping[str, Any]
    cache: dict[Any, Any]


@dataclass(frozen=True)
class Plugin(Picklable):
    """A method, with its options as the fields of a frozen dataclass."""

    name: ClassVar[str]
    default_max_iter: ClassVar[int] = 3000

    def __new__(cls, *_: Any, **options: Any) -> Self:
        known = [option.name for option in dataclasses.fields(cls)]
        for name in options:
            if name not in known:
                raise OptionError(unknown_name(f"{cls.__name__} option", name, known))
        return super().__new__(cls)

    @property
    def default_tol(self) -> float | None:
        """The tolerance where `solve` is given none. None leaves it to the problem."""
        return None

    def refusal(self, nlp: Nlp) -> str | None:
        """Why it cannot take this program, naming a plugin that can; None if it can."""
        for member in nlp.sets:
            if member.rows is None:
                return f"the set in {member.name!r} has only a projection. Use 'convex-active-set'."
        return None

    def narrow_bounds(self, nlp: Nlp, instance: Instance) -> Instance:
        """The instance with any tighter bounds that the plugin will keep to."""
        return instance

    def run(self, task: Task) -> Outcome:
        raise NotImplementedError

    def accepts_directly(self, problem: object) -> bool:
        """Whether it works on this problem as declared, through `run_directly`."""
        return False

    def run_directly(self, problem: Any, request: SolveOptions) -> CheckedResult:
        raise NotImplementedError

    def _require_choice(self, option: str, *choices: Any) -> None:
        if getattr(self, option) not in choices:
            self._reject(option, f"one of {', '.join(map(repr, choices))}")

    def _require_number(self, option: str, least: float, *, whole: bool = False) -> None:
        """The option is None, or a finite number no less than `least`."""
        value, kind = getattr(self, option), numbers.Integral if whole else numbers.Real
        if value is not None and not (isinstance(value, kind) and least <= float(value) < 1e300):
            self._reject(option, f"a {'whole ' if whole else ''}number of at least {least:g}")

    def _reject(self, option: str, expected: str) -> None:
        given = getattr(self, option)
        raise ModelError(
            f"{type(self).__name__} was given {option}={given!r}. Expected {expected}."
        )
