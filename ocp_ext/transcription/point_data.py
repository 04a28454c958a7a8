"""Time, signals and parameters at a mesh's nodes, as data for elements."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.standard_form import Formulation


def with_shared(own: Indices, shared: Indices) -> Indices:
    """Each point's own indices, and then those that all points have."""
    return np.hstack([own, np.broadcast_to(shared, (len(own), len(shared)))])


class PointData:
    """On a fixed horizon signals are sampled beforehand; on a free one, looked up by time."""

    def __init__(self, builder: Builder, form: Formulation, fractions: Array) -> None:
        self._form, self._fractions = form, fractions
        count = len(fractions)
        self._parameters = builder.data.add((form.parameters.numel(),))
        self._positions = builder.data.add((count, 1))
        tables = sum(signal.values.size for signal in form.model.signals)
        self._signals = builder.data.add(
            (1, tables) if form.free_horizon else (count, form.signals.numel())
        )
        # The data that differs from node to node, and the data that does not.
        self.own, self.shared = self._positions, self._parameters
        if form.free_horizon:
            self.shared = np.append(self._signals, self.shared)
        else:
            self.own = np.hstack([self.own, self._signals])
        self.width = self.own.shape[1] + len(self.shared)

    def data(self, nodes: Indices) -> Indices:
        """The data indices of an element with a point at each of these nodes."""
        return with_shared(self.own[nodes], self.shared)

    @cached_property
    def _lookups(self) -> list[ca.Function]:
        signals = self._form.model.signals
        return [ca.interpolant("signal", "linear", [s.times], s.symbol.numel()) for s in signals]

    def arguments(self, data: ca.MX, v: ca.MX) -> tuple[list[ca.MX], ca.MX]:
        """(v, t, signals, parameters) from a point's data, and the horizon's length."""
        form = self._form
        fraction, signals, parameters = ca.vertsplit(
            data, [0, 1, self.width - len(self._parameters), self.width]
        )
        t0, tf = form.horizon(v) if form.free_horizon else (form.t0, form.tf)
        t = t0 + fraction * (tf - t0)
        if form.free_horizon and form.model.signals:
            edges = np.cumsum([0, *(signal.values.size for signal in form.model.signals)])
            tables = zip(self._lookups, ca.vertsplit(signals, edges.tolist()), strict=True)
            signals = stack(lookup(t, table) for lookup, table in tables)
        return [v, t, signals, parameters], tf - t0

    def fill(self, data: Array, settings: Settings) -> None:
        form = self._form
        data[self._parameters] = settings.parameters
        data[self._positions[:, 0]] = self._fractions
        if not settings.signals:
            return
        first = form.times(settings.joined(form.constants, "lower"))[0]
        last = form.times(settings.joined(form.constants, "upper"))[1]
        for signal, declared in zip(settings.signals, form.model.signals, strict=True):
            signal.check_covers(first, last)
            if form.free_horizon and not np.array_equal(signal.times, declared.times):
                raise ModelError(
                    f"The signal {signal.name!r} was given new times, but on a free horizon only "
                    "its values can change. Resample it at the declared times."
                )
        if form.free_horizon:
            data[self._signals] = np.concatenate([s.values.ravel() for s in settings.signals])
        else:
            times = first + self._fractions * (last - first)
            data[self._signals] = np.hstack([signal.at(times) for signal in settings.signals])
