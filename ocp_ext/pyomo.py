"""Importing this module registers `SolverFactory("ocp_ext")` with Pyomo."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.foreign_options import chosen_plugin, configured
from ocp_ext.frontends.pyomo_program import PyomoProgram
from ocp_ext.nlp.status import Status
from ocp_ext.solution.monitor import Iterate
from ocp_ext.solution.solution import Solution
from ocp_ext.solve import Solver, lower

__all__ = ["PyomoSolver"]

# Pyomo's keywords about the files of an external solver, of which there are none.
_ABOUT_FILES = ("symbolic_solver_labels", "keepfiles", "report_timing", "suffixes", "warmstart")
_OURS = (
    "plugin",
    "mesh",
    "blocks",
    "start",
    "parameters",
    "tol",
    "max_iter",
    "time_limit",
    "progress",
)
_CONDITIONS = {
    Status.SUCCESS: TerminationCondition.optimal,
    Status.MAX_ITERATIONS: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.EVALUATION_FAILED: TerminationCondition.error,
    Status.STALLED: TerminationCondition.minStepLength,
}


class _Unloading(Solver):
    _delivers = False


class PyomoSolver:
    """Any plugin behind Pyomo's solver interface.

    `options` holds `plugin`, the keywords of `ox.solve`, the plugin's own options, or IPOPT's.
    """

    name = "ocp_ext"

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        keywords.pop("solver_io", None)
        self.options = Bunch()
        self.options.update({**(options or {}), **_checked(keywords)})

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("ocp_ext").split(".") if part.isdigit())

    def set_options(self, text: str) -> None:
        """Set options from text such as "tol=1e-6 max_iter=100"."""
        self.options.update(_parsed(text))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        **keywords: Any,
    ) -> Any:
        """Returns Pyomo's `SolverResults`, with our `Solution` as its attribute `ocp_ext`.

        Only a checked optimum is loaded. With `load_solutions=False` the results hold the point,
        optimal or not, for `model.solutions.load_from`.
        """
        if not isinstance(model, BlockData):
            raise ModelError(f"A {type(model).__name__} is not a Pyomo model. Use ox.solve for it.")
        given = {**self.options, **_parsed(options_string), **(options or {}), **_checked(keywords)}
        given = {name: _number(value) for name, value in given.items()}
        if timelimit is not None:
            given["time_limit"] = timelimit
        program = lower(model, given.pop("mesh", None), given.pop("blocks", None))
        assert isinstance(program, PyomoProgram)
        start, parameters = given.pop("start", None), given.pop("parameters", None)
        plugin, settings = configured(chosen_plugin(program, given.pop("plugin", "auto")), given)
        if tee:
            print(f"{plugin.name}: {program.n} variables, {program.user_rows} constraints")
            print(f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10}")
            settings.setdefault("progress", _print_iterate)
        solver = (Solver if load_solutions else _Unloading)(program, plugin, **settings)
        solution = solver.solve(start=start, parameters=parameters)
        if tee:
            print(solution.message)
            for name, rule in solution.details.get("quadrature", {}).items():
                print(f"The integral {name} was taken by the {rule} rule.")
        results = _results(program, solution)
        if not load_solutions:
            _attach(results, program, solution)
        return results


def _checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    for name in keywords.keys() - {*_OURS, *_ABOUT_FILES}:
        known = (*_OURS, "tee", "options", "timelimit", "load_solutions")
        raise OptionError(unknown_name("keyword", name, known))
    return {name: value for name, value in keywords.items() if name in _OURS}


def _parsed(text: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in shlex.split(text)]
    for name, sign, _ in pairs:
        if not sign:
            raise ModelError(f"The option {name!r} has no value. Write options as name=value.")
    return {name: value for name, _, value in pairs}


def _number(value: Any) -> Any:
    """Pyomo passes options on as text, so users may have written numbers so."""
    for kind in (int, float) if isinstance(value, str) else ():
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def _print_iterate(step: Iterate) -> None:
    print(
        f"{step.iteration:5} {step.objective:16.8e} {step.violation:10.2e} {step.optimality:10.2e}"
    )


def _results(program: PyomoProgram, solution: Solution) -> Any:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = program.model.name
    problem.number_of_variables, problem.number_of_constraints = program.n, program.user_rows
    problem.number_of_objectives = len(program.translation.objectives)
    problem.sense = "maximize" if program.maximize else "minimize"
    if solution.success:  # a local optimum bounds the global one from one side only
        setattr(problem, "lower_bound" if program.maximize else "upper_bound", solution.objective)
    solver.name, solver.message = f"ocp_ext ({solution.plugin})", solution.message
    solver.status = SolverStatus.ok if solution.success else SolverStatus.warning
    solver.termination_condition = _CONDITIONS.get(solution.status, TerminationCondition.other)
    solver.iterations = solution.iterations
    solver.time = solver.wallclock_time = solution.times["total"]
    vars(results)["ocp_ext"] = solution  # as an item, Pyomo would try to write it out
    return results


def _attach(results: Any, program: PyomoProgram, solution: Solution) -> None:
    """Put the point into the results, as `load_from` expects it."""
    point, instance = solution._point, solution._origin("solve").instance
    symbols, found = SymbolMap(), results.solution.add()
    found.status = SolutionStatus.optimal if solution.success else SolutionStatus.other
    found._cuid = False
    for variable, value in program.results(point, instance):
        found.variable[symbols.getSymbol(variable, lambda v: v.name)] = {"Value": value}
    for objective in program.translation.objectives:
        found.objective[symbols.getSymbol(objective, lambda o: o.name)] = {
            "Value": solution.objective
        }
    for suffix, entries in program.multipliers(point).items():
        table, key = (found.constraint, "Dual") if suffix == "dual" else (found.variable, suffix)
        for owner, value in entries:
            table.setdefault(symbols.getSymbol(owner, lambda o: o.name), {})[key] = value
    results._smap = symbols


SolverFactory.register("ocp_ext", doc="The solver plugins of ocp_ext")(PyomoSolver)
