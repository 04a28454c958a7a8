"""Checks a model's state equations, and differentiates expressions in time."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Declarations, selected_entries
from ocp_ext.modeling.quantities import Expression, stack


def checked_equations(
    model: Declarations, method: str, state: Expression, given: Expression
) -> dict[tuple[str, int], ca.MX]:
    """Split the arguments of `dynamics` or `step` into one equation for each state and entry."""
    target = model.expression(state, f"The first argument of {method}")
    states = model.of_kind("state")
    positions = selected_entries(target, states)
    if positions is None:
        raise ModelError(
            f"{method} was given {target!s:.60}, which is not a state. Its first argument "
            f"must be among the states: {', '.join(s.name for s in states) or 'none so far'}."
        )
    starts = np.cumsum([0, *(owner.size for owner in states)])
    owners = np.searchsorted(starts, positions, side="right") - 1
    chosen = [(states[i], int(at - starts[i])) for i, at in zip(owners, positions, strict=True)]
    names = ", ".join(dict.fromkeys(repr(owner.name) for owner, _ in chosen))
    column = model.expression(given, f"The {method} of {names}", in_step=method == "step")
    if not column.is_vector() or column.numel() != len(chosen):
        raise ModelError(
            f"The {method} of {names} got shape {column.shape}, but shape "
            f"({len(chosen)}, 1) is expected. Stack one value for each entry with ca.vertcat."
        )
    equations: dict[tuple[str, int], ca.MX] = {}
    values = [column] if len(chosen) == 1 else ca.vertsplit(stack([column]))
    for (owner, entry), value in zip(chosen, values, strict=True):
        key = owner.name, entry
        if key in equations or key in model.rates or key in model.updates:
            raise ModelError(
                f"The dynamics of {owner.entry_name(entry)!r} are given twice. Remove one."
            )
        equations[key] = value
    return equations


def rate_name(name: str) -> str:
    """Name the time derivative of a quantity."""
    return f"the rate of {name}"


def time_derivative(model: Declarations, expression: ca.MX) -> ca.MX:
    """Apply the chain rule: the sum, over all that varies, of ∂expression/∂q times dq/dt."""
    column = ca.vec(expression)
    terms = []
    for symbol in ca.symvar(column):
        if model.varies(symbol):
            rate = _rate_of(model, symbol)
            terms.append(rate if column.is_symbolic() else ca.jtimes(column, symbol, rate))
    total = sum(terms, ca.MX.zeros(column.shape))
    return ca.densify(ca.reshape(total, expression.shape))


def _rate_of(model: Declarations, symbol: ca.MX) -> ca.MX:
    """Return one symbol's derivative: its dynamics if they are known, or else a symbol for it."""
    if hash(symbol) == hash(model.t):
        return ca.MX(1)
    name = symbol.name()
    kinds = {name: kind for name, (kind, _) in model.visible().named().items()}
    # The rate of a control is a control in its turn, so it has a rate too.
    for owner in model.rate_symbols:
        kinds[rate_name(owner)] = "control" if kinds[owner] == "control" else "state's rate"
    if kinds[name] not in ("state", "control"):
        remedy = {
            "signal": "Declare its derivative as another signal.",
            "algebraic": "Declare it as a control, or differentiate its equation.",
        }.get(kinds[name], "Give the state's dynamics first.")
        raise ModelError(f"rate cannot differentiate the {kinds[name]} {name!r}. {remedy}")
    keys = [(name, entry) for entry in range(symbol.numel())]
    if all(key in model.rates for key in keys):
        return stack(model.rates[key] for key in keys)
    if name not in model.rate_symbols:
        model.rate_symbols[name] = ca.MX.sym(rate_name(name), symbol.numel())
    return model.rate_symbols[name]
