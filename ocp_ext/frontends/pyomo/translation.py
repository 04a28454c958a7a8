"""The structure of a Pyomo model as translated, and its numbers as they are now."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import is_
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.suffix import SuffixFinder

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.frontends.pyomo.expressions import Translator, Untranslatable
from ocp_ext.separability.graph import Graph, Operand

_SOLVABLE = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


def check_constructed(model: Any) -> None:
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"The model {model.name!r} is abstract, and has no data yet. Solve "
            "model.create_instance(data) instead."
        )


def unlogged() -> Any:
    """Pyomo logs an error before it raises it, and we raise a clearer one."""
    return LoggingIntercept(None, "pyomo", logging.CRITICAL)


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=True))


def _statements(model: Any) -> tuple[list[Any], list[Any]]:
    """The active objective, if there is one, and the active constraints."""
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _SOLVABLE:
            for component in _active(model, kind):
                raise ModelError(
                    f"{component.name} is a {kind.__name__}, which is no part of a continuous "
                    "nonlinear program. Deactivate it, or first apply the transformation for it."
                )
    objectives = _active(model, pyo.Objective)
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: "
            f"{', '.join(objective.name for objective in objectives[:5])}. Deactivate all but one."
        )
    return objectives, _active(model, pyo.Constraint)


class Translation:
    """`graph` and `rows` are given up by `take_graph`, since only the elements are kept."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.objectives, self.constraints = _statements(model)
        self.maximize = any(goal.sense == pyo.maximize for goal in self.objectives)
        translator = Translator()
        rows: list[Operand] = [0.0]
        lower, upper = [], []
        self.changing: list[tuple[int, int, Any]] = []  # side, row, and a limit's expression
        try:
            for owner in self.objectives:
                goal = translator.operand(owner.expr)
                rows[0] = translator.graph.times(-1.0 if self.maximize else 1.0, goal)
            for row, owner in enumerate(self.constraints):
                low, body, high = owner.to_bounded_expression()
                rows.append(translator.operand(body))
                lower.append(self._limit(low, 0, row))
                upper.append(self._limit(high, 1, row))
        except Untranslatable as error:
            raise ModelError(f"{owner.name} holds {error}.") from None
        except ValueError as error:
            raise ModelError(f"{owner.name} cannot be translated. {error}") from None
        if not translator.variables:
            raise ModelError(
                f"The active objective and constraints of {model.name!r} hold no free variable. "
                "Unfix or add something to optimise."
            )
        self._limits = np.array([lower, upper], dtype=float)
        self.variables, self.parameters = translator.variables, translator.parameters
        self._named = translator.named
        self._expressions = [owner.expr for owner in (*self.objectives, *self.constraints)]
        self._graph = [(translator.graph, rows)]

    def take_graph(self) -> tuple[Graph, list[Operand]]:
        return self._graph.pop()

    def _limit(self, limit: Any, side: int, row: int) -> Any:
        if limit is None:
            return np.inf if side else -np.inf
        if limit.__class__ in native_numeric_types:
            return limit
        self.changing.append((side, row, limit))
        return np.nan

    def is_current(self) -> bool:
        """Whether the model has changed in nothing but its numbers."""
        objectives, constraints = _statements(self.model)
        owners, known = [*objectives, *constraints], [*self.objectives, *self.constraints]
        return (
            len(owners) == len(known)
            and all(map(is_, owners, known))
            and all(map(is_, (owner.expr for owner in owners), self._expressions))
            and all(named.args[0] is held for named, held in self._named)
            and self.maximize == any(goal.sense == pyo.maximize for goal in objectives)
            and not any(variable.fixed for variable in self.variables)
            and all(given.is_fixed() for given in self.parameters)
            and all(limit.is_fixed() for _, _, limit in self.changing)
        )

    def numbers(self) -> tuple[list[Array], Array]:
        """lbx, ubx, lbg and ubg, and the values of the graph's parameters."""
        values = np.array([_number(given) for given in self.parameters], dtype=float)
        limits = self._limits.copy()
        for side, row, limit in self.changing:
            limits[side, row] = _number(limit, self.constraints[row])
        domains = {id(variable.domain): variable for variable in reversed(self.variables)}
        for variable in domains.values():
            if not variable.is_continuous():
                raise ModelError(
                    f"{variable.name} has the discrete domain {variable.domain.name}, but only "
                    "continuous problems are solved. Fix the variable, or relax integer variables "
                    "with the transformation 'core.relax_integer_vars'."
                )
        with unlogged():
            bounds = np.array([*map(_bounds, self.variables)], dtype=float).reshape(-1, 2).T
        lbx, ubx = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
        return [lbx, ubx, *limits], values

    def units(self, constraints: Sequence[Any]) -> tuple[Array, Array] | None:
        """The reciprocals of `scaling_factor`, for the variables and for (f, these constraints)."""
        suffixes = self.model.component_objects(pyo.Suffix, active=True, descend_into=True)
        if not any(suffix.local_name == "scaling_factor" and len(suffix) for suffix in suffixes):
            return None
        finder = SuffixFinder("scaling_factor", np.nan, self.model)

        def unit(component: Any) -> float:
            factor = abs(pyo.value(finder.find(component)))
            if factor in (0, np.inf):
                raise ModelError(f"{component.name} has the scaling_factor {factor}. Correct it.")
            return float(1 / factor)

        objective = [unit(goal) for goal in self.objectives] or [np.nan]
        return np.array([*map(unit, self.variables)]), np.array(
            [*objective, *map(unit, constraints)]
        )

    @contextmanager
    def overridden(self, parameters: Mapping[str, Any]) -> Iterator[None]:
        """Within `with`, the named mutable parameters and fixed variables have these values."""
        changes = [pair for name in parameters for pair in self._entries(name, parameters[name])]
        with holding([entry for entry, _ in changes]):
            for entry, given in changes:
                try:
                    entry.set_value(float(given))
                except (TypeError, ValueError) as error:
                    raise ModelError(f"{entry.name} cannot be {given!r:.60}. {error}") from None
            yield

    def _entries(self, name: Any, given: Any) -> list[tuple[Any, Any]]:
        component = self.model.find_component(name)
        if component is None or component.ctype not in (pyo.Param, pyo.Var):
            known = [p.name for p in self.model.component_objects(pyo.Param) if p.mutable]
            raise ModelError(unknown_name("mutable parameter", str(name), known))
        if component.ctype is pyo.Param and not component.parent_component().mutable:
            raise ModelError(f"{component.name} cannot change. Declare it with mutable=True.")
        if not component.is_indexed():
            entries = [(component, given)]
        elif isinstance(given, Mapping):
            for index in given:
                if index not in component.index_set():
                    raise ModelError(f"{component.name} has no entry {index!r}.")
            entries = [(component[index], number) for index, number in given.items()]
        else:
            indices = list(component.index_set())
            if np.size(given) not in (1, len(indices)):
                raise ModelError(
                    f"{component.name} has {len(indices)} entries, but was given {np.size(given)}."
                )
            values = np.broadcast_to(np.ravel(given), len(indices))
            entries = [(component[i], number) for i, number in zip(indices, values, strict=True)]
        for entry, _ in entries:
            if not entry.is_fixed():
                raise ModelError(f"{entry.name} is a free variable. Fix it to use it as data.")
        return entries


@contextmanager
def holding(components: Sequence[Any]) -> Iterator[None]:
    """Variables and parameters get their values back at the end, also the lack of one."""
    before = [component._value for component in components]
    try:
        yield
    finally:
        for component, value in zip(components, before, strict=True):
            component._value = value


def _bounds(variable: Any) -> Any:
    try:
        return variable.bounds
    except (ValueError, TypeError):
        limits = variable.lower, variable.upper
        return [None if limit is None else _number(limit, variable) for limit in limits]


def _number(expression: Any, owner: Any = None) -> float:
    found = pyo.value(expression, exception=False)
    if isinstance(found, int | float | np.number) and found == found:
        return float(found)
    if owner is None:
        kind = "fixed variable" if expression.is_variable_type() else "parameter"
        raise ModelError(
            f"The {kind} {expression.name} has no value. Give it one; a Param over time needs a "
            "default, or values at the points that discretising adds."
        )
    translator = Translator()
    translator.operand(expression)
    for given in translator.parameters:
        _number(given)
    raise ModelError(f"A limit of {owner.name}, {expression!s:.60}, is not a real number.")
