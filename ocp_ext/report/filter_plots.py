"""A filter as a result: what objective each level of violation buys."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from ocp_ext.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The iterates that no other beats in both violation and objective, the most feasible first.

    Attributes:
        violations: For each iterate, the sum of every constraint's excess over its bounds.
        objectives: For each iterate, the objective.
        points: A row for each iterate, ordered as `Solution.x` is.
    """

    violations: Array
    objectives: Array
    points: Array

    def __len__(self) -> int:
        return len(self.violations)

    def draw(self, ax: Axes, *, label: str | None = None) -> None:
        """Draw the filter as a staircase.

        Args:
            ax: The Matplotlib axes to draw on.
            label: Its entry in a legend.
        """
        violated = self.violations[self.violations > 0]
        if violated.size:
            # Logarithmic, but with room for a violation of zero.
            edge = max(violated.min(), 1e-8 * violated.max())
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(edge)))
            ax.locator_params("x", numticks=4)
        ax.step(self.violations, self.objectives, "o-", where="post", label=label)
        ax.set(xlabel="total violation", ylabel="objective")
        ax.grid(alpha=0.3)

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the objective against the violation.

        Args:
            file: Where to save the figure. Without it, pyplot shows it.

        Returns:
            The Matplotlib figure.
        """
        from matplotlib.figure import Figure

        from ocp_ext.report.plots import finish

        figure = Figure(figsize=(6, 3.4), layout="constrained")
        self.draw(figure.add_subplot(title="Final filter"))
        return finish(figure, file)
