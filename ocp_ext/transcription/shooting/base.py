"""What single and multiple shooting share: the intervals' functions, and reading a solution."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance
from ocp_ext.trajectory import Trajectory, bounded
from ocp_ext.transcription.basis import Basis, within
from ocp_ext.transcription.builder import NONE, OcpBuilder
from ocp_ext.transcription.jumps import AFTER, AT, BEFORE
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.point_data import with_shared
from ocp_ext.transcription.results import RateDerivatives, Result, compiled
from ocp_ext.transcription.sampling import Interpolation
from ocp_ext.transcription.shooting.flow import Flow, step_arguments
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.shooting.integrators import Stepper, has_black_box
from ocp_ext.transcription.shooting.interpolation import IntervalCurve
from ocp_ext.transcription.size_check import check_size
from ocp_ext.transcription.standard_form import Formulation

_PROBED_NODES = 8  # at which the rates are evaluated for the scale factors
# Beyond this many operations in its Jacobian, an interval is quicker to build as a chain of calls.
_LARGEST_EXPANDED = 50_000


class ShootingTranscription(PhaseTranscription):
    """A phase whose states are integrated across each interval.

    Its nodes are the mesh's breakpoints, and `controls` has a row for each spline coefficient.

    Attributes:
        stepper: The integrator.
        step: One step of it, with the formulation's integrands.
    """

    mesh: Shooting
    control_grid: Basis

    def __init__(self, builder: OcpBuilder, form: Formulation, mesh: Shooting) -> None:
        super().__init__(form, mesh)
        edges = mesh.breakpoints
        widths = np.diff(edges)
        basis = self.control_grid = Basis.of_controls(edges, mesh.controls)
        stepper = self.stepper = Stepper(form, mesh, basis.degree)
        self._check_size()
        along = (np.arange(stepper.steps)[:, None] + stepper.nodes).ravel() / stepper.steps
        self._check_spline(along)
        sides = np.tile(stepper.sides, stepper.steps)
        self._intervals = ShootingInputs(builder, form, basis, within(edges, along), sides, widths)
        # A node samples its very time. Where sides matter, it also samples its controls' interval.
        sides = np.full((len(edges), 1), AT)
        if form.has_sides and not form.stepped:
            sides = np.column_stack([sides, np.append(np.full(mesh.count, AFTER), BEFORE)])
        at_nodes = np.broadcast_to(edges[:, None], sides.shape)
        widths = np.append(widths, widths[-1])
        self._nodes = ShootingInputs(builder, form, basis, at_nodes, sides, widths)
        self.step = stepper.function(form.integrands)
        self._curve: IntervalCurve | None = None  # built only for `ocp.at`
        self._without_move = NONE  # constraints on a move at the final time, where there is none

    def _check_size(self) -> None:
        form = self.form
        count = self.mesh.count
        coefficients = self.control_grid.size
        samples = count * self.stepper.steps * len(self.stepper.nodes)
        check_size(
            f"{count:,} intervals",
            self._state_variables() + coefficients * form.u.numel(),
            samples * max(form.x.numel() + form.u.numel(), coefficients // count),
        )

    def _check_spline(self, along: Array) -> None:
        """The integrator samples an interval at the shares `along`, and must see every control."""
        coefficients = self.control_grid.size
        samples = self.mesh.count * np.unique(along[along < 1]).size + 1
        if coefficients > samples:
            raise ModelError(
                f"The controls' spline has {coefficients:,} coefficients, but the integrator sees "
                f"it at only {samples:,} times. Give fewer coefficients, or more intervals or "
                "steps."
            )

    @abstractmethod
    def _state_variables(self) -> int:
        """How many variables the states take."""

    @property
    @abstractmethod
    def _breakpoint_states(self) -> Indices:
        """The indices by which an element asks for the states at each breakpoint."""

    @abstractmethod
    def node_states(self, x: Array, instance: Instance) -> Array:
        """The states at the breakpoints."""

    @abstractmethod
    def arriving_costates(self, result: Result) -> Array:
        """The costates just before the end of each interval."""

    # Building

    def _interval_function(self) -> ca.Function:
        """`ShootingInputs.symbols` -> the states at the interval's end, and its integrals."""
        stepper = self.stepper
        symbols = self._intervals.symbols()
        samples, duration = self._intervals.arguments(*symbols)
        inputs = ca.horzcat(*(stack([u, t, signals]) for _, u, _, t, signals, _ in samples))
        x = symbols[0]
        constants = stack([symbols[2], samples[0][5]])
        integrals = ca.MX.zeros(self.form.integrands.numel())
        for block in ca.horzsplit(inputs, len(stepper.nodes)):
            after = self.step(x, ca.vec(block), constants, duration / stepper.steps)
            x, gained = ca.vertsplit(after, [0, x.numel(), after.numel()])
            integrals += gained
        return ca.Function("interval", symbols, [x, integrals])

    def _expands(self) -> bool:
        """Whether an interval becomes scalar operations. Black boxes need that to be batched."""
        if not self.step.is_a("SXFunction"):
            return has_black_box(self.step)
        inputs = self.form.x.numel() + self._coefficients(self._intervals).shape[1]
        return bool(self.step.n_instructions() * self.stepper.steps * inputs < _LARGEST_EXPANDED)

    def _path_function(self) -> ca.Function:
        """`ShootingInputs.symbols` -> the path constraints at a node."""
        form = self.form
        symbols = self._nodes.symbols()
        samples, _ = self._nodes.arguments(*symbols)
        exact = [constraint for constraint in form.path if self._takes_exact_time(constraint)]
        on_side = [ca.MX.zeros(c.size) if c in exact else c.expression for c in form.path]
        values = form.function("path", [stack(on_side)])(*samples[-1])
        if exact:
            at_node = [c.expression if c in exact else ca.MX.zeros(c.size) for c in form.path]
            values += form.function("exact", [stack(at_node)])(*samples[0])
        return ca.Function("node", symbols, [ca.densify(values)])

    def _add_path(self, builder: OcpBuilder, first_output: int = 0) -> list[Terms]:
        """Add the path constraints. Returns their terms in `_path_function`, node after node."""
        width = sum(constraint.size for constraint in self.form.path)
        nodes = self.mesh.count + 1
        outputs: Indices = first_output + np.arange(nodes * width).reshape(nodes, width)
        terms: list[Terms] = []
        for constraint in self.form.path:
            skipped = self._skipped_at_end(constraint)
            grid = Basis(self.mesh.breakpoints, 0 if skipped.all() else 1)
            indices = self._add_path_constraint(builder, constraint, grid)
            if not skipped.all():
                self._without_move = np.append(self._without_move, indices[-1, skipped])
            own, outputs = np.hsplit(outputs, [constraint.size])
            terms.append((indices, own[: grid.size], 1.0))
        return terms

    def _skipped_at_end(self, constraint: Constraint) -> NDArray[np.bool_]:
        """For each entry, whether it is not imposed at the final time."""
        form = self.form
        expression = constraint.expression
        if form.only_holds(expression, states=True):
            return np.zeros(constraint.size, dtype=bool)
        # It would repeat the one before, or find no control left to meet it.
        held = self.control_grid.held
        if held and form.only_holds(expression, states=False):
            return np.ones(constraint.size, dtype=bool)
        # A step model makes no move there. A control that ramps is still seen by inner steps.
        if form.stepped and (held or (form.discrete and self.stepper.steps == 1)):
            return np.array(ca.which_depends(expression, form.u, 1, True))
        return np.full(constraint.size, held and constraint.equality)

    def _coefficients(self, inputs: ShootingInputs) -> Indices:
        """The variables of the control coefficients at each point."""
        points, reach = inputs.windows.shape
        return np.reshape(self.controls[inputs.windows], (points, reach * self.controls.shape[1]))

    def _interpolations(self, builder: OcpBuilder, expression: ca.MX) -> list[Interpolation]:
        if self._curve is None:
            edges = self.mesh.breakpoints
            self._curve = IntervalCurve(builder, self.form, self.control_grid, self.stepper, edges)
        inputs = self._curve.inputs
        variables = np.hstack([self._breakpoint_states[:-1], self._coefficients(inputs)])
        data = with_shared(inputs.own, inputs.shared)
        intervals = np.arange(self.mesh.count)
        expand = self._expands() or has_black_box(self.form.function("sampled", [expression]))
        return [Interpolation(self._curve.function, intervals, variables, data, expand)]

    # The numbers of one solve

    def _idle_constraints(self, settings: Settings) -> Indices:
        return np.append(super()._idle_constraints(settings), self._without_move)

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        super().fill_data(instance, settings)
        self._intervals.fill(instance.data, settings)
        self._nodes.fill(instance.data, settings)
        if self._curve is not None:
            self._curve.inputs.fill(instance.data, settings)

    # For scale factors

    @cached_property
    def _rates(self) -> CompiledElement:
        """At a node, the rates times the horizon's length. It is no part of the NLP."""
        form = self.form
        x, u, v = (ca.MX.sym("z", part.numel()) for part in (form.x, form.u, form.v))
        _, coefficients, _, own, shared = self._nodes.symbols()
        samples, duration = self._nodes.arguments(x, coefficients, v, own, shared)
        rates = form.rates_function()(x, u, *samples[-1][2:], duration / self.stepper.steps)
        outputs = [ca.densify(rates * duration / own[0])]
        return compiled(ca.Function("rates", [stack([x, u, v]), stack([own, shared])], outputs))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_rates"}

    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, RateDerivatives]:
        part = self._rates
        instance = evaluator.instance
        boxes = evaluator.counters.boxes
        with boxes.serving_callbacks():
            states = self.node_states(x, instance)
        nodes = np.unique(np.linspace(0, self.mesh.count, _PROBED_NODES).astype(np.intp))
        controls = self.control_grid.matrix(self.mesh.breakpoints[nodes, None]) @ x[self.controls]
        z = np.hstack([states[nodes], controls, np.tile(x[self.constants], (len(nodes), 1))])
        data = instance.data[with_shared(self._nodes.own[nodes], self._nodes.shared)]
        # Differences of black boxes keep to the bounds of the controls and constants.
        free = np.full(states.shape[1], np.inf)
        others = np.append(self.controls[0], self.constants)
        lower = np.append(-free, instance.lbx[others])
        upper = np.append(free, instance.ubx[others])
        stencil = Stencil(np.arange(z.shape[1]), np.ones(z.shape[1]), lower, upper)
        rates = _mean_magnitude(part.values(z, data, boxes))
        sizes = _mean_magnitude(part.jacobian(z, data, boxes, stencil))
        return rates, RateDerivatives(part.jacobian_outputs, part.jacobian_inputs, sizes)

    # Results

    def step_arguments(self, result: Result, starts: Array, widths: Array) -> list[Array]:
        """The arguments of `step` but the states, for steps at these fractions of the horizon."""
        return step_arguments(self, self.stepper, result, starts, widths)

    def _flow(self, result: Result) -> Flow:
        node_states = self.node_states(result.point.x, result.instance)
        return Flow(self, self.stepper, self.step, result, node_states)

    def trajectories(self, result: Result) -> dict[str, Trajectory]:
        form = self.form
        stored = super().trajectories(result)
        flow = self._flow(result)
        found = {**flow.states(), **{q.name: stored[q.name] for q in form.controls}}
        for quantity, root in form.model.solved:
            found[quantity.name] = flow.curve(quantity.name, quantity.kind, root)
        for quantity in (*form.states, *(quantity for quantity, _ in form.model.solved)):
            found[quantity.name] = replace(found[quantity.name], unit=quantity.unit)
        for state in form.states:
            given = result.settings.quantities[state.name]
            applied = state.declared_kind == "control"  # A user applies it within its bounds.
            path = bounded(found[state.name], given.lower, given.upper, clipped=applied)
            found[state.name] = path
        return found

    def _through_points(self, result: Result, expression: ca.MX) -> Trajectory:
        return self._flow(result).curve("value", "expression", expression)

    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        flow = self._flow(result)
        if kind == "integral":
            return flow.integral(expression)
        return np.asarray(self.evaluate(result, expression, flow.end(int(kind == "at_end")))[0])

    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        return self._flow(result).adjoints(self.arriving_costates(result))

    def defect_times(self) -> tuple[Array, Array]:
        return self.mesh.breakpoints[1:][: len(self.defects)], np.ones(len(self.defects))


def _mean_magnitude(values: Array) -> Array:
    return np.asarray(np.nan_to_num(np.abs(values), posinf=0).mean(axis=0))
