"""Takes a discretisation out of a pyomo.dae model again, which Pyomo itself cannot do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

from ocp_ext.frontends.pyomo.private_members import (
    RECLASSIFIED_DERIVATIVES,
    declared_bounds,
    set_finite_elements,
    stored_entries,
    stored_value,
)


def _components(model: Any) -> list[Any]:
    return [part for part in model.component_objects() if part.ctype is not pyo.Suffix]


def _same(a: Any, b: Any) -> bool:
    """Compare two settings. Pyomo's own == would build an equation."""
    return a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b)


class Snapshot:
    """A model's components just before `sets` are discretised."""

    def __init__(self, model: Any, sets: Sequence[Any]) -> None:
        self._model = model
        self.sets = sets
        self._points = [list(points) for points in sets]
        self._before = {id(c): (c, c.ctype, set(stored_entries(c))) for c in _components(model)}
        self._formulas = [
            (derivative, derivative.get_derivative_expression())
            for derivative in model.component_objects(dae.DerivativeVar)
        ]
        self._reclassified = list(getattr(model, RECLASSIFIED_DERIVATIVES, ()))
        rebuilt = model.component_data_objects((pyo.Objective, dae.Integral))
        self._expressions = [(entry, entry.expr) for entry in rebuilt]
        self._after: dict[int, tuple[Any, list[Any]]] = {}

    def had(self, component: Any) -> bool:
        """Whether the model had this component before it was discretised."""
        return id(component) in self._before

    def old_and_new(self, component: Any) -> tuple[list[Any], list[Any]]:
        """Return the entries that a component had, and those that it has gained."""
        old = self._before[id(component)][2] if self.had(component) else set()
        entries = stored_entries(component)
        return (
            [entry for index, entry in entries.items() if index in old],
            [entry for index, entry in entries.items() if index not in old],
        )

    def record_result(self) -> None:
        """Note how discretising left the model, so that later changes can be seen."""
        self._after = {id(c): (c, self._settings(c)) for c in _components(self._model)}

    def changed(self) -> Any:
        """Return a component with a change since `record_result` that `restore` could lose."""
        unseen = dict(self._after)
        for component in _components(self._model):
            now = self._settings(component)
            _, then = unseen.pop(id(component), (None, []))
            if len(now) != len(then) or not all(map(_same, now, then)):
                return component
        return next((component for component, _ in unseen.values()), None)

    def _settings(self, component: Any) -> list[Any]:
        """List all of a component's structure, and its numbers at the points that were added."""
        kind = component.ctype
        found = [component.active]
        old, new = self.old_and_new(component)
        if kind is pyo.Var:
            for entry in new:
                found += (entry.fixed, entry.fixed and entry.value, entry.domain)
                found += declared_bounds(entry)
        elif kind is pyo.Param:
            found += [stored_value(entry) for entry in new]
        elif kind in (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Block):
            for entry in (*old, *new):
                found += (getattr(entry, "active", True), kind is pyo.Block or entry.expr)
        return found

    def restore(self) -> None:
        """Take the discretisation out.

        Values, bounds and data at the points that the sets began with stay as they are now.
        """
        self._forget_results()
        for component, kind, indices in self._before.values():
            if component.is_indexed():
                for index in stored_entries(component).keys() - indices:
                    del component[index]
            if component.ctype is not kind:
                component.parent_block().reclassify_component_type(component, kind)
        for component in _components(self._model):
            if not self.had(component):
                component.parent_block().del_component(component)
        for derivative, formula in self._formulas:
            derivative.set_derivative_expression(formula)
        for entry, expression in self._expressions:
            entry.set_value(expression)
        setattr(self._model, RECLASSIFIED_DERIVATIVES, self._reclassified)
        for points, original in zip(self.sets, self._points, strict=True):
            points.set_value(original)
            set_finite_elements(points, original)
            points.set_changed(False)
            points.get_discretization_info().clear()

    def _forget_results(self) -> None:
        """Remove from the suffixes the entries that are about to go. Pyomo could not copy those."""
        added = set[int]()
        for component in _components(self._model):
            added.update(map(id, self.old_and_new(component)[1]))
            if not self.had(component):
                added.add(id(component))
        for suffix in self._model.component_objects(pyo.Suffix):
            for owner in [owner for owner in suffix if id(owner) in added]:
                del suffix[owner]
        if hasattr(self._model, "solutions"):
            self._model.solutions.clear()
