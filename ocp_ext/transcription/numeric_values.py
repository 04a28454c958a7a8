"""The numbers of one solve: parameters, signals, bounds and guesses, resolved and checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.quantities import SETTING_NAMES, Quantity, as_numbers, as_setting, stack
from ocp_ext.modeling.signals import Signal, signals_at
from ocp_ext.transcription.standard_form import Formulation

_KEYS = ("lower", "upper", "initial", "final", "guess")


def _filled(values: Array, otherwise: Array | float) -> Array:
    """The values, with `otherwise` where none was given."""
    return np.where(np.isnan(values), otherwise, values)


@dataclass(frozen=True, eq=False)
class Resolved:
    """One quantity's settings as numbers. NaN marks an initial, final or guess not given."""

    quantity: Quantity
    lower: Array
    upper: Array
    initial: Array
    final: Array
    guess: Array | Callable[[Array], Array]  # a function takes times, and gives a row for each

    def guess_at(
        self, fractions: Array, t0: float, tf: float, inherited: Array | None = None
    ) -> Array:
        """The guess, shaped (times, entries), and within the bounds.

        Where the user gave none, it is a line from the initial to the final value. `inherited` is
        where the phase before ended, and stands in for a missing initial value.
        """
        first = self.initial
        if inherited is not None and inherited.shape == first.shape:
            first = _filled(first, inherited)
        first = _filled(_filled(first, self.final), 0.0)
        line = first + fractions[:, None] * (_filled(self.final, first) - first)
        given = self.guess(t0 + fractions * (tf - t0)) if callable(self.guess) else self.guess
        return np.minimum(np.maximum(_filled(given, line), self.lower), self.upper)


class _GuessFunction:
    """A user's function of one time, for many. It is not called again for the same times."""

    def __init__(self, quantity: Quantity) -> None:
        self._quantity = quantity
        self._known: dict[int, tuple[Array, Array]] = {}  # by the number of times

    def __call__(self, times: Array) -> Array:
        known = self._known.get(len(times))
        if known is None or not np.array_equal(times, known[0]):
            known = (times, self._sample(times))
            self._known[len(times)] = known
        return known[1]

    def _sample(self, times: Array) -> Array:
        quantity = self._quantity
        rows = [quantity.guess(time) for time in times.tolist()]
        try:
            table = np.array(rows, dtype=float).reshape(len(times), -1, order="F")
            if table.shape[1] in (1, quantity.size) and np.isfinite(table).all():
                return table
        except (TypeError, ValueError):
            pass
        # Something is amiss. Go through the rows one by one, to name the time.
        what = f"guess for the {quantity.kind} {quantity.name!r} at t ="
        checked = zip(rows, times, strict=True)
        return np.array([as_setting(row, quantity.size, f"{what} {t:g}") for row, t in checked])


@dataclass(frozen=True, eq=False)
class Settings:
    """All the numbers of one phase for one solve.

    Attributes:
        parameters: Their values, stacked.
        signals: Their data.
        quantities: Each one's bounds and guess, by name.
        limits: Each constraint's lower and upper bounds, by name.
    """

    parameters: Array
    signals: list[Signal]
    quantities: dict[str, Resolved]
    limits: dict[str, tuple[Array, Array]]

    def joined(self, quantities: Sequence[Quantity], key: str) -> Array:
        """One setting, such as "lower", of several quantities, stacked."""
        return np.concatenate([[], *(getattr(self.quantities[q.name], key) for q in quantities)])

    def guess(
        self, quantities: Sequence[Quantity], fractions: Array, t0: float, tf: float
    ) -> Array:
        """The guesses of several quantities, side by side, with a row for each fraction."""
        columns = [self.quantities[q.name].guess_at(fractions, t0, tf) for q in quantities]
        return np.hstack([np.zeros((len(fractions), 0)), *columns])

    def signals_at(self, times: Array) -> Array:
        """The signals at these very times. On a mesh, `Result.signals_at` minds the jumps."""
        return signals_at(self.signals, times)


