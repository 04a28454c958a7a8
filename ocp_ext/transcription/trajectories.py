"""Reads a program's vectors as trajectories in the user's names, and evaluates expressions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.quantities import Parameter, Quantity, stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, NamedResults, Point
from ocp_ext.trajectory import Trajectory, constant_trajectory, joined
from ocp_ext.transcription.basis import Bounds, times_at
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result
from ocp_ext.transcription.standard_form import slices

Phase = tuple[PhaseTranscription, Result]


class OcpResults(NamedResults):
    """The trajectories, costates and multipliers of one point, without the helpers'.

    Each part is found when it is first asked for, since costates and outputs evaluate the model.

    Args:
        phases: Each phase's transcription, with its view of the point.
        links: The indices of the constraints that join phases, by name.
        evaluator: Makes an unscaled evaluator of the program.
    """

    _phases: Sequence[Phase]
    _links: Mapping[str, Indices]
    _evaluator: Callable[[], Evaluator]

    def __init__(
        self,
        phases: Sequence[Phase],
        links: Mapping[str, Indices],
        evaluator: Callable[[], Evaluator],
    ) -> None:
        vars(self).update(_phases=phases, _links=links, _evaluator=evaluator)  # it is frozen

    @cached_property
    def trajectories(self) -> Mapping[str, Trajectory]:
        """The states, controls, algebraic variables, outputs and variables."""
        by_phase = []
        constants: dict[str, Trajectory] = {}
        for phase, paths in zip(self._phases, self._paths, strict=True):
            model = phase[0].form.model
            own = {name: path for name, path in paths.items() if name not in self._helpers}
            for quantity in model.of_kind("state"):
                if quantity.declared_kind != "state":
                    own[quantity.name] = replace(own[quantity.name], kind=quantity.declared_kind)
            for name in model.outputs:
                path = replace(self._output(phase, name), unit=model.output_units[name])
                (constants if path.kind == "constant" else own)[name] = path
            by_phase.append(own)
        variables = {n: path for n, path in self._variables.items() if n not in self._helpers}
        return {**self._with_joined(by_phase), **variables, **constants}

    @cached_property
    def costates(self) -> Mapping[str, Trajectory]:
        """The costates of the states that the user declared."""
        by_phase = []
        for (horizon, _), (costates, _) in zip(self._phases, self._adjoints, strict=True):
            states = [q for q in horizon.form.states if q.declared_kind == "state" and not q.helper]
            by_phase.append({state.name: costates[state.name] for state in states})
        return self._with_joined(by_phase)

    @cached_property
    def hamiltonian(self) -> Trajectory:
        """The Hamiltonian, through all the phases."""
        return joined("H", [hamiltonian for _, hamiltonian in self._adjoints])

    @cached_property
    def multipliers(self) -> Mapping[str, Trajectory]:
        """The multipliers of the user's bounds and constraints."""
        lam_g = self._phases[0][1].point.lam_g.copy()
        horizons = [horizon for horizon, _ in self._phases]
        indices = _boundary_indices(horizons, self._links)
        indices |= {
            t.item.name: t.indices for horizon in horizons for t in horizon.constraint_blocks
        }
        for name, whole in self._helpers.items():
            if whole is not None:  # the two sides of a soft constraint
                lam_g[indices[whole]] += lam_g[indices[name]]
        by_phase, constants = self._multipliers(lam_g, sides_joined=True)
        shown = [
            {name: path for name, path in own.items() if name not in self._helpers}
            for own in (*by_phase, constants)
        ]
        return {**self._with_joined(shown[:-1]), **shown[-1]}

    def with_helpers(self, *, duals: bool) -> NamedResults:
        """Return all that the program holds, to start it on another mesh.

        Args:
            duals: Whether to find the costates and multipliers too.
        """
        trajectories = {**self._with_joined(self._paths), **self._variables}
        if not duals:
            return NamedResults(trajectories)
        costates = self._with_joined([costates for costates, _ in self._adjoints])
        by_phase, constants = self._multipliers(self._phases[0][1].point.lam_g, sides_joined=False)
        return NamedResults(trajectories, costates, {**self._with_joined(by_phase), **constants})

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedResults, (self.trajectories, self.costates, self.multipliers, self.hamiltonian)

    @cached_property
    def _helpers(self) -> dict[str, str | None]:
        """The helpers' names, each with that of the user's constraint that it is a part of."""
        found: dict[str, str | None] = {}
        for horizon, _ in self._phases:
            model = horizon.form.model
            found |= {quantity.name: None for quantity in model.quantities if quantity.helper}
            found |= {c.name: c.part_of for c in [*model.constraints, *model.links] if c.helper}
        return found

    @cached_property
    def _paths(self) -> list[dict[str, Trajectory]]:
        return [horizon.trajectories(result) for horizon, result in self._phases]

    @cached_property
    def _variables(self) -> dict[str, Trajectory]:
        found = {}
        for horizon, result in self._phases:
            constants = horizon.form.constants
            for quantity, entries in zip(constants, slices(constants).values(), strict=True):
                if quantity.kind == "variable":
                    path = self._constant(quantity.name, result.constants[entries])
                    found[quantity.name] = replace(path, unit=quantity.unit)
        return found

    @cached_property
    def _adjoints(self) -> list[tuple[dict[str, Trajectory], Trajectory]]:
        evaluator = self._evaluator()
        evaluator.use_central_differences()
        return [horizon.adjoints(result, evaluator) for horizon, result in self._phases]

    def _output(self, phase: Phase, name: str) -> Trajectory:
        """Evaluate one of a phase's outputs."""
        horizon, result = phase
        model = horizon.form.model
        column = _with_numbers(self._phases, ca.vec(model.outputs[name]))
        if not symbols_in(column):
            return self._constant(name, _numbers(column))
        return replace(horizon.over_time(result, column), name=name, kind="output")

    def _multipliers(
        self, lam_g: Array, *, sides_joined: bool
    ) -> tuple[list[dict[str, Trajectory]], dict[str, Trajectory]]:
        """Find each phase's multipliers over time, and those that are constant."""
        two_sided = set(self._helpers.values()) if sides_joined else set()
        by_phase = [_densities(*phase, lam_g, two_sided) for phase in self._phases]
        taken = {name for own in by_phase for name in own}
        lam_x = self._phases[0][1].point.lam_x
        constants = {}
        for horizon, _ in self._phases:
            for name, entries in slices(horizon.form.constants).items():
                if name not in taken:
                    constants[name] = self._constant(name, lam_x[horizon.constants[entries]])
        horizons = [horizon for horizon, _ in self._phases]
        for name, indices in _boundary_indices(horizons, self._links).items():
            constants[name] = self._constant(name, lam_g[indices])
        return by_phase, constants

    def _constant(self, name: str, value: Array) -> Trajectory:
        first = self._phases[0][1]
        last = self._phases[-1][1]
        return constant_trajectory(name, value, first.span[0], last.span[1])

    def _with_joined(self, by_phase: Sequence[dict[str, Trajectory]]) -> dict[str, Trajectory]:
        """Gather the phases' own, and under its plain name whatever runs through several."""
        runs: dict[str, dict[int, Trajectory]] = {}
        for index, ((horizon, _), own) in enumerate(zip(self._phases, by_phase, strict=True)):
            if prefix := horizon.form.model.prefix:
                for name, path in own.items():
                    runs.setdefault(name.removeprefix(prefix), {})[index] = path
        found = {}
        for name, run in runs.items():
            is_unbroken = max(run) - min(run) < len(run)
            if is_unbroken and len({path.size for path in run.values()}) == 1:
                found[name] = joined(name, list(run.values()))
        return {**found, **{name: path for own in by_phase for name, path in own.items()}}


