"""What collocation and shooting have in common: named blocks, bounds, and the terms at the ends."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import selected_entries
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.nlp.builder import OBJECTIVE, Builder
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.nlp.problem import Instance, Point, SetMembership
from ocp_ext.size_limits import MAX_ENTRIES, MAX_VARIABLES
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import IndexBlock, Span, TimeGrid, times_at
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices

NONE = np.zeros(0, dtype=np.intp)


class Layout(Builder):
    """A builder that also knows what the horizons of one program share."""

    def __init__(self) -> None:
        super().__init__()
        self.links = NONE  # the rows that join phases
        self._constants: dict[str, Indices] = {}

    def constant(self, quantity: Quantity) -> Indices:
        if quantity.name not in self._constants:
            indices = self.variables.add((quantity.size,), quantity.entry_name)
            self._constants[quantity.name] = indices
        return self._constants[quantity.name]

    def add_element(
        self, name: str, function: ca.Function, variables: Indices, *others: Any, **options: Any
    ) -> int:
        if variables.size * function.numel_out(0) > MAX_ENTRIES:  # only then can it be too dense
            entries = len(variables) * function.jac_sparsity(0, 0).nnz()
            check_size(f"{len(variables):,} points", self.variables.size, entries)
        return super().add_element(name, function, variables, *others, **options)


@dataclass(frozen=True, eq=False)
class End:
    """One end of a horizon in an element: its symbols, their indices, and the model's arguments."""

    z: ca.MX
    variables: Indices
    data: ca.MX
    data_indices: Indices
    arguments: list[ca.MX]


@dataclass(frozen=True, eq=False)
class Samples:
    """States and controls at some times, a row for each."""

    fractions: Array
    states: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class Result:
    """A point of the program, with the numbers that it was solved for."""

    point: Point
    instance: Instance
    settings: Settings
    span: Span
    constants: Array

    def arguments(self, samples: Samples) -> list[Array]:
        """Those of `Formulation.function`, with a row for each sample."""
        times = times_at(samples.fractions, self.span)
        v, p = (np.tile(a, (len(times), 1)) for a in (self.constants, self.settings.parameters))
        signals = self.settings.signals_at(times)
        return [samples.states, samples.controls, v, times[:, None], signals, p]


@dataclass(frozen=True, eq=False)
class Slopes:
    """|Derivatives| of the states' rates by entries of the states, controls and constants."""

    rates: Indices
    entries: Indices
    sizes: Array


