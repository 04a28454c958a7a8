"""Direct collocation: the variables, rows and elements of one horizon."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import Collocation
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis, TimeGrid
from ocp_ext.transcription.collocation import costates
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.phase import (
    End,
    Layout,
    PhaseTranscription,
    Result,
    Samples,
    Slopes,
    check_size,
)
from ocp_ext.transcription.point_data import PointData, with_shared
from ocp_ext.transcription.quadrature import Grid
from ocp_ext.transcription.standard_form import Formulation, entry_names

_NO_ROW = -2


class CollocationTranscription(PhaseTranscription):
    """`states` has a row for each node, and `controls` and `path` have one for each point.

    Points share a control that is held over an interval, and so do the rows that hold only those.
    """

    mesh: Collocation

    def __init__(self, layout: Layout, form: Formulation, mesh: Collocation) -> None:
        _check(form, mesh)
        super().__init__(form, mesh)
        self.grid = grid = Grid(mesh)
        self.clock = PointData(layout, form, grid.fractions)
        edges, at_points = grid.breakpoints, grid.fractions[grid.point_nodes]
        self.control_sites = TimeGrid(at_points, grid.weights, edges, grid.through_points)
        weights = np.bincount(grid.point_nodes, grid.weights, len(grid.fractions)).astype(float)
        carriers = self.control_sites if len(grid.other_nodes) else None
        self._nodes = TimeGrid(grid.fractions, weights, edges, grid.through_nodes, carriers)
        self._intervals = Basis(edges, 0) if mesh.controls else None
        self.states = self._add_variables(layout, form.states, self._nodes)
        self.controls = self._add_controls(layout)
        self.defects = self._add_defects(layout, grid.fractions[1:])
        self._add_path(layout)
        self._add_totals(layout)
        self.point_element = self._add_points(layout)
        self._add_ends(layout, self._end)
        self._add_other_nodes(layout)

    def _add_controls(self, layout: Layout) -> Indices:
        if self._intervals is None:
            return self._add_variables(layout, self.form.controls, self.control_sites)
        columns = [
            self._add_variables(layout, [quantity], self._intervals)[self.grid.point_intervals]
            if quantity.kind == "control"
            else self._add_variables(layout, [quantity], self.control_sites)
            for quantity in self.form.controls
        ]
        return np.hstack([self.states[self.grid.point_nodes, :0], *columns])

    def _add_path(self, layout: Layout) -> None:
        form, grid = self.form, self.grid
        at_points = [self.controls[:, :0]]
        at_others = [self.states[grid.other_nodes, :0]]
        self._on_states = []
        for constraint in form.path:
            if form.only_holds(constraint.expression, states=True):
                nodes, sites = self._state_sites(constraint)
                rows = np.full((len(grid.fractions), constraint.size), _NO_ROW)
                rows[nodes] = self._add_rows(layout, constraint, sites)
                at_points.append(rows[grid.point_nodes])
                at_others.append(rows[grid.other_nodes])
                self._on_states.append(constraint)
            elif self._intervals and form.only_holds(constraint.expression, states=False):
                rows = self._add_rows(layout, constraint, self._intervals)
                at_points.append(rows[grid.point_intervals])
            else:
                at_points.append(self._add_rows(layout, constraint, self.control_sites))
        self.path, self._node_path = np.hstack(at_points), np.hstack(at_others)
        # A row that several points share is their mean.
        self.path_shares = 1 / np.bincount(self.path.ravel())[self.path]

    def _state_sites(self, constraint: Constraint) -> tuple[Indices, TimeGrid]:
        """An inequality in states alone holds at every node.

        An equality uses up one control at each point, so beyond those it holds only at the start.
        """
        grid, every = self.grid, self._nodes
        if not constraint.equality or len(grid.other_nodes) < 2:
            return np.arange(len(grid.fractions)), every
        nodes, points = np.append(0, grid.point_nodes), self.control_sites
        fractions, weights = every.fractions[nodes], every.weights[nodes]
        return nodes, TimeGrid(fractions, weights, grid.breakpoints, grid.through_points, points)

    def _add_points(self, layout: Layout) -> int:
        form, grid = self.form, self.grid
        x, u, v = (ca.MX.sym("z", part.numel()) for part in (form.x, form.u, form.v))
        data = ca.MX.sym("data", self.clock.width)
        arguments, length = self.clock.arguments(data, v)
        path = stack(constraint.expression for constraint in form.path)
        model = form.function("model", [stack([form.rates, form.integrands]), path])
        per_time, constraints = model(x, u, *arguments)
        outputs = ca.densify(stack([length * per_time, constraints]))
        slots = np.arange(len(grid.weights) * outputs.numel()).reshape(len(grid.weights), -1)
        rates, integrands, paths = np.split(slots, [x.numel(), per_time.numel()], axis=1)
        defects: list[Terms] = []
        for group in grid.groups:
            # On each interval, differences @ states - width * rates @ (length * model's rates) = 0.
            rule, own = group.rule, self.defects[group.nodes[:, :-1]]
            row, node = np.nonzero(rule.differences)
            states = self.states[group.nodes[:, node]]
            layout.add_linear(own[:, row], states, rule.differences[row, node, None])
            row, point = np.nonzero(rule.rates)
            shares = np.diff(grid.breakpoints)[group.intervals, None] * rule.rates[row, point]
            defects.append((own[:, row], rates[group.points[:, point]], -shares[..., None]))
        return layout.add_element(
            "the model",
            ca.Function("point", [stack([x, u, v]), data], [outputs]),
            with_shared(np.hstack([self.states[grid.point_nodes], self.controls]), self.constants),
            self.clock.data(grid.point_nodes),
            [
                *defects,
                (
                    self.objective_and_boundary[form.integral_rows],
                    integrands,
                    grid.weights[:, None],
                ),
                (self.path, paths, self.path_shares),
            ],
        )

    def _end(self, end: int, v: ca.MX) -> End:
        form = self.form
        points, weights = self.grid.extrapolation(end)
        x, u = ca.MX.sym("x", form.x.numel()), ca.MX.sym("u", form.u.numel(), len(points))
        data = ca.MX.sym("data", self.clock.width)
        return End(
            stack([x, u]),
            np.append(self.states[-end], self.controls[points]),
            data,
            self.clock.data(np.array([-end])),
            [x, u @ weights, *self.clock.arguments(data, v)[0]],
        )

    def _add_other_nodes(self, layout: Layout) -> None:
        form, nodes = self.form, self.grid.other_nodes
        slots = np.flatnonzero(self._node_path != _NO_ROW)
        if not slots.size:
            return
        x, v = ca.MX.sym("x", form.x.numel()), ca.MX.sym("v", form.v.numel())
        data = ca.MX.sym("data", self.clock.width)
        model = form.function("on_states", [stack(c.expression for c in self._on_states)])
        outputs = model(x, ca.MX.zeros(form.u.numel()), *self.clock.arguments(data, v)[0])
        layout.add_element(
            "the state constraints",
            ca.Function("node", [stack([x, v]), data], [ca.densify(outputs)]),
            with_shared(self.states[nodes], self.constants),
            self.clock.data(nodes),
            [(self._node_path.ravel()[slots], slots, 1.0)],
        )

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        self.clock.fill(instance.data, settings)

    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, Slopes]:
        view, weights = evaluator.elements[self.point_element], self.grid.weights
        outputs = view.part.values(x[view.element.variables], view.data, evaluator.counters.boxes)
        entries = np.abs(evaluator.element_jacobians(x)[self.point_element])
        mean = weights @ np.nan_to_num(entries, posinf=0)
        states, part = self.states.shape[1], view.part
        own = part.jacobian_outputs < states
        slopes = Slopes(part.jacobian_outputs[own], part.jacobian_inputs[own], mean[own])
        return weights @ np.abs(outputs[:, :states]), slopes

    def _at_points(self, result: Result) -> Samples:
        x = result.point.x
        states = x[self.states[self.grid.point_nodes]]
        return Samples(self.control_sites.fractions, states, x[self.controls])

    def over_time(self, result: Result, expression: ca.MX) -> Trajectory:
        if self.form.only_holds(expression, states=True):
            states = result.point.x[self.states]
            unused = np.zeros((len(states), self.controls.shape[1]))
            sites, samples = self._nodes, Samples(self.grid.fractions, states, unused)
        else:
            sites, samples = self.control_sites, self._at_points(result)
        values = self.evaluate(result, expression, samples)
        curve = sites.curve("value", "expression", values, result.span)
        return replace(curve, _right_continuous=self._intervals is not None)

    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        x, (t0, tf) = result.point.x, result.span
        if kind == "integral":
            values = self.evaluate(result, expression, self._at_points(result))
            return (tf - t0) * self.grid.weights @ values
        end = int(kind == "at_end")
        points, weights = self.grid.extrapolation(end)
        controls = weights @ x[self.controls[points]]
        at_end = Samples(np.array([float(end)]), x[self.states[[-end]]], controls[None])
        return np.asarray(self.evaluate(result, expression, at_end)[0])

    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        return costates.of_collocation(self, result, evaluator)

    def defect_sites(self) -> tuple[Array, Array]:
        shares = np.ones(len(self.grid.fractions))
        for group in self.grid.groups:
            own = np.ones(len(group.rule.nodes))
            own[group.rule.collocated] = group.rule.weights
            shares[group.nodes[:, 1:]] = own[1:]
        return self.grid.fractions[1:], shares[1:]


def _check(form: Formulation, mesh: Collocation) -> None:
    if form.stepped:
        raise ModelError(
            f"The state {entry_names(form.states)[form.stepped[0]]!r} is given by ocp.step, which "
            f"{type(mesh).__name__} collocation cannot use. Give mesh=ox.MultipleShooting(n) or "
            "ox.SingleShooting(n), where n is the number of steps."
        )
    degrees, states = mesh.degrees, form.x.numel()
    check_size(
        f"{mesh.count:,} intervals of degree up to {degrees.max()}",
        int(degrees.sum()) * (states + form.u.numel()),
        int((degrees**2).sum()) * states,
    )
