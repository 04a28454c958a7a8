"""Importing this module registers `SolverFactory("ocp_ext")` with Pyomo."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from ocp_ext.adapters.options import chosen_plugin, configured
from ocp_ext.driver.core import Driver, to_nlp
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.frontends.pyomo.nlp import PyomoNlp
from ocp_ext.nlp.status import Status
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.solve import warn_if_failed

__all__ = ["PyomoSolver"]

# Pyomo's keywords and options about an external solver and its files, of which there are none.
_WITHOUT_EFFECT = (
    *("executable", "validate", "solver_io", "keepfiles", "solnfile", "report_timing", "suffixes"),
    *("warmstart", "symbolic_solver_labels", "file_determinism", "skip_trivial_constraints"),
    *("export_nonlinear_variables", "export_defined_variables", "show_section_timing"),
    *("halt_on_ampl_error", "wantsol", "outlev"),
)
_OURS = (
    *("plugin", "mesh", "blocks", "start", "parameters"),
    *("tol", "max_iter", "time_limit", "progress"),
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
_SOLUTION_STATUSES = {
    Status.SUCCESS: SolutionStatus.optimal,
    Status.MAX_ITERATIONS: SolutionStatus.stoppedByLimit,
    Status.TIME_LIMIT: SolutionStatus.stoppedByLimit,
    Status.INFEASIBLE: SolutionStatus.infeasible,
    Status.UNBOUNDED: SolutionStatus.unbounded,
}


class PyomoSolver:
    """Any plugin behind Pyomo's solver interface.

    `options` holds `plugin`, the keywords of `ox.solve`, the plugin's own options, or IPOPT's.
    """

    name = "ocp_ext"

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        # Checked in `solve`: SolverFactory would hide an error here behind an UnknownSolver.
        keywords.pop("solver", None)  # of "ocp_ext:plugin", which also comes as an option
        self._keywords = {name: keywords.pop(name) for name in keywords.keys() - _OURS}
        self.options = Bunch()
        self.options.update({**(options or {}), **keywords})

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
        logfile: str | PathLike[str] | None = None,
        **keywords: Any,
    ) -> Any:
        """Returns Pyomo's `SolverResults`, with our `Solution` as its attribute `ocp_ext`.

        Only a checked optimum is loaded. With `load_solutions=False` the results hold the point,
        optimal or not, for `model.solutions.load_from`.
        """
        if not isinstance(model, BlockData):
            raise ModelError(
                f"SolverFactory('ocp_ext') was given a {type(model).__name__}. Expected a "
                "ConcreteModel or a Block of pyomo.environ; ox.solve takes other problems."
            )
        _checked(self._keywords, ())
        given = {
            **_options({**self.options, **(options or {}), **_parsed(options_string)}),
            **_checked(keywords, ("tee", "options", "timelimit", "load_solutions", "logfile")),
        }
        if timelimit is not None:
            given["time_limit"] = timelimit
        program = to_nlp(model, given.pop("mesh", None), given.pop("blocks", None))
        assert isinstance(program, PyomoNlp)
        start, parameters = given.pop("start", None), given.pop("parameters", None)
        plugin, settings = configured(chosen_plugin(program, given.pop("plugin", "auto")), given)
        with _log(tee, logfile) as write:
            write(f"{plugin.name}: {program.n} variables, {program.user_rows} constraints")
            write(f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10}")
            if tee or logfile is not None:
                settings.setdefault("progress", partial(_write_iterate, write))
            # Pyomo loads the result itself, so that it knows the solution, as `store_to` needs.
            solver = Driver(program, plugin, write_back=False, **settings)
            solution = warn_if_failed(solver.solve(start, parameters))
            write(solution.message)
            for name, rule in solution.details.get("quadrature", {}).items():
                write(f"The integral {name} was taken by the {rule} rule.")
        results = _results(program, solution)
        if solution.success or not load_solutions:
            _attach(results, program, solution, named=not load_solutions)
        if not hasattr(model, "solutions"):  # a block has none until a solver gives it some
            model.solutions = ModelSolutions(model)
        if solution.success and load_solutions:
            model.solutions.load_from(results)
            results.solution.clear()
        return results


def _checked(keywords: Mapping[str, Any], others: tuple[str, ...]) -> dict[str, Any]:
    """Those that are `ox.solve`'s. `others` are further names to offer for a wrong one."""
    for name in keywords.keys() - {*_OURS, *_WITHOUT_EFFECT}:
        raise OptionError(unknown_name("keyword", name, (*_OURS, *others)))
    return {name: value for name, value in keywords.items() if name in _OURS}


def _options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Pyomo's IPOPT interface marks with OF_ the options that it passes in a file."""
    found = {
        name.removeprefix("OF_"): _number(value)
        for name, value in given.items()
        if name not in _WITHOUT_EFFECT
    }
    if "solver" in found:
        found.setdefault("plugin", found.pop("solver"))
    return found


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


@contextmanager
def _log(tee: bool, logfile: str | PathLike[str] | None) -> Iterator[Callable[[str], None]]:
    """Gives a function that writes a line wherever one is wanted."""
    with ExitStack() as stack:
        streams = [sys.stdout] if tee else []
        if logfile is not None:
            streams.append(stack.enter_context(Path(logfile).open("w", encoding="utf-8")))

        def write(line: str) -> None:
            for stream in streams:
                print(line, file=stream, flush=True)

        yield write


def _write_iterate(write: Callable[[str], None], step: Iterate) -> None:
    write(
        f"{step.iteration:5} {step.objective:16.8e} {step.violation:10.2e} {step.optimality:10.2e}"
    )


def _results(program: PyomoNlp, solution: Solution) -> Any:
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


def _attach(results: Any, program: PyomoNlp, solution: Solution, *, named: bool) -> None:
    """Put the point into the results, as `load_from` expects it. Pyomo is slow to give names."""
    point, instance = (
        Internals(solution).point,
        Internals(solution).require_context("solve").instance,
    )
    symbols, found = SymbolMap(), results.solution.add()
    found.status = _SOLUTION_STATUSES.get(solution.status, SolutionStatus.other)
    found._cuid = False

    def entry(table: Any, owner: Any) -> Any:
        return table.setdefault(symbols.getSymbol(owner, str if named else id), {})

    for variable, value in program.results(point, instance):
        entry(found.variable, variable)["Value"] = value
    for objective in program.translation.objectives:
        entry(found.objective, objective)["Value"] = solution.objective
    for suffix, entries in program.multipliers(point).items():
        table, key = (found.constraint, "Dual") if suffix == "dual" else (found.variable, suffix)
        for owner, value in entries:
            entry(table, owner)[key] = value
    results._smap = symbols


SolverFactory.register("ocp_ext", doc="The solver plugins of ocp_ext")(PyomoSolver)
