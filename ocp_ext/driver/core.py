"""Turns a problem into a nonlinear program, and solves it any number of times."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ocp_ext.driver.arguments import (
    Meshes,
    Progress,
    check_keywords,
    checked_limits,
    checked_parameters,
)
from ocp_ext.driver.free_time_retry import solve_program
from ocp_ext.errors import ModelError
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.modeling.mesh import checked_mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.assemble import conclude
from ocp_ext.plugins.base import Plugin, SolveOptions
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Solution, SolveContext


def to_nlp(problem: Any, mesh: Meshes | None, blocks: Sequence[Any] | None = None) -> Nlp:
    """Any problem as a nonlinear program."""
    # Imported here, as they are a third of the package's import time.
    from ocp_ext.frontends.dispatch import foreign_to_nlp
    from ocp_ext.transcription.nlp import transcribe

    if isinstance(problem, Ocp | Phases):
        if blocks is not None:
            raise ModelError("An Ocp's blocks are the points of its mesh. Leave blocks= out.")
        return transcribe(problem, mesh)
    problem = problem.to_nlp() if isinstance(problem, DirectProblem) else problem
    return foreign_to_nlp(problem, None if mesh is None else checked_mesh(mesh), blocks)


def _best_fit(nlp: Nlp) -> Plugin:
    if any(member.rows is None for member in nlp.sets):
        return find_plugin("convex-active-set")
    return find_plugin("ipopt" if nlp.has_true_hessian() else "partitioned-secant")


class Driver(Picklable):
    """Builds a problem once, so that it can be solved many times. The keywords are `solve`'s."""

    def __init__(
        self,
        problem: Any,
        plugin: str | Plugin = AUTO,
        *,
        mesh: Meshes | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        start: Solution | None = None,
        parameters: Mapping[str, Any] | None = None,
        progress: Progress = False,
        blocks: Sequence[Any] | None = None,
        write_back: bool = True,
        **unknown: Any,
    ) -> None:
        started = time.perf_counter()
        check_keywords(unknown)
        self._write_back = write_back
        self._tol, self._max_iter, self._time_limit = checked_limits(tol, max_iter, time_limit)
        self._start, self._parameters, self._progress = (
            start,
            checked_parameters(parameters),
            progress,
        )
        # A problem of a special kind names the plugin that was made for it.
        wanted = (
            problem.default_plugin
            if plugin == AUTO and isinstance(problem, DirectProblem)
            else plugin
        )
        chosen = None if wanted == AUTO else find_plugin(wanted)
        self._problem, self.nlp = problem, None
        if chosen is None or not chosen.accepts_directly(problem):
            self._problem, self.nlp = None, to_nlp(problem, mesh, blocks)
            chosen = chosen or _best_fit(self.nlp)
            if reason := chosen.refusal(self.nlp):
                raise ModelError(f"{chosen.name!r} cannot take this problem: {reason}")
        elif mesh is not None:
            raise ModelError(f"A {type(problem).__name__} takes no mesh. Leave mesh= out.")
        self.plugin: Plugin = chosen
        self._cache: dict[Any, Any] = {}
        self._build_seconds = time.perf_counter() - started

    def solve(
        self, start: Solution | None = None, parameters: Mapping[str, Any] | None = None
    ) -> Solution:
        """Solve, and leave any warning to the caller."""
        started, plugin = time.perf_counter(), self.plugin
        start = self._start if start is None else start
        if start is not None and not isinstance(start, Solution):
            raise ModelError(
                f"start={start!r:.60} is not a Solution. Give an earlier solve's result; numbers "
                "to start from go in the model, as its guess."
            )
        if start is not None and start.status is Status.ERROR:
            raise ModelError(f"The start holds no point, as its solve failed: {start.message}")
        max_iter = plugin.default_max_iter if self._max_iter is None else self._max_iter
        with self._display() as progress:
            monitor = Monitor(max_iter, self._time_limit, progress)
            merged = {**self._parameters, **checked_parameters(parameters)}
            request = SolveOptions(
                self._tol or plugin.default_tol, monitor, start, merged, self._cache
            )
            if self.nlp is None:
                finding = plugin.run_directly(self._problem, request)
            else:
                finding = solve_program(self.nlp, plugin, request)
        build, self._build_seconds = self._build_seconds, 0.0
        solution = conclude(finding, plugin.name, monitor, build, time.perf_counter() - started)
        if solution.success and self._write_back and isinstance(finding.source, SolveContext):
            finding.source.nlp.write_back(finding.point, finding.source.instance)
        return solution

    def __repr__(self) -> str:
        size = self.nlp and f": {self.nlp.n:,} variables, {self.nlp.m:,} constraints"
        return f"<Solver with {self.plugin.name}{size or ''}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    def _display(self) -> AbstractContextManager[Callable[[Iterate], object] | None]:
        if callable(self._progress) or not self._progress:
            return nullcontext(self._progress or None)
        from ocp_ext.report.progress import live_progress

        return live_progress(self.plugin.name)
