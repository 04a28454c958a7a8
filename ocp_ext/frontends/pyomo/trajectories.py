"""A Pyomo model's variables as quantities over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

from ocp_ext.arrays import Array, Indices
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.frontends.pyomo.discretization import scheme_of
from ocp_ext.frontends.pyomo.undetermined import settled
from ocp_ext.nlp.problem import Instance
from ocp_ext.scaling.from_equations import SERIES
from ocp_ext.trajectory import (
    Trajectory,
    constant_trajectory,
    interpolation_coefficients,
    linear_trajectory,
)


class _Clock:
    """The points of a ContinuousSet, or one point for a model that has none."""

    def __init__(self, time: Any) -> None:
        points = [0.0] if time is None else list(time)
        self.t = np.array(points, dtype=float)
        self.rows = {None: 0, **{when: row for row, when in enumerate(points)}}
        scheme = "" if time is None else scheme_of(time) or ""
        self.collocated = scheme.startswith("LAGRANGE")
        self.loose = np.zeros(len(points), dtype=bool)  # where the dynamics do not apply
        if self.collocated:
            self.edges = np.array(time.get_finite_elements(), dtype=float)
            self.nodes = np.array(time.get_discretization_info()["tau_points"], dtype=float)
            self.stride = (len(points) - 1) // (len(self.edges) - 1)
            self.loose[:: self.stride] = "LEGENDRE" in scheme
        self.loose[0] |= scheme.startswith(("LAGRANGE", "BACKWARD"))
        self.loose[-1] |= scheme.startswith("FORWARD")


@dataclass(frozen=True, eq=False)
class _Series:
    """A Var. Tables have a row for each time, or one row if it is constant."""

    name: str
    kind: str  # state, derivative, control or constant
    clock: _Clock
    entries: Any  # of VarData, and None where there is none
    places: Indices  # in x, and -1 where it is not

    def table(self, x: Array) -> Array:
        """`x`, and elsewhere the model's own values; NaN where there is none."""
        values = np.where(self.places >= 0, np.append(x, np.nan)[self.places], np.nan)
        outside = self.entries[self.places < 0]
        values[self.places < 0] = [getattr(entry, "value", None) for entry in outside]
        return values


def _continuous_sets(component: Any) -> list[Any]:
    """Those that index a component, or a block that holds it."""
    found = []
    while component is not None:
        sets = component.index_set().subsets() if component.is_indexed() else ()
        found += [own for own in sets if own.ctype is dae.ContinuousSet]
        block = component.parent_block()
        component = None if block is None else block.parent_component()
    return found


def times_of(model: Any) -> dict[int, Any]:
    """The ContinuousSet that is time for each Var that has one, by the Var's id.

    Of several, that is the one named t, time or tau, or else the first declared. The others are
    space, also where they index a Var alone.
    """
    order = {id(own): i for i, own in enumerate(model.component_objects(dae.ContinuousSet))}

    def rank(points: Any) -> tuple[bool, int]:
        return points.local_name.lower() not in ("t", "time", "tau"), order.get(id(points), -1)

    variables = model.component_objects(pyo.Var)
    ranked = {id(v): sorted(sets, key=rank) for v in variables if (sets := _continuous_sets(v))}
    space = {id(own) for sets in ranked.values() for own in sets if own is not sets[0]}
    return {key: sets[0] for key, sets in ranked.items() if id(sets[0]) not in space}


def _slot(component: Any, time: Any) -> int | None:
    """Where time stands in a component's indices."""
    slot = 0
    for own in component.index_set().subsets() if component.is_indexed() else ():
        if own is time:
            return slot
        if not isinstance(own.dimen, int):
            return None
        slot += own.dimen
    return None


def _split(index: Any, slot: int) -> tuple[Any, tuple[Any, ...]]:
    index = index if isinstance(index, tuple) else (index,)
    return index[slot], index[:slot] + index[slot + 1 :]


