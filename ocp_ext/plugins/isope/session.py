"""Dual ISOPE for a plant that is not a Python function: ask, apply, measure, tell."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.engines.guard import Guard
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.modeling.setpoint import SetpointProblem
from ocp_ext.nlp.sampler import BoxSession
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope import results
from ocp_ext.plugins.isope.assessment import Assessment
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.options import DEFAULT_TOL, Method, require_above
from ocp_ext.plugins.isope.planner import Planner
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.state import State, dumps, loads
from ocp_ext.report.setpoint_plots import PlantRuns
from ocp_ext.solution.monitor import Monitor
from ocp_ext.solution.solution import Solution
from ocp_ext.solution.verdict import Finding, conclude


class IsopeSession:
    """A campaign of plant runs, one at a time, that can outlive its process.

    Args:
        options: An `Isope`. The default is that of `file`, or else `Isope()`.
        file: Where the state is saved at every change. If it exists, the campaign resumes.
        tol: The accuracy wanted, as a share of the set-points' ranges. The default is that of
            `file`, or else 1e-4.
    """

    def __init__(
        self,
        problem: SetpointProblem,
        options: Method | None = None,
        *,
        file: str | PathLike[str] | None = None,
        tol: float | None = None,
    ) -> None:
        self._open(problem, options, file, tol)

    def _open(
        self,
        problem: SetpointProblem,
        options: Method | None,
        file: str | PathLike[str] | None,
        tol: float | None,
        start: Array | None = None,
        earlier: str | None = None,
    ) -> None:
        """`start` replaces the guess, and `earlier` is a saved state, unless the file exists."""
        if not isinstance(problem, SetpointProblem):
            raise ModelError(f"An IsopeSession needs a SetpointProblem, not {problem!r:.60}.")
        if options is not None and not isinstance(options, Method):
            raise ModelError(f"options is {options!r:.60}, but must be an Isope. A file is file=.")
        if tol is not None:
            require_above("tol", tol, 0)
            if tol >= 1:
                raise ModelError(f"tol is {tol}, but must be a share of the range, such as 1e-4.")
        self.problem = problem
        file = getattr(options, "file", None) if file is None else file
        self._file = None if file is None else Path(file).absolute()
        self._on_disk = self._read()
        method = Method() if options is None else options.method()
        state = None
        if self._on_disk is not None:
            state = loads(self._on_disk, problem, str(file))
            if options is not None:
                _require_same(state.method, method, str(file))
            method = state.method
        elif earlier is not None:
            state = loads(earlier, problem, "The start")
        tol = float(tol or (DEFAULT_TOL if state is None else state.tol))

        with _evaluating():
            if state is None:
                first = Region(
                    problem, method.scaled, problem.guess if start is None else start
                ).first
            else:
                first = state.first
            self._evidence = Evidence(Region(problem, method.scaled, first))
        self._planner = Planner(self._evidence, method, tol)
        if state is None:
            state = State(method, tol, first, (), self._planner.first_memory())
        self._assessment: Assessment | None = None
        self._errors: dict[int, float] = {}
        self._state = replace(state, method=method, tol=tol)
        if self._on_disk is None:
            # So that a file that cannot be written is found before any run is paid for.
            self._commit(self._state)

    @classmethod
    def load(cls, file: str | PathLike[str], problem: SetpointProblem) -> Self:
        """Resume the campaign in `file`, which must exist, and go on saving to it."""
        if not Path(file).is_file():
            raise ModelError(
                f"There is no file {file}. Start one with IsopeSession(problem, file=)."
            )
        if not Path(file).stat().st_size:
            raise ModelError(f"{file} is empty, so there is nothing to resume. Restore a copy.")
        return cls(problem, file=file)

    def save(self, file: str | PathLike[str]) -> None:
        """Write the state to `file` once. A session that was given a file does so by itself."""
        path = Path(file)
        if self._file is not None and path.resolve() == self._file.resolve():
            self._commit(self._state)
            return
        if path.exists() and path.stat().st_size:
            saved = loads(path.read_bytes(), self.problem, str(file)).runs
            known = {np.concatenate(run).tobytes() for run in self._state.runs}
            if any(np.concatenate(run).tobytes() not in known for run in saved):
                raise ModelError(f"Saving would lose measurements in {file}. Give another name.")
        write_atomically(path, self._text())

    def ask(self) -> Array:
        """The next set-point to apply. It stays the same until its measurement is told."""
        state = self._state
        if state.pending is None:
            pending, memory = state.first, state.memory
            if state.runs:
                assessment = self._assess()
                with _evaluating():
                    pending, memory = self._planner.step(assessment)
            self._commit(replace(state, pending=pending, next_memory=memory))
            return pending.copy()
        return state.pending.copy()

    def tell(self, outputs: Any, *, at: Any = None) -> None:
        """Report the steady outputs, as a vector or by name, at the set-point asked for.

        `at` gives the set-point if it was another: a rounded one, or a run from the records.
        A measurement that is refused changes nothing, and can be given again.
        """
        state = self._state
        if at is None and state.pending is None:
            raise ModelError(
                "No set-point is waiting for a measurement. Call ask() first, or say where this "
                "was measured with tell(outputs, at=setpoints)."
            )
        run = self.problem.checked(state.pending if at is None else at, outputs)
        memory = state.next_memory or state.memory
        if state.pending is None or not np.array_equal(run.setpoints, state.pending):
            memory = replace(memory, expected=None)
        runs = (*state.runs, run)
        self._commit(replace(state, runs=runs, pending=None, memory=memory, next_memory=None))
        self._assessment = None

    @property
    def done(self) -> bool:
        """Whether more runs are needless: `solution()` says why. Asking on is allowed."""
        return bool(self._state.runs) and self._assess().stop is not None

    @property
    def runs(self) -> PlantRuns:
        """Every run so far, with its cost."""
        self._catch_up()
        return results.plant_runs(self._evidence, self._state.method)

    def solution(self) -> Solution:
        """The best run so far, and whether it is the plant's optimum."""
        if not self._state.runs:
            raise ModelError("Nothing has been measured yet. Call ask(), and then tell().")
        started, runs = time.perf_counter(), self.runs
        finding = self._finding(Status.NOT_VERIFIED, len(runs))
        monitor = Monitor(len(runs))
        monitor.iterations = 1
        for count, (cost, violation) in enumerate(zip(runs.costs, runs.violations, strict=True), 1):
            monitor.record(cost, violation, self._errors.get(count, np.nan))
        return conclude(finding, "isope", monitor, 0.0, time.perf_counter() - started)

    def _finding(self, limit: Status, runs_made: int) -> Finding:
        """The result, where `limit` is the reason to give if the campaign is not done."""
        assessment = self._assess()
        stop = assessment.stop
        with _evaluating():
            if stop is not Status.SUCCESS:
                assessment = self._planner.safest(assessment)
            finding = results.finding(assessment, self.runs, stop or limit, runs_made)
        unfinished = {} if stop is not None else {"unfinished": self._text()}
        return replace(finding, details={**finding.details, **unfinished})

    def _text(self) -> str:
        return dumps(self._state, self.problem)

    def _catch_up(self) -> None:
        with _evaluating():
            for run in self._state.runs[len(self._evidence) :]:
                self._evidence.add(run)

    def _assess(self) -> Assessment:
        if self._assessment is None:
            self._catch_up()
            with _evaluating():
                assessment = self._planner.assess(self._state.memory)
                self._errors[len(self._evidence)] = assessment.error / self._evidence.region.span
            self._assessment = assessment
        return self._assessment

    def _read(self) -> bytes | None:
        """The file's content, or None if there is none. An empty file holds nothing to lose."""
        if self._file is None or not self._file.exists():
            return None
        return self._file.read_bytes() or None

    def _commit(self, state: State) -> None:
        """Save first, so that a state that could not be saved is not acted on."""
        if self._file is not None:
            if self._read() not in (self._on_disk, None):
                raise ModelError(
                    f"{self._file} has changed since this session read it, and saving could lose "
                    "measurements. Open it again with IsopeSession.load."
                )
            text = dumps(state, self.problem)
            write_atomically(self._file, text)
            self._on_disk = text.encode()
        self._state = state

    def __repr__(self) -> str:
        pending = self._state.pending
        waiting = "" if pending is None else f", waiting for the outputs at {pending.tolist()}"
        return f"<IsopeSession: {len(self._state.runs)} runs{waiting}>"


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
