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
from ocp_ext.frontends.pyomo.grey_boxes import block_types, grey_box_types
from ocp_ext.frontends.pyomo.undetermined import nearest_equivalent
from ocp_ext.nlp.problem import Instance
from ocp_ext.scaling.from_equations import SERIES
from ocp_ext.trajectory import (
    Trajectory,
    constant_trajectory,
    interpolation_coefficients,
)

# One entry of a Var: its time, its other indices and its VarData.
_Cell = tuple[Any, Any, Any]

# Where the scheme leaves both open, a derivative moves this much more readily than a control.
_DERIVATIVE_FREEDOM = 1e3


class _TimeGrid:
    """The points of a ContinuousSet, or one point for a model that has none."""

    def __init__(self, time: Any) -> None:
        points = [0.0] if time is None else list(time)
        self.t = np.array(points, dtype=float)
        self.rows = {None: 0, **{when: row for row, when in enumerate(points)}}
        scheme = "" if time is None else scheme_of(time) or ""
        self.collocated = scheme.startswith("LAGRANGE")
        # The points at which the scheme does not apply the dynamics.
        self.without_dynamics = np.zeros(len(points), dtype=bool)
        if self.collocated:
            self.edges = np.array(time.get_finite_elements(), dtype=float)
            self.nodes = np.array(time.get_discretization_info()["tau_points"], dtype=float)
            self.stride = (len(points) - 1) // (len(self.edges) - 1)
            self.without_dynamics[:: self.stride] = "LEGENDRE" in scheme
        self.without_dynamics[0] |= scheme.startswith(("LAGRANGE", "BACKWARD"))
        self.without_dynamics[-1] |= scheme.startswith("FORWARD")


@dataclass(frozen=True, eq=False)
class _Series:
    """One Var over time. Its tables have a row for each time, or one row if it is constant."""

    name: str
    kind: str  # state, derivative, control or constant
    grid: _TimeGrid
    entries: Any  # of VarData, and None where there is none
    places: Indices  # in x, and -1 where it is not

    def table(self, x: Array) -> Array:
        """Return its values: from `x`, elsewhere the model's own, and NaN where there is none."""
        values = np.where(self.places >= 0, np.append(x, np.nan)[self.places], np.nan)
        outside = self.entries[self.places < 0]
        values[self.places < 0] = [getattr(entry, "value", None) for entry in outside]
        return values


def _variables_of(model: Any) -> list[Any]:
    """List a model's Vars. A grey box's references to other Vars are no quantities of their own."""
    return [
        variable
        for variable in model.component_objects(pyo.Var, descend_into=block_types())
        if not (variable.is_reference() and variable.parent_block().ctype in grey_box_types())
    ]


def _continuous_sets(component: Any) -> list[Any]:
    """Return the ContinuousSets that index a component, or a block that holds it."""
    found = []
    while component is not None:
        sets = component.index_set().subsets() if component.is_indexed() else ()
        found += [own for own in sets if own.ctype is dae.ContinuousSet]
        block = component.parent_block()
        component = None if block is None else block.parent_component()
    return found


def times_of(model: Any) -> dict[int, Any]:
    """Return the ContinuousSet that is time for each Var that has one, by the Var's id.

    Of several, that is the one named t, time or tau, or else the first declared. The others are
    space, also where they index a Var alone.
    """
    order = {id(own): i for i, own in enumerate(model.component_objects(dae.ContinuousSet))}

    def rank(points: Any) -> tuple[bool, int]:
        return points.local_name.lower() not in ("t", "time", "tau"), order.get(id(points), -1)

    variables = _variables_of(model)
    ranked = {id(v): sorted(sets, key=rank) for v in variables if (sets := _continuous_sets(v))}
    space = {id(own) for sets in ranked.values() for own in sets if own is not sets[0]}
    return {key: sets[0] for key, sets in ranked.items() if id(sets[0]) not in space}


def _time_position(component: Any, time: Any) -> int | None:
    """Return where time stands in a component's indices, or None if it does not."""
    slot = 0
    for own in component.index_set().subsets() if component.is_indexed() else ():
        if own is time:
            return slot
        if not isinstance(own.dimen, int):
            return None
        slot += own.dimen
    return None


def _split(index: Any, slot: int) -> tuple[Any, tuple[Any, ...]]:
    """Split an index into its time and the rest."""
    index = index if isinstance(index, tuple) else (index,)
    return index[slot], index[:slot] + index[slot + 1 :]


