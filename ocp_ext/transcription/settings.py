"""The numbers of one solve: parameters, signals, bounds and guesses, resolved and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import Quantity, Signal, as_numbers, as_setting
from ocp_ext.modeling.relations import Constraint
from ocp_ext.transcription.formulation import Formulation, stack

_KEYS = ("lower", "upper", "initial", "final", "guess")


def _filled(values: Array, otherwise: Array | float) -> Array:
    return np.where(np.isnan(values), otherwise, values)


@dataclass(frozen=True, eq=False)
class Resolved:
    """One quantity's settings as numbers. NaN marks an initial, final or guess not given."""

    quantity: Quantity
    lower: Array
    upper: Array
    initial: Array
    final: Array
    guess: Array
    sampled: dict[int, tuple[Array, Array]]  # by their number: the last times, and the guess there

    def guess_at(
        self, fractions: Array, t0: float, tf: float, inherited: Array | None = None
    ) -> Array:
        """Shaped (times, entries), and within the bounds. `inherited` ended the phase before."""
        first = self.initial
        if inherited is not None and inherited.shape == first.shape:
            first = _filled(first, inherited)
        first = _filled(_filled(first, self.final), 0.0)
        line = first + fractions[:, None] * (_filled(self.final, first) - first)
        given = self.guess
        if callable(self.quantity.guess):
            times = t0 + fractions * (tf - t0)
            known = self.sampled.get(len(times))
            if known is None or not np.array_equal(times, known[0]):
                known = self.sampled[len(times)] = times, self._called(times)
            given = known[1]
        return np.minimum(np.maximum(_filled(given, line), self.lower), self.upper)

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

    def signals_at(self, times: Array) -> Array:
        return np.hstack([np.zeros((len(times), 0)), *(s.at(times) for s in self.signals)])


class Resolver:
    """Evaluates, in one call, every setting that is written in parameters."""

    def __init__(self, form: Formulation, links: Sequence[Constraint] = ()) -> None:
        self._form = form
        self._constraints = [*form.path, *form.once, *links]
        self._quantities = [*form.states, *form.controls, *form.constants]
        settings = {(q.name, key): getattr(q, key) for q in self._quantities for key in _KEYS}
        for constraint in self._constraints:
            settings[constraint.name, "from"] = constraint.lower
            settings[constraint.name, "to"] = constraint.upper
        for key, value in settings.items():
            if isinstance(value, ca.MX) and value.is_constant():
                settings[key] = value.to_DM().full().ravel()
        symbolic = {key: value for key, value in settings.items() if isinstance(value, ca.MX)}
        self._numbers = {key: value for key, value in settings.items() if key not in symbolic}
        self._keys = list(symbolic)
        self._edges = np.cumsum([value.numel() for value in symbolic.values()], dtype=int)
        self._function = ca.Function("settings", [form.parameters], [stack(symbolic.values())])
        self._varying = {name for name, key in symbolic if key in _KEYS}
        self._kept: dict[str, Resolved] = {}
        self._sampled: dict[str, dict[int, tuple[Array, Array]]] = {}

    def resolve(self, changes: Mapping[str, Any]) -> Settings:
        """`changes` names parameters, signals, or states for a new initial value."""
        form, model = self._form, self._form.model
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
            name = quantity.name
            changing = name in changes or name in self._varying
            if changing or name not in self._kept:
                lower, upper, initial, final, guess = (numbers[name, key] for key in _KEYS)
                quantity.check_limits(lower, upper, initial, final)
                guess = np.full(quantity.size, np.nan) if callable(guess) else guess
                bounds = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
                sampled = self._sampled.setdefault(name, {})
                quantities[name] = Resolved(quantity, *bounds, initial, final, guess, sampled)
                if not changing:
                    self._kept[name] = quantities[name]
            else:
                quantities[name] = self._kept[name]
        limits = {
            c.name: (numbers[c.name, "from"], numbers[c.name, "to"]) for c in self._constraints
        }
        return Settings(parameters, signals, quantities, limits)
