"""Given data over time."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import as_numbers

# Data may fall short of the horizon by this share of its own span, as round-off.
_SHORTFALL = 1e-9


@dataclass(frozen=True, eq=False)
class Signal:
    """Given data over time.

    Attributes:
        name: The user's name for it.
        symbol: What the model's expressions hold.
        times: Rising.
        values: Shaped (times, entries).
        hold: Whether each value is held until the next time, and the last one for ever.
            Otherwise the values are joined by straight lines.
    """

    name: str
    symbol: ca.MX
    times: Array
    values: Array
    hold: bool = False

    @classmethod
    def declare(cls, name: str, times: ArrayLike, values: ArrayLike, hold: bool = False) -> Signal:
        """A signal with a new symbol, from the user's data, which is checked."""
        t = as_numbers(times, f"times of the signal {name!r}").squeeze()
        _check_gaps(name, t, values)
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
        if (np.diff(t) <= 0).any():
            index = (np.diff(t) <= 0).argmax()
            raise ModelError(
                f"The times of the signal {name!r} must increase, but {t[index]:g} (entry {index}) "
                f"is followed by {t[index + 1]:g}. Sort them, and remove repeats. For data that "
                "jumps, give each value once, with hold=True."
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

    def has_times_of(self, other: Signal) -> bool:
        """Whether both are given at the same times."""
        return bool(np.array_equal(self.times, other.times))

    def check_covers(self, first: float, last: float) -> None:
        """Raise a `ModelError` unless it has a value at all times from `first` to `last`."""
        margin = _SHORTFALL * (self.times[-1] - self.times[0])
        ends_early = not self.hold and self.times[-1] < last - margin
        if self.times[0] > first + margin or ends_early:
            raise ModelError(
                f"The signal {self.name!r} is given from t = {self.times[0]:g} to "
                f"{self.times[-1]:g}, but the horizon may reach from {first:g} to {last:g}. "
                "Extend the data, or limit the horizon."
            )

    @property
    def jump_times(self) -> Array:
        """The times at which a held signal changes. Other signals have none."""
        changes = (self.values[1:] != self.values[:-1]).any(axis=1)
        return np.asarray(self.times[1:][changes & self.hold])

    def at(self, times: Array) -> Array:
        """Values shaped (times, entries). At a jump, it has its new value."""
        if self.hold:
            rows = np.searchsorted(self.times, times, side="right") - 1
            return np.asarray(self.values[np.maximum(rows, 0)])
        return np.column_stack([np.interp(times, self.times, column) for column in self.values.T])


def signals_at(signals: Sequence[Signal], times: Array, held_times: Array | None = None) -> Array:
    """Shaped (times, entries of all the signals). Held ones are read at `held_times`, if given."""
    held_times = times if held_times is None else held_times
    columns = [signal.at(held_times if signal.hold else times) for signal in signals]
    return np.hstack([np.zeros((len(times), 0)), *columns])


def _check_gaps(name: str, times: Array, values: ArrayLike) -> None:
    """Refuse a missing value by its time. Any other fault is left to the checks that follow."""
    missing = np.zeros(0, dtype=bool)
    with suppress(TypeError, ValueError):
        if not isinstance(values, ca.MX | ca.SX) and not np.iscomplexobj(values):
            missing = np.isnan(np.asarray(values, dtype=float))
    if times.ndim == 1 and missing.shape[:1] == times.shape and missing.any():
        entry = np.argwhere(missing)[0, 0]
        raise ModelError(
            f"The signal {name!r} is NaN at entry {entry}, so {name!r} has a gap at "
            f"t = {times[entry]:g}. Say how to fill it, as in read_signals(..., gaps='linear')."
        )
