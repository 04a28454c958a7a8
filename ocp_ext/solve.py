"""Lowers a problem, runs a plugin, and checks the result."""

from __future__ import annotations

import numbers
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ocp_ext.errors import ConvergenceWarning, ModelError, OptionError, unknown_name
from ocp_ext.modeling.mesh import Mesh, checked_mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.pickling import Portable
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin, Request
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.running.attempts import solve_program
from ocp_ext.solution.monitor import Iterate, Monitor
from ocp_ext.solution.solution import Origin, Solution
from ocp_ext.solution.verdict import conclude

Meshes = Mesh | Mapping[str, Mesh]  # by name, for phases
Progress = bool | Callable[[Iterate], object]

_KEYWORDS = ("mesh", "tol", "max_iter", "time_limit", "start", "parameters", "progress", "blocks")


def lower(problem: Any, mesh: Meshes | None, blocks: Sequence[Any] | None = None) -> Nlp:
    """Any problem as a nonlinear program."""
    # Imported here, as they are a third of the package's import time.
    from ocp_ext.frontends.dispatch import lower_foreign
    from ocp_ext.transcription.program import transcribe

    if isinstance(problem, Ocp | Phases):
        if blocks is not None:
            raise ModelError("An Ocp's blocks are the points of its mesh. Leave blocks= out.")
        return transcribe(problem, mesh)
    problem = problem.to_nlp() if hasattr(type(problem), "to_nlp") else problem
    return lower_foreign(problem, None if mesh is None else checked_mesh(mesh), blocks)


def _best_fit(nlp: Nlp) -> Plugin:
    if any(member.rows is None for member in nlp.sets):
        return find_plugin("convex-active-set")
    return find_plugin("ipopt" if nlp.has_true_hessian() else "partitioned-secant")


class Solver(Portable):
    """Builds a problem once, so that it can be solved many times. The keywords are `solve`'s."""

    _delivers = True  # whether an optimum is written back into the user's model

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
        **unknown: Any,
    ) -> None:
        started = time.perf_counter()
        check_keywords(unknown)
        self._tol, self._max_iter, self._time_limit = _limits(tol, max_iter, time_limit)
        self._start, self._parameters, self._progress = start, _mapping(parameters), progress
        # A problem of a special kind names the plugin that was made for it.
        wanted = getattr(type(problem), "_default_plugin", AUTO) if plugin == AUTO else plugin
        chosen = None if wanted == AUTO else find_plugin(wanted)
        self._problem, self._nlp = problem, None
        if chosen is None or not chosen._takes_directly(problem):
            self._problem, self._nlp = None, lower(problem, mesh, blocks)
            chosen = chosen or _best_fit(self._nlp)
            if reason := chosen.refusal(self._nlp):
                raise ModelError(f"{chosen.name!r} cannot take this problem: {reason}")
        elif mesh is not None:
            raise ModelError(f"A {type(problem).__name__} takes no mesh. Leave mesh= out.")
        self.plugin: Plugin = chosen
        self._cache: dict[Any, Any] = {}
        self._build_seconds = time.perf_counter() - started

    def solve(
        self, *, start: Solution | None = None, parameters: Mapping[str, Any] | None = None
    ) -> Solution:
        """Solve again. Nothing carries over from an earlier call, except through `start`."""
        return _warned(self._solve(start, parameters))

    def _solve(self, start: Solution | None, parameters: Mapping[str, Any] | None) -> Solution:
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
        max_iter = plugin._default_max_iter if self._max_iter is None else self._max_iter
        with self._display() as progress:
            monitor = Monitor(max_iter, self._time_limit, progress)
            merged = {**self._parameters, **_mapping(parameters)}
            request = Request(self._tol or plugin._default_tol, monitor, start, merged, self._cache)
            if self._nlp is None:
                finding = plugin._run_directly(self._problem, request)
            else:
                finding = solve_program(self._nlp, plugin, request)
        build, self._build_seconds = self._build_seconds, 0.0
        solution = conclude(finding, plugin.name, monitor, build, time.perf_counter() - started)
        if solution.success and self._delivers and isinstance(finding.source, Origin):
            finding.source.nlp.deliver(finding.point, finding.source.instance)
        return solution

    def __repr__(self) -> str:
        size = self._nlp and f": {self._nlp.n:,} variables, {self._nlp.m:,} constraints"
        return f"<Solver with {self.plugin.name}{size or ''}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    def _display(self) -> AbstractContextManager[Callable[[Iterate], object] | None]:
        if callable(self._progress) or not self._progress:
            return nullcontext(self._progress or None)
        from ocp_ext.report.progress import live_progress

        return live_progress(self.plugin.name)


def solve(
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
    **unknown: Any,
) -> Solution:
    """Solve a problem. Without convergence, the best point comes back with a warning.

    Args:
        plugin: A name, or an object with options such as `PartitionedBFGS(pairs=5)`.
        mesh: How time is discretised. The default is the model's own, or `Radau(50, 3)`.
        tol: On the scaled optimality conditions. The default is 1e-8; with differences, 1e-7
            or what their noise allows.
        time_limit: In seconds, looked at between iterations.
        start: An earlier solution, also from another mesh or plugin.
        parameters: New values, by name, for parameters, signals and states' initial values.
        progress: True to show the iterations, or a function to be given each one.
        blocks: Groups of variables (symbols, Pyomo variables or indices) to use as Hessian blocks
            in the place of those found. Not for an `Ocp`.
    """
    solver = Solver(
        problem,
        plugin,
        mesh=mesh,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        progress=progress,
        blocks=blocks,
        **unknown,
    )
    return _warned(solver._solve(start, parameters))


def _warned(solution: Solution) -> Solution:
    if not solution.success:
        warnings.warn(f"{solution.plugin}: {solution.message}", ConvergenceWarning, stacklevel=3)
    return solution


def check_keywords(given: Mapping[str, Any]) -> None:
    for name in given.keys() - _KEYWORDS:
        raise OptionError(
            unknown_name("keyword", name, _KEYWORDS)
            + " A plugin's options go in its object, as in ox.Ipopt(options={...})."
        )


def _mapping(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters={parameters!r:.60} must be a dictionary of names and values.")
    return dict(parameters or {})


def _limits(
    tol: Any, max_iter: Any, time_limit: Any
) -> tuple[float | None, int | None, float | None]:
    """The three as plain numbers, or None where they are not given."""
    if tol is not None and not 0 < _number(tol) < 1:
        raise ModelError(f"tol={tol!r} must be a number between 0 and 1, such as 1e-8.")
    if max_iter is not None and not (_number(max_iter).is_integer() and max_iter >= 0):
        raise ModelError(f"max_iter={max_iter!r} must be a whole number, 0 or more.")
    if time_limit is not None and not _number(time_limit) > 0:
        raise ModelError(f"time_limit={time_limit!r} must be a positive number of seconds.")
    return (
        tol and float(tol),
        None if max_iter is None else int(max_iter),
        time_limit and float(time_limit),
    )


def _number(given: Any) -> float:
    """NaN for anything but a number."""
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return float(given) if real else float("nan")
