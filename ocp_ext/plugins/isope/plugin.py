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
from ocp_ext.modeling.setpoint.problem import SetpointInternals, SetpointProblem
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

    This is the dual ISOPE method of Tadej and Tatjewski (2001). Use it for a `SetpointProblem`
    whose plant is expensive to run. `max_iter` counts plant runs, and `tol` is a share of the
    set-points' range.

    Attributes:
        variant: "dual" is ISOPED. "linearized" is ISOPEDL, which linearises the cost. "classic"
            takes its gradient from n extra runs per iteration, and has no conditioning set.
        rho: The weight on the squared step. A number gives the published algorithm, with the
            gradient from the last n + 1 runs. None fits gradient and curvature to all nearby runs,
            and limits the step by a trust region.
        condition_limit: The paper's a: the largest condition number of the set-point differences.
        first_step: The length of the first n steps, as a share of the range.
        scaled: Whether steps are measured in shares of each range, or in the user's units.
        file: Where the state is saved after every run. If it exists, the solve resumes from it.

    Examples:
        >>> from ocp_ext.models import isope_example
        >>> ox.solve(isope_example.build(), ox.Isope(condition_limit=4.0)).success
        True
    """

    name: ClassVar[str] = "isope"
    default_max_iter: ClassVar[int] = 200

    file: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.file, str | PathLike | None):
            self._reject("file", "a file name")

    def refusal(self, nlp: Nlp) -> str:
        """Refuse every nonlinear program, since none has a plant.

        Args:
            nlp: The program.

        Returns:
            The reason.
        """
        return "it needs a SetpointProblem, which has a plant to measure. Use 'ipopt' or 'auto'."

    def accepts_directly(self, problem: object) -> bool:
        """Say whether this plugin takes a problem as it was declared.

        Args:
            problem: Any problem.

        Returns:
            True for a `SetpointProblem`.
        """
        return isinstance(problem, SetpointProblem)

    def run_directly(self, problem: Any, options: SolveOptions) -> CheckedResult:
        """Run the plant until the campaign is done or a limit is reached. `solve` calls this.

        Args:
            problem: A `SetpointProblem` with a plant.
            options: The tolerance, the limits and the start.

        Returns:
            The best run.

        Raises:
            ModelError: The options do not suit a set-point problem, or a measurement is invalid.
        """
        monitor = options.monitor
        if options.parameters:
            raise ModelError(
                f"parameters= gives {', '.join(map(str, options.parameters))}, but ISOPE estimates "
                "a model's parameters. Give their nominal values as the problem's parameter_guess."
            )
        if monitor.max_iter < 1:
            raise ModelError("max_iter counts plant runs here, and must be at least 1.")
        internals = SetpointInternals(problem)
        data = internals.data
        start = _start(data, options.start)
        # Resume the same call if an exception ended it, or else an unfinished `start`.
        key = (self, None if start is None else start.tobytes())
        unfinished = None if options.start is None else options.start.details.get(UNFINISHED)
        earlier = internals.interrupted.get(key, unfinished)
        campaign = Campaign(data, self, self.file, options.tol, start, earlier)

        made = 0
        seconds = 0.0
        try:
            # A result needs one run, whatever the time limit.
            while not campaign.done and (monitor.limit is None or not campaign.state.runs):
                setpoints = campaign.ask()
                started = time.perf_counter()
                run = internals.measure(setpoints)
                seconds += time.perf_counter() - started
                made += 1
                campaign.tell(*run)
                values = data.performance(*run).values
                violation = data.violations(values[1:]).max(initial=0.0)
                # Every run costs, so the first counts as an iteration too.
                if made == 1:
                    monitor.iterations += 1
                monitor.record(values[0], violation, campaign.error)
            result = campaign.result(monitor.limit or Status.NOT_VERIFIED, made)
        except BaseException as error:
            if count := len(campaign.state.runs):
                if self.file is None:
                    internals.interrupted[key] = campaign.text()
                error.add_note(
                    f"The {count} measurements so far are kept. Solve again to go on from them."
                )
            raise
        internals.interrupted.pop(key, None)
        return replace(result, model_seconds=seconds)


def _start(problem: SetpointData, start: Solution | None) -> Array | None:
    """Return the set-points of an earlier solution, which may be one of the model alone."""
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
