"""An `Ocp`'s dynamics as the plant of a closed loop, integrated accurately under held moves."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.mesh import MultipleShooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.signals import signals_at
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.solution.solution import name_of
from ocp_ext.transcription.shooting.algebraic import eliminate
from ocp_ext.transcription.shooting.integrators import Stepper
from ocp_ext.transcription.standard_form import Formulation, slices
from ocp_ext.workflows.control.inputs import new_forecast
from ocp_ext.workflows.control.move import Move

# Signals are read this share of a sample later, so that rounding cannot put a time before a jump.
JUST_AFTER = 1e-9


class ModelPlant:
    """Callable as any plant is. It keeps to no bound or constraint, as a real plant would not.

    Args:
        model: Of which the dynamics and the algebraic equations count.
        t0: The first time.
        sample: The time that one call advances by.
        steps: How often `ocp.step` is applied in a sample.
    """

    def __init__(self, model: Declarations, t0: float, sample: float, steps: int) -> None:
        self._sample = sample
        self._steps = steps
        self._form = form = Formulation(_dynamics_only(model, t0), ca.MX(t0), ca.MX(t0 + sample))
        stepper = Stepper(form, MultipleShooting(1, integrator="cvodes"), 0)
        self._nodes = stepper.nodes
        self._advance = Mapped(stepper.function(stack([])), may_raise=True)
        known = symbols_in(stack(form.inputs))
        roots = {quantity.name: root for quantity, root in form.model.solved}
        self._outputs = {
            name: Mapped(form.function("output", [ca.densify(ca.vec(value))]), may_raise=True)
            for name, value in (roots | form.model.outputs).items()
            if symbols_in(value) <= known  # a rate or an integral has no value at one sample
        }
        self._parameters = {p.name: p.value for p in form.model.parameters}
        self._signals = {signal.name: signal for signal in form.model.signals}

    def change(self, values: Mapping[Any, Any]) -> None:
        """Take up the parameters and signals among the values that a step has accepted."""
        named = {name_of(key): value for key, value in values.items()}
        for parameter in self._form.model.parameters:
            if parameter.name in named:
                self._parameters[parameter.name] = parameter.checked(named[parameter.name])
        for signal in self._form.model.signals:
            if signal.name in named:
                self._signals[signal.name] = new_forecast(signal, named[signal.name])

    def __call__(self, time: float, states: Mapping[str, Any], move: Move) -> dict[str, Array]:
        x, u, variables, parameters = self._numbers(states, move)
        constants = np.append(variables, parameters)
        with BlackBoxSession().serving_callbacks():
            for start, end in pairwise(self._edges(time)):
                times = start + (end - start) * self._nodes
                held = np.tile(u, (len(times), 1))
                inputs = np.column_stack([held, times, self._signals_at(times)])
                arguments = x, inputs.ravel(), constants, np.array([end - start])
                x = self._advance(*(argument[None] for argument in arguments))[0]
        return {name: x[entries] for name, entries in slices(self._form.states).items()}

    def outputs(self, time: float, states: Mapping[str, Any], move: Move) -> dict[str, Array]:
        """The outputs and algebraic variables as the move begins."""
        x, u, variables, parameters = self._numbers(states, move)
        now = np.array([time])
        arguments = x, u, variables, now, self._signals_at(now)[0], parameters
        with BlackBoxSession().serving_callbacks():
            rows = [argument[None] for argument in arguments]
            return {name: output(*rows)[0] for name, output in self._outputs.items()}

    def _numbers(self, states: Mapping[str, Any], move: Move) -> list[Array]:
        """The states, controls, variables and parameters, each stacked."""
        form = self._form
        groups = [
            [states[state.name] for state in form.states],
            [move[control.name] for control in form.controls],
            [move.plan[constant.name].values.ravel() for constant in form.constants],
            list(self._parameters.values()),
        ]
        return [np.hstack([[], *group]) for group in groups]

    def _signals_at(self, times: Array) -> Array:
        return signals_at(list(self._signals.values()), times, times + JUST_AFTER * self._sample)

    def _edges(self, time: float) -> Array:
        """The model's own steps, or else the times between which every signal is straight."""
        end = time + self._sample
        if self._form.stepped:
            return np.linspace(time, end, self._steps + 1)
        margin = JUST_AFTER * self._sample
        corners = np.concatenate([[], *(signal.times for signal in self._signals.values())])
        return np.union1d(
            [time, end], corners[(corners > time + margin) & (corners < end - margin)]
        )


def _dynamics_only(declared: Declarations, t0: float) -> Declarations:
    """A copy without the objective and the constraints, and with algebraic variables solved for."""
    model = declared.snapshot()
    eliminate(model, t0)
    model.objective = None
    model.constraints = []
    model.memberships = {}
    dynamics = stack([*model.rates.values(), *model.updates.values()])
    used = symbols_in(dynamics)
    model.quantities = [
        q for q in model.quantities if q.kind != "variable" or hash(q.symbol) in used
    ]
    named: list[Any] = [*model.quantities, *model.parameters, *model.signals]
    known = symbols_in(stack([model.t, model.dt, *(item.symbol for item in named)]))
    unknown = [symbol.name() for symbol in ca.symvar(dynamics) if hash(symbol) not in known]
    if unknown:
        raise ModelError(
            f"The dynamics hold {unknown[0]!r}, which a plant under held moves has no value for. "
            "Give plant=, as another Ocp or as a function."
        )
    return model
