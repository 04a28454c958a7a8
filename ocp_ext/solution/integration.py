"""Simulates one phase accurately, piece by piece, for `verify` and for `ox.simulate`.

The horizon is cut into pieces in which controls and signals are polynomials and nothing jumps.
CVODES integrates each piece afresh, so that no step of it crosses a corner. A state that
`ocp.step` gives is held meanwhile, and takes its next value at the end of each of the mesh's steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import legvander

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Lobatto, Mesh, Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import gauss_nodes, through_pieces, times_at, within
from ocp_ext.transcription.quadrature import rule
from ocp_ext.transcription.results import Result, Samples, evaluate_rows
from ocp_ext.transcription.shooting.integrators import CVODES, scalar_form
from ocp_ext.transcription.standard_form import Formulation

RULE = rule(Lobatto, 8)  # its nodes are where the states are recorded in each piece
_INSIDE = 1e-9  # a piece's ends are moved in by this share, to be on its own side of a jump
INNER_NODES = np.clip(RULE.nodes, _INSIDE, 1 - _INSIDE)
_SAME_FRACTION = 1e-12  # of the horizon. Rounding may part two edges by this much.
_OPTIONS = {**CVODES, "reltol": 1e-12, "abstol": 1e-13, "max_num_steps": 100_000}


@dataclass(frozen=True, eq=False)
class Inputs:
    """What drives a simulation. All times are fractions of the horizon.

    Attributes:
        edges: Of the pieces.
        steps: The edges at which `ocp.step` acts, both ends included. Empty for a model with none.
        controls: Gives the stacked controls, with a row for each time.
        terms: The number of coefficients that the controls' polynomials need in a piece.
    """

    edges: Array
    steps: Array
    controls: Callable[[Array], Array]
    terms: int

    @cached_property
    def fractions(self) -> Array:
        """The recorded times, each just inside its piece."""
        return within(self.edges, INNER_NODES).ravel()


@dataclass(frozen=True, eq=False)
class Run:
    """A simulation. It is NaN from the piece on in which the integrator gave up.

    Attributes:
        result: The phase, with its parameters, signals and constants.
        inputs: What drove it.
        states: Shaped (pieces, recorded times, entries).
        integrals: Of the simulator's integrands, over the horizon.
    """

    result: Result
    inputs: Inputs
    states: Array
    integrals: Array

    @cached_property
    def samples(self) -> Samples:
        """The states and the controls at the recorded times."""
        fractions = self.inputs.fractions
        states = self.states.reshape(len(fractions), self.states.shape[2])
        return Samples(fractions, states, self.inputs.controls(fractions))

    def at(self, fractions: Array) -> Samples:
        """The same at any times. At an edge the later piece counts."""
        edges = self.inputs.edges
        pieces = np.searchsorted(edges[1:-1], fractions + _SAME_FRACTION)
        along = (fractions - edges[pieces]) / np.diff(edges)[pieces]
        basis = legvander(2 * along - 1, len(RULE.nodes) - 1)
        states = np.einsum("tk,tke->te", basis, through_pieces(RULE.nodes, self.states)[pieces])
        inner = edges[pieces] + np.diff(edges)[pieces] * np.clip(along, _INSIDE, 1 - _INSIDE)
        return Samples(fractions, states, self.inputs.controls(inner))

    def evaluate(self, expression: ca.MX, samples: Samples) -> Array:
        """An expression in the phase's inputs, with a row for each sample."""
        function = self.result.form.function("value", [ca.densify(ca.vec(expression))])
        return evaluate_rows(function, self.result.arguments(samples))

    def shown_states(self) -> Array:
        """`states`, but with straight lines between the steps of `ocp.step`, as in a solution."""
        shown = self.states.copy()
        edges = self.inputs.edges
        at_edges = np.vstack([shown[:, 0], shown[-1, -1]])
        steps = self.inputs.steps
        for entry in self.result.form.stepped:
            at_steps = at_edges[np.isin(edges, steps), entry]
            shown[..., entry] = np.interp(within(edges, RULE.nodes), steps, at_steps)
        return shown

    def curve(self, name: str, kind: str, values: Array) -> Trajectory:
        """The trajectory through values at the recorded times. Its points are the pieces' edges."""
        pieces = values.reshape(len(self.states), len(RULE.nodes), -1)
        times = times_at(self.inputs.edges, self.result.span)
        at_edges = np.vstack([pieces[:, 0], pieces[-1, -1]])
        coefficients = through_pieces(RULE.nodes, pieces)
        return Trajectory(name, kind, times, at_edges, times, coefficients, None, None, True)


