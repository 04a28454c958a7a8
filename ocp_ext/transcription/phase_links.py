"""Shares out the objective and the constraints that join phases among the phases' formulations."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.mesh import Mesh, Shooting
from ocp_ext.modeling.ocp import Ocp, declarations_of
from ocp_ext.modeling.phases import Phase, Phases, guessed_start_of, jumps_of, phases_of
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.transcription.shooting.algebraic import eliminate
from ocp_ext.transcription.standard_form import Formulation, has_plain_factor
from ocp_ext.transcription.waypoints import extract_waypoints


def prepare(model: Declarations, phase: Ocp, mesh: Mesh, guessed_start: float) -> None:
    """Rewrite a snapshot of a phase's declarations into what the mesh can transcribe."""
    extract_waypoints(model, phase.t0, phase.tf)
    if isinstance(mesh, Shooting):
        eliminate(model, guessed_start)


def linked(problem: Phases, meshes: Sequence[Mesh]) -> tuple[list[Formulation], list[Constraint]]:
    """A formulation for each phase, and the constraints that join them.

    A functional that enters the common objective and the links linearly is a term of its own
    phase. The others become constants, and the last phase takes the terms in those.
    """
    phases = list(phases_of(problem).values())
    if not phases:
        raise ModelError("The Phases has no phase. Add one with phases.phase(name, tf).")
    shared = declarations_of(problem)
    models = [declarations_of(phase).snapshot() for phase in phases]

    # The links are the user's, and the continuity of states.
    links = [constraint for constraint in shared.constraints if constraint.size]
    _check_jumps(phases[0], set())
    for (before, after), phase in zip(pairwise(models), phases[1:], strict=True):
        links += _continuity(before, after, phase)
    for model, phase, mesh in zip(models, phases, meshes, strict=True):
        prepare(model, phase, mesh, guessed_start_of(phase))

    # Share out the common objective and the links.
    maximize = _maximizes([shared, *models])
    common = 0 if shared.objective is None else shared.objective
    shares, lifted = _shared_out(stack([common, *(link.expression for link in links)]), models)

    # Give each phase the shared symbols that it uses.
    everything = shared.merged(models)
    variables = everything.of_kind("variable")
    forms: list[Formulation] = []
    for model, phase, share in zip(models, phases, shares, strict=True):
        model.objective = share[0] if model.objective is None else model.objective + share[0]
        model.maximize = maximize
        used = symbols_in(stack([phase.t0, phase.tf, share, model.objective, *_expressions(model)]))
        # The last phase also takes the variables that no phase uses, so that they exist.
        last = model is models[-1]
        placed = {quantity.name for form in forms for quantity in form.constants}
        model.quantities += [
            quantity
            for quantity in variables
            if quantity not in model.quantities
            and (hash(quantity.symbol) in used or (last and quantity.name not in placed))
        ]
        model.parameters = everything.parameters
        model.signals += [signal for signal in shared.signals if hash(signal.symbol) in used]
        model.shared = None
        wanted = [functional for functional in model.functionals if functional in lifted]
        forms.append(Formulation(model, phase.t0, phase.tf, share[1:, :], wanted))
        variables += [quantity for quantity in forms[-1].constants if quantity not in variables]
    return forms, links


def _expressions(model: Declarations) -> list[ca.MX]:
    """Every expression of a phase but its objective."""
    parts: list[Constraint | Functional] = [*model.constraints, *model.functionals]
    data = [datum for member in model.memberships.values() for datum in member.expressions]
    data += [q.guess for q in model.quantities if isinstance(q.guess, ca.MX)]
    roots = [root for _, root in model.solved]
    equations = [*model.rates.values(), *model.updates.values()]
    return [
        *equations,
        *(part.expression for part in parts),
        *data,
        *roots,
        *model.outputs.values(),
    ]


def _maximizes(models: Sequence[Declarations]) -> bool:
    """Whether the sum of their objectives is maximised."""
    given = [model for model in models if model.objective is not None]
    if len({model.maximize for model in given}) > 1:
        raise ModelError(
            "The phases' objectives are added up, but some are minimised and some maximised. "
            "Turn the signs so that all agree."
        )
    return any(model.maximize for model in given)


def _shared_out(
    totals: ca.MX, models: Sequence[Declarations]
) -> tuple[list[ca.MX], list[Functional]]:
    """Each phase's terms of the totals, and the functionals that must become constants."""
    used = symbols_in(totals)
    found = [
        (index, functional)
        for index, model in enumerate(models)
        for functional in model.functionals
        if hash(functional.symbol) in used
    ]
    symbols = [functional.symbol for _, functional in found]
    shares = [ca.MX(totals.numel(), 1) for _ in models]
    lifted = []
    rest = totals
    for index, functional in found:
        symbol = functional.symbol
        if has_plain_factor(totals, symbol, stack(symbols)):
            # The factor's graph may mention functionals that it does not depend on.
            ones = [ca.MX.ones(other.shape) for other in symbols]
            [factor] = ca.substitute([ca.jacobian(totals, symbol)], symbols, ones)
            shares[index] += factor @ ca.vec(symbol)
            rest = ca.substitute(rest, symbol, ca.MX.zeros(symbol.shape))
        else:
            lifted.append(functional)
    shares[-1] += rest
    return [ca.densify(share) for share in shares], lifted


def _states(model: Declarations) -> dict[str, Quantity]:
    return {state.name.removeprefix(model.prefix): state for state in model.of_kind("state")}


def _check_jumps(phase: Phase, earlier: set[str]) -> None:
    common = [name for name in _states(declarations_of(phase)) if name in earlier]
    for name in jumps_of(phase):
        if name not in common:
            raise ModelError(
                f"The jumps of the phase {declarations_of(phase).prefix[:-1]!r} must name "
                "states that it shares with the phase before. "
                f"{unknown_name('such state', name, common)}"
            )


def _continuity(before: Declarations, after: Declarations, phase: Phase) -> list[Constraint]:
    """Constraints that start each state where its namesake ended, unless it is to jump."""
    earlier = _states(before)
    links = []
    _check_jumps(phase, set(earlier))
    for name, state in _states(after).items():
        if name not in earlier or name in jumps_of(phase):
            continue
        if earlier[name].size != state.size:
            raise ModelError(
                f"{earlier[name].name!r} has size {earlier[name].size}, but {state.name!r} has "
                f"size {state.size}. Give them the same size, or list {name!r} in jumps=."
            )
        if entries := np.flatnonzero(np.isnan(after.at_defaults(state.initial))).tolist():
            sides = []
            for model, kind, own in ((after, "at_start", state), (before, "at_end", earlier[name])):
                sides.append(ca.MX.sym(f"{kind}({own.name})", len(entries)))
                model.functionals.append(Functional(kind, sides[-1], own.symbol[entries]))
            gap = sides[0] - sides[1]
            zero = ca.MX.zeros(len(entries))
            links.append(Constraint(f"the continuity of {state.name}", gap, zero, zero, True))
    return links