def _boundary_indices(
    horizons: Sequence[PhaseTranscription], links: Mapping[str, Indices]
) -> dict[str, Indices]:
    """Find, by name, where each constraint that holds once stands in the program."""
    own = {
        name: horizon.boundary_constraints[entries]
        for horizon in horizons
        for name, entries in slices(horizon.form.boundary_constraints).items()
    }
    return {**own, **links}


def _densities(
    horizon: PhaseTranscription, result: Result, lam_g: Array, two_sided: set[str | None]
) -> dict[str, Trajectory]:
    """Find the multipliers of bounds and of path constraints, per unit of time."""
    instance = result.instance

    def signs(lower: Array, upper: Array) -> Bounds:
        """A lower bound's multiplier is negative, and an upper bound's positive."""
        return np.where(lower > -np.inf, -np.inf, 0.0), np.where(upper < np.inf, np.inf, 0.0)

    found = {}
    for track in horizon.variable_blocks:
        name = track.item.name
        given = result.settings.quantities[name]
        # An initial or final value is no bound.
        imposed = (instance.lbx == instance.ubx)[track.indices] & (given.lower < given.upper)
        masses = np.where(imposed, 0.0, result.point.lam_x[track.indices])
        allowed = signs(given.lower, given.upper)
        found[name] = track.sites.density(name, masses, result.span, allowed)
    for track in horizon.constraint_blocks:
        name = track.item.name
        allowed = (None, None) if name in two_sided else signs(*result.settings.limits[name])
        found[name] = track.sites.density(name, lam_g[track.indices], result.span, allowed)
    return found