class PhaseTranscription(ABC):
    """One horizon's variables and rows. Index arrays are shaped (places, entries)."""

    states: Indices
    controls: Indices
    defects: Indices
    control_sites: TimeGrid  # a site for each row of `controls`
    _fixed_nodes: Sequence[tuple[int, str]] = ((0, "initial"), (-1, "final"))

    def __init__(self, form: Formulation, mesh: Mesh) -> None:
        self.form, self.mesh = form, mesh
        self.variable_tracks: list[IndexBlock] = []
        self.row_tracks: list[IndexBlock] = []

    def _add_totals(self, layout: Layout) -> None:
        """The constants, and the rows that hold once."""
        self.constants = np.concatenate([NONE, *map(layout.constant, self.form.constants)])
        once = entry_names(self.form.boundary_constraints)
        self.boundary_constraints = layout.constraints.add((len(once),), once.__getitem__)
        self.objective_and_boundary = np.concatenate(
            [[OBJECTIVE], self.boundary_constraints, layout.links]
        )

    def _block(self, add: Callable[..., Indices], names: list[str], fractions: Array) -> Indices:
        return add((len(fractions), len(names)), partial(_label, self.form, names, fractions))

    def _add_variables(self, layout: Layout, items: Sequence[Quantity], sites: TimeGrid) -> Indices:
        block = self._block(layout.variables.add, entry_names(items), sites.shown)
        for quantity, entries in zip(items, slices(items).values(), strict=True):
            self.variable_tracks.append(IndexBlock(quantity, block[:, entries], sites))
        return block

    def _add_rows(self, layout: Layout, constraint: Constraint, sites: TimeGrid) -> Indices:
        rows = self._block(layout.constraints.add, entry_names([constraint]), sites.shown)
        self.row_tracks.append(IndexBlock(constraint, rows, sites))
        return rows

    def _add_defects(self, layout: Layout, fractions: Array) -> Indices:
        names = [f"the dynamics of {name}" for name in entry_names(self.form.states)]
        return self._block(layout.constraints.add, names, fractions)

    def _add_ends(self, layout: Layout, end_at: Callable[[int, ca.MX], End]) -> None:
        if self.form.end_terms.is_zero():
            return
        v = ca.MX.sym("v", len(self.constants))
        first, last = end_at(0, v), end_at(1, v)
        inputs = [stack([first.z, last.z, v]), stack([first.data, last.data])]
        layout.add_element(
            "the objective and end constraints",
            ca.Function("ends", inputs, [self.form.end_totals(first.arguments, last.arguments)]),
            np.concatenate([first.variables, last.variables, self.constants])[None],
            np.append(first.data_indices, last.data_indices)[None],
            [(self.objective_and_boundary, np.arange(len(self.objective_and_boundary)), 1.0)],
        )

    @property
    def path_rows(self) -> list[Indices]:
        return [track.indices for track in self.row_tracks]

    def memberships(self) -> list[SetMembership]:
        form, found = self.form, []
        rows = {track.item.name: track.indices for track in self.row_tracks}
        for name, membership in form.model.memberships.items():
            entries = selected_entries(membership.control, form.controls)
            if entries is not None:
                variables, sites = self.controls[:, entries], self.control_sites
                found.append(
                    SetMembership(name, membership.set, variables, sites.fractions, rows.get(name))
                )
        return found

    def fill(self, instance: Instance, settings: Settings, inherited: Mapping[str, Array]) -> None:
        """Write this horizon's bounds and guess. `inherited` is the last phase's `guessed_end`."""
        form, guess, lbx, ubx = self.form, instance.guess, instance.lbx, instance.ubx
        guess[self.constants] = settings.guess(form.constants, np.zeros(1), 0, 1)[0]
        lbx[self.constants] = settings.joined(form.constants, "lower")
        ubx[self.constants] = settings.joined(form.constants, "upper")
        span = form.times(guess[self.constants])
        for track in self.variable_tracks:
            name, indices, sites = track.item.name, track.indices, track.sites
            given = settings.quantities[name]
            guess[indices] = sites.encode(
                given.guess_at(
                    sites.fractions, *span, inherited.get(name.removeprefix(form.model.prefix))
                )
            )
            lbx[indices], ubx[indices] = given.lower, given.upper
        for node, key in self._fixed_nodes:
            values = settings.joined(form.states, key)
            fixed, values = self.states[node, ~np.isnan(values)], values[~np.isnan(values)]
            lbx[fixed] = ubx[fixed] = guess[fixed] = values
        for track in self.row_tracks:
            instance.lbg[track.indices], instance.ubg[track.indices] = settings.limits[
                track.item.name
            ]
        for name, entries in slices(form.boundary_constraints).items():
            rows = self.boundary_constraints[entries]
            instance.lbg[rows], instance.ubg[rows] = settings.limits[name]

    def guessed_end(
        self, instance: Instance, settings: Settings, inherited: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Where the guess leaves each state, by its plain name."""
        span, found = self.form.times(instance.guess[self.constants]), {}
        for state in self.form.states:
            name, given = (
                state.name.removeprefix(self.form.model.prefix),
                settings.quantities[state.name],
            )
            guess = given.guess_at(np.ones(1), *span, inherited.get(name))[0]
            found[name] = np.where(np.isnan(given.final), guess, given.final)
        return found

    @abstractmethod
    def fill_data(self, instance: Instance, settings: Settings) -> None:
        """Write what the elements take as data."""

    def result(self, point: Point, instance: Instance, settings: Settings) -> Result:
        constants = point.x[self.constants]
        return Result(point, instance, settings, self.form.times(constants), constants)

    def trajectories(self, result: Result) -> dict[str, Trajectory]:
        """The states, controls and algebraic variables."""
        found = {}
        for track in self.variable_tracks:
            given = result.settings.quantities[track.item.name]
            found[track.item.name] = track.sites.curve(
                track.item.name,
                given.quantity.kind,
                result.point.x[track.indices],
                result.span,
                (given.lower, given.upper),
            )
        return found

    def state_sizes(self, evaluator: Evaluator, x: Array) -> Array:
        """The largest magnitude of each entry of the states."""
        return np.asarray(np.abs(x[self.states]).max(axis=0))

    @abstractmethod
    def mean_rates(self, evaluator: Evaluator, x: Array) -> tuple[Array, Slopes]:
        """Over the horizon, the mean |rates| times its length, and their |derivatives|."""

    @abstractmethod
    def over_time(self, result: Result, expression: ca.MX) -> Trajectory:
        """A column that is free of functionals, along the horizon."""

    @abstractmethod
    def functional(self, result: Result, kind: str, expression: ca.MX) -> Array:
        """The same column's integral or end value, as the program itself takes it."""

    @abstractmethod
    def adjoints(
        self, result: Result, evaluator: Evaluator
    ) -> tuple[dict[str, Trajectory], Trajectory]:
        """The costates, and the Hamiltonian. `evaluator` is unscaled."""

    @abstractmethod
    def defect_sites(self) -> tuple[Array, Array]:
        """For each defect a time and a share: its multiplier is about −share × the costate then."""

    def evaluate(self, result: Result, expression: ca.MX, samples: Samples) -> Array:
        """A column's values, with a row for each sample."""
        function = self.form.function("value", [ca.densify(expression)])
        return evaluate_rows(function, result.arguments(samples))

    def integrand_weights(self, point: Point) -> Array:
        """What each of the formulation's integrands counts for in the Lagrangian."""
        rows: Indices = self.objective_and_boundary[self.form.integral_rows]
        return np.append(1.0, point.lam_g)[rows + 1]


def evaluate_rows(function: ca.Function, arguments: Sequence[Array]) -> Array:
    """A function of dense columns at many points; NaN if an integrator gives up."""
    return Mapped(function, may_raise=True)(*arguments)


def compiled(function: ca.Function) -> CompiledElement:
    """A function of (variables, data) outside any program, with black boxes batched as in one."""
    unplaced = np.zeros((1, function.numel_in(0)), dtype=np.intp)
    return CompiledElement(Element("the model", function, unplaced, unplaced, None))


def _label(form: Formulation, names: list[str], fractions: Array, site: int, entry: int) -> str:
    if form.free_horizon:
        return f"{names[entry]} at {100 * fractions[site]:.4g} % of the horizon"
    return f"{names[entry]} at t = {times_at(fractions, form.times(None))[site]:.6g}"


def check_size(what: str, variables: int, entries: int) -> None:
    if variables > MAX_VARIABLES or entries > MAX_ENTRIES:
        raise ModelError(
            f"{what} give this model {variables:,} variables and {entries:,} matrix entries, which "
            f"is beyond the limits of {MAX_VARIABLES:,} and {MAX_ENTRIES:,}. Use a coarser mesh."
        )
