"""The numbers of one solve: parameters, signals, bounds and guesses, resolved and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.quantities import Quantity, Signal, as_numbers, as_setting
from ocp_ext.modeling.relations import Constraint
from ocp_ext.transcription.formulation import Formulation, stack

_KEYS = ("lower", "upper", "initial", "final", "guess")


@dataclass(frozen=True, eq=False)
class Resolved:
    """One quantity's settings as numbers. NaN marks an initial, final or guess not given."""

    quantity: Quantity
    lower: Array
    upper: Array
    initial: Array
    final: Array
    guess: Array

    def guess_at(self, fractions: Array, t0: float, tf: float) -> Array:
        """Shaped (times, entries), and within the bounds."""
        first = np.nan_to_num(np.where(np.isnan(self.initial), self.final, self.initial))
        last = np.where(np.isnan(self.final), first, self.final)
        line = first + fractions[:, None] * (last - first)
        given = self.guess
        if callable(self.quantity.guess):
            given = self._called(t0 + fractions * (tf - t0))
        return np.clip(np.where(np.isnan(given), line, given), self.lower, self.upper)

    def _called(self, times: Array) -> Array:
        quantity = self.quantity
        rows = [quantity.guess(time) for time in times.tolist()]
        try:
            table = np.array(rows, dtype=float).reshape(len(times), -1)
            if table.shape[1] in (1, quantity.size) and np.isfinite(table).all():
                return table
        except (TypeError, ValueError):
            pass
        what = f"guess for the {quantity.kind} {quantity.name!r} at t ="
        checked = zip(rows, times, strict=True)
        return np.array([as_setting(row, quantity.size, f"{what} {t:g}") for row, t in checked])


@dataclass(frozen=True, eq=False)
class Settings:
    parameters: Array  # stacked
    signals: list[Signal]
    quantities: dict[str, Resolved]
    limits: dict[str, tuple[Array, Array]]  # of each constraint

    def joined(self, quantities: Sequence[Quantity], key: str) -> Array:
        return np.concatenate([[], *(getattr(self.quantities[q.name], key) for q in quantities)])

    def joined_limits(self, constraints: Sequence[Constraint], side: int) -> Array:
        return np.concatenate([[], *(self.limits[c.name][side] for c in constraints)])

    def guess(
        self, quantities: Sequence[Quantity], fractions: Array, t0: float, tf: float
    ) -> Array:
        columns = [self.quantities[q.name].guess_at(fractions, t0, tf) for q in quantities]
        return np.hstack([np.zeros((len(fractions), 0)), *columns])


class Resolver:
    """Evaluates, in one call, every setting that is written in parameters."""

    def __init__(self, form: Formulation) -> None:
        self._form = form
        self._quantities = [*form.states, *form.controls, *form.constants]
        settings = {(q.name, key): getattr(q, key) for q in self._quantities for key in _KEYS}
        for constraint in (*form.path, *form.once):
            settings[constraint.name, "from"] = constraint.lower
            settings[constraint.name, "to"] = constraint.upper
        symbolic = {key: value for key, value in settings.items() if isinstance(value, ca.MX)}
        self._numbers = {key: value for key, value in settings.items() if key not in symbolic}
        self._keys = list(symbolic)
        self._edges = np.cumsum([value.numel() for value in symbolic.values()], dtype=int)
        self._function = ca.Function("settings", [form.parameters], [stack(symbolic.values())])

    def resolve(self, changes: Mapping[str, Any]) -> Settings:
        """`changes` names parameters, signals, or states for a new initial value."""
        form, model = self._form, self._form.model
        changeable: list[Any] = [*model.parameters, *model.signals]
        names = [item.name for item in changeable]
        for name in changes.keys() - {*names, *(state.name for state in form.states)}:
            raise ModelError(unknown_name("parameter or signal", name, names))
        values = [
            p.checked(changes[p.name]) if p.name in changes else p.value for p in model.parameters
        ]
        parameters = np.concatenate([[], *values])
        signals = [s.replaced(changes[s.name]) if s.name in changes else s for s in model.signals]
        numbers = dict(self._numbers)
        if self._keys:
            evaluated = np.split(self._function(parameters).full().ravel(), self._edges[:-1])
            numbers.update(zip(self._keys, evaluated, strict=True))
        for state in form.states:
            if state.name in changes:
                what = f"initial value of the state {state.name!r}"
                given = changes[state.name]
                given = as_numbers(given, what) if isinstance(given, ca.MX) else given
                numbers[state.name, "initial"] = as_setting(given, state.size, what)
        quantities = {}
        for quantity in self._quantities:
            lower, upper, initial, final, guess = (numbers[quantity.name, key] for key in _KEYS)
            quantity.check_limits(lower, upper, initial, final)
            guess = np.full(quantity.size, np.nan) if callable(guess) else guess
            bounds = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
            quantities[quantity.name] = Resolved(quantity, *bounds, initial, final, guess)
        limits = {
            c.name: (numbers[c.name, "from"], numbers[c.name, "to"])
            for c in (*form.path, *form.once)
        }
        return Settings(parameters, signals, quantities, limits)
