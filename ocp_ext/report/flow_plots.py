"""Figures of a gradient flow's path."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ocp_ext.arrays import Array

_MOST_CURVES = 100


def path_figure(tau: Array, x: Array, objective: Array, names: Sequence[str]) -> Figure:
    """Draw the variables and the objective over virtual time, and the plane of two variables."""
    count = x.shape[1]
    panels = 3 if count == 2 else 2
    figure = Figure(figsize=(3.6 * panels, 3.0), layout="constrained")
    variables, values, *plane = (figure.add_subplot(1, panels, i + 1) for i in range(panels))
    marker = "." if len(tau) <= 30 else None
    shown = np.unique(np.linspace(0, count - 1, _MOST_CURVES).round().astype(int))
    lines = variables.plot(tau, x[:, shown], marker=marker, linewidth=1.5 if names else 0.6)
    variables.set_title(
        "variables" if len(shown) == count else f"{len(shown)} of {count:,} variables"
    )
    if names:
        variables.legend(lines, names)
    values.plot(tau, objective, marker=marker)
    values.set_title("objective")
    # When nearly all the motion is over early, a linear axis would hide it.
    travelled = np.cumsum(np.linalg.norm(np.diff(x, axis=0), axis=1))
    for ax in (variables, values):
        ax.set_xlabel("virtual time τ")
        if len(tau) > 2:
            shares = np.multiply([0.2, 0.9], travelled[-1])
            early, most = tau[1 + np.searchsorted(travelled, shares)]
            if most < tau[-1] / 50 or early < most / 200:
                ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(early)))
                ax.locator_params(axis="x", numticks=6)
                ax.set_xlim(left=0)
    for ax in plane:
        ax.plot(*x.T, marker=marker)
        ax.plot(*x[0], "o", color="C0", label="start")
        ax.plot(*x[-1], "*", color="C3", markersize=11, label="end")
        ax.set(xlabel=names[0], ylabel=names[1], title="path")
        ax.legend()
    for ax in figure.axes:
        ax.grid(alpha=0.3)
    return figure
