"""Solutions side by side, as a table, a figure and files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

from ocp_ext.errors import unknown_name
from ocp_ext.files import write_atomically
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.solution.solution import Solution

_JSON_FORMAT = 1
_FORMATS = {"objective": ".8g", "violation": ".1e", "time [s]": ".3f"}


class Comparison(Mapping[str, Solution]):
    """Solutions by plugin name. One that could not run has the status `ERROR`, and says why."""

    def __init__(self, solutions: Mapping[str, Solution]) -> None:
        self._solutions = dict(solutions)

    def __getitem__(self, name: str) -> Solution:
        if name not in self._solutions:
            raise KeyError(unknown_name("compared plugin", name, self._solutions))
        return self._solutions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._solutions)

    def __len__(self) -> int:
        return len(self._solutions)

    def rows(self) -> list[dict[str, Any]]:
        """The table, as plain data."""
        counts = [solution.evaluations for solution in self.values()]
        kinds = dict.fromkeys(kind for count in counts for kind in count if count[kind])
        rows = []
        for name, solution in self.items():
            figures = {
                "objective": solution.objective,
                "violation": solution.violation,
                "iterations": solution.iterations,
                **{f"{kind} evaluations": solution.evaluations.get(kind) for kind in kinds},
                "time [s]": solution.times.get("total"),
            }
            shown = dict.fromkeys(figures) if solution.status is Status.ERROR else figures
            rows.append({"plugin": name, "status": solution.status.name.lower(), **shown})
        return rows

    def __str__(self) -> str:
        short = [
            {key.replace(" evaluations", " evals"): value for key, value in row.items()}
            for row in self.rows()
        ]
        notes = [
            f"{name}: {solution.message.removeprefix(Status.SUCCESS.value).strip()}"
            for name, solution in self.items()
            if solution.message != Status.SUCCESS.value
        ]
        return "\n\n".join([tables.as_text(short, _FORMATS), *notes])

    __repr__ = __str__

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the trajectories and the convergence, saved to `file` if given."""
        from ocp_ext.report import plots

        ran = {
            n: (s.trajectories, s.history) for n, s in self.items() if s.status is not Status.ERROR
        }
        return plots.finish(plots.overview(ran), file)

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write the table."""
        write_atomically(file, tables.as_csv(self._rows_with_messages()))

    def to_json(self, file: str | PathLike[str]) -> None:
        """Write the table."""
        write_atomically(file, tables.as_json(self._rows_with_messages(), _JSON_FORMAT))

    def _rows_with_messages(self) -> list[dict[str, Any]]:
        return [{**row, "message": self[row["plugin"]].message} for row in self.rows()]