def _cells(variable: Any, time: Any) -> tuple[str, list[_Cell]]:
    """Return a Var's name and its entries. The time may be an index of a block that holds it."""
    if (slot := _time_position(variable, time)) is not None:
        return variable.name, [(*_split(index, slot), data) for index, data in variable.items()]
    name = variable.name
    when = None
    block = variable.parent_block()
    while time is not None and block is not None and when is None:
        if (slot := _time_position(block.parent_component(), time)) is not None:
            when, rest = _split(block.index(), slot)
            index = ",".join([*map(str, rest[:slot]), ":", *map(str, rest[slot:])])
            inner = variable.getname(fully_qualified=True, relative_to=block)
            name = f"{block.parent_component().name}[{index}].{inner}"
        block = block.parent_block()
    return name, [(when, index, data) for index, data in variable.items()]


def families(variables: list[Any], times: Mapping[int, Any]) -> Indices:
    """Label the variables. Entries of one Var that differ only in time share a label."""
    labels: dict[Any, int] = {}
    known: dict[int, tuple[Any, int | None]] = {}
    found = []
    for entry in variables:
        owner = entry.parent_component()
        if id(owner) not in known:
            known[id(owner)] = _family_of(owner, times.get(id(owner)))
        key, position = known[id(owner)]
        others = entry.index() if position is None else _split(entry.index(), position)[1]
        found.append(labels.setdefault((key, others), len(labels)))
    return np.array(found, dtype=np.intp)


def _family_of(variable: Any, time: Any) -> tuple[Any, int | None]:
    """Return a key for a Var's family, and the position of the index that stands for time."""
    position = _time_position(variable, time)
    if position is None and len(variable) > SERIES and isinstance(variable.dim(), int):
        # Without a ContinuousSet, the longest index is taken for time, if it is long.
        indices = (index if isinstance(index, tuple) else (index,) for index in variable)
        counts = [len(set(column)) for column in zip(*indices, strict=False)]
        position = int(np.argmax(counts)) if max(counts) > SERIES else None
    block = variable.parent_block()
    if position is None and block is not None:
        blocks = block.parent_component()
        if _time_position(blocks, time) is not None:  # there is one such Var in each time's block
            return (id(blocks), variable.local_name), None
    return id(variable), position


def _states_and_derivatives(variables: list[Any], times: Mapping[int, Any]) -> dict[int, str]:
    """Return "state" or "derivative" for the Vars that are one, by id."""
    kinds: dict[int, str] = {}
    for variable in variables:
        if not isinstance(variable, dae.DerivativeVar):
            continue
        if any(points is times.get(id(variable)) for points in variable.get_continuousset_list()):
            kinds.setdefault(id(variable), "derivative")
            kinds[id(variable.get_state_var())] = "state"
    return kinds


def _series(
    name: str, kind: str, grid: _TimeGrid, cells: list[_Cell], positions: Mapping[int, int]
) -> _Series:
    """Arrange a Var's entries in tables, with a column for each combination of other indices."""
    whens, indices, data = zip(*cells, strict=True)
    columns = {index: column for column, index in enumerate(dict.fromkeys(indices))}
    shape = (1 if kind == "constant" else len(grid.t), len(columns))
    where = [grid.rows[when] for when in whens], [columns[index] for index in indices]
    entries = np.full(shape, None, dtype=object)
    entries[where] = np.fromiter(data, dtype=object, count=len(data))
    places = np.full(shape, -1)
    places[where] = [positions.get(id(entry), -1) for entry in data]
    return _Series(name, kind, grid, entries, places)


