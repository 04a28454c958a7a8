"""Turns a problem into a nonlinear program, and solves it any number of times."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ocp_ext.driver.arguments import (
    Meshes,
    Problem,
    Progress,
    Strategy,
    check_keywords,
    check_start,
    checked_limits,
    checked_parameters,
    checked_strategy,
)
from ocp_ext.errors import ModelError
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.modeling.mesh import checked_mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.problem import Nlp, Point
from ocp_ext.plugins.assemble import conclude
from ocp_ext.plugins.base import DirectPlugin, Plugin, SolveOptions
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Solution


def to_nlp(problem: Problem, mesh: Meshes | None, blocks: Sequence[Any] | None = None) -> Nlp:
    """Any problem as a nonlinear program."""
    # Imported here, as they are a third of the package's import time.
    from ocp_ext.frontends.dispatch import foreign_to_nlp
    from ocp_ext.transcription.nlp import transcribe

    if isinstance(problem, Ocp | Phases):
        if blocks is not None:
            raise ModelError("An Ocp's blocks are the points of its mesh. Leave blocks= out.")
        return transcribe(problem, mesh)
    foreign = problem.to_nlp() if isinstance(problem, DirectProblem) else problem
    return foreign_to_nlp(foreign, None if mesh is None else checked_mesh(mesh), blocks)


def best_plugin(nlp: Nlp) -> Plugin:
    """The plugin that "auto" tries first."""
    if any(member.rows is None for member in nlp.sets):
        return find_plugin("convex-active-set")
    return find_plugin("ipopt" if nlp.has_true_hessian() else "partitioned-secant")


class Driver(Picklable):
    """What `Solver` wraps, and what the package's own workflows use. It gives no warnings.

    The arguments are those of `solve`. With `write_back=False`, an optimum is not written into
    the user's Pyomo model.

    Attributes:
        plugin: The plugin of the first attempt.
        nlp: The program. None where the plugin takes the problem as it was declared.
    """

    def __init__(
        self,
        problem: Problem,
        plugin: str | Plugin = AUTO,
        *,
        mesh: Meshes | None = None,
        strategy: Strategy = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        start: Solution | None = None,
        parameters: Mapping[str, Any] | None = None,
        progress: Progress = False,
        blocks: Sequence[Any] | None = None,
        write_back: bool = True,
        **unknown: object,
    ) -> None:
        started = time.perf_counter()
        check_keywords(unknown)
        self._strategy = checked_strategy(strategy)
        self._tol, self._max_iter, self._time_limit = checked_limits(tol, max_iter, time_limit)
        self._start = start
        self._parameters = checked_parameters(parameters)
        self._progress = progress
        self._write_back = write_back
        self._may_change_plugin = plugin == AUTO
        if plugin == AUTO and isinstance(problem, DirectProblem):
            plugin = problem.default_plugin
        chosen = None if plugin == AUTO else find_plugin(plugin)
        self._direct_problem: object = None
        self.nlp: Nlp | None = None
        if isinstance(chosen, DirectPlugin) and chosen.accepts_directly(problem):
            if mesh is not None:
                raise ModelError(f"A {type(problem).__name__} takes no mesh. Leave mesh= out.")
            self._direct_problem = problem
        else:
            self.nlp = to_nlp(problem, mesh, blocks)
            chosen = chosen or best_plugin(self.nlp)
            if reason := chosen.refusal(self.nlp):
                raise ModelError(f"{chosen.name!r} cannot take this problem: {reason}")
        self.plugin: Plugin = chosen
        self._cache: dict[Any, Any] = {}
        self._build_seconds = time.perf_counter() - started

    def solve(
        self,
        start: Solution | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        max_iter: int | None = None,
        time_limit: float | None = None,
        on_point: Callable[[Evaluator, Point], object] | None = None,
    ) -> Solution:
        """Solve once more. The arguments replace, or add to, the driver's own.

        `on_point` is given each scaled iterate, with its evaluator, and may return True to stop.
        """
        started = time.perf_counter()
        start = self._start if start is None else start
        check_start(start)
        max_iter = self._max_iter if max_iter is None else max_iter
        time_limit = self._time_limit if time_limit is None else time_limit
        limit = self.plugin.default_max_iter if max_iter is None else max_iter
        with self._display() as progress:
            monitor = Monitor(limit, time_limit, progress, on_point)
            options = SolveOptions(
                tol=self._tol or self.plugin.default_tol,
                monitor=monitor,
                start=start,
                parameters={**self._parameters, **checked_parameters(parameters)},
                cache=self._cache,
            )
            result = self._run(options, has_max_iter=max_iter is not None)
        build_seconds = self._build_seconds
        self._build_seconds = 0.0  # only the first solve reports the build
        name = result.plugin or self.plugin.name
        solution = conclude(result, name, monitor, build_seconds, time.perf_counter() - started)
        if solution.success and self._write_back and isinstance(result.source, SolveContext):
            result.source.nlp.write_back(result.point, result.source.instance)
        return solution

    def _run(self, options: SolveOptions, *, has_max_iter: bool) -> CheckedResult:
        if self.nlp is None:
            reason = "from the guess" if options.start is None else "from the given start"
            assert isinstance(self.plugin, DirectPlugin)
            options.monitor.begin_attempt(reason, self.plugin.name)
            return self.plugin.run_directly(self._direct_problem, options)
        from ocp_ext.driver.loop import solve_nlp  # it imports the transcriptions

        return solve_nlp(
            self.nlp.for_parameters(options.parameters),
            self.plugin,
            options,
            self._strategy,
            may_change_plugin=self._may_change_plugin,
            limit_is_per_start=not has_max_iter and self._strategy == "auto",
        )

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
