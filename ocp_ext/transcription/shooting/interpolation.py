"""The states and controls anywhere in a shooting interval, as a function for the NLP.

It is the curve that `Flow` draws through a solution: in each step, the polynomial through the
states at the step's ends and after shorter steps from its start.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.basis import Basis, within
from ocp_ext.transcription.jumps import AT
from ocp_ext.transcription.quadrature import symbolic_lagrange
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.shooting.integrators import Stepper
from ocp_ext.transcription.standard_form import Formulation


class IntervalCurve:
    """Interpolates within any interval of a shooting mesh.

    Attributes:
        inputs: The data of each interval. In each step it samples the nodes of the whole step,
            then those of each shorter step, and last the nodes of the curve.
        function: (states and control coefficients, constants, data, share of the interval) ->
            (states, controls).
    """

    def __init__(
        self,
        builder: Builder,
        form: Formulation,
        basis: Basis,
        stepper: Stepper,
        breakpoints: Array,
    ) -> None:
        self._form = form
        self._stepper = stepper
        self._shares = np.append(1.0, stepper.curve_nodes[1:-1])
        in_step = np.append(self._shares[:, None] * stepper.nodes, stepper.curve_nodes)
        sides = np.tile(stepper.sides, len(self._shares))
        sides = np.append(sides, np.full(len(stepper.curve_nodes), AT))
        along = (np.arange(stepper.steps)[:, None] + in_step).ravel() / stepper.steps
        self.inputs = ShootingInputs(
            builder,
            form,
            basis,
            within(breakpoints, along),
            np.tile(sides, stepper.steps),
            np.diff(breakpoints),
        )
        self.function = self._function()

    def _function(self) -> ca.Function:
        stepper = self._stepper
        steps = stepper.steps
        step = stepper.function(stack([]))
        x, coefficients, v, own, shared = self.inputs.symbols()
        samples, duration = self.inputs.arguments(x, coefficients, v, own, shared)
        constants = stack([v, samples[0][5]])
        dt = duration / steps
        # A column for each step, with (u, t, signals) at all its samples.
        given = stack(stack([u, t, signals]) for _, u, _, t, signals, _ in samples)
        by_step = ca.reshape(given, -1, steps)
        width = step.numel_in(1)

        # Take all the whole steps, and choose the one that holds the time.
        states = [x]
        for index in range(steps):
            states.append(step(states[-1], by_step[:width, index], constants, dt))
        along = ca.MX.sym("along")
        number = ca.fmin(ca.fmax(ca.floor(along * steps), 0), steps - 1)
        chosen = ca.eq(ca.DM(np.arange(steps)), number)
        first = ca.horzcat(*states[:-1]) @ chosen
        last = ca.horzcat(*states[1:]) @ chosen
        inputs = by_step @ chosen

        # Take the shorter steps from its start. A step of the user's is drawn straight.
        stepped = self._form.stepped
        columns = [first]
        for index, share in enumerate(self._shares[1:], start=1):
            state = step(first, inputs[index * width : (index + 1) * width], constants, share * dt)
            if stepped:
                state[stepped] = (first + share * (last - first))[stepped]
            columns.append(state)
        at_nodes = ca.reshape(inputs[len(self._shares) * width :], -1, len(stepper.curve_nodes))
        weights = symbolic_lagrange(stepper.curve_nodes, along * steps - number)
        outputs = [
            ca.horzcat(*columns, last) @ weights,
            at_nodes[: self._form.u.numel(), :] @ weights,
        ]
        symbols = [stack([x, coefficients]), v, stack([own, shared]), along]
        return ca.Function("interpolate", symbols, outputs)
