"""Time, signals and parameters at a mesh's nodes, as data for elements."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.formulation import Formulation, stack
from ocp_ext.transcription.settings import Settings


class Clock:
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
        self.width = 1 + len(self._parameters) + self._signals.shape[1]

    def data(self, nodes: Indices) -> Indices:
        """The data indices of an element with a point at each of these nodes."""
        signals = self._signals[np.zeros_like(nodes) if self._form.free_horizon else nodes]
        parameters = np.broadcast_to(self._parameters, (len(nodes), len(self._parameters)))
        return np.hstack([self._positions[nodes], parameters, signals])

    def arguments(self, data: ca.MX, v: ca.MX) -> tuple[list[ca.MX], ca.MX]:
        """(v, t, signals, parameters) from a point's data, and the horizon's length."""
        form = self._form
        fraction, parameters, signals = ca.vertsplit(
            data, [0, 1, 1 + len(self._parameters), self.width]
        )
        t0, tf = form.horizon(v) if form.free_horizon else (form.t0, form.tf)
        t = t0 + fraction * (tf - t0)
        if form.free_horizon and form.model.signals:
            edges = np.cumsum([0, *(signal.values.size for signal in form.model.signals)])
            tables = zip(form.model.signals, ca.vertsplit(signals, edges.tolist()), strict=True)
            signals = stack(
                ca.interpolant("signal", "linear", [s.times], s.symbol.numel())(t, table)
                for s, table in tables
            )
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

    def label(self, node: int) -> str:
        """When a node is, in words."""
        fraction = self._fractions[node]
        if self._form.free_horizon:
            return f"at {100 * fraction:.4g} % of the horizon"
        t0, tf = self._form.times(None)
        return f"at t = {t0 + fraction * (tf - t0):.6g}"