class Timeline:
    """All of a model's Vars as series. `positions` gives each variable's place in x, by its id."""

    def __init__(self, model: Any, positions: Mapping[int, int]) -> None:
        times = times_of(model)
        variables = _variables_of(model)
        grids = {key: _TimeGrid(time) for key, time in {id(t): t for t in times.values()}.items()}
        grid_of_constants = next(iter(grids.values()), _TimeGrid(None))
        kinds = _states_and_derivatives(variables, times)
        # Vars of one name in the blocks of different times make one series.
        gathered: dict[str, tuple[str, _TimeGrid, list[_Cell]]] = {}
        for variable in variables:
            time = times.get(id(variable))
            name, cells = _cells(variable, time)
            kind = "constant" if time is None else kinds.get(id(variable), "control")
            grid = grids.get(id(time), grid_of_constants)
            gathered.setdefault(name, (kind, grid, []))[2].extend(cells)
        self.series = [
            _series(name, kind, grid, cells, positions)
            for name, (kind, grid, cells) in gathered.items()
            if cells
        ]

    def with_gaps_filled(self, guess: Array) -> Array:
        """Give each variable without a value one from its neighbours in time, if they have any."""
        guess = np.append(guess, 0.0)  # place -1 reads and writes this spare entry
        for series in self.series:
            missing = np.isnan(guess[series.places])
            if len(missing) > 1 and missing.any():
                t = series.grid.t
                table = series.table(guess[:-1])
                known = ~np.isnan(table)
                for column in np.flatnonzero(missing.any(axis=0) & known.any(axis=0)):
                    gaps = missing[:, column]
                    given = known[:, column]
                    values = np.interp(t[gaps], t[given], table[given, column])
                    guess[series.places[gaps, column]] = values
        return guess[:-1]

    def sampled(self, earlier: Mapping[str, Trajectory], guess: Array) -> Array | None:
        """Put earlier trajectories of the same names into `guess`. None if there are none."""
        x = np.append(guess, 0.0)
        found = False
        for series in self.series:
            t = series.grid.t
            path = earlier.get(series.name)
            if path is not None and path.size == series.places.shape[1]:
                fractions = (t - t[0]) / (np.ptp(t) or 1.0)
                times = path.breakpoints[0] + np.ptp(path.breakpoints) * fractions
                values = path.sample(times[: len(series.places)])
                x[series.places] = np.where(np.isnan(values), x[series.places], values)
                found = True
        return x[:-1] if found else None

    def _trajectory(self, series: _Series, table: Array, instance: Instance) -> Trajectory:
        """Interpolate a table. Only states pass through the points that have no dynamics."""
        grid = series.grid
        t = grid.t
        name = series.name
        kind = series.kind
        if kind == "constant":
            return constant_trajectory(name, table[0], t[0], t[-1])
        lower = np.append(instance.lbx, np.nan)[series.places]
        upper = np.append(instance.ubx, np.nan)[series.places]
        lower = np.fmin.reduce(np.where(series.places < 0, table, lower), initial=np.inf)
        upper = np.fmax.reduce(np.where(series.places < 0, table, upper), initial=-np.inf)
        if grid.collocated:
            count = len(grid.edges) - 1
            first = int(kind != "state")
            nodes = grid.nodes[first:]
            rows = grid.stride * np.arange(count)[:, None] + first + np.arange(len(nodes))
            piece = (np.arange(count), nodes, table[rows])
            edges = grid.edges
            coefficients = interpolation_coefficients(count, [piece])
        else:
            inner = table.copy()
            for end, near, far in ((0, 1, 2), (-1, -2, -3)):
                if grid.without_dynamics[end] and kind != "state" and len(t) > 2:
                    derivative = (table[far] - table[near]) / (t[far] - t[near])
                    inner[end] = table[near] + derivative * (t[end] - t[near])
            edges = t
            ends = np.stack([inner[:-1], inner[1:]], axis=1)
            piece = (np.arange(len(t) - 1), np.array([0.0, 1.0]), ends)
            coefficients = interpolation_coefficients(len(t) - 1, [piece])
        return Trajectory(name, kind, t, table, edges, coefficients, lower, upper)

    def trajectories(
        self, values: Mapping[int, float], instance: Instance
    ) -> dict[str, Trajectory]:
        """Make a trajectory of each Var, from `values` by id and else the model's own values."""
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
        """Continue the undetermined entries of `x` from their neighbours in time.

        Such is a control at the first point of a Radau mesh. Those that appear in no constraint,
        and so are not in `x`, come back beside it.
        """
        target = np.append(x, 0.0)
        freedom = np.zeros(len(x) + 1)
        beyond = []
        for series in self.series:
            without_dynamics = series.grid.without_dynamics
            if series.kind not in ("control", "derivative") or not without_dynamics.any():
                continue
            used = (series.places[~without_dynamics] >= 0).any(axis=0)
            table = series.table(x)
            places = series.places[without_dynamics]
            values = self._trajectory(series, table, instance).sample(
                series.grid.t[without_dynamics]
            )
            known = np.isfinite(values) & used
            target[places[known]] = values[known]
            size = np.nan_to_num(np.fmax.reduce(np.abs(table))) + 1e-12
            size *= _DERIVATIVE_FREEDOM if series.kind == "derivative" else 1.0
            freedom[places[known]] = np.broadcast_to(size, known.shape)[known]
            absent = known & (places < 0)
            entries = zip(
                series.entries[without_dynamics][absent], values[absent].tolist(), strict=True
            )
            beyond += [pair for pair in entries if pair[0] is not None and not pair[0].fixed]
        return nearest_equivalent(nlp, instance, x, target[:-1], freedom[:-1]), beyond
