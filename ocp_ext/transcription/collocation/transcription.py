"""Direct collocation: the variables, constraints and elements of one phase.

On each interval the states are a polynomial through their values at the nodes, and its derivative
must equal the model's rates at the collocation points. With the matrices of `quadrature.Rule`, the
defects of an interval that lasts h are

    differences @ x(nodes) − h · rates @ f(x(points), u(points), t) = 0.

Integrals use the same points with the rule's weights. One element evaluates the model at every
point, and its outputs enter the defects, the integrals and the path constraints linearly.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import symbols_in
from ocp_ext.modeling.mesh import Collocation
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis, TimeGrid
from ocp_ext.transcription.builder import NONE, OcpBuilder
from ocp_ext.transcription.collocation.costates import costates_and_hamiltonian
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.phase import End, PhaseTranscription
from ocp_ext.transcription.point_data import PointData, with_shared
from ocp_ext.transcription.quadrature import Grid, Group, symbolic_lagrange
from ocp_ext.transcription.results import RateDerivatives, Result, Samples
from ocp_ext.transcription.sampling import Interpolation
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices

_NO_CONSTRAINT = -2  # in the place of an index; −1 is the objective


class CollocationTranscription(PhaseTranscription):
    """`states` has a row for each node, and `controls` and `path` have one for each point.

    The points of an interval share a control that is held over it, and the constraints that hold
    only such controls.

    Attributes:
        grid: The nodes and the points.
        path: The indices of the path constraints that each point's outputs enter.
        point_element: The position among the NLP's elements of the model at the points.
    """

    mesh: Collocation

    def __init__(self, builder: OcpBuilder, form: Formulation, mesh: Collocation) -> None:
        _check_continuous(form, mesh)
        super().__init__(form, mesh)
        self.grid = Grid(mesh, jumps=bool(mesh.controls or form.jumps))
        self._find_times(builder)
        self.states = self._add_variables(builder, form.states, self._nodes)
        self.controls = self._add_controls(builder)
        self.defects = self._add_defects(builder, self.grid.fractions[1:])
        self._add_path(builder)
        self._add_totals(builder)
        self.point_element = self._add_points(builder)
        self._add_shared_elements(builder, self.states[self.grid.edges], self._end)
        self._add_other_nodes(builder)

    def _find_times(self, builder: OcpBuilder) -> None:
        """The grids of the nodes, the points and the intervals, and the data at those times."""
        form = self.form
        grid = self.grid
        edges = grid.breakpoints
        exact = grid.fractions[grid.point_nodes]
        on_sides = form.on_sides(exact, grid.point_sides)
        self.control_grid = TimeGrid(on_sides, grid.weights, edges, grid.through_points)
        self.control_grid.shown = exact
        self.control_grid.right_continuous = bool(form.jumps.held)
        weights = np.bincount(grid.point_nodes, grid.weights, len(grid.fractions)).astype(float)
        weighted = self.control_grid if len(grid.other_nodes) else None
        self._nodes = TimeGrid(grid.fractions, weights, edges, grid.through_nodes, weighted)
        self._intervals = Basis(edges, 0) if self.mesh.controls else None
        # The data has a row for each node. Where sides matter, one for each point follows.
        if form.has_sides:
            self._point_data = PointData(builder, form, np.append(grid.fractions, on_sides))
            self._point_rows = len(grid.fractions) + np.arange(len(on_sides))
        else:
            self._point_data = PointData(builder, form, grid.fractions)
            self._point_rows = grid.point_nodes

    def _is_held(self, quantity: Quantity) -> bool:
        return self._intervals is not None and quantity.kind == "control"

    def _add_controls(self, builder: OcpBuilder) -> Indices:
        if self._intervals is None:
            return self._add_variables(builder, self.form.controls, self.control_grid)
        columns = [
            self._add_variables(builder, [quantity], self._intervals)[self.grid.point_intervals]
            if self._is_held(quantity)
            else self._add_variables(builder, [quantity], self.control_grid)
            for quantity in self.form.controls
        ]
        return np.hstack([self.states[self.grid.point_nodes, :0], *columns])

    def _add_path(self, builder: OcpBuilder) -> None:
        form = self.form
        grid = self.grid
        at_points = [self.controls[:, :0]]
        at_others = [self.states[grid.other_nodes, :0]]
        self._on_states = []
        for constraint in form.path:
            if form.only_holds(constraint.expression, states=True):
                nodes, times = self._state_constraint_times(constraint)
                indices = np.full((len(grid.fractions), constraint.size), _NO_CONSTRAINT)
                indices[nodes] = self._add_path_constraint(builder, constraint, times)
                at_points.append(indices[grid.point_nodes])
                at_others.append(indices[grid.other_nodes])
                self._on_states.append(constraint)
            elif self._intervals and form.only_holds(constraint.expression, states=False):
                indices = self._add_path_constraint(builder, constraint, self._intervals)
                at_points.append(indices[grid.point_intervals])
            else:
                at_points.append(self._add_path_constraint(builder, constraint, self.control_grid))
        self.path = np.hstack(at_points)
        self._path_at_others = np.hstack(at_others)
        # A constraint that several points share is their mean.
        self.path_shares = 1 / np.bincount(self.path.ravel())[self.path]

    def _state_constraint_times(self, constraint: Constraint) -> tuple[Indices, TimeGrid]:
        """The nodes at which a constraint in states alone holds. An inequality holds at all.

        An equality uses up one control at each point, so beyond those it holds only at the start,
        unless it singles out times itself.
        """
        grid = self.grid
        everywhere = not constraint.equality or self._path_jumps[constraint.name].has_equality
        if everywhere or len(grid.other_nodes) < 2:
            return np.arange(len(grid.fractions)), self._nodes
        nodes = np.append(0, grid.point_nodes)
        fractions = self._nodes.fractions[nodes]
        weights = self._nodes.weights[nodes]
        fit = grid.through_points
        return nodes, TimeGrid(fractions, weights, grid.breakpoints, fit, self.control_grid)

    def _point_function(self) -> tuple[ca.Function, Indices]:
        """A point's rates and integrands, times the horizon's length, and its path constraints.

        Also returns the indices of its data at every point.
        """
        form = self.form
        x, u, v = (ca.MX.sym("z", part.numel()) for part in (form.x, form.u, form.v))
        data = ca.MX.sym("data", self._point_data.width)
        indices = self._point_data.data(self._point_rows)
        arguments, length = self._point_data.arguments(data, v)
        exact = [constraint for constraint in form.path if self._takes_exact_time(constraint)]
        on_side = [ca.MX.zeros(c.size) if c in exact else c.expression for c in form.path]
        model = form.function("model", [stack([form.rates, form.integrands]), stack(on_side)])
        per_time, path = model(x, u, *arguments)
        if exact:
            node_data = ca.MX.sym("data", self._point_data.width)
            at_node = [c.expression if c in exact else ca.MX.zeros(c.size) for c in form.path]
            model = form.function("exact", [stack(at_node)])
            path += model(x, u, *self._point_data.arguments(node_data, v)[0])
            data = stack([data, node_data])
            indices = np.hstack([indices, self._point_data.data(self.grid.point_nodes)])
        outputs = ca.densify(stack([length * per_time, path]))
        return ca.Function("point", [stack([x, u, v]), data], [outputs]), indices

    def _add_points(self, builder: OcpBuilder) -> int:
        form = self.form
        grid = self.grid
        function, data = self._point_function()
        points = len(grid.weights)
        outputs = np.arange(points * function.numel_out(0)).reshape(points, -1)
        edges = np.cumsum([form.x.numel(), form.integrands.numel()])
        rates, integrands, path = np.split(outputs, edges, axis=1)
        terms = [self._add_group_defects(builder, group, rates) for group in grid.groups]
        integrals = self.objective_and_boundary[form.integral_rows]
        terms.append((integrals, integrands, grid.weights[:, None]))
        terms.append((self.path, path, self.path_shares))
        own = np.hstack([self.states[grid.point_nodes], self.controls])
        variables = with_shared(own, self.constants)
        return builder.add_element("the model", function, variables, data, terms)

    def _add_group_defects(self, builder: OcpBuilder, group: Group, rates: Indices) -> Terms:
        """Add the defects' terms in the states, and return those in the element's outputs."""
        rule = group.rule
        defects = self.defects[group.nodes[:, :-1]]
        row, node = np.nonzero(rule.differences)
        states = self.states[group.nodes[:, node]]
        builder.add_linear(defects[:, row], states, rule.differences[row, node, None])
        row, point = np.nonzero(rule.rates)
        shares = np.diff(self.grid.breakpoints)[group.intervals, None] * rule.rates[row, point]
        return defects[:, row], rates[group.points[:, point]], -shares[..., None]

    def _end(self, end: int, v: ca.MX) -> End:
        points, weights = self.grid.extrapolation(end)
        x = ca.MX.sym("x", self.form.x.numel())
        u = ca.MX.sym("u", self.form.u.numel(), len(points))
        data = ca.MX.sym("data", self._point_data.width)
        node = end * (len(self.states) - 1)
        return End(
            stack([x, u]),
            np.append(self.states[node], self.controls[points]),
            data,
            self._point_data.data(np.array([node])),
            [x, u @ weights, *self._point_data.arguments(data, v)[0]],
        )

    def _add_other_nodes(self, builder: OcpBuilder) -> None:
        """Add the constraints on states at the nodes that are no collocation points."""
        form = self.form
        outputs = np.flatnonzero(self._path_at_others != _NO_CONSTRAINT)
        if not outputs.size:
            return
        x = ca.MX.sym("x", form.x.numel())
        v = ca.MX.sym("v", form.v.numel())
        data = ca.MX.sym("data", self._point_data.width)
        model = form.function("on_states", [stack(c.expression for c in self._on_states)])
        values = model(x, ca.MX.zeros(form.u.numel()), *self._point_data.arguments(data, v)[0])
        builder.add_element(
            "the state constraints",
            ca.Function("node", [stack([x, v]), data], [ca.densify(values)]),
            with_shared(self.states[self.grid.other_nodes], self.constants),
            self._point_data.data(self.grid.other_nodes),
            [(self._path_at_others.ravel()[outputs], outputs, 1.0)],
        )

    def _interpolations(self, builder: OcpBuilder, expression: ca.MX) -> list[Interpolation]:
        used = symbols_in(expression)
        return [self._interpolation(group, used) for group in self.grid.groups]

    def _interpolation(self, group: Group, used: set[int]) -> Interpolation:
        """The polynomials of a group of intervals. Quantities that are not `used` are zero."""
        form = self.form
        along = ca.MX.sym("along")
        symbols = []
        variables = [np.zeros((len(group.intervals), 0), dtype=np.intp)]
        outputs = []
        for quantities, indices, nodes in (
            (form.states, self.states[group.nodes], group.rule.nodes),
            (form.controls, self.controls[group.points], group.rule.nodes[group.rule.collocated]),
        ):
            weights = symbolic_lagrange(nodes, along)
            values = []
            for quantity, entries in zip(quantities, slices(quantities).values(), strict=True):
                if hash(quantity.symbol) not in used:
                    values.append(ca.MX.zeros(quantity.size))
                    continue
                count = 1 if self._is_held(quantity) else len(nodes)
                symbols.append(ca.MX.sym(quantity.name, quantity.size, count))
                variables.append(indices[:, :count, entries].reshape(len(indices), -1))
                values.append(symbols[-1] if count == 1 else symbols[-1] @ weights)
            outputs.append(stack(values))
        inputs = [stack(symbols), ca.MX.sym("v", form.v.numel()), ca.MX.sym("data", 0), along]
        function = ca.Function("interpolate", inputs, outputs)
        no_data = NONE.reshape(len(group.intervals), 0)
        return Interpolation(function, group.intervals, np.hstack(variables), no_data)

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        super().fill_data(instance, settings)
        self._point_data.fill(instance.data, settings)

    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, RateDerivatives]:
        view = evaluator.elements[self.point_element]
        part = view.part
        weights = self.grid.weights
        states = self.states.shape[1]
        outputs = part.values(x[view.element.variables], view.data, evaluator.counters.boxes)
        entries = np.abs(evaluator.element_jacobians(x)[self.point_element])
        mean = weights @ np.nan_to_num(entries, posinf=0)
        own = part.jacobian_outputs < states
        derivatives = RateDerivatives(
            part.jacobian_outputs[own], part.jacobian_inputs[own], mean[own]
        )
        return weights @ np.abs(outputs[:, :states]), derivatives

    def _at_points(self, result: Result, points: Indices, sides: Array, jumps: bool) -> Samples:
        """These collocation points. If anything jumps, they are just on these sides of a time."""
        x = result.point.x
        fractions = self.control_grid.shown[points]
        if jumps or self.form.has_sides:
            fractions = fractions + 2 * self.form.side_margin * sides
        states = x[self.states[self.grid.point_nodes[points]]]
        return Samples(fractions, states, x[self.controls[points]])

    def _integral(self, result: Result, expression: ca.MX) -> Array:
        jumps = bool(self.form.jumps_of(expression))
        durations = np.diff(self.grid.breakpoints) * (result.span[1] - result.span[0])
        total = np.zeros(expression.numel())
        for group in self.grid.groups:  # A point that two intervals share counts in each.
            sides = np.tile(group.rule.sides, len(group.intervals))
            samples = self._at_points(result, group.points.ravel(), sides, jumps)
            weights = np.outer(durations[group.intervals], group.rule.weights).ravel()
            total += weights @ self.evaluate(result, expression, samples)
        return total

    def _through_points(self, result: Result, expression: ca.MX) -> Trajectory:
        if self.form.only_holds(expression, states=True):
            states = result.point.x[self.states]
            unused = np.zeros((len(states), self.controls.shape[1]))
            times = self._nodes
            samples = Samples(self.grid.fractions, states, unused)
        else:
            times = self.control_grid
            jumps = bool(self.form.jumps_of(expression))
            points = np.arange(len(self.controls))
            samples = self._at_points(result, points, self.grid.point_sides, jumps)
        values = self.evaluate(result, expression, samples)
        curve = times.curve("value", "expression", values, result.span)
        return replace(curve, _right_continuous=True) if self._intervals else curve

    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        if kind == "integral":
            return self._integral(result, expression)
        x = result.point.x
        end = int(kind == "at_end")
        points, weights = self.grid.extrapolation(end)
        controls = weights @ x[self.controls[points]]
        at_end = Samples(np.array([float(end)]), x[self.states[[-end]]], controls[None])
        return np.asarray(self.evaluate(result, expression, at_end)[0])

    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        return costates_and_hamiltonian(self, self.grid, self.point_element, result, evaluator)

    def defect_times(self) -> tuple[Array, Array]:
        shares = np.ones(len(self.grid.fractions))
        for group in self.grid.groups:
            own = np.ones(len(group.rule.nodes))
            own[group.rule.collocated] = group.rule.weights
            shares[group.nodes[:, 1:]] = own[1:]
        return self.grid.fractions[1:], shares[1:]


def _check_continuous(form: Formulation, mesh: Collocation) -> None:
    if form.stepped:
        raise ModelError(
            f"The state {entry_names(form.states)[form.stepped[0]]!r} is given by ocp.step, which "
            f"{type(mesh).__name__} collocation cannot use. Give mesh=ox.MultipleShooting(n) or "
            "ox.SingleShooting(n), where n is the number of steps."
        )
