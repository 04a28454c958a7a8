"""Figures of trajectories and convergence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ocp_ext.errors import ModelError
from ocp_ext.trajectory import Trajectory

_STYLES = ("-", "--", "-.", ":")
_MOST_PANELS = 22
_MOST_SEPARATE_ENTRIES = 6


def overview(runs: Mapping[str, tuple[Mapping[str, Trajectory], Sequence[Any]]]) -> Figure:
    """A panel for each quantity and two for convergence, with a line for each run."""
    panels: dict[tuple[str, int | None], None] = {}
    for trajectories, _ in runs.values():
        for name, path in trajectories.items():
            joined = name.partition(".")[2] in trajectories  # a phase's part of a whole
            if path.kind != "constant" and not joined:
                separate = 1 < path.size <= _MOST_SEPARATE_ENTRIES
                panels.update({(name, e): None for e in (range(path.size) if separate else [None])})
    shown = list(panels)[:_MOST_PANELS]
    count = len(shown) + 2
    columns = 2 if count in (2, 4) else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.4 * columns, 2.3 * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for index, (label, (trajectories, history)) in enumerate(runs.items()):
        style: dict[str, Any] = {"color": f"C{index}", "linestyle": _STYLES[index % len(_STYLES)]}
        for ax, (name, entry) in zip(axes, shown, strict=False):
            ax.set(xlabel="time", title=name if entry is None else f"{name}[{entry}]")
            if name in trajectories:
                path = trajectories[name]
                times = np.union1d(
                    np.linspace(path.breakpoints[0], path.breakpoints[-1], 400), path.t
                )
                values = path.sample(times)
                ax.plot(times, values if entry is None else values[:, entry], **style)
        steps = [step.iteration for step in history]
        for ax, key in zip(axes[-2:], ("violation", "optimality"), strict=True):
            errors = np.maximum([getattr(step, key) for step in history], 1e-16)
            ax.semilogy(steps, errors, label=label, **style)
            ax.set(xlabel="iteration", title=key)
    for ax in axes:
        ax.grid(alpha=0.3)
    for ax in axes[-2:]:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if len(shown) < len(panels):
        figure.supxlabel(f"{len(panels) - len(shown)} more quantities are not shown.")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside upper center", ncols=columns)
    return figure


def check_format(file: str | PathLike[str]) -> None:
    formats, suffix = FigureCanvasBase.get_supported_filetypes(), Path(file).suffix[1:].lower()
    if suffix not in formats:
        raise ModelError(f"Cannot draw to {file}. End its name in one of: {', '.join(formats)}.")


def finish(figure: Figure, file: str | PathLike[str] | None) -> Figure:
    """Save the figure, or hand it to pyplot so that `plt.show()` and notebooks display it."""
    if file is not None:
        check_format(file)
        figure.savefig(file, dpi=100)
        return figure
    from matplotlib import pyplot

    if figure.canvas.manager is not None:
        return figure
    pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return figure
