"""Single shooting: one element that simulates the whole horizon."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance
from ocp_ext.size_limits import MAX_DENSE_HESSIAN
from ocp_ext.transcription.basis import Basis, times_at
from ocp_ext.transcription.numeric_values import Resolver, Settings
from ocp_ext.transcription.phase import Layout, Result, check_size, evaluate_rows
from ocp_ext.transcription.shooting.base import ShootingTranscription
from ocp_ext.transcription.shooting.integrators import scalar_form
from ocp_ext.transcription.standard_form import Formulation, entry_names


class SingleShootingTranscription(ShootingTranscription):
    """A fixed initial state is data. Bounds and final values of the states become rows."""

    def __init__(self, layout: Layout, form: Formulation, mesh: Shooting) -> None:
        _check_width(form, mesh)
        super().__init__(layout, form, mesh)
        declared, size = Resolver(form).resolve({}), form.x.numel()
        lower, upper, initial, final = (
            declared.joined(form.states, key) for key in ("lower", "upper", "initial", "final")
        )
        if np.isnan(initial).any():
            start = Basis(np.array([0.0, 1.0]), 0)
            start.fractions = start.shown
            self.states = self._add_variables(layout, form.states, start)
            self._initial, self._fixed_nodes = layout.data.add((0,)), [(0, "initial")]
        else:
            self.states = layout.variables.add((0, size))
            self._initial, self._fixed_nodes = layout.data.add((size,)), []
        self.controls = self._add_variables(layout, form.controls, self.control_sites)
        self.defects = layout.constraints.add((0, size))
        names, bounded = np.array(entry_names(form.states)), np.isfinite(lower) | np.isfinite(upper)
        self._bounded = np.flatnonzero(bounded)
        self._ending = np.flatnonzero(~bounded & ~np.isnan(final))
        self._bound_rows = self._block(
            layout.constraints.add, list(names[bounded]), mesh.breakpoints[1:]
        )
        self._end_rows = self._block(layout.constraints.add, list(names[self._ending]), np.ones(1))
        limited = np.append(self._bound_rows, self._end_rows)
        path = self._add_path(layout, len(limited))
        self._add_totals(layout)
        self._variables = np.concatenate(
            [self.states.ravel(), self.controls.ravel(), self.constants]
        )
        stations = self._intervals, self._nodes
        blocks = [self._initial, *(block for s in stations for block in (s.own, s.shared))]
        self._data = np.concatenate([block.ravel() for block in blocks])
        self._z, self._d = ca.MX.sym("z", len(self._variables)), ca.MX.sym("d", len(self._data))
        self._data_parts = _split(self._d, blocks)
        rows = len(limited) + sum(track.indices.size for track in self.row_tracks)
        check_size(f"{mesh.count:,} intervals", len(self._variables), rows * len(self._variables))
        self._simulated, outputs = self._simulate(ca.MX(size, mesh.count))
        count = outputs.numel()
        self._terms: list[Terms] = [
            (limited, np.arange(len(limited)), 1.0),
            *path,
            (
                self.objective_and_boundary,
                np.arange(count - len(self.objective_and_boundary), count),
                1.0,
            ),
        ]
        layout.add_element(
            "the simulation",
            ca.Function("simulation", [self._z, self._d], [outputs]),
            self._variables[None],
            self._data[None],
            self._terms,
            expand=False,
        )

    def _simulate(self, pushes: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The states at the nodes, and the outputs. `pushes` displace the later states."""
        form, count = self.form, self.mesh.count
        free, controls, v = _split(self._z, [self.states, self.controls, self.constants])
        fixed, interval_data, interval_shared, node_data, node_shared = self._data_parts
        first = free if self.states.size else fixed
        at_intervals, at_nodes = (
            ca.reshape(
                controls[:, s.windows.ravel().tolist()],
                form.u.numel() * s.windows.shape[1],
                len(s.own),
            )
            for s in (self._intervals, self._nodes)
        )
        symbols, push = self._intervals.symbols(), ca.MX.sym("push", pushes[:, 0].sparsity())
        after, gained = self._interval_function().call(symbols, True)
        interval = ca.Function("interval", [*symbols, push], [after + push, gained])
        later, integrals = interval.mapaccum(count)(
            first, at_intervals, v, interval_data, interval_shared, pushes
        )
        states = ca.horzcat(first, later)
        path = stack([])
        if form.path:
            node = scalar_form(self._path_function())
            path = node.map(count + 1)(states, at_nodes, v, node_data, node_shared)
        [start], [end] = (
            self._nodes.arguments(states[:, k], at_nodes[:, k], v, node_data[:, k], node_shared)[0]
            for k in (0, count)
        )
        totals = form.end_totals(start, end)
        # A state that nothing uses is part of the answer too, so it must stay finite.
        totals[0] += _nan_unless_finite(later)
        if form.integral_rows:
            totals[form.integral_rows] += ca.sum2(integrals)
        limited = [later[self._bounded.tolist(), :], later[self._ending.tolist(), count - 1]]
        return states, ca.densify(stack([*limited, path, totals]))

    @property
    def path_rows(self) -> list[Indices]:
        return [*super().path_rows, self._bound_rows]

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        super().fill_data(instance, settings)
        states = self.form.states
        if self._initial.size:
            instance.data[self._initial] = initial = settings.joined(states, "initial")
            for entry in np.flatnonzero(np.isnan(initial)):
                raise ModelError(
                    f"The initial value of {entry_names(states)[entry]!r} is fixed in the model, "
                    "and single shooting cannot free it later. Declare it with None."
                )
        final = settings.joined(states, "final")
        for limits, key in ((instance.lbg, "lower"), (instance.ubg, "upper")):
            bounds = settings.joined(states, key)
            limits[self._bound_rows] = bounds[self._bounded]
            limits[self._bound_rows[-1]] = np.where(np.isnan(final), bounds, final)[self._bounded]
            limits[self._end_rows] = final[self._ending]

    def _state_variables(self) -> int:
        return int(self.form.x.numel())

    @cached_property
    def _state_function(self) -> ca.Function:
        return ca.Function("states", [self._z, self._d], [ca.densify(ca.vec(self._simulated))])

    def _evaluate(self, function: ca.Function, x: Array, instance: Instance) -> Array:
        return evaluate_rows(function, [x[self._variables][None], instance.data[self._data][None]])

    def node_states(self, x: Array, instance: Instance) -> Array:
        states = self._evaluate(self._state_function, x, instance)
        return states.reshape(self.mesh.count + 1, self.form.x.numel())

    def state_fault(self, evaluator: Evaluator, x: Array) -> str:
        """Which state the simulation loses first, if any."""
        with evaluator.counters.boxes.serving_callbacks():
            lost = np.argwhere(~np.isfinite(self.node_states(x, evaluator.instance)))
        if not len(lost):
            return ""
        name, edges = entry_names(self.form.states)[lost[0, 1]], self.mesh.breakpoints
        time = times_at(edges, self.form.times(x[self.constants]))[lost[0, 0]]
        return f"The simulated state {name!r} is no longer finite at t = {time:.6g}."

    def state_sizes(self, evaluator: Evaluator, x: Array) -> Array:
        with evaluator.counters.boxes.serving_callbacks():
            return np.asarray(np.abs(self.node_states(x, evaluator.instance)).max(axis=0))

    def arriving_costates(self, result: Result) -> Array:
        pushes = ca.MX.sym("pushes", self.form.x.numel(), self.mesh.count)
        outputs = self._simulate(pushes)[1]
        weights, multipliers = np.zeros(outputs.numel()), np.append(1.0, result.point.lam_g)
        for rows, slots, _ in self._terms:
            weights[slots] = multipliers[rows + 1]
        gradient = ca.gradient(ca.dot(ca.DM(weights), outputs), pushes)
        at_rest = ca.substitute(gradient, pushes, ca.MX.zeros(pushes.shape))
        function = ca.Function("costates", [self._z, self._d], [ca.densify(ca.vec(at_rest))])
        return self._evaluate(function, result.point.x, result.instance).reshape(pushes.shape[::-1])


