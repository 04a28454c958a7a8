"""Dual ISOPE for a plant that is not a Python function: ask, apply, measure, tell."""

from __future__ import annotations

import time
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.setpoint.data import Reading
from ocp_ext.modeling.setpoint.problem import SetpointInternals, SetpointProblem
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.assemble import conclude
from ocp_ext.plugins.isope.campaign import Campaign
from ocp_ext.plugins.isope.options import require_above
from ocp_ext.plugins.isope.plugin import Isope
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.report.setpoint_plots import PlantRuns
from ocp_ext.solution.solution import Solution


class IsopeSession:
    """A campaign of plant runs, one at a time, that can outlive its process.

    Args:
        problem: What is optimised. It needs no `plant`.
        options: The method's options. The default is that of `file`, or else `Isope()`.
        file: Where the state is saved at every change. If it exists, the campaign resumes.
        tol: The accuracy wanted, as a share of the set-points' ranges. The default is that of
            `file`, or else 1e-4.

    Attributes:
        problem: As given.

    Raises:
        ModelError: An argument is invalid, or `file` holds another problem or other options.

    Examples:
        >>> from ocp_ext.models import isope_example
        >>> session = ox.IsopeSession(isope_example.build())
        >>> while not session.done:
        ...     session.tell(isope_example.plant(session.ask()))
        >>> session.solution().success
        True
    """

    def __init__(
        self,
        problem: SetpointProblem,
        options: Isope | None = None,
        *,
        file: str | PathLike[str] | None = None,
        tol: float | None = None,
    ) -> None:
        if not isinstance(problem, SetpointProblem):
            raise ModelError(f"An IsopeSession needs a SetpointProblem, not {problem!r:.60}.")
        if options is not None and not isinstance(options, Isope):
            raise ModelError(f"options is {options!r:.60}, but must be an Isope. A file is file=.")
        if tol is not None:
            require_above("tol", tol, 0)
            if tol >= 1:
                raise ModelError(f"tol is {tol}, but must be a share of the range, such as 1e-4.")
        if not isinstance(file, str | PathLike | None):
            raise ModelError(f"file is {file!r:.60}, but must be a file name.")
        if file is None and options is not None:
            file = options.file
        self.problem = problem
        self._campaign = Campaign(SetpointInternals(problem).data, options, file, tol)

    @classmethod
    def load(cls, file: str | PathLike[str], problem: SetpointProblem) -> Self:
        """Resume a saved campaign, and go on saving to its file.

        Args:
            file: The saved state, which must exist.
            problem: The problem that the campaign was started with.

        Returns:
            The session, as it was last saved.

        Raises:
            ModelError: The file is missing or damaged, or belongs to another problem.
        """
        if not isinstance(file, str | PathLike):
            raise ModelError(f"load takes the file and then the problem, but got {file!r:.60}.")
        if not Path(file).is_file():
            raise ModelError(
                f"There is no file {file}. Start one with IsopeSession(problem, file=)."
            )
        if not Path(file).stat().st_size:
            raise ModelError(f"{file} is empty, so there is nothing to resume. Restore a copy.")
        return cls(problem, file=file)

    def save(self, file: str | PathLike[str]) -> None:
        """Write the state to a file once. A session that was given a file does so by itself.

        Args:
            file: Where to write.

        Raises:
            ModelError: The file holds something else, or runs that this session does not know.
        """
        self._campaign.save(file)

    def ask(self) -> Array:
        """Choose the next set-point to apply.

        Returns:
            The set-point. It stays the same until its measurement is told.
        """
        return self._campaign.ask()

    def tell(self, outputs: Reading, *, at: Reading | None = None) -> None:
        """Report the steady outputs of one plant run.

        Args:
            outputs: The measurement, as a vector or a dictionary by name.
            at: The set-point, if it was not the one asked for: a rounded one, or a run from the
                records.

        Raises:
            ModelError: No set-point is waiting, or the measurement is not one finite number for
                each output. Nothing has then changed, and it can be given again.
        """
        setpoints = self._campaign.state.pending if at is None else at
        if setpoints is None:
            raise ModelError(
                "No set-point is waiting for a measurement. Call ask() first, or say where this "
                "was measured with tell(outputs, at=setpoints)."
            )
        self._campaign.tell(setpoints, outputs)

    @property
    def done(self) -> bool:
        """Whether more runs are needless: `solution()` says why. Asking on is allowed."""
        return self._campaign.done

    @property
    def runs(self) -> PlantRuns:
        """Every run so far, with its cost."""
        return self._campaign.runs

    def solution(self) -> Solution:
        """Report the best run so far.

        Returns:
            That run. `success` says whether it is the plant's optimum.

        Raises:
            ModelError: Nothing has been measured yet.
        """
        started = time.perf_counter()
        campaign = self._campaign
        runs = self.runs
        if not len(runs):
            raise ModelError("Nothing has been measured yet. Call ask(), and then tell().")
        result = campaign.result(Status.NOT_VERIFIED, len(runs))
        monitor = Monitor(len(runs))
        monitor.iterations = 1
        for count, (cost, violation) in enumerate(zip(runs.costs, runs.violations, strict=True), 1):
            monitor.record(cost, violation, campaign.errors.get(count, np.nan))
        return conclude(result, Isope.name, monitor, 0.0, time.perf_counter() - started)

    def __repr__(self) -> str:
        state = self._campaign.state
        waiting = "" if state.pending is None else f", waiting at {state.pending.tolist()}"
        return f"<IsopeSession: {len(state.runs)} runs{waiting}>"
