"""Between a program's vectors and trajectories."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, NamedResults, Point
from ocp_ext.trajectory import Trajectory, constant_trajectory, joined
from ocp_ext.transcription.basis import Bounds, times_at
from ocp_ext.transcription.phase import PhaseTranscription, Result
from ocp_ext.transcription.standard_form import slices

Phase = tuple[PhaseTranscription, Result]


class OcpResults(NamedResults):
    """Finds each part when it is first asked for, as the multipliers' parts evaluate the model."""

    def __init__(
        self,
        phases: Sequence[Phase],
        links: Mapping[str, Indices],
        evaluator: Callable[[], Evaluator],
    ) -> None:
        vars(self).update(_phases=phases, _links=links, _evaluator=evaluator)

    _phases: Sequence[Phase]
    _links: Mapping[str, Indices]
    _evaluator: Callable[[], Evaluator]

    @cached_property
    def trajectories(self) -> Mapping[str, Trajectory]:
        found = self._with_joined(
            [horizon.trajectories(result) for horizon, result in self._phases]
        )
        for horizon, result in self._phases:
            constants = horizon.form.constants
            for quantity, entries in zip(constants, slices(constants).values(), strict=True):
                if quantity.kind == "variable":
                    found[quantity.name] = self._constant(quantity.name, result.constants[entries])
        return found

    @cached_property
    def _adjoints(self) -> list[tuple[dict[str, Trajectory], Trajectory]]:
        evaluator = self._evaluator()
        evaluator.use_central_differences()
        return [horizon.adjoints(result, evaluator) for horizon, result in self._phases]

    @cached_property
    def costates(self) -> Mapping[str, Trajectory]:
        return self._with_joined([costates for costates, _ in self._adjoints])

    @cached_property
    def hamiltonian(self) -> Trajectory:
        return joined("H", [hamiltonian for _, hamiltonian in self._adjoints])

    @cached_property
    def multipliers(self) -> Mapping[str, Trajectory]:
        found = self._with_joined([_densities(*phase) for phase in self._phases])
        point = self._phases[0][1].point
        for horizon, _ in self._phases:
            for name, entries in slices(horizon.form.constants).items():
                found.setdefault(
                    name, self._constant(name, point.lam_x[horizon.constants[entries]])
                )
        for name, rows in _single_rows([h for h, _ in self._phases], self._links).items():
            found[name] = self._constant(name, point.lam_g[rows])
        return found

    def _constant(self, name: str, value: Array) -> Trajectory:
        first, last = self._phases[0][1], self._phases[-1][1]
        return constant_trajectory(name, value, first.span[0], last.span[1])

    def _with_joined(self, by_phase: Sequence[dict[str, Trajectory]]) -> dict[str, Trajectory]:
        """Each phase's own, and under its plain name whatever runs through successive phases."""
        runs: dict[str, dict[int, Trajectory]] = {}
        for index, ((horizon, _), own) in enumerate(zip(self._phases, by_phase, strict=True)):
            prefix = horizon.form.model.prefix
            for name, path in own.items() if prefix else ():
                runs.setdefault(name.removeprefix(prefix), {})[index] = path
        found = {
            name: joined(name, list(run.values()))
            for name, run in runs.items()
            if max(run) - min(run) < len(run) and len({path.size for path in run.values()}) == 1
        }
        return {**found, **{name: path for own in by_phase for name, path in own.items()}}

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedResults, (self.trajectories, self.costates, self.multipliers, self.hamiltonian)


def _single_rows(
    horizons: Sequence[PhaseTranscription], links: Mapping[str, Indices]
) -> dict[str, Indices]:
    """The rows of each constraint that holds once."""
    own = {
        name: h.boundary_constraints[at]
        for h in horizons
        for name, at in slices(h.form.boundary_constraints).items()
    }
    return {**own, **links}


def _densities(horizon: PhaseTranscription, result: Result) -> dict[str, Trajectory]:
    """Per unit of time, the multipliers of quantities' bounds and of path constraints."""
    point, instance, settings = result.point, result.instance, result.settings

    def signs(lower: Array, upper: Array) -> Bounds:
        return np.where(lower > -np.inf, -np.inf, 0.0), np.where(upper < np.inf, np.inf, 0.0)

    found = {}
    for track in horizon.variable_tracks:
        name, given = track.item.name, settings.quantities[track.item.name]
        # An initial or final value is no bound.
        imposed = (instance.lbx == instance.ubx)[track.indices] & (given.lower < given.upper)
        masses = np.where(imposed, 0.0, point.lam_x[track.indices])
        found[name] = track.sites.density(
            name, masses, result.span, signs(given.lower, given.upper)
        )
    for track in horizon.row_tracks:
        name, masses = track.item.name, point.lam_g[track.indices]
        found[name] = track.sites.density(name, masses, result.span, signs(*settings.limits[name]))
    return found


