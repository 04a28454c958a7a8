"""A shooting solution between its breakpoints, step by step."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import through_pieces, times_at, within
from ocp_ext.transcription.phase import Result, Samples, compiled, evaluate_rows
from ocp_ext.transcription.standard_form import slices

if TYPE_CHECKING:
    from ocp_ext.transcription.shooting.base import ShootingTranscription

_CUBIC, _STRAIGHT = np.array([0, 0.25, 0.75, 1]), np.array([0.0, 1.0])


class Flow:
    """Within a step the states are found by shorter steps, which suits stiff models too."""

    def __init__(self, horizon: ShootingTranscription, result: Result) -> None:
        self._horizon, self._result, self._form = horizon, result, horizon.form
        edges, self._steps = horizon.mesh.breakpoints, horizon.stepper.steps
        self._widths = np.repeat(np.diff(edges) / self._steps, self._steps)
        starts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(self._steps) / self._steps
        self._edges = np.append(starts, 1.0)
        self._nodes = horizon.node_states(result.point.x, result.instance)
        self._along = _STRAIGHT if len(horizon.stepper.nodes) == 1 else _CUBIC

    def _fractions(self, along: Array) -> Array:
        return within(self._edges, along)

    def _controls(self, fractions: Array) -> Array:
        horizon = self._horizon
        coefficients = self._result.point.x[horizon.controls]
        return np.asarray(horizon.control_sites.matrix(fractions) @ coefficients)

    def _step_arguments(self, share: float) -> list[Array]:
        """All but the states, for this share of every step."""
        result, fractions = self._result, self._fractions(share * self._horizon.stepper.nodes)
        times = times_at(fractions.ravel(), result.span)
        inputs = [self._controls(fractions), times[:, None], result.settings.signals_at(times)]
        constants = np.append(result.constants, result.settings.parameters)
        dt = share * self._widths[:, None] * (result.span[1] - result.span[0])
        return [np.hstack(inputs).reshape(len(dt), -1), np.tile(constants, (len(dt), 1)), dt]

    def _advance(self, arguments: list[Array]) -> Array:
        return evaluate_rows(self._horizon.step, arguments)[:, : self._nodes.shape[1]]

    @cached_property
    def _states(self) -> Array:
        """At the edges of the steps."""
        states, whole = np.zeros((len(self._edges), self._nodes.shape[1])), self._step_arguments(1)
        states[:: self._steps] = self._nodes
        for step in range(self._steps - 1):
            chosen = [argument[step :: self._steps] for argument in (states[:-1], *whole)]
            states[step + 1 :: self._steps] = self._advance(chosen)
        return states

    @cached_property
    def _samples(self) -> Samples:
        first, last, stepped = self._states[:-1], self._states[1:], self._form.stepped
        columns = [first]
        for share in self._along[1:-1]:
            columns.append(self._advance([first, *self._step_arguments(share)]))
            columns[-1][:, stepped] = (first + share * (last - first))[:, stepped]
        fractions = self._fractions(self._along)
        states = np.stack([*columns, last], axis=1).reshape(fractions.size, first.shape[1])
        return Samples(fractions.ravel(), states, self._controls(fractions))

    def _curve(self, name: str, kind: str, along: Array, values: Array) -> Trajectory:
        """`values` has a row for each of `along` in each step. It shows the mesh's own nodes."""
        pieces = values.reshape(len(self._widths), len(along), values.shape[1])
        stride = 1 if self._form.stepped else self._steps
        edges = times_at(self._edges, self._result.span)
        shown = np.vstack([pieces[:, 0], pieces[-1, -1]])[::stride]
        coefficients = through_pieces(along, pieces)
        return Trajectory(name, kind, edges[::stride], shown, edges, coefficients, None, None, True)

    def states(self) -> dict[str, Trajectory]:
        return {
            name: self._curve(name, "state", self._along, self._samples.states[:, entries])
            for name, entries in slices(self._form.states).items()
        }

    def curve(self, name: str, kind: str, expression: ca.MX) -> Trajectory:
        values = self._horizon.evaluate(self._result, expression, self._samples)
        return self._curve(name, kind, self._along, values)

    def end(self, end: int) -> Samples:
        fractions = np.array([[float(end)]])
        return Samples(fractions[0], self._nodes[[-end]], self._controls(fractions))

    def integral(self, expression: ca.MX) -> Array:
        step = self._horizon.stepper.function(expression)
        after = evaluate_rows(step, [self._states[:-1], *self._step_arguments(1)])
        return np.asarray(after[:, self._nodes.shape[1] :].sum(axis=0))

    def adjoints(self, arriving: Array) -> tuple[dict[str, Trajectory], Trajectory]:
        """Carry the costates back through each interval, by the steps' own derivatives."""
        horizon, form, result, steps = self._horizon, self._form, self._result, self._steps
        weights = horizon.integrand_weights(result.point)
        (x, *given), later = horizon.step.mx_in(), ca.MX.sym("later", arriving.shape[1])
        gain = ca.dot(ca.vertcat(later, ca.DM(weights)), horizon.step(x, *given))
        function = ca.Function("gain", [x, stack([later, *given])], [ca.densify(gain)])
        back, boxes = compiled(function), BoxSession()
        boxes.central = True
        sizes = np.nan_to_num(np.abs(self._nodes)).max(axis=0)
        limits = (result.settings.joined(form.states, key) for key in ("lower", "upper"))
        columns = Stencil(np.arange(len(sizes)), np.where(sizes > 0, sizes, 1.0), *limits)
        arguments = [self._states[:-1], *self._step_arguments(1)]
        costates = np.zeros((len(self._widths), 2, arriving.shape[1]))
        for step in reversed(range(steps)):
            costates[step::steps, 1] = arriving
            first, *rest = (argument[step::steps] for argument in arguments)
            slopes = back.jacobian(first, np.hstack([arriving, *rest]), boxes, columns)
            arriving = np.zeros(arriving.shape)
            arriving[:, back.jacobian_inputs] = slopes
            costates[step::steps, 0] = arriving
        flat = costates.reshape(2 * len(costates), costates.shape[2])
        found = {
            name: self._curve(name, "costate", _STRAIGHT, flat[:, entries])
            for name, entries in slices(form.states).items()
        }
        # A discrete step pairs its change with the costate after it.
        costates[:, 0, form.stepped] = costates[:, 1, form.stepped]
        fractions = self._fractions(_STRAIGHT)
        states = np.repeat(self._states, 2, axis=0)[1:-1]
        samples = Samples(fractions.ravel(), states, self._controls(fractions))
        dt = np.repeat(arguments[-1], 2, axis=0)
        rates = evaluate_rows(form.rates_function(), [*result.arguments(samples), dt])
        hamiltonian = (costates.reshape(flat.shape) * rates).sum(axis=1)
        hamiltonian += horizon.evaluate(result, form.integrands, samples) @ weights
        return found, self._curve("H", "hamiltonian", _STRAIGHT, hamiltonian[:, None])
