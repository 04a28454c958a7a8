"""Given data over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import as_numbers


@dataclass(frozen=True, eq=False)
class Signal:
    """Given data over time, joined by straight lines."""

    name: str
    symbol: ca.MX
    times: Array
    values: Array  # (times, entries)
    hold: bool = False  # each value is held until the next time

    @classmethod
    def declare(cls, name: str, times: Any, values: Any, hold: bool = False) -> Signal:
        t = as_numbers(times, f"times of the signal {name!r}").squeeze()
        table = as_numbers(values, f"values of the signal {name!r}")
        if t.ndim != 1 or len(t) < 2:
            raise ModelError(f"The signal {name!r} needs a list of two or more times.")
        if table.ndim == 2 and len(table) != len(t):
            table = table.T
        if table.ndim not in (1, 2) or len(table) != len(t):
            raise ModelError(
                f"The signal {name!r} has {len(t)} times, but values of shape {np.shape(values)}. "
                "Give one value, or one row, for each time."
            )
        for index in np.flatnonzero(np.diff(t) <= 0):
            raise ModelError(
                f"The times of the signal {name!r} must increase, but {t[index]:g} (entry {index}) "
                f"is followed by {t[index + 1]:g}. Sort them, and remove repeats."
            )
        table = table.reshape(len(t), -1)
        return cls(name, ca.MX.sym(name, table.shape[1]), t, table, hold)

    def replaced(self, data: Any) -> Signal:
        """The same signal with new data: `(times, values)`, or values at the declared times."""
        pair = isinstance(data, tuple | list) and len(data) == 2 and np.ndim(data[0]) == 1
        times, values = data if pair else (self.times, data)
        new = Signal.declare(self.name, times, values, self.hold)
        if new.symbol.numel() != self.symbol.numel():
            raise ModelError(
                f"The signal {self.name!r} was given {new.symbol.numel()} values at each time, "
                f"but is declared with {self.symbol.numel()}."
            )
        return Signal(self.name, self.symbol, new.times, new.values, self.hold)

    def check_covers(self, first: float, last: float) -> None:
        slack = 1e-9 * (self.times[-1] - self.times[0])
        if self.times[0] > first + slack or self.times[-1] < last - slack:
            raise ModelError(
                f"The signal {self.name!r} is given from t = {self.times[0]:g} to "
                f"{self.times[-1]:g}, but the horizon may reach from {first:g} to {last:g}. "
                "Extend the data, or limit the horizon."
            )

    def at(self, times: Array) -> Array:
        return np.column_stack([np.interp(times, self.times, column) for column in self.values.T])


def signals_at(signals: Sequence[Signal], times: Array) -> Array:
    """Shaped (times, entries of all the signals)."""
    return np.hstack([np.zeros((len(times), 0)), *(signal.at(times) for signal in signals)])
