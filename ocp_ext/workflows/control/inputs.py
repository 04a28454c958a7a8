"""What a step is given: one vector of the time, the measurements, parameters and forecasts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.quantities import Parameter, as_numbers, as_setting
from ocp_ext.modeling.signals import Signal
from ocp_ext.solution.solution import name_of
from ocp_ext.transcription.nlp import OcpInstance, OcpNlp
from ocp_ext.transcription.standard_form import slices
from ocp_ext.workflows.control.receding import CLOCK, INTERVAL_END, SAME_TIME, Receding

TIME = 0  # the place of the plant's time in the vector
# A held signal is read just after an interval's middle, so that rounding cannot decide the side of
# a jump there. This is a share of the interval.
_JUST_AFTER = 1e-6


@dataclass(frozen=True, eq=False)
class Forecast:
    """Where the program samples one signal.

    Attributes:
        signal: As it was declared.
        ahead: The times of the samples, counted from now.
        place: Of the samples in the vector, one time after another.
    """

    signal: Signal
    ahead: Array
    place: slice


class InputLayout:
    """The places in the vector, and how the program's data is taken from it.

    Attributes:
        states: The place of all the initial states. NaN stands for one that is not measured.
        measured: By the name that a step takes, the place of a state or of a control's last move.
        parameters: By name, each parameter with its place.
        parameter_place: The place of them all.
        forecasts: By name.
        size: The length of the vector.
    """

    def __init__(self, problem: Receding, nlp: OcpNlp) -> None:
        self._problem = problem
        self._horizon = nlp.horizons[0]
        self._form = form = self._horizon.form
        self.states = slice(1, 1 + form.x.numel())
        places = {name: _moved(at, 1) for name, at in slices(form.states).items()}
        self.measured = {name: places[state] for name, state in form.model.initial_names().items()}
        self.size = self.states.stop
        self.parameters = {p.name: (p, self._append(p.value.size)) for p in form.model.parameters}
        self.parameter_place = slice(self.states.stop, self.size)
        self.forecasts: dict[str, Forecast] = {}
        self._trace_data(nlp)

    def _append(self, size: int) -> slice:
        self.size += size
        return slice(self.size - size, self.size)

    def _trace_data(self, nlp: OcpNlp) -> None:
        """Find which entry of the vector each entry of the data is.

        A transcription only copies parameters and samples signals. So it is given numbers that
        tell their own origin, and that works alike for every scheme.
        """
        instance = nlp.instance({})
        assert isinstance(instance, OcpInstance)
        settings = instance.settings[0]
        zeros = np.zeros_like(settings.parameters)
        blank = {
            signal.name: replace(signal, values=np.zeros_like(signal.values))
            for signal in settings.signals
            if signal.name != INTERVAL_END
        }

        def data(parameters: Array, *changed: Signal) -> Array:
            signals = {s.name: s for s in (*settings.signals, *blank.values(), *changed)}
            given = replace(settings, parameters=parameters, signals=list(signals.values()))
            self._horizon.fill_data(instance, given)
            return instance.data.copy()

        # Each parameter is given its own place as its value.
        self._constant = data(zeros)
        places = np.arange(self.size, dtype=float)[self.parameter_place]
        self._sources = np.rint(data(places) - self._constant).astype(np.intp)
        self._is_copied = self._sources > 0
        # Each signal is given the number of each of its entries, and then the time from now.
        for signal in blank.values():
            numbered = replace(signal, values=signal.values + 1 + np.arange(signal.values.shape[1]))
            entries = np.rint(data(zeros, numbered) - self._constant).astype(np.intp) - 1
            slots = np.flatnonzero(entries >= 0)
            timer = self._as_timer(signal)
            self._add_signal(timer, slots, entries[slots], data(zeros, timer)[slots])

    def _as_timer(self, signal: Signal) -> Signal:
        """The signal, with the time from now at which it is to be read as its value."""
        t0, tf = self._problem.span
        edges = (tf - t0) * self._horizon.mesh.breakpoints
        ahead = edges
        if signal.hold:
            middles = edges[:-1] + (0.5 + _JUST_AFTER) * np.diff(edges)
            ahead = np.append(middles, middles[-1])
        values = np.tile(ahead[:, None], (1, signal.values.shape[1]))
        return replace(signal, times=t0 + edges, values=values)

    def _add_signal(self, timer: Signal, slots: Indices, entries: Indices, ahead: Array) -> None:
        """Give a signal its place. The data's `slots` hold these entries at these times."""
        self._is_copied[slots] = True
        if timer.name == CLOCK:
            self._sources[slots] = TIME
            self._constant[slots] = self._clear_of_jumps(ahead)
            return
        # A held signal has one sample for each interval, and any other one for each distinct time.
        rounding = SAME_TIME * (timer.times[-1] - timer.times[0])
        ordered = np.sort(timer.values[:, 0] if timer.hold else ahead)
        distinct = ordered[np.diff(ordered, prepend=-np.inf) > rounding]
        samples = np.searchsorted(distinct, ahead + rounding, side="right") - 1
        width = timer.values.shape[1]
        place = self._append(len(distinct) * width)
        self._sources[slots] = place.start + samples * width + entries
        declared = next(s for s in self._problem.declared.signals if s.name == timer.name)
        self.forecasts[timer.name] = Forecast(declared, distinct, place)

    def _clear_of_jumps(self, ahead: Array) -> Array:
        """Times just beside a breakpoint, moved far enough to stay there at a late plant time."""
        if not self._form.has_sides:
            return ahead
        length = self._problem.span[1] - self._problem.span[0]
        edges = length * self._horizon.mesh.breakpoints
        gaps = ahead - edges[np.abs(ahead[:, None] - edges).argmin(axis=1)]
        beside = np.abs(gaps) / length
        is_beside = (beside > self._form.side_margin / 2) & (beside < SAME_TIME)
        return np.asarray(ahead + is_beside * np.sign(gaps) * SAME_TIME * length)

    @property
    def known_data(self) -> Array:
        """The data that is the same at every step, with NaN for the rest."""
        return np.where(self._is_copied, np.nan, self._constant)

    def data(self, inputs: ca.MX) -> ca.MX:
        """The program's data, for a symbolic vector."""
        sources = np.where(self._is_copied, self._sources, self.size)
        return ca.DM(self._constant) + ca.vertcat(inputs, 0)[sources.tolist()]

    def declared_values(self) -> Array:
        """The vector at the first time, with nothing measured."""
        vector = np.full(self.size, np.nan)
        vector[TIME] = self._problem.span[0]
        for parameter, place in self.parameters.values():
            vector[place] = parameter.value
        self.sample(vector, {name: own.signal for name, own in self.forecasts.items()})
        return vector

    def sample(self, vector: Array, signals: Mapping[str, Signal]) -> None:
        """Write the forecasts for the vector's time. Beyond its data, a signal stays as it ends."""
        for name, forecast in self.forecasts.items():
            vector[forecast.place] = signals[name].at(vector[TIME] + forecast.ahead).ravel()

    def write(self, vector: Array, signals: dict[str, Signal], values: Mapping[Any, Any]) -> None:
        """Put the user's values into the vector, and new forecasts into `signals`.

        Raises:
            ModelError: If a name or a value is wrong. Some values may have been written by then.
        """
        for key, value in values.items():
            name = key if type(key) is str else name_of(key)
            if (place := self.measured.get(name)) is not None:
                vector[place] = _measurement(name, value, place.stop - place.start)
            elif name in self.parameters:
                parameter, place = self.parameters[name]
                vector[place] = _parameter(parameter, value)
            elif name in self.forecasts:
                signals[name] = new_forecast(self.forecasts[name].signal, value)
            else:
                known = [*self.measured, *self.parameters, *self.forecasts]
                raise ModelError(unknown_name("state, parameter or signal", name, known))

    def as_parameters(self, vector: Array) -> dict[str, Any]:
        """The vector's parameters and forecasts, as a solve on the declared horizon takes them."""
        t0, tf = self._problem.span
        found: dict[str, Any] = {CLOCK: ([t0, tf], [vector[TIME], vector[TIME] + tf - t0])}
        for name, (parameter, place) in self.parameters.items():
            found[name] = vector[place].reshape(parameter.symbol.shape, order="F")
        edges = t0 + (tf - t0) * self._horizon.mesh.breakpoints
        for name, forecast in self.forecasts.items():
            rows = vector[forecast.place].reshape(len(forecast.ahead), -1)
            if forecast.signal.hold:
                found[name] = edges, np.vstack([rows, rows[-1]])
            else:
                times = np.union1d(t0 + forecast.ahead, [t0, tf])
                found[name] = times, rows[np.searchsorted(t0 + forecast.ahead[:-1], times)]
        return found


