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
from ocp_ext.frontends.pyomo.grey_boxes import GreyBoxConstraint, GreyBoxes, block_types
from ocp_ext.frontends.pyomo.private_members import values_restored
from ocp_ext.separability.graph import Graph, Operand

_SOLVABLE = (pyo.Constraint, pyo.Objective, pyo.Suffix)


def check_constructed(model: Any) -> None:
    """Refuse an abstract model."""
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"The model {model.name!r} is abstract, and has no data yet. Solve "
            "model.create_instance(data) instead."
        )


def unlogged() -> Any:
    """Return a context that silences Pyomo, which logs an error before we raise a clearer one."""
    return LoggingIntercept(None, "pyomo", logging.CRITICAL)


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=block_types()))


def _objectives_and_constraints(model: Any) -> tuple[list[Any], list[Any]]:
    """Return the active ones. Refuse several objectives, and what is no part of an NLP."""
    for kind in model.collect_ctypes(active=True):
        unsolvable = issubclass(kind, ActiveComponent) and kind not in (*_SOLVABLE, *block_types())
        if unsolvable and (found := _active(model, kind)):
            raise ModelError(
                f"{found[0].name} is a {kind.__name__}, which is no part of a continuous "
                "nonlinear program. Deactivate it, or first apply the transformation for it."
            )
    objectives = _active(model, pyo.Objective)
    _require_one_objective(objectives)
    return objectives, _active(model, pyo.Constraint)


def _require_one_objective(owners: Sequence[Any]) -> None:
    if len(owners) > 1:
        raise ModelError(
            f"The model has {len(owners)} active objectives: "
            f"{', '.join(owner.name for owner in owners[:5])}. Deactivate all but one."
        )


