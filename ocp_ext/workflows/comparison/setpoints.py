"""A comparison on a set-point problem, where what counts is the plant and not the model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.setpoint.data import Measurement
from ocp_ext.modeling.setpoint.problem import SetpointInternals, SetpointProblem
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.report.setpoint_plots import PlantRuns, campaign_figure
from ocp_ext.solution.solution import Solution
from ocp_ext.workflows.comparison.results import Comparison

# Set-points closer than this share of their range are one set-point to a plant.
_SAME_SETPOINT = 1e-6


@dataclass(frozen=True)
class OnPlant:
    """What one plugin's set-points give on the plant."""

    setpoints: Array
    cost: float
    violation: float


class SetpointComparison(Comparison):
    """A comparison that adds each plugin's plant runs, true cost and cumulative loss.

    The loss is the cost above that of the best optimum found on the plant, summed over as many
    runs as the longest campaign took. A plugin that has finished holds its set-points.

    Args:
        solutions: Each plugin's solution, by name.
        on_plant: What each one's set-points give on the plant, or why that is not known.
    """

    def __init__(
        self, solutions: Mapping[str, Solution], on_plant: Mapping[str, OnPlant | str]
    ) -> None:
        super().__init__(solutions)
        self._on_plant = {k: v for k, v in on_plant.items() if isinstance(v, OnPlant)}
        self._unmeasured = {k: v for k, v in on_plant.items() if isinstance(v, str)}
        self._campaigns: dict[str, PlantRuns] = {
            name: solution.runs for name, solution in self.items() if "runs" in solution.details
        }

    def rows(self) -> list[dict[str, Any]]:
        """Give the table as plain data.

        Returns:
            One dictionary for each plugin, by column name.
        """
        horizon = max(map(len, self._campaigns.values()), default=0)
        found = [name for name in self._campaigns if self[name].success] or list(self._campaigns)
        least = min((self._on_plant[name].cost for name in found), default=math.nan)
        rows = []
        for name, solution in self.items():
            costs = self._campaigns[name].costs if name in self._campaigns else np.zeros(0)
            result = self._on_plant.get(name)
            ran = solution.status is not Status.ERROR
            loss = None
            if result is not None and horizon:
                loss = float((costs - least).sum() + (horizon - costs.size) * (result.cost - least))
            rows.append(
                {
                    "plugin": name,
                    "status": solution.status.name.lower(),
                    "objective": solution.objective if ran else None,
                    "plant runs": costs.size if ran else None,
                    "true cost": result and result.cost,
                    "true violation": result and result.violation,
                    "cumulative loss": loss,
                }
            )
        return rows

    def __str__(self) -> str:
        formats = {"objective": ".8g", "true cost": ".8g", "true violation": ".1e"}
        notes = [
            f"{name}: not measured on the plant. {why}" for name, why in self._unmeasured.items()
        ]
        remarks = super().__str__().split("\n\n")[1:]
        return "\n\n".join([tables.as_text(self.rows(), formats), *remarks, *notes])

    __repr__ = __str__

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """Draw the costs and the set-point paths.

        Args:
            file: Where to save the figure. Without one, it is shown.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report.plots import finish

        if not self._campaigns:
            return super().plot(file)
        marks = {
            f"{name}, model alone": (result.setpoints, result.cost)
            for name, result in self._on_plant.items()
            if name not in self._campaigns
        }
        return finish(campaign_figure(self._campaigns, marks), file)


def with_plant(problem: SetpointProblem, comparison: Comparison) -> Comparison:
    """Try on the plant the optimum that each other plugin found on the model alone."""
    if problem.plant is None:
        return comparison
    data = SetpointInternals(problem).data
    known = [
        Measurement(*run)
        for solution in comparison.values()
        if "runs" in solution.details
        for run in zip(solution.runs.setpoints, solution.runs.outputs, strict=True)
    ]
    on_plant: dict[str, OnPlant | str] = {}
    for name, solution in comparison.items():
        if "runs" in solution.details:
            on_plant[name] = OnPlant(solution.x, solution.objective, solution.violation)
        elif solution.success:
            setpoints = np.clip(solution.x[: problem.guess.size], problem.lower, problem.upper)
            try:
                values = data.performance(*_measured(problem, setpoints, known)).values
            except Exception as error:
                on_plant[name] = f"{type(error).__name__}: {error}"
            else:
                violation = float(data.violations(values[1:]).max(initial=0.0))
                on_plant[name] = OnPlant(setpoints, float(values[0]), violation)
    return SetpointComparison(comparison, on_plant)


def _measured(problem: SetpointProblem, setpoints: Array, known: list[Measurement]) -> Measurement:
    """Return a known run at these set-points, or make one, approaching within the move limit."""
    internals = SetpointInternals(problem)
    data = internals.data
    for run in known:
        if np.all(np.abs(run.setpoints - setpoints) <= _SAME_SETPOINT * data.scale):
            return run
    last = problem.measurements[-1].setpoints if problem.measurements else problem.guess
    moves = int(np.max(np.abs(setpoints - last) / data.move_limit) * (1 + 1e-9)) + 1
    for stage in np.linspace(last, setpoints, moves + 1)[1:]:
        known.append(internals.measure(np.clip(stage, problem.lower, problem.upper)))
    return known[-1]