def sampled(paths: Sequence[Trajectory], result: Result, fractions: Array) -> Array:
    """Some trajectories side by side, with a row for each fraction of the horizon."""
    times = times_at(fractions, result.span)
    return np.hstack([np.zeros((len(times), 0)), *(path.sample(times) for path in paths)])


def step_edges(form: Formulation, mesh: Mesh) -> Array:
    """`Inputs.steps`, on this mesh."""
    if not form.stepped:
        return np.zeros(0)
    count = (mesh.steps or 1) if isinstance(mesh, Shooting) else 1
    return np.append(within(mesh.breakpoints, np.arange(count) / count), 1.0)


def piece_edges(result: Result, required: Array, corners: Sequence[Array]) -> Array:
    """The fractions `required`, and between them the times `corners` and the model's own.

    A model that only steps is not looked at between its steps, so it needs no others.
    """
    form = result.form
    settings = result.settings
    t0, tf = result.span
    if form.discrete or not tf > t0:
        return required
    jumps = form.jumps.times(result.span, settings.signals, result.constants, settings.parameters)
    times = np.concatenate([jumps, *corners, *(signal.times for signal in settings.signals)])
    others = (np.unique(times) - t0) / (tf - t0)
    distinct = np.diff(others, prepend=-np.inf) > _SAME_FRACTION
    others = others[distinct & (others > 0) & (others < 1)]
    after = np.searchsorted(required, others)
    gaps = np.minimum(required[after] - others, others - required[after - 1])
    return np.union1d(required, others[gaps > _SAME_FRACTION])


