"""A campaign of plant runs: its state, the file that keeps it, and its result so far."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.engines.guard import Guard
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.modeling.setpoint.data import SetpointData
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope import results
from ocp_ext.plugins.isope.history import RunHistory
from ocp_ext.plugins.isope.options import DEFAULT_TOL, Method
from ocp_ext.plugins.isope.planner import Planner
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.state import State, dumps, loads, read
from ocp_ext.plugins.isope.stopping import StoppingTest
from ocp_ext.report.setpoint_plots import PlantRuns
from ocp_ext.solution.checked_result import CheckedResult

# The detail of an unfinished result from which `start=` goes on.
UNFINISHED = "_campaign"
# A repeat counts if it lands within this share of the range, as closely as a plant may allow.
_REPEAT_TOL = 1e-2


class Campaign:
    """The ask-and-tell loop that `IsopeSession` and the plugin share.

    Args:
        problem: What is optimised.
        method: The options. None takes those of `file`, or the defaults.
        file: Where the state is saved. If it exists, the campaign resumes from it.
        tol: The accuracy wanted. None takes the saved one, or the default.
        start: The first set-point of a new campaign. The default is the problem's guess.
        earlier: A saved state, from which the campaign resumes if there is no file.
    """

    def __init__(
        self,
        problem: SetpointData,
        method: Method | None,
        file: str | PathLike[str] | None,
        tol: float | None,
        start: Array | None = None,
        earlier: str | None = None,
    ) -> None:
        self.problem = problem
        self._file = None if file is None else Path(file).absolute()
        self._on_disk = read(self._file)
        saved = None
        if self._on_disk is not None:
            saved = loads(self._on_disk, problem, str(file))
            _require_same(saved.method, method or saved.method, str(file))
            method = saved.method
        elif earlier is not None:
            saved = loads(earlier, problem, "The start")
        method = method or Method()
        tol = float(tol or (DEFAULT_TOL if saved is None else saved.tol))

        with _evaluating():
            start = problem.guess if start is None else start
            first = Region(problem, method.scaled, start).first if saved is None else saved.first
            self._history = RunHistory(Region(problem, method.scaled, first))
        self._planner = Planner(self._history, method, tol)
        self._test: StoppingTest | None = None
        if saved is None:
            self.state = State(method, tol, first, self._planner.first_memory())
        else:
            self.state = replace(saved, method=method, tol=tol)
        # The estimated distance to the optimum as a share of the range, by the number of runs.
        self.errors: dict[int, float] = {}
        if self._on_disk is None:
            # So that a file that cannot be written is found before any run is paid for.
            self._commit(self.state)

    def ask(self) -> Array:
        """Return the next set-point. It is planned and saved once, and then waits for `tell`."""
        state = self.state
        if state.pending is not None:
            return state.pending.copy()
        pending = state.first
        memory = state.memory
        repeats = dict(state.repeats)
        if state.runs:
            test = self._stopping_test()
            with _evaluating():
                pending, memory, repeated = self._planner.plan(test)
            if repeated is not None:
                repeats[len(state.runs)] = repeated
        self._commit(replace(state, pending=pending, next_memory=memory, repeats=repeats))
        return pending.copy()

    def tell(self, setpoints: Any, outputs: Any) -> None:
        """Check a measurement, and add it to the state."""
        state = self.state
        run = self.problem.checked(setpoints, outputs)
        memory = state.next_memory or state.memory
        repeats = dict(state.repeats)
        # A run elsewhere than was asked for neither tests the prediction nor repeats a run.
        deviation = np.inf
        if state.pending is not None:
            deviation = largest((run.setpoints - state.pending) / self.problem.scale)
        if deviation > 0:
            memory = replace(memory, predicted_change=None)
        if deviation > _REPEAT_TOL:
            repeats.pop(len(state.runs), None)
        runs = (*state.runs, run)
        self._commit(State(state.method, state.tol, state.first, memory, runs, repeats))
        self._test = None

    @property
    def done(self) -> bool:
        """Whether the stopping test says that no more runs are needed."""
        return bool(self.state.runs) and self._stopping_test().stop is not None

    @property
    def error(self) -> float:
        """The estimated distance to the plant's optimum, as a share of the range."""
        return self._stopping_test().error / self._history.region.span

    @property
    def runs(self) -> PlantRuns:
        """Every run so far."""
        self._update_history()
        return results.plant_runs(self._history, self.state.method)

    def result(self, limit: Status, runs_made: int) -> CheckedResult:
        """Return the result so far. `limit` is the reason to give if the campaign is not done."""
        test = self._stopping_test()
        stop = test.stop
        with _evaluating():
            if stop is not Status.SUCCESS:
                test = self._planner.test_safest_run(test)
            result = results.checked_result(test, self.runs, stop or limit, runs_made)
        unfinished = {UNFINISHED: self.text()} if stop is None else {}
        return replace(result, details={**result.details, **unfinished})

    def text(self) -> str:
        """Return the state as it is saved."""
        return dumps(self.state, self.problem)

    def save(self, file: str | PathLike[str]) -> None:
        """Write the state to a file, unless that would lose measurements which the file holds."""
        path = Path(file)
        if self._file is not None and path.resolve() == self._file.resolve():
            self._commit(self.state)
            return
        if (there := read(path)) is not None:
            known = {np.concatenate(run).tobytes() for run in self.state.runs}
            saved = loads(there, self.problem, str(file)).runs
            if any(np.concatenate(run).tobytes() not in known for run in saved):
                raise ModelError(f"Saving would lose measurements in {file}. Give another name.")
        write_atomically(path, self.text())

    def _update_history(self) -> None:
        """Add to the history the runs that only the state has so far."""
        runs = self.state.runs
        with _evaluating():
            for index in range(len(self._history), len(runs)):
                self._history.add(runs[index], self.state.repeats.get(index))

    def _stopping_test(self) -> StoppingTest:
        if self._test is None:
            self._update_history()
            with _evaluating():
                test = self._planner.test_best_run(self.state.memory)
                self.errors[len(self._history)] = test.error / self._history.region.span
            self._test = test
        return self._test

    def _commit(self, state: State) -> None:
        """Adopt a state. It is saved first, so that one that could not be saved is not acted on."""
        if self._file is not None:
            if read(self._file) not in (self._on_disk, None):
                raise ModelError(
                    f"{self._file} has changed since this session read it, and saving could lose "
                    "measurements. Open it again with IsopeSession.load."
                )
            text = dumps(state, self.problem)
            write_atomically(self._file, text)
            self._on_disk = text.encode()
        self.state = state


@contextmanager
def _evaluating() -> Iterator[None]:
    """Carry Ctrl-C, and the exceptions of black black_boxes in the model, across CasADi."""
    black_boxes = BlackBoxSession()
    black_boxes.central = True
    with Guard(), black_boxes.serving_callbacks(), np.errstate(all="ignore"):
        yield


def _require_same(saved: Method, given: Method, source: str) -> None:
    """Refuse to resume a campaign with other options than it began with."""
    for option in fields(Method):
        old = getattr(saved, option.name)
        new = getattr(given, option.name)
        if old != new:
            raise ModelError(
                f"{source} was started with {option.name}={old!r}, but {new!r} is given now. "
                "Give the same options, or another file."
            )
