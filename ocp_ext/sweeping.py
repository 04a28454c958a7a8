"""Many solves of one problem: parameter studies and multistart."""

from __future__ import annotations

import inspect
import itertools
import math
import numbers
import re
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from ocp_ext import workers as processes
from ocp_ext.errors import ConvergenceWarning, ModelError
from ocp_ext.multistart import RandomStart, as_start
from ocp_ext.nlp import pickling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.solution import Solution, failure
from ocp_ext.solve import Solver, check_keywords
from ocp_ext.sweep_results import Sweep

MAX_RUNS = 1_000_000

Progress = bool | Callable[[int, Solution], object]

# Neither CasADi's symbols nor MUMPS are safe on two threads of one process.
_one_at_a_time = threading.RLock()


def sweep(
    problem: Any,
    cases: Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]] | None = None,
    plugin: str | Plugin = AUTO,
    *,
    starts: int | Iterable[Any] | None = None,
    seed: int = 0,
    outputs: Mapping[str, Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: Progress = False,
    **keywords: Any,
) -> Sweep:
    """Solve every case from every start. The other keywords are those of `solve`.

    Finished results are kept if a run raises or its worker dies. Ctrl-C stops the workers and
    returns what is finished, with `interrupted` set and a warning.

    Args:
        problem: A problem, or a function that builds one, to be called once in each worker.
        cases: A list of `parameters=` dictionaries, or lists of values by name, for their grid.
        starts: A count: the model's own guess, then random ones from `seed`. Or a list of
            solutions, of guesses by name, or of vectors of variables.
        outputs: By name, expressions for `Solution.value` or functions of a solution. The worker
            evaluates them, since symbols do not come back. They are `solution.outputs`.
        workers: Local processes; by default one a core. With 0, all runs in this process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, in the place of `workers`.
        progress: True for a bar, or a function to be given each run's index and solution.
    """
    check_keywords(keywords)
    if workers is not None and executor is not None:
        raise ModelError("Give workers= for local processes, or executor=, but not both.")
    _check_count("workers", 0 if workers is None else workers, 0)
    _check_count("seed", seed, 0)
    job = _Job(problem, plugin if plugin == AUTO else find_plugin(plugin), keywords, outputs or {})
    case_list, start_list = _cases(cases), _starts(starts, seed)
    _check_size(len(case_list) * len(start_list))
    runs = list(itertools.product(case_list, start_list))
    reports: dict[int, _Report] = {}
    interrupted = False
    with _display(progress, len(runs)) as show:

        def receive(index: int, outcome: _Report | BaseException) -> None:
            if index not in reports:
                lost = isinstance(outcome, BaseException)
                reports[index] = _lost(job.name, outcome) if lost else outcome  # type: ignore[arg-type,assignment]
                show(index, reports[index].solution)

        try:
            _run_all(job, runs, workers, executor, receive)
        except KeyboardInterrupt:
            interrupted = True
    if not interrupted and all(report.refused for report in reports.values()):
        raise ModelError(reports[0].solution.message)
    missing = _Report(failure(job.name, "The sweep was interrupted before this run finished."))
    solutions = [reports.get(index, missing).solution for index in range(len(runs))]
    maximize = any(report.maximize for report in reports.values())
    result = Sweep(solutions, case_list, len(start_list), maximize, interrupted)
    _warn(result, len(reports))
    return result


class _Report(NamedTuple):
    solution: Solution
    maximize: bool = False
    refused: bool = False  # by a ModelError, before any solving


@dataclass(frozen=True)
class _Job:
    """What all the runs share. A worker keeps it, and so builds its solver once."""

    problem: Any
    plugin: str | Plugin
    keywords: Mapping[str, Any]
    outputs: Mapping[str, Any]
    # So that a worker never takes an earlier sweep's solver, whose files may have changed.
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def name(self) -> str:
        return self.plugin if isinstance(self.plugin, str) else self.plugin.name

    @cached_property
    def solver(self) -> Solver:
        problem = self.problem() if _is_function(self.problem) else self.problem
        solver = Solver(problem, self.plugin, **self.keywords)
        solver._delivers = False  # or one run's optimum would be the next one's guess
        return solver

    def run(self, case: Mapping[str, Any], start: Any) -> _Report:
        try:
            solver = self.solver
            parameters = {**(self.keywords.get("parameters") or {}), **case}
            solution = solver._solve(as_start(start, solver._nlp, parameters), case)
        except Exception as error:
            failed = failure(self.name, error, traceback=traceback.format_exc())
            return _Report(failed, refused=isinstance(error, ModelError))
        return _Report(self._measured(solution), bool(solver._nlp and solver._nlp.maximize))

    def _measured(self, solution: Solution) -> Solution:
        if not self.outputs:
            return solution
        values, message = {}, solution.message
        for name, output in self.outputs.items():
            try:
                values[name] = output(solution) if _is_function(output) else solution.value(output)
            except Exception as error:
                values[name] = math.nan
                message += f" The output {name!r} failed: {type(error).__name__}: {error}"
        return replace(solution, message=message, details={**solution.details, "outputs": values})


