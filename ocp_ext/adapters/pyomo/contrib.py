"""The solver that the factory of `pyomo.contrib.solver` gives, and its `Results`."""

from __future__ import annotations

import datetime
import io
import time
from collections.abc import Sequence
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.contrib.solver.solvers.ipopt import IpoptConfig
from pyomo.core.staleflag import StaleFlagManager

from ocp_ext.adapters.pyomo.legacy import package_version
from ocp_ext.adapters.pyomo.options import SOLVE_KEYWORDS, merged_options
from ocp_ext.adapters.pyomo.run import Run, run
from ocp_ext.errors import OptionError, unknown_name
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO

_CONDITIONS = {
    Status.SUCCESS: TerminationCondition.convergenceCriteriaSatisfied,
    Status.MAX_ITERATIONS: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.EVALUATION_FAILED: TerminationCondition.error,
    Status.STALLED: TerminationCondition.minStepLength,
}
# A point that is not optimal is called feasible if it misses no constraint by more than this.
_FEASIBILITY_TOL = 1e-8
# Pyomo has renamed this base class, and `get_primals` to `get_vars`.
_LoaderBase: Any = vars(solution_loader).get("SolutionLoader") or solution_loader.SolutionLoaderBase


class ContribSolver(SolverBase):  # type: ignore[misc]
    """Any plugin behind the interface of `pyomo.contrib.solver`.

    The constructor and `solve` take that interface's configuration, and the keywords of `ox.solve`.
    """

    # It has `executable` and `writer_config`, which scripts for IPOPT set. They have no effect.
    CONFIG = IpoptConfig()
    name = "ocp_ext"
    _named_ipopt: ClassVar[bool] = False
    _default_plugin: ClassVar[str | Plugin] = AUTO

    def __init__(self, **keywords: Any) -> None:
        name = keywords.pop("name", self.name)
        self._solve_keywords, configuration = self._split(keywords)
        super().__init__(name=name, **configuration)

    def _split(self, keywords: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Separate the keywords of `ox.solve` from Pyomo's configuration."""
        known = [*self.CONFIG, *SOLVE_KEYWORDS]
        if unknown := [name for name in keywords if name not in known]:
            raise OptionError(unknown_name("keyword", unknown[0], known))
        ours = {name: value for name, value in keywords.items() if name not in self.CONFIG}
        return ours, {name: value for name, value in keywords.items() if name not in ours}

    def available(self) -> Availability:
        """Say that the solver can run. It needs no executable and no licence."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the version of ocp_ext."""
        return package_version()

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve a model. The results' `extra_info.solution` is our `Solution`.

        As this interface has it, a failure raises `NoOptimalSolutionError` and loads nothing. With
        `raise_exception_on_nonoptimal_result=False`, the last point is loaded.
        """
        started = time.perf_counter()
        results = Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        ours, configuration = self._split(keywords)
        config = self.config(value=configuration, preserve_implicit=True)
        given = merged_options(
            {"plugin": self._default_plugin},
            self._solve_keywords,
            config.solver_options.value(),
            ours,
        )
        if config.time_limit is not None:
            given["time_limit"] = config.time_limit

        log = io.StringIO()
        named_ipopt = self._named_ipopt
        ended = run(model, given, [log, *config.tee], tolerant=named_ipopt, named_ipopt=named_ipopt)
        if ended.status is not Status.SUCCESS and config.raise_exception_on_nonoptimal_result:
            error = NoOptimalSolutionError()
            error.add_note(ended.message)
            raise error

        _describe(results, ended)
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.solver_log = log.getvalue()
        results.timing_info.timer = config.timer or HierarchicalTimer()
        results.timing_info.wall_time = time.perf_counter() - started
        return results


def _describe(results: Results, ended: Run) -> None:
    """Fill in how a run ended, and the loader of its point."""
    solution = ended.solution
    results.termination_condition = _CONDITIONS.get(ended.status, TerminationCondition.unknown)
    results.solution_loader = _Loader(ended)
    results.extra_info.iteration_count = 0 if solution is None else solution.iterations
    results.extra_info.solution = solution
    if solution is None or ended.final_point() is None:
        results.solution_status = SolutionStatus.noSolution
    elif solution.success or solution.violation <= _FEASIBILITY_TOL:
        optimal = solution.success
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective = solution.objective
    else:
        results.solution_status = SolutionStatus.infeasible


class _Loader(_LoaderBase):  # type: ignore[misc]
    """Gives a run's values and multipliers, and loads them into the model."""

    def __init__(self, ended: Run) -> None:
        self._run = ended
        self._program = ended.program

    def _final_point(self) -> tuple[Point, Instance]:
        final = self._run.final_point()
        if final is None:
            error = NoSolutionError()
            error.add_note(self._run.message)
            raise error
        return final

    def get_number_of_solutions(self) -> int:
        return int(self._run.final_point() is not None)

    def load_solution(self) -> None:
        self._program.write_back(*self._final_point())

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_import_suffixes(self) -> None:
        self._program.write_suffixes(self._final_point()[0])

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        values = ComponentMap(self._program.results(*self._final_point()))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        duals = dict(self._program.suffix_entries("dual", self._final_point()[0]))
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        costs = ComponentMap(self._program.suffix_entries("rc", self._final_point()[0]))
        if vars_to_load is None:
            return costs
        return ComponentMap((v, costs.get(v, 0.0)) for v in vars_to_load)
