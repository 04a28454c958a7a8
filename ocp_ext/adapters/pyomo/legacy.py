"""The solver that `pyomo.environ.SolverFactory` gives, and its `SolverResults`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from typing import Any, ClassVar, Self

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.contrib.solver.solvers.ipopt import IpoptConfig
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ocp_ext.adapters.pyomo.log import exit_message
from ocp_ext.adapters.pyomo.options import SOLVE_KEYWORDS, merged_options, parsed, solve_keywords
from ocp_ext.adapters.pyomo.run import Run, run
from ocp_ext.errors import ModelError
from ocp_ext.frontends.pyomo import private_members
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solve import warn_if_failed

_CONDITIONS = {
    Status.SUCCESS: TerminationCondition.optimal,
    Status.MAX_ITERATIONS: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.EVALUATION_FAILED: TerminationCondition.error,
    Status.STALLED: TerminationCondition.minStepLength,
}
# Pyomo's IPOPT interface has fewer conditions, and its clients raise an error at any other.
_IPOPT_CONDITIONS = {
    **_CONDITIONS,
    Status.TIME_LIMIT: TerminationCondition.maxIterations,
    Status.EVALUATION_FAILED: TerminationCondition.internalSolverError,
    Status.STALLED: TerminationCondition.internalSolverError,
    Status.NOT_VERIFIED: TerminationCondition.internalSolverError,
}
_SOLUTION_STATUSES = {
    Status.SUCCESS: SolutionStatus.optimal,
    Status.MAX_ITERATIONS: SolutionStatus.stoppedByLimit,
    Status.TIME_LIMIT: SolutionStatus.stoppedByLimit,
    Status.INFEASIBLE: SolutionStatus.infeasible,
    Status.UNBOUNDED: SolutionStatus.unbounded,
}
# Packages of algorithms that are written for IPOPT's conventions, whatever solver they are given.
_CLIENTS = ("pyomo.contrib.", "idaes.")
_PYOMO_KEYWORDS = ("tee", "options", "timelimit", "load_solutions", "logfile")


def package_version() -> tuple[int, ...]:
    """Return the version of ocp_ext, as Pyomo writes versions."""
    return tuple(int(part) for part in version("ocp_ext").split(".") if part.isdigit())


class PyomoSolver:
    """Any plugin behind Pyomo's solver interface: what `SolverFactory("ocp_ext")` returns.

    Args:
        options: The first `options`.
        **keywords: Keywords of `ox.solve`, such as `plugin`, for every solve.

    Attributes:
        options: Keywords of `ox.solve`, the plugin's own options, or IPOPT's.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import ocp_ext.pyomo
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var()
        >>> m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
        >>> pyo.SolverFactory("ocp_ext").solve(m, plugin="filter-sqp").ocp_ext.success
        True
    """

    name = "ocp_ext"
    _named_ipopt: ClassVar[bool] = False
    _default_plugin: ClassVar[str | Plugin] = AUTO

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        keywords.pop("solver", None)  # of "ocp_ext:plugin", which also comes as an option
        self.options = Bunch()
        self.options.update({**keywords.pop("solver_options", {}), **(options or {})})
        self.options.update({k: keywords.pop(k) for k in SOLVE_KEYWORDS if k in keywords})
        # These are checked in `solve`: SolverFactory would hide an error behind an UnknownSolver.
        self._keywords = keywords

    @cached_property
    def config(self) -> IpoptConfig:
        """The configuration of Pyomo's newer interface.

        Its `solver_options`, `tee`, `time_limit` and `load_solutions` are the defaults of `solve`.
        """
        return _default_config()

    def available(self, exception_flag: bool = True) -> bool:
        """Say whether the solver can run.

        Args:
            exception_flag: Has no effect.

        Returns:
            True, since no executable is needed.
        """
        return True

    def license_is_valid(self) -> bool:
        """Say whether the solver is licensed.

        Returns:
            True.
        """
        return True

    def warm_start_capable(self) -> bool:
        """Say whether a solve starts from the model's values.

        Returns:
            True.
        """
        return True

    def version(self) -> tuple[int, ...]:
        """Give the solver's version.

        Returns:
            That of ocp_ext, such as `(0, 2, 0)`.
        """
        return package_version()

    @classmethod
    def api_version(cls) -> int:
        """Say which of Pyomo's solver interfaces this is.

        Returns:
            Pyomo's `SolverAPIVersion.V1`.
        """
        from pyomo.common.enums import SolverAPIVersion  # only a Pyomo that asks has it

        interface: int = SolverAPIVersion.V1
        return interface

    def set_options(self, text: str) -> None:
        """Set options from text.

        Args:
            text: Such as "tol=1e-6 max_iter=100".

        Raises:
            ModelError: An option has no value.
        """
        self.options.update(parsed(text))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def solve(
        self,
        model: BlockData,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: str | PathLike[str] | None = None,
        solver_options: Mapping[str, Any] | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Solve a model, and load the result into it.

        Only a checked optimum is loaded. The exception is a call by one of Pyomo's or IDAES's own
        algorithms, such as GDPopt: those get the last point in any case, as they do from IPOPT.

        Args:
            model: A `ConcreteModel` or a block.
            tee: Whether to print the iterations.
            options: Added to the solver's own `options`, for this solve.
            options_string: The same as text, such as "tol=1e-6 max_iter=100".
            timelimit: In seconds.
            load_solutions: If false, the results hold the point, optimal or not, for
                `model.solutions.load_from`.
            logfile: A file to write the iterations to.
            solver_options: The newer interface's name for `options`.
            raise_exception_on_nonoptimal_result: Whether a failure raises Pyomo's
                `NoOptimalSolutionError`.
            **keywords: Keywords of `ox.solve`. Those about an external solver's files, such as
                `keepfiles`, are accepted and have no effect.

        Returns:
            Pyomo's results, with our `Solution` as their attribute `ocp_ext`.

        Raises:
            ModelError: The model, a keyword or an option is wrong.
        """
        # Pyomo cannot pickle a configuration, so the solver has none until the user asks for it.
        config = self.config if "config" in vars(self) else _default_config()
        solve_keywords(self._keywords)
        given = merged_options(
            {"plugin": self._default_plugin},
            config.solver_options.value(),
            self.options,
            solver_options,
            options,
            parsed(options_string),
        )
        given.update(solve_keywords(keywords, _PYOMO_KEYWORDS))
        if (seconds := config.time_limit if timelimit is None else timelimit) is not None:
            given["time_limit"] = seconds
        streams = config.tee or ([sys.stdout] if tee else [])
        like_ipopt = self._named_ipopt or _is_called_by_a_client()

        ended = run(
            model, given, streams, logfile, tolerant=like_ipopt, named_ipopt=self._named_ipopt
        )
        succeeded = ended.status is Status.SUCCESS
        if not succeeded and (
            raise_exception_on_nonoptimal_result or config.raise_exception_on_nonoptimal_result
        ):
            raise NoOptimalSolutionError
        if ended.solution is not None and not like_ipopt:
            warn_if_failed(ended.solution)

        results = _results(ended, like_ipopt)
        loads = load_solutions and config.load_solutions
        final = ended.final_point()
        if final is not None and (succeeded or like_ipopt or not loads):
            _attach(results, ended, *final, named=not loads)
        if not hasattr(model, "solutions"):  # a block has none until a solver gives it some
            model.solutions = ModelSolutions(model)
        if loads and (succeeded or like_ipopt):
            _load(results, ended)
        return results


