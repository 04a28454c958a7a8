"""Replaces the convex kinks in a cost by slack variables.

A Newton method stalls at the kink of |a| or max(a, b), which is often where the optimum lies. Each
is the largest of a few smooth branches. If it enters a minimised cost with a weight w >= 0, then

    min w·max(a, b)    is the same problem as    min w·s  with  s >= a, s >= b,

which is smooth. This is the epigraph form. A smallest value, min(a, b) = -max(-a, -b), is treated
likewise where its weight is negative. Branches may have kinks of their own.

The weight is the cost's derivative by the kink. One that holds parameters or signals may change
its sign in a later solve, so the slack stands in only where it is right: the kink becomes
(w >= 0)·s + (w < 0)·max(a, b).

The cost may also be any function that rises with the kink, such as exp(|a|). One that is flat at
the kink, such as |a|², is smooth enough as it is.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Mask
from ocp_ext.modeling.declarations import Functional, symbols_in
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.mesh import BSpline, Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.rewriting.draft import Draft, Part
from ocp_ext.modeling.rewriting.graphs import Kink, has_calls, outermost_kinks, with_calls_opened
from ocp_ext.modeling.rewriting.signs import trial_values


def smooth_objective(draft: Draft, part: Part) -> bool:
    """Put slacks in the place of the convex kinks of a part's objective. True if it had any."""
    model = part.model
    if model.objective is None:
        return False
    constraints = sum(len(each.model.constraints) for each in draft.parts)
    sense = ca.MX(-1 if model.maximize else 1)
    objective = without_kinks(draft, part, model.objective, sense)
    if constraints == sum(len(each.model.constraints) for each in draft.parts):
        return False
    model.objective = objective
    return True


def without_kinks(draft: Draft, part: Part, expression: ca.MX, weights: ca.MX) -> ca.MX:
    """Rewrite an expression, and the functionals in it, with slacks for their convex kinks.

    Args:
        draft: The problem.
        part: Where the slacks and their constraints are declared.
        expression: What is rewritten.
        weights: A matrix with a column for each entry of the expression. The problem never gains
            from a larger entry of `weights @ vec(expression)`.
    """
    expression = _with_end_terms_opened(draft, with_calls_opened(expression))
    expression = _replace_kinks(draft, part, expression, weights)
    held = symbols_in(expression)
    for owner, functional in draft.functionals():
        if functional.kind == "integral" and hash(functional.symbol) in held:
            expression = _replace_integral(draft, owner, functional, expression, weights)
    return expression


def add_upper_bound(draft: Draft, part: Part, name: str, bound: ca.MX, branch: ca.MX) -> None:
    """Require `bound >= branch`, in smooth constraints. A scalar stands for every entry."""
    kinks = outermost_kinks(branch, draft.scope())
    if kinks and hash(kinks[0].node) == hash(branch) and kinks[0].is_entrywise_maximum:
        for number, inner in enumerate(kinks[0].branches, 1):
            add_upper_bound(draft, part, f"{name}, branch {number}", bound, inner)
        return
    smooth = without_kinks(draft, part, branch, ca.MX.eye(branch.numel()))
    part.require_nonnegative(name, bound - smooth)


def _with_end_terms_opened(draft: Draft, expression: ca.MX) -> ca.MX:
    """Move kinks out of values at given times: at_end(|x|) becomes |at_end(x)|."""
    held = symbols_in(expression)
    for owner, functional in draft.functionals():
        if functional.kind in ("at_start", "at_end", "at") and hash(functional.symbol) in held:
            inner = ca.vec(with_calls_opened(functional.expression))
            if not outermost_kinks(inner, owner.model):
                continue
            varying = [symbol for symbol in ca.symvar(inner) if owner.model.varies(symbol)]
            sampled = [owner.functional(functional.kind, s, functional.times) for s in varying]
            columns = [
                ca.substitute([inner], varying, [values[:, time] for values in sampled])[0]
                for time in range(len(functional.times) or 1)
            ]
            opened = ca.reshape(stack(columns), functional.symbol.shape)
            expression = ca.substitute(expression, functional.symbol, opened)
    return expression


def _replace_integral(
    draft: Draft, owner: Part, integral: Functional, expression: ca.MX, weights: ca.MX
) -> ca.MX:
    """Put an integral without kinks in the place of this one, which constraints may still use."""
    integrand = with_calls_opened(integral.expression)
    if not outermost_kinks(integrand, owner.model):
        return expression
    inner_weights = _chained_weights(draft, expression, weights, integral.symbol)
    if inner_weights is None:
        return expression
    smooth = _replace_kinks(draft, owner, integrand, inner_weights)
    if smooth is integrand:
        return expression
    return ca.substitute(expression, integral.symbol, owner.functional("integral", smooth))


def _replace_kinks(draft: Draft, part: Part, expression: ca.MX, weights: ca.MX) -> ca.MX:
    """Replace the outermost kinks that are convex. Returns `expression` itself if none is."""
    kinks = outermost_kinks(expression, draft.scope())
    if not kinks:
        return expression
    # Cut the graph at the kinks, so that it can be differentiated by their values.
    values = [ca.MX.sym("kink", kink.value.numel()) for kink in kinks]
    nodes = [kink.node_from(value) for kink, value in zip(kinks, values, strict=True)]
    [outer] = ca.graph_substitute([expression], [kink.node for kink in kinks], nodes)
    replacements = []
    for kink, value in zip(kinks, values, strict=True):
        weight = _chained_weights(draft, outer, weights, value)
        if weight is None:
            replacements.append(kink.value)
        elif ca.depends_on(weight, stack(values)):
            entries = _rising_entries(draft, weight, value, dict(zip(kinks, values, strict=True)))
            [weight] = ca.substitute([weight], values, [each.value for each in kinks])
            replacements.append(_slack(draft, part, kink, weight, entries, kink.floor))
        else:
            weight = _without_mentions(weight, values)
            replacements.append(_slack(draft, part, kink, weight, _convex_entries(draft, weight)))
    if all(new is kink.value for new, kink in zip(replacements, kinks, strict=True)):
        return expression
    return ca.substitute([outer], values, replacements)[0]


