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


def trajectory_table(paths: Mapping[str, Trajectory], times: ArrayLike | None) -> str:
    """A row for each time. A cell is empty outside its quantity's own phase."""
    first = min(path.breakpoints[0] for path in paths.values())
    last = max(path.breakpoints[-1] for path in paths.values())
    slack = 1e-9 * (last - first)
    if times is None:
        grid = np.unique(np.concatenate([path.t for path in paths.values()]))
        grid = grid[np.append(True, np.diff(grid) > 1e-3 * slack)]
    else:
        grid = as_numbers(times, "list of times").ravel()
        for time in grid[~((grid >= first - slack) & (grid <= last + slack))]:
            raise ModelError(f"times holds {time:g}, but the horizon is {first:g} to {last:g}.")
    header = [next(name for name in ("time", "t", "time (horizon)") if name not in paths)]
    columns = [grid[:, None]]
    for name, path in paths.items():
        header += [name] if path.size == 1 else [f"{name}[{entry}]" for entry in range(path.size)]
        known = (grid >= path.breakpoints[0] - slack) & (grid <= path.breakpoints[-1] + slack)
        columns.append(np.where(known[:, None], _sampled(path, grid), np.nan))
    rows = ([None if cell != cell else cell for cell in row.tolist()] for row in np.hstack(columns))
    return csv_text(map(_as_text, header), rows)


def variable_table(names: Sequence[str], values: Array, multipliers: Array) -> str:
    rows = zip(map(_as_text, names), values.tolist(), multipliers.tolist(), strict=True)
    return csv_text(["variable", "value", "multiplier"], rows)


def _sampled(path: Trajectory, grid: Array) -> Array:
    """At a trajectory's own points, its own numbers, free of the polynomials' rounding."""
    values = path.sample(grid)
    nearest = np.minimum(np.searchsorted(path.t, grid), len(path.t) - 1)
    own = path.t[nearest] == grid
    values[own] = path.values.reshape(len(path.t), -1)[nearest[own]]
    return values


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a formula, a number or a date."""
    return name if name[:1].isalpha() or name[:1] == "_" else f"'{name}"