def _is_function(given: Any) -> bool:
    """Not `callable`, which Pyomo's models and expressions are."""
    return inspect.isroutine(given) or isinstance(given, partial)


def _run_all(
    job: _Job,
    runs: list[tuple[Mapping[str, Any], Any]],
    workers: int | None,
    executor: Any,
    receive: processes.Receiver,
) -> None:
    if workers == 0:
        for index, run in enumerate(runs):
            receive(index, job.run(*run))
        return
    packed, pack = pickling.dumps(job), {id(part): part for run in runs for part in run}
    pack = {key: pickling.dumps(part) for key, part in pack.items()}
    calls = [partial(_work, packed, pack[id(case)], pack[id(start)]) for case, start in runs]
    if executor is None:
        processes.run_locally(calls, workers or processes.core_count(), receive)
    elif hasattr(executor, "get_executor"):
        processes.run_on(executor.get_executor(pure=False), calls, receive)
    elif hasattr(executor, "submit"):
        processes.run_on(executor, calls, receive)
    else:
        raise ModelError(f"executor={executor!r:.60} is neither an Executor nor a Dask Client.")


@lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Any:
    return pickling.loads(job)


def _work(job: bytes, case: bytes, start: bytes) -> _Report:
    """Runs in a worker."""
    with _one_at_a_time:
        report: _Report = _unpacked(job).run(pickling.loads(case), pickling.loads(start))
        solution = report.solution
        return report._replace(solution=replace(solution, _source=solution._reading))


def _lost(plugin: str, error: BaseException) -> _Report:
    details = "".join(traceback.format_exception(error))
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        code = re.search(r"exit codes of the workers are \{(.*)\}", str(error))
        cause = f"A worker died{f' with {code[1]}' if code else ''}"
        return _Report(
            failure(plugin, f"{cause}: it crashed, or ran out of memory.", traceback=details)
        )
    return _Report(failure(plugin, error, traceback=details))


def _cases(given: Any) -> list[Mapping[str, Any]]:
    if given is None:
        return [{}]
    if isinstance(given, Mapping):
        axes = [_listed(f"cases[{name!r}]", values) for name, values in given.items()]
        _check_size(math.prod(map(len, axes)))
        given = [dict(zip(given, values, strict=True)) for values in itertools.product(*axes)]
    cases = _listed("cases", given)
    for case in cases:
        if not isinstance(case, Mapping) or not all(isinstance(name, str) for name in case):
            raise ModelError(f"The case {case!r:.60} is not a dictionary of names and values.")
    return cases


def _starts(given: Any, seed: int) -> list[Any]:
    if given is None:
        return [None]
    if not isinstance(given, numbers.Number):
        return _listed("starts", given)
    count = _check_count("starts", given, 1)
    _check_size(count)
    return [None, *(RandomStart(seed, number) for number in range(1, count))]


def _listed(what: str, given: Any) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        hint = " The plugin comes after the cases, or as plugin=." * (what == "cases")
        raise ModelError(f"{what} is {given!r:.60}, but must be a list.{hint}")
    items = list(itertools.islice(given, MAX_RUNS + 1))
    if not items:
        raise ModelError(f"{what} is empty. Give one or more.")
    return items


def _check_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def _check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise ModelError(f"A sweep takes up to {MAX_RUNS:,} runs. Give fewer cases or starts.")


@contextmanager
def _display(progress: Progress, total: int) -> Iterator[Callable[[int, Solution], object]]:
    """A terminal shows a bar; a log gets a line for each run."""
    if callable(progress) or not progress:
        yield progress or (lambda *_: None)
        return
    import rich.progress as bars

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    bar, done = bars.Progress("sweep", *columns, "{task.description}"), []
    live = bar.console.is_terminal or bar.console.is_jupyter
    task, bar.disable = bar.add_task("", total=total), not live

    def show(index: int, solution: Solution) -> None:
        done.append(solution.success)
        bar.update(task, advance=1, description="" if all(done) else f"{done.count(False)} failed")
        if not live:
            outcome = f"{solution.status.name.lower()}, objective {solution.objective:.8g}"
            print(f"sweep {len(done)}/{total}: run {index}: {outcome}", flush=True)

    with bar:
        yield show


def _warn(result: Sweep, finished: int) -> None:
    best = result.best_of_each_case()
    failed = [solution for solution in best if not solution.success]
    errors = [solution for solution in result if solution.status is Status.ERROR]
    if result.interrupted:
        text = f"The sweep was interrupted. Its {finished} finished runs of {len(result)} are kept."
    elif failed:
        text = f"{len(failed)} of {len(best)} cases failed. The first: {failed[0].message}"
    elif errors:
        text = f"{len(errors)} of {len(result)} runs gave no point. The first: {errors[0].message}"
    else:
        return
    warnings.warn(text, ConvergenceWarning, stacklevel=3)