class Resolver:
    """Turns a phase's settings into numbers. All that hold parameters are evaluated in one call.

    Args:
        form: The phase.
        links: The constraints that join phases, whose bounds it also gives.
    """

    def __init__(self, form: Formulation, links: Sequence[Constraint] = ()) -> None:
        self._form = form
        self._constraints = [*form.path, *form.boundary_constraints, *links]
        self._quantities = {q.name: q for q in (*form.states, *form.controls, *form.constants)}
        settings = {
            (name, key): getattr(quantity, key)
            for name, quantity in self._quantities.items()
            for key in _KEYS
        }
        for constraint in self._constraints:
            settings[constraint.name, "from"] = constraint.lower
            settings[constraint.name, "to"] = constraint.upper

        # A setting is numbers, a guess in time and signals, or an expression in parameters.
        self._numbers: dict[tuple[str, str], Any] = {}
        self._samplers: dict[str, Callable[[Array, Sequence[Signal], Array], Array]] = {}
        symbolic = {}
        for (name, key), value in settings.items():
            if not isinstance(value, ca.MX):
                wrapped = _GuessFunction(self._quantities[name]) if callable(value) else value
                self._numbers[name, key] = wrapped
            elif value.is_constant():
                self._numbers[name, key] = value.to_DM().full().ravel()
            elif form.model.varies(value):
                self._samplers[name] = form.model.sampler(self._quantities[name])
            else:
                symbolic[name, key] = value
        self._changing = {*self._samplers, *(name for name, key in symbolic if key in _KEYS)}
        self._unchanged: dict[str, Resolved] = {}  # the other quantities, once they are resolved
        self._keys = list(symbolic)
        if symbolic:
            column = ca.densify(stack(symbolic.values()))
            self._edges = np.cumsum([0, *(value.numel() for value in symbolic.values())])
            self._function = ca.Function("settings", [form.parameters], [column])
            # Only an entry that is a plain NaN was left free by the user.
            self._computed = np.diff(self._function.jac_sparsity(0, 0).T.colind()) > 0

    def resolve(self, changes: Mapping[str, Any]) -> Settings:
        """The numbers. `changes` names parameters, signals, or states for a new initial value."""
        model = self._form.model
        values = [
            p.checked(changes[p.name]) if p.name in changes else p.value for p in model.parameters
        ]
        parameters = np.concatenate([[], *values])
        signals = [s.replaced(changes[s.name]) if s.name in changes else s for s in model.signals]
        numbers = {**self._numbers, **self._evaluated(parameters)}
        for name, sampler in self._samplers.items():
            numbers[name, "guess"] = partial(sampler, parameters, signals)
        for state in self._form.states:
            if state.name in changes:
                what = f"initial value of the state {state.name!r}"
                given = changes[state.name]
                given = as_numbers(given, what) if isinstance(given, ca.MX) else given
                numbers[state.name, "initial"] = as_setting(given, state.size, what)
        quantities = {
            name: self._resolved(quantity, numbers, changed=name in changes)
            for name, quantity in self._quantities.items()
        }
        bounds = {
            c.name: (numbers[c.name, "from"], numbers[c.name, "to"]) for c in self._constraints
        }
        return Settings(parameters, signals, quantities, bounds)

    def _resolved(
        self, quantity: Quantity, numbers: Mapping[tuple[str, str], Any], *, changed: bool
    ) -> Resolved:
        name = quantity.name
        if name in self._unchanged and not changed:
            return self._unchanged[name]
        lower, upper, initial, final, guess = (numbers[name, key] for key in _KEYS)
        quantity.check_limits(lower, upper, initial, final)
        lower = np.fmax(lower, -np.inf)
        upper = np.fmin(upper, np.inf)
        resolved = Resolved(quantity, lower, upper, initial, final, guess)
        if not changed and name not in self._changing:
            self._unchanged[name] = resolved
        return resolved

    def _evaluated(self, parameters: Array) -> dict[tuple[str, str], Array]:
        """The settings that are expressions in parameters."""
        if not self._keys:
            return {}
        column = self._function(parameters).full().ravel()
        faulty = np.isnan(column) & self._computed
        if faulty.any():
            name, key = self._keys[np.searchsorted(self._edges, faulty.argmax(), side="right") - 1]
            raise ModelError(
                f"With these parameters, the {SETTING_NAMES.get(key, 'limit')} of {name!r} is NaN. "
                "Correct the parameters, or its expression."
            )
        spans = zip(self._keys, self._edges[:-1], self._edges[1:], strict=True)
        return {key: column[first:last] for key, first, last in spans}