def _check_width(form: Formulation, mesh: Shooting) -> None:
    count = getattr(mesh.controls, "coefficients", mesh.count) * form.u.numel()
    if count > MAX_DENSE_HESSIAN:
        raise ModelError(
            f"Single shooting couples all {count:,} values of the controls, but a dense Hessian is "
            f"limited to {MAX_DENSE_HESSIAN:,}. Use ox.MultipleShooting, or fewer intervals with "
            "more steps each."
        )


def _nan_unless_finite(values: ca.MX) -> ca.MX:
    """Zero or NaN, with no derivative."""
    symbols = ca.MX.sym("values", values.sparsity())
    finite = ca.sum1(ca.vec(ca.fabs(symbols))) < np.inf
    options = {"is_diff_in": [False], "is_diff_out": [False]}
    return ca.Function("finite", [symbols], [ca.if_else(finite, 0, np.nan)], options)(values)


def _split(column: ca.MX, blocks: list[Indices]) -> list[ca.MX]:
    """Parts of the blocks' sizes, with a column for each of a block's rows."""
    parts = ca.vertsplit(column, np.cumsum([0, *(block.size for block in blocks)]).tolist())
    return [
        ca.reshape(part, *block.shape[::-1]) if block.ndim == 2 else part
        for part, block in zip(parts, blocks, strict=True)
    ]
