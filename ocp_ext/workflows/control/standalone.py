"""The step for use outside the controller: by the user's names, and guarding its own inputs."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.signals import Signal
from ocp_ext.workflows.control.branching import all_finite
from ocp_ext.workflows.control.fast_path import FastPath
from ocp_ext.workflows.control.inputs import TIME
from ocp_ext.workflows.control.names import unused_name
from ocp_ext.workflows.control.receding import Receding
from ocp_ext.workflows.control.step_function import Code, StepParts

# CasADi fills an input that is left out with one number. This one is nobody's real input.
_LEFT_OUT = -sys.float_info.max


@dataclass(frozen=True, eq=False)
class Input:
    """One of the user's inputs.

    Attributes:
        name: The user's.
        kind: "state", "parameter" or "signal".
        shape: Rows and columns. A signal has a column for each time.
        place: In the step's vector of inputs, by columns.
    """

    name: str
    kind: str
    shape: tuple[int, int]
    place: slice


class Standalone:
    """A controller's step, with its present parameters and signals as defaults.

    Attributes:
        inputs: Each state, parameter and signal.
        defaults: The vector of inputs at the first time, with the first plan's initial states.
    """

    def __init__(
        self,
        problem: Receding,
        parts: StepParts,
        fast_path: FastPath,
        values: Array,
        signals: Mapping[str, Signal],
    ) -> None:
        self.problem = problem
        self.parts = parts
        self._fast_path = fast_path
        self._signals = signals
        self._layout = layout = parts.nlp.layout
        self.inputs = [
            Input(state.name, "state", (state.size, 1), layout.measured[state.name])
            for state in problem.declared.of_kind("state")
        ]
        for name, (parameter, place) in layout.parameters.items():
            self.inputs.append(Input(name, "parameter", parameter.symbol.shape, place))
        for name, forecast in layout.forecasts.items():
            shape = forecast.signal.symbol.numel(), len(forecast.ahead)
            self.inputs.append(Input(name, "signal", shape, forecast.place))
        self.defaults = values.copy()
        self.defaults[TIME] = problem.span[0]
        layout.sample(self.defaults, signals)
        first_plan = parts.prepare(self.defaults, 0)[1].full().ravel()
        self.defaults[layout.states] = first_plan[parts.nlp.initial_states]
        self._first_move = parts.remember(self.defaults, first_plan)[parts.move]

    def flat_function(self) -> ca.Function:
        """(the time and then all the inputs, memory) -> (the move, the status, the next memory)."""
        step = self._fast_path.function
        given = ca.MX.sym("inputs", 1 + sum(own.shape[0] * own.shape[1] for own in self.inputs))
        memory = ca.MX.sym("memory", self.parts.memory_size)
        # States that the user does not measure, such as a control's last move, are NaN.
        sources = np.full(self._layout.size, given.numel())
        places = np.r_[(slice(TIME, TIME + 1), *(own.place for own in self.inputs))]
        sources[places] = np.arange(given.numel())
        inputs = ca.vertcat(given, np.nan)[sources.tolist()]
        finite = all_finite(given)
        inputs = ca.if_else(finite, inputs, np.nan)  # so that the solver does not run
        afresh = ca.MX.zeros(step.numel_in(2))
        code, _, after, _ = step(inputs, memory, afresh, self._fast_path.limit)
        code = ca.if_else(finite, code, Code.REFUSED)
        after = ca.if_else(code == Code.REFUSED, memory, after)
        move = ca.if_else(after[0] != 0, after[self.parts.move], self._first_move)
        return ca.Function("step", [given, memory], [move, code, after])

    def forecast_function(self) -> ca.Function:
        """The plant's time -> each signal's samples, from the data that the controller holds."""
        time = ca.MX.sym("time")
        samples = [
            _looked_up(self._signals[name], time + ca.DM(forecast.ahead).T)
            for name, forecast in self._layout.forecasts.items()
        ]
        return ca.Function("forecasts", [time], samples)

    def named_function(self) -> ca.Function:
        """What `Controller.to_function` returns."""
        time = ca.MX.sym("time")
        memory = ca.MX.sym("memory", self.parts.memory_size)
        symbols = [ca.MX.sym("input", *own.shape) for own in self.inputs]
        forecasts = iter(self.forecast_function().call([time]))
        values = []
        for own, symbol in zip(self.inputs, symbols, strict=True):
            if own.kind == "state":
                default = ca.MX(np.nan)  # which is refused
            elif own.kind == "signal":
                default = ca.vec(next(forecasts))
            else:
                default = ca.MX(ca.DM(self.defaults[own.place]))
            values.append(ca.if_else(ca.vec(symbol) == _LEFT_OUT, default, ca.vec(symbol)))
        move, status, after = self.flat_function()(stack([time, *values]), memory)
        names = [own.name for own in self.inputs]
        taken = {*names, *self.parts.controls}
        return ca.Function(
            "controller",
            [time, *symbols, memory],
            [*(move[place] for place in self.parts.controls.values()), status, after],
            [unused_name("time", taken), *names, unused_name("memory", taken)],
            [*self.parts.controls, unused_name("status", taken), unused_name("next_memory", taken)],
            {"default_in": [self.problem.span[0], *[_LEFT_OUT] * len(names), 0]},
        )


def _looked_up(signal: Signal, times: ca.MX) -> ca.MX:
    """`Signal.at` for a row of symbolic times, with a column for each."""
    counting = np.arange(len(signal.times), dtype=float)
    within = ca.fmin(ca.fmax(times, signal.times[0]), signal.times[-1])
    position = ca.interpolant("position", "linear", [signal.times], counting).map(times.numel())
    values = ca.interpolant("values", "linear", [counting], signal.values.ravel())
    found = position(within)
    return values.map(times.numel())(ca.floor(found) if signal.hold else found)
