"""One solve of a Pyomo model, as both of Pyomo's solver interfaces make it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ocp_ext.adapters.options import chosen_plugin, configured
from ocp_ext.adapters.pyomo.log import IpoptLog, Log
from ocp_ext.adapters.pyomo.options import merged_options, read_option_file
from ocp_ext.driver.core import Driver, to_nlp
from ocp_ext.errors import ModelError
from ocp_ext.frontends.pyomo.nlp import PyomoNlp
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import checked_instance, evaluation_fault
from ocp_ext.solution.solution import Internals, Solution

# IPOPT reads this file from the working directory, unless `option_file_name` names another.
_DEFAULT_OPTION_FILE = "ipopt.opt"


@dataclass(frozen=True)
class Run:
    """How a solve ended. Nothing has been loaded into the model yet.

    Attributes:
        program: The model as translated.
        status: Why it ended.
        message: The same in a sentence or more.
        solution: None if the solve could not start.
    """

    program: PyomoNlp
    status: Status
    message: str
    solution: Solution | None = None

    def final_point(self) -> tuple[Point, Instance] | None:
        """Return the last point, optimal or not, with its numbers, if there is one to load."""
        if self.solution is None or not np.isfinite(self.solution.x).all():
            return None
        internals = Internals(self.solution)
        return internals.point, internals.require_context("solve").instance


def run(
    model: Any,
    options: Mapping[str, Any],
    streams: Sequence[TextIO],
    logfile: str | PathLike[str] | None = None,
    *,
    tolerant: bool,
    named_ipopt: bool,
) -> Run:
    """Solve a model.

    Args:
        model: A `ConcreteModel` or a block.
        options: The keywords of `ox.solve`, the plugin's options and IPOPT's, all in one.
        streams: Where the log goes.
        logfile: A file that gets the log too.
        tolerant: Whether to take, as IPOPT does, models that `ox.solve` refuses. Integer variables
            are then relaxed, and crossed bounds or NaN at the guess give a status.
        named_ipopt: Whether to read IPOPT's option file, and to write the log in its layout.

    Raises:
        ModelError: The model or an option is wrong.
    """
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Pyomo's solver interface was given a {type(model).__name__}. Expected a "
            "ConcreteModel or a Block of pyomo.environ; ox.solve takes other problems."
        )
    given = _with_option_file(options) if named_ipopt else dict(options)
    with ExitStack() as stack:
        files = [logfile]
        if named_ipopt:
            files.append(given.pop("output_file", None))
            given.pop("print_level", None)  # IPOPT's own output would repeat the log
        opened = [stack.enter_context(Path(f).open("w", encoding="utf-8")) for f in files if f]
        log = (IpoptLog if named_ipopt else Log)([*streams, *opened])
        mesh = given.pop("mesh", None)
        blocks = given.pop("blocks", None)
        program = to_nlp(model, mesh, blocks)
        assert isinstance(program, PyomoNlp)
        if tolerant:
            stack.enter_context(_integers_relaxed(program))
        return _solve(program, given, log, tolerant)


def _solve(program: PyomoNlp, given: dict[str, Any], log: Log, tolerant: bool) -> Run:
    start = given.pop("start", None)
    parameters = given.pop("parameters", None)
    plugin, settings = configured(chosen_plugin(program, given.pop("plugin")), given)
    logs_live = bool(log.streams) and not settings.get("progress")
    if logs_live:
        settings["progress"] = log.iterate
    # The interfaces load the result themselves, each in Pyomo's own way.
    driver = Driver(program, plugin, write_back=False, **settings)
    log.begin(plugin.name, program)
    try:
        solution = driver.solve(start, parameters)
    except ModelError as error:
        status = _why_no_start(program, parameters or {}) if tolerant else None
        if status is None:
            raise
        log.write(str(error))
        return Run(program, status, str(error))
    if log.streams and not logs_live:
        for step in solution.history:
            log.iterate(step)
    log.end(solution)
    return Run(program, solution.status, solution.message, solution)


def _with_option_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """Add the options from IPOPT's option file. As in IPOPT, they win over the others."""
    given = dict(options)
    name = given.pop("option_file_name", None)
    if name is None and Path(_DEFAULT_OPTION_FILE).is_file():
        name = _DEFAULT_OPTION_FILE
    return {**given, **merged_options(read_option_file(Path(name)))} if name else given


def _why_no_start(program: PyomoNlp, parameters: Mapping[str, Any]) -> Status | None:
    """Return the status for crossed bounds or for NaN at the guess, if either is the fault."""
    with program.translation.overridden(parameters):
        bounds, values = program.translation.numbers()
    lbx, ubx, lbg, ubg = bounds
    if (lbx > ubx).any() or (lbg > ubg).any() or program.conflict(bounds, values):
        return Status.INFEASIBLE
    instance = checked_instance(program, program.instance(parameters))
    if evaluation_fault(Evaluator(program, instance), instance.guess):
        return Status.EVALUATION_FAILED
    return None


@contextmanager
def _integers_relaxed(program: PyomoNlp) -> Iterator[None]:
    """Make the free integer variables continuous within `with`, and warn if there are any."""
    domains = {id(variable.domain): variable for variable in program.variables}
    if all(variable.is_continuous() for variable in domains.values()):
        yield
        return
    discrete = [variable for variable in program.variables if not variable.is_continuous()]
    warnings.warn(
        f"The integrality of {len(discrete)} variables, such as {discrete[0].name}, is ignored, "
        "as IPOPT ignores it.",
        stacklevel=2,
    )
    before = [variable.domain for variable in discrete]
    distinct = {id(domain): domain for domain in before}
    intervals = {key: pyo.RangeSet(*domain.bounds(), 0) for key, domain in distinct.items()}
    try:
        for variable, domain in zip(discrete, before, strict=True):
            variable.domain = intervals[id(domain)]
        yield
    finally:
        for variable, domain in zip(discrete, before, strict=True):
            variable.domain = domain
