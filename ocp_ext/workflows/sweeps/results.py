"""What a sweep returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, overload

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.solution.solution import Solution, failure
from ocp_ext.workflows.sweeps.job import Job, Report

_MOST_NOTES = 5


class Sweep(Sequence[Solution]):
    """A solution for each case, and within a case for each start, in the order given.

    A run that raised, died or was interrupted has the status `ERROR`, and its message says why.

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
        self._finished, self._starts = sorted(finished), starts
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
        """NaN where a run did not succeed."""
        return np.array([each.objective if each.success else np.nan for each in self])

    @property
    def best(self) -> Solution:
        """The successful solution with the best objective."""
        if not any(each.success for each in self):
            raise ModelError(f"No run of the sweep succeeded. The first says: {self[0].message}")
        return self[int(np.nanargmin(-self.objectives if self._maximize else self.objectives))]

    def best_of_each_case(self) -> list[Solution]:
        """The best over the starts; for a case that no start solved, its first run."""
        costs = np.nan_to_num(-self.objectives if self._maximize else self.objectives, nan=np.inf)
        best = costs.reshape(-1, self._starts).argmin(axis=1)
        return [self[case * self._starts + int(start)] for case, start in enumerate(best)]

    def rows(self) -> list[dict[str, Any]]:
        """The table, as plain data."""
        rows = []
        for index, (case, each) in enumerate(zip(self.cases, self, strict=True)):
            own = {key: getattr(each, key) for key in ("objective", "violation", "iterations")}
            own = dict.fromkeys(own) if each.status is Status.ERROR else own
            own = {"status": each.status.name.lower(), **own}
            own = {"start": index % self._starts, **own} if self._starts > 1 else own
            taken = {*own, "run", "message"}
            outputs = {name: values[index] for name, values in self.outputs.items()}
            outputs = {name: value for name, value in outputs.items() if value is not np.nan}
            outputs = _cells(outputs, "output", {*taken, *case})
            rows.append({"run": index, **_cells(case, "parameter", taken), **own, **outputs})
        return rows

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write the table."""
        rows = zip(self.rows(), self, strict=True)
        write_atomically(file, tables.as_csv([{**row, "message": s.message} for row, s in rows]))

    def __str__(self) -> str:
        runs: dict[str, list[int]] = {}
        for index, each in enumerate(self):
            if not each.success or any(v[index] is np.nan for v in self.outputs.values()):
                runs.setdefault(each.message, []).append(index)
        notes = [
            f"Run {first}{f' and {len(others)} more' if others else ''}: {message}"
            for message, (first, *others) in list(runs.items())[:_MOST_NOTES]
        ]
        rows, formats = self.rows(), {"objective": ".8g", "violation": ".1e"}
        shown = [rows[index] for index in self._finished]
        formats.update((name, ".8g") for name in self.cases[0])
        return "\n\n".join([tables.as_text(shown, formats), *notes] if shown else notes)

    __repr__ = __str__


def _cells(values: Mapping[str, Any], kind: str, taken: set[str]) -> dict[str, Any]:
    """A cell for a number, and for each entry of a short vector."""
    cells: dict[str, Any] = {}
    for given, value in values.items():
        name = f"{kind} {given}" if given in taken else given
        try:
            numbers = np.asarray(value, dtype=float).ravel().tolist()
        except (TypeError, ValueError):
            numbers = []
        if len(numbers) == 1:
            cells[name] = numbers[0]
        elif 1 < len(numbers) <= 12 and np.ndim(value) == 1:
            cells.update({f"{name}[{entry}]": number for entry, number in enumerate(numbers)})
        else:
            cells[name] = value if isinstance(value, str) else "..."
    return cells
