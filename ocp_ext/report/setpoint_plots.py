"""The runs made on a plant, and figures of their cost and of the set-point path."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp_ext.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DISCS = 3
_MOST_PANELS = 10


@dataclass(frozen=True, eq=False, repr=False)
class PlantRuns:
    """The runs made on a plant. Each array has a row for each run, in order, and is unscaled.

    Attributes:
        names: The names of the set-points.
        lower: Their lower bounds.
        upper: Their upper bounds.
        setpoints: The set-points that were applied.
        outputs: The outputs that were measured.
        costs: The cost, from the measured outputs.
        violations: The violation of the worst constraint, from the measured outputs.
        conditions: The condition number of each run's differences from the n runs before it.
        discs: With two set-points, the two discs that each run was confined to, as centre and
            half-widths: shaped (runs, 2, 4). Otherwise empty.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    setpoints: Array
    outputs: Array
    costs: Array
    violations: Array
    conditions: Array
    discs: Array

    def __len__(self) -> int:
        return len(self.costs)

    def __repr__(self) -> str:
        return f"<PlantRuns: {len(self)} runs of {', '.join(self.names)}>"

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the cost and the set-point path.

        Args:
            file: Where to save the figure. Without it, pyplot shows it.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report.plots import finish

        return finish(campaign_figure({"plant runs": self}), file)


def campaign_figure(
    campaigns: Mapping[str, PlantRuns], marks: Mapping[str, tuple[Array, float]] | None = None
) -> Figure:
    """Draw the costs and paths of campaigns on one plant. `marks` are set-points and true costs."""
    from matplotlib.figure import Figure

    marks = marks or {}
    first = next(iter(campaigns.values()))
    planar = len(first.names) == 2
    count = 2 if planar else 1 + min(len(first.names), _MOST_PANELS)
    columns = min(count, 4)
    rows = -(-count // columns)
    size = (8.6, 3.8) if count == 2 else (3.0 * columns, 2.5 * rows + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    cost_axes, *path_axes = (figure.add_subplot(rows, columns, i + 1) for i in range(count))

    for index, (label, runs) in enumerate(campaigns.items()):
        style: dict[str, Any] = {
            "color": f"C{index}",
            "marker": "o",
            "markersize": 3,
            "linewidth": 1,
        }
        numbers = np.arange(1, len(runs) + 1)
        cost_axes.plot(numbers, runs.costs, label=label, **style)
        broken = runs.violations > 1e-6 * runs.violations.max(initial=0.0) + 1e-12
        if broken.any():
            cost_axes.plot(numbers[broken], runs.costs[broken], "kx", label="breaks a constraint")
        lines: list[Any] = (
            [runs.setpoints.T] if planar else [(numbers, path) for path in runs.setpoints.T]
        )
        for axes, line in zip(path_axes, lines, strict=False):
            axes.plot(*line, **style)
    for index, (label, (setpoints, cost)) in enumerate(marks.items(), len(campaigns)):
        cost_axes.axhline(cost, color=f"C{index}", linestyle="--", linewidth=1, label=label)
        if planar:
            path_axes[0].plot(*setpoints, "*", color=f"C{index}", markersize=11, zorder=1.5)
        else:
            for axes, value in zip(path_axes, setpoints, strict=False):
                axes.axhline(value, color=f"C{index}", linestyle="--", linewidth=1)

    cost_axes.set(xlabel="plant run", title="measured cost")
    if planar:
        path_axes[0].set(xlabel=first.names[0], ylabel=first.names[1], title="set-point path")
        if len(campaigns) == 1 and len(first.discs) > 2:
            _draw_discs(path_axes[0], first)
    else:
        for axes, name in zip(path_axes, first.names, strict=False):
            axes.set(xlabel="plant run", title=name)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        if axes.get_xlabel() == "plant run":
            axes.locator_params(axis="x", integer=True)
    handles, labels = cost_axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4)
    return figure


def _draw_discs(axes: Axes, runs: PlantRuns) -> None:
    """Draw the first runs' conditioning discs, each in the colour of a ring around its run."""
    from matplotlib.patches import Ellipse

    axes.margins(0.35)
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    for run in range(2, min(len(runs), 2 + _MOST_DISCS)):
        colour = f"C{run}"
        for x, y, half_width, half_height in runs.discs[run]:
            size = (2 * half_width, 2 * half_height)
            axes.add_patch(
                Ellipse((x, y), *size, facecolor=(colour, 0.06), edgecolor=(colour, 0.7))
            )
        axes.plot(*runs.setpoints[run], "o", color=colour, fillstyle="none", markersize=8)
        axes.annotate(
            str(run + 1), runs.setpoints[run], (5, 5), textcoords="offset points", color=colour
        )
    axes.set(xlim=limits[0], ylim=limits[1], title="set-point path and conditioning discs")
