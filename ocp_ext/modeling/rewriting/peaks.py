"""Turns each `ocp.peak(e)` that the problem uses into a variable p with p >= e(t) at all times.

That makes p an upper bound, which is the peak only because nothing gains from raising it. A
problem that could gain is refused, since it would otherwise be given a wrong answer.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Functional, symbols_in
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.rewriting.draft import Draft
from ocp_ext.modeling.rewriting.graphs import with_calls_opened
from ocp_ext.modeling.rewriting.kinks import add_upper_bound
from ocp_ext.modeling.rewriting.signs import trial_values
from ocp_ext.modeling.rewriting.soft import finite_entries


def bound_peaks(draft: Draft) -> bool:
    """Replace the peaks by variables and constraints. True if the problem uses any."""
    peaks = [(part, each) for part, each in draft.functionals() if each.kind == "peak"]
    in_use = False
    # A peak's expression may hold earlier peaks, which its constraints then use.
    for number, (part, peak) in reversed(list(enumerate(peaks, 1))):
        if _check_uses(draft, peak):
            in_use = True
            name = f"{part.model.prefix}{peak.symbol.name()} {number}"
            part.add(name, "variable", peak.symbol, is_slack=True)
            branch = with_calls_opened(peak.expression)
            add_upper_bound(draft, part, f"the definition of {name}", peak.symbol, branch)
        part.model.functionals.remove(peak)
    return in_use


def _check_uses(draft: Draft, peak: Functional) -> bool:
    """Refuse a use that gains from a larger peak. True if the problem uses the peak at all."""
    in_use = False
    for where, cost in _costs(draft):
        cost = _written_out(draft, cost, peak)
        if hash(peak.symbol) not in symbols_in(cost):
            continue
        in_use = True
        derivatives = ca.substitute(ca.jacobian(cost, peak.symbol), peak.symbol, peak.expression)
        if (trial_values(draft, derivatives) < 0).any():
            raise ModelError(
                f"{where} may gain from a larger {peak.symbol.name()}, but a peak can only be "
                "minimised or bounded from above. For the smallest value, write -ocp.peak(-e). "
                "Where it is squared or multiplied, give the quantities bounds that fix the sign."
            )
    return in_use


def _costs(draft: Draft) -> list[tuple[str, ca.MX]]:
    """List, with its name, everything that the problem would like to be smaller."""
    costs = []
    for part in draft.parts:
        model = part.model
        if model.objective is not None:
            costs.append(("The objective", -model.objective if model.maximize else model.objective))
        for constraint in model.constraints:
            if constraint.size:
                where = f"The constraint {constraint.part_of or constraint.name!r}"
                for sign, bound in ((1, constraint.upper), (-1, constraint.lower)):
                    if entries := np.flatnonzero(finite_entries(bound)).tolist():
                        costs.append((where, sign * constraint.expression[entries]))
        equations = stack([*model.rates.values(), *model.updates.values()])
        costs.append(("The dynamics", stack([equations, -equations])))
    return costs


def _written_out(draft: Draft, cost: ca.MX, peak: Functional) -> ca.MX:
    """Put their expressions in the place of the functionals that hold the peak.

    An integral or a sample grows with its expression, so the derivative keeps its sign.
    """
    holders = {hash(peak.symbol)}
    outer = []
    for _, functional in draft.functionals():
        if not holders.isdisjoint(symbols_in(functional.expression)):
            holders.add(hash(functional.symbol))
            outer.append(functional)
    for functional in reversed(outer):
        copies = ca.repmat(ca.vec(functional.expression), len(functional.times) or 1)
        cost = ca.substitute(cost, functional.symbol, ca.reshape(copies, functional.symbol.shape))
    return cost
