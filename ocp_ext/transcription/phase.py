"""What collocation and shooting share: one phase's variables, constraints, bounds and results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import selected_entries, symbols_in
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.nlp.builder import OBJECTIVE, Terms
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Point, SetMembership
from ocp_ext.trajectory import Trajectory, unbounded
from ocp_ext.transcription.basis import (
    IndexBlock,
    TimeGrid,
    gauss_nodes,
    through_pieces,
    times_at,
    within,
)
from ocp_ext.transcription.builder import NONE, OcpBuilder
from ocp_ext.transcription.default_mesh import inner_fractions, required_breakpoints
from ocp_ext.transcription.jump_constraints import JumpConstraint
from ocp_ext.transcription.jumps import AFTER, BEFORE, Jumps
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.results import RateDerivatives, Result, Samples, evaluate_rows
from ocp_ext.transcription.sampling import Interpolation, Sampling
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices

# With more values of `ocp.at` than this, the objective is quicker to build as vector operations.
_MOST_EXPANDED_SAMPLES = 100


@dataclass(frozen=True, eq=False)
class End:
    """One end of the horizon, as the element of the end terms sees it.

    Attributes:
        z: The symbols of its variables.
        variables: Their indices.
        data: The symbols of its data.
        data_indices: Their indices.
        arguments: The model's inputs there, in those symbols.
    """

    z: ca.MX
    variables: Indices
    data: ca.MX
    data_indices: Indices
    arguments: list[ca.MX]


class PhaseTranscription(ABC):
    """One phase's part of the NLP. Index arrays are shaped (times, entries).

    Attributes:
        states: The indices of the states' variables.
        controls: Those of the controls' and the algebraic variables.
        constants: Those of the variables that are constant in time.
        control_grid: The times of the rows of `controls`.
        defects: The indices of the constraints that impose the dynamics.
        boundary_constraints: Those of the constraints that hold once.
        objective_and_boundary: Those of the formulation's totals, with `OBJECTIVE` first.
        variable_blocks: The variables of each quantity that varies in time.
        constraint_blocks: The NLP's constraints for each path constraint.
        samples: The transcription of each `ocp.at`.
    """

    states: Indices
    controls: Indices
    defects: Indices
    control_grid: TimeGrid
    # The rows of `states` that a given value fixes, and the name of that setting.
    _fixed_nodes: Sequence[tuple[int, str]] = ((0, "initial"), (-1, "final"))

    def __init__(self, form: Formulation, mesh: Mesh) -> None:
        self.form = form
        self.mesh = mesh
        self.variable_blocks: list[IndexBlock] = []
        self.constraint_blocks: list[IndexBlock] = []
        self.samples: list[Sampling] = []
        self._jump_constraints: list[JumpConstraint] = []

    # Building

    def _add_block(
        self, add: Callable[..., Indices], names: list[str], fractions: Array
    ) -> Indices:
        """New indices for these entries at these times, from `add`, with names for messages."""
        return add((len(fractions), len(names)), partial(_label, self.form, names, fractions))

    def _add_variables(
        self, builder: OcpBuilder, quantities: Sequence[Quantity], grid: TimeGrid
    ) -> Indices:
        indices = self._add_block(builder.variables.add, entry_names(quantities), grid.shown)
        for quantity, entries in zip(quantities, slices(quantities).values(), strict=True):
            self.variable_blocks.append(IndexBlock(quantity, indices[:, entries], grid))
        return indices

    def _add_defects(self, builder: OcpBuilder, fractions: Array) -> Indices:
        names = [f"the dynamics of {name}" for name in entry_names(self.form.states)]
        return self._add_block(builder.constraints.add, names, fractions)

    def _add_path_constraint(
        self, builder: OcpBuilder, constraint: Constraint, grid: TimeGrid
    ) -> Indices:
        """Its indices on the grid. One on the states that jumps is also imposed beside jumps."""
        count = len(grid.shown)
        jumps = self._path_jumps[constraint.name]
        beside = None
        if self.mesh.count > 1 and JumpConstraint.is_needed(self.form, constraint, jumps):
            beside = JumpConstraint(builder, self.form, constraint, jumps, self.mesh.breakpoints)
            self._jump_constraints.append(beside)
            grid = grid.extended(self.mesh.breakpoints[beside.breakpoints])
        indices = self._add_block(builder.constraints.add, entry_names([constraint]), grid.shown)
        self.constraint_blocks.append(IndexBlock(constraint, indices, grid))
        if beside is not None:
            beside.indices = indices[count:]
        return indices[:count]

    @cached_property
    def _path_jumps(self) -> dict[str, Jumps]:
        return {c.name: self.form.jumps_of(c.expression) for c in self.form.path}

    def _takes_exact_time(self, constraint: Constraint) -> bool:
        """Whether at a breakpoint it must see that very time, and not one interval's side of it."""
        jumps = self._path_jumps[constraint.name]
        on_states = self.form.only_holds(constraint.expression, states=True)
        return self.form.has_sides and (jumps.has_equality or (bool(jumps) and on_states))

    def _add_totals(self, builder: OcpBuilder) -> None:
        """Add the constants, and the constraints that hold once."""
        self.constants = np.concatenate([NONE, *map(builder.constant, self.form.constants)])
        names = entry_names(self.form.boundary_constraints)
        self.boundary_constraints = builder.constraints.add((len(names),), names.__getitem__)
        self.objective_and_boundary = np.concatenate(
            [[OBJECTIVE], self.boundary_constraints, builder.links]
        )

    def _find_samples(self, builder: OcpBuilder) -> None:
        """Build the elements of each `ocp.at`."""
        for functional in self.form.sampled:
            sampling = Sampling(
                builder,
                self.form,
                functional,
                self.mesh.breakpoints,
                self._interpolations(builder, functional.expression),
                self.constants,
                self._side_of(functional.expression),
            )
            self.samples.append(sampling)

    @abstractmethod
    def _interpolations(self, builder: OcpBuilder, expression: ca.MX) -> list[Interpolation]:
        """How to find, within each interval, the states and controls that an expression holds."""

    def _side_of(self, expression: ca.MX) -> int:
        """The side of a breakpoint whose controls it takes: that which their trajectories do."""
        used = symbols_in(expression)
        for block in self.variable_blocks:
            assert isinstance(block.item, Quantity)
            if block.sites.right_continuous and hash(block.item.symbol) in used:
                return AFTER
        return BEFORE

    def _add_shared_elements(
        self, builder: OcpBuilder, breakpoint_states: Indices, end_at: Callable[[int, ca.MX], End]
    ) -> None:
        """Add the elements that are alike wherever the states are variables."""
        for beside in self._jump_constraints:
            element = beside.element(breakpoint_states, self.constants)
            builder.add_element("the state constraints", *element)
        self._find_samples(builder)
        for sampling in self.samples:
            sampling.add_variables(builder)
        if not self.form.end_terms.is_zero():
            self._add_end_terms(builder, end_at)

    def _add_end_terms(self, builder: OcpBuilder, end_at: Callable[[int, ca.MX], End]) -> None:
        sampled = np.concatenate([NONE, *(s.variables.ravel() for s in self.samples)])
        values = ca.MX.sym("sampled", len(sampled))
        v = ca.MX.sym("v", len(self.constants))
        first = end_at(0, v)
        last = end_at(1, v)
        inputs = [stack([first.z, last.z, v, values]), stack([first.data, last.data])]
        totals = self.form.end_totals(first.arguments, last.arguments, values)
        terms: Terms = (self.objective_and_boundary, np.arange(totals.numel()), 1.0)
        builder.add_element(
            "the objective and end constraints",
            ca.Function("ends", inputs, [totals]),
            np.concatenate([first.variables, last.variables, self.constants, sampled])[None],
            np.append(first.data_indices, last.data_indices)[None],
            [terms],
            expand=len(sampled) <= _MOST_EXPANDED_SAMPLES,
        )

    # Structure

    @property
    def path_constraints(self) -> list[Indices]:
        """The NLP's constraints for each path constraint, shaped (times, entries)."""
        return [block.indices for block in self.constraint_blocks]

    @cached_property
    def required_breakpoints(self) -> Array:
        """The fractions of the horizon that a good mesh has breakpoints at, such as jumps."""
        return required_breakpoints(self.form)

    def memberships(self) -> list[SetMembership]:
        """The sets that plain controls must lie in."""
        constraints = {block.item.name: block.indices for block in self.constraint_blocks}
        fractions = self.control_grid.fractions
        found = []
        for name, membership in self.form.model.memberships.items():
            entries = selected_entries(membership.control, self.form.controls)
            if entries is not None:
                variables = self.controls[:, entries]
                found.append(
                    SetMembership(name, membership.set, variables, fractions, constraints.get(name))
                )
        return found

    @abstractmethod
    def defect_times(self) -> tuple[Array, Array]:
        """For each defect a time and a share: its multiplier is about −share × the costate then."""

    # The numbers of one solve

    def fill(self, instance: Instance, settings: Settings, inherited: Mapping[str, Array]) -> None:
        """Write this phase's guess and bounds. `inherited` is the last phase's `guessed_end`."""
        self._fill_variables(instance, settings, inherited)
        self._fill_constraints(instance, settings)

    def _fill_variables(
        self, instance: Instance, settings: Settings, inherited: Mapping[str, Array]
    ) -> None:
        form = self.form
        instance.guess[self.constants] = settings.guess(form.constants, np.zeros(1), 0, 1)[0]
        instance.lbx[self.constants] = settings.joined(form.constants, "lower")
        instance.ubx[self.constants] = settings.joined(form.constants, "upper")
        span = form.times(instance.guess[self.constants])
        for block in self.variable_blocks:
            given = settings.quantities[block.item.name]
            start = inherited.get(block.item.name.removeprefix(form.model.prefix))
            guess = given.guess_at(block.sites.fractions, *span, start)
            instance.guess[block.indices] = block.sites.encode(guess)
            instance.lbx[block.indices] = given.lower
            instance.ubx[block.indices] = given.upper
        for node, key in self._fixed_nodes:
            values = settings.joined(form.states, key)
            known = ~np.isnan(values)
            fixed = self.states[node, known]
            instance.lbx[fixed] = instance.ubx[fixed] = instance.guess[fixed] = values[known]
        for sampling in self.samples:
            instance.lbx[sampling.variables] = -np.inf
            instance.ubx[sampling.variables] = np.inf

    def _fill_constraints(self, instance: Instance, settings: Settings) -> None:
        indices = {block.item.name: block.indices for block in self.constraint_blocks}
        for name, entries in slices(self.form.boundary_constraints).items():
            indices[name] = self.boundary_constraints[entries]
        for name, own in indices.items():
            instance.lbg[own], instance.ubg[own] = settings.limits[name]
        idle = self._idle_constraints(settings)
        instance.lbg[idle] = -np.inf
        instance.ubg[idle] = np.inf

    def _idle_constraints(self, settings: Settings) -> Indices:
        """The NLP's constraints that ask nothing in this solve."""
        return np.concatenate([NONE, *(c.repeats(settings) for c in self._jump_constraints)])

    def fill_data(self, instance: Instance, settings: Settings) -> None:
        """Write what the elements take as data."""
        for beside in self._jump_constraints:
            beside.point_data.fill(instance.data, settings)
        for sampling in self.samples:
            sampling.fill(instance.data, settings)

    def guessed_end(
        self, instance: Instance, settings: Settings, inherited: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Where the guess leaves each state, by its plain name."""
        span = self.form.times(instance.guess[self.constants])
        found = {}
        for state in self.form.states:
            name = state.name.removeprefix(self.form.model.prefix)
            given = settings.quantities[state.name]
            guess = given.guess_at(np.ones(1), *span, inherited.get(name))[0]
            found[name] = np.where(np.isnan(given.final), guess, given.final)
        return found

    # For scale factors

    def state_sizes(self, evaluator: Evaluator, x: Array) -> Array:
        """The largest magnitude of each entry of the states."""
        return np.asarray(np.abs(x[self.states]).max(axis=0))

    @abstractmethod
    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, RateDerivatives]:
        """Over the horizon, the mean |rates| times its length, and their |derivatives|."""

    # Results

    def result(self, point: Point, instance: Instance, settings: Settings) -> Result:
        """This phase's view of a point of the NLP."""
        constants = point.x[self.constants]
        return Result(point, instance, settings, self.form.times(constants), constants, self.form)

    def trajectories(self, result: Result) -> dict[str, Trajectory]:
        """The states, controls and algebraic variables."""
        found = {}
        for block in self.variable_blocks:
            name = block.item.name
            given = result.settings.quantities[name]
            values = result.point.x[block.indices]
            bounds = given.lower, given.upper
            curve = block.sites.curve(name, given.quantity.kind, values, result.span, bounds)
            found[name] = replace(curve, unit=given.quantity.unit)
        return found

    def evaluate(self, result: Result, expression: ca.MX, samples: Samples) -> Array:
        """A column's values, with a row for each sample."""
        function = self.form.function("value", [ca.densify(expression)])
        return evaluate_rows(function, result.arguments(samples))

    def _between_points(self, result: Result, fractions: Array, side: int) -> Samples:
        """The states' and controls' own curves at any times. Controls are taken on this side."""
        paths = self.trajectories(result)

        def sampled(quantities: Sequence[Quantity], shift: float) -> Array:
            times = times_at(fractions + shift, result.span)
            columns = [unbounded(paths[quantity.name]).sample(times) for quantity in quantities]
            return np.hstack([np.zeros((len(times), 0)), *columns])

        form = self.form
        controls = sampled(form.controls, side * form.side_margin)
        return Samples(fractions, sampled(form.states, 0.0), controls)

    def at(self, result: Result, times: Sequence[float], expression: ca.MX) -> Array:
        """A column's values at given times, with a row for each, as `ocp.at` takes them."""
        t0, tf = result.span
        given = np.array(times, dtype=float)
        fractions = (given - t0) / ((tf - t0) or np.inf)
        arguments = result.arguments(
            self._between_points(result, fractions, self._side_of(expression))
        )
        arguments[3] = given[:, None]
        arguments[4] = self.form.signals_at_times(result.settings.signals, given)
        return evaluate_rows(self.form.function("value", [ca.densify(expression)]), arguments)

    def jump_fractions(self, result: Result, jumps: Jumps | None = None) -> Array:
        """The fractions of the horizon at which the model jumps, or else `jumps` do."""
        settings = result.settings
        jumps = self.form.jumps if jumps is None else jumps
        times = jumps.times(result.span, settings.signals, result.constants, settings.parameters)
        return inner_fractions(times, result.span)

    def over_time(self, result: Result, expression: ca.MX) -> Trajectory:
        """A column that is free of functionals, along the horizon."""
        curve = self._through_points(result, expression)
        jumps = self.form.jumps_of(expression)
        t0, tf = result.span
        if not jumps or self.form.discrete or not tf > t0:
            return curve
        # No polynomial may cross a jump. So cut the pieces there, and fit each from its inside.
        cuts = np.append(curve.breakpoints, times_at(self.jump_fractions(result, jumps), (t0, tf)))
        edges = np.concatenate([[0.0], inner_fractions(cuts, (t0, tf)), [1.0]])
        nodes = gauss_nodes(curve.degree + 2)
        inside = self._between_points(result, within(edges, nodes).ravel(), AFTER)
        values = self.evaluate(result, expression, inside).reshape(len(edges) - 1, len(nodes), -1)
        edges = times_at(edges, result.span)
        coefficients = through_pieces(nodes, values)
        return Trajectory(
            curve.name, curve.kind, curve.t, curve.values, edges, coefficients, None, None, True
        )

    @abstractmethod
    def _through_points(self, result: Result, expression: ca.MX) -> Trajectory:
        """The curve through a column's values at the mesh's own points."""

    @abstractmethod
    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        """A column's "integral", or its value "at_start" or "at_end", as the NLP takes it."""

    @abstractmethod
    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        """The costates, and the Hamiltonian. `evaluator` is unscaled."""

    def integrand_weights(self, point: Point) -> Array:
        """What each of the formulation's integrands counts for in the Lagrangian."""
        totals: Indices = self.objective_and_boundary[self.form.integral_rows]
        return np.append(1.0, point.lam_g)[totals + 1]


def _label(form: Formulation, names: list[str], fractions: Array, time: int, entry: int) -> str:
    if form.free_horizon:
        return f"{names[entry]} at {100 * fractions[time]:.4g} % of the horizon"
    return f"{names[entry]} at t = {times_at(fractions, form.times(None))[time]:.6g}"
