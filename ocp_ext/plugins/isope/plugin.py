"""Dual ISOPE as a plugin, for a plant that is a Python function."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.setpoint.data import SetpointData
from ocp_ext.modeling.setpoint.problem import SetpointProblem
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin, SolveOptions
from ocp_ext.plugins.isope.campaign import UNFINISHED, Campaign
from ocp_ext.plugins.isope.options import Method
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Isope(Plugin, Method):
    """Finds a plant's best set-points with a wrong model, at one plant run per iteration.

    Attributes:
        variant: "dual" is ISOPED. "linearized" is ISOPEDL, which linearises the cost. "classic"
            takes its slopes from n extra runs per iteration, and has no conditioning set.
        rho: The weight on the squared step. A number gives the published algorithm, with slopes
            from the last n + 1 runs. None fits slope and curvature to all nearby runs, and limits
            the step by a trust region.
        condition_limit: The paper's a: the largest condition number of the set-point differences.
        first_step: The length of the first n steps, as a share of the range.
        scaled: Whether steps are measured in shares of each range, or in the user's units.
        file: Where the state is saved after every run. If it exists, the solve resumes from it.
    """

    name: ClassVar[str] = "isope"
    default_max_iter: ClassVar[int] = 200

    file: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.file, str | PathLike | None):
            self._reject("file", "a file name")

    def refusal(self, nlp: Nlp) -> str:
        return "it needs a SetpointProblem, which has a plant to measure. Use 'ipopt' or 'auto'."

    def accepts_directly(self, problem: object) -> bool:
        return isinstance(problem, SetpointProblem)

    def run_directly(self, problem: Any, request: SolveOptions) -> CheckedResult:
        monitor = request.monitor
        if request.parameters:
            raise ModelError(
                f"parameters= gives {', '.join(map(str, request.parameters))}, but ISOPE estimates "
                "a model's parameters. Give their nominal values as the problem's parameter_guess."
            )
        if monitor.max_iter < 1:
            raise ModelError("max_iter counts plant runs here, and must be at least 1.")
        statement = problem._statement
        start = _start(statement, request.start)
        key = (self, None if start is None else start.tobytes())
        unfinished = None if request.start is None else request.start.details.get(UNFINISHED)
        earlier = problem._interrupted.get(key, unfinished)
        campaign = Campaign(statement, self, self.file, request.tol, start, earlier)

        made, seconds = 0, 0.0
        try:
            # A result needs one run, whatever the time limit.
            while not campaign.done and (monitor.limit is None or not campaign.state.runs):
                setpoints, started = campaign.ask(), time.perf_counter()
                run = problem._measure(setpoints)
                made, seconds = made + 1, seconds + time.perf_counter() - started
                campaign.tell(*run)
                values = statement.performance(*run).values
                violation = statement.violations(values[1:]).max(initial=0.0)
                # Every run costs, so the first counts as an iteration too.
                monitor.iterations += made == 1
                monitor.record(values[0], violation, campaign.error)
            finding = campaign.finding(monitor.limit or Status.NOT_VERIFIED, made)
        except BaseException as error:
            if count := len(campaign.state.runs):
                if self.file is None:
                    problem._interrupted[key] = campaign.text()
                error.add_note(
                    f"The {count} measurements so far are kept. Solve again to go on from them."
                )
            raise
        problem._interrupted.pop(key, None)
        return replace(finding, model_seconds=seconds)


def _start(problem: SetpointData, start: Solution | None) -> Array | None:
    """The set-points of an earlier solution, which may be one of the model alone."""
    if start is None:
        return None
    n = problem.guess.size
    if (
        start.x.size not in (n, n + problem.model.steady_state.size)
        or not np.isfinite(start.x).all()
    ):
        raise ModelError(
            f"The start has x = {start.x}, but this problem has {n} set-points. "
            "Give a solution of the same problem."
        )
    return np.clip(start.x[:n], problem.lower, problem.upper)
