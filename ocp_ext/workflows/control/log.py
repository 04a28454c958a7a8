"""The log of a closed-loop run."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.files import write_atomically
from ocp_ext.report.tables import as_csv, as_data_frame
from ocp_ext.solution.solution import name_of
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis
from ocp_ext.workflows.control.names import unused_name

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_FORMAT = "ocp_ext closed loop"
_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class ClosedLoop:
    """What `Controller.simulate` returns. `log[name]` is a `Trajectory` in the plant's time.

    States are the plant's own, free of measurement noise, and joined by straight lines between
    the samples. The rest is held from each sample to the next.

    Attributes:
        t: The time of each step, and then the last time.
        trajectories: The states, controls and signals by name, and if the plant is an `Ocp`, its
            outputs and algebraic variables.
        successes: For each step, `Move.success`.
        sources: For each step, `Move.source`.
        iterations: For each step, `Move.iterations`.
        seconds: The time that each step took.
    """

    t: Array
    trajectories: Mapping[str, Trajectory]
    successes: Mask
    sources: tuple[str, ...]
    iterations: Indices
    seconds: Array

    @property
    def success(self) -> bool:
        """Whether every step's plan passed the optimality check."""
        return bool(self.successes.all())

    def __getitem__(self, name: Any) -> Trajectory:
        if name_of(name) not in self.trajectories:
            raise KeyError(unknown_name("quantity in the log", name_of(name), self))
        return self.trajectories[name_of(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.trajectories)

    def __repr__(self) -> str:
        milliseconds = 1e3 * np.median(self.seconds)
        return (
            f"<Closed loop from t = {self.t[0]:g} to {self.t[-1]:g}: {self.successes.sum():,} of "
            f"{len(self.sources):,} steps optimal, in a median of {milliseconds:.2g} ms>"
        )

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw each quantity and the steps' times, and mark the steps that were not optimal.

        Args:
            file: Where to save the figure. Without one, pyplot can show it.

        Returns:
            The figure.
        """
        from ocp_ext.report.closed_loop_plots import closed_loop_figure
        from ocp_ext.report.plots import finish

        figure = closed_loop_figure(self.trajectories, self.t, self.seconds, self.successes)
        return finish(figure, file)

    def to_csv(self, file: str | PathLike[str]) -> None:
        """Write a row for each time, with a column for each entry and for how each step went.

        Args:
            file: Replaced if it exists.
        """
        write_atomically(file, as_csv(self._rows()))

    def to_pandas(self) -> pandas.DataFrame:
        """The table that `to_csv` writes.

        Returns:
            A row for each time. The last has only the states.
        """
        return as_data_frame(self._rows())

    def save(self, file: str | PathLike[str]) -> None:
        """Write the whole log as JSON, which `ClosedLoop.load` reads.

        Args:
            file: Replaced if it exists.
        """
        steps = (
            self.successes.tolist(),
            self.sources,
            self.iterations.tolist(),
            self.seconds.tolist(),
        )
        content = {
            "format": _FORMAT,
            "format_version": _FORMAT_VERSION,
            "times": self.t.tolist(),
            "values": {name: path.values.tolist() for name, path in self.trajectories.items()},
            "kinds": {name: path.kind for name, path in self.trajectories.items()},
            "steps": list(zip(*steps, strict=True)),
        }
        write_atomically(file, json.dumps(content))

    @classmethod
    def load(cls, file: str | PathLike[str]) -> ClosedLoop:
        """Read a log that `save` wrote.

        Args:
            file: Its path.

        Returns:
            The log.

        Raises:
            ModelError: If the file is damaged, of another kind, or from a later version.
        """
        try:
            content = json.loads(Path(file).read_text(encoding="utf-8"))
            if (content["format"], content["format_version"]) == (_FORMAT, _FORMAT_VERSION):
                times = np.array(content["times"], dtype=float)
                return closed_loop_log(times, content["values"], content["kinds"], content["steps"])
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise ModelError(f"{file} is damaged, or is not the log of a closed loop.") from error
        raise ModelError(f"{file} is not a closed loop's log of format version {_FORMAT_VERSION}.")

    def _rows(self) -> list[dict[str, Any]]:
        own: dict[str, Sequence[Any]] = {}
        for name, path in self.trajectories.items():
            for entry, column in enumerate(path.values.reshape(len(path.t), -1).T):
                own[name if path.size == 1 else f"{name}[{entry}]"] = column.tolist()
        columns = {unused_name("time", own): self.t.tolist(), **own}
        for name, values in (
            ("success", self.successes.tolist()),
            ("source", self.sources),
            ("iterations", self.iterations.tolist()),
            ("seconds", self.seconds.tolist()),
        ):
            columns[unused_name(name, own)] = values
        return [
            {name: values[row] if row < len(values) else None for name, values in columns.items()}
            for row in range(len(self.t))
        ]


def closed_loop_log(
    times: Array,
    values: Mapping[str, Sequence[Any]],
    kinds: Mapping[str, str],
    steps: Sequence[tuple[bool, str, int, float]],
) -> ClosedLoop:
    """The log of these samples. Each step is (success, source, iterations, seconds)."""
    span = float(times[0]), float(times[-1])
    edges = np.linspace(0, 1, len(times))
    trajectories = {}
    for name, rows in values.items():
        basis = Basis(edges, 1 if kinds[name] == "state" else 0)
        table = np.array(rows, dtype=float).reshape(basis.size, -1)
        trajectories[name] = basis.curve(name, kinds[name], table, span)
    successes, sources, iterations, seconds = zip(*steps, strict=True)
    return ClosedLoop(
        times, trajectories, np.array(successes), sources, np.array(iterations), np.array(seconds)
    )
