"""Hands out a sweep's runs, and gathers what comes back."""

from __future__ import annotations

import itertools
import re
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocp_ext.driver.arguments import Problem, check_keywords
from ocp_ext.errors import ConvergenceWarning, ModelError
from ocp_ext.frontends.dispatch import foreign_to_nlp
from ocp_ext.nlp import pickling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO, find_plugin
from ocp_ext.solution.solution import Solution, failure
from ocp_ext.workflows.sweeps import workers as processes
from ocp_ext.workflows.sweeps.cases import check_count, check_size, list_cases, list_starts
from ocp_ext.workflows.sweeps.job import Job, Report, work
from ocp_ext.workflows.sweeps.results import Sweep

if TYPE_CHECKING:
    from distributed import Client

Progress = bool | Callable[[int, Solution], object]


def sweep(
    problem: Problem | Callable[[], Problem],
    cases: Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]] | None = None,
    plugin: str | Plugin = AUTO,
    *,
    starts: int | Iterable[Any] | None = None,
    seed: int = 0,
    outputs: Mapping[str, Any] | None = None,
    workers: int | None = None,
    executor: Executor | Client | None = None,
    progress: Progress = False,
    **keywords: Any,
) -> Sweep:
    """Solve every case from every start, on several processes.

    Finished results are kept if a run raises or its worker dies. Ctrl-C stops the workers and
    reaches the caller; the finished runs are the exception's `results`, and are saved in a
    temporary folder that its note names.

    Args:
        problem: A problem, or a function that builds one, to be called once in each worker.
        cases: A list of `parameters=` dictionaries, or lists of values by name, for their grid.
        plugin: As in `solve`.
        starts: A count: the model's own guess, then random ones from `seed`. Or a list of
            solutions, of guesses by name, or of vectors of variables.
        seed: Of the random starts.
        outputs: By name, expressions for `Solution.value` or functions of a solution. The worker
            evaluates them, since symbols do not come back. They are the result's `outputs`.
        workers: Local processes; by default one a core. With 0, all runs in this process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, in the place of `workers`.
        progress: True for a bar, or a function to be given each run's index and solution.
        **keywords: The other keywords of `solve`, such as `strategy` and `mesh`.

    Returns:
        A solution for each case and start. A `ConvergenceWarning` tells of those that failed.

    Raises:
        ModelError: An argument is wrong, or the problem is refused in every run.

    Examples:
        >>> results = ox.sweep(ocp, {"weight": [0.1, 1, 10]})
        >>> results.objectives, results.best
    """
    check_keywords(keywords)
    if workers is not None and executor is not None:
        raise ModelError("Give workers= for local processes, or executor=, but not both.")
    check_count("workers", 0 if workers is None else workers, 0)
    if not isinstance(outputs, Mapping | None):
        raise ModelError(f"outputs={outputs!r:.60} must be a dictionary of names and expressions.")
    check_count("seed", seed, 0)
    job = Job(problem, plugin if plugin == AUTO else find_plugin(plugin), keywords, outputs or {})
    case_list = list_cases(cases)
    start_list = list_starts(starts, seed)
    runs = len(case_list) * len(start_list)
    check_size(runs)
    reports: dict[int, Report] = {}
    with _display(progress, runs) as show:

        def receive(index: int, outcome: Report | bytes | BaseException) -> None:
            if index not in reports:
                reports[index] = _report(job.name, outcome)
                show(index, reports[index].solution)

        try:
            _run_all(job, case_list, start_list, workers, executor, receive)
        except KeyboardInterrupt as interrupt:
            _keep(interrupt, Sweep(job, case_list, len(start_list), reports))
            raise
    if all(report.refused for report in reports.values()):
        raise ModelError(reports[0].solution.message)
    result = Sweep(job, case_list, len(start_list), reports)
    _warn(result)
    return result


def _keep(interrupt: KeyboardInterrupt, results: Sweep) -> None:
    """Hand the finished runs to whoever catches the interrupt, and save them in case none does."""
    vars(interrupt)["results"] = results
    solved = {index: each for index, each in enumerate(results) if each.status is not Status.ERROR}
    if not solved:
        return
    interrupt.add_note(f"The {len(solved)} finished runs are this exception's `results`.")
    with suppress(OSError, ModelError, KeyboardInterrupt):  # a second Ctrl-C ends the saving
        folder = Path(tempfile.mkdtemp(prefix="ocp-ext-sweep-"))
        results.to_csv(folder / "runs.csv")
        for index, solution in solved.items():
            solution.save(folder / f"run{index}.json")
        interrupt.add_note(f"They are also saved in {folder}, for ox.load.")


