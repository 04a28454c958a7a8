"""Transcribes `ocp.at(times, expression)`: values at given times, on the mesh or between points.

The states and controls at a time come from the same curves that a solution's trajectories show.
One element evaluates the expression at all the times, so the cost is linear in their number, and
black boxes are called in batches.

On a free horizon, a given time moves from interval to interval as the horizon changes. There the
element has a point for each pair of a time and an interval, which gives zero unless the interval
holds the time. The same serves a time that parameters can move.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.declarations import Functional
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.point_data import with_shared
from ocp_ext.transcription.size_check import check_size
from ocp_ext.transcription.standard_form import Formulation
from ocp_ext.transcription.waypoints import MovableSample

# An iterate may leave a time outside a free horizon. The end intervals' curves are then continued
# by at most this share of their length, which keeps the values smooth as the time reaches an end.
_OVERHANG = 0.1


@dataclass(frozen=True, eq=False)
class Interpolation:
    """How a scheme gives the states and controls anywhere in some of its intervals.

    Attributes:
        function: (variables, constants, data, share of the interval) -> (states, controls).
        intervals: The intervals that it serves, in rising order.
        variables: For each of them, the indices of the function's variables.
        data: For each of them, the indices of its data.
        expand: Whether the function is small enough to be expanded into scalar operations.
    """

    function: ca.Function
    intervals: Indices
    variables: Indices
    data: Indices
    expand: bool = True


@dataclass(frozen=True, eq=False)
class SampleElement:
    """A function of (variables, data), whose outputs at each point add to one time's values."""

    function: ca.Function
    variables: Indices
    data: Indices
    times: Indices  # for each point, a position in the functional's times
    expand: bool


