"""A campaign of plant runs: its state, the file that keeps it, and its verdict so far."""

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
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope import results
from ocp_ext.plugins.isope.assessment import Assessment
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.options import DEFAULT_TOL, Method
from ocp_ext.plugins.isope.planner import Planner
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.state import State, dumps, loads, read
from ocp_ext.report.setpoint_plots import PlantRuns
from ocp_ext.solution.checked_result import CheckedResult

# The detail of an unfinished result from which `start=` goes on.
UNFINISHED = "_campaign"
# A repeat counts if it lands within this share of the range, as closely as a plant may allow.
_REPEAT_SLACK = 1e-2


class Campaign:
    """What `IsopeSession` and the plugin share.

    It resumes from `file` if that exists, or else from the saved state `earlier`. Failing both
    it begins at `start`, or at the guess.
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
            self._evidence = Evidence(Region(problem, method.scaled, first))
        self._planner = Planner(self._evidence, method, tol)
        self._assessment: Assessment | None = None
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
        state = self.state
        if state.pending is not None:
            return state.pending.copy()
        pending, memory, repeats = state.first, state.memory, dict(state.repeats)
        if state.runs:
            assessment = self._assess()
            with _evaluating():
                pending, memory, repeated = self._planner.plan(assessment)
            if repeated is not None:
                repeats[len(state.runs)] = repeated
        self._commit(replace(state, pending=pending, next_memory=memory, repeats=repeats))
        return pending.copy()

    def tell(self, setpoints: Any, outputs: Any) -> None:
        state, run = self.state, self.problem.checked(setpoints, outputs)
        memory, repeats = state.next_memory or state.memory, dict(state.repeats)
        off = np.inf
        if state.pending is not None:
            off = largest((run.setpoints - state.pending) / self.problem.scale)
        if off > 0:
            memory = replace(memory, expected=None)
        if off > _REPEAT_SLACK:
            repeats.pop(len(state.runs), None)
        runs = (*state.runs, run)
        self._commit(State(state.method, state.tol, state.first, memory, runs, repeats))
        self._assessment = None

    @property
    def done(self) -> bool:
        return bool(self.state.runs) and self._assess().stop is not None

    @property
    def error(self) -> float:
        """The estimated distance to the plant's optimum, as a share of the range."""
        return self._assess().error / self._evidence.region.span

    @property
    def runs(self) -> PlantRuns:
        self._catch_up()
        return results.plant_runs(self._evidence, self.state.method)

    def finding(self, limit: Status, runs_made: int) -> CheckedResult:
        """The result, where `limit` is the reason to give if the campaign is not done."""
        assessment = self._assess()
        stop = assessment.stop
        with _evaluating():
            if stop is not Status.SUCCESS:
                assessment = self._planner.safest(assessment)
            finding = results.finding(assessment, self.runs, stop or limit, runs_made)
        unfinished = {UNFINISHED: self.text()} if stop is None else {}
        return replace(finding, details={**finding.details, **unfinished})

    def text(self) -> str:
        return dumps(self.state, self.problem)

    def save(self, file: str | PathLike[str]) -> None:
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

    def _catch_up(self) -> None:
        runs, repeats = self.state.runs, self.state.repeats
        with _evaluating():
            for index in range(len(self._evidence), len(runs)):
                self._evidence.add(runs[index], repeats.get(index))

    def _assess(self) -> Assessment:
        if self._assessment is None:
            self._catch_up()
            with _evaluating():
                assessment = self._planner.assess(self.state.memory)
                self.errors[len(self._evidence)] = assessment.error / self._evidence.region.span
            self._assessment = assessment
        return self._assessment

    def _commit(self, state: State) -> None:
        """Save first, so that a state that could not be saved is not acted on."""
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
    """Carry Ctrl-C, and the exceptions of black boxes in the model, across CasADi."""
    boxes = BoxSession()
    boxes.central = True
    with Guard(), boxes.serving_callbacks(), np.errstate(all="ignore"):
        yield


def _require_same(saved: Method, given: Method, source: str) -> None:
    for option in fields(Method):
        old, new = getattr(saved, option.name), getattr(given, option.name)
        if old != new:
            raise ModelError(
                f"{source} was started with {option.name}={old!r}, but {new!r} is given now. "
                "Give the same options, or another file."
            )