def _run_all(
    job: Job,
    cases: list[Mapping[str, Any]],
    starts: list[Any],
    workers: int | None,
    executor: Any,
    receive: processes.Receiver,
) -> None:
    """Make every run: in this process, on local processes, or on the executor."""
    if workers == 0:
        for index, (case, start) in enumerate(itertools.product(cases, starts)):
            receive(index, job.run(case, start))
        return
    if isinstance(job.problem, ca.Opti):
        job, cases = _without_opti(job, cases)
    packed = (map(pickling.dumps, parts) for parts in ([job], cases, starts))
    calls = [partial(work, *parts) for parts in itertools.product(*packed)]
    if executor is None:
        processes.run_locally(calls, workers or processes.core_count(), receive)
    elif hasattr(executor, "get_executor"):
        processes.run_on(executor.get_executor(pure=False), calls, receive)
    elif hasattr(executor, "submit"):
        processes.run_on(executor, calls, receive)
    else:
        raise ModelError(f"executor={executor!r:.60} is neither an Executor nor a Dask Client.")


def _without_opti(job: Job, cases: list[Mapping[str, Any]]) -> tuple[Job, list[Mapping[str, Any]]]:
    """Replace an Opti, which cannot be pickled, by its program, and rename its parameters."""
    keywords = dict(job.keywords)
    shared = keywords.pop("parameters", None) or {}
    nlp = foreign_to_nlp(job.problem, keywords.pop("mesh", None), keywords.pop("blocks", None))
    renamed = [nlp.instance({**shared, **case}).parameters for case in cases]
    return replace(job, problem=nlp, keywords=keywords), renamed


def _report(plugin: str, outcome: Report | bytes | BaseException) -> Report:
    """Return what a run sent back, or a failed solution if its worker raised or died."""
    if not isinstance(outcome, BaseException):
        return pickling.loads(outcome) if isinstance(outcome, bytes) else outcome
    cause: BaseException | str = outcome
    if isinstance(outcome, BrokenExecutor) or type(outcome).__name__ == "KilledWorker":
        code = re.search(r"exit codes of the workers are \{(.*)\}", str(outcome))
        ending = f" with {code[1]}" if code else ""
        cause = f"A worker died{ending}: it crashed, was killed, or ran out of memory."
    return Report(failure(plugin, cause, traceback="".join(traceback.format_exception(outcome))))


@contextmanager
def _display(progress: Progress, total: int) -> Iterator[Callable[[int, Solution], object]]:
    """Give a function to call with each result. A terminal shows a bar, and a log gets lines."""
    if callable(progress) or not progress:
        yield progress or (lambda *_: None)
        return
    import rich.progress as bars

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress("sweep", *columns, "{task.description}")
    done = Counter[bool]()  # by success
    live = bar.console.is_terminal or bar.console.is_jupyter
    task = bar.add_task("", total=total)
    bar.disable = not live

    def show(index: int, solution: Solution) -> None:
        done[solution.success] += 1
        bar.update(task, advance=1, description=f"{done[False]} failed" if done[False] else "")
        if not live:
            outcome = f"{solution.status.name.lower()}, objective {solution.objective:.8g}"
            print(f"sweep {done.total()}/{total}: run {index}: {outcome}", flush=True)

    with bar:
        yield show


def _warn(result: Sweep) -> None:
    """Warn once if a case has no successful run, or if a run gave no point."""
    best = result.best_of_each_case()
    failed = [solution for solution in best if not solution.success]
    errors = [solution for solution in result if solution.status is Status.ERROR]
    if failed:
        text = f"{len(failed)} of {len(best)} cases failed. The first: {failed[0].message}"
    elif errors:
        text = f"{len(errors)} of {len(result)} runs gave no point. The first: {errors[0].message}"
    else:
        return
    warnings.warn(text, ConvergenceWarning, stacklevel=3)
