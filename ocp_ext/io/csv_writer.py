"""Trajectories as a table for a spreadsheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import as_numbers
from ocp_ext.report.tables import csv_text
from ocp_ext.trajectory import Trajectory

# As shares of the horizon: how far a time may lie outside it, and how close two times are one.
_END_SLACK = 1e-9
_SAME_TIME = 1e-12


def trajectory_table(paths: Mapping[str, Trajectory], times: ArrayLike | None) -> str:
    """Return CSV with a row for each time. A cell is empty outside its quantity's own phase."""
    columns = trajectory_columns(paths, times)
    table = np.column_stack(list(columns.values()))
    rows = ([None if cell != cell else cell for cell in row.tolist()] for row in table)
    return csv_text(map(_as_text, columns), rows)


def trajectory_columns(
    paths: Mapping[str, Trajectory], times: ArrayLike | None
) -> dict[str, Array]:
    """Return the times, and then each entry of each quantity, with NaN outside its own phase."""
    first = min(path.breakpoints[0] for path in paths.values())
    last = max(path.breakpoints[-1] for path in paths.values())
    slack = _END_SLACK * (last - first)
    if times is None:
        grid = np.unique(np.concatenate([path.t for path in paths.values()]))
        grid = grid[np.append(True, np.diff(grid) > _SAME_TIME * (last - first))]
    else:
        grid = as_numbers(times, "list of times").ravel()
        outside = grid[~((grid >= first - slack) & (grid <= last + slack))]
        if outside.size:
            raise ModelError(
                f"times holds {outside[0]:g}, but the horizon is {first:g} to {last:g}."
            )
    columns = {next(name for name in ("time", "t", "time (horizon)") if name not in paths): grid}
    for name, path in paths.items():
        headings = [name] if path.size == 1 else [f"{name}[{entry}]" for entry in range(path.size)]
        known = (grid >= path.breakpoints[0] - slack) & (grid <= path.breakpoints[-1] + slack)
        values = np.where(known[:, None], _sampled(path, grid), np.nan)
        for heading, column in zip(headings, values.T, strict=True):
            # A scalar may be named "x[0]" beside a vector "x".
            columns[f"{heading} (2)" if heading in columns else heading] = column
    return columns


def variable_table(names: Sequence[str], values: Array, multipliers: Array) -> str:
    """Return CSV with a row for each variable of a problem without time."""
    rows = zip(map(_as_text, names), values.tolist(), multipliers.tolist(), strict=True)
    return csv_text(["variable", "value", "multiplier"], rows)


def _sampled(path: Trajectory, grid: Array) -> Array:
    """Sample a trajectory. At its own points, take its own numbers, which have no rounding."""
    values = path.sample(grid)
    nearest = np.minimum(np.searchsorted(path.t, grid), len(path.t) - 1)
    own = path.t[nearest] == grid
    values[own] = path.values.reshape(len(path.t), -1)[nearest[own]]
    return values


def _as_text(name: str) -> str:
    """Return a name as a cell. An apostrophe keeps it from being a formula, a number or a date."""
    return name if name[:1].isalpha() or name[:1] == "_" else f"'{name}"
