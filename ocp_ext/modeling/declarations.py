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
from ocp_ext.nlp.selection import entries_of


@dataclass(frozen=True, eq=False)
class Functional:
    """A symbol that stands for a number taken from an expression's course over time.

    Attributes:
        kind: "integral", "at_start", "at_end", "at" or "peak".
        symbol: What the user's expressions hold. For "at", `ca.vec(symbol)` is the entries of
            `ca.vec(expression)` at the first time, then those at the second, and so on.
        expression: What is integrated, sampled or searched for its largest value.
        times: For "at", the times, in the user's order and perhaps with repeats.
    """

    kind: str
    symbol: ca.MX
    expression: ca.MX
    times: tuple[float, ...] = ()


class Declarations:
    """Everything that has been declared on an `Ocp`, on one phase, or on a `Phases` itself.

    Attributes:
        quantities: The states, controls, algebraic variables and constants.
        parameters: The parameters.
        signals: The signals.
        functionals: The integrals, peaks and values at given times.
        all_functionals: The same list, which a snapshot shares with its original, since a result
            may be asked for functionals that were declared after the solve.
        constraints: The constraints.
        memberships: The convex sets behind those constraints that `inside` made, by name.
        rates: The right-hand sides of the differential equations, by state and entry.
        updates: The same, for the next values that `step` gave.
        rate_symbols: By a quantity's name, the symbol that `rate` made for its time derivative.
        outputs: The named expressions.
        output_units: Their physical units.
        objective: With the user's sign.
        maximize: Whether the objective is maximised.
        t: The symbol for time.
        dt: The symbol for the length of a step.
        prefix: What a phase's names start with, such as "climb.". Otherwise it is empty.
        shared: For a phase, the declarations of its `Phases`, whose symbols it may use.
        solved: Algebraic variables that shooting eliminated, each with its value.
        definitions: Symbols that the rewriting replaced, each with its value.
        links: In the last phase of a rewritten problem, the constraints of the `Phases` itself.
        first_values: For each control whose rate is used, the name of the state whose initial
            value `parameters={control: value}` sets.
        stated_objective: Where the rewriting put slacks or peaks' variables in the objective,
            the whole problem's objective in the user's own terms, with its penalties.
    """

    def __init__(self, t: ca.MX, prefix: str = "", shared: Declarations | None = None) -> None:
        self.quantities: list[Quantity] = []
        self.parameters: list[Parameter] = []
        self.signals: list[Signal] = []
        self.functionals: list[Functional] = []
        self.all_functionals = self.functionals
        self.constraints: list[Constraint] = []
        self.memberships: dict[str, Membership] = {}
        self.rates: dict[tuple[str, int], ca.MX] = {}
        self.updates: dict[tuple[str, int], ca.MX] = {}
        self.rate_symbols: dict[str, ca.MX] = {}
        self.outputs: dict[str, ca.MX] = {}
        self.output_units: dict[str, str] = {}
        self.objective: ca.MX | None = None
        self.maximize = False
        self.t = t
        self.dt: ca.MX = ca.MX.sym("dt") if shared is None else shared.dt
        self.prefix = prefix
        self.shared = shared
        self.solved: list[tuple[Quantity, ca.MX]] = []
        self.definitions: list[tuple[ca.MX, ca.MX]] = []
        self.links: list[Constraint] = []
        self.first_values: dict[str, str] = {}
        self.stated_objective: ca.MX | None = None

    def snapshot(self) -> Declarations:
        """Make a copy that later declarations do not change."""
        model = copy(self)
        vars(model).update({k: copy(v) for k, v in vars(self).items() if type(v) in (list, dict)})
        model.all_functionals = self.all_functionals
        return model

    def merged(self, others: Iterable[Declarations]) -> Declarations:
        """Make a copy that also knows the symbols and the outputs of `others`."""
        model = self.snapshot()
        for other in others:
            model.quantities += other.quantities
            model.parameters += other.parameters
            model.signals += other.signals
            model.functionals += other.functionals
            model.rate_symbols |= other.rate_symbols
            model.outputs |= other.outputs
        return model

    def visible(self) -> Declarations:
        """Return all that this model may use: for a phase, the shared symbols too."""
        return self if self.shared is None else self.merged([self.shared])

    def named(self) -> dict[str, tuple[str, ca.MX]]:
        """List, by name, the kind and the symbol or expression of all that has a name."""
        return {
            **{quantity.name: (quantity.kind, quantity.symbol) for quantity in self.quantities},
            **{parameter.name: ("parameter", parameter.symbol) for parameter in self.parameters},
            **{signal.name: ("signal", signal.symbol) for signal in self.signals},
            **{name: ("output", expression) for name, expression in self.outputs.items()},
        }

    def of_kind(self, *kinds: str) -> list[Quantity]:
        """List the quantities of these kinds, in the order of their declaration."""
        return [quantity for quantity in self.quantities if quantity.kind in kinds]

    def initial_names(self) -> dict[str, str]:
        """Map each name that gives an initial value in `parameters=` to the state that it sets."""
        states = [state.name for state in self.of_kind("state") if not state.helper]
        return {name: name for name in states} | self.first_values

    def at_defaults(self, setting: ca.MX | Array) -> Array:
        """Evaluate a bound or the like, with the parameters at their declared values."""
        if not isinstance(setting, ca.MX):
            return setting
        parameters = self.visible().parameters
        function = ca.Function("setting", [stack(p.symbol for p in parameters)], [setting])
        values = np.concatenate([[], *(parameter.value for parameter in parameters)])
        return np.asarray(function(values).full().ravel())

    def sampler(self, quantity: Quantity) -> Callable[[Array, Sequence[Signal], Array], Array]:
        """Turn a symbolic guess into a function (parameters, signals, times) -> a row a time."""
        inputs = [stack(item.symbol for item in items) for items in (self.parameters, self.signals)]
        return partial(_sample, quantity, ca.Function("guess", [self.t, *inputs], [quantity.guess]))

    def is_fixed(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters."""
        return symbols_in(expression) <= {hash(p.symbol) for p in self.visible().parameters}

    def is_given(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters, signals and time."""
        seen = self.visible()
        given: list[Parameter | Signal] = [*seen.parameters, *seen.signals]
        return symbols_in(expression) <= {hash(self.t), *(hash(item.symbol) for item in given)}

    def varies(self, expression: ca.MX) -> bool:
        """Whether it changes over time."""
        varying = [self.t, *self.rate_symbols.values()]
        varying += [quantity.symbol for quantity in self.of_kind("state", "control", "algebraic")]
        varying += [signal.symbol for signal in self.visible().signals]
        return not symbols_in(expression).isdisjoint(map(hash, varying))

    def expression(self, given: Any, what: str, *, in_step: bool = False) -> ca.MX:
        """Convert what the user wrote to a dense expression in this model's own symbols.

        Args:
            given: An MX, numbers, or a list of these, which is stacked.
            what: Names the input at the start of an error message.
            in_step: Whether it may hold `dt`.

        Raises:
            ModelError: It is an SX, is not finite, or holds another model's symbol.
        """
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
            if hash(symbol) != hash(self.dt):
                raise ModelError(
                    f"{what} holds the symbol {symbol.name()!r}, which belongs to another model "
                    "or to none. Use the symbols that this Ocp returned."
                )
            if not in_step:
                raise ModelError(f"{what} holds ocp.dt, which has a value only in ocp.step.")
        return ca.densify(given)  # also a copy, which the user's later assignments cannot change

    def _foreign(self, symbols: Sequence[ca.MX]) -> list[ca.MX]:
        """List the symbols that are not this model's. Names narrow the search: hashing is slow."""
        seen = self.visible()
        names = {symbol.name() for symbol in symbols}
        named: list[Quantity | Parameter | Signal]
        named = [*seen.quantities, *seen.parameters, *seen.signals]
        own = {hash(self.t), *(hash(item.symbol) for item in named if item.name in names)}
        others = [symbol for symbol in symbols if hash(symbol) not in own]
        if not others:
            return []
        own = {hash(functional.symbol) for functional in seen.functionals}
        own.update(map(hash, seen.rate_symbols.values()))
        return [symbol for symbol in others if hash(symbol) not in own]


def _sample(
    quantity: Quantity, guess: ca.Function, parameters: Array, signals: Sequence[Signal], t: Array
) -> Array:
    """Evaluate a symbolic guess, with a row for each time."""
    rows = np.asarray(guess.map(len(t))(t[None], parameters, signals_at(signals, t).T).full().T)
    for entry in np.flatnonzero(np.isnan(rows).any(axis=0)):
        # An entry that was given as None is a constant NaN, and takes the default guess.
        if not ca.vertsplit(quantity.guess)[entry].is_constant():
            time = np.isnan(rows[:, entry]).argmax()
            raise ModelError(
                f"The guess for the {quantity.declared_kind} {quantity.entry_name(entry)!r} at "
                f"t = {t[time]:g} is NaN. Correct its expression."
            )
    return rows


def symbols_in(expression: ca.MX) -> set[int]:
    """Find the symbols that an expression holds, as hashes, since == on symbols is a relation."""
    if expression.is_symbolic():
        return {hash(expression)}
    return set() if expression.is_constant() else set(map(hash, ca.symvar(expression)))


def selected_entries(selection: ca.MX, quantities: Sequence[Quantity]) -> Indices | None:
    """Find where the entries of `selection` stand among the stacked quantities.

    Returns None if it is anything but a choice of their entries, such as `2 * x`.
    """
    first = 0
    name = selection.is_symbolic() and selection.name()
    for quantity in quantities:
        if quantity.name == name and hash(quantity.symbol) == hash(selection):
            return np.arange(first, first + quantity.size)
        first += quantity.size
    stacked = stack(quantity.symbol for quantity in quantities)
    return entries_of(stacked, ca.densify(ca.vec(selection)))
