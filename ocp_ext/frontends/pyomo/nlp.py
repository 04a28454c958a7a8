"""A Pyomo model as a nonlinear program, and its results back in the model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import block_indices, separate_graph
from ocp_ext.frontends.pyomo.discretization import discretise, notes_on, quadratures
from ocp_ext.frontends.pyomo.grey_boxes import block_types, grey_box_types
from ocp_ext.frontends.pyomo.private_members import store_value, values_restored
from ocp_ext.frontends.pyomo.trajectories import Timeline, families, times_of
from ocp_ext.frontends.pyomo.translation import Translation, check_constructed
from ocp_ext.frontends.simple_bounds import SimpleBoundsNlp
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.problem import Instance, NamedResults, Point
from ocp_ext.separability.graph import collector_paused

# The suffixes that get multipliers. "rc", the reduced costs, is the sum of the two before it.
RESULT_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out", "rc")


def model_to_nlp(model: Any, mesh: Mesh | None, blocks: Any = None) -> PyomoNlp:
    """Discretise and translate a model.

    The last translation is kept with the model, and is used again while only numbers have changed.
    """
    check_constructed(model)
    with collector_paused():
        discretise(model, mesh)
        notes = notes_on(model)
        kept = notes.program
        if blocks is not None:
            return PyomoNlp(model, blocks)
        notes.program = kept.renewed() if kept and kept.still_fits() else PyomoNlp(model)
    program: PyomoNlp = notes.program
    return program


class PyomoNlp(SimpleBoundsNlp):
    """A Pyomo model as a nonlinear program. Each instance reads the model's current numbers."""

    def __init__(self, model: Any, blocks: Any = None) -> None:
        self.model = model
        self.translation = translation = Translation(model)
        self.variables = translation.variables
        indices = block_indices(blocks, self._indices)
        separable = separate_graph(*translation.take_graph(), indices, self.variable_name)
        changing = np.zeros(len(translation.all_constraints), dtype=bool)
        changing[[index for _, index, _ in translation.changing_bounds]] = True
        try:
            bounds, values = translation.numbers()
        except ModelError:
            # parameters= may yet give what is missing; until then no constraint counts as a bound.
            n = len(self.variables)
            m = len(changing)
            bounds = [np.full(size, np.nan) for size in (n, n, m, m)]
            values = np.zeros(len(translation.parameters))
        with np.errstate(invalid="ignore"):
            super().__init__(separable, bounds, values, changing, maximize=translation.maximize)
        self._is_dynamic = bool(times_of(model))
        self._meshes_applied = notes_on(model).meshes_applied
        self._last: tuple[Instance, Array, dict[int, tuple[Any, float]]] | None = None
        self._guess: Array | None = None
        self._written_back = np.full(self.n, np.nan)

    def still_fits(self) -> bool:
        """Whether this program can stand for the model as it is now."""
        try:
            return self.translation.is_current() and not self.conflict(*self.translation.numbers())
        except ModelError:
            return False

    def renewed(self) -> PyomoNlp:
        """Return a copy for another solver. It shares the translation and what is compiled."""
        fresh = object.__new__(PyomoNlp)
        vars(fresh).update(vars(self), _guess=None, _last=None)
        vars(fresh).pop("timeline", None)
        return fresh

    @cached_property
    def positions(self) -> dict[int, int]:
        """Each variable's place in x, by its id."""
        return {id(variable): index for index, variable in enumerate(self.variables)}

    @cached_property
    def _constraint_positions(self) -> dict[int, int]:
        return {id(owner): index for index, owner in enumerate(self.translation.constraints)}

    @cached_property
    def timeline(self) -> Timeline:
        with collector_paused():
            return Timeline(self.model, self.positions)

    def _indices(self, member: Any) -> list[int]:
        """Return the places in x of a member of `blocks=`."""
        if getattr(member, "ctype", None) in block_types():
            entries = list(member.component_data_objects(pyo.Var, descend_into=block_types()))
        elif getattr(member, "ctype", None) is pyo.Var:
            entries = list(member.values()) if member.is_indexed() else [member]
        else:
            raise ModelError(f"blocks= holds {member!s:.60}. Expected the model's Vars or Blocks.")
        return [self.positions[id(entry)] for entry in entries if id(entry) in self.positions]

    def variable_name(self, index: int) -> str:
        return str(self.variables[index].name)

    def user_constraint_name(self, index: int) -> str:
        return str(self.translation.all_constraints[index].name)

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        if not self.translation.is_current():
            raise ModelError(
                "The model's structure has changed since this Solver was built. Build a new one."
            )
        self.translation.grey_boxes.clear_cache()
        with collector_paused(), self.translation.overridden(parameters):
            bounds, values = self.translation.numbers()
            guess = np.array([variable.value for variable in self.variables], dtype=float)
            if self._is_dynamic:  # which also fixes the timeline, before any other mesh
                guess = self.timeline.with_gaps_filled(guess)
                guess[self._unguessed_durations(guess)] = 1
            unset = np.isnan(guess)
            guess[unset] = 0
            self.translation.grey_boxes.guess_outputs(guess, unset, self.positions)
        if self._guess is not None:  # an earlier call's result is no new guess of the user's
            guess = np.where(guess == self._written_back, self._guess, guess)
        self._guess = guess
        named = {str(name): given for name, given in parameters.items()}
        return self.filled(
            guess, bounds, values, multipliers=self._given_multipliers(), parameters=named
        )

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        component = self.translation.data_component(key)
        with self.translation.overridden(instance.parameters):
            entries = [component]
            if component.is_indexed():
                entries = [component[index] for index in component.index_set()]
            # The model's own numbers may have changed since, so those of the instance come first.
            numbers = self.parameter_values(instance).tolist()
            used = dict(zip(map(id, self.translation.parameters), numbers, strict=True))
            values = [used.get(id(entry), pyo.value(entry, exception=False)) for entry in entries]
        return np.array(values if component.is_indexed() else values[0], dtype=float)

    def _unguessed_durations(self, guess: Array) -> Indices:
        """Find the objective's linking variables that have no value.

        Such is a free final time. At the usual default of zero, the dynamics would vanish.
        """
        linking = self.separable.linking[np.isnan(guess[self.separable.linking])]
        return linking[self.in_objective[linking]] if len(linking) else linking

    @property
    def _sign(self) -> float:
        """The factor between CasADi's multipliers and those of Pyomo's IPOPT interface."""
        return 1.0 if self.maximize else -1.0

    def _suffix(self, name: str) -> Any:
        suffix = self.model.component(name)
        return suffix if isinstance(suffix, pyo.Suffix) and suffix.active else None

    def _given_multipliers(self) -> tuple[Array, Array] | None:
        """Read multipliers to start from, if the model has the suffixes for IPOPT's warm start."""
        bounds = [s for s in map(self._suffix, ("ipopt_zL_in", "ipopt_zU_in")) if s is not None]
        if not bounds:
            return None
        dual = self._suffix("dual")
        lam_x = np.array([sum(suffix.get(v, 0.0) for suffix in bounds) for v in self.variables])
        lam_g = np.zeros(self.user_constraints)
        if dual is not None and dual.export_enabled():
            constraints = self.translation.constraints
            lam_g[: len(constraints)] = [dual.get(owner, 0.0) for owner in constraints]
        return self._sign * lam_x, self._sign * lam_g

    def given_scale_factors(self) -> tuple[Array, Array]:
        constraints = self.translation.all_constraints
        given = self.translation.scale_factors(
            [constraints[index] for index in self.kept_constraints]
        )
        return given or super().given_scale_factors()

    def families(self) -> Indices:
        if "families" not in self.cache:
            self.cache["families"] = families(self.variables, times_of(self.model))
        labels: Indices = self.cache["families"]
        return labels

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        if (len(point.x), len(point.lam_g)) != (self.n, self.user_constraints):
            x = self.timeline.sampled(earlier.trajectories, instance.guess)
            if x is not None:
                return Point(x, np.zeros(self.n), np.zeros(self.m))
        return super().start_from(point, earlier, instance)

    def results(self, point: Point, instance: Instance) -> list[tuple[Any, float]]:
        """Pair the variables with their values, also those that the discretisation leaves open."""
        return list(self._values(point, instance).values())[len(self.translation.parameters) :]

    def _values(self, point: Point, instance: Instance) -> dict[int, tuple[Any, float]]:
        """Pair the parameters, then the variables, with their values, by id. The last are kept."""
        if self._last is None or self._last[0] is not instance or self._last[1] is not point.x:
            x = point.x
            beyond: list[tuple[Any, float]] = []
            if self._is_dynamic:
                x, beyond = self.timeline.completed(self, instance, x)
            owners = [*self.translation.parameters, *self.variables]
            numbers = np.append(self.parameter_values(instance), x).tolist()
            pairs = [*zip(owners, numbers, strict=True), *beyond]
            self._last = instance, point.x, {id(pair[0]): pair for pair in pairs}
        return self._last[2]

    def read(self, point: Point, instance: Instance) -> NamedResults:
        values = {key: value for key, (_, value) in self._values(point, instance).items()}
        return NamedResults(self.timeline.trajectories(values, instance))

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        """Evaluate an expression. An indexed component gives a dictionary of numbers."""
        values = self._values(point, instance)
        if id(expression) in values:
            return values[id(expression)][1]
        if self._meshes_applied != notes_on(self.model).meshes_applied:
            raise ModelError(
                "The model has been given another mesh since this solution was found. Use the "
                "solution's trajectories, or call value() before the next solve."
            )
        components = [component for component, _ in values.values()]
        with self.translation.overridden(instance.parameters), values_restored(components):
            for component, value in values.values():
                store_value(component, value)
            if hasattr(expression, "is_indexed") and expression.is_indexed():
                return {i: pyo.value(entry, exception=False) for i, entry in expression.items()}
            return pyo.value(expression)

    def dual(self, constraint: Any, point: Point, instance: Instance) -> Any:
        if getattr(constraint, "ctype", None) is pyo.Constraint and constraint.is_indexed():
            entries = ((index, entry) for index, entry in constraint.items() if entry.active)
            return {index: self.dual(entry, point, instance) for index, entry in entries}
        if getattr(constraint, "ctype", None) in grey_box_types():
            return self._grey_box_duals(constraint, point)
        if id(constraint) not in self._constraint_positions:
            raise ModelError(f"{constraint!s:.60} is not an active constraint of this model.")
        return self._sign * float(point.lam_g[self._constraint_positions[id(constraint)]])

    def _grey_box_duals(self, block: Any, point: Point) -> dict[Any, Any]:
        """Return a grey box's multipliers, by the names of its equations and outputs."""
        if block.is_indexed():
            return {index: self._grey_box_duals(entry, point) for index, entry in block.items()}
        first = len(self.translation.constraints)
        pairs = zip(self.translation.grey_boxes.constraints, point.lam_g[first:], strict=True)
        return {own.label: self._sign * float(lam) for own, lam in pairs if own.block is block}

    def suffix_entries(self, name: str, point: Point) -> list[tuple[Any, float]]:
        """Pair components with their values of one of `RESULT_SUFFIXES`, with IPOPT's signs."""
        constraints = self.translation.constraints
        owners, values = {
            "dual": (constraints, point.lam_g[: len(constraints)]),
            "ipopt_zL_out": (self.variables, np.minimum(point.lam_x, 0)),
            "ipopt_zU_out": (self.variables, np.maximum(point.lam_x, 0)),
            "rc": (self.variables, point.lam_x),
        }[name]
        return list(zip(owners, (self._sign * values + 0.0).tolist(), strict=True))

    def multipliers(self, point: Point) -> dict[str, list[tuple[Any, float]]]:
        """Return the entries of each of `RESULT_SUFFIXES` that the model imports."""
        return {
            name: self.suffix_entries(name, point)
            for name in RESULT_SUFFIXES
            if (suffix := self._suffix(name)) is not None and suffix.import_enabled()
        }

    def write_back(self, point: Point, instance: Instance) -> None:
        results = self.results(point, instance)
        StaleFlagManager.mark_all_as_stale()  # as Pyomo does: `stale` shows what was not solved for
        for variable, value in results:
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self._written_back = np.array([value for _, value in results[: self.n]])
        self.translation.grey_boxes.show_current_values()
        self.write_suffixes(point)

    def write_suffixes(self, point: Point) -> None:
        """Put the multipliers into the suffixes that the model imports."""
        for name, entries in self.multipliers(point).items():
            self._suffix(name).clear_all_values()
            self._suffix(name).update(entries)

    def details(self) -> dict[str, Any]:
        rules = quadratures(self.model)
        return {**super().details(), **({"quadrature": rules} if rules else {})}

    def __getstate__(self) -> dict[str, Any]:
        by_id = ("positions", "_constraint_positions", "timeline")
        state = {key: value for key, value in super().__getstate__().items() if key not in by_id}
        return {**state, "_last": None}
