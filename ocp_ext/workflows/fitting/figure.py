"""Draws a fit: each measured entry with the model's curve, beside its residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ocp_ext.arrays import Array
from ocp_ext.io.signals import Samples
from ocp_ext.solution.solution import Solution
from ocp_ext.workflows.fitting.data import Measurement

_MOST_ROWS = 12
_CURVE_POINTS = 600  # besides the mesh's own


def fit_figure(
    measurements: Sequence[Sequence[Measurement]],
    residuals: Sequence[Mapping[str, Samples]],
    solutions: Sequence[Solution],
) -> Figure:
    """Draw a row for each measured entry, in a colour for each experiment."""
    labels = {
        each.entry_name(entry): each.unit
        for own in measurements
        for each in own
        for entry in np.flatnonzero(each.present.any(axis=0)).tolist()
    }
    shown = list(labels)[:_MOST_ROWS]
    figure = Figure(figsize=(10, 2.3 * len(shown) + 0.5), layout="constrained")
    axes = figure.subplots(len(shown), 2, sharex=True, squeeze=False, width_ratios=[3, 2])
    rows = dict(zip(shown, axes, strict=True))
    for index, solution in enumerate(solutions):
        colour = f"C{index}"
        label = f"experiment {index + 1}" if len(solutions) > 1 else "measured"
        for measurement in measurements[index]:
            errors = residuals[index][measurement.name].values.reshape(len(measurement.times), -1)
            times, curve = _curve(solution, measurement)
            for entry in range(measurement.values.shape[1]):
                if (row := rows.get(measurement.entry_name(entry))) is not None:
                    dots = {"color": colour, "marker": ".", "linestyle": "", "alpha": 0.6}
                    row[0].plot(
                        measurement.times, measurement.values[:, entry], label=label, **dots
                    )
                    row[0].plot(times, curve[:, entry], "k", linewidth=1, label="fitted", zorder=3)
                    row[1].plot(measurement.times, errors[:, entry], **dots)
    for name, (values, errors_axes) in rows.items():
        unit = f" [{labels[name]}]" if labels[name] else ""
        # A dollar sign would open a formula.
        values.set_ylabel(f"{name}{unit}".replace("$", r"\$"))
        errors_axes.set_ylabel(f"residual{unit}".replace("$", r"\$"))
        errors_axes.axhline(0, color="k", linewidth=0.8)
    for panel in axes.ravel():
        panel.grid(alpha=0.3)
    for panel in axes[-1]:
        panel.set_xlabel("time")
    if len(shown) < len(labels):
        figure.supxlabel(f"{len(labels) - len(shown)} more measurements are not shown.")
    legend = {line.get_label(): line for panel in axes[:, 0] for line in panel.get_lines()}
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=6)
    return figure


def _curve(solution: Solution, measurement: Measurement) -> tuple[Array, Array]:
    """Sample what was measured along the fitted solution, with a row for each time."""
    name = measurement.name
    entries = slice(None)
    if name not in solution:  # one entry, as in "x[1]"
        name, _, entry = name.removesuffix("]").rpartition("[")
        entries = slice(int(entry), int(entry) + 1)
    path = solution[name]
    times = np.union1d(
        np.linspace(path.breakpoints[0], path.breakpoints[-1], _CURVE_POINTS), path.t
    )
    return times, path.sample(times)[:, entries]