def _cells(variable: Any, time: Any) -> tuple[str, list[tuple[Any, Any, Any]]]:
    """A Var's name, and each entry's time, other indices and data. Its block may hold the time."""
    if (slot := _slot(variable, time)) is not None:
        return variable.name, [(*_split(index, slot), data) for index, data in variable.items()]
    name, when, block = variable.name, None, variable.parent_block()
    while time is not None and block is not None and when is None:
        if (slot := _slot(block.parent_component(), time)) is not None:
            when, rest = _split(block.index(), slot)
            index = ",".join([*map(str, rest[:slot]), ":", *map(str, rest[slot:])])
            inner = variable.getname(fully_qualified=True, relative_to=block)
            name = f"{block.parent_component().name}[{index}].{inner}"
        block = block.parent_block()
    return name, [(when, index, data) for index, data in variable.items()]


def families(variables: list[Any], times: Mapping[int, Any]) -> Indices:
    """Labels that entries of one Var share if they differ only in time, or in a long index."""
    labels: dict[Any, int] = {}
    ignored: dict[int, tuple[Any, int | None]] = {}
    found = []
    for data in variables:
        owner = data.parent_component()
        if id(owner) not in ignored:
            time = times.get(id(owner))
            slot, key = _slot(owner, time), id(owner)
            if slot is None and len(owner) > SERIES and isinstance(owner.dim(), int):
                columns = zip(*(i if isinstance(i, tuple) else (i,) for i in owner), strict=False)
                counts = [len(set(column)) for column in columns]
                slot = int(np.argmax(counts)) if max(counts) > SERIES else None
            block = owner.parent_block()
            if block is not None and (
                slot is None and _slot(block.parent_component(), time) is not None
            ):
                key = hash((id(block.parent_component()), owner.local_name))
            ignored[id(owner)] = key, slot
        key, slot = ignored[id(owner)]
        rest = data.index() if slot is None else _split(data.index(), slot)[1]
        found.append(labels.setdefault((key, rest), len(labels)))
    return np.array(found, dtype=np.intp)


