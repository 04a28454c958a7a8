"""The figure of a closed-loop run."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ocp_ext.arrays import Array, Mask
from ocp_ext.trajectory import Trajectory

_MOST_PANELS = 23
_MOST_SEPARATE_ENTRIES = 6  # a longer vector has all its entries in one panel


def closed_loop_figure(
    trajectories: Mapping[str, Trajectory], times: Array, seconds: Array, successes: Mask
) -> Figure:
    """A panel for each quantity, and one for the time of each step. `times` ends with the last."""
    panels: list[tuple[str, Array]] = []
    for name, path in trajectories.items():
        values = path.values.reshape(len(path.t), -1)
        if 1 < path.size <= _MOST_SEPARATE_ENTRIES:
            panels += [(f"{name}[{entry}]", values[:, [entry]]) for entry in range(path.size)]
        else:
            panels.append((name, values))
    shown = panels[:_MOST_PANELS]
    count = len(shown) + 1
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.4 * columns, 2.3 * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax, (title, values) in zip(axes, shown, strict=False):
        if len(values) < len(times):  # held over each sample
            ax.step(times, np.vstack([values, values[-1]]), where="post")
        else:
            ax.plot(times, values)
        ax.set_title(title, parse_math=False)
    timing = axes[-1]
    timing.semilogy(times[:-1][successes], 1e3 * seconds[successes], ".", label="optimal")
    if not successes.all():
        failed = ~successes
        timing.semilogy(times[:-1][failed], 1e3 * seconds[failed], "xC3", label="not optimal")
        timing.legend()
    timing.set_title("milliseconds a step")
    for ax in axes:
        ax.set_xlabel("time")
        ax.grid(alpha=0.3)
    if len(shown) < len(panels):
        figure.supxlabel(f"{len(panels) - len(shown)} more quantities are not shown.")
    return figure
