"""What single and multiple shooting share: the intervals' flow, and how it is read."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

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
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis, within
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.phase import (
    Layout,
    PhaseTranscription,
    Result,
    Slopes,
    check_size,
    compiled,
)
from ocp_ext.transcription.point_data import with_shared
from ocp_ext.transcription.shooting.flow import Flow
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.shooting.integrators import Stepper
from ocp_ext.transcription.standard_form import Formulation

_PROBED_NODES = 8  # for scaling


class ShootingTranscription(PhaseTranscription):
    """Nodes are the mesh's breakpoints. `controls` has a row for each coefficient."""

    mesh: Shooting
    control_sites: Basis

    def __init__(self, layout: Layout, form: Formulation, mesh: Shooting) -> None:
        super().__init__(form, mesh)
        edges, widths = mesh.breakpoints, np.diff(mesh.breakpoints)
        self.control_sites = basis = Basis.of_controls(edges, mesh.controls)
        self.stepper = stepper = Stepper(form, mesh, basis.degree)
        size = form.x.numel() + form.u.numel()
        check_size(
            f"{mesh.count:,} intervals",
            self._state_variables() + basis.size * form.u.numel(),
            mesh.count * stepper.steps * len(stepper.nodes) * max(size, basis.size // mesh.count),
        )
        along = (np.arange(stepper.steps)[:, None] + stepper.nodes).ravel() / stepper.steps
        samples = mesh.count * np.unique(along[along < 1]).size + 1
        if basis.size > samples:
            raise ModelError(
                f"The controls' spline has {basis.size:,} coefficients, but the integrator sees it "
                f"at only {samples:,} times. Give fewer coefficients, or more intervals or steps."
            )
        stages = within(edges, along)
        self._intervals = ShootingInputs(layout, form, basis, stages, widths)
        self._nodes = ShootingInputs(
            layout, form, basis, edges[:, None], np.append(widths, widths[-1])
        )
        self._node_sites = Basis(edges, 1)
        self.step = stepper.function(form.integrands)

    @abstractmethod
    def _state_variables(self) -> int:
        """How many variables the states take."""

    @abstractmethod
    def node_states(self, x: Array, instance: Instance) -> Array:
        """The states at the breakpoints."""

    @abstractmethod
    def arriving_costates(self, result: Result) -> Array:
        """The costates just before the end of each interval."""

    def _interval_function(self) -> ca.Function:
        """`ShootingInputs.symbols` -> the states at the interval's end, and its integrals."""
        symbols, stepper = self._intervals.symbols(), self.stepper
        samples, duration = self._intervals.arguments(*symbols)
        inputs = ca.horzcat(*(stack([u, t, signals]) for _, u, _, t, signals, _ in samples))
        x, constants = symbols[0], stack([symbols[2], samples[0][5]])
        size, integrals = x.numel(), ca.MX.zeros(self.form.integrands.numel())
        for block in ca.horzsplit(inputs, len(stepper.nodes)):
            after = self.step(x, ca.vec(block), constants, duration / stepper.steps)
            x, gained = ca.vertsplit(after, [0, size, after.numel()])
            integrals += gained
        return ca.Function("interval", symbols, [x, integrals])

    def _path_function(self) -> ca.Function:
        """`ShootingInputs.symbols` -> the path constraints at a node."""
        symbols = self._nodes.symbols()
        [arguments], _ = self._nodes.arguments(*symbols)
        path = self.form.function("path", [stack(c.expression for c in self.form.path)])
        return ca.Function("node", symbols, [ca.densify(path(*arguments))])

    def _add_path(self, layout: Layout, first_slot: int = 0) -> list[Terms]:
        """The rows, as terms in the outputs of `_path_function` at one node after another."""
        width = sum(constraint.size for constraint in self.form.path)
        nodes, terms = self.mesh.count + 1, []
        slots: Indices = first_slot + np.arange(nodes * width).reshape(nodes, width)
        for constraint in self.form.path:
            sites = Basis(self.mesh.breakpoints, 0 if self._skips_end(constraint) else 1)
            own, slots = np.hsplit(slots, [constraint.size])
            terms.append((self._add_rows(layout, constraint, sites), own[: sites.size], 1.0))
        return list(terms)

    def _skips_end(self, constraint: Constraint) -> bool:
        """Whether the last row would repeat the one before, or find no control left to meet it."""
        form, expression = self.form, constraint.expression
        if not self.control_sites.held or form.only_holds(expression, states=True):
            return False
        return constraint.equality or form.only_holds(expression, states=False)

    def _coefficients(self, stations: ShootingInputs) -> Indices:
        """The variables of the control coefficients at each point."""
        windows = stations.windows
        return np.reshape(
            self.controls[windows], (len(windows), windows.shape[1] * self.controls.shape[1])
        )

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        self._intervals.fill(instance.data, settings)
        self._nodes.fill(instance.data, settings)

    @cached_property
    def _rates(self) -> CompiledElement:
        """At a node, the rates times the horizon's length. It is no part of the program."""
        form = self.form
        x, u, v = (ca.MX.sym("z", part.numel()) for part in (form.x, form.u, form.v))
        _, coefficients, _, own, shared = self._nodes.symbols()
        [arguments], duration = self._nodes.arguments(x, coefficients, v, own, shared)
        rates = form.rates_function()(x, u, *arguments[2:], duration / self.stepper.steps)
        outputs = [ca.densify(rates * duration / own[0])]
        function = ca.Function("rates", [stack([x, u, v]), stack([own, shared])], outputs)
        return compiled(function)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_rates"}

    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, Slopes]:
        part, instance, boxes = self._rates, evaluator.instance, evaluator.counters.boxes
        with boxes.serving_callbacks():
            states = self.node_states(x, instance)
        nodes = np.unique(np.linspace(0, self.mesh.count, _PROBED_NODES).astype(np.intp))
        basis = self.control_sites.matrix(self.mesh.breakpoints[nodes, None])
        constants = np.tile(x[self.constants], (len(nodes), 1))
        z = np.hstack([states[nodes], basis @ x[self.controls], constants])
        data = instance.data[with_shared(self._nodes.own[nodes], self._nodes.shared)]
        free = np.full(states.shape[1], np.inf)
        others = np.append(self.controls[0], self.constants)
        lower, upper = np.append(-free, instance.lbx[others]), np.append(free, instance.ubx[others])
        rates = part.values(z, data, boxes)
        columns = Stencil(np.arange(z.shape[1]), np.ones(z.shape[1]), lower, upper)
        entries = part.jacobian(z, data, boxes, columns)
        rates, entries = (np.nan_to_num(np.abs(a), posinf=0).mean(axis=0) for a in (rates, entries))
        return rates, Slopes(part.jacobian_outputs, part.jacobian_inputs, entries)

    def trajectories(self, result: Result) -> dict[str, Trajectory]:
        stored, flow = super().trajectories(result), Flow(self, result)
        found = {**flow.states(), **{q.name: stored[q.name] for q in self.form.controls}}
        for quantity, root in self.form.model.solved:
            found[quantity.name] = flow.curve(quantity.name, quantity.kind, root)
        return found

    def over_time(self, result: Result, expression: ca.MX) -> Trajectory:
        return Flow(self, result).curve("value", "expression", expression)

    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        flow = Flow(self, result)
        if kind == "integral":
            return flow.integral(expression)
        return np.asarray(self.evaluate(result, expression, flow.end(int(kind == "at_end")))[0])

    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        return Flow(self, result).adjoints(self.arriving_costates(result))

    def defect_sites(self) -> tuple[Array, Array]:
        return self.mesh.breakpoints[1:][: len(self.defects)], np.ones(len(self.defects))