class Simulator:
    """Integrates a phase's states, and some integrands, for given inputs.

    Args:
        result: The phase, with its parameters, signals and constants.
        inputs: The pieces and the controls.
        rates: The states' rates, and then the integrands, in the phase's inputs.
        scales: The typical size of each state and integral, for the integrator's tolerance.
        bounds: The lower and upper bounds within which the controls' polynomials are kept.
    """

    def __init__(
        self,
        result: Result,
        inputs: Inputs,
        rates: ca.MX,
        scales: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self._result = result
        self._inputs = inputs
        self._rates = rates
        self._scales = scales
        self._bounds = bounds
        self._size = result.form.x.numel()

    def run(self, starts: Array) -> Run:
        """Simulate. `starts` has a row for each piece: its first state, or NaN to carry on."""
        inputs = self._inputs
        stepped = self._result.form.stepped
        states = np.full((len(starts), len(RULE.nodes), self._size), np.nan)
        integrals = np.zeros(len(self._scales) - self._size)
        state = starts[0]
        step = 0
        with BlackBoxSession().serving_callbacks():
            for piece, given in enumerate(starts):
                state = np.where(np.isnan(given), state, given)
                states[piece] = state
                if stepped and inputs.edges[piece] == inputs.steps[step]:
                    updates, sums = self._step(state, step)
                    integrals += sums
                if self._integrates:
                    states[piece, 1:], gained = self._integrate(state, piece)
                    integrals += gained
                if stepped and inputs.edges[piece + 1] == inputs.steps[step + 1]:
                    states[piece, -1, stepped] = updates
                    step += 1
                state = states[piece, -1]
        return Run(self._result, inputs, states, integrals)

    @cached_property
    def _integrates(self) -> bool:
        return bool(len(self._scales)) and not self._result.form.discrete

    def _step(self, state: Array, step: int) -> tuple[Array, Array]:
        """The next values that `ocp.step` gives, and the terms that its sums gain."""
        function, arguments = self._stepping
        values = function(state[None], *(argument[[step]] for argument in arguments))[0]
        count = len(self._result.form.stepped)
        return values[:count], values[count:]

    @cached_property
    def _stepping(self) -> tuple[Mapped, list[Array]]:
        """The function behind `_step`, and its arguments at each step but for the states."""
        result = self._result
        form = result.form
        steps = self._inputs.steps
        # Where nothing is integrated, an integral is the sum over the steps' starts.
        sums = form.model.dt * self._rates[self._size :, :] * form.discrete
        outputs = ca.densify(stack([form.updates, sums]))
        function = ca.Function("step", [*form.inputs, form.model.dt], [outputs])
        controls = self._inputs.controls(steps[:-1] + _SAME_FRACTION)
        arguments = result.arguments(Samples(steps[:-1], controls[:, :0], controls))[1:]
        durations = np.diff(steps)[:, None] * (result.span[1] - result.span[0])
        return Mapped(function, may_raise=True), [*arguments, durations]

    def _integrate(self, state: Array, piece: int) -> tuple[Array, Array]:
        """The states at the piece's later recorded times, and its integrals."""
        size = self._size
        values = np.full(self._integrator.function.numel_out(0), np.nan)
        if np.isfinite(state).all():
            values = self._integrator(state[None] / self._scales[:size], self._data[[piece]])[0]
        later, integrals = np.split(values, [size * (len(RULE.nodes) - 1)])
        later = later.reshape(len(RULE.nodes) - 1, size)
        return later * self._scales[:size], integrals * self._scales[size:]

    @cached_property
    def _data(self) -> Array:
        """For each piece: the controls' and signals' Legendre coefficients, and its two times."""
        inputs = self._inputs
        count = len(inputs.edges) - 1
        nodes = gauss_nodes(inputs.terms)
        fractions = within(inputs.edges, nodes).ravel()
        values = np.hstack([inputs.controls(fractions), self._result.signals_at(fractions)])
        coefficients = through_pieces(nodes, values.reshape(count, len(nodes), values.shape[1]))
        times = times_at(inputs.edges, self._result.span)
        return np.column_stack([coefficients.reshape(count, -1), times[:-1], np.diff(times)])

    @cached_property
    def _integrator(self) -> Mapped:
        """(scaled states, a row of `_data`) -> the later states and the integrals, scaled."""
        result = self._result
        form = result.form
        size = self._size
        terms = self._inputs.terms
        x = ca.MX.sym("x", max(size, 1))  # CVODES needs a state, even to find only integrals
        along = ca.MX.sym("along")
        data = ca.MX.sym("data", self._data.shape[1])
        first = data[-2]
        duration = data[-1]
        controls = form.u.numel()
        coefficients = ca.reshape(data[:-2, :], controls + form.signals.numel(), terms)
        polynomials = coefficients @ _legendre(2 * along - 1, terms)
        rates = scalar_form(form.function("rates", [ca.densify(self._rates)]))(
            x[:size, :] * ca.DM(self._scales[:size]),
            ca.fmin(ca.fmax(polynomials[:controls, :], self._bounds[0]), self._bounds[1]),
            result.constants,
            first + duration * ca.fmin(ca.fmax(along, _INSIDE), 1 - _INSIDE),
            polynomials[controls:, :],
            result.settings.parameters,
        )
        scaled = ca.densify(duration * rates / self._scales)
        integrands = scaled[size:, :]
        # An integrand that leaves its domain must not stop the simulation of the states.
        finite = [
            ca.if_else(ca.fabs(entry) < np.inf, entry, 0) for entry in ca.vertsplit(integrands)
        ]
        ode = scaled[:size, :] if size else ca.MX(0)
        system = {"x": x, "t": along, "p": data, "ode": ode, "quad": stack(finite)}
        options = {**_OPTIONS, "quad_err_con": bool(integrands.numel())}
        integrator = ca.integrator("simulation", "cvodes", system, 0, RULE.nodes[1:], options)
        start = ca.MX.sym("start", size)
        found = integrator(x0=start if size else 0, p=data)
        outputs = [found["xf"][:size, :], found["qf"][:, len(RULE.nodes) - 2 :]]
        function = ca.Function("piece", [start, data], [ca.densify(stack(outputs))])
        return Mapped(function, may_raise=True)


def _legendre(z: ca.MX, terms: int) -> ca.MX:
    """The first Legendre polynomials, by their three-term recurrence."""
    found = [ca.MX(1), z]
    for k in range(1, terms - 1):
        found.append(((2 * k + 1) * z * found[k] - k * found[k - 1]) / (k + 1))
    return stack(found[:terms])
