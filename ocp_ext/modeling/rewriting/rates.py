"""Gives a meaning to the symbols that `ocp.rate` made.

- The rate w of a control u becomes a control, and u a state with du/dt = w.
- In a model with a `step`, a held control stays held. A helper state remembers the move before,
  and u[k] - u[k-1] = h w[k], where h is the length of the interval.
- The rate of a state is the right-hand side of its equation, or (next value - state) / dt.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.modeling.rewriting.draft import Part
from ocp_ext.modeling.rewriting.soft import finite_entries


def define_rates(part: Part) -> None:
    """Replace the rates of states, and declare those rates of controls that the problem uses."""
    model = part.model
    if not model.rate_symbols:
        return
    for state in model.of_kind("state"):
        if state.name in model.rate_symbols:
            _replace_state_rate(part, state)
    model.constraints = [_without_fabs(model, constraint) for constraint in model.constraints]
    used = symbols_in(stack(_expressions_in_use(model)))
    for name, rate in reversed(model.rate_symbols.items()):  # a second derivative needs the first
        if hash(rate) in used:
            used.update(hash(s) for s in model.rate_symbols.values() if s.name() == name)
    for name, rate in model.rate_symbols.items():
        if hash(rate) in used:
            control = next(quantity for quantity in model.quantities if quantity.name == name)
            part.add(rate_name(name), "control", rate)
            if model.updates and part.holds_controls:
                _difference_moves(part, control, rate)
            else:
                _make_continuous(model, control, rate)


def _without_fabs(model: Declarations, constraint: Constraint) -> Constraint:
    """Write |rate| <= c as -c <= rate <= c. Every rate is guessed as zero, right on the kink."""
    expression = constraint.expression
    is_of_rate = not symbols_in(expression).isdisjoint(map(hash, model.rate_symbols.values()))
    if is_of_rate and expression.op() == ca.OP_FABS and not finite_entries(constraint.lower).any():
        return replace(constraint, expression=expression.dep(0), lower=-constraint.upper)
    return constraint


def _expressions_in_use(model: Declarations) -> list[ca.MX]:
    """List the model's expressions, without the functionals that only a result was asked for."""
    found = [*model.rates.values(), *model.updates.values()]
    for owner in (model, model.shared or model):
        found += [constraint.expression for constraint in owner.constraints]
        found += owner.outputs.values()
        found += [] if owner.objective is None else [owner.objective]
    used = symbols_in(stack(found))
    for functional in reversed(model.functionals):
        if hash(functional.symbol) in used:
            found.append(functional.expression)
            used |= symbols_in(functional.expression)
    return found


def _make_continuous(model: Declarations, control: Quantity, rate: ca.MX) -> None:
    """Turn a control into a state that integrates its rate."""
    _release_from_sets(model, control)
    model.quantities[model.quantities.index(control)] = replace(control, kind="state")
    keys = [(control.name, entry) for entry in range(control.size)]
    if model.updates and not model.rates:
        stepped = control.symbol + model.dt * rate
        model.updates.update(zip(keys, ca.vertsplit(stepped), strict=True))
    else:
        model.rates.update(zip(keys, ca.vertsplit(rate), strict=True))
    if not control.helper:
        model.first_values[control.name] = control.name


def _release_from_sets(model: Declarations, control: Quantity) -> None:
    """Leave a set on this control to its inequalities, as only controls can be projected."""
    for constraint in model.constraints:
        membership = model.memberships.get(constraint.name)
        if membership is not None and hash(control.symbol) in symbols_in(membership.control):
            if not constraint.size:
                raise ModelError(
                    f"{constraint.name!r} has only a projection, so it cannot hold for "
                    f"{control.name!r}, whose rate is used. Write the set as inequalities."
                )
            del model.memberships[constraint.name]


def _difference_moves(part: Part, control: Quantity, rate: ca.MX) -> None:
    """Tie the rate of a held control to its change from one interval to the next."""
    model = part.model
    # With the phase's prefix, the state is joined to that of the phase before.
    name = f"{model.prefix}previous {control.name.removeprefix(model.prefix)}"
    while name in model.named():
        name += "'"
    previous = part.add(name, "state", ca.MX.sym(name, control.size))
    model.quantities[-1] = replace(model.quantities[-1], guess=control.guess, scale=control.scale)
    for entry, move in enumerate(ca.vertsplit(control.symbol)):
        model.updates[name, entry] = move
    gap = control.symbol - previous - part.interval_length(model.t) * rate
    zero = ca.MX.zeros(control.size)
    model.constraints.append(
        Constraint(f"the change of {control.name}", gap, zero, zero, True, helper=True)
    )
    if not control.helper:
        model.first_values[control.name] = name


def _replace_state_rate(part: Part, state: Quantity) -> None:
    """Put a state's equations in the place of its rate's symbol, throughout the model."""
    model = part.model
    symbol = model.rate_symbols[state.name]
    entries = []
    for entry in range(state.size):
        key = state.name, entry
        if key in model.updates and isinstance(part.mesh, Shooting):
            dt = part.interval_length(model.t) / (part.mesh.steps or 1)
            following = ca.substitute(model.updates[key], model.dt, dt)
            entries.append((following - state.symbol[entry]) / dt)
        else:
            # The transcription reports missing dynamics, and a step under collocation.
            entries.append(model.rates.get(key, ca.MX(0)))
    value = stack(entries)
    if hash(symbol) in symbols_in(value):
        raise ModelError(
            f"The dynamics of {state.name!r} depend on its own rate. Solve them for the rate, or "
            "declare the rate as an algebraic variable, and give its equation to subject_to."
        )

    def replaced(expression: ca.MX) -> ca.MX:
        return ca.substitute(expression, symbol, value)

    model.rates = {key: replaced(rate) for key, rate in model.rates.items()}
    model.updates = {key: replaced(update) for key, update in model.updates.items()}
    model.outputs = {name: replaced(output) for name, output in model.outputs.items()}
    model.constraints = [replace(c, expression=replaced(c.expression)) for c in model.constraints]
    model.functionals = [replace(f, expression=replaced(f.expression)) for f in model.functionals]
    model.definitions.append((symbol, value))