class Sampling:
    """The elements and data of one `ocp.at`.

    Args:
        builder: Hands out the indices of the data.
        form: The phase.
        functional: The expression and its times.
        breakpoints: The mesh's, as fractions of the horizon.
        interpolations: Between them, they serve every interval.
        constants: The indices of the phase's constants.
        side: `BEFORE` or `AFTER`: the interval that a time on a breakpoint belongs to.

    Attributes:
        variables: Shaped (times, entries). The NLP variables that carry the values to the
            objective and the constraints. Single shooting needs none.
        constraints: Of the same shape. The equations that define those variables.
    """

    def __init__(
        self,
        builder: Builder,
        form: Formulation,
        functional: Functional,
        breakpoints: Array,
        interpolations: Sequence[Interpolation],
        constants: Indices,
        side: int,
    ) -> None:
        self.functional = functional
        self._form = form
        self._times = np.array(functional.times)
        self._moves = form.free_horizon or isinstance(functional, MovableSample)
        self.size = int(functional.expression.numel())
        self.variables = self.constraints = np.zeros((0, self.size), dtype=np.intp)
        # For each time, that time and the signals then.
        self._given = builder.data.add((len(self._times), 1 + form.signals.numel()))
        self._parameters = builder.data.add((form.parameters.numel(),))
        self._fixed_data: list[tuple[Indices, Array]] = []
        # An interval holds the fractions from its entry here up to the next entry.
        thresholds = np.concatenate([[-np.inf], breakpoints[1:-1], [np.inf]])
        thresholds -= side * form.side_margin
        self.elements = []
        for interpolation in interpolations:
            times, members = self._pairs(interpolation, thresholds)
            if not len(times):
                continue
            intervals = interpolation.intervals[members]
            numbers = np.column_stack(
                [
                    breakpoints[intervals],
                    np.diff(breakpoints)[intervals],
                    *np.clip([thresholds[intervals], thresholds[intervals + 1]], -1e300, 1e300),
                ]
            )
            slots = builder.data.add(numbers.shape)
            self._fixed_data.append((slots, numbers))
            own = np.hstack([slots, self._given[times], interpolation.data[members]])
            element = SampleElement(
                self._function(interpolation.function),
                with_shared(interpolation.variables[members], constants),
                with_shared(own, self._parameters),
                times,
                interpolation.expand,
            )
            self.elements.append(element)

    def _pairs(self, interpolation: Interpolation, thresholds: Array) -> tuple[Indices, Indices]:
        """The times, and the positions in `interpolation.intervals` that may hold each."""
        served = interpolation.intervals
        if self._moves:
            count = len(self._times) * len(served)
            width = interpolation.variables.shape[1] + interpolation.data.shape[1]
            what = f"{len(self._times):,} times of ocp.at on a free horizon"
            check_size(what, 0, count * width * self.size)
            return np.divmod(np.arange(count), len(served))
        t0, tf = self._form.times(None)
        holders = np.searchsorted(thresholds, (self._times - t0) / (tf - t0), side="right") - 1
        times = np.flatnonzero(np.isin(holders, served))
        return times, np.searchsorted(served, holders[times])

    def _function(self, interpolate: ca.Function) -> ca.Function:
        form = self._form
        z = ca.MX.sym("z", interpolate.numel_in(0))
        v = ca.MX.sym("v", form.v.numel())
        numbers = ca.MX.sym("numbers", 4)
        t = ca.MX.sym("t")
        signals = ca.MX.sym("signals", form.signals.numel())
        data = ca.MX.sym("data", interpolate.numel_in(2))
        parameters = ca.MX.sym("parameters", form.parameters.numel())
        start, width, first, last = ca.vertsplit(numbers)
        t0, tf = form.horizon(v) if form.free_horizon else (form.t0, form.tf)
        fraction = (t - t0) / (tf - t0)
        along = (fraction - start) / width
        holds = ca.logic_and(first <= fraction, fraction < last)
        if self._moves:
            # An interval that does not hold the time is evaluated at its middle, which is safe.
            along = ca.if_else(holds, ca.fmin(ca.fmax(along, -_OVERHANG), 1 + _OVERHANG), 0.5)
        x, u = interpolate(z, v, data, along)
        expression = form.function("sampled", [stack([self.functional.expression])])
        value = expression(x, u, v, t, signals, parameters)
        if self._moves:
            value = ca.if_else(holds, value, 0)
        inputs = [stack([z, v]), stack([numbers, t, signals, data, parameters])]
        return ca.Function("sample", inputs, [ca.densify(value)])

    def add_variables(self, builder: Builder) -> None:
        """Give each value a variable, and an equation that sets it equal to the elements' sum."""
        shape = len(self._times), self.size
        self.variables = builder.variables.add(shape, self._variable_name)
        self.constraints = builder.constraints.add(shape, self._constraint_name)
        builder.add_linear(self.constraints, self.variables, 1.0)
        for element in self.elements:
            outputs = np.arange(len(element.times) * self.size).reshape(-1, self.size)
            builder.add_element(
                self.functional.symbol.name(),
                element.function,
                element.variables,
                element.data,
                [(self.constraints[element.times], outputs, -1.0)],
                expand=element.expand,
            )

    def _variable_name(self, time: int, entry: int) -> str:
        name = self.functional.symbol.name() + (f"[{entry}]" if self.size > 1 else "")
        return f"{name} at t = {self._times[time]:.6g}"

    def _constraint_name(self, time: int, entry: int) -> str:
        return f"the definition of {self._variable_name(time, entry)}"

    def fill(self, data: Array, settings: Settings) -> None:
        """Write the numbers of one solve into `data`."""
        for slots, numbers in self._fixed_data:
            data[slots] = numbers
        data[self._parameters] = settings.parameters
        times = self._times
        if isinstance(self.functional, MovableSample):
            time = ca.Function("time", [self._form.parameters], [self.functional.time])
            times = time(settings.parameters).full().ravel()
        signals = self._form.signals_at_times(settings.signals, times)
        data[self._given] = np.column_stack([times, signals])