def _chained_weights(
    draft: Draft, expression: ca.MX, weights: ca.MX, symbol: ca.MX
) -> ca.MX | None:
    """Find the weights of a symbol. None if they depend on a functional or a black box."""
    try:
        chained = weights @ ca.jacobian(expression, symbol)
    except RuntimeError:  # something in the way has no derivative
        return None
    held = symbols_in(chained)
    unknowns = [each.symbol for _, each in draft.functionals() if hash(each.symbol) in held]
    if has_calls(chained) or (unknowns and ca.depends_on(chained, stack(unknowns))):
        return None
    return _without_mentions(chained, unknowns)


def _without_mentions(derivative: ca.MX, symbols: list[ca.MX]) -> ca.MX:
    """Remove symbols that a derivative's graph mentions, but its value does not depend on."""
    return ca.substitute([derivative], symbols, [ca.MX.ones(each.shape) for each in symbols])[0]


def _slack(
    draft: Draft, part: Part, kink: Kink, weights: ca.MX, chosen: Mask, lower: float | None = None
) -> ca.MX:
    """Return a kink's value, with a slack in the place of the chosen entries."""
    entries = np.flatnonzero(chosen).tolist()
    if not entries:
        return kink.value
    branches = kink.branches
    if len(entries) < kink.value.numel():
        branches = [branch if branch.is_scalar() else branch[entries] for branch in branches]
    name = f"the slack of {kink.function} {draft.next_number()} in the objective"
    original = kink.value[entries]
    if isinstance(part.mesh, Shooting) and isinstance(part.mesh.controls, BSpline):
        lower = kink.floor  # the constraints hold at breakpoints, and a spline could dip between
    slack = _declare_slack(part, name, original, lower)
    for number, branch in enumerate(branches, 1):
        add_upper_bound(draft, part, f"{name}, branch {number}", slack, branch)
    if symbols_in(weights):
        is_concave = ca.sum1(ca.densify(weights[:, entries]) < 0).T > 0
        slack = (1 - is_concave) * slack + is_concave * original
    if len(entries) == kink.value.numel():
        return slack
    result = ca.MX(kink.value)
    result[entries] = slack
    return result


def _convex_entries(draft: Draft, weights: ca.MX) -> Mask:
    """Mark the columns whose weights make a slack worth having."""
    values = trial_values(draft, weights)
    positive = _in_column(weights, values > 0)
    negative = _in_column(weights, values < 0)
    if not symbols_in(weights):
        return positive & ~negative
    present = _in_column(weights, np.ones(values.shape, dtype=bool))
    # Given data switches the slack on and off at known times. A sign that the solver's own
    # choices switch, as in x·|x|, would put a new kink in the place of the old one.
    return present & (~negative | (positive & draft.scope().is_given(weights)))


def _rising_entries(draft: Draft, weights: ca.MX, own: ca.MX, symbols: dict[Kink, ca.MX]) -> Mask:
    """Mark the columns in which a nonlinear cost has a kink, and never falls as the slacks grow.

    The weights hold a symbol for each kink's value, and are the derivatives by `own`.
    """
    above = [kink.value + ca.fabs(ca.MX.sym("gap", kink.value.numel())) for kink in symbols]
    [raised] = ca.substitute([weights], list(symbols.values()), above)
    falls = _in_column(raised, trial_values(draft, raised) < 0)
    lowest = [
        kink.floor + ca.MX.zeros(own.shape)
        if symbol is own and kink.floor is not None
        else kink.value
        for kink, symbol in symbols.items()
    ]
    [at_kink] = ca.substitute([weights], list(symbols.values()), lowest)
    values = trial_values(draft, at_kink)
    return ~falls & _in_column(at_kink, (values > 0) & np.isfinite(values))


def _in_column(matrix: ca.MX, found: Mask) -> Mask:
    """Mark the columns that have a nonzero which is marked in any trial."""
    columns = np.array(matrix.sparsity().get_col(), dtype=np.intp)
    return np.bincount(columns, found.any(axis=0), matrix.size2()) > 0


def _declare_slack(part: Part, name: str, covered: ca.MX, lower: float | None) -> ca.MX:
    """Declare a slack in the shape that integrates it best on this mesh."""
    model = part.model
    if not isinstance(part.mesh, Shooting) or not model.varies(covered):
        return part.add_slack(name, covered, lower)
    if part.holds_controls and not model.updates and not part.has_controls(covered):
        # A held slack would be of first order. A state with a free rate runs straight from one
        # breakpoint to the next, which gives the trapezoidal rule.
        slack = part.add(
            name, "state", ca.MX.sym(name, covered.numel()), is_slack=True, lower=lower
        )
        rate = part.add(rate_name(name), "control", ca.MX.sym("rate", covered.numel()))
        model.rates.update(((name, entry), each) for entry, each in enumerate(ca.vertsplit(rate)))
        return slack
    return part.add_slack(name, covered, lower)
