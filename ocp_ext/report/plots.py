"""Figures of trajectories and convergence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ocp_ext.errors import ModelError
from ocp_ext.trajectory import Trajectory

Run = tuple[Mapping[str, Trajectory], Sequence[Any]]  # a solve's trajectories and its iterates
Panel = tuple[str, int | None]  # a quantity, and one of its entries or None for all

_STYLES = ("-", "--", "-.", ":")
_MOST_PANELS = 22
_MOST_SEPARATE_ENTRIES = 6  # a longer vector gets one panel for all its entries
_SAMPLES = 400  # along each curve, beside the mesh's own points
_NEAR_BOUND = 1e-3  # a curve this close to a bound, as a share of its own range, has reached it
_UNEVEN_RUNS = 10  # a run this many times longer than another would hide it on a linear axis
_SMALLEST_RESIDUAL = 1e-16  # stands for zero on a logarithmic axis


def overview(runs: Mapping[str, Run]) -> Figure:
    """Draw a panel for each quantity and two for convergence, with a line for each run."""
    panels = _panels(runs)
    shown = panels[:_MOST_PANELS]
    count = len(shown) + 2
    columns = 2 if count in (2, 4) else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.4 * columns, 2.3 * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for index, (label, (trajectories, history)) in enumerate(runs.items()):
        style: dict[str, Any] = {"color": f"C{index}", "linestyle": _STYLES[index % len(_STYLES)]}
        for ax, (name, entry) in zip(axes, shown, strict=False):
            if name in trajectories:
                _draw_trajectory(ax, name, trajectories[name], entry, style)
        _draw_convergence(axes[-2:], history, label, style)
    lengths = [len(history) for _, history in runs.values() if history]
    if lengths and max(lengths) > _UNEVEN_RUNS * min(lengths):
        for ax in axes[-2:]:
            ax.set_xscale("symlog", linthresh=10)
            ax.set_xlim(left=0)
    for ax in axes:
        ax.grid(alpha=0.3)
    if len(shown) < len(panels):
        figure.supxlabel(f"{len(panels) - len(shown)} more quantities are not shown.")
    bounds = [line for ax in axes[:-2] for line in ax.lines if line.get_label() == "bound"]
    handles = [*axes[-1].lines, *bounds[:1]]
    labels = [plain_text(str(line.get_label())) for line in handles]
    figure.legend(handles, labels, loc="outside upper center", ncols=columns + 1)
    return figure


def plain_text(text: str) -> str:
    """Return a name or a unit such as "$/h" so that Matplotlib does not take it for a formula."""
    return text.replace("$", r"\$")


def _panels(runs: Mapping[str, Run]) -> list[Panel]:
    """List what varies in time. A phase's part of a quantity is left to the whole quantity."""
    panels: list[Panel] = []
    for trajectories, _ in runs.values():
        for name, path in trajectories.items():
            if path.kind != "constant" and not _is_part(name, trajectories):
                is_short = 1 < path.size <= _MOST_SEPARATE_ENTRIES
                panels += [(name, entry) for entry in (range(path.size) if is_short else [None])]
    return list(dict.fromkeys(panels))


def _is_part(name: str, trajectories: Mapping[str, Trajectory]) -> bool:
    """Return whether a name such as "boost.height" is one phase of "height"."""
    part = trajectories[name]
    whole = trajectories.get(name.partition(".")[2])
    if whole is None or whole.size != part.size:
        return False
    # A name may hold a point for other reasons, as an FMU's do.
    middles = (part.breakpoints[1:] + part.breakpoints[:-1]) / 2
    return np.allclose(whole.sample(middles), part.sample(middles), equal_nan=True)


def _draw_trajectory(
    ax: Axes, name: str, path: Trajectory, entry: int | None, style: Mapping[str, Any]
) -> None:
    """Draw one entry of a quantity, or all, with its unit and each bound that it reaches."""
    times = np.union1d(np.linspace(path.breakpoints[0], path.breakpoints[-1], _SAMPLES), path.t)
    entries = slice(None) if entry is None else [entry]
    values = path.sample(times)[:, entries]
    ax.plot(times, values, **style)
    title = name if entry is None else f"{name}[{entry}]"
    ax.set(xlabel="time", title=plain_text(title), ylabel=plain_text(path.unit))
    for bounds in (path.lower, path.upper):
        if bounds is None:
            continue
        levels = np.broadcast_to(bounds, path.size)[entries]
        # A curve that rests on its bound throughout has no range, so its size counts too.
        nearness = _NEAR_BOUND * (np.ptp(values, axis=0) + _NEAR_BOUND * np.abs(values).max(axis=0))
        for level in np.unique(levels[np.abs(values - levels).min(axis=0) <= nearness]):
            ax.axhline(level, color="0.35", linewidth=0.8, dashes=(4, 2), zorder=1, label="bound")


def _draw_convergence(
    axes: Sequence[Axes], history: Sequence[Any], label: str, style: Mapping[str, Any]
) -> None:
    iterations = [step.iteration for step in history]
    residuals = {
        "violation": [step.violation for step in history],
        "optimality": [step.optimality for step in history],
    }
    for ax, (title, values) in zip(axes, residuals.items(), strict=True):
        ax.semilogy(iterations, np.maximum(values, _SMALLEST_RESIDUAL), label=label, **style)
        ax.set(xlabel="iteration", title=title)
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def check_format(file: str | PathLike[str]) -> None:
    """Refuse a file name whose ending is not that of a format that Matplotlib draws."""
    formats = FigureCanvasBase.get_supported_filetypes()
    if Path(file).suffix[1:].lower() not in formats:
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
