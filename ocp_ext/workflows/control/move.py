"""What a step of the controller returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ocp_ext.arrays import Array
from ocp_ext.errors import unknown_name
from ocp_ext.nlp.status import Status
from ocp_ext.solution.solution import Solution, name_of

SQP = "sqp"
LAST_PLAN = "last plan"


class Ending(NamedTuple):
    """How a step went. `Move` explains the fields."""

    status: Status
    source: str
    iterations: int
    message: str


class Move(Mapping[str, Any]):
    """The controls to hold for the coming sample, by name: a number, or an array for a vector.

    They are always finite, and within their bounds.

    Attributes:
        time: The plant's time, from which the move holds.
        status: How the step's solve ended.
        source: What made the plan: "sqp" for the solver inside CasADi, a plugin's name, or
            "last plan" if nothing succeeded in this step.
        iterations: Of all the solvers that ran in this step.
        message: The status in a sentence, with the cause of any failure.
    """

    def __init__(
        self,
        values: Array,
        places: Mapping[str, slice],
        time: float,
        ending: Ending,
        plan: Solution | Callable[[], Solution],
    ) -> None:
        """A `Controller` builds its moves, so users need not call this.

        Args:
            values: The entries of all the controls, in one array.
            places: Where each control lies in `values`, by name.
            time: The plant's time, from which the move holds.
            ending: The status, source, iterations and message of the step.
            plan: The solution that the move begins, or a function that builds it.
        """
        self._values = values
        self._places = places
        self.time = time
        self.status, self.source, self.iterations, self.message = ending
        self._plan = plan

    @property
    def success(self) -> bool:
        """Whether the move begins a plan that passed the optimality check in this step."""
        return self.status is Status.SUCCESS

    @property
    def plan(self) -> Solution:
        """The plan that the move begins, on the horizon as it was declared.

        Its time `t0` is the plant's `time`. It is built when it is first asked for.
        """
        if not isinstance(self._plan, Solution):
            self._plan = self._plan()
        return self._plan

    def __getitem__(self, name: Any) -> Any:
        place = self._places.get(name if type(name) is str else name_of(name))
        if place is None:
            raise KeyError(unknown_name("control", name_of(name), self._places))
        if place.stop - place.start == 1:
            return float(self._values[place.start])
        return self._values[place].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value}" for name, value in self.items())
        ending = self.status.name.lower().replace("_", " ")
        return f"<Move at t = {self.time:g}: {values}; {ending}, from {self.source}>"