class Timeline:
    """`positions` gives each variable's place in x, by its id."""

    def __init__(self, model: Any, positions: Mapping[int, int]) -> None:
        times, variables = times_of(model), list(model.component_objects(pyo.Var))
        clocks = {key: _Clock(time) for key, time in {id(t): t for t in times.values()}.items()}
        for_constants = next(iter(clocks.values()), _Clock(None))
        kinds: dict[int, str] = {}
        for variable in variables:
            if isinstance(variable, dae.DerivativeVar) and any(
                points is times.get(id(variable)) for points in variable.get_continuousset_list()
            ):
                kinds.setdefault(id(variable), "derivative")
                kinds[id(variable.get_state_var())] = "state"
        gathered: dict[str, tuple[str, _Clock, list[tuple[Any, Any, Any]]]] = {}
        for variable in variables:
            time = times.get(id(variable))
            name, cells = _cells(variable, time)
            kind = "constant" if time is None else kinds.get(id(variable), "control")
            clock = clocks.get(id(time), for_constants)
            gathered.setdefault(name, (kind, clock, []))[2].extend(cells)
        self.series = []
        for name, (kind, clock, cells) in gathered.items():
            if not cells:
                continue
            whens, indices, data = zip(*cells, strict=True)
            columns = {index: column for column, index in enumerate(dict.fromkeys(indices))}
            shape = (1 if kind == "constant" else len(clock.t), len(columns))
            entries, places = np.full(shape, None, dtype=object), np.full(shape, -1)
            where = [clock.rows[when] for when in whens], [columns[index] for index in indices]
            entries[where] = np.fromiter(data, dtype=object, count=len(data))
            places[where] = [positions.get(id(entry), -1) for entry in data]
            self.series.append(_Series(name, kind, clock, entries, places))

    def with_gaps_filled(self, guess: Array) -> Array:
        """A variable without a value takes one from its neighbours in time, if they have any."""
        guess = np.append(guess, 0.0)
        for series in self.series:
            missing = np.isnan(guess[series.places])
            if len(missing) > 1 and missing.any():
                t, table = series.clock.t, series.table(guess[:-1])
                known = ~np.isnan(table)
                for column in np.flatnonzero(missing.any(axis=0) & known.any(axis=0)):
                    gaps, given = missing[:, column], known[:, column]
                    values = np.interp(t[gaps], t[given], table[given, column])
                    guess[series.places[gaps, column]] = values
        return guess[:-1]

    def sampled(self, earlier: Mapping[str, Trajectory], guess: Array) -> Array | None:
        """`guess`, with the earlier trajectories of the same names. None if there are none."""
        x, found = np.append(guess, 0.0), False
        for series in self.series:
            t, path = series.clock.t, earlier.get(series.name)
            if path is not None and path.size == series.places.shape[1]:
                fractions = (t - t[0]) / (np.ptp(t) or 1.0)
                times = path.breakpoints[0] + np.ptp(path.breakpoints) * fractions
                values = path.sample(times[: len(series.places)])
                x[series.places] = np.where(np.isnan(values), x[series.places], values)
                found = True
        return x[:-1] if found else None

    def _trajectory(self, series: _Series, table: Array, instance: Instance) -> Trajectory:
        """Only states pass through the points at which the scheme does not apply the dynamics."""
        clock, t, name, kind = series.clock, series.clock.t, series.name, series.kind
        if kind == "constant":
            return constant_trajectory(name, table[0], t[0], t[-1])
        lower = np.append(instance.lbx, np.nan)[series.places]
        upper = np.append(instance.ubx, np.nan)[series.places]
        lower = np.fmin.reduce(np.where(series.places < 0, table, lower), initial=np.inf)
        upper = np.fmax.reduce(np.where(series.places < 0, table, upper), initial=-np.inf)
        if clock.collocated:
            count, first = len(clock.edges) - 1, int(kind != "state")
            nodes = clock.nodes[first:]
            rows = clock.stride * np.arange(count)[:, None] + first + np.arange(len(nodes))
            piece = (np.arange(count), nodes, table[rows])
            edges, coefficients = clock.edges, interpolation_coefficients(count, [piece])
        else:
            inner = table.copy()
            for end, near, far in ((0, 1, 2), (-1, -2, -3)):
                if clock.loose[end] and kind != "state" and len(t) > 2:
                    slope = (table[far] - table[near]) / (t[far] - t[near])
                    inner[end] = table[near] + slope * (t[end] - t[near])
            edges, coefficients = t, linear_trajectory(name, kind, t, inner)._coefficients
        return Trajectory(name, kind, t, table, edges, coefficients, lower, upper)

    def trajectories(
        self, values: Mapping[int, float], instance: Instance
    ) -> dict[str, Trajectory]:
        """`values` are by the variables' ids. Others keep the model's own."""
        found = {}
        for series in self.series:
            cells = [values.get(id(e), getattr(e, "value", None)) for e in series.entries.flat]
            table = np.array(cells, dtype=float).reshape(series.places.shape)
            if not np.isnan(table).all():
                found[series.name] = self._trajectory(series, table, instance)
        return found

    def completed(
        self, nlp: SeparableNlp, instance: Instance, x: Array
    ) -> tuple[Array, list[tuple[Any, float]]]:
        """`x` with its undetermined entries continued from their neighbours in time.

        Such is a control at the first point of a Radau mesh. Those that appear in no constraint,
        and so are not in `x`, come back beside it.
        """
        target, freedom = np.append(x, 0.0), np.zeros(len(x) + 1)
        beyond = []
        for series in self.series:
            loose = series.clock.loose
            if series.kind not in ("control", "derivative") or not loose.any():
                continue
            used = (series.places[~loose] >= 0).any(axis=0)
            table, places = series.table(x), series.places[loose]
            values = self._trajectory(series, table, instance).sample(series.clock.t[loose])
            known = np.isfinite(values) & used
            target[places[known]] = values[known]
            # A derivative follows the controls, rather than the other way round.
            size = np.nan_to_num(np.fmax.reduce(np.abs(table))) + 1e-12
            size *= 1e3 if series.kind == "derivative" else 1.0
            freedom[places[known]] = np.broadcast_to(size, known.shape)[known]
            absent = known & (places < 0)
            entries = zip(series.entries[loose][absent], values[absent].tolist(), strict=True)
            beyond += [pair for pair in entries if pair[0] is not None and not pair[0].fixed]
        return settled(nlp, instance, x, target[:-1], freedom[:-1]), beyond
