"""Direct collocation: the variables, rows and elements of one horizon."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.limits import MAX_ENTRIES, MAX_VARIABLES
from ocp_ext.modeling.declarations import selected_entries, symbols_in
from ocp_ext.modeling.mesh import Collocation
from ocp_ext.nlp.builder import OBJECTIVE, Builder
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, SetMembership
from ocp_ext.transcription.clock import Clock
from ocp_ext.transcription.formulation import Formulation, entry_names, slices, stack
from ocp_ext.transcription.rules import Grid
from ocp_ext.transcription.settings import Settings


class CollocatedHorizon:
    """Index arrays are shaped (nodes or points, entries)."""

    def __init__(self, builder: Builder, form: Formulation, mesh: Collocation) -> None:
        _check_size(form, mesh)
        self.form, self.mesh, self.grid = form, mesh, Grid(mesh)
        grid = self.grid
        self.clock = Clock(builder, form, grid.fractions)
        nodes, points = np.arange(len(grid.fractions)), grid.point_nodes
        add_variables, add_rows = builder.variables.add, builder.rows.add
        state_names = entry_names(form.states)
        self.states = self._block(add_variables, state_names, nodes)
        self.controls = self._block(add_variables, entry_names(form.controls), points)
        self.constants = add_variables((form.v.numel(),), entry_names(form.constants).__getitem__)
        self.defects = self._block(
            add_rows, [f"the dynamics of {n}" for n in state_names], nodes[1:]
        )
        self.path = self._block(add_rows, entry_names(form.path), points)
        once = entry_names(form.once)
        self.once = add_rows((len(once),), once.__getitem__)
        self._totals = np.append(OBJECTIVE, self.once)
        self.point_element = self._add_points(builder)
        self._add_ends(builder)
        self._add_other_nodes(builder)

    def _block(self, add: Callable[..., Indices], names: list[str], nodes: Indices) -> Indices:
        clock = self.clock
        return add(
            (len(nodes), len(names)), lambda at, i: f"{names[i]} {clock.label(int(nodes[at]))}"
        )

    def _inputs(self, *columns: Indices) -> Indices:
        """The given variables of each point, and then the constants."""
        shared = np.broadcast_to(self.constants, (len(columns[0]), len(self.constants)))
        return np.hstack([*columns, shared])

    def _add_points(self, builder: Builder) -> int:
        form, grid = self.form, self.grid
        x, u, v = (ca.MX.sym("z", part.numel()) for part in (form.x, form.u, form.v))
        data = ca.MX.sym("data", self.clock.width)
        arguments, length = self.clock.arguments(data, v)
        path = stack(constraint.expression for constraint in form.path)
        model = form.function("model", [stack([form.rates, form.integrands]), path])
        per_time, constraints = model(x, u, *arguments)
        outputs = stack([length * per_time, constraints])
        slots = np.arange(len(grid.weights) * outputs.numel()).reshape(len(grid.weights), -1)
        rates, integrands, paths = np.split(slots, [x.numel(), per_time.numel()], axis=1)
        differences = grid.differences
        builder.add_linear(
            self.defects[differences.row], self.states[differences.col], differences.data[:, None]
        )
        return builder.add_element(
            "the model",
            ca.Function("point", [stack([x, u, v]), data], [outputs]),
            self._inputs(self.states[grid.point_nodes], self.controls),
            self.clock.data(grid.point_nodes),
            [
                (self.defects[grid.rates.row], rates[grid.rates.col], -grid.rates.data[:, None]),
                (self._totals[form.integral_rows], integrands, grid.weights[:, None]),
                (self.path, paths, 1.0),
            ],
        )

    def _add_ends(self, builder: Builder) -> None:
        form, grid = self.form, self.grid
        if form.end_terms.is_zero():
            return
        v = ca.MX.sym("v", form.v.numel())
        symbols, variables, data, values = [], [], [], []
        for end, (_, expression) in enumerate(form.ends):
            points, weights = grid.extrapolation(end)
            x, u = ca.MX.sym("x", form.x.numel()), ca.MX.sym("u", form.u.numel(), len(points))
            data.append(ca.MX.sym("data", self.clock.width))
            arguments, _ = self.clock.arguments(data[-1], v)
            values.append(form.function("at_end", [expression])(x, u @ weights, *arguments))
            symbols += [x, u]
            variables += [self.states[-end], self.controls[points].ravel()]
        inputs = [*(symbol for symbol, _ in form.ends), form.v, form.parameters]
        terms = ca.Function("totals", inputs, [form.end_terms])(*values, v, arguments[-1])
        builder.add_element(
            "the objective and end constraints",
            ca.Function("ends", [stack([*symbols, v]), stack(data)], [ca.densify(terms)]),
            self._inputs(np.concatenate(variables)[None]),
            self.clock.data(np.array([0, len(grid.fractions) - 1])).reshape(1, -1),
            [(self._totals, np.arange(len(self._totals)), 1.0)],
        )

    def _add_other_nodes(self, builder: Builder) -> None:
        """Inequalities in states alone also hold at the nodes that are not collocated."""
        form, nodes = self.form, self.grid.other_nodes
        controls = symbols_in(form.u)
        self.on_states = [
            c for c in form.path if not c.equality and controls.isdisjoint(symbols_in(c.expression))
        ]
        self.node_path = self._block(builder.rows.add, entry_names(self.on_states), nodes)
        if not self.node_path.size:
            return
        x, v = ca.MX.sym("x", form.x.numel()), ca.MX.sym("v", form.v.numel())
        data = ca.MX.sym("data", self.clock.width)
        model = form.function("on_states", [stack(c.expression for c in self.on_states)])
        outputs = model(x, ca.MX.zeros(form.u.numel()), *self.clock.arguments(data, v)[0])
        builder.add_element(
            "the state constraints",
            ca.Function("node", [stack([x, v]), data], [outputs]),
            self._inputs(self.states[nodes]),
            self.clock.data(nodes),
            [(self.node_path.ravel(), np.arange(self.node_path.size), 1.0)],
        )

    @property
    def path_rows(self) -> list[Indices]:
        return [self.path, self.node_path]

    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, Array]:
        """Over the horizon, the mean |rates| times its length, and their |derivatives|."""
        view, weights = evaluator.elements[self.point_element], self.grid.weights
        outputs = view.part.values(x[view.element.variables], view.data, evaluator.ledger.boxes)
        entries = np.abs(evaluator.element_jacobians(x)[self.point_element])
        slopes = np.zeros((view.element.outputs, view.element.inputs))
        mean = weights @ np.nan_to_num(entries, posinf=0)
        slopes[view.part.jacobian_outputs, view.part.jacobian_inputs] = mean
        states = self.states.shape[1]
        return weights @ np.abs(outputs[:, :states]), slopes[:states]

    def memberships(self) -> list[SetMembership]:
        form, found = self.form, []
        fractions, rows = self.grid.fractions[self.grid.point_nodes], slices(form.path)
        for name, membership in form.model.memberships.items():
            entries = selected_entries(membership.control, form.controls)
            if entries is not None:
                own = self.path[:, rows[name]] if name in rows else None
                variables = self.controls[:, entries]
                found.append(SetMembership(name, membership.set, variables, fractions, own))
        return found

    def fill(self, instance: Instance, settings: Settings) -> None:
        """Write this horizon's bounds, guess and data."""
        form, fractions = self.form, self.grid.fractions
        self.clock.fill(instance.data, settings)
        instance.guess[self.constants] = settings.guess(form.constants, np.zeros(1), 0, 1)
        horizon = form.times(instance.guess[self.constants])
        instance.guess[self.states] = settings.guess(form.states, fractions, *horizon)
        at_points = fractions[self.grid.point_nodes]
        instance.guess[self.controls] = settings.guess(form.controls, at_points, *horizon)
        for variables, quantities in (
            (self.states, form.states),
            (self.controls, form.controls),
            (self.constants, form.constants),
        ):
            instance.lbx[variables] = settings.joined(quantities, "lower")
            instance.ubx[variables] = settings.joined(quantities, "upper")
        for node, key in ((0, "initial"), (-1, "final")):
            values: Array = settings.joined(form.states, key)
            fixed, values = self.states[node, ~np.isnan(values)], values[~np.isnan(values)]
            instance.lbx[fixed] = instance.ubx[fixed] = instance.guess[fixed] = values
        instance.lbg[self.defects] = instance.ubg[self.defects] = 0
        for rows, constraints in (
            (self.path, form.path),
            (self.once, form.once),
            (self.node_path, self.on_states),
        ):
            instance.lbg[rows] = settings.joined_limits(constraints, 0)
            instance.ubg[rows] = settings.joined_limits(constraints, 1)


def _check_size(form: Formulation, mesh: Collocation) -> None:
    degrees, states = mesh.degrees, form.x.numel()
    variables = int(degrees.sum()) * (states + form.u.numel())
    if variables > MAX_VARIABLES or int((degrees**2).sum()) * states > MAX_ENTRIES:
        raise ModelError(
            f"{mesh.count:,} intervals of degree up to {degrees.max()} give this model "
            f"{variables:,} variables, which is beyond the limits of {MAX_VARIABLES:,} variables "
            f"and {MAX_ENTRIES:,} matrix entries. Use a coarser mesh or a lower degree."
        )
