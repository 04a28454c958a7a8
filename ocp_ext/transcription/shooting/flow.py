"""A shooting solution between its breakpoints, step by step."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis, through_pieces, times_at, within
from ocp_ext.transcription.jumps import inner_sides
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result, Samples, compiled, evaluate_rows
from ocp_ext.transcription.shooting.integrators import STRAIGHT, Stepper
from ocp_ext.transcription.standard_form import slices


def step_arguments(
    phase: PhaseTranscription, stepper: Stepper, result: Result, starts: Array, widths: Array
) -> list[Array]:
    """The arguments of `Stepper.function` but the states, with a row for each step.

    The steps start at the fractions `starts` of the horizon, and span the shares `widths` of it.
    """
    fractions = starts[:, None] + widths[:, None] * stepper.nodes
    on_sides = phase.form.on_sides(fractions, stepper.sides).ravel()
    times = times_at(on_sides, result.span)
    inputs = [_controls(phase, result, fractions), times[:, None], result.signals_at(on_sides)]
    constants = np.append(result.constants, result.settings.parameters)
    dt = widths[:, None] * (result.span[1] - result.span[0])
    return [np.hstack(inputs).reshape(len(dt), -1), np.tile(constants, (len(dt), 1)), dt]


def _controls(phase: PhaseTranscription, result: Result, fractions: Array) -> Array:
    """The controls, with a row for each of `fractions`, which has a row for each step."""
    basis = phase.control_grid
    assert isinstance(basis, Basis)
    return np.asarray(basis.matrix(fractions) @ result.point.x[phase.controls])


class Flow:
    """The states, integrals and costates of a shooting solution, at every step.

    Within a step the states are found by shorter steps from its start, which suits stiff models
    too. A cubic is drawn through those values.

    Args:
        phase: The transcription.
        stepper: Its integrator.
        step: One step of that, with the formulation's integrands.
        result: The solution.
        node_states: Its states at the breakpoints.
    """

    def __init__(
        self,
        phase: PhaseTranscription,
        stepper: Stepper,
        step: ca.Function,
        result: Result,
        node_states: Array,
    ) -> None:
        self._phase = phase
        self._form = phase.form
        self._stepper = stepper
        self._step = step
        self._result = result
        self._node_states = node_states
        breakpoints = phase.mesh.breakpoints
        steps = stepper.steps
        self._widths = np.repeat(np.diff(breakpoints) / steps, steps)
        self._edges = np.append(within(breakpoints, np.arange(steps) / steps), 1.0)

    def _step_arguments(self, share: float) -> list[Array]:
        """All but the states, for this share of every step."""
        widths = share * self._widths
        return step_arguments(self._phase, self._stepper, self._result, self._edges[:-1], widths)

    def _advance(self, arguments: list[Array]) -> Array:
        return evaluate_rows(self._step, arguments)[:, : self._node_states.shape[1]]

    @cached_property
    def _states(self) -> Array:
        """At the edges of the steps."""
        steps = self._stepper.steps
        states = np.zeros((len(self._edges), self._node_states.shape[1]))
        states[::steps] = self._node_states
        whole = self._step_arguments(1)
        for step in range(steps - 1):
            chosen = [argument[step::steps] for argument in (states[:-1], *whole)]
            states[step + 1 :: steps] = self._advance(chosen)
        return states

    def _in_steps(self, along: Array, states: Array) -> Samples:
        """The samples with these states at these shares of every step, inside any jump."""
        fractions = within(self._edges, along)
        sides = inner_sides(along)
        controls = _controls(self._phase, self._result, fractions)
        return Samples(self._form.on_sides(fractions, sides).ravel(), states, controls)

    @cached_property
    def _samples(self) -> Samples:
        """At the nodes of every step's curve."""
        along = self._stepper.curve_nodes
        stepped = self._form.stepped
        first = self._states[:-1]
        last = self._states[1:]
        columns = [first]
        for share in along[1:-1]:
            columns.append(self._advance([first, *self._step_arguments(share)]))
            # A state with a step of the user's has no value in between, so it is drawn straight.
            columns[-1][:, stepped] = (first + share * (last - first))[:, stepped]
        states = np.stack([*columns, last], axis=1)
        return self._in_steps(along, states.reshape(len(first) * len(along), first.shape[1]))

    def _curve(self, name: str, kind: str, along: Array, values: Array) -> Trajectory:
        """`values` has a row for each of `along` in each step. It shows the mesh's own nodes."""
        pieces = values.reshape(len(self._widths), len(along), values.shape[1])
        stride = 1 if self._form.stepped else self._stepper.steps
        edges = times_at(self._edges, self._result.span)
        shown = np.vstack([pieces[:, 0], pieces[-1, -1]])[::stride]
        coefficients = through_pieces(along, pieces)
        return Trajectory(name, kind, edges[::stride], shown, edges, coefficients, None, None, True)

    def states(self) -> dict[str, Trajectory]:
        """The trajectory of each state."""
        along = self._stepper.curve_nodes
        return {
            name: self._curve(name, "state", along, self._samples.states[:, entries])
            for name, entries in slices(self._form.states).items()
        }

    def curve(self, name: str, kind: str, expression: ca.MX) -> Trajectory:
        """The trajectory of a column."""
        samples = self._samples
        if self._form.discrete and self._form.jumps_of(expression):
            samples = self._with_time_held(samples)
        values = self._phase.evaluate(self._result, expression, samples)
        return self._curve(name, kind, self._stepper.curve_nodes, values)

    @staticmethod
    def _with_time_held(samples: Samples) -> Samples:
        """The samples at both ends of each step, with the time at its start, as a step sees it."""
        return Samples(np.repeat(samples.fractions[::2], 2), samples.states, samples.controls)

    def end(self, end: int) -> Samples:
        """The start (0) or the end (1) of the horizon."""
        fractions = np.array([[float(end)]])
        controls = _controls(self._phase, self._result, fractions)
        return Samples(fractions[0], self._node_states[[-end]], controls)

    def integral(self, expression: ca.MX) -> Array:
        """A column's integral, by the integrator's own steps."""
        step = self._stepper.function(expression)
        arguments = self._step_arguments(1)
        if not self._form.has_sides and not self._form.discrete and self._form.jumps_of(expression):
            # The model has no jumps, but this has: keep inside each step all the same.
            margin = 2 * self._form.side_margin
            starts = self._edges[:-1] + margin
            widths = self._widths - 2 * margin
            arguments = step_arguments(self._phase, self._stepper, self._result, starts, widths)
        after = evaluate_rows(step, [self._states[:-1], *arguments])
        return np.asarray(after[:, self._node_states.shape[1] :].sum(axis=0))

    def adjoints(self, arriving: Array) -> tuple[dict[str, Trajectory], Trajectory]:
        """The costates and the Hamiltonian, from the costates at the end of each interval."""
        form = self._form
        result = self._result
        weights = self._phase.integrand_weights(result.point)
        costates = self._costates(arriving, weights)
        flat = costates.reshape(2 * len(costates), costates.shape[2])
        found = {
            name: self._curve(name, "costate", STRAIGHT, flat[:, entries])
            for name, entries in slices(form.states).items()
        }
        # H = λᵀ rates + the weighted integrands. A discrete step takes the costate after it.
        costates[:, 0, form.stepped] = costates[:, 1, form.stepped]
        samples = self._in_steps(STRAIGHT, np.repeat(self._states, 2, axis=0)[1:-1])
        dt = np.repeat(self._widths * (result.span[1] - result.span[0]), 2)[:, None]
        rates = evaluate_rows(form.rates_function(), [*result.arguments(samples), dt])
        hamiltonian = (costates.reshape(flat.shape) * rates).sum(axis=1)
        hamiltonian += self._phase.evaluate(result, form.integrands, samples) @ weights
        return found, self._curve("H", "hamiltonian", STRAIGHT, hamiltonian[:, None])

    def _costates(self, arriving: Array, weights: Array) -> Array:
        """At both ends of each step, shaped (steps, 2, states).

        Before a step, λ = ∂/∂x (λ afterᵀ next states + weightsᵀ integrals over the step).
        """
        x, *given = self._step.mx_in()
        later = ca.MX.sym("later", arriving.shape[1])
        gain = ca.dot(ca.vertcat(later, ca.DM(weights)), self._step(x, *given))
        back = compiled(ca.Function("gain", [x, stack([later, *given])], [ca.densify(gain)]))
        # Black boxes are differenced centrally, at the states' own sizes and within their bounds.
        boxes = BlackBoxSession()
        boxes.central = True
        sizes = np.nan_to_num(np.abs(self._node_states)).max(axis=0)
        settings = self._result.settings
        bounds = (settings.joined(self._form.states, key) for key in ("lower", "upper"))
        stencil = Stencil(np.arange(len(sizes)), np.where(sizes > 0, sizes, 1.0), *bounds)

        steps = self._stepper.steps
        arguments = [self._states[:-1], *self._step_arguments(1)]
        costates = np.zeros((len(self._widths), 2, arriving.shape[1]))
        for step in reversed(range(steps)):  # in all the intervals at once
            costates[step::steps, 1] = arriving
            first, *rest = (argument[step::steps] for argument in arguments)
            gradients = back.jacobian(first, np.hstack([arriving, *rest]), boxes, stencil)
            arriving = np.zeros(arriving.shape)
            arriving[:, back.jacobian_inputs] = gradients
            costates[step::steps, 0] = arriving
        return costates
