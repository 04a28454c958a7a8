"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.io.signals import Samples
from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.solution.solution import Solution
from ocp_ext.workflows.fitting.data import Measurement
from ocp_ext.workflows.fitting.problem import independent_copy
from ocp_ext.workflows.fitting.uncertainty import correlation_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_FORMATS = {"estimate": ".6g", "standard error": ".3g"}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Picklable):
    """The estimates of `fit`, and how far they can be trusted. Printing it gives a table.

    Attributes:
        status: How the last solve ended.
        message: That in words, and any doubts: unknowns that the data cannot tell apart, bounds
            that restrict the fit, residuals that are no white noise, or a mesh that is too coarse.
        estimates: By name, each variable, and the initial value of each state that has free
            entries. A scalar is a float. With several experiments, a state has a row for each.
        std: Their standard errors, in the same shapes. They are infinite for the unidentifiable,
            and NaN if the fit is no success.
        names: The estimated entries, such as "k[0]", in the order of `values` and `covariance`:
            the variables as declared, and then the free initial states.
        values: Their estimates.
        covariance: Their covariance matrix, from the model linearised at the estimates.
        unidentifiable: The names that the data do not determine, or cannot tell apart.
        sigma: By measured name, the standard deviation of the noise, as given or as estimated.
        residuals: For each experiment, by name, the times and the measured values less the model's.
        iterations: Over all the solves.
    """

    status: Status
    message: str
    estimates: Mapping[str, Any]
    std: Mapping[str, Any]
    names: tuple[str, ...]
    values: Array
    covariance: Array
    unidentifiable: tuple[str, ...]
    sigma: Mapping[str, Any]
    residuals: Sequence[Mapping[str, Samples]]
    iterations: int
    _measurements: Sequence[Sequence[Measurement]]
    _solutions: Callable[[], list[Solution]]
    _model: Ocp

    @property
    def success(self) -> bool:
        """Whether the estimates pass the optimality check. They may still be a local minimum."""
        return self.status is Status.SUCCESS

    @property
    def correlation(self) -> Array:
        """The correlation matrix of the estimates, in the order of `names`."""
        return correlation_of(self.covariance)

    @cached_property
    def solutions(self) -> list[Solution]:
        """The fitted trajectories and outputs, as a `Solution` for each experiment."""
        return self._solutions()

    def model(self) -> Ocp:
        """Make a copy of the model that has the estimates, for planning or simulation.

        Returns:
            An `Ocp` with the same symbols, in which each variable is a parameter. The initial
            states that were free have the first experiment's estimates.

        Examples:
            >>> plan = result.model()
            >>> plan.minimize(plan.integral((plan["T"] - 50) ** 2))
        """
        return with_declarations(self._model, independent_copy(declarations_of(self._model)))

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw each measurement with the fitted curve, beside its residuals.

        Args:
            file: Where to save the figure. Without one, it is handed to pyplot.

        Returns:
            The Matplotlib figure.

        Raises:
            ModelError: The file's ending names no format that Matplotlib writes.
        """
        from ocp_ext.report.plots import finish
        from ocp_ext.workflows.fitting.figure import fit_figure

        return finish(fit_figure(self._measurements, self.residuals, self.solutions), file)

    def to_pandas(self) -> pandas.DataFrame:
        """Tabulate the estimates.

        Returns:
            A row for each of `names`, with the columns name, estimate and standard error.

        Raises:
            ImportError: pandas is not installed.
        """
        return tables.as_data_frame(self._rows())

    def __getstate__(self) -> dict[str, Any]:
        solutions = self.solutions  # now, as they need the program, which stays in its process
        return {**vars(self), "solutions": solutions, "_solutions": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        return "\n".join([tables.as_text(self._rows(), _FORMATS), self._noise(), self.message])

    def _repr_html_(self) -> str:
        return tables.as_html(self._rows(), _FORMATS, notes=[self._noise(), self.message])

    def _rows(self) -> list[dict[str, Any]]:
        deviations = np.sqrt(self.covariance.diagonal())
        return [
            {"name": name, "estimate": float(value), "standard error": float(deviation)}
            for name, value, deviation in zip(self.names, self.values, deviations, strict=True)
        ]

    def _noise(self) -> str:
        parts = [
            f"{name} {' '.join(f'{value:.3g}' for value in np.ravel(sigma))}"
            for name, sigma in self.sigma.items()
        ]
        return f"Noise: {', '.join(parts)}."
