"""Single shooting: one element simulates the whole horizon, so the states are no variables."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import BSpline, Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance
from ocp_ext.size_limits import MAX_DENSE_HESSIAN
from ocp_ext.transcription.basis import Basis, times_at
from ocp_ext.transcription.builder import NONE, OcpBuilder
from ocp_ext.transcription.numeric_values import Resolver, Settings
from ocp_ext.transcription.results import Result, evaluate_rows
from ocp_ext.transcription.sampling import Sampling
from ocp_ext.transcription.shooting.base import ShootingTranscription
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.shooting.integrators import scalar_form
from ocp_ext.transcription.size_check import check_size
from ocp_ext.transcription.standard_form import Formulation, entry_names


class SingleShootingTranscription(ShootingTranscription):
    """A fixed initial state is data. The states' bounds and final values become constraints.

    The element's outputs are the bounded states at the later breakpoints, the states with a final
    value, the path constraints at the nodes and beside jumps, and last the totals.
    """

    def __init__(self, builder: OcpBuilder, form: Formulation, mesh: Shooting) -> None:
        _check_width(form, mesh)
        super().__init__(builder, form, mesh)
        declared = Resolver(form).resolve({})
        self._add_initial_state(builder, declared)
        self.controls = self._add_variables(builder, form.controls, self.control_grid)
        self.defects = builder.constraints.add((0, form.x.numel()))
        on_states = self._add_state_constraints(builder, declared)
        path = self._add_path(builder, len(on_states))
        self._add_totals(builder)
        self._find_samples(builder)
        self._beside_jumps = [
            beside.element(self._breakpoint_states, self.constants)
            for beside in self._jump_constraints
        ]
        self._declare_symbols()
        constraints = len(on_states) + sum(block.indices.size for block in self.constraint_blocks)
        variables = len(self._variables)
        check_size(f"{mesh.count:,} intervals", variables, constraints * variables)

        self._simulated, outputs = self._simulate(ca.MX(form.x.numel(), mesh.count))
        beside = [constraint.indices.ravel() for constraint in self._jump_constraints]
        last = np.concatenate([*beside, self.objective_and_boundary])
        self._terms: list[Terms] = [
            (on_states, np.arange(len(on_states)), 1.0),
            *path,
            (last, np.arange(outputs.numel() - len(last), outputs.numel()), 1.0),
        ]
        builder.add_element(
            "the simulation",
            ca.Function("simulation", [self._z, self._d], [outputs]),
            self._variables[None],
            self._data[None],
            self._terms,
            expand=False,
        )

    def _add_initial_state(self, builder: OcpBuilder, declared: Settings) -> None:
        """As variables if any of its entries is free, and otherwise as data."""
        form = self.form
        if np.isnan(declared.joined(form.states, "initial")).any():
            start = Basis(np.array([0.0, 1.0]), 0)
            start.fractions = start.shown
            self.states = self._add_variables(builder, form.states, start)
            self._initial = builder.data.add((0,))
            self._fixed_nodes = [(0, "initial")]
        else:
            self.states = builder.variables.add((0, form.x.numel()))
            self._initial = builder.data.add((form.x.numel(),))
            self._fixed_nodes = []

    def _add_state_constraints(self, builder: OcpBuilder, declared: Settings) -> Indices:
        """Add the constraints that stand for the states' bounds and final values."""
        states = self.form.states
        lower, upper, final = (declared.joined(states, key) for key in ("lower", "upper", "final"))
        names = np.array(entry_names(states))
        bounded = np.isfinite(lower) | np.isfinite(upper)
        self._bounded = np.flatnonzero(bounded)
        self._ending = np.flatnonzero(~bounded & ~np.isnan(final))
        add = builder.constraints.add
        self._on_bounds = self._add_block(add, list(names[bounded]), self.mesh.breakpoints[1:])
        self._on_final = self._add_block(add, list(names[self._ending]), np.ones(1))
        return np.append(self._on_bounds, self._on_final)

    def _declare_symbols(self) -> None:
        """The element's variables `_z` and data `_d`, with their indices."""
        self._variables = np.concatenate(
            [self.states.ravel(), self.controls.ravel(), self.constants]
        )
        self._z = ca.MX.sym("z", len(self._variables))
        blocks = [self._initial]
        for inputs in (self._intervals, self._nodes):
            blocks += [inputs.own, inputs.shared]
        inner = [data for _, _, data, _ in self._beside_jumps]
        inner += [element.data for sampling in self.samples for element in sampling.elements]
        blocks.append(np.unique(np.concatenate([NONE, *(data.ravel() for data in inner)])))
        self._inner_data = blocks[-1]
        self._data = np.concatenate([block.ravel() for block in blocks])
        self._d = ca.MX.sym("d", len(self._data))
        self._data_parts = _split(self._d, blocks)

    @property
    def _breakpoint_states(self) -> Indices:
        """Simulated states are no variables, so they are numbered −1, −2 and so on."""
        shape = self.mesh.count + 1, self.form.x.numel()
        return -1 - np.arange(shape[0] * shape[1]).reshape(shape)

    def _simulate(self, pushes: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The states at the nodes, and the outputs. `pushes` displace the later states."""
        form = self.form
        count = self.mesh.count
        free, controls, v = _split(self._z, [self.states, self.controls, self.constants])
        fixed, interval_data, interval_shared, node_data, node_shared, _ = self._data_parts
        first = free if self.states.size else fixed

        def coefficients(inputs: ShootingInputs) -> ca.MX:
            chosen = controls[:, inputs.windows.ravel().tolist()]
            return ca.reshape(chosen, form.u.numel() * inputs.windows.shape[1], len(inputs.own))

        # Integrate one interval after another.
        symbols = self._intervals.symbols()
        push = ca.MX.sym("push", pushes[:, 0].sparsity())
        after, gained = self._interval_function().call(symbols, True)
        interval = ca.Function("interval", [*symbols, push], [after + push, gained])
        later, integrals = interval.mapaccum(count)(
            first, coefficients(self._intervals), v, interval_data, interval_shared, pushes
        )
        states = ca.horzcat(first, later)

        # Evaluate the constraints along the way.
        at_nodes = coefficients(self._nodes)
        outputs = [later[self._bounded.tolist(), :], later[self._ending.tolist(), count - 1]]
        if form.path:
            node = scalar_form(self._path_function())
            outputs.append(node.map(count + 1)(states, at_nodes, v, node_data, node_shared))
        outputs += [self._mapped(*element[:3], states) for element in self._beside_jumps]

        # Add up the totals.
        start, end = (
            self._nodes.arguments(states[:, k], at_nodes[:, k], v, node_data[:, k], node_shared)
            for k in (0, count)
        )
        sampled = stack(self._sampled(sampling, states) for sampling in self.samples)
        totals = form.end_totals(start[0][0], end[0][0], sampled)
        # A state that nothing uses is part of the answer too, so it must stay finite.
        totals[0] += _nan_unless_finite(later)
        if form.integral_rows:
            totals[form.integral_rows] += ca.sum2(integrals)
        return states, ca.densify(stack([*outputs, totals]))

    def _mapped(
        self, function: ca.Function, variables: Indices, data: Indices, states: ca.MX
    ) -> ca.MX:
        """What would be an element of its own, with a column for each point, from the states."""
        points = len(variables)
        if not points:
            return stack([])
        order = np.argsort(self._variables)
        in_z = order[np.searchsorted(self._variables[order], variables[variables >= 0])]
        positions = len(self._variables) - 1 - variables
        positions[variables >= 0] = in_z
        z = stack([self._z, states])[positions.ravel().tolist()]
        given = self._data_parts[-1][np.searchsorted(self._inner_data, data.ravel()).tolist()]
        mapped = scalar_form(function).map(points)
        return mapped(ca.reshape(z, -1, points), ca.reshape(given, -1, points))

    def _sampled(self, sampling: Sampling, states: ca.MX) -> ca.MX:
        """The values of an `ocp.at`, with a column for each time."""
        [element] = sampling.elements
        values = self._mapped(element.function, element.variables, element.data, states)
        points = len(element.times)
        into_times = sparse.csc_matrix((np.ones(points), (np.arange(points), element.times)))
        return values @ ca.DM(into_times)

    @property
    def path_constraints(self) -> list[Indices]:
        return [*super().path_constraints, self._on_bounds]

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        super().fill_data(instance, settings)
        states = self.form.states
        if self._initial.size:
            initial = settings.joined(states, "initial")
            if np.isnan(initial).any():
                name = entry_names(states)[np.isnan(initial).argmax()]
                raise ModelError(
                    f"The initial value of {name!r} is fixed in the model, "
                    "and single shooting cannot free it later. Declare it with None."
                )
            instance.data[self._initial] = initial
        final = settings.joined(states, "final")
        for target, key in ((instance.lbg, "lower"), (instance.ubg, "upper")):
            bounds = settings.joined(states, key)
            target[self._on_bounds] = bounds[self._bounded]
            target[self._on_bounds[-1]] = np.where(np.isnan(final), bounds, final)[self._bounded]
            target[self._on_final] = final[self._ending]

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
        """A sentence on the first state that the simulation loses, or "" if all stay finite."""
        with evaluator.counters.boxes.serving_callbacks():
            lost = np.argwhere(~np.isfinite(self.node_states(x, evaluator.instance)))
        if not len(lost):
            return ""
        node, entry = lost[0]
        name = entry_names(self.form.states)[entry]
        time = times_at(self.mesh.breakpoints, self.form.times(x[self.constants]))[node]
        return f"The simulated state {name!r} is no longer finite at t = {time:.6g}."

    def state_sizes(self, evaluator: Evaluator, x: Array) -> Array:
        with evaluator.counters.boxes.serving_callbacks():
            return np.asarray(np.abs(self.node_states(x, evaluator.instance)).max(axis=0))

    def arriving_costates(self, result: Result) -> Array:
        """They are the Lagrangian's derivatives by a push on the states at each breakpoint."""
        pushes = ca.MX.sym("pushes", self.form.x.numel(), self.mesh.count)
        outputs = self._simulate(pushes)[1]
        multipliers = np.append(1.0, result.point.lam_g)
        weights = np.zeros(outputs.numel())
        for constraints, own_outputs, _ in self._terms:
            weights[own_outputs] = multipliers[constraints + 1]
        gradient = ca.gradient(ca.dot(ca.DM(weights), outputs), pushes)
        at_rest = ca.substitute(gradient, pushes, ca.MX.zeros(pushes.shape))
        function = ca.Function("costates", [self._z, self._d], [ca.densify(ca.vec(at_rest))])
        return self._evaluate(function, result.point.x, result.instance).reshape(pushes.shape[::-1])


def _check_width(form: Formulation, mesh: Shooting) -> None:
    spline = mesh.controls
    count = (spline.coefficients if isinstance(spline, BSpline) else mesh.count) * form.u.numel()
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