def _default_config() -> IpoptConfig:
    config = IpoptConfig()
    config.raise_exception_on_nonoptimal_result = False
    return config


def _is_called_by_a_client() -> bool:
    """Whether `solve` was called by an algorithm such as GDPopt, and not by the user.

    Such an algorithm reads the point after a limit, and knows only IPOPT's termination conditions.
    It has no way to say so: it calls every solver alike.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return frame is not None and str(frame.f_globals.get("__name__")).startswith(_CLIENTS)


def _results(ended: Run, like_ipopt: bool) -> SolverResults:
    """Describe a run in Pyomo's terms, without its point."""
    program = ended.program
    solution = ended.solution
    results = SolverResults()
    problem = results.problem
    problem.name = program.model.name
    problem.number_of_variables = program.n
    problem.number_of_constraints = program.user_constraints
    problem.number_of_objectives = len(program.translation.objectives)
    problem.sense = "maximize" if program.maximize else "minimize"
    solver = results.solver
    conditions = _IPOPT_CONDITIONS if like_ipopt else _CONDITIONS
    solver.termination_condition = conditions.get(ended.status, TerminationCondition.other)
    solver.status = SolverStatus.ok if ended.status is Status.SUCCESS else SolverStatus.warning
    solver.message = ended.message
    if like_ipopt and (sentence := exit_message(ended.status)) not in ended.message:
        solver.message = f"{sentence} {ended.message}"
    solver.name = "ocp_ext" if solution is None else f"ocp_ext ({solution.plugin})"
    solver.iterations = 0 if solution is None else solution.iterations
    solver.time = solver.wallclock_time = 0.0 if solution is None else solution.times["total"]
    if solution is None and ended.status is Status.EVALUATION_FAILED:
        solver.status = SolverStatus.error
    if solution is not None and solution.success:
        # A local optimum bounds the global one from one side only.
        setattr(problem, "lower_bound" if program.maximize else "upper_bound", solution.objective)
    vars(results)["ocp_ext"] = solution  # as an item, Pyomo would try to write it out
    return results


def _attach(
    results: SolverResults, ended: Run, point: Point, instance: Instance, *, named: bool
) -> None:
    """Put the point into the results, as `load_from` expects it.

    Its entries are `named` only if the user will see them, since Pyomo is slow to give names.
    """
    assert ended.solution is not None
    program = ended.program
    symbols = SymbolMap()
    found = results.solution.add()
    found.status = _SOLUTION_STATUSES.get(ended.status, SolutionStatus.other)

    def entry(table: Any, owner: Any) -> Any:
        return table.setdefault(symbols.getSymbol(owner, str if named else id), {})

    for variable, value in program.results(point, instance):
        entry(found.variable, variable)["Value"] = value
    for objective in program.translation.objectives:
        entry(found.objective, objective)["Value"] = ended.solution.objective
    for suffix, entries in program.multipliers(point).items():
        table = found.constraint if suffix == "dual" else found.variable
        key = "Dual" if suffix == "dual" else suffix
        for owner, value in entries:
            entry(table, owner)[key] = value
    private_members.set_symbol_map(results, found, symbols)


def _load(results: SolverResults, ended: Run) -> None:
    """Let Pyomo load the point, so that the model knows its solution, as `store_to` needs."""
    if results.solver.status == SolverStatus.error:
        # The first words are Pyomo's own for this case. GDPopt looks for them.
        raise ModelError(
            f"Cannot load a SolverResults object with bad status: error. {ended.message}"
        )
    has_point = len(results.solution) > 0
    ended.program.model.solutions.load_from(results)
    results.solution.clear()
    if has_point:
        ended.program.translation.grey_boxes.show_current_values()