def checked_names(given: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The same, if it is a mapping."""
    if type(given) is not dict and not isinstance(given, Mapping):
        raise ModelError(
            f"{given!r:.60} was given where a dictionary of names and values is expected, such as "
            "{'x': measured}."
        )
    return given


def new_forecast(declared: Signal, given: Any) -> Signal:
    """The signal with new data: as `parameters=` takes it, or one value for all times."""
    width = declared.values.shape[1]
    is_pair = isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1
    if is_pair or np.size(given) not in (1, width):
        return declared.replaced(given)
    value = as_numbers(given, f"value of the signal {declared.name!r}").ravel()
    return replace(declared, times=declared.times[:2], values=np.broadcast_to(value, (2, width)))


def _measurement(name: str, given: Any, size: int) -> Any:
    """Checked numbers, with NaN where the user gave None."""
    if _is_plain(given, size):
        return given
    what = f"measurement of {name!r}"
    values = as_setting(as_numbers(given, what) if isinstance(given, ca.MX) else given, size, what)
    if isinstance(values, ca.MX) or np.isinf(values).any():
        raise ModelError(f"The {what} is {given!r:.80}. Expected finite numbers.")
    return values


def _parameter(parameter: Parameter, given: Any) -> Any:
    plain = parameter.symbol.is_column() and _is_plain(given, parameter.value.size)
    return given if plain else parameter.checked(given)


def _is_plain(given: Any, size: int) -> bool:
    """Whether it is a finite number, or a flat array of them. The full checks take far longer."""
    if isinstance(given, float):
        return math.isfinite(given)
    is_flat = type(given) is np.ndarray and given.shape == (size,) and given.dtype == float
    return is_flat and math.isfinite(sum(given.tolist()))


def _moved(place: slice, by: int) -> slice:
    return slice(place.start + by, place.stop + by)
