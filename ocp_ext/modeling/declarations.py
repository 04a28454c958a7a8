"""The record of what an `Ocp` has been told, which transcriptions read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.quantities import Parameter, Quantity, as_numbers, stack
from ocp_ext.modeling.sets import Membership
from ocp_ext.modeling.signals import Signal, signals_at


@dataclass(frozen=True, eq=False)
class Functional:
    """A symbol that stands for a number taken from an expression's course over time.

    Attributes:
        kind: "integral", "at_start", "at_end" or "at".
        symbol: What the user's expressions hold. For "at", `ca.vec(symbol)` is the entries of
            `ca.vec(expression)` at the first time, then those at the second, and so on.
        expression: What is integrated or sampled.
        times: For "at", the times, in the user's order and perhaps with repeats.
    """

    kind: str
    symbol: ca.MX
    expression: ca.MX
    times: tuple[float, ...] = ()


class Declarations:
    """A phase's names start with its `prefix`, and it may use the symbols that are `shared`."""

    def __init__(self, t: ca.MX, prefix: str = "", shared: Declarations | None = None) -> None:
        self.quantities: list[Quantity] = []
        self.parameters: list[Parameter] = []
        self.signals: list[Signal] = []
        self.functionals: list[Functional] = []
        self.constraints: list[Constraint] = []
        self.memberships: dict[str, Membership] = {}
        self.rates: dict[tuple[str, int], ca.MX] = {}  # by state and entry
        self.updates: dict[tuple[str, int], ca.MX] = {}  # the same, for a user's own step
        self.objective: ca.MX | None = None
        self.maximize = False
        self.t = t
        self.dt: ca.MX = ca.MX.sym("dt") if shared is None else shared.dt
        self.prefix, self.shared = prefix, shared
        self.solved: list[tuple[Quantity, ca.MX]] = []  # algebraic variables that were eliminated
        # A snapshot shares this list, since a result may be asked for those declared later.
        self.all_functionals = self.functionals

    def snapshot(self) -> Declarations:
        """A copy that later declarations do not change."""
        model = copy(self)
        vars(model).update({k: copy(v) for k, v in vars(self).items() if type(v) in (list, dict)})
        model.all_functionals = self.all_functionals
        return model

    def merged(self, others: Iterable[Declarations]) -> Declarations:
        """A view that also knows the symbols of `others`."""
        model = self.snapshot()
        for other in others:
            model.quantities += other.quantities
            model.parameters += other.parameters
            model.signals += other.signals
            model.functionals += other.functionals
        return model

    def visible(self) -> Declarations:
        """A view that also knows the shared symbols."""
        return self if self.shared is None else self.merged([self.shared])

    def at_defaults(self, setting: ca.MX | Array) -> Array:
        """A bound or the like as numbers, for the parameters' declared values."""
        if not isinstance(setting, ca.MX):
            return setting
        parameters = self.visible().parameters
        function = ca.Function("setting", [stack(p.symbol for p in parameters)], [setting])
        values = np.concatenate([[], *(parameter.value for parameter in parameters)])
        return np.asarray(function(values).full().ravel())

    def sampler(self, quantity: Quantity) -> Callable[[Array, Sequence[Signal], Array], Array]:
        """A guess in symbols as a function of parameters, signals and times, with a row a time."""
        inputs = [stack(item.symbol for item in items) for items in (self.parameters, self.signals)]
        return partial(_sample, quantity, ca.Function("guess", [self.t, *inputs], [quantity.guess]))

    def of_kind(self, *kinds: str) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.kind in kinds]

    def _foreign(self, symbols: Sequence[ca.MX]) -> list[ca.MX]:
        """Those that are not this model's. Names narrow the search, as hashing is slow."""
        seen, names = self.visible(), {symbol.name() for symbol in symbols}
        named: list[Any] = [*seen.quantities, *seen.parameters, *seen.signals]
        own = {hash(self.t), *(hash(item.symbol) for item in named if item.name in names)}
        others = [symbol for symbol in symbols if hash(symbol) not in own]
        functionals = {hash(item.symbol) for item in seen.functionals} if others else ()
        return [symbol for symbol in others if hash(symbol) not in functionals]

    def is_fixed(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters."""
        return symbols_in(expression) <= {hash(p.symbol) for p in self.visible().parameters}

    def is_given(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters, signals and time."""
        seen = self.visible()
        given: list[Any] = [*seen.parameters, *seen.signals]
        return symbols_in(expression) <= {hash(self.t), *(hash(item.symbol) for item in given)}

    def varies(self, expression: ca.MX) -> bool:
        """Whether it changes over time."""
        over_time: list[Any] = self.of_kind("state", "control", "algebraic")
        over_time += self.visible().signals
        keys = {hash(self.t), *(hash(item.symbol) for item in over_time)}
        return not keys.isdisjoint(symbols_in(expression))

    def expression(self, given: Any, what: str, *, in_step: bool = False) -> ca.MX:
        """`given` as a dense expression in this model's own symbols."""
        if isinstance(given, np.ndarray) and given.dtype == object:
            given = list(given.ravel())
        if isinstance(given, list | tuple):
            return stack(self.expression(item, what, in_step=in_step) for item in given)
        if isinstance(given, ca.SX):
            raise ModelError(
                f"{what} is an SX expression, {given!s:.60}. Write it in the symbols that this "
                "Ocp returned, which are MX; a casadi.Function of SX can be called on them."
            )
        if not isinstance(given, ca.MX):
            return ca.MX(ca.DM(as_numbers(given, what.removeprefix("The "))))
        for symbol in self._foreign([given] if given.is_symbolic() else ca.symvar(given)):
            if hash(symbol) == hash(self.dt):
                if not in_step:
                    raise ModelError(f"{what} holds ocp.dt, which has a value only in ocp.step.")
            else:
                raise ModelError(
                    f"{what} holds the symbol {symbol.name()!r}, which belongs to another model "
                    "or to none. Use the symbols that this Ocp returned."
                )
        return ca.densify(given)  # also a copy, which the user's later assignments cannot change


def _sample(
    quantity: Quantity, guess: ca.Function, parameters: Array, signals: Sequence[Signal], t: Array
) -> Array:
    rows = np.asarray(guess.map(len(t))(t[None], parameters, signals_at(signals, t).T).full().T)
    for entry in np.flatnonzero(np.isnan(rows).any(axis=0)):
        if not ca.vertsplit(quantity.guess)[entry].is_constant():  # as an entry given as None is
            time = np.isnan(rows[:, entry]).argmax()
            raise ModelError(
                f"The guess for the {quantity.kind} {quantity.entry_name(entry)!r} at "
                f"t = {t[time]:g} is NaN. Correct its expression."
            )
    return rows


def symbols_in(expression: ca.MX) -> set[int]:
    if expression.is_symbolic():
        return {hash(expression)}
    return set() if expression.is_constant() else set(map(hash, ca.symvar(expression)))


def selected_entries(selection: ca.MX, quantities: Sequence[Quantity]) -> Indices | None:
    """Where the entries of `selection` stand among the quantities', if it only picks some."""
    first, name = 0, selection.is_symbolic() and selection.name()
    for quantity in quantities:
        if quantity.name == name and hash(quantity.symbol) == hash(selection):
            return np.arange(first, first + quantity.size)
        first += quantity.size
    stacked = stack(quantity.symbol for quantity in quantities)
    if not symbols_in(selection) <= symbols_in(stacked) or selection.is_constant():
        return None
    codes = np.arange(stacked.numel()) + np.pi
    picked = ca.Function("select", [stacked], [ca.vec(selection)])(codes).full().ravel()
    positions = np.clip(np.searchsorted(codes, picked), 0, len(codes) - 1)
    return positions if np.array_equal(codes[positions], picked) else None