class Translation:
    """A model's structure, written into a graph.

    Attributes:
        model: The Pyomo model or block.
        objectives: The active objective, or none.
        constraints: The active constraints, in the program's order.
        grey_boxes: The active grey boxes.
        all_constraints: `constraints`, followed by the equations of the grey boxes.
        maximize: The objective's sense.
        variables: The free variables that those hold, in the program's order.
        parameters: The mutable parameters and fixed variables that they hold.
        changing_bounds: The constraints' bounds that are expressions in those. Each entry is a
            side (0 for lower), a constraint's position and the expression.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.objectives, self.constraints = _objectives_and_constraints(model)
        self.maximize = any(goal.sense == pyo.maximize for goal in self.objectives)
        translator = Translator()
        functions: list[Operand] = [0.0]
        lower = []
        upper = []
        self.changing_bounds: list[tuple[int, int, Any]] = []
        try:
            for owner in self.objectives:
                goal = translator.operand(owner.expr)
                functions[0] = translator.graph.times(-1.0 if self.maximize else 1.0, goal)
            for index, owner in enumerate(self.constraints):
                low, body, high = owner.to_bounded_expression()
                functions.append(translator.operand(body))
                lower.append(self._bound(low, 0, index))
                upper.append(self._bound(high, 1, index))
        except Untranslatable as error:
            raise ModelError(f"{owner.name} holds {error}.") from None
        except ValueError as error:
            raise ModelError(f"{owner.name} cannot be translated. {error}") from None
        self.grey_boxes = GreyBoxes(model, translator)
        _require_one_objective([*self.objectives, *(b for b, _ in self.grey_boxes.objectives)])
        if self.grey_boxes.objectives:
            functions[0] = self.grey_boxes.objectives[0][1]
        functions += self.grey_boxes.residuals
        lower += [0.0] * len(self.grey_boxes.residuals)
        upper += [0.0] * len(self.grey_boxes.residuals)
        self.all_constraints = [*self.constraints, *self.grey_boxes.constraints]
        if not translator.variables:
            raise ModelError(
                f"The active objective and constraints of {model.name!r} hold no free variable. "
                "Unfix or add something to optimise."
            )
        self._fixed_bounds = np.array([lower, upper], dtype=float)
        self.variables = translator.variables
        self.parameters = translator.parameters
        self._named = translator.named
        self._texts = translator.external_calls.texts
        self._expressions = [owner.expr for owner in (*self.objectives, *self.constraints)]
        self._graph = [(translator.graph, functions)]

    def take_graph(self) -> tuple[Graph, list[Operand]]:
        """Hand over the graph, with the objective's and constraints' nodes. It is not kept."""
        return self._graph.pop()

    def _bound(self, bound: Any, side: int, index: int) -> Any:
        """Return a constraint's bound as a number, or note it as changing and return NaN."""
        if bound is None:
            return np.inf if side else -np.inf
        if bound.__class__ in native_numeric_types:
            return bound
        self.changing_bounds.append((side, index, bound))
        return np.nan

    def is_current(self) -> bool:
        """Whether the model has changed in nothing but its numbers."""
        objectives, constraints = _objectives_and_constraints(self.model)
        owners = [*objectives, *constraints]
        known = [*self.objectives, *self.constraints]
        return (
            len(owners) == len(known)
            and all(map(is_, owners, known))
            and all(map(is_, (owner.expr for owner in owners), self._expressions))
            and all(named.args[0] is held for named, held in self._named)
            and self.maximize == any(goal.sense == pyo.maximize for goal in objectives)
            and all(parameter.value == text for parameter, text in self._texts)
            and self.grey_boxes.is_current()
            and not any(variable.fixed for variable in self.variables)
            and all(given.is_fixed() for given in self.parameters)
            and all(bound.is_fixed() for _, _, bound in self.changing_bounds)
        )

    def numbers(self) -> tuple[list[Array], Array]:
        """Read lbx, ubx, lbg and ubg, and the values of the graph's parameters, from the model."""
        values = np.array([_number(given) for given in self.parameters], dtype=float)
        constraint_bounds = self._fixed_bounds.copy()
        for side, index, bound in self.changing_bounds:
            constraint_bounds[side, index] = _number(bound, self.constraints[index])
        self._require_continuous()
        with unlogged():
            bounds = np.array([*map(_bounds, self.variables)], dtype=float).reshape(-1, 2).T
        lbx, ubx = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
        return [lbx, ubx, *constraint_bounds], values

    def _require_continuous(self) -> None:
        # Few domains serve many variables, so only the first variable of each is asked.
        first = {id(variable.domain): variable for variable in reversed(self.variables)}
        for variable in first.values():
            if not variable.is_continuous():
                raise ModelError(
                    f"{variable.name} has the discrete domain {variable.domain.name}, but only "
                    "continuous problems are solved. Fix the variable, or relax integer variables "
                    "with the transformation 'core.relax_integer_vars'."
                )

    def scale_factors(self, constraints: Sequence[Any]) -> tuple[Array, Array] | None:
        """Read the suffix `scaling_factor`, whose reciprocals are our scale factors.

        Returns:
            Those of the variables, and those of the objective and `constraints`, with NaN where
            none is given. None if the model gives none at all.
        """
        suffixes = self.model.component_objects(pyo.Suffix, active=True, descend_into=True)
        if not any(suffix.local_name == "scaling_factor" and len(suffix) for suffix in suffixes):
            return None
        finder = SuffixFinder("scaling_factor", np.nan, self.model)

        def scale_factor(component: Any) -> float:
            if isinstance(component, GreyBoxConstraint):
                return np.nan
            factor = abs(pyo.value(finder.find(component)))
            if factor in (0, np.inf):
                raise ModelError(f"{component.name} has the scaling_factor {factor}. Correct it.")
            return float(1 / factor)

        objective = [scale_factor(goal) for goal in self.objectives] or [np.nan]
        functions = np.array([*objective, *map(scale_factor, constraints)])
        return np.array([*map(scale_factor, self.variables)]), functions

    @contextmanager
    def overridden(self, parameters: Mapping[str, Any]) -> Iterator[None]:
        """Give the named mutable parameters and fixed variables these values, within `with`."""
        changes = [pair for name in parameters for pair in self._entries(name, parameters[name])]
        with values_restored([entry for entry, _ in changes]):
            for entry, given in changes:
                try:
                    entry.set_value(float(given))
                except (TypeError, ValueError) as error:
                    raise ModelError(f"{entry.name} cannot be {given!r:.60}. {error}") from None
            yield

    def data_component(self, name: Any) -> Any:
        """Find the mutable parameter or the variable that a key of `parameters=` names."""
        component = self.model.find_component(name)
        if component is None or component.ctype not in (pyo.Param, pyo.Var):
            known = [p.name for p in self.model.component_objects(pyo.Param) if p.mutable]
            raise ModelError(unknown_name("mutable parameter", str(name), known))
        if component.ctype is pyo.Param and not component.parent_component().mutable:
            raise ModelError(f"{component.name} cannot change. Declare it with mutable=True.")
        return component

    def _entries(self, name: Any, given: Any) -> list[tuple[Any, Any]]:
        """Pair each entry of the named parameter or fixed variable with its given value."""
        component = self.data_component(name)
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


def _bounds(variable: Any) -> Any:
    """Return a variable's bounds as numbers, with an error that names any missing data."""
    try:
        return variable.bounds
    except (ValueError, TypeError):
        bounds = variable.lower, variable.upper
        return [None if bound is None else _number(bound, variable) for bound in bounds]


def _number(expression: Any, owner: Any = None) -> float:
    """Evaluate a parameter, or a bound of `owner`, with an error that names any missing data."""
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
    raise ModelError(f"A bound of {owner.name}, {expression!s:.60}, is not a real number.")
