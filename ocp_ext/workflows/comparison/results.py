"""Solutions side by side, as a table, a figure and files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from ocp_ext.errors import unknown_name
from ocp_ext.files import write_atomically
from ocp_ext.nlp.status import Status
from ocp_ext.report import tables
from ocp_ext.solution.solution import Solution

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_JSON_FORMAT = 1
_FORMATS = {"objective": ".8g", "violation": ".1e", "time [s]": ".3f"}


class Comparison(Mapping[str, Solution]):
    """What `compare` returns: solutions by plugin name. It prints as a table.

    A plugin that could not run has the status `ERROR`, and its message says why.

    Args:
        solutions: The solutions, by the label of each one's row.
    """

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
        """Return the table as plain data.

        Returns:
            A dictionary for each plugin: its status, objective, violation, counts and time.
        """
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
        return "\n\n".join([tables.as_text(self._short_rows(), _FORMATS), *self._notes()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        notes = str(self).split("\n\n")[1:]  # a subclass may print more
        return tables.as_html(self._short_rows(), _FORMATS, notes=notes)

    def _short_rows(self) -> list[dict[str, Any]]:
        return [
            {key.replace(" evaluations", " evals"): value for key, value in row.items()}
            for row in self.rows()
        ]

    def _notes(self) -> list[str]:
        """Return each message that says more than that the solve succeeded."""
        return [
            f"{name}: {solution.message.removeprefix(Status.SUCCESS.value).strip()}"
            for name, solution in self.items()
            if solution.message != Status.SUCCESS.value
        ]

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the trajectories and the convergence, with a line for each plugin.

        Args:
            file: Where to save the figure, such as "runs.png". Without it, pyplot shows it.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report import plots

        ran = {
            name: (solution.trajectories, solution.history)
            for name, solution in self.items()
            if solution.status is not Status.ERROR
        }
        return plots.finish(plots.overview(ran), file)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the table for pandas.

        Returns:
            A row for each plugin, indexed by its name, with its message in the last column.

        Raises:
            ImportError: pandas is not installed.
        """
        return tables.as_data_frame(self._rows_with_messages()).set_index("plugin")

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write the table, with each plugin's message, as CSV.

        Args:
            file: The file to write, or to replace in one step.
        """
        write_atomically(file, tables.as_csv(self._rows_with_messages()))

    def to_json(self, file: str | PathLike[str]) -> None:
        """Write the table, with each plugin's message, as JSON.

        Args:
            file: The file to write, or to replace in one step.
        """
        write_atomically(file, tables.as_json(self._rows_with_messages(), _JSON_FORMAT))

    def _rows_with_messages(self) -> list[dict[str, Any]]:
        return [{**row, "message": self[row["plugin"]].message} for row in self.rows()]