def _stretched(path: Trajectory, fractions: Array) -> Array:
    return path.sample(times_at(fractions, (path.breakpoints[0], path.breakpoints[-1])))


def carried_variables(
    horizons: Sequence[PhaseTranscription], earlier: NamedResults, guess: Array
) -> Array:
    """An earlier solution on these meshes, stretched to their horizons. What it lacks is NaN."""
    x = np.full(len(guess), np.nan)

    def sample(name: str, size: int, fractions: Array) -> Array:
        if (old := earlier.trajectories.get(name)) is None:
            return np.full((len(fractions), size), np.nan)
        if old.size != size:
            raise ModelError(
                f"In the start, {name!r} has size {old.size}, but here it has size {size}. "
                "Give a solution of the same model."
            )
        return _stretched(old, fractions)

    for horizon in horizons:
        for track in horizon.variable_tracks:
            item, sites = track.item, track.sites
            x[track.indices] = sites.encode(sample(item.name, item.size, sites.fractions))
        for name, entries in slices(horizon.form.constants).items():
            own = horizon.constants[entries]
            x[own] = sample(name, len(own), np.zeros(1))[0]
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
    """`x` with the multipliers that an earlier solution's costates and densities give here."""
    lam_x, lam_g = np.zeros(len(x)), np.zeros(len(instance.lbg))

    def sample(known: Mapping[str, Trajectory], name: str, size: int, fractions: Array) -> Array:
        if (old := known.get(name)) is None or old.size != size:
            return np.zeros((len(fractions), size))
        return _stretched(old, fractions)

    for horizon in horizons:
        form = horizon.form
        t0, tf = form.times(x[horizon.constants])
        taken = {constraint.name for constraint in form.model.constraints}
        on_bounds = [track for track in horizon.variable_tracks if track.item.name not in taken]
        for multipliers, tracks in ((lam_x, on_bounds), (lam_g, horizon.row_tracks)):
            for track in tracks:
                item, sites = track.item, track.sites
                density = sample(earlier.multipliers, item.name, item.size, sites.fractions)
                multipliers[track.indices] = density * sites.weights[:, None] * (tf - t0)
        fractions, shares = horizon.defect_sites()
        for name, entries in slices(form.states).items():
            rows = horizon.defects[:, entries]
            lam_g[rows] = -shares[:, None] * sample(
                earlier.costates, name, rows.shape[1], fractions
            )
        for name, entries in slices(form.constants).items():
            own = horizon.constants[entries]
            lam_x[own] = sample(earlier.multipliers, name, len(own), np.zeros(1))[0]
    for name, rows in _single_rows(horizons, links).items():
        lam_g[rows] = sample(earlier.multipliers, name, len(rows), np.zeros(1))[0]
    return Point(x, lam_x, lam_g)


def evaluate(phases: Sequence[Phase], everything: Declarations, expression: Any) -> Any:
    """A trajectory for an expression that varies in time, and otherwise its numbers."""
    given = everything.expression(expression, "The expression")
    column = _with_numbers(phases, ca.vec(given))
    known = symbols_in(stack(symbol for horizon, _ in phases for symbol in horizon.form.inputs))
    for symbol in ca.symvar(column):
        if hash(symbol) not in known:
            raise ModelError(
                f"The expression holds {symbol.name()!r}, which was no part of the problem that "
                "was solved. Solve it again."
            )
    if not everything.varies(column):
        return ca.evalf(column).full().reshape(given.shape, order="F").squeeze()[()]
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


def _with_numbers(phases: Sequence[Phase], column: ca.MX) -> ca.MX:
    """The column with a number in the place of all that does not vary in time."""
    symbols: list[ca.MX] = []
    numbers: list[ca.MX] = []

    def put(symbol: ca.MX, value: Array) -> None:
        if hash(symbol) in needed:
            needed.remove(hash(symbol))
            symbols.append(symbol)
            numbers.append(ca.reshape(ca.MX(ca.DM(value)), *symbol.shape))

    for horizon, _ in phases:
        for quantity, root in horizon.form.model.solved:
            column = ca.substitute(column, quantity.symbol, root)
    needed = symbols_in(column)
    for horizon, result in phases:
        for functional in horizon.form.model.all_functionals:
            if hash(functional.symbol) in needed:
                inner = _with_numbers(phases, ca.vec(functional.expression))
                put(functional.symbol, horizon.functional(result, functional.kind, inner))
    for horizon, result in phases:
        items: list[Any] = [*horizon.form.constants, *horizon.form.model.parameters]
        values = np.append(result.constants, result.settings.parameters)
        edges = np.cumsum([item.symbol.numel() for item in items], dtype=np.intp)
        for item, value in zip(items, np.split(values, edges), strict=False):
            put(item.symbol, value)
    return ca.substitute([column], symbols, numbers)[0] if symbols else column
