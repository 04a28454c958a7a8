"""Time, signals and parameters at a mesh's points, as data for elements."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.signals import Signal
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.standard_form import Formulation

# On a free horizon, every point gets its own copy of a table that is data. So a table with more
# numbers than this is compiled into the functions.
_LONGEST_TABLE_AS_DATA = 256


def is_compiled_in(form: Formulation, signal: Signal) -> bool:
    """Whether the signal's values are part of the functions, so that new ones need a rebuild."""
    return form.free_horizon and signal.values.size > _LONGEST_TABLE_AS_DATA


def with_shared(own: Indices, shared: Indices) -> Indices:
    """Each point's own indices, and then those that all points have."""
    return np.hstack([own, np.broadcast_to(shared, (len(own), len(shared)))])


class PointData:
    """What the model is given at some fractions of the horizon.

    On a fixed horizon, a point's data is its time and the signals' values then. On a free one it
    is its fraction, and the signals are looked up in their tables as the horizon changes.

    Attributes:
        own: The indices of the data that differs from point to point, with a row for each.
        shared: The indices of the data that does not.
        width: The number of data at one point, own and shared.
    """

    def __init__(self, builder: Builder, form: Formulation, fractions: Array) -> None:
        self._form = form
        self._fractions = fractions
        self._parameters = builder.data.add((form.parameters.numel(),))
        self._positions = builder.data.add((len(fractions), 1))
        if form.free_horizon:
            self._table_sizes = [
                0 if is_compiled_in(form, signal) else signal.values.size
                for signal in form.model.signals
            ]
            self._signals = builder.data.add((sum(self._table_sizes),))
            self.own = self._positions
            self.shared = np.append(self._signals, self._parameters)
        else:
            self._signals = builder.data.add((len(fractions), form.signals.numel()))
            self.own = np.hstack([self._positions, self._signals])
            self.shared = self._parameters
        self.width = self.own.shape[1] + len(self.shared)
        self._lookups: dict[str, tuple[ca.Function, ...]] = {}

    def data(self, points: Indices) -> Indices:
        """The data indices of an element that is evaluated at these points."""
        return with_shared(self.own[points], self.shared)

    def arguments(self, data: ca.MX, v: ca.MX) -> tuple[list[ca.MX], ca.MX]:
        """(v, t, signals, parameters) from a point's data, and the horizon's length."""
        form = self._form
        edges = [0, 1, self.width - len(self._parameters), self.width]
        position, signals, parameters = ca.vertsplit(data, edges)
        if not form.free_horizon:
            return [v, position, signals, parameters], form.tf - form.t0
        t0, tf = form.horizon(v)
        t = t0 + position * (tf - t0)
        if form.model.signals:
            held_at = t0 + ca.fmin(position + form.side_margin, form.last_held) * (tf - t0)
            tables = ca.vertsplit(signals, np.cumsum([0, *self._table_sizes]).tolist())
            signals = stack(
                self._looked_up(signal, held_at if signal.hold else t, table)
                for signal, table in zip(form.model.signals, tables, strict=True)
            )
        return [v, t, signals, parameters], tf - t0

    def _looked_up(self, signal: Signal, t: ca.MX, table: ca.MX) -> ca.MX:
        """The signal at a symbolic time. `table` is empty if the values are compiled in."""
        if signal.name not in self._lookups:
            self._lookups[signal.name] = _lookups(signal, is_compiled_in(self._form, signal))
        row_at, value_at = self._lookups[signal.name]
        last_row = len(signal.times) - 1
        place = ca.fmin(ca.fmax(ca.floor(row_at(t)), 0), last_row) if signal.hold else t
        return value_at(place, table) if table.numel() else value_at(place)

    def fill(self, data: Array, settings: Settings) -> None:
        """Write the numbers of one solve into `data`."""
        form = self._form
        data[self._parameters] = settings.parameters
        if form.free_horizon:
            data[self._positions[:, 0]] = self._fractions
            self._fill_tables(data, settings)
            return
        span = form.times(None)
        for signal in settings.signals:
            signal.check_covers(*span)
        data[self._positions[:, 0]] = times_at(self._fractions, span)
        data[self._signals] = form.signals_at(settings.signals, self._fractions, span)

    def _fill_tables(self, data: Array, settings: Settings) -> None:
        form = self._form
        if not settings.signals:
            return
        earliest = form.times(settings.joined(form.constants, "lower"))[0]
        latest = form.times(settings.joined(form.constants, "upper"))[1]
        tables = [np.zeros(0)]
        for signal, declared in zip(settings.signals, form.model.signals, strict=True):
            signal.check_covers(earliest, latest)
            if not signal.has_times_of(declared):
                raise ModelError(
                    f"The signal {signal.name!r} was given new times, but on a free horizon only "
                    "its values can change. Resample it at the declared times."
                )
            if not is_compiled_in(form, declared):
                tables.append(signal.values.ravel())
            elif not np.array_equal(signal.values, declared.values):
                raise ModelError(
                    f"The signal {signal.name!r} is too long to be changed here, as the horizon "
                    "is free. Declare it with the new values."
                )
        data[self._signals] = np.concatenate(tables)


def _lookups(signal: Signal, compiled_in: bool) -> tuple[ca.Function, ca.Function]:
    """Functions for the table's row at a time, and for its value at a time or, if held, a row."""
    rows = np.arange(len(signal.times), dtype=float)
    row_at = ca.interpolant("row", "linear", [signal.times], rows) if signal.hold else ca.Function()
    grid = [rows if signal.hold else signal.times]
    values = signal.values.ravel() if compiled_in else signal.symbol.numel()
    return row_at, ca.interpolant("signal", "linear", grid, values)