def carried_variables(
    horizons: Sequence[PhaseTranscription], earlier: NamedResults, guess: Array
) -> Array:
    """Sample an earlier solution on these meshes, stretched to their horizons.

    The variables that it does not name are NaN.
    """
    if isinstance(earlier, OcpResults):
        earlier = earlier.with_helpers(duals=False)
    x = np.full(len(guess), np.nan)

    def sample(item: Quantity | Constraint, fractions: Array) -> Array:
        old = earlier.trajectories.get(item.name)
        if old is None or (old.size != item.size and item.helper):
            return np.full((len(fractions), item.size), np.nan)
        if old.size != item.size:
            raise ModelError(
                f"In the start, {item.name!r} has size {old.size}, but here it has size "
                f"{item.size}. Give a solution of the same model."
            )
        return _stretched(old, fractions)

    for horizon in horizons:
        for track in horizon.variable_blocks:
            x[track.indices] = track.sites.encode(sample(track.item, track.sites.fractions))
        constants = horizon.form.constants
        for quantity, entries in zip(constants, slices(constants).values(), strict=True):
            x[horizon.constants[entries]] = sample(quantity, np.zeros(1))[0]
    if np.isnan(x).all():
        raise ModelError("The start shares no names with this model. Give a solution of it.")
    return x


def carried_multipliers(
    horizons: Sequence[PhaseTranscription],
    links: Mapping[str, Indices],
    earlier: NamedResults,
    x: Array,
    instance: Instance,
) -> Point:
    """Add to `x` the multipliers that an earlier solution's costates and densities give here."""
    if isinstance(earlier, OcpResults):
        earlier = earlier.with_helpers(duals=True)
    lam_x = np.zeros(len(x))
    lam_g = np.zeros(len(instance.lbg))

    def sample(known: Mapping[str, Trajectory], name: str, size: int, fractions: Array) -> Array:
        old = known.get(name)
        if old is None or old.size != size:
            return np.zeros((len(fractions), size))
        return _stretched(old, fractions)

    for horizon in horizons:
        form = horizon.form
        t0, tf = form.times(x[horizon.constants])
        # Bounds and path constraints: a density, times the time that each point stands for.
        # Where a constraint has a quantity's name, the density of that name is the constraint's.
        taken = {constraint.name for constraint in form.model.constraints}
        on_bounds = [track for track in horizon.variable_blocks if track.item.name not in taken]
        for multipliers, tracks in ((lam_x, on_bounds), (lam_g, horizon.constraint_blocks)):
            for track in tracks:
                item = track.item
                density = sample(earlier.multipliers, item.name, item.size, track.sites.fractions)
                multipliers[track.indices] = density * track.sites.weights[:, None] * (tf - t0)
        # The dynamics: the costate, with the opposite sign.
        fractions, shares = horizon.defect_times()
        for name, entries in slices(form.states).items():
            defects = horizon.defects[:, entries]
            costate = sample(earlier.costates, name, defects.shape[1], fractions)
            lam_g[defects] = -shares[:, None] * costate
        # What holds once is carried as it is.
        for name, entries in slices(form.constants).items():
            own = horizon.constants[entries]
            lam_x[own] = sample(earlier.multipliers, name, len(own), np.zeros(1))[0]
    for name, indices in _boundary_indices(horizons, links).items():
        lam_g[indices] = sample(earlier.multipliers, name, len(indices), np.zeros(1))[0]
    return Point(x, lam_x, lam_g)


