"""What a sweep returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.solution.solution import Solution, failure
from ocp_ext.workflows.sweeps.job import Job, Report

if TYPE_CHECKING:
    import pandas

_MOST_NOTES = 5  # different messages under the table
_MOST_ENTRIES = 12  # of a vector that gets a column for each


class Sweep(Sequence[Solution]):
    """What `sweep` returns: a solution for each case, and within a case for each start.

    It prints as a table. A run that raised, died or was interrupted has the status `ERROR`, and its
    message says why. Only `sweep` makes one.

    Args:
        job: What all the runs share.
        cases: The parameters of each case.
        starts: The number of starts in each case.
        finished: The report of each run that finished, by its index.

    Attributes:
        cases: The parameters of each solution.
        outputs: By name, a value for each solution; NaN where there is none.
    """

    def __init__(
        self,
        job: Job,
        cases: Sequence[Mapping[str, Any]],
        starts: int,
        finished: Mapping[int, Report],
    ) -> None:
        missing = Report(failure(job.name, "The sweep was interrupted before this run finished."))
        reports = [finished.get(index, missing) for index in range(len(cases) * starts)]
        self._solutions = [report.solution for report in reports]
        self._finished = sorted(finished)
        self._starts = starts
        self._maximize = any(report.maximize for report in reports)
        self.cases = [dict(case) for case in cases for _ in range(starts)]
        self.outputs = {
            name: [r.outputs.get(name, np.nan) for r in reports] for name in job.outputs
        }

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        return self._solutions[index]

    def __len__(self) -> int:
        return len(self._solutions)

    @property
    def objectives(self) -> Array:
        """The objective of each run, or NaN where it did not succeed."""
        return np.array([each.objective if each.success else np.nan for each in self])

    @property
    def best(self) -> Solution:
        """The successful solution with the best objective. `ModelError` if there is none."""
        if not any(each.success for each in self):
            raise ModelError(f"No run of the sweep succeeded. The first says: {self[0].message}")
        return self[int(np.nanargmin(self._costs()))]

    def best_of_each_case(self) -> list[Solution]:
        """Choose among the starts of each case.

        Returns:
            Each case's best solution, or its first run if no start solved it.
        """
        costs = np.nan_to_num(self._costs(), nan=np.inf)
        best = costs.reshape(-1, self._starts).argmin(axis=1)
        return [self[case * self._starts + int(start)] for case, start in enumerate(best)]

    def rows(self) -> list[dict[str, Any]]:
        """Return the table as plain data.

        Returns:
            A dictionary for each run: its parameters, status, objective and outputs.
        """
        return [self._row(index) for index in range(len(self))]

    def to_pandas(self) -> pandas.DataFrame:
        """Return the table for pandas.

        Returns:
            A row for each run, indexed by its number, with its message in the last column.

        Raises:
            ImportError: pandas is not installed.
        """
        return tables.as_data_frame(self._rows_with_messages()).set_index("run")

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write the table, with each run's message, as CSV.

        Args:
            file: The file to write, or to replace in one step.
        """
        write_atomically(file, tables.as_csv(self._rows_with_messages()))

    def __str__(self) -> str:
        rows = [self._row(index) for index in self._finished]
        table = [tables.as_text(rows, self._formats())] if rows else []
        return "\n\n".join([*table, *self._notes()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [self._row(index) for index in self._finished]
        return tables.as_html(rows, self._formats(), notes=self._notes())

    def _costs(self) -> Array:
        """Return the objectives with the sign under which the least is the best."""
        return -self.objectives if self._maximize else self.objectives

    def _row(self, index: int) -> dict[str, Any]:
        solution = self[index]
        case = self.cases[index]
        figures = {
            "objective": solution.objective,
            "violation": solution.violation,
            "iterations": solution.iterations,
        }
        own = {
            **({"start": index % self._starts} if self._starts > 1 else {}),
            "status": solution.status.name.lower(),
            **(dict.fromkeys(figures) if solution.status is Status.ERROR else figures),
        }
        taken = {*own, "run", "message"}
        outputs = {
            name: values[index]
            for name, values in self.outputs.items()
            if values[index] is not np.nan
        }
        return {
            "run": index,
            **_cells(case, "parameter", taken),
            **own,
            **_cells(outputs, "output", {*taken, *case}),
        }

    def _rows_with_messages(self) -> list[dict[str, Any]]:
        return [{**self._row(index), "message": each.message} for index, each in enumerate(self)]

    def _formats(self) -> dict[str, str]:
        return {"objective": ".8g", "violation": ".1e", **dict.fromkeys(self.cases[0], ".8g")}

    def _notes(self) -> list[str]:
        """Return the messages of the runs that failed or lack an output, each message once."""
        runs: dict[str, list[int]] = {}
        for index, each in enumerate(self):
            if not each.success or any(values[index] is np.nan for values in self.outputs.values()):
                runs.setdefault(each.message, []).append(index)
        return [
            f"Run {first}{f' and {len(others)} more' if others else ''}: {message}"
            for message, (first, *others) in list(runs.items())[:_MOST_NOTES]
        ]


def _cells(values: Mapping[str, Any], kind: str, taken: set[str]) -> dict[str, Any]:
    """Return a cell for each number, and for each entry of a short vector.

    A name that another column has `taken` gets `kind` in front.
    """
    cells: dict[str, Any] = {}
    for given, value in values.items():
        name = f"{kind} {given}" if given in taken else given
        try:
            numbers = np.asarray(value, dtype=float).ravel().tolist()
        except (TypeError, ValueError):
            numbers = []
        if len(numbers) == 1:
            cells[name] = numbers[0]
        elif 1 < len(numbers) <= _MOST_ENTRIES and np.ndim(value) == 1:
            cells.update({f"{name}[{entry}]": number for entry, number in enumerate(numbers)})
        else:
            cells[name] = value if isinstance(value, str) else "..."
    return cells
