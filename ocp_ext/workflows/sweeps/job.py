"""A worker's side of a sweep."""

from __future__ import annotations

import inspect
import threading
import traceback
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from ocp_ext.driver.core import Driver
from ocp_ext.errors import ModelError
from ocp_ext.nlp import pickling
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.solution import Solution, failure
from ocp_ext.workflows.sweeps.starts import as_start

# Neither CasADi's symbols nor MUMPS are safe on two threads of one process.
_one_at_a_time = threading.RLock()


class Report(NamedTuple):
    """What one run sends back."""

    solution: Solution
    outputs: Mapping[str, Any] = {}
    maximize: bool = False
    refused: bool = False  # by a ModelError, before any solving


@dataclass(frozen=True)
class Job:
    """What all the runs share. A worker keeps it, and so builds its solver once."""

    problem: Any
    plugin: str | Plugin
    keywords: Mapping[str, Any]
    outputs: Mapping[str, Any]
    # So that a worker never takes an earlier sweep's solver, whose files may have changed.
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def name(self) -> str:
        """The plugin's name."""
        return self.plugin if isinstance(self.plugin, str) else self.plugin.name

    @cached_property
    def solver(self) -> Driver:
        """The solver, built on first use."""
        problem = self.problem() if _is_function(self.problem) else self.problem
        # Written back, one run's optimum would be the next one's guess.
        return Driver(problem, self.plugin, write_back=False, **self.keywords)

    def run(self, case: Mapping[str, Any], start: Any) -> Report:
        """Solve one case from one start, and evaluate the outputs. An error becomes a result."""
        try:
            solver = self.solver
            parameters = {**(self.keywords.get("parameters") or {}), **case}
            solution = solver.solve(as_start(start, solver.nlp, parameters), case)
        except Exception as error:
            failed = failure(self.name, error, traceback=traceback.format_exc())
            return Report(failed, refused=isinstance(error, ModelError))
        values = {}
        message = solution.message
        for name, output in self.outputs.items():
            try:
                values[name] = output(solution) if _is_function(output) else solution.value(output)
            except Exception as error:
                message += f" The output {name!r} failed: {type(error).__name__}: {error}"
        maximize = solver.nlp is not None and solver.nlp.maximize
        return Report(replace(solution, message=message), values, maximize)


def _is_function(given: Any) -> bool:
    """Return whether it is a function. `callable` would include Pyomo's models and expressions."""
    return inspect.isroutine(given) or isinstance(given, partial)


@lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Any:
    return pickling.loads(job)


def work(job: bytes, case: bytes, start: bytes) -> bytes:
    """Make one run. Bytes go in and out, so nothing rests on an executor's own pickling."""
    with _one_at_a_time:
        return pickling.dumps(_unpacked(job).run(pickling.loads(case), pickling.loads(start)))