def _stretched(path: Trajectory, fractions: Array) -> Array:
    """Sample a trajectory at fractions of its own horizon."""
    return path.sample(times_at(fractions, (path.breakpoints[0], path.breakpoints[-1])))


def evaluate(phases: Sequence[Phase], everything: Declarations, expression: Any) -> Any:
    """Evaluate a user's expression: a trajectory if it varies in time, and otherwise numbers."""
    given = everything.expression(expression, "The expression")
    column = _with_numbers(phases, ca.vec(given))
    if not symbols_in(column):
        return _numbers(column).reshape(given.shape, order="F").squeeze()[()]
    return _over_time(phases, column)


def stated_objective(phases: Sequence[Phase]) -> float:
    """Evaluate the objective as the user wrote it, without the slacks that stand in for it."""
    return float(_numbers(_with_numbers(phases, phases[0][0].form.model.stated_objective))[0])


def _over_time(phases: Sequence[Phase], column: ca.MX) -> Trajectory:
    """Evaluate a column that is free of functionals, through the phases that know its symbols."""
    _check_known([horizon for horizon, _ in phases], column)
    paths = [
        horizon.over_time(result, column)
        for horizon, result in phases
        if symbols_in(column) <= symbols_in(stack(horizon.form.inputs))
    ]
    if not paths:
        raise ModelError(
            "The expression mixes quantities that vary in different phases, so it has no value at "
            "any time. Evaluate each phase's part on its own."
        )
    return joined("value", paths)


def _check_known(horizons: Sequence[PhaseTranscription], column: ca.MX) -> None:
    """Refuse a symbol that was declared after the solve, or that the problem did not use."""
    known = symbols_in(stack(symbol for horizon in horizons for symbol in horizon.form.inputs))
    for symbol in ca.symvar(column):
        if hash(symbol) not in known:
            raise ModelError(
                f"The expression holds {symbol.name()!r}, which was no part of the problem that "
                "was solved. Solve it again, with the expression declared as an output."
            )


def _numbers(column: ca.MX) -> Array:
    """Evaluate a column that holds no symbols."""
    return np.asarray(ca.evalf(column).full().ravel())


def _with_numbers(phases: Sequence[Phase], column: ca.MX) -> ca.MX:
    """Put a number in the place of everything in the column that does not vary in time."""
    for horizon, _ in phases:
        model = horizon.form.model
        for symbol, value in [*model.definitions, *((q.symbol, root) for q, root in model.solved)]:
            column = ca.substitute(column, symbol, value)
    needed = symbols_in(column)
    symbols: list[ca.MX] = []
    numbers: list[ca.MX] = []

    def put(symbol: ca.MX, value: Array) -> None:
        if hash(symbol) in needed:
            needed.remove(hash(symbol))
            symbols.append(symbol)
            numbers.append(ca.reshape(ca.MX(ca.DM(value)), *symbol.shape))

    # Functionals come first, as the variable that stands for a peak may lie above it.
    for phase in phases:
        model = phase[0].form.model
        for functional in [*model.all_functionals, *model.functionals]:
            if hash(functional.symbol) in needed:
                put(functional.symbol, _functional_value(phases, phase, functional))
    for horizon, result in phases:
        items: list[Quantity | Parameter] = [
            *horizon.form.constants,
            *horizon.form.model.parameters,
        ]
        values = np.append(result.constants, result.settings.parameters)
        edges = np.cumsum([item.symbol.numel() for item in items], dtype=np.intp)
        for item, value in zip(items, np.split(values, edges), strict=False):
            put(item.symbol, value)
    return ca.substitute([column], symbols, numbers)[0] if symbols else column


def _functional_value(phases: Sequence[Phase], phase: Phase, functional: Functional) -> Array:
    """Evaluate one of a phase's functionals as the program itself takes it, in a flat array."""
    horizon, result = phase
    column = _with_numbers(phases, ca.vec(functional.expression))
    _check_known([horizon], column)
    if functional.kind == "peak":
        path = horizon.over_time(result, column)
        return np.asarray(path.values.reshape(len(path.t), -1).max(axis=0))
    if functional.kind == "at":
        return horizon.at(result, functional.times, column).ravel()
    return horizon.functional(result, functional.kind, column)
